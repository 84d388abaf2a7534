"""Runs that go on until a test ends them, the means to harm them, and the checks that they came to no harm."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import tomli_w
from support import is_running, qdpd_json, wait_until

import qdpd
from qdpd.store.log.wire_log import WireLog

ENDLESS = 10**8
COST = '''
import os, signal, time
from pathlib import Path
import numpy as np

class Cost:
    """Misbehaves as the file trouble-<agent> says, so that the same code also gives the undisturbed run."""

    dimension = 2
    smoothness = convexity = 1.0

    def __init__(self, agent):
        self.home, self.trouble = np.array([agent, -agent**2.0]), Path(f"trouble-{agent}")
        self.hears("at set-up")

    def hears(self, moment):
        when, _, action = self.trouble.read_text().partition(": ") if self.trouble.exists() else ("", "", "")
        if when == moment:
            Path("troubled").touch()
            exec(compile(action, "trouble", "exec"))

    def gradient(self, x):
        return x - self.home

    def flow(self, x, drive, span):
        self.hears("each round")
        return x + (1 - np.exp(-span)) * (self.home - drive - x)
'''


def scenario(**changes):
    """Writes s.toml: four agents, 5 ms a round, and no end. Returns its name."""
    Path("cost.py").write_text(COST)
    tables = {
        "network": {"topology": "ring", "agents": 4},
        "problem": {"cost": "cost.py:Cost"},
        "algorithm": {"period": 0.005},
        "quantizer": {},
        "link": {},
        "stop": {"rounds": ENDLESS, "tolerance": 0, "check_every": 10},
    }
    Path("s.toml").write_text(tomli_w.dumps({name: table | changes.get(name, {}) for name, table in tables.items()}))
    return "s.toml"


def trouble(agent, text):
    Path("draft").write_text(text)
    Path("draft").replace(f"trouble-{agent}")


def epochs(folder="run"):
    return WireLog(Path(folder, "wire.log")).epochs()


def pids(folder="run"):
    return [agent.pid for agent in epochs(folder)[-1].agents]


def rounds(folder="run"):
    return max((window.end for window in WireLog(Path(folder, "wire.log")).windows()), default=0)


def leftovers():
    """The fork helpers and agents that were started from this test's folder."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.cwd() == os.getcwd() and "qdpd.agent.runtime.child" in process.cmdline():
                found.append(process)
    return found


def assert_none_left():
    wait_until(lambda: not leftovers(), 15)


def kill(*victims):
    for pid in victims:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    wait_until(lambda: not any(map(is_running, victims)))


def undisturbed(count):
    for path in Path().glob("trouble-*"):
        path.unlink()
    with warnings.catch_warnings(action="ignore"):
        out = tempfile.mkdtemp(dir=".")
        return qdpd.run("s.toml", stop={"rounds": count, "seconds": 1e9}, engine="memory", out=out).summary


def assert_unharmed(summary, folder="run"):
    """The run has an undisturbed one's codes and states, and its folder says the same."""
    expected, saved = undisturbed(summary["rounds"]), qdpd.load(folder, plugins=Path().glob("*.py"))
    for key in ("rounds", "digest", "x_agents"):
        assert summary[key] == expected[key] == saved.summary[key], key
    for key in ("code_bits_total", "link_bytes_total"):
        assert summary["traffic"][key] == expected["traffic"][key], key
    verdict = saved.verify()
    assert verdict["ok"], verdict["problem"]
    assert_none_left()


def resume(*arguments, more=25, **options):
    done = rounds()
    plugins = [word for path in Path().glob("*.py") for word in ("--plugin", path)]
    summary = qdpd_json("resume", "run", "--set", f"stop.rounds={done + more}", *plugins, *arguments, **options)
    assert (summary["status"], summary["rounds"]) == ("round-limit", done + more)
    return summary


def contents(folder="run"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


class Live:
    """`qdpd run s.toml` in real time, which leaves the processor to other tests."""

    def __init__(self, commands, *arguments, **options):
        self.command = commands.qdpd("run", "s.toml", "--out", "run", "--json", "--realtime", *arguments, **options)

    def until(self, condition):
        def holds():
            assert self.command.poll() is None, self.command.err
            return condition()

        return wait_until(holds)

    def goes_on(self, epoch=1):
        """Waits for more rounds than can have been under way."""
        self.until(lambda: len(epochs()) >= epoch)
        target = rounds() + 30
        self.until(lambda: rounds() >= target)
        return self

    def ends_with(self, code):
        return json.loads(self.command.ends_with(code).out)

    def interrupt(self):
        self.command.send_signal(signal.SIGINT)
        return self.ends_with(130)


class Namespace:
    """Namespaces of the test's own, which last as long as the process that holds them."""

    def __init__(self, commands, kind):
        if absent := [tool for tool in ("unshare", "nsenter", "ip", "ss", "nft") if not shutil.which(tool)]:
            pytest.skip(f"{absent[0]} is not installed")
        holder = commands.other("unshare", kind, "sh", "-c", "echo made; exec sleep 600")
        wait_until(lambda: holder.out or holder.poll() is not None)
        if not holder.out:
            pytest.skip(f"namespaces cannot be made here: {holder.err}")
        self.prefix = ("nsenter", "--target", str(holder.pid), kind, f"--wdns={Path.cwd()}")

    def run(self, *words, **options):
        done = subprocess.run([*self.prefix, *map(str, words)], capture_output=True, text=True, **options)
        if "not supported" in done.stderr or "Could not process rule" in done.stderr:
            pytest.skip(f"this kernel cannot: {done.stderr}")
        assert done.returncode == 0, done.stderr
        return done.stdout

    def filter(self, rule="", hook="filter hook input"):
        """Replaces the firewall by this one rule."""
        rules = f"flush ruleset\ntable ip test {{\nchain test {{\ntype {hook} priority 0\n{rule}\n}}\n}}\n"
        self.run("nft", "-f", "-", input=rules)


linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
