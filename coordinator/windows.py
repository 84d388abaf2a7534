"""Grants one epoch's rounds to the agents, a window at a time, and records their reports.

Two windows are always granted: while the agents run the second, the first is judged and recorded. A stop decision takes
effect after the window already granted, so no result depends on timing. Asynchronous processes are granted further
windows as time passes, so that one agent's late report does not stall the rest.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from msgspec.structs import replace

from ..agent.clock import Clock
from ..agent.links import MEDIA
from ..protocol.arrays import Floats, return_freed_memory
from ..protocol.control.logs import AgentLog, LinkLog, LinkNumbers, PacketLog
from ..protocol.control.messages import Report, Saved
from ..protocol.errors import PeerError, RunError
from ..protocol.plan import Plan
from ..protocol.serialization import encode
from ..scenarios.problems.base import Problem
from ..store.log.bodies import Checkpoint, Header, Snapshot
from ..store.log.window import Window
from ..store.recorder import Recorder
from ..store.traffic.crosscheck import Crosscheck, Mismatch
from .control.liveness import Laggards
from .engines.base import AgentLost, Engine, Gathered, Reports
from .options import RunOptions
from .stop.rule import StopRule

_GRANT_AHEAD_SECONDS = 0.25
_CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_SHARE = 0.02
"""At most this share of the run's time goes to writing checkpoints."""


class Windows:
    """Keeps the agents supplied with grants, and passes each window's reports to the stop rule and the recorder."""

    def __init__(
        self, engine: Engine, recorder: Recorder, stop: StopRule, clock: Clock, options: RunOptions, problem: Problem
    ) -> None:
        self._problem = problem
        self._engine, self._recorder, self._stop, self._options = engine, recorder, stop, options
        self._plan = recorder.tally.plan
        epoch = recorder.totals.epochs[-1]
        assert recorder.header
        self._header, is_per_link = recorder.header, self._plan.layout.is_per_link
        takes_turns = MEDIA[epoch.medium].takes_turns
        self._laggards = Laggards(options.notice, takes_turns) if epoch.links and not is_per_link else None
        # The two ends of a broadcast link can disagree only if packets can be lost or damaged.
        may_disagree = epoch.links if is_per_link else epoch.overhead is not None
        self._crosscheck = Crosscheck(recorder.tally.streams) if may_disagree else None
        self._packets: dict[int, PacketLog | None] = {}
        """Each agent's latest packet counts."""
        self._granted: deque[int] = deque()
        self._next_checkpoint = 0.0
        self._clock, self.seconds = clock, clock.elapsed
        self._show()

    def run(self) -> None:
        """Runs windows until the stop rule grants no more: at the limit, after a verdict, or for a probe."""
        self._grant(self._recorder.rounds)
        while self._granted:
            self._take(self._granted[0], self._engine.collect)

    def keep_time(self) -> None:
        """Grants another window to asynchronous processes that are about to finish the last one granted."""
        granted, runs_freely = self._granted, not (self._plan.network.waits or self._engine.is_simulated)
        if granted and runs_freely and self._engine.now() + _GRANT_AHEAD_SECONDS > self._clock.due(granted[-1] - 1):
            self._grant(granted[-1], len(granted) + 1)

    def halt(self, deadline: float | None) -> None:
        """Records all rounds up to the last that every agent has finished, and leaves the agents there."""
        engine, recorder = self._engine, self._recorder
        self._granted.clear()
        self._note_time()
        if engine.is_simulated and deadline:  # The simulated clock may have jumped past the deadline.
            self.seconds = min(self.seconds, self._clock.run_time(deadline))
        reached = engine.halt()
        while recorder.rounds < (end := self._stop.window_end(recorder.rounds)) <= reached:
            self._take(end, engine.collect)
        if reports := engine.cut(recorder.rounds, reached):
            self._take(reached, lambda start, end: reports)

    def wait_out(self) -> None:
        """In real time, waits for the last round's period to end."""
        self._engine.idle(self._clock.due(self._recorder.rounds) - self._engine.now())
        self._note_time()

    def save_at_end(self) -> list[dict[str, float]]:
        """Writes a checkpoint, in which a dead agent keeps its old state. Returns all outputs, or [] if one died."""
        saved, history = self._engine.save(), self._stop.history
        seen = (agent for agent, answer in enumerate(saved, 1) if answer and "not_convex" in answer.outputs)
        history.not_convex = history.not_convex or next(seen, None)
        earlier = self._recorder.checkpoint.states or [b""] * len(saved)
        self._note_packets(self._recorder.rounds, saved)
        outputs = [answer.outputs for answer in saved if answer] if all(saved) else []
        states = [answer.state if answer else state for answer, state in zip(saved, earlier, strict=True)]
        self._save(states, outputs or None, [agent for agent, answer in enumerate(saved, 1) if not answer])
        return outputs

    def _save(self, states: list[bytes], outputs: list[dict[str, float]] | None, restarted: list[int]) -> None:
        # In real time the next round is not due yet, and after a rollback it must not start early.
        due = self._clock.run_time(self._clock.due(self._recorder.rounds))
        checkpoint = Checkpoint(
            states=states,
            stop=encode(self._stop.history),
            seconds=max(self.seconds, due),
            outputs=outputs,
            restarted=restarted,
            in_flight=self._engine.in_flight(),
        )
        self._recorder.save(checkpoint)

    def _note_packets(self, end: int, answers: Sequence[Report | Saved | None]) -> None:
        self._packets |= {agent: answer.packets for agent, answer in enumerate(answers) if answer}
        if any(self._packets.values()):
            degrees = enumerate(self._header.graph.degrees.tolist())
            logs = [self._packets.get(agent) or PacketLog([(0, 0, 0, 0)] * d, [0] * d) for agent, d in degrees]
            self._recorder.note_packets(end, logs)

    def _note_time(self) -> None:
        self.seconds = max(self._clock.elapsed, self._clock.run_time(self._engine.now()))

    def _grant(self, reached: int, windows: int = 2) -> None:
        while len(self._granted) < windows and (end := self._stop.next_end(max(self._granted, default=reached))):
            checkpoint = time.monotonic() >= self._next_checkpoint
            if checkpoint:
                self._next_checkpoint = time.monotonic() + _CHECKPOINT_SECONDS
            self._engine.grant(end, checkpoint)
            self._granted.append(end)

    def _take(self, end: int, collect: Callable[[int, int], Reports]) -> None:
        recorder = self._recorder
        try:
            # The calls are nested so that the reports and samples, which are big for large n, are freed once used.
            window, states = self._record(self._gather(end, collect(recorder.rounds, end)))
        except Mismatch as error:
            how = f"took a damaged packet from agent {error.sender}, which had passed its check"
            raise AgentLost(error.receiver, how, False, "Mend the link, or lower stop.check_every.") from None
        except PeerError as error:
            raise RunError(f"An agent reported frames that cannot be read: {error}.") from None
        if states and (not self._crosscheck or self._crosscheck.is_consistent):
            began = time.monotonic()
            recorder.note_control(self._engine.control_counts())
            self._save(states, None, [])
            pause = (time.monotonic() - began) / _CHECKPOINT_SHARE
            self._next_checkpoint = max(self._next_checkpoint, began + pause)
        if self._laggards:
            self._laggards.judge(window)
        return_freed_memory(self._plan.dimension)
        self._show()

    def _gather(self, end: int, reports: Reports) -> Gathered:
        if isinstance(reports, Gathered):
            return reports
        start, last = self._recorder.rounds, self._recorder.last
        began, whole, absent = self._clock.run_time(self._clock.due(start)), [], []
        for agent, report in enumerate(reports, 1):
            if report:
                whole.append(report)
            elif last:
                whole.append(stand_in(self._header, agent, start, end, last, began))
                absent.append(agent)
            else:  # The run was resumed without a checkpoint, so no x of the dead agent is known yet.
                raise self._engine.absent[agent]
        found = _stack_reports(self._plan, start, end, whole, absent)
        self._note_packets(end, reports)
        return found

    def _record(self, found: Gathered) -> tuple[Window, list[bytes] | None]:
        window, end = found.window, found.window.end
        return_freed_memory(self._plan.dimension)
        if self._crosscheck:
            self._crosscheck.add(window)
        found.x[:] = self._problem.complete(found.x)
        x, sampled = self._plan.present(found.x[-1], end), [*self._plan.traced_rounds(window.start, end), end]
        steps = self._problem.residual(sampled, found.x, found.gradient_sums)
        self._stop.judge(end, x, (steps.mappings if steps else found.gradient_sums)[-1], found.diverged, found.lost)
        if found.absent:
            self._stop.withdraw()
        if self._granted:  # The queue is empty after a halt, which withdraws all grants.
            self._granted.popleft()
            self._grant(end)
            self._note_time()
        self._recorder.add(window, found.x, found.gradient_sums, found.sent, steps)
        return window, found.states

    def _show(self) -> None:
        if state := self._recorder.last:
            bits = self._recorder.tally.code_bits / self._plan.agents
            self._options.progress(state.round, self._stop.limit, state.residual, bits)


def _stack_reports(plan: Plan, start: int, end: int, reports: Sequence[Report], absent: Sequence[int]) -> Gathered:
    """Stacks all agents' reports into arrays. Raises PeerError if their logs do not fit together."""
    n = plan.dimension
    shape = len(plan.traced_rounds(start, end)) + 1, 2 * n + plan.sent_values
    for agent, report in enumerate(reports, 1):
        if (report.log.start, report.log.end, report.samples.shape) != (start, end, shape):
            raise AgentLost(agent, "sent a malformed report (it is not the window that was granted)")

    def stacked(columns: slice) -> Floats:
        return np.concatenate([report.samples[:, None, columns] for report in reports], axis=1)

    gradient_sums = stacked(np.s_[n : 2 * n]).sum(axis=1)
    states = [report.state for report in reports if report.state is not None]
    gradients, hessians = map(sum, zip(*(report.work or (0, 0) for report in reports), strict=True))
    return Gathered(
        replace(Window.of([report.log for report in reports], absent), work=None if absent else (gradients, hessians)),
        stacked(np.s_[:n]),
        gradient_sums,
        stacked(np.s_[2 * n :]),
        lost=_first(report.lost for report in reports),
        diverged=_first(report.diverged for report in reports),
        states=states if len(states) == len(reports) else None,
        absent=absent,
    )


def stand_in(header: Header, agent: int, start: int, end: int, last: Snapshot, time: float) -> Report:
    """Builds a placeholder report for a dead agent in an asynchronous run: it sent nothing, and its x is unchanged."""
    plan, arcs = header.plan, header.arcs + 1
    senders, receivers = arcs[arcs[:, 1] == agent, 0].tolist(), int((arcs[:, 0] == agent).sum())
    links = [LinkLog(sender) for sender in senders]
    numbers = LinkNumbers([(0, 0, 0, 0)] * receivers, [(0, 0)] * len(senders))
    row = np.zeros(2 * plan.dimension + plan.sent_values)
    row[: plan.dimension] = last.x[agent - 1]
    samples = np.tile(row, (len(plan.traced_rounds(start, end)) + 1, 1))
    log = AgentLog(start, end, time, links=links, numbers=numbers)
    return Report(log, samples, lost=None, diverged=None, state=None)


def _first(rounds: Iterable[int | None]) -> tuple[int, int] | None:
    return min(((when, agent) for agent, when in enumerate(rounds, 1) if when is not None), default=None)
