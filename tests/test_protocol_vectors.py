"""Both nodes are held to docs/protocol-vectors.json, and that file to the formulas of docs/protocol.md."""

import binascii
import hashlib
import json
import math
import struct
import zlib
from ctypes import c_double, c_size_t, create_string_buffer
from pathlib import Path

import msgspec
import pytest
from firmware_support import CNode
from support import ROOT

import qdpd

TEXT = (ROOT / "docs/protocol-vectors.json").read_bytes()
VECTORS, RAW = json.loads(TEXT), msgspec.json.decode(TEXT, type=dict[str, msgspec.Raw])
BOTH = pytest.mark.parametrize("kind", [qdpd.Node, pytest.param(CNode, marks=pytest.mark.slow)], ids=["Python", "C"])


@pytest.fixture
def plan():
    Path("plan.json").write_bytes(RAW["plan"])
    return qdpd.Plan.load("plan.json")


def origin(row):
    return 4 * (row["sender"] - 1) + 2 * row["asks"] + row["more"]


def test_the_packets_follow_from_the_page():
    spelt = msgspec.json.decode(RAW["plan"], type=dict[str, msgspec.Raw])
    seed = hashlib.sha256(b"[%b,%b]" % (spelt["plan"], spelt["neighbourhoods"])).digest()[:2]
    assert seed.hex() == VECTORS["seed"]
    for row in VECTORS["packets"]:
        checked = bytes([row["head"]]) + bytes.fromhex(row["body"])
        word = binascii.crc_hqx(origin(row).to_bytes(2) + bytes(128), 0)
        assert (checked + (binascii.crc_hqx(checked, int.from_bytes(seed)) ^ word).to_bytes(2)).hex() == row["packet"]
    turns = "".join(row["sends"] for row in VECTORS["dialogue"])
    epoch = next(int(row["sends"][2:10], 16) for row in VECTORS["dialogue"][8::-1] if row["sends"].startswith("0d"))
    assert f"0e{zlib.crc32(struct.pack('>Id', epoch, 180)):08x}" in turns


def test_the_range_follows_from_the_page():
    setup = VECTORS["plan"]["plan"]["quantizer_setup"]
    q, step, codes, has_floored = [0.0, 0.0], [setup["step"]] * 2, [[], []], False
    for row in VECTORS["range"]:
        for frame in bytes.fromhex(row["frames"]):
            for i, value in enumerate(row["values"]):
                code = min(max(math.floor((value - q[i]) / step[i] + 1.5 + 0.5), 0), 3)
                run = next((k for k, earlier in enumerate(codes[i][:-6:-1]) if earlier != code), min(len(codes[i]), 5))
                outer = 1.2 if codes[i][-1:] == [3 - code] else (1.1, 1.3, 1.4, 1.6, 1.6, 4)[run]
                q[i] += (code - 1.5) * step[i]
                floor = max(2**-50 * abs(q[i]), 2**-52 * setup["scale"])
                step[i] = max(step[i] * (0.89 if code in (1, 2) else outer), floor)
                has_floored |= step[i] == floor
                codes[i].append(code)
            assert frame == (len(codes[0]) - 1) % 4 << 6 | codes[0][-1] << 4 | codes[1][-1] << 2
        assert (q, f"{zlib.crc32(struct.pack('<2d', *q)):08x}") == (row["decoded"], row["checksum"])
    assert has_floored


@BOTH
def test_a_node_reads_the_packets(kind, plan):
    node = kind(plan, 1)
    for row in VECTORS["packets"]:
        packet = bytes.fromhex(row["packet"])
        if kind is CNode:
            assert node.c.probe_origin(packet, c_size_t(len(packet))) == origin(row)
        else:
            fields = row["sender"], row["asks"], row["more"], row["head"], bytes.fromhex(row["body"])
            assert plan.wire.open(packet) == fields


@BOTH
def test_a_node_encodes_and_decodes_the_range(kind, plan):
    node, count = kind(plan, 1), 0

    def encode(x, dual):
        if kind is CNode:
            frame, decoded = create_string_buffer(1), (c_double * 2)()
            checksum = node.c.probe_encode(node.node, (c_double * 2)(x, dual), count % 4, frame, decoded)
            return frame.raw[0], list(decoded), checksum
        coder = node._epoch.node.deliveries[0].encoder
        frame, _ = coder.write({"x": float(x), "lambda": float(dual)}, (), None)
        return frame[0], list(coder.values.values()), coder.checksum()

    for row in VECTORS["range"]:
        for expected in bytes.fromhex(row["frames"]):
            frame, decoded, checksum = encode(*row["values"])
            count += 1
            assert frame == expected
        assert (decoded, checksum) == (row["decoded"], int(row["checksum"], 16))


@BOTH
def test_a_node_plays_its_part_in_the_dialogue(kind, plan):
    node = kind(plan, 2)
    for row in VECTORS["dialogue"]:
        if "update" in row:
            node.update(**row["update"])
        for packet in row["hears"]:
            node.receive(bytes.fromhex(packet), row["time"])
        sent = [data for _, data in node.send(row["time"])]
        assert b"".join([*map(plan.wire.continued, sent[:-1]), *sent[-1:]]).hex() == row["sends"], row
        assert (node.status, node.x[0]) == (row["status"], pytest.approx(row["x"], rel=1e-12)), row
    assert {row["status"] for row in VECTORS["dialogue"]} == {"starting", "moving", "settled", "degraded", "infeasible"}
