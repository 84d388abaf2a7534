"""The exported dissector in tshark, against `inspect --frames`. Captures are made in the tests' own namespaces."""

import base64
import json
import os
import random
import re
import shutil
import signal
import subprocess
from collections import Counter, defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import dpkt
import numpy as np
import pytest
from lan_support import Meeting, capturing, epochs, make_lan, need
from support import Commands, qdpd_json, settings, wait_until
from support import qdpd as command
from test_format_page import Moody, table
from test_line import captured

import qdpd
from qdpd.analysis.capture.wireshark import write_dissector

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
PORTS = "--ports", "7000:7002"  # Wireshark has dissectors of its own for these.


def tshark(capture, *options, lua="qdpd.lua"):
    """Some builds of tshark run no Lua as root, so root's tests run it as nobody, on copies of the files."""
    need("tshark")
    with TemporaryDirectory() as home:
        os.chmod(home, 0o755)
        for source, name in ((capture, "capture"), (lua, "qdpd.lua")):
            os.chmod(shutil.copy(source, Path(home, name)), 0o644)
        words = "tshark", "-n", "-X", "lua_script:qdpd.lua", "-r", "capture", *options
        user = {} if os.getuid() else {"user": 65534, "group": 65534, "extra_groups": []}
        environment = {"HOME": home, "PATH": os.environ["PATH"]}
        done = subprocess.run(words, capture_output=True, encoding="utf-8", cwd=home, env=environment, **user)
    assert (done.returncode, done.stderr, re.findall("Lua Error.*", done.stdout)[:1]) == (0, "", [])
    return done.stdout


def messages(capture, *options, **lua):
    """Returns each message's fields by their short names, with the labels of its codes under `labels`."""
    found = []
    for message in ElementTree.fromstring(
        tshark(capture, "-T", "pdml", "-J", "qdpd _ws.lua", *options, **lua)
    ).iterfind(".//proto"):
        if message.get("name") == "qdpd":
            fields = {field.get("name").removeprefix("qdpd."): field.get("show") for field in message.iter("field")}
            labels = [field.get("showname") for field in message.iterfind(".//field[@name='qdpd.code']")]
            found.append({key: int(text) if text.isdigit() else text for key, text in fields.items()})
            found[-1] |= {"labels": labels, "summary": message.get("showname")}
            if "codes" in fields:
                found[-1] |= {
                    "codes": list(map(int, fields["codes"].split())),
                    "frame": message.find("field[@name='qdpd.frame']").get("value"),
                }
    return found


def by_link(found):
    """Returns each link's (count, frame, codes), in order and without retransmissions."""
    links = defaultdict(list)
    for message in found:
        if message.get("kind") == "frame" and "codes" in message:
            links[message["sender"], message.get("receiver")].append(
                (message["count"], message["frame"], message["codes"])
            )
    return links


def listed(frames, sender, receiver):
    own = [frame for frame in frames if (frame["agent"], frame.get("receiver", receiver)) == (sender, receiver)]
    return [(int(frame["hex"][0], 16) // 4, frame["hex"], frame["codes"]) for frame in own]


def assert_all_frames_are_shown(found, frames, links=4):
    assert not [message for message in found if "undecoded" in message]
    assert len(by_link(found)) == links
    for link, own in by_link(found).items():
        expected = listed(frames, *link)
        assert expected and own[: len(expected)] == expected


def assert_nothing_is_wrong(found, frames):
    """Whatever is decoded is a frame of that sender, and of that round if one is shown."""
    known = {(frame["agent"], frame["hex"], *frame["codes"], k) for frame in frames for k in (frame["round"], None)}
    for message in (message for message in found if "codes" in message):
        assert (message["sender"], message["frame"], *message["codes"], message.get("round")) in known


def scenario(n=2, rounds=40):
    np.savetxt("rows.csv", table(n), delimiter=",", header=",".join([*(f"a{i}" for i in range(n)), "y"]), comments="")
    Path("three.toml").write_text(
        f'[network]\ntopology = "path"\nagents = 3\n[stop]\nrounds = {rounds}\ntolerance = 0\n'
        '[problem]\ncost = "least-squares"\ndata = "rows.csv"\ntarget = "y"\nintercept = false\nl2 = 0.1\n'
    )
    return "three.toml"


def record(commands, *arguments, during=lambda: None):
    """Runs on a loopback of its own, exports the dissector, and returns the frames of the log."""
    with make_lan() as lan:
        alone = lan.alone()
        with capturing(commands, alone, "lo.pcap", "-i", "lo", "-s", "9000", "portrange 7000-7005"):
            run = commands.qdpd("run", *arguments, "--out", "run", prefix=alone.prefix)
            during()
            run.ends_with(0)
    write_dissector(Path("run"), Path("qdpd.lua"))
    return [dict(frame) for frame in qdpd.load("run").frames()]


@pytest.fixture(scope="module", params=["radix", "arithmetic"])
def over_tcp(request, tmp_path_factory):
    """A run whose round 0 has two frames. Returns its folder, its frames and its packets."""
    folder, commands = tmp_path_factory.mktemp("tcp"), Commands()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        keys = settings(algorithm__dual_start="paper", quantizer__levels=68, quantizer__packing=request.param)
        try:
            frames = record(commands, scenario(1), *keys, *PORTS)
        finally:
            commands.end_all()
    with (folder / "lo.pcap").open("rb") as file:
        return folder, frames, [packet for _, packet in dpkt.pcap.Reader(file)]


def written(packets, link_type=1):
    with open("other.pcap", "wb") as file:
        writer = dpkt.pcap.Writer(file, 2**16, link_type)
        for index, packet in enumerate(packets):
            writer.writepkt(bytes(packet), index / 1000)
    return "other.pcap"


def resegmented(packets, sizes):
    """Yields each connection's bytes from its sender, cut afresh into segments of these sizes, after a SYN."""
    streams, firsts, chance = defaultdict(dict), {}, random.Random(0)
    for packet in packets:
        segment = dpkt.ethernet.Ethernet(packet).data.data
        if segment.sport < 7010 and segment.data:
            firsts.setdefault(segment.dport, packet)
            streams[segment.dport].setdefault(segment.seq, segment.data)
    for port, first in firsts.items():
        data, at, cut = b"".join(streams[port].values()), 0, [dpkt.ethernet.Ethernet(first)]
        opening = cut[0].data.data
        opening.seq, opening.flags, opening.data = 2**32 - 201, opening.flags | dpkt.tcp.TH_SYN, b""
        while at < len(data):
            cut.append(packet := dpkt.ethernet.Ethernet(first))
            packet.data.data.seq = (at - 200) % 2**32  # Sequence numbers wrap around on the way.
            packet.data.data.data = data[at : at + chance.choice(sizes)]
            at += len(packet.data.data.data)
        for packet in cut:
            packet.data.sum = 0  # dpkt then works out the length afresh.
        yield cut


def test_the_command_shows_a_run_over_zeromq_by_name(over_tcp):
    folder, frames, _ = over_tcp
    assert "lua_script:qdpd.lua" in command("export", folder / "run", "--wireshark", "qdpd.lua").stdout
    found = messages(folder / "lo.pcap")
    assert_all_frames_are_shown(found, qdpd_json("inspect", folder / "run", "--frames"))
    assert_nothing_is_wrong(found, frames)
    x, dual = next(frame["codes"] for frame in frames if (frame["agent"], frame["round"]) == (2, 7))
    listing = tshark(folder / "lo.pcap", "-2", "-Y", "qdpd.sender == 2 && qdpd.round == 7")
    assert f"2 → 3 round 7: x[1] = {x}, lambda[1] = {dual}" in listing
    assert {message["kind"] for message in found} <= {"frame", "handshake", "segment", "early", "duplicate"}


def test_frames_that_tcp_has_split_joined_reordered_or_sent_twice(over_tcp):
    folder, frames, packets = over_tcp
    changed = []
    for segments in resegmented(packets, [1, 2, 3, 5, 23]):
        for index in range(3, len(segments) - 1, 5):
            segments[index : index + 2] = segments[index + 1], segments[index]
        changed += [segment for index, segment in enumerate(segments) for _ in range(1 + (index % 7 == 0))]
    for preference in ("FALSE", "TRUE"):
        found = messages(written(changed), "-o", f"tcp.reassemble_out_of_order:{preference}", lua=folder / "qdpd.lua")
        assert_all_frames_are_shown(found, frames)


def test_a_capture_that_begins_late_lacks_packets_or_is_cut_shows_nothing_wrong(over_tcp, request):
    folder, frames, packets = over_tcp
    remembers, chance = "arithmetic" in request.node.name, random.Random(1)
    for harmed in (
        packets[len(packets) * 2 // 3 :],
        [packet for index, packet in enumerate(packets) if index < len(packets) / 2 or chance.random() > 0.2],
        [segment for segments in resegmented(packets, [3, 4, 8, 9]) for segment in segments[-15:]],
    ):
        found = messages(written(harmed), lua=folder / "qdpd.lua")
        assert_nothing_is_wrong(found, frames)
        unnumbered = [message for message in found if message.get("kind") == "frame" and "round" not in message]
        assert unnumbered and any("codes" in message for message in unnumbered) != remembers
        assert all(("codes" in message) != ("undecoded" in message) for message in unnumbered)
    subprocess.run(["editcap", "-s", "68", folder / "lo.pcap", "cut.pcap"], check=True)
    found = messages("cut.pcap", lua=folder / "qdpd.lua")
    assert not by_link(found) and "snap length" in Counter(message["summary"] for message in found).most_common(1)[0][0]


UDP, LONG, LOSSY = {"link__medium": "udp"}, {"quantizer__range": "none"}, {"link__loss": 0.15}


@pytest.mark.parametrize(
    ("n", "keys", "kinds"),
    [
        (20, LONG | LOSSY | {"algorithm__name": "edge-admm"}, {"request", "repeat"}),
        (2, {"link__wait": "false", "quantizer__packing": "arithmetic"}, set()),
        (2, UDP | LOSSY | {"algorithm__name": "alternating-admm", "quantizer__packing": "arithmetic"}, {"request"}),
        (100, UDP | LONG | LOSSY, {"piece", "request", "repeat"}),
        (100, UDP | LONG | {"link__wait": "false"}, {"piece"}),
    ],
    ids=["tcp by link", "tcp with no waiting", "udp in turns", "udp in pieces", "udp in pieces with no waiting"],
)
def test_links_that_lose_packets_or_have_their_own_frames(commands, n, keys, kinds):
    frames = record(commands, scenario(n, 20 if n < 100 else 8), *settings(**keys), *PORTS)
    found = messages("lo.pcap")
    assert_all_frames_are_shown(found, frames)
    assert kinds <= {message["kind"] for message in found}
    for message in (message for message in found if message["kind"] == "request"):
        assert "retransmit request" in message["summary"] and message.get("asked") in (None, message["receiver"])
    if keys.items() >= LONG.items():
        first = next(message for message in found if message["labels"])
        values = next(frame["decoded"] for frame in frames if frame["hex"] == first["frame"])
        assert [float(label.split(" = ")[1]) for label in first["labels"]] == values


def test_the_links_of_a_coupled_problem_have_layouts_of_their_own(commands):
    frames = record(commands, "grid", *settings(**UDP, stop__rounds=5, stop__tolerance=0), *PORTS)
    assert_all_frames_are_shown(messages("lo.pcap"), frames, 6)


def test_datagrams_that_are_missing_duplicated_or_damaged(commands):
    frames = record(commands, scenario(), *settings(**UDP, algorithm__dual_start="paper"), *PORTS)
    with open("lo.pcap", "rb") as file:
        packets, chance = [packet for _, packet in dpkt.pcap.Reader(file)], random.Random(2)
    assert_all_frames_are_shown(messages(written(packet for packet in packets for _ in range(2))), frames)
    for gap in (9, 16):
        found = messages(written(packets[:40] + packets[40 + gap :]))
        assert_nothing_is_wrong(found, frames)
        assert sum("codes" in message for message in found) >= len(packets) - gap - 8
    noise = [
        packet[:42] + bytes(byte ^ chance.getrandbits(8) * (chance.random() < 0.2) for byte in packet[42:])
        for packet in packets
    ]
    assert sum("undecoded" in message for message in messages(written(noise))) > 20


def test_arithmetic_codes_are_followed_through_a_rollback(commands):
    def kill_one():
        wait_until(Path("run/checkpoint.bin").exists)
        os.kill(epochs()[0].agents[0].pid, signal.SIGKILL)

    keys = settings(quantizer__packing="arithmetic", algorithm__period=0.01)
    frames = record(commands, scenario(rounds=150), *keys, "--realtime", *PORTS, during=kill_one)
    assert epochs()[1].round > 0
    found = [message for message in messages("lo.pcap") if message.get("kind") == "frame"]
    assert_nothing_is_wrong([message for message in found if message["round"] < 150], frames)
    assert len({(message["sender"], message["round"]) for message in found if "codes" in message}) >= 3 * 150


@pytest.mark.parametrize("medium", ["zeromq", "udp"])
def test_encrypted_links_are_labelled_and_the_dissector_holds_no_secret(commands, medium):
    with make_lan() as lan:
        host = lan.host()
        with capturing(commands, host, "lo.pcap", "-i", "lo", "-s", "9000", "not port 5555"):
            meeting = Meeting(commands, "coordinator", scenario(rounds=10), *settings(link__medium=medium), host=host)
            secret = meeting.token.secret
            meeting.result(meeting.join("--count", 3, host=host))
    meeting.token_file.unlink()
    write_dissector(Path("run"), Path("qdpd.lua"))
    assert secret.hex() not in (text := Path("qdpd.lua").read_text()) and '["seed"]' not in text
    found = messages("lo.pcap")
    assert not [message for message in found if message.keys() & {"count", "codes", "undecoded"}]
    encrypted = Counter((message["sender"], message["receiver"]) for message in found if message["kind"] == "encrypted")
    assert encrypted.keys() == {(1, 2), (2, 1), (2, 3), (3, 2)} and min(encrypted.values()) >= 10


def test_a_listener_writes_a_pcap_of_a_noisy_bus():
    plan = qdpd.plan("dispatch", link={"medium": "serial"}, quantizer={"packing": "arithmetic"})
    plan.save("plan.json")
    _, line = captured(plan, lambda count, packet: (b"\xfe\xfd\xfc", False) if count % 53 == 52 else (packet, True), 90)
    command("listen", "plan.json", "--capture", "line.bin", "--out", "run", "--pcap", "run/line.pcap")
    with open("run/line.pcap", "rb") as file:
        records = [packet for _, packet in dpkt.pcap.Reader(file)]
    assert b"".join(records) == line
    command("export", "run", "--wireshark", "qdpd.lua")
    write_dissector(Path("plan.json"), Path("plan.lua"))
    assert Path("qdpd.lua").read_bytes() == Path("plan.lua").read_bytes()
    found, packets = messages("run/line.pcap", "-2"), qdpd_json("inspect", "run", "--frames")
    assert {"noise", "request", "repeat", "hello", "told", "checksum"} < {packet["kind"] for packet in packets}
    lost_rounds = [packet for index, packet in enumerate(records) if not 300 <= index < 324]
    lost_rounds.insert(300, b"\xfe" * 96)  # Noise at the listener alone hides four rounds, which no count shows.
    assert "not decoded" in tshark(written(lost_rounds[:330], 147)).splitlines()[-1]
    for message, packet in zip(found, packets, strict=True):
        assert (message.get("sender", 0), message["kind"].replace("digest", "told")) == (
            packet["agent"],
            packet["kind"],
        )
        if packet["codes"]:
            assert [message[key] for key in ("codes", "round", "epoch")] == [
                packet["codes"],
                packet["round"],
                packet["epoch"],
            ]
    assert "File exists" in command("listen", "plan.json", "--capture", "line.bin", "--pcap", "plan.lua", code=2).stderr
    command("listen", "plan.json", "--capture", "plan.lua", "--out", "none", "--pcap", "none.pcap", code=2)
    assert not [*Path().glob("none*"), *Path().glob("runs/*")]
    assert Path("qdpd.lua").read_bytes() == Path("plan.lua").read_bytes()


def datagram(sender, receiver, data):
    udp = dpkt.udp.UDP(sport=7100 + sender, dport=7100 + receiver, ulen=8 + len(data), data=data)
    return dpkt.ethernet.Ethernet(data=dpkt.ip.IP(src=b"\x7f\0\0\1", dst=b"\x7f\0\0\1", p=17, data=udp))


def exchanged(plan, rounds):
    """Runs nodes in simulated time, and returns what they send as (sender, receivers, packet)."""
    nodes, sent, now = [qdpd.Node(plan, agent) for agent in range(1, plan.agents + 1)], [], 0.0
    while min(node.round for node in nodes) <= rounds:
        now += plan.period / 2
        for node in nodes:
            for receivers, packet in node.send(now):
                sent.append((node.agent, receivers, packet))
                for receiver in receivers:
                    nodes[receiver - 1].receive(packet, now)
    return sent


@pytest.mark.parametrize(
    ("n", "method", "quantizer", "link"),
    [
        (5, "qdpd", {"levels": 68, "packing": "prefix"}, {"medium": "serial"}),
        (5, "qdpd", {"levels": 5, "packing": "fixed"}, {"max_packet": 8}),
        (40, "qdpd", {"levels": 11}, {"medium": "serial", "max_packet": 12}),
        (70, "qdpd", {"levels": 3}, {}),
        (2, "qdpd", {"levels": 2**52 - 1}, {"medium": "serial"}),
        (5, "qdpd", {"levels": 2000, "packing": "arithmetic"}, {}),
        (20, "choco", {"range": "top-k", "keep": 3}, {"medium": "serial"}),
        (20, "qdpd", {"range": "top-k", "keep": 8}, {}),
        (20, "lead", {"range": "rand-k", "keep": 4}, {"medium": "serial"}),
        (7, "qdpd", {"range": Moody, "levels": 5, "packing": "arithmetic"}, {"medium": "serial"}),
        (3, "edge-admm", {}, {"medium": "serial"}),
        (3, "edge-admm", {"packing": "arithmetic"}, {}),
    ],
)
def test_nodes_on_a_bus_or_on_sockets_of_their_own(n, method, quantizer, link):
    rows = table(n)
    tables = {
        "network": {"topology": "path", "agents": 3},
        "problem": {"cost": "least-squares", "data": (rows[:, :n], rows[:, n]), "intercept": False, "l2": 0.1},
        "algorithm": {"name": method},
        "quantizer": quantizer,
        "link": link,
    }
    (plan := qdpd.plan(**tables)).save("plan.json")
    frames = [
        dict(frame) for frame in qdpd.run(**tables, stop={"rounds": 12, "tolerance": 0}, engine="memory").frames()
    ]
    options = write_dissector(Path("plan.json"), Path("qdpd.lua")).replace("FIRST-LAST", "7101-7103").split()
    sent = exchanged(plan, 12)
    if plan.wire.is_bus:
        found = messages(written([packet for *_, packet in sent], 147))
    else:
        found = messages(written(datagram(i, j, packet) for i, near, packet in sent for j in near), *options)
        found = [message for message in found if "receiver" in message or message.get("sender") != 2]
    assert_all_frames_are_shown(found, frames, 4 if method == "edge-admm" else 3 if plan.wire.is_bus else 2)
    for frame, message in zip(
        frames[::3], (m for m in found if m["kind"] == "frame" and m["sender"] == 1), strict=False
    ):
        if "indices" in frame:
            shown = [label[label.index("[") + 1 : label.index("]")] for label in message["labels"]]
            assert shown == ["?" if method == "lead" else str(index + 1) for index in frame["indices"]]


def test_nodes_over_udp_are_labelled_as_encrypted_and_their_key_stays_out(commands):
    qdpd.plan(scenario(), link={"medium": "udp"}, algorithm={"period": 0.01}).save("plan.json")
    Path("peers.csv").write_text("".join(f"{i},127.0.0.1,{7100 + i}\n" for i in (1, 2, 3)))
    with make_lan() as lan:
        alone = lan.alone()
        with capturing(commands, alone, "lo.pcap", "-i", "lo", "-s", "400"):
            words = "node", "plan.json", "--peers", "peers.csv", "--id"
            nodes = [commands.qdpd(*words, i, prefix=alone.prefix) for i in (1, 2, 3)]
            wait_until(lambda: all("moving" in node.out or "settled" in node.out for node in nodes))
            for node in nodes:
                node.kill()
    assert "-d udp.port==" in command("export", "plan.json", "--wireshark", "qdpd.lua").stdout
    secret, text = json.loads(Path("plan.json").read_text())["secret"], Path("qdpd.lua").read_text()
    assert secret not in text and base64.b64decode(secret).hex() not in text
    listing = tshark(
        "lo.pcap",
        "-d",
        "udp.port==7101-7103,qdpd",
        "-Y",
        "!icmp",
        "-T",
        "fields",
        "-e",
        "udp.srcport",
        "-e",
        "_ws.col.Info",
    )
    assert set(listing.splitlines()) == {
        f"710{i}\t{i} {kind}" for i in (1, 2, 3) for kind in ("handshake", "encrypted")
    }


def test_names_stay_text():
    name = 'é"]]\\\n os.exit(3) --%s\0'
    qdpd.plan("dispatch", link={"medium": "serial"}).save("plan.json")
    text = Path("plan.json").read_text().replace('"names":["1"', f'"names":[{json.dumps(name)}')
    Path("plan.json").write_text(text.replace('"lambda"', json.dumps(name)))
    plan = qdpd.Plan.load("plan.json")
    write_dissector(Path("plan.json"), Path("qdpd.lua"))
    shown = tshark(written(plan.wire.packets(1, False, 0, bytes([0b00011000])), 147), "-V")
    assert shown.count('é"]]\\? os.exit(3) --%s?') == 3


def test_it_replaces_only_a_dissector_and_refuses_what_cannot_be_captured():
    qdpd.plan("dispatch").save("plan.json")
    qdpd.run("dispatch", stop={"rounds": 5, "tolerance": 0}, engine="memory", out="memory")
    Path("mine.lua").write_text("-- A Wireshark dissector of my own")
    os.symlink("nowhere", "link.lua")
    for _ in range(2):
        write_dissector(Path("plan.json"), Path("qdpd.lua"))
    for source, target, cause in (
        *(("plan.json", target, "did not write it") for target in ("mine.lua", "link.lua", "plan.json", ".")),
        ("plan.json", "no/such.lua", "Cannot write"),
        ("mine.lua", "new.lua", "is not a plan"),
        ("memory", "new.lua", "no sockets"),
        (".", "new.lua", "run.json"),
    ):
        with pytest.raises(qdpd.InputError, match=cause):
            write_dissector(Path(source), Path(target))
    assert Path("mine.lua").read_text() == "-- A Wireshark dissector of my own" and not Path("new.lua").exists()
    command("run", scenario(rounds=3), *settings(link__medium="serial"), "--out", "bus")
    assert "only with its token" in command("export", "bus", "--wireshark", "new.lua", code=2).stderr
