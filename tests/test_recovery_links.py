"""Links are harmed inside a network namespace that each test makes. Agent i publishes on port 7000 + i."""

import sys

import pytest
import zmq
from faults_support import Live, Namespace, assert_unharmed, epochs, linux_only, resume, scenario
from support import ROOT, qdpd_json, wait_until, zeromq_link

from qdpd.agent.links.sockets import Monitor, agent_context

pytestmark = linux_only

MOCK_PUBLISHER = """
import zmq
from zmq.auth.thread import ThreadAuthenticator

class Anyone(ThreadAuthenticator):
    def _authenticate_plain(self, *_):
        return True, b""

context = zmq.Context()
authenticator = Anyone(context)
authenticator.start()
mock = context.socket(zmq.XPUB)
mock.plain_server = True
mock.bind("tcp://127.0.0.1:7100")
print("bound", flush=True)
while mock.recv() != b"\\1":
    pass
for message in (b"", bytes(500), bytes(100_000)):
    mock.send(message)
while mock.recv() != b"\\0":
    pass
authenticator.stop()
"""


@pytest.fixture
def net(commands):
    namespace = Namespace(commands, "--net")
    namespace.run("ip", "link", "set", "lo", "up")
    return namespace


def started(commands, net, **changes):
    scenario(**changes)
    return Live(commands, "--ports", "7001:7004", prefix=net.prefix).goes_on()


def cut(net, end, port):
    if not net.run("ss", "--kill", "--no-header", "--tcp", "state", "established", end, "=", f":{port}"):
        pytest.skip("this kernel cannot close a connection from outside")


@pytest.mark.slow
def test_cut_links_heal_by_replay_and_the_ledger_adds_up(commands, net):
    live = started(commands, net, algorithm={"name": "alternating-admm"})
    cut(net, "dport", 7001)
    live.goes_on()
    cut(net, "sport", 7002)
    live.goes_on()
    net.filter("tcp flags rst drop")  # Only the reader learns of this cut.
    cut(net, "dport", 7003)
    live.goes_on()
    net.filter()
    net.run("ip", "link", "set", "lo", "down")
    net.run("sh", "-c", "sleep 0.3; ip link set lo up")
    summary = live.goes_on().interrupt()
    assert_unharmed(summary)
    assert (summary["epochs"], summary["traffic"]["refused_frames"]) == (1, 0)

    links = qdpd_json("inspect", "run")["ledger"]["links"]
    for link in links:
        assert len(link["connections"]) == (1 if link["from"] == 4 else 2)
        assert min(link["parts"].values()) >= 0
        assert sum(link["parts"].values()) == pytest.approx(link["wire_bytes"])
    assert sum(link["parts"]["resent"] for link in links) == summary["traffic"]["resent_bytes_total"] > 0


@pytest.mark.slow
def test_a_cut_that_only_the_publisher_sees_heals_too(commands, net):
    live = started(commands, net)
    net.filter("tcp flags rst drop")
    cut(net, "sport", 7001)
    net.filter()
    summary = live.goes_on().interrupt()
    assert summary["epochs"] == 1
    assert_unharmed(summary)


@pytest.mark.slow
def test_packet_loss_changes_no_code(net):
    net.filter("meta l4proto tcp numgen random mod 100 < 5 counter drop")
    summary = qdpd_json("run", scenario(stop={"rounds": 12}), "--out", "run", prefix=net.prefix)
    assert "counter packets 0 " not in net.run("nft", "list", "ruleset")
    assert_unharmed(summary)


@pytest.mark.slow
def test_a_link_that_stays_down_fails_the_run_and_is_named(commands, net):
    live = started(commands, net, network={"topology": "path"}, stop={"timeout": 2})
    net.filter("tcp sport 7004 drop")
    summary = live.ends_with(4)
    assert "The link from agent 4 to agent 3" in summary["message"]
    assert "is slow, and" not in live.command.err
    assert_unharmed(summary)
    assert_unharmed(resume("--engine", "memory"))


@pytest.mark.slow
def test_malformed_and_oversized_frames_are_refused_and_counted(commands, net):
    live = started(commands, net, network={"topology": "path"})
    mock = commands.other(*net.prefix, sys.executable, "-c", MOCK_PUBLISHER)
    live.until(lambda: mock.out)
    net.filter("tcp dport 7004 redirect to :7100", "nat hook output")
    cut(net, "dport", 7004)
    mock.ends_with(0)
    net.filter()
    summary = live.goes_on().interrupt()
    assert (summary["epochs"], summary["traffic"]["refused_frames"]) == (1, 3)
    assert_unharmed(summary)


@pytest.mark.slow
def test_a_strange_subscriber_reads_nothing_and_is_counted(commands):
    scenario()
    live = Live(commands).goes_on()
    _, _, host, port = epochs()[0].links[0]
    with zmq.Context() as context, context.socket(zmq.XSUB) as mock:
        mock.linger, mock.reconnect_ivl = 0, -1
        mock.connect(f"tcp://{host}:{port}")
        for message in (b"\1", b"\1a wrong tag", b"no subscription"):
            mock.send(message)
        live.goes_on()
        assert not mock.poll(0)
        summary = live.goes_on().goes_on().interrupt()
    assert summary["traffic"]["refused_frames"] == 1
    assert_unharmed(summary)


@pytest.mark.parametrize("password", [None, b"a guess"])
def test_a_strangers_junk_cannot_make_a_publisher_feed_the_wrong_connection(password):
    links = {agent: zeromq_link(agent) for agent in (1, 2, 3)}
    ends = {agent: ("127.0.0.1", each.port) for agent, each in links.items()}
    context = agent_context(links[1].setup.secret)
    strangers = [context.socket(kind) for kind in (zmq.XSUB, zmq.SUB)]

    def arrives(connect):
        """Agent 1 serves nobody yet, so its requests queue up in this order."""
        outcome = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        monitor = Monitor(context, connect(), outcome)
        list(monitor.events(300))
        monitor.close()
        links[1].publisher.poll(50)

    def stranger(socket, message):
        socket.linger, socket.reconnect_ivl = 0, -1
        if password:
            socket.plain_username, socket.plain_password = b"q", password
        socket.connect("tcp://{}:{}".format(*ends[1]))
        socket.send(message) if message else socket.subscribe(b"")
        return socket

    def neighbour(agent):
        links[agent].connect({1: ends[1]}, 60)
        return links[agent].subscribers[1]

    try:
        arrives(lambda: stranger(strangers[0], b"hello"))
        arrives(lambda: neighbour(2))
        arrives(lambda: stranger(strangers[1], None))
        arrives(lambda: neighbour(3))
        links[1].connect({2: ends[2], 3: ends[3]}, 60)
        wait_until(lambda: links[1].serve(0.01) or not links[1].unreached)
        links[1].send([([2, 3], b"frame")])
        assert [links[agent].subscribers[1].poll(10_000) for agent in (2, 3)] == [zmq.POLLIN] * 2
        assert [socket.poll(0) for socket in strangers] == [0, 0]
    finally:
        for each in (*links.values(), *strangers):
            each.close()


@pytest.mark.slow
def test_a_short_soak_passes(commands, net):
    soak = commands.other(*net.prefix, sys.executable, ROOT / "benchmarks" / "soak.py", "--cuts", 12, "--kills", 2)
    assert "12 cuts and 2 kills" in soak.ends_with(0, 170).out
