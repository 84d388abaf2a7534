"""How good an answer is: its objective, the gap to the optimum's, and its score on the held-out rows."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from ..agent.costs.base import Cost, Outputs
from ..agent.costs.terms import Term
from ..agent.problem import LocalProblem
from ..protocol.arrays import Floats
from ..protocol.errors import UserCodeError
from ..protocol.plan import Plan
from ..protocol.rows import Features
from .inputs import Inputs
from .tables import matched
from .whole import Whole, all_costs


class Scores(NamedTuple):
    objective: float | None = None
    objective_gap: float | None = None
    test: float | None = None
    test_metric: str | None = None
    test_rows: int | None = None


def cost_on_test_rows(inputs: Inputs, features: Features | None) -> Cost | None:
    """Raises InputError if they do not fit the columns or the classes of the others."""
    if inputs.test is None or features is None:
        return None
    rows, positions = matched(inputs.test, features, bool(inputs.scenario.problem.categorical))
    return LocalProblem(1, inputs.graph.size, inputs.problem_specs([1])[0], rows).built_in_cost(features, positions)


class Scorer:
    def __init__(self, inputs: Inputs, plan: Plan, features: Features | None, has_all_rows: bool) -> None:
        self._inputs, self._plan, self._has_all_rows = inputs, plan, has_all_rows
        self._test, self._sign = cost_on_test_rows(inputs, features), inputs.cost_kind.objective_sign

    @cached_property
    def _costs(self) -> list[Cost]:
        return all_costs(self._inputs)

    def at(self, x: Floats, round_number: int, optimum: Floats | None, outputs: Sequence[Outputs] = ()) -> Scores:
        """`outputs` hold what agents scored on held-out rows of their own."""
        sums = [
            (each["test_sum"], int(each["test_rows"]))
            for each in outputs
            if each.get("test_rows", 0) > 0 and "test_sum" in each
        ]
        sums += [(self._test.score(x), len(self._inputs.test.target))] if self._test and self._inputs.test else []
        rows = sum(count for _, count in sums)
        test = (sum(total for total, _ in sums) / rows, self._inputs.cost_kind.metric, rows) if rows else (None,) * 3
        return Scores(*self._objective(x, round_number, optimum), *test)

    def _objective(self, x: Floats, round_number: int, optimum: Floats | None) -> tuple[float | None, float | None]:
        if not self._has_all_rows:
            return None, None
        try:
            whole = Whole.at(self._costs, self._plan, round_number)
            value = whole.value(x)
            gap = None if optimum is None else whole.gap(x, optimum, (value, whole.value(optimum)))
        except UserCodeError:  # The way from the optimum may leave the cost's domain.
            return None, None
        return None if value is None else self._sign * value + 0.0, gap

    def from_tangents(self, x: Floats, outputs: Sequence[Outputs], gradient: Floats, term: Term | None) -> float | None:
        """Without the rows: the sum at x of each cost's tangent at its agent's own x_i, which is a little too low."""
        own = term.value(x) if term else 0.0
        if own is None or not (outputs and all("tangent" in each for each in outputs)):
            return None
        return self._sign * (sum(each["tangent"] for each in outputs) + float(gradient @ x) + own)
