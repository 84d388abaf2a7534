"""Leads the agents through a run, which is a series of epochs. Each starts from the last checkpoint, on fresh links.

An epoch assembles the agents, sets up the new ones, links them, runs rounds, and saves their states. Three exceptions
from the engine can interrupt that sequence:

- `CutShort`, when time runs out or the user interrupts. During the rounds, all agents halt at one round and are
  saved. At any other time the run just ends.
- `AgentLost`, at any time. The logs go back to the checkpoint, and a new epoch starts.
- `AgentsBack`, when an asynchronous run has continued without a dead agent, and it has been replaced. All are saved
  as they are, and a new epoch starts from there.
"""

import os
import time
from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..protocol.couplings import LocalSolution
from ..protocol.errors import RunError
from ..scenarios.inputs import Inputs, scenario_text
from ..scenarios.planning import check_held_reports, plan_notices
from ..scenarios.problems.base import Problem
from ..scenarios.problems.optimality import Optimality
from ..store.folder import SCENARIO
from ..store.log.bodies import Epoch, Header, Snapshot
from ..store.recorder import Recorder
from .control.admission import spans
from .engines.base import AgentInfo, AgentLost, AgentsBack, CutShort, Engine
from .engines.memory import MemoryEngine
from .engines.processes import ProcessEngine
from .engines.simulation import SimulatedEngine
from .hosts.launchers import check_states
from .interrupts import GRACE_SECONDS, Interrupts
from .options import RunOptions
from .setup import prepare_agents, set_up, set_up_again
from .stop.advice import noise_notices, sampling_notices
from .stop.rule import CoupledStopRule, StopHistory, StopRule, Timing, local_solutions
from .windows import Windows

_CRASHES_AT_ONE_POINT, _DEATHS_AT_ONE_POINT = 3, 8
"""Limits per agent and round. A kill from outside may be chance, but counts too, as out-of-memory kills recur."""


def _open_engine(inputs: Inputs, options: RunOptions) -> Engine:
    if options.engine == "processes":
        return ProcessEngine(inputs, options)
    scenario, realtime = inputs.scenario, options.realtime
    links_go_down = scenario.network.availability < 1 or inputs.timeline.changes_graph
    has_fixed_streams = inputs.streams == "broadcast" or not (links_go_down or inputs.graph.is_directed)
    is_perfect = scenario.medium.is_reliable and not scenario.link.faults and has_fixed_streams
    if not (is_perfect and scenario.waits):
        return SimulatedEngine(inputs, realtime)
    allows_arrays = not realtime and os.environ.get("QDPD_STEP") != "nodes"
    return MemoryEngine(inputs.graph.size, inputs.plugins, allows_arrays)


class Session:
    """The part of a run that one `run` or `resume` command performs. Its public attributes hold the outcome."""

    _stop: StopRule
    _windows: Windows

    def __init__(
        self, inputs: Inputs, recorder: Recorder, options: RunOptions, interrupts: Interrupts, stored: dict[str, Any]
    ) -> None:
        """`stored` has the scenario keys that name the folder's copies of the inputs."""
        self.inputs, self.recorder, self.interrupts, self._options = inputs, recorder, interrupts, options
        self.engine, self._notice = _open_engine(inputs, options), options.notice
        self._stored, self._scenario = stored, inputs.scenario
        """Set-up replaces each "auto" in the scenario with the chosen value."""
        self._epoch = max((record.epoch for record in recorder.totals.epochs), default=0)
        self._known: set[tuple[int, bytes]] = set()
        """The (agent number, instance id) of each process that has been set up."""
        self._deadline: float | None = None
        self._absent_since: float | None = None
        self._complete_round = 0
        """The round of the last checkpoint that has a current state for every agent."""
        self._deaths, self._crashes = Counter[tuple[int, int]](), Counter[tuple[int, int]]()
        self.agents: list[AgentInfo] = []
        self.outputs: list[dict[str, float]] = []
        self.solutions: list[LocalSolution] = []
        self.optimality: Optimality | None = None
        """The agents' optimality measurements, if they were probed at the last round."""
        self.history = StopHistory()
        self.started: float | None = None
        """When this session's first round began, on the monotonic clock."""

    @property
    def seconds(self) -> float:
        return self.recorder.checkpoint.seconds if self.started is None else self._windows.seconds

    @property
    def header(self) -> Header:
        assert self.recorder.header
        return self.recorder.header

    @cached_property
    def problem(self) -> Problem:
        """The problem, once set-up is over."""
        return self.inputs.problem.after_set_up(self.header)

    def run(self) -> str:
        """Returns the stop rule's status. Raises RunError if the run failed, and CutShort if it was interrupted."""
        while True:
            try:
                self._assemble()
                self._link()
                if status := self._run_and_save():
                    return status
            except AgentLost as loss:
                if self.interrupts.since:  # A job scheduler signals all processes, so the agent died of the interrupt.
                    raise CutShort from None
                self._count_death(loss, self.recorder.rounds)
                self.recorder.roll_back()
                self._notice(f"{loss}. All go back to round {self.recorder.checkpoint.round}.")

    def _assemble(self) -> None:
        """Waits for all agents, and sets up those that are new."""
        header = self.recorder.header
        self._epoch, self._deadline, self.engine.on_wait = self._epoch + 1, None, self._check_time
        self.agents = self.engine.assemble(self._epoch, header.private if header else None)
        present = {(number, agent.instance) for number, agent in enumerate(self.agents, 1)}
        if header:
            set_up_again(self.engine, self.inputs, header, sorted(number for number, _ in present - self._known))
        else:
            self._make_plan()
        self._known = present

    def _make_plan(self) -> None:
        private = [agent.private for agent in self.agents]
        self.inputs, self._scenario, header, survey = set_up(self.engine, self.inputs, private)
        with_own_rows = [agent for agent, fingerprint in enumerate(private, 1) if fingerprint]
        if with_own_rows and self.inputs.problem.shares is not None:
            self._notice(
                f"The rows that these agents bring replace their shares of problem.data: {spans(with_own_rows)}. "
                "So the optimum and the error are not known."
            )
        for notice in (*noise_notices(survey.noise), *sampling_notices(self._scenario, header.plan)):
            self._notice(notice)
        if self._options.is_local:
            check_states(header.plan, len(header.arcs))
        gradients = survey.starts * np.nan if survey.gradients is None else survey.gradients
        start = Snapshot(0, survey.starts, gradients.sum(axis=0), sent=np.zeros((header.plan.agents, 0)))
        self.recorder.take_over()
        replace(self.recorder.folder, parts=self.inputs.parts).write_manifest()
        self.recorder.folder.write(SCENARIO, scenario_text(self._scenario, self._stored))
        self.recorder.begin(header, start)

    def _link(self) -> None:
        """Gives the agents their states, connects them to their neighbours, and starts the clock."""
        engine, recorder, header, scenario = self.engine, self.recorder, self.header, self._scenario
        checkpoint, plan, limits = recorder.checkpoint, header.plan, scenario.stop
        realtime = self._options.realtime or not (plan.network.waits or engine.is_simulated)
        is_paced, restarted = realtime or engine.is_simulated, checkpoint.restarted
        if plan.network.is_directed and not plan.network.waits and not (engine.is_simulated and checkpoint.in_flight):
            restarted = list(range(1, plan.agents + 1))  # One-way links cannot recover the frames lost in flight.
        prepare_agents(engine, header, checkpoint, restarted)
        check_held_reports(scenario, plan)
        for notice in plan_notices(scenario, plan) if self.started is None else ():
            self._notice(notice)
        if self.started is None and limits.seconds and scenario.link.faults and not is_paced:
            self._notice(
                "stop.seconds counts rounds times the period here, so the time that loss and delay cost is left out. "
                "To count it, use --realtime or --engine memory."
            )
        epoch = Epoch(
            self._epoch,
            checkpoint.round,
            engine.name,
            realtime,
            agents=[agent.process for agent in self.agents],
            encrypted=False,
            links=[],
            transport="",
            medium=scenario.link.medium,
            is_addressed=plan.layout.is_per_link,
            restarted=restarted,
        )
        recorder.start_epoch(engine.link(scenario, header, epoch))
        self.history, timing = StopHistory.of(checkpoint), Timing.of(scenario, plan)
        rule = CoupledStopRule if plan.couplings else StopRule
        self._stop = rule(limits, self.history, timing, plan.quantizer_setup.scale, header.smoothness)
        clock = engine.start(checkpoint, plan.period if is_paced else None, self._stop.limit)
        self._windows = Windows(engine, recorder, self._stop, clock, self._options, self.problem)
        self.started = self.started or time.monotonic() + clock.due(checkpoint.round) - engine.now()
        if is_paced and limits.seconds and plan.network.waits:  # Otherwise the round limit enforces the time.
            self._deadline = clock.origin + limits.seconds - clock.elapsed

    def _run_and_save(self) -> str | None:
        """Returns the run's status, or None if it goes on in a new epoch."""
        engine, was_interrupted = self.engine, False
        try:
            self._run_rounds()
        except AgentsBack:
            self._regroup()
            return None
        except CutShort:
            engine.on_wait = self._check_grace
            self._windows.halt(self._deadline)
            was_interrupted = bool(self.interrupts.since)
            if not was_interrupted:
                self._probe(is_last=True)
        engine.on_wait = self._check_grace
        if self.header.plan.couplings:
            self.solutions = local_solutions(engine, self.header.plan, is_final=True)
        self.outputs = self._windows.save_at_end()
        if was_interrupted:
            raise CutShort
        if engine.absent:
            raise RunError(
                f"{next(iter(engine.absent.values()))}, and did not come back. The others went on to round "
                f"{self.recorder.rounds:,}, and their answer lacks its cost. `qdpd resume` goes on with all."
            )
        return self._stop.status(self.recorder.rounds)

    def _run_rounds(self) -> None:
        """Runs windows and probes in turn, until the stop rule grants no more rounds."""
        self.engine.on_wait = self._while_running
        while True:
            self._windows.run()
            self._probe(is_last=self.recorder.rounds >= self._stop.limit)
            if not self._stop.next_end(self.recorder.rounds):
                break
        self._deadline = None
        self._windows.wait_out()

    def _probe(self, is_last: bool) -> None:
        """Asks the idle agents to measure their costs, if the stop rule or a time-limited run needs that."""
        now, self.optimality = self.recorder.rounds, None
        # With private rows there is no central solve, so only a probe can estimate a time-limited run's error.
        needs_estimate = is_last and any(self.header.private) and self._stop.status(now) == "time-limit"
        if self.engine.absent:
            self._stop.withdraw()
        elif self._stop.wants_probe(now) or needs_estimate:
            self.optimality = self._stop.probe(self.engine, self.header, self.problem, now, is_last)

    def _regroup(self) -> None:
        self.engine.on_wait = self._check_grace
        if not self.recorder.checkpoint.restarted:  # Otherwise an agent died again before a full checkpoint.
            self._complete_round = self.recorder.checkpoint.round
        self._windows.halt(None)
        self._windows.save_at_end()
        for loss in self.engine.absent.values():
            self._count_death(loss, self._complete_round)
            self._notice(f"Agent {loss.agent} is back, with its state of round {self._complete_round}.")

    def _count_death(self, loss: AgentLost, when: int) -> None:
        point = loss.agent, when
        self._deaths[point] += 1
        self._crashes[point] += loss.by_itself
        if self._crashes[point] >= _CRASHES_AT_ONE_POINT or self._deaths[point] >= _DEATHS_AT_ONE_POINT:
            raise RunError(f"{loss}, {self._deaths[point]} times soon after round {when}. {loss.advice}")

    def _check_time(self) -> None:
        if self.interrupts.since or (self._deadline and self.engine.now() > self._deadline):
            raise CutShort

    def _while_running(self) -> None:
        self._check_time()
        self._absent_since = (self._absent_since or time.monotonic()) if self.engine.absent else None
        if self._absent_since and time.monotonic() > self._absent_since + self._scenario.stop.timeout:
            raise CutShort
        self._windows.keep_time()

    def _check_grace(self) -> None:
        if self.interrupts.since and time.monotonic() > self.interrupts.since + GRACE_SECONDS:
            raise CutShort
