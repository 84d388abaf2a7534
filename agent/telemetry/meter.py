"""Counts one agent's packets over an epoch, on a medium that may lose them."""

from collections.abc import Iterable, Sequence

from ...protocol.delivery import Packet, Retransmission
from ...protocol.logs import PacketLog
from ..node import Node


class Meter:
    def __init__(self, node: Node, neighbours: Iterable[int], loses_packets: bool) -> None:
        self._node, self._loses_packets = node, loses_packets
        self._sent = {neighbour: [0, 0, 0, 0] for neighbour in neighbours}
        """For each neighbour, a row of `PacketLog.sent`."""

    def sent(self, packets: Sequence[Packet], sizes: Sequence[int]) -> None:
        """Counts packets, each of which took that many bytes on the medium."""
        for packet, size in zip(packets, sizes, strict=True):
            column = 2 if isinstance(packet, Retransmission) else 0
            for receiver in packet[0]:
                self._sent[receiver][column] += 1
                self._sent[receiver][column + 1] += size

    def log(self) -> PacketLog | None:
        if not self._loses_packets:
            return None
        sent, incoming = [(a, b, c, d) for a, b, c, d in self._sent.values()], self._node.incoming
        return PacketLog(sent, [incoming[neighbour].arrived[neighbour] for neighbour in self._sent])
