"""Chooses where the agents run, and opens that engine."""

import os
from contextlib import ExitStack, closing
from pathlib import Path

from ...agent.runtime.pipes import Launch
from ...protocol.control.messages import ControlTiming
from ...protocol.control.tokens import Token
from ...protocol.display import quoted
from ...protocol.errors import InputError
from ...protocol.files import write_atomically
from ...scenarios.inputs import Inputs
from ..control.server import LOOPBACK, ControlServer, parse_listen
from ..hosts.dask_cluster import DaskCluster
from ..hosts.launchers import Launcher, LocalLauncher, allow_files, check_processes
from ..options import RunOptions
from .base import Engine
from .memory import MemoryEngine
from .processes import ProcessEngine
from .simulation import SimulatedEngine

_MOST_TOKEN_BYTES = 1024


def open_engine(inputs: Inputs, options: RunOptions) -> Engine:
    if options.engine == "processes":
        return _as_processes(inputs, options)
    scenario, realtime = inputs.scenario, options.realtime
    links_go_down = scenario.network.availability < 1 or inputs.timeline.changes_graph
    has_fixed_streams = inputs.streams == "broadcast" or not (links_go_down or inputs.graph.is_directed)
    is_perfect = scenario.medium.is_reliable and not scenario.link.faults and has_fixed_streams
    if not (is_perfect and scenario.waits):
        return SimulatedEngine(inputs, realtime)
    allows_arrays = not realtime and os.environ.get("QDPD_STEP") != "nodes"
    return MemoryEngine(inputs.graph.size, inputs.plugins, allows_arrays)


def _as_processes(inputs: Inputs, options: RunOptions) -> Engine:
    agents, link, medium = inputs.graph.size, inputs.scenario.link, inputs.scenario.medium
    if medium.needs_device and options.dask:
        raise InputError("Dask's workers have no devices. Use `qdpd coordinator`, and `qdpd agent --device`.")
    if options.is_local:
        check_processes(agents, len(inputs.graph.arcs), options.ports)
    elif inputs.plugins.objects:
        names = " and ".join(inputs.plugins.objects)
        raise InputError(f"Code never travels to other machines. Put {names} in a file, as file.py:name.")
    allow_files(agents, int(inputs.graph.degrees.max()), connected=agents, started=agents if options.is_local else 0)

    with ExitStack() as opened:
        cluster = opened.enter_context(closing(DaskCluster(options.dask))) if options.dask else None
        host, port = parse_listen(options.listen) if options.listen else (cluster.route if cluster else LOOPBACK, 0)
        # The control plane may cross the same slow links as the frames, unless those are not an IP network.
        rate = None if medium.needs_device else link.rate
        timing = ControlTiming(rate and rate / (agents if link.shared is True else 1))
        server = opened.enter_context(closing(ControlServer(host, port, options.advertise, timing)))
        launcher: Launcher | None = cluster
        if cluster:
            cluster.prepare(server.token, agents, list(inputs.plugins.files.values()), options.ports)
        elif options.is_local:
            devices = opened.enter_context(medium.local_devices(agents, link.rate))
            launch = Launch(server.token, LOOPBACK, inputs.plugins, options.ports, devices=dict(enumerate(devices, 1)))
            launcher = opened.enter_context(closing(LocalLauncher(launch)))
        else:
            _announce(server, inputs, options)
        return ProcessEngine(inputs, server, launcher, options, opened.pop_all())


def _is_replaceable(path: Path) -> bool:
    """Only an old token or an empty file may be overwritten, and not a file that was named by mistake."""
    if not path.is_file() or path.stat().st_size > _MOST_TOKEN_BYTES:
        return not path.exists()
    try:
        if text := path.read_text("utf-8-sig", "replace").strip():
            Token.parse(text)
    except InputError:
        return False
    return True


def _announce(server: ControlServer, inputs: Inputs, options: RunOptions) -> None:
    """Writes the token file, if there is one, and prints the command with which agents join."""
    brings_rows = inputs.problem.awaits_rows
    rest = "--id I --data FILE" if brings_rows else "--count K"
    if inputs.scenario.medium.needs_device:
        rest = f"{rest} --device PORT".removeprefix("--count K ")
    rest += "".join(f" --plugin {quoted(path.name)}" for path in inputs.plugins.files.values())
    token, notice = server.token, options.observer.notice
    where = ", ".join(f"{host}:{token.port}" for host in token.hosts)
    where += "" if server.exposed else " (loopback: only this machine can join)"
    if options.token_file is None:
        notice(f"Listening on {where}. On each machine run:\n\n  qdpd agent {token.text()} {rest}\n")
        return
    try:
        if not _is_replaceable(options.token_file):
            raise InputError(f"--token-file {options.token_file} exists and holds no token. Name a new file.")
        write_atomically(options.token_file, f"{token.text()}\n".encode(), 0o600)
    except OSError as error:
        raise InputError(f"Cannot write --token-file {options.token_file}: {error.strerror}.") from None
    file = quoted(str(options.token_file))
    notice(f"Listening on {where}. On each machine run: qdpd agent --token-file {file} {rest}")
