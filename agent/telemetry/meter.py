"""Counts one agent's packets over an epoch, on a link that may lose them."""

from collections.abc import Iterable, Sequence

from ...protocol.delivery import Delivery, Packet
from ...protocol.logs import PacketLog
from ...protocol.repeats import Repeat, Repeating


class Meter:
    def __init__(self, delivery: Delivery, neighbours: Iterable[int]) -> None:
        self._delivery = delivery
        self._sent = {neighbour: [0, 0, 0, 0] for neighbour in neighbours}

    def sent(self, packets: Sequence[Packet], sizes: Sequence[int]) -> None:
        for packet, size in zip(packets, sizes, strict=True):
            column = 2 * isinstance(packet, Repeat)
            for receiver in packet[0]:
                self._sent[receiver][column] += 1
                self._sent[receiver][column + 1] += size

    def log(self) -> PacketLog | None:
        if not isinstance(self._delivery, Repeating):
            return None
        sent = [(first, size, repeats, again) for first, size, repeats, again in self._sent.values()]
        return PacketLog(sent, [self._delivery.arrived[neighbour] for neighbour in self._sent])
