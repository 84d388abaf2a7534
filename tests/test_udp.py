"""Datagrams: their guards on loopback, and real losses in namespaces."""

import socket
import time
from contextlib import ExitStack, closing
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from lan_support import Meeting, capturing, local_run, make_lan
from support import qdpd, qdpd_json, settings

from qdpd import plan as make_plan
from qdpd.agent.build import build_coding, build_delivery
from qdpd.agent.links import udp
from qdpd.agent.links.link import Framing, IpAddress, LinkSetup
from qdpd.agent.links.udp import UdpLink
from qdpd.agent.plugins.loading import Plugins
from qdpd.protocol.coding.stream import Stream
from qdpd.protocol.delivery.base import Carrier, RetransmitTiming

UDP = settings(link__medium="udp")


class Tapped(ExitStack):
    """Agent 1's datagrams for agent 2 go to the test, which may pass on what it likes."""

    def __init__(self, encrypted, epochs=(1, 1)):
        super().__init__()
        self.tap = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.tap.bind(("127.0.0.1", 0))
        self.tap.settimeout(30)
        self.sender, self.receiver = (
            self.enter_context(
                closing(UdpLink(IpAddress(), LinkSetup(bytes(32), epoch, agent, Framing(2, 20, False, encrypted))))
            )
            for agent, epoch in enumerate(epochs, 1)
        )
        self.address = "127.0.0.1", self.receiver.port
        self.receiver.connect({1: ("127.0.0.1", self.sender.port)}, 1)
        self.sender.connect({2: self.tap.getsockname()}, 1)

    def datagram(self, packet):
        self.sender.send([([2], packet)])
        return self.tap.recv(2000)

    def taken(self, datagram):
        self.tap.sendto(datagram, self.address)
        return [packet for packet, _, _ in self.receiver.poll(time.monotonic() + 30, ())]


@pytest.mark.parametrize("encrypted", [False, True])
def test_replays_altered_datagrams_and_those_of_another_epoch_are_refused(encrypted):
    with Tapped(encrypted) as link, Tapped(encrypted, epochs=(2, 1)) as later:
        first, second = link.datagram(b"a secret code"), link.datagram(b"another")
        assert (b"a secret code" in first, len(first)) == (not encrypted, 6 + 13 + (16 if encrypted else 4))
        for bit in range(8 * len(first)):
            assert link.taken((int.from_bytes(first) ^ 1 << bit).to_bytes(len(first))) == []
        assert link.taken(later.datagram(b"a secret code")) == []
        assert [link.taken(each) for each in (first, first, second, first)] == [
            [b"a secret code"],
            [],
            [b"another"],
            [],
        ]
        assert link.receiver.strangers == 8 * len(first) + 3


@pytest.mark.parametrize("encrypted", [False, True])
def test_no_bytes_are_taken_for_a_datagram(encrypted):
    with Tapped(encrypted) as link:

        @given(st.binary(max_size=40), st.booleans())
        def refuses(data, names_a_neighbour):
            assert link.taken(b"\0\1" * names_a_neighbour + data) == []

        refuses()


@pytest.mark.parametrize("paced", [True, False])
def test_pacing_gets_a_frame_of_800_kb_through_the_usual_receive_buffer(monkeypatch, paced):
    """The sockets are real. The clock is simulated, and by it the receiver reads only every 20 ms."""
    monkeypatch.setattr(udp, "_BUFFER_BYTES", 212_992 // 2)  # Linux doubles what it is asked for.
    setups = [LinkSetup(bytes(32), 1, agent, Framing(2, 800_000, True, False)) for agent in (1, 2)]
    pieces, taken = [index.to_bytes(2) * 725 for index in range(554)], []
    clock = SimpleNamespace(now=1.0, read_at=1.0)

    def wait(deadline):
        clock.now = deadline if paced else clock.now + 1e9
        if paced and clock.now >= clock.read_at + 0.02:
            clock.read_at = clock.now
            taken.extend(receiver.poll(0.0, ()))

    with closing(UdpLink(IpAddress(), setups[0])) as sender, closing(UdpLink(IpAddress(), setups[1])) as receiver:
        sender.connect({2: ("127.0.0.1", receiver.port)}, 1)
        receiver.connect({1: ("127.0.0.1", sender.port)}, 1)
        monkeypatch.setattr(udp, "time", SimpleNamespace(monotonic=lambda: clock.now))
        monkeypatch.setattr(sender, "_receive", wait)
        sender.send([([2], piece) for piece in pieces])
        taken += receiver.poll(0.0, ())
    assert ([packet for packet, _, _ in taken] == pieces) == paced


@cache
def wide_plan():
    return make_plan("diabetes")._contents.plan


@pytest.mark.slow
@examples(max_examples=300, deadline=None)
@given(
    st.lists(st.tuples(st.booleans(), st.binary(max_size=12), st.sampled_from([None, 2, 3])), max_size=8), st.booleans()
)
def test_no_packet_that_passes_a_links_check_makes_the_delivery_raise(packets, in_pieces):
    plan = wide_plan()
    coding, values = build_coding(plan, Plugins()), dict.fromkeys(plan.layout.sizes, np.ones(plan.dimension))
    for key in (None, b""):
        carrier = Carrier(RetransmitTiming(1.0), key, 2 if in_pieces else None)
        delivery = build_delivery(plan, Stream(1, (2,), plan.layout), coding, carrier)
        delivery.send(delivery.encoder.write(values, (), np.random.default_rng(0))[0], 0.0)
        for now, (is_request, body, sender) in enumerate(packets):
            ready = delivery.receive(bytes([is_request]) + body, sender, now)
            assert ready is None or (ready == 2 and delivery.queues[2][-1][0])
            assert all(receivers and data for receivers, data in delivery.retransmissions(now))


@pytest.fixture
def lan():
    with make_lan() as made:
        yield made


@pytest.mark.slow
@pytest.mark.parametrize("links", [[], ["--plain-links"]], ids=["encrypted", "plain"])
def test_a_fifth_dropped_by_the_kernel_changes_no_code_and_is_counted(commands, lan, links):
    home, hosts = lan.host(), [lan.host() for _ in range(6)]
    for host in hosts:
        host.drop("meta l4proto udp numgen random mod 100 < 20")
    with capturing(commands, lan.switch, "all.pcap", "-i", "any", "udp"):
        meeting = Meeting(commands, "coordinator", "dispatch", *UDP, *links, host=home)
        summary = meeting.result(*(meeting.join("--id", i, host=host) for i, host in enumerate(hosts, 1)))
    traffic, dropped = summary["traffic"], sum(host.dropped() for host in hosts)
    assert summary["digest"] == local_run("dispatch")["digest"]
    assert traffic["packets_lost"] == pytest.approx(dropped, rel=0.01) and dropped > 0.17 * traffic["packets_sent"]
    found = qdpd_json("inspect", "run", "--verify", "--pcap", "all.pcap")["pcap"]
    assert found["wire_bytes"]["capture"] == found["wire_bytes"]["ledger"] == traffic["wire_bytes_total"]
    assert (found["links_seen"], found["frames_equal"]) == (12, 12 * summary["rounds"] * len(links))
    assert "agrees with the ledger" in qdpd("inspect", "run", "--pcap", "all.pcap").stdout
    with open("all.pcap", "r+b") as capture:
        capture.truncate(len(capture.read()) // 2)
    assert "ended early" in qdpd("inspect", "run", "--pcap", "all.pcap", code=4).stderr


@pytest.mark.slow
def test_long_frames_are_split_to_fit_the_mtu(commands, lan):
    host = lan.alone()
    host.run("ip link set lo mtu 200")
    host.drop("ip frag-off & 0x3fff != 0")
    host.run("nft add rule ip test input meta l4proto udp numgen random mod 100 < 10 drop")
    run = ("cancer", *settings(quantizer__range="none", network__agents=4, stop__rounds=10, stop__tolerance=0))
    with capturing(commands, host, "lo.pcap", "-i", "lo", "udp"):
        summary = qdpd_json("run", *run, *UDP, "--out", "run", prefix=host.prefix)
    assert (summary["digest"], host.dropped()) == (local_run(*run)["digest"], 0)
    found = qdpd_json("inspect", "run", "--pcap", "lo.pcap")["pcap"]
    assert (
        found["packets"]["capture"] >= 10 * 8 * 4
        and found["wire_bytes"]["capture"] <= 214 * found["packets"]["capture"]
    )
