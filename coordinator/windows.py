"""Grants one epoch's rounds, a window at a time, and records what comes back.

Two windows are kept granted: while the agents run the second, the first is judged and recorded. Whatever the stop
rule decides takes effect after the window already granted, so no result depends on timing.
"""

import time
from collections import deque

import numpy as np

from ..agent.clock import Clock
from ..protocol.control import Report
from ..protocol.errors import PeerError, RunError
from ..protocol.serialization import encode
from ..store.recorder import Recorder
from .control.laggards import Laggards
from .engines.base import AgentLost, Engine
from .options import Observer
from .reports import gather
from .stop.rule import StopRule

_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_SHARE = 0.02
"""Of the run's time, at most, goes to writing checkpoints."""


class Windows:
    def __init__(self, engine: Engine, recorder: Recorder, stop: StopRule, clock: Clock, observer: Observer) -> None:
        self._engine, self._recorder, self._stop, self._observer = engine, recorder, stop, observer
        self._plan = recorder.tally.plan
        self._epoch = epoch = recorder.totals.epochs[-1]
        self._laggards = Laggards(observer.notice, epoch.is_bus) if epoch.links else None
        self._granted: deque[int] = deque()
        self._next_checkpoint = 0.0
        self.clock, self.seconds = clock, clock.elapsed
        self._show()

    def run(self) -> None:
        """Grants run out at the limit, after a verdict, and where the stop rule wants the agents probed."""
        self._grant(self._recorder.rounds)
        while self._granted:
            self._take(self._granted.popleft(), self._engine.collect(), more=True)

    def halt(self, deadline: float | None) -> None:
        """Records all rounds up to the last that every agent has finished, and leaves the agents there."""
        engine, recorder = self._engine, self._recorder
        self.note_time()
        if engine.is_simulated and deadline:  # Its clock leaps from event to event.
            self.seconds = min(self.seconds, self.clock.run_time(deadline))
        reached = engine.halt()
        while (end := self._stop.next_end(recorder.rounds)) and end <= reached:
            self._take(end, engine.collect())
        if reports := engine.cut(recorder.rounds, reached):
            self._take(reached, reports)

    def save(self, states: list[bytes], outputs: list[dict[str, float]] | None = None) -> None:
        # In real time the next round is not due yet, and after a rollback it must not start early.
        due = self.clock.run_time(self.clock.due(self._recorder.rounds))
        self._recorder.save(states, encode(self._stop.history), max(self.seconds, due), outputs)

    def note_time(self) -> None:
        self.seconds = max(self.clock.elapsed, self.clock.run_time(self._engine.now()))

    def _grant(self, reached: int) -> None:
        while len(self._granted) < 2 and (end := self._stop.next_end(max(self._granted, default=reached))):
            checkpoint = time.monotonic() >= self._next_checkpoint
            if checkpoint:
                self._next_checkpoint = time.monotonic() + _CHECKPOINT_SECONDS
            self._engine.grant(end, checkpoint)
            self._granted.append(end)

    def _take(self, end: int, reports: list[Report], more: bool = False) -> None:
        recorder = self._recorder
        try:
            found = gather(self._plan, recorder.rounds, end, reports)
            recorder.note_packets(end, [report.packets for report in reports])
            if self._epoch.overhead is not None and (link := found.window.altered_link()):
                how = f"took a damaged packet from agent {link[0]}, which had passed its check"
                raise AgentLost(link[1], how, False, "Mend the link, or lower stop.check_every.")
            self._stop.judge(end, found.x[-1], found.gradient_sums[-1], found.diverged, found.lost)
            if more:
                self._grant(end)
                self.note_time()
            recorder.add(found.window, found.x, found.gradient_sums, found.sent)
        except PeerError as error:
            raise RunError(f"An agent reported frames that cannot be read: {error}.") from None
        if found.states:
            began = time.monotonic()
            recorder.note_control(self._engine.control_counts())
            self.save(found.states)
            pause = (time.monotonic() - began) / _CHECKPOINT_SHARE
            self._next_checkpoint = max(self._next_checkpoint, began + pause)
        if self._laggards:
            self._laggards.judge(found.window)
        self._show()

    def _show(self) -> None:
        if state := self._recorder.last:
            residual, bits = float(np.linalg.norm(state.gradient_sum)), self._recorder.tally.code_bits
            self._observer.progress(state.round, self._stop.limit, residual, bits / self._plan.agents)
