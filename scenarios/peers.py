"""Reads the file of `qdpd node --peers`, which says where each node listens."""

import re
import socket
from collections.abc import Iterable
from pathlib import Path

from ..protocol.control.messages import Address
from ..protocol.errors import InputError
from .files import read_text
from .tables.sheet import Row, text_sheet

_COLUMNS = ("id", "host", "port")
_FORM = "Write a row id,host,port for each node, such as 1,192.168.0.11,7001."


def read_peers(path: Path, agents: int, needed: Iterable[int]) -> dict[int, Address]:
    """Returns the addresses of the `needed` agents. All rows are validated, but only the needed hosts are resolved."""
    rows = list(text_sheet(str(path), read_text(path)).rows_from(1))
    places = [0, 1, 2]
    if rows and not any(re.search(r"\d", cell) for cell in rows[0].cells):
        header = [cell.lower() for cell in rows.pop(0).cells]
        if set(_COLUMNS) <= set(header):
            places = [header.index(name) for name in _COLUMNS]
    peers: dict[int, Address] = {}
    for row in rows:
        where = f"{path}, row {row.line}"
        agent, address = _peer(where, row, places, agents)
        if agent in peers:
            raise InputError(f"{where}: agent {agent} has a row already. Remove one of the two.")
        if address in peers.values():
            raise InputError(f"{where}: another agent has that host and port. Give each its own.")
        peers[agent] = address
    if missing := set(needed) - peers.keys():
        raise InputError(f"{path} has no row for agent {min(missing)}. {_FORM}")
    return {agent: (_look_up(path, peers[agent][0]), peers[agent][1]) for agent in needed}


def _peer(where: str, row: Row, places: list[int], agents: int) -> tuple[int, Address]:
    cells = [row.cells[place] if place < row.extent else "" for place in places]
    if not all(cells):
        raise InputError(f"{where}: the {_COLUMNS[cells.index('')]} is missing. {_FORM}")
    agent, host, port = cells
    # The system would read a mistyped 192.168.1 as 192.168.0.1.
    if not re.fullmatch(r"(\d+\.){3}\d+|[\w.-]*[A-Za-z][\w.-]*", host[:254]):
        raise InputError(f"{where}: the host is {host[:60]!r}. Give a name or an IPv4 address, without a port.")
    return _whole_number(where, "id", agent, agents), (host, _whole_number(where, "port", port, 65535))


def _whole_number(where: str, column: str, cell: str, most: int) -> int:
    """Parses an integer from 1 to `most`. It accepts 7001.0, as a spreadsheet or pandas may write it."""
    if not (match := re.fullmatch(r"(\d{1,9})(\.0)?", cell)) or not 1 <= int(match[1]) <= most:
        raise InputError(f"{where}: the {column} is {cell[:60]!r}, and must be a number from 1 to {most}. {_FORM}")
    return int(match[1])


def _look_up(path: Path, host: str) -> str:
    try:
        return socket.gethostbyname(host)
    except (OSError, UnicodeError):
        raise InputError(f"{path}: the host {host!r} is not known. Correct it, or give its IPv4 address.") from None
