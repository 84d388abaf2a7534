"""A decoder written from docs/formats.md and the field lists that it links to. It imports nothing of the package."""

import base64
import binascii
import hashlib
import hmac
import math
import struct
import zlib
from collections import defaultdict
from copy import copy
from itertools import accumulate, pairwise

import msgpack
import numpy as np
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

BUILT_IN = {"geometric", "fixed", "adaptive", "tracking", "pooled", "learned", "norm", "top-k", "rand-k", "none"}
RUNS = {2: (0.92, 1.0, 0.95, 1.1, 1.45, 1.6), 3: (0.92, 0.95, 1.1, 1.5, 1.5, 1.6), 4: (1.2, 1.1, 1.3, 1.4, 1.6, 1.6)}
POOLED = {2: (1.03, 0, 25, 11), 3: (0.82, 28, 28, 4), 4: (0.745, 47, 32, 6), 8: (0.68, 130, 20, 0)}
LEARNED = {2: (1.02, 0, 0.35, 0.12), 3: (0.82, 0.28, 0.28, 0.04), 4: (0.745, 0.47, 0.32, 0.06), 8: (0.68, 1.3, 0.2, 0)}


def extension(code, data):
    if code == 2:
        return int.from_bytes(data, signed=True)
    dtype, shape, raw = msgpack.unpackb(data)
    return np.frombuffer(raw, dtype).reshape(shape)


def records(data):
    """Each record's kind and body, less those that a rollback voids."""
    assert data.startswith(b"qdpd log\n")
    at, found = 9, []
    while at + 9 <= len(data):
        size, crc, kind = struct.unpack_from("<IIB", data, at)
        if len(raw := data[at + 9 : at + 9 + size]) < size:
            break
        assert zlib.crc32(raw, kind) == crc
        body = msgpack.unpackb(raw, ext_hook=extension, strict_map_key=False)
        if kind == 4:
            found = [each for each in found if each[0] < body["offset"] or each[1] not in (5, 9)]
        found.append((at, kind, body))
        at += 9 + size
    return [each[1:] for each in found]


def width(values):
    return (values - 1).bit_length()


def cut(items, sizes):
    return [items[start:end] for start, end in pairwise(accumulate(map(int, sizes), initial=0))]


class Bits:
    def __init__(self, data):
        self.text, self.at = "".join(f"{byte:08b}" for byte in data), 0

    def take(self, count):
        self.at += count
        return int("0" + self.text[self.at - count : self.at].ljust(count, "0"), 2)


def radix(bits, levels, count):
    block, codes = 128 if count <= 128 else max(d for d in range(1, 64) if levels**d < 2**63), []
    while digits := min(block, count - len(codes)):
        number = bits.take(width(levels**digits))
        codes += [number // levels**place % levels for place in reversed(range(digits))]
    return codes


def prefix_rank(bits, levels):
    digits, most = 0, width(levels)
    while digits < most and bits.take(1):
        digits += 1
    return digits and 2 ** (digits - 1) + bits.take(width(levels - 2 ** (most - 1)) if digits == most else digits - 1)


def arithmetic_ranks(bits, levels, count, model):
    """`model` holds the stream's chances, and its last ranks."""
    if not count:
        return []
    start, low, high, v = bits.at, 0, 2**32 - 1, bits.take(32)

    def answer(key=None):
        nonlocal low, high, v
        p = model.get(key, 32768)
        split = low + (high - low + 1) * (65536 - p) // 65536
        low, high = (split, high) if (yes := v >= split) else (low, split - 1)
        if key:
            model[key] = p + ((64512 if yes else 1024) - p) // 32
        while high < 2**31 or low >= 2**31 or (low >= 2**30 and high < 3 * 2**30):
            o = 0 if high < 2**31 else 2**31 if low >= 2**31 else 2**30
            low, high, v = 2 * (low - o), 2 * (high - o) + 1, 2 * (v - o) + bits.take(1)
        return yes

    last, ranks, questions = model.get("last", ()), [], min(8, levels - 1)
    for i in range(count):
        rank, where = 0, (i if count <= 4 else 0, min(last[i], 3) if len(last) == count else 0)
        while rank < questions and answer((*where, rank)):
            rank += 1
        if rank == questions:
            rank += sum(answer() << place for place in reversed(range(width(levels - questions))))
        ranks.append(rank)
    model["last"], bits.at = ranks, start + 2 + (bits.at - start - 32)
    return ranks


def read_codes(bits, layout, count, model):
    levels, packing = layout["levels"], layout["packing"]
    if packing == "fixed":
        return [bits.take(width(levels)) for _ in range(count)]
    if packing == "radix":
        return radix(bits, levels, count)
    if packing == "prefix":
        ranks = [prefix_rank(bits, levels) for _ in range(count)]
    else:
        ranks = arithmetic_ranks(bits, levels, count, model)
    return [levels // 2 + (-(rank + 1) // 2 if rank % 2 else rank // 2) for rank in ranks]


def read_indices(bits, n, k):
    """None for the whole vector."""
    w = max(1, width(n))
    if bits.take(1) if k is None else k * w > n:
        return [i for i in range(n) if bits.take(1)]
    k = bits.take(width(n + 2)) if k is None else k
    return None if k == n + 1 else [bits.take(w) for _ in range(k)]


def unpack(frame, layout, names, model):
    """The frame's count, and each vector's (side, indices, codes), or None if it is silent."""
    bits, sizes, fixed = Bits(frame), layout["sizes"], layout["codes_sent"] or {}
    count = bits.take(2)
    present = [name for name in names if not layout["may_be_silent"] or bits.take(1)]
    sides = [[bits.take(32) for _ in range(layout["side_floats"])] for _ in present]
    sides = [np.array(side, "<u4").view("<f4") for side in sides]
    indices = [read_indices(bits, sizes[n], fixed.get(n)) if layout["has_indices"] else None for n in present]
    counts = [fixed.get(n, sizes[n]) if at is None else len(at) for n, at in zip(present, indices, strict=True)]
    codes = cut(read_codes(bits, layout, sum(counts), model), counts)
    assert len(frame) == math.ceil(bits.at / 8) and "1" not in bits.text[bits.at :]
    return count, dict.fromkeys(names) | dict(zip(present, zip(sides, indices, codes, strict=True), strict=True))


def random_indices(seed, message, n, k):
    s = int.from_bytes(hashlib.blake2b(f"{seed} {message}".encode(), digest_size=8).digest()) >> 11

    def key(i):
        z = (s + i * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    return sorted(sorted(range(n), key=key)[:k])


class Range:
    """One vector's state. No array is changed in place, so a shallow copy keeps it."""

    def __init__(self, plan, n):
        self.name, self.setup, self.n = plan["quantizer"]["name"], plan["quantizer_setup"], n
        self.top, self.messages = plan["layout"]["levels"] - 1, 0
        self.q = self.c = self.m = self.p = self.u1 = self.u2 = np.zeros(n)
        self.edge = self.run = np.zeros(n, int)
        self.step = self.setup["step"] * (np.eye(n) if self.name == "learned" and 1 < n <= 128 else np.ones(n))

    def row(self, table):
        return table[max(levels for levels in table if levels <= self.top + 1)]

    def votes(self, table, u):
        base, size, lag1, lag2 = self.row(table)
        v = u * (size * u + lag1 * self.u1 + lag2 * self.u2)
        self.u1, self.u2 = u, self.u1
        return base, v

    def factor(self, codes):
        top = self.top
        if self.name in ("geometric", "fixed"):
            return self.setup["shrink"] if self.name == "geometric" else 1
        if self.name == "pooled":
            most = min(top, 1023)
            base, v = self.votes(POOLED, (2 * codes - top) * most // top)
            return (base - 0.5 * min(self.setup["pace"], 0.3)) + (v + v.sum() / self.n) * (1 / (200 * most**2))
        edge = (codes == top).astype(int) - (codes == 0)
        self.run = np.where(edge == self.edge, self.run + 1, 1)
        outer = np.take(self.row(RUNS), np.where(edge == -self.edge, 0, np.minimum(self.run, 5)))
        outer = np.where((self.run >= 6) & (self.name == "tracking"), 4, outer)
        self.edge = edge
        return np.where(edge, outer, np.where((codes >= math.ceil(top / 4)) & (codes <= 3 * top // 4), 0.89, 1))

    def learn(self, codes):
        half, n, b, p = self.top / 2, self.n, self.step, self.p
        u, share = (codes - half) / half, 0.5 if n > 128 else 0.75
        t = u * b if b.ndim == 1 else sum(u[:, None] * b)
        self.m = 0.2 * self.m + half * t
        self.q = self.c + self.m
        base, v = self.votes(LEARNED, u)
        f = base + (1 - share) * v + share * math.fsum(v) / n
        least = 2**-52 * max(4 * abs(self.q).max(), self.setup["scale"])
        if b.ndim == 1:
            self.step = np.maximum(f * b, least)
        else:
            a, g = (0.0215 * u + 0.025 * p) / math.sqrt(n), 0.025 * u / math.sqrt(n)
            b = (1 - u * a - g * p)[:, None] * b + np.outer(a, t) + np.outer(g, sum(p[:, None] * b))
            self.step, self.p = b * np.maximum(f, least / abs(b).max(axis=1))[:, None], (p + u) / 2
        if self.setup["differences"]:
            self.m = np.zeros(n)

    def decode(self, side, indices, codes):
        half = self.top / 2
        if self.name == "none":
            self.q = np.array(codes, "<u8").view("<f8")
        elif self.name == "learned":
            self.learn(np.array(codes))
        elif self.name in ("norm", "top-k", "rand-k"):
            if self.name == "rand-k":
                indices = random_indices(self.setup["seed"], self.messages, self.n, len(codes))
            self.q = self.c.copy()
            self.q[slice(None) if indices is None else indices] += (np.array(codes) - half) * (float(side[0]) / half)
        else:
            self.q = self.c + (np.array(codes) - half) * self.step
            size = abs(self.q).max() if self.name in ("geometric", "fixed") else abs(self.q)
            least = np.maximum(2**-50 * size, 2**-52 * self.setup["scale"])
            self.step = np.maximum(self.step * self.factor(np.array(codes)), least)
        self.messages += 1
        self.c = self.c if self.setup["differences"] else self.q


class Stream:
    """The states after each of its frames, by number."""

    def __init__(self, plan):
        self.layout, self.model, self.last = plan["layout"], {}, 0
        self.states = {0: {name: Range(plan, n) for name, n in self.layout["sizes"].items()}}

    def place(self, index):
        """The round and the vectors of the frame with this many before it."""
        first, later = self.layout["first_round"], self.layout["later_rounds"]
        rounds, exchange = divmod(index - len(first), len(later))
        return (0, first[index]) if index < len(first) else (rounds + 1, later[exchange])

    def take(self, frame, number, base):
        """Decodes a frame, and returns what the digest takes of it."""
        model = self.model if self.layout["streams"] == "broadcast" else {}
        count, messages = unpack(frame, self.layout, self.place(number - 1)[1], model)
        assert count == (number - 1) % 4
        state, hashed = {name: copy(each) for name, each in self.states[base].items()}, b""
        for name, message in messages.items():
            if message is None:
                hashed += b"\xff" * 8
                continue
            side, indices, codes = message
            if state[name].name in BUILT_IN:
                state[name].decode(*message)
            hashed += side.tobytes() + np.array([*(indices or ()), *codes], "<u8").tobytes()
        self.states[number], self.last = state, number
        return hashed

    def crc(self):
        sent = [each for each in self.states[self.last].values() if each.messages]
        return zlib.crc32(b"".join(each.q.astype("<f8").tobytes() for each in sent))


class Log:
    """A decoded wire.log. `crcs` are computed, `logged_crcs` are read, and `frames` go by agent or by arc."""

    def __init__(self, data):
        found = records(data)
        self.header = next(body for kind, body in found if kind == 8)
        assert set(self.header["requires"]) <= {"per-link", "timeline"}
        self.crcs, self.logged_crcs, self.frames, self.hashed = [], [], defaultdict(list), {}
        self.sending, self.taking = (defaultdict(lambda: Stream(self.header["plan"])) for _ in range(2))
        for kind, window in (each for each in found if each[0] in (2, 9)):
            if kind == 2:
                self.epoch = window
                for arc in [arc for arc in self.sending if window["restarted"] and {*arc} & {*window["restarted"]}]:
                    del self.sending[arc], self.taking[arc]
                continue
            sent, delivered = window["sent"], window["delivered"]
            frames = cut(sent["data"], np.broadcast_to(sent["sizes"], int(sent["frames"].sum())))
            links = list(zip(delivered["senders"].tolist(), delivered["receivers"].tolist(), strict=True))
            (self.by_link if window.get("by_link") else self.broadcast)(window, frames, links)
            self.logged_crcs += delivered["decoded_crcs"].tolist()
        self.digest = hashlib.sha256(b"".join(self.hashed[key] for key in sorted(self.hashed))).hexdigest()

    def broadcast(self, window, frames, links):
        for agent, own in enumerate(cut(frames, window["sent"]["frames"]), 1):
            stream = self.sending[agent]
            for index, frame in enumerate(own, stream.last):
                self.hashed[stream.place(index)[0], agent, index] = stream.take(frame, index + 1, index)
            self.frames[agent] += own
            self.crcs.append(stream.crc())
        self.crcs += [self.sending[sender].crc() for sender, _ in links]
        self.logged_crcs += window["sent"]["decoded_crcs"].tolist()

    def by_link(self, window, frames, links):
        tables, arcs = window["by_link"], map(tuple, (self.header["arcs"] + 1).tolist())
        rows = list(zip(frames, tables["sent"].tolist(), strict=True))
        for arc, own in zip(arcs, cut(rows, tables["outgoing"][:, 0]), strict=True):
            for frame, (offset, number, base) in own:
                self.hashed[window["start"] + offset, *arc, number] = self.sending[arc].take(frame, number, base)
                self.frames[arc].append(frame)
            self.crcs.append(self.sending[arc].crc() * (arc[0] not in tables["absent"]))
        self.logged_crcs += tables["outgoing"][:, 1].tolist()
        rows = list(zip(cut(tables["taken_data"], tables["taken"][:, 3]), tables["taken"].tolist(), strict=True))
        for link, own in zip(links, cut(rows, window["delivered"]["frames"]), strict=True):
            for frame, (_, number, base, _) in own:
                self.taking[link].take(frame, number, base)
            self.crcs.append(self.taking[link].crc() * (link[1] not in tables["absent"]))


def key(token, text):
    letters = token.strip().removeprefix("qdpd_").upper()
    raw = base64.b32decode(letters + "=" * (-len(letters) % 8))
    assert zlib.crc32(raw[:-4]) == int.from_bytes(raw[-4:])
    return hmac.digest(msgpack.unpackb(raw[:-4])[2], text.encode(), "sha256")


def open_datagram(packet, token, epoch, receiver, is_plain=True):
    """The sender, the counter, whether it asks, and the body."""
    sender, counter = struct.unpack_from(">HI", packet)
    secret = key(token, f"udp {epoch} {sender} {receiver}")
    if is_plain:
        assert hashlib.blake2s(packet[:-4], key=secret, digest_size=4).digest() == packet[-4:]
    inside = packet[6:-4] if is_plain else ChaCha20Poly1305(secret).decrypt(bytes(6) + packet[:6], packet[6:], None)
    return sender, counter, inside[0] == 1, inside[1:]


def open_bus(data, token, epoch, agents, size, length=None):
    """Each packet's sender, whether it asks, and its body. `size` is the check's, and `length` that of every body."""
    crc = binascii.crc_hqx if size == 2 else zlib.crc32
    start, at = int.from_bytes(key(token, f"bus {epoch}")[:size]), 0
    marks = {crc(number.to_bytes(2) + bytes(128), 0): number for number in range(4 * agents)}
    while at < len(data):
        body, end = (at, at + length) if length else (at + 1, at + 1 + data[at])
        number = marks[crc(data[at:end], start) ^ int.from_bytes(data[end : end + size])]
        yield number // 4 + 1, bool(number & 2), data[body:end]
        at = end + size


def open_body(body, is_acknowledged, in_pieces):
    """The frame's count, the piece's index, whether it is the last, and its bytes."""
    if is_acknowledged:
        index, is_last = divmod(int.from_bytes(body[3:6]), 2) if in_pieces else (0, 1)
        return (body[0] - 1) % 4, index, is_last, body[6 if in_pieces else 3 :]
    head = int.from_bytes(body[:3])
    return (head >> 22, head % 2**21, head >> 21 & 1, body[3:]) if in_pieces else (body[0] >> 6, 0, 1, body)
