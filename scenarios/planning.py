"""Turns a scenario and the agents' set-up reports into the plan, in which every "auto" has a value."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import exp
from operator import attrgetter
from typing import TypeAlias

from msgspec import structs

from ..agent.build import build_range, method_kind, range_kind
from ..protocol.coding.frames import Channels, Layout
from ..protocol.control.messages import MAX_MESSAGE_BYTES, Sizes
from ..protocol.couplings import Couplings
from ..protocol.errors import InputError
from ..protocol.plan import Plan, Timeline, widest_layout
from ..protocol.quantizers.base import FLOAT64_LEVELS, QuantizerSetup
from ..protocol.serialization import Keys, checked
from .auto.context import Context, CurvatureEstimate, Survey
from .auto.rules import choose
from .combinations import Combination, check_combination
from .inputs import Inputs
from .loading import changed
from .schema import Scenario, Stop, keys_of

_MOST_HELD_WINDOWS = 100_000

AskChannels: TypeAlias = Callable[[Keys, float, float], Channels]
"""Asks the agents what a user's method sends, given its tuning, the edges' weight and the problem's scale."""


def _uses_pace(inputs: Inputs) -> bool:
    kind = range_kind(inputs.parts["quantizer"])
    return kind.uses_pace() or not kind.is_predictable


def wants_hessians(inputs: Inputs) -> bool:
    """Tells whether any "auto" needs the agents' Hessians. If none does, each agent reports only a few numbers."""
    keys, part = list(method_kind(inputs.parts["algorithm"]).needs.hessians_for), inputs.parts["quantizer"]
    if keys and inputs.graph.size == 1:  # With a single agent, every parameter depends on the cost alone.
        return True
    keys = [key for key in keys if key != "quantizer.pace" or _uses_pace(inputs)]
    keys += ["quantizer.decay"] if range_kind(part).shrinks or not range_kind(part).is_predictable else []
    return any(attrgetter(key)(inputs.scenario) == "auto" for key in keys)


def make_plan(inputs: Inputs, reports: Sequence[Sizes], ask_channels: AskChannels) -> tuple[Scenario, Plan, Survey]:
    scenario, parts, couplings = inputs.scenario, inputs.parts, list(inputs.problem.couplings)
    if couplings:  # Each agent has reported only its own part of x.
        reports = [structs.replace(report, n=sum(item.length for item in couplings)) for report in reports]
    survey = Survey(inputs.graph, inputs.problem.specs(), reports)
    check_combination(Combination(scenario, inputs.problem, parts["algorithm"], inputs.graph, reports))
    _check_optimum(scenario, survey.dimension)
    method, quantizer = method_kind(parts["algorithm"]), range_kind(parts["quantizer"])
    levels = method.levels(survey.dimension, bool(inputs.problem.term_spec or couplings))
    if levels and inputs.source.tables.get("quantizer", {}).get("levels") is None:
        scenario = changed(scenario, quantizer={"levels": levels})
    given = keys_of(scenario.algorithm, method.parameters)
    range_keys = keys_of(scenario.quantizer, quantizer.parameters)
    timeline = Timeline(inputs.timeline.stages, any(report.varies for report in reports))
    streams = inputs.streams
    range_params = checked(range_keys, quantizer.parameters)
    context = Context(
        scenario=scenario,
        survey=survey,
        curvature=CurvatureEstimate(survey, inputs.problem.cost_kind, scenario.problem),
        range=quantizer,
        given=given,
        period=scenario.algorithm.period,
        timeline=timeline,
        streams=streams,
        share_sent=(quantizer.codes_sent(range_params, survey.dimension) or survey.dimension) / survey.dimension,
    )
    choice, step, decay = choose(context, method)

    tuning = given | choice.keys
    channels = method.channels(checked(tuning, method.parameters), survey.dimension)
    channels = channels or ask_channels(tuning, choice.weight, survey.scale)
    if streams != "broadcast" and not (couplings and method.needs.turns):  # A link's frame holds all channels.
        channels = replace(channels, first_round=[list(channels.sizes)], later_rounds=[list(channels.sizes)])
    pace, seed = choice.pace if scenario.quantizer.pace == "auto" else scenario.quantizer.pace, scenario.algorithm.seed
    setup = QuantizerSetup(
        scenario.quantizer.levels, step, exp(-decay), survey.scale, pace, channels.are_differences, seed
    )
    coder = build_range(parts["quantizer"], range_keys, setup, inputs.plugins)

    def layout_of(sizes: dict[str, int]) -> Layout:
        counts = {name: count for name, n in sizes.items() if (count := quantizer.codes_sent(range_params, n))}
        return Layout(
            sizes=sizes,
            first_round=channels.first_round,
            later_rounds=channels.later_rounds,
            levels=coder.levels,
            packing="fixed" if coder.levels == FLOAT64_LEVELS else scenario.quantizer.packing,
            side_floats=coder.side_floats,
            may_be_silent=coder.may_be_silent or channels.may_be_withheld,
            streams=streams,
            has_indices=any(map(coder.shows_indices, set(channels.sizes.values()))),
            codes_sent=counts or None,
        )

    layout, link_layouts = layout_of(channels.sizes), defaultdict[int, dict[int, Layout]](dict)
    if couplings and layout.is_per_link:
        whole = Couplings(couplings)
        for sender, receiver in (inputs.graph.arcs + 1).tolist():
            link_layouts[sender][receiver] = layout_of(dict.fromkeys(layout.sizes, len(whole.shared(sender, receiver))))
    budget = inputs.budget(widest_layout(layout, link_layouts))
    frame_bytes = budget.frame_bytes
    if frame_bytes * scenario.stop.check_every > MAX_MESSAGE_BYTES // 2:
        most = max(1, MAX_MESSAGE_BYTES // 2 // frame_bytes)
        raise InputError(f"A window of frames this large is too much to report. Set stop.check_every = {most}.")
    # A bit-rate limit sets the period from the frame size. Tune again, since QDPD's gain depends on the period.
    if (period := budget.period) != context.period:
        tuning = given | choose(replace(context, period=period), method).choice.keys
    resolved = changed(
        scenario,
        network={"weight": choice.weight},
        algorithm={"period": period, **tuning},
        quantizer={"step": step, "decay": decay} | ({"pace": pace} if _uses_pace(inputs) else {}),
    )
    plan = Plan(
        agents=inputs.graph.size,
        dimension=survey.dimension,
        period=period,
        algorithm=parts["algorithm"],
        tuning=tuning,
        quantizer=parts["quantizer"],
        quantizer_keys=range_keys,
        quantizer_setup=setup,
        layout=layout,
        seed=scenario.algorithm.seed,
        timeline=timeline,
        network=inputs.network(period),
        sample_seed=scenario.problem.seed if survey.is_sampled else None,
        is_smooth=not (inputs.problem.term_spec or survey.has_kinks or survey.is_sampled),
        link_layouts=dict(link_layouts),
        couplings=couplings,
    )
    return resolved, plan, survey


def _check_optimum(scenario: Scenario, dimension: int) -> None:
    optimum = scenario.problem.optimum
    if isinstance(optimum, list) and len(optimum) != dimension:
        raise InputError(f"problem.optimum has {len(optimum)} values, and x has {dimension}. Correct or remove it.")


def check_held_reports(scenario: Scenario, plan: Plan) -> None:
    """Refuses a run whose agents would have to keep too many reports until its end."""
    windows = scenario.stop.rounds_allowed(plan.period) // scenario.stop.check_every
    if scenario.link.telemetry == "after" and windows > _MOST_HELD_WINDOWS:
        raise InputError(
            f'With link.telemetry = "after", each agent would keep {windows:,} reports, and the limit is '
            f"{_MOST_HELD_WINDOWS:,}. Lower stop.rounds or stop.seconds, or raise stop.check_every."
        )


def plan_notices(scenario: Scenario, plan: Plan) -> Iterator[str]:
    """Yields a notice for each setting that would end a run too soon or too late, or stop it tracking a change."""
    timeline, stop, rounds = plan.timeline, scenario.stop, scenario.stop.rounds_allowed(plan.period)
    has_default_length = stop.seconds is None and stop.rounds == Stop().rounds
    if timeline.stages and timeline.last_round >= rounds:
        key = "stop.rounds" if rounds == stop.rounds else "stop.seconds"
        yield f"{key} ends the run at round {rounds:,}, before its last event, at {timeline.last_round:,}, can act."
    if has_default_length and scenario.runs_to_its_limit(timeline):
        yield (
            f"The cost may change at any time, so the run takes all {rounds:,} rounds. To end sooner, set "
            "stop.seconds, or mark the last change with an [[event]] that has only a round."
        )
    if has_default_length and scenario.link.telemetry == "after":
        yield (
            f'With link.telemetry = "after" the run cannot stop early, so it takes all {rounds:,} rounds '
            f"({rounds * plan.period:,.0f} s in real time). Set stop.rounds or stop.seconds."
        )
    if scenario.link.max_packet or scenario.link.duty:
        yield "link.max_packet and link.duty are for the nodes of `qdpd plan`, and have no effect on this run."
    if advice := range_advice(plan):
        yield advice


def range_advice(plan: Plan) -> str | None:
    kind = range_kind(plan.quantizer)
    if plan.timeline and not (kind.is_predictable and kind.zooms_out):
        return (
            f"To follow a change, the range must be able to grow again. If {plan.quantizer.name} cannot, set "
            'quantizer.range = "tracking".'
        )
    return None
