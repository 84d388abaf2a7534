"""Packets in a stream of bytes, and the taking of turns, with no port and no clock."""

import binascii
import random
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qdpd.agent.links.link import Framing
from qdpd.agent.links.serial import BusFraming, BusPacket
from qdpd.agent.links.turns import Turns

KEY = b"\x12\x34\x56\x78"
FRAMINGS = st.sampled_from(
    [
        Framing(6, 1, True, False),
        Framing(12, 2, True, False),
        Framing(6, 9, False, False),
        Framing(200, 900, True, False),
    ]
)


def some_packets(chance, framing, count):
    def body():
        return chance.randbytes(
            framing.most_bytes if framing.most_bytes <= 2 else chance.randint(1, min(framing.most_bytes, 67))
        )

    return [
        BusPacket(chance.randint(1, framing.agents), bytes([chance.random() < 0.5]) + body(), chance.random() < 0.5)
        for _ in range(count)
    ]


def test_a_packet_is_as_the_docs_describe_it():
    word = binascii.crc_hqx((4 * (3 - 1) + 2).to_bytes(2) + bytes(128), 0)
    expected = b"\xa8" + (binascii.crc_hqx(b"\xa8", 0x1234) ^ word).to_bytes(2)
    assert BusFraming(Framing(6, 1, True, False), KEY).wrap(3, b"\1\xa8", False) == expected


@given(FRAMINGS, st.integers(0, 2**32))
def test_packets_are_found_however_the_bytes_are_batched(framing, seed):
    chance, bus = random.Random(seed), BusFraming(framing, KEY)
    packets, heard = some_packets(chance, framing, 20), []
    stream = b"".join(bus.wrap(*packet) for packet in packets)
    while stream:
        cut = chance.randint(1, 40)
        heard, stream = heard + bus.feed(stream[:cut]), stream[cut:]
    assert (heard, bus.damaged, bus.is_clear) == (packets, 0, True)


@given(st.integers(0, 2**32), st.binary(min_size=1, max_size=80))
def test_packets_behind_any_junk_are_found(seed, junk):
    framing = Framing(200, 900, True, False)
    bus, packets = BusFraming(framing, KEY), some_packets(random.Random(seed), framing, 2)
    heard = bus.feed(junk + b"".join(bus.wrap(*packet) for packet in packets)) + bus.feed(b"", looks_ahead=True)
    assert (heard, bus.damaged, bus.is_clear) == (packets, 1, True)


@pytest.mark.slow
@settings(max_examples=200)
@given(FRAMINGS, st.lists(st.tuples(st.binary(max_size=150), st.booleans()), max_size=5))
def test_any_bytes_give_only_well_formed_packets_and_are_not_hoarded(framing, feeds):
    bus = BusFraming(framing, KEY)
    for sender, packet, _ in (packet for feed in feeds for packet in bus.feed(*feed)):
        assert 1 <= sender <= framing.agents and packet[0] in (0, 1) and len(packet) >= 2
    assert len(bus.pending) <= 72


def test_few_damaged_packets_pass_the_short_check_and_none_of_another_run_does():
    framing, passed = Framing(6, 1, True, False), 0
    packet = BusFraming(framing, KEY).wrap(3, b"\0\xa8", False)
    for place in range(3):
        for error in range(1, 256):
            passed += len(BusFraming(framing, KEY).feed((int.from_bytes(packet) ^ error << 8 * place).to_bytes(3)))
    assert passed <= 1
    assert BusFraming(framing, b"else").feed(packet) == []


@given(FRAMINGS, st.integers(0, 2**32), st.sampled_from([b"\0", b"\xff"]))
def test_a_stray_byte_after_each_turn_is_no_damage(framing, seed, stray):
    bus, heard = BusFraming(framing, KEY), []
    packets = [packet._replace(goes_on=False) for packet in some_packets(random.Random(seed), framing, 5)]
    for packet in packets:
        heard += bus.feed(bus.wrap(*packet) + stray)
        assert bus.is_clear
    assert (heard, bus.damaged) == (packets, 0)


@pytest.mark.slow
def test_a_stray_byte_that_would_pass_the_check_with_the_next_packets_start_does_not_hide_it():
    framing, found = Framing(16, 1, True, False), 0
    for sender, body in product(range(1, 17), range(256)):
        bus, packet = BusFraming(framing, KEY), BusPacket(sender, bytes([0, body]), False)
        if BusFraming(framing, KEY).feed(b"\xff" + bus.wrap(*packet)[:2]):
            found += 1
            bus.feed(2 * (bus.wrap(1, b"\0\1", False) + b"\xff"))
            assert [heard for byte in bus.wrap(*packet) for heard in bus.feed(bytes([byte]))] == [packet]
    assert found


def test_agents_speak_in_order_and_a_silent_one_costs_a_slot():
    turns = [Turns(agent, 4, guard=0.002, byte_seconds=0.001) for agent in (1, 2, 3, 4)]
    slot = turns[0].slot
    for each in turns:
        assert each.next_turn(None, 1.0) is None
        each.heard(5.0, speaker=2, has_ended=True)
    assert [each.next_turn(0.0, 5.0) - 5.002 for each in turns] == pytest.approx([2 * slot, 3 * slot, 0, slot])
    turns[2].heard_part(5.001)
    assert turns[2].next_turn(0.0, 5.001) == pytest.approx(5.003 + slot / 2)
    # After a long silence, slots count from when each has something to say.
    assert turns[3].next_turn(9.0, 60.0) == pytest.approx(60 + slot)
