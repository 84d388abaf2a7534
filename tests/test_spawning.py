"""Agents that are spawned, as on Windows and macOS, where Linux forks them."""

import os

import psutil
import pytest
from faults_support import Live, assert_none_left, assert_unharmed, kill, pids, resume, scenario, trouble
from lan_support import Meeting, local_run
from support import qdpd as command

import qdpd
from qdpd.protocol.display import for_powershell


@pytest.fixture(autouse=True)
def _spawning(monkeypatch):
    monkeypatch.setenv("QDPD_START", "spawn")


@pytest.mark.slow
def test_spawned_agents_take_objects_that_print_and_give_the_same_run():
    class Pull:
        dimension = 1

        def __init__(self, agent):
            print('{"event": "broken", "text": "mistaken for an event"}', flush=True)
            self.home = agent

        def gradient(self, x):
            return x - self.home

    tables = {"network": {"topology": "ring", "agents": 3}, "problem": {"cost": Pull}}
    run = qdpd.run(**tables, out="spawned")
    assert (run.x, run.digest) == (pytest.approx([2]), qdpd.run(**tables, engine="memory", out="memory").digest)
    assert_none_left()


@pytest.mark.slow
def test_a_killed_agent_ctrl_c_and_resume(commands):
    scenario()
    live = Live(commands).goes_on()
    assert {psutil.Process(pid).ppid() for pid in pids()} == {live.command.pid}
    kill(pids()[1])
    summary = live.goes_on(epoch=2).interrupt()
    assert "Agent 2 was killed by SIGKILL" in live.command.err
    assert_unharmed(summary)
    assert_unharmed(resume())


@pytest.mark.slow
def test_no_agent_outlives_a_killed_coordinator_even_in_a_users_code(commands):
    scenario()
    live = Live(commands).goes_on()
    trouble(1, "each round: time.sleep(1000)")
    live.until(lambda: os.path.exists("troubled"))
    kill(live.command.pid)
    assert_none_left()


@pytest.mark.slow
def test_the_agent_command_spawns_too(commands):
    meeting = Meeting(commands, "coordinator", "dispatch")
    assert meeting.result(meeting.join("--count", 6))["digest"] == local_run("dispatch")["digest"]


@pytest.mark.slow
def test_an_unknown_way_to_start_is_refused(monkeypatch):
    monkeypatch.setenv("QDPD_START", "thread")
    assert "QDPD_START is 'thread'. Set it to fork or spawn" in command("run", "dispatch", code=2).stderr


@pytest.mark.parametrize(
    ("word", "expected"),
    [(r"C:\runs\a-1", r"C:\runs\a-1"), ("my run", "'my run'"), ("$(x);'\u2019", "'$(x);''\u2019\u2019'"), ("", "''")],
)
def test_words_stay_text_in_powershell(word, expected):
    assert for_powershell(word) == expected
