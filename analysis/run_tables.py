"""The tables that describe a run. Each is built once here, and shown both in the terminal and on the report page."""

from collections.abc import Iterator
from dataclasses import replace

from ..agent.links import MEDIA
from ..protocol.display import Column, Fact, Table, cut, number, size
from ..scenarios.files import counted
from ..scenarios.problems.answer import Solution
from ..store.log.bodies import LISTENER
from ..store.summary import Summary
from .traffic.accuracy import SETTLED_ERROR, CostToAccuracy, Settling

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
    elif summary.realtime:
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
        return f"{target} cannot be judged, since the optimum is not known. Set problem.optimum."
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
