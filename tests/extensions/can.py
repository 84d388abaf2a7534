"""A virtual CAN FD bus. Each device is a Unix datagram socket, and the sockets in one folder hear each other.

The hardware would settle who sends, so agents take no turns. A CAN frame's 29-bit identifier holds the sender, the
receiver (0 for all) and the node's flag byte, so the data field holds nothing but the node's own body.
"""

import select
import socket
import struct
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ...protocol.control.logs import Overhead
from ...protocol.control.messages import Address
from ...protocol.delivery.base import Packet
from .link import Arrival, Framing, Link, LinkSetup
from .medium import Bus

_IDENTIFIER = struct.Struct("BBBB")
"""The epoch, the sender, the receiver and the flag."""
_CONTROL_BYTES, _CRC_BYTES = 4, 3


class Can(Bus):
    transport = "can"
    whole_frame_bytes = piece_bytes = 48
    most_agents = 127
    default_rate = 125_000.0

    def open(self, address: str, setup: LinkSetup) -> Link:
        return CanLink(Path(address), setup)

    def overhead(self, framing: Framing) -> Overhead:
        return Overhead(_IDENTIFIER.size - 1, _CRC_BYTES, _CONTROL_BYTES)

    @contextmanager
    def local_devices(self, agents: int, rate: float | None) -> Iterator[list[str]]:
        with tempfile.TemporaryDirectory() as folder:
            yield [f"{folder}/{agent}" for agent in range(1, agents + 1)]


class CanLink(Link):
    def __init__(self, device: Path, setup: LinkSetup) -> None:
        super().__init__(setup)
        self._device, self._socket = device, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        device.unlink(missing_ok=True)
        self._socket.bind(str(device))
        self._socket.setblocking(False)

    def connect(self, addresses: Mapping[int, Address], timeout: float) -> None:
        self._neighbours = set(addresses)
        self._others = [str(path) for path in self._device.parent.iterdir() if path != self._device]

    def send(self, packets: Sequence[Packet]) -> Sequence[int]:
        setup, sizes = self.setup, []
        for receivers, data in packets:
            receiver = receivers[0] if setup.framing.is_addressed else 0
            frame = _IDENTIFIER.pack(setup.epoch % 256, setup.agent, receiver, data[0]) + data[1:]
            for other in self._others:
                with suppress(OSError):  # A full queue loses the frame.
                    self._socket.sendto(frame, other)
            sizes.append(len(frame) + _CONTROL_BYTES + _CRC_BYTES)
        return sizes

    def poll(self, deadline: float, awaited: Sequence[int]) -> list[Arrival]:
        arrivals: list[Arrival] = []
        while select.select([self._socket], [], [], 0 if arrivals else max(0.0, deadline - time.monotonic()))[0]:
            frame = self._socket.recv(256)
            epoch, sender, receiver, flag = _IDENTIFIER.unpack_from(frame)
            if epoch == self.setup.epoch % 256 and sender in self._neighbours and receiver in (0, self.setup.agent):
                arrivals.append((bytes([flag]) + frame[_IDENTIFIER.size :], time.monotonic(), sender))
        return arrivals

    def close(self) -> None:
        self._socket.close()
