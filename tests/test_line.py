"""`qdpd node` and `qdpd listen`, as processes on pseudo-terminals and loopback."""

import json
import os
import select
import signal
import socket
import stat
import subprocess
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

import dpkt
import numpy as np
import pytest
from bus_support import Bus
from scipy.optimize import brentq
from support import ROOT, qdpd_json, wait_until
from support import qdpd as command

import qdpd
from qdpd.agent.runtime import field
from qdpd.agent.runtime.field import open_udp
from qdpd.scenarios.peers import read_peers

C2, C1, PMIN, PMAX = np.loadtxt(ROOT / "scenarios/bundled/generators.csv", delimiter=",", skiprows=1).T
IDS = range(1, 7)


def price_for(demand):
    return brentq(lambda price: np.clip((price - C1) / (2 * C2), PMIN, PMAX).sum() - demand, 0, 100, xtol=1e-13)


def lines(process):
    return [json.loads(line) for line in process.out.split("\n")[:-1]]


def loopback_peers(count=6):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(count)]
        for held in sockets:
            held.bind(("127.0.0.1", 0))
        peers = {agent: held.getsockname() for agent, held in enumerate(sockets, 1)}
    Path("peers.csv").write_text("".join(f"{agent},{host},{port}\n" for agent, (host, port) in peers.items()))
    return peers


def saved_plan(medium, scenario="dispatch", link=(), **tables):
    plan = qdpd.plan(scenario, link={"medium": medium, **dict(link)}, **tables)
    plan.save("plan.json")
    return plan


def captured(plan, harm=lambda count, packet: (packet, True), restart_at=None, seconds=120):
    """Runs nodes in simulated time. `harm` gives what the capture holds of a packet, and whether the nodes get it."""
    nodes, line = {agent: qdpd.Node(plan, agent) for agent in range(1, plan.agents + 1)}, []
    for now in np.arange(0, seconds, plan.period / 2):
        if restart_at and nodes[1].round == restart_at:
            nodes[3], restart_at = qdpd.Node(plan, 3), None
        for node in nodes.values():
            for _, packet in node.send(now):
                kept, arrives = harm(len(line), packet)
                line.append(kept)
                for other in nodes.values() if arrives else ():
                    if other is not node:
                        other.receive(packet, now)
        if all(node.status == "settled" for node in nodes.values()):
            break
    Path("line.bin").write_bytes(b"".join(line))
    return nodes, b"".join(line)


def listened(line, code=0):
    """Checks that the folder verifies and holds the line's bytes. Returns its summary and its packets."""
    summary = qdpd_json("listen", "plan.json", "--capture", "line.bin", "--out", "run", code=code)
    assert qdpd_json("inspect", "run", "--verify")["verify"]["ok"]
    packets = qdpd_json("inspect", "run", "--frames")
    assert b"".join(bytes.fromhex(packet["packet"]) for packet in packets) == line
    assert summary["traffic"]["wire_bytes_total"] == len(line)
    return summary, packets


@pytest.mark.slow
def test_six_nodes_on_a_bus_settle_and_a_listener_records_every_byte(commands):
    saved_plan("serial")
    written = Counter()

    def count(port, data):
        written[port] += len(data)
        return data

    with Bus(ports=7, alter=count) as bus:
        listener = commands.qdpd("listen", "plan.json", "--device", "bus7", "--out", "run", "--pcap", "pcap", "--json")
        wait_until(lambda: "Listening" in listener.err)
        watcher = commands.qdpd("watch", "run", "--json", "--every", 0.2)
        nodes = [
            commands.qdpd("node", "plan.json", "--id", i, "--device", f"bus{i}", "--json") for i in (5, 2, 6, 1, 3)
        ]
        wait_until(lambda: len(written) == 5 and min(written.values()) > 150)  # That takes longer than a timeout.
        assert {line["status"] for node in nodes for line in lines(node)} == {"starting"}
        nodes.append(commands.qdpd("node", "plan.json", "--id", 4, "--device", "bus4", "--json"))
        last = [lines(node.ends_with(0))[-1] for node in nodes]
        summary = json.loads(listener.ends_with(0).out)
    assert [line["status"] for line in last] == 6 * ["settled"]
    assert [line["x"][0] for line in last] == pytest.approx(6 * [price_for(283.4)], rel=1e-8)
    assert sum(line["output"] for line in last) == pytest.approx(283.4, abs=1e-4)
    assert written[7] == 0
    assert (summary["status"], summary["x"]) == ("converged", pytest.approx([price_for(283.4)], rel=1e-7))
    assert summary["traffic"]["wire_bytes_total"] == bus.heard
    with open("pcap", "rb") as file:
        assert sum(len(packet) for _, packet in dpkt.pcap.Reader(file)) == bus.heard
    packets = qdpd_json("inspect", "run", "--frames")
    assert {len(packet["packet"]) // 2 for packet in packets if packet["kind"] == "frame"} == {4}
    assert qdpd_json("inspect", "run", "--verify")["verify"]["frames"] == 6 * summary["rounds"]
    watched = lines(watcher.ends_with(0))
    assert watched[-1]["status"] == "converged"
    assert any(line["status"] == "running" and line["round"] for line in watched)
    command("report", "run")
    assert "recording" in command("resume", "run", code=2).stderr


@pytest.mark.slow
def test_nodes_over_udp_follow_updates_and_take_back_one_that_restarts(commands):
    saved_plan("udp", algorithm={"period": 0.01})
    loopback_peers()

    def start(agent):
        words = "node", "plan.json", "--id", agent, "--peers", "peers.csv", "--json", "--follow"
        return commands.qdpd(*words, stdin=subprocess.PIPE, bufsize=0)

    def settled_on(demand):
        last = [(lines(node) or [{"status": None}])[-1] for node in nodes]
        prices = [line["x"][0] for line in last if line["status"] == "settled"]
        return prices == pytest.approx(6 * [price_for(demand)], rel=1e-6)

    nodes = list(map(start, IDS))
    wait_until(lambda: settled_on(283.4), 120)
    nodes[0].stdin.write(b'demand=1\n\n[3]\n{"demand": "high"}\n{"self": 1}\n\xff\n')
    for node in nodes:
        node.stdin.write(b'\xef\xbb\xbf{"demand": 320}\r\n')
        node.stdin.close()
    wait_until(lambda: settled_on(320), 120)
    assert [line.split()[1] for line in nodes[0].err.splitlines()] == ["1", "3", "4", "5", "6"]
    nodes[2].kill()
    wait_until(lambda: lines(nodes[1])[-1]["silent"] == [3] and lines(nodes[1])[-1]["status"] == "degraded")
    nodes[2] = start(3)
    nodes[2].stdin.write(b'{"demand": 320}\n')
    nodes[2].stdin.close()
    wait_until(lambda: settled_on(320), 120)
    nodes[0].send_signal(signal.SIGINT)
    nodes[0].ends_with(130)


@pytest.mark.slow
def test_private_nodes_over_udp_end_with_code_3_at_an_impossible_demand(commands):
    qdpd.plan("dispatch", algorithm={"period": 0.01}).save("plan.json", private=True)
    loopback_peers()
    assert "--cost" in command("node", "plan.json", "--id", 1, "--peers", "peers.csv", code=2).stderr
    for i, (c2, c1, pmin) in enumerate(zip(C2, C1, PMIN, strict=True), 1):
        Path(f"{i}.json").write_text(json.dumps({"c2": c2, "c1": c1, "pmin": pmin, "pmax": pmin + 5}))
    nodes = [commands.qdpd("node", "plan.json", "--id", i, "--peers", "peers.csv", "--cost", f"{i}.json") for i in IDS]
    for node in nodes:
        assert node.ends_with(3).out.splitlines()[-1].startswith("infeasible")


class Tap:
    """Stands between agents 1 and 2 on loopback, and keeps what agent 1 sends."""

    def __init__(self, plan, other=None):
        self.plans, self.peers, self.recorded, self.links = {1: plan, 2: other or plan}, loopback_peers(), [], {}
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.restart(1)
        self.restart(2)

    def restart(self, agent):
        if agent in self.links:
            self.links[agent].close()
        others = dict.fromkeys(IDS, self.socket.getsockname())
        self.links[agent] = open_udp(self.plans[agent], agent, others | {agent: self.peers[agent]})

    def pump(self):
        """Forwards datagrams until there are none, and returns the packets that agent 2 has accepted."""
        accepted = []
        while True:
            self.links[1].poll(time.monotonic() + 0.01, ())
            accepted += [data for data, _, _ in self.links[2].poll(time.monotonic() + 0.01, ())]
            if not select.select([self.socket], [], [], 0.01)[0]:
                return accepted
            datagram, source = self.socket.recvfrom(2000)
            self.recorded += [datagram] if source == self.peers[1] else []
            self.socket.sendto(datagram, self.peers[2 if source == self.peers[1] else 1])

    def deliver(self, packet):
        def attempt():
            self.links[1].send([([2], packet)])
            return packet in self.pump()

        wait_until(attempt)

    def close(self):
        for end in (self.socket, *self.links.values()):
            end.close()


@pytest.mark.slow
def test_udp_hides_packets_and_neither_reuses_a_nonce_nor_takes_a_replay_after_restarts():
    with closing(Tap(saved_plan("udp"))) as tap:
        for restarted in (1, 2, 1):
            tap.deliver(b"the same sixteen")
            tap.restart(restarted)
            tap.deliver(b"the same sixteen")
            for datagram in list(tap.recorded):
                tap.socket.sendto(datagram, tap.peers[2])
            assert tap.pump() == []
        sealed = [datagram for datagram in tap.recorded if any(datagram[2:6])]
    assert len({datagram[:6] for datagram in sealed}) < len(sealed)  # Counters repeat, and the keys must not.
    assert len({datagram[6:22] for datagram in sealed}) == len(sealed)
    assert not any(b"sixteen" in datagram for datagram in sealed)


def test_a_node_with_another_plan_file_is_refused_and_named():
    with closing(Tap(saved_plan("udp"), qdpd.plan("dispatch", link={"medium": "udp"}))) as tap:
        tap.links[1].send([([2], b"packet")])
        assert tap.pump() == []
        assert "agent 1 fail authentication" in tap.links[2].warning


@pytest.mark.slow
def test_nodes_that_reach_their_limits_at_once_are_never_settled():
    plan, statuses = qdpd.plan("dispatch"), set()
    costs = [{"c2": c2, "c1": c1, "pmin": pmin, "pmax": pmin + 5} for c2, c1, pmin in zip(C2, C1, PMIN, strict=True)]
    nodes = [qdpd.Node(plan, agent, cost) for agent, cost in enumerate(costs, 1)]
    for now in plan.period * np.arange(300):
        for node in nodes:
            for receivers, packet in node.send(now):
                for receiver in receivers:
                    nodes[receiver - 1].receive(packet, now)
            statuses.add(node.status)
    assert statuses & {"settled", "infeasible"} == {"infeasible"}


@pytest.mark.parametrize(("round_seconds", "rounds", "seconds"), [(2, 6, 12), (100, 0, 2.5)])
def test_a_node_that_is_ending_stays_through_slow_rounds_and_leaves_if_they_stop(
    round_seconds, rounds, seconds, monkeypatch
):
    node = SimpleNamespace(round=0, now=0.0)

    def step():
        node.now += 0.25
        node.round = node.now // round_seconds

    driver = field.Driver(SimpleNamespace(agents=6, timeout=3.0), node, SimpleNamespace(), print)
    monkeypatch.setattr(driver, "step", step)
    monkeypatch.setattr(field, "monotonic", lambda: node.now)
    driver.finish()
    assert (node.round, node.now) == (rounds, seconds)


def test_a_plan_with_a_key_is_its_owners_alone_and_replaces_only_a_plan():
    mask = os.umask(0o022)
    try:
        for medium, mode in (("serial", 0o644), ("udp", 0o600)):
            plan = saved_plan(medium)
            assert stat.S_IMODE(Path("plan.json").stat().st_mode) == mode
            assert bool(json.loads(Path("plan.json").read_text())["secret"]) == (medium == "udp")
    finally:
        os.umask(mask)
    Path("notes.json").write_text('{"mine": 1}')
    with pytest.raises(qdpd.InputError, match="is not a plan"):
        plan.save("notes.json")
    assert Path("notes.json").read_text() == '{"mine": 1}'


@pytest.mark.parametrize(
    "content",
    [
        b"1,127.0.0.1,7001\n2,127.0.0.2,7002",
        b"\xef\xbb\xbfID;Host;Port\r\n1;127.0.0.1;7001\r\n2;127.0.0.2;7002\r\n;;\r\n",
        "id\thost\tport\n1\t127.0.0.1\t7001\n2\t127.0.0.2\t7002\n".encode("utf-16"),
        b'# The plant\n\n"port","note","id","host"\n7002.0,K\xf6ln,2,"127.0.0.2"\n7001.0,,1,"127.0.0.1"\n',
        b"1, 127.0.0.1, 7001\n#2, 127.0.0.9, 7002\n2, 127.0.0.2, 7002\n",
        b"1   127.0.0.1  7001\n2   127.0.0.2  7002\n",
        b",id,host,port\n0,1,127.0.0.1,7001\n1,2,127.0.0.2,7002\n",
    ],
)
def test_a_peers_file_reads_the_same_however_it_was_saved(content):
    Path("peers").write_bytes(content)
    assert read_peers(Path("peers"), 2, [1, 2]) == {1: ("127.0.0.1", 7001), 2: ("127.0.0.2", 7002)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no row for agent 1"),
        ("1,127.0.0.1,7001", "no row for agent 2"),
        ("0,127.0.0.1,7001", "row 1: the id is '0'"),
        ("1,127.0.0.1,70000", "the port is '70000'"),
        ("1,127.0.0.1:7001", "the port is missing"),
        ("1,::1,7001", "IPv4"),
        ("1,127.0.1,7001\n2,127.0.0.1,7002", "IPv4"),
        ("1,127.0.0.1,7001\n1,127.0.0.1,7002", "row 2: agent 1 has a row already"),
        ("1,127.0.0.1,7001\n2,127.0.0.1,7001", "Give each its own"),
    ],
)
def test_a_bad_peers_file_is_refused_with_its_row(text, message):
    Path("peers").write_text(text)
    with pytest.raises(qdpd.InputError, match=message):
        read_peers(Path("peers"), 2, [1, 2])


@pytest.mark.slow
def test_bad_options_get_one_message():
    saved_plan("serial")
    qdpd.plan("dispatch").save("other.json")
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(loopback_peers()[1])
        for words, message in {
            "node plan.json --id 1": "either --device",
            "node plan.json --id 7 --device none": "agents 1 to 6",
            "node plan.json --id 1 --device none": "no such port",
            "node peers.csv --id 1 --device none": "is not a plan",
            "node other.json --id 1 --device none": "link.medium=serial",
            "node plan.json --id 1 --peers peers.csv": "link.medium=udp",
            "node other.json --id 1 --peers peer.csv": "Did you mean 'peers.csv'",
            "node other.json --id 1 --peers peers.csv": "not running already",
            "listen plan.json --out run": "either --device",
            "listen plan.json --device none --out run": "no such port",
            "listen plan.json --capture none --out run": "does not exist",
            "listen plan.json --capture peers.csv --out run": "no packet of this plan",
            "listen other.json --capture peers.csv --out run": "link.medium=serial",
        }.items():
            (line,) = command(*words.split(), code=2).stderr.splitlines()
            assert message in line
    assert not Path("run").exists()


@pytest.mark.slow
def test_a_capture_with_collisions_lists_repeats_and_requests_and_decodes_as_without():
    plan = saved_plan("serial")
    _, line = captured(plan, lambda count, packet: (b"\xfe\xfd\xfc", False) if count % 53 == 52 else (packet, True))
    summary, packets = listened(line)
    assert summary["status"] == "converged"
    assert summary["x"] == pytest.approx([price_for(283.4)], rel=1e-7)
    kinds = Counter(packet["kind"] for packet in packets)
    assert kinds["noise"] == line.count(b"\xfe\xfd\xfc")
    assert min(kinds["repeat"], kinds["request"]) > 10
    assert all(packet["codes"] for packet in packets if packet["hex"] and packet["round"] < summary["rounds"])
    parts = qdpd_json("inspect", "run")["ledger"]["parts"]
    assert sum(parts.values()) == len(line)
    assert parts["resent"] == sum(
        4 for packet in packets if packet["kind"] in ("repeat", "request") and not packet["hex"]
    )

    def codes(listing):
        return sorted((row["round"], row["agent"], row["codes"]) for row in listing if row["hex"] and row["round"] < 99)

    captured(plan)
    command("listen", "plan.json", "--capture", "line.bin", "--out", "clean")
    assert codes(packets) == codes(qdpd_json("inspect", "clean", "--frames"))


@pytest.mark.slow
@pytest.mark.parametrize("missed", [range(600, 601), range(600, 611), range(40)], ids=["one", "a burst", "the start"])
def test_a_listener_that_misses_frames_says_so_and_claims_no_answer(missed):
    _, line = captured(saved_plan("serial"), lambda count, packet: (b"" if count in missed else packet, True))
    summary, _ = listened(line, code=3)
    assert summary["status"] == "interrupted"
    assert ("missed a frame" if missed[0] else "before the nodes start") in summary["message"]
    assert summary["rounds"] <= missed[0] // 6


@pytest.mark.slow
def test_a_capture_with_a_restart_has_the_rounds_after_it():
    nodes, line = captured(saved_plan("serial"), restart_at=200)
    summary, packets = listened(line)
    assert summary["x"] == pytest.approx([price_for(283.4)], rel=1e-7)
    assert summary["traffic"]["discarded_bytes_total"] > 12 * 190
    assert summary["rounds"] <= nodes[3].round + 1
    assert max(link["wire_bits_per_second"] for link in qdpd_json("watch", "run")["links"]) < 9600
    assert len({packet["epoch"] for packet in packets if packet["codes"]}) > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "method", "link"),
    [
        ("diabetes", "nids", {}),
        ("dispatch", "admm", {"max_packet": 8}),
        ("diabetes", "self-tuning-admm", {"max_packet": 8}),
    ],
)
def test_a_listener_finds_x_with_other_methods_and_in_pieces(scenario, method, link):
    nodes, line = captured(saved_plan("serial", scenario, link, algorithm={"name": method}), seconds=2000)
    summary, _ = listened(line)
    assert summary["x"] == pytest.approx(nodes[1].x, rel=1e-5)
    command("report", "run")


@pytest.mark.slow
def test_a_listener_keeps_the_packets_of_nodes_that_do_not_wait():
    _, line = captured(saved_plan("serial", link={"wait": False}), seconds=5)
    summary, _ = listened(line)
    assert summary["rounds"] == 0
    assert "only its packets" in summary["message"]
