"""Which process is which agent, and why one may be refused."""

import ipaddress
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from itertools import groupby

from ...agent.plugins.loading import OBJECT, missing_plugin
from ...protocol.control import Control, Hello
from ...scenarios.inputs import Inputs
from ...scenarios.private_rows import key_name

NO_DEVICE = "On this run's medium, each agent needs a device of its own: add --device PORT."


@dataclass(eq=False)
class Peer:
    """An agent process that has shown the token."""

    identity: bytes
    hello: Hello
    address: str
    descriptor: int
    agent: int = 0
    """0 while it waits for a number."""
    answers: defaultdict[type[Control], deque[Control]] = field(default_factory=lambda: defaultdict(deque))

    @property
    def place(self) -> str:
        return f"{self.hello.process.host} ({self.address})"


def spans(numbers: list[int]) -> str:
    """As in "1-3, 7"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def no_such_agent(agent: int, size: int) -> str:
    return f"There is no agent {agent}: this run has agents 1 to {size}. Change --id, or start fewer."


class Roster:
    def __init__(self, inputs: Inputs) -> None:
        self.size, self._inputs = inputs.graph.size, inputs
        self.by_agent: dict[int, Peer] = {}
        self.by_identity: dict[bytes, Peer] = {}
        self.by_instance: dict[bytes, Peer] = {}
        self.private: list[str | None] | None = None

    def missing(self) -> list[int]:
        return [agent for agent in range(1, self.size + 1) if agent not in self.by_agent]

    def in_the_way_of(self, hello: Hello) -> list[Peer]:
        """Those whose presence would keep this newcomer out."""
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
