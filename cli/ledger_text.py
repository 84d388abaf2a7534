"""Prints a run's ledger, and the checks that were asked for with it."""

import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

from ..agent.plugins.loading import Plugins
from ..analysis.accuracy import check_accuracy, cost_of
from ..analysis.events import EVENT_COLUMNS, SETTLED_ERROR, event_cells, event_rows
from ..analysis.ledger import handshake_notes, label, pace_heading, shown_layers, shown_parts, slow_link_notes
from ..analysis.ledger import ledger as ledger_of
from ..analysis.saved import SavedRun
from ..analysis.verify import verify
from ..coordinator.exit_codes import FAILED
from ..protocol.display import number, size
from ..protocol.errors import InputError
from ..store.folder import json_text
from .result import describe
from .terminal import say, table, warn

_MOST_ROWS = 200


def show(
    run: SavedRun, plugins: Plugins, as_json: bool, verifies: bool, accuracy: float | None, pcap: Path | None
) -> int:
    """Returns the exit code."""
    found: dict[str, Any] = {}
    if accuracy is not None:
        check_accuracy(accuracy)
    if verifies:
        with redirect_stdout(sys.stderr):  # A user's quantizer may print.
            found["verify"] = verify(run, plugins)
        if not found["verify"]["ok"]:
            warn(f"Verification failed: {found['verify']['problem']}.")
            if as_json:
                with suppress(InputError):  # It may be the summary that is damaged.
                    found = (run.folder.stored_summary() or {}) | found
                print(json_text(found))
            return FAILED
    summary = run.summary
    if summary["rounds"] or pcap:
        found["ledger"] = ledger_of(run)
    if summary["rounds"] and (events := event_rows(run)):
        found["events"] = events
    if accuracy is not None:
        found["accuracy"] = cost_of(run, accuracy)
    if pcap:
        from ..analysis.capture.comparison import compare

        found["pcap"] = compare(run, found["ledger"], pcap)
    if as_json:
        print(json_text({**summary, "folder": str(run.path), **found}))
    else:
        _print(summary, found)
    return FAILED if pcap and not found["pcap"]["ok"] else 0


def _print(summary: dict[str, Any], found: dict[str, Any]) -> None:
    say(summary["message"])
    describe(summary, [])
    rows: list[tuple[object, ...]] = [(each["event"], *event_cells(each)) for each in found.get("events", ())]
    _listing(f"Events, and settling to a relative error of {SETTLED_ERROR:g}", ("", *EVENT_COLUMNS), rows, (0,))
    if ledger := found.get("ledger"):
        _totals(ledger, summary["traffic"])
        _agents(ledger)
        _links(ledger)
    if cost := found.get("accuracy"):
        say("\n" + _cost(cost, summary))
    if "pcap" in found:
        from .capture_text import show_comparison

        show_comparison(found["pcap"])
    if checked := found.get("verify"):
        say(
            f"\nVerified: {checked['frames']:,} frames decode afresh, "
            "and match the receivers' counts, the trace, the digest and the answer."
        )


def _rate(rates: dict[str, Any], layer: str, key: str = "bits_per_round") -> str:
    return number(rates[layer] and rates[layer][key])


def _totals(ledger: dict[str, Any], traffic: dict[str, Any]) -> None:
    columns = {"bits_per_round": "bits a round", "bits_per_second": pace_heading(ledger)}
    columns |= {"wall_bits_per_second": "bit/s by the wall clock"} if ledger["wall_seconds"] else {}
    where = "the bus" if "line" in ledger["layers"] and not ledger["per_link"] else "one link"
    say(f"\nOne agent's message on {where} (the mean)")
    layers = shown_layers(ledger)
    rows = [(label(ledger, layer), *(_rate(layers, layer, key) for key in columns)) for layer in layers]
    table([("", *columns.values()), *rows])
    for note in handshake_notes(ledger):
        say(f"  {note}")
    if ledger["layers"]["tcp_payload"] and not ledger["wall_seconds"]:
        say("  TCP sends fewer ACKs at full speed. To size a link, measure with --realtime.")
    parts = shown_parts(ledger)
    if whole := sum(parts.values()):
        say("\nAll links, all rounds")
        parts["wire" if traffic["wire_bytes_total"] else "packets (the wire was not measured)"] = whole
        table([("", "bytes", "share"), *((name, f"{n:,.0f}", f"{n / whole:.1%}") for name, n in parts.items())])
    apart = {
        "start and stop bits": ledger["start_and_stop_bits"],
        "packets sent, once for each receiver": traffic.get("packets_sent") if "check" in ledger["parts"] else None,
        "packets lost": traffic.get("packets_lost") if "check" in ledger["parts"] else None,
        "control plane, TCP payload in bytes": ledger["control_bytes"],
        "frame bytes discarded by rollbacks": ledger["discarded_bytes"] or None,
        "malformed frames refused": traffic["refused_frames"] or None,
        "control messages and connections refused": traffic["refused_messages"] or None,
    }
    if rows := [(name, f"{count:,}") for name, count in apart.items() if count is not None]:
        say("\nApart from that")
        table(rows)


def _listing(title: str, header: tuple[str, ...], rows: list[tuple[object, ...]], left: tuple[int, ...]) -> None:
    if rows:
        say(f"\n{title}")
        table([header, *rows[:_MOST_ROWS]], left)
        if len(rows) > _MOST_ROWS:
            say(f"  … and {len(rows) - _MOST_ROWS:,} more, which --json lists.")


def _layer_columns(ledger: dict[str, Any]) -> dict[str, str]:
    names = {"codes": "codes", "frame": "frame", "tcp_payload": "TCP", "wire": "wire", "line": "line"}
    return {layer: name for layer, name in names.items() if layer in shown_layers(ledger)}


def _agents(ledger: dict[str, Any]) -> None:
    layers = {"entropy": "entropy"} | _layer_columns(ledger)
    rows: list[tuple[object, ...]] = [
        (
            each["agent"] if each["name"] == str(each["agent"]) else f"{each['agent']} {each['name']}",
            each.get("host", "-"),
            *(_rate(each["rates"], layer) for layer in layers),
            *(_rate(each["rates"], layer, "bits_per_second") for layer in ("codes", [*layers][-1])),
            *(f"{each[key]:,}" for key in ("clipped", "silent_frames", "late_rounds")),
        )
        for each in ledger["agents"]
    ]
    rates = "code bit/s", f"{[*layers.values()][-1]} bit/s"
    header = ("agent", "host", *layers.values(), *rates, "clipped", "silent", "late")
    summed = "" if "line" in layers else " (past the frame: all its outgoing links)"
    summed = " (all its outgoing links)" if ledger["per_link"] else summed
    _listing(f"By agent, in bits a round{summed}", header, rows, (0, 1))


def _links(ledger: dict[str, Any]) -> None:
    rows: list[tuple[object, ...]] = []
    layers = _layer_columns(ledger)
    for link in ledger["links"]:
        ends = link["connections"][-1] if link["connections"] else {}
        where = " > ".join(f"{ends[f'{e}_host']}:{ends[f'{e}_port']}" for e in ("from", "to") if f"{e}_host" in ends)
        earlier, wait = len(link["connections"]) - 1, link["wait_seconds"]
        rows.append(
            (
                f"{link['from']}:{link['to']}",
                f"{link['frames']:,}",
                *(_rate(link["rates"], layer) for layer in layers),
                _rate(link["rates"], [*layers][-1], "bits_per_second"),
                f"{link['parts']['resent']:,}",
                f"{link['packets_lost']:,}",
                number(wait and 1000 * wait, 3),
                (where or "-") + f" (and {earlier} before)" * (earlier > 0),
            )
        )
    rate = f"{[*layers.values()][-1]} bit/s"
    header = ("link", "frames", *layers.values(), rate, "resent B", "lost", "wait, ms", "sender > receiver")
    _listing("By link, in bits a round", header, rows, (0, len(header) - 1))
    for note in slow_link_notes(ledger):
        say(note)


def _cost(cost: dict[str, Any], summary: dict[str, Any]) -> str:
    target = f"A relative error of {cost['accuracy']:g}"
    if summary["relative_error"] is None:
        return f"{target} cannot be judged, since the optimum is not known. Set problem.optimum."
    if not cost["reached"]:
        return f"{target} was not reached: the run ended at {summary['relative_error']:.2g}."
    first, known = cost["earliest_round"], cost["round"]
    when = f"at round {known:,}" if first == known else f"between rounds {first:,} and {known:,}. Up to the latter"
    wire = "not measured" if cost["wire_bytes_total"] is None else f"{size(cost['wire_bytes_total'])} in all"
    set_up = "" if cost["tuning_bits"] is None else f", after {number(cost['tuning_bits'])} to tune"
    set_up += f" and {number(cost['standardizing_bits'])} to standardize" if cost["standardizing_bits"] else ""
    return (
        f"{target} was reached for good {when}: {number(cost['code_bits_per_agent'])} code bits "
        f"an agent{set_up}; on the wire, {wire}; {number(cost['seconds'])} s at the period T, "
        f"{cost['wall_seconds']:.2f} s by the clock."
    )
