"""Runs the paper's example and theorems over sockets, and writes its figures and the table of its claims."""

import csv
from collections.abc import Callable
from dataclasses import asdict, astuple, fields
from math import ceil, exp, sqrt
from pathlib import Path
from typing import Any

from ...coordinator.options import Observer, RunOptions
from ...coordinator.runner import start
from ...protocol.errors import RunError
from ...scenarios.loading import BUNDLED, Source, open_source
from ...store.folder import claim_folder, json_text
from ..figures.saving import save_figures
from ..saved import SavedRun
from ..theory.check import check
from .claims import Claim, Evidence, claims
from .figures import FIGURES

CODE_RATES = (1, 10, 100, 1000, 10_000)
"""In bit/s. The first lies below the paper's printed lower bound."""
_HIGHER_GAIN = {"algorithm.gain": 4.0, "quantizer.decay": 0.0065, "stop.tolerance": 1e-6}
"""The example with four times its α·T, so that each bandwidth takes a quarter of the rounds."""
_TABLE = "claims.md"


def reproduce(out: Path | None, engine: str, tell: Callable[[str], None]) -> tuple[Path, list[Claim]]:
    RunOptions(engine=engine)  # Refuses an unknown engine before any folder is made.
    folder = claim_folder(out, "reproduce", _TABLE)
    evidence = _gather(folder / "runs", engine, tell)
    table = claims(evidence)
    _write_table(folder, table)
    tell("Drawing the figures")
    save_figures({name: draw(evidence) for name, draw in FIGURES.items()}, folder)
    return folder, table


def _bundled(name: str) -> Source:
    """Opens a bundled scenario by its path, since by name a file in the working folder would come first."""
    return open_source(BUNDLED / f"{name}.toml")


def _gather(folder: Path, engine: str, tell: Callable[[str], None]) -> Evidence:
    def run(name: str, scenario: str, values: dict[str, Any] | None = None) -> SavedRun:
        tell(f"Running {name}")
        source = _bundled(scenario).with_values(values or {})
        result = start(source, RunOptions(folder / name, engine, observer=Observer(tell)))
        if result.summary.status == "interrupted":
            raise KeyboardInterrupt
        if result.summary.status == "failed":
            raise RunError(f"{result.folder}: {result.summary.message}")
        return SavedRun(result.folder)

    example, theorem = (check(_bundled(name)) for name in ("paper", "theorem-1"))
    given = theorem["theorem_1"]
    # Theorem 2's proof counts only the levels that are needed after the start.
    growth = exp((given["eta"] / 2 + sqrt((3 + sqrt(5)) / 2) * given["sigma_N"]) * given["T"])
    few_levels = 1 + ceil(sqrt(2 * given["N"] * given["n"]) / given["c2"] * growth)
    return Evidence(
        example_check=example,
        theorem_check=theorem,
        example=run("paper", "paper"),
        unquantized=run("unquantized", "paper", {"quantizer.range": "none"}),
        as_printed=run("paper-as-printed", "paper-as-printed"),
        fixed=run("fixed-range", "paper", {"quantizer.range": "fixed", "stop.rounds": 2000}),
        theorem_1=run("theorem-1", "theorem-1", given["settings"]),
        theorem_2=run("theorem-2", "theorem-1", given["settings"] | {"quantizer.levels": few_levels}),
        by_code_rate={b: run(f"code-rate-{b}", "paper", _HIGHER_GAIN | {"algorithm.code_rate": b}) for b in CODE_RATES},
    )


def _write_table(folder: Path, table: list[Claim]) -> None:
    lines = ["| Where | Claim | Measured | Holds |", "|---|---|---|---|"]
    lines += [f"| {row.where} | {row.claim} | {row.measured} | {'yes' if row.holds else '**no**'} |" for row in table]
    (folder / _TABLE).write_text("\n".join(lines).replace("x*", r"x\*") + "\n", "utf-8")
    (folder / "claims.json").write_text(json_text([asdict(row) for row in table]) + "\n", "utf-8")
    with (folder / "claims.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([[field.name for field in fields(Claim)], *map(astuple, table)])
