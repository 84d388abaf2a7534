"""docs/formats.md is enough: a decoder written from it alone agrees with the product, to the bit."""

import os
import signal
import struct
from collections import defaultdict
from pathlib import Path

import numpy as np
import page_decoder as page
import pytest
from bus_support import Bus
from lan_support import Meeting, capturing, make_lan
from support import settings

import qdpd

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def table(n):
    return np.random.default_rng(n).normal(size=(12, n + 1))


def case(n=5, method="qdpd", link=None, network=None, rounds=25, **quantizer):
    name = "-".join(map(str, [n, method, *quantizer.values(), *(link or ()), *(network or ())]))
    return pytest.param(n, method, quantizer, link or {}, network or {}, rounds, id=name)


LOSSY = {"wait": False, "loss": 0.3}
CASES = [
    case(range="geometric", levels=68, packing="prefix"),
    case(range="fixed", levels=5, packing="fixed"),
    case(range="adaptive", levels=2),
    case(range="adaptive", levels=3, packing="prefix"),
    case(range="adaptive", levels=11, packing="arithmetic", step=0.01),
    case(70, range="adaptive", levels=4),
    case(2, range="tracking", levels=4, packing="arithmetic", step=1e-5),
    case(range="pooled", levels=2, packing="arithmetic"),
    case(method="gradient-tracking", range="pooled", levels=3),
    case(70, range="pooled", levels=5),
    case(range="pooled", levels=2000),
    case(range="learned", levels=2),
    case(1, range="learned", levels=8),
    case(130, range="learned", levels=3),
    case(12, "lead", range="learned", levels=6),
    case(method="lead", range="adaptive", levels=4),
    case(range="norm", levels=7),
    case(20, "choco", range="top-k", keep=3),
    case(20, range="top-k", keep=8),
    case(20, "lead", range="rand-k", keep=4),
    case(range="none"),
    case(method="alternating-admm", packing="arithmetic"),
    case(method="self-tuning-admm"),
    case(method="edge-admm"),
    case(method="edge-admm", packing="arithmetic"),
    case(method="push-pull", network={"topology": "ring", "directed": True}),
    case(network={"availability": 0.6}),
    case(link=LOSSY),
    case(method="edge-admm", link=LOSSY, range="learned", packing="arithmetic"),
    case(20, link=LOSSY, range="rand-k", keep=4),
    case(2, link={"wait": False, "loss": 0.99, "burst": 400}, rounds=140),
    # These shrink to the least step.
    case(2, range="geometric", decay=5, rounds=15),
    case(2, "edge-admm", range="pooled", rounds=200),
    case(2, "self-tuning-admm", rounds=300),
]


def decoded(digest):
    log = page.Log(Path("run/wire.log").read_bytes())
    assert log.digest == digest
    assert log.crcs and log.crcs == log.logged_crcs
    return log


def run(n, rounds=25, network=None, **tables):
    rows = table(n)
    return qdpd.run(
        network={"topology": "path", "agents": 3} | (network or {}),
        problem={"cost": "least-squares", "data": (rows[:, :n], rows[:, n]), "intercept": False, "l2": 0.1},
        stop={"rounds": rounds, "tolerance": 0, "check_every": max(10, rounds // 3)},
        engine="memory",
        out="run",
        **tables,
    )


@pytest.mark.parametrize(("n", "method", "quantizer", "link", "network", "rounds"), CASES)
def test_the_page_gives_the_digest_and_every_decoded_crc(n, method, quantizer, link, network, rounds):
    done = run(n, rounds, network, algorithm={"name": method}, quantizer=quantizer, link=link)
    assert done.rounds == rounds, done.message
    decoded(done.digest)


def test_the_page_reads_a_first_round_of_two_frames():
    decoded(run(3, algorithm={"dual_start": "paper"}).digest)


def test_the_page_reads_a_run_that_an_agent_leaves_and_joins():
    events = [{"round": 10, "leave": [3]}, {"round": 20, "join": [3]}]
    decoded(run(2, network={"topology": "ring"}, event=events).digest)


class Moody:
    """Sends nothing, everything, or any number of coordinates."""

    side_floats, may_be_silent, sends_indices = 2, True, True

    def __init__(self, setup):
        self.levels = setup.levels

    def init(self, zeros):
        return zeros

    def encode(self, state, values, rng):
        n, kind = len(values), rng.integers(4)
        indices = rng.permutation(n)[: rng.integers(n + 1)] if kind > 1 else None
        codes = rng.integers(self.levels, size=n if indices is None else len(indices))
        return qdpd.Message(codes, side=rng.normal(size=2), indices=indices) if kind else None

    def decode(self, state, message):
        return state, state


@pytest.mark.parametrize("packing", ["radix", "arithmetic"])
def test_the_page_gives_the_digest_of_any_flags_and_indices(packing):
    done = run(7, quantizer={"range": Moody, "levels": 5, "packing": packing})
    assert done.rounds == 25
    assert page.Log(Path("run/wire.log").read_bytes()).digest == done.digest


def meet(commands, n, *options, host=None, **keys):
    """A coordinator for two agents, with its token as `text`."""
    np.savetxt("rows.csv", table(n), delimiter=",", header=",".join([*(f"a{i}" for i in range(n)), "y"]), comments="")
    Path("two.toml").write_text(
        'network = {topology = "path", agents = 2}\nstop = {rounds = 12, tolerance = 0}\n'
        'problem = {cost = "least-squares", data = "rows.csv", target = "y", intercept = false, l2 = 0.1}\n'
    )
    listen = f"{(host and host.address) or '127.0.0.1'}:0"
    meeting = Meeting(commands, "coordinator", "two.toml", *settings(**keys), *options, host=host, listen=listen)
    meeting.text = meeting.token and meeting.token_file.read_text()
    return meeting


@pytest.mark.slow
@pytest.mark.parametrize("wait", ["true", "false"])
def test_the_page_reads_a_run_with_a_death(commands, wait):
    keys = {"stop__rounds": 400, "stop__check_every": 10, "algorithm__period": 0.015, "link__wait": wait}
    meeting, file = meet(commands, 3, "--realtime", **keys), Path("run/wire.log")
    agents = meeting.join("--count", 2)
    meeting.wait_for_rounds()
    epoch = next(body for kind, body in page.records(file.read_bytes()) if kind == 2)
    os.kill(epoch["agents"][1]["pid"], signal.SIGKILL)
    log = decoded(meeting.result(agents)["digest"])
    assert (log.epoch["epoch"], log.epoch["restarted"]) == (2, [] if wait == "true" else [2])


def check_packets(log, packets, header):
    """Packets are (sender, asks, body). `header` is the bytes before a frame, less the medium's own."""
    is_acknowledged = log.header["plan"]["layout"]["streams"] == "acknowledged"
    in_pieces, frames, pieces = header - 3 * is_acknowledged >= 3, defaultdict(list), defaultdict(dict)
    for sender, asks, body in packets:
        count, index, is_last, data = page.open_body(body, is_acknowledged, in_pieces)
        if count != len(frames[sender]) % 4 or (asks and in_pieces):
            continue
        pieces[sender][index] = data
        if is_last:
            whole = pieces.pop(sender)
            frames[sender].append(b"".join(whole[i] for i in range(index + 1)))
    assert frames == {sender: log.frames[sender] or log.frames[sender, 3 - sender] for sender in (1, 2)}


def datagrams(file):
    """The payload of each UDP packet in a capture on loopback."""
    data, at = Path(file).read_bytes(), 24
    while at < len(data):
        (size,) = struct.unpack_from("=I", data, at + 8)
        yield data[at + 16 + 42 : at + 16 + size]
        at += 16 + size


LONG, NO_WAIT = {"quantizer__range": "none"}, {"link__wait": "false"}


@pytest.mark.slow
@pytest.mark.parametrize(("n", "keys", "is_plain"), [(3, {}, True), (100, LONG, True), (100, LONG | NO_WAIT, False)])
def test_the_page_opens_datagrams(commands, n, keys, is_plain):
    with make_lan() as lan:
        host = lan.alone() if is_plain else lan.host()
        with capturing(commands, host, "udp.pcap", "-i", "lo", "udp"):
            meeting = meet(commands, n, host=host, link__medium="udp", **keys)
            summary = meeting.result(meeting.join("--count", 2, host=host))
    packets, counters = [], defaultdict(list)
    for packet in datagrams("udp.pcap"):
        sender, counter, asks, body = page.open_datagram(packet, meeting.text, 1, 3 - packet[1], is_plain)
        packets.append((sender, asks, body))
        counters[sender].append(counter)
    assert all(each == list(range(1, len(each) + 1)) for each in counters.values())
    log = decoded(summary["digest"])
    check_packets(log, packets, log.epoch["overhead"][0] - 7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "keys", "overhead", "length"),
    [
        (3, {}, [0, 2], 2),
        (3, {"quantizer__packing": "prefix"}, [1, 2], None),
        (20, LONG, [4, 4], None),
        (30, NO_WAIT, [4, 2], 4 + 16),
    ],
)
def test_the_page_opens_a_bus(commands, n, keys, overhead, length):
    written = defaultdict(bytes)

    def record(port, data):
        written[port] += data
        return data

    with Bus(2, 115200, alter=record):
        meeting = meet(commands, n, link__medium="serial", link__rate=115200, **keys)
        summary = meeting.result(meeting.join("--id", 1, "--count", 2, "--device", "bus{id}"))
    log, packets = decoded(summary["digest"]), []
    assert log.epoch["overhead"][:2] == overhead
    addressed = log.header["plan"]["layout"]["streams"] != "broadcast"
    for port, data in written.items():
        for sender, asks, body in page.open_bus(data, meeting.text, 1, 2, overhead[1], length):
            assert sender == port and (not addressed or body[0] + 1 == 3 - sender)
            packets.append((sender, asks, body[addressed:]))
    check_packets(log, packets, overhead[0] - addressed - (length is None))
