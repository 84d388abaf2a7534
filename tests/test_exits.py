import json
import os
import signal
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from faults_support import Live, assert_none_left, assert_unharmed, leftovers, resume, scenario, trouble
from support import qdpd, qdpd_json, wait_until


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "send", "number"),
    [
        ("processes", os.killpg, signal.SIGINT),
        ("processes", os.kill, signal.SIGTERM),
        ("memory", os.kill, signal.SIGINT),
        ("memory", os.killpg, signal.SIGHUP),
    ],
)
def test_a_signal_ends_the_run_between_rounds(commands, engine, send, number):
    scenario()
    live = Live(commands, "--engine", engine, start_new_session=True).goes_on()
    send(live.command.pid, number)
    send(live.command.pid, number)  # As under `timeout`, which signals the process and then its group.
    summary = live.ends_with(130)
    assert summary["status"] == "interrupted"
    assert_unharmed(summary)
    assert_unharmed(resume("--engine", "memory" if engine == "processes" else "processes"))


@pytest.mark.slow
@pytest.mark.parametrize("module", ["typer", "numpy._core.multiarray", "zmq"])
def test_ctrl_c_within_an_import_is_quiet(module):
    Path("sitecustomize.py").write_text(
        "import signal, sys\n"
        "class Finder:\n"
        "    def find_spec(name, *_):\n"
        f"        if name == {module!r}:\n"
        "            signal.raise_signal(signal.SIGINT)\n"
        "sys.meta_path.insert(0, Finder)\n"
    )
    summary = qdpd_json("run", scenario(), "--engine", "memory", code=130, env=os.environ | {"PYTHONPATH": "."})
    assert summary["status"] == "interrupted"


@pytest.mark.parametrize("moment", [lambda: Path("run/run.json").exists(), leftovers], ids=["folder", "helper"])
def test_ctrl_c_at_start_up_leaves_a_run_that_opens_and_resumes(commands, moment):
    scenario()
    live = Live(commands)
    live.until(moment)
    live.interrupt()
    assert_none_left()
    assert qdpd_json("inspect", "run", "--verify")["status"] == "interrupted"
    assert_unharmed(resume("--engine", "memory"))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["processes", "memory"])
def test_a_second_ctrl_c_waits_for_no_hung_cost(commands, engine):
    scenario()
    live = Live(commands, "--engine", engine).goes_on()
    trouble(2, "each round: time.sleep(1000)")
    live.until(Path("troubled").exists)
    wait_until(lambda: live.command.send_signal(signal.SIGINT) or live.command.poll() is not None)
    assert_unharmed(live.ends_with(130))


@pytest.mark.slow
def test_a_scheduler_that_signals_every_process_interrupts_the_run(commands):
    scenario()
    live = Live(commands).goes_on()
    for process in (live.command, *leftovers()):
        with suppress(psutil.NoSuchProcess):
            process.terminate()
    assert_unharmed(live.ends_with(130))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["processes", "memory"])
def test_a_cost_that_raises_fails_the_run_and_names_the_agent(engine):
    trouble(3, "each round: 1 / 0")
    done = qdpd("run", scenario(), "--out", "run", "--engine", engine, "--realtime", code=4)
    assert "Agent 3" in done.stderr and "ZeroDivisionError" in done.stderr
    assert done.stdout.rstrip().endswith(f"--plugin {Path('cost.py').resolve()} --realtime")
    assert_none_left()
    assert json.loads(qdpd("inspect", "run", "--verify", "--json").stdout)["status"] == "failed"
