"""Decides when a run ends, from the agents' states and their own measurements. It never sees the optimum.

Theory of operation. Each window's reports say cheaply whether the states have settled. That test goes by norms and
by the problem's scale, which a badly scaled problem can fool, so its verdict is only a claim. The window that was
already granted is run, the agents are probed, and `confirm` upholds the claim or lets the run go on.
"""

from typing import Self, TypeAlias

import numpy as np
from msgspec import Struct

from ...protocol.arrays import Floats
from ...protocol.serialization import decode
from ...scenarios.optimality import ROUNDING, Optimality
from ...scenarios.pacing import rounds_in
from ...scenarios.schema import Stop
from ...store.bodies import Checkpoint

_HISTORY_SPACING = 200
"""Past means are kept this fraction of the run apart, so their number does not grow with it."""
_MILESTONE_RATIO, _MILESTONES = 1.3, 4
_SLACK = 10
"""The test of movement allows an error of this many tolerances, so the probe does too."""
_RETRY_RATIO, _EARLY_RETRY_RATIO = 1.1, 1.02
_PATIENCE = 3
"""This many times the rounds to 1e-8 take any run to the end of float64's digits."""
_GENTLE = 1e-3
"""A curvature below this share of Σ m_i makes a run very slow."""


Culprit: TypeAlias = tuple[int, int]
"""The round and the agent at which a run saturated or diverged."""


class StopHistory(Struct):
    """What the rule remembers. A checkpoint holds it."""

    means: list[tuple[int, Floats]] = []
    """(round, x̄)."""
    progress: list[tuple[int, Floats, Floats, Floats]] = []
    """(round, x̄, each coordinate's disagreement, Σ ∇f_i), for a few rounds in the run's later half."""
    verdict: str | None = None
    decided: int = 0
    """The round at which the verdict was reached."""
    culprit: Culprit | None = None
    tolerance: float = 0.0
    next_claim: int = 0
    """After a claim that did not hold, none is made before this round."""
    accurate_since: int | None = None
    """The round from which only a dwarfed coordinate has kept the run going."""
    early_probe: int | None = None
    """The round at which to ask whether a very slow run is there already."""
    next_early_probe: int | None = 0
    """None once the agents have proved alike in stiffness."""
    not_convex: int | None = None
    """An agent that has seen its cost curve downwards."""

    @classmethod
    def of(cls, checkpoint: Checkpoint) -> Self:
        return decode(checkpoint.stop, cls) if checkpoint.stop else cls()


class StopRule:
    def __init__(
        self,
        stop: Stop,
        period: float,
        scale: float,
        smoothness: float,
        history: StopHistory,
        hears_late: bool = False,
        last_event: int = 0,
        runs_to_limit: bool = False,
    ) -> None:
        """With `hears_late`, the reports come only when all rounds are over, so nothing can end the run sooner."""
        self._hears_late, self._last_event = hears_late, last_event
        self._stop, self._scale, self._smoothness, self.history = stop, scale, smoothness, history
        timed = stop.rounds + 1 if stop.seconds is None else rounds_in(stop.seconds, period)
        self.limit, self._at_limit = min((stop.rounds, "round-limit"), (timed, "time-limit"))
        self._first_claim = self.limit - self.limit % stop.check_every if runs_to_limit else 0
        if history.tolerance != stop.tolerance or history.decided < self._first_claim:
            history.verdict = None if history.verdict == "converged" else history.verdict
            history.next_claim, history.accurate_since, history.early_probe = 0, None, None
        history.tolerance, self._upheld = stop.tolerance, False

    @property
    def negligible(self) -> float:
        """What a probe may take for 0, relative to the largest coordinate."""
        return _SLACK * self._stop.tolerance

    def next_end(self, granted: int) -> int | None:
        """The end of the window that follows; None at the limit, or where the agents are to be probed.

        One window past a verdict is always run.
        """
        every, history = self._stop.check_every, self.history
        last = min(self.limit, history.decided + every) if history.verdict else self.limit
        last = self.limit if self._hears_late else min(last, history.early_probe or last)
        return min(last, self.window_end(granted)) if granted < last else None

    def window_end(self, start: int) -> int:
        every = self._stop.check_every
        return min(self.limit, start - start % every + every)

    def withdraw(self) -> None:
        """While an agent is missing, the others' agreement proves nothing."""
        history = self.history
        history.verdict = None if history.verdict == "converged" else history.verdict
        history.means, history.early_probe = [], None

    def status(self, now: int) -> str:
        """Of a run that ends at this round. One that is short of its limit, with no verdict, ran out of time."""
        verdict = self.history.verdict
        if verdict and (verdict != "converged" or self._upheld):
            return verdict
        return self._at_limit if now >= self.limit else "time-limit"

    def judge(
        self, now: int, x: Floats, gradient: Floats, diverged: Culprit | None = None, lost: Culprit | None = None
    ) -> None:
        """Takes the end of a window: every agent's x, and the sum of their gradients."""
        history, every = self.history, self._stop.check_every
        for verdict, culprit in (("diverged", diverged), ("saturated", lost)):
            if culprit and history.verdict in (None, "converged"):
                # A halt may cut a window short, and must not move the run's end.
                history.decided = history.decided if history.verdict else now + -now % every
                history.verdict, history.culprit, history.early_probe = verdict, culprit, None
        if history.verdict not in (None, "converged") or now % every or now <= self._last_event:
            return
        mean, may_claim = x.mean(axis=0), now >= max(history.next_claim, self._first_claim)
        if self._has_settled(now, x, mean, gradient) and may_claim and not history.verdict:
            history.verdict, history.decided = "converged", now
        elif not (history.verdict or history.early_probe) and self._may_have_crept_there(now, mean, gradient):
            history.early_probe = now + every
        if not history.progress or now >= _MILESTONE_RATIO * history.progress[-1][0]:
            milestone = now, mean, np.abs(x - mean).max(axis=0), gradient.copy()
            history.progress = [*history.progress[1 - _MILESTONES :], milestone]

    def wants_probe(self, now: int) -> bool:
        """Once the grants have run out. At the round limit, the probe is to explain why the run has not converged."""
        history = self.history
        at_round_limit = now >= self.limit and self._at_limit == "round-limit" and history.tolerance > 0
        return history.verdict == "converged" or (
            not history.verdict and (now >= (history.early_probe or now + 1) or at_round_limit)
        )

    def confirm(self, now: int, found: Optimality) -> None:
        """Takes the agents' measurements at a round where they stand still."""
        history, tolerance, every = self.history, self._stop.tolerance, self._stop.check_every
        if history.early_probe and now >= history.early_probe:
            history.early_probe = None
            history.next_early_probe = int(_EARLY_RETRY_RATIO * now) if found.stiff_agents else None
            if found.stiff_agents and found.is_within(tolerance):
                history.verdict, history.decided = "converged", now - every
        if history.verdict != "converged":
            return
        is_accurate = found.is_within(tolerance, _SLACK)
        has_waited = now >= _PATIENCE * (history.accurate_since or now)
        self._upheld = is_accurate and (has_waited or found.resolves_each_coordinate(tolerance))
        # A probe before its time, as at a limit, leaves no mark, so that a resumed run ends where a plain one does.
        if not self._upheld and now >= history.decided + every:
            history.verdict, history.next_claim = None, int(_RETRY_RATIO * now)
            history.accurate_since = (history.accurate_since or now) if is_accurate else None

    def _has_settled(self, now: int, x: Floats, mean: Floats, gradient: Floats) -> bool:
        """Every x_i is near the mean of a tenth of the run ago, and the gradients balance.

        The gradient test alone stops far too early on a flat cost. The movement test alone is fooled by a
        quantizer that is stuck.
        """
        means, size = self.history.means, float(np.linalg.norm(mean))
        scale = max(self._scale, size)
        while len(means) > 1 and means[1][0] <= 0.9 * now:
            del means[0]
        allowed = self._stop.tolerance * scale
        if size > allowed:  # After a far start S_0 dwarfs the answer, which is then judged by its own size.
            allowed = min(allowed, max(_SLACK * self._stop.tolerance * size, ROUNDING * scale))
        settled = bool(means) and means[0][0] <= 0.9 * now and np.linalg.norm(gradient) / self._smoothness < allowed
        settled = settled and np.linalg.norm(x - means[0][1], axis=1).max() < allowed
        if not means or now - means[-1][0] >= now / _HISTORY_SPACING:
            means.append((now, mean))
        return bool(settled)

    def _may_have_crept_there(self, now: int, mean: Floats, gradient: Floats) -> bool:
        """One stiff agent makes a run so slow that a tenth of it is too long to wait.

        The secant since an earlier round gives the curvature along the way, and with it the way that is left.
        """
        history = self.history
        if (
            history.next_early_probe is None
            or now < history.next_early_probe
            or not history.progress
            or self._first_claim
        ):
            return False
        _, mean_then, _, gradient_then = history.progress[0]
        moved, changed = np.linalg.norm(mean - mean_then), np.linalg.norm(gradient - gradient_then)
        is_near = np.linalg.norm(gradient) * moved < self._stop.tolerance * np.linalg.norm(mean) * changed
        return bool(is_near and changed < _GENTLE * self._smoothness * moved)
