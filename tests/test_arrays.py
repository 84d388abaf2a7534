"""The memory engine steps all agents as arrays where it can. Every record is then that of the nodes."""

import shutil
import tempfile
import warnings
from itertools import product
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import asdict
from reference import DISPATCH_PRICE
from support import ROOT, qdpd_json

import qdpd
from qdpd.agent.costs.pieces import ThreePieces
from qdpd.agent.numerics.integrator import Integrator
from qdpd.agent.plugins.loading import Plugins
from qdpd.agent.stacked.costs import StackedPieces, StackedRegressions
from qdpd.agent.stacked.nodes import StackedNodes
from qdpd.coordinator.options import RunOptions
from qdpd.coordinator.runner import resume
from qdpd.protocol.coding.frames import FrameCodec, Layout
from qdpd.protocol.coding.rows import FrameRows
from qdpd.protocol.errors import PeerError
from qdpd.protocol.quantizers.base import FLOAT64_LEVELS, Message
from qdpd.store.log.wire_log import WireLog

METHODS, RANGES = ["qdpd", "admm", "nids", "gradient-tracking"], ["adaptive", "pooled", "geometric", "none"]
UNEVEN = nx.Graph([(1, 2, {"weight": 0.3}), (2, 3, {"weight": 1.7}), (2, 4), (4, 5, {"weight": 0.1}), (5, 6), (2, 6)])
X = np.random.default_rng(0).normal(size=(60, 4))
SAME = "digest", "x_agents", "work"
RELEASED = {
    "dispatch-edge-admm": "efe9c1beaf",
    "diabetes-self-tuning-admm": "bce625f204",
    "diabetes-edge-admm": "b40190b19b",
}
"""The digest after 50 rounds in the release that wrote the first 20."""


class Pull:
    dimension = 1

    def __init__(self, agent):
        self.home = agent

    def gradient(self, x):
        return np.tanh(x - self.home) + 0.1 * x


def samples(cost, **more):
    problem = {"cost": cost, "data": (X, X[:, 0] + X[:, 1] ** 2 > 1), "l2": 0.1, "start": "random", **more}
    return {"network": {"topology": UNEVEN}, "problem": problem}


@pytest.fixture
def rounds_as_arrays(monkeypatch):
    done, run_round = [], StackedNodes.run_round
    monkeypatch.setattr(StackedNodes, "run_round", lambda self: done.append(self.position.round) or run_round(self))
    return done


def run(tables, rounds=45):
    stop = {"rounds": rounds, "check_every": 20} if rounds else {}
    with warnings.catch_warnings(action="ignore"):
        return qdpd.run(**tables, stop=stop, engine="memory", out=tempfile.mkdtemp(dir="."))


def record(done):
    """All but the times."""
    windows = [
        [{key: np.asarray(value).tolist() for key, value in asdict(part).items() if key not in ("origins", "offsets")}]
        for window in WireLog(done.folder / "wire.log").windows()
        for part in filter(None, (window.sent, window.delivered, window.by_link))
    ]
    trace = [each.tobytes() for each in (done.trace.x, done.trace.residual, *done.trace.sent.values())]
    return {key: value for key, value in done.summary.items() if key != "seconds"}, windows, trace


def assert_as_nodes(tables, monkeypatch, **keys):
    arrays = run(tables, **keys)
    monkeypatch.setenv("QDPD_STEP", "nodes")
    assert record(arrays) == record(run(tables, **keys))
    return arrays


CASES = {
    f"{name} {method} {kind}": problem | {"algorithm": {"name": method}, "quantizer": {"range": kind, "levels": 5}}
    for name, problem in {"dispatch": {"scenario": "dispatch"}, "least-squares": samples("least-squares")}.items()
    for method, kind in product(METHODS, RANGES)
} | {
    "paper": {"scenario": "paper"},
    "paper, fixed width": {"scenario": "paper", "quantizer": {"packing": "fixed"}},
    "tracking, exact": {
        "scenario": "dispatch",
        "quantizer": {"range": "tracking"},
        "algorithm": {"own_state": "exact"},
    },
    "logistic": samples("logistic") | {"algorithm": {"dual_start": "paper"}},
    "long integers": samples("logistic") | {"quantizer": {"levels": 1001}},
    "lasso": samples("least-squares", l1=0.05) | {"algorithm": {"name": "admm"}},
    "batches": samples("logistic", batch=3) | {"algorithm": {"name": "nids", "step_decay": 0.1}},
    "a user's cost": {"network": {"topology": "star", "agents": 3}, "problem": {"cost": Pull}},
}
KINKED = {
    "network": {"topology": UNEVEN},
    "problem": {
        "cost": "dispatch",
        "data": np.array(
            [[0, 20, 0, 90], [0.02, 18, 5, 70], [0, 25, 0, 80], [0, 31, 10, 60], [0.1, 9, 0, 50], [0, 22, 0, 40]]
        ),
        "demand": 230,
    },
}
TUNING, EDGE = ({"algorithm": {"name": name}} for name in ("self-tuning-admm", "edge-admm"))
CASES |= {
    "kinks qdpd": KINKED | {"algorithm": {"name": "qdpd"}},
    "kinks admm": KINKED | {"algorithm": {"name": "admm"}},
    "kinks self-tuning": KINKED | TUNING,
    "kinks edge": KINKED | EDGE,
    "dispatch self-tuning": {"scenario": "dispatch"} | TUNING,
    "dispatch self-tuning none": {"scenario": "dispatch", "quantizer": {"range": "none"}} | TUNING,
    "dispatch edge geometric": {"scenario": "dispatch", "quantizer": {"range": "geometric"}} | EDGE,
    "least-squares self-tuning": samples("least-squares") | TUNING,
    "least-squares self-tuning pooled": samples("least-squares") | {"quantizer": {"range": "pooled"}} | TUNING,
    "least-squares edge": samples("least-squares") | EDGE,
    "least-squares admm learned": samples("least-squares")
    | {"algorithm": {"name": "admm"}, "quantizer": {"range": "learned"}},
    "logistic self-tuning": samples("logistic") | TUNING,
    "lasso self-tuning": samples("least-squares", l1=0.05) | TUNING,
    "a user's cost, self-tuning": CASES["a user's cost"] | TUNING,
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_arrays_write_what_nodes_write(case, monkeypatch, rounds_as_arrays):
    done = assert_as_nodes(CASES[case], monkeypatch)
    assert rounds_as_arrays == list(range(45))
    assert done.verify()["problem"] is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cost", "algorithm", "has_stiff_agents"),
    [
        ("logistic", {}, False),
        ("logistic", {"name": "nids"}, False),
        ("huber", {"gain": 200}, False),
        ("huber", {"gain": 2e5}, True),
    ],
)
def test_stacked_regressions_take_each_agents_own_steps(cost, algorithm, has_stiff_agents, monkeypatch):
    stiff, stacked = [], []
    alone, together = Integrator._stiff, StackedRegressions.exact_gradients
    monkeypatch.setattr(Integrator, "_stiff", lambda *args: stiff.append(1) or alone(*args))
    monkeypatch.setattr(StackedRegressions, "exact_gradients", lambda *args: stacked.append(args[1]) or together(*args))
    network = {"topology": "ring", "agents": 7} | ({"weight": 1 / algorithm["gain"]} if "gain" in algorithm else {})
    assert_as_nodes(samples(cost) | {"network": network, "algorithm": algorithm}, monkeypatch)
    assert sum(x.shape == (7, 5) for x in stacked) >= 45
    assert bool(stiff) == has_stiff_agents


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "status"),
    [
        ({"scenario": "dispatch"}, "converged"),
        ({"scenario": "paper-as-printed"}, "saturated"),
        (samples("least-squares") | {"algorithm": {"name": "nids", "step_size": 30}}, "diverged"),
    ],
)
def test_a_run_ends_as_it_would_with_nodes(tables, status, monkeypatch, rounds_as_arrays):
    assert (assert_as_nodes(tables, monkeypatch, rounds=None).status, bool(rounds_as_arrays)) == (status, True)


@pytest.mark.parametrize("keys", [{"algorithm": {"name": "lead"}}, {"quantizer": {"packing": "prefix"}}])
def test_other_parts_run_as_nodes(keys, rounds_as_arrays):
    assert (run({"scenario": "dispatch"} | keys).rounds, rounds_as_arrays) == (45, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        *("paper", "dispatch admm pooled", "least-squares nids geometric", "logistic", "batches"),
        *("kinks self-tuning", "least-squares self-tuning", "kinks edge"),
    ],
)
def test_arrays_and_processes_go_on_from_each_others_checkpoints(case):
    folder = run(CASES[case], 1).folder
    for rounds, engine in ((30, "processes"), (55, "memory"), (70, "processes")):
        resumed = qdpd_json("resume", folder, "--engine", engine, "--set", f"stop.rounds={rounds}", code=3)
    whole = run(CASES[case], 70).summary
    assert [resumed[key] for key in SAME] == [whole[key] for key in SAME]
    assert qdpd.load(Path(folder)).verify()["problem"] is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["kinks admm", "kinks self-tuning", "kinks edge", "least-squares self-tuning", "least-squares edge"]
)
def test_arrays_and_nodes_go_on_from_each_others_checkpoints(case, monkeypatch, rounds_as_arrays):
    folder = run(CASES[case], 1).folder
    for rounds, step in ((9, "nodes"), (19, "arrays"), (22, "nodes")):
        monkeypatch.setenv("QDPD_STEP", step)
        resumed = resume(folder, {"stop.rounds": rounds}, Plugins(), RunOptions(engine="memory")).summary.as_json()
    assert rounds_as_arrays == [0, *range(9, 19)]
    whole = run(CASES[case], 22).summary
    assert [resumed[key] for key in SAME] == [whole[key] for key in SAME]


@pytest.mark.parametrize("step", ["arrays", "nodes"])
@pytest.mark.parametrize(("name", "digest"), RELEASED.items())
def test_released_states_of_edges_resume_to_the_released_digest(name, digest, step, monkeypatch):
    monkeypatch.setenv("QDPD_STEP", step)
    shutil.unpack_archive(ROOT / "tests/fixtures/format-2-edges.zip", ".")
    resume(Path(name), {"stop.rounds": 50}, Plugins(), RunOptions(engine="memory"))
    resumed = qdpd.load(name)
    assert (resumed.digest[:10], resumed.verify()["problem"]) == (digest, None)


@pytest.mark.slow
@pytest.mark.parametrize("step", ["arrays", "nodes"])
def test_released_scalar_penalties_resume_to_the_price(step, monkeypatch):
    """Where n = 1 that release learnt by another rule, so its digest does not hold."""
    monkeypatch.setenv("QDPD_STEP", step)
    shutil.unpack_archive(ROOT / "tests/fixtures/format-2-edges.zip", ".")
    resume(folder := Path("dispatch-self-tuning-admm"), {"stop.rounds": 150}, Plugins(), RunOptions(engine="memory"))
    resumed = qdpd.load(folder)
    assert (resumed.x, resumed.verify()["problem"]) == (pytest.approx([DISPATCH_PRICE], rel=1e-6), None)


@pytest.mark.slow
@given(
    st.sampled_from([2, 3, 4, 5, 68, 1000, 2**31 + 1, FLOAT64_LEVELS]),
    st.sampled_from(["radix", "fixed"]),
    st.sampled_from([1, 2, 7, 39, 64, 129, 300]),
    st.integers(0, 10**6),
)
def test_rows_of_frames_are_the_single_frames(levels, packing, count, seed):
    rng, layout = np.random.default_rng(seed), Layout({"x": count}, [["x"]], [["x"]], levels, packing)
    is_float = levels == FLOAT64_LEVELS
    codes = rng.normal(size=(5, count)).view(np.int64) if is_float else rng.integers(0, levels, (5, count))
    single, counts = FrameCodec(layout, ["x"]), np.arange(5) % 4
    frames = FrameRows(layout, ["x"]).write(counts, codes).copy()
    assert list(map(bytes, frames)) == [single.write(b"", k % 4, (Message(row),))[0] for k, row in enumerate(codes)]
    if (rows := FrameRows(layout, ["x"])).has_words:
        assert rows.read(frames).tolist() == codes.tolist()
        frames[0, rng.integers(frames.shape[1]) :] |= 255
        try:
            expected = single.read(b"", bytes(frames[0])).messages[0].codes.tolist()
        except PeerError:
            assert rows.read(frames) is None
        else:
            assert rows.read(frames)[0].tolist() == expected


PLACES = st.sampled_from([-1.0, 0.0, 0.5, 1.0]) | st.floats(-3, 3)
SLOPES = st.tuples(*[st.sampled_from([0.0, 0.3, 2.0, 1e9])] * 3)


@given(st.lists(st.tuples(PLACES, PLACES, PLACES, SLOPES, PLACES, PLACES), min_size=1, max_size=20))
def test_stacked_pieces_give_the_bits_of_single_ones(agents):
    costs = [ThreePieces(min(a, b), max(a, b), there, slopes) for a, b, there, slopes, *_ in agents]
    stacked, (x, drive) = StackedPieces(costs), np.array([each[4:] for each in agents]).T[:, :, None]
    found = np.hstack([stacked.gradient(x), stacked.flow(x, drive, 0.7, None)[0], stacked.proximal(x, 0.7, x)])
    each = zip(costs, x.ravel().tolist(), drive.ravel().tolist(), strict=True)
    assert found.tolist() == [[one.gradient(x), one.flow(x, d, 0.7)[0], one.proximal(x, 0.7)] for one, x, d in each]
