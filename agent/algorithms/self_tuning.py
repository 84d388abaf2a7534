"""Alternating ADMM in which each edge learns its own penalty C from the codes. The notation is that of admm.py.

    before its turn:   solve ∇f(x) + v + Σ_j C_ij (q_i − q_j) + (Σ_j p_ij·C_ij)·(x − q_i) = 0
    after each turn:   v ← v + γ·Σ_j C_ij (q_i − q_j)

Both ends of an edge learn C from decoded values that both hold, so learning costs no bits, and the set-up needs no
Hessian. C is a matrix, or a single number where n is 1 or large. The method is ours. It and its constants were found by
experiment, and it has no proof.
"""

from collections.abc import Mapping
from math import inf
from typing import Any, TypedDict

import numpy as np

from ...protocol.arrays import Flags, Floats, Vector
from ...protocol.plan import Neighbourhood
from ...protocol.quantizers.learned import MOST_DENSE_DIMENSION
from .admm import GROUP_CHANNELS, AlternatingMethod, PenaltyParams
from .base import Inbox, Iterate, LocalCost, Needs, Values

_RESIDUAL_SHARE, _A, _POWER = 0.36, 0.37, 0.085
"""The constants of the update in `updated_penalty`."""
_SCALAR_RESIDUAL_SHARE = 1.5
"""Replaces _RESIDUAL_SHARE where n is 1."""
_MAX_ACTIVITY, _FORGETTING = 100.0, 2.0
"""C is frozen while an edge's activity exceeds its `calmest` by the first factor. `calmest` may rise by the second."""
_ROUNDING = 1e-13
"""A relative movement below this is taken for rounding error."""
_MIN_SIZE, _MAX_SIZE = 1e-9, 1e6
"""The bounds on C's mean eigenvalue, relative to the first penalty."""
_MIN_EIGENVALUE = 1e-13
"""The bound on every eigenvalue of C, relative to their mean."""
_COUPLED_RANGE = 1 / 30, 3000.0
"""In a coupled problem, the bounds on every eigenvalue of C, relative to the first penalty. Linear costs would
otherwise drive C so far that the method diverges. For the same reason, the exponent p is 0 there."""
_SOLVER_NOISE, _NEW_PROBLEM, _MOST_COUPLED_INTERVAL = 1e-16, 1e6, 12
"""In a coupled problem: the least activity that counts as a level; the rise in activity that shows that a model has
changed, so that C must be learnt afresh; and the most rounds between updates, so that a late change is noticed too."""


class EdgePenalty(TypedDict):
    """What each end of an edge remembers in order to learn C."""

    C: Vector
    middle: Floats
    """The midpoint of the two ends' decoded values at the last update of C."""
    apart: Floats
    """The difference between the two ends' decoded values, summed over the rounds since that update."""
    calmest: float
    """The lowest activity seen lately, where activity is U + R divided by the squared number of rounds."""


def _is_matrix(n: int) -> bool:
    return 1 < n <= MOST_DENSE_DIMENSION


def first_penalty(size: float, zeros: Floats) -> EdgePenalty:
    penalty = size * np.eye(len(zeros)) if _is_matrix(len(zeros)) else size
    return {"C": penalty, "middle": zeros, "apart": zeros, "calmest": inf}


def _is_update_due(now: int, last: int, n: int) -> bool:
    """Updates grow ever rarer, so that C settles. A matrix has more to learn, so it is updated more often."""
    return now - last >= (max(3, last / 96) if _is_matrix(n) else max(8, last / 8))


def updated_penalty(edge: EdgePenalty, middle: Floats, rounds: int, first: float, power: float) -> EdgePenalty:
    """Updates C from what the edge did in the last `rounds` rounds. `first` is its first penalty, and `power` is p.

    Let u be how far the midpoint has moved, and r a share of the summed differences. Ends that move together are held
    back by the penalty, and ends that stay apart need a stronger one. With U = uᵀCu and R = rᵀCr:

        C ← (C + (a/(1 − a)·Cr·(Cr)ᵀ − a·Cu·(Cu)ᵀ)/(U + R)) · (R/U)^p

    ADMM converges with any fixed C, so every safeguard freezes C: while the edge is far more active than it has been,
    once it moves only by rounding error, and at the bounds on C's size and condition number.

    Where n is 1, activity freezes nothing. A price that has rested at a kink and then leaves it makes every edge
    active, and that is just when the penalties that were learnt at the kink must change.
    """
    n = len(middle)
    share = _SCALAR_RESIDUAL_SHARE if n == 1 else _RESIDUAL_SHARE
    penalty, u, r = edge["C"], middle - edge["middle"], share * edge["apart"]
    c_u, c_r = np.dot(penalty, u), np.dot(penalty, r)
    moved, apart = float(u @ c_u), float(r @ c_r)
    activity = (moved + apart) / rounds**2
    calmest = min(_FORGETTING * edge["calmest"], activity or inf)
    is_rounding = not (np.abs(u) + np.abs(r)).max() > _ROUNDING * rounds * np.abs(middle).max()
    is_calm = n == 1 or activity <= _MAX_ACTIVITY * calmest
    if activity > 0 and is_calm and not is_rounding:
        balance = apart / moved if moved > 0 else inf
        if _is_matrix(n):
            turned = penalty + (_A / (1 - _A) * np.outer(c_r, c_r) - _A * np.outer(c_u, c_u)) / (moved + apart)
            size = float(np.trace(turned)) / n
            shape, factor = turned / size + _MIN_EIGENVALUE * np.eye(n), max(balance, 0.0) ** power
            penalty = _rescaled(size, factor, first) * shape
        else:
            penalty = _rescaled(float(penalty), balance ** (0.125 if n == 1 else 0.25), first)
    return {"C": penalty, "middle": middle, "apart": 0 * r, "calmest": calmest}


def _for_coupled_problem(edge: EdgePenalty, is_price: Flags, first: float) -> EdgePenalty:
    """Bounds C's eigenvalues. It also decouples prices from agreed values, which keeps the local step convex."""
    least, most = (first * bound for bound in _COUPLED_RANGE)
    if not isinstance(penalty := edge["C"], np.ndarray):
        return {**edge, "C": min(max(penalty, least), most)}
    is_alike = is_price == is_price[:, None]
    values, vectors = np.linalg.eigh(penalty * is_alike)
    return {**edge, "C": (vectors * np.clip(values, least, most)) @ vectors.T * is_alike}


def _rescaled(size: float, factor: float, first: float) -> float:
    """Returns size·factor, but no more than halved or doubled, and within the bounds on C's size."""
    return min(max(size * min(max(factor, 0.5), 2.0), _MIN_SIZE * first), _MAX_SIZE * first)


class State(Iterate):
    v: Floats
    """The dual variable."""
    turns: int
    """The number of turns that both groups together have taken."""
    learnt_at: int
    """The round of the penalties' last update."""
    edges: dict[int, EdgePenalty]


class SelfTuningADMM(AlternatingMethod[PenaltyParams, State]):
    parameters, pace_key, accepts_floats = PenaltyParams, "relaxation", False
    needs = Needs(range="learned", turns=True, consensus=False)

    def __init__(self, params: PenaltyParams, near: Neighbourhood, cost: LocalCost, period: float) -> None:
        super().__init__(params, near, cost, period)
        self._places = {j: np.array(near.shared[j]) if near.shared else slice(None) for j in near.weights}
        """The coordinates that each link carries."""

    @classmethod
    def levels(cls, n: int, has_term: bool) -> int:
        """With one bit, the range cannot follow coordinates that stop at a kink of a regularizer and start again."""
        return 8 if n == 1 else 4 if has_term else 2

    def send_to(self, state: State, receiver: int) -> Values:
        return dict.fromkeys(GROUP_CHANNELS, np.asarray(state["x"])[self._places[receiver]])

    def _pull(self, edges: dict[int, EdgePenalty], gaps: dict[int, Floats], n: int) -> Floats:
        """Returns Σ_j C_ij·gaps[j]."""
        total = np.zeros(n)
        for j, gap in gaps.items():
            total[self._places[j]] += np.dot(edges[j]["C"], gap)
        return total

    def _before_turn(self, state: State, sent: dict[int, Floats], gaps: dict[int, Floats]) -> State:
        """`sent` has the agent's own q_i on each link, and `gaps` has q_i − q_j."""
        if state["turns"] % 2 != self.group:
            return state
        x, edges, weights = np.asarray(state["x"]), state["edges"], self.multiplicity
        penalty: Any
        if self.near.shared:  # Each link has its own q_i, so the proximal term is written around x.
            point, penalty = x, np.zeros((len(x), len(x)))
            gaps = {j: gap + weights[j] * (x[self._places[j]] - sent[j]) for j, gap in gaps.items()}
            for j, places in self.near.shared.items():
                penalty[np.ix_(places, places)] += weights[j] * np.dot(edges[j]["C"], np.eye(len(places)))
        else:
            point = next(iter(sent.values()), x)
            penalty = sum(weights[j] * edge["C"] for j, edge in edges.items()) if edges else self.params.penalty
        tilt = state["v"] + self._pull(edges, gaps, len(x))
        return {**state, "x": self.cost.tilted_proximal(point, tilt, penalty, x)}

    def init(self, x: Vector) -> State:
        sent = {j: np.asarray(x)[places] for j, places in self._places.items()}
        edges = {j: first_penalty(self.params.penalty * self.near.weights[j], 0 * own) for j, own in sent.items()}
        state: State = {"x": x, "v": np.zeros_like(x), "turns": 0, "learnt_at": 0, "edges": edges}
        return self._before_turn(state, sent, {j: 0 * own for j, own in sent.items()})

    def step(self, state: State, inbox: Inbox) -> State:
        turns, learnt_at, n = state["turns"] + 1, state["learnt_at"], len(state["v"])

        def latest(values: Mapping[str, Vector], group: int, j: int) -> Floats:
            """An agent that has not had a turn yet counts as being at 0."""
            return np.asarray(values[GROUP_CHANNELS[group]]) if turns > group else 0 * state["edges"][j]["apart"]

        sent = {j: latest(inbox.sent_to[j], self.group, j) for j in self._places}
        gaps = {j: own - latest(inbox[j], self.near.turns[j], j) for j, own in sent.items()}
        edges: dict[int, EdgePenalty] = {
            j: {**edge, "apart": edge["apart"] + gaps[j] / 2} for j, edge in state["edges"].items()
        }
        v = state["v"] + self.params.relaxation * self._pull(edges, gaps, n)
        # Both ends of an edge must update it in the same round, so the schedule cannot depend on an agent's own n.
        is_overdue = bool(self.near.is_price) and turns // 2 - learnt_at >= _MOST_COUPLED_INTERVAL
        if turns % 2 == 0 and (is_overdue or _is_update_due(turns // 2, learnt_at, 2 if self.near.shared else n)):
            rounds, learnt_at = turns // 2 - learnt_at, turns // 2
            edges = {j: self._learn(j, edge, sent[j], inbox, rounds) for j, edge in edges.items()}
        return self._before_turn({**state, "v": v, "turns": turns, "learnt_at": learnt_at, "edges": edges}, sent, gaps)

    def _learn(self, j: int, edge: EdgePenalty, own: Floats, inbox: Inbox, rounds: int) -> EdgePenalty:
        first = self.params.penalty * self.near.weights[j]
        middle = (own + inbox[j][GROUP_CHANNELS[self.near.turns[j]]]) / 2
        if not self.near.is_price:
            return updated_penalty(edge, middle, rounds, first, _POWER)
        learnt = updated_penalty(edge, middle, rounds, first, 0.0)
        if np.sum((middle - edge["middle"]) ** 2) / rounds**2 > _NEW_PROBLEM * max(edge["calmest"], _SOLVER_NOISE):
            return {**first_penalty(first, 0 * middle), "middle": middle}
        return _for_coupled_problem(learnt, np.array(self.near.is_price)[self._places[j]], first)
