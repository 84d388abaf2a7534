"""The ledger, the frame listing and --verify, on one real run."""

import csv
import io
import json
import math
import shutil
import struct
import subprocess
import zlib
from collections import Counter

import msgpack
import numpy as np
import pytest
from support import QDPD, qdpd, qdpd_json, settings

ROUNDS = 400
WINDOW = 9


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inspect") / "run"
    changes = settings(stop__rounds=ROUNDS, stop__tolerance=0, algorithm__dual_start="zero", quantizer__step=0.2)
    qdpd("run", "paper", "--out", folder, *changes)
    return folder


@pytest.fixture(scope="module")
def frames(run):
    return [json.loads(line) for line in qdpd("inspect", run, "--frames", "--format", "jsonl").stdout.splitlines()]


def to_array(code, data):
    dtype, shape, content = msgpack.unpackb(data)
    return np.frombuffer(content, dtype).reshape(shape).copy()


def from_array(array):
    return msgpack.ExtType(1, msgpack.packb([array.dtype.str, array.shape, array.tobytes()]))


def records(path):
    """The log's records, read as docs/formats.md describes them, with none of the package's code."""
    data, offset, found = path.read_bytes(), len(b"qdpd log\n"), []
    while offset < len(data):
        length, crc, kind = struct.unpack_from("<IIB", data, offset)
        body = data[offset + 9 : offset + 9 + length]
        assert zlib.crc32(body, kind) == crc
        found.append((kind, msgpack.unpackb(body, strict_map_key=False, ext_hook=to_array)))
        offset += 9 + length
    return found


def rewrite(path, change):
    """Changes the records and mends their checksums, so that only a real check can notice."""
    packed = [(kind, msgpack.packb(body, default=from_array)) for kind, body in change(records(path))]
    path.write_bytes(b"qdpd log\n" + b"".join(struct.pack("<IIB", len(b), zlib.crc32(b, k), k) + b for k, b in packed))


def window_at(found, start):
    return next(body for kind, body in found if kind == WINDOW and body["start"] == start)


def data_of(window, agent):
    """Here all frames have one size."""
    sent = window["sent"]
    (size,), before = sent["sizes"], sent["frames"][: agent - 1].sum()
    return sent["data"][size * before : size * (before + sent["frames"][agent - 1])]


@pytest.mark.slow
def test_the_log_says_when_each_link_delivered_each_frame(run):
    """All agents share this machine's clock. A frame comes after it was sent, and before its reader's next."""
    window = window_at(records(run / "wire.log"), 100)
    sent, links = window["sent"], window["delivered"]
    left = sent["origins"][:, None] + sent["offsets"].reshape(12, 50)
    came = sent["origins"][links["receivers"] - 1, None] + links["offsets"].reshape(24, 50)
    assert (came > left[links["senders"] - 1] - 1e-5).all()
    assert (came[:, :-1] < left[links["receivers"] - 1, 1:] + 1e-5).all()


@pytest.mark.slow
def test_a_decoder_written_from_the_docs_agrees_with_the_listing(run, frames):
    found = records(run / "wire.log")
    setup = found[0][1]["plan"]["quantizer_setup"]
    data = b"".join(data_of(body, 2) for kind, body in found if kind == WINDOW)
    centre, step = [0.0, 0.0], setup["step"]
    for k, row in enumerate(row for row in frames if row["agent"] == 2):
        word = int.from_bytes(data[2 * k : 2 * k + 2])
        codes = list(divmod(word >> 1 & 0x1FFF, 68))
        centre = [c + (code - 33.5) * step for c, code in zip(centre, codes, strict=True)]
        assert (word >> 14, row["round"], row["hex"], row["bits"]) == (k % 4, k, f"{word:04x}", f"{word:016b}"[2:15])
        assert (row["codes"], row["decoded"], row["step"]) == (codes, centre, [step, step])
        step *= setup["shrink"]
    assert k == ROUNDS - 1
    assert [row["clipped"] for row in frames[:3]] == [1, 0, 1]  # ±6.8 holds 4, but not −9.


@pytest.mark.slow
def test_the_ledger_adds_up(run, frames):
    found = qdpd_json("inspect", run)
    book, traffic = found["ledger"], found["traffic"]
    per_round = {layer: rates["bits_per_round"] for layer, rates in book["layers"].items()}
    assert [per_round[layer] for layer in ("formula", "codes", "frame")] == pytest.approx([2 * math.log2(67), 13, 16])
    assert book["layers"]["codes"]["bits_per_second"] == pytest.approx(260)
    entropy = 0
    for agent in range(1, 13):
        for place in (0, 1):
            counts = Counter(row["codes"][place] for row in frames if row["agent"] == agent)
            entropy -= sum(count / ROUNDS * math.log2(count / ROUNDS) for count in counts.values()) / 12
    assert per_round["entropy"] == pytest.approx(entropy)
    assert traffic["link_bytes_total"] == 24 * 2 * ROUNDS
    if traffic["wire_bytes_total"] is None:
        pytest.skip("this kernel gives no TCP counts")
    assert traffic["tcp_payload_bytes_total"] == 24 * (4 * ROUNDS + 102)  # ZMTP: 2 B a frame, 102 B of handshake.
    assert (
        sum(book["parts"].values()) == sum(link["wire_bytes"] for link in book["links"]) == traffic["wire_bytes_total"]
    )
    assert sum(agent["rates"]["wire"]["bits_per_round"] for agent in book["agents"]) == pytest.approx(
        24 * per_round["wire"]
    )
    assert len({(end["from_port"], end["to_port"]) for link in book["links"] for end in link["connections"]}) == 24
    text = qdpd("inspect", run).stdout
    assert "12.13" in text
    assert f"{traffic['control_bytes_total']:,}" in text


def test_frames_are_filtered(run, frames):
    listing = qdpd("inspect", run, "--frames", "--link", "3:4", "--rounds", "48:52", "--format", "csv").stdout
    rows = list(csv.DictReader(io.StringIO(listing)))
    assert [row["hex"] for row in rows] == [f["hex"] for f in frames if f["agent"] == 3 and 48 <= f["round"] < 52]
    assert "Agent 3 sends to 2, 4" in qdpd("inspect", run, "--frames", "--link", "3:7", code=2).stderr
    assert "1 to 12" in qdpd("inspect", run, "--frames", "--agent", "0", code=2).stderr


@pytest.mark.slow
def test_piping_to_head_is_quiet(run):
    with subprocess.Popen(
        [*QDPD, "inspect", run, "--frames"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as lister:
        assert b"round" in lister.stdout.readline()
        lister.stdout.close()
        assert (lister.stderr.read(), lister.wait()) == (b"", 0)


@pytest.mark.slow
def test_accuracy_is_counted_to_the_crossing():
    import qdpd as api

    run = api.run("dispatch")
    cost = qdpd_json("inspect", run.folder, "--accuracy", "1e-4")["accuracy"]
    errors = abs(run.trace.x[:, :, 0] - 3.3905269058).max(axis=1) / 3.3905269058
    assert errors[cost["round"] - 1] >= 1e-4 > errors[cost["round"] :].max()
    assert (cost["code_bits_per_agent"], cost["link_bytes_total"]) == (4 * cost["round"], 12 * cost["round"])
    assert cost["seconds"] == pytest.approx(0.05 * cost["round"])
    assert not run.cost_of(1e-30)["reached"]


def flip(found):
    sent = window_at(found, 100)["sent"]
    data = bytearray(sent["data"])
    data[4 * 100 + 47] ^= 4
    sent["data"] = bytes(data)
    return found


def drop_frame(found):
    sent, first = window_at(found, 100)["sent"], 4 * 50
    sent["frames"][4] -= 1
    sent["data"] = sent["data"][: 2 * first] + sent["data"][2 * first + 2 :]
    sent.update({key: np.delete(sent[key], first) for key in ("offsets", "clipped") if sent[key].size})
    return found


def flip_for_all(found):
    """As if agent 5 had sent another code than its state called for."""
    window = window_at(flip(found), 100)
    window["delivered"]["frames_crcs"][window["delivered"]["senders"] == 5] = zlib.crc32(data_of(window, 5))
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "where"),
    [
        (flip, "agent 5, round 123: bit 13"),
        (drop_frame, "agent 5, rounds 100 to 149"),
        (flip_for_all, "agent 5, round 123"),
        (lambda found: [r for r in found if r[1] is not window_at(found, 100)], "the frames from round 100 on"),
        (lambda found: [r for r in found if r[0] != WINDOW or r[1]["start"] < 350], "ends at round 350"),
    ],
)
def test_verify_says_where(run, tmp_path, change, where):
    copy = shutil.copytree(run, tmp_path / "copy")
    rewrite(copy / "wire.log", change)
    assert where in qdpd("inspect", copy, "--verify", code=4).stderr


@pytest.mark.slow
def test_verify_locates_a_raw_flipped_bit_and_finds_one_anywhere(run, tmp_path):
    import qdpd as api

    copy = shutil.copytree(run, tmp_path / "copy")
    assert qdpd_json("inspect", copy, "--verify")["verify"] == {
        "ok": True,
        "frames": 12 * ROUNDS,
        "traced_rounds": ROUNDS,
        "problem": None,
    }
    for name in ("trace.log", "wire.log"):
        data = (run / name).read_bytes()
        frame_byte = data.find(data_of(window_at(records(run / "wire.log"), 100), 5)) + 47
        for place in (*range(0, 20, 3), *range(20, len(data), len(data) // 15), len(data) - 1, frame_byte):
            (copy / name).write_bytes(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :])
            assert not (outcome := api.load(copy).verify())["ok"], place
        (copy / name).write_bytes(data)
    assert "agent 5, round 123: bit 13" in outcome["problem"]


@pytest.mark.slow
def test_verify_holds_the_digest(run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "copy")
    summary = json.loads((copy / "summary.json").read_text())
    (copy / "summary.json").write_text(json.dumps({**summary, "digest": "0" * 64}))
    assert "digest" in qdpd_json("inspect", copy, "--verify", code=4)["verify"]["problem"]


@pytest.mark.slow
def test_a_folder_that_is_no_run_is_refused():
    assert "run.json" in qdpd("inspect", ".", code=2).stderr
