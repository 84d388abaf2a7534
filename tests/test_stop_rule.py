"""The stop rule on its own, fed the states of two agents whose costs are ½·h·(x − 1)² and ½·h·(x − 3)²."""

import numpy as np
import pytest

from qdpd.agent.measurements import probe
from qdpd.agent.plugins.user_cost import UserCost
from qdpd.coordinator.stop.rule import StopHistory, StopRule, Timing
from qdpd.protocol.serialization import decode, encode
from qdpd.scenarios.problems.optimality import HessianProducts, Optimality
from qdpd.scenarios.schema import Stop

OPTIMUM = 2.0


def rule(history=None, **stop):
    limits = Stop(**{"rounds": 5000, "check_every": 10} | stop)
    return StopRule(limits, history or StopHistory(), Timing(period=0.05), scale=3.0, smoothness=2.0)


def drive(stop, path, h=(1.0,), start=0, until=None):
    """As a session does, with two windows granted. Both agents are at `path(round)`. Returns the last round."""
    costs = [UserCost(lambda x, home=home: np.array(h) * (x - home), len(h)) for home in (1.0, 3.0)]
    now, granted = start, []
    while True:
        while len(granted) < 2 and (end := stop.next_end(max(granted, default=now))):
            granted.append(end)
        if granted:
            x = np.zeros(len(h)) + path(now := granted.pop(0))
            stop.judge(now, np.array([x, x]), sum(cost.gradient(x) for cost in costs))
            if now == until:
                return now
        elif stop.wants_probe(now):
            probes = [probe(cost, x, stop.negligible, 3.0, 1.0, 2) for cost in costs]
            stop.confirm(now, Optimality(probes, HessianProducts(lambda vectors: np.array(h) * sum(vectors), 100)))
            if not stop.next_end(now):
                return now
        else:
            return now


def decaying(k):
    return OPTIMUM + np.exp(-0.05 * k)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8, 1e-12])
def test_it_stops_once_the_tolerance_is_met_and_not_long_after(tolerance):
    now = drive(stop := rule(tolerance=tolerance), decaying)
    first_within = -np.log(tolerance * OPTIMUM) / 0.05
    assert stop.status(now) == "converged" and first_within <= now <= 1.15 * first_within + 30


@pytest.mark.parametrize(
    ("path", "h"),
    [
        (lambda k: 2.001, (1.0,)),
        (lambda k: OPTIMUM + 1e-3 * (-1) ** (k // 10), (1.0,)),
        (lambda k: OPTIMUM + 1 / k, (1.0,)),
        (lambda k: [decaying(k), 0.0], (1.0, 1e-20)),
    ],
    ids=["stuck", "swinging", "creeping", "a coordinate whose gradient is dwarfed"],
)
def test_states_that_are_not_at_the_optimum_run_to_the_limit(path, h):
    assert (drive(stop := rule(), path, h), stop.status(5000)) == (5000, "round-limit")


def test_a_claim_that_no_probe_has_upheld_is_not_converged():
    stop, x = rule(), np.full((2, 1), OPTIMUM)
    for now in (10, 20):
        stop.judge(now, x, np.zeros(1))
    assert (stop.next_end(20), stop.next_end(30), stop.wants_probe(30)) == (30, None, True)
    assert stop.status(30) != "converged"


@pytest.mark.parametrize("cut", [10, 200, 380])
def test_a_rule_rebuilt_from_its_checkpoint_ends_at_the_same_round(cut):
    drive(first := rule(), decaying, until=cut)
    second = rule(decode(encode(first.history), StopHistory))
    assert drive(second, decaying, start=cut) == drive(rule(), decaying)


@pytest.mark.parametrize(("fault", "status"), [("diverged", "diverged"), ("lost", "saturated")])
def test_a_fault_ends_the_run_one_window_later_and_names_the_first_culprit(fault, status):
    stop, x = rule(), np.ones((2, 1))
    stop.judge(10, x, np.ones(1), **{fault: (7, 2)})
    stop.judge(20, x, np.ones(1), **{fault: (7, 1)})
    assert (stop.next_end(10), stop.next_end(20), stop.status(20), stop.history.culprit) == (20, None, status, (7, 2))


def test_the_earlier_limit_names_the_status_and_cuts_the_last_window():
    for limits, expected in (({"rounds": 25}, (25, "round-limit")), ({"seconds": 0.65}, (13, "time-limit"))):
        now = drive(stop := rule(tolerance=0, **limits), decaying)
        assert (now, stop.status(now)) == expected
