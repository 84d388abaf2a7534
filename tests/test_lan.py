"""Runs across network namespaces: addresses, encryption, outages and the loopback counter."""

import os
import re
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
import zmq
from lan_support import Meeting, epochs, local_run, make_lan, need
from support import is_running, qdpd, qdpd_json, settings, wait_until

PACED = ("dispatch", *settings(stop__tolerance=0, stop__rounds=800, algorithm__period=0.01))

# A ZeroMQ client that lacks the token. It prints how many messages it got from each of the test's own sockets.
OUTSIDER = """
import sys, zmq
context, poller = zmq.Context(), zmq.Poller()
control, *links = sys.argv[2:]
for endpoint in [control, *links]:
    for encrypted in (False, True):
        client = context.socket(zmq.DEALER if endpoint == control else zmq.SUB)
        client.linger = 0
        if encrypted:
            client.curve_publickey, client.curve_secretkey = zmq.curve_keypair()
            client.curve_serverkey = sys.argv[1].encode()
        client.connect(endpoint)
        client.send(b"hello", zmq.NOBLOCK) if endpoint == control else client.subscribe(b"")
        poller.register(client, zmq.POLLIN)
print(len(poller.poll(1000)))
"""


@pytest.fixture
def lan():
    with make_lan() as made:
        yield made


def test_three_machines_give_the_local_digest(commands, lan):
    home, left, right = lan.host(), lan.host(), lan.host()
    home.run("ip link add name docker0 up type bridge")
    home.run("ip address add 172.17.0.1/16 dev docker0")
    right.run("ip address add 10.77.0.99/24 dev eth0")
    meeting = Meeting(commands, "coordinator", "dispatch", "--ports", "7100:7101", host=home)
    summary = meeting.result(
        meeting.join("--id", 1, "--count", 2, host=home),
        meeting.join("--id", 3, "--count", 2, "--ports", "7000:7001", host=left),
        meeting.join("--id", 5, "--count", 2, "--advertise", "10.77.0.99", host=right),
    )
    assert summary["digest"] == local_run("dispatch")["digest"]
    ledger = qdpd_json("inspect", "run", "--verify")["ledger"]
    hosts = [agent["host"] for agent in ledger["agents"]]
    assert len(set(hosts)) == 3 and left.address in hosts[2] and right.address in hosts[4]
    dialled = {(link["from"], link["to"]): link["connections"][0] for link in ledger["links"]}
    assert dialled[2, 3]["from_host"] == dialled[1, 6]["from_host"] == home.address
    assert dialled[5, 4]["from_host"] == "10.77.0.99"
    assert {dialled[3, 2]["from_port"], dialled[4, 5]["from_port"]} == {7000, 7001}
    assert {dialled[5, 4]["from_port"], dialled[6, 1]["from_port"]} == {7100, 7101}
    assert epochs()[0].encrypted


@pytest.mark.slow
def test_addresses_that_lead_nowhere_are_named(commands, lan):
    home, away = lan.host(), lan.host()
    done = qdpd("coordinator", "dispatch", "--listen", f"{away.address}:5555", prefix=home.prefix, code=2)
    assert "not an address of this machine" in done.stderr

    meeting = Meeting(commands, "coordinator", "dispatch", *settings(stop__timeout=5), host=home)
    earlier = replace(meeting.token, secret=os.urandom(32), server_key=zmq.curve_keypair()[0]).text()
    assert "of an earlier run" in qdpd("agent", earlier, prefix=away.prefix, code=2).stderr
    near = meeting.join("--id", 1, "--count", 5, host=home)
    far = meeting.join("--id", 6, "--advertise", "10.77.0.200", host=away)
    message = meeting.result(near, far, code=4)["message"]
    assert re.match(r"Agent 6: its neighbour, agent 1, did not reach it at 10\.77\.0\.200:\d+ ", message)
    assert message in far.err


@pytest.mark.slow
@pytest.mark.parametrize("links", [[], ["--plain-links"]], ids=["curve", "plain"])
def test_without_the_token_a_client_reads_and_changes_nothing(commands, lan, links):
    home = lan.host()
    meeting = Meeting(commands, "coordinator", *PACED, "--realtime", *links, host=home)
    agents = meeting.join("--count", 6, "--ports", "7000:7005", host=home)
    meeting.wait_for_rounds()
    endpoints = [f"tcp://{home.address}:{port}" for port in (5555, 7000, 7003)]
    words = (*lan.host().prefix, sys.executable, "-c", OUTSIDER, meeting.token.server_key.decode(), *endpoints)
    assert commands.other(*words).ends_with(0).out == "0\n"
    meeting.coordinator.send_signal(signal.SIGINT)
    summary = meeting.result(agents, code=130)
    assert summary["epochs"] == 1 and summary["traffic"]["refused_messages"] >= 2
    assert summary["digest"] == local_run(*PACED, *settings(stop__rounds=summary["rounds"]))["digest"]


@pytest.mark.slow
def test_kills_resets_and_an_outage_leave_the_digest_alone(commands, lan):
    paced = (*PACED, *settings(stop__rounds=1500))  # So that the outage of 300 periods falls within the run.
    need("ss")
    home, left, right = lan.host(), lan.host(), lan.host()
    meeting = Meeting(commands, "coordinator", *paced, "--realtime", host=home)
    steady, shaky = meeting.join("--count", 3, host=left), meeting.join("--count", 3, host=right)

    def kill_an_agent():
        os.kill(epochs()[-1].agents[1].pid, signal.SIGKILL)

    def kill_a_command():
        nonlocal shaky
        shaky.kill()
        meeting.wait_for("Missing: 4-6.")
        shaky = meeting.join("--count", 3, host=right)

    def reset_control():
        if "5555" not in left.run("ss --kill --tcp --numeric dport = :5555"):
            pytest.skip("this kernel cannot reset a connection")

    meeting.wait_for_rounds()
    for fault in (kill_an_agent, kill_a_command, reset_control):
        before = len(epochs())
        fault()
        wait_until(lambda before=before: len(epochs()) > before or meeting.coordinator.poll() is not None)
        meeting.wait_for_rounds()
    right.run("ip link set eth0 down")
    time.sleep(3)
    right.run("ip link set eth0 up")
    summary = meeting.result(steady, shaky)
    assert summary["digest"] == local_run(*paced)["digest"]
    assert summary["late_rounds"] >= 250


@pytest.mark.slow
def test_agents_leave_a_lost_coordinator_and_the_run_resumes(commands, lan):
    """One coordinator is killed, which closes its connections. The other's machine just falls silent."""
    home, unplugged, away = lan.host(), lan.host(), lan.host()
    meetings = [
        Meeting(commands, "coordinator", *PACED, "--realtime", host=host, name=name)
        for host, name in ((home, "run"), (unplugged, "other"))
    ]
    agents = [meeting.join("--count", 6, host=away) for meeting in meetings]
    for meeting in meetings:
        meeting.wait_for_rounds()
    family = [child.pid for each in agents for child in psutil.Process(each.pid).children(recursive=True)]
    unplugged.run("ip link set eth0 down")
    for meeting in meetings:
        meeting.coordinator.kill()
    deadline = time.monotonic() + 15
    for each in agents:
        assert each.ends_with(4, seconds=deadline - time.monotonic()).err.count("is gone") == 1
    assert len(family) == 14 and not any(map(is_running, family))

    again = Meeting(commands, "resume", "run", host=home)
    assert again.result(again.join("--count", 6, host=away))["digest"] == local_run(*PACED)["digest"]


@pytest.mark.slow
def test_a_local_run_listens_on_loopback_only(commands, lan):
    need("ss")
    home = lan.host()
    run = commands.qdpd("run", *PACED, "--realtime", "--out", "run", prefix=home.prefix)
    wait_until(Path("run/checkpoint.bin").exists)
    listening = [line.split()[3] for line in home.run("ss --listening --tcp --numeric --no-header").splitlines()]
    run.terminate()
    assert len(listening) == 7 and all(address.startswith("127.0.0.1:") for address in listening)
    run.ends_with(130)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [("dispatch",), ("cancer", *settings(stop__rounds=200, stop__tolerance=0))])
def test_the_ledger_accounts_for_the_loopback_counter(lan, scenario):
    alone = lan.alone()
    traffic = qdpd_json("run", *scenario, prefix=alone.prefix)["traffic"]
    counters = subprocess.check_output([*alone.prefix, "cat", "/proc/net/dev"], text=True)
    size, packets = map(int, re.search(r"lo: *(\d+) +(\d+)", counters).groups())
    payload = size - packets * (20 + 32)  # The counter has IP and TCP headers, and no Ethernet header.
    assert traffic["tcp_payload_bytes_total"] + traffic["control_bytes_total"] == pytest.approx(payload, rel=0.1)
