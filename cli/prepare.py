"""The commands that come before a run.

`scenarios` lists the bundled scenarios, `check` predicts a run, and `plan` writes a plan file for standalone nodes.
`export` writes a plan's node in C, or a Wireshark dissector.
"""

import json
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
    from ..coordinator.setup import make_standalone_plan

    source = options.source_of(scenario, settings)
    out = out or Path(f"{source.name}.plan.json")
    check_replaceable(out)
    made = make_standalone_plan(source, warn)
    made.save(out, private=private)
    if as_json:
        say(json.dumps({"file": str(out), "agents": made.agents, "dimension": made.dimension, "period": made.period}))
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
    from ..analysis.theory.check import as_json_object, check_report, report_tables

    source = options.source_of(scenario, settings)
    report = check_report(source, options.constants_of(constants))
    if as_json:
        say(json.dumps(as_json_object(report), indent=1))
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


def export(
    source: Annotated[Path, Argument(metavar="PLAN_OR_RUN", help="A file from `qdpd plan`, or a run folder.")],
    wireshark: Annotated[
        Path | None, Option("--wireshark", metavar="FILE.lua", help="Write a Wireshark dissector.")
    ] = None,
    c_folder: Annotated[Path | None, Option("--c", metavar="DIR", help="Write a plan's node in C.")] = None,
) -> None:
    """Write a Wireshark dissector, or a node in C for firmware."""
    if not (wireshark or c_folder):
        raise InputError("Give --wireshark FILE.lua for a dissector, or --c DIR for a node in C.")
    if c_folder:
        _export_c(source, c_folder)
    if wireshark:
        from ..analysis.capture.wireshark import write_dissector

        options = write_dissector(source, wireshark)
        say(f"Wrote {wireshark}. Next: tshark -X {quoted('lua_script:' + as_argument(wireshark))}{options} -r CAPTURE")


def _export_c(source: Path, folder: Path) -> None:
    from ..agent.firmware.export import export_c
    from ..agent.plan_file import Plan

    if source.is_dir():
        raise InputError(f"{source} is a folder, and --c needs a plan file. Make one with `qdpd plan`.")
    has_costs, name = export_c(Plan.load(source), folder), as_argument(folder)
    say(f"Wrote the C node to {folder}.")
    if not has_costs:
        say("The plan holds no cost that C has. Write cost.c there, as host.c describes.")
    say(f"Next: make -C {quoted(name)} && {quoted(f'{name}/node')} 1 PORT")
