"""A model of half-duplex lines with the flaws of real ones. It shares no code with the package, and reads no clock.

tests/test_bus_lines.py runs it in simulated time, and benchmarks/lines.py behind pseudo-terminals.
"""

import math
import random
from bisect import insort
from dataclasses import dataclass


@dataclass(frozen=True)
class Flaws:
    batch: float = 0.0
    """Each adapter hands bytes over at this interval, with a phase of its own."""
    hold: float = 0.0
    """A driver stays on for this long after its last byte."""
    stray: bytes = b""
    """What a driver leaves on the line when it lets go."""
    latency: tuple[float, float] = (0.0, 0.0)
    """The range of the time between a transmission's end and its arrival."""
    preamble: float = 0.0
    """A modem occupies the channel for this long before the first byte."""
    loss: float = 0.0
    """The chance that one receiver misses a transmission."""
    damage: float = 0.0
    """The chance that one receiver gets a byte wrong."""
    streams: bool = False
    """Bytes arrive one by one, and not when the transmission has ended."""


LINES = {
    "wire": Flaws(),
    "usb": Flaws(batch=0.016),
    "stray": Flaws(stray=b"\xff"),
    "hold": Flaws(hold=0.005),
    "radio": Flaws(latency=(0.06, 0.15), loss=0.05),
    "slow-radio": Flaws(latency=(0.04, 0.05), preamble=0.05),
}


@dataclass
class Transmission:
    port: int
    start: float
    release: float
    collided: bool = False


class Line:
    """Ports are numbered from 1. What has not yet arrived of two transmissions that overlap is lost."""

    def __init__(self, flaws, ports=6, baud=9600, seed=0):
        self.flaws, self.byte_seconds, self._chance = flaws, 10 / baud, random.Random(seed)
        self._phases = {port: self._chance.uniform(0, flaws.batch) for port in range(1, ports + 1)}
        self._latest, self._last_byte = {}, dict.fromkeys(self._phases, 0.0)
        self._last_arrival, self._arrivals = dict.fromkeys(self._phases, 0.0), []
        self.transmissions = self.collisions = 0

    def write(self, port, data, now):
        flaws, chance, data = self.flaws, self._chance, data + self.flaws.stray
        start = max(now, self._last_byte[port])
        end = self._last_byte[port] = start + flaws.preamble + len(data) * self.byte_seconds
        sent = self._latest[port] = Transmission(port, start, end + flaws.hold)
        for other in self._latest.values():
            if other is not sent and other.release > start:
                other.collided = sent.collided = True
        self.transmissions += 1
        self.collisions += sent.collided
        end += chance.uniform(*flaws.latency)
        for receiver, phase in self._phases.items():
            if receiver == port or chance.random() < flaws.loss:
                continue
            heard = bytes(byte ^ chance.randrange(1, 256) if chance.random() < flaws.damage else byte for byte in data)
            parts = [bytes([byte]) for byte in heard] if flaws.streams else [heard]
            for place, part in enumerate(parts, 1):
                due = end - (len(parts) - place) * self.byte_seconds
                if flaws.batch:
                    due = phase + math.ceil((due - phase) / flaws.batch) * flaws.batch
                due = self._last_arrival[receiver] = max(due, self._last_arrival[receiver])
                insort(self._arrivals, (due, receiver, part, sent), key=lambda arrival: arrival[0])

    @property
    def next_time(self):
        return self._arrivals[0][0] if self._arrivals else math.inf

    def arrivals(self, now):
        """Yields the port and the bytes of all that has arrived by now."""
        while self.next_time <= now:
            _, receiver, data, sent = self._arrivals.pop(0)
            if not sent.collided:
                yield receiver, data
