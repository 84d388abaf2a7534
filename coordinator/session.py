"""The phases of a run, the transitions between them, and the coordinator's work in each.

A run is a series of epochs. Each starts from the last checkpoint, on fresh links:

    ASSEMBLING → SETTING_UP or REJOINING → LINKING → RUNNING ⇄ PROBING → WAITING_OUT → SAVING → ENDED

When time runs out or the user interrupts, HALTING stops all agents at one round, and SAVING follows. Before there
are rounds to save, or while they are being saved, the run just ends. When an agent is lost, in any phase,
RECOVERING takes the logs back to the checkpoint, and a new epoch starts. Agents that do not wait go on without
it instead. When it is back, REGROUPING saves them as they are, and the new epoch starts from there.
"""

import time
from collections import Counter
from collections.abc import Callable
from enum import Enum, auto
from functools import cached_property

import numpy as np

from ..protocol.couplings import LocalSolution
from ..protocol.errors import RunError
from ..scenarios.inputs import Inputs
from ..scenarios.planning import check_held_reports, plan_notices
from ..scenarios.problems.base import Problem
from ..scenarios.problems.optimality import Optimality
from ..scenarios.schema import Scenario
from ..store.log.bodies import Epoch, Header, Snapshot
from ..store.recorder import Recorder
from .control.admission import spans
from .engines.base import AgentInfo, AgentLost, AgentsBack, CutShort, Engine
from .interrupts import GRACE_SECONDS, Interrupts
from .options import RunOptions
from .setup import prepare_agents, set_up, set_up_again
from .stop.advice import noise_notices, sampling_notices
from .stop.coupled import CoupledStopRule, local_solutions
from .stop.rule import StopHistory, StopRule, Timing
from .windows import Windows

_CRASHES_AT_ONE_POINT, _DEATHS_AT_ONE_POINT = 3, 8
"""These limits are per agent and round. Outside kills may recur by chance, but those for lack of memory always do."""


class Phase(Enum):
    ASSEMBLING = auto()
    """Waiting until every agent is there."""
    SETTING_UP = auto()
    """Agents get their rows and measure their costs, from which the plan is made. This happens once per run."""
    REJOINING = auto()
    """Each new process is told what set-up decided."""
    LINKING = auto()
    """Agents get the plan and their states, and connect to their neighbours."""
    RUNNING = auto()
    """Windows of rounds are granted and recorded, until the stop rule grants no more."""
    PROBING = auto()
    """The agents pause, and the stop rule may have them measure their costs."""
    WAITING_OUT = auto()
    """In real time, the run waits for the last round's period to end."""
    HALTING = auto()
    SAVING = auto()
    RECOVERING = auto()
    REGROUPING = auto()
    ENDED = auto()


class Event(Enum):
    DONE = auto()
    HAS_PLAN = auto()
    """Set-up took place in an earlier epoch."""
    GO_ON = auto()
    """The probe did not confirm that the run has converged."""
    CUT_SHORT = auto()
    AGENT_LOST = auto()
    AGENT_BACK = auto()


TRANSITIONS: dict[tuple[Phase, Event], Phase] = {
    (Phase.ASSEMBLING, Event.DONE): Phase.SETTING_UP,
    (Phase.ASSEMBLING, Event.HAS_PLAN): Phase.REJOINING,
    (Phase.SETTING_UP, Event.DONE): Phase.LINKING,
    (Phase.REJOINING, Event.DONE): Phase.LINKING,
    (Phase.LINKING, Event.DONE): Phase.RUNNING,
    (Phase.RUNNING, Event.DONE): Phase.PROBING,
    (Phase.RUNNING, Event.CUT_SHORT): Phase.HALTING,
    (Phase.RUNNING, Event.AGENT_BACK): Phase.REGROUPING,
    (Phase.REGROUPING, Event.DONE): Phase.ASSEMBLING,
    (Phase.PROBING, Event.DONE): Phase.WAITING_OUT,
    (Phase.PROBING, Event.GO_ON): Phase.RUNNING,
    (Phase.PROBING, Event.CUT_SHORT): Phase.HALTING,
    (Phase.WAITING_OUT, Event.DONE): Phase.SAVING,
    (Phase.WAITING_OUT, Event.CUT_SHORT): Phase.HALTING,
    (Phase.HALTING, Event.DONE): Phase.SAVING,
    (Phase.SAVING, Event.DONE): Phase.ENDED,
    (Phase.RECOVERING, Event.DONE): Phase.ASSEMBLING,
    **{(phase, Event.AGENT_LOST): Phase.RECOVERING for phase in set(Phase) - {Phase.RECOVERING, Phase.ENDED}},
}


class Session:
    stop: StopRule
    """It is set from the first LINKING on."""
    _windows: Windows
    _loss: AgentLost

    def __init__(
        self,
        inputs: Inputs,
        engine: Engine,
        recorder: Recorder,
        options: RunOptions,
        interrupts: Interrupts,
        on_plan: Callable[[Inputs, Scenario, Header], None],
    ) -> None:
        self.inputs, self._engine, self._recorder, self._options = inputs, engine, recorder, options
        self._interrupts, self._on_plan, self._notice = interrupts, on_plan, options.observer.notice
        self._epoch = max((record.epoch for record in recorder.totals.epochs), default=0)
        self._instances: list[bytes] = []
        """The identity of the process that was set up as each agent."""
        self._deadline: float | None = None
        self._absent_since: float | None = None
        self._was_interrupted = False
        self._complete_round = 0
        """The round of the last checkpoint to which every agent gave its state."""
        self._deaths, self._crashes = Counter[tuple[int, int]](), Counter[tuple[int, int]]()
        self.scenario = inputs.scenario
        self.agents: list[AgentInfo] = []
        self.outputs: list[dict[str, float]] = []
        self.solutions: list[LocalSolution] = []
        self.optimality: Optimality | None = None
        """What the agents measured, if they were probed at the last round."""
        self.history = StopHistory()
        self.started: float | None = None
        """When this session's first round began, on the monotonic clock."""

    def run(self) -> str:
        """Returns the status. Raises RunError if the run failed, and CutShort if it could not stop cleanly."""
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
            Phase.REGROUPING: self._regroup,
        }
        phase = Phase.ASSEMBLING
        while phase is not Phase.ENDED:
            try:
                event = work[phase]()
            except AgentLost as loss:
                self._loss, event = loss, Event.AGENT_LOST
            except AgentsBack:
                event = Event.AGENT_BACK
            except CutShort:
                if (phase, event := Event.CUT_SHORT) not in TRANSITIONS:
                    raise
            phase = TRANSITIONS[phase, event]
        if self._engine.absent and not self._was_interrupted:
            raise RunError(
                f"{next(iter(self._engine.absent.values()))}, and did not come back. The others went on to round "
                f"{self._recorder.rounds:,}, and their answer lacks its cost. `qdpd resume` goes on with all."
            )
        return "interrupted" if self._was_interrupted else self.stop.status(self._recorder.rounds)

    @property
    def seconds(self) -> float:
        return self._recorder.checkpoint.seconds if self.started is None else self._windows.seconds

    @property
    def _header(self) -> Header:
        assert self._recorder.header
        return self._recorder.header

    @cached_property
    def problem(self) -> Problem:
        """The problem, once set-up is over."""
        return self.inputs.problem.after_set_up(self._header)

    def _check_time(self) -> None:
        if self._interrupts.since or (self._deadline and self._engine.now() > self._deadline):
            raise CutShort

    def _while_running(self) -> None:
        self._check_time()
        self._absent_since = (self._absent_since or time.monotonic()) if self._engine.absent else None
        if self._absent_since and time.monotonic() > self._absent_since + self.scenario.stop.timeout:
            raise CutShort
        self._windows.keep_time()

    def _check_grace(self) -> None:
        if self._interrupts.since and time.monotonic() > self._interrupts.since + GRACE_SECONDS:
            raise CutShort

    def _assemble(self) -> Event:
        header = self._recorder.header
        self._epoch, self._deadline, self._engine.on_wait = self._epoch + 1, None, self._check_time
        self.agents = self._engine.assemble(self._epoch, header.private if header else None)
        return Event.HAS_PLAN if header else Event.DONE

    def _set_up_first(self) -> Event:
        private = [agent.private for agent in self.agents]
        self.inputs, self.scenario, header, survey = set_up(self._engine, self.inputs, private)
        with_own_rows = [agent for agent, fingerprint in enumerate(private, 1) if fingerprint]
        if with_own_rows and self.inputs.problem.shares is not None:
            self._notice(
                f"The rows that these agents bring replace their shares of problem.data: {spans(with_own_rows)}. "
                "So the optimum and the error are not known."
            )
        for notice in (*noise_notices(survey.noise), *sampling_notices(self.scenario, header.plan)):
            self._notice(notice)
        self._engine.follow(self.scenario)
        self._on_plan(self.inputs, self.scenario, header)
        unsent = np.zeros((header.plan.agents, 0))
        gradients = survey.starts * np.nan if survey.gradients is None else survey.gradients
        self._recorder.begin(header, Snapshot(0, survey.starts, gradients.sum(axis=0), unsent))
        self._instances = [agent.instance for agent in self.agents]
        return Event.DONE

    def _rejoin(self) -> Event:
        present = [agent.instance for agent in self.agents]
        new = [index + 1 for index, instance in enumerate(present) if self._instances[index : index + 1] != [instance]]
        set_up_again(self._engine, self.inputs, self._header, new)
        self._instances = present
        return Event.DONE

    def _link(self) -> Event:
        engine, recorder, header = self._engine, self._recorder, self._header
        checkpoint, plan, limits = recorder.checkpoint, header.plan, self.scenario.stop
        realtime = self._options.realtime or not (plan.network.waits or engine.is_simulated)
        restarted = checkpoint.restarted
        if plan.network.is_directed and not plan.network.waits and not (engine.is_simulated and checkpoint.in_flight):
            restarted = list(range(1, plan.agents + 1))  # One-way links cannot recover the frames lost in flight.
        prepare_agents(engine, header, checkpoint, restarted)
        processes, link = [agent.process for agent in self.agents], self.scenario.link
        epoch = Epoch(
            self._epoch,
            checkpoint.round,
            engine.name,
            realtime,
            engine.encrypts_links,
            processes,
            links=[],
            transport="",
            medium=link.medium,
            is_addressed=plan.layout.is_per_link,
            restarted=restarted,
        )
        check_held_reports(self.scenario, plan)
        for notice in plan_notices(self.scenario, plan) if self.started is None else ():
            self._notice(notice)
        if self.started is None and limits.seconds and link.faults and not (realtime or engine.is_simulated):
            self._notice(
                "stop.seconds counts rounds times the period here, so the time that loss and delay cost is left out. "
                "To count it, use --realtime or --engine memory."
            )
        recorder.start_epoch(engine.link(header, epoch))
        self.history, timing = StopHistory.of(checkpoint), Timing.of(self.scenario, plan)
        rule = CoupledStopRule if plan.couplings else StopRule
        self.stop = rule(limits, self.history, timing, plan.quantizer_setup.scale, header.smoothness)
        is_paced = realtime or engine.is_simulated
        clock = engine.start(checkpoint, plan.period if is_paced else None, self.stop.limit)
        self._windows = Windows(engine, recorder, self.stop, clock, self._options.observer, self.problem)
        self.started = self.started or time.monotonic() + clock.due(checkpoint.round) - engine.now()
        engine.on_wait = self._while_running
        if is_paced and limits.seconds and plan.network.waits:  # Otherwise rounds keep time, and their limit is enough.
            self._deadline = clock.origin + limits.seconds - clock.elapsed
        return Event.DONE

    def _run_windows(self) -> Event:
        self._windows.run()
        return Event.DONE

    def _needs_estimate(self, now: int) -> bool:
        """With private rows there is no central solve, so only a probe can tell how far off a timed run is."""
        return any(self._header.private) and self.stop.status(now) == "time-limit"

    def _probe(self, is_out_of_time: bool = False) -> Event:
        now, self.optimality = self._recorder.rounds, None
        is_last = is_out_of_time or now >= self.stop.limit
        if self._engine.absent:
            self.stop.withdraw()
        elif self.stop.wants_probe(now) or (is_last and self._needs_estimate(now)):
            self.optimality = self.stop.probe(self._engine, self._header, self.problem, now, is_last)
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
            self._probe(is_out_of_time=True)
        return Event.DONE

    def _save(self) -> Event:
        self._engine.on_wait = self._check_grace
        if self._header.plan.couplings:
            self.solutions = local_solutions(self._engine, self._header.plan, is_final=True)
        saved = self._engine.save()
        seen = (agent for agent, answer in enumerate(saved, 1) if answer and "not_convex" in answer.outputs)
        self.history.not_convex = self.history.not_convex or next(seen, None)
        self.outputs = self._windows.save_at_end(saved)
        return Event.DONE

    def _regroup(self) -> Event:
        self._engine.on_wait = self._check_grace
        if not self._recorder.checkpoint.restarted:  # Otherwise it died again before its next checkpoint.
            self._complete_round = self._recorder.checkpoint.round
        self._windows.halt(None)
        self._windows.save_at_end(self._engine.save())
        for loss in self._engine.absent.values():
            self._count_death(loss, self._complete_round)
            self._notice(f"Agent {loss.agent} is back, with its state of round {self._complete_round}.")
        return Event.DONE

    def _count_death(self, loss: AgentLost, when: int) -> None:
        point = loss.agent, when
        self._deaths[point] += 1
        self._crashes[point] += loss.by_itself
        if self._crashes[point] >= _CRASHES_AT_ONE_POINT or self._deaths[point] >= _DEATHS_AT_ONE_POINT:
            raise RunError(f"{loss}, {self._deaths[point]} times soon after round {when}. {loss.advice}")

    def _recover(self) -> Event:
        if self._interrupts.since:  # A scheduler signals every process of a job.
            raise CutShort
        loss, recorder = self._loss, self._recorder
        self._count_death(loss, recorder.rounds)
        recorder.roll_back()
        self._notice(f"{loss}. All go back to round {recorder.checkpoint.round}.")
        return Event.DONE
