"""Real processes on a serial bus."""

import binascii
import socket
import termios
import threading
from pathlib import Path

import numpy as np
import pytest
import serial
from bus_support import Bus
from faults_support import Live, assert_none_left, assert_unharmed, kill, pids, resume, scenario
from lan_support import Meeting, local_run
from reference import DISPATCH_PRICE
from support import qdpd, qdpd_json, settings

from qdpd import load
from qdpd.agent.links.serial import Port
from qdpd.protocol.errors import InputError, RunError

SERIAL = settings(link__medium="serial")
FAST = settings(link__medium="serial", link__rate=115200)
TEN_SECONDS = settings(link__medium="serial", stop__seconds=10)
WAIT_FOR_A_SILENT_AGENT = 0.04


def rounds(count, **more):
    return settings(stop__rounds=count, stop__tolerance=0, **more)


def on_bus(commands, *arguments, agents=6):
    meeting = Meeting(commands, "coordinator", *arguments)
    return meeting, meeting.join("--id", 1, "--count", agents, "--device", "bus{id}")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "agents", "size"), [("dispatch", 6, 3), ("paper", 12, 4)])
def test_a_message_takes_a_few_bytes_as_a_separate_program_counts_them(commands, name, agents, size):
    with Bus(agents, 115200) as bus:
        meeting, joined = on_bus(commands, name, *FAST, *rounds(60), agents=agents)
        summary = meeting.result(joined)
    ledger = qdpd_json("inspect", "run", "--verify")["ledger"]
    frames = sum(agent["frames"] for agent in ledger["agents"])
    assert summary["digest"] == local_run(name, *rounds(60))["digest"]
    assert bus.count == summary["traffic"]["wire_bytes_total"] == size * frames + ledger["parts"]["resent"]
    assert (sum(ledger["parts"].values()), ledger["start_and_stop_bits"]) == (pytest.approx(bus.count), 2 * bus.count)
    assert "round" in joined.out


@pytest.mark.slow
def test_dispatch_is_within_1e_6_after_ten_seconds_of_the_line_at_9600_baud(commands):
    """The seconds follow from the bytes on the line, less the repeats that agents on a busy machine ask for."""
    with Bus(baud=9600) as bus:
        meeting, joined = on_bus(commands, "dispatch", *TEN_SECONDS)
        summary = meeting.result(joined)
    assert summary["x_agents"] == [[pytest.approx(DISPATCH_PRICE, rel=1e-9)]] * 6
    assert summary["rounds"] == int(10 / (1.05 * 6 * (3 * 10 / 9600 + 0.0007)))
    resent = qdpd_json("inspect", "run")["ledger"]["parts"]["resent"]
    assert 3 * 6 * summary["rounds"] == bus.count - resent <= 10 * 9600 / 10


@pytest.mark.slow
def test_in_real_time_agents_speak_on_their_cue_and_keep_within_the_baud_rate():
    """How many rounds fit depends on how soon this machine wakes a process. `benchmarks/measure.py bus` gives that."""
    to_the_end = (*TEN_SECONDS, *settings(stop__tolerance=0))  # A quick machine would converge just in time.
    summary = qdpd_json("run", "dispatch", *to_the_end, "--realtime", "--out", "run")
    assert summary["status"] == "time-limit" and 0 < summary["rounds"] <= local_run("dispatch", *to_the_end)["rounds"]
    assert summary["digest"] == local_run("dispatch", *rounds(summary["rounds"]))["digest"]
    between_turns = np.diff(sorted(frame.time for frame in load("run").frames()))
    assert np.median(between_turns) < WAIT_FOR_A_SILENT_AGENT
    ledger = qdpd_json("inspect", "run")["ledger"]
    assert sum(agent["rates"]["line"]["bits_per_second"] for agent in ledger["agents"]) <= 9600
    assert "checks only TCP and UDP" in qdpd("inspect", "run", "--pcap", "any", code=2).stderr


@pytest.mark.slow
def test_overhead_bytes_lengthen_the_period_and_are_not_counted_as_sent():
    planned = settings(link__medium="serial", link__overhead_bytes=18)
    summary = qdpd_json("run", "dispatch", *planned, *rounds(10), "--out", "run")
    assert summary["period"] > 6 * (3 * 10 / 9600 + 0.016)
    resent = qdpd_json("inspect", "run")["ledger"]["parts"]["resent"]
    assert summary["traffic"]["wire_bytes_total"] == 3 * 6 * 10 + resent


def lose_turns(port, data, counts={}):  # noqa: B006
    counts[port] = counts.get(port, 0) + 1
    return b"" if counts[port] % 7 == port else data


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faults", "count"),
    [
        pytest.param({"damage": 0.01}, 300, marks=pytest.mark.slow, id="one byte in a hundred"),
        pytest.param({"echo": True, "batch": 0.016}, 30, id="echo and late bytes"),
        pytest.param({"alter": lose_turns}, 20, id="lost turns"),
        pytest.param({"batch": 0.15, "baud": 600, "damage": 0.05}, 8, marks=pytest.mark.slow, id="collisions"),
    ],
)
def test_a_bad_bus_changes_no_code(commands, faults, count):
    with Bus(**faults) as bus:
        meeting, joined = on_bus(commands, "dispatch", *SERIAL, *rounds(count))
        summary = meeting.result(joined)
    assert summary["digest"] == local_run("dispatch", *rounds(count))["digest"]
    assert summary["traffic"]["wire_bytes_total"] == pytest.approx(bus.count, rel=0.01 * summary["epochs"] ** 2)
    assert bool(summary["traffic"]["packets_lost"]) == ("echo" not in faults) or bus.collisions
    assert bus.collisions or "baud" not in faults
    assert qdpd_json("inspect", "run", "--verify")["verify"]["ok"]


@pytest.mark.slow
def test_a_damaged_packet_that_passes_its_check_is_found_and_taken_back(commands):
    seen = []

    def damage_unseen(port, data):
        """A CRC is linear, so this changes a code and mends the check without knowing the run's key."""
        if port != 2 or seen.append(data) or len(seen) != 25:
            return data
        return (int.from_bytes(data[:3]) ^ 0x10 << 16 ^ binascii.crc_hqx(b"\x10", 0)).to_bytes(3) + data[3:]

    with Bus(baud=115200, alter=damage_unseen):
        meeting, joined = on_bus(commands, "dispatch", *FAST, *rounds(60))
        summary = meeting.result(joined)
    assert "took a damaged packet from agent 2" in meeting.coordinator.err
    assert (summary["epochs"], summary["digest"]) == (2, local_run("dispatch", *rounds(60))["digest"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"quantizer__range": "none", "link__loss": 0.1},
        {"quantizer__packing": "prefix", "algorithm__name": "alternating-admm", "link__guard": 0.001},
    ],
    ids=["in pieces", "of varying length"],
)
def test_long_frames_cross_the_bus(changes):
    run = (
        "diabetes",
        *rounds(3, network__agents=4, link__rate=460800, **{k: v for k, v in changes.items() if "link" not in k}),
    )
    summary = qdpd_json("run", *run, *SERIAL, *settings(**changes), "--out", "run")
    assert summary["digest"] == local_run(*run)["digest"]
    assert sum(qdpd_json("inspect", "run")["ledger"]["parts"].values()) == summary["traffic"]["wire_bytes_total"]


@pytest.mark.slow
def test_a_killed_agent_and_a_resume_change_no_code_on_a_bus(commands):
    scenario(link={"medium": "serial", "rate": 115200})
    live = Live(commands).goes_on()
    kill(pids()[1])
    assert_unharmed(live.goes_on(epoch=2).interrupt())
    assert_unharmed(resume())


@pytest.mark.slow
def test_a_port_that_is_missing_busy_or_unplugged_gets_one_message(commands):
    Path("text").write_text("no port")
    with Bus(baud=115200) as bus:
        meeting = Meeting(commands, "coordinator", "dispatch", *FAST, *rounds(10**6))
        with serial.Serial("bus1", exclusive=True):
            refused = {
                "no such port": meeting.join("--device", "absent"),
                "it is busy": meeting.join("--device", "bus1"),
                "must be a serial port": meeting.join("--device", "text"),
                "no RTS line": meeting.join("--device", "rs485://bus2"),
                "add --device PORT": meeting.join(),
                "a port of its own": meeting.join("--count", 2, "--device", "bus2"),
            }
            for says, command in refused.items():
                assert says in command.ends_with(2).err and command.err.count("\n") == 1
        joined = meeting.join("--id", 1, "--count", 6, "--device", "bus{id}")
        meeting.wait_for_rounds()
        bus.unplug = 4
        summary = meeting.result(joined, code=4)
    assert summary["message"].startswith("Agent 4: the serial port bus4 has stopped working")
    assert_none_left()


@pytest.mark.slow
def test_a_pyserial_url_serves_as_a_port(commands):
    """Two agents, behind a serial server of the test's own that passes each one's bytes to the other."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        ends = []

        def relay(end):
            while data := end.recv(4096):
                for other in [each for each in ends if each is not end]:
                    other.sendall(data)
            ends.remove(end)
            end.close()

        def accept():
            for _ in range(4):  # Each command tries its port once before its agent opens it.
                ends.append(end := server.accept()[0])
                threading.Thread(target=relay, args=(end,), daemon=True).start()

        threading.Thread(target=accept, daemon=True).start()
        run = ("diabetes", *rounds(10, network__agents=2, network__topology="path"))
        meeting, url = Meeting(commands, "coordinator", *run, *FAST), f"socket://127.0.0.1:{server.getsockname()[1]}"
        summary = meeting.result(*(meeting.join("--device", url) for _ in range(2)))
    assert summary["digest"] == local_run(*run)["digest"]


def test_a_serial_server_that_is_down_is_refused_with_pyserials_cause():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"Connection refused\. Check that its server is up"):
            Port(f"socket://127.0.0.1:{reserved.getsockname()[1]}", 9600)


def test_a_busy_port_is_refused_with_pyserials_cause():
    with Bus(), serial.Serial("bus1", exclusive=True), pytest.raises(InputError, match=r"busy.*exclusively lock"):
        Port("bus1", 9600)


def test_an_error_of_termios_gets_a_message(monkeypatch):
    def fail(*_):
        raise termios.error(5, "Input/output error")

    with Bus():
        port = Port("bus1", 9600)
        monkeypatch.setattr(serial.Serial, "write", fail)  # With rs485://, a write calls termios.tcdrain.
        with pytest.raises(RunError, match=r"stopped working.*Input/output error"):
            port.write(b"abc")
        port.close()
        monkeypatch.setattr(termios, "tcsetattr", fail)
        with pytest.raises(InputError, match="Cannot open --device bus2: Input/output error"):
            Port("bus2", 9600)


@pytest.mark.slow
def test_a_noisy_line_is_reported_once_while_the_run_goes_on(commands):
    with Bus(damage=0.15) as bus:
        meeting, joined = on_bus(commands, "dispatch", *SERIAL, *rounds(300))
        meeting.wait_for("The likely cause is noise")
        bus.damage = 0.0
        assert meeting.result(joined)["digest"] == local_run("dispatch", *rounds(300))["digest"]
    assert meeting.coordinator.err.count("The likely cause is noise") == 1
