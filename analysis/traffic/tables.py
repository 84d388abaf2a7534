"""The ledger as tables, which `qdpd inspect` prints and the report page shows."""

from statistics import median

from ...protocol.display import Column, Fact, Table, number, size
from ...scenarios.files import counted
from ..saved import SavedRun
from .accuracy import formula_wire_bytes
from .ledger import Layer, Layers, Ledger, LinkEntry, Part, Rates

_LABELS: dict[Layer | Part, str] = {
    "formula": "the QDPD paper's formula",
    "entropy": "entropy of the codes",
    "codes": "packed codes",
    "frame": "frame",
    "tcp_payload": "TCP payload",
    "wire": "on the wire",
    "line": "with start and stop bits",
    "frame_overhead": "frame count and padding",
    "header": "packet headers",
    "check": "checksums",
    "resent": "retransmissions and retransmit requests",
    "discarded": "rolled back, or part of no logged round",
    "zeromq": "framing, handshake and encryption",
    "subscriptions": "handshake in the other direction",
    "headers": "network headers, and any ACKs",
}
_HEADINGS: dict[Layer, str] = {"codes": "codes", "frame": "frame", "tcp_payload": "TCP", "wire": "wire", "line": "line"}
_MOST_SLOW_LINKS = 4
IN_JSON = "the output of --json"


class Account:
    """A run's ledger, completed by a formula's estimate wherever the wire was not measured.

    Every traffic table and figure takes its total from here, so that they agree.
    """

    def __init__(self, run: SavedRun, ledger: Ledger) -> None:
        self.run, self.ledger, summary = run, ledger, run.summary
        measured = summary.traffic.wire_bytes_total
        self.is_measured = measured is not None
        self.by_formula = "" if self.is_measured else ", by formula"
        """The suffix for the label of a wire count."""
        self.wire_bytes = measured or formula_wire_bytes(run, summary.rounds, summary.traffic.link_bytes_total)
        self.medium_bits = run.scenario.medium.bits_per_byte * self.wire_bytes
        """The wire's bytes in bits, with a serial bus's start and stop bits."""
        self.bus_rate = run.scenario.link.rate if run.scenario.medium.is_bus else None
        self.keeps_own_pace = ledger.seconds > 1.01 * ledger.rounds * ledger.period
        """Whether the rounds took longer than the period. Rates are then based on the actual duration."""

    def layers(self) -> dict[str, Rates]:
        """Returns the mean size of one message at each layer that is known, keyed by the layer's label."""
        ledger = self.ledger
        known = {_LABELS[layer]: rates for layer, rates in ledger.layers.items() if rates}
        if not self.is_measured and self.wire_bytes:
            copies = len(ledger.agents if ledger.is_one_broadcast else ledger.links)
            outer: dict[Layer, float] = {"wire": 8 * self.wire_bytes / copies, "line": self.medium_bits / copies}
            for layer, bits in outer.items():
                if layer in ledger.layers:
                    known[_LABELS[layer] + self.by_formula] = Rates(bits / ledger.rounds, bits / ledger.seconds, None)
        return known

    def bus_fact(self) -> Fact | None:
        if not self.bus_rate:
            return None
        late = "no round counts as late, since the run did not keep to a clock"
        if self.run.wire.is_overheard:
            late = "a listener cannot tell which rounds were late"
        elif self.run.summary.keeps_time:
            late = f"{self.run.summary.late_rounds:,} of {counted(self.ledger.rounds, 'round')} were late"
        share = self.medium_bits / (self.bus_rate * self.ledger.seconds)
        return Fact("bus in use", f"{share:.0%}", late, f"of {number(self.bus_rate)} bit/s", is_headline=True)

    def tables(self) -> list[Table]:
        return [self._layers_table(), self._parts_table(), self._other_counts()]

    def _layers_table(self) -> Table:
        ledger = self.ledger
        columns = [Column("layer", is_text=True), Column("bits per round"), Column("bit/s")]
        if ledger.wall_seconds and self.is_measured:
            columns.append(Column("bit/s by the wall clock"))
        rows = [
            (label, rates.bits_per_round, rates.bits_per_second, rates.wall_bits_per_second)[: len(columns)]
            for label, rates in self.layers().items()
        ]
        notes = [f"The bit/s are at one round per period of {number(ledger.period)} s."]
        if self.keeps_own_pace:
            notes = [f"The bit/s are at the {number(ledger.seconds / ledger.rounds)} s that a round took on average."]
        if any(link.handshake_bytes.wire for link in ledger.links):
            notes.append("The handshakes before round 0 count in the bits per round, and not in the bit/s.")
        if ledger.layers["tcp_payload"] and not ledger.wall_seconds:
            notes.append("TCP sends fewer acknowledgements (ACKs) at full speed. To size a link, use --realtime.")
        waits = {(link.sender, link.receiver): link.wait_seconds or 0.0 for link in ledger.links}
        for sender, receiver in ledger.slow_links[:_MOST_SLOW_LINKS]:
            notes.append(
                f"The link {sender}:{receiver} holds the others up: each frame takes {waits[sender, receiver]:.2g} s "
                f"on it, and {median(waits.values()):.2g} s on the median link."
            )
        if bus := self.bus_fact():
            notes.append(f"The bus had {bus.value} {bus.unit} in use, and {bus.remark}.")
        where = "the bus" if ledger.is_one_broadcast else "one link"
        return Table(f"One agent's message on {where} (the mean)", columns, rows, notes=notes)

    def _parts_table(self) -> Table:
        """Returns a table of the parts that add up to the wire bytes. It has no rows if nothing was sent."""
        parts, total = self.ledger.parts, self.wire_bytes
        if not self.is_measured and self.run.scenario.link.overhead_bytes is not None:  # The user's figure applies.
            parts = {"codes": parts["codes"], "frame_overhead": parts["frame_overhead"]}
        counts = {_LABELS[part]: round(count) for part, count in parts.items() if count}
        if not self.is_measured and total > sum(counts.values()) + 1:
            counts["what the network adds, by formula"] = total - sum(counts.values())
        counts[f"total on the wire{self.by_formula}"] = total
        rows = [(name, count, f"{count / total:.1%}") for name, count in counts.items() if total]
        once = "once, since all agents hear it" if self.ledger.is_one_broadcast else "once per link that it crosses"
        columns = [Column("part", is_text=True), Column("bytes"), Column("share")]
        note = f"That is {size(total)}. A message counts {once}."
        return Table("All agents, all rounds", columns, rows, notes=[note])

    def _other_counts(self) -> Table:
        ledger, traffic = self.ledger, self.run.summary.traffic
        can_lose = "check" in ledger.parts and not self.run.wire.is_overheard  # A listener cannot count losses.
        counts = {
            "start and stop bits": self.medium_bits - 8 * self.wire_bytes or None,
            "packets sent, once per receiver": traffic.packets_sent if can_lose else None,
            "packets lost": traffic.packets_lost if can_lose else None,
            "bytes to and from the coordinator, which starts and stops the run": ledger.control_bytes,
            "frame bytes discarded by rollbacks": ledger.discarded_bytes or None,
            "malformed frames refused": traffic.refused_frames or None,
            "control messages and connections refused": traffic.refused_messages or None,
        }
        rows = [(name, count) for name, count in counts.items() if count is not None]
        return Table("Other counts", [Column("", is_text=True), Column("count")], rows)


def _outer_layers(ledger: Ledger) -> list[Layer]:
    """Returns the measured layers, from the codes outwards."""
    return [layer for layer in _HEADINGS if ledger.layers.get(layer)]


def _sizes(rates: Layers, layers: list[Layer]) -> list[float | None]:
    """Returns the bits per round in each of these layers, and then the bit/s in the last."""
    found = [rates[layer] for layer in layers]
    per_round = [known.bits_per_round if known else None for known in found]
    return [*per_round, found[-1].bits_per_second if found[-1] else None]


def _size_columns(layers: list[Layer]) -> list[Column]:
    return [*(Column(_HEADINGS.get(layer, layer)) for layer in layers), Column(f"{_HEADINGS[layers[-1]]} bit/s")]


def agents_table(ledger: Ledger) -> Table:
    layers: list[Layer] = ["entropy", *_outer_layers(ledger)]
    columns = [Column("agent", is_text=True), Column("host", is_text=True), *_size_columns(layers)]
    columns += [Column("clipped codes"), Column("silent frames"), Column("late rounds")]
    rows = [
        (
            entry.name if entry.name == str(entry.agent) else f"{entry.agent} {entry.name}",
            entry.host,
            *_sizes(entry.rates, layers),
            entry.clipped,
            entry.silent_frames,
            entry.late_rounds,
        )
        for entry in ledger.agents
    ]
    title = "By agent, in bits per round"
    if not ledger.is_one_broadcast:
        title += f" ({'' if ledger.per_link else 'past the frame: '}all its outgoing links)"
    return Table(title, columns, rows, complete_in=IN_JSON)


def links_table(ledger: Ledger) -> Table:
    layers = _outer_layers(ledger)
    columns = [Column("link", is_text=True), Column("frames"), *_size_columns(layers), Column("retransmitted B")]
    columns += [Column("lost"), Column("wait, ms", 3), Column("sender > receiver", is_text=True)]
    rows = [
        (
            f"{link.sender}:{link.receiver}",
            link.frames,
            *_sizes(link.rates, layers),
            link.resent_bytes,
            link.packets_lost,
            link.wait_seconds and 1000 * link.wait_seconds,
            _addresses(link),
        )
        for link in ledger.links
    ]
    notes = ["On the bus, all of an agent's links show the same broadcast."] if ledger.is_one_broadcast else []
    return Table("By link, in bits per round", columns, rows, notes=notes, complete_in=IN_JSON)


def _addresses(link: LinkEntry) -> str | None:
    """Returns the addresses of the link's last connection, and the number of earlier connections."""
    if not link.connections:
        return None
    *earlier, last = link.connections
    text = f"{last.from_host}:{last.from_port}"
    if last.to_host is not None:
        text += f" > {last.to_host}:{last.to_port}"
    return f"{text} (and {len(earlier)} before)" if earlier else text
