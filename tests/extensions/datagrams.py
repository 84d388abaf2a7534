"""Bare UDP on loopback, which drops a tenth of its packets on purpose."""

import random
import select
import socket
import time
from collections.abc import Mapping, Sequence

from ...protocol.control import Address
from ...protocol.delivery import Packet
from .base import Arrival, Link, LinkProperties


class Datagrams(Link):
    properties = LinkProperties(is_reliable=False, transport="udp", patience=0.01)

    @staticmethod
    def wire_bytes(packet_bytes: float, encrypted: bool) -> float:
        return packet_bytes + 42

    def bind(self) -> int:
        self._socket, self._chance = socket.socket(type=socket.SOCK_DGRAM), random.Random(self.setup.agent)
        self._socket.bind(("127.0.0.1", 0))
        return int(self._socket.getsockname()[1])

    def connect(self, addresses: Mapping[int, Address], patience: float) -> None:
        self._addresses = addresses

    def send(self, packet: Packet) -> None:
        for receiver in packet[0]:
            if self._chance.random() > 0.1:
                self._socket.sendto(packet[1], self._addresses[receiver])

    def poll(self, deadline: float, awaited: Sequence[int]) -> list[Arrival]:
        arrivals: list[Arrival] = []
        while select.select([self._socket], [], [], 0 if arrivals else max(0.0, deadline - time.monotonic()))[0]:
            arrivals.append((self._socket.recv(65536), time.monotonic(), None))
        return arrivals

    def close(self) -> None:
        self._socket.close()
