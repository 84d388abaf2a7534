import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qdpd.protocol.coding.frames import Layout
from qdpd.protocol.coding.stream import Coding, SavedStream, Stream, StreamCoder
from qdpd.protocol.quantizers import RANGES
from qdpd.protocol.quantizers.base import QuantizerSetup
from qdpd.protocol.serialization import decode, dumps

LEVELS = st.sampled_from([2, 3, 4, 5, 8, 16, 68, 5000, 2**40])


def make(name, levels, step=0.5, shrink=0.99):
    return RANGES[name](QuantizerSetup(levels, step, shrink, scale=1.0), RANGES[name].parameters())


def follow(quantizer, signal, zeros, seed=0):
    state, rng = quantizer.init(zeros), np.random.default_rng(seed)
    for values in signal:
        message = quantizer.encode(state, values, rng)
        decoded, state = quantizer.decode(state, message)
        yield message, decoded, state


@pytest.mark.slow
@given(st.sampled_from(sorted(RANGES)), LEVELS, st.integers(1, 5), st.integers(0, 999))
def test_sender_and_receiver_agree_to_the_bit_across_frames_and_checkpoints(name, levels, size, seed):
    sender, rng = make(name, levels), np.random.default_rng(seed)
    kept = sender.codes_sent(sender.params, size)
    sparse = {"has_indices": sender.shows_indices(size), "codes_sent": kept and {"x": kept}}
    layout = Layout({"x": size}, [["x"]], [["x"]], sender.levels, "radix", sender.side_floats, **sparse)
    receiver = StreamCoder(Stream(1, (2,), layout), Coding(make(name, levels), False, {}))
    signal = np.cumsum(rng.normal(size=(40, size)) * 10.0 ** rng.integers(-6, 3), axis=0)
    for message, decoded, _ in follow(sender, signal, np.zeros(size)):
        receiver.restore(decode(dumps(receiver.save()), SavedStream), receiver.number)
        receiver.read(receiver.codec.write(b"", 0, (message,))[0])
        assert receiver.values["x"].tobytes() == decoded.tobytes()


@given(st.sampled_from(["geometric", "fixed", "adaptive", "pooled", "none"]), LEVELS, st.integers(0, 999))
def test_plain_floats_and_arrays_give_the_same_bits(name, levels, seed):
    signal = np.cumsum(np.random.default_rng(seed).normal(size=60))
    floats = follow(make(name, levels), signal.tolist(), 0.0)
    arrays = follow(make(name, levels), signal[:, None], np.zeros(1))
    for (one, q_one, _), (other, q_other, _) in zip(floats, arrays, strict=True):
        assert (one.codes, one.clipped, q_one) == (other.codes[0], other.clipped, q_other[0])


@given(st.integers(2, 70), st.floats(-30, 30))
def test_the_code_is_the_nearest_level(levels, value):
    [(message, decoded, _)] = follow(make("geometric", levels), [value], 0.0)
    grid = (np.arange(levels) - (levels - 1) / 2) * 0.5
    assert abs(decoded - value) == pytest.approx(np.abs(grid - value).min(), abs=1e-12)
    if abs(abs(value) - levels / 4) > 1e-9:
        assert message.clipped == (abs(value) > levels / 4)


def test_a_geometric_step_decays_and_a_fixed_one_does_not():
    shrink = math.exp(-0.01)
    assert list(follow(make("geometric", 8, 0.8, shrink), [0.0] * 300, 0.0))[-1][2][1] == pytest.approx(
        0.8 * math.exp(-3)
    )
    assert list(follow(make("fixed", 8, 0.8, shrink), [0.0] * 300, 0.0))[-1][2][1] == 0.8


@pytest.mark.parametrize("name", ["adaptive", "pooled"])
@pytest.mark.parametrize("levels", [2, 3, 4, 5, 16, 68])
def test_a_zooming_range_finds_a_far_constant_and_holds_it(name, levels):
    target = np.array([1e6, -3e-4, 0.0, 7.0])
    errors = [np.abs(q - target) for _, q, _ in follow(make(name, levels), [target] * 3000, np.zeros(4))]
    assert (np.max(errors[2500:], axis=0) < 1e-13 * np.maximum(1, np.abs(target))).all()


@pytest.mark.parametrize("levels", [2, 5])
def test_the_norm_range_is_unbiased(levels):
    quantizer, values, rng = make("norm", levels), np.array([0.3, -1.0, 0.77, 0.0]), np.random.default_rng(1)
    draws = [quantizer.decode(np.zeros(4), quantizer.encode(np.zeros(4), values, rng))[0] for _ in range(4000)]
    assert np.mean(draws, axis=0) == pytest.approx(values, abs=0.05)
