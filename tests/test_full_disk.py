"""A report or a figure that finds no room leaves nothing half written, and spoils nothing earlier."""

import errno
import os
from functools import partial
from pathlib import Path

import pytest
from support import qdpd as command

import qdpd
from qdpd.agent.plugins.loading import Plugins
from qdpd.analysis.report.page import write_report
from qdpd.protocol.errors import RunError

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def fails(*words, room):
    """With no file larger than `room` bytes."""
    # Some releases of Python would cache bytecode that the limit has cut short.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (room, room))
    done = command(*words, code=4, preexec_fn=limit, env=environment)
    (line,) = (line for line in done.stderr.splitlines() if not line.startswith("Going on"))
    assert line.startswith("Error: Cannot write to") and "Make room" in line and not done.stdout


@pytest.mark.slow
def test_a_report_is_written_whole_or_not_at_all():
    for name in "ab":
        qdpd.run("dispatch", out=name, engine="memory", stop={"rounds": 30})
    for name in "ab":
        write_report([Path(name)], None, Plugins())
    before = contents()
    # Every figure fits, and only the page does not.
    room = Path("b/report.html").stat().st_size - 1000
    assert all(path.stat().st_size < room for path in Path("b/report-figures").iterdir())
    fails("report", "b", "--out", "a", room=room)
    fails("report", "b", "--out", "new/folder", room=5000)
    fails("report", "a", "b", room=5000)
    assert contents() == before | {Path("runs"): False}


@pytest.mark.parametrize("out", [None, Path("out")])
def test_no_room_for_the_folder_is_not_blamed_on_the_user(monkeypatch, out):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    runs = [qdpd.run("dispatch", out=name, engine="memory", stop={"rounds": 3}).folder for name in "ab"]
    monkeypatch.setattr(Path, "mkdir", full)
    with pytest.raises(RunError, match="No space left"):
        write_report(runs, out, Plugins())


@pytest.mark.slow
def test_a_sweep_keeps_its_earlier_figures():
    words = ("sweep", "dispatch", "--vary", "stop.rounds=20,30", "--out", "out")
    command(*words)
    before = contents()
    fails(*words, room=30_000)
    assert contents() == before
