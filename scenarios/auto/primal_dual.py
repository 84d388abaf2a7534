"""The edge weight w and the span α·T of QDPD.

A mode with curvature h on a Laplacian eigenvalue s = w·σ decays by about αT·s²/(h + s) a round, and the agents'
mean by αT·μ. Stability fixes αT·w·σ_N, so the two slowest modes balance at w·σ_2 = √(μ·h). A weight that is k
times off costs up to k times the rounds, but never stability.
"""

from dataclasses import replace
from math import exp, expm1, log, sqrt

import numpy as np

from ...agent.algorithms.qdpd import QDPD, span_of
from ...protocol.errors import InputError
from ...protocol.parameters import Keys
from .context import Choice, Context, pick, rule

_MOST_LOOP_GAIN = 0.85
"""Of αT·w·σ_N. Without quantization the loop is stable below 1."""


def _loop_gain(context: Context) -> float:
    levels, survey = context.levels, context.survey
    if levels is None:
        return _MOST_LOOP_GAIN
    if not context.range.zooms_out:  # One round's rounding noise must fit in the next round's range.
        return min(0.12 * (levels - 1), 0.7)
    if context.range.rounds_at_random:
        return min(0.08 * (levels - 1) ** 1.5, 0.7)
    base = {2: 0.35, 3: 0.54, 4: 0.65}.get(levels, 0.68 if levels < 8 else 0.75)
    # Noise hurts most where all of an agent's modes lie near σ_N, as at a hub; least on rings and grids.
    return min(base * (1.4 - 0.4 * survey.strengths.max() / survey.spectrum[1]), _MOST_LOOP_GAIN)


def _slowest_mode(span: float, curvatures: tuple[float, ...], eigenvalues: tuple[float, ...]) -> float:
    rates = [span * min(curvatures)]
    for h in curvatures:
        keep, push = exp(-span * h), -expm1(-span * h) / h
        for s in filter(None, eigenvalues):
            one_round = np.array([[keep - push * s, -push * s], [span * s, 1.0]])
            rates.append(-log(np.abs(np.linalg.eigvals(one_round)).max()))
    return min(rates)


def flow(context: Context) -> Choice:
    guesses, gain = context.guesses, context.given["gain"]
    sigma_2, sigma_n = context.survey.spectrum
    mu = guesses.pessimistic_mu()
    # With a geometric range the decay sets the pace, so balance the pessimistic model that sets the decay.
    balance = sqrt(mu * guesses.m) if context.range.shrinks else guesses.balance()
    weight = pick(context.scenario.network.weight, balance / sigma_2 if sigma_2 else 1.0)
    span = pick("auto", context.freshness * _loop_gain(context) / (weight * sigma_n) if sigma_n else 1 / balance)
    if gain != "auto":
        span = span_of(gain, context.scenario.algorithm.period)
    safe_rate = _slowest_mode(span, (mu, guesses.m), (weight * sigma_2, weight * sigma_n))
    # With three more digits than `span_of` keeps, the gain gives back this very span.
    keys: Keys = {"gain": float(f"{span / context.period:.15g}")}
    return Choice(weight, safe_rate, keys, pull=span * float(context.survey.smoothness.max()))


@rule(QDPD)
def qdpd(context: Context) -> Choice:
    """The paper's algorithm, unless the problem or the graph changes, or nobody waits."""
    choice, own_state, is_per_link = flow(context), context.given["own_state"], context.streams != "broadcast"
    if own_state == "decoded" and is_per_link:
        raise InputError(
            'algorithm.own_state = "decoded" needs agents that wait, on a fixed graph: here each link decodes '
            "another value. Remove the key."
        )
    if own_state == "auto":
        own_state = "exact" if is_per_link or context.timeline else "decoded"
    # The paper's start takes an exchange of its own, in lock-step.
    return replace(
        choice, keys=choice.keys | {"own_state": own_state} | ({"dual_start": "zero"} if is_per_link else {})
    )
