"""Nodes joined in memory, with no engine and no clock. The test decides what becomes of each packet."""

import heapq
from itertools import count

from qdpd.agent.runtime.responder import Responder
from qdpd.coordinator.engines.memory import MemoryEngine
from qdpd.coordinator.setup import prepare_agents, set_up
from qdpd.protocol.delivery.base import Carrier, RetransmitTiming
from qdpd.scenarios.inputs import load_inputs
from qdpd.scenarios.loading import open_source
from qdpd.store.log.bodies import Checkpoint


def responders(scenario="dispatch", **tables) -> list[Responder]:
    inputs = load_inputs(open_source(scenario).with_tables(tables))
    engine = MemoryEngine(inputs.graph.size, inputs.plugins)
    prepare_agents(engine, set_up(engine, inputs, [None] * inputs.graph.size)[2], Checkpoint())
    return list(engine._responders.values())


def make_nodes(rounds, repeating=False, key=b"run", piece_bytes=None, **tables):
    """By agent number. They stop after `rounds`."""
    nodes = {}
    for each in responders(**tables):
        near, lossy = each.prepared.neighbourhood, Carrier(RetransmitTiming(1.0), key, piece_bytes)
        each.make_node(lossy if repeating or piece_bytes else None)
        nodes[near.agent], each.node.limit = each.node, rounds
    return nodes


def exchange(nodes, link=lambda sender, receiver, data: [(0.0, data)], names_senders=True):
    """Runs until no node has anything left to do. `link` gives the (delay, bytes) of each copy that arrives."""
    now, queue, order = 0.0, [], count()
    while True:
        for node in nodes.values():
            while node.next_time is not None and node.next_time <= now:
                for receivers, packet in node.send(now):
                    for receiver in receivers:
                        for delay, data in link(node.agent, receiver, packet):
                            heapq.heappush(queue, (now + delay, next(order), node.agent, receiver, data))
        timers = [node.next_time for node in nodes.values() if node.next_time is not None]
        if queue and queue[0][0] <= min(timers, default=float("inf")):
            arrival, _, sender, receiver, data = heapq.heappop(queue)
            now = max(now, arrival)
            nodes[receiver].receive(data, now, sender if names_senders else None)
        elif timers:
            now = max(now, min(timers))
        else:
            return now
