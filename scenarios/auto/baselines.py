"""Automatic parameters of the other methods. Each is safe on every problem tried, not the best for one."""

from math import log, sqrt

import numpy as np

from ...agent.algorithms.admm import ADMM, AlternatingADMM, EdgeADMM
from ...agent.algorithms.gradient import CHOCO, LEAD, NIDS, GradientTracking
from ...agent.algorithms.self_tuning import SelfTuningADMM
from ...protocol.errors import InputError
from ..graphs import extreme_eigenvalues, two_groups
from .context import Choice, Context, pick, rule


def _mixing_spectrum(context: Context) -> tuple[float, float]:
    """σ_2 and σ_N of I − W, for the Metropolis weights W."""
    graph = context.survey.graph.undirected()
    if graph.size == 1:
        return 1.0, 1.0
    return extreme_eigenvalues(graph.size, graph.arcs, graph.metropolis().weights)


def _gradient_method(context: Context, share: float, relaxation: float, **more: float) -> Choice:
    """`share` is η·max m_i."""
    relaxation *= context.freshness
    step_size = share / (float(context.survey.smoothness.max()) or 1.0)
    rate = min(step_size * context.guesses.pessimistic_mu(), relaxation * _mixing_spectrum(context)[0] ** 2 / 4)
    return context.choose(rate, step_size=step_size, relaxation=relaxation, **more)


def _noise(context: Context) -> float:
    """Roughly the `norm` range's variance over the squared norm, for a Gaussian vector."""
    if not context.range.rounds_at_random or context.levels is None:
        return 0.0
    return 1.3 * log(2 * context.survey.dimension) / (context.levels - 1) ** 2


def _damping(context: Context) -> float:
    """The γ that NIDS can afford."""
    if noise := _noise(context):
        # With no zero level the noise is so large that D must move far slower than H.
        return 0.5 / (1 + noise) ** 2 if context.levels == 2 else min(1.0, 0.5 / noise)
    return 0.5 if context.levels in (2, 3) else 1.0


def gradient_step(context: Context) -> Choice:
    return _gradient_method(context, 1.0, _damping(context))


@rule(NIDS)
def nids(context: Context) -> Choice:
    if context.kept < 1 and context.given["relaxation"] == "auto":
        raise InputError(
            'With sparse messages the values that nids holds lag, and it swings. Set algorithm.name = "lead", which '
            "is the same method made for them; or give a small algorithm.relaxation."
        )
    return gradient_step(context)


@rule(GradientTracking)
def gradient_tracking(context: Context) -> Choice:
    # Equal quadratics are stable for η·m < (2 − γ·σ_N)²/2, which this γ keeps at 2/9 or more.
    return _gradient_method(context, 0.2 * context.freshness, min(1.0, 4 / (3 * _mixing_spectrum(context)[1])))


@rule(LEAD)
def lead(context: Context) -> Choice:
    gamma = _damping(context)
    smoothing = min(0.5, 1 / (1 + _noise(context)) if context.levels == 2 else gamma)
    if context.kept < 1:  # Stretched, a sparse message is right on average.
        return _gradient_method(context, 1.0, gamma / 2, smoothing=1.0, stretch=1 / context.kept)
    return _gradient_method(context, 1.0, gamma, smoothing=smoothing, stretch=1.0)


@rule(CHOCO)
def choco(context: Context) -> Choice:
    smoothing = 1 / (1 + _noise(context))
    return _gradient_method(context, 0.1 * smoothing * context.freshness, smoothing / 2, smoothing=smoothing)


def _admm_balance(context: Context, proximal_weight: float) -> tuple[float, float, float]:
    """The penalty c and the rate at which the two slowest modes are equal; and a pessimistic rate.

    Those modes are the mean along a flat direction, μ/(c·p), and disagreement along a stiff one, c·σ_2/h.
    """
    guesses, weight = context.guesses, pick(context.scenario.network.weight, 1.0)
    (mu, h), sigma_2, p = guesses.for_admm(), weight * context.survey.spectrum[0], weight * proximal_weight
    if not sigma_2:
        sigma_2 = p = 2.0
    penalty = sqrt(mu * h / (p * sigma_2))
    safe_rate = min(guesses.pessimistic_mu() / (penalty * p), penalty * sigma_2 / guesses.m, sigma_2 / p) / 2
    return penalty, sqrt(mu * sigma_2 / (h * p)), safe_rate


@rule(ADMM)
def admm(context: Context) -> Choice:
    penalty, pace, safe_rate = _admm_balance(context, 2 * float(context.survey.strengths.mean()))
    # Over-relaxation amplifies rounding noise: one bit can afford none.
    relaxation = {2: 1.0, 3: 1.3, 4: 1.4}.get(context.levels or 0, 1.5)
    if not context.range.keeps_pace:
        relaxation = min(relaxation, 1.0)
    penalty *= 0.7 if context.levels == 2 else 0.85
    return context.choose(safe_rate, pace, penalty=penalty, relaxation=relaxation * context.freshness)


@rule(SelfTuningADMM)
def self_tuning_admm(context: Context) -> Choice:
    """The first penalty hardly matters, since it is learnt. A matrix learns soonest from below."""
    if context.range.skips_at_random and context.freshness < 1:
        raise InputError(
            "self-tuning-admm would learn wrong penalties from coordinates that are left out at random. Set "
            'quantizer.range = "top-k", or algorithm.name = "alternating-admm".'
        )
    survey, weight = context.survey, pick(context.scenario.network.weight, 1.0)
    penalty = (0.0135 if survey.dimension > 1 else 0.3) * (survey.supply_slope or survey.mean_smoothness)
    penalty /= weight * float(survey.graph.weights.mean()) if survey.graph.size > 1 else 1.0
    relaxation = (0.4 if context.levels == 2 else 0.5) * context.freshness
    return context.choose(
        _admm_balance(context, float(survey.strengths.mean()))[2], penalty=penalty, relaxation=relaxation
    )


@rule(EdgeADMM)
def edge_admm(context: Context) -> Choice:
    penalty, pace, safe_rate = _admm_balance(context, 2 * float(context.survey.strengths.mean()))
    return context.choose(
        safe_rate, pace, penalty=1.7 * penalty, relaxation=0.5 if context.levels == 2 or context.freshness < 1 else 0.8
    )


@rule(AlternatingADMM)
def alternating_admm(context: Context) -> Choice:
    graph = context.survey.graph
    turns = np.array(two_groups(graph))[graph.arcs]
    weights = graph.weights * (1 + (turns[:, 0] == turns[:, 1]))
    penalty, pace, safe_rate = _admm_balance(context, float(weights.sum()) / graph.size)
    if context.freshness < 1:
        return context.choose(safe_rate, pace, penalty=penalty, relaxation=0.5 * context.freshness, lookahead=0.0)
    if context.levels == 2:
        return context.choose(safe_rate, pace, penalty=0.57 * penalty, relaxation=0.58, lookahead=0.0)
    relaxation = 0.52 if context.levels == 3 else 0.67
    lookahead = 0.18 / pace if context.is_smooth else 0.0  # It would take x off its kinks.
    return context.choose(safe_rate, pace, penalty=0.85 * penalty, relaxation=relaxation, lookahead=lookahead)
