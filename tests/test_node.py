"""Nodes joined in memory, and tested directly."""

import random
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nodes_support import exchange, make_nodes, responders
from reference import DISPATCH_PRICE, TIE_FREE_X, UNQUANTIZED_X

from qdpd.agent.algorithms import ALGORITHMS
from qdpd.agent.clock import Clock
from qdpd.protocol.delivery.base import Carrier, RetransmitTiming
from qdpd.protocol.errors import PeerError

ROUNDS = 12


def states(nodes):
    return [node.save() for node in nodes.values()]


@cache
def on_a_perfect_link(method):
    exchange(nodes := make_nodes(ROUNDS, algorithm={"name": method}))
    return states(nodes)


def test_unquantized_nodes_take_the_reference_steps():
    exchange(nodes := make_nodes(20, scenario="paper", quantizer={"range": "none"}))
    assert [node.x[0] for node in nodes.values()] == pytest.approx(UNQUANTIZED_X[20], abs=1e-12)


def test_quantized_nodes_reach_the_reference_states():
    changes = {"quantizer": {"step": 0.83}, "algorithm": {"dual_start": "zero"}}
    exchange(nodes := make_nodes(1000, scenario="paper", **changes))
    assert [node.x[0] for node in nodes.values()] == pytest.approx(TIE_FREE_X, abs=1e-12)


def test_nodes_find_the_price_over_a_link_that_loses_a_third():
    chance, nodes = random.Random(0), make_nodes(600, repeating=True)
    exchange(nodes, lambda _, __, data: [(0.01, data)] * (chance.random() > 1 / 3), names_senders=False)
    assert [node.x[0] for node in nodes.values()] == pytest.approx([DISPATCH_PRICE] * 6, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ALGORITHMS)
@settings(max_examples=6)
@given(st.integers(0, 2**32))
def test_loss_repeats_reordering_and_damage_change_no_state(method, seed):
    chance, nodes = random.Random(seed), make_nodes(ROUNDS, repeating=True, algorithm={"name": method})

    def damaged(data):
        flipped = int.from_bytes(data) ^ 1 << chance.randrange(8 * len(data))
        return chance.choice([data, data, data, flipped.to_bytes(len(data)), data[:-1], data + b"\0", b""])

    def link(sender, receiver, data):
        return [(chance.choice([0.0, 0.1, 3.0, 40.0]), damaged(data)) for _ in range(chance.randrange(4))]

    exchange(nodes, link, names_senders=False)
    assert states(nodes) == on_a_perfect_link(method)


@pytest.mark.parametrize("method", ["qdpd", "alternating-admm"])
def test_a_reliable_link_may_replay_the_last_two_frames_and_be_uneven(method):
    last, nodes = {}, make_nodes(ROUNDS, algorithm={"name": method})

    def link(sender, receiver, data):
        copies, last[sender, receiver] = [*last.get((sender, receiver), []), data, data], [data]
        return [(sender * receiver % 5, copy) for copy in copies]

    exchange(nodes, link)
    assert states(nodes) == on_a_perfect_link(method)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([1, 7, 176]))
def test_frames_in_pieces_come_whole_through_loss_and_reordering(seed, piece_bytes):
    chance, how = random.Random(seed), {"scenario": "diabetes", "quantizer": {"range": "none"}}
    exchange(plain := make_nodes(3, **how))
    nodes = make_nodes(3, piece_bytes=piece_bytes, **how)
    exchange(nodes, lambda _, __, data: [(chance.choice([0, 0.1, 3]), data)] * chance.choice([0, 1, 1, 2]), False)
    assert states(nodes) == states(plain)


def test_a_link_that_loses_nothing_carries_each_frame_once_and_a_slow_one_is_soon_waited_for():
    for delay, most in ((0.1, 1), (8.0, 2)):
        carried, nodes = [], make_nodes(200, repeating=True)
        exchange(nodes, lambda *packet, delay=delay, carried=carried: [(delay, carried.append(packet) or packet[2])])
        assert 200 * 12 <= len(carried) <= most * 200 * 12


def test_a_stale_frame_0_is_not_taken_for_a_lost_frame_4():
    sent, nodes = [], make_nodes(4, repeating=True)
    exchange(nodes, lambda sender, _, data: [(0.0, data)] if sender != 1 or not sent.append(data) else [])
    node, node.limit = nodes[2], 5
    node.send(0.0)
    node.receive(sent[0], 0.0)
    assert node.awaited == [1, 3]
    nodes[1].limit = 5
    [(_, fourth)] = nodes[1].send(0.0)
    assert fourth[1] >> 6 == sent[0][1] >> 6, "their 2-bit counts are the same"
    node.receive(fourth, 0.0)
    assert node.awaited == [3]


def test_packets_of_another_run_or_of_no_neighbour_change_nothing():
    ours, theirs = make_nodes(1, repeating=True), make_nodes(1, repeating=True, key=b"another")
    ours[1].send(0.0)
    for node in (theirs[2], ours[3]):
        ours[1].receive(node.send(0.0)[0][1], 0.0)
    assert (ours[1].round, ours[1].awaited) == (0, [2, 6])


@pytest.mark.slow
@given(st.lists(st.tuples(st.binary(max_size=9), st.sampled_from([None, 0, 1, 2, 5])), max_size=6), st.booleans())
def test_no_packet_makes_a_node_raise_or_run_ahead(packets, repeating):
    node = make_nodes(3, repeating)[1]
    node.send(0.0)
    for data, sender in packets:
        node.receive(data, 0.0, sender)
    assert node.round <= (0 if repeating else 1)


@pytest.mark.slow
@settings(max_examples=300)
@given(st.lists(st.tuples(st.booleans(), st.binary(max_size=12), st.sampled_from([None, 2, 3])), max_size=8))
@pytest.mark.parametrize("piece_bytes", [None, 8])
def test_no_packet_that_passes_a_links_check_makes_the_delivery_raise(piece_bytes, packets):
    responder = large_frames()
    for key in (None, b""):
        responder.make_node(Carrier(RetransmitTiming(1.0), key, piece_bytes))
        node, node.limit = responder.node, 1
        node.send(0.0)
        (delivery,) = node.deliveries
        for now, (is_request, body, sender) in enumerate(packets):
            due = delivery.receive(bytes([is_request]) + body, sender, now)
            assert due is None or (due == 2 and delivery.queues[2][0][0])
            assert all(receivers and data for receivers, data in delivery.retransmissions(now))


@cache
def large_frames():
    """Agent 1 of a path of three, whose frames take 65 bytes."""
    problem = {"cost": lambda i: lambda x: x - i, "dimension": 4}
    return responders(None, network={"topology": "path", "agents": 3}, problem=problem, quantizer={"range": "none"})[0]


def test_a_malformed_frame_is_requested_again():
    nodes = make_nodes(1, repeating=True, key=None)
    nodes[1].send(0.0)
    [(_, packet)] = nodes[2].send(0.0)
    nodes[1].receive(packet + b"\xff", 0.0, 2)
    [(receivers, _)] = nodes[1].send(5.0)
    assert sorted(receivers) == nodes[1].awaited == [2, 6]
    nodes[1].receive(packet, 5.0, 2)
    assert nodes[1].awaited == [6]


def test_a_node_sends_only_when_due_and_below_its_limit():
    first, second = make_nodes(
        2, scenario=None, network={"topology": "path", "agents": 2}, problem={"cost": lambda i: lambda x: x - i}
    ).values()
    first.clock = Clock(origin=10.0, first_round=0, period=0.5, elapsed=0.0)
    for due in (10.0, 10.5):
        assert (first.next_time, first.send(due - 0.001)) == (due, [])
        [(receivers, data)] = first.send(due)
        assert (list(receivers), first.next_time, first.send(due + 9)) == ([2], None, [])
        second.receive(data, due, 1)
        first.receive(second.send(due)[0][1], due, 2)
    assert (first.round, first.next_time, first.send(99.0)) == (2, None, [])


@pytest.mark.parametrize("method", ALGORITHMS)
def test_fresh_nodes_go_on_from_saved_states(method):
    before, after = (make_nodes(rounds, algorithm={"name": method}) for rounds in (5, ROUNDS))
    exchange(before)
    for node, state in zip(after.values(), states(before), strict=True):
        node.restore(state)
    exchange(after)
    assert states(after) == on_a_perfect_link(method)
    with pytest.raises(PeerError):
        make_nodes(1, algorithm={"name": "nids" if method == "qdpd" else "qdpd"})[1].restore(before[1].save())


def test_a_listener_hears_every_frame_and_changes_nothing():
    class Listener:
        def __init__(self):
            self.frames, self.heard = [], []

        def sending(self, round_number, x, values, later, now):
            return "an answer that nobody reads"

        def sent(self, round_number, encoder, frame, clipped, now):
            self.frames.append(frame)
            return "an answer that nobody reads"

        def took(self, round_number, decoder, frame, arrived):
            self.heard.append((decoder.stream.sender, frame))

    nodes = make_nodes(ROUNDS)
    for node in nodes.values():
        node.listener = Listener()
    exchange(nodes)
    assert states(nodes) == on_a_perfect_link("qdpd")
    for neighbour in (2, 6):
        heard = [frame for sender, frame in nodes[1].listener.heard if sender == neighbour]
        assert heard == nodes[neighbour].listener.frames and len(heard) == ROUNDS
