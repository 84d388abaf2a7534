"""`qdpd agent --data`: the rows stay where they are, and the run is the same."""

import json
import os
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from lan_support import Meeting, capturing, make_lan
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression
from support import ROOT, qdpd, qdpd_json, settings

GENERATORS = ["0.00375,2,50,200", "0.0175,1.75,20,80", "0.0625,1,15,50"]


def scenario(**problem):
    keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in problem.items())
    Path("private.toml").write_text(f'[network]\ntopology = "ring"\nagents = 3\n[problem]\n{keys}')
    return "private.toml"


def local_twin(pattern):
    files = json.dumps([pattern.format(id=agent) for agent in (1, 2, 3)])
    return qdpd_json("run", "private.toml", "--engine", "memory", *settings(problem__data=files))


def write_samples(suffix):
    """Agent 1 holds only class 0, agent 3 only class 1. Agent 2's last column is zero, so LIBSVM leaves it out."""
    generator = np.random.default_rng(5)
    target = np.repeat([0, 1], 30)
    features = (generator.normal(size=(60, 3)) + target[:, None]) * [1, 100, 0.01]
    features[20:40, 2] = 0
    features = features.round(9)
    for agent, rows in enumerate(np.split(np.arange(60), 3), 1):
        if suffix == "csv":
            table = np.column_stack([features[rows], target[rows]])
            np.savetxt(f"rows-{agent}.csv", table, "%.15g", ",", header="a,b,c,label", comments="")
        else:
            dump_svmlight_file(features[rows], target[rows], f"rows-{agent}.svm", zero_based=False)
    return features, target


def traces_of(values, content):
    """The values that occur in these bytes: as float64 in either byte order, or as text."""
    forms = lambda v: (np.array(v, "<f8").tobytes(), np.array(v, ">f8").tobytes(), f"{v:.15g}".encode())  # noqa: E731
    return [value for value in values if any(form in content for form in forms(value))]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "svm"])
def test_private_samples_give_the_pooled_model(commands, suffix):
    features, target = write_samples(suffix)
    meeting = Meeting(commands, "coordinator", scenario(cost="logistic", l2=0.05))
    pattern = "rows-{id}." + suffix
    summary = meeting.result(
        meeting.join("--id", 1, "--data", f"rows-1.{suffix}"), meeting.join("--id", 2, "--count", 2, "--data", pattern)
    )
    assert summary["digest"] == local_twin(pattern)["digest"]
    standardized = (features - features.mean(axis=0)) / features.std(axis=0)
    pooled = LogisticRegression(C=1 / (0.05 * 60), tol=1e-12).fit(standardized, target)
    assert summary["x"] == pytest.approx([*pooled.coef_[0], *pooled.intercept_], abs=1e-5)
    assert summary["optimum"] is None


@pytest.mark.slow
def test_no_cell_crosses_a_socket_or_reaches_the_run_folder(commands):
    cells = [cell for cell in write_samples("csv")[0].ravel().tolist() if cell]
    name, found = scenario(cost="logistic", l2=0.05), {}
    dealt = settings(problem__data='["rows-1.csv", "rows-2.csv", "rows-3.csv"]')
    with make_lan() as lan:
        alone = lan.alone()
        # On loopback nothing is encrypted. The run that deals the rows out shows that they would be found.
        for kind, given, own in (("dealt", dealt, []), ("private", [], ["--data", "rows-{id}.csv"])):
            with capturing(commands, alone, "all.pcap", "-i", "lo"):
                short = settings(stop__rounds=20, stop__tolerance=0)
                meeting = Meeting(commands, "coordinator", name, *given, *short, host=alone, listen="127.0.0.1:5555")
                meeting.result(meeting.join("--id", 1, "--count", 3, *own, host=alone))
            stored = b"".join(path.read_bytes() for path in Path("run").rename(kind).rglob("*") if path.is_file())
            found[kind] = [len(traces_of(cells, content)) for content in (Path("all.pcap").read_bytes(), stored)]
    assert found == {"dealt": [len(cells)] * 2, "private": [0, 0]}


@pytest.mark.slow
def test_private_generators_and_a_rejoin_with_other_rows(commands):
    for name, row in {**dict(enumerate(GENERATORS, 1)), "other": "0.0625,1,15,51", "bad": "0.0625,1,77,50"}.items():
        Path(f"unit-{name}.csv").write_text(f"c2,c1,pmin,pmax\n{row}\n")
    name = scenario(cost="dispatch", demand=250.0)
    meeting = Meeting(commands, "coordinator", name, "--realtime", *settings(algorithm__period=0.02))
    without, bad = meeting.join(), meeting.join("--id", 3, "--data", "unit-bad.csv")
    assert "each agent brings its own: add --id I --data FILE" in without.ends_with(2).err
    assert "unit-bad.csv: c2=0.0625, pmin=77" in bad.ends_with(2).err
    assert "pmin" not in meeting.coordinator.err

    steady = meeting.join("--id", 1, "--count", 2, "--data", "unit-{id}.csv")
    leaving = meeting.join("--id", 3, "--data", "unit-3.csv")
    meeting.wait_for_rounds()
    leaving.kill()
    meeting.wait_for("go back to round")
    assert (
        "Agent 3 began this run with other rows" in meeting.join("--id", 3, "--data", "unit-other.csv").ends_with(2).err
    )
    os.kill(meeting.coordinator.pid, signal.SIGINT)
    meeting.result(steady, code=130)

    assert "--listen" in qdpd("resume", "run", code=2).stderr
    again = Meeting(commands, "resume", "run")
    summary = again.result(again.join("--id", 1, "--count", 3, "--data", "unit-{id}.csv"))
    assert summary["digest"] == local_twin("unit-{id}.csv")["digest"]
    # Below every limit, equal marginal costs give the price in closed form.
    c2, c1 = np.array([row.split(",")[:2] for row in GENERATORS], float).T
    assert summary["dispatch"]["price"] == pytest.approx((250 + (c1 / (2 * c2)).sum()) / (1 / (2 * c2)).sum())


def sample(change):
    """Forty rows of three features and a target, after `change` has had them."""
    return change(np.random.default_rng(1).normal(size=(40, 4)))


def with_cells(table, rows, column, value):
    table[rows, column] = value
    return table


REVEALING = {
    "only 1 row to fit": lambda table: table[:1],
    "only 2 different rows": lambda table: np.tile(table[:2], (20, 1)),
    "only 12 different rows, too few for its 12 columns": lambda table: table.ravel()[:156].reshape(12, 13),
    "only one of its different rows has a value in the column": lambda table: with_cells(table, np.s_[1:], 2, 0),
    "one row stands apart": lambda table: with_cells(table, np.s_[1:], 2, table[1:, 0] - table[1:, 1]),
}


@pytest.mark.slow
def test_a_sample_that_would_be_given_away_is_refused_unless_its_owner_allows_it(commands):
    meeting = Meeting(commands, "coordinator", scenario(cost="least-squares", l2=0.1))
    for reason, change in REVEALING.items():
        np.savetxt("rows-1.csv", sample(change), delimiter=",")
        said = " ".join(meeting.join("--id", 1, "--data", "rows-1.csv").ends_with(2).err.split())
        assert reason in said and "--allow-disclosure" in said
    assert "rows-1" not in meeting.coordinator.err
    for agent in (2, 3):
        np.savetxt(f"rows-{agent}.csv", sample(np.flipud), delimiter=",")
    allowed = meeting.join("--id", 1, "--data", "rows-1.csv", "--allow-disclosure")
    summary = meeting.result(allowed, meeting.join("--id", 2, "--count", 2, "--data", "rows-{id}.csv"))
    assert summary["status"] == "converged"


def write_generators():
    for agent, row in enumerate(GENERATORS, 1):
        Path(f"unit-{agent}.csv").write_text(f"c2,c1,pmin,pmax\n{row}\n")
    return "--id", 1, "--count", 3, "--data", "unit-{id}.csv"


@pytest.mark.slow
def test_even_the_right_guess_at_the_rows_matches_no_hash_in_the_folder_without_the_key(commands):
    own, found = write_generators(), []
    for key in ("first.key", "second.key"):
        short = settings(stop__rounds=5, stop__tolerance=0)
        meeting = Meeting(commands, "coordinator", scenario(cost="dispatch", demand=250.0), *short)
        meeting.result(meeting.join(*own, "--key-file", key))
        stored = b"".join(path.read_bytes() for path in Path("run").rename(key + ".run").rglob("*") if path.is_file())
        assert Path(key).read_bytes() not in stored
        found.append(set(re.findall(rb"[0-9a-f]{8}:([0-9a-f]{64})", stored)))
    assert len(found[0]) == len(found[1]) == 3 and found[0].isdisjoint(found[1])

    Path("first.key.run").rename("run")
    again = Meeting(commands, "resume", "run", *settings(stop__rounds=10))
    assert "began this run with another key" in again.join(*own, "--key-file", "second.key").ends_with(2).err
    Path("notes").write_text("mine")
    assert "is not a key" in again.join(*own, "--key-file", "notes").ends_with(2).err
    assert Path("notes").read_text() == "mine"
    assert again.result(again.join(*own, "--key-file", "first.key"))["rounds"] == 10


@pytest.mark.slow
def test_a_private_run_of_format_2_resumes_with_the_same_rows_only(commands):
    shutil.copytree(ROOT / "tests/fixtures/format-2-private", "run")
    own = write_generators()
    again = Meeting(commands, "resume", "run", *settings(stop__rounds=10))
    assert "began this run with other rows" in again.join("--id", 1, "--data", "unit-2.csv").ends_with(2).err
    assert again.result(again.join(*own))["rounds"] == 10
