"""Reads the records in which format 1 differs: its header, and its windows, which have a record for each agent."""

from collections.abc import Sequence
from typing import Any

from msgspec import Struct

from ..agent.algorithms import ALGORITHMS
from ..agent.plugins.user_method import UserMethod
from ..protocol.errors import PeerError
from ..protocol.logs import AgentLog, Connection, LinkLog
from ..protocol.serialization import Count, checked
from .bodies import Header
from .window import Window

_SYN_OPTION_BYTES = 16


class AgentWindow(Struct, frozen=True):
    agent: Count
    start: Count
    end: Count
    data: bytes
    sizes: bytes
    time: float
    offsets: bytes
    clipped: bytes
    late: list[Count]
    decoded_crc: Count
    links: list[tuple[Count, Count, Count, Count, Count, Count, Count]]
    connections: list[tuple[Count, Count, str, Count, Count, Count, Count, Count, Count]]
    """The last number is the header bytes of one TCP segment."""
    strangers: Count

    def upgraded(self) -> AgentLog:
        links = [LinkLog(*link, b"") for link in self.links]
        connections = [
            Connection(*each[:8], each[8] * (each[6] + each[7]) + _SYN_OPTION_BYTES) for each in self.connections
        ]
        sent = self.data, self.sizes, self.time, self.offsets, self.clipped, self.late, self.decoded_crc
        return AgentLog(self.start, self.end, *sent, links, connections, self.strangers)


def read_window(records: Sequence[AgentWindow]) -> Window:
    return Window.of([record.upgraded() for record in records])


def read_header(body: Any) -> Header:
    """Its plan has one `tuning` for all methods, with the period in it, and QDPD's α·T in place of the gain."""
    try:
        plan = body["plan"]
        old, part = plan["tuning"], plan["algorithm"]
        values = {**old, "gain": float(f"{old['span'] / old['period']:.15g}")}
        method = UserMethod if part["sha256"] else ALGORITHMS[part["name"]]
        tuning = {key: values[key] for key in method.parameters.__struct_fields__ if key in values}
        plan = {**plan, "period": old["period"], "tuning": tuning, "quantizer_keys": {}}
        return checked({**body, "plan": plan, "problem_hash_version": 1}, Header)
    except (KeyError, TypeError, ZeroDivisionError):
        raise PeerError("its header is not a qdpd header") from None
