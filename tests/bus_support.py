"""A bus that shares no code with the package: pseudo-terminals, joined by a thread that paces, harms and counts."""

import os
import random
import select
import threading
import time
import tty
from collections import deque
from contextlib import suppress
from pathlib import Path


class Bus(threading.Thread):
    """Its ports are bus1, bus2, … in the test's folder. Bytes that are written while the line is busy are garbled."""

    def __init__(self, ports=6, baud=9600, echo=False, batch=0.0, damage=0.0, alter=None):
        """`batch` hands bytes over only so often, as a USB adapter does. `alter(port, data)` may change a write."""
        super().__init__(daemon=True)
        self.pairs = [os.openpty() for _ in range(ports)]
        for number, (ours, theirs) in enumerate(self.pairs, 1):
            tty.setraw(theirs)
            os.set_blocking(ours, False)
            Path(f"bus{number}").symlink_to(os.ttyname(theirs))
        self.ends = {ours: number for number, (ours, _) in enumerate(self.pairs, 1)}
        self.byte_seconds, self.echo, self.batch, self.damage, self.alter = 10 / baud, echo, batch, damage, alter
        self.count = self.heard = self.collisions = self.damaged = 0
        self.unplug, self._is_over = None, False

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._is_over = True
        self.join()
        for descriptor in (*self.ends, *(theirs for _, theirs in self.pairs)):
            os.close(descriptor)

    def run(self):
        chance, line, free, speaker = random.Random(1), deque(), 0.0, None
        while not self._is_over:
            wait = line[0][0] - time.monotonic() if line else 0.05
            for end in select.select(list(self.ends), [], [], max(0.0, wait))[0]:
                data, now = os.read(end, 65536), time.monotonic()
                self.count += len(data)
                data = self.alter(self.ends[end], data) if self.alter else data
                if now < free - self.byte_seconds and end != speaker:
                    self.collisions += 1
                    line, data = deque((due, by, chance.randbytes(len(sent))) for due, by, sent in line), b""
                for start in range(0, len(data), 3):
                    sent = bytes(self._harmed(chance, byte) for byte in data[start : start + 3])
                    free, speaker = max(free, now) + len(sent) * self.byte_seconds, end
                    line.append((free + (self.batch and -free % self.batch), end, sent))
            while line and line[0][0] <= time.monotonic():
                _, sender, data = line.popleft()
                self.heard += len(data)
                for end in self.ends:
                    with suppress(BlockingIOError):
                        os.write(end, data if end != sender or self.echo else b"")
            for end in [end for end, number in self.ends.items() if number == self.unplug]:
                del self.ends[end]
                os.close(end)

    def _harmed(self, chance, byte):
        if chance.random() >= self.damage:
            return byte
        self.damaged += 1
        return byte ^ chance.randrange(1, 256)
