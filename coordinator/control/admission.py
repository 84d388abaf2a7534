"""Tracks which process is which agent: admits or refuses processes, queues their answers, and detects disconnects."""

import ipaddress
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import groupby

import zmq

from ...protocol.control import messages as control
from ...protocol.control.messages import Control, Failure, Hello, LinkWarning, Ping, Pulse, Wake, Welcome
from ...protocol.errors import BAD_INPUT, InputError, RunError
from ...scenarios.inputs import Inputs
from ...scenarios.private_rows import key_name
from ...store.upgrade import has_plain_row_hashes
from ..engines.base import AgentLost
from ..hosts.launchers import Launcher
from .liveness import Liveness
from .server import WAIT_SECONDS, ControlServer, Incoming

_MOST_REFUSALS = 3
"""How many refusals of an agent that we started end the run. A dead process may briefly still hold its number."""
_PING_SECONDS = 0.5
"""How long to ping a peer after a disconnect, which libzmq reports shortly before sends to that peer start to fail."""


@dataclass(eq=False)
class Peer:
    """An agent process that has proved that it holds the token."""

    identity: bytes
    hello: Hello
    address: str
    descriptor: int
    agent: int = 0
    """The agent's number, or 0 while the process waits for one."""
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


def _is_address(text: str) -> bool:
    try:
        return not ipaddress.IPv4Address(text).is_unspecified
    except ValueError:
        return False


class Roster:
    """Admits agent processes, assigns their numbers, and records when one that the current epoch needs disconnects."""

    def __init__(
        self, server: ControlServer, inputs: Inputs, launcher: Launcher | None, notice: Callable[[str], None]
    ) -> None:
        self._server, self._inputs, self._launcher, self._notice = server, inputs, launcher, notice
        self.size, self.epoch = inputs.graph.size, 0
        self.by_agent: dict[int, Peer] = {}
        self.by_identity: dict[bytes, Peer] = {}
        self.private: list[str | None] | None = None
        self.liveness: Liveness | None = None
        """Set once every agent has joined. Only from then on does a disconnect count as the loss of an agent."""
        self.losses: list[AgentLost] = []
        self._next_tick = 0.0
        self._hung_up: dict[int, float] = {}
        """For each recently closed file descriptor, the time until which its peer is pinged."""
        self._greeted: set[int | None] = set()
        self._turned_away = Counter[int | None]()

    def missing(self) -> list[int]:
        return [agent for agent in range(1, self.size + 1) if agent not in self.by_agent]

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
        if self.private is not None:
            candidates = [agent] if agent else self.missing()
            expected = [self.private[number - 1] for number in candidates] if any(self.private) else [None]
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

    def describe(self) -> str:
        hosts = Counter(peer.place for peer in self.by_identity.values())
        joined = ", ".join(f"{count} on {host}" for host, count in hosts.items())
        text = f"{len(self.by_identity)} of {self.size} agents have joined" + (f": {joined}." if joined else ".")
        if short := self.size - len(self.by_identity):
            free = self.missing()
            unnumbered = f" Waiting for {short} more. The numbers that no --id has taken are {spans(free)}."
            text += f" Missing: {spans(free)}." if short == len(free) else unnumbered
        return text

    def serve(self) -> None:
        """Handles one message, or waits a little for one."""
        incoming, now = self._server.receive(self.by_identity), time.monotonic()
        if incoming:
            self._handle(incoming, now)
        if now >= self._next_tick:
            self._next_tick = now + WAIT_SECONDS
            self._tick(now)

    def send(self, peers: Iterable[Peer], message: Control) -> None:
        data = control.encode(message, self.epoch)
        for peer in list(peers):
            if not self._server.send(peer.identity, data):
                # A connection closes a moment before the launcher learns how its process ended.
                deadline = time.monotonic() + _PING_SECONDS
                while self._launcher and self.liveness and not self.losses and time.monotonic() < deadline:
                    self._check_exits()
                    time.sleep(0.005)
                self._remove(peer)

    def _remove(self, peer: Peer, loss: AgentLost | None = None) -> None:
        if self.by_identity.pop(peer.identity, None) and self.by_agent.pop(peer.agent, None) and self.liveness:
            self.losses.append(loss or AgentLost(peer.agent, f"on {peer.place} died or lost its connection", False))

    def _handle(self, incoming: Incoming, now: float) -> None:
        message, peer = incoming.message, self.by_identity.get(incoming.identity)
        if peer is None:
            self._greet(incoming)
        elif self.liveness and isinstance(message, Pulse):
            waiting_for = message.waiting_for if message.epoch == self.epoch else None
            self.liveness.pulsed(peer.agent, message.round, waiting_for, now)
        elif self.liveness and isinstance(message, LinkWarning):
            self.liveness.warned(peer.agent, message.text)
        elif self.liveness and message.epoch == self.epoch:
            self.liveness.heard(peer.agent, now)
            if isinstance(message, Failure):
                who = "" if message.bad_input and not peer.hello.private else f"Agent {peer.agent}: "
                raise (InputError if message.bad_input else RunError)(who + message.text)
            peer.answers[type(message)].append(message)

    def _greet(self, incoming: Incoming) -> None:
        inputs, (identity, message, frame) = self._inputs, incoming
        if isinstance(message, Hello):
            self._admit(Peer(identity, message, str(frame.get("Peer-Address")), int(frame.get(zmq.SRCFD))))
            return
        code = {part.sha256: part.name for part in inputs.parts.values() if part.sha256}
        degree, problem, link = int(inputs.graph.degrees.max()), inputs.problem.specs([1])[0], inputs.scenario.link
        wants_plain_hashes = has_plain_row_hashes(self.private or ())
        welcome = Welcome(self.size, degree, problem, code, link.medium, link.rate, wants_plain_hashes)
        self._server.send(identity, control.encode(welcome))

    def _admit(self, newcomer: Peer) -> None:
        hello, peers = newcomer.hello, self.by_identity.values()
        # A process may reconnect before its old connection is reported as closed.
        for earlier in [peer for peer in peers if peer.hello.instance == hello.instance]:
            self._remove(earlier)
        # Ping the peers that hold the newcomer's place, so that any dead ones are removed first.
        if hello.agent and hello.agent in self.by_agent:
            self.send([self.by_agent[hello.agent]], Ping())
        elif len(peers) >= self.size:
            self.send(peers, Ping())
        self._greeted.add(hello.agent)
        if objection := self.objection(hello):
            self._server.refuse(newcomer.identity, objection)
            self._notice(f"Turned away an agent from {newcomer.address}. {objection}")
            return
        self.by_identity[newcomer.identity] = newcomer
        if hello.agent:
            newcomer.agent, self.by_agent[hello.agent] = hello.agent, newcomer
        # Processes without an --id are numbered only once all have joined, so that none takes the --id of a later one.
        # Processes on one machine get consecutive numbers, which makes them neighbours in a ring.
        if len(peers) == self.size:
            waiting = [peer for peer in peers if not peer.agent]
            waiting.sort(key=lambda peer: (peer.address, peer.hello.process.pid))
            for agent, peer in zip(self.missing(), waiting, strict=True):
                peer.agent, self.by_agent[agent] = agent, peer

    @property
    def pings_until(self) -> float:
        """When the last ping is sent. An agent may get some because it has the descriptor of a closed connection."""
        return max(self._hung_up.values(), default=0.0)

    def _tick(self, now: float) -> None:
        self._check_exits()
        if hang_ups := self._server.hang_ups():
            self._hung_up |= dict.fromkeys(hang_ups, now + _PING_SECONDS)
            self._server.counts.look()
        if self._hung_up:
            self._hung_up = {descriptor: until for descriptor, until in self._hung_up.items() if until > now}
            self.send((peer for peer in self.by_identity.values() if peer.descriptor in self._hung_up), Ping())
        if self.liveness and not self.losses:
            if self.liveness.ends_silence(now):
                self.send(self.by_agent.values(), Wake())
            self.liveness.check(now)

    def _check_exits(self) -> None:
        """Frees the numbers of the processes that have exited, and records the cause that the launcher reports."""
        for ended in self._launcher.exits() if self._launcher else ():
            if ended.text and ended.code == BAD_INPUT:
                self._turned_away[ended.agent] += 1
                if self._turned_away[ended.agent] >= _MOST_REFUSALS:
                    raise RunError(f"Agent {ended.agent} was turned away. {ended.text}")
            loss = AgentLost((ended.agent or 0) if ended.pid else 0, ended.describe(), ended.by_itself)
            if ended.agent in self.by_agent:
                self._remove(self.by_agent[ended.agent], loss)
            elif ended.pid and ended.agent not in self._greeted and not self.liveness:  # It died before its Hello.
                self.losses.append(loss)
            self._greeted.discard(ended.agent)
