"""Does a run's set-up in this process, and keeps what it decided as a plan for nodes that have no coordinator."""

from collections.abc import Callable

from threadpoolctl import threadpool_limits

from ..agent.kinds import method_kind
from ..agent.standalone.plan import Contents, Plan
from ..protocol.errors import InputError
from ..scenarios.graphs.neighbourhoods import neighbourhoods
from ..scenarios.inputs import load_inputs
from ..scenarios.loading import Source
from .engines.memory import MemoryEngine
from .setup import set_up


def make_standalone_plan(source: Source, notice: Callable[[str], None]) -> Plan:
    inputs = load_inputs(source, remote=True)
    agents, link = inputs.graph.size, inputs.scenario.link
    if inputs.problem.awaits_rows:
        raise InputError(
            "problem.data is missing, and the parameters follow from it. A table that is only like the real one "
            "will do: each node can then be given its own cost."
        )
    if inputs.graph.is_directed:
        raise InputError(
            "A node's transport may lose packets, and a one-way link cannot say so. Give a graph with links both ways."
        )
    for text in inputs.notices:
        notice(text)
    with threadpool_limits(1):
        header = set_up(MemoryEngine(agents, inputs.plugins), inputs, [None] * agents)[1]
    contents = Contents(
        plan=header.plan,
        # With a rate, a round's packets fill the period. Without, the answer to an ask should still come within it.
        patience=header.plan.period * (2.0 if link.rate else 0.5) + 2 * (link.delay + link.jitter),
        names=header.names,
        neighbourhoods=neighbourhoods(header.graph, method_kind(header.plan.algorithm).needs.turns),
        problems=inputs.problem.specs(),
        features=header.features,
        positions=header.positions,
        rows=inputs.problem.shares,
    )
    return Plan(contents, inputs.plugins)
