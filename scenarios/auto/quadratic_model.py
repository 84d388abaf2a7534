"""Runs a built-in method's own code on quadratic costs, to learn how fast it converges.

The automatic decay uses this with the Hessians at the start, and `qdpd check` with those at the optimum. A rate r means
that the error falls as e^(−r·k) in round k, so a negative rate means that the method is unstable.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any, cast

import numpy as np

from ...agent.algorithms.base import AnyMethod, Inbox, LocalCost, Values
from ...protocol.arrays import Floats
from ...protocol.quantizers.base import AnyRange
from ...protocol.serialization import Keys, checked
from ..graphs.graph import Graph, neighbourhoods

MAX_VALUES = 500
"""The largest number of agents times dimension for which the model is quick enough."""
MAX_RATE = 36.0
"""At this rate, one round gains all the digits of a float64."""
_CONSERVED = 1e-7
"""A mode whose eigenvalue is this close to 1 is taken for a conserved quantity."""
_TRIAL_ROUNDS, _MIN_TRIAL_ROUNDS, _TRIAL_STEPS = 300, 40, 10_000
"""A quantized trial lasts `_TRIAL_STEPS` / agents rounds, clamped to the other two values."""


def slowest_rate(changes: Any) -> float:
    """Returns min −ln|1 + δ| over `changes`, the eigenvalues δ of a round's Jacobian minus I. Accurate for tiny δ."""
    growth = float(np.max(2 * np.real(changes) + np.abs(changes) ** 2, initial=-1.0))
    if not np.isfinite(growth):
        return -np.inf
    return min(-float(np.log1p(growth)) / 2, MAX_RATE) if growth > -1 else MAX_RATE


def flow_gains(curvatures: Floats, span: float | Floats) -> Floats:
    """Returns ∫ e^(−h·t) dt from 0 to `span` for each curvature h: how far a unit force moves x in QDPD's flow."""
    decays = np.maximum(curvatures * span, 1e-100)
    return np.asarray(span * -np.expm1(-decays) / decays)


def uniform_qdpd_rate(span: float, curvatures: Floats, eigenvalues: tuple[float, float]) -> float:
    """Returns the rate of QDPD's modes at these Laplacian eigenvalues, if all agents had the same Hessian."""
    blocks = [
        [[-gain * (h + sigma), -gain * sigma], [span * sigma, 0.0]]
        for h, gain in zip(curvatures, flow_gains(curvatures, span), strict=True)
        for sigma in eigenvalues
        if sigma
    ]
    return slowest_rate(np.linalg.eigvals(np.reshape(blocks, (-1, 2, 2))))


def safe_decay(rate: float) -> float:
    """Returns how fast a geometric range may shrink, if the unquantized method has this rate.

    The range must leave room for the rounding errors of past rounds, which fade only at the rate minus the decay. A
    fast method needs a wider margin. The constants were found by experiment.
    """
    return rate / max(1.02, 1 + 12 * rate)


class _QuadraticCost:
    """The cost ½·xᵀHx + tilt·x. In place of a vector x, it also takes a matrix whose columns are such vectors."""

    def __init__(self, hessian: Floats, tilt: Floats) -> None:
        self._hessian, self._tilt = hessian, tilt
        self._curvatures, self._axes = np.linalg.eigh(hessian)

    def _scaled(self, factors: Floats, vector: Floats) -> Floats:
        return np.asarray(self._axes * factors @ (self._axes.T @ vector))

    def gradient(self, x: Floats) -> Floats:
        return self._hessian @ x + self._tilt

    def proximal(self, point: Floats, penalty: float, guess: Floats) -> Floats:
        return self._scaled(1 / (self._curvatures + penalty), penalty * point - self._tilt)

    def flow(self, x: Floats, drive: Floats, span: float, memory: None) -> tuple[Floats, None]:
        return x - self._scaled(flow_gains(self._curvatures, span), self.gradient(x) + drive), None


@dataclass(frozen=True)
class QuadraticModel:
    """A method that has a `rate_model`, with its parameters and its graph."""

    method: type[AnyMethod]
    tuning: Keys
    period: float
    graph: Graph
    """The graph, with its weights already multiplied by `network.weight`."""

    def rate(self, hessians: Floats, has_flat_direction: bool = False) -> float:
        """Returns the unquantized rate, for agents whose costs have these Hessians.

        On quadratic costs a round is a linear map. The methods use only + − × ÷, so replacing each state vector by its
        rows of the identity matrix, and running one round, gives the whole Jacobian.
        """
        agents, n = self._agents(self.method.unquantized(), hessians, np.zeros(len(hessians))), hessians.shape[1]
        states = [agent.init(np.zeros((n, 1))) for agent in agents]
        size, rows = n * sum(len(_vector_keys(state)) for state in states), count(0, n)
        states = [state | {key: np.eye(n, size, next(rows)) for key in _vector_keys(state)} for state in states]
        for _ in _exchanges(agents[0], n):
            states = _step(agents, states, [agent.send(state) for agent, state in zip(agents, states, strict=True)])
        jacobian = np.vstack([state[key] for state in states for key in _vector_keys(state)])
        if not np.isfinite(jacobian).all():
            return -np.inf
        changes = np.linalg.eigvals(jacobian) - 1
        # One sum over the agents is conserved in each direction. In a flat direction, so is the mean of x.
        moving = changes[np.argsort(np.abs(changes))][n:]
        return slowest_rate(moving[np.abs(moving) > _CONSERVED] if has_flat_direction or len(agents) == 1 else moving)

    def diverges_with(
        self, quantizer: AnyRange, hessians: Floats, *, starts: Floats, optimum: Floats, gradients: Floats
    ) -> bool:
        """Returns whether a short quantized run diverges, on costs with these Hessians and gradients at the optimum.

        With an adaptive range, the quantization error is proportional to the change in the values. A loop that is
        stable unquantized may amplify that error into ever larger changes, which no eigenvalue reveals.
        """
        agents = self._agents(self.method, hessians, gradients - hessians @ optimum)
        states = [agent.init(start) for agent, start in zip(agents, starts, strict=True)]
        rng, n = np.random.default_rng(0), len(optimum)
        scale = max(quantizer.setup.scale, float(np.abs(starts - optimum).max()))
        exchanges, decoded = _exchanges(agents[0], n), [Values() for _ in agents]
        ranges = [{name: quantizer.init(np.zeros(n)) for names in exchanges for name in names} for _ in agents]
        errors = []
        for _ in range(min(_TRIAL_ROUNDS, max(_MIN_TRIAL_ROUNDS, _TRIAL_STEPS // len(agents)))):
            for names in exchanges:
                for agent, state, own_ranges, own in zip(agents, states, ranges, decoded, strict=True):
                    values = agent.send(state)
                    for name in (name for name in names if name not in agent.withheld):
                        message = quantizer.encode(own_ranges[name], values[name], rng)
                        own[name], own_ranges[name] = quantizer.decode(own_ranges[name], message)
                states = _step(agents, states, decoded)
            errors.append(float(np.abs([state["x"] - optimum for state in states]).max()) / scale)
            if not 1e-6 < errors[-1] < 1e6:
                return not errors[-1] <= 1e-6
        quarter = len(errors) // 4
        return max(errors[-quarter:]) > 3 * max(1.0, *errors[: 2 * quarter])

    def _agents(self, method: type[AnyMethod], hessians: Floats, tilts: Floats) -> list[AnyMethod]:
        params, costs = checked(self.tuning, method.parameters), map(_QuadraticCost, hessians, tilts)
        return [
            method.build(params, near, cast(LocalCost, cost), self.period)
            for near, cost in zip(neighbourhoods(self.graph, method.needs.turns), costs, strict=True)
        ]


def _exchanges(agent: AnyMethod, n: int) -> list[list[str]]:
    channels = agent.channels(agent.params, n)
    assert channels is not None
    return channels.later_rounds


def _step(agents: list[AnyMethod], states: list[Any], sent: list[Values]) -> list[Any]:
    def inbox(agent: AnyMethod) -> Inbox:
        neighbours = list(agent.near.weights)
        return Inbox.in_lock_step({j: sent[j - 1] for j in (agent.agent, *neighbours)}, neighbours)

    return [agent.step(state, inbox(agent)) for agent, state in zip(agents, states, strict=True)]


def _vector_keys(state: Mapping[str, object]) -> list[str]:
    return [key for key, value in state.items() if isinstance(value, np.ndarray)]
