"""A run folder tells the truth, and damage to it gets one message."""

import json
import os
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
import tomli_w
from faults_support import Live, contents, scenario
from support import QDPD, ROOT, qdpd_json, settings
from support import qdpd as command

import qdpd
from qdpd.agent.plugins.loading import Plugins
from qdpd.coordinator.options import RunOptions
from qdpd.coordinator.runner import resume as resume_run
from qdpd.protocol.serialization import dumps, loads
from qdpd.store.log.records import MAGIC, Kind, pack_record

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SHORT = {"stop": {"rounds": 120}, "engine": "memory", "out": "run"}


def resume(**stop):
    changes = {f"stop.{key}": value for key, value in stop.items()}
    return resume_run(Path("run"), changes, Plugins(), RunOptions(engine="memory")).summary.as_json()


def alter(summary, path, change):
    *parents, last = path
    copy = holder = json.loads(json.dumps(summary))
    for key in parents:
        holder = holder[key]
    if change is KeyError:
        del holder[last]
    else:
        holder[last] = change(holder[last])
    Path("run/summary.json").write_text(json.dumps(copy))


def edit_scenario(table, key, value):
    tables = tomllib.loads(Path("run/scenario.toml").read_text())
    tables[table][key] = value
    Path("run/scenario.toml").write_text(tomli_w.dumps(tables))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "paths"),
    [
        ("diabetes", [("model", "weights", 3), ("model", "intercept"), ("x", 0), ("x_agents", 2, 1), ("optimum", 0)]),
        (
            "dispatch",
            [("dispatch", "power", 1), *(("dispatch", key) for key in ("price", "total_cost", "total_power"))],
        ),
        ("paper", [("error",), ("relative_error",), ("disagreement",), ("residual",)]),
    ],
)
def test_verify_finds_an_altered_answer(name, paths):
    summary = qdpd.run(name, **SHORT).summary
    assert qdpd.load("run").verify()["ok"]
    for path in paths:
        alter(summary, path, lambda value: value * 1.001)
        assert not qdpd.load("run").verify()["ok"], path
    alter(summary, ["status"], lambda _: "converged")
    assert "status" in command("inspect", "run", "--verify", code=4).stderr


@pytest.mark.slow
def test_any_damaged_key_of_a_summary_gets_a_message():
    for name in ("dispatch", "diabetes"):
        shutil.rmtree("run", ignore_errors=True)
        summary = qdpd.run(name, **SHORT).summary
        nested = [(key, inner) for key, value in summary.items() if isinstance(value, dict) for inner in value]
        for path in [*((key,) for key in summary if key not in ("format", "doubt")), *nested]:
            alter(summary, path, lambda _: [{"a": "b"}])
            with pytest.raises(qdpd.InputError, match=f"summary.json is damaged.*{path[-1]}"):
                qdpd.load("run")
    for key, change in (
        ("rounds", KeyError),
        ("x", lambda x: x[1:]),
        ("status", lambda _: "fine"),
        ("names", KeyError),
    ):
        alter(summary, [key], change)
        assert "summary.json is damaged" in command("report", "run", code=2).stderr
    assert "summary.json is damaged" in qdpd_json("inspect", "run", "--verify", code=4)["verify"]["problem"]
    Path("run/summary.json").write_text("[" * 3000)
    assert "summary.json is damaged" in command("inspect", "run", code=2).stderr
    assert resume()["digest"] == summary["digest"] == qdpd.load("run").digest


@pytest.mark.parametrize(
    ("table", "key", "value"),
    [
        ("algorithm", "gain", 0.1),
        ("algorithm", "name", "admm"),
        ("algorithm", "period", 0.01),
        ("algorithm", "dual_start", "paper"),
        ("algorithm", "code_rate", 9.0),
        ("network", "topology", "star"),
        ("network", "weight", 2.0),
        ("quantizer", "levels", 5),
        ("quantizer", "range", "pooled"),
        ("quantizer", "packing", "prefix"),
        ("quantizer", "step", 9.0),
        ("problem", "demand", 300.0),
        ("stop", "check_every", 25),
        ("stop", "check_every", 100),
    ],
)
def test_resume_refuses_an_edited_key(table, key, value):
    qdpd.run("dispatch", **SHORT)
    edit_scenario(table, key, value)
    before = contents()
    with pytest.raises(qdpd.InputError, match=f"scenario.toml: .*({key}|{table}\\]).*cannot change"):
        resume(rounds=200)
    assert contents() == before


@pytest.mark.parametrize("method", ["qdpd", "lead", "alternating-admm"])
def test_resume_heeds_an_edited_limit(method):
    qdpd.run("dispatch", algorithm={"name": method}, link={"rate": 9600}, **SHORT | {"stop": {"rounds": 60}})
    edit_scenario("stop", "rounds", 70)
    assert resume()["rounds"] == 70


@pytest.mark.parametrize("change", [lambda body: {"momentum": 1}, lambda body: {"states": [dumps([1, 2])] * 6}])
def test_resume_refuses_another_versions_checkpoint(change):
    qdpd.run("dispatch", **SHORT)
    body = loads(Path("run/checkpoint.bin").read_bytes()[len(MAGIC) + 9 :])
    Path("run/checkpoint.bin").write_bytes(MAGIC + b"".join(pack_record(Kind.CHECKPOINT, body | change(body))))
    before = contents()
    with pytest.raises(qdpd.InputError, match="another version"):
        resume(rounds=200)
    assert contents() == before


def test_resume_refuses_another_versions_method():
    qdpd.run("dispatch", **SHORT)
    Path("run/run.json").write_text(Path("run/run.json").read_text().replace('"qdpd"', '"newer"'))
    with pytest.raises(qdpd.InputError, match=r"another version.*'newer'"):
        resume(rounds=200)


@pytest.mark.slow
def test_a_live_run_is_running_and_a_killed_one_is_interrupted(commands):
    scenario()
    live = Live(commands).goes_on()
    assert qdpd_json("inspect", "run")["status"] == qdpd.load("run").status == "running"
    live.command.kill()
    live.command.wait()
    assert qdpd_json("inspect", "run")["status"] == "interrupted"


def test_a_plug_in_method_gets_the_values_that_were_set():
    seen = []

    class Idle:
        def __init__(self, setup):
            seen.append(setup.tuning)
            self.init, self.send, self.receive = lambda x: {"x": x}, dict, lambda state, _: state

    given = {"smoothing": 0.25, "lookahead": 3.0, "relaxation": 0.7, "step_size": 0.1, "penalty": 9.0}
    qdpd.run("dispatch", algorithm={"name": Idle, **given}, **SHORT)
    assert [{key: getattr(tuning, key) for key in given} for tuning in seen[-6:]] == [given] * 6


@pytest.mark.slow
@pytest.mark.parametrize(("method", "most_error"), [("lead", 1e-2), ("choco", 0.1)])
@pytest.mark.parametrize("example", ["own_quantizer", "event_triggered"])
def test_the_example_quantizers_serve_methods_that_send_differences(example, method, most_error):
    changes = {"quantizer": {"decay": 0.002}, "stop": {"rounds": 2000}}
    run = qdpd.run(ROOT / f"examples/{example}.toml", algorithm={"name": method}, engine="memory", **changes)
    assert run.relative_error < most_error


@pytest.mark.slow
@pytest.mark.parametrize("redirection", [">&-", "2>&-", ">&- 2>&- <&-", "| true", "2>&1 | true"])
@pytest.mark.parametrize(("rounds", "code"), [(20, 3), (1000, 0), (0, 2)])
def test_closed_streams_change_no_exit_code(redirection, rounds, code):
    engine = "processes" if "<&-" in redirection else "memory"
    words = [*QDPD, "run", "dispatch", "--engine", engine, "--out", "run", *settings(stop__rounds=rounds)]
    done = subprocess.run(["bash", "-o", "pipefail", "-c", f"{shlex.join(words)} {redirection}"], capture_output=True)
    assert (done.returncode, b"Traceback" in done.stderr, b"Exception" in done.stderr) == (code, False, False)
    assert code == 2 or qdpd.load("run").verify()["ok"]


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_output_that_is_cut_short_is_a_failure():
    with open("/dev/full", "w") as full:
        done = subprocess.run([*QDPD, "scenarios"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (4, "Error: standard output: No space left on device.\n")


@pytest.mark.slow
@pytest.mark.parametrize("depth", [33, 3000])
@pytest.mark.parametrize("nest", [lambda n: "[" * n + "]" * n, lambda n: "{a=" * n + "1" + "}" * n], ids=["[", "{"])
def test_deep_nesting_is_refused_with_the_limit(depth, nest):
    Path("s.toml").write_text(f"[problem]\nstart = {nest(depth)}")
    for words in (["run", "s.toml"], ["run", "paper", "--set", f"problem.start={nest(depth)}"]):
        assert "more than 32 deep" in command(*words, code=2).stderr
    deep = 1
    for _ in range(depth):
        deep = [deep]
    for call in (
        lambda: qdpd.run("paper", problem={"start": deep}),
        lambda: qdpd.sweep("paper", vary={"problem.start": [deep]}),
        lambda: qdpd.run("paper", problem={"params" + ".a" * depth: 1}),
    ):
        with pytest.raises(qdpd.InputError, match="more than 32 deep"):
            call()


@pytest.mark.slow
def test_printed_commands_work_for_a_folder_that_starts_with_a_dash():
    out = command("run", "dispatch", "--engine", "memory", "--out", "-x").stdout
    assert "converged" in command(*shlex.split(out.partition("Next: qdpd ")[2].splitlines()[0])).stdout
