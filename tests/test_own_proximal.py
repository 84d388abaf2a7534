"""A cost's own proximal step is accepted only if it belongs to the same cost as the gradient."""

import numpy as np
import pytest

import qdpd

RING = {"topology": "ring", "agents": 3}


class Pull:
    dimension = 2

    def __init__(self, agent, lower=-np.inf, upper=np.inf, slip=1.0):
        self.home, self.limits, self.slip = agent + 1.0, (lower, upper), slip

    def gradient(self, x):
        return x - self.home

    def proximal(self, point, penalty):
        penalty *= self.slip
        return np.clip((self.home + penalty * point) / (1 + penalty), *self.limits)


class Utility:
    """x − agent·ln x, which is defined only above 0."""

    dimension = 1

    def __init__(self, agent):
        self.agent = agent

    def gradient(self, x):
        return 1 - self.agent / x

    def proximal(self, point, penalty):
        middle = point - 1 / penalty
        return (middle + np.sqrt(middle**2 + 4 * self.agent / penalty)) / 2


class Kinked(Pull):
    """The pull plus 1.9·‖x‖₁."""

    def gradient(self, x):
        return x - self.home + 1.9 * np.sign(x)

    def proximal(self, point, penalty):
        free = self.home + penalty * point
        return np.sign(free) * np.maximum(np.abs(free) - 1.9, 0) / (1 + penalty)


def run(method, **problem):
    return qdpd.run(network=RING, problem=problem, algorithm={"name": method}, engine="memory")


@pytest.mark.parametrize("method", ["self-tuning-admm", "admm", "qdpd", "nids"])
@pytest.mark.parametrize("params", [{"upper": 1.0}, {"lower": 0.0}, {"upper": 500.0}, {"slip": 2.0}])
def test_a_proximal_step_that_disagrees_with_the_gradient_is_refused_before_round_0(method, params):
    with pytest.raises(qdpd.InputError, match=r"proximal\(\) disagrees with its gradient.*problem.upper"):
        qdpd.check(network=RING, problem={"cost": Pull, "params": params}, algorithm={"name": method})


def test_the_advice_keeps_the_limit():
    with pytest.raises(qdpd.InputError, match="disagrees"):
        run("self-tuning-admm", cost=Pull, params={"upper": 1.0})
    done = run("self-tuning-admm", cost=Pull, upper=1.0)
    assert (done.status, list(done.x)) == ("converged", pytest.approx([1, 1]))


@pytest.mark.parametrize(("cost", "optimum"), [(Pull, 3.0), (Utility, 2.0), (Kinked, 1.1)])
def test_a_true_proximal_step_is_accepted_at_a_wall_and_at_a_kink(cost, optimum):
    done = run("admm", cost=cost, start=1.0)
    assert (done.status, done.x[0]) == ("converged", pytest.approx(optimum))
