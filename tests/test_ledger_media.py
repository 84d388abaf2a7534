"""On every medium, a simulated run's ledger matches a real run's, and each ledger matches its own summary."""

import json
import shutil
from pathlib import Path

import pytest
from support import ROOT
from support import qdpd as command

import qdpd

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
LINKS = {"zeromq": {}, "udp": {}, "serial": {"rate": 460800}}
ROUNDS = 12
PROBLEMS = {
    "broadcast": ("dispatch", {}),
    "per link": ("dispatch", {"algorithm": {"name": "edge-admm"}}),
    "in pieces": ("diabetes", {"network": {"agents": 4}, "quantizer": {"range": "none"}}),
}


def run(medium, engine, problem="broadcast", **link):
    name, tables = PROBLEMS[problem]
    link |= {"medium": medium, **LINKS[medium]}
    return qdpd.run(name, link=link, stop={"rounds": ROUNDS, "tolerance": 0}, engine=engine, **tables)


def assert_ledger_matches_summary(done):
    ledger, traffic = done.ledger(), done.traffic
    links = ledger["links"]
    assert ledger["parts"]["resent"] == traffic.resent_bytes_total
    assert all(link["resent_bytes"] == link["parts"]["resent"] for link in links)
    for in_ledger, in_summary in (
        ("duplicate_bytes", "duplicate_bytes_total"),
        ("bytes", "link_bytes_total"),
        ("packets_sent", "packets_sent"),
        ("packets_lost", "packets_lost"),
    ):
        assert sum(link[in_ledger] for link in links) == traffic[in_summary]
    if traffic.wire_bytes_total is not None:
        assert sum(ledger["parts"].values()) == pytest.approx(traffic.wire_bytes_total, abs=1e-6)
    assert done.verify()["problem"] is None


@pytest.mark.parametrize(("medium", "size", "copies"), [("serial", 3, 6), ("udp", 54, 12)])
def test_a_simulated_message_has_the_documented_size(medium, size, copies):
    parts = run(medium, "memory").ledger()["parts"]
    assert sum(filter(None, parts.values())) == size * copies * ROUNDS


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("medium", LINKS)
def test_a_lossy_simulated_ledger_matches_its_summary(medium, problem):
    done = run(medium, "memory", problem, loss=0.2)
    assert done.traffic.resent_bytes_total > 0
    assert_ledger_matches_summary(done)


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("medium", LINKS)
def test_simulated_and_real_ledgers_match(medium, problem):
    """The number of retransmissions depends on timing, so only their size is compared."""
    simulated, real = (run(medium, engine, problem, loss=0.1) for engine in ("memory", "processes"))
    assert_ledger_matches_summary(real)
    ledgers = simulated.ledger(), real.ledger()
    parts = ["codes", "frame_overhead", "header", "check", "discarded"]
    if medium != "zeromq":  # Only the kernel knows TCP's headers.
        parts.append("headers")
    first, second = ({part: ledger["parts"][part] or 0 for part in parts} for ledger in ledgers)
    assert first == second
    if problem != "in pieces":  # There a request is shorter than a retransmission.
        sizes = {
            link["resent_bytes"] / link["packets_repeated"]
            for ledger in ledgers
            for link in ledger["links"]
            if link["packets_repeated"]
        }
        assert len(sizes) == 1


def test_a_released_lossy_folder_gets_its_ledgers_resent_bytes_and_still_verifies():
    shutil.copytree(ROOT / "tests/fixtures/format-2-lossy", "run")
    duplicates = json.loads(Path("run/summary.json").read_text())["traffic"]["resent_bytes_total"]
    done = qdpd.load("run")
    assert done.traffic.duplicate_bytes_total == duplicates < done.traffic.resent_bytes_total
    assert_ledger_matches_summary(done)


@pytest.mark.slow
def test_a_released_simulation_which_counted_no_network_headers_gets_them_by_formula():
    folder = ROOT / "tests/fixtures/format-2-lossy"
    (total,) = (line for line in command("inspect", folder).stdout.splitlines() if "total on the wire" in line)
    assert f" {54 * qdpd.load(folder).traffic.packets_sent:,} " in total
