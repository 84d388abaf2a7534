"""The commands that come before a run.

`scenarios` lists the bundled scenarios, `check` predicts a run, and `plan` writes a plan file for standalone nodes.
"""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..protocol.display import aligned, quoted
from ..protocol.errors import InputError, suggestion
from . import options
from .terminal import as_argument, say, show_facts, warn


def scenarios(name: Annotated[str | None, Argument(metavar="[NAME]", help="Print this one.")] = None) -> None:
    """List the bundled scenarios, or print one to start from."""
    from ..scenarios.loading import BUNDLED, bundled_names

    texts = {stem: (BUNDLED / f"{stem}.toml").read_text("utf-8") for stem in bundled_names()}
    if name is None:
        headlines = [(stem, text.partition("\n")[0].lstrip("# ")) for stem, text in texts.items()]
        say("\n".join(aligned(headlines, left=(0, 1))))
    elif name not in texts:
        raise InputError(f"No bundled scenario is called {name!r}. {suggestion(name, texts)}")
    else:
        text = texts[name]
        for file in BUNDLED.glob("*.csv"):  # The prefix lets the printed scenario run from any folder.
            text = text.replace(f'"{file.name}"', f'"bundled:{file.name}"')
        say(text.rstrip())


def plan(
    scenario: options.ScenarioName,
    settings: options.Settings = None,
    out: Annotated[Path | None, Option("--out", metavar="FILE", help="By default NAME.plan.json, here.")] = None,
    private: Annotated[bool, Option("--private", help="Leave out the agents' rows.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Save a scenario's parameters as a plan, for `qdpd node` or for qdpd.Node in your own program."""
    from ..agent.plan_file import check_replaceable
    from ..coordinator.runner import make_standalone_plan

    source = options.source_of(scenario, settings)
    out = out or Path(f"{source.name}.plan.json")
    check_replaceable(out)
    with redirect_stdout(sys.stderr):  # Whatever a user's code prints must not mix with our output.
        made = make_standalone_plan(source, warn)
    made.save(out, private=private)
    if as_json:
        print(json.dumps({"file": str(out), "agents": made.agents, "dimension": made.dimension, "period": made.period}))
        return
    say(f"Wrote {out}: {made.agents:,} agents, x of dimension {made.dimension:,}, a period of {made.period:g} s.")
    cost = ", cost=…" if private else ""
    say(f"Next, in Python: node = qdpd.Node(qdpd.Plan.load({str(out)!r}), agent=1{cost})")
    link = "--device PORT" if made.wire.is_bus else "--peers FILE"
    say(f"Or: qdpd node {quoted(as_argument(out))} --id 1 {link}{' --cost FILE' if private else ''}")


def check(
    scenario: options.ScenarioName,
    settings: options.Settings = None,
    constants: options.Constants = None,
    as_json: options.AsJson = False,
) -> None:
    """Predict a scenario's stability, rate and bits without running it."""
    from ..analysis.theory.check import as_json_object, check_report
    from ..analysis.theory.report import report_tables

    source = options.source_of(scenario, settings)
    with redirect_stdout(sys.stderr):  # Whatever a user's code prints must not mix with our output.
        report = check_report(source, options.constants_of(constants))
    if as_json:
        print(json.dumps(as_json_object(report), indent=1))
        return
    set_options = [word for setting in settings or [] for word in ("--set", setting)]
    for facts in report_tables(report, ["qdpd", "run", as_argument(scenario), *set_options]):
        show_facts(facts)
        say()
    for note in report.notes:
        say(f"Note: {note}")
    for warning in report.warnings:
        say(f"Warning: {warning}")
    if not report.warnings:
        say("No warnings.")
