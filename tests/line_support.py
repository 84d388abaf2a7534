"""Runs the package's own nodes and serial links on a modelled line, in simulated time."""

import random
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from line_model import Line

import qdpd
from qdpd.agent.clock import Clock
from qdpd.agent.links import serial
from qdpd.agent.links.link import Framing, LinkSetup
from qdpd.agent.runtime.field import open_bus
from qdpd.coordinator.engines.simulation import SimulatedEngine
from qdpd.protocol.plan import LinkSpec

REACTION = (0.0002, 0.0006)
"""The range of the time between an agent's decision to send and its first byte."""


class Built(BaseException):
    pass


def bus_nodes(scenario, **tables):
    """Returns the nodes that a run on a bus would start with."""

    def hand_over(engine, *_):
        raise Built([agent.node for agent in engine._agents.values()])

    with patch.object(SimulatedEngine, "start", hand_over), pytest.raises(Built) as built:
        qdpd.run(scenario, engine="memory", **tables)
    return built.value.args[0]


class SimulatedPort:
    def __init__(self, bus, number):
        self.bus, self.number, self.unread = bus, number, b""

    def read(self, deadline):
        data, self.unread = self.unread, b""
        return data

    def write(self, data):
        self.bus.line.write(self.number, data, self.bus.now + self.bus.chance.uniform(*REACTION))


class SimulatedBus:
    def __init__(self, flaws, seed=0, guard=0.0, scenario="dispatch", link=None, **tables):
        link = {"medium": "serial", "rate": 9600, "guard": guard, **(link or {})}
        self.nodes, self.now, self.chance = bus_nodes(scenario, link=link, **tables), 100.0, random.Random(seed)
        plan = self.nodes[0].plan
        self.line = Line(flaws, plan.agents, link["rate"], seed)
        self.ports, self.links, self.warnings = {}, {}, set()
        self.absent = set()
        """The agents that are switched off."""
        spec, framing = LinkSpec("serial", link["rate"], guard=guard), Framing.of(plan.layout, plan.agents, False)
        for node in self.nodes:
            port = self.ports[node.agent] = SimulatedPort(self, node.agent)
            with patch.object(serial, "Port", return_value=port):
                self.links[node.agent] = serial.SerialLink("", LinkSetup(bytes(32), seed, node.agent, framing, spec))
            self.links[node.agent].connect(dict.fromkeys(node.incoming), 1.0)
            node.clock, node.limit = Clock(self.now, 0, plan.period, 0.0), 2**63

    def _serve(self, node):
        """Does what the agent has to do now, and returns when it next wants to send."""
        link = self.links[node.agent]
        for data, arrived, sender in link.poll(self.now, ()):
            node.receive(data, arrived, sender)
        while (turn := link.next_turn(node.next_time, self.now)) is not None and turn <= self.now:
            link.send(node.send(self.now))
        self.warnings |= {link.warning} - {None}
        return turn or float("inf")

    def run(self, seconds):
        """Returns the rounds that all agents did in that time."""
        before, end = min(node.round for node in self.nodes), self.now + seconds
        with patch.object(serial, "time", SimpleNamespace(monotonic=lambda: self.now)):
            while self.now < end:
                for port, data in self.line.arrivals(self.now):
                    self.ports[port].unread += b"" if port in self.absent else data
                turns = [self._serve(node) for node in self.nodes if node.agent not in self.absent]
                self.now = min(self.now + 0.01, self.line.next_time, *turns)
        return min(node.round for node in self.nodes) - before


class SimulatedField(SimulatedBus):
    """Six `qdpd.Node`s with no coordinator. All are `absent` at first."""

    def __init__(self, flaws, seed):
        plan = qdpd.plan("dispatch", link={"medium": "serial", "rate": 9600})
        self.now, self.chance, self.line = 100.0, random.Random(seed), Line(flaws, seed=seed)
        self.nodes, self.absent = [qdpd.Node(plan, agent) for agent in range(1, 7)], set(range(1, 7))
        self.ports, self.links, self.warnings = {agent: SimulatedPort(self, agent) for agent in self.absent}, {}, set()
        for agent, port in self.ports.items():
            with patch.object(serial, "Port", return_value=port):
                self.links[agent] = open_bus(plan, agent, "")

    def _serve(self, node):
        link = self.links[node.agent]
        for data, arrived, _ in link.poll(self.now, ()):
            node.receive(data, arrived)
        if link.next_turn(node.next_time, self.now) <= self.now:
            link.send(node.send(self.now))
        self.warnings |= {link.warning} - {None}
        return max(link.next_turn(node.next_time, self.now), self.now + 1e-4)
