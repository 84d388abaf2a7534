import math
from contextlib import suppress

import numpy as np
import pytest
from bitarray import bitarray
from hypothesis import given
from hypothesis import strategies as st

from qdpd.protocol.coding.frames import FrameCodec, Layout, count_of
from qdpd.protocol.coding.packing import PACKINGS
from qdpd.protocol.errors import PeerError
from qdpd.protocol.quantizers.base import Message

packings = st.sampled_from(sorted(PACKINGS))
levels = st.integers(2, 70) | st.sampled_from([255, 256, 257, 1937, 65537, 2**32 + 1, 2**52])
seeds = st.integers(0, 2**32)


def codec(levels, packing, size, **more):
    sizes = {"x": size, "lambda": size}
    return FrameCodec(Layout(sizes, [list(sizes)], [list(sizes)], levels, packing, **more), list(sizes))


def some_codes(seed, levels, count):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(count) < 0.3, rng.choice([0, levels - 1], count), rng.integers(0, levels, count))


@given(packings, levels, st.integers(1, 400), seeds)
def test_every_packing_round_trips(name, levels, count, seed):
    packing, codes = PACKINGS[name](levels), some_codes(seed, levels, count)
    bits, written = packing.write(b"", codes)
    again, used, read = packing.read(b"", bits + bitarray("0110"), count)
    assert read == written
    assert again.tolist() == codes.tolist()
    assert used == len(bits) <= packing.most_bits(count)


@given(levels, st.integers(1, 128), seeds)
def test_radix_is_the_digits_of_one_integer(levels, count, seed):
    codes = some_codes(seed, levels, count).tolist()
    number = sum(code * levels**place for place, code in enumerate(reversed(codes)))
    expected = format(number, f"0{(levels**count - 1).bit_length()}b")
    assert PACKINGS["radix"](levels).pack(np.array(codes)).to01() == expected


@pytest.mark.parametrize("levels", [3, 5, 68, 1000])
def test_radix_in_blocks_wastes_under_two_percent(levels):
    assert len(PACKINGS["radix"](levels).pack(np.zeros(10_000, int))) < 1.02 * 10_000 * math.log2(levels)


@pytest.mark.parametrize(
    ("name", "levels", "codes", "bits"),
    [
        ("fixed", 68, [67, 1], "1000011 0000001"),
        ("prefix", 68, [34, 33, 35, 32, 36], "0 10 1100 1101 111000"),
        ("prefix", 4, [2, 1, 3, 0], "0 10 110 111"),
        ("prefix", 3, [1, 0, 2], "0 10 11"),
        ("prefix", 2, [1, 0], "0 1"),
    ],
)
def test_words_are_the_documented_ones(name, levels, codes, bits):
    assert PACKINGS[name](levels).pack(np.array(codes)) == bitarray(bits)


def test_the_papers_message_fits_two_bytes():
    frame = codec(68, "radix", 1).write(b"", 3, (Message(np.array([23])), Message(np.array([34]))))[0]
    assert frame == ((3 << 13 | 23 * 68 + 34) << 1).to_bytes(2)


@given(packings, levels, st.integers(1, 90), seeds, st.integers(0, 3), st.integers(0, 2), st.booleans())
def test_frames_round_trip_and_refuse_any_other_length(name, levels, size, seed, count, side_floats, may_be_silent):
    frames, rng = (
        codec(levels, name, size, side_floats=side_floats, may_be_silent=may_be_silent),
        np.random.default_rng(seed),
    )
    messages = tuple(
        None
        if may_be_silent and rng.random() < 0.5
        else Message(some_codes(seed + i, levels, size), tuple(rng.normal(size=side_floats).astype("f4").tolist()))
        for i in range(2)
    )
    frame = frames.write(b"", count, messages)[0]
    assert count_of(frame) == count
    plain = lambda found: [m and (m.codes.tolist(), m.side) for m in found]  # noqa: E731
    assert plain(frames.read(b"", frame).messages) == plain(messages)
    for wrong in (frame[:-1], frame + b"\0", b""):
        with pytest.raises(PeerError):
            frames.read(b"", wrong)


@given(st.sampled_from(["radix", "fixed", "prefix"]), st.sampled_from([5, 6, 68, 1000]), st.integers(2, 200))
def test_a_code_out_of_range_is_refused(name, levels, count):
    packing = PACKINGS[name](levels)
    if name == "prefix" and (levels - (1 << (levels - 1).bit_length() - 1)).bit_count() == 1:
        levels, packing = 7, PACKINGS[name](7)  # Otherwise every word is a code.
    with pytest.raises(PeerError, match="out of range"):
        packing.unpack(bitarray("1" * packing.most_bits(count)), count)


@given(st.sampled_from([5, 68, 1000]), st.binary(min_size=40, max_size=40))
def test_the_arithmetic_code_never_reads_a_code_out_of_range(levels, junk):
    packing = PACKINGS["arithmetic"](levels)
    with suppress(PeerError):
        codes = packing.read(b"", bitarray(junk), 8)[0]
        assert 0 <= codes.min() <= codes.max() < levels
    beyond = PACKINGS["arithmetic"](1001).write(b"", np.array([1000]))[0]
    with pytest.raises(PeerError, match="out of range"):
        PACKINGS["arithmetic"](1000).read(b"", beyond, 1)


def test_padding_must_be_zero():
    with pytest.raises(PeerError):
        codec(68, "radix", 1).read(b"", b"\x00\x01")


@pytest.mark.parametrize("packing", sorted(PACKINGS))
@pytest.mark.parametrize("levels", [2, 3, 5])
def test_of_all_one_byte_frames_only_those_that_the_encoder_writes_are_accepted(packing, levels):
    codec, accepted = FrameCodec(Layout({"x": 1}, [["x"]], [["x"]], levels, packing), ["x"]), set()
    for byte in range(64):
        with suppress(PeerError):
            codec.read(b"", bytes([byte]))
            accepted.add(bytes([byte]))
    assert accepted == {codec.write(b"", 0, (Message(np.array([code])),))[0] for code in range(levels)}
