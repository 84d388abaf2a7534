"""A `Problem` holds all that differs between a regression, a dispatch and any other kind of problem.

It reads the data, gives each agent its part, and turns the agents' final states into an answer. The base class is
plain consensus: all agents seek the same x, and that x is the answer. A problem is immutable, and passes through three
stages, each of which returns a new object:

1. As constructed, it knows the keys of `[problem]`. That is enough to describe a saved run.
2. After `read`, it also has the graph and the agents' rows.
3. After `after_set_up`, it also has the plan and the standardization, and can judge the agents' states.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from math import isfinite
from pathlib import Path
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from msgspec import Struct

from ...agent.build import cost_kind
from ...agent.costs.base import AnyCost, Cost, Outputs
from ...agent.numerics.proximal import Term
from ...agent.plugins.loading import Plugins
from ...agent.problem import LocalProblem, make_term
from ...protocol.arrays import Floats
from ...protocol.control.messages import Columns
from ...protocol.control.rows import Features, Rows
from ...protocol.couplings import Coupling
from ...protocol.display import Table
from ...protocol.errors import InputError, QdpdError, UserCodeError
from ...protocol.plan import Part, Plan, ProblemSpec, Stage, TermSpec
from ...protocol.serialization import Keys, Parameters, checked
from ..files import Notice
from ..graphs.graph import Graph, numbered
from ..schema import MAX_DIMENSION, MAX_STATE_VALUES, Event, ProblemKeys, keys_of
from ..tables.datasets import STORED_SUFFIX, Reader, store_dataset, table_options
from ..tables.shares import Dataset, node_order
from .answer import FinalState, Optimum, Residual, Scores, Solution, errors, plain_tables
from .central import Whole, minimize

_MOST_SOLVES, _MOST_SOLVED_VALUES = 200, 2_000_000
"""Limits on the central solves of a cost that changes with time."""


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What `Problem.read` needs besides the keys of `[problem]`."""

    folder_of: Callable[[str], Path]
    """Returns the folder against which a key's relative path is resolved, given a key such as "data"."""
    graph_for: Callable[[int | None], Graph]
    """Builds the scenario's graph. The argument is the number of agents, if the data implies one."""
    agents: int | None
    events: Sequence[Event]
    notice: Notice
    reader: Reader

    def data(self, problem: "Problem", key: str = "data") -> Dataset:
        """Reads `problem.<key>` in the form that the cost takes: samples, or one row of parameters per agent."""
        return self.reader(key, problem.keys, self.folder_of(key), problem.cost_kind, self.notice)


class SetUp(Protocol):
    """The results of a run's set-up phase. The wire log's header implements this protocol."""

    @property
    def plan(self) -> Plan: ...
    @property
    def features(self) -> Features | None: ...
    @property
    def smoothness(self) -> float: ...
    @property
    def private(self) -> Sequence[object]: ...


@dataclass(frozen=True, kw_only=True)
class Problem:
    parameters: ClassVar[type[Parameters]] = Parameters
    """The keys that this kind adds to `[problem]`, besides those of its cost."""
    built_on: ClassVar[str | None] = None
    """The built-in cost that the agents run, if that is not the one that `problem.cost` names."""
    shows_x: ClassVar[bool] = True
    """Whether the terminal prints x. A coupled problem's is rescaled, and means nothing to the user."""
    section_key: ClassVar[str] = ""
    section_type: ClassVar[type[Struct]] = Struct
    """The key and the type of what `answer` adds to summary.json."""
    defaults: ClassVar[tuple[tuple[str, object], ...]] = ()
    """Pairs of a scenario key and the default that replaces the schema's for this kind of problem."""
    objective_note: ClassVar[str] = ""
    """What to print after the objective, where it could be misread."""

    keys: ProblemKeys
    part: Part
    """The built-in cost or user code that `problem.cost` names."""
    own_term: Part | None = None
    plugins: Plugins = field(default_factory=Plugins)
    couplings: Sequence[Coupling] = ()
    """The named expressions that the agents' models share. Empty unless the problem is coupled."""

    names: tuple[str, ...] = ()
    shares: list[Rows] | None = None
    """Each agent's rows. It is None if there is no table, or if the rows stay with the agents."""
    test: Rows | None = None
    """The test rows that the coordinator holds. Test rows of private tables stay with their agents."""
    dataset: Dataset | None = None
    """`problem.data` before it was split among the agents, kept for the copy in the run folder."""

    set_up: SetUp | None = None

    # What the keys say.

    @property
    def cost(self) -> Part:
        return Part(self.built_on, {}) if self.built_on else self.part

    @property
    def cost_kind(self) -> type[AnyCost]:
        return cost_kind(self.cost)

    @property
    def cost_keys(self) -> Keys:
        return keys_of(self.keys, self.cost_kind.parameters)

    @property
    def cost_params(self) -> Any:
        return checked(self.cost_keys, self.cost_kind.parameters)

    @property
    def params(self) -> Any:
        """The values of this kind's own `parameters`."""
        return checked(keys_of(self.keys, self.parameters), self.parameters)

    @property
    def has_user_code(self) -> bool:
        return self.part.is_users or self.own_term is not None

    @property
    def awaits_rows(self) -> bool:
        """Whether the cost is a built-in one whose rows the agents must bring."""
        return self.shares is None and not self.part.is_users

    @property
    def term_spec(self) -> TermSpec | None:
        """The regularizer: the l1 penalty and the bounds, or `problem.term`."""
        if not self.keys.regularizer_keys:
            return None
        lower, upper = ([bound if isfinite(bound) else None for bound in side] for side in self.keys.bounds)
        return TermSpec(self.keys.l1, lower, upper, self.keys.intercept, self.own_term)

    # Reading.

    def read(self, reading: Reading) -> tuple[Self, Graph]:
        """Reads the data and builds the graph. Returns a copy of the problem with each agent's rows, and the graph."""
        graph = reading.graph_for(None)
        return replace(self, names=graph.names), graph

    def stage_keys(self, stage: Stage) -> Keys:
        """Returns the cost's keys after some events. Raises InputError if the problem then has no solution."""
        if stage.keys:
            raise InputError('only problem.cost = "dispatch" has a demand. Remove it.')
        return {}

    def store(self, folder: Path) -> dict[str, str]:
        """Writes a copy of the data into a folder. Returns the file names, keyed by their `[problem]` key."""
        if not self.dataset:
            return {}
        store_dataset(self.dataset, self.keys, self.cost_kind, folder / f"data{STORED_SUFFIX}")
        return {"data": f"data{STORED_SUFFIX}"}

    # Each agent's part.

    @property
    def agents(self) -> int:
        return len(self.names)

    def specs(self, agents: Iterable[int] | None = None) -> list[ProblemSpec]:
        """Returns the ProblemSpec to send to each of `agents`, by default to all."""
        keys, start = self.keys, self.keys.start
        spec = partial(
            ProblemSpec,
            cost=self.cost,
            keys=self.cost_keys,
            standardize=keys.standardize,
            intercept=keys.intercept,
            seed=keys.seed,
            source=os.fspath(keys.data) if isinstance(keys.data, str | os.PathLike) else "The data",
            most_dimension=min(MAX_DIMENSION, MAX_STATE_VALUES // self.agents),
            table=asdict(table_options(keys)),
            term=self.term_spec,
            batch=keys.batch,
            held_out=keys.held_out_share,
        )
        agents = range(1, self.agents + 1) if agents is None else agents
        if not isinstance(start, list):
            return [spec(start=start, dimension=keys.dimension or 1) for _ in agents]
        if len(start) != self.agents:
            return [spec(start=start, dimension=keys.dimension or len(start)) for _ in agents]
        if not (self.cost_kind.columns or isinstance(start[0], list)):
            # `start` has one number per agent or one per coordinate. The cost's dimension decides which.
            return [spec(start=start, dimension=keys.dimension or 1) for _ in agents]
        starts: list[Any] = [start[agent - 1] for agent in agents]
        return [spec(start=own, dimension=keys.dimension or int(np.size(own))) for own in starts]

    def local_problems(self) -> list[LocalProblem]:
        return [
            LocalProblem(agent, self.agents, spec, self.shares[agent - 1] if self.shares else None)
            for agent, spec in enumerate(self.specs(), 1)
        ]

    def starts(self, dimension: int) -> Floats:
        """Returns each agent's initial x. It comes from the scenario, so agents do not send it."""
        return np.array([local.start(dimension) for local in self.local_problems()])

    def standardization(self, reports: Sequence[Columns]) -> tuple[Features | None, list[list[int]]]:
        """Merges the agents' column reports. Returns the shared features, and each agent's column indices in them."""
        return None, [[] for _ in reports]

    def after_set_up(self, set_up: SetUp) -> Self:
        return replace(self, set_up=set_up)

    # Judging the agents' states. The stop rule may use only `term_at` and `residual`.

    @property
    def _decided(self) -> SetUp:
        assert self.set_up, "after_set_up comes first"
        return self.set_up

    @cached_property
    def _term(self) -> Term | None:
        spec, decided = self.term_spec, self._decided
        return make_term(spec, decided.features, decided.plan.dimension, self.plugins) if spec else None

    def term_at(self, round_number: int) -> Term | None:
        """Returns the regularizer in this round, less the shares of the agents that have left."""
        plan = self._decided.plan
        absent = len(plan.timeline.at(round_number).absent)
        return self._term.times(1 - absent / plan.agents) if self._term and absent else self._term

    def complete(self, x: Floats) -> Floats:
        """Fills in the coordinates of x that each agent does not hold. By default, every agent holds all of them."""
        return x

    def residual(self, rounds: Sequence[int], x: Floats, gradient_sums: Floats) -> Residual | None:
        """Returns the answer and the gradient mapping in each round, or None if there is no regularizer.

        With a regularizer, the answer is one proximal gradient step from the agents' mean, so that its zeros are exact.
        With none, the answer is that mean, and the residual is the sum of the gradients.
        """
        if self._term is None:
            return None
        plan, step = self._decided.plan, 1 / self._decided.smoothness
        answers, mappings = np.empty((2, *gradient_sums.shape))
        for index, (round_number, gradient) in enumerate(zip(rounds, gradient_sums, strict=True)):
            term, mean = self.term_at(round_number) or self._term, plan.present(x[index], round_number).mean(axis=0)
            answers[index] = term.proximal(mean - step * gradient, step)
            mappings[index] = term.mapping(mean, gradient, step)
        return Residual(answers, mappings)

    @property
    def is_at_hand(self) -> bool:
        """Whether all rows and all of the user's code are in this process, as a central solve needs."""
        code = filter(None, (self.part, self.own_term))
        return not any(self._decided.private) and all(map(self.plugins.has, code))

    @cached_property
    def costs_and_features(self) -> tuple[list[Cost], Features | None]:
        """Builds every agent's cost in this process, by the same steps as a run's set-up."""
        parts = self.local_problems()
        features, positions = self.standardization([local.columns() for local in parts])
        costs = [local.cost(features, own, self.plugins) for local, own in zip(parts, positions, strict=True)]
        return costs, features

    def whole(self, round_number: int | None) -> Whole:
        """Returns the sum of the costs in this round or, for None, before any event."""
        return Whole.at(self.costs_and_features[0], self._decided.plan, round_number)

    @property
    def stated_optimum(self) -> Floats | None:
        return None if self.keys.optimum is None else np.zeros(self._decided.plan.dimension) + self.keys.optimum

    def optimum(self, near: Floats, round_number: int | None = None) -> Floats | None:
        """Solves the problem centrally, or returns None. Among many minimizers, it finds one close to `near`."""
        try:
            with np.errstate(all="ignore"):
                return self._solve(near, round_number)
        except (QdpdError, np.linalg.LinAlgError, ValueError):
            return None

    def _solve(self, near: Floats, round_number: int | None) -> Floats | None:
        return minimize(self.whole(round_number), near, self._decided.plan.scale, self._decided.smoothness)

    def distance(self, final: FinalState, optimum: Floats) -> float:
        """Returns how far the agents ended from the optimum, in the measure that `stop.tolerance` bounds."""
        return float(errors(final.present, optimum)[1])

    def optima(self, rounds: int, last: Floats | None) -> list[Optimum]:
        """Returns the optimum in each stage of a changing problem. `last` is the final stage's optimum, if known.

        A cost that changes with time is solved in some of the traced rounds.
        """
        plan = self._decided.plan
        if not plan.timeline:
            return []
        if plan.timeline.varies:
            most = max(2, min(_MOST_SOLVES, _MOST_SOLVED_VALUES // (plan.agents * plan.dimension)))
            traced = plan.traced_rounds(0, rounds)
            *earlier, final = [(k, k + 1) for k in (*traced[:: len(traced) // most + 1], rounds)]
        else:
            starts = sorted({0, *(stage.round for stage in plan.timeline.stages if stage.round <= rounds)})
            *earlier, final = pairwise([*starts, rounds + 1])
        optima = [] if last is None else [Optimum(*final, last.tolist())]
        near = np.zeros(plan.dimension) if last is None else last
        for first, until in reversed(earlier if self.is_at_hand else []):
            if (found := self.optimum(near, first)) is not None:
                near = found
                optima.append(Optimum(first, until, found.tolist()))
        return optima[::-1]

    def scores(self, x: Floats, round_number: int, optimum: Floats | None, outputs: Sequence[Outputs] = ()) -> Scores:
        """Returns the objective at x, and its gap to the optimal value. `outputs` are the agents' final reports."""
        if not self.is_at_hand:
            return Scores()
        try:
            whole = self.whole(round_number)
            value = whole.value(x)
            gap = None if optimum is None else whole.gap(x, optimum, (value, whole.value(optimum)))
        except UserCodeError:  # The line from x to the optimum may leave the cost's domain.
            return Scores()
        return Scores(None if value is None else self.cost_kind.objective_sign * value + 0.0, gap)

    def objective_from_tangents(self, final: FinalState, gradient_sum: Floats) -> float | None:
        """Returns a lower bound on the objective, from each cost's tangent at its agent's x. It needs no rows."""
        term, outputs = self.term_at(final.round), final.outputs_of_present
        regularizer = term.value(final.answer) if term else 0.0
        if regularizer is None or not (outputs and all("tangent" in output for output in outputs)):
            return None
        tangents = sum(output["tangent"] for output in outputs) + float(gradient_sum @ final.answer)
        return self.cost_kind.objective_sign * (tangents + regularizer)

    # The answer, in the problem's own terms.

    def answer(self, final: FinalState) -> Any:
        """Returns this kind's section of summary.json, or None. It must work before `read` too, for a saved run."""
        return None

    @classmethod
    def section_fits(cls, section: Any, agents: int) -> bool:
        """Tells whether a section read from summary.json is consistent with this number of agents."""
        return True

    @classmethod
    def tables(cls, solution: Solution, section: Any) -> list[Table]:
        """Returns the answer's tables, which both the terminal and the report page show."""
        return plain_tables(solution)

    def files(self, section: Any) -> dict[str, list[Struct]]:
        """Returns the CSV files to write into the run folder, each as its rows."""
        return {}

    def headline(self, section: Any) -> str | None:
        """Returns the sentences with which the result of a converged run starts."""
        return None

    def remark(self, section: Any) -> str | None:
        """Returns a sentence that a user must read before acting on the answer."""
        return None

    def shortfall(self, section: Any) -> str | None:
        """Returns a sentence on how far an unconverged run is from a solution."""
        return None

    def advice_if_growing(self) -> str | None:
        """Explains why x may grow without end."""
        return self.cost_kind.advice_if_growing(self.cost_params)

    def infeasibility(self, least: float, greatest: float) -> str | None:
        """Explains why there is no optimum, if the summed gradient's range [least, greatest] excludes 0."""
        return None


@dataclass(frozen=True, kw_only=True)
class RowPerAgent(Problem):
    """A problem whose table has one row of parameters for each agent."""

    def read(self, reading: Reading) -> tuple[Self, Graph]:
        if self.keys.data is None:
            return super().read(reading)
        return self.deal(reading.data(self), reading)

    def deal(self, dataset: Dataset, reading: Reading) -> tuple[Self, Graph]:
        """Gives each agent its row: by name if the rows and the graph's nodes have names, and otherwise in order."""
        table, names = dataset.rows, dataset.owners
        graph = reading.graph_for(len(table.features))
        order = node_order(names, graph.names, "The names in problem.data") if names else []
        if len(table.features) != graph.size:
            raise InputError(
                f"problem.data has {len(table.features)} rows for {graph.size} agents, and {self.keys.cost!r} needs "
                "one row each. Change the table or network.agents."
            )
        order = order or list(range(graph.size))
        shares = [Rows(table.features[row][None, :], table.columns, table.target) for row in order]
        names = tuple(names[row] for row in order) if names and graph.names == numbered(graph.size) else graph.names
        return replace(self, names=names, shares=shares, dataset=dataset), graph
