"""`qdpd check`."""

import json
import sys
from contextlib import redirect_stdout

from . import options
from .terminal import as_argument, say, show_facts


def check(scenario: options.ScenarioName, settings: options.Settings = None, as_json: options.AsJson = False) -> None:
    """Predict a scenario's stability, rate and bits, with no run."""
    from ..analysis.theory.check import as_json_object, check_report
    from ..analysis.theory.report import report_tables

    source = options.source_of(scenario, settings)
    with redirect_stdout(sys.stderr):  # Whatever a user's code prints must not mix with our output.
        report = check_report(source)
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
