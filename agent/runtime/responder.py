"""Answers those of the coordinator's requests that need no link. Every engine sets up its agents through this."""

from collections.abc import Callable
from dataclasses import replace

from msgspec import structs

from ...protocol.arrays import Floats
from ...protocol.control import messages as control
from ...protocol.control.rows import Rows
from ...protocol.delivery.base import Carrier
from ...protocol.errors import InputError, PeerError
from ..build import build_node, describe_user_method
from ..costs.base import Outputs
from ..costs.conic import ConicCost
from ..costs.sizing import measure_curvatures, measure_sizes
from ..measurements import probe, survey
from ..plugins.loading import Plugins
from ..problem import LocalProblem, blaming, split_own
from .journal import Journal


class Responder:
    """One agent's state across requests, which must come in the order that protocol/control/messages.py gives."""

    def __init__(self, plugins: Plugins, private_rows: Rows | None = None) -> None:
        self._plugins, self._private_rows = plugins, private_rows
        self.agent: int | None = None
        self.keep_variables: Callable[[int, dict[str, Floats]], None] | None = None
        """If set, this callback gets the final variables of a user's model, and the coordinator does not."""

    def answer(self, request: control.Control) -> control.Control:
        match request:
            case control.Assign():
                return self._assign(request)
            case control.Standardize():
                return self._standardize(request)
            case control.Measure() if isinstance(self.cost, ConicCost):
                return measure_curvatures(self.cost.model, request.couplings)
            case control.Describe():
                return control.Described(describe_user_method(request, self.cost, self.start, self._plugins))
            case control.Prepare():
                self.prepared = request
                return control.Done()
            case control.TakeProbe():
                self.node.cost.at(self.node.round)  # This applies the events so far to `self.cost`.
                return self.probe_at(self.node.x, request.negligible)
            case control.Multiply():
                return control.Product(self._hessian_product(request.vector))
            case control.Examine() if isinstance(self.cost, ConicCost):
                return self._examine(self.cost, request)
            case control.Save():
                return control.Saved(self.node.save(), self.node.outputs() | self.scores_at(self.node.x))
        raise PeerError(f"the request {type(request).__name__} came out of turn")

    def _assign(self, request: control.Assign) -> control.Columns:
        self.agent = request.agent
        spec, rows, self._test_rows = request.problem, self._private_rows or request.rows, None
        if self._private_rows and spec.held_out:
            rows, self._test_rows = split_own(self._private_rows, spec.held_out, spec.seed, request.agent)
        self._problem = LocalProblem(request.agent, request.agents, spec, rows)
        return self._problem.columns()

    def _standardize(self, request: control.Standardize) -> control.Sizes:
        problem, self._problem = self._problem, replace(self._problem, rows=None)  # The cost keeps what it needs.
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
            with blaming(problem.agent):
                couplings = measure_sizes(self.cost.model)
            return control.Sizes(self.cost.dimension, (1.0, 1.0, 0.0), kinks=True, couplings=couplings)
        sizes = survey(self.cost, self.start, problem.agents, request.wants_hessian)
        _, self._smoothness, _ = sizes.of
        return sizes

    def make_node(self, carrier: Carrier | None = None, state: bytes | None = None) -> None:
        """Builds `node`, and restores it to `state`, or else to the state at the epoch's start."""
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
        """Lets the node run up to round `end`, and returns the journal that records those rounds."""
        journal = Journal(self.node, end)
        self.node.limit = end
        return journal

    def probe_at(self, x: Floats, negligible: float) -> control.Probe:
        plan = self.prepared.plan
        self._hessian_product = self.cost.hessian_product(x, plan.scale)
        return probe(self.cost, x, negligible, plan.scale, self._smoothness, plan.agents)

    def _examine(self, cost: ConicCost, request: control.Examine) -> control.Examined:
        solution = cost.solution(self.node.x)
        if request.is_final and self.keep_variables and self._problem.spec.cost.is_users:
            self.keep_variables(self._problem.agent, solution.variables or {})
        elif request.is_final:
            return control.Examined(solution)
        support = 0.0 if request.direction is None else cost.support(request.direction, solution.values)
        return control.Examined(structs.replace(solution, variables=None), support)

    def scores_at(self, x: Floats) -> Outputs:
        """Returns the scores at the agent's own x that the coordinator cannot compute when the rows are private."""
        cost, scores = self.cost, {} if self.cost.is_convex else {"not_convex": 1.0}
        if (value := cost.value(x)) is not None:
            scores["tangent"] = value - float(cost.gradient(x) @ x)
        if self._test and self._test_rows:
            scores |= {"test_sum": self._test.score(x), "test_rows": float(len(self._test_rows.target))}
        return scores
