"""The tables that describe a run and its ledger. Each is built once here, for both the terminal and the report page."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from ..agent.links import MEDIA
from ..protocol.display import Column, Fact, Table, cut, number, size
from ..scenarios.files import counted
from ..scenarios.problems.answer import Solution
from ..store.log.bodies import LISTENER
from ..store.summary import Summary
from .saved import SavedRun
from .traffic.accuracy import SETTLED_ERROR, CostToAccuracy, Settling, formula_wire_bytes
from .traffic.ledger import Layer, Layers, Ledger, LinkEntry, Part, Rates

_LONGEST_EVENT = 120
_FAR_OFF = 1e-2
"""The relative error above which an answer is said to be far from the optimum."""


def run_facts(summary: Summary, formula_wire_bytes: int | None = None) -> list[Fact]:
    """Lists a run's accuracy, time and traffic. `formula_wire_bytes` is used if the wire was not measured."""
    facts = list(_accuracy_facts(summary))
    if summary.rounds:
        facts += [*_time_facts(summary), *_traffic_facts(summary, formula_wire_bytes)]
    return facts


def _accuracy_facts(summary: Summary) -> Iterator[Fact]:
    has_error = summary.error is not None
    if has_error:
        absolute = f"absolute {number(summary.error, 2)}"
        yield Fact("relative error", number(summary.relative_error, 2), absolute, is_headline=True)
    if summary.x is not None:
        residual = "" if summary.engine == LISTENER else f"residual {number(summary.residual, 2)}"
        yield Fact("disagreement", number(summary.disagreement, 2), residual, is_headline=not has_error)
    if summary.objective is not None or summary.objective_gap is not None:
        gap = "" if summary.objective_gap is None else f"optimality gap {number(summary.objective_gap, 2)}"
        if summary.objective is None:
            yield Fact("objective", "not known", gap)
        else:
            yield Fact("objective", number(summary.objective, 9), gap, summary.kind.objective_note)
    if summary.test is not None:
        score = f"{summary.test_metric} {number(summary.test, 6)}"
        yield Fact("test", f"{score} on {number(summary.test_rows)} held-out rows")
    if summary.absent:
        yield Fact("agents gone", cut(", ".join(map(str, summary.absent)), _LONGEST_EVENT), "left out of the answer")


def _time_facts(summary: Summary) -> Iterator[Fact]:
    seconds, agents = summary.seconds, counted(len(summary.names), "agent")
    where = {"memory": "in one process", LISTENER: "heard on a bus"}.get(summary.engine or "", "as processes")
    yield Fact("rounds", f"{summary.rounds:,}", f"ran for {seconds.rounds:.2f} s, {agents} {where}", is_headline=True)
    pace = f"a period of {summary.period:.4g} s, with {counted(summary.late_rounds, 'late round')}"
    if seconds.simulated is not None:
        yield Fact("simulated", f"it would take {number(seconds.simulated)} s in real time, at {pace}")
    elif summary.realtime and summary.engine != LISTENER:  # A listener cannot tell which rounds were late.
        yield Fact("real time", pace)


def _traffic_facts(summary: Summary, formula_wire_bytes: int | None) -> Iterator[Fact]:
    traffic, work, agents = summary.traffic, summary.work, len(summary.names)
    wire, where = traffic.wire_bytes_total, "on the wire"
    if wire is None:
        wire, where = formula_wire_bytes, "on the wire, by formula"
    if not summary.links:
        per_round = in_all = "no links, so nothing is sent"
    elif wire is None:
        per_round = in_all = "the wire was not measured"
    else:
        medium = MEDIA[summary.medium or "zeromq"]
        copies, sender = (agents, "agent") if medium.is_bus else (summary.links, "link")
        per_round = f"{number(8 * wire / summary.rounds / copies)} bits per {sender} {where}"
        if medium.bits_per_byte > 8:
            per_round += ", plus start and stop bits"
        in_all = f"{size(wire)} {where}, from all agents"
    unit = "code bits per agent, over all its links" if summary.per_link else "code bits per agent"
    yield Fact("each round", number(traffic.code_bits), per_round, unit, is_headline=True)
    yield Fact("in all", number(traffic.code_bits_total / agents), in_all, "code bits per agent", is_headline=True)
    if traffic.tuning_bits is not None:
        yield Fact("set-up", _set_up_bits(traffic.tuning_bits, traffic.standardizing_bits))
    if traffic.packets_lost:
        share = f"{traffic.packets_lost / traffic.packets_sent:.1%}"
        yield Fact("packets", f"{traffic.packets_sent:,} sent, {traffic.packets_lost:,} lost", share)
    if work.gradients is not None:
        yield Fact("work", f"{number(work.gradients)} gradients and {number(work.hessians)} Hessians per agent")


def _set_up_bits(for_parameters: float, for_standardizing: float | None) -> str:
    text = f"{number(for_parameters)} bits per agent to choose parameters"
    return f"{text}, and {number(for_standardizing)} to standardize" if for_standardizing else text


def answer_tables(summary: Summary, *, is_standardized: bool = False, has_regularizer: bool = False) -> list[Table]:
    """Returns the answer's tables, with any warning on the first. The keywords affect only columns' explanations."""
    if summary.x is None:
        return []
    solution = Solution(
        x=summary.x,
        x_agents=summary.x_agents or (),
        optimum=summary.optimum,
        names=summary.names,
        absent=summary.absent or (),
        is_standardized=is_standardized,
        has_regularizer=has_regularizer,
    )
    first, *others = summary.kind.tables(solution, summary.section)
    return [replace(first, warning=f"{_answer_warning(summary)} {first.warning}".strip()), *others]


def _answer_warning(summary: Summary) -> str:
    """Returns a warning if the answer should not be trusted, or "" if it converged and nothing contradicts it."""
    error, has_converged = summary.relative_error, summary.status == "converged"
    if error is not None and not error < _FAR_OFF:
        cause = "" if has_converged else "The run has not converged. "
        return f"{cause}These values are far from the optimum: their relative error is {number(error, 2)}."
    if has_converged:
        return "These values are in doubt, for the reason given above." if summary.doubt else ""
    if error is None:
        return "The run has not converged, and these values may be far from the optimum."
    return f"The stop rule has not confirmed convergence. These values have a relative error of {error:.2g}."


def events_table(events: list[Settling]) -> Table:
    """Shows how the run settled after each event. The events are numbered as in the figures."""
    lead = (
        f"After an event, the run has settled once its relative error stays below {SETTLED_ERROR:g} until the next.\n"
        "Errors are against the problem as it then stands."
    )
    columns = [Column("event", is_text=True), Column("round"), Column("greatest relative error", 2)]
    columns += [Column("rounds to settle"), Column("seconds to settle", 3)]
    rows = []
    for place, event in enumerate(events, 1):
        peak, rounds = event.peak_relative_error, event.settling_rounds
        settling = "not settled" if rounds is None and peak is not None else rounds
        seconds = event.settling_seconds
        rows.append((f"{place}. {cut(event.event, _LONGEST_EVENT)}", event.round, peak, settling, seconds))
    return Table("Events", columns, rows, lead=lead, complete_in="the output of `qdpd inspect --json`")


def accuracy_sentence(accuracy: float, cost: CostToAccuracy | None, final_error: float | None) -> str:
    target = f"A relative error of {accuracy:g}"
    if final_error is None:
        return f"{target} cannot be judged, since the optimum is not known. A scenario may state it as problem.optimum."
    if cost is None:
        return f"{target} was not reached: the run ended at {final_error:.2g}."
    first, known = cost.earliest_round, cost.round
    when = f"at round {known:,}" if first == known else f"between rounds {first:,} and {known:,}. Up to the latter"
    wire = "not measured" if cost.wire_bytes_total is None else f"{size(cost.wire_bytes_total)} in all"
    resent = f" and {number(cost.resent_bits_per_agent)} retransmitted" if cost.resent_bits_per_agent else ""
    set_up = ""
    if cost.tuning_bits is not None:
        set_up = f", after {_set_up_bits(cost.tuning_bits, cost.standardizing_bits)}"
    return (
        f"{target} was reached for good {when}: {number(cost.code_bits_per_agent)} code bits "
        f"per agent{resent}{set_up}; on the wire, {wire}; {number(cost.seconds)} s at the period T, "
        f"{number(cost.wall_seconds)} s by the clock."
    )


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
        if len({epoch.engine for epoch in self.run.wire.epochs()}) > 1:
            notes.append("Some rounds ran in memory and sent nothing, so every figure for the wire is too low.")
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
