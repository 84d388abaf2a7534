"""`qdpd.Plan` and `qdpd.Node`: an agent inside a user's own program, with no coordinator.

A plan holds all that its nodes need; docs/formats.md lists the keys of its file. `Node` wraps the engines' own node: it
checks the user's arguments, follows the user's clock, and says in words how the node is doing.
"""

import hashlib
import os
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from math import inf, isfinite
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from ..protocol import plan as protocol
from ..protocol.arrays import Floats, Integers
from ..protocol.control.rows import Features, Rows
from ..protocol.delivery.base import Carrier, Packet, Timing
from ..protocol.errors import InputError, PeerError
from ..protocol.files import write_atomically
from ..protocol.plan import Neighbourhood, ProblemSpec, Timeline
from ..protocol.serialization import Count
from .build import build_node
from .clock import Clock
from .costs.base import Cost
from .costs.conic import ConicCost
from .kinds import cost_kind, method_kind
from .node import Node as AgentNode
from .plugins.loading import Plugins
from .plugins.local import Local
from .plugins.user_cost import UserCost
from .problem import LocalProblem, conic_cost, make_term

PLAN_VERSION = 1


class Contents(Struct, frozen=True, eq=False, kw_only=True, forbid_unknown_fields=True):
    qdpd_plan: Count = PLAN_VERSION
    plan: protocol.Plan
    patience: float
    """After this many seconds, a node that is waiting for a frame sends a retransmit request."""
    names: list[str]
    neighbourhoods: list[Neighbourhood]
    problems: list[ProblemSpec]
    features: Features | None
    positions: list[list[Count]]
    rows: list[Rows] | None
    """Each agent's rows. It is None if the costs are private or have no table."""

    def __post_init__(self) -> None:
        lists = self.names, self.neighbourhoods, self.problems, self.positions, self.rows or self.names
        if any(len(items) != self.plan.agents for items in lists):
            raise ValueError("its lists are not one for each agent")


def _encode(value: object) -> bytes:
    return msgspec.json.encode(value, enc_hook=np.ndarray.tolist)


def _array(declared: Any, value: object) -> object:
    return np.array(value, np.int64 if declared == Integers else np.float64)


class Plan:
    """The parameters, the graph and the costs of a run, fixed beforehand. `qdpd.plan` makes one, for `qdpd.Node`."""

    def __init__(self, contents: Contents, plugins: Plugins) -> None:
        self._contents, self._plugins, plan = contents, plugins, contents.plan
        self.agents: int = plan.agents
        self.dimension: int = plan.dimension
        self.period: float = plan.period
        """The length of a round, in seconds."""
        self.names: list[str] = list(contents.names)

    def __repr__(self) -> str:
        plan = self._contents.plan
        how = "waiting" if plan.network.waits else "not waiting"
        return f"<qdpd.Plan {plan.algorithm.name}, {self.agents} agents, {how}, period {self.period:g} s>"

    @cached_property
    def _key(self) -> bytes:
        """Two plans whose nodes could not understand each other have different keys."""
        return hashlib.sha256(_encode([self._contents.plan, self._contents.neighbourhoods])).digest()

    def save(self, path: str | os.PathLike[str], *, private: bool = False) -> None:
        """Writes the plan as JSON. With `private`, the rows are left out, and each node must be given its cost."""
        contents = msgspec.structs.replace(self._contents, rows=None) if private else self._contents
        try:
            write_atomically(Path(path), _encode(contents) + b"\n")
        except OSError as error:
            raise InputError(f"Cannot write the plan to {path}: {error.strerror}. Choose another path.") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, plugins: Iterable[str | os.PathLike[str]] = ()) -> Self:
        """Reads a saved plan. `plugins` are the files of your own code, which a plan names and never holds."""
        again = "Make one with `qdpd plan`."
        try:
            data = Path(path).read_bytes().removeprefix(b"\xef\xbb\xbf")
            version: Any = msgspec.json.decode(data, type=dict[str, msgspec.Raw]).get("qdpd_plan")
            if version is None:
                raise InputError(f"{path} is not a plan. {again}")
            if (version := msgspec.json.decode(version, type=int)) > PLAN_VERSION:
                raise InputError(
                    f"{path} is a plan of version {version}, and this qdpd reads {PLAN_VERSION}. Upgrade it."
                )
            contents = msgspec.json.decode(data, type=Contents, dec_hook=_array)
        except OSError as error:
            raise InputError(f"Cannot read the plan {path}: {error.strerror}. {again}") from None
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(f"{path} is not a plan, or is damaged: {str(error).replace('`', '')}. {again}") from None
        return cls(contents, Plugins.from_files(plugins))


_MOST_ROUNDS_BACK = 100
"""A clock that is set back by fewer rounds than this only pauses the node."""


class Node:
    """One agent, which your own loop drives over your own transport. It opens no socket, thread or file.

        node = qdpd.Node(plan, agent=3)
        for receivers, data in node.send(now): ...      # at node.next_time or later
        node.receive(data, now)                         # any whole packet

    Agents are numbered from 1. If `cost` is given, it replaces the agent's cost in the plan.
    """

    def __init__(self, plan: Plan, agent: int, cost: Any = None) -> None:
        self._node = _build(plan, agent, cost)
        self._latest_time = -inf

    def __repr__(self) -> str:
        return f"<qdpd.Node, agent {self.agent}, round {self.round:,}>"

    def send(self, now: float) -> list[Packet]:
        """Does what is due, and returns the packets to send as (receivers, bytes). The first call is round 0."""
        latest, period = self._latest_time, self._node.plan.period
        if not (isinstance(now, Real) and isfinite(now)):
            raise InputError(f"send() was given the time {now!r}. Give a finite number of seconds.")
        if now < latest - max(1.0, _MOST_ROUNDS_BACK * period):
            raise InputError(f"The clock went back from {latest} to {now}. Use one such as time.monotonic().")
        if latest == -inf:
            self._node.clock = Clock(now, 0, period, 0.0)
        self._latest_time = max(latest, now)
        return self._node.send(now)

    def receive(self, data: bytes, now: float) -> None:
        """Accepts any whole packet. One that is stale, damaged or meant for another node changes nothing."""
        self._node.receive(bytes(data), now)

    def update(self, **values: float) -> None:
        """Gives a built-in cost a measurement: for `dispatch`, the whole `demand`, or this agent's own `load`."""
        known = self._node.cost.at(self.round).measured
        if len(values) != 1 or not values.keys() <= set(known):
            fix = f"Give one of: {', '.join(known)}." if known else "This cost takes none. Change your own cost object."
            raise InputError(f"update() was given {', '.join(values) or 'nothing'}. {fix}")
        ((key, value),) = values.items()
        if not (isinstance(value, Real) and isfinite(value)):
            raise InputError(f"update() was given {key} = {value!r}. Give a finite number.")
        self._node.cost.give({key: float(value)}, self.round)

    @property
    def next_time(self) -> float | None:
        """When `send` is next due, in the seconds of your own clock."""
        return self._node.next_time

    @property
    def agent(self) -> int:
        """The agent's number."""
        return self._node.agent

    @property
    def round(self) -> int:
        """How many rounds the node has finished."""
        return self._node.round

    @property
    def x(self) -> Floats:
        """A copy of the node's present estimate."""
        return self._node.x

    @property
    def output(self) -> float | None:
        """What a generator produces at its own price. It is None for other costs."""
        return self._node.outputs().get("power")

    @property
    def variables(self) -> dict[str, Floats]:
        """The variables of a `qdpd.Local` by name. Reading this also sets the `value` of each in the CVXPY model."""
        cost = self._node.cost.at(self.round)
        return (cost.solution(self.x).variables or {}) if isinstance(cost, ConicCost) else {}

    @property
    def prices(self) -> dict[str, Floats]:
        """This node's own prices for the `balance` and `limit` names of its `qdpd.Local`."""
        cost = self._node.cost.at(self.round)
        return cost.prices(self.x) if isinstance(cost, ConicCost) else {}

    @property
    def neighbours(self) -> list[int]:
        """The neighbours whose values count now."""
        return self._node.neighbours

    @property
    def problem(self) -> str | None:
        """None while all is well. Otherwise a sentence that says what has gone wrong for good, and `x` is no answer."""
        if self._node.diverged is not None:
            return f"It diverged in round {self._node.diverged:,}, and has stood still since."
        return None if self._node.lost is None else f"Its range lost the state in round {self._node.lost:,}."


def _build(plan: Plan, agent: int, given: Any) -> AgentNode:
    if not isinstance(plan, Plan):
        raise InputError("The first argument of Node must be a plan, from qdpd.plan or qdpd.Plan.load.")
    if isinstance(agent, bool) or not isinstance(agent, Integral) or not 1 <= agent <= plan.agents:
        raise InputError(f"agent is {agent!r}. Give a number: this plan has agents 1 to {plan.agents}.")
    contents, index = plan._contents, int(agent) - 1
    rows = contents.rows[index] if contents.rows else None
    problem = LocalProblem(index + 1, plan.agents, contents.problems[index], rows)
    try:
        cost = _cost(plan, problem, given)
        needs = method_kind(contents.plan.algorithm).needs
        if cost.has_kinks and needs.gradients_only:
            raise InputError("The cost is linear, and the plan's method takes only gradients. Plan again with qdpd.")
        if isinstance(cost, ConicCost) != bool(contents.plan.couplings):
            raise InputError(
                "Either the plan or the cost is that of a coupled problem, and the other is not. Plan again."
            )
        if cost.dimension != plan.dimension and not contents.plan.couplings:
            raise InputError(f"The cost has dimension {cost.dimension}, and the plan {plan.dimension}. Plan again.")
        own = msgspec.structs.replace(contents.plan, timeline=Timeline(contents.plan.timeline.stages, cost.varies))
        carrier = Carrier(Timing(contents.patience, may_duplicate=True), plan._key, may_restart=True)
        start = problem.start(cost.dimension)
        return build_node(own, contents.neighbourhoods[index], cost, start, plan._plugins, carrier)
    except (PeerError, KeyError) as error:
        raise InputError(
            f"The plan was edited, or needs a later qdpd: {error}. Make it again with `qdpd plan`."
        ) from None


def _cost(plan: Plan, problem: LocalProblem, given: Any) -> Cost:
    contents, part = plan._contents, problem.spec.cost
    if isinstance(given, Mapping):
        rows, positions = _rows(contents, problem, given)
        try:
            return replace(problem, rows=rows).cost(contents.features, positions, plan._plugins)
        except InputError as error:  # The message names a table's row, and this cost has no table.
            cause = str(error).partition(f"row {problem.agent}: ")[2] or error
            raise InputError(f"The cost that was given: {cause}") from None
    if isinstance(given, Local):
        return conic_cost(given, problem.agent)
    if given is not None:
        if any(stage.keys for stage in contents.plan.timeline.stages):
            raise InputError("The plan's events change the demand, which your own cost cannot be told. Remove them.")
        own = UserCost(given, plan.dimension)
        if term := problem.spec.term:
            own.add_term(make_term(term, contents.features, plan.dimension, plan._plugins).times(1 / plan.agents))
        return own
    if not plan._plugins.has(part) or (problem.rows is None and (contents.features or not part.sha256)):
        raise InputError(f"This plan does not hold agent {problem.agent}'s cost. Pass it as Node(plan, agent, cost=…).")
    return problem.cost(contents.features, contents.positions[problem.agent - 1], plan._plugins)


def _numbers(given: Mapping[str, Any], key: str) -> Floats:
    try:
        values = np.array(given[key], np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"cost[{key!r}] must hold finite numbers.")
    return values


def _rows(contents: Contents, problem: LocalProblem, given: Mapping[str, Any]) -> tuple[Rows, list[int]]:
    """Turns a cost that was given as a dict into the agent's rows of the table, and the positions of their columns."""
    columns, features = cost_kind(problem.spec.cost).columns, contents.features
    wanted = columns or ("features", "target")
    optional = given.keys() & {"c0", "load"} & set(cost_kind(problem.spec.cost).optional_columns)
    if set(given) - optional != set(wanted) or not (columns or features):
        raise InputError(
            f"As a dict, `cost` must have the keys {', '.join(wanted)}. Or pass an object with gradient()."
        )
    if features is None:
        columns = (*columns, *sorted(optional))
        row = [_numbers(given, name) for name in columns]
        if any(value.ndim for value in row):
            raise InputError("Each of the cost's values must be one number.")
        return Rows(np.array([row]), columns, np.zeros(0)), []
    table, width = _numbers(given, "features"), len(features.names)
    target = _classes(given["target"], features.labels) if features.labels else _numbers(given, "target")
    if table.shape != (target.size, width) or target.ndim != 1 or not target.size:
        raise InputError(f"cost['features'] must have {width} columns, and a row for each value of cost['target'].")
    return Rows(table, tuple(features.names), target, tuple(features.labels)), list(range(width))


def _label(value: object, known: Container[str]) -> str:
    """Spells a class label as the table readers do, for whom 1, 1.0, "+1" and True are all "1"."""
    text = str(value).strip()
    if text not in known and isinstance(value, bool | float | np.bool_ | np.floating | str):
        with suppress(ValueError):
            number = float(value)
            return str(int(number)) if number.is_integer() else repr(number)
    return text


def _classes(target: ArrayLike, labels: list[str]) -> Floats:
    places = {label: place for place, label in enumerate(labels)}
    texts = [_label(value, places) for value in np.ravel(target)]
    if unknown := set(texts) - places.keys():
        raise InputError(f"cost['target'] holds {min(unknown)!r}, and the plan's classes are {' and '.join(labels)}.")
    return np.array([places[text] for text in texts], np.float64)
