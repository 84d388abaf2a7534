"""Chooses the delivery that a medium needs, and says what that adds to a frame."""

from collections.abc import Sequence
from math import ceil

from ...protocol.delivery import Delivery, InOrder
from ...protocol.envelopes import Checked, Envelope, Flagged
from ...protocol.link_spec import LinkSpec
from ...protocol.logs import Overhead
from ...protocol.repeats import PIECE_HEADER_BYTES, WHOLE_FRAME_BYTES, InPieces, Repeating, Timing
from .base import Framing, Link, LinkProperties, LinkSetup


def loses_packets(properties: LinkProperties, spec: LinkSpec) -> bool:
    return not properties.is_reliable or spec.faults.loss > 0


def _is_ordered(properties: LinkProperties) -> bool:
    return properties.is_reliable or properties.keeps_order


def _is_split(properties: LinkProperties, framing: Framing) -> bool:
    return not properties.is_reliable and framing.most_bytes > WHOLE_FRAME_BYTES


def patience(properties: LinkProperties, spec: LinkSpec) -> float:
    """On a bus, all have had their turn after one round's time.

    Elsewhere packets queue behind asks and answers, and most so where each of those goes to every neighbour.
    """
    queueing = spec.round_seconds * (1 if properties.is_bus else 3 if properties.is_broadcast else 2)
    return properties.patience + queueing + 2 * (spec.faults.delay + spec.faults.jitter)


def make_delivery(
    properties: LinkProperties, setup: LinkSetup, neighbours: Sequence[int], piece_bytes: int
) -> Delivery:
    agent, framing = setup.agent, setup.framing
    if not loses_packets(properties, setup.spec):
        return InOrder(neighbours, framing.most_bytes)
    envelope: Envelope = Flagged()
    if not _is_ordered(properties):
        envelope = Checked(agent, framing.agents, setup.token.derive(f"packets {setup.epoch}"))
    timing = Timing(patience(properties, setup.spec), properties.is_broadcast, setup.spec.faults.loss)
    if _is_split(properties, framing):
        return InPieces(agent, neighbours, framing.most_bytes, envelope, timing, piece_bytes)
    return Repeating(agent, neighbours, framing.most_bytes, envelope, timing)


def delivery_overhead(properties: LinkProperties, framing: Framing, loses: bool) -> Overhead:
    """Of each packet."""
    if not loses:
        return Overhead()
    pieces = PIECE_HEADER_BYTES * _is_split(properties, framing)
    if _is_ordered(properties):
        return Overhead(Flagged.overhead(framing.agents) + pieces)
    return Overhead(Checked.overhead(framing.agents) - Checked.CHECK_BYTES + pieces, Checked.CHECK_BYTES)


def frame_wire_bytes(medium: type[Link], framing: Framing, frame_bytes: float) -> float:
    """By formula, for one neighbour, with no made-up loss."""
    properties = medium.properties
    pieces = ceil(frame_bytes / properties.piece_bytes) if _is_split(properties, framing) else 1
    added = sum(delivery_overhead(properties, framing, not properties.is_reliable))
    return pieces * medium.wire_bytes(frame_bytes / pieces + added, framing)
