"""Packets in a bus's stream of bytes. They are found by length and check, since adapters deliver bytes late.

    length (1 byte, unless all are alike) | body | check

The check is a CRC of the rest, started from the run and epoch, XOR a word that stands for the sender, for whether it
asks, and for whether its turn goes on. So those three cost no byte, as the address costs none in Mode S. They do
weaken the check: of random bytes, 4N in 65,536 pass a CRC-16. The coordinator finds those later, in its reports.
"""

import binascii
import zlib
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

from ....protocol.packets import ACKNOWLEDGEMENT_BYTES, PIECE_HEADER_BYTES, WHOLE_FRAME_BYTES
from ..base import Framing

PIECE_BYTES = 64
"""Of a long frame. With one byte in a hundred damaged, half the pieces still get through."""
_SHORT_CHECK_AGENTS, _SHORT_CHECK_FRAME_BYTES = 16, 16


def check_bytes(framing: Framing) -> int:
    return 2 if framing.agents <= _SHORT_CHECK_AGENTS and framing.most_bytes <= _SHORT_CHECK_FRAME_BYTES else 4


def length_bytes(framing: Framing) -> int:
    return 0 if framing.is_fixed and framing.most_bytes <= WHOLE_FRAME_BYTES else 1


class Heard(NamedTuple):
    sender: int
    packet: bytes
    """As the delivery made it: its flag, 0 or 1, and then the body."""
    goes_on: bool


class BusFraming:
    def __init__(self, framing: Framing, key: bytes) -> None:
        self._check_bytes, self._length_bytes = check_bytes(framing), length_bytes(framing)
        self._crc: Callable[[bytes, int], int] = binascii.crc_hqx if self._check_bytes == 2 else zlib.crc32
        self._seed = int.from_bytes(key[: self._check_bytes])
        is_split = framing.most_bytes > WHOLE_FRAME_BYTES
        self._longest = PIECE_HEADER_BYTES + PIECE_BYTES if is_split else framing.most_bytes
        self._longest += framing.is_addressed + ACKNOWLEDGEMENT_BYTES * (framing.streams == "acknowledged")
        # The zeros keep one word from differing from another as a damaged byte of the packet would make it.
        self._words = {
            meaning: self._crc(index.to_bytes(2) + bytes(128), 0)
            for index, meaning in enumerate(product(range(1, framing.agents + 1), (0, 1), (False, True)))
        }
        self._meanings = {word: meaning for meaning, word in self._words.items()}
        self.pending = b""
        """What has come since the last whole packet, and may yet become one."""
        self.damaged = 0
        """Stretches of bytes that were in no packet."""
        self._is_in_step = True

    def wrap(self, sender: int, packet: bytes, goes_on: bool) -> bytes:
        checked = bytes([len(packet) - 1] * self._length_bytes) + packet[1:]
        check = self._crc(checked, self._seed) ^ self._words[sender, packet[0], goes_on]
        return checked + check.to_bytes(self._check_bytes)

    def _end(self, start: int) -> int | None:
        """Of a packet that starts here, if one can."""
        length = self.pending[start] if self._length_bytes else self._longest
        return start + self._length_bytes + length + self._check_bytes if 0 < length <= self._longest else None

    def _packet(self, start: int, end: int) -> Heard | None:
        checked, check = self.pending[start : end - self._check_bytes], self.pending[end - self._check_bytes : end]
        if meaning := self._meanings.get(self._crc(checked, self._seed) ^ int.from_bytes(check)):
            return Heard(meaning[0], bytes([meaning[1]]) + checked[self._length_bytes :], meaning[2])
        return None

    def feed(self, data: bytes, looks_ahead: bool = False) -> list[Heard]:
        """A damaged length may promise bytes that never come. With `looks_ahead`, whole packets behind it are found."""
        self.pending += data
        heard, start, kept = [], 0, None
        while start < len(self.pending):
            end = self._end(start)
            if end and end > len(self.pending):
                kept = start if kept is None else kept
                if not looks_ahead:
                    break
            elif end and (packet := self._packet(start, end)):
                heard.append(packet)
                self.damaged += self._is_in_step and kept is not None
                start, kept, self._is_in_step = end, None, True
                continue
            elif kept is None:
                self.damaged, self._is_in_step = self.damaged + self._is_in_step, False
            start += 1
        self.pending = self.pending[start if kept is None else kept :]
        return heard

    @property
    def is_clear(self) -> bool:
        """Whether the last bytes heard were a packet's last."""
        return self._is_in_step and not self.pending
