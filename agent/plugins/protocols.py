"""The interfaces of a user's cost, quantizer and algorithm. They are public API, and must stay compatible."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.quantizers.base import Message
from ..algorithms.base import disagreement
from ..costs.local import OnArrays


class Cost(Protocol):
    """One agent's convex f_i, with a Lipschitz gradient.

    Optional attributes: `smoothness` (m_i) and `convexity` (a lower bound on the curvature), which are
    otherwise estimated near the start; `hessian(x)`; and the closed forms `flow(x, drive, span)`, which solves
    dx/dt = −∇f(x) − drive over `span`, and `proximal(point, penalty)`, which minimizes
    f(x) + (penalty/2)·‖x − point‖². A cost that changes with time has `set_time(seconds)`, which gets k·T in round
    k, for the period T. Times may come in any order. `value(x)` gives the objective. `sample_gradient(x, rng)` is a
    stochastic gradient, which the methods then take in place of the exact one.
    """

    @property
    def dimension(self) -> int: ...

    def gradient(self, x: Floats, /) -> Floats: ...


class Quantizer(Protocol):
    """Turns a vector into codes and back, over explicit state that a checkpoint can hold.

    The sender and each neighbour keep a state per vector, and change it only in `decode`. So that they agree
    on any two machines, `decode` should use only +, −, × and ÷.

    Optional attributes: `levels` (default: the scenario's), `side_floats` (the length of `Message.side`,
    default 0), `may_be_silent` (`encode` may return None, at one flag bit per vector; default False),
    `sends_indices` (messages may have `indices`; by default, a few trial vectors are encoded to find out), and
    `has_lost(state, values)`, which is called after a clipped frame, and ends the run as saturated if it returns True.
    """

    def init(self, zeros: Any, /) -> Any:
        """Returns the state before round 0, for a vector shaped like `zeros`."""

    def encode(self, state: Any, values: Any, rng: np.random.Generator, /) -> Message | None:
        """Chooses the codes. This must not change `state`."""

    def decode(self, state: Any, message: Message | None, /) -> tuple[Any, Any]:
        """Returns the decoded values and the next state."""


@dataclass(frozen=True)
class Tuning:
    """The tuning parameters, from the scenario or chosen automatically. A user's algorithm may use any of them."""

    period: float
    span: float
    """α·T, the gain times the period: the time over which QDPD integrates in one round."""
    dual_start: str
    step_size: float = 1.0
    """The step size η, as for NIDS."""
    penalty: float = 1.0
    """The penalty c, as for ADMM."""
    relaxation: float = 1.0
    """The factor γ that scales the consensus term."""
    smoothing: float = 1.0
    lookahead: float = 0.0


@dataclass(frozen=True)
class AlgorithmSetup:
    """What a user's algorithm is given for one agent: its cost, its neighbours and the tuning parameters."""

    agent: int
    cost: OnArrays
    weights: Mapping[int, float]
    """The edge weight w_ij for each neighbour j, in ascending order of j."""
    mixing: Mapping[int, float]
    """The Metropolis weights W_ij = 1/(1 + max(d_i, d_j)), where d is an agent's number of neighbours."""
    turns: Mapping[int, int]
    """The group, 0 or 1, of this agent and each neighbour, for taking turns. Few links join agents of one group."""
    tuning: Tuning
    receivers: Sequence[int] = ()
    """The agents that this one sends to. On a directed graph they differ from those in `weights`, which send to it."""

    def disagreement(self, inbox: Mapping[int, Mapping[str, Any]], name: str, weights: Mapping[int, float]) -> Any:
        """Σ_j weights[j]·(q_i − q_j): this agent's row of a Laplacian, applied to decoded values."""
        return disagreement(self.agent, inbox, name, weights)


class Algorithm(Protocol):
    """One agent's part in a method. The state is a dict of numbers and arrays, with the iterate under "x".

    Optional attributes: `exchanges`, the names of the vectors in each frame of a round (default: one frame
    with all of them); `first_exchanges`, if round 0 differs; `sends_differences`, which keeps the
    quantizer's range centred on zero and not on the previous decoded value; and `withholds`, the names that this
    agent never sends, which costs every agent a flag bit for each vector.
    """

    def init(self, x: Any, /) -> Any:
        """Returns the state before round 0."""

    def send(self, state: Any, /) -> dict[str, Any]:
        """Returns the vectors to broadcast, by name. This must not change `state`."""

    def receive(self, state: Any, inbox: Mapping[int, Mapping[str, Any]], /) -> Any:
        """Returns the next state. `inbox` has each sender's latest decoded vectors, the agent's own too.

        `inbox.ages[sender]` is how many steps ago they came: 0 if they are fresh, and infinite until the first come.
        `inbox.senders` lists the neighbours that have not left, been cut off, or fallen silent.
        """
