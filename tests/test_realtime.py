import os
import pty
import re
import subprocess
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
from faults_support import Live, assert_unharmed, kill, pids, scenario, trouble
from support import QDPD, qdpd, qdpd_json

from qdpd import load, run
from qdpd.agent.clock import Clock
from qdpd.coordinator import session, windows
from qdpd.coordinator.engines import base, memory

ENGINES = ["processes", "memory"]


def delays(period):
    """How long after k·T each frame was sent."""
    return np.array([frame.time - frame.round * period for frame in load("run").frames()])


def test_the_clock_reckons_every_round_from_its_origin():
    clock = Clock(origin=100.0, first_round=10, period=0.001, elapsed=5.0)
    assert clock.due(10 + 10**9) == 100.0 + 10**6
    assert not clock.is_late(10, 100.0009) and clock.is_late(10, 100.0011)
    assert clock.run_time(101.0) == 6.0


@pytest.mark.slow
def test_sleeps_that_overshoot_cause_no_drift(monkeypatch):
    now = [100.0]
    careless = SimpleNamespace(monotonic=lambda: now[0], sleep=lambda seconds: now.append(now.pop() + seconds + 0.001))
    for module in (base, memory, session, windows):
        monkeypatch.setattr(module, "time", careless)
    scenario(algorithm={"period": 0.002}, stop={"rounds": 500})
    summary = run("s.toml", out="run", engine="memory", realtime=True).summary
    assert delays(0.002)[4:] == pytest.approx(0.001, abs=1e-6)
    assert (summary["rounds"], summary["late_rounds"]) == (500, 0)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_no_round_starts_early_and_late_ones_are_counted_and_hurried(engine):
    scenario(algorithm={"period": 0.02}, stop={"rounds": 30})
    trouble(2, "each round: self.trouble.unlink(); time.sleep(0.21)")
    summary = qdpd_json("run", "s.toml", "--out", "run", "--realtime", "--engine", engine)
    assert delays(0.02).min() > -1e-6 and summary["seconds"]["rounds"] >= 0.6
    assert np.diff([frame.time for frame in load("run").frames(agent=2)]).min() < 0.02
    assert 10 <= summary["late_rounds"] <= summary["rounds"] == 30
    assert_unharmed(summary)


@pytest.mark.slow
def test_after_a_rollback_no_round_starts_early(commands):
    scenario(algorithm={"period": 0.02}, stop={"check_every": 2})
    live = Live(commands).goes_on()
    kill(pids()[0])
    live.goes_on(epoch=2).interrupt()
    assert delays(0.02).min() > -1e-6


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("method", ["qdpd", "alternating-admm"])
def test_the_time_limit_cuts_a_window_at_a_round_that_all_have_finished(engine, method):
    scenario(algorithm={"name": method, "period": 1e-5}, stop={"seconds": 0.7, "check_every": 100_000})
    summary = qdpd_json("run", "s.toml", "--out", "run", "--realtime", "--engine", engine)
    assert summary["status"] == "time-limit" and summary["seconds"]["rounds"] >= 0.7
    assert summary["late_rounds"] <= summary["rounds"] < 70_000
    assert_unharmed(summary)


@pytest.mark.slow
def test_at_the_time_limit_a_slow_agent_does_not_work_through_its_window_again():
    trouble(3, "each round: time.sleep(0.15); print('a slow round', flush=True)")
    scenario(stop={"seconds": 1.0, "check_every": 50})
    done = qdpd("run", "s.toml", "--out", "run", "--realtime")
    summary = load("run").summary
    assert f"Ran {summary['rounds']} rounds in the 1 s allowed" in done.stdout
    assert f"{summary['late_rounds']} late round" in done.stdout
    assert summary["rounds"] <= done.stderr.count("a slow round") <= summary["rounds"] + 3 <= 12
    assert "\x1b" not in done.stdout + done.stderr
    assert_unharmed(summary)


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    command = [*QDPD, "run", scenario(stop={"rounds": 80}), "--realtime", "--engine", "memory"]
    shown, environment = b"", os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as process, suppress(OSError):
        os.close(theirs)
        while chunk := os.read(ours, 65536):
            shown += chunk
    os.close(ours)
    assert process.returncode == 0
    assert re.search(r"round \d0, residual \S+, [\d,.]+ code bit/s per agent", shown.decode())
