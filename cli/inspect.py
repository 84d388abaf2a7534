"""The output of `qdpd inspect`: a run's ledger and any requested checks, its frames, or its bandwidth."""

import csv
import json
import re
import sys
import tempfile
from contextlib import suppress
from itertools import chain, islice, takewhile
from pathlib import Path

import typer
from msgspec import to_builtins

from ..agent.plugins.loading import Plugins
from ..analysis.frames import Frame, columns, frames, heard_packets, sender_of
from ..analysis.saved import SavedRun
from ..analysis.tables import Account, accuracy_sentence, agents_table, events_table, links_table
from ..analysis.traffic.accuracy import check_accuracy, cost_as_json, cost_of, settling_after_events
from ..analysis.traffic.bandwidth import COLUMNS, bandwidth_rows
from ..analysis.traffic.ledger import count_ledger
from ..analysis.verify import Verification, verify
from ..protocol.display import Table, cut
from ..protocol.errors import FAILED, InputError
from ..store.folder import json_text
from ..store.summary import read_summary
from .run import show_json, show_result
from .terminal import output, reader_has_gone, say, show_table, warn

_FRAME_LINE = "{:>7} {:>5} {:>2} {:>10}  {:<6} {:<15} {:<9} {:<24} {}\n"
_MOST_VALUES, _MOST_CHARACTERS = 6, 64


def _parse_link(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+):(\d+)", text)):
        raise InputError(f"--link {text} does not give both ends. Write it as --link 3:4.")
    return int(match[1]), int(match[2])


def _parse_rounds(text: str) -> range:
    if not (match := re.fullmatch(r"(\d*)(:(\d*))?", text)):
        raise InputError(f"--rounds {text} is not understood. Write it as --rounds 0:10.")
    start = int(match[1] or 0)
    wanted = range(start, int(match[3] or sys.maxsize) if match[2] else start + 1)
    if not wanted:
        raise InputError(f"--rounds {text} holds no round, since A:B stops before B. Write {start}:{start + 1}.")
    return wanted


def show_run(
    run: SavedRun, plugins: Plugins, as_json: bool, verifies: bool, accuracy: float | None, pcap: Path | None
) -> int:
    """Prints the summary, the ledger and the results of the checks. Returns the exit code."""
    if accuracy is not None:
        check_accuracy(accuracy)
    verification = _verify(run, plugins, as_json) if verifies else None
    summary, capture = run.summary, None
    ledger = count_ledger(run) if summary.rounds or pcap else None
    events = settling_after_events(run) if summary.rounds else []
    cost = cost_of(run, accuracy) if accuracy else None
    if pcap and ledger:
        from ..analysis.capture.comparison import compare

        capture = compare(run, ledger, pcap)
    code = FAILED if capture and not capture.ok else 0
    if as_json:
        sections = {
            "verify": to_builtins(verification),
            "ledger": ledger and ledger.as_json(),
            "events": to_builtins(events),
            "accuracy": accuracy and cost_as_json(accuracy, cost),
            "pcap": to_builtins(capture),
        }
        found = {name: section for name, section in sections.items() if section}
        show_json(summary, run.path, **found)
        return code
    say(summary.message)
    show_result(summary)
    _show_tables(events_table(events))
    if ledger:
        _show_tables(*Account(run, ledger).tables(), agents_table(ledger), links_table(ledger))
    if accuracy:
        say("\n" + accuracy_sentence(accuracy, cost, summary.relative_error))
    if capture:
        _show_tables(capture.table())
        if capture.ok:
            say("The capture agrees with the ledger.")
        else:
            warn(f"The capture differs from the ledger. {capture.problem}")
    if verification:
        counts = "the line's bytes" if run.wire.is_overheard else "the receivers' counts, the trace"
        say(f"\nVerified: {verification.frames:,} frames decode afresh, and match {counts}, the digest and the answer.")
    return code


def _verify(run: SavedRun, plugins: Plugins, as_json: bool) -> Verification:
    """Verifies the folder, and ends the command if that fails."""
    verification = verify(run, plugins)
    if verification.ok:
        return verification
    warn(f"Verification failed: {verification.problem}.")
    if as_json:
        stored = None
        with suppress(InputError):  # It may be the summary that is damaged.
            stored = read_summary(run.folder, run.wire)
        say(json_text({**(stored.as_json() if stored else {}), "verify": to_builtins(verification)}))
    raise typer.Exit(FAILED)


def _show_tables(*tables: Table) -> None:
    for table in tables:
        if table.rows:
            say()
            show_table(table)


def list_frames(
    run: SavedRun, plugins: Plugins, agent: int | None, link: str | None, rounds: str | None, style: str
) -> None:
    """Prints each frame as it is read, so that memory does not grow with the log."""
    ends, wanted, out = _parse_link(link) if link else None, _parse_rounds(rounds or ":"), output()
    sender, names = sender_of(run, agent, ends), columns(run)
    found = frames(run, sender, wanted, plugins, ends and ends[1])
    if run.wire.is_overheard:
        found = (row for row in heard_packets(run, plugins) if sender in (None, row.agent) and row.round in wanted)
    found = takewhile(lambda _: not reader_has_gone(), found)
    rows = ({name: getattr(frame, name) for name in names} for frame in found)
    if style == "table":
        who, last = "link" if "receiver" in names else "agent", "packet" if "packet" in names else "clipped"
        heading = _FRAME_LINE.format("round", who, "ex", "time", "hex", "bits", "codes", "decoded", last)
        out.writelines(chain([heading], map(_frame_line, found)))
    elif style == "csv":
        cells = ([" ".join(map(str, c)) if isinstance(c, list) else c for c in row.values()] for row in rows)
        csv.writer(out, lineterminator="\n").writerows(chain([names], cells))
    elif style == "jsonl":
        out.writelines(f"{json.dumps(row)}\n" for row in rows)
    elif style == "json":
        # The list is held on disk until it is whole, so that a damaged log still gives one JSON value.
        with tempfile.TemporaryFile("w+") as held:
            held.writelines(f"{',' if index else ''}{json.dumps(row)}\n" for index, row in enumerate(rows))
            held.seek(0)
            out.writelines(chain(["["], held, ["]\n"]))
    else:
        raise InputError(f"--format {style} is not known. Choose table, csv, json or jsonl.")


def _frame_line(frame: Frame) -> str:
    who = f"{frame.agent}:{frame.receiver}" if frame.receiver else frame.agent
    sent = cut(frame.hex, _MOST_CHARACTERS), cut(frame.bits, _MOST_CHARACTERS)
    values = _first_values(frame.codes, "d"), _first_values(frame.decoded, ".6g")
    last = f"{frame.kind} {cut(frame.packet, _MOST_CHARACTERS)}" if frame.packet else frame.clipped
    return _FRAME_LINE.format(frame.round, who, frame.exchange, f"{frame.time:.6f}", *sent, *values, last)


def _first_values(values: list[float] | list[int] | None, style: str) -> str:
    if not values:
        return "-"
    shown = " ".join(format(value, style) for value in values[:_MOST_VALUES])
    return f"{shown} …" if len(values) > _MOST_VALUES else shown


def write_bandwidth(run: SavedRun) -> None:
    rows = takewhile(lambda _: not reader_has_gone(), bandwidth_rows(run))
    first = list(islice(rows, 1))  # The first row is read ahead, so that an unreadable run prints no header.
    csv.writer(output(), lineterminator="\n").writerows(chain([COLUMNS], first, rows))
