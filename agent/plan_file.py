"""`qdpd.Plan`: all that nodes with no coordinator need, its file, and the cost that it gives each agent.

The file has the fields of `Contents`.
"""

import hashlib
import os
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np
from msgspec import Struct, structs
from numpy.typing import ArrayLike

from ..protocol import plan as protocol
from ..protocol.arrays import Floats, Integers
from ..protocol.control.rows import Features, Rows
from ..protocol.delivery.packets import Wire
from ..protocol.errors import InputError
from ..protocol.files import write_atomically
from ..protocol.plan import LinkSpec, Neighbourhood, ProblemSpec
from ..protocol.serialization import Count, NonNegative
from .build import cost_kind, method_kind
from .costs.base import Cost
from .costs.conic import ConicCost
from .costs.sizing import measure_sizes
from .links import MEDIA
from .measurements import survey
from .plugins.loading import Plugins
from .plugins.user_cost import Local, UserCost
from .problem import LocalProblem, blaming, conic_cost, make_term

PLAN_VERSION = 2
_LEAST_TIMEOUT, _TIMEOUT_BEATS = 3.0, 15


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
    """Each agent's rows, or None if the costs are private or have no table."""
    link: LinkSpec = msgspec.field(default_factory=LinkSpec)
    tolerance: NonNegative = 1e-8
    """The scenario's `stop.tolerance`. A plan of version 1 has neither this nor `link`, and gets their defaults."""
    secret: bytes | None = None
    """The encryption key for `qdpd node --peers`, in base64. A plan for a bus, which is not encrypted, has none."""
    most_demand: NonNegative | None = None
    """In economic dispatch, the greatest demand or load that `Node.update` accepts. None means no limit."""

    def __post_init__(self) -> None:
        lists = self.names, self.neighbourhoods, self.problems, self.positions, self.rows or self.names
        if any(len(items) != self.plan.agents for items in lists):
            raise ValueError("its lists are not one for each agent")
        if self.link.medium not in MEDIA:
            raise ValueError(f"its link.medium, {self.link.medium!r}, is unknown")

    def problem(self, agent: int) -> LocalProblem:
        rows = self.rows[agent - 1] if self.rows else None
        return LocalProblem(agent, self.plan.agents, self.problems[agent - 1], rows)


def _encode(value: object) -> bytes:
    return msgspec.json.encode(value, enc_hook=np.ndarray.tolist)


def _array(declared: Any, value: object) -> object:
    return np.array(value, np.int64 if declared == Integers else np.float64)


def check_replaceable(path: Path) -> None:
    """Raises InputError if the path holds anything but an earlier plan, or an empty file such as a temporary one."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                if not (start := file.read(64)) or b'"qdpd_plan"' in start:
                    return
    if os.path.lexists(path):
        raise InputError(f"{path} exists and is not a plan. Save the plan under another name.")


class Plan:
    """The parameters, the graph and the costs of a run, fixed beforehand. `qdpd.plan` makes one, for `qdpd.Node`."""

    def __init__(self, contents: Contents, plugins: Plugins) -> None:
        self._contents, self._plugins, plan = contents, plugins, contents.plan
        self.agents: int = plan.agents
        self.dimension: int = plan.dimension
        self.period: float = plan.period
        """The length of a round, in seconds."""
        self.names: list[str] = list(contents.names)
        self.link: LinkSpec = contents.link
        faults = contents.link.faults
        self._beat = 2 * plan.period / min([1.0, *plan.network.speeds]) + contents.patience
        self.timeout: float = max(_LEAST_TIMEOUT, _TIMEOUT_BEATS * self._beat * faults.burst / (1 - faults.loss))
        """After this many seconds without a packet, a neighbour counts as silent."""
        self._graph = {near.agent: list(near.weights) for near in contents.neighbourhoods}

    def __repr__(self) -> str:
        plan = self._contents.plan
        how = "waiting" if plan.network.waits else "not waiting"
        return f"<qdpd.Plan {plan.algorithm.name}, {self.agents} agents, {how}, period {self.period:g} s>"

    @cached_property
    def wire(self) -> Wire:
        """The packet format of this plan's nodes. Its check rejects packets from a plan with other parameters."""
        plan, degree = self._contents.plan, max(map(len, self._graph.values()))
        as_loaded = msgspec.json.decode(_encode(plan), type=protocol.Plan)  # Loading may turn 60 into 60.0.
        key = hashlib.sha256(_encode([as_loaded, self._contents.neighbourhoods])).digest()
        return Wire(plan.layout, plan.agents, degree, self.link.max_packet, MEDIA[self.link.medium].is_bus, key)

    def save(self, path: str | os.PathLike[str], *, private: bool = False) -> None:
        """Writes the plan as JSON. With `private`, the rows are left out, and each node must be given its cost.

        An existing file is overwritten only if it is a plan. A plan with a key is readable only by the file's owner.
        """
        check_replaceable(Path(path))
        contents = structs.replace(self._contents, rows=None) if private else self._contents
        try:
            write_atomically(Path(path), _encode(contents) + b"\n", 0o600 if contents.secret else 0o666)
        except OSError as error:
            raise InputError(f"Cannot write the plan to {path}: {error.strerror}. Choose another path.") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, plugins: Iterable[str | os.PathLike[str]] = ()) -> Self:
        """Reads a saved plan. `plugins` are the files of your own code, which a plan names but does not contain."""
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
        return cls(structs.replace(contents, qdpd_plan=PLAN_VERSION), Plugins.from_files(plugins))


NOT_SMOOTH = "The cost is linear in places, and the plan's method takes only gradients. Plan again with qdpd."


def checked_cost(plan: Plan, agent: int, given: Any) -> tuple[Cost, Floats]:
    """Builds the agent's cost, checks it against the plan, and returns it with the starting x."""
    contents, problem = plan._contents, plan._contents.problem(agent)
    cost = _cost(plan, problem, given)
    if cost.has_kinks and method_kind(contents.plan.algorithm).needs.gradients_only:
        raise InputError(NOT_SMOOTH)
    if isinstance(cost, ConicCost) != bool(contents.plan.couplings):
        raise InputError("Either the plan or the cost is that of a coupled problem, and the other is not. Plan again.")
    if cost.dimension != plan.dimension and not contents.plan.couplings:
        raise InputError(f"The cost has dimension {cost.dimension}, and the plan {plan.dimension}. Plan again.")
    if isinstance(cost, ConicCost):
        with blaming(agent):
            measure_sizes(cost.model)  # This refuses a model that is infeasible or unbounded on its own.
    start = problem.start(cost.dimension)
    if isinstance(cost, UserCost):  # A user's cost gets the same checks as in a run's set-up.
        cost.measure_noise(start)
        survey(cost, start, plan.agents, wants_hessian=False)
    return cost, start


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
        has = ", ".join(map(str, given)) or "none"
        hint = "" if columns or features else " Or pass an object with gradient()."
        raise InputError(f"The cost that was given must have the keys {', '.join(wanted)}, and has {has}.{hint}")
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
    """Normalizes a class label as the table readers do: 1, 1.0, "+1" and True all become "1"."""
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
