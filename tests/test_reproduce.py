"""`qdpd reproduce`, run once as a user would."""

import csv
import json
import subprocess
from pathlib import Path

import pytest
from support import QDPD, qdpd, wait_until

from qdpd import load
from qdpd.analysis.paper import Evidence, PaperRun, claims
from qdpd.analysis.sweep.results import SweepFolder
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

    runs = {path.name: PaperRun(path) for path in (out / "runs").iterdir() if "bandwidth" not in path.name}
    assert runs["code-rate-1"].summary.period == pytest.approx(13)
    sweeps = {name: SweepFolder.open(out / f"runs/bandwidth-{name}").outcomes() for name in ("paper", "theorem-1")}
    example = [outcome.row for outcome in sweeps["paper"]]
    assert not any(row.reached for row in example if row.bandwidth == 8)
    for row in example:  # At the gain 1, no bandwidth beats the unquantized flow.
        assert not row.reached or 0.6 < row.fitted_rate / (0.001736 / 0.05) < 1.1

    # Given other runs, the verdicts turn.
    for_example, heavy = (check_report(open_source(name), {}) for name in sweeps)
    swapped = runs | {"paper": runs["fixed-range"], "paper-as-printed": runs["paper"]}
    swapped |= {"theorem-1": runs["paper-as-printed"], "code-rate-1": runs["fixed-range"]}
    too_slow = {"theorem-1": [outcome.renamed(fitted_rate=0.1) for outcome in sweeps["theorem-1"]]}
    evidence = Evidence(for_example.theorem_1, heavy.theorem_1, heavy.theorem_2, swapped, sweeps | too_slow)
    turned = {claim.key for claim in claims(evidence) if claim.holds != rows[claim.key]["holds"]}
    assert turned >= {"printed-decay", "exact-optimum", "linear-rate", "slight-impact", "fixed-range"}
    assert turned >= {"theorem-1-range", "theorem-1-rate", "any-bandwidth", "rate-and-bandwidth"}


@pytest.mark.slow
def test_by_default_the_runs_are_over_sockets(commands):
    command = commands.qdpd("reproduce", "--out", "out")
    wait_until(Path("out/runs/paper/checkpoint.bin").exists)
    command.terminate()
    command.ends_with(130)
    summary = load("out/runs/paper").summary
    assert (summary["engine"], len(set(summary["pids"]))) == ("processes", 12)


@pytest.mark.slow
def test_nothing_is_overwritten():
    Path("out").mkdir()
    Path("out/mine.txt").write_text("mine")
    assert "not empty" in qdpd("reproduce", "--out", "out", code=2).stderr
    assert [path.name for path in Path("out").iterdir()] == ["mine.txt"]
