"""The coordinator's work, from the first hello to the last checkpoint.

Theory of operation. A run is a series of epochs. Each starts from the last checkpoint, on fresh sockets.
Within one, the coordinator keeps two windows of rounds granted: while agents run the second, it judges and
records the first. Whatever it decides takes effect after the window already granted, so no result depends on
timing. When an agent is lost, the logs and the stop rule go back to the checkpoint, and a new epoch starts.
"""

import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ..protocol.control import Control
from ..protocol.errors import PeerError, RunError
from ..scenarios.inputs import Inputs
from ..scenarios.optimality import Optimality
from ..scenarios.schema import Scenario
from .addresses import LOOPBACK
from .advice import noise_notice
from .briefing import brief_newcomers, first_briefing, hand_out_plan, probe_agents
from .fleet import AgentLost, Fleet, Halt, Observer
from .interrupts import GRACE_SECONDS, Interrupts
from .liveness import Laggards
from .logs import Header
from .recorder import Recorder
from .stop import StopRule
from .window import Snapshot, Window

_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_SHARE = 0.02
"""Of the run's time, at most, goes to writing checkpoints."""
_CRASHES_AT_ONE_POINT, _DEATHS_AT_ONE_POINT = 3, 8
"""A kill from outside may hit the same agent at the same point by chance. One for lack of memory always does."""


class Session:
    def __init__(
        self,
        inputs: Inputs,
        fleet: Fleet,
        recorder: Recorder,
        realtime: bool,
        observer: Observer,
        interrupts: Interrupts,
        on_plan: Callable[[Scenario, Header], None],
    ) -> None:
        self._inputs, self._fleet, self._recorder, self._realtime = inputs, fleet, recorder, realtime
        self._observer, self._interrupts, self._on_plan = observer, interrupts, on_plan
        self._briefed: set[tuple[int, bytes]] = set()
        self._deadline: float | None = None
        self._deaths, self._crashes = Counter[tuple[int, int]](), Counter[tuple[int, int]]()
        self._laggards = Laggards(observer.notice)
        self.scenario = inputs.scenario
        self.hellos: list[Control] = []
        self.outputs: list[dict[str, float]] = []
        self.optimality: Optimality | None = None
        """What the agents measured when they were last probed."""
        self.started: float | None = None
        """When round 0 of this session began, on the monotonic clock."""
        self.seconds = recorder.checkpoint.seconds

    def run(self) -> str:
        """Returns the status. Raises RunError if the run failed, and Halt if it could not stop in order."""
        recorder = self._recorder
        epoch = max((record["epoch"] for record in recorder.totals.epochs), default=0)
        while True:
            epoch += 1
            self._fleet.alarm, self._deadline = self._alarm, None
            try:
                self._start_epoch(epoch)
                return self._run_epoch()
            except AgentLost as loss:
                if self._interrupts.since:  # A scheduler signals every process of a job.
                    raise Halt from None
                self._count(loss)
                recorder.roll_back()
                self._observer.notice(f"{loss}. All go back to round {recorder.checkpoint.round}.")

    def _count(self, loss: AgentLost) -> None:
        reached = self._recorder.tally.rounds if self._recorder.header else 0
        point = loss.agent, reached
        self._deaths[point] += 1
        self._crashes[point] += loss.by_itself
        if self._crashes[point] >= _CRASHES_AT_ONE_POINT or self._deaths[point] >= _DEATHS_AT_ONE_POINT:
            raise RunError(
                f"{loss}, {self._deaths[point]} times soon after round {reached}. "
                "Look at its cost's code, and at its machine's memory."
            ) from None

    def _alarm(self) -> None:
        if self._interrupts.since or (self._deadline and time.monotonic() > self._deadline):
            raise Halt

    def _alarm_while_halting(self) -> None:
        if self._interrupts.since and time.monotonic() > self._interrupts.since + GRACE_SECONDS:
            raise Halt

    def _start_epoch(self, epoch: int) -> None:
        fleet, recorder = self._fleet, self._recorder
        self.hellos = fleet.assemble(epoch, recorder.header.private if recorder.header else None)
        present = {(agent, hello["instance"]) for agent, hello in enumerate(self.hellos, 1)}
        if recorder.header is None:
            private = [hello["private"] for hello in self.hellos]
            self.scenario, header, survey = first_briefing(fleet, self._inputs, private)
            if survey.noise.any():
                self._observer.notice(noise_notice(int(survey.noise.argmax()) + 1, float(survey.noise.max())))
            self._on_plan(self.scenario, header)
            unsent = np.zeros((header.plan.agents, 0))
            recorder.begin(header, Snapshot(0, survey.starts, survey.gradients.sum(axis=0), unsent))
        else:
            header = recorder.header
            brief_newcomers(fleet, self._inputs, header, sorted(agent for agent, _ in present - self._briefed))
        self._briefed = present
        hand_out_plan(fleet, header, recorder.checkpoint.states)
        recorder.start_epoch(
            {
                "epoch": epoch,
                "round": recorder.checkpoint.round,
                "engine": fleet.engine,
                "realtime": self._realtime,
                "encrypted": fleet.encrypts_links,
                "agents": self.whereabouts(),
                "links": fleet.link(header.graph),
            }
        )
        self._plan = plan = header.plan
        history = recorder.checkpoint.stop_history()
        self.stop = StopRule(
            self.scenario.stop, plan.tuning.period, plan.quantizer_setup.scale, header.smoothness, history
        )

    def _run_epoch(self) -> str:
        fleet, recorder, allowed = self._fleet, self._recorder, self.scenario.stop.seconds
        period = self._plan.tuning.period if self._realtime else None
        self._clock = clock = fleet.start(recorder.checkpoint.round, period, recorder.checkpoint.seconds)
        self.started = self.started or clock.origin
        if period and allowed:
            self._deadline = clock.origin + allowed - clock.elapsed
        self._granted: deque[int] = deque()
        self._next_checkpoint = 0.0
        self._one_clock = all(hello.get("reached") == LOOPBACK for hello in self.hellos)
        if recorder.last:
            self._show(recorder.last)
        interrupted = False
        try:
            self._run_windows()
            # The last round's flow runs on to the end of its period.
            self._deadline = None
            fleet.idle(clock.due(recorder.tally.rounds) - time.monotonic())
            self._note_time()
        except Halt:
            self._note_time()
            self._halt()
            interrupted = bool(self._interrupts.since)
            if not interrupted:
                self._probe()
        status = "interrupted" if interrupted else self.stop.status(recorder.tally.rounds)
        fleet.alarm = self._alarm_while_halting
        saved = fleet.ask({agent: {"kind": "save"} for agent in range(1, self._plan.agents + 1)}, "saved")
        self.outputs = [answer["outputs"] for answer in saved]
        self._save([answer["state"] for answer in saved])
        return status

    def _run_windows(self) -> None:
        """Grants run out at the limit, after a verdict, and where the stop rule wants the agents probed."""
        while True:
            self._grant(self._recorder.tally.rounds)
            while self._granted:
                self._take(self._granted.popleft(), self._fleet.collect(), more=True)
            self._probe()
            if not self.stop.next_end(self._recorder.tally.rounds):
                return

    def _probe(self) -> None:
        now, header = self._recorder.tally.rounds, self._recorder.header
        assert header
        if self.stop.wants_probe(now):
            self.optimality = probe_agents(self._fleet, header, self.stop.negligible)
            with np.errstate(all="ignore"):
                self.stop.confirm(now, self.optimality)

    def _save(self, states: list[bytes]) -> None:
        # In real time the next round is not due yet, and after a rollback it must not start early.
        due = self._clock.run_time(self._clock.due(self._recorder.tally.rounds))
        self._recorder.save(states, self.stop.history, max(self.seconds, due))

    def _note_time(self) -> None:
        self.seconds = max(self._clock.elapsed, self._clock.run_time(time.monotonic()))

    def _grant(self, reached: int) -> None:
        while len(self._granted) < 2 and (end := self.stop.next_end(max(self._granted, default=reached))):
            checkpoint = time.monotonic() >= self._next_checkpoint
            if checkpoint:
                self._next_checkpoint = time.monotonic() + _CHECKPOINT_SECONDS
            self._fleet.grant(end, checkpoint)
            self._granted.append(end)

    def _take(self, end: int, reports: list[Control], more: bool = False) -> None:
        recorder = self._recorder
        window = Window.gather(self._plan, recorder.tally.rounds, end, reports)
        self.stop.judge(window)
        if more:
            self._grant(end)
            self._note_time()
        try:
            recorder.add(window)
        except PeerError as error:
            raise RunError(f"An agent reported frames that cannot be read: {error}.") from None
        if window.states:
            began = time.monotonic()
            recorder.note_control(*self._fleet.control_counts())
            self._save(window.states)
            pause = (time.monotonic() - began) / _CHECKPOINT_SHARE
            self._next_checkpoint = max(self._next_checkpoint, began + pause)
        if self._one_clock:
            self._laggards.judge(window.logs)
        if recorder.last:
            self._show(recorder.last)

    def _show(self, state: Snapshot) -> None:
        residual, bits = float(np.linalg.norm(state.gradient_sum)), self._recorder.tally.code_bits
        self._observer.progress(state.round, self.stop.limit, residual, bits / self._plan.agents)

    def _halt(self) -> None:
        fleet, recorder = self._fleet, self._recorder
        fleet.alarm = self._alarm_while_halting
        reached = fleet.halt()
        while (end := self.stop.next_end(recorder.tally.rounds)) and end <= reached:
            self._take(end, fleet.collect())
        if reports := fleet.cut(recorder.tally.rounds, reached):
            self._take(reached, reports)

    def whereabouts(self) -> list[dict[str, Any]]:
        return [{key: hello[key] for key in ("pid", "host", "platform")} for hello in self.hellos]
