"""The step size of push-pull: half the largest at which its mean loop is stable, for costs as stiff as can be."""

import numpy as np

from ...agent.algorithms.gradient import PushPull
from ...protocol.arrays import Floats
from ...protocol.errors import InputError
from ..graphs import Graph
from .context import Choice, Context, pick, rule

_MOST_AGENTS = 300
"""Beyond this, the loop's eigenvalues take too long."""
_HALVINGS, _BISECTIONS = 40, 5
_SHARE_IF_SYMMETRIC = 0.2


def _mixing(graph: Graph, strength: float) -> tuple[Floats, Floats]:
    """R, by which x is pulled, whose rows sum to 1; and C, by which y is pushed, whose columns do."""
    senders, receivers = graph.arcs.T
    pull, push = np.zeros((2, graph.size, graph.size))
    pull[receivers, senders] = strength / (graph.degrees[receivers] + 1)
    push[receivers, senders] = strength / (graph.out_degrees[senders] + 1)
    return pull + np.diag(1 - pull.sum(axis=1)), push + np.diag(1 - push.sum(axis=0))


def _is_stable(pull: Floats, push: Floats, steps: Floats) -> bool:
    """`steps` holds each η·m_i. One eigenvalue is always 1, since Σ(y − η·∇f) never changes."""
    scale, identity = steps[:, None], np.eye(len(steps))
    values = np.linalg.eigvals(np.block([[pull, -push], [scale * (pull - identity), push - scale * push]]))
    return bool(np.abs(values).max() < 1 + 1e-9)


def _largest_share(graph: Graph, strength: float, shares: Floats) -> float:
    """Of 1/max m_i, and no more than 1."""
    mixing = _mixing(graph, strength)
    low = next((2.0**-k for k in range(_HALVINGS) if _is_stable(*mixing, 2.0**-k * shares)), 2.0**-_HALVINGS)
    high = min(1.0, 2 * low)
    for _ in range(_BISECTIONS * (high > low)):
        middle = (low + high) / 2
        low, high = (middle, high) if _is_stable(*mixing, middle * shares) else (low, middle)
    return low


@rule(PushPull)
def push_pull(context: Context) -> Choice:
    graph, smoothness, given = context.survey.graph, context.survey.smoothness, context.given
    most, gamma = float(smoothness.max()) or 1.0, pick(given["relaxation"], 0.5 * context.freshness)
    # An arc that is down or loses its frame mixes nothing in that round.
    strength = min(gamma, 1.0) * context.scenario.network.availability
    strength *= 1.0 if context.waits else 1 - context.scenario.link.loss
    share = _SHARE_IF_SYMMETRIC * strength
    if given["step_size"] == "auto" and graph.size <= _MOST_AGENTS:
        share = _largest_share(graph, strength, smoothness / most)
    elif given["step_size"] == "auto" and graph.is_directed:
        raise InputError(
            f"On a directed graph of more than {_MOST_AGENTS} agents, algorithm.step_size is not chosen for you. "
            f"Give it: start from {0.01 / most:.2g}, and lower it if the run diverges."
        )
    step_size = share / (2 * most)
    return context.choose(step_size * context.guesses.pessimistic_mu() / 2, step_size=step_size, relaxation=gamma)
