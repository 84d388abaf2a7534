import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
from faults_support import Live, assert_unharmed, kill, pids, rounds, scenario, trouble
from support import QDPD, wait_until

from qdpd import load
from qdpd.coordinator.control.liveness import Liveness
from qdpd.protocol.errors import RunError


def listen(pulses, seconds, timeout=10):
    """Each agent repeats its (round, whom it waits for) once a second. Returns the notices."""
    notices = []
    liveness = Liveness(3, timeout, 0.0, notices.append)
    for now in range(1, seconds):
        for agent, pulse in pulses.items():
            liveness.pulsed(agent, *pulse, now)
        liveness.check(now)
    return notices


def test_a_silent_agent_is_named_and_fails_the_run_only_after_the_timeout():
    pulses = {1: (5, 2), 3: (5, 2)}
    assert [notice[:27] for notice in listen(pulses, 11)] == ["Agent 2 is slow or stopped."]
    with pytest.raises(RunError, match="Agent 2 has not answered for 11 s"):
        listen(pulses, 12)


@pytest.mark.parametrize("pulses", [{1: (6, 2), 2: (5, 3), 3: (6, 2)}, {1: (5, 2), 2: (5, 3), 3: (6, None)}])
def test_the_broken_link_is_told_from_those_that_wait_behind_it(pulses):
    assert listen(pulses, 10) == []
    with pytest.raises(RunError, match="from agent 3 to agent 2"):
        listen(pulses, 20)


def test_the_coordinators_own_stall_is_held_against_nobody():
    liveness = Liveness(2, 5, 0.0, pytest.fail)
    liveness.check(1000.0)
    liveness.check(1001.0)


@pytest.mark.slow
def test_a_slow_agent_and_a_stopped_one_are_named_and_waited_for(commands):
    scenario()
    trouble(2, "each round: time.sleep(0.04)")
    live = Live(commands)
    live.until(lambda: "Agent 2 is slow" in live.command.err)
    Path("trouble-2").unlink()
    os.kill(pids()[3], signal.SIGSTOP)
    live.until(lambda: "Agent 4 is slow or stopped" in live.command.err)
    os.kill(pids()[3], signal.SIGCONT)
    summary = live.goes_on().interrupt()
    assert summary["epochs"] == 1
    assert_unharmed(summary)


@pytest.mark.slow
@pytest.mark.parametrize("action", ["time.sleep(1000)", "os.kill(os.getpid(), signal.SIGSTOP)"])
def test_a_hung_or_stopped_agent_fails_the_run_after_the_timeout(commands, action):
    scenario(stop={"timeout": 2})
    live = Live(commands).goes_on()
    trouble(3, f"each round: {action}")
    summary = live.ends_with(4)
    assert "Agent 3 has not answered" in summary["message"]
    assert_unharmed(summary)


@pytest.mark.slow
def test_a_coordinator_that_is_stopped_for_longer_than_the_timeout_goes_on(commands):
    scenario(stop={"timeout": 2})
    live = Live(commands).goes_on()
    live.command.send_signal(signal.SIGSTOP)
    time.sleep(3.5)  # The stall is the fault under test.
    live.command.send_signal(signal.SIGCONT)
    summary = live.goes_on().interrupt()
    assert summary["epochs"] == 1
    assert_unharmed(summary)


@pytest.mark.slow
def test_a_run_outlives_the_reader_of_its_notices():
    command = [*QDPD, "run", scenario(), "--out", "run", "--realtime"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        try:
            process.stderr.close()
            wait_until(rounds)
            kill(victim := pids()[0])
            wait_until(lambda: pids()[0] != victim or process.poll() is not None)
        finally:
            process.terminate()
    assert process.returncode == 130
    assert_unharmed(load("run").summary)
