"""`qdpd coordinator` and `qdpd agent` on loopback: any order, and one message for each mistake."""

import json
import os
import re
import socket
import stat
from dataclasses import replace
from pathlib import Path

import pytest
import zmq
from lan_support import Meeting, local_run
from support import qdpd, qdpd_json, settings, wait_until

from qdpd.coordinator.control.server import parse_listen, publisher_host, token_hosts
from qdpd.coordinator.hosts.joining import agent_numbers, check_token
from qdpd.coordinator.options import parse_ports
from qdpd.protocol.control import messages as control
from qdpd.protocol.control.tokens import Token
from qdpd.protocol.errors import InputError, RunError
from qdpd.protocol.serialization import dumps

PLUGIN = """
from pathlib import Path

class Cost:
    dimension = 1

    def __init__(self, agent):
        self.centre = float(agent)

    def gradient(self, x):
        return x - self.centre
"""


@pytest.fixture
def taken_port():
    """Bound by this test, and refusing every connection."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def only_line(command):
    lines = [line for line in command.err.splitlines() if not line.startswith("Waiting for")]
    assert len(lines) == 1, command.err
    return lines[0]


@pytest.mark.slow
def test_agents_that_start_first_wait_through_an_old_token(commands, taken_port):
    Path("run.token").write_text(Token(("127.0.0.1",), taken_port, os.urandom(32), None).text())
    early = commands.qdpd("agent", "--token-file", "run.token", "--count", 4)
    wait_until(lambda: f"Waiting for the coordinator at 127.0.0.1:{taken_port}" in early.err)
    meeting = Meeting(commands, "coordinator", "dispatch")
    meeting.wait_for("4 of 6 agents have joined")
    assert stat.S_IMODE(meeting.token_file.stat().st_mode) == 0o600
    summary = meeting.result(early, meeting.join("--id", 1, "--count", 2))
    assert summary["digest"] == local_run("dispatch")["digest"]
    assert qdpd_json("inspect", "run", "--verify")["verify"]["ok"]

    token = meeting.token
    said = (meeting.coordinator.out + meeting.coordinator.err + early.out + early.err).encode()
    for content in [said, *(path.read_bytes() for path in Path("run").rglob("*") if path.is_file())]:
        for secret in (token.text().encode(), token.secret, token.derive("proof")):
            assert secret not in content


@pytest.mark.slow
def test_mistakes_are_named_and_the_run_goes_on(commands):
    coordinator = commands.qdpd("coordinator", "dispatch", "--listen", "127.0.0.1:0", "--json")
    text = wait_until(lambda: re.search(r"qdpd agent (qdpd_\w+) --count", coordinator.err))[1]
    token = Token.parse(text)
    first = commands.qdpd("agent", text, "--id", 1, "--count", 3)
    wait_until(lambda: "Missing: 4-6." in coordinator.err)
    mistakes = {
        "has already joined": (text, "--id", 2, "--count", 2),
        "There is no agent 7": (text, "--id", 6, "--count", 2),
        "--count is 7, and this run has 6": (text, "--count", 7),
        "of an earlier run": (replace(token, secret=os.urandom(32)).text(),),
        "not a whole join token": (text[:-3],),
    }
    for cause, command in {cause: commands.qdpd("agent", *words) for cause, words in mistakes.items()}.items():
        assert cause in only_line(command.ends_with(2))

    with zmq.Context() as context, context.socket(zmq.DEALER) as newer:
        newer.linger, newer.rcvtimeo = 0, 30_000
        newer.connect(f"tcp://127.0.0.1:{token.port}")
        newer.send(dumps({"kind": "knock", "version": 99, "news": "unknown here"}))
        answer = control.decode(newer.recv(), control.FromCoordinator)
    assert f"agent speaks protocol version 99 and the coordinator version {control.PROTOCOL_VERSION}" in answer.text

    rest = commands.qdpd("agent", text, "--count", 3)
    assert json.loads(coordinator.ends_with(0).out)["digest"] == local_run("dispatch")["digest"]
    assert first.ends_with(0).err == rest.ends_with(0).err == "The run is over, as converged.\n"


@pytest.mark.slow
def test_one_agent_too_many_leaves_a_running_run_alone(commands):
    meeting = Meeting(commands, "coordinator", "dispatch", "--realtime", *settings(stop__tolerance=0))
    agents = meeting.join("--count", 6)
    meeting.wait_for("6 of 6")
    assert "One agent too many: all 6 have joined" in only_line(meeting.join().ends_with(2))
    meeting.coordinator.terminate()
    assert meeting.result(agents, code=130)["epochs"] == 1


@pytest.mark.slow
def test_a_coordinator_that_nobody_joins_says_who_is_missing():
    done = qdpd("coordinator", "dispatch", "--listen", "127.0.0.1:0", "--join-timeout", 0.2, code=4)
    assert "After 0.2 s, 0 of 6 agents have joined. Missing: 1-6." in done.stderr


@pytest.mark.slow
def test_a_port_in_use_leaves_no_folder(taken_port):
    done = qdpd("coordinator", "dispatch", "--listen", f"127.0.0.1:{taken_port}", "--out", "run", code=2)
    assert "that port is in use" in done.stderr
    assert not Path("run").exists()


@pytest.mark.slow
def test_a_token_file_replaces_nothing_but_a_token():
    Path("notes").write_text("two\nlines\n")
    for name in ("notes", "."):
        done = qdpd("coordinator", "dispatch", "--listen", "127.0.0.1:0", "--token-file", name, code=2)
        assert "exists and holds no token" in done.stderr
    assert Path("notes").read_text() == "two\nlines\n"


def test_waiting_ends_with_its_cause(taken_port):
    token = Token(("127.0.0.1",), taken_port, os.urandom(32), None)
    with pytest.raises(RunError, match=f"No coordinator answered at 127.0.0.1:{taken_port} .* earlier run"):
        check_token(token.text(), 0.2, print)
    with pytest.raises(InputError, match=r"No token after 0\.2 s.*absent"):
        check_token(Path("absent"), 0.2, print)


@pytest.mark.slow
def test_code_comes_only_from_a_matching_plugin(commands):
    Path("mine.py").write_text(PLUGIN)
    Path("copy.py").write_bytes(PLUGIN.replace("\n", "\r\n").encode())
    Path("changed.py").write_text(PLUGIN + "Path('ran').touch()\n")
    Path("own.toml").write_text('[network]\ntopology = "ring"\nagents = 3\n[problem]\ncost = "mine.py:Cost"\n')
    meeting = Meeting(commands, "coordinator", "own.toml")
    without, changed = meeting.join("--count", 3), meeting.join("--count", 3, "--plugin", "changed.py")
    assert "Code never travels. Pass it as --plugin mine.py" in only_line(without.ends_with(2))
    assert "the copies differ" in only_line(changed.ends_with(2))
    assert not Path("ran").exists()
    Path("mine.py").rename("moved.py")  # So that no agent can lean on the coordinator's copy.
    assert meeting.result(meeting.join("--count", 3, "--plugin", "copy.py"))["x"] == pytest.approx([2.0])
    assert not any(b"centre" in path.read_bytes() for path in Path("run").rglob("*") if path.is_file())


@pytest.mark.parametrize(
    ("read", "arguments", "cause"),
    [
        (parse_listen, ["5555"], "not HOST:PORT"),
        (parse_listen, ["127.0.0.1:70000"], "not HOST:PORT"),
        (parse_listen, ["[::1]:5555"], "not an IPv4 address"),
        (parse_ports, ["7010:7000"], "not a range"),
        (token_hosts, ["0.0.0.0", "0.0.0.0"], "no address that another machine can reach"),
        (token_hosts, ["0.0.0.0", "127.0.0.1"], "no address that another machine can reach"),
        (token_hosts, ["127.0.0.1", "10.77.0.1"], "is loopback"),
    ],
)
def test_bad_addresses(read, arguments, cause):
    with pytest.raises(InputError, match=cause):
        read(*arguments)


def test_an_agent_beside_the_coordinator_is_found_where_the_coordinator_is():
    ours = {"10.77.0.1", "172.17.0.1"}
    assert publisher_host(None, "127.0.0.1", ours, "10.77.0.1") == "10.77.0.1"
    assert publisher_host(None, "172.17.0.1", ours, "10.77.0.1") == "10.77.0.1"
    assert publisher_host(None, "10.77.0.2", ours, "10.77.0.1") == "10.77.0.2"
    assert publisher_host("10.78.0.9", "10.77.0.2", ours, "10.77.0.1") == "10.78.0.9"


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID"])
def test_numbers_follow_a_launchers_rank(variable):
    assert agent_numbers(None, 3, {variable: "2"}) == [7, 8, 9]
    assert agent_numbers(5, 1, {variable: "2"}) == [5]
    assert agent_numbers(None, 2, {}) == [None, None]


@pytest.mark.parametrize(
    ("step", "numbers"),
    [
        ({}, [None]),
        ({"SLURM_STEP_ID": "4294967290"}, [None]),
        ({"SLURM_STEP_ID": "0"}, [1]),
        ({"SLURM_STEPID": "7"}, [1]),
    ],
)
def test_slurms_rank_0_counts_only_within_a_step_of_srun(step, numbers):
    assert agent_numbers(None, 1, {"SLURM_PROCID": "0", "SLURM_JOB_ID": "12", **step}) == numbers
