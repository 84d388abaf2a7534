"""Prints how a packet capture compares with the ledger."""

from typing import Any

from .terminal import say, table, warn

_MOST_ROWS = 200
_APART = {
    "retransmitted_bytes": "bytes of TCP retransmissions, within the captured wire bytes",
    "later_bytes": "bytes after the ledger's last count, such as closing packets, left out",
    "repeated_packets": "packets seen again on another interface, left out",
}


def _row(name: str, counts: dict[str, Any]) -> tuple[str, ...]:
    payload, wire = counts.get("packets") or counts["tcp_payload_bytes"], counts["wire_bytes"]
    return (
        name,
        *(f"{pair[side]:,}" for pair in (payload, wire) for side in ("ledger", "capture")),
        f"{wire['ledger'] / wire['capture'] - 1:+.1%}" if wire["capture"] else "-",
        f"{counts['frames_equal']:,}" if counts["frames_equal"] else "-",
        "differs" if counts["problem"] else "agrees",
    )


def show_comparison(found: dict[str, Any]) -> None:
    say(f"\nAgainst the capture, which holds {found['links_seen']:,} of {found['links_in_run']:,} links")
    links = sorted(found["links"], key=lambda link: not link["problem"])[:_MOST_ROWS]
    counted = "datagrams sent" if "packets" in found else "TCP payload bytes"
    header = ("link", counted, "captured", "wire bytes", "captured", "difference", "equal frames", "")
    table([header, *(_row(f"{link['from']}:{link['to']}", link) for link in links), _row("all", found)], (0, 7))
    for key, meaning in _APART.items():
        if found.get(key):
            say(f"  {found[key]:,} {meaning}.")
    if (packets := found.get("packets")) and packets["arrived"] < packets["ledger"]:
        say(f"  {packets['arrived']:,} datagrams arrived. A capture past the place of the losses holds only those.")
    if any(link["frames_equal"] is None for link in found["links"]):
        say("  Frames are compared only on plain links (--plain-links), captured whole from their start.")
    if found["ok"]:
        say("The capture agrees with the ledger.")
    else:
        warn(f"The capture differs from the ledger. {found['problem']}")
