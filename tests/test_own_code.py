"""Users' costs, quantizers and algorithms; and the Python API in a script and in a notebook."""

import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from reference import DIABETES_OPTIMUM, DISPATCH_PRICE
from scipy.optimize import minimize
from support import ROOT, qdpd_json, settings
from support import qdpd as command

import qdpd

EXAMPLES = ROOT / "examples"
RING = {"topology": "ring", "agents": 4}


@pytest.mark.slow
def test_the_example_cost_gets_its_params():
    summary = qdpd_json("run", EXAMPLES / "own_cost.toml", *settings(problem__params__softness=3))
    homes = np.array([i * np.array([np.cos(i), np.sin(i)]) for i in range(1, 7)])
    best = minimize(
        lambda x: np.sqrt(((x - homes) ** 2).sum(axis=1) + 9).sum(), [0, 0], method="Nelder-Mead", tol=1e-12
    )
    assert summary["x"] == pytest.approx(best.x, abs=1e-6)
    assert summary["relative_error"] < 1e-6


@pytest.mark.slow
def test_the_example_quantizer_pays_for_its_side_float_and_is_never_taken_from_the_run():
    summary = qdpd_json("run", EXAMPLES / "own_quantizer.toml", "--out", "run")
    assert summary["x"] == pytest.approx(DIABETES_OPTIMUM, abs=1e-4)
    assert summary["traffic"]["code_bits"] == 11 + 32
    assert not [path for path in Path("run").rglob("*") if path.is_file() and b"class ScaledSign" in path.read_bytes()]
    assert "--plugin own_quantizer.py" in command("inspect", "run", "--verify", code=2).stderr
    Path("other.py").write_text("open('was-run', 'w')")
    assert "copies differ" in command("inspect", "run", "--verify", "--plugin", "other.py", code=2).stderr
    assert not Path("was-run").exists()
    assert next(qdpd.load("run").frames()).decoded is None
    assert qdpd.load("run", plugins=[EXAMPLES / "own_quantizer.py"]).verify()["ok"]


@pytest.mark.slow
def test_the_ledger_counts_silent_rounds():
    run = qdpd.run(EXAMPLES / "event_triggered.toml")
    assert (run.status, run.x[0]) == ("converged", pytest.approx(DISPATCH_PRICE, rel=1e-7))
    frames = list(run.frames())
    silent = [frame for frame in frames if not frame.codes]
    assert {(frame.bits, len(frame.hex)) for frame in silent} == {("00", 2)}
    assert run.traffic.code_bits_total == sum(len(frame.bits) for frame in frames)
    assert sum(agent["silent_frames"] for agent in run.ledger()["agents"]) == len(silent) > len(frames) / 10
    assert run.verify()["ok"]


@pytest.mark.slow
def test_the_example_algorithm_runs_on_either_engine():
    runs = [qdpd.run(EXAMPLES / "own_algorithm.toml", engine=engine) for engine in ("processes", "memory")]
    assert runs[0].digest == runs[1].digest
    assert (runs[0].x[0], runs[0].traffic["code_bits"]) == (pytest.approx(DISPATCH_PRICE, rel=1e-6), 2)


FAULTY = """
import numpy as np

class Cost:
    dimension = 2
    def __init__(self, agent):
        self.agent, self.calls = agent, 0
    def gradient(self, x):
        self.calls += 1
        print("chatter")
        if self.agent == 3 and self.calls > {after}:
            return {fault}
        return x - self.agent
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "after", "engine", "says"),
    [
        ("1 / 0", 500, "processes", "ZeroDivisionError"),
        ("1 / 0", 0, "memory", "ZeroDivisionError"),
        ("np.zeros(3)", 0, "processes", "shape (3,) where (2,)"),
        ("x * np.nan", 500, "memory", "NaN"),
        ("None", 500, "memory", "NoneType"),
        ("exit(1)", 500, "processes", "SystemExit"),
    ],
)
def test_a_faulty_cost_ends_the_run_with_the_agent_and_the_line(fault, after, engine, says):
    Path("mine.py").write_text(FAULTY.format(fault=fault, after=after))
    Path("s.toml").write_text('[network]\ntopology = "ring"\nagents = 4\n[problem]\ncost = "mine.py:Cost"\n')
    summary = qdpd_json("run", "s.toml", "--engine", engine, "--out", "run", code=4)
    assert summary["status"] == "failed" == qdpd.load("run").status
    for part in ("Agent 3", says, f"mine.py, line 12: return {fault}"):
        assert part in summary["message"]


def test_a_file_that_does_not_load_is_bad_input():
    for source, says in (("def f(:", "line 1"), ("import absent_module", "line 1"), ("def cots(i): ...", "'cots'")):
        Path("mine.py").write_text(source)
        with pytest.raises(qdpd.InputError, match=says):
            qdpd.run(network=RING, problem={"cost": "mine.py:cost"})


def test_a_quantizer_that_breaks_the_protocol_is_told_so():
    class Wild:
        def __init__(self, setup):
            self.init = self.decode = lambda *_: None

        def encode(self, state, values, rng):
            return qdpd.Message(np.array([4]))

    with pytest.warns(RuntimeWarning, match="from 0 to 3"):
        assert qdpd.run("dispatch", quantizer={"range": Wild}, engine="memory").status == "failed"


def test_a_users_copy_of_the_papers_range_saturates_where_that_does():
    class Shrinking:
        def __init__(self, setup):
            self.step, self.shrink, self.half = setup.step, setup.shrink, (setup.levels - 1) / 2

        def init(self, zeros):
            return zeros, self.step

        def encode(self, state, values, rng):
            nearest = np.floor((values - state[0]) / state[1] + self.half + 0.5)
            codes = np.clip(nearest, 0, 2 * self.half)
            return qdpd.Message(codes, clipped=int((codes != nearest).sum()))

        def decode(self, state, message):
            decoded = state[0] + (message.codes - self.half) * state[1]
            return decoded, (decoded, state[1] * self.shrink)

        def has_lost(self, state, values):
            return abs(values - state[0]) > self.half * state[1] / (1 - self.shrink)

    with pytest.warns(RuntimeWarning, match="Saturated: at round 68"):
        qdpd.run("paper-as-printed", quantizer={"range": Shrinking}, engine="memory")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_users_method_must_send_alike_at_every_agent():
    class Uneven:
        def __init__(self, setup):
            self.init, self.receive = lambda x: {"x": x}, lambda state, _: state
            self.send = lambda state: {"x": np.zeros(1 + (setup.agent == 4))}

    run = qdpd.run("dispatch", algorithm={"name": Uneven}, engine="memory")
    assert run.status == "failed" and "Agent 4: the algorithm's send() gives vectors of sizes {'x': 2}" in run.message


def test_a_state_that_no_checkpoint_could_give_back_is_refused_at_once():
    class Named:
        def __init__(self, setup):
            self.init = self.encode = self.decode = lambda zeros: {"last": qdpd.Message(zeros)}

    with pytest.warns(RuntimeWarning, match="checkpoint cannot hold"):
        qdpd.run("dispatch", quantizer={"range": Named}, engine="memory")


@pytest.mark.slow
def test_a_users_cost_may_take_its_share_of_a_table():
    def cost(agent, features, target):
        return lambda w: features.T @ (features @ w - target)

    features = np.random.default_rng(0).normal(size=(20, 2))
    problem = {"cost": cost, "data": (features, features @ [2, -1] + 3), "standardize": False}
    assert qdpd.run(network=RING, problem=problem, engine="memory").x == pytest.approx([2, -1, 3], abs=1e-6)


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_may_shadow_our_folders():
    Path("agent.py").write_text("HOME = 2.5")
    Path("script.py").write_text(
        "import qdpd, agent\nprint('started')\n"
        "cost = lambda i: lambda x: x - i * agent.HOME\n"
        "run = qdpd.run(network={'topology': 'star', 'agents': 3}, problem={'cost': cost})\n"
        "print(f'{run.x[0]:.5f}')"
    )
    assert subprocess.check_output([sys.executable, "script.py"], text=True).split() == ["started", "5.00000"]


@pytest.mark.slow
def test_the_notebook_runs():
    notebook = nbformat.read(shutil.copy(EXAMPLES / "tour.ipynb", "."), as_version=4)
    NotebookClient(notebook, timeout=150).execute()
    assert notebook.cells[-1].outputs[0].text == "converged: x = 3.500000\n"
    assert "image/png" in notebook.cells[2].outputs[0].data
