"""Writes a Wireshark dissector: a Lua table of one plan's constants, followed by the fixed code in qdpd.lua.

The table holds no key, and nothing derived from a run's token. So the dissector cannot verify a datagram's tag. Nor
can it read the bus of a run with a coordinator, where only a secret check identifies a packet's sender.
"""

import os
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec import to_builtins

from ...agent import plan_file
from ...protocol.coding.packing import SINGLE_INTEGER_CODES, Radix
from ...protocol.errors import InputError
from ...protocol.files import write_atomically
from ...protocol.plan import Plan
from ...protocol.quantizers.base import FLOAT64_LEVELS
from ...store.log.wire_log import replay
from ..listener import PLAN_COPY
from ..saved import SavedRun

_FIRST_LINE = b"-- A Wireshark dissector, written by `qdpd export`. Load it with -X lua_script:FILE.\n"
_LINE_LENGTH = 110
_Table = dict[Any, Any]


def write_dissector(source: Path, path: Path) -> str:
    """Writes the dissector, overwriting only an earlier dissector. Returns any extra options that tshark needs."""
    if os.path.lexists(path) and not _is_dissector(path):
        raise InputError(f"{path} exists, and `qdpd export` did not write it. Choose another name.")
    run = SavedRun(source) if source.is_dir() else None
    if run and not run.header.is_overheard:
        constants, options = _of_run(run), ""
    else:
        plan = plan_file.Plan.load(source / PLAN_COPY if run else source)
        constants, options = _of_nodes(plan), "" if plan.wire.is_bus else " -d udp.port==FIRST-LAST,qdpd"
    table = f"\nlocal plan = {_lua(constants)}\n\n".encode()
    try:
        write_atomically(path, _FIRST_LINE + table + Path(__file__).with_name("qdpd.lua").read_bytes())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    return options


def _is_dissector(path: Path) -> bool:
    if path.is_file():
        with suppress(OSError), path.open("rb") as file:
            return file.read(len(_FIRST_LINE) - 1) == _FIRST_LINE[:-1]
    return False


def _of_frames(plan: Plan, names: list[str]) -> _Table:
    layout = plan.layout
    constants = {"names": names, "layout": to_builtins(layout), "link_layouts": to_builtins(plan.link_layouts)}
    if layout.levels == FLOAT64_LEVELS:
        return constants | {"packing": "float64", "levels": layout.levels}
    if layout.packing == "radix":  # Computed here, since they need larger integers than Lua has.
        radix = Radix(layout.levels)
        constants["block_bits"] = [radix.most_bits(count) for count in range(1, SINGLE_INTEGER_CODES + 1)]
        constants["block_codes"] = radix.digits
    return constants | {"packing": layout.packing, "levels": layout.levels}


def _of_nodes(plan: plan_file.Plan) -> _Table:
    wire = plan.wire
    packets = {
        "is_bus": wire.is_bus,
        "length_bytes": wire.length_bytes,
        "head_bytes": wire.head_bytes,
        "body_bytes": wire.body_bytes,
        "frame_body_bytes": wire.frame_body_bytes,
        "check_bytes": wire.check.size,
        "seed": wire.check.seed,
        "origins": {word: origin._asdict() for word, origin in wire.check.origins.items()},
        "kinds": {wire.hello: "hello", wire.told: "digest", wire.checksum: "checksum", wire.piece: "piece"},
    }
    return _of_frames(plan._contents.plan, plan.names) | {"wire": packets, "neighbours": plan._graph}


def _of_run(run: SavedRun) -> _Table:
    plan = run.header.plan
    with run.reading():
        epochs = [epoch for epoch in run.wire.epochs() if epoch.links]
        if not epochs:
            raise InputError(f"{run.path} ran with no sockets, so nothing can be captured. Use --engine processes.")
        if epochs[-1].is_bus:
            raise InputError(
                f"The packets on the bus of {run.path} can be read only with its token, which a dissector must not "
                "hold. `qdpd inspect --frames` lists them. For Wireshark, use `qdpd node` and `qdpd listen --pcap`."
            )
        connections = defaultdict[tuple[int, int, int], list[str]](list)
        for (number, receiver, _), connection in replay(run.wire)[0].connections.items():
            connections[number, connection.sender, receiver].append(f"{connection.host}:{connection.port}")
    ends = defaultdict[str, _Table](dict)
    """The links at each agent's address, keyed by sender over UDP, and by the subscriber's address over TCP."""
    for epoch in epochs:
        first = None if plan.layout.is_per_link and epoch.round else plan.layout.frames_before(epoch.round)
        link = {"is_encrypted": epoch.encrypted, "header_bytes": epoch.overhead.header if epoch.overhead else 0}
        for agent, neighbour, host, port in epoch.links:
            links, name = ends[f"{host}:{port}"], f"epoch {epoch.epoch}, link {agent}:{neighbour}"
            if epoch.transport == "udp":
                _add(links, neighbour, link | {"receiver": agent, "first": first})
                continue
            _add(links, "any", link | {"sender": agent})
            for count, address in enumerate(connections[epoch.epoch, agent, neighbour]):
                own = {"sender": agent, "receiver": neighbour, "name": name, "first": None if count else first}
                _add(links, address, link | own)
    starts = {plan.layout.frames_before(epoch.round): True for epoch in epochs}
    return _of_frames(plan, run.header.names) | {"transport": epochs[-1].transport, "ends": ends, "starts": starts}


def _add(links: _Table, key: object, link: _Table) -> None:
    """Adds a link. If epochs share an address, a capture cannot tell them apart, so only common fields are kept."""
    if earlier := links.get(key):
        link = {name: value for name, value in link.items() if name != "first" and earlier.get(name) == value}
    links[key] = link


def _lua(value: object, indent: str = "") -> str:
    """Writes plain data as Lua. Every byte of a string that could mean anything to Lua is escaped."""
    if isinstance(value, str):
        data = value.encode(errors="replace")
        return '"' + re.sub(rb"[^\w .,:-]", lambda found: b"\\%03d" % ord(found[0]), data).decode() + '"'
    if not isinstance(value, dict | list | tuple):
        return "nil" if value is None else str(value).lower()
    inner = indent + "    "
    if isinstance(value, dict):
        items = [f"[{_lua(key)}] = {_lua(item, inner)}" for key, item in value.items() if item is not None]
    else:
        items = [_lua(item, inner) for item in value]
    if len(line := ", ".join(items)) + len(inner) <= _LINE_LENGTH or all(item.isdigit() for item in items):
        return f"{{{line}}}"
    return "{\n" + "".join(f"{inner}{item},\n" for item in items) + indent + "}"
