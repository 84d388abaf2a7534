"""The commands that need no coordinator: `node` runs one node of a plan, and `listen` records a bus."""

import json
import threading
from contextlib import closing, suppress
from math import inf
from pathlib import Path
from queue import SimpleQueue
from time import monotonic
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer
from typer import Argument, Option

from ..protocol.display import Fact, quoted
from ..protocol.errors import FAILED, NOT_CONVERGED, InputError
from . import options
from .run import show_json, show_result, vector_text
from .terminal import as_argument, say, warn

if TYPE_CHECKING:
    from ..agent.plan_file import Plan
    from ..agent.runtime.field import Driver
    from ..agent.standalone import Node

_PlanPath: TypeAlias = Annotated[Path, Argument(metavar="PLAN", help="A file from `qdpd plan`.")]
_Device: TypeAlias = Annotated[
    str | None, Option("--device", metavar="PORT", help="The port on a serial bus, or a pyserial URL.")
]
_EXIT_CODES = {"settled": 0, "infeasible": NOT_CONVERGED, "failed": FAILED}
"""The exit code for each status that ends a node. With --follow, only "failed" ends it."""
_HINT_TIMEOUTS = 5
_VISIBLE = 1e-8
"""With --follow, a smaller relative change of the output prints no new line."""


def node(
    plan_file: _PlanPath,
    agent: Annotated[int, Option("--id", metavar="I", help="This node's number, from 1.")],
    device: _Device = None,
    peers: Annotated[Path | None, Option("--peers", metavar="FILE", help="Use UDP, with rows of id,host,port.")] = None,
    cost_file: Annotated[
        Path | None, Option("--cost", metavar="FILE", help="This node's cost as JSON, if the plan is private.")
    ] = None,
    plugin_files: options.PluginFiles = None,
    follow: Annotated[bool, Option("--follow", help="Stay, and take updates as JSON lines on standard input.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print a line of JSON at each change.")] = False,
) -> None:
    """Run one node of a plan on a bus or over UDP, with no coordinator."""
    from ..agent.plan_file import Plan
    from ..agent.runtime.field import Driver, open_bus, open_udp
    from ..agent.standalone import Node

    if (device is None) == (peers is None):
        raise InputError("Give either --device PORT for a bus, or --peers FILE for UDP.")
    plan = Plan.load(plan_file, plugins=plugin_files or ())
    if not 1 <= agent <= plan.agents:
        raise InputError(f"--id is {agent}, and this plan has agents 1 to {plan.agents}.")
    own = Node(plan, agent, _given_cost(plan, cost_file))
    if peers:
        from ..scenarios.peers import read_peers

        link = open_udp(plan, agent, read_peers(peers, plan.agents, [agent, *plan._graph[agent]]))
    else:
        link = open_bus(plan, agent, device or "")
    with closing(link):
        raise typer.Exit(_run(own, Driver(plan, own, link, warn), plan.timeout, follow, as_json))


def _given_cost(plan: "Plan", path: Path | None) -> dict[str, Any] | None:
    from ..scenarios.files import read_text

    if path:
        return _json_object(read_text(path), str(path))
    part = plan._contents.problems[0].cost
    plan._plugins.require(part)
    if not (plan._contents.rows or part.is_users):
        raise InputError("The plan is private, and holds no costs. Give this node's with --cost FILE.")
    return None


def _run(own: "Node", driver: "Driver", timeout: float, follow: bool, as_json: bool) -> int:
    """Runs the node until it ends, and returns the exit code."""
    import numpy as np

    lines, shown, shown_value = SimpleQueue[tuple[int, bytes]](), None, own.x
    hint_at = monotonic() + _HINT_TIMEOUTS * timeout
    if follow:
        threading.Thread(target=_read_input, args=(lines,), daemon=True).start()
    while True:
        while not lines.empty():
            _update(own, *lines.get())
        driver.step()
        status, output = own.status, own.output
        value = own.x if output is None else np.array([output])
        has_moved = follow and not np.allclose(value, shown_value, rtol=_VISIBLE, atol=0)
        if (state := (status, as_json or own.silent)) != shown or has_moved:
            say(_status_line(own, as_json), flush=True)
            shown, shown_value = state, value
        if status == "starting" and own.silent and monotonic() > hint_at:
            hint_at = inf
            warn(f"{_waiting(own)} If all are running, check that each has its own --id, and a copy of this plan.")
        if status == "failed" or (status in _EXIT_CODES and not follow):
            if own.problem:
                warn(own.problem)
            driver.finish()
            return _EXIT_CODES[status]


def _read_input(lines: SimpleQueue[tuple[int, bytes]]) -> None:
    # Reads unbuffered, since a buffer's lock would keep the process from exiting.
    with suppress(OSError), open(0, "rb", buffering=0, closefd=False) as stream:
        for numbered in enumerate(stream, 1):
            lines.put(numbered)


def _json_object(text: str, source: str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(text), dict):
            return value
    raise InputError(f'{source} is not a JSON object, such as {{"c1": 2.5}}.')


def _update(own: "Node", number: int, line: bytes) -> None:
    """Applies one JSON line of updates. A bad line only warns, since the other nodes depend on this one."""
    if text := line.decode("utf-8-sig", "replace").strip():
        try:
            own.update(**_json_object(text, "It"))
        except InputError as error:
            warn(f"Line {number} of standard input was ignored. {error}")


def _status_line(own: "Node", as_json: bool) -> str:
    if as_json:
        state = {"status": own.status, "round": own.round, "x": own.x.tolist(), "output": own.output}
        return json.dumps(state | {"silent": own.silent, "problem": own.problem})
    output = "" if own.output is None else f", output {own.output:.8g}"
    line = f"{own.status}: round {own.round:,}, x {vector_text(own.x.tolist())}{output}."
    return f"{line} {own.problem or _waiting(own)}".rstrip()


def _waiting(own: "Node") -> str:
    return f"Waiting for agent {' and agent '.join(map(str, own.silent))}." if own.silent else ""


def listen(
    plan_file: _PlanPath,
    device: _Device = None,
    capture: Annotated[Path | None, Option("--capture", metavar="FILE", help="The line's raw bytes.")] = None,
    out: options.Out = None,
    pcap: Annotated[Path | None, Option("--pcap", metavar="FILE", help="Also write a pcap, for Wireshark.")] = None,
    plugin_files: options.PluginFiles = None,
    as_json: options.AsJson = False,
) -> None:
    """Record the bytes on a bus as a run folder, without sending anything."""
    from ..agent.plan_file import Plan
    from ..analysis.listener import record_line

    if not (source := capture or device) or (capture and device):
        raise InputError("Give either --device PORT, or --capture FILE.")
    folder, summary = record_line(Plan.load(plan_file, plugins=plugin_files or ()), source, out, pcap, warn)
    if as_json:
        show_json(summary, folder)
    else:
        say(summary.message)
        show_result(summary, Fact("run folder", str(folder)))
        say(f"Next: qdpd inspect {quoted(as_argument(folder))} --frames")
    raise typer.Exit(summary.exit_code or 0)
