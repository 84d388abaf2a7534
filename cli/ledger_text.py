"""Prints a run's ledger, and the checks that were asked for with it."""

import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

from ..agent.plugins.loading import Plugins
from ..analysis.accuracy import check_accuracy, cost_of
from ..analysis.ledger import LAYERS, PARTS, ledger
from ..analysis.readable import number, size
from ..analysis.saved import SavedRun
from ..analysis.verify import verify
from ..protocol.errors import InputError
from ..store.folder import json_text
from .result import describe
from .terminal import say, table, warn

_MISMATCH = 4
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
            return _MISMATCH
    summary = run.summary
    if summary["rounds"] or pcap:
        found["ledger"] = ledger(run)
    if accuracy is not None:
        found["accuracy"] = cost_of(run, accuracy)
    if pcap:
        from ..analysis.capture.comparison import compare

        found["pcap"] = compare(run, found["ledger"], pcap)
    if as_json:
        print(json_text({**summary, "folder": str(run.path), **found}))
    else:
        _print(summary, found)
    return _MISMATCH if pcap and not found["pcap"]["ok"] else 0


def _print(summary: dict[str, Any], found: dict[str, Any]) -> None:
    say(summary["message"])
    describe(summary, [])
    if book := found.get("ledger"):
        _totals(book, summary["traffic"])
        _agents(book)
        _links(book)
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


def _totals(book: dict[str, Any], traffic: dict[str, Any]) -> None:
    columns = {"bits_per_round": "bits a round", "bits_per_second": f"bit/s at T = {book['period']:.4g} s"}
    columns |= {"wall_bits_per_second": "bit/s by the wall clock"} if book["wall_seconds"] else {}
    say("\nOne agent's message on one link (the mean)")
    rows = [(name, *(_rate(book["layers"], layer, key) for key in columns)) for layer, name in LAYERS.items()]
    table([("", *columns.values()), *rows])
    if book["layers"]["wire"] and not book["wall_seconds"]:
        say("  TCP sends fewer ACKs at full speed. To size a link, measure with --realtime.")
    parts = {PARTS[part]: count for part, count in book["parts"].items() if count is not None}
    if whole := sum(parts.values()):
        say("\nAll links, all rounds")
        parts["wire" if traffic["wire_bytes_total"] else "frames (the kernel counted nothing)"] = whole
        table([("", "bytes", "share"), *((name, f"{n:,.0f}", f"{n / whole:.1%}") for name, n in parts.items())])
    apart = {
        "control plane, TCP payload in bytes": book["control_bytes"],
        "frame bytes discarded by rollbacks": book["discarded_bytes"] or None,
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


def _agents(book: dict[str, Any]) -> None:
    layers = ("entropy", "codes", "frame", "tcp_payload", "wire")
    rows: list[tuple[object, ...]] = [
        (
            each["agent"] if each["name"] == str(each["agent"]) else f"{each['agent']} {each['name']}",
            each.get("host", "-"),
            *(_rate(each["rates"], layer) for layer in layers),
            *(_rate(each["rates"], layer, "bits_per_second") for layer in ("codes", "wire")),
            f"{each['clipped']:,}",
            f"{each['silent_frames']:,}",
            f"{each['late_rounds']:,}",
        )
        for each in book["agents"]
    ]
    header = (
        "agent",
        "host",
        "entropy",
        "codes",
        "frame",
        "TCP",
        "wire",
        "code bit/s",
        "wire bit/s",
        "clipped",
        "silent",
        "late",
    )
    _listing("By agent, in bits a round (TCP and wire: all its outgoing links)", header, rows, (0, 1))


def _links(book: dict[str, Any]) -> None:
    rows: list[tuple[object, ...]] = []
    for link in book["links"]:
        ends = link["connections"][-1] if link["connections"] else {}
        where = " > ".join(f"{ends[f'{e}_host']}:{ends[f'{e}_port']}" for e in ("from", "to") if f"{e}_host" in ends)
        earlier = len(link["connections"]) - 1
        rows.append(
            (
                f"{link['from']}:{link['to']}",
                f"{link['frames']:,}",
                *(_rate(link["rates"], layer) for layer in ("codes", "frame", "tcp_payload", "wire")),
                _rate(link["rates"], "wire", "bits_per_second"),
                f"{link['resent_bytes']:,}",
                (where or "-") + f" (and {earlier} before)" * (earlier > 0),
            )
        )
    header = ("link", "frames", "codes", "frame", "TCP", "wire", "wire bit/s", "resent B", "publisher > subscriber")
    _listing("By link, in bits a round", header, rows, (0, 8))


def _cost(cost: dict[str, Any], summary: dict[str, Any]) -> str:
    target = f"A relative error of {cost['accuracy']:g}"
    if summary["relative_error"] is None:
        return f"{target} cannot be judged, since the optimum is not known. Set problem.optimum."
    if not cost["reached"]:
        return f"{target} was not reached: the run ended at {summary['relative_error']:.2g}."
    first, known = cost["earliest_round"], cost["round"]
    when = f"at round {known:,}" if first == known else f"between rounds {first:,} and {known:,}. Up to the latter"
    wire = "not measured" if cost["wire_bytes_total"] is None else f"{size(cost['wire_bytes_total'])} in all"
    return (
        f"{target} was reached for good {when}: {number(cost['code_bits_per_agent'])} code bits "
        f"an agent; on the wire, {wire}; {number(cost['seconds'])} s at the period T, "
        f"{cost['wall_seconds']:.2f} s by the clock."
    )
