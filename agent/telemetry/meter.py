"""Counts one agent's packets over an epoch, on a link that may lose them."""

from collections.abc import Iterable, Sequence

from ...protocol.delivery import Packet
from ...protocol.logs import PacketLog
from ...protocol.repeats import Repeat
from ..node import Node


class Meter:
    def __init__(self, node: Node, neighbours: Iterable[int], loses_packets: bool) -> None:
        self._node, self._loses_packets = node, loses_packets
        self._sent = {neighbour: [0, 0, 0, 0] for neighbour in neighbours}

    def sent(self, packets: Sequence[Packet], sizes: Sequence[int]) -> None:
        for packet, size in zip(packets, sizes, strict=True):
            column = 2 * isinstance(packet, Repeat)
            for receiver in packet[0]:
                self._sent[receiver][column] += 1
                self._sent[receiver][column + 1] += size

    def log(self) -> PacketLog | None:
        if not self._loses_packets:
            return None
        sent, arrived = [(a, b, c, d) for a, b, c, d in self._sent.values()], self._node.arrived
        return PacketLog(sent, [arrived[neighbour] for neighbour in self._sent])
