"""Whatever bytes come, a decoder returns a checked value or raises its one error; and a run is unharmed."""

import socket
from contextlib import suppress
from functools import partial

import msgpack
import msgspec
import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from lan_support import Meeting, local_run

from qdpd.agent.plugins.loading import Plugins
from qdpd.agent.runtime.pipes import Launch
from qdpd.protocol.coding.frames import FrameCodec, Layout, count_of
from qdpd.protocol.coding.packing import PACKINGS
from qdpd.protocol.control import messages as control
from qdpd.protocol.control.logs import AgentLog, Connection, LinkLog
from qdpd.protocol.control.tokens import Token
from qdpd.protocol.errors import InputError, PeerError
from qdpd.protocol.quantizers.base import FLOAT64_LEVELS
from qdpd.protocol.serialization import decode, dumps, encode, loads
from qdpd.store.log.window import Window

TOKEN = Token(("127.0.0.1",), 5555, bytes(range(32)), None)
HELLO = loads(control.encode(Launch(TOKEN, "127.0.0.1", Plugins()).hello(1)))
LINK, CONNECTION = LinkLog(1, 2, 2, 0, 0, 0, 0, bytes(8)), Connection(1, 0, "127.0.0.1", 7, 4, 0, 2, 2, 264)
LOG = AgentLog(0, 2, 0.0, b"ab", b"", bytes(8), b"", [1], 0, [LINK], [CONNECTION], 0)
WINDOW = loads(encode(Window.of([LOG])))
ENORMOUS = 10**5000

_leaves = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=4),
    st.binary(max_size=12),
    st.sampled_from(["enormous", "array"]).map(
        {"enormous": msgpack.ExtType(2, b"\x7f" * 3000), "array": np.ones(2)}.get
    ),
    st.builds(msgpack.ExtType, st.integers(0, 3), st.binary(max_size=12)),
    st.lists(st.sampled_from(["<f8", "|O", b"12345678", [1], [-1], [2**62, 4], 1.5]), min_size=3, max_size=3).map(
        lambda parts: msgpack.ExtType(1, msgpack.packb(parts))
    ),
)
values = st.recursive(
    _leaves, lambda inner: st.lists(inner, max_size=7) | st.dictionaries(st.text(max_size=2), inner), max_leaves=8
)


def with_changes(fields):
    return st.dictionaries(st.sampled_from(sorted(fields)), values, max_size=2).map(lambda new: {**fields, **new})


@st.composite
def damaged(draw, data):
    at = draw(st.integers(0, len(data)))
    return data[:at] + draw(st.binary(max_size=4)) + data[at + draw(st.integers(0, 4)) :]


@pytest.mark.slow
@settings(max_examples=300)
@given(st.binary(max_size=40) | damaged(dumps(HELLO)) | with_changes(HELLO).map(dumps) | values.map(dumps))
def test_control_messages(data):
    for read in (partial(control.decode, side=side) for side in (control.FromAgent, control.FromCoordinator)):
        with suppress(PeerError):
            message = read(data)
            assert control.encode(read(control.encode(message))) == control.encode(message)
            if isinstance(message, control.Hello):
                assert all(
                    isinstance(each, str) for each in (*message.fingerprints, message.reached, message.process.host)
                )
                assert message.agent is None or 0 <= message.agent < 2**63


def assert_whole(window):
    assert b"".join(frame for frames in window.stream_frames() for frame in frames) == window.sent.data
    for agent, frames in enumerate(window.stream_frames(), 1):
        assert len(frames) == len(window.times(agent)) == window.sent.frames[agent - 1]
    assert len(window.clipped_by_agent) == len(window.sent.frames)


@pytest.mark.slow
@settings(max_examples=150)
@given(with_changes(msgspec.structs.asdict(LOG)))
def test_an_agents_log_is_refused_or_makes_a_whole_window(fields):
    with suppress(PeerError):
        assert_whole(Window.of([decode(encode(list(fields.values())), AgentLog)]))


columns = st.sampled_from(["u4", "u8", "f4"]).flatmap(lambda kind: arrays(kind, array_shapes(min_dims=0, min_side=0)))


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(["sent", "delivered", "connections"]), st.data())
def test_a_stored_window_is_refused_or_is_whole(part, data):
    changes = data.draw(st.dictionaries(st.sampled_from(sorted(WINDOW[part])), values | columns, max_size=2))
    with suppress(PeerError):
        assert_whole(decode(dumps(WINDOW | {part: WINDOW[part] | changes}), Window))


@given(st.text(max_size=30) | damaged(TOKEN.text().encode()).map(lambda data: data.decode("latin-1")))
def test_a_damaged_token_is_never_taken_for_another(text):
    with suppress(InputError):
        assert Token.parse(text) == TOKEN


@pytest.mark.slow
@pytest.mark.parametrize("packing", sorted(PACKINGS))
@settings(max_examples=300)
@given(
    levels=st.sampled_from([2, 3, 4, 5, 68, 2**20 + 1, 2**52, FLOAT64_LEVELS]),
    size=st.sampled_from([1, 2, 7, 70]),
    side_floats=st.integers(0, 1),
    silent=st.booleans(),
    data=st.data(),
)
def test_a_frame_is_refused_or_is_exactly_what_its_codes_pack_to(packing, levels, size, side_floats, silent, data):
    channels = ["x", "dual"]
    packing = "fixed" if levels == FLOAT64_LEVELS else packing
    layout = Layout(dict.fromkeys(channels, size), [channels], [channels], levels, packing, side_floats, silent)
    codec = FrameCodec(layout, channels)
    length = data.draw(st.just(codec.most_bytes) | st.integers(0, codec.most_bytes + 2))
    frame = data.draw(st.binary(min_size=length, max_size=length))
    with suppress(PeerError):
        messages = codec.read(b"", frame).messages
        assert codec.write(b"", count_of(frame), messages)[0] == frame
        for message in filter(None, messages):
            assert levels == FLOAT64_LEVELS or 0 <= message.codes.min() <= message.codes.max() < levels


@pytest.mark.slow
def test_bad_control_messages_are_counted_and_harm_nothing(commands):
    meeting = Meeting(commands, "coordinator", "dispatch")
    port = meeting.token.port
    bad = [
        [b""],
        [b"\xc1"],
        [b"\x91" * 5000],
        [dumps(HELLO), b"a second part"],
        [dumps({**HELLO, "version": ENORMOUS})],
        [dumps({**HELLO, "agent": "one"})],
        [dumps({**HELLO, "padding": bytes(10**6), "proof": meeting.token.derive("proof")})],
        [control.encode(control.Dismiss(0, ""))],
        [control.encode(control.Failure("stop", True))],
        [dumps(HELLO)],
    ]
    with zmq.Context() as context, context.socket(zmq.DEALER) as client:
        client.linger, client.rcvtimeo = 0, 30_000
        client.connect(f"tcp://127.0.0.1:{port}")
        for parts in bad:
            client.send_multipart(parts)
        assert control.decode(client.recv(), control.FromCoordinator).stale_token

        # ZMTP's greeting and READY, and then the length of a message that is over the limit.
        with socket.create_connection(("127.0.0.1", port), timeout=30) as oversized:
            oversized.sendall(b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0"))
            oversized.sendall(b"\x04\x1c\x05READY\x0bSocket-Type\0\0\0\x06DEALER")
            oversized.sendall(b"\x02" + (2 * control.MAX_MESSAGE_BYTES).to_bytes(8))
            with suppress(ConnectionResetError):
                while oversized.recv(4096):
                    pass
        summary = meeting.result(meeting.join("--count", 6))
    assert summary["digest"] == local_run("dispatch")["digest"]
    assert (summary["epochs"], summary["traffic"]["refused_messages"]) == (1, len(bad) + 1)


@pytest.mark.parametrize("omit_defaults", [False, True])
def test_a_renamed_field_keeps_its_name_in_the_format(omit_defaults):
    class Record(msgspec.Struct, omit_defaults=omit_defaults):
        timeout: float = msgspec.field(name="patience", default=0.0)

    assert loads(encode(Record(2.5))) == {"patience": 2.5}
    assert loads(encode(Record())) == ({} if omit_defaults else {"patience": 0.0})
    assert decode(dumps({"patience": 2.5}), Record) == Record(2.5)
