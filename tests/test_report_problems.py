"""Which runs a report takes for the same problem."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

import qdpd
from qdpd.analysis.report.problems import differences
from qdpd.analysis.saved import SavedRun

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

ROWS = np.random.default_rng(0).normal(size=(24, 3))
TABLE = {"u": ROWS[:, 0], "v": ROWS[:, 1], "y": ROWS[:, 2]}
BOWL = "def cost(agent, centre=1.0):\n    return lambda x: x - centre * agent\n"


def saved(problem, agents=3, topology="ring", **tables):
    network = {"topology": topology, "agents": agents}
    return SavedRun(qdpd.run(engine="memory", network=network, problem=problem, stop={"rounds": 5}, **tables).folder)


def fit(agents=3, topology="ring", **problem):
    return saved({"cost": "least-squares", "data": TABLE, "l2": 0.1} | problem, agents, topology)


@pytest.mark.slow
def test_how_a_problem_is_solved_is_no_difference():
    Path("rows.csv").write_text("v,u,y\n" + "".join(f"{v!r},{u!r},{y!r}\n" for u, v, y in ROWS[::-1].tolist()))
    problem = {"cost": "least-squares", "data": TABLE, "l2": 0.1}
    runs = {
        "first": fit(),
        "method": saved(problem, algorithm={"name": "nids"}, quantizer={"range": "none"}),
        "graph": fit(5, "path"),
        "split": fit(split="random", seed=3, start="random"),
        "by site": fit(data={"site": np.arange(24) % 3} | TABLE, split="site"),
        "another file": fit(data="rows.csv"),
        "keys that it does not read": fit(delta=3.0, demand=2.0),
    }
    assert differences(runs) == []


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"l2": 0.2}, "problem.l2 (0.2 against 0.1)"),
        ({"cost": "huber"}, "problem.cost (huber against least-squares)"),
        ({"intercept": False}, "problem.intercept (False against True)"),
        ({"standardize": False}, "problem.standardize (False against True)"),
        ({"ignore": "u"}, "the data"),
        ({"target": "u"}, "the data"),
        ({"data": TABLE | {"y": ROWS[::-1, 2]}}, "the data"),
        ({"data": TABLE | {"y": ROWS[:, 2] + 1e-9 * (np.arange(24) == 7)}}, "the data"),
    ],
)
def test_a_difference_is_named(change, cause):
    assert differences({"a": fit(), "b": fit(**change)}) == [f"b differs from a in {cause}."]


@pytest.mark.slow
def test_a_users_cost_goes_by_its_code_its_params_and_its_solution():
    Path("bowl.py").write_text(BOWL)
    Path("copy.py").write_text(BOWL)
    Path("edited.py").write_text(BOWL.replace("x -", "2 * x -"))
    runs = {
        "a": saved({"cost": "bowl.py:cost"}),
        "renamed": saved({"cost": "copy.py:cost"}, topology="path"),
        "edited": saved({"cost": "edited.py:cost"}),
        "moved": saved({"cost": "bowl.py:cost", "params": {"centre": 2.0}}),
        "larger": saved({"cost": "bowl.py:cost"}, 4),
    }
    assert differences(runs) == [
        "edited differs from a in the cost's code.",
        "moved differs from a in problem.params.centre (2.0 against unset).",
        "larger differs from a in the solution.",
    ]


def test_rows_that_the_folder_lacks_go_by_their_moments_and_the_solution():
    runs = {
        "a": fit(),
        "split": fit(4, split="random"),
        "scaled": fit(data=TABLE | {"u": 2 * ROWS[:, 0]}),
        "target": fit(data=TABLE | {"y": -ROWS[:, 2]}),
    }
    shutil.rmtree(runs["split"].path / "inputs")
    for name in ("scaled", "target"):
        runs[name].header = replace(runs[name].header, private=["hash"] * 3)
    assert differences(runs) == ["scaled differs from a in the data.", "target differs from a in the solution."]
