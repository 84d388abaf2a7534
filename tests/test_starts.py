import json
import re
from pathlib import Path

import pytest
from faults_support import assert_none_left, assert_unharmed, contents, scenario, undisturbed
from support import qdpd, zeromq_link

from qdpd.coordinator import runner
from qdpd.coordinator.control.admission import Roster
from qdpd.coordinator.engines.base import AgentLost
from qdpd.coordinator.engines.processes import ProcessEngine
from qdpd.coordinator.options import RunOptions
from qdpd.scenarios.loading import open_source


@pytest.mark.slow
def test_fifty_starts_on_fresh_sockets_lose_no_first_frame(monkeypatch):
    """Each epoch is a whole start but for the fork. A lost frame would stall it, or show as one sent again."""
    source, firsts, collect = open_source(scenario(stop={"rounds": 3})), [], ProcessEngine.collect

    def start_again(engine, *window):
        firsts.append(reports := collect(engine, *window))
        if len(firsts) < 50:
            raise AgentLost(len(firsts), "is said to be lost")
        return reports

    monkeypatch.setattr(ProcessEngine, "collect", start_again)
    summary = runner.start(source, RunOptions(Path("run"))).summary.as_json()
    assert (summary["epochs"], summary["digest"]) == (50, undisturbed(3)["digest"])
    for log in (report.log for reports in firsts for report in reports):
        assert [(link.frames, link.resent_bytes, link.refused) for link in log.links] == [(3, 0, 0)] * 2
        assert len(log.connections) == 2


@pytest.mark.slow
def test_an_agent_may_be_lost_at_any_step_of_an_epoch(monkeypatch):
    steps = ["assemble", "ask", "link", "start", "collect", "idle", "save"]

    def fail_once(step):
        def lose_an_agent(*_):
            monkeypatch.setattr(ProcessEngine, step, working)
            raise AgentLost(steps.index(step) + 1, f"is said to be lost in {step}")

        working = getattr(ProcessEngine, step)
        monkeypatch.setattr(ProcessEngine, step, lose_an_agent)

    for step in steps:
        fail_once(step)
    notices, source = [], open_source(scenario(stop={"rounds": 30}))
    summary = runner.start(source, RunOptions(Path("run"), notice=notices.append)).summary
    assert re.findall(r"lost in (\w+)", " ".join(notices)) == steps
    assert_unharmed(summary.as_json())


def test_an_early_subscriber_is_served_and_one_of_an_earlier_epoch_is_not():
    publisher, stale, fresh = zeromq_link(1, epoch=2), zeromq_link(2, epoch=1), zeromq_link(2, epoch=2)
    try:
        address = "127.0.0.1", publisher.port
        for each in (stale, fresh):
            each.connect({1: address}, 60)
        publisher.publisher.poll(30_000)
        publisher.serve()  # It does not know its neighbours yet, and must keep their tags for later.
        publisher.connect({2: ("127.0.0.1", fresh.port)}, 60)
        while publisher.unreached or not publisher.strangers:
            publisher.serve(0.02)
        publisher.send([([2], b"first")])
        received = fresh.subscribers[1].poll(30_000) and fresh.subscribers[1].recv(), stale.subscribers[1].poll(100)
    finally:
        for each in (publisher, stale, fresh):
            each.close()
    assert received == (b"first", 0)


def test_a_local_agent_that_is_turned_away_is_not_restarted_for_ever(monkeypatch):
    monkeypatch.setattr(Roster, "objection", lambda *_: "Its shoes are muddy.")
    summary = runner.start(open_source(scenario()), RunOptions()).summary.as_json()
    assert summary["status"] == "failed" and summary["message"].endswith("was turned away. Its shoes are muddy.")
    assert_none_left()


@pytest.mark.slow
def test_runs_at_once_get_their_own_folders_and_ports(commands):
    scenario(stop={"rounds": 100})
    runs = [commands.qdpd("run", "s.toml", "--realtime", "--json") for _ in range(2)]
    first, second = (json.loads(run.ends_with(0).out) for run in runs)
    assert first["folder"] != second["folder"]
    assert first["digest"] == second["digest"] == undisturbed(100)["digest"]
    assert_none_left()

    before = contents(first["folder"])
    assert "not empty" in qdpd("run", "s.toml", "--out", first["folder"], code=2).stderr
    assert contents(first["folder"]) == before


@pytest.mark.slow
def test_of_two_runs_that_ask_for_one_folder_one_gets_it(commands):
    scenario(stop={"rounds": 20})
    runs = [commands.qdpd("run", "s.toml", "--engine", "memory", "--out", "run") for _ in range(2)]
    assert sorted(run.wait(120) for run in runs) == [0, 2]
    qdpd("inspect", "run", "--verify")


@pytest.mark.slow
def test_bad_input_leaves_the_users_empty_folder_as_it_was():
    Path("run").mkdir()
    qdpd("run", scenario(), "--out", "run", "--ports", "40000:40001", code=2)
    assert list(Path("run").iterdir()) == []
