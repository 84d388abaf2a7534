"""Bare UDP on loopback, which drops a tenth of its packets on purpose."""

import random
import select
import socket
import time
from collections.abc import Mapping, Sequence

from ...protocol.control.logs import Overhead
from ...protocol.control.messages import Address
from ...protocol.delivery.base import Packet
from ...protocol.errors import InputError
from .link import Arrival, Framing, IpAddress, Link, LinkSetup
from .medium import Medium


class Datagrams(Medium[IpAddress]):
    transport = "udp"

    def open(self, address: IpAddress, setup: LinkSetup) -> Link:
        if address.host != "127.0.0.1":
            raise InputError("This medium is for loopback alone. Change link.medium.")
        return DatagramLink(address, setup)

    def overhead(self, framing: Framing) -> Overhead:
        return Overhead(network=42)


class DatagramLink(Link):
    def __init__(self, address: IpAddress, setup: LinkSetup) -> None:
        super().__init__(setup)
        self._socket, self._chance = socket.socket(type=socket.SOCK_DGRAM), random.Random(setup.agent)
        address.bind(setup.agent, lambda port: self._socket.bind((address.host, port)))
        self.port = self._socket.getsockname()[1]

    def connect(self, addresses: Mapping[int, Address], timeout: float) -> None:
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
