"""Runs the real `qdpd` command, and waits on conditions."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from qdpd.agent.links.link import Framing, IpAddress, LinkSetup
from qdpd.agent.links.zeromq import ZeroMQLink

ROOT = Path(__file__).parent.parent
QDPD = [sys.executable, "-P", "-m", "qdpd"]


def settings(**values):
    """settings(stop__rounds=5) is ["--set", "stop.rounds=5"]."""
    return [word for key, value in values.items() for word in ("--set", f"{key.replace('__', '.')}={value}")]


def qdpd(*arguments, code=0, prefix=(), **options):
    done = subprocess.run(
        [*prefix, *QDPD, *map(str, arguments)], capture_output=True, text=True, timeout=150, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stderr
    return done


def qdpd_json(*arguments, **options):
    return json.loads(qdpd(*arguments, "--json", **options).stdout)


def wait_until(condition, seconds=60):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def zeromq_link(agent, epoch=1):
    """One end of a plain link on loopback, with no agent behind it."""
    return ZeroMQLink(IpAddress(), LinkSetup(bytes(32), epoch, agent, Framing(3, 10, False, False)))


class Command(subprocess.Popen):
    """Its output goes to files, so it can be read while the command runs and never fills a pipe."""

    def __init__(self, arguments, **options):
        self._files = [Path(tempfile.mktemp(suffix, dir=Path.cwd())) for suffix in (".out", ".err")]
        with self._files[0].open("w") as out, self._files[1].open("w") as err:
            super().__init__([*map(str, arguments)], stdout=out, stderr=err, **options)

    @property
    def out(self):
        return self._files[0].read_text()

    @property
    def err(self):
        return self._files[1].read_text()

    def ends_with(self, code, seconds=120):
        assert self.wait(seconds) == code, self.err
        assert "Traceback" not in self.err, self.err
        return self


class Commands:
    def __init__(self):
        self._started = []

    def other(self, *arguments, **options):
        self._started.append(Command(arguments, **options))
        return self._started[-1]

    def qdpd(self, *arguments, prefix=(), **options):
        return self.other(*prefix, *QDPD, *arguments, **options)

    def end_all(self):
        for command in self._started:
            command.kill()
            command.wait()
