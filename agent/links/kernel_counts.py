"""Reads the kernel's byte and segment counters for the TCP connections that libzmq opens in this process.

libzmq hides its descriptors, and a connection's counters vanish when it closes. So this module scans the process's
descriptors, and keeps a duplicate of each relevant one until the final counters are read. Only Linux has such counters.
"""

import os
import socket
import stat
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from ...protocol.control.logs import Connection
from ...protocol.control.messages import Address

_DESCRIPTORS = "/proc/self/fd"
# From struct tcp_info: state, options, bytes_received, segs_out, segs_in, bytes_sent.
_TCP_INFO = struct.Struct("=B4xB122xQII56xQ")
_HEADER_BYTES = 14 + 20 + 20
_TIMESTAMPS, _TIMESTAMP_BYTES = 1, 12
_SYN_OPTION_BYTES = 2 * 8
"""The two segments that open a connection carry longer headers."""
_CLOSE_WAIT = 8

AVAILABLE = sys.platform == "linux" and os.path.isdir(_DESCRIPTORS)


class _Held(NamedTuple):
    duplicate: socket.socket
    sender: int
    serial: int
    local: Address


class KernelCounts:
    def __init__(self, identify: Callable[[Address, Address], int | None]) -> None:
        """`identify(local, peer)` gives the agent at the other end, or None if the connection is not ours."""
        self._identify = identify
        self._held: dict[int, _Held] = {}
        self.ended: list[Connection] = []
        """The last totals of the connections that have closed."""
        self._serial = 0

    def look(self) -> None:
        """Starts following new connections, and releases those that libzmq has closed."""
        if not AVAILABLE:
            return
        duplicates = {held.duplicate.fileno() for held in self._held.values()}
        still_open = set()
        for descriptor in set(map(int, os.listdir(_DESCRIPTORS))) - duplicates:
            with suppress(OSError):  # Another thread may close the descriptor at any moment.
                status = os.fstat(descriptor)
                if stat.S_ISSOCK(status.st_mode):
                    if status.st_ino not in self._held:
                        self._hold(descriptor)
                    still_open.add(status.st_ino)
        for inode in self._held.keys() - still_open:
            held = self._held.pop(inode)
            self.ended += _count(held)
            held.duplicate.close()

    def _hold(self, descriptor: int) -> None:
        duplicate = socket.socket(fileno=os.dup(descriptor))
        sender, inode = None, os.fstat(duplicate.fileno()).st_ino
        try:
            if (duplicate.family, duplicate.type) == (socket.AF_INET, socket.SOCK_STREAM):
                sender = self._identify(duplicate.getsockname(), duplicate.getpeername())
        finally:
            if sender is None or inode in self._held:
                duplicate.close()
            else:
                self._serial += 1
                self._held[inode] = _Held(duplicate, sender, self._serial, duplicate.getsockname())

    def read(self) -> list[Connection]:
        """Returns the totals of the connections in `ended`, and of those that are open."""
        return self.ended + [count for held in self._held.values() for count in _count(held)]

    def close(self) -> None:
        while self._held:
            self._held.popitem()[1].duplicate.close()


def _count(held: _Held) -> list[Connection]:
    info = held.duplicate.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    if len(info) < _TCP_INFO.size:  # Linux before 4.19.
        return []
    state, options, bytes_in, segments_out, segments_in, bytes_out = _TCP_INFO.unpack(info)
    bytes_in -= state == _CLOSE_WAIT  # The peer's FIN is counted as a byte.
    if bytes_in <= 0:  # Some sandboxes answer with zeros.
        return []
    header = _HEADER_BYTES + _TIMESTAMP_BYTES * (options & _TIMESTAMPS)
    counts = {"bytes_in": bytes_in, "bytes_out": bytes_out, "packets_in": segments_in, "packets_out": segments_out}
    header_bytes = header * (segments_in + segments_out) + _SYN_OPTION_BYTES
    return [Connection(held.sender, held.serial, *held.local, **counts, header_bytes=header_bytes)]
