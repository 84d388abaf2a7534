"""A run folder, opened for reading: finished, crashed or still running."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ..agent.plugins.loading import Plugins
from ..protocol.arrays import Floats
from ..protocol.errors import InputError, PeerError
from ..protocol.plan import Plan
from ..protocol.serialization import checked
from ..scenarios.inputs import Inputs, load_inputs
from ..scenarios.loading import open_source
from ..scenarios.problems import stated_problem
from ..scenarios.problems.answer import FinalState, Optimum, errors, optimum_at
from ..scenarios.problems.base import Problem
from ..scenarios.schema import Scenario
from ..store.folder import SCENARIO, SUMMARY, TRACE_LOG, WIRE_LOG, RunFolder
from ..store.log.bodies import Header, Samples
from ..store.log.records import Kind, LogReader, is_being_written
from ..store.log.wire_log import WireLog, replay
from ..store.summary import DamagedSummary, Seconds, Summary, read_summary
from ..store.upgrade import read_copy


class Sample(NamedTuple):
    """The agents' states at one traced round. The bits and gradients are running totals per agent."""

    round: int
    x: Floats
    sent: dict[str, Floats]
    residual: float
    code_bits: float
    present: Floats
    """The rows of `x` for the agents that are present in this round."""
    gradients: float | None
    stepped: Floats | None
    """The answer, if it is not the agents' mean."""

    @property
    def answer(self) -> Floats:
        answer: Floats = self.present.mean(axis=0) if self.stepped is None else self.stepped
        return answer


def samples(log: LogReader, plan: Plan, rounds: int) -> Iterator[Sample]:
    """Streams the samples up to round `rounds`, without those that were rolled back."""
    edges = np.cumsum(list(plan.layout.sizes.values()))[:-1]
    for head, plain in log.records(Kind.SAMPLES):
        if not log.survives(head):
            continue
        body = checked(plain, Samples)
        for index, round_number in enumerate(body.rounds):
            if round_number > rounds:
                continue
            x, sent = body.x[index], body.sent[index]
            vectors = np.split(np.hstack([x, sent]) if body.repeats_x else sent, edges, axis=1)
            yield Sample(
                round=round_number,
                x=x,
                sent=dict(zip(plan.layout.sizes, vectors, strict=True)),
                residual=float(body.residual[index]),
                code_bits=float(body.code_bits[index]) / plan.agents,
                present=plan.present(x, round_number),
                gradients=None if body.gradients is None else float(body.gradients[index]) / plan.agents,
                stepped=None if body.answers is None else body.answers[index],
            )


class SavedRun:
    """A run folder. Each of its files is read when it is first needed."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, RunFolder.open(path)
        self._is_running = is_being_written(path / WIRE_LOG)
        self.wire, self.trace_log = WireLog(path / WIRE_LOG), LogReader(path / TRACE_LOG)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turns errors raised inside the block by a damaged log into an InputError."""
        try:
            yield
        except (PeerError, KeyError, IndexError) as error:
            raise InputError(f"{self.path} is damaged: {error}. `qdpd inspect --verify` says where.") from None

    @cached_property
    def header(self) -> Header:
        with self.reading():
            header = self.wire.header
        if header is None:
            raise InputError(f"{self.path} holds no rounds. {self.summary.message}")
        return header

    @cached_property
    def scenario(self) -> Scenario:
        """The scenario with every "auto" resolved. The files that it names are not loaded."""
        return open_source(self.path / SCENARIO).scenario()

    @cached_property
    def problem(self) -> Problem:
        """The problem as the scenario and the header state it, without its data."""
        stated = stated_problem(self.scenario.problem, self.folder.parts, Plugins(), self.header.plan.couplings)
        return stated.after_set_up(self.header)

    def stored_inputs(self, *, remote: bool = False, plugins: Plugins | None = None) -> Inputs:
        """Loads the folder's inputs. With `remote`, data may be missing. Users' code comes only from `plugins`."""
        source, parts, couplings = open_source(self.path / SCENARIO), self.folder.parts, self.header.plan.couplings
        return load_inputs(
            source, remote=remote, known_parts=parts, plugins=plugins, couplings=couplings, reader=read_copy
        )

    @property
    def is_standardized(self) -> bool:
        return bool(self.header.features) and self.scenario.problem.standardize

    @cached_property
    def summary(self) -> Summary:
        """The stored summary, or one rebuilt from the logs if the run is still going or has crashed."""
        with self.reading():
            stored = read_summary(self.folder, self.wire)
            if stored is None:
                return self._rebuilt_summary()
        with suppress(PeerError):  # The summary is still good if the log is damaged, which verification reports.
            plan = self.wire.header.plan if self.wire.header else None
            if plan and stored.x_agents and np.shape(stored.x_agents) != (plan.agents, plan.dimension):
                raise DamagedSummary(f"{self.path / SUMMARY} is damaged: 'x_agents' is not of this run. Delete it.")
        return stored

    def _rebuilt_summary(self) -> Summary:
        status, message = "interrupted", "The run has not ended in order: it crashed, or was killed."
        if self._is_running:
            status, message = "running", "The run is still going."
        if (header := self.wire.header) is None:
            return Summary.of(status, message, None, [], Seconds(None, 0.0))
        tally, totals = replay(self.wire)
        epoch = totals.epochs[-1] if totals.epochs else None
        seconds = Seconds(None, 0.0, tally.seconds) if epoch and epoch.is_simulated else Seconds(None, tally.seconds)
        summary = Summary.of(status, message, None, epoch.agents if epoch else [], seconds)
        for last in deque(samples(self.trace_log, header.plan, tally.rounds), maxlen=1):
            final = FinalState(header.plan, last.round, last.x, last.stepped)
            summary = summary.with_answer(final, last.residual, self.problem.answer(final), self.problem.stated_optimum)
            message += f" The states are those of round {last.round:,}."
        if not self._is_running:
            message += " `qdpd resume` goes on."
        return replace(summary.with_log(header, tally, totals), message=message)

    @property
    def optimum(self) -> Floats | None:
        return None if self.summary.optimum is None else np.array(self.summary.optimum)

    @cached_property
    def optima(self) -> list[Optimum]:
        """The optimum of each stage of the run. There is only one, unless the problem changes."""
        if self.summary.optima:
            return self.summary.optima
        timeline, rounds = self.header.plan.timeline, self.summary.rounds
        since = rounds if timeline.varies else timeline.at(rounds).round
        return [] if self.summary.optimum is None else [Optimum(since, rounds + 1, self.summary.optimum)]

    def samples(self) -> Iterator[Sample]:
        """Streams the traced rounds, in order."""
        return samples(self.trace_log, self.header.plan, self.summary.rounds)

    def errors(self, sample: Sample) -> tuple[float, float]:
        """Returns the absolute and the relative error against that round's optimum, or NaNs if it is not known."""
        if (optimum := optimum_at(self.optima, sample.round)) is None:
            return np.nan, np.nan
        error, relative = errors(sample.present, optimum)
        return float(error), float(relative)
