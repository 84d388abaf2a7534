"""Large tables that are mostly zeros give the answer of the dense table, without being filled in."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lan_support import Meeting
from problems_support import for_rounds, solve, solved
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Lasso, Ridge
from support import qdpd as command
from support import qdpd_json

import qdpd
from qdpd.agent.costs.design import DenseDesign, SparseDesign

slow = pytest.mark.slow


def table(rows=1500, columns=3000, each=20):
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(rows), each), rng.integers(0, columns, rows * each, np.int32)
    features = sparse.csr_matrix((rng.integers(1, 5, rows * each).astype(float), places), (rows, columns))
    return features, (features @ (rng.normal(size=columns) * (rng.random(columns) < 0.1)) + 5).round(6)


@given(st.integers(0, 10**6))
def test_products_equal_those_of_the_centred_table(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 9, 2)
    cells, offset = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.4), rng.normal(size=columns)
    ours, dense = SparseDesign(sparse.csr_array(cells), offset), DenseDesign(cells - offset)
    shapes = [("times", columns), ("times", (columns, 3)), ("back", rows), ("back", (3, rows)), ("gram", rows)]
    for name, shape in [*shapes, ("gram_diagonal", rows)]:
        argument = rng.normal(size=shape)
        assert getattr(ours, name)(argument) == pytest.approx(getattr(dense, name)(argument))
    assert ours.squared_rows() == pytest.approx(dense.squared_rows())


@slow
def test_every_source_gives_the_same_run():
    features, target = table()
    dump_svmlight_file(features, target, "rows.svm", zero_based=False)
    sparse.save_npz("rows.npz", sparse.hstack([features, target[:, None]]).tocsc())
    sources = [(features, target), (sparse.coo_array(features), target), "rows.svm", "rows.npz"]
    runs = [solve("nids", cost="least-squares", data=data, l2=1.0, more=for_rounds(5)) for data in sources]
    runs.append(qdpd.run(runs[0].folder / "scenario.toml", engine="memory"))
    assert len({run.digest for run in runs}) == 1


@slow
@pytest.mark.parametrize(
    ("method", "keys", "model"),
    [("qdpd", {"l2": 1.0}, Ridge(1500)), ("self-tuning-admm", {"l1": 0.1}, Lasso(0.1, tol=1e-14, max_iter=10**5))],
)
def test_the_model_is_that_of_the_dense_table(method, keys, model):
    features, target = table()
    dense = features.toarray()
    model.fit((dense - dense.mean(axis=0)) / np.where(dense.any(axis=0), dense.std(axis=0), 1), target)
    run = solved(method, 3, cost="least-squares", data=(features, target), **keys)
    expected = np.append(model.coef_, model.intercept_)
    assert np.linalg.norm(run.x - expected) < 1e-6 * np.linalg.norm(expected)
    assert ((run.x == 0).tolist(), run.relative_error < 1e-6) == ((expected == 0).tolist(), True)


@slow
@pytest.mark.parametrize("size", [(100, 40, 2), (40, 80, 10)])
def test_a_lasso_that_holds_almost_every_weight_at_zero(size):
    run = solved(cost="least-squares", data=table(*size), l1=0.5)
    assert (run.relative_error < 1e-7, run.rounds < 500, np.count_nonzero(run.x) < 4) == (True, True, True)


@slow
@pytest.mark.parametrize("keys", [{"cost": "logistic", "test": 0.1, "batch": 50}, {"cost": "least-squares"}])
def test_a_table_past_the_dense_limit_is_never_filled_in(keys):
    features, target = table(20_000, 50_000, 10)
    tracemalloc.start()
    try:
        run = solve("nids", data=(features, (target > 5) * 1.0), l2=1.0, **keys, more=for_rounds(5))
        most = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (run.rounds, most < 20_000 * 50_000 * 8 / 40) == (5, True)


@slow
def test_a_users_cost_can_ask_for_an_operator():
    class Squares:
        accepts_sparse = True

        def __init__(self, agent, features, target):
            assert not isinstance(features, np.ndarray)
            self.features, self.target = features, target

        def gradient(self, x):
            return self.features.T @ (self.features @ x - self.target) / 1500

    keys = {"data": table(), "algorithm": {"step_size": 0.1}, "optimum": [0.0] * 3001}
    keys["more"] = for_rounds(5) | {"quantizer": {"range": "none"}}
    assert solve("nids", cost=Squares, **keys).x == pytest.approx(solve("nids", cost="least-squares", **keys).x)


@slow
def test_gaps_are_refused_or_dropped():
    features, target = table()
    features.data[features.indptr[7]] = np.nan
    with pytest.raises(qdpd.InputError, match="row 8"):
        solve(cost="least-squares", data=(features, target))
    keys = {"cost": "least-squares", "l2": 1.0, "more": for_rounds(2)}
    kept = np.arange(1500) != 7
    dropped = solve("nids", data=(features, target), missing="drop", **keys)
    assert dropped.digest == solve("nids", data=(features[kept], target[kept]), **keys).digest


def test_a_saved_matrix_whose_indices_lie_outside_it_is_refused():
    np.savez("bad.npz", format=b"csr", shape=(2, 2), data=[1.0], indices=[10**9], indptr=[0, 1, 1])
    with pytest.raises(qdpd.InputError, match=r"bad\.npz is not a readable sparse matrix"):
        solve(cost="least-squares", data="bad.npz")


@slow
def test_private_files_give_the_run_of_dealt_ones(commands):
    features, target = table()
    for agent in (1, 2):
        dump_svmlight_file(features[agent - 1 :: 2], target[agent - 1 :: 2], f"rows-{agent}.svm", zero_based=False)
    Path("private.toml").write_text(
        'network = {topology = "path", agents = 2}\nproblem = {cost = "least-squares", l2 = 1}\n'
    )
    meeting = Meeting(commands, "coordinator", "private.toml")
    summary = meeting.result(meeting.join("--id", 1, "--count", 2, "--data", "rows-{id}.svm", "--allow-disclosure"))
    twin = qdpd_json("run", "private.toml", "--set", "problem.data=rows-*.svm", "--out", "twin")
    assert (summary["digest"], twin["relative_error"] < 1e-6) == (twin["digest"], True)
    command("report", "twin")
    command("inspect", "twin", "--verify")
