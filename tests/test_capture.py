"""The ledger against tcpdump, and `qdpd inspect --pcap` on the captures that users make."""

import gzip
import os
import re
import signal
import subprocess
from pathlib import Path

import dpkt
import pytest
from dpkt import pcapng
from lan_support import Meeting, capturing, epochs, make_lan
from msgspec import to_builtins
from support import Commands, qdpd, qdpd_json, settings, wait_until

from qdpd.analysis.capture.comparison import compare
from qdpd.analysis.saved import SavedRun
from qdpd.analysis.traffic.ledger import count_ledger
from qdpd.protocol.errors import InputError

ROUNDS, LINKS = 200, 12
SHORT = settings(stop__rounds=ROUNDS, stop__tolerance=0)


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A local run, and its packets on loopback."""
    folder, commands = tmp_path_factory.mktemp("recorded"), Commands()
    with pytest.MonkeyPatch.context() as patch, make_lan() as lan:
        patch.chdir(folder)
        alone = lan.alone()
        try:
            with capturing(commands, alone, "lo.pcap", "-i", "lo", "-s", "400", "portrange 7000-7005"):
                paced = ["--realtime", *settings(algorithm__period=0.005)]  # So that most packets hold one frame.
                qdpd("run", "dispatch", *SHORT, *paced, "--ports", "7000:7005", "--out", "run", prefix=alone.prefix)
        finally:
            commands.end_all()
    with (folder / "lo.pcap").open("rb") as file:
        return folder, [packet for _, packet in dpkt.pcap.Reader(file)]


def compared(recorded, path):
    run = SavedRun(recorded[0] / "run")
    return to_builtins(compare(run, count_ledger(run), Path(path)))


def rewritten(packets, link_type=1):
    with open("other.pcap", "wb") as file:
        writer = dpkt.pcap.Writer(file, linktype=link_type)
        for packet in packets:
            writer.writepkt(packet, 0)
    return "other.pcap"


def frame_packets(packets):
    """Where agent 1's frames are, away from the start."""
    return [i for i, packet in enumerate(packets) if len(packet) == 69 and packet[34:36] == (7000).to_bytes(2)][20:]


@pytest.mark.slow
def test_the_ledger_equals_what_tcpdump_itself_reads(recorded):
    folder, _ = recorded
    lines = subprocess.check_output(["tcpdump", "-enr", folder / "lo.pcap"], text=True, stderr=subprocess.DEVNULL)
    ends = {}
    for publisher, subscriber, end in re.findall(r"\.(700\d) > [\d.]+\.(\d+): .* seq \d+:(\d+),", lines):
        ends[publisher, subscriber] = int(end) - 1
    wire = sum(map(int, re.findall(r"length (\d+): ", lines)))
    found = qdpd_json("inspect", folder / "run", "--pcap", folder / "lo.pcap")
    assert found["traffic"]["tcp_payload_bytes_total"] == sum(ends.values())
    assert found["traffic"]["wire_bytes_total"] == pytest.approx(wire, rel=0.02)
    pcap = found["pcap"]
    assert pcap["ok"] and pcap["frames_equal"] == ROUNDS * LINKS
    assert pcap["wire_bytes"]["capture"] + pcap["later_bytes"] == wire


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link_type", "header"),
    [
        (0, b"\2\0\0\0"),
        (101, b""),
        (113, bytes(14) + b"\x08\0"),
        (276, b"\x08\0" + bytes(18)),
        (1, bytes(12) + b"\x81\0\0\7\x08\0"),
    ],
    ids=["bsd-loopback", "bare", "any", "any-v2", "vlan"],
)
def test_link_types_and_packets_seen_twice(recorded, link_type, header):
    twice = [header + packet[14:] for packet in recorded[1] for _ in range(2)]
    found, plain = compared(recorded, rewritten(twice, link_type)), compared(recorded, recorded[0] / "lo.pcap")
    assert found["ok"] and found["wire_bytes"] == plain["wire_bytes"]
    assert (found["frames_equal"], found["repeated_packets"]) == (ROUNDS * LINKS, len(recorded[1]))


@pytest.mark.slow
def test_gzipped_pcapng_with_two_link_types_and_a_torn_end(recorded):
    blocks = [pcapng.SectionHeaderBlockLE(), *(pcapng.InterfaceDescriptionBlockLE(linktype=each) for each in (101, 1))]
    for index, packet in enumerate(recorded[1]):
        blocks.append(pcapng.EnhancedPacketBlockLE(iface_id=index % 2, pkt_data=packet if index % 2 else packet[14:]))
    Path("both.pcapng.gz").write_bytes(gzip.compress(b"".join(map(bytes, blocks))[:-20], 1))
    found = compared(recorded, "both.pcapng.gz")
    assert found["ok"] and found["frames_equal"] == ROUNDS * LINKS


def test_headers_alone_give_the_bytes_and_no_frames(recorded):
    found = compared(recorded, rewritten(packet[:66] for packet in recorded[1]))
    assert found["ok"] and found["links_seen"] == LINKS
    assert {link["frames_equal"] for link in found["links"]} == {None}


def test_retransmitted_and_reordered_segments_count_once(recorded):
    packets = list(recorded[1])
    first, _, third, *later = frame_packets(packets)
    packets[first], packets[third] = packets[third], packets[first]
    for index in reversed(later[:40]):
        packets.insert(index + 1, packets[index][:18] + bytes([packets[index][18] ^ 0x80]) + packets[index][19:])
    found = compared(recorded, rewritten(packets))
    assert found["ok"] and found["frames_equal"] == ROUNDS * LINKS
    assert found["retransmitted_bytes"] == compared(recorded, recorded[0] / "lo.pcap")["retransmitted_bytes"] + 40 * 69


@pytest.mark.slow
def test_one_changed_bit_or_lost_packet_is_found(recorded):
    folder, packets = recorded
    index = frame_packets(packets)[0]
    changed = [*packets[:index], packets[index][:-1] + bytes([packets[index][-1] ^ 4]), *packets[index + 1 :]]
    done = qdpd("inspect", folder / "run", "--pcap", rewritten(changed), code=4)
    assert re.search(r"Link 1:[26]: the captured frame of round \d+ is not the one in the wire log", done.stderr)
    assert "dropped packets" in compared(recorded, rewritten(packets[:index] + packets[index + 1 :]))["problem"]
    assert "begun late" in compared(recorded, rewritten(packets[index:]))["problem"]
    no_acks = [packet for packet in packets if len(packet) > 66]
    assert "the capture weighs" in compared(recorded, rewritten(no_acks))["problem"]


def test_files_that_cannot_be_compared(recorded):
    Path("empty").touch()
    Path("text").write_text("12:00:00 IP 127.0.0.1.7000 > 127.0.0.1.40000: tcp 3\n")
    for path, cause in {
        "empty": "not a pcap",
        "text": "not a pcap",
        "absent": "Cannot read",
        ".": "Cannot read",
    }.items():
        with pytest.raises(InputError, match=cause):
            compared(recorded, path)
    with pytest.raises(InputError, match="holds none of this run's links"):
        compared(recorded, rewritten([bytes(60)]))
    with pytest.raises(InputError, match="link type 127"):
        compared(recorded, rewritten(recorded[1][:1], 127))


@pytest.mark.slow
def test_a_run_that_rolled_back_agrees_up_to_each_connections_last_count(commands):
    paced = settings(stop__rounds=300, stop__tolerance=0, algorithm__period=0.01)
    with make_lan() as lan:
        alone = lan.alone()
        with capturing(commands, alone, "lo.pcap", "-i", "lo", "-s", "400", "portrange 7000-7005"):
            words = ("run", "dispatch", *paced, "--realtime", "--ports", "7000:7005", "--out", "run")
            run = commands.qdpd(*words, prefix=alone.prefix)
            wait_until(Path("run/checkpoint.bin").exists)
            os.kill(epochs()[0].agents[0].pid, signal.SIGKILL)
            run.ends_with(0)
    found = qdpd_json("inspect", "run", "--pcap", "lo.pcap")
    assert found["epochs"] == 2 and found["pcap"]["frames_equal"] >= 300 * LINKS
    assert found["pcap"]["tcp_payload_bytes"]["capture"] == found["traffic"]["tcp_payload_bytes_total"]


@pytest.mark.slow
@pytest.mark.parametrize("links", [[], ["--plain-links"]], ids=["curve", "plain"])
def test_a_switch_sees_the_links_between_machines(commands, links):
    """Frames of float64 are larger than a segment here, and `-i any` shows each packet on two ports."""
    Path("wide.py").write_text(
        "class Cost:\n    dimension = 300\n    def __init__(self, i): self.i = i\n"
        "    def gradient(self, x): return x - self.i\n"
    )
    Path("wide.toml").write_text('[network]\ntopology = "ring"\nagents = 4\n[problem]\ncost = "wide.py:Cost"\n')
    with make_lan() as lan:
        left, right = lan.host(), lan.host()
        with capturing(commands, lan.switch, "any.pcap", "-i", "any", "-s", "9000", "not port 5555"):
            wide = ("wide.toml", *settings(stop__rounds=50, stop__tolerance=0, quantizer__range="none"))
            meeting = Meeting(commands, "coordinator", *wide, *links, host=left)
            meeting.result(*(meeting.join("--count", 2, "--plugin", "wide.py", host=each) for each in (left, right)))
    found = qdpd_json("inspect", "run", "--pcap", "any.pcap")["pcap"]
    assert (found["links_seen"], found["links_in_run"]) == (4, 8) and found["repeated_packets"] > 4 * 50
    assert found["tcp_payload_bytes"]["ledger"] == found["tcp_payload_bytes"]["capture"]
    assert found["wire_bytes"]["ledger"] == pytest.approx(found["wire_bytes"]["capture"], rel=0.02)
    assert found["frames_equal"] == (4 * 50 if links else 0)
    frame = bytes.fromhex(qdpd_json("inspect", "run", "--link", "2:3", "--rounds", "5:6")[0]["hex"])
    assert (frame[:64] in Path("any.pcap").read_bytes()) == bool(links)
