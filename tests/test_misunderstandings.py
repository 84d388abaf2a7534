"""A key that does nothing, or a natural mistake, gets words that lead to the fix."""

from pathlib import Path

import pytest
from support import qdpd as command
from support import qdpd_json

import qdpd

MEMORY = "--engine", "memory"
RING = {"topology": "ring", "agents": 3}


def notes(*scenario, **tables):
    report = qdpd.check(*scenario, **tables)
    return " ".join([*report["notes"], *report["warnings"]])


def pull(agent):
    return lambda x: x - agent


@pytest.mark.parametrize(
    ("scenario", "tables", "said"),
    [
        (None, {"network": RING, "problem": {"cost": pull, "l2": 10}}, "Your own cost ignores problem.l2"),
        ("diabetes", {"problem": {"delta": 3}}, "least-squares ignores problem.delta"),
        ("dispatch", {"algorithm": {"step_size": 0.1}}, "qdpd ignores algorithm.step_size"),
        ("dispatch", {"quantizer": {"keep": 1}}, "adaptive ignores quantizer.keep"),
        ("dispatch", {"algorithm": {"period": 0.01}, "link": {"rate": 9600}}, "link.rate sets the period"),
        ("dispatch", {"stop": {"seconds": 1}, "link": {"rate": 9600}}, "or raise link.rate"),
    ],
)
def test_a_key_with_no_effect_is_pointed_out(scenario, tables, said):
    assert said in notes(scenario, **tables)


def test_the_keys_that_a_file_holds_for_another_method_pass():
    assert "ignores" not in notes("paper", algorithm={"name": "admm"})
    first = qdpd.run("dispatch", engine="memory")
    assert "ignores" not in notes(first.folder / "scenario.toml")


def test_the_quicker_method_is_quicker_as_advised():
    assert '"self-tuning-admm", with quantizer.range = "auto",' in notes("paper")
    advised = qdpd.run("paper", algorithm={"name": "self-tuning-admm"}, quantizer={"range": "auto"}, engine="memory")
    assert advised.status == "converged" and advised.rounds < 1000


@pytest.mark.slow
@pytest.mark.parametrize("range_name", ["geometric", "adaptive"])
def test_an_unstable_period_is_named(range_name):
    """The ring's σ_N is 4, so the gain must be under 1/(4·0.26)."""
    keys = "--set", "algorithm.period=0.26", "--set", f"quantizer.range={range_name}"
    assert "Lower algorithm.gain below 0.9615" in command("run", "paper", *MEMORY, *keys, code=3).stderr


def test_a_gradient_with_the_wrong_sign_is_named():
    with pytest.raises(qdpd.InputError, match="Check the sign of its gradient"):
        qdpd.run(network=RING, problem={"cost": lambda agent: lambda x: agent - x}, engine="memory")


def test_a_gradient_in_place_of_its_factory_is_named():
    with pytest.warns(RuntimeWarning, match="is called with the agent's number"):
        assert qdpd.run(network=RING, problem={"cost": lambda x: x - 1}, engine="memory").status == "failed"


@pytest.mark.parametrize("given", ["age,bmi", "[age, bmi]"])
def test_a_list_of_columns_is_spelt_out(given):
    with pytest.raises(qdpd.InputError, match=r'is written \["age", "bmi"\]'):
        qdpd.check("diabetes", problem={"ignore": given})


@pytest.mark.slow
def test_a_folder_or_a_file_of_another_kind_leads_to_the_right_one():
    run = qdpd.run("dispatch", engine="memory", out="all/first")
    assert f"such as {Path('all/first')}" in command("inspect", "all", code=2).stderr
    assert str(Path("all/first/scenario.toml")) in command("check", "all/first", code=2).stderr
    Path("grid.m").write_text("function mpc = grid\n")
    assert "is a MATPOWER case" in command("run", "grid.m", code=2).stderr
    with pytest.raises(qdpd.InputError, match=r"as in \(1, 2\)"):
        run.frames(link="1:2")


@pytest.mark.slow
def test_repeats_that_lose_other_packets_are_not_called_the_same():
    done = command("sweep", "dispatch", "--set", "link.loss=0.1", "--repeats", 2)
    assert "all the same run" not in done.stderr


@pytest.mark.slow
def test_seconds_that_leave_loss_out_say_so():
    keys = "--set", "link.loss=0.05", "--set", "stop.seconds=0.5"
    assert "loss and delay cost is left out" in command("run", "dispatch", *keys).stderr
    assert "left out" not in command("run", "dispatch", *keys, *MEMORY).stderr


@pytest.mark.slow
def test_own_rows_beside_the_scenarios_are_announced_and_agents_tell_the_end(commands):
    Path("unit.csv").write_text("c2,c1,pmin,pmax\n0.01,2,50,200\n")
    own = commands.qdpd("agent", "--token-file", "token", "--id", 1, "--data", "unit.csv")
    others = commands.qdpd("agent", "--token-file", "token", "--count", 5)
    done = command("coordinator", "dispatch", "--listen", "127.0.0.1:0", "--token-file", "token", "--out", "run")
    assert "replace their shares of problem.data: 1." in done.stderr and qdpd_json("inspect", "run")["error"] is None
    for each in (own, others):
        each.ends_with(0)
        assert each.err.count("The run is over, as converged.") == 1
