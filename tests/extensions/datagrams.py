"""Bare UDP on loopback, which drops a tenth of its packets on purpose."""

import random
import select
import socket
import time
from collections.abc import Mapping, Sequence

from ...protocol.control import Address
from ...protocol.delivery import Packet
from ...protocol.errors import InputError
from ...protocol.logs import Overhead
from .base import Arrival, Framing, Link, LinkProperties


class Datagrams(Link):
    properties = LinkProperties(is_reliable=False, transport="udp", patience=0.01)

    @classmethod
    def overhead(cls, framing: Framing) -> Overhead:
        return Overhead(network=42)

    def bind(self) -> int:
        if self.setup.host != "127.0.0.1":
            raise InputError("This medium is for loopback alone. Change link.medium.")
        self._socket, self._chance = socket.socket(type=socket.SOCK_DGRAM), random.Random(self.setup.agent)
        self._socket.bind(("127.0.0.1", 0))
        return int(self._socket.getsockname()[1])

    def connect(self, addresses: Mapping[int, Address], patience: float) -> None:
        self._addresses = addresses

    def send(self, packets: Sequence[Packet]) -> Sequence[int]:
        for receivers, data in packets:
            for receiver in receivers:
                if self._chance.random() > 0.1:
                    self._socket.sendto(data, self._addresses[receiver])
        return [len(data) + 42 for _, data in packets]

    def poll(self, deadline: float, awaited: Sequence[int]) -> list[Arrival]:
        arrivals: list[Arrival] = []
        while select.select([self._socket], [], [], 0 if arrivals else max(0.0, deadline - time.monotonic()))[0]:
            arrivals.append((self._socket.recv(65536), time.monotonic(), None))
        return arrivals

    def close(self) -> None:
        self._socket.close()
