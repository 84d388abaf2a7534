"""A serial port, or any pyserial URL, with one clear message for each way in which it can fail."""

import errno
import select
import time
from contextlib import suppress
from typing import Any

from ....protocol.errors import InputError, RunError

RS485_PREFIX = "rs485://"
"""Before a port whose adapter must be turned round with RTS."""
_CAUSES = {
    errno.ENOENT: "there is no such port. Plug it in; `python -m serial.tools.list_ports` lists those that are there",
    errno.EACCES: "permission is denied. Join the group that owns it, usually `dialout`",
    errno.EBUSY: "it is busy. End the program that has it open, and give each agent a port of its own",
}
_CAUSES[errno.EAGAIN] = _CAUSES[errno.EBUSY]
_POLLING_SECONDS = 0.001


def _open(device: str, baud: int) -> Any:
    # Here, so that agents on other media start without it.
    import serial
    import serial.rs485

    if not device.startswith(RS485_PREFIX):
        return serial.serial_for_url(device, baud, timeout=0, exclusive=True)
    port = serial.rs485.RS485(device.removeprefix(RS485_PREFIX), baud, timeout=0, exclusive=True)
    try:
        port.rs485_mode = serial.rs485.RS485Settings()
        port.rts = False
    except OSError:
        port.close()
        raise ValueError(f"it has no RTS line, so leave out {RS485_PREFIX}") from None
    return port


class Port:
    def __init__(self, device: str, baud: float) -> None:
        """8N1."""
        self._device = device
        try:
            self._port = _open(device, round(baud))
        except (OSError, ValueError, OverflowError) as error:
            known = isinstance(error, OSError) and _CAUSES.get(error.errno or 0)
            cause = known or f"{error}. It must be a serial port that can do link.rate = {baud:g}, or a pyserial URL"
            raise InputError(f"Cannot open --device {device}: {cause}.") from None
        self._descriptor: int | None = None
        with suppress(OSError):  # Some kinds of port have none.
            self._descriptor = self._port.fileno()

    def _gone(self) -> RunError:
        return RunError(
            f"the serial port {self._device} has stopped working. Plug it in again, and go on with `qdpd resume`."
        )

    def read(self, deadline: float) -> bytes:
        """What has come; or else the first to come by the deadline."""
        try:
            while True:
                left = max(0.0, deadline - time.monotonic())
                if self._descriptor is not None:
                    return bytes(self._port.read(4096)) if select.select([self._descriptor], [], [], left)[0] else b""
                if (data := self._port.read(self._port.in_waiting or 1)) or not left:
                    return bytes(data)
                time.sleep(min(left, _POLLING_SECONDS))
        except OSError:
            raise self._gone() from None

    def write(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except OSError:
            raise self._gone() from None

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()
