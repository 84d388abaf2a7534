"""The ledger as tables, which `qdpd inspect` prints and the report page shows."""

from statistics import median

from ...protocol.display import NOTHING, Cell, Column, Fact, Facts, Table
from ...store.summary import Traffic
from .ledger import Layer, Layers, Ledger, LinkEntry, Part

_LABELS: dict[Layer | Part, str] = {
    "formula": "paper's formula (not measured)",
    "entropy": "entropy of the codes",
    "codes": "packed codes",
    "frame": "frame",
    "tcp_payload": "TCP payload",
    "wire": "wire, with headers and ACKs",
    "line": "line, with start and stop bits",
    "frame_overhead": "frame count and padding",
    "header": "packet headers",
    "check": "checksums",
    "resent": "retransmitted frames",
    "discarded": "frames of rounds that were rolled back",
    "zeromq": "ZeroMQ framing, handshake and encryption",
    "subscriptions": "handshake and subscriptions, upstream",
    "headers": "Ethernet, IP and TCP headers, and ACKs",
}
_LABELS_WITHOUT_ZEROMQ: dict[Layer | Part, str] = _LABELS | {
    "wire": "wire, with headers and retransmissions",
    "resent": "retransmissions and requests for them",
    "zeromq": "the medium's framing and handshake",
    "subscriptions": "sent upstream",
    "headers": "network headers",
}
_HEADINGS: dict[Layer, str] = {"codes": "codes", "frame": "frame", "tcp_payload": "TCP", "wire": "wire", "line": "line"}
_MOST_SLOW_LINKS = 4
IN_JSON = "the output of --json"


def label(ledger: Ledger, key: Layer | Part) -> str:
    """Returns the name of a layer or a part, as it applies to the run's medium."""
    return (_LABELS if ledger.medium == "zeromq" else _LABELS_WITHOUT_ZEROMQ)[key]


def _shown_layers(ledger: Ledger) -> list[Layer]:
    has_tcp = ledger.medium == "zeromq" or ledger.layers["tcp_payload"]
    return [layer for layer in ledger.layers if has_tcp or layer != "tcp_payload"]


def _per_round(layers: Layers, layer: Layer) -> float | None:
    return rates.bits_per_round if (rates := layers[layer]) else None


def _per_second(layers: Layers, layer: Layer) -> float | None:
    return rates.bits_per_second if (rates := layers[layer]) else None


def layers_table(ledger: Ledger) -> Table:
    """Shows a message's mean size at each layer, from the paper's formula to the wire."""
    pace = f"T = {ledger.period:.4g} s"
    if ledger.seconds > 1.01 * ledger.rounds * ledger.period:
        pace = f"{ledger.seconds / ledger.rounds:.4g} s per round"
    columns = [Column("", is_text=True), Column("bits per round"), Column(f"bit/s at {pace}")]
    if ledger.wall_seconds:
        columns.append(Column("bit/s by the wall clock"))
    rows = []
    for layer in _shown_layers(ledger):
        cells: list[Cell] = [NOTHING if layer in ("formula", "entropy") else "not measured", None, None]
        if rates := ledger.layers[layer]:
            cells = [rates.bits_per_round, rates.bits_per_second, rates.wall_bits_per_second]
        rows.append([label(ledger, layer), *cells][: len(columns)])
    where = "the bus" if ledger.is_one_broadcast else "one link"
    return Table(f"One agent's message on {where} (the mean)", columns, rows, notes=_notes_on_layers(ledger))


def _notes_on_layers(ledger: Ledger) -> list[str]:
    notes = []
    if any(link.handshake_bytes.wire for link in ledger.links):
        notes.append("The handshakes before round 0 count in the bits per round, and not in the bit/s.")
    if ledger.layers["tcp_payload"] and not ledger.wall_seconds:
        notes.append("TCP sends fewer ACKs at full speed. To size a link, measure with --realtime.")
    waits = {(link.sender, link.receiver): link.wait_seconds or 0.0 for link in ledger.links}
    for sender, receiver in ledger.slow_links[:_MOST_SLOW_LINKS]:
        notes.append(
            f"The link {sender}:{receiver} holds the others up: each frame takes {waits[sender, receiver]:.2g} s on "
            f"it, and {median(waits.values()):.2g} s on the median link."
        )
    return notes


def parts_table(ledger: Ledger) -> Table:
    """Splits the bytes of all links into parts that add up. It has no rows if nothing was sent."""
    always = ("codes", "resent") if ledger.medium == "zeromq" else ("codes",)
    known = {part: count for part, count in ledger.parts.items() if count is not None}
    counts = {label(ledger, part): count for part, count in known.items() if count or part in always}
    total = sum(counts.values())
    counts["wire" if ledger.layers["wire"] else "packets (the wire was not measured)"] = total
    rows = [(name, round(count), f"{count / total:.1%}") for name, count in counts.items() if total]
    return Table("All links, all rounds", [Column("", is_text=True), Column("bytes"), Column("share")], rows)


def other_counts(ledger: Ledger, traffic: Traffic) -> Facts:
    """Lists the counts that are not part of the wire's total, where they apply."""
    can_lose = "check" in ledger.parts
    counts = {
        "start and stop bits": ledger.start_and_stop_bits,
        "packets sent, once for each receiver": traffic.packets_sent if can_lose else None,
        "packets lost": traffic.packets_lost if can_lose else None,
        "control plane, TCP payload in bytes": ledger.control_bytes,
        "frame bytes discarded by rollbacks": ledger.discarded_bytes or None,
        "malformed frames refused": traffic.refused_frames or None,
        "control messages and connections refused": traffic.refused_messages or None,
    }
    return Facts("Apart from that", [Fact(name, f"{count:,}") for name, count in counts.items() if count is not None])


def agents_table(ledger: Ledger) -> Table:
    layers = [layer for layer in _shown_layers(ledger) if layer in _HEADINGS]
    headings = ["entropy", *(_HEADINGS[layer] for layer in layers), "code bit/s", f"{_HEADINGS[layers[-1]]} bit/s"]
    columns = [Column("agent", is_text=True), Column("host", is_text=True)]
    columns += map(Column, [*headings, "clipped", "silent", "late"])
    rows = [
        (
            entry.name if entry.name == str(entry.agent) else f"{entry.agent} {entry.name}",
            entry.host,
            _per_round(entry.rates, "entropy"),
            *(_per_round(entry.rates, layer) for layer in layers),
            _per_second(entry.rates, "codes"),
            _per_second(entry.rates, layers[-1]),
            entry.clipped,
            entry.silent_frames,
            entry.late_rounds,
        )
        for entry in ledger.agents
    ]
    title = "By agent, in bits per round"
    if ledger.per_link:
        title += " (all its outgoing links)"
    elif not ledger.is_one_broadcast:
        title += " (past the frame: all its outgoing links)"
    return Table(title, columns, rows, complete_in=IN_JSON)


def links_table(ledger: Ledger) -> Table:
    layers = [layer for layer in _shown_layers(ledger) if layer in _HEADINGS]
    headings = ["frames", *(_HEADINGS[layer] for layer in layers), f"{_HEADINGS[layers[-1]]} bit/s", "resent B", "lost"]
    columns = [Column("link", is_text=True), *map(Column, headings), Column("wait, ms", 3)]
    columns.append(Column("sender > receiver", is_text=True))
    rows = [
        (
            f"{link.sender}:{link.receiver}",
            link.frames,
            *(_per_round(link.rates, layer) for layer in layers),
            _per_second(link.rates, layers[-1]),
            link.resent_bytes,
            link.packets_lost,
            link.wait_seconds and 1000 * link.wait_seconds,
            _addresses(link),
        )
        for link in ledger.links
    ]
    return Table("By link, in bits per round", columns, rows, complete_in=IN_JSON)


def _addresses(link: LinkEntry) -> str | None:
    """Returns the ends of the link's last connection, and how many came before it."""
    if not link.connections:
        return None
    *earlier, last = link.connections
    text = f"{last.from_host}:{last.from_port}"
    if last.to_host is not None:
        text += f" > {last.to_host}:{last.to_port}"
    return f"{text} (and {len(earlier)} before)" if earlier else text
