"""LIBSVM, NumPy and in-memory tables; dealing, aligning and storing them."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from files_support import advice, refusal
from scipy.sparse import csr_array
from sklearn.datasets import dump_svmlight_file, load_breast_cancer

from qdpd.agent.costs import COSTS
from qdpd.protocol.errors import InputError
from qdpd.scenarios.schema import ProblemKeys
from qdpd.scenarios.tables.parameters import read_parameters
from qdpd.scenarios.tables.samples import read_dataset
from qdpd.scenarios.tables.shares import align_columns, deal_and_hold_out, merge_labels
from qdpd.scenarios.tables.table import TableOptions
from qdpd.store import upgrade

X = np.array([[0.1, 2], [3, 0], [5, 6.5], [7, 8], [9, 1 / 3]])
Y = np.array([4.0, 1, 4, 0, 1])
DEFAULTS = TableOptions()
FRAME = pd.DataFrame({"site": ["s10", "s2", "s10", "s2", "s1"], "u": X[:, 0], "class": list("ababb")})


def deal(data, base, split="order", agents=2, classify=False, seed=0, options=DEFAULTS):
    dataset = read_dataset(data, base, options, 2 * classify, split)
    return deal_and_hold_out(dataset, split=split, agents=agents, seed=seed)[0]


def plain(shares):
    return [(rows.features.tolist(), rows.target.tolist(), rows.columns, rows.labels) for rows in shares]


@pytest.mark.parametrize(
    "data",
    [
        (X, Y),
        (X.tolist(), Y.tolist()),
        (csr_array(X), Y[:, None]),
        (pd.DataFrame(X), pd.Series(Y)),
        np.column_stack([X, Y]),
        np.column_stack([X, Y]).tolist(),
        {"Y": Y, "u": X[:, 0], "v": X[:, 1]},
        {"X": X, "y": Y},
        pd.DataFrame({"u": X[:, 0], "target": Y, "v": X[:, 1]}),
        np.rec.fromarrays([*X.T, Y], names="u,v,w"),
    ],
)
def test_objects(tmp_path, data):
    rows = read_dataset(data, tmp_path, DEFAULTS, classes=0).rows
    assert (rows.features.tolist(), rows.target.tolist()) == (X.tolist(), Y.tolist())
    assert rows.features.flags.c_contiguous


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X, Y[:3]), "5 rows, but y has 3"),
        ((np.where(X == 5, np.nan, X), Y), "row 3, column 1"),
        ((np.ma.masked_equal(X, 5), Y), "row 3, column 1"),
        ({"u": [1, None], "y": [1, 2]}, "row 2, column 'u'"),
        ({"u": [1], "y": [1, 2]}, "equally long"),
        ([[1, 2], [3], [4, 5]], "different lengths"),
        (X + 1j, "not a number"),
        (csr_array((10**6, 10**7)), "limit"),
        (42, "type int"),
        ([], "no rows"),
        ("sklearn:breast_canser", "Did you mean 'breast_cancer'"),
        ("*.csv", "no file matches"),
    ],
)
def test_unusable_objects(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        deal(data, tmp_path)


def test_numpy_files(tmp_path):
    np.savez(tmp_path / "pair.npz", X=X, y=Y)
    np.save(tmp_path / "one.npy", np.column_stack([X, Y]))
    assert plain(deal("pair.npz", tmp_path)) == plain(deal("one.npy", tmp_path)) == plain(deal((X, Y), tmp_path))
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    (tmp_path / "cut.npz").write_bytes((tmp_path / "pair.npz").read_bytes()[:100])
    for name, message in {"pickle.npy": "pickled", "huge.npy": "not a readable", "cut.npz": "not a readable"}.items():
        with pytest.raises(InputError, match=message):
            deal(name, tmp_path)


def test_bundled_data(tmp_path):
    rows = read_dataset("sklearn:breast_cancer", tmp_path, DEFAULTS, classes=2).rows
    features, target = load_breast_cancer(return_X_y=True)
    assert np.array_equal(rows.features, features) and np.array_equal(rows.target, target)
    assert (rows.columns[0], rows.labels) == ("mean radius", ("0", "1"))


def test_splits(tmp_path):
    assert [rows.target.tolist() for rows in deal((X, Y), tmp_path)] == [[4, 1, 4], [0, 1]]
    assert [rows.features[:, 0].tolist() for rows in deal((X, Y), tmp_path, "sorted")] == [
        [7, 3, 9],
        [0.1, 5],
    ]
    first, again, other = (deal((X, Y), tmp_path, "random", seed=seed) for seed in (1, 1, 2))
    assert plain(first) == plain(again) != plain(other)
    dealt = [(*row, y) for rows in first for row, y in zip(rows.features, rows.target, strict=True)]
    assert sorted(dealt) == [(*row, y) for row, y in zip(X, Y, strict=True)]
    with pytest.raises(InputError, match="too few for 6 agents"):
        deal((X, Y), tmp_path, agents=6)
    with pytest.raises(InputError, match="Did you mean 'random'"):
        deal((X, Y), tmp_path, "randon")


@pytest.mark.parametrize("split", ["Site", "column:site"])
def test_split_by_a_text_column(tmp_path, split):
    expected = [([[9]], [1]), ([[3], [7]], [1, 1]), ([[0.1], [5]], [0, 0])]
    shares = deal(FRAME, tmp_path, split, agents=3, classify=True)
    assert plain(shares) == [(*share, ("u",), ("a", "b")) for share in expected]
    with pytest.raises(InputError, match=r"network\.agents = 3"):
        deal(FRAME, tmp_path, split, classify=True)


def test_one_file_for_each_agent(tmp_path):
    (tmp_path / "site10.csv").write_text("V;label;U\n4;no;3\n")
    (tmp_path / "site2.csv").write_text("u,v,label\n1,2,yes\n")
    expected = [([[1, 2]], [1], ("u", "v"), ("no", "yes")), ([[3, 4]], [0], ("u", "v"), ("no", "yes"))]
    assert plain(deal("site*.csv", tmp_path, classify=True)) == expected
    assert plain(deal("site*.csv", tmp_path, "files", classify=True)) == expected
    with pytest.raises(InputError, match="3 agents"):
        deal("site*.csv", tmp_path, agents=3, classify=True)
    assert plain(deal([(X[:3], Y[:3]), (X[3:], Y[3:])], tmp_path)) == plain(deal((X, Y), tmp_path))


@pytest.mark.parametrize("bases", [(0, 0), (1, 1), (0, 1)])
def test_libsvm_in_either_base(tmp_path, bases):
    features = X.round(3)
    for name, rows, base in zip("ab", (slice(3), slice(3, 5)), bases, strict=True):
        dump_svmlight_file(features[rows], Y[rows], str(tmp_path / name), zero_based=not base, comment="c")
    shares = deal(["a", "b"], tmp_path, options=TableOptions(index_base="mixed" if bases == (0, 1) else None))
    assert np.array_equal(np.vstack([rows.features for rows in shares]), features)
    assert shares[0].indexed


def test_libsvm_files_in_an_older_run_folder_match_as_they_did(tmp_path):
    (tmp_path / "a").write_text("1 0:1 1:2\n"), (tmp_path / "b").write_text("1 1:3 2:4\n")
    keys = ProblemKeys(cost="huber", data=["a", "b"])
    assert upgrade.read_copy("data", keys, tmp_path, COSTS["huber"], print).rows.features.tolist() == [[1, 2], [3, 4]]


def test_libsvm_files_that_lack_columns(tmp_path):
    (tmp_path / "a").write_text("+1 0:1 2:3 # note\n-1\n")
    (tmp_path / "b").write_text("1.0 qid:4 1:5\n")
    assert advice(refusal(deal, ["a", "b"], tmp_path)) == [{"index_base": 0}, {"index_base": "mixed"}]
    mixed = deal(["a", "b"], tmp_path, options=TableOptions(index_base="mixed"))
    assert [rows.features[0].tolist() for rows in mixed] == [[1, 0, 3], [5, 0, 0]]
    shares = deal(["a", "b"], tmp_path, classify=True, options=TableOptions(index_base=0))
    assert [rows.features.tolist() for rows in shares] == [[[1, 0, 3], [0, 0, 0]], [[0, 5, 0]]]
    assert [rows.target.tolist() for rows in shares] == [[1, 0], [1]]
    assert read_dataset("b", tmp_path, TableOptions(index_base=0), classes=2).rows.columns == ("0", "1")


@pytest.mark.parametrize("bad", ["1 1000000000:1", "1 2:nan", "1 2:1 2:3", "1 2", "2:1", "1 -2:1", "1 2:"])
def test_libsvm_faults_name_the_line(tmp_path, bad):
    (tmp_path / "a").write_text(f"1 1:2\n\n{bad}\n0 2:1\n")
    with pytest.raises(InputError, match="row 3"):
        deal("a", tmp_path)


def test_align_columns():
    assert align_columns([["a", "B"], ["b", "A"]], [False] * 2) == (("a", "B"), [[0, 1], [1, 0]])
    assert align_columns([["column 1"], ["a"]], [False] * 2) == (("a",), [[0], [0]])
    assert align_columns([["1"], ["0", "1", "2"]], [True] * 2) == (("0", "1", "2"), [[1], [0, 1, 2]])
    with pytest.raises(InputError, match="Agent 2 lacks the column 'b' and has the extra column 'c'"):
        align_columns([["a", "b"], ["a", "c"]], [False] * 2)


def test_merge_labels():
    assert merge_labels([["10"], ["-2", "10"]]) == ("-2", "10")
    for labels in [["a"], ["a"]], [["a", "b"], ["c"]]:
        with pytest.raises(InputError, match="two classes"):
            merge_labels(labels)


def test_parameters_in_memory_keep_their_names(tmp_path):
    frame = pd.DataFrame({"B": [2, 4], "a": [1, 3]}, index=["north", "south"])
    rows, names = read_parameters(frame, tmp_path, DEFAULTS, "ab")
    assert (rows.features.tolist(), names) == ([[1, 2], [3, 4]], ("north", "south"))
    rows, _ = read_parameters(((1, 2), (3, 4)), tmp_path, DEFAULTS, "ab")
    assert rows.features.tolist() == [[1, 2], [3, 4]]


@pytest.mark.slow
def test_numpy_files_are_read_without_pandas(tmp_path):
    np.save(tmp_path / "t.npy", np.column_stack([X, Y]))
    np.savez(tmp_path / "t.npz", X=X, y=np.where(Y.mean() < Y, "yes", "no"))
    script = """
import sys, qdpd
for problem in {"cost": "huber", "data": "t.npy", "ignore": 1}, {"cost": "logistic", "data": "t.npz"}:
    qdpd.run(network={"topology": "ring", "agents": 2}, problem=problem, stop={"rounds": 2}, engine="memory")
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
