"""The table that `problem.test` names is matched to the fitted columns as the agents' tables are to each other."""

from pathlib import Path

import numpy as np
import pytest

import qdpd

RNG = np.random.default_rng(0)
X, SITES = RNG.normal(size=(30, 2)), np.arange(30) % 3 + 1
Y = X @ [1, 2] + 0.1 * RNG.normal(size=30)


def score(**problem):
    network = {"topology": "ring", "agents": 3}
    return qdpd.run(network=network, problem={"cost": "least-squares", **problem}, engine="memory").test


def least_mean_squared_error():
    return pytest.approx(np.linalg.lstsq(np.c_[X, np.ones(30)], Y)[1][0] / 30, rel=1e-5)


@pytest.mark.parametrize(("fitted", "tested"), [(0, 0), (0, 1), (1, 0)])
def test_libsvm_files_may_count_from_different_bases(fitted, tested):
    for base in (0, 1):
        Path(f"{base}.svm").write_text("".join(f"{y} {base}:{a} {base + 1}:{b}\n" for a, b, y in np.c_[X, Y]))
    files = {"data": f"{fitted}.svm", "test": f"{tested}.svm"}
    if fitted != tested:
        with pytest.raises(qdpd.InputError, match='index_base = "mixed"'):
            score(**files)
        files["index_base"] = "mixed"
    assert score(**files) == least_mean_squared_error()


def test_a_feature_may_have_the_name_of_a_split():
    table = {"order": X[:, 0], "b": X[:, 1], "y": Y}
    assert score(data=table, test=table) == least_mean_squared_error()


def test_the_column_that_deals_the_rows_is_found_in_any_letter_case():
    table = {"site": SITES, "a": X[:, 0], "b": X[:, 1], "y": Y}
    assert score(data=table, test=table, split="Site") == least_mean_squared_error()
