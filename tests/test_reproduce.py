"""`qdpd reproduce`, run once as a user would."""

import csv
import json
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from support import QDPD, qdpd, wait_until

from qdpd import load
from qdpd.analysis.paper import Evidence, PaperRun, claims
from qdpd.analysis.theory.check import check_report
from qdpd.scenarios.loading import open_source

FAILING = {"printed-decay", "message-bits", "theorem-1-example", "lower-bound"}


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_figures_tables_and_verdicts():
    done = subprocess.run([*QDPD, "reproduce", "--out", "out", "--engine", "memory"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    out = Path("out")
    for name in ("fig1-quantization", "fig2-trajectories", "fig3-errors", "printed-decay", "bandwidth"):
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")

    rows = {row["key"]: row for row in json.loads((out / "claims.json").read_text("utf-8"))}
    assert {key for key, row in rows.items() if not row["holds"]} == FAILING
    assert rows["message-bits"]["value"] == pytest.approx(13, abs=0.01)
    assert rows["linear-rate"]["value"] == pytest.approx(0.0017 / 0.05, rel=0.03)
    with (out / "claims.csv").open(encoding="utf-8", newline="") as file:
        assert [row["measured"] for row in csv.DictReader(file)] == [row["measured"] for row in rows.values()]
    assert (out / "claims.md").read_text("utf-8").count("**no**") == done.stdout.count("FAILS") == len(FAILING)

    runs = {path.name: PaperRun(path) for path in (out / "runs").iterdir()}
    by_code_rate = {rate: runs[f"code-rate-{rate}"] for rate in (1, 10, 100, 1000, 10_000)}
    assert len({run.summary.digest for run in by_code_rate.values()}) == 1
    assert by_code_rate[10].summary.period == pytest.approx(1.3)

    # Given other runs, the verdicts turn.
    evidence = Evidence(
        theorem_for_example=check_report(open_source("paper")).theorem_1,
        theorem=check_report(open_source("theorem-1")).theorem_1,
        example=runs["paper"],
        unquantized=runs["unquantized"],
        as_printed=runs["paper-as-printed"],
        fixed=runs["fixed-range"],
        theorem_1=runs["theorem-1"],
        theorem_2=runs["theorem-2"],
        by_code_rate=by_code_rate,
    )
    swapped = replace(evidence, example=evidence.fixed, as_printed=evidence.example, theorem_1=evidence.as_printed)
    turned = {claim.key for claim in claims(swapped) if claim.holds != rows[claim.key]["holds"]}
    assert turned >= {"printed-decay", "exact-optimum", "linear-rate", "slight-impact", "fixed-range"}
    assert turned >= {"theorem-1-range", "theorem-1-rate"}


@pytest.mark.slow
def test_by_default_the_runs_are_over_sockets(commands):
    command = commands.qdpd("reproduce", "--out", "out")
    wait_until(Path("out/runs/paper/checkpoint.bin").exists)
    command.terminate()
    command.ends_with(130)
    summary = load("out/runs/paper").summary
    assert (summary["engine"], len(set(summary["pids"]))) == ("processes", 12)


def test_nothing_is_overwritten():
    Path("out").mkdir()
    Path("out/mine.txt").write_text("mine")
    assert "not empty" in qdpd("reproduce", "--out", "out", code=2).stderr
    assert [path.name for path in Path("out").iterdir()] == ["mine.txt"]
