"""Release 0.1's codes, run folders, plug-ins, flags and keys all still hold."""

import json
import shutil
from pathlib import Path

import pytest
import released
from released import FIXTURES, FOLDER_ROUNDS, ROUNDS, cases, fingerprint, run_case
from support import qdpd_json

import qdpd
from qdpd.agent.plugins.loading import Plugins
from qdpd.coordinator.options import RunOptions
from qdpd.coordinator.runner import resume as resume_run

PINS = json.loads((FIXTURES / "pins.json").read_text())
CASES = cases()
PLUGINS = sorted(FIXTURES.glob("*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("name", PINS["runs"])
def test_a_run_sends_the_released_bytes(name):
    assert fingerprint(run_case(CASES[name])) == PINS["runs"][name]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plug-in InTurns", "plug-in Dithered", "plug-in closed forms admm"])
def test_released_plug_ins_run_as_processes(name):
    assert fingerprint(run_case(CASES[name], engine="processes")) == PINS["runs"][name]


def resume(folder, rounds):
    options = RunOptions(engine="memory")
    return resume_run(folder, {"stop.rounds": rounds}, Plugins.from_files(PLUGINS), options).summary.as_json()


@pytest.mark.slow
@pytest.mark.parametrize("crashed", [False, True])
@pytest.mark.parametrize("name", released.folder_cases())
def test_a_released_folder_opens_verifies_and_resumes_to_the_released_bytes(name, crashed):
    shutil.unpack_archive(FIXTURES / "folders.zip", ".")
    folder = Path(name)
    if crashed:
        (folder / "summary.json").unlink()
        (folder / "wire.log").write_bytes((folder / "wire.log").read_bytes() + b"\x99torn")
    before = qdpd.load(folder, plugins=PLUGINS)
    assert (before.rounds, before.verify()["problem"]) == (FOLDER_ROUNDS, None)
    assert before.ledger()["rounds"] == before.trace.rounds[-1] == FOLDER_ROUNDS
    resume(folder, FOLDER_ROUNDS + 6)
    resume(folder, ROUNDS)
    after = qdpd.load(folder, plugins=PLUGINS)
    assert (fingerprint(after), after.verify()["problem"]) == (PINS["runs"][name], None)


@pytest.mark.slow
def test_a_released_folder_resumes_as_processes_but_not_with_another_problem():
    shutil.unpack_archive(FIXTURES / "folders.zip", ".")
    assert qdpd_json("resume", "paper", "--set", f"stop.rounds={ROUNDS}")["digest"][:16] == PINS["runs"]["paper"][:16]
    scenario = Path("logistic qdpd 3/scenario.toml")
    scenario.write_text(scenario.read_text().replace("l2 = 0.1", "l2 = 0.2"))
    with pytest.raises(qdpd.InputError, match="cannot change"):
        resume(scenario.parent, ROUNDS)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flags", "scenario_keys", "json_keys"])
def test_every_released_name_is_still_there(kind):
    assert set(PINS[kind]) - set(getattr(released, kind)()) == set()
