"""Keeps track of which process is which agent: admits or refuses each, files its answers, and notices its loss."""

import ipaddress
import time
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from itertools import groupby

from ...agent.plugins.loading import OBJECT, missing_plugin
from ...protocol import control
from ...protocol.control import CheckToken, Control, Failure, Hello, Ping, Pulse, Wake, Welcome
from ...protocol.errors import InputError, RunError
from ...scenarios.inputs import Inputs
from ...scenarios.private_rows import key_name
from ...store.upgrade import has_plain_row_hashes
from ..engines.base import AgentLost
from ..exit_codes import BAD_INPUT
from ..hosts.launchers import Exit, Launcher
from ..options import Observer
from .liveness import Liveness
from .server import WAIT_SECONDS, ControlServer, Incoming

NO_DEVICE = "On this run's medium, each agent needs a device of its own: add --device PORT."
_PING = control.encode(Ping())
_MOST_REFUSALS = 3
"""An agent that we start may be refused this often. It can happen by chance, while a dead one holds its number."""
_PING_SECONDS = 0.5
"""libzmq reports a closed connection a little before it stops accepting messages for it."""


@dataclass(eq=False)
class Peer:
    """An agent process that has shown the token."""

    identity: bytes
    hello: Hello
    address: str
    descriptor: int
    agent: int = 0
    """It is 0 while the process waits for a number."""
    answers: defaultdict[type[Control], deque[Control]] = field(default_factory=lambda: defaultdict(deque))

    @property
    def place(self) -> str:
        return f"{self.hello.process.host} ({self.address})"


def spans(numbers: list[int]) -> str:
    """Writes sorted numbers as ranges, as in "1-3, 7"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def no_such_agent(agent: int, size: int) -> str:
    return f"There is no agent {agent}: this run has agents 1 to {size}. Change --id, or start fewer."


class Roster:
    """The processes that have been admitted, and their numbers."""

    def __init__(self, inputs: Inputs) -> None:
        self.size, self._inputs = inputs.graph.size, inputs
        self.by_agent: dict[int, Peer] = {}
        self.by_identity: dict[bytes, Peer] = {}
        self.by_instance: dict[bytes, Peer] = {}
        self.private: list[str | None] | None = None

    def missing(self) -> list[int]:
        return [agent for agent in range(1, self.size + 1) if agent not in self.by_agent]

    def in_the_way_of(self, hello: Hello) -> list[Peer]:
        """Returns the peers whose presence would keep this newcomer out."""
        if hello.agent and hello.agent in self.by_agent:
            return [self.by_agent[hello.agent]]
        return list(self.by_identity.values()) if len(self.by_identity) >= self.size else []

    def objection(self, hello: Hello) -> str | None:
        agent, private = hello.agent, hello.private
        if agent is not None and not 1 <= agent <= self.size:
            return no_such_agent(agent, self.size)
        if agent and agent in self.by_agent:
            taken = self.by_agent[agent]
            who = f"process {taken.hello.process.pid} on {taken.place}"
            return f"Agent {agent} has already joined, as {who}. Use another --id."
        if len(self.by_identity) >= self.size:
            return f"One agent too many: all {self.size} have joined. Lower --count, or raise network.agents."
        if not all(map(_is_address, [hello.reached, hello.advertise or hello.reached])):
            return "The agent gave an address that is not IPv4."
        for part in self._inputs.parts.values():
            if part.sha256 not in (None, OBJECT) and part.sha256 not in hello.plugins:
                return str(missing_plugin(part.name.rpartition(":")[0], part.sha256, bool(hello.plugins)))
        if self._inputs.scenario.medium.needs_device and not hello.has_device:
            return NO_DEVICE
        if self.private is not None:
            places = [agent] if agent else self.missing() if any(self.private) else [1]
            expected = [self.private[each - 1] for each in places]
            if set(expected).isdisjoint(hello.fingerprints or [None]):
                who = f"Agent {agent}" if agent else "The missing agent"
                if private and agent and expected[0] and key_name(private) != key_name(expected[0]):
                    return (
                        f"{who} began this run with another key, so its rows cannot be compared. "
                        "Give --key-file with a copy of the key that it had then."
                    )
                fix = "Give the same --id and --data as before" if any(expected) else "Leave out --data"
                return f"{who} began this run with other rows. {fix}."
        elif private is None and self._inputs.problem.awaits_rows:
            return "The scenario has no problem.data, so each agent brings its own: add --id I --data FILE."
        return None

    def admit(self, peer: Peer) -> None:
        self.by_identity[peer.identity] = self.by_instance[peer.hello.instance] = peer
        if peer.hello.agent:
            peer.agent = peer.hello.agent
            self.by_agent[peer.agent] = peer
        # Processes without an --id get their numbers only when all are here, so that none takes the --id of one
        # that joins later. Those on one machine get consecutive numbers, which in a ring makes them neighbours.
        if len(self.by_identity) == self.size:
            waiting = [each for each in self.by_identity.values() if not each.agent]
            waiting.sort(key=lambda each: (each.address, each.hello.process.pid))
            for agent, each in zip(self.missing(), waiting, strict=True):
                each.agent, self.by_agent[agent] = agent, each

    def remove(self, peer: Peer) -> None:
        del self.by_identity[peer.identity], self.by_instance[peer.hello.instance]
        self.by_agent.pop(peer.agent, None)

    def describe(self) -> str:
        hosts = Counter(peer.place for peer in self.by_identity.values())
        joined = ", ".join(f"{count} on {host}" for host, count in hosts.items())
        text = f"{len(self.by_identity)} of {self.size} agents have joined" + (f": {joined}." if joined else ".")
        if short := self.size - len(self.by_identity):
            free = self.missing()
            unnumbered = f" Waiting for {short} more. The numbers that no --id has taken are {spans(free)}."
            text += f" Missing: {spans(free)}." if short == len(free) else unnumbered
        return text


def _is_address(text: str) -> bool:
    try:
        return not ipaddress.IPv4Address(text).is_unspecified
    except ValueError:
        return False


class Admission:
    """Serves the control socket. It raises AgentLost when a process that the epoch needs has gone."""

    def __init__(self, server: ControlServer, inputs: Inputs, launcher: Launcher | None, observer: Observer) -> None:
        self._server, self._inputs, self._launcher = server, inputs, launcher
        self.roster, self._observer = Roster(inputs), observer
        self.epoch = 0
        self.liveness: Liveness | None = None
        """Set while every agent is there. Only then is a departure the loss of an agent."""
        self._next_tick = 0.0
        self._hung_up: dict[int, float] = {}
        """For each descriptor that has just closed, the time until which a peer that has it is pinged."""
        self._greeted: set[int] = set()
        self._turned_away = Counter[int | None]()
        self._hang_ups = self._own_hang_ups = 0
        """These count all closed connections, and those among them that had shown the token."""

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
