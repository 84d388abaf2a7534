"""Finds the class of each cost, method and range that a plan names, and builds a node from them.

A user's code gets an adapter. Two choices are made here and nowhere else: whether vectors are plain floats, and which
delivery suits the medium.
"""

from functools import lru_cache
from typing import cast

from msgspec import structs

from ..protocol.arrays import Floats
from ..protocol.coding.frames import Channels
from ..protocol.coding.stream import Coding, Stream, StreamCoder, streams_from
from ..protocol.control.messages import Describe
from ..protocol.couplings import Couplings
from ..protocol.delivery.acknowledged import Acknowledged
from ..protocol.delivery.base import Buffered, Carrier, Delivery
from ..protocol.delivery.packets import CrcEnvelope, FlagEnvelope
from ..protocol.delivery.retransmission import Retransmitting, RetransmittingPieces
from ..protocol.plan import Neighbourhood, Part, Plan
from ..protocol.quantizers import RANGES
from ..protocol.quantizers.base import AnyRange, QuantizerSetup
from ..protocol.serialization import Keys, checked
from .algorithms import ALGORITHMS
from .algorithms.base import AnyMethod, LocalCost
from .costs import COSTS
from .costs.base import AnyCost, ChangingCost, Cost
from .costs.conic import PROGRAM, ConicCost
from .costs.local import OnArrays, OnFloats, Tilted
from .node import AsynchronousNode, LockStepNode, Node
from .plugins.adapters import UserMethod, UserRange
from .plugins.loading import Plugins
from .plugins.user_cost import UserCost


def cost_kind(part: Part) -> type[AnyCost]:
    return UserCost if part.is_users else (COSTS | {PROGRAM: ConicCost})[part.name]


def method_kind(part: Part) -> type[AnyMethod]:
    return UserMethod if part.is_users else ALGORITHMS[part.name]


def range_kind(part: Part) -> type[AnyRange]:
    return UserRange if part.is_users else RANGES[part.name]


def build_method(plan: Plan, near: Neighbourhood, cost: LocalCost, plugins: Plugins) -> AnyMethod:
    if (kind := method_kind(plan.algorithm)) is UserMethod:
        return UserMethod(plan.algorithm, plan.tuning, near, cast(OnArrays, cost), plan.period, plugins)
    return kind.build(checked(plan.tuning, kind.parameters), near, cost, plan.period)


def build_range(part: Part, keys: Keys, setup: QuantizerSetup, plugins: Plugins) -> AnyRange:
    if (kind := range_kind(part)) is UserRange:
        return UserRange(setup, part, plugins)
    return kind(setup, checked(keys, kind.parameters))


def _range_if_here(plan: Plan, plugins: Plugins) -> AnyRange | None:
    part = plan.quantizer
    return build_range(part, plan.quantizer_keys, plan.quantizer_setup, plugins) if plugins.has(part) else None


@lru_cache(2)
def _shared(plan: Plan, on_floats: bool) -> Coding:
    """Returns the frame caches and the built-in range, which is stateless. All nodes in a process share them."""
    return Coding(_range_if_here(plan, Plugins()), on_floats, {})


def build_coding(plan: Plan, plugins: Plugins, allows_floats: bool = True) -> Coding:
    """Builds a plan's coding. If `plugins` lacks the user's quantizer, it can unpack codes but not decode them."""
    is_scalar = set(plan.layout.sizes.values()) == {1}
    coding = _shared(plan, allows_floats and is_scalar and range_kind(plan.quantizer).accepts_floats)
    return coding if coding.quantizer else coding._replace(quantizer=_range_if_here(plan, plugins))


def build_delivery(plan: Plan, stream: Stream, coding: Coding, carrier: Carrier) -> Delivery:
    """Builds the delivery for one outgoing stream, and for the incoming streams from that stream's receivers."""
    agent, encoder = stream.sender, StreamCoder(stream, coding)
    decoders = {other: StreamCoder(streams_from(plan, other, [agent])[0], coding) for other in stream.receivers}
    key = carrier.key or b""
    if stream.layout.is_per_link:  # Another link's packet must fail the check.
        key += " ".join(map(str, sorted([agent, *stream.receivers]))).encode()
    envelope = FlagEnvelope() if carrier.key is None else CrcEnvelope(agent, plan.agents, key)
    if stream.layout.streams == "acknowledged":
        return Acknowledged(encoder, decoders, envelope, carrier.piece_bytes)
    if carrier.timing and carrier.piece_bytes:
        return RetransmittingPieces(encoder, decoders, envelope, carrier.timing, carrier.piece_bytes)
    if carrier.timing:
        return Retransmitting(encoder, decoders, envelope, carrier.timing)
    return (Delivery if plan.network.waits else Buffered)(encoder, decoders)


def build_node(
    plan: Plan,
    near: Neighbourhood,
    cost: Cost,
    start: Floats,
    plugins: Plugins,
    carrier: Carrier | None = None,
    *,
    changing: ChangingCost | None = None,
) -> Node:
    """Builds a node, by default for a reliable, ordered link. A `qdpd.Node` keeps `changing` across epochs."""
    kind = method_kind(plan.algorithm)
    plugins.require(plan.quantizer)
    if isinstance(cost, ConicCost):
        cost.join(plan.couplings, near.agent)
        whole = Couplings(plan.couplings)
        shared = {j: whole.shared(near.agent, j).tolist() for j in near.weights} if plan.link_layouts else {}
        near = structs.replace(near, is_price=cost.is_price.tolist(), shared=shared)
    coding = build_coding(plan, plugins, allows_floats=cost.on_floats is not None and kind.accepts_floats)
    on_arrays = OnArrays(cost, plan.scale, [plan.sample_seed or 0, near.agent])
    on_floats = coding.on_floats
    local = OnFloats(cost.on_floats) if on_floats and cost.on_floats else on_arrays
    # Each form of the cost takes one kind of vector, and this node will have only that kind.
    method = build_method(plan, near, cast(LocalCost, Tilted(local, changing) if changing else local), plugins)
    changing = changing or ChangingCost(cost, plan.timeline, plan.period, plan.agents)
    streams = streams_from(plan, near.agent, sorted({*near.weights, *near.outgoing}))
    deliveries = [build_delivery(plan, stream, coding, carrier or Carrier()) for stream in streams]
    node = LockStepNode if plan.network.waits else AsynchronousNode
    return node(plan, coding, deliveries, method, changing, local, start.item() if on_floats else start)


def describe_user_method(request: Describe, cost: Cost, start: Floats, plugins: Plugins) -> Channels:
    """Finds out which channels a user's method sends, by running it on the agent's own cost."""
    on_arrays = OnArrays(cost, request.scale)
    method = UserMethod(request.algorithm, request.tuning, request.neighbourhood, on_arrays, request.period, plugins)
    return method.observed_channels(start)
