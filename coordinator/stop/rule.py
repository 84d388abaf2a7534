"""Decides when a run ends, from the agents' states and their own measurements. It never sees the optimum.

After each window, a cheap test on the agents' reports tells whether their states have settled. A badly scaled problem
can fool that test, so its verdict is only a *claim*. The window already granted is run, and the agents are then
*probed*: each measures its cost around its x. From those results `confirm` upholds the claim or lets the run go on.
"""

from collections.abc import Sequence
from math import inf
from typing import Self, TypeAlias

import numpy as np
from msgspec import Struct

from ...agent.numerics.curvature import forms_hessians
from ...agent.numerics.proximal import Term
from ...protocol.arrays import Floats
from ...protocol.control.messages import Examine, Examined, Multiply, Probe, Product, TakeProbe
from ...protocol.couplings import Couplings, LocalSolution
from ...protocol.plan import Plan
from ...protocol.serialization import decode
from ...scenarios.problems.base import Problem
from ...scenarios.problems.coupled import Feasibility
from ...scenarios.problems.optimality import ROUNDING, HessianProducts, Optimality
from ...scenarios.schema import Scenario, Stop
from ...store.log.bodies import Checkpoint, Header
from ..engines.base import AgentLost, Engine, require_shape

_HISTORY_SPACING = 200
"""Past means are stored at least 1/200 of the run apart, so that their number does not grow with the run."""
_MILESTONE_RATIO, _MILESTONES = 1.3, 4
SLACK = 10
"""The error allowed at convergence, as a multiple of the tolerance. `_has_settled` and the probe both use it."""
_RETRY_RATIO, _EARLY_RETRY_RATIO = 1.1, 1.02
_MOST_OVERTIME = 3
"""A run that meets the tolerance at round k is assumed to reach float64 precision by round _MOST_OVERTIME·k."""
_LOW_CURVATURE = 1e-3
"""A run is very slow if the curvature along its path is below this share of Σ m_i, the summed Lipschitz constants."""
_LEAST_PRODUCTS = 500
_REACHABLE = 1e-7
"""The lowest tolerance that the solver's noise surely allows. A run that asks for less ends once it has stalled."""
_MOST_NOISE = 1e-5
"""Solvers that are noisier than this do not excuse an error."""
_RUNAWAY_ROUND, _RUNAWAY_SIZES, _RUNAWAY_GROWTH = 1000, 1e3, 1.3
"""From this round on, a coupled expression has diverged if it is this many times its size and still grows so fast."""
_FIRST_TEST, _TEST_RATIO = 50, 1.5
"""The first round at which feasibility is tested, and the factor by which that round grows after each test."""

Culprit: TypeAlias = tuple[int, int]
"""The round and the agent at which a run saturated or diverged."""


class StopHistory(Struct):
    """The stop rule's state, which each checkpoint stores."""

    means: list[tuple[int, Floats]] = []
    """Pairs of a round and the agents' mean x̄, over the last tenth of the run."""
    progress: list[tuple[int, Floats, Floats, Floats]] = []
    """(round, mean x̄, disagreement per coordinate, Σ ∇f_i) for a few rounds in the later half of the run."""
    verdict: str | None = None
    decided: int = 0
    """The round at which the verdict was reached."""
    culprit: Culprit | None = None
    tolerance: float = 0.0
    next_claim: int = 0
    """After a claim of convergence fails, no new claim is made before this round."""
    accurate_since: int | None = None
    """The round since which x has met the tolerance in norm, but not in one of its small coordinates."""
    early_probe: int | None = None
    """The round at which a very slow run is probed, although its states have not settled."""
    next_early_probe: int | None = 0
    """The earliest round for another early probe. It is None once a probe has found no agent with a stiff cost."""
    not_convex: int | None = None
    """The number of an agent that has found its cost to be non-convex."""
    multipliers: Floats | None = None
    """Each agent's multipliers at the last test of a coupled problem's feasibility."""
    reach: float = 0.0
    """The largest coupled expression at that test, as a multiple of its typical size."""
    precision: float | None = None
    """The accuracy of a coupled problem's answer, if the solver's noise kept it from reaching the tolerance."""

    @classmethod
    def of(cls, checkpoint: Checkpoint) -> Self:
        return decode(checkpoint.stop, cls) if checkpoint.stop else cls()


class Timing(Struct, frozen=True):
    """The settings that determine at which rounds a run may end."""

    period: float
    last_event: int = 0
    """The run cannot converge before the round of its last event."""
    runs_to_limit: bool = False
    """Whether the cost may change at any time, so that the run can converge only at its limit."""
    reports_late: bool = False
    """Whether reports arrive only after the last round, so that nothing can end the run sooner."""

    @classmethod
    def of(cls, scenario: Scenario, plan: Plan) -> Self:
        reports_late = scenario.link.telemetry == "after"
        return cls(plan.period, plan.timeline.last_round, scenario.runs_to_its_limit(plan.timeline), reports_late)


class StopRule:
    """Decides how far the agents may run, when to probe them, and with which status the run ends."""

    def __init__(self, stop: Stop, history: StopHistory, timing: Timing, scale: float, smoothness: float) -> None:
        """`scale` is the problem's scale S₀, and `smoothness` is Σ m_i."""
        self._stop, self.history, self._timing = stop, history, timing
        self._scale, self._smoothness = scale, smoothness
        self.limit = stop.rounds_allowed(timing.period)
        self._at_limit = "round-limit" if self.limit == stop.rounds else "time-limit"
        self._first_claim = self.limit - self.limit % stop.check_every if timing.runs_to_limit else 0
        if history.tolerance != stop.tolerance or history.decided < self._first_claim:
            history.verdict = None if history.verdict == "converged" else history.verdict
            history.next_claim, history.accurate_since, history.early_probe = 0, None, None
        history.tolerance, self._upheld = stop.tolerance, False

    @property
    def negligible(self) -> float:
        """A probe may treat a coordinate as 0 if it is below this share of the largest one."""
        return SLACK * self._stop.tolerance

    def next_end(self, granted: int) -> int | None:
        """Returns the round at which the next window ends, or None if the run must end or be probed first.

        After a verdict, one more window is always run.
        """
        every, history = self._stop.check_every, self.history
        last = min(self.limit, history.decided + every) if history.verdict else self.limit
        last = self.limit if self._timing.reports_late else min(last, history.early_probe or last)
        return min(last, self.window_end(granted)) if granted < last else None

    def window_end(self, start: int) -> int:
        every = self._stop.check_every
        return min(self.limit, start - start % every + every)

    def withdraw(self) -> None:
        """Drops a claim of convergence. While an agent is missing, the others' agreement proves nothing."""
        history = self.history
        history.verdict = None if history.verdict == "converged" else history.verdict
        history.means, history.early_probe = [], None

    def status(self, now: int) -> str:
        """Returns the status if the run ends now. With no verdict and rounds left, it has run out of time."""
        verdict = self.history.verdict
        if verdict and (verdict != "converged" or self._upheld):
            return verdict
        return self._at_limit if now >= self.limit else "time-limit"

    def judge(
        self, now: int, x: Floats, gradient: Floats, diverged: Culprit | None = None, lost: Culprit | None = None
    ) -> None:
        """Tests the end of a window, given every agent's x and the sum of their gradients."""
        history, every = self.history, self._stop.check_every
        for verdict, culprit in (("diverged", diverged), ("saturated", lost)):
            if culprit and history.verdict in (None, "converged"):
                # A halt may cut a window short, and must not move the run's end.
                history.decided = history.decided if history.verdict else now + -now % every
                history.verdict, history.culprit, history.early_probe = verdict, culprit, None
        if history.verdict not in (None, "converged") or now % every or now <= self._timing.last_event:
            return
        mean, may_claim = x.mean(axis=0), now >= max(history.next_claim, self._first_claim)
        if self._has_settled(now, x, mean, gradient) and may_claim and not history.verdict:
            history.verdict, history.decided = "converged", now
        elif not (history.verdict or history.early_probe) and self._deserves_early_probe(now, mean, gradient):
            history.early_probe = now + every
        if not history.progress or now >= _MILESTONE_RATIO * history.progress[-1][0]:
            milestone = now, mean, np.abs(x - mean).max(axis=0), gradient.copy()
            history.progress = [*history.progress[1 - _MILESTONES :], milestone]

    def wants_probe(self, now: int) -> bool:
        """Tells whether to probe the idle agents: to test a claim, or to explain why the run has not converged."""
        history = self.history
        at_round_limit = now >= self.limit and self._at_limit == "round-limit" and history.tolerance > 0
        return history.verdict == "converged" or (
            not history.verdict and (now >= (history.early_probe or now + 1) or at_round_limit)
        )

    def probe(self, engine: Engine, header: Header, problem: Problem, now: int, is_last: bool) -> Optimality | None:
        """Has the idle agents measure their costs, and judges the result. Returns the measurements, for advice."""
        found = _probe_agents(engine, header, self.negligible, now, problem.term_at(now), is_last)
        with np.errstate(all="ignore"):
            self.confirm(now, found)
        return found

    def confirm(self, now: int, found: Optimality) -> None:
        """Upholds or drops the claim of convergence, given the agents' probes."""
        history, tolerance, every = self.history, self._stop.tolerance, self._stop.check_every
        if history.early_probe and now >= history.early_probe:
            history.early_probe = None
            history.next_early_probe = int(_EARLY_RETRY_RATIO * now) if found.stiff_agents else None
            if found.stiff_agents and found.is_within(tolerance):
                history.verdict, history.decided = "converged", now - every
        if history.verdict != "converged":
            return
        is_accurate = found.is_within(tolerance, SLACK)
        has_waited = now >= _MOST_OVERTIME * (history.accurate_since or now)
        self._upheld = is_accurate and (has_waited or found.resolves_each_coordinate(tolerance))
        # A probe that a limit brings forward must not change the history, or a resumed run would end differently.
        if not self._upheld and now >= history.decided + every:
            history.verdict, history.next_claim = None, int(_RETRY_RATIO * now)
            history.accurate_since = (history.accurate_since or now) if is_accurate else None

    def _has_settled(self, now: int, x: Floats, mean: Floats, gradient: Floats) -> bool:
        """Tells whether every x_i is near the agents' mean at round 0.9·now, and the gradients sum to nearly 0.

        The gradient test alone stops far too early on a flat cost. The movement test alone is fooled by a stuck
        quantizer.
        """
        means, size = self.history.means, float(np.linalg.norm(mean))
        scale = max(self._scale, size)
        while len(means) > 1 and means[1][0] <= 0.9 * now:
            del means[0]
        allowed = self._stop.tolerance * scale
        if size > allowed:  # After a distant start, the scale S₀ far exceeds the answer, so use the answer's size.
            allowed = min(allowed, max(SLACK * self._stop.tolerance * size, ROUNDING * scale))
        settled = bool(means) and means[0][0] <= 0.9 * now and np.linalg.norm(gradient) / self._smoothness < allowed
        settled = settled and np.linalg.norm(x - means[0][1], axis=1).max() < allowed
        if not means or now - means[-1][0] >= now / _HISTORY_SPACING:
            means.append((now, mean))
        return bool(settled)

    def _deserves_early_probe(self, now: int, mean: Floats, gradient: Floats) -> bool:
        """Tells whether a very slow run is worth probing early, which saves waiting for a tenth of its rounds.

        The secant from an earlier round gives the curvature along the path, and from that the remaining distance.
        """
        history = self.history
        is_due = history.next_early_probe is not None and now >= history.next_early_probe
        if not (is_due and history.progress) or self._timing.runs_to_limit:
            return False
        _, mean_then, _, gradient_then = history.progress[0]
        moved, changed = np.linalg.norm(mean - mean_then), np.linalg.norm(gradient - gradient_then)
        is_near = np.linalg.norm(gradient) * moved < self._stop.tolerance * np.linalg.norm(mean) * changed
        return bool(is_near and changed < _LOW_CURVATURE * self._smoothness * moved)


def _probe_agents(
    engine: Engine, header: Header, negligible: float, now: int, term: Term | None, is_last: bool
) -> Optimality:
    """Has the agents estimate their distance from the optimum. Unless `is_last`, a large distance is only bounded."""
    plan, n = header.plan, header.plan.dimension
    agents = [index + 1 for index in plan.timeline.at(now).present(plan.agents)]
    probes = engine.ask(dict.fromkeys(agents, TakeProbe(negligible)), Probe)
    for agent, probe in zip(agents, probes, strict=True):
        require_shape(agent, (n,), x=probe.x, gradient=probe.gradient, sensitivity=probe.sensitivity)
        require_shape(agent, (n,), zeroed=probe.zeroed, zeroed_gradient=probe.zeroed_gradient)
        require_shape(agent, (n, n) if forms_hessians(n, plan.agents) else (n,), hessian=probe.hessian)

    def multiply(vectors: Sequence[Floats]) -> Floats:
        answers = engine.ask(dict(zip(agents, map(Multiply, vectors), strict=True)), Product)
        for agent, answer in zip(agents, answers, strict=True):
            require_shape(agent, (n,), product=answer.vector)
        return sum((answer.vector for answer in answers), np.zeros(n))

    # Conjugate gradients need no more steps than any first-order method, so the rounds so far are a fair limit.
    products = HessianProducts(multiply, max(_LEAST_PRODUCTS, now), inf if is_last else 100 * negligible)
    with np.errstate(all="ignore"):
        return Optimality(probes, products, term, header.smoothness)


def local_solutions(engine: Engine, plan: Plan, is_final: bool = False) -> list[LocalSolution]:
    """Asks each agent for its model's solution at its present x. Only the final answer includes the variables."""
    answers = engine.ask(dict.fromkeys(range(1, plan.agents + 1), Examine(is_final=is_final)), Examined)
    whole = Couplings(plan.couplings)
    for agent, answer in enumerate(answers, 1):
        if {answer.solution.values.shape, answer.solution.multipliers.shape} != {(whole.held_by(agent).sum(),)}:
            raise AgentLost(agent, "sent a malformed solution")
    return [answer.solution for answer in answers]


class CoupledStopRule(StopRule):
    """The stop rule for coupled problems, which tests the couplings' violation and the duality gap.

    It also detects infeasible couplings, for which the multipliers grow without bound. Their direction of growth d is a
    certificate: if Σ_i min d_i·y_i > 0, where agent i's expressions y_i range over its own constraints, then no choice
    of them satisfies the couplings. A feasible problem whose price merely has far to climb fails that test.
    """

    def _has_settled(self, now: int, x: Floats, mean: Floats, gradient: Floats) -> bool:
        """Tests consensus and the sum of subgradients. The sum's bound is looser, as a large penalty adds noise."""
        if not self._stop.tolerance:
            return False
        allowed = max(self._stop.tolerance, _REACHABLE) * max(1.0, float(np.abs(mean).max()))
        return bool(np.abs(x - mean).max() < 3 * allowed and np.abs(gradient).max() < 100 * allowed)

    def _deserves_early_probe(self, now: int, mean: Floats, gradient: Floats) -> bool:
        return self._stop.tolerance > 0 and now >= max(_FIRST_TEST, self.history.next_early_probe or 0)

    def probe(self, engine: Engine, header: Header, problem: Problem, now: int, is_last: bool) -> None:
        history, every = self.history, self._stop.check_every
        found = Feasibility(header.plan.couplings, local_solutions(engine, header.plan))
        is_near = found.error <= SLACK * min(max(_REACHABLE, found.noise), _MOST_NOISE)
        if history.early_probe and now >= history.early_probe:
            history.early_probe, history.next_early_probe = None, int(_TEST_RATIO * now)
            reach = (found.distances / found.whole.sizes).max(axis=1)
            if history.multipliers is not None and _proves_infeasible(engine, found, history.multipliers):
                history.verdict, history.decided = "infeasible", now - every
            elif now >= _RUNAWAY_ROUND and reach.max() > max(_RUNAWAY_SIZES, _RUNAWAY_GROWTH * history.reach):
                history.verdict, history.decided = "diverged", now - every
                history.culprit = now, int(reach.argmax()) + 1
            elif is_near and found.noise > _REACHABLE and not history.verdict:  # Noise may hide that x has settled.
                history.verdict, history.decided = "converged", now - every
            history.multipliers, history.reach = found.multipliers, float(reach.max())
        if history.verdict == "converged":
            is_accurate = found.error <= SLACK * self._stop.tolerance
            has_stalled = is_near and now >= _MOST_OVERTIME * (history.accurate_since or now)
            self._upheld, history.precision = is_accurate or has_stalled, None if is_accurate else found.error
            if not self._upheld and now >= history.decided + every:
                history.verdict, history.next_claim = None, int(_RETRY_RATIO * now)
                history.accurate_since = history.accurate_since or (now if is_near else None)


def _proves_infeasible(engine: Engine, found: Feasibility, earlier: Floats) -> bool:
    growth = found.multipliers - earlier
    growth = np.where(found.whole.is_limit, np.maximum(growth, 0.0), growth)
    if not (size := np.abs(growth).max()) or found.relative_violations.max() < 1e-5:
        return False
    direction = growth / size
    requests = {
        agent: Examine(own[held]) for agent, (own, held) in enumerate(zip(direction, found.held, strict=True), 1)
    }
    return sum(answer.support for answer in engine.ask(requests, Examined)) > 1e-5
