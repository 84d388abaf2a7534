"""Keeps one SUB connected to its neighbour."""

import time
from contextlib import suppress

import zmq

from .monitor import Monitor
from .sockets import Context, Socket

_REDIAL_SECONDS = 5.0
"""TCP waits ever longer between its tries to connect, so a link that is down is dialled afresh."""
_GIVEN_UP_SECONDS = 0.5


class Dialler:
    """libzmq mends most cuts by itself; this sees to the rest."""

    def __init__(self, context: Context, subscriber: Socket, endpoint: str, patience: float, slack: float) -> None:
        self._subscriber, self._endpoint, self._patience = subscriber, endpoint, patience
        self._redial_seconds = _REDIAL_SECONDS + slack
        events = zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        self.monitor = Monitor(context, subscriber, events)
        self._state: int = zmq.EVENT_CONNECT_RETRIED
        self._changed = self._dialled = time.monotonic()
        subscriber.connect(endpoint)

    def has_changed(self) -> bool:
        events = list(self.monitor.events())
        if events:
            self._state, self._changed = events[-1][0], time.monotonic()
        return bool(events)

    def mend(self, silent_since: float) -> bool:
        """Returns whether libzmq had hung up for good, as it does after an oversized or garbled message."""
        now = time.monotonic()
        silence = now - max(silent_since, self._dialled)
        given_up = self._state == zmq.EVENT_DISCONNECTED and now - self._changed > _GIVEN_UP_SECONDS
        if self._state == zmq.EVENT_CONNECTED:
            if min(silence, now - self._changed) < self._patience:
                return False
            self._patience *= 2  # The link or the neighbour may just be slow.
        elif not given_up and silence < self._redial_seconds:
            return False
        self._state, self._dialled = zmq.EVENT_CONNECT_RETRIED, now
        with suppress(zmq.ZMQError):
            self._subscriber.disconnect(self._endpoint)
        self._subscriber.connect(self._endpoint)
        return given_up
