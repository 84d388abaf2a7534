"""Reads the control plane: admits agents, files their answers, and notices who has gone."""

import time
from collections import Counter

from ...protocol import control
from ...protocol.control import CheckToken, Control, Failure, Hello, Ping, Pulse, Wake, Welcome
from ...protocol.errors import InputError, RunError
from ...scenarios.inputs import Inputs
from ...store.upgrade import has_plain_row_hashes
from ..engines.base import AgentLost
from ..exit_codes import BAD_INPUT
from ..hosts.launchers import Exit, Launcher
from ..options import Observer
from .liveness import Liveness
from .roster import Peer, Roster
from .server import WAIT_SECONDS, ControlServer, Incoming

_PING = control.encode(Ping())
_MOST_REFUSALS = 3
"""Of an agent that we start ourselves. One may be by chance, while a dead one still holds its number."""
_PING_SECONDS = 0.5
"""libzmq reports a closed connection a little before it stops accepting messages for it."""


class Admission:
    def __init__(self, server: ControlServer, inputs: Inputs, launcher: Launcher | None, observer: Observer) -> None:
        self._server, self._inputs, self._launcher = server, inputs, launcher
        self.roster, self._observer = Roster(inputs), observer
        self.epoch = 0
        self.liveness: Liveness | None = None
        """Set while every agent is there. Only then is a departure the loss of an agent."""
        self._next_tick = 0.0
        self._hung_up: dict[int, float] = {}
        """By descriptor: until when a peer that has it is pinged."""
        self._greeted: set[int] = set()
        self._turned_away = Counter[int | None]()
        self._hang_ups = self._own_hang_ups = 0
        """Closed connections: all, and those that had shown the token."""

    @property
    def refused(self) -> int:
        """Malformed messages, and connections that closed without ever showing the token."""
        return self._server.refused + max(0, self._hang_ups - self._own_hang_ups)

    def serve(self) -> None:
        """Handles one message, or waits a little for one."""
        incoming, now = self._server.receive(), time.monotonic()
        if incoming:
            self._handle(incoming, now)
        if now >= self._next_tick:
            self._next_tick = now + WAIT_SECONDS
            self._tick(now)

    def send(self, peer: Peer, data: bytes) -> None:
        if self._server.send(peer.identity, data):
            return
        self._remove(peer)
        if self.liveness:
            self.liveness = None
            raise self._cause_of(peer) or _disconnection(peer)

    def _remove(self, peer: Peer) -> None:
        self.roster.remove(peer)
        self._own_hang_ups += 1

    def _cause_of(self, peer: Peer) -> AgentLost | None:
        """A connection closes a moment before the launcher learns how its process ended."""
        deadline = time.monotonic() + _PING_SECONDS
        while self._launcher and time.monotonic() < deadline:
            for ended, _ in self._exits():
                if ended.pid in (0, peer.hello.process.pid):
                    return _loss(ended)
            time.sleep(0.005)
        return None

    def _handle(self, incoming: Incoming, now: float) -> None:
        message, peer = incoming.message, self.roster.by_identity.get(incoming.identity)
        if peer is None and isinstance(message, CheckToken | Hello):
            self._greet(incoming, message)
        elif peer is None:
            self._server.refused += 1
        elif self.liveness is None:
            return
        elif isinstance(message, Pulse):
            waiting_for = message.waiting_for if message.epoch == self.epoch else None
            self.liveness.pulsed(peer.agent, message.round, waiting_for, now)
        elif message.epoch == self.epoch:
            self.liveness.heard(peer.agent, now)
            if isinstance(message, Failure):
                raise _fault(peer, message)
            peer.answers[type(message)].append(message)

    def _greet(self, incoming: Incoming, message: CheckToken | Hello) -> None:
        server, inputs = self._server, self._inputs
        if not server.accepts(message.proof):
            server.refused += 1
            server.refuse(incoming.identity, "The token is of another run.", stale_token=True)
        elif isinstance(message, Hello):
            self._admit(incoming, message)
        else:
            self._own_hang_ups += 1
            code = {part.sha256: part.name for part in inputs.parts.values() if part.sha256}
            degree, problem, link = int(inputs.graph.degrees.max()), inputs.problem.specs([1])[0], inputs.scenario.link
            wants_plain_hashes = has_plain_row_hashes(self.roster.private or ())
            welcome = Welcome(self.roster.size, degree, problem, code, link.medium, link.rate, wants_plain_hashes)
            server.send(incoming.identity, control.encode(welcome))

    def _admit(self, incoming: Incoming, hello: Hello) -> None:
        server, roster = self._server, self.roster
        self._greeted.add(hello.process.pid)
        # The newcomer may be here before the news that its predecessor is gone.
        gone = [roster.by_instance[hello.instance]] if hello.instance in roster.by_instance else []
        gone = gone or [peer for peer in roster.in_the_way_of(hello) if not server.send(peer.identity, _PING)]
        for peer in gone:
            self._remove(peer)
        if objection := roster.objection(hello):
            self._own_hang_ups += 1
            server.refuse(incoming.identity, objection)
            self._observer.notice(f"Turned away an agent from {incoming.address}. {objection}")
        else:
            roster.admit(Peer(incoming.identity, hello, incoming.address, incoming.descriptor))
        if gone and self.liveness:
            self.liveness = None
            raise _disconnection(gone[0])

    def _tick(self, now: float) -> None:
        self._check_exits()
        if hang_ups := self._server.hang_ups():
            self._hang_ups += len(hang_ups)
            self._hung_up |= dict.fromkeys(hang_ups, now + _PING_SECONDS)
            self._server.note_connections()
        if self._hung_up:
            self._hung_up = {descriptor: until for descriptor, until in self._hung_up.items() if until > now}
            for peer in [peer for peer in self.roster.by_identity.values() if peer.descriptor in self._hung_up]:
                self.send(peer, _PING)
        if self.liveness and self.liveness.ends_silence(now):
            self.broadcast(Wake())
        if self.liveness:
            self.liveness.check(now)

    def broadcast(self, message: Control) -> None:
        data = control.encode(message, self.epoch)
        for peer in list(self.roster.by_agent.values()):
            self.send(peer, data)

    def _check_exits(self) -> None:
        """A launcher knows the cause of a death. Of several at once, the one that nobody ordered is named."""
        if losses := [_loss(ended) for ended, is_loss in self._exits() if is_loss]:
            self.liveness = None
            raise max(losses, key=lambda loss: loss.by_itself)

    def _exits(self) -> list[tuple[Exit, bool]]:
        """Frees the numbers of the processes that have ended. Says of each whether the epoch ends with it."""
        exits = []
        for ended in self._launcher.exits() if self._launcher else ():
            if ended.text and ended.code == BAD_INPUT:
                self._turned_away[ended.agent] += 1
                if self._turned_away[ended.agent] >= _MOST_REFUSALS:
                    raise RunError(f"Agent {ended.agent} was turned away. {ended.text}")
            peer = self.roster.by_agent.get(ended.agent or 0)
            was_admitted = peer is not None and ended.pid in (0, peer.hello.process.pid)
            if peer and was_admitted:
                self._remove(peer)
            never_came = bool(ended.pid) and ended.pid not in self._greeted and self.liveness is None
            exits.append((ended, never_came or (was_admitted and self.liveness is not None)))
            self._greeted.discard(ended.pid)
        return exits


def _disconnection(peer: Peer) -> AgentLost:
    return AgentLost(peer.agent, f"on {peer.place} died or lost its connection", by_itself=False)


def _loss(ended: Exit) -> AgentLost:
    return AgentLost((ended.agent or 0) if ended.pid else 0, ended.describe(), ended.by_itself)


def _fault(peer: Peer, failure: Failure) -> Exception:
    if failure.bad_input and not peer.hello.private:
        return InputError(failure.text)
    return (InputError if failure.bad_input else RunError)(f"Agent {peer.agent}: {failure.text}")
