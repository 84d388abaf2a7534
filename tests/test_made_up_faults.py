"""link.loss, burst, delay and jitter: on every medium, and in simulated time."""

import csv
import io
from itertools import groupby

import numpy as np
import pytest
from faults_support import Live, assert_unharmed, kill, pids, resume, scenario
from support import qdpd as command
from support import qdpd_json, settings

import qdpd
from qdpd.agent.algorithms import ALGORITHMS
from qdpd.agent.links.link import FaultyLink
from qdpd.protocol.plan import Faults

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
MEDIA = ["zeromq", "udp", "serial"]
ROUGH = {"loss": 0.2, "burst": 2, "delay": 0.002, "jitter": 0.004}


def run(link, rounds=40, engine="memory", stop=None, **tables):
    limits = {"rounds": rounds, "tolerance": 0} | (stop or {})
    return qdpd.run("dispatch", link=link, stop=limits, engine=engine, **tables)


@pytest.mark.parametrize(("loss", "burst", "mean_run"), [(0.1, 1, 1 / 0.9), (0.8, 1, 5), (0.2, 6, 6)])
def test_the_share_lost_and_the_runs_of_losses_are_as_asked(loss, burst, mean_run):
    link = FaultyLink(Faults(loss, burst, 0.5, 0.25), "")
    arrivals = [link.arrival(now) for now in range(100_000)]
    runs = [len(list(each)) for is_lost, each in groupby(arrivals, lambda time: time is None) if is_lost]
    assert (sum(runs) / len(arrivals), np.mean(runs)) == pytest.approx((loss, mean_run), rel=0.04)
    delays = [time - now for now, time in enumerate(arrivals) if time is not None]
    assert (min(delays), np.mean(delays), max(delays)) == pytest.approx((0.5, 0.625, 0.75), abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("medium", MEDIA)
@pytest.mark.parametrize("method", ALGORITHMS)
def test_every_method_has_the_digest_of_a_perfect_link_in_simulated_time(method, medium):
    rough = run({"medium": medium, **ROUGH}, algorithm={"name": method})
    assert (rough.digest, rough.verify()["problem"]) == (run({}, algorithm={"name": method}).digest, None)
    assert rough.traffic.packets_lost == pytest.approx(0.2 * rough.traffic.packets_sent, rel=0.35)
    assert rough.traffic.wire_bytes_total is None


@pytest.mark.parametrize("faults", [ROUGH, {"delay": 0.01}], ids=["loss", "delay"])
@pytest.mark.parametrize("medium", MEDIA)
def test_processes_have_that_digest_on_every_medium(medium, faults):
    method, link = (
        {"name": "alternating-admm"},
        {"medium": medium, **faults} | ({"rate": 115200} if medium == "serial" else {}),
    )
    rough = run(link, 10, "processes", algorithm=method)
    assert (rough.digest, rough.verify()["problem"]) == (run({}, 10, algorithm=method).digest, None)
    assert bool(rough.traffic.packets_lost) == ("loss" in faults)
    assert rough.summary["seconds"]["rounds"] > 20 * faults["delay"]
    assert sum(rough.ledger()["parts"].values()) == rough.traffic.wire_bytes_total


@pytest.mark.slow
def test_simulated_time_is_what_the_links_need():
    def seconds(**link):
        return run(link, 100).summary["seconds"]["simulated"]

    assert seconds(delay=0.2) == pytest.approx(100 * 0.2)
    assert seconds(delay=0.01) == pytest.approx(100 * 0.05), "rounds are not hurried"
    assert seconds(medium="serial", rate=1200) == pytest.approx(100 * 1.05 * 6 * (30 / 1200 + 0.0007))
    for shared, links in ((False, 1), ("agent", 2), (True, 12)):
        assert seconds(medium="udp", rate=9600, shared=shared) == pytest.approx(100 * 1.05 * links * 8 * 66 / 9600)
    lossy = [seconds(medium="udp", rate=9600, loss=0.2, seed=seed) for seed in (0, 0, 1)]
    assert lossy[0] == lossy[1] != lossy[2] and min(lossy) > 1.5 * seconds(medium="udp", rate=9600)
    assert run({}).summary["seconds"]["simulated"] is None


@pytest.mark.slow
def test_a_time_limit_counts_simulated_seconds_and_a_resume_goes_on_from_them():
    link = {"medium": "udp", "rate": 9600, "loss": 0.1}
    cut = run(link, 1000, stop={"seconds": 10}, out="run")
    assert (cut.status, cut.summary["seconds"]["simulated"]) == ("time-limit", pytest.approx(10))
    assert 20 < cut.rounds < 150 and cut.digest == run({}, cut.rounds).digest
    assert "would take 10 s" in command("inspect", "run").stdout
    assert "ended already" in command("resume", "run", "--engine", "memory").stderr
    more = qdpd_json("resume", "run", *settings(stop__seconds=20))
    assert (more["seconds"]["simulated"], more["digest"]) == (pytest.approx(20), run({}, more["rounds"]).digest)
    assert more["rounds"] == pytest.approx(2 * cut.rounds, rel=0.3) and qdpd.load("run").verify()["ok"]


@pytest.mark.slow
def test_the_simulated_time_is_near_a_real_runs():
    link = {"medium": "udp", "loss": 0.2, "delay": 0.04, "jitter": 0.02}
    real = run(link, 100, "processes", realtime=True).summary["seconds"]["rounds"]
    assert run(link, 100).summary["seconds"]["simulated"] == pytest.approx(real, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("medium", ["zeromq", "udp"])
def test_recovery_and_resume_work_under_loss(commands, medium):
    scenario(link={"medium": medium, "loss": 0.1, "jitter": 0.002})
    live = Live(commands).goes_on()
    kill(pids()[2])
    assert_unharmed(live.goes_on(epoch=2).interrupt())
    assert_unharmed(resume())
    assert_unharmed(resume("--engine", "memory"))


@pytest.mark.slow
def test_a_lone_agent_and_a_huge_rate_leave_folders_that_open():
    lone = settings(network__agents=1, network__topology="path", link__medium="udp", link__loss=".1")
    command("run", "diabetes", *lone, "--engine", "memory", "--out", "lone")
    assert "Verified" in command("inspect", "lone", "--verify").stdout
    assert run({"medium": "udp", "rate": 1e12}, 20).verify()["ok"]


@pytest.mark.slow
def test_known_loss_does_not_slow_the_asks():
    """A frame or its ask gets through once in ten, and an answer to that once in ten."""
    assert run({"medium": "udp", "loss": 0.9}, 20).summary["seconds"]["simulated"] / 20 < 400 * 0.0125


@pytest.mark.slow
def test_bandwidth_over_time_adds_up_to_the_ledger():
    done = run({"medium": "udp", "loss": 0.1}, 120, "processes")
    rows = list(csv.DictReader(io.StringIO(command("inspect", done.folder, "--bandwidth").stdout)))
    bits = sum(float(r["wire_bits_per_second"]) * (float(r["end_seconds"]) - float(r["start_seconds"])) for r in rows)
    assert (len(rows), bits) == (3 * 12, pytest.approx(8 * done.traffic.wire_bytes_total, rel=0.01))
    assert sum(int(row["packets_lost"]) for row in rows) == pytest.approx(done.traffic.packets_lost, abs=12)
    reached = done.cost_of(0.1)
    assert 0.5 < reached["wire_bytes_total"] / done.traffic.wire_bytes_total / (reached["round"] / 120) < 1.5


@pytest.mark.parametrize(
    ("link", "says"),
    [
        ({"loss": 1}, "link.loss is 1, and must be a finite number from 0 up to 0.99"),
        ({"guard": 0.1}, 'set link.medium = "serial"'),
        ({"medium": "seriel"}, "Did you mean 'serial'"),
        ({"shared": "agents"}, "Did you mean 'agent'"),
        ({"telemetry": "after"}, "Lower stop.rounds"),
    ],
)
def test_keys_that_cannot_work_are_refused(link, says):
    with pytest.raises(qdpd.InputError, match=says):
        run(link, 10**9)
