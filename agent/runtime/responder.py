"""Answers the coordinator's requests that need no link. Both engines set agents up through this."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from msgspec import structs

from ...protocol.arrays import Floats
from ...protocol.control.messages import (
    Assign,
    Columns,
    Control,
    Describe,
    Described,
    Examine,
    Examined,
    Multiply,
    Prepare,
    Prepared,
    Probe,
    Product,
    Save,
    Saved,
    Sizes,
    Standardize,
    TakeProbe,
)
from ...protocol.control.rows import Rows
from ...protocol.delivery.base import Carrier
from ...protocol.errors import InputError, PeerError
from ..build import build_node, describe_user_method
from ..costs.base import Outputs
from ..costs.conic import ConicCost
from ..plugins.loading import Plugins
from ..problem import LocalProblem, split_own
from ..telemetry.journal import Journal
from ..telemetry.measurements import probe, survey


class Responder:
    """Each handler needs those before it, in the order that protocol/control/messages.py describes."""

    def __init__(self, plugins: Plugins, private_rows: Rows | None = None) -> None:
        self._plugins, self._private_rows = plugins, private_rows
        self.agent: int | None = None
        self.keep_variables: Callable[[int, dict[str, Floats]], None] | None = None
        """If set, a user's model gives its final variables to this, and the coordinator does not get them."""

    def answer(self, request: Control) -> Control:
        return _HANDLERS[type(request)](self, request)

    def _assign(self, request: Assign) -> Columns:
        self.agent = request.agent
        spec, rows, self._test_rows = request.problem, self._private_rows or request.rows, None
        if self._private_rows and spec.held_out:
            rows, self._test_rows = split_own(self._private_rows, spec.held_out, spec.seed, request.agent)
        self._problem = LocalProblem(request.agent, request.agents, spec, rows)
        return self._problem.columns()

    def _standardize(self, request: Standardize) -> Sizes:
        problem = self._problem
        self.cost = problem.cost(request.features, request.positions, self._plugins)
        if self.cost.dimension > problem.spec.most_dimension:
            raise InputError(
                f"The cost's dimension is {self.cost.dimension:,}, and the limit for {problem.agents:,} "
                f"agents is {problem.spec.most_dimension:,}. Use fewer coordinates or fewer agents."
            )
        self._test = None
        if self._test_rows and len(self._test_rows.target):
            self._test = replace(problem, rows=self._test_rows).built_in_cost(request.features, request.positions)
        self.start = problem.start(self.cost.dimension)
        if isinstance(self.cost, ConicCost):
            return Sizes(self.cost.dimension, (1.0, 1.0, 0.0), kinks=True, couplings=self.cost.couplings)
        sizes = survey(self.cost, self.start, problem.agents, request.wants_hessian)
        self._smoothness = sizes.of[1]
        return sizes

    def _describe(self, request: Describe) -> Described:
        return Described(describe_user_method(request, self.cost, self.start, self._plugins))

    def _prepare(self, request: Prepare) -> Prepared:
        self.prepared = request
        return Prepared()

    def make_node(self, carrier: Carrier | None = None, state: bytes | None = None) -> None:
        """Sets `node`: at this state, or else at the epoch's start."""
        plan, state = self.prepared.plan, state or self.prepared.state
        self.node = build_node(plan, self.prepared.neighbourhood, self.cost, self.start, self._plugins, carrier)
        try:
            if state:
                self.node.restore(state)
        except PeerError:
            raise InputError(
                "The checkpoint was written by another version of qdpd, in a form that this one cannot go on "
                "from. Use that version, or run the folder's scenario.toml afresh."
            ) from None
        self.node.limit = self.node.round
        self.node.rejoin(self.prepared.round, self.prepared.restarted)

    def open_window(self, end: int) -> Journal:
        """Lets the node run up to round `end`, and listens to it."""
        journal = Journal(self.node, end)
        self.node.limit = end
        return journal

    def _probe(self, request: TakeProbe) -> Probe:
        self.node.cost.at(self.node.round)  # This applies the events so far to `self.cost`.
        return self.probe_at(self.node.x, request.negligible)

    def probe_at(self, x: Floats, negligible: float) -> Probe:
        plan, scale = self.prepared.plan, self.prepared.plan.quantizer_setup.scale
        self._hessian_product = self.cost.hessian_product(x, scale)
        return probe(self.cost, x, negligible, scale, self._smoothness, plan.agents)

    def _multiply(self, request: Multiply) -> Product:
        return Product(self._hessian_product(request.vector))

    def _examine(self, request: Examine) -> Examined:
        if not isinstance(self.cost, ConicCost):
            raise PeerError("this agent's problem is not a coupled one")
        solution = self.cost.solution(self.node.x)
        if request.is_final and self.keep_variables and self._problem.spec.cost.is_users:
            self.keep_variables(self._problem.agent, solution.variables or {})
        elif request.is_final:
            return Examined(solution)
        support = 0.0 if request.direction is None else self.cost.support(request.direction, solution.values)
        return Examined(structs.replace(solution, variables=None), support)

    def _save(self, request: Save) -> Saved:
        return Saved(self.node.save(), self.node.outputs() | self.scores_at(self.node.x))

    def scores_at(self, x: Floats) -> Outputs:
        """What the coordinator cannot work out if any rows are private. Each is taken at the agent's own x."""
        cost, scores = self.cost, {} if self.cost.is_convex else {"not_convex": 1.0}
        if (value := cost.value(x)) is not None:
            scores["tangent"] = value - float(cost.gradient(x) @ x)
        if self._test and self._test_rows:
            scores |= {"test_sum": self._test.score(x), "test_rows": float(len(self._test_rows.target))}
        return scores


_HANDLERS: dict[type[Control], Callable[[Responder, Any], Control]] = {
    Assign: Responder._assign,
    Standardize: Responder._standardize,
    Describe: Responder._describe,
    Prepare: Responder._prepare,
    TakeProbe: Responder._probe,
    Multiply: Responder._multiply,
    Examine: Responder._examine,
    Save: Responder._save,
}
