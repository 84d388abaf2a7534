"""The coordinator's work in each phase of a run, from the first hello to the last checkpoint. See phases.py."""

import time
from collections import Counter
from collections.abc import Callable

import numpy as np

from ..protocol.errors import RunError
from ..scenarios.inputs import Inputs
from ..scenarios.links import check_held_reports, held_reports_notice
from ..scenarios.optimality import Optimality
from ..scenarios.schema import Scenario
from ..store.bodies import Epoch, Header, Snapshot
from ..store.recorder import Recorder
from .engines.base import AgentInfo, AgentLost, CutShort, Engine
from .interrupts import GRACE_SECONDS, Interrupts
from .options import RunOptions
from .phases import TRANSITIONS, Event, Phase
from .setup import prepare_agents, probe_agents, set_up, set_up_again
from .stop.advice import noise_notice
from .stop.rule import StopHistory, StopRule
from .windows import Windows

_CRASHES_AT_ONE_POINT, _DEATHS_AT_ONE_POINT = 3, 8
"""A kill from outside may hit the same agent at the same point by chance. One for lack of memory always does."""


class Session:
    stop: StopRule
    """From the first LINKING on."""
    _windows: Windows
    _loss: AgentLost

    def __init__(
        self,
        inputs: Inputs,
        engine: Engine,
        recorder: Recorder,
        options: RunOptions,
        interrupts: Interrupts,
        on_plan: Callable[[Scenario, Header], None],
    ) -> None:
        self._inputs, self._engine, self._recorder, self._options = inputs, engine, recorder, options
        self._interrupts, self._on_plan = interrupts, on_plan
        self._epoch = max((record.epoch for record in recorder.totals.epochs), default=0)
        self._set_up: list[bytes] = []
        """For each agent, the process that has been set up as it."""
        self._deadline: float | None = None
        self._was_interrupted = False
        self._deaths, self._crashes = Counter[tuple[int, int]](), Counter[tuple[int, int]]()
        self.scenario = inputs.scenario
        self.agents: list[AgentInfo] = []
        self.outputs: list[dict[str, float]] = []
        self.optimality: Optimality | None = None
        """What the agents measured when they were last probed."""
        self.started: float | None = None
        """When this session's first round began, on the monotonic clock."""

    def run(self) -> str:
        """Returns the status. Raises RunError if the run failed, and CutShort if it could not stop in order."""
        work = {
            Phase.ASSEMBLING: self._assemble,
            Phase.SETTING_UP: self._set_up_first,
            Phase.REJOINING: self._rejoin,
            Phase.LINKING: self._link,
            Phase.RUNNING: self._run_windows,
            Phase.PROBING: self._probe,
            Phase.WAITING_OUT: self._wait_out,
            Phase.HALTING: self._halt,
            Phase.SAVING: self._save,
            Phase.RECOVERING: self._recover,
        }
        phase = Phase.ASSEMBLING
        while phase is not Phase.ENDED:
            try:
                event = work[phase]()
            except AgentLost as loss:
                self._loss, event = loss, Event.AGENT_LOST
            except CutShort:
                if (phase, event := Event.CUT_SHORT) not in TRANSITIONS:
                    raise
            phase = TRANSITIONS[phase, event]
        return "interrupted" if self._was_interrupted else self.stop.status(self._recorder.rounds)

    @property
    def seconds(self) -> float:
        return self._recorder.checkpoint.seconds if self.started is None else self._windows.seconds

    @property
    def _header(self) -> Header:
        assert self._recorder.header
        return self._recorder.header

    def _check_time(self) -> None:
        if self._interrupts.since or (self._deadline and self._engine.now() > self._deadline):
            raise CutShort

    def _check_grace(self) -> None:
        if self._interrupts.since and time.monotonic() > self._interrupts.since + GRACE_SECONDS:
            raise CutShort

    def _assemble(self) -> Event:
        header = self._recorder.header
        self._epoch, self._deadline, self._engine.on_wait = self._epoch + 1, None, self._check_time
        self.agents = self._engine.assemble(self._epoch, header.private if header else None)
        return Event.HAS_PLAN if header else Event.DONE

    def _set_up_first(self) -> Event:
        self.scenario, header, survey = set_up(self._engine, self._inputs, [agent.private for agent in self.agents])
        if survey.noise.any():
            self._options.observer.notice(noise_notice(int(survey.noise.argmax()) + 1, float(survey.noise.max())))
        self._on_plan(self.scenario, header)
        unsent = np.zeros((header.plan.agents, 0))
        self._recorder.begin(header, Snapshot(0, survey.starts, survey.gradients.sum(axis=0), unsent))
        self._set_up = [agent.instance for agent in self.agents]
        return Event.DONE

    def _rejoin(self) -> Event:
        present = [agent.instance for agent in self.agents]
        new = [index + 1 for index, instance in enumerate(present) if self._set_up[index : index + 1] != [instance]]
        set_up_again(self._engine, self._inputs, self._header, new)
        self._set_up = present
        return Event.DONE

    def _link(self) -> Event:
        engine, recorder, header, realtime = self._engine, self._recorder, self._header, self._options.realtime
        checkpoint, plan, limits = recorder.checkpoint, header.plan, self.scenario.stop
        prepare_agents(engine, header, checkpoint.states)
        processes, link = [agent.process for agent in self.agents], self.scenario.link
        epoch = Epoch(
            self._epoch, checkpoint.round, engine.name, realtime, engine.encrypts_links, processes, [], "", link.medium
        )
        check_held_reports(self.scenario, plan.period)
        if self.started is None and (notice := held_reports_notice(self.scenario, plan.period)):
            self._options.observer.notice(notice)
        recorder.start_epoch(engine.link(header, epoch))
        scale, history = plan.quantizer_setup.scale, StopHistory.of(checkpoint)
        self.stop = StopRule(limits, plan.period, scale, header.smoothness, history, link.telemetry == "after")
        is_paced = realtime or engine.is_simulated
        clock = engine.start(checkpoint.round, plan.period if is_paced else None, checkpoint.seconds, self.stop.limit)
        self._windows = Windows(engine, recorder, self.stop, clock, self._options.observer)
        self.started = self.started or time.monotonic() + clock.origin - engine.now()
        if is_paced and limits.seconds:
            self._deadline = clock.origin + limits.seconds - clock.elapsed
        return Event.DONE

    def _run_windows(self) -> Event:
        self._windows.run()
        return Event.DONE

    def _probe(self) -> Event:
        now = self._recorder.rounds
        if self.stop.wants_probe(now):
            self.optimality = probe_agents(self._engine, self._header, self.stop.negligible)
            with np.errstate(all="ignore"):
                self.stop.confirm(now, self.optimality)
        return Event.GO_ON if self.stop.next_end(now) else Event.DONE

    def _wait_out(self) -> Event:
        self._deadline = None
        self._engine.idle(self._windows.clock.due(self._recorder.rounds) - self._engine.now())
        self._windows.note_time()
        return Event.DONE

    def _halt(self) -> Event:
        self._engine.on_wait = self._check_grace
        self._windows.halt(self._deadline)
        self._was_interrupted = bool(self._interrupts.since)
        if not self._was_interrupted:
            self._probe()
        return Event.DONE

    def _save(self) -> Event:
        self._engine.on_wait = self._check_grace
        saved = self._engine.save()
        self._recorder.note_packets(self._recorder.rounds, [answer.packets for answer in saved])
        self.outputs = [answer.outputs for answer in saved]
        self._windows.save([answer.state for answer in saved], self.outputs)
        return Event.DONE

    def _recover(self) -> Event:
        if self._interrupts.since:  # A scheduler signals every process of a job.
            raise CutShort
        loss, recorder = self._loss, self._recorder
        point = loss.agent, recorder.rounds
        self._deaths[point] += 1
        self._crashes[point] += loss.by_itself
        if self._crashes[point] >= _CRASHES_AT_ONE_POINT or self._deaths[point] >= _DEATHS_AT_ONE_POINT:
            raise RunError(f"{loss}, {self._deaths[point]} times soon after round {recorder.rounds}. {loss.advice}")
        recorder.roll_back()
        self._options.observer.notice(f"{loss}. All go back to round {recorder.checkpoint.round}.")
        return Event.DONE
