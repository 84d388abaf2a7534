"""A problem that changes during the run."""

import csv
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from networks_support import METHODS, assert_right, outputs, price, run
from sklearn.datasets import load_diabetes
from support import qdpd as command
from support import qdpd_json, settings

import qdpd
from qdpd.protocol.quantizers import RANGES
from qdpd.protocol.quantizers.base import QuantizerSetup
from qdpd.protocol.serialization import Parameters

STEP = [{"round": 1000, "demand": 320}]


@pytest.mark.slow
def test_qdpd_follows_a_step_in_demand_quickly_and_without_overshoot():
    done = run(event=STEP)
    assert_right(done, price(320))
    trace = done.trace
    made = outputs(trace.x[:, :, 0]).sum(axis=1)[trace.rounds >= 1000]
    assert np.abs(made[80:] - 320).max() < 1 and made.max() < 330
    resolved = tomllib.loads((done.folder / "scenario.toml").read_text())
    assert (resolved["algorithm"]["own_state"], resolved["quantizer"]["range"]) == ("exact", "tracking")
    assert resolved["event"] == STEP and done.summary["dispatch"]["demand"] == 320
    wanted = np.where(trace.rounds < 1000, price(), price(320))
    errors = np.abs(trace.x[:, :, 0] - wanted[:, None]).max(axis=1) / wanted
    assert trace.relative_error == pytest.approx(errors, abs=1e-12)
    (event,) = done.events()
    assert event["settling_rounds"] == trace.rounds[errors >= 1e-3].max() + 1 - 1000


@pytest.mark.slow
@pytest.mark.parametrize("method", ["admm", "nids"])
def test_any_method_follows_the_demand_in_both_engines(method):
    events = [{"round": 133, "demand": 250}, {"round": 20, "demand": 300}]
    done = run(method, event=events)
    assert_right(done, price(250))
    assert done.digest == run(method, event=events, engine="processes").digest


@pytest.mark.slow
@pytest.mark.parametrize("wait", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_the_rest_share_out_the_demand_when_a_generator_leaves(method, wait):
    events = [{"round": 0, "leave": [5]}, {"round": 150, "join": [5], "cut": [[1, 2]]}]
    done = run(method, link={"wait": wait}, event=[*events, {"round": 300, "mend": [[2, 1]], "leave": [3]}])
    assert_right(done, price(without=[3]))
    dispatch = done.summary["dispatch"]
    assert (done.summary["absent"], dispatch["power"][2], dispatch["total_power"]) == ([3], 0, pytest.approx(283.4))
    assert [each["optimum"][0] for each in done.summary["optima"]] == pytest.approx(
        [price(without=[5]), price(), price(without=[3])]
    )
    for frame in done.frames():
        ends = {frame.agent, frame.receiver}
        assert not (5 in ends if frame.round < 150 else ends == {1, 2} if frame.round < 300 else 3 in ends)


@pytest.mark.slow
def test_processes_leave_and_join_as_in_memory():
    events = [{"round": 40, "leave": [2]}, {"round": 170, "join": [2]}]
    done = run("edge-admm", engine="processes", event=events)
    assert_right(done)
    assert done.digest == run("edge-admm", event=events).digest


@pytest.mark.slow
def test_a_model_is_that_of_the_rows_that_remain():
    features, target = load_diabetes(return_X_y=True)
    table = np.column_stack([(features - features.mean(axis=0)) / features.std(axis=0), np.ones(442)])
    kept = np.concatenate(np.array_split(np.arange(442), 12)[1:])
    normal = table[kept].T @ table[kept] / 442 + np.diag([0.01 * 11 / 12] * 10 + [0])
    answer = np.linalg.solve(normal, table[kept].T @ target[kept] / 442)
    assert_right(run("edge-admm", "diabetes", event=[{"round": 100, "leave": [1]}]), answer)


class Moving:
    dimension, smoothness = 1, 1.0

    def __init__(self, agent):
        self.agent = agent

    def set_time(self, seconds):
        self.home = self.agent + min(seconds, 20.0) / 10

    def gradient(self, x):
        return x - self.home


@pytest.mark.slow
@pytest.mark.parametrize("wait", [True, False])
def test_a_users_cost_may_change_with_time(wait):
    how = {"network": {"topology": "ring", "agents": 3}, "problem": {"cost": Moving}, "link": {"wait": wait}}
    done = run(scenario=None, **how, event=[{"round": 400}])
    assert_right(done, 4.0)
    trace = done.trace
    known = ~np.isnan(trace.relative_error)
    wanted = 2 + np.minimum(trace.time, 20) / 10
    errors = np.abs(trace.x[:, :, 0] - wanted[:, None]).max(axis=1) / wanted
    assert known.sum() > 100 and trace.relative_error[known] == pytest.approx(errors[known], abs=1e-9)
    assert errors[(trace.rounds > 100) & (trace.rounds < 400)].max() < 0.02


@pytest.mark.slow
def test_a_run_does_not_stop_before_its_last_event_and_resumes_across_it():
    event = "event=[{round=700,demand=320}]"
    short = command(
        "run", "dispatch", "--set", event, *settings(stop__rounds=650), "--engine", "memory", "--out", "run", code=3
    )
    assert "before its last event" in short.stderr and "Not converged" in short.stderr
    original = Path("run/scenario.toml").read_text()
    Path("run/scenario.toml").write_text(original.replace("demand = 320", "demand = 330"))
    assert "[[event]] is not what" in command("resume", "run", *settings(stop__rounds=9000), code=2).stderr
    Path("run/scenario.toml").write_text(original)
    more = qdpd_json("resume", "run", *settings(stop__rounds=9000), "--engine", "memory")
    assert more["digest"] == run(event=[{"round": 700, "demand": 320}]).digest
    assert "demand 320" in command("inspect", "run").stdout


@pytest.mark.slow
def test_the_trace_is_dense_again_after_a_late_event():
    traced = set(run(event=[{"round": 9001, "demand": 300}], stop={"check_every": 500}).trace.rounds.tolist())
    assert traced >= set(range(9001, 9400)) and not traced >= set(range(8000, 8002))


@given(st.integers(4, 16), st.floats(1e-3, 10), st.sampled_from([-1, 1]))
def test_the_tracking_range_wakes_in_half_the_rounds(levels, jump, sign):
    def rounds_to_wake(name):
        kind = RANGES[name](QuantizerSetup(levels, 1.0, 1.0, 1.0), Parameters())
        state = kind.init(0.0)
        for k in range(900):
            value = 1.0 + sign * jump * (k >= 600)
            decoded, state = kind.decode(state, kind.encode(state, value, None))
            if k >= 600 and sign * (decoded - 1.0) > jump / 2:
                break
        return k - 600

    assert rounds_to_wake("tracking") <= min(35, rounds_to_wake("adaptive") / 2)


@pytest.mark.parametrize(
    ("events", "says"),
    [
        ([{"demand": 3}], "event.round is missing"),
        ([{"round": 5, "demnad": 3}], r"In \[\[event\]\] 1: Unknown key event.demnad. .*demand"),
        ([{"round": 5, "demand": 9000}], "round 5: the demand is 9000, but"),
        ([{"round": 5, "leave": [1]}], "round 5: the demand is 283.4, but"),
        ([{"round": 5, "leave": [7]}], "no agent 7"),
        ([{"round": 5, "leave": 3}], "event.leave is 3, and must be a list"),
        ([{"round": 5, "join": [3]}], r"round = 0 and leave = \[3\]"),
        ([{"round": 5, "cut": [1, 2]}], r"pairs of agents, such as \[\[1, 2\]\]"),
        ([{"round": 5, "cut": [[1, 3]]}], "Agent 1 sends to"),
        ([{"round": 5, "mend": [[1, 2]]}], "is not cut"),
        ([{"round": 5, "leave": [3, 5]}], "the graph is split"),
        ({"round": 5}, "two brackets"),
    ],
)
def test_a_bad_event_is_named(events, says):
    with pytest.raises(qdpd.InputError, match=says):
        run(event=events)


def test_a_time_limit_or_a_range_that_would_miss_an_event_is_named():
    assert "event at round 1,000 had not come" in run(event=STEP, stop={"seconds": 1}).message
    warnings = qdpd.check("dispatch", event=STEP, stop={"seconds": 1}, quantizer={"range": "geometric"})["warnings"]
    assert "stop.seconds ends the run at round 20" in warnings[-2] and '"tracking"' in warnings[-1]


def test_only_dispatch_has_a_demand():
    with pytest.raises(qdpd.InputError, match="has a demand"):
        run(scenario="diabetes", event=STEP)


@pytest.mark.slow
def test_the_report_gives_each_event_and_its_time_to_settle():
    done = run("edge-admm", event=[{"round": 300, "demand": 320}, {"round": 600, "leave": [3]}], out="run")
    command("report", "run")
    page = Path("run/report.html").read_text()
    assert "1. demand 320" in page and "2. agent 3 leaves" in page and "(has left)" in page
    assert all(f">{event['settling_rounds']}<" in page for event in done.events())
    marks = [each for axes in done.plot().axes for each in axes.collections if each.get_label() == "event"]
    assert [[line[0, 0] for line in each.get_segments()] for each in marks] == [[300, 600]] * 2


@pytest.mark.slow
def test_the_bundled_sweep_gives_time_and_bits_against_loss():
    command("sweep", "loss", "--repeats", 1, "--out", "sweep")
    rows = {row["name"]: row for row in csv.DictReader(Path("sweep/table.csv").read_text().splitlines())}
    assert len(rows) == 16 and all(row["reached"] == "True" for row in rows.values())

    def growth(case):
        return float(rows[f"{case}, loss=0.5"]["seconds_to_accuracy"]) / float(
            rows[f"{case}, loss=0"]["seconds_to_accuracy"]
        )

    assert 1 < growth("qdpd, not waiting") < 3 < growth("qdpd, waiting")
    assert Path("sweep/costs.png").exists() and Path("sweep/costs.pdf").exists()
