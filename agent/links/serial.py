"""`link.medium = "serial"`: a serial line that all agents hear, such as RS-485 or transparent radio modems.

Packets are found in the stream of bytes by their length and check, and not by silence, since adapters deliver bytes
late and in batches:

    length (1 byte, omitted if it is constant) | body | check

The check, in protocol/delivery/packets.py, is seeded from the run and the epoch, and also names the sender. If a
damaged packet passes it by chance, the coordinator finds that later, when it compares the agents' reports.
"""

import errno
import select
import sys
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple

from ...protocol.control.logs import Overhead
from ...protocol.control.messages import Address
from ...protocol.delivery.base import Packet, Retransmission
from ...protocol.delivery.packets import PIECE_HEADER_BYTES, Check, Origin, bus_check_bytes
from ...protocol.errors import InputError, RunError
from ..runtime.pseudo_terminals import pseudo_terminal_bus
from .link import Arrival, Framing, Link, LinkSetup
from .medium import TurnTakingBus
from .turns import AdaptiveTurns

if sys.platform == "win32":
    _PORT_ERRORS = (OSError,)
else:
    import termios

    _PORT_ERRORS = (OSError, termios.error)  # pyserial lets termios.error through, and that is no OSError.

_STRAY_BYTES = b"\x00\xff"
"""An RS-485 driver often emits one of these bytes when it releases the line."""
_REVIEW_SECONDS = 5.0
_RS485_PREFIX = "rs485://"
"""The prefix of a port whose adapter is switched between sending and receiving by RTS."""
_CAUSES = {
    errno.ENOENT: "there is no such port. Plug it in; `python -m serial.tools.list_ports` lists those that are there",
    errno.EACCES: "permission is denied. Join the group that owns it, usually `dialout`",
    errno.EBUSY: "it is busy. End the program that has it open, and give each agent a port of its own",
}
_CAUSES[errno.EAGAIN] = _CAUSES[errno.EBUSY]
_POLLING_SECONDS = 0.001


class Serial(TurnTakingBus):
    transport = "serial"
    bits_per_byte = 10
    piece_bytes = 64  # With one byte in a hundred damaged, half of such pieces still get through.
    most_agents = 256
    default_rate = 9600.0

    def open(self, address: str, setup: LinkSetup) -> Link:
        return SerialLink(address, setup)

    def check_address(self, address: str, rate: float | None) -> None:
        assert rate
        Port(address, rate).close()

    def local_devices(self, agents: int, rate: float | None) -> AbstractContextManager[Sequence[str]]:
        assert rate
        return pseudo_terminal_bus(agents, rate)

    def overhead(self, framing: Framing) -> Overhead:
        """The header is counted one byte short, because the node's flag byte is folded into the check and not sent."""
        header = _length_bytes(framing) + framing.is_addressed - 1
        return Overhead(header, bus_check_bytes(framing.agents, framing.most_bytes))


def _length_bytes(framing: Framing) -> int:
    return 0 if framing.is_fixed and framing.most_bytes <= Serial.whole_frame_bytes else 1


class BusPacket(NamedTuple):
    """A packet that has passed its check."""

    sender: int
    packet: bytes
    """The packet as the sending node made it: a flag byte, 0 or 1, and then the body."""
    goes_on: bool
    """Whether more packets of the same turn follow."""


class BusFraming:
    """Wraps packets for the line, and finds them again among the bytes that arrive."""

    def __init__(self, framing: Framing, key: bytes) -> None:
        self._check_bytes = bus_check_bytes(framing.agents, framing.most_bytes)
        self._length_bytes = _length_bytes(framing)
        self.added_bytes = self._length_bytes + self._check_bytes
        self._check = Check(framing.agents, self._check_bytes, key)
        is_split = framing.most_bytes > Serial.whole_frame_bytes
        self._longest = PIECE_HEADER_BYTES + Serial.piece_bytes if is_split else framing.most_bytes
        if framing.is_addressed:
            self._longest += 1
        self._longest += framing.acknowledgement_bytes
        self.pending = b""
        """The bytes that have arrived since the last whole packet, and may yet become one."""
        self.damaged = 0
        """The number of stretches of bytes that belonged to no packet."""
        self._is_in_step, self._is_after_turn = True, False
        self._skipped_stray = self._expects_stray = False
        """Whether a stray byte followed the last turn, and whether one followed the turn before that."""

    def wrap(self, sender: int, packet: bytes, goes_on: bool) -> bytes:
        checked = bytes([len(packet) - 1]) + packet[1:] if self._length_bytes else packet[1:]
        return self._check.seal(checked, Origin(sender, bool(packet[0]), goes_on))

    def is_hello(self, packet: bytes) -> bool:
        return False

    def _end(self, start: int) -> int | None:
        """Returns where a packet that starts here would end, or None if none can start here."""
        length = self.pending[start] if self._length_bytes else self._longest
        return start + self._length_bytes + length + self._check_bytes if 0 < length <= self._longest else None

    def _packet(self, start: int, end: int) -> BusPacket | None:
        if origin := self._check.origin(self.pending[start:end]):
            body = self.pending[start + self._length_bytes : end - self._check_bytes]
            return BusPacket(origin.sender, bytes([origin.is_request]) + body, origin.goes_on)
        return None

    def feed(self, data: bytes, looks_ahead: bool = False) -> list[BusPacket]:
        """Takes new bytes, and returns the packets that they complete.

        A damaged length byte may announce bytes that never come. `looks_ahead` also finds whole packets after it.
        """
        self.pending += data
        heard, start, kept = [], 0, None
        while start < len(self.pending):
            end = self._end(start)
            may_be_stray = self._is_after_turn and kept is None and self.pending[start] in _STRAY_BYTES
            # A stray byte plus the start of a packet may pass the check by chance, so prefer a packet one byte later.
            is_suspect = may_be_stray and self._expects_stray
            if end and end + (is_suspect and not looks_ahead) > len(self.pending):
                kept = start if kept is None else kept
                if not looks_ahead:
                    break
            elif end and (packet := self._packet(start, end)) and not (is_suspect and self._packet(start + 1, end + 1)):
                heard.append(packet)
                self.damaged += self._is_in_step and kept is not None
                if self._is_after_turn or self._skipped_stray:
                    self._expects_stray, self._skipped_stray = self._skipped_stray and self._is_in_step, False
                start, kept, self._is_in_step, self._is_after_turn = end, None, True, not packet.goes_on
                continue
            elif may_be_stray:
                self._is_after_turn, self._skipped_stray = False, True
            elif kept is None:
                self.damaged += self._is_in_step
                self._is_in_step = self._is_after_turn = False
            start += 1
        self.pending = self.pending[start if kept is None else kept :]
        return heard

    @property
    def is_clear(self) -> bool:
        """Whether the last byte that arrived was the end of a packet, or a stray byte after a turn."""
        is_stray = self._is_after_turn and len(self.pending) == 1 and self.pending in _STRAY_BYTES
        return self._is_in_step and (is_stray or not self.pending)


def _open(device: str, baud: int) -> Any:
    # pyserial is imported here, so that agents on other media start without it.
    import serial
    import serial.rs485

    if not device.startswith(_RS485_PREFIX):
        return serial.serial_for_url(device, baud, timeout=0, exclusive=True)
    port = serial.rs485.RS485(device.removeprefix(_RS485_PREFIX), baud, timeout=0, exclusive=True)
    try:
        port.rs485_mode = serial.rs485.RS485Settings()
        port.rts = False
    except _PORT_ERRORS:
        port.close()
        raise ValueError(f"it has no RTS line, so leave out {_RS485_PREFIX}") from None
    return port


def _cause(error: Exception, device: str, baud: float) -> str:
    """Explains why a port did not open. pyserial's message is included, since it may be the only clue."""
    said = str(error.args[-1] if error.args else error).rstrip(".")
    if isinstance(error, OSError) and error.errno in _CAUSES:
        return f"{_CAUSES[error.errno]} ({said})"
    if isinstance(error, OSError) and "://" in device.removeprefix(_RS485_PREFIX):
        return f"{said}. Check that its server is up, and that no other program is connected to it"
    if isinstance(error, OSError) and "could not open port" in said:
        return f"{said}. Check that it is plugged in, and that no other program has it open"
    return f"{said}. It must be a serial port that can do link.rate = {baud:g}, or a pyserial URL"


class Port:
    """A serial port or pyserial URL, with 8 data bits, no parity and one stop bit. Each failure has a clear message."""

    advice = "go on with `qdpd resume`"
    """What the user should do once a port that was lost is back."""

    def __init__(self, device: str, baud: float) -> None:
        self._device = device
        try:
            self._port = _open(device, round(baud))
        except (*_PORT_ERRORS, ValueError, OverflowError) as error:
            raise InputError(f"Cannot open --device {device}: {_cause(error, device, baud)}.") from None
        self._descriptor: int | None = None
        with suppress(OSError):  # Some kinds of port have no file descriptor.
            self._descriptor = self._port.fileno()

    def _gone(self, error: Exception) -> RunError:
        return RunError(
            f"the serial port {self._device} has stopped working ({error}). Plug it in again, and {self.advice}."
        )

    def read(self, deadline: float) -> bytes:
        """Returns the bytes that have arrived. If there are none, it waits for some until the deadline."""
        try:
            while True:
                left = max(0.0, deadline - time.monotonic())
                if self._descriptor is not None:
                    return bytes(self._port.read(4096)) if select.select([self._descriptor], [], [], left)[0] else b""
                if (data := self._port.read(self._port.in_waiting or 1)) or not left:
                    return bytes(data)
                time.sleep(min(left, _POLLING_SECONDS))
        except _PORT_ERRORS as error:
            raise self._gone(error) from None

    def write(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except _PORT_ERRORS as error:
            raise self._gone(error) from None

    def close(self) -> None:
        with suppress(*_PORT_ERRORS):
            self._port.close()


class SerialLink(Link):
    """One agent's end of the line: its port, the framing of packets, and its turns."""

    def __init__(self, device: str, setup: LinkSetup) -> None:
        super().__init__(setup)
        assert setup.spec.rate
        self._port = Port(device, setup.spec.rate)
        framing, byte_seconds = setup.framing, Serial.bits_per_byte / setup.spec.rate
        self._framing = BusFraming(framing, setup.key(f"bus {setup.epoch}"))
        frames = framing.agents - 1 if framing.is_addressed else 1
        turn_bytes = frames * Serial().frame_wire_bytes(framing.most_bytes, framing, None)
        self._turns = AdaptiveTurns(setup.agent, framing.agents, setup.spec.guard, byte_seconds, turn_bytes)
        self._recent, self._review_at, self._has_heard = Counter[str](), 0.0, False
        """`_recent` counts the bytes, packets and turns on the line since the last `_review`."""
        self._arrivals: list[Arrival] = []
        self._neighbours: set[int] = set()
        self._has_looked_ahead = True

    def connect(self, addresses: Mapping[int, Address], timeout: float) -> None:
        self._neighbours = set(addresses)

    def next_turn(self, wanted: float | None, now: float) -> float | None:
        turn = self._turns.next_turn(wanted, now)
        if turn is not None and turn <= now:  # Another agent may have begun to send in the meantime.
            self._listen(now)
            turn = self._turns.next_turn(wanted, now)
        return turn

    def send(self, packets: Sequence[Packet]) -> Sequence[int]:
        agent, began = self.setup.agent, time.monotonic()
        repeats = [isinstance(packet, Retransmission) for packet in packets]
        if self.setup.framing.is_addressed:  # The receiver goes before the body.
            packets = [(to, data[:1] + bytes([to[0] - 1]) + data[1:]) for to, data in packets]
        wrapped = [self._framing.wrap(agent, data, place < len(packets)) for place, (_, data) in enumerate(packets, 1)]
        if self._neighbours and wrapped:
            self._port.write(turn := b"".join(wrapped))
            self._turns.sent(began, len(turn), any(repeats), self._framing.is_hello(packets[-1][1]))
            self._recent["repeated" if all(repeats) else "new"] += 1
            self._review_if_due(began)
        return list(map(len, wrapped))

    def _review_if_due(self, now: float) -> None:
        if now >= self._review_at:
            self.warning = self._review() if self._review_at else None
            self._recent, self._review_at = Counter(), now + _REVIEW_SECONDS
            self._turns.turns_heard = self._turns.turns_missed = 0

    def _review(self) -> str | None:
        """Returns a warning if recent losses are high. The text has no numbers, so that repeats can be suppressed."""
        recent, turns = self._recent, self._turns
        if not self._has_heard and recent["bytes"]:
            return (
                "Bytes arrive on the bus, but no other agent's packet. Check that all ports and modems run at "
                "link.rate, that wires A and B are not swapped, and that all agents have the same run or plan."
            )
        if not self._has_heard:
            return "Nothing arrives on the bus. If other agents are running, check the wiring and each --device."
        if recent["damaged"] >= max(5, recent["intact"] / 4):
            return (
                "The bus damages over a fifth of its packets. The likely cause is noise, a line without termination "
                "or bias resistors, or another device that sends on it."
            )
        if turns.turns_missed >= max(6, turns.turns_heard / 4) and recent["repeated"]:
            return (
                "The bus loses over a fifth of an agent's turns. The likely cause is a weak radio signal, or a driver "
                "that stays on long after its last byte."
            )
        if (turns.is_pipelined or turns.latency > 0.03) and recent["repeated"] >= max(6, 6 * recent["new"]):
            return "The bus carries mostly retransmissions. The likely cause is a weak radio signal, or a silent agent."
        return None

    def poll(self, deadline: float, awaited: Sequence[int]) -> list[Arrival]:
        if not self._arrivals:
            self._listen(deadline)
        arrivals, self._arrivals = self._arrivals, []
        return arrivals

    def _listen(self, deadline: float) -> None:
        framing, turns = self._framing, self._turns
        look_ahead = float("inf") if self._has_looked_ahead else turns.quiet_since + turns.slot / 2
        data, now = self._port.read(min(deadline, look_ahead)), time.monotonic()
        if not data and now < look_ahead:
            return
        for sender, packet, goes_on in framing.feed(data, looks_ahead=not data):
            if sender == self.setup.agent:  # Some adapters echo what they send.
                turns.heard(max(now, turns.quiet_since), sender, has_ended=not goes_on)
                continue
            turns.received(now, sender, not goes_on, len(packet) - 1 + framing.added_bytes, framing.is_hello(packet))
            self._recent["intact"] += 1
            self._has_heard = True
            if self.setup.framing.is_addressed:
                packet = packet[:1] + packet[2:] if packet[1] + 1 == self.setup.agent else b""
            if packet and sender in self._neighbours:
                self._arrivals.append((packet, now, sender))
        if data and not framing.is_clear:
            turns.heard_part(now)
        self._has_looked_ahead = not (data and framing.pending)
        self._recent.update(bytes=len(data), damaged=framing.damaged)
        self.strangers, framing.damaged = self.strangers + framing.damaged, 0
        if data and not self._has_heard:  # On a line that is full of foreign bytes, this agent never gets a turn.
            self._review_if_due(now)

    def close(self) -> None:
        self._port.close()
