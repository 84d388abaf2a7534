"""Chooses the delivery that a medium needs, and says what that adds to a frame."""

from math import ceil
from operator import add

from ...protocol.delivery import Carrier, Timing
from ...protocol.link_spec import LinkSpec
from ...protocol.logs import Overhead
from ...protocol.packets import ACKNOWLEDGEMENT_BYTES, PIECE_HEADER_BYTES, WHOLE_FRAME_BYTES, Checked, Flagged
from .base import Framing, Link, LinkProperties, LinkSetup


def loses_packets(properties: LinkProperties, spec: LinkSpec, framing: Framing) -> bool:
    """Without waiting even a reliable link does, since a slow receiver takes only the newest."""
    return not properties.is_reliable or spec.faults.loss > 0 or framing.streams == "acknowledged"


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


def carrier_of(properties: LinkProperties, setup: LinkSetup, piece_bytes: int) -> Carrier:
    spec, framing = setup.spec, setup.framing
    if not loses_packets(properties, spec, framing):
        return Carrier()
    return Carrier(
        Timing(patience(properties, spec), properties.is_broadcast and not framing.is_addressed, spec.faults.loss),
        None if _is_ordered(properties) else setup.token.derive(f"packets {setup.epoch}"),
        piece_bytes if _is_split(properties, framing) else None,
    )


def delivery_overhead(properties: LinkProperties, framing: Framing, loses: bool) -> Overhead:
    """Of each packet."""
    if not loses:
        return Overhead()
    inner = PIECE_HEADER_BYTES if _is_split(properties, framing) else 0
    if framing.streams == "acknowledged":
        inner += ACKNOWLEDGEMENT_BYTES
    if _is_ordered(properties):
        return Overhead(Flagged.HEAD_BYTES + inner)
    return Overhead(Checked.head_bytes(framing.agents) + inner, Checked.CHECK_BYTES)


def counted_overhead(medium: type[Link], framing: Framing) -> Overhead:
    """The bytes that the medium adds to a packet and that its sender counts. TCP's are counted by the kernel."""
    return Overhead() if medium.properties.is_reliable else medium.overhead(framing)


def packet_overhead(medium: type[Link], spec: LinkSpec, framing: Framing) -> Overhead | None:
    """What a counted packet weighs besides its frame, or None if links lose nothing and so count no packets."""
    if not loses_packets(medium.properties, spec, framing):
        return None
    return Overhead(*map(add, delivery_overhead(medium.properties, framing, True), counted_overhead(medium, framing)))


def frame_wire_bytes(medium: type[Link], framing: Framing, frame_bytes: float) -> float:
    """By formula, for one neighbour, with no made-up loss."""
    properties = medium.properties
    pieces = ceil(frame_bytes / properties.piece_bytes) if _is_split(properties, framing) else 1
    added = sum(delivery_overhead(properties, framing, loses_packets(properties, LinkSpec(), framing)))
    return pieces * medium.wire_bytes(frame_bytes / pieces + added, framing)
