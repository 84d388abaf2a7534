"""`qdpd export --c`: copies the C node's source into a folder, beside a header with one plan's constants."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ...protocol.coding.frames import Schedule
from ...protocol.errors import InputError
from ...protocol.files import write_all_or_none
from ...protocol.serialization import checked
from ..algorithms.qdpd import QDPDParams, span_of
from ..costs.base import Cost
from ..costs.regression import SmallLeastSquares
from ..costs.scalar import Generator
from ..epoch import pace_of
from ..plan_file import Plan
from ..problem import LocalProblem

_HERE = Path(__file__).parent
_HEADER = "qdpd_plan.h"
_MARK = "/* The constants of one plan, written by `qdpd export --c`."
_LONGEST_RUNS = {"adaptive": 5, "tracking": 6}
"""The ranges that the C node supports. Each widens fastest after this many consecutive outermost codes."""
_MOST_AGENTS, _MOST_LEVELS, _MOST_FRAME_BYTES = 62, 2**30, 59
"""The C node's limits. Within them, a packet has a one-byte header and is never fragmented."""


def _needed_changes(plan: Plan) -> Iterator[str]:
    """Yields what must change in the scenario before the C node can run its plan."""
    contents, run = plan._contents, plan._contents.plan
    levels, is_qdpd = run.quantizer_setup.levels, run.algorithm.name == "qdpd" and not run.algorithm.is_users
    has_range = run.quantizer.name in _LONGEST_RUNS and not run.quantizer.is_users
    is_fixed_width = run.layout.packing == "fixed" or (run.layout.packing == "radix" and levels.bit_count() == 1)
    settings = {
        "link.medium=serial": not plan.wire.is_bus,
        "algorithm.name=qdpd": not is_qdpd,
        "algorithm.dual_start=zero": run.tuning.get("dual_start") == "paper",
        "quantizer.range=tracking": not has_range,
        "quantizer.levels=4": levels > _MOST_LEVELS,
        "quantizer.packing=fixed": not is_fixed_width,
        "link.wait=true": not run.network.waits,
        "network.availability=1": run.network.availability < 1,
    }
    if flags := [f"--set {setting}" for setting, is_needed in settings.items() if is_needed]:
        yield f"with {' '.join(flags)}"
    if run.timeline.stages:
        yield "without events"
    if run.couplings:
        yield "for a problem that is not coupled"
    if contents.problems[0].term:
        yield "without problem.l1, lower, upper and term"
    if not 2 <= plan.agents <= _MOST_AGENTS:
        yield f"for 2 to {_MOST_AGENTS} agents"
    if is_qdpd and has_range and is_fixed_width and Schedule(run.layout).most_bytes > _MOST_FRAME_BYTES:
        yield f"with a shorter x or fewer quantizer.levels, so that a frame fits in {_MOST_FRAME_BYTES} bytes"
    elif plan.link.max_packet and plan.wire.length_bytes:
        yield "without link.max_packet"


def _built_in_costs(plan: Plan, problems: list[LocalProblem]) -> list[Cost]:
    """Returns the agents' costs, or an empty list if they are private or a user's."""
    contents = plan._contents
    if not contents.rows or problems[0].spec.cost.is_users:
        return []
    costs = [problem.built_in_cost(contents.features, contents.positions[problem.agent - 1]) for problem in problems]
    if any(isinstance(cost, Generator) and len(cost.lines) > 1 for cost in costs):
        raise InputError("The C node has no piecewise-linear costs. Give each generator a c2 and a c1 instead.")
    return costs


def _literal(value: Any) -> str:
    """Formats a value as a C literal. Special characters in strings are escaped, so that no name can inject code."""
    if isinstance(value, str):
        plain = [chr(byte) for byte in value.encode("utf-8", "replace")]
        escaped = (c if " " <= c <= "~" and c not in '"\\?*' else f"\\{ord(c):03o}" for c in plain)
        return f'"{"".join(escaped)}"'
    if isinstance(value, list | tuple | np.ndarray):
        return "{" + ", ".join(map(_literal, value)) + "}"
    return str(value)


def _table(rows: list[Any]) -> str:
    """Formats an array initializer as the body of a macro, with one row on each line."""
    return "{ \\\n" + "".join(f"    {_literal(row)}, \\\n" for row in rows) + "}"


def _header(plan: Plan) -> tuple[str, bool]:
    """Returns the header's text, and whether it holds the agents' costs."""
    contents, run = plan._contents, plan._contents.plan
    problems = [contents.problem(agent) for agent in range(1, plan.agents + 1)]
    costs = _built_in_costs(plan, problems)
    generators = [
        (cost.c2, cost.c1 + cost.lines[0][2], cost.pmin, cost.pmax, cost.load)
        for cost in costs
        if isinstance(cost, Generator)
    ]
    quadratics = [(cost.matrix, cost.at_zero) for cost in costs if isinstance(cost, SmallLeastSquares)]
    decay, patient_rounds = pace_of(run)
    tuning = checked(run.tuning, QDPDParams)
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined)
    environment.filters["table"] = _table
    text = environment.from_string((_HERE / f"{_HEADER}.jinja").read_text("utf-8")).render(
        mark=_MARK,
        plan=plan,
        contents=contents,
        setup=run.quantizer_setup,
        check=plan.wire.check,
        degree=max(len(near.weights) for near in contents.neighbourhoods),
        neighbours=[list(near.weights) for near in contents.neighbourhoods],
        weights=[list(near.weights.values()) for near in contents.neighbourhoods],
        starts=[problem.start(plan.dimension) for problem in problems],
        span=span_of(tuning.gain, plan.period),
        is_exact=tuning.own_state == "exact",
        longest_run=_LONGEST_RUNS[run.quantizer.name],
        decay=decay,
        patient_rounds=patient_rounds,
        beat=plan._beat,
        demand=problems[0].spec.keys.get("demand"),
        generators=generators,
        quadratics=quadratics,
    )
    return text, bool(generators or quadratics)


def export_c(plan: Plan, folder: Path) -> bool:
    """Writes the C node into `folder`, and returns whether qdpd_plan.h holds the agents' costs.

    It refuses to overwrite a file that differs, except a qdpd_plan.h from an earlier export.
    """
    if changes := list(_needed_changes(plan)):
        raise InputError(f"The C node cannot run this plan. Make it again with `qdpd plan`, {'; '.join(changes)}.")
    header, has_costs = _header(plan)
    files = {folder / source.name: source.read_bytes() for source in sorted((_HERE / "c").iterdir())}
    files[folder / _HEADER] = header.encode()
    try:
        for path, content in files.items():
            earlier = path.read_bytes().replace(b"\r\n", b"\n") if path.exists() else content
            if earlier != content.replace(b"\r\n", b"\n") and not earlier.startswith(_MARK.encode()):
                raise InputError(f"{path} exists, and differs from qdpd's. Move it away, or choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        write_all_or_none(files)
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another.") from None
    return has_costs
