"""What the terminal says of a run: its facts, its answer, and the warning above an answer that is not to be used."""

import numpy as np
import pytest
from support import qdpd as command

import qdpd

pytestmark = [pytest.mark.filterwarnings("ignore::RuntimeWarning"), pytest.mark.slow]

ROWS = np.random.default_rng(0).normal(size=(30, 2)) * [2, 50] + 7


def printed(targets, cost="least-squares", **stop):
    problem = {"cost": cost, "data": {"u": ROWS[:, 0], "v": ROWS[:, 1], "y": targets}, "l2": 1e-3 * (cost == "softmax")}
    run = qdpd.run(network={"topology": "ring", "agents": 3}, problem=problem, stop=stop, engine="memory")
    return run, command("inspect", run.folder).stdout.splitlines()


def table_of_weights(lines):
    """Returns the line above the table, and the table's rows."""
    start = next(index for index, line in enumerate(lines) if line.startswith("  column"))
    return lines[start - 1], [line.split() for line in lines[start + 1 : start + 4]]


def test_converged_weights_are_the_true_ones_and_have_no_warning():
    _, lines = printed(ROWS @ [3, -0.5] + 4)
    _, rows = table_of_weights(lines)
    assert {name: float(weight) for name, weight in rows} == pytest.approx({"(intercept)": 4, "u": 3, "v": -0.5}, 1e-5)
    assert not [line for line in lines if line.startswith("Warning")]


def test_a_run_that_is_far_off_says_so_directly_above_its_weights():
    run, lines = printed(ROWS @ [3, -0.5] + 4, rounds=3)
    above, _ = table_of_weights(lines)
    assert above.startswith("Warning: The run has not converged. These values are far from the optimum")
    assert run.relative_error > 0.1 and f"{run.relative_error:.2g}" in above


def test_a_run_that_is_close_but_unconfirmed_gives_its_error():
    run, lines = printed(ROWS @ [3, -0.5] + 4, rounds=600, tolerance=0)
    above, _ = table_of_weights(lines)
    assert run.relative_error < 1e-3 and f"relative error of {run.relative_error:.2g}" in above and "far" not in above


def test_the_terminal_shows_the_first_six_of_many_classes():
    run, lines = printed([f"class{index % 8}" for index in range(30)], "softmax", rounds=3)
    model, (_, rows) = run.summary["model"], table_of_weights(lines)
    assert list(map(float, rows[0][1:])) == pytest.approx(model["intercept"][:6], rel=1e-5)
    assert list(map(float, rows[2][1:])) == pytest.approx([weights[1] for weights in model["weights"][:6]], rel=1e-5)
    assert any("There are 8 classes" in line for line in lines)
