"""What problem a run solved: the report's opening description, and whether several runs solved the same problem.

That comparison ignores the method, the graph, the start and the split of the data.
"""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...agent.plugins.loading import OBJECT
from ...protocol.arrays import Floats
from ...protocol.display import number
from ...protocol.errors import InputError
from ...protocol.plan import Stage
from ...protocol.quantizers.base import FLOAT64_LEVELS
from ...protocol.serialization import Keys
from ...scenarios.problems.power_flow import PowerFlow
from ...scenarios.tables.shares import stacked
from ..figures.style import compact, shortened
from ..saved import SavedRun

_WEIGHTS = "the model's weights"
_PROBLEMS = {
    "dispatch": ("an economic dispatch (generators share a demand at the least total cost)", "the price"),
    "power-flow": (
        "a DC optimal power flow (a grid's areas meet the load at the least cost, within the lines' ratings)",
        "the voltage angles and flows at the borders between areas",
    ),
    "dead-zone": ("the QDPD paper's test problem (find the x that minimizes the sum of their costs)", "the minimizer"),
    "least-squares": ("a least-squares regression on data that is split among them", _WEIGHTS),
    "huber": ("a robust (Huber) regression on data that is split among them", _WEIGHTS),
    "logistic": ("a logistic regression on data that is split among them", _WEIGHTS),
    "softmax": ("a multiclass (softmax) regression on data that is split among them", _WEIGHTS),
}
_COUPLED = "a problem in which their own models are coupled by shared constraints", "the shared prices and values"
_OTHER = "a custom problem (find the x that minimizes the sum of their costs)", "the minimizer"
"""Each pair above describes a problem, and what x means in it."""
_METHODS = {
    "qdpd": "QDPD (a quantized distributed primal-dual method)",
    "gradient-tracking": "gradient tracking",
    "nids": "NIDS (a decentralized gradient method)",
    "lead": "LEAD (a gradient method with compressed messages)",
    "choco": "CHOCO (a gradient method with compressed messages)",
    "push-pull": "the push-pull gradient method",
    "admm": "ADMM (the alternating direction method of multipliers)",
    "alternating-admm": "ADMM with two groups of agents that take turns",
    "self-tuning-admm": "an ADMM that learns its own penalties",
    "edge-admm": "ADMM with a separate message for each link",
}


class Description(NamedTuple):
    problem: str
    x: str
    method: str
    links: str
    levels: int | None
    """The number of quantizer levels, or None if values are sent as float64."""


def describe(run: SavedRun) -> Description:
    plan, link, medium = run.header.plan, run.scenario.link, run.scenario.medium
    problem, x = _PROBLEMS.get(run.folder.parts["problem"].name, _COUPLED if plan.couplings else _OTHER)
    method = _METHODS.get(plan.algorithm.name, f"a custom method ({plan.algorithm.name})")
    simulated = "simulated " if run.summary.engine == "memory" else ""
    links = f"a {simulated}{link.medium} bus" if medium.is_bus else f"{simulated}{medium.transport.upper()} links"
    if run.header.graph.is_directed:
        links = f"{len(run.header.arcs):,} one-way links ({links.removesuffix(' links')})"
    if link.rate:
        links += f" at {number(link.rate)} bit/s"
    faults = [f"{number(100 * link.loss)}% packet loss"] if link.loss else []
    if link.delay or link.jitter:
        faults.append("delay")
    if faults:
        links += f" with injected {' and '.join(faults)}"
    levels = None if plan.layout.levels == FLOAT64_LEVELS else plan.layout.levels
    return Description(problem, x, method, links, levels)


_MOST_PROBLEMS, _MOST_NAMES = 5, 3
_SAME_OPTIMUM, _SAME_ANSWER = 1e-6, 1e-3
"""The relative tolerances for comparing two runs' optima, and their answers, which are less exact."""


class _Problem(NamedTuple):
    run: SavedRun
    rows: bytes | None
    """The hash of the data rows, or None if the run folder does not hold them."""


def differences(runs: Mapping[str, SavedRun]) -> list[str]:
    """Returns a sentence for each way in which runs differ from the first run's problem."""
    started = {name: run for name, run in runs.items() if run.summary.rounds}
    if len(started) < 2:
        return []
    hashes, problems = dict[str, bytes | None](), {}
    for name, run in zip(shortened(list(started), 80), started.values(), strict=True):
        is_private, known = any(run.header.private), run.header.problem_hash
        if not is_private and hashes.get(known) is None:  # A sweep's table is read once.
            hashes[known] = _hash_of_rows(run)
        problems[name] = _Problem(run, None if is_private else hashes[known])
    (first, reference), *others = problems.items()
    groups = defaultdict(list)
    for name, problem in others:
        if found := _compare(problem, reference):
            groups[", ".join(found)].append(name)
    lines = [f"{_subject(names)} from {first} in {what}." for what, names in groups.items()]
    more = len(lines) - _MOST_PROBLEMS
    return [*lines[:_MOST_PROBLEMS], f"There are {more:,} more such differences."] if more > 0 else lines


def _subject(names: list[str]) -> str:
    listed, more = "; ".join(names[:_MOST_NAMES]), len(names) - _MOST_NAMES
    if more > 0:
        listed += f" and {more:,} more"
    return f"{listed} differs" if len(names) == 1 else f"{listed} differ"


def _keys(run: SavedRun) -> Keys:
    """Returns the scenario's keys that this run's cost reads."""
    problem, cost, has_samples = run.scenario.problem, run.folder.parts["problem"], bool(run.header.features)
    keys = run.problem.cost_keys
    keys |= {"standardize": problem.standardize, "intercept": problem.intercept} if has_samples else {}
    keys |= {"l1": problem.l1, "lower": problem.lower, "upper": problem.upper}
    if term := run.folder.parts.get("term"):
        keys |= {"term": term.name, **{f"term_params.{key}": value for key, value in term.params.items()}}
    return keys | {f"params.{key}": value for key, value in cost.params.items()}


def _hash_of_rows(run: SavedRun) -> bytes | None:
    """Hashes the stored rows so that neither their order nor the way they are dealt to agents matters."""
    try:
        problem = run.stored_inputs(remote=True).problem
    except InputError:
        return None
    if isinstance(problem, PowerFlow) and problem.areas:  # Its rows depend on how the grid is divided.
        return problem.areas.case.as_text().encode()
    if not (shares := problem.shares):
        return b""
    if any(share.sparse for share in shares):
        whole = stacked(shares)
        matrix = whole.as_sparse()
        rows = zip(pairwise(matrix.indptr.tolist()), whole.target.tolist(), strict=True)
        lines = (np.concatenate([matrix.indices[a:b], matrix.data[a:b], [target]]) for (a, b), target in rows)
        return hashlib.sha256(b"".join(sorted(map(_digest, lines)))).digest()
    table = np.concatenate([share.features for share in shares]) + 0.0  # This turns −0 into 0.
    if run.header.features:  # The order of a fit's columns does not matter either.
        order = sorted(range(table.shape[1]), key=lambda column: _digest(np.sort(table[:, column])))
        table = np.column_stack([table[:, order], np.concatenate([share.target for share in shares]) + 0.0])
    return hashlib.sha256(b"".join(sorted(map(_digest, table)))).digest()


def _digest(values: Floats) -> bytes:
    return hashlib.sha256(values.tobytes()).digest()


def _compare(one: _Problem, other: _Problem) -> list[str]:
    cost, other_cost = one.run.folder.parts["problem"], other.run.folder.parts["problem"]
    found = []
    # Costs are compared by their function's name, since the file may have been renamed.
    if len({(part.name.rpartition(":")[2], bool(part.sha256)) for part in (cost, other_cost)}) > 1:
        names = ["a Python object" if part.sha256 == OBJECT else part.name for part in (cost, other_cost)]
        found.append("problem.cost ({} against {})".format(*names))
    elif cost.sha256 != other_cost.sha256:
        found.append("the cost's code")
    ours, theirs = _keys(one.run), _keys(other.run)
    # If the costs differ, only the keys that both read are worth reporting.
    for key in [key for key in ours if key in theirs] if found else ours | theirs:
        if ours.get(key) != theirs.get(key):
            values = [compact(str(keys.get(key, "unset"))) for keys in (ours, theirs)]
            found.append("problem.{} ({} against {})".format(key, *shortened(values, 40)))
    if _changes(one.run) != _changes(other.run):
        found.append("the events")
    both_held = one.rows is not None and other.rows is not None
    if one.rows != other.rows if both_held else _moments_differ(one.run, other.run):
        found.append("the data")
    # An optimum need not be unique, so solutions are compared only for a custom cost or when the data is missing.
    if not found and (cost.sha256 or not both_held) and _solutions_differ(one.run, other.run):
        found.append("the solution")
    return found


def _changes(run: SavedRun) -> list[tuple[int, Keys, set[int]]]:
    """Lists the stages that change the problem, omitting those that only cut or restore a link."""
    stages = [(stage.round, stage.keys, set(stage.absent)) for stage in (Stage(), *run.header.plan.timeline.stages)]
    return [now for before, now in pairwise(stages) if now[1:] != before[1:]]


def _moments_differ(one: SavedRun, other: SavedRun) -> bool:
    """Compares the columns' means and scales, which are all that the log keeps of private rows."""
    ours, theirs = one.header.features, other.header.features
    if not (ours and theirs):
        return bool(ours) != bool(theirs)
    if (ours.rows, len(ours.names)) != (theirs.rows, len(theirs.names)):
        return True
    if one.scenario.problem.standardize != other.scenario.problem.standardize:
        return False
    means = [np.sort(features.mean * features.factor) for features in (ours, theirs)]
    factors = [np.sort(features.factor) for features in (ours, theirs)]
    return not (np.allclose(means[0], means[1], 1e-6, 1e-9) and np.allclose(factors[0], factors[1], 1e-6, 0))


def _solutions_differ(one: SavedRun, other: SavedRun) -> bool:
    if one.header.plan.dimension != other.header.plan.dimension:
        return True
    (ours, slack), (theirs, other_slack) = _solution(one), _solution(other)
    if ours is None or theirs is None:
        return False
    return bool(np.abs(ours - theirs).max() > max(slack, other_slack) * max(1.0, np.abs(ours).max()))


def _solution(run: SavedRun) -> tuple[Floats | None, float]:
    if run.summary.optimum is not None:
        return np.array(run.summary.optimum, float), _SAME_OPTIMUM
    answer = np.array(run.summary.x, float) if run.summary.status == "converged" else None
    return answer, max(_SAME_ANSWER, 100 * run.scenario.stop.tolerance)
