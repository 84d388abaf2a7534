"""`qdpd inspect`: a run's ledger with the checks that were asked for, or its frames, or its bandwidth over time."""

import csv
import json
import sys
import tempfile
from collections.abc import Iterable
from contextlib import redirect_stdout, suppress
from dataclasses import fields
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer
from typer import Option

from ..coordinator.exit_codes import FAILED
from ..protocol.display import Table, cut
from ..protocol.errors import InputError
from . import options
from .run import show_result
from .terminal import reader_has_gone, say, show_facts, show_table, warn

if TYPE_CHECKING:
    from ..agent.plugins.loading import Plugins
    from ..analysis.frames import Frame
    from ..analysis.ledger import Ledger
    from ..analysis.saved import SavedRun
    from ..analysis.verify import Verification
    from ..protocol.frames import Layout
    from ..store.summary import Traffic

_FRAME_LINE = "{:>7} {:>5} {:>2} {:>10}  {:<6} {:<15} {:<9} {:<24} {}"
_MOST_VALUES, _MOST_CHARACTERS = 6, 64


def inspect(
    run: options.RunPath,
    as_json: options.AsJson = False,
    verify: Annotated[bool, Option("--verify", help="Decode the whole log afresh, and check it.")] = False,
    accuracy: Annotated[
        float | None, Option("--accuracy", metavar="E", help="Say what reaching this relative error cost.")
    ] = None,
    pcap: Annotated[Path | None, Option("--pcap", metavar="FILE", help="Compare with a packet capture.")] = None,
    bandwidth: Annotated[
        bool, Option("--bandwidth", help="Print each link's rate, wait and loss over time, as CSV.")
    ] = False,
    frames: Annotated[bool, Option("--frames", help="List the frames instead of the ledger.")] = False,
    agent: Annotated[int | None, Option("--agent", metavar="I", help="Only this agent's frames.")] = None,
    link: Annotated[str | None, Option("--link", metavar="FROM:TO", help="Only this link's frames.")] = None,
    rounds: Annotated[
        str | None, Option("--rounds", metavar="A:B", help="Only rounds from A up to, but not including, B.")
    ] = None,
    style: Annotated[str, Option("--format", metavar="table|csv|jsonl", help="Of the frames.")] = "table",
    plugin_files: options.PluginFiles = None,
) -> None:
    """Show what crossed the wire: the ledger, or each frame."""
    from ..agent.plugins.loading import Plugins
    from ..analysis import frames as listing
    from ..analysis.saved import SavedRun

    saved, plugins = SavedRun(run), Plugins.from_files(plugin_files or ())
    lists_frames = bool(frames or link or rounds or agent is not None)
    if bandwidth:
        if lists_frames or verify or pcap or as_json or accuracy is not None or style == "jsonl":
            raise InputError("--bandwidth prints one CSV table. Run it without the other options.")
        _write_bandwidth(saved, sys.stdout)
        return
    if not (lists_frames or style != "table"):
        raise typer.Exit(_inspect_run(saved, plugins, as_json, verify, accuracy, pcap))
    if verify or pcap or accuracy is not None:
        raise InputError("--verify, --accuracy and --pcap go with the ledger. Run them without --frames.")
    ends = _parse_link(link) if link else None
    wanted = _parse_rounds(rounds) if rounds else range(sys.maxsize)
    sender = listing.sender_of(saved, agent, ends)
    rows = listing.frames(saved, sender, wanted, wanted.stop - 1, plugins, ends and ends[1])
    out = sys.stdout
    with redirect_stdout(sys.stderr):  # A user's quantizer may print.
        _write_frames(rows, "json" if as_json else style, out, saved.header.plan.layout)


def _split_pair(text: str, option: str, example: str) -> tuple[str, str, str]:
    """Splits "A:B" at its colon. Either number may be missing, and so may the colon."""
    first, colon, second = text.partition(":")
    if not all(part.isdecimal() for part in (first, second) if part):
        raise InputError(f"{option} {text} is not understood. Write it as {option} {example}.")
    return first, colon, second


def _parse_link(text: str) -> tuple[int, int]:
    sender, _, receiver = _split_pair(text, "--link", "3:4")
    if not (sender and receiver):
        raise InputError(f"--link {text} needs both ends. Write it as --link 3:4.")
    return int(sender), int(receiver)


def _parse_rounds(text: str) -> range:
    first, colon, second = _split_pair(text, "--rounds", "0:10")
    start = int(first or 0)
    wanted = range(start, int(second or sys.maxsize) if colon else start + 1)
    if not wanted:
        raise InputError(f"--rounds {text} holds no round, since B is left out. Write {start}:{start + 1}.")
    return wanted


def _inspect_run(
    run: "SavedRun", plugins: "Plugins", as_json: bool, verifies: bool, accuracy: float | None, pcap: Path | None
) -> int:
    """Prints the summary, the ledger and the results of the checks. Returns the exit code."""
    from msgspec import to_builtins

    from ..analysis.accuracy import check_accuracy, cost_as_json, cost_of, settling_after_events
    from ..analysis.ledger import count_ledger
    from ..analysis.ledger_tables import capture_table
    from ..analysis.run_tables import accuracy_sentence, events_table
    from ..store.folder import json_text

    if accuracy is not None:
        check_accuracy(accuracy)
    verification = _verify(run, plugins, as_json) if verifies else None
    summary, capture = run.summary, None
    ledger = count_ledger(run) if summary.rounds or pcap else None
    events = settling_after_events(run) if summary.rounds else []
    cost = cost_of(run, accuracy) if accuracy else None
    if pcap and ledger:
        from ..analysis.capture.comparison import compare

        capture = compare(run, ledger.as_json(), pcap)
    code = FAILED if capture and not capture["ok"] else 0
    if as_json:
        sections = {
            "verify": to_builtins(verification),
            "ledger": ledger and ledger.as_json(),
            "events": to_builtins(events),
            "accuracy": accuracy and cost_as_json(accuracy, cost),
            "pcap": capture,
        }
        found = {name: section for name, section in sections.items() if section}
        print(json_text({**summary.as_json(), "folder": str(run.path), **found}))
        return code
    say(summary.message)
    show_result(summary)
    _show_tables(events_table(events))
    if ledger:
        _show_ledger(ledger, summary.traffic)
    if accuracy:
        say("\n" + accuracy_sentence(accuracy, cost, summary.relative_error))
    if capture:
        _show_tables(capture_table(capture))
        if capture["ok"]:
            say("The capture agrees with the ledger.")
        else:
            warn(f"The capture differs from the ledger. {capture['problem']}")
    if verification:
        say(
            f"\nVerified: {verification.frames:,} frames decode afresh, "
            "and match the receivers' counts, the trace, the digest and the answer."
        )
    return code


def _verify(run: "SavedRun", plugins: "Plugins", as_json: bool) -> "Verification":
    """Verifies the folder, and ends the command if that fails."""
    from msgspec import to_builtins

    from ..analysis.verify import verify
    from ..store.folder import json_text
    from ..store.summary import read_summary

    with redirect_stdout(sys.stderr):  # A user's quantizer may print.
        verification = verify(run, plugins)
    if verification.ok:
        return verification
    warn(f"Verification failed: {verification.problem}.")
    if as_json:
        stored = None
        with suppress(InputError):  # It may be the summary that is damaged.
            stored = read_summary(run.folder, run.wire)
        print(json_text({**(stored.as_json() if stored else {}), "verify": to_builtins(verification)}))
    raise typer.Exit(FAILED)


def _show_ledger(ledger: "Ledger", traffic: "Traffic") -> None:
    from ..analysis.ledger_tables import agents_table, layers_table, links_table, other_counts, parts_table

    _show_tables(layers_table(ledger), parts_table(ledger))
    if (others := other_counts(ledger, traffic)).rows:
        say()
        show_facts(others)
    _show_tables(agents_table(ledger), links_table(ledger))


def _show_tables(*tables: Table) -> None:
    for table in tables:
        if table.rows:
            say()
            show_table(table)


def _write_frames(frames: Iterable["Frame"], style: str, out: TextIO, layout: "Layout") -> None:
    """Prints each frame as it is read, so that memory does not grow with the log."""
    from ..analysis.frames import FrameOnLink, frame_kind

    frames = takewhile(lambda _: not reader_has_gone(out), frames)
    if style == "table":
        whose = "link" if layout.is_per_link else "agent"
        print(_FRAME_LINE.format("round", whose, "ex", "time", "hex", "bits", "codes", "decoded", "clipped"), file=out)
        for frame in frames:
            who = f"{frame.agent}:{frame.receiver}" if isinstance(frame, FrameOnLink) else frame.agent
            sent = cut(frame.hex, _MOST_CHARACTERS), cut(frame.bits, _MOST_CHARACTERS)
            values = _first_values(frame.codes, "d"), _first_values(frame.decoded, ".6g")
            cells = frame.round, who, frame.exchange, f"{frame.time:.6f}", *sent, *values, frame.clipped
            print(_FRAME_LINE.format(*cells), file=out)
    elif style == "csv":
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(field.name for field in fields(frame_kind(layout)))
        for frame in frames:
            writer.writerow(" ".join(map(str, cell)) if isinstance(cell, list) else cell for cell in frame.values())
    elif style == "jsonl":
        for frame in frames:
            print(json.dumps(vars(frame)), file=out)
    elif style == "json":
        # The list is held on disk until it is whole, so that a damaged log still gives one JSON value.
        with tempfile.TemporaryFile("w+") as held:
            for index, frame in enumerate(frames):
                print("," if index else "", json.dumps(vars(frame)), sep="", file=held)
            held.seek(0)
            out.writelines(chain(["["], held, ["]\n"]))
    else:
        raise InputError(f"--format {style} is not known. Choose table, csv or jsonl.")


def _first_values(values: list[float] | list[int] | None, style: str) -> str:
    if not values:
        return "-"
    shown = " ".join(format(value, style) for value in values[:_MOST_VALUES])
    return f"{shown} …" if len(values) > _MOST_VALUES else shown


def _write_bandwidth(run: "SavedRun", out: TextIO) -> None:
    from ..analysis.bandwidth import COLUMNS, bandwidth_rows

    rows = takewhile(lambda _: not reader_has_gone(out), bandwidth_rows(run))
    first = list(islice(rows, 1))  # The first row is read ahead, so that an unreadable run prints no header.
    csv.writer(out, lineterminator="\n").writerows(chain([COLUMNS], first, rows))
