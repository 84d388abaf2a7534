"""Messages that hold some coordinates only, and the arithmetic code."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from networks_support import assert_right, run
from support import qdpd as command

import qdpd
from qdpd.protocol.coding.frames import FrameCodec, Layout
from qdpd.protocol.errors import PeerError

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(120, 12))
TARGET = FEATURES @ RNG.normal(size=12) + RNG.normal(size=120)
SMALL = {
    "network": {"topology": "ring", "agents": 4},
    "problem": {"cost": "least-squares", "data": (FEATURES, TARGET), "standardize": False, "intercept": False},
}
REFUSED = {("nids", "top-k"), ("nids", "rand-k"), ("self-tuning-admm", "rand-k")}
OTHERS = ["lead", "gradient-tracking", "admm", "alternating-admm", "self-tuning-admm", "edge-admm", "push-pull", "nids"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["top-k", "rand-k"])
@pytest.mark.parametrize("method", ["qdpd", *(each for each in OTHERS)])
def test_each_method_converges_with_nothing_tuned_or_is_refused(method, name):
    how = SMALL | {"quantizer": {"range": name, "keep": 4}, "stop": {"rounds": 30_000}}
    if (method, name) in REFUSED:
        with pytest.raises(qdpd.InputError, match=r"algorithm\.name = "):
            run(method, None, **how)
    else:
        assert_right(run(method, None, **how), np.linalg.lstsq(FEATURES, TARGET)[0])


@pytest.mark.parametrize(("name", "keep", "index_bits"), [("top-k", 2, 2 * 4), ("top-k", 7, 12), ("rand-k", 7, 0)])
def test_a_message_pays_for_its_scale_its_codes_and_its_indices(name, keep, index_bits):
    how = SMALL | {"quantizer": {"range": name, "keep": keep}, "stop": {"rounds": 30}}
    done = run("admm", None, "processes", **how)
    assert (done.traffic.code_bits, done.digest) == (32 + 2 * keep + index_bits, run("admm", None, **how).digest)
    held = np.zeros(12)
    for frame, sent in zip(done.frames(agent=2), done.trace.sent["x"][:, 1], strict=False):
        assert np.flatnonzero(frame.decoded - held).tolist() == frame.indices
        if name == "top-k":
            assert frame.indices == sorted(np.argsort(-np.abs(sent - held))[:keep])
        assert np.linalg.norm(sent - frame.decoded) < np.linalg.norm(sent - held)
        held = np.array(frame.decoded)


class Largest:
    """Sends the 47 largest changes as float32, in no order."""

    levels, side_floats = 2, 47

    def __init__(self, setup):
        pass

    def init(self, zeros):
        return zeros

    def encode(self, state, values, rng):
        indices = np.argpartition(-np.abs(values - state), 47)[:47]
        return qdpd.Message(np.zeros(47, int), tuple((values - state)[indices]), indices=indices)

    def decode(self, state, message):
        _, side, _ = message
        decoded = state.copy()
        decoded[message.indices] += side
        return decoded, decoded


@pytest.mark.slow
def test_a_users_47_of_47236_coordinates_cost_about_2300_bits():
    home = RNG.normal(size=47_236)
    problem = {"cost": lambda agent: lambda x: x - agent * home, "dimension": 47_236, "optimum": 0}
    how = {"network": {"topology": "path", "agents": 2}, "problem": problem, "stop": {"rounds": 3, "tolerance": 0}}
    done = run("nids", None, quantizer={"range": Largest}, **how)
    assert done.traffic.code_bits == 47 * (32 + 16 + 1) + 17 and done.verify()["ok"]
    first, sent = next(done.frames(agent=1)), done.trace.sent["y"][0, 0]
    assert np.array(first.decoded)[first.indices] == pytest.approx(sent[first.indices], rel=1e-6)


@pytest.mark.parametrize(
    ("indices", "says"),
    [([0, 0], "distinct"), ([0, 12], "from 0 to 11"), ([0.5, 1], "distinct"), ([0, 1, 2], "encode")],
)
def test_bad_indices_end_the_run_with_a_message(indices, says):
    class Bad(Largest):
        side_floats = 0

        def encode(self, state, values, rng):
            return qdpd.Message(np.zeros(2, int), indices=indices)

    done = run("admm", None, quantizer={"range": Bad}, **SMALL)
    assert done.status == "failed" and says in done.message


@st.composite
def sparse_messages(draw):
    n = draw(st.integers(1, 40))
    chosen = st.none() | st.lists(st.integers(0, n - 1), unique=True) | st.sets(st.integers(0, n - 1)).map(sorted)

    def message(indices):
        codes = draw(st.lists(st.integers(0, 4), min_size=(k := n if indices is None else len(indices)), max_size=k))
        return qdpd.Message(np.array(codes, np.int64), indices=None if indices is None else np.array(indices, np.int64))

    return n, tuple(message(draw(chosen)) if draw(st.booleans()) else None for _ in "xy")


def listed(messages):
    return [each and (each.codes.tolist(), each.indices is None or each.indices.tolist()) for each in messages]


def codec(n, packing, levels=5, **more):
    return FrameCodec(Layout({"x": n, "y": n}, [["x", "y"]], [["x", "y"]], levels, packing, **more), ["x", "y"])


@pytest.mark.slow
@given(sparse_messages(), st.sampled_from(["radix", "prefix", "arithmetic"]), st.binary(max_size=12))
def test_sparse_frames_read_back_and_junk_is_refused_or_in_range(drawn, packing, junk):
    (n, messages), ours = drawn, codec(drawn[0], packing, may_be_silent=True, has_indices=True)
    frame = ours.write(b"", 1, messages)[0]
    assert listed(ours.read(b"", frame).messages) == listed(messages) and len(frame) <= ours.most_bytes
    try:
        read = [each for each in ours.read(b"", junk).messages if each]
    except PeerError:
        return
    assert all(
        len(each.codes) == (n if each.indices is None else len(set(each.indices) & set(range(n)))) for each in read
    )


@pytest.mark.slow
@given(st.sampled_from([2, 3, 9, 10, 68, 2**40]), st.integers(1, 6), st.integers(0, 2**32))
def test_the_arithmetic_code_reads_back_frame_after_frame(levels, n, seed):
    rng, ours, written, read = np.random.default_rng(seed), codec(n, "arithmetic", levels), b"", b""
    for k in range(150):
        spread = levels if k > 140 else 0.3
        codes = np.clip(levels // 2 + rng.normal(0, spread, (2, n)).round(), 0, levels - 1).astype(np.int64)
        frame, written = ours.write(written, 0, tuple(map(qdpd.Message, codes)))
        unpacked = ours.read(read, frame)
        messages, read = unpacked.messages, unpacked.state
        assert [each.codes.tolist() for each in messages] == codes.tolist() and len(frame) <= ours.most_bytes


@pytest.mark.slow
def test_the_arithmetic_code_cuts_the_papers_bits_to_a_third_and_changes_no_code():
    packed, plain = (
        run("qdpd", "paper", quantizer={"packing": name}, stop={"rounds": 400}) for name in ("arithmetic", "radix")
    )
    assert packed.digest == plain.digest and packed.traffic.code_bits < 13 / 3 and packed.verify()["ok"]


@pytest.mark.slow
def test_sparse_runs_are_listed_and_reported():
    run("edge-admm", None, quantizer={"range": "top-k"}, link={"wait": False, "loss": 0.2}, out="run", **SMALL)
    assert command("inspect", "run", "--format", "csv").stdout.partition("\n")[0].strip().endswith("base,indices")
    assert "Verified" in command("inspect", "run", "--verify").stdout and command("report", "run")
