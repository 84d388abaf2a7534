"""summary.json, `Run.summary` and the commands' JSON say the same, and keys that qdpd does not know are kept."""

import json
from pathlib import Path

import pytest
from support import qdpd_json

import qdpd

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
FILE = Path("run/summary.json")


def short(scenario):
    return qdpd.run(scenario, out="run", engine="memory", stop={"rounds": 20})


@pytest.mark.parametrize(("scenario", "sections"), [("paper", set()), ("dispatch", {"dispatch"})])
def test_a_summary_is_read_back_as_it_was_written(scenario, sections):
    run, stored = short(scenario), json.loads(FILE.read_text())
    assert run.summary == stored == qdpd.load("run").summary
    assert {"model", "dispatch", "absent", "optima"} & set(stored) == sections
    assert dict(run.traffic) == stored["traffic"] and run.traffic.code_bits == run.traffic["code_bits"] > 0


@pytest.mark.slow
def test_an_unknown_key_is_kept():
    stored = short("paper").summary | {"operator": {"shift": 2}}
    FILE.write_text(json.dumps(stored))
    assert qdpd.load("run").summary == stored
    assert stored.items() <= qdpd_json("inspect", "run", "--verify").items()


def test_a_missing_count_is_not_taken_for_zero():
    stored = short("paper").summary
    del stored["traffic"]["code_bits_total"]
    FILE.write_text(json.dumps(stored))
    with pytest.raises(qdpd.InputError, match=r"summary\.json is damaged.*code_bits_total"):
        qdpd.load("run")
