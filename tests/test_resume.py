import resource
import shutil
import signal
from pathlib import Path

import pytest
from faults_support import (
    Live,
    Namespace,
    assert_none_left,
    assert_unharmed,
    contents,
    linux_only,
    resume,
    rounds,
    scenario,
    undisturbed,
)
from support import qdpd, qdpd_json

from qdpd import InputError, load
from qdpd.agent.plugins.loading import Plugins
from qdpd.coordinator.options import RunOptions
from qdpd.coordinator.runner import resume as resume_run

DAMAGE = {
    "cut short": lambda data: data[:-3],
    "garbage": lambda data: data + bytes(range(5, 90)),
    "zeros": lambda data: data[:-3] + bytes(4096),
}


def resume_here(folder="run", notices=None, **stop):
    options = RunOptions(engine="memory", notice=(notices if notices is not None else []).append)
    settings = {f"stop.{key}": value for key, value in stop.items()}
    return resume_run(Path(folder), settings, Plugins.from_files(["cost.py"]), options).summary.as_json()


@pytest.mark.slow
def test_after_the_coordinator_is_killed_agents_exit_and_resume_mends_any_torn_file(commands):
    scenario()
    live = Live(commands).goes_on()
    with pytest.raises(InputError, match="still running"):
        resume_here()
    live.command.kill()
    assert_none_left()
    done = rounds()
    assert qdpd_json("inspect", "run", "--verify")["rounds"] == done

    for name in ("wire.log", "trace.log", "checkpoint.bin"):
        for kind, damage in DAMAGE.items():
            copy = Path(shutil.copytree("run", f"{name} {kind}"))
            (copy / name).write_bytes(damage((copy / name).read_bytes()))
            assert load(copy).summary["rounds"] >= done - 10 and load(copy).verify()["ok"], copy
            assert_unharmed(resume_here(copy, rounds=done + 5), copy)
    assert_unharmed(resume())


@pytest.mark.slow
def test_processes_resume_from_round_0_if_there_is_no_checkpoint():
    qdpd("run", scenario(stop={"rounds": 35}), "--out", "run")
    Path("run/checkpoint.bin").unlink()
    assert_unharmed(qdpd_json("resume", "run", "--plugin", "cost.py"))


@pytest.mark.slow
def test_a_torn_end_after_the_last_frames_costs_no_round():
    qdpd("run", scenario(stop={"rounds": 35}), "--engine", "memory", "--out", "run")
    for name in ("wire.log", "trace.log"):
        Path("run", name).write_bytes(Path("run", name).read_bytes()[:-3])
    summary = resume_here(notices=(notices := []))
    assert notices == ["Going on from round 35."]
    assert_unharmed(summary)


@pytest.mark.slow
def test_a_finished_run_is_left_alone_or_extended_to_where_a_plain_one_converges():
    first = qdpd_json("run", scenario(stop={"rounds": 35, "tolerance": 1e-6}), "--out", "run", code=3)
    before = contents()
    assert qdpd_json("resume", "run", "--plugin", "cost.py", code=3) == first
    assert contents() == before
    summary, plain = resume_here(rounds=5000), undisturbed(5000)
    assert (summary["status"], summary["rounds"]) == ("converged", plain["rounds"])
    assert_unharmed(summary)


@pytest.mark.slow
def test_a_refused_resume_changes_nothing():
    qdpd("run", scenario(stop={"rounds": 35}), "--engine", "memory", "--out", "run")
    with Path("run/wire.log").open("ab") as log:
        log.write(b"torn")
    before, more = contents(), {"stop.rounds": 50}
    refusals = {
        "--plugin": (more, [], {}),
        "cannot change": ({"quantizer.levels": 9}, ["cost.py"], {}),
        "35 already": ({"stop.rounds": 20}, ["cost.py"], {}),
        "--ports": (more, ["cost.py"], {"ports": range(40000, 40002)}),
    }
    for words, (settings, files, options) in refusals.items():
        with pytest.raises(InputError, match=words):
            resume_run(Path("run"), settings, Plugins.from_files(files), RunOptions(**options))
        assert contents() == before


@pytest.mark.slow
@pytest.mark.parametrize("limit", [9_000, 14_000])
def test_a_limit_on_file_size_fails_the_run_and_loses_nothing(limit):
    def limited():
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    # With long windows the trace is the file that fills first.
    scenario(stop={"check_every": 5 if limit == 9_000 else 30})
    summary = qdpd_json("run", "s.toml", "--out", "run", code=4, preexec_fn=limited)
    assert "Cannot write to run" in summary["message"] and summary["rounds"] > 0
    assert_unharmed(summary)
    assert_unharmed(resume_here(rounds=summary["rounds"] + 7))


@pytest.mark.slow
@linux_only
def test_a_full_disk_fails_the_run_and_loses_nothing(commands):
    mounts = Namespace(commands, "--mount")
    Path("disk").mkdir()
    mounts.run("mount", "-t", "tmpfs", "-o", "size=100k", "tmpfs", "disk")
    summary = qdpd_json("run", scenario(), "--out", "disk/run", code=4, prefix=mounts.prefix)
    assert "No space left" in summary["message"]
    mounts.run("cp", "-r", "disk/run", "run")
    assert qdpd_json("inspect", "run", "--verify")["rounds"] == summary["rounds"] > 0
    assert_unharmed(resume_here(rounds=summary["rounds"] + 7))
