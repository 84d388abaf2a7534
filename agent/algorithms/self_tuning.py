"""Alternating ADMM in which each edge learns its own penalty C from the codes. The notation is that of admm.py.

    before its turn:   solve ∇f(x) + v + Σ_j C_ij (q_i − q_j) + (Σ_j p_ij·C_ij)·(x − q_i) = 0
    after each turn:   v ← v + γ·Σ_j C_ij (q_i − q_j)

Both ends of an edge learn C from decoded values that both hold, so learning costs no bits, and the set-up needs no
Hessian. C is a matrix, or a single number where n is 1 or large. The method is ours. It and its constants were found by
experiment, and it has no proof.

Every array may have a leading axis with a row for each agent, so a single number is held as an array of length 1.
"""

from collections.abc import Mapping
from math import inf
from typing import Any, TypedDict

import numpy as np

from ...protocol.arrays import Flags, Floats, Vector, times_each
from ...protocol.plan import Neighbourhood
from ...protocol.quantizers.learned import MOST_DENSE_DIMENSION
from .admm import GROUP_CHANNELS, AlternatingMethod, PenaltyParams
from .base import Inbox, Iterate, LocalCost, Needs, Values

_RESIDUAL_SHARE, _A, _POWER = 0.36, 0.37, 0.085
"""The factor in r, and the constants a and p, of the update in `updated_penalty`."""
_SCALAR_RESIDUAL_SHARE = 1.5
"""Replaces _RESIDUAL_SHARE where n is 1."""
_MAX_ACTIVITY, _FORGETTING = 100.0, 2.0
"""C is frozen while activity exceeds _MAX_ACTIVITY·`calmest`. `calmest` may grow _FORGETTING-fold per update."""
_ROUNDING = 1e-13
"""A relative movement below this is taken for rounding error."""
_MIN_SIZE, _MAX_SIZE = 1e-9, 1e6
"""The bounds on C's mean eigenvalue, relative to the initial penalty."""
_MIN_EIGENVALUE = 1e-13
"""The lower bound on every eigenvalue of C, relative to their mean."""
_COUPLED_RANGE = 1 / 30, 3000.0
"""In a coupled problem, the bounds on every eigenvalue of C, relative to the first penalty. Linear costs would
otherwise drive C so far that the method diverges. For the same reason, the exponent p is 0 there."""
_SOLVER_NOISE, _NEW_PROBLEM, _MOST_COUPLED_INTERVAL = 1e-16, 1e6, 12
"""For a coupled problem: the floor on `calmest`; the factor by which activity must jump to show that a model has
changed, which resets C; and the most rounds between updates of C, so that a late change is noticed too."""


class EdgePenalty(TypedDict):
    """What each end of an edge remembers in order to learn C."""

    C: Floats
    middle: Floats
    """The midpoint of the two ends' decoded values at the last update of C."""
    apart: Floats
    """The difference between the two ends' decoded values, summed over the rounds since that update."""
    calmest: Floats
    """The lowest recent activity. Activity is (U + R)/rounds², with U and R as in `updated_penalty`."""


def _is_matrix(n: int) -> bool:
    return 1 < n <= MOST_DENSE_DIMENSION


def _times(penalty: Floats, vector: Floats) -> Floats:
    return times_each(penalty, vector) if _is_matrix(vector.shape[-1]) else penalty * vector


def _scaled(factor: Vector, matrix: Floats) -> Floats:
    scaled: Floats = np.asarray(factor)[..., None] * matrix
    return scaled


def first_penalty(size: Vector, zeros: Floats) -> EdgePenalty:
    n, zero = zeros.shape[-1], np.zeros((*zeros.shape[:-1], 1))
    penalty = _scaled(zero + size, np.eye(n)) if _is_matrix(n) else zero + size
    return {"C": penalty, "middle": zeros, "apart": zeros, "calmest": zero + inf}


def _is_update_due(now: int, last: int, n: int) -> bool:
    """Updates grow ever rarer, so that C settles. A matrix has more to learn, so it is updated more often."""
    return now - last >= (max(3, last / 96) if _is_matrix(n) else max(8, last / 8))


@np.errstate(all="ignore")
def updated_penalty(edge: EdgePenalty, middle: Floats, rounds: int, first: Vector, power: float) -> EdgePenalty:
    """Updates C from the edge's last `rounds` rounds. `first` is the edge's initial penalty, and `power` is p.

    Let u be the move of the two ends' midpoint, and r a constant times their summed differences. Ends that move
    together need a weaker penalty, and ends that stay apart need a stronger one. With U = uᵀCu and R = rᵀCr:

        C ← (C + (a/(1 − a)·Cr·(Cr)ᵀ − a·Cu·(Cu)ᵀ)/(U + R)) · (R/U)^p

    ADMM converges with any fixed C, so every safeguard freezes C: while the edge is far more active than it has been,
    once it moves only by rounding error, and at the bounds on C's size and condition number.

    Where n is 1, high activity is ignored. A price that has rested at a kink and then leaves it makes every edge
    active, and that is just when the penalties that were learnt at the kink must change.
    """
    n = middle.shape[-1]
    share = _SCALAR_RESIDUAL_SHARE if n == 1 else _RESIDUAL_SHARE
    penalty, u, r = edge["C"], middle - edge["middle"], share * edge["apart"]
    c_u, c_r = _times(penalty, u), _times(penalty, r)
    moved, apart = np.vecdot(u, c_u)[..., None], np.vecdot(r, c_r)[..., None]
    total = moved + apart
    activity = total / rounds**2
    calmest = np.minimum(_FORGETTING * edge["calmest"], np.where(activity, activity, inf))
    learns = (activity > 0) & (_largest(np.abs(u) + np.abs(r)) > _ROUNDING * rounds * _largest(np.abs(middle)))
    if n > 1:
        learns &= activity <= _MAX_ACTIVITY * calmest
    balance = np.where(moved > 0, apart / moved, inf)
    if _is_matrix(n):
        stronger, weaker = c_r[..., None] * c_r[..., None, :], c_u[..., None] * c_u[..., None, :]
        turned = penalty + (_A / (1 - _A) * stronger - _A * weaker) / total[..., None]
        size = turned.trace(axis1=-2, axis2=-1)[..., None] / n
        shape = turned / size[..., None] + _MIN_EIGENVALUE * np.eye(n)
        learnt, learns = _scaled(_rescaled(size, balance, power, first), shape), learns[..., None]
    else:
        learnt = _rescaled(penalty, balance, 0.125 if n == 1 else 0.25, first)
    return {"C": np.where(learns, learnt, penalty), "middle": middle, "apart": 0 * r, "calmest": calmest}


def _largest(values: Floats) -> Floats:
    return np.maximum.reduce(values, -1, keepdims=True)


def _rescaled(size: Floats, balance: Floats, power: float, first: Vector) -> Floats:
    """Returns size·balance^power, with the factor clipped to [0.5, 2] and the result to the bounds on C's size."""
    # NumPy's powers may differ in the last bit between a long array and a short one.
    factors = [min(max(max(ratio, 0.0) ** power, 0.5), 2.0) for ratio in balance.ravel().tolist()]
    wanted = size * np.array(factors).reshape(balance.shape)
    bounded: Floats = np.minimum(np.maximum(wanted, _MIN_SIZE * first), _MAX_SIZE * first)
    return bounded


def _for_coupled_problem(edge: EdgePenalty, is_price: Flags, first: float) -> EdgePenalty:
    """Clips C's eigenvalues, and zeroes its entries between prices and agreed values to keep the local step convex."""
    least, most = (first * bound for bound in _COUPLED_RANGE)
    if not _is_matrix(len(is_price)):
        return {**edge, "C": edge["C"].clip(least, most)}
    is_alike = is_price == is_price[:, None]
    values, vectors = np.linalg.eigh(edge["C"] * is_alike)
    return {**edge, "C": (vectors * values.clip(least, most)) @ vectors.T * is_alike}


class State(Iterate):
    v: Floats
    """The dual variable."""
    turns: int
    """The number of turns that both groups together have taken."""
    learnt_at: int
    """The round of the penalties' last update."""
    edges: dict[int, EdgePenalty]


class SelfTuningADMM(AlternatingMethod[PenaltyParams, State]):
    parameters, pace_key, accepts_floats, accepts_rows = PenaltyParams, "relaxation", False, True
    needs = Needs(range="learned", turns=True, consensus=False)

    def __init__(self, params: PenaltyParams, near: Neighbourhood, cost: LocalCost, period: float) -> None:
        super().__init__(params, near, cost, period)
        self._places = {j: np.array(near.shared[j]) if near.shared else slice(None) for j in near.weights}
        """The coordinates that each link carries."""
        self._penalty: tuple[int, Vector] | None = None
        """A cache of the round of the last update of C, and of `_total_penalty` since then."""

    @classmethod
    def levels(cls, n: int, has_term: bool) -> int:
        """A regularizer needs 4 levels: with 2, the range cannot follow coordinates that stop at a kink and restart."""
        return 8 if n == 1 else 4 if has_term else 2

    def send_to(self, state: State, receiver: int) -> Values:
        return dict.fromkeys(GROUP_CHANNELS, np.asarray(state["x"])[self._places[receiver]])

    def _pull(self, edges: dict[int, EdgePenalty], gaps: dict[int, Floats], x: Floats) -> Floats:
        """Returns Σ_j C_ij·gaps[j]."""
        total = np.zeros(x.shape)
        for j, gap in gaps.items():
            total[self._places[j]] += _times(edges[j]["C"], gap)
        return total

    def _total_penalty(self, edges: dict[int, EdgePenalty], x: Floats) -> Vector:
        """Returns Σ_j p_ij·C_ij."""
        n, weights = x.shape[-1], self.multiplicity
        if self.near.shared:
            total = np.zeros((n, n))
            for j, places in self.near.shared.items():
                matrix = edges[j]["C"] if _is_matrix(len(places)) else edges[j]["C"] * np.eye(len(places))
                total[np.ix_(places, places)] += weights[j] * matrix
            return total
        if not edges:
            return self.params.penalty
        if _is_matrix(n):
            return sum(_scaled(weights[j], edge["C"]) for j, edge in edges.items())
        numbers = np.asarray(sum(weights[j] * edge["C"] for j, edge in edges.items()))
        return numbers if x.ndim > 1 else float(numbers.item())

    def _before_turn(self, state: State, sent: dict[int, Floats], gaps: dict[int, Floats]) -> State:
        """Updates x if this agent sends next. `sent` has its own q_i on each link, and `gaps` has q_i − q_j."""
        if GROUP_CHANNELS[state["turns"] % 2] in self.withheld:
            return state
        x, edges = np.asarray(state["x"]), state["edges"]
        point = next(iter(sent.values()), x)
        if self.near.shared:  # Each link has its own q_i, so the proximal term is written around x.
            point = x
            gaps = {j: gap + self.multiplicity[j] * (x[self._places[j]] - sent[j]) for j, gap in gaps.items()}
        if not self._penalty or self._penalty[0] != state["learnt_at"]:
            self._penalty = state["learnt_at"], self._total_penalty(edges, x)
        tilt = state["v"] + self._pull(edges, gaps, x)
        return {**state, "x": self.cost.tilted_proximal(point, tilt, self._penalty[1], x)}

    def init(self, x: Vector) -> State:
        sent = {j: np.asarray(x)[places] for j, places in self._places.items()}
        edges = {j: first_penalty(self.params.penalty * self.near.weights[j], 0 * own) for j, own in sent.items()}
        state: State = {"x": x, "v": np.zeros_like(x), "turns": 0, "learnt_at": 0, "edges": edges}
        return self._before_turn(state, sent, {j: 0 * own for j, own in sent.items()})

    def step(self, state: State, inbox: Inbox) -> State:
        turns, learnt_at, v = state["turns"] + 1, state["learnt_at"], state["v"]

        def latest(values: Mapping[str, Vector], sender: int, like: Floats) -> Any:
            """A sender that has not had a turn yet counts as being at 0, whatever stands in for it in the inbox."""
            group, (first, second) = self.near.turns[sender], GROUP_CHANNELS
            values = values if turns > 1 else {**values, second: 0 * like}
            if isinstance(group, np.ndarray):  # Stacked agents: each row has a different sender.
                return np.where(group, values[second], values[first])
            return values[GROUP_CHANNELS[group]]

        if self.near.shared:
            sent = {j: latest(inbox.sent_to[j], self.agent, edge["apart"]) for j, edge in state["edges"].items()}
        else:
            sent = dict.fromkeys(self._places, latest(inbox[self.agent], self.agent, v))
        heard = {j: latest(inbox[j], j, edge["apart"]) for j, edge in state["edges"].items()}
        gaps = {j: own - heard[j] for j, own in sent.items()}
        edges: dict[int, EdgePenalty] = {
            j: {**edge, "apart": edge["apart"] + gaps[j] / 2} for j, edge in state["edges"].items()
        }
        v = v + self.params.relaxation * self._pull(edges, gaps, v)
        # Both ends of an edge must update it in the same round, so the schedule cannot depend on an agent's own n.
        n = 2 if self.near.shared else v.shape[-1]
        is_overdue = bool(self.near.is_price) and turns // 2 - learnt_at >= _MOST_COUPLED_INTERVAL
        if turns % 2 == 0 and (is_overdue or _is_update_due(turns // 2, learnt_at, n)):
            rounds, learnt_at = turns // 2 - learnt_at, turns // 2
            edges = {j: self._learn(j, edge, (sent[j] + heard[j]) / 2, rounds) for j, edge in edges.items()}
        return self._before_turn({**state, "v": v, "turns": turns, "learnt_at": learnt_at, "edges": edges}, sent, gaps)

    def _learn(self, j: int, edge: EdgePenalty, middle: Floats, rounds: int) -> EdgePenalty:
        first = self.params.penalty * self.near.weights[j]
        if not self.near.is_price:
            return updated_penalty(edge, middle, rounds, first, _POWER)
        calm = max(edge["calmest"].item(), _SOLVER_NOISE)
        if np.sum((middle - edge["middle"]) ** 2) / rounds**2 > _NEW_PROBLEM * calm:
            return {**first_penalty(first, 0 * middle), "middle": middle}
        learnt = updated_penalty(edge, middle, rounds, first, 0.0)
        return _for_coupled_problem(learnt, np.array(self.near.is_price)[self._places[j]], first)
