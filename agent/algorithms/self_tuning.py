"""Alternating ADMM in which each edge learns its own penalty C from the codes. The notation is that of admm.py.

    before its turn:   solve ∇f(x) + v + Σ_j C_ij (q_i − q_j) + (Σ_j p_ij·C_ij)·(x − q_i) = 0
    after each turn:   v ← v + γ·Σ_j C_ij (q_i − q_j)

Both ends of an edge learn C from decoded values that both hold, so learning costs no bits, and the set-up needs no
Hessian. C is a matrix, or a single number where n is 1 or large. The method is ours. It and its constants were found by
experiment, and it has no proof.
"""

from math import inf
from typing import TypedDict

import numpy as np

from ...protocol.arrays import Floats, Vector
from ...protocol.quantizers.learned import MOST_DENSE_DIMENSION
from .admm import AlternatingMethod, PenaltyParams
from .base import Inbox, Iterate, Needs

_RESIDUAL_SHARE, _A, _POWER = 0.36, 0.37, 0.085
"""The constants of the update in `updated_penalty`."""
_SCALAR_RESIDUAL_SHARE = 1.5
"""Replaces _RESIDUAL_SHARE where n is 1."""
_MAX_ACTIVITY, _FORGETTING = 100.0, 2.0
"""C is frozen while the edge is this many times as active as at its calmest; and how fast that level is forgotten."""
_ROUNDING = 1e-13
"""A relative movement below this is taken for rounding error."""
_MIN_SIZE, _MAX_SIZE = 1e-9, 1e6
"""The bounds on C's mean eigenvalue, relative to the first penalty."""
_MIN_EIGENVALUE = 1e-13
"""The bound on every eigenvalue of C, relative to their mean."""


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
    """Updates grow ever rarer, so that C settles. A matrix has far more to learn than a number, and gets more."""
    return now - last >= (max(3, last / 96) if _is_matrix(n) else max(8, last / 8))


def updated_penalty(edge: EdgePenalty, middle: Floats, rounds: int, first: float) -> EdgePenalty:
    """Updates C from what the edge did in the last `rounds` rounds. `first` is the edge's first penalty.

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
            shape, factor = turned / size + _MIN_EIGENVALUE * np.eye(n), max(balance, 0.0) ** _POWER
            penalty = _rescaled(size, factor, first) * shape
        else:
            penalty = _rescaled(float(penalty), balance ** (0.125 if n == 1 else 0.25), first)
    return {"C": penalty, "middle": middle, "apart": 0 * r, "calmest": calmest}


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
    needs = Needs(range="learned", turns=True)

    @classmethod
    def levels(cls, n: int, has_term: bool) -> int:
        """With one bit, the range cannot follow coordinates that stop at a kink of a regularizer and start again."""
        return 8 if n == 1 else 4 if has_term else 2

    def _before_turn(self, state: State, own: Floats, pull: Floats) -> State:
        if state["turns"] % 2 != self.group:
            return state
        shares = [self.multiplicity[j] * edge["C"] for j, edge in state["edges"].items()]
        penalty = sum(shares[1:], shares[0]) if shares else self.params.penalty
        return {**state, "x": self.cost.tilted_proximal(own, state["v"] + pull, penalty, np.asarray(state["x"]))}

    def init(self, x: Vector) -> State:
        zeros = np.zeros_like(x)
        edges = {j: first_penalty(self.params.penalty * weight, zeros) for j, weight in self.near.weights.items()}
        return self._before_turn({"x": x, "v": zeros, "turns": 0, "learnt_at": 0, "edges": edges}, zeros + x, zeros)

    def step(self, state: State, inbox: Inbox) -> State:
        zeros, turns, learnt_at = np.zeros_like(state["v"]), state["turns"] + 1, state["learnt_at"]
        q = {j: np.asarray(value) for j, value in self.latest(inbox, zeros).items()}
        own = q[self.agent]
        edges: dict[int, EdgePenalty] = {
            j: {**edge, "apart": edge["apart"] + (own - q[j]) / 2} for j, edge in state["edges"].items()
        }

        def pull() -> Floats:
            return sum((np.dot(edge["C"], own - q[j]) for j, edge in edges.items()), zeros)

        v = state["v"] + self.params.relaxation * pull()
        if turns % 2 == 0 and _is_update_due(turns // 2, learnt_at, len(zeros)):
            rounds, learnt_at, first = turns // 2 - learnt_at, turns // 2, self.params.penalty
            edges = {
                j: updated_penalty(edge, (own + q[j]) / 2, rounds, first * self.near.weights[j])
                for j, edge in edges.items()
            }
        return self._before_turn(
            {"x": state["x"], "v": v, "turns": turns, "learnt_at": learnt_at, "edges": edges}, own, pull()
        )
