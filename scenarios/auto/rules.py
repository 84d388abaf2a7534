"""The tuning rules of the methods and the quantizer. A rule aims to be safe on every problem, not optimal for one.

σ_2 and σ_N are the second least and the greatest eigenvalue of a Laplacian, m_i is the Lipschitz constant of agent i's
gradient, and μ and h are the least and the greatest curvature. The constants were found by experiment.
"""

from collections.abc import Callable
from dataclasses import replace
from math import log, sqrt
from typing import NamedTuple, TypeAlias

import numpy as np

from ...agent.algorithms.admm import ADMM, AlternatingADMM, EdgeADMM
from ...agent.algorithms.base import AnyMethod
from ...agent.algorithms.gradient import CHOCO, LEAD, NIDS, GradientTracking, PushPull
from ...agent.algorithms.qdpd import QDPD, span_of
from ...agent.algorithms.self_tuning import SelfTuningADMM
from ...agent.plugins.adapters import UserMethod
from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ...protocol.serialization import Keys
from ..graphs.graph import Graph, extreme_eigenvalues, two_groups
from ..schema import Scenario
from .context import Choice, Context, pick
from .quadratic_model import MAX_VALUES, QuadraticModel, safe_decay, uniform_qdpd_rate

Rule: TypeAlias = Callable[[Context], Choice]
RULES: dict[type[AnyMethod], Rule] = {}

_MAX_LOOP_GAIN = 0.85
"""The limit on QDPD's loop gain α·T·w·σ_N (gain α, period T, edge weight w). Unquantized, it is stable below 1."""
_MAX_PUSH_PULL_AGENTS = 300
"""With more agents, the eigenvalues of push-pull's loop take too long."""
_HALVINGS, _BISECTIONS = 40, 5


def rule(method: type[AnyMethod]) -> Callable[[Rule], Rule]:
    """Registers a method's rule, which returns `context.choose(safe_rate, key=value)` for its "auto" keys."""
    return lambda function: RULES.setdefault(method, function)


# QDPD


def _loop_gain(context: Context) -> float:
    """Returns the loop gain α·T·w·σ_N that QDPD tolerates with the scenario's quantizer."""
    levels, survey = context.levels, context.survey
    if levels is None:
        return _MAX_LOOP_GAIN
    if not context.range.zooms_out:  # One round's rounding noise must fit in the next round's range.
        return min(0.12 * (levels - 1), 0.7)
    if context.range.rounds_at_random:
        return min(0.08 * (levels - 1) ** 1.5, 0.7)
    base = {2: 0.35, 3: 0.54, 4: 0.65}.get(levels, 0.68 if levels < 8 else 0.75)
    # Noise hurts most where all of an agent's modes lie near σ_N, as at a hub, and least on rings and grids.
    return min(base * (1.4 - 0.4 * survey.strengths.max() / survey.spectrum[1]), _MAX_LOOP_GAIN)


def _weight_and_gain(context: Context) -> Choice:
    """Chooses QDPD's edge weight w and its gain α.

    A mode with curvature h and Laplacian eigenvalue s = w·σ decays by about αT·s²/(h + s) per round, and the agents'
    mean by αT·μ. Stability fixes αT·w·σ_N, so the two slowest modes are equally fast at w·σ_2 = √(μ·h). A weight that
    is off by a factor of k takes up to k times as many rounds, but is still stable.
    """
    curvature, gain = context.curvature, context.given["gain"]
    (sigma_2, sigma_n), mu = context.survey.spectrum, curvature.pessimistic_mu()
    # A geometric range's decay limits the rate, so balance the pessimistic curvatures that the decay is chosen from.
    balance = sqrt(mu * curvature.m) if context.range.shrinks else curvature.geometric_mean()
    weight = pick(context.scenario.network.weight, balance / sigma_2 if sigma_2 else 1.0)
    span = pick("auto", context.sparsity_factor * _loop_gain(context) / (weight * sigma_n) if sigma_n else 1 / balance)
    if gain != "auto":
        span = span_of(gain, context.scenario.algorithm.period)
    disagreement_rate = uniform_qdpd_rate(span, np.array([mu, curvature.m]), (weight * sigma_2, weight * sigma_n))
    # The gain keeps three more digits than `span_of` does, so that `span_of` returns exactly this span.
    keys: Keys = {"gain": float(f"{span / context.period:.15g}")}
    first_move = span * float(context.survey.smoothness.max())
    return Choice(weight, min(span * mu, disagreement_rate), keys, first_move=first_move)


@rule(QDPD)
def qdpd(context: Context) -> Choice:
    """Tunes QDPD. It departs from the paper's form only if the problem changes or frames are sent per link."""
    choice, own_state = _weight_and_gain(context), context.given["own_state"]
    if context.streams == "broadcast":
        if own_state == "auto":
            own_state = "exact" if context.timeline else "decoded"
        return replace(choice, keys=choice.keys | {"own_state": own_state})
    if own_state == "decoded":
        raise InputError(
            'algorithm.own_state = "decoded" needs agents that wait, on a fixed graph: here each link decodes '
            "another value. Remove the key."
        )
    # The paper's initialization of λ needs an extra exchange, which only broadcast streams have.
    return replace(choice, keys=choice.keys | {"own_state": "exact", "dual_start": "zero"})


# The gradient methods


def _mixing_spectrum(context: Context) -> tuple[float, float]:
    """Returns σ_2 and σ_N of I − W, for the Metropolis weights W."""
    graph = context.survey.graph.undirected()
    if graph.size == 1:
        return 1.0, 1.0
    return extreme_eigenvalues(graph.size, graph.arcs, graph.metropolis().weights)


def _gradient_method(context: Context, relative_step: float, relaxation: float, **more: float) -> Choice:
    """Chooses the step size η = relative_step / max m_i and the relaxation, and estimates the resulting rate."""
    step_size = pick(context.given["step_size"], relative_step / (float(context.survey.smoothness.max()) or 1.0))
    relaxation = pick(context.given["relaxation"], relaxation * context.sparsity_factor)
    mixing_rate = relaxation * _mixing_spectrum(context)[0] ** 2 / 4
    rate = min(step_size * context.curvature.pessimistic_mu(), mixing_rate)
    return context.choose(rate, step_size=step_size, relaxation=relaxation, **more)


def _rounding_variance(context: Context) -> float:
    """Returns roughly the variance of random rounding, relative to the squared norm of a Gaussian vector."""
    if not context.range.rounds_at_random or context.levels is None:
        return 0.0
    return 1.3 * log(2 * context.survey.dimension) / (context.levels - 1) ** 2


def _nids_relaxation(context: Context) -> float:
    if variance := _rounding_variance(context):
        # 2 levels have no zero, and are so noisy that the dual D must move far more slowly than LEAD's estimate H.
        return 0.5 / (1 + variance) ** 2 if context.levels == 2 else min(1.0, 0.5 / variance)
    return 0.5 if context.levels in (2, 3) else 1.0


@rule(NIDS)
def nids(context: Context) -> Choice:
    if context.share_sent < 1 and context.given["relaxation"] == "auto":
        raise InputError(
            'With sparse messages the values that nids holds lag, and it oscillates. Set algorithm.name = "lead", '
            "which is the same method made for them; or give a small algorithm.relaxation."
        )
    return _gradient_method(context, 1.0, _nids_relaxation(context))


@rule(GradientTracking)
def gradient_tracking(context: Context) -> Choice:
    """Chooses the step size η and the relaxation γ, with γ·σ_N ≤ 1 for a wide stability margin.

    Unquantized, identical quadratic costs of curvature m are stable while η·m < (2 − γ·σ_N)²/2. The margin is needed
    because the next round amplifies the quantization errors of both vectors: most of all on graphs with a hub, and at 4
    to 7 levels, where an adaptive range grows when its codes alternate.
    """
    loop_gain, sigma_n = 1.0, _mixing_spectrum(context)[1]
    if context.levels in range(4, 8):
        metropolis = context.survey.graph.undirected().metropolis()
        strongest = float(np.bincount(metropolis.arcs[:, 0], metropolis.weights, 1).max())
        loop_gain = min(loop_gain, 1.05 - 0.45 * strongest / sigma_n)
    return _gradient_method(context, 0.2 * context.sparsity_factor, min(1.0, loop_gain / sigma_n))


@rule(LEAD)
def lead(context: Context) -> Choice:
    gamma = _nids_relaxation(context)
    if context.share_sent < 1:  # Scaling a sparse message by 1 / share_sent makes it unbiased.
        return _gradient_method(context, 1.0, gamma / 2, smoothing=1.0, stretch=1 / context.share_sent)
    smoothing = min(0.5, 1 / (1 + _rounding_variance(context)) if context.levels == 2 else gamma)
    return _gradient_method(context, 1.0, gamma, smoothing=smoothing, stretch=1.0)


@rule(CHOCO)
def choco(context: Context) -> Choice:
    smoothing = 1 / (1 + _rounding_variance(context))
    return _gradient_method(context, 0.1 * smoothing * context.sparsity_factor, smoothing / 2, smoothing=smoothing)


def _largest_push_pull_step(graph: Graph, mixing: float, smoothness: Floats) -> float:
    """Returns the largest η·max m_i, up to 1, at which push-pull is stable if each cost has its greatest curvature."""
    senders, receivers = graph.arcs.T
    pull, push = np.zeros((2, graph.size, graph.size))
    pull[receivers, senders] = mixing / (graph.degrees[receivers] + 1)
    push[receivers, senders] = mixing / (graph.out_degrees[senders] + 1)
    pull, push = pull + np.diag(1 - pull.sum(axis=1)), push + np.diag(1 - push.sum(axis=0))

    def is_stable(step: float) -> bool:
        """One eigenvalue is always 1, because Σ(y − η·∇f) never changes."""
        steps = step * smoothness[:, None] / (smoothness.max() or 1.0)
        one_round = np.block([[pull, -push], [steps * (pull - np.eye(graph.size)), push - steps * push]])
        return bool(np.abs(np.linalg.eigvals(one_round)).max() < 1 + 1e-9)

    low = next((2.0**-k for k in range(_HALVINGS) if is_stable(2.0**-k)), 2.0**-_HALVINGS)
    high = 2 * low
    for _ in range(_BISECTIONS if low < 1 else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return low


@rule(PushPull)
def push_pull(context: Context) -> Choice:
    """Chooses half the largest step size at which the iteration is stable with the expected mixing weights."""
    scenario, graph, smoothness = context.scenario, context.survey.graph, context.survey.smoothness
    steepest, gamma = float(smoothness.max()) or 1.0, pick(context.given["relaxation"], 0.5 * context.sparsity_factor)
    # A link that is down, or that loses its frame, mixes nothing in that round.
    mixing = min(gamma, 1.0) * scenario.network.availability * (1.0 if scenario.waits else 1 - scenario.link.loss)
    relative_step = 0.2 * mixing  # This is stable on any graph whose links go both ways.
    if context.given["step_size"] == "auto" and graph.size <= _MAX_PUSH_PULL_AGENTS:
        relative_step = _largest_push_pull_step(graph, mixing, smoothness)
    elif context.given["step_size"] == "auto" and graph.is_directed:
        raise InputError(
            f"On a directed graph of more than {_MAX_PUSH_PULL_AGENTS} agents, algorithm.step_size is not chosen for "
            f"you. Give it: start from {0.01 / steepest:.2g}, and lower it if the run diverges."
        )
    step_size = pick(context.given["step_size"], relative_step / (2 * steepest))
    return context.choose(step_size * context.curvature.pessimistic_mu() / 2, step_size=step_size, relaxation=gamma)


# The ADMMs


class _Balance(NamedTuple):
    penalty: float
    pace: float
    """The convergence rate of ADMM's two slowest modes."""
    safe_rate: float


def _admm_balance(context: Context, proximal_weight: float) -> _Balance:
    """Returns the penalty c at which ADMM's two slowest modes are equally fast, and the rates to expect.

    The agents' mean converges at the rate μ/(c·p) along a flat direction, and their disagreement at c·σ_2/h along a
    stiff one. p is `proximal_weight`: the mean weight that an agent puts on staying near its own last value.
    """
    curvature = context.curvature
    mu, h = curvature.for_admm()
    sigma_2, p = context.weight * context.survey.spectrum[0], context.weight * proximal_weight
    if not sigma_2:
        sigma_2 = p = 2.0
    penalty = sqrt(mu * h / (p * sigma_2))
    safe_rate = min(curvature.pessimistic_mu() / (penalty * p), penalty * sigma_2 / curvature.m, sigma_2 / p) / 2
    return _Balance(penalty, sqrt(mu * sigma_2 / (h * p)), safe_rate)


@rule(ADMM)
def admm(context: Context) -> Choice:
    penalty, pace, safe_rate = _admm_balance(context, 2 * float(context.survey.strengths.mean()))
    # Over-relaxation amplifies rounding noise, so a single bit tolerates none.
    relaxation = {2: 1.0, 3: 1.3, 4: 1.4}.get(context.levels or 0, 1.5) if context.range.keeps_pace else 1.0
    penalty *= 0.7 if context.levels == 2 else 0.85
    return context.choose(safe_rate, pace, penalty=penalty, relaxation=relaxation * context.sparsity_factor)


@rule(EdgeADMM)
def edge_admm(context: Context) -> Choice:
    penalty, pace, safe_rate = _admm_balance(context, 2 * float(context.survey.strengths.mean()))
    is_noisy = context.levels == 2 or context.sparsity_factor < 1
    return context.choose(safe_rate, pace, penalty=1.7 * penalty, relaxation=0.5 if is_noisy else 0.8)


@rule(AlternatingADMM)
def alternating_admm(context: Context) -> Choice:
    graph = context.survey.graph
    groups = np.array(two_groups(graph))[graph.arcs]
    weights = graph.weights * np.where(groups[:, 0] == groups[:, 1], 2, 1)
    penalty, pace, safe_rate = _admm_balance(context, float(weights.sum()) / graph.size)
    if context.sparsity_factor < 1:
        return context.choose(safe_rate, pace, penalty=penalty, relaxation=0.5 * context.sparsity_factor, lookahead=0.0)
    if context.levels == 2:
        return context.choose(safe_rate, pace, penalty=0.57 * penalty, relaxation=0.58, lookahead=0.0)
    relaxation = 0.52 if context.levels == 3 else 0.67
    lookahead = 0.18 / pace if context.is_smooth else 0.0  # Lookahead would move x off a non-smooth point.
    return context.choose(safe_rate, pace, penalty=0.85 * penalty, relaxation=relaxation, lookahead=lookahead)


@rule(SelfTuningADMM)
def self_tuning_admm(context: Context) -> Choice:
    """The initial penalty hardly matters, because the method learns it. A matrix is learnt fastest from a low one."""
    if context.range.skips_at_random and context.sparsity_factor < 1:
        raise InputError(
            "self-tuning-admm would learn wrong penalties from coordinates that are left out at random. Set "
            'quantizer.range = "top-k", or algorithm.name = "alternating-admm".'
        )
    survey = context.survey
    penalty = (0.0135 if survey.dimension > 1 else 0.3) * (survey.supply_slope or survey.mean_smoothness)
    if survey.is_coupled:  # A coupled problem's x is scaled to suit a penalty of 1.
        penalty = 1.0
    if survey.graph.size > 1:
        penalty /= context.weight * float(survey.graph.weights.mean())
    relaxation = (0.4 if context.levels == 2 else 0.5) * context.sparsity_factor
    safe_rate = _admm_balance(context, float(survey.strengths.mean())).safe_rate
    return context.choose(safe_rate, penalty=penalty, relaxation=relaxation)


@rule(UserMethod)
def user_method(context: Context) -> Choice:
    """A user's method gets QDPD's weight and gain, NIDS's step size and ADMM's penalty, to use as it likes."""
    choice = _weight_and_gain(context)
    keys = _gradient_method(context, 1.0, _nids_relaxation(context), smoothing=1.0, lookahead=0.0).keys
    return replace(choice, keys=choice.keys | keys | {"penalty": admm(context).keys["penalty"]}, first_move=1.0)


_MAX_PARAMETER = 1e300
_MAX_ESTIMATED_DECAY = 0.02
"""The largest decay chosen from an estimated rate. Above it, past quantization errors may outgrow the range."""
_SHARE_OF_SAFE_DECAY = 0.9
_MIN_RESOLVED_RATE = 1e-9
"""A smaller rate is lost in the rounding errors of an eigenvalue solver."""


class Automatic(NamedTuple):
    choice: Choice
    step: float
    """The initial spacing of the quantizer's levels."""
    decay: float


def quantizer_defaults(scenario: Scenario, method: type[AnyMethod]) -> dict[str, object]:
    """Returns the automatic range and packing, which depend only on the method and on the scenario's events."""
    quantizer, chosen = scenario.quantizer, dict[str, object]()
    if isinstance(quantizer.range, str) and quantizer.range == "auto":
        # After an event, `adaptive`, `pooled` and `learned` are slow to grow again. `learned` is still worth keeping
        # for the axes that it learns, unless x is a single price.
        slow_to_grow = {"adaptive", "pooled"}
        if any(event.demand is not None for event in scenario.event):
            slow_to_grow.add("learned")
        chosen["range"] = "tracking" if scenario.event and method.needs.range in slow_to_grow else method.needs.range
    if quantizer.packing == "auto":
        chosen["packing"] = method.needs.packings.get(quantizer.levels, "radix")
    return chosen


def choose(context: Context, method: type[AnyMethod]) -> Automatic:
    try:
        choice = RULES[method](context) if method in RULES else context.choose()
        if any(isinstance(value, float) and not abs(value) <= _MAX_PARAMETER for value in choice.keys.values()):
            raise OverflowError
    except (ZeroDivisionError, OverflowError):
        raise InputError(
            "The automatic parameters overflow. Rescale network.weight, or the graph's own weights, towards 1."
        ) from None
    if unset := [key for key, value in context.given.items() if value == "auto" and key not in choice.keys]:
        raise InputError(f"algorithm.{unset[0]} is missing, and this method has no rule for it. Give a value.")
    step, decay = _first_step(context, choice), _decay(context, method, choice)
    return Automatic(choice, pick(context.scenario.quantizer.step, step), pick(context.scenario.quantizer.decay, decay))


def _first_step(context: Context, choice: Choice) -> float:
    """Returns the quantizer's initial step. An adaptive range soon corrects it, but a geometric range cannot.

    So a geometric range must cover the start plus one round's move. Excess range costs only logarithmically many
    rounds.
    """
    levels, scale = context.scenario.quantizer.levels, context.survey.scale
    return 8 * scale * max(1.0, choice.first_move) / (levels - 1) if context.range.shrinks else scale / levels


def _decay(context: Context, method: type[AnyMethod], choice: Choice) -> float:
    """Returns a geometric range's decay. The range must shrink more slowly than the error, or it saturates for good."""
    if rate := _exact_rate(context, method, choice):
        return _SHARE_OF_SAFE_DECAY * safe_decay(rate)
    return min(max(choice.safe_rate, 0.0) / 2, _MAX_ESTIMATED_DECAY)


def _exact_rate(context: Context, method: type[AnyMethod], choice: Choice) -> float | None:
    """Returns the exact convergence rate, or None if it is not needed or cannot be computed.

    Quadratic costs have constant Hessians, so the Hessians at the start give the rate of the whole run.
    """
    survey, hessians = context.survey, context.curvature.constant_hessians
    is_needed = context.range.shrinks and context.scenario.quantizer.decay == "auto"
    is_linear = method.rate_model and context.is_smooth and context.streams == "broadcast" and not context.timeline
    if not (is_needed and is_linear) or hessians is None or survey.graph.size * survey.dimension > MAX_VALUES:
        return None
    graph = replace(survey.graph, weights=choice.weight * survey.graph.weights)
    rate = QuadraticModel(method, context.given | choice.keys, context.period, graph).rate(hessians)
    return rate if rate > _MIN_RESOLVED_RATE else None
