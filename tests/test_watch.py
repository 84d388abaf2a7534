"""`qdpd watch`."""

import json
import os
import pty
import signal
import subprocess
from contextlib import suppress

import pytest
from faults_support import Live, kill, pids, scenario
from support import QDPD, ROOT, qdpd, qdpd_json, settings, wait_until


@pytest.mark.slow
def test_it_follows_a_run_through_a_rollback_to_its_end(commands):
    scenario(link={"medium": "udp", "loss": 0.1})
    live = Live(commands)
    watcher, leaver = (commands.qdpd("watch", "run", "--every", 0.1, *style) for style in (["--json"], []))
    live.goes_on()
    wait_until(lambda: "wait, ms" in leaver.out)
    leaver.send_signal(signal.SIGINT)
    kill(pids()[0])
    summary = live.goes_on(epoch=2).interrupt()
    looks = [json.loads(line) for line in watcher.ends_with(0).out.splitlines()]
    last = looks[-1]
    assert (last["status"], last["epochs"], looks[0]["status"]) == ("interrupted", 2, "running")
    assert (last["round"], last["late_rounds"]) == (summary["rounds"], summary["late_rounds"])
    assert last["residual"] == pytest.approx(summary["residual"])
    assert len(last["links"]) == 8 and 0.02 < sum(link["loss"] for link in last["links"]) / 8 < 0.25
    assert "residual, from round 0" in leaver.ends_with(130).out and "\x1b" not in leaver.out


@pytest.mark.slow
def test_a_finished_run_is_shown_once_and_a_terminal_is_redrawn():
    qdpd_json("run", "dispatch", "--engine", "memory", "--out", "run", *settings(link__medium="serial"))
    ours, theirs, shown = *pty.openpty(), b""
    with subprocess.Popen([*QDPD, "watch", "run"], stdout=theirs) as process, suppress(OSError):
        os.close(theirs)
        while chunk := os.read(ours, 65536):
            shown += chunk
    os.close(ours)
    assert (process.returncode, shown.count(b"\x1b[H"), b"Converged in 450 rounds" in shown) == (0, 1, True)
    assert "round 40" in qdpd("watch", ROOT / "tests/fixtures/format-1").stdout
