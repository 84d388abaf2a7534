"""Agents on their own clocks: in simulated time, and as processes."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from faults_support import Live, assert_none_left, epochs, kill, pids, resume, rounds, scenario, trouble
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from lan_support import Meeting
from msgspec.structs import replace
from networks_support import HARSH, METHODS, assert_right, run, speeds
from reference import DIABETES_OPTIMUM
from support import qdpd as command
from support import qdpd_json, settings, wait_until

import qdpd
from qdpd.protocol.serialization import checked
from qdpd.store.log.records import Kind, LogWriter
from qdpd.store.log.window import Window
from qdpd.store.log.wire_log import WireLog

NO_WAIT, LOSSY = {"wait": False}, {"wait": False, "loss": 0.3}
PROBLEMS = [("dispatch", None), pytest.param("diabetes", DIABETES_OPTIMUM, marks=pytest.mark.slow)]


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(("problem", "answer"), PROBLEMS, ids=["dispatch", "diabetes"])
@pytest.mark.parametrize("method", ["qdpd", "edge-admm"])
def test_a_loss_of_30_percent_costs_at_most_twice_the_time(method, problem, answer):
    perfect, lossy = (run(method, problem, link=link, stop={"tolerance": 1e-9}) for link in (NO_WAIT, LOSSY))
    assert_right(lossy, answer)
    assert lossy.traffic.packets_lost / lossy.traffic.packets_sent == pytest.approx(0.3, abs=0.03)
    assert 1 < lossy.cost_of(1e-8)["wall_seconds"] / perfect.cost_of(1e-8)["wall_seconds"] <= 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(seed for seed in range(1, 10))])
@pytest.mark.parametrize("method", ["qdpd", "edge-admm"])
def test_speeds_delays_and_loss_together(method, seed):
    assert_right(run(method, link=HARSH | {"seed": seed}, network={"speeds": speeds(6, seed)}))


@pytest.mark.slow
def test_push_pull_bears_loss_and_a_directed_graph_without_waiting():
    assert_right(run("push-pull", link=LOSSY))
    assert_right(run("push-pull", link={"wait": False, "delay": 0.06}, network={"directed": True}))


def test_each_agent_wakes_as_often_as_its_speed_says():
    given = [1, 2, 3, 0.5, 1.5, 0.1]
    done = run(link=NO_WAIT, network={"speeds": given}, stop={"rounds": 60, "check_every": 7})
    assert [agent["frames"] for agent in done.ledger()["agents"]] == [2 * 60 * speed for speed in given]
    times = [frame.time for frame in done.frames(link=(2, 3))]
    assert times == pytest.approx(np.arange(120) * 0.025, abs=1e-5) and done.verify()["ok"]


LINKS = {
    "harsh": HARSH | {"burst": 3},
    "one channel": {"wait": False, "medium": "udp", "rate": 9600, "shared": True, "delay": 1, "loss": 0.1},
    "bus": {"wait": False, "medium": "serial", "loss": 0.1},
}


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS.values(), ids=list(LINKS))
def test_simulated_time_repeats_and_resumes_to_the_last_bit(link):
    how = {"link": link, "network": {"speeds": [1, 2.5, 3, 0.4, 1, 1]}}
    whole, other = (run(**how | {"link": link | {"seed": seed}}, stop={"rounds": 130}) for seed in (0, 1))
    run(**how, stop={"rounds": 37}, out="run")
    more = qdpd_json("resume", "run", *settings(stop__rounds=130), code=3)
    assert (more["digest"], more["x_agents"]) == (
        whole.digest,
        whole.summary["x_agents"],
    ) and whole.digest != other.digest
    assert more["seconds"]["simulated"] == pytest.approx(130 * more["period"]) and qdpd.load("run").verify()["ok"]


@pytest.mark.slow
def test_ctrl_c_in_simulated_time_changes_no_code(commands):
    scenario(link=HARSH | {"jitter": 0.02}, network={"speeds": [1, 2, 3, 0.3]}, stop={"check_every": 37})
    Live(commands, "--engine", "memory").goes_on().interrupt()
    summary = resume()
    assert summary["digest"] == qdpd.run("s.toml", stop={"rounds": summary["rounds"]}, engine="memory").digest


@pytest.mark.slow
@pytest.mark.parametrize("method", ["admm", "nids", "alternating-admm"])
def test_another_method_runs_with_a_notice_and_is_not_called_converged(method):
    changes = settings(algorithm__name=method, link__wait="false", link__loss=0.3, stop__rounds=700)
    done = command("run", "dispatch", *changes, "--engine", "memory", "--json", code=3)
    assert "not known to work without waiting" in done.stderr and "edge-admm" in json.loads(done.stdout)["message"]


@pytest.mark.slow
def test_a_plug_in_is_told_the_age_of_each_value():
    ages = []

    class Listens:
        def __init__(self, setup):
            self.agent = setup.agent

        def init(self, x):
            return {"x": x, "k": 0}

        def send(self, state):
            return {"k": np.array([float(state["k"])])}

        def receive(self, state, inbox):
            if self.agent == 1:
                ages.append((inbox.ages[2], state["k"] - inbox[2]["k"][0]))
            return state | {"k": state["k"] + 1}

    exact = {"quantizer": {"range": "none"}, "stop": {"rounds": 200}}
    run(Listens, link={"wait": False, "loss": 0.5, "delay": 0.11}, **exact)
    assert ages[0] == (np.inf, 0) and {age for age, _ in ages} >= {0, 1, 2, 3}
    assert all(behind == age + 2 for age, behind in ages if age < np.inf), "it is two rounds old when it comes"
    ages.clear()
    run(Listens, **exact)
    assert set(ages) == {(0, 0)}


def altered(folder, change):
    """Rewrites the log's second window, with a checksum that fits."""
    path = Path(folder, "wire.log")
    records = [(head.kind, body) for head, body in WireLog(path).records(*Kind)]
    place = [index for index, (kind, _) in enumerate(records) if kind == Kind.WINDOW][1]
    records[place] = Kind.WINDOW, change(checked(records[place][1], Window))
    path.unlink()
    writer = LogWriter(path)
    for kind, body in records:
        writer.append(kind, body)
    writer.close()


def flipped(data, place):
    return data[:place] + bytes([data[place] ^ 0x10]) + data[place + 1 :]


@pytest.mark.slow
@examples(max_examples=12)
@given(st.sampled_from(["sent", "taken", "base", "number"]), st.integers(0, 300))
def test_verify_finds_any_altered_frame_or_delivery(what, place):
    def change(window):
        links, taken = window.by_link, window.by_link.taken.copy()
        if what == "sent":
            return replace(window, sent=replace(window.sent, data=flipped(window.sent.data, place)))
        if what == "taken":
            return replace(window, by_link=replace(links, taken_data=flipped(links.taken_data, place)))
        taken[place, 2 if what == "base" else 1] -= 1
        return replace(window, by_link=replace(links, taken=taken))

    done = run(link=LOSSY, stop={"rounds": 120})
    altered(done.folder, lambda window: window)
    assert qdpd.load(done.folder).verify()["ok"]
    altered(done.folder, change)
    assert "link " in qdpd.load(done.folder).verify()["problem"]


@pytest.mark.slow
def test_the_ledger_and_the_frames_are_those_of_each_link():
    done = run("edge-admm", link=LOSSY, stop={"rounds": 100, "tolerance": 0}, out="run")
    frames, ledger = list(done.frames()), done.ledger()
    assert done.traffic.code_bits_total == sum(len(frame.bits) for frame in frames) == 2 * 12 * 100
    assert ledger["layers"]["codes"]["bits_per_round"] == 2 and ledger["parts"]["header"] == 4 * 12 * 100
    assert sum(link["frames"] + link["packets_lost"] for link in ledger["links"]) == pytest.approx(1200, abs=12)
    rows = [
        json.loads(line) for line in command("inspect", "run", "--link", "3:4", "--format", "jsonl").stdout.splitlines()
    ]
    assert [(row["agent"], row["receiver"], row["number"]) for row in rows] == [(3, 4, k + 1) for k in range(100)]
    assert "Verified" in command("inspect", "run", "--verify", "--accuracy", 0.1).stdout
    assert len(command("inspect", "run", "--bandwidth").stdout.splitlines()) == 1 + 2 * 12


@pytest.mark.slow
@pytest.mark.parametrize(
    "link",
    [{"medium": "zeromq"}, {"medium": "udp"}, {"medium": "serial", "rate": 57600}],
    ids=lambda link: link["medium"],
)
def test_processes_converge_on_every_medium(link):
    done = run("edge-admm", engine="processes", link=LOSSY | link, algorithm={"period": 0.01})
    assert_right(done)
    assert done.summary["realtime"] and done.traffic.packets_lost / done.traffic.packets_sent > 0.25
    assert sum(done.ledger()["parts"].values()) == pytest.approx(done.traffic.wire_bytes_total, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[:2])
def test_processes_on_udp_bear_speeds_delays_and_loss_together(method):
    link, network = HARSH | {"medium": "udp", "jitter": 0.05}, {"speeds": speeds(6, 0)}
    assert_right(run(method, engine="processes", link=link, network=network, algorithm={"period": 0.01}))


@pytest.mark.slow
@pytest.mark.parametrize("link", [{"medium": "udp"}, {"medium": "serial", "rate": 921600}], ids=["udp", "serial"])
def test_long_frames_go_in_pieces(link):
    problem = {"cost": lambda agent: lambda x: x - agent, "dimension": 400 if link["medium"] == "udp" else 20}
    how = {"network": {"topology": "ring", "agents": 3}, "problem": problem, "quantizer": {"range": "none"}}
    done = run("edge-admm", None, "processes", {"period": 0.01}, link=link | {"wait": False, "loss": 0.1}, **how)
    assert_right(done, 2.0)
    assert done.traffic.packets_sent == pytest.approx(3 * sum(a["frames"] for a in done.ledger()["agents"]), rel=0.01)


def sending_rounds(agent):
    return {frame.round for frame in qdpd.load("run").frames(agent)}


def assert_verifies():
    assert qdpd.load("run").verify()["problem"] is None
    assert_none_left()


@pytest.mark.slow
@pytest.mark.parametrize("medium", ["zeromq", "udp"])
def test_a_stopped_agent_does_not_stall_the_rest(commands, medium):
    scenario(link={"wait": False, "medium": medium}, algorithm={"period": 0.02})
    live = Live(commands).goes_on()
    trouble(1, "each round: self.count = getattr(self, 'count', 0) + 1; self.count < 150 or Path('on').touch()")
    os.kill(stopped := pids()[2], signal.SIGSTOP)
    try:
        live.until(Path("on").exists)
    finally:
        os.kill(stopped, signal.SIGCONT)
    target = rounds() + 250
    live.until(lambda: rounds() > target)
    summary = live.interrupt()
    assert summary["epochs"] == 1 and len(sending_rounds(1) - sending_rounds(3)) > 100
    assert_verifies()


@pytest.mark.slow
@pytest.mark.parametrize("network", [{}, {"directed": True}], ids=["both ways", "directed"])
def test_a_killed_agent_comes_back_and_nobody_goes_back(commands, network):
    method = {"name": "push-pull" if network else "qdpd", "period": 0.01}
    scenario(link={"wait": False}, network=network, algorithm=method, stop={"tolerance": 1e-8})
    Path("s.toml").write_text(Path("s.toml").read_text() + "[[event]]\nround = 400\n")
    live = Live(commands).goes_on()
    before = rounds()
    kill(pids()[1])
    summary = live.ends_with(0)
    assert (summary["status"], summary["traffic"]["discarded_bytes_total"]) == ("converged", 0)
    assert summary["x"] == pytest.approx([2.5, -7.5], rel=1e-7) and epochs()[1].round >= before
    assert "go on without it" in live.command.err
    assert_verifies()


@pytest.mark.slow
def test_without_an_agent_the_rest_go_on_and_never_claim_the_answer(commands):
    scenario(link={"wait": False, "medium": "udp"}, algorithm={"period": 0.01}, stop={"tolerance": 1e-3, "timeout": 5})
    Path("s.toml").write_text(Path("s.toml").read_text() + "[[event]]\nround = 150\n")
    meeting = Meeting(commands, "coordinator", "s.toml")
    meeting.join("--id", 2, "--count", 3, "--plugin", "cost.py")
    lost = meeting.join("--id", 1, "--plugin", "cost.py")
    wait_until(lambda: rounds() > 20)
    lost.kill()
    summary = json.loads(meeting.coordinator.ends_with(4).out)
    assert "did not come back" in summary["message"] and summary["rounds"] > 450
    assert np.array(summary["x_agents"][1:]) == pytest.approx(np.array([[3, -29 / 3]] * 3), rel=1e-3), (
        "their own optimum"
    )
    assert qdpd.load("run").verify()["problem"] is None
    done = qdpd_json("resume", "run", "--plugin", "cost.py")
    assert done["status"] == "converged" and done["x"] == pytest.approx([2.5, -7.5], rel=1e-2)
    assert_verifies()


@pytest.mark.slow
def test_an_agent_that_always_crashes_fails_the_run(commands):
    scenario(link={"wait": False})
    live = Live(commands).goes_on()
    trouble(2, "each round: os._exit(7)")
    assert "3 times" in live.ends_with(4)["message"]
    assert_none_left()


@pytest.mark.slow
@pytest.mark.parametrize("telemetry", ["live", "after"])
def test_processes_stop_in_order_and_resume_in_either_engine(commands, telemetry):
    link = {"wait": False, "loss": 0.2, "telemetry": telemetry}
    scenario(link=link, network={"speeds": [1, 2, 0.03, 1]}, stop={"check_every": 23, "rounds": 10**5})
    trouble(1, "each round: self.count = getattr(self, 'count', 0) + 1; self.count < 80 or Path('on').touch()")
    live = Live(commands)
    live.until(Path("on").exists)
    assert live.interrupt()["rounds"] >= 80
    for engine in ("processes", "memory", "processes"):
        resume("--engine", engine, more=60)
        assert_verifies()


@pytest.mark.parametrize(
    ("tables", "says"),
    [
        ({"network": {"speeds": 2}}, "Set link.wait = false"),
        ({"network": {"speeds": [1, 2]}, "link": NO_WAIT}, "has 2 values"),
        ({"network": {"speeds": 0}, "link": NO_WAIT}, "network.speeds is 0"),
        ({"algorithm": {"own_state": "decoded"}, "link": NO_WAIT}, "Remove the key"),
    ],
)
def test_bad_keys_are_named(tables, says):
    with pytest.raises(qdpd.InputError, match=says):
        run(**tables)
