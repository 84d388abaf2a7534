"""What the control plane costs, and runs in which it shares a slow link or keeps silent."""

import json
import time
from pathlib import Path

import dpkt
import pytest
from faults_support import Live, assert_unharmed, kill, pids, scenario, trouble
from lan_support import Meeting, capturing, epochs, local_run, make_lan
from support import qdpd, qdpd_json, settings, wait_until

from qdpd import check, run
from qdpd.agent.runtime.process import Pulses
from qdpd.protocol.control.messages import ControlTiming

AFTER = settings(link__telemetry="after")


@pytest.fixture
def lan():
    with make_lan() as made:
        yield made


def test_pulses_wait_for_a_request_and_for_trouble():
    pulses = Pulses(ControlTiming())
    assert not pulses.is_due(100.0, 0.0, 0)
    pulses.silence = 0.0
    assert pulses.is_due(100.0, 98.9, 0) and not pulses.is_due(100.0, 99.1, 0)
    pulses.period, pulses.silence, pulses.round_began = 0.1, 30.0, 100.0
    assert [pulses.is_due(now, 0.0, k) for now, k in ((101, 0), (129, 1), (158, 1), (160, 1))] == [0, 0, 0, 1]
    for rate in (100, 1600, 9600):
        assert 2000 / ControlTiming(rate).pulse_seconds() <= min(100, 0.02 * rate)


@pytest.mark.parametrize(("agents", "seconds"), [(12, 1), (100, 1), (1000, 10), (100_000, 20)])
def test_a_crowd_sends_rarer_pulses(agents, seconds):
    pulses = Pulses(ControlTiming())
    pulses.agents = agents
    pulses.silence = 0.0
    assert pulses.is_due(seconds + 0.1, 0.0, 0) and not pulses.is_due(seconds - 0.1, 0.0, 0)


@pytest.mark.slow
def test_an_idle_agent_costs_under_100_bits_a_second(commands, lan):
    """One waits for others to join. Five more wait, in another run, for one that was lost."""
    hosts = [lan.host() for _ in range(5)]
    waiting = Meeting(commands, "coordinator", "dispatch", host=hosts[0], name="waiting")
    waiting.join(host=hosts[1])
    endless = settings(stop__tolerance=0, stop__timeout=200)
    broken = Meeting(commands, "coordinator", "dispatch", *endless, "--realtime", host=hosts[2])
    rest, lost = broken.join("--id", 2, "--count", 5, host=hosts[3]), broken.join("--id", 1, host=hosts[4])
    broken.wait_for_rounds()
    lost.kill()
    for meeting, text in ((waiting, "1 of 6"), (broken, "All go back")):
        meeting.wait_for(text)
    time.sleep(2)  # The rate over time is what is measured.
    before = [hosts[place].carried("eth0") for place in (1, 3)]
    time.sleep(60)
    rates = [8 * (hosts[place].carried("eth0") - count) / 60 for place, count in zip((1, 3), before, strict=True)]
    assert rates[0] < 100 and rates[1] < 5 * 100
    broken.join("--id", 1, host=hosts[4])
    wait_until(lambda: len(epochs()) == 2)
    broken.wait_for_rounds()
    assert rest.poll() is None and "slow" not in broken.coordinator.err


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("changes", [{}, {"link__medium": "udp", "link__telemetry": "after"}], ids=["zeromq", "udp"])
def test_six_agents_keep_the_promise_with_all_traffic_on_one_channel_of_9600(commands, lan, changes):
    host = lan.alone()
    host.run("ip address add 10.79.0.1/32 dev lo")
    host.run("ip link set lo mtu 1500")
    host.shape("lo", 9600, burst=1600)
    budget = ("dispatch", *settings(link__rate=9600, link__shared="true", stop__seconds=20, **changes))
    meeting = Meeting(commands, "coordinator", *budget, "--realtime", host=host, listen="10.79.0.1:5555")
    agents = [meeting.join(host=host) for _ in range(6)]
    meeting.coordinator.wait(800)
    summary = meeting.result(*agents)
    assert summary["rounds"] == qdpd_json("check", *budget)["budget"]["rounds"] >= 11
    assert (summary["digest"], summary["epochs"]) == (local_run(*budget)["digest"], 1)


@pytest.mark.slow
def test_with_telemetry_after_nothing_but_codes_is_sent_while_rounds_run(commands, lan):
    home, away = lan.host(), lan.host()
    paced = ("dispatch", *AFTER, *settings(link__medium="udp", stop__seconds=25, stop__check_every=20))
    with capturing(commands, away, "all.pcap", "-i", "any", "ip"):
        meeting = Meeting(commands, "coordinator", *paced, "--realtime", host=home)
        summary = meeting.result(meeting.join("--count", 6, host=away))
    with Path("all.pcap").open("rb") as file:
        protocols = [packet[20 + 9] for _, packet in dpkt.pcap.Reader(file)]
    during = protocols[protocols.index(17) : len(protocols) - protocols[::-1].index(17)]
    assert set(during) == {17} and len(during) >= 500 * 12
    assert (summary["status"], summary["rounds"]) == ("converged", 500)
    assert summary["digest"] == local_run(*paced)["digest"]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["processes", "memory"])
def test_held_reports_cannot_stop_a_run_early_and_are_judged_at_its_end(engine):
    done = run("dispatch", link={"telemetry": "after"}, stop={"rounds": 777}, engine=engine)
    plain = run("dispatch", stop={"rounds": 777, "tolerance": 0}, engine="memory")
    assert (done.status, done.digest, done.verify()["ok"]) == ("converged", plain.digest, True)


@pytest.mark.slow
def test_held_reports_survive_ctrl_c_a_time_limit_and_a_death(commands):
    scenario(link={"telemetry": "after"}, stop={"rounds": 50_000, "check_every": 1})
    trouble(2, "each round: self.count = getattr(self, 'count', 0) + 1; self.count % 40 or Path('forty').touch()")
    live = Live(commands)
    live.until(Path("forty").exists)
    kill(pids()[1])
    live.until(lambda: len(epochs()) == 2)
    Path("forty").unlink()
    live.until(Path("forty").exists)
    summary = live.interrupt()
    assert summary["rounds"] >= 35
    assert_unharmed(summary)


@pytest.mark.slow
def test_a_hung_agent_is_named_although_no_pulses_were_due(commands):
    scenario(link={"telemetry": "after"}, stop={"rounds": 50_000, "timeout": 2})
    trouble(3, "each round: time.sleep(1000)")
    assert "Agent 3 has not answered" in Live(commands).ends_with(4)["message"]


@pytest.mark.slow
def test_check_budgets_a_radio_for_each_agent_and_says_when_telemetry_would_not_fit():
    def checked(seconds=60, **link):
        return check("dispatch", network={"topology": "star"}, link={"rate": 9600, **link}, stop={"seconds": seconds})

    radio = checked(shared="agent")
    assert radio["period"] == pytest.approx(5 * checked()["period"])
    assert any("Live telemetry would not fit" in line for line in radio["warnings"])
    for fitting in (checked(shared="agent", telemetry="after"), checked(10, shared="agent"), checked(medium="serial")):
        assert not any("telemetry" in line for line in fitting["warnings"] + fitting["notes"])
    assert "cannot stop early" in qdpd("check", "dispatch", *AFTER).stdout


@pytest.mark.slow
def test_the_formula_for_telemetry_is_near_what_is_sent():
    def sent(rounds):
        return run("dispatch", stop={"rounds": rounds, "tolerance": 0}).traffic.control_bytes_total

    per_second = 8 * (sent(1100) - sent(100)) / 6 / (1000 * 0.05)
    assert 1 < check("dispatch")["wire_formula"]["telemetry_rate"] / per_second < 1.3, "it has headers too"


@pytest.mark.slow
@pytest.mark.parametrize(("medium", "how"), [("zeromq", []), ("zeromq", ["--realtime"]), ("udp", ["--realtime"])])
def test_a_throttled_link_is_named_and_its_rate_is_not_overstated(commands, lan, medium, how):
    changes = settings(
        link__medium=medium, algorithm__period=0.02, stop__rounds=90, stop__tolerance=0, stop__check_every=30
    )
    meeting, places = Meeting(commands, "coordinator", "dispatch", *changes, *how, host=lan.host()), lan.ring(6, 10**8)
    places[2][0].shape("next", 9600)
    agents = [meeting.join("--id", i, "--advertise", at, host=host) for i, (host, at) in enumerate(places, 1)]
    wait_until(Path("run/wire.log").exists)
    watcher = commands.qdpd("watch", "run", "--json", "--every", 0.2)
    meeting.result(*agents)
    assert "The link from agent 3 to agent 4 is slow" in meeting.coordinator.err
    assert meeting.coordinator.err.count("is slow") == 1
    ledger = qdpd_json("inspect", "run")["ledger"]
    slow = next(link for link in ledger["links"] if (link["from"], link["to"]) == (3, 4))
    most = 1.02 * 9600 + 8 * 512 / ledger["seconds"]  # The shaper lets its bucket through at once.
    most *= 1.25 if medium == "zeromq" else 1  # The link's ACKs go the other way, which is not shaped.
    assert ledger["slow_links"] == [[3, 4]] and 0.4 * 9600 < slow["rates"]["wire"]["bits_per_second"] < most
    looks = [json.loads(line) for line in watcher.ends_with(0).out.splitlines()]
    assert [(link["from"], link["to"]) for link in looks[-1]["links"] if link["is_slow"]] == [(3, 4)]
    assert {look["status"] for look in looks} == {"running", "round-limit"}
