import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import approx_fprime, minimize

from qdpd.agent.costs import COSTS
from qdpd.agent.costs.base import Share
from qdpd.agent.costs.design import DenseDesign
from qdpd.agent.costs.local import OnArrays
from qdpd.agent.measurements import survey
from qdpd.agent.numerics.curvature import extreme_curvatures
from qdpd.agent.plugins.user_cost import UserCost
from qdpd.protocol.serialization import checked

LOSSES = {
    "least-squares": lambda p, y: (p - y) ** 2 / 2,
    "logistic": lambda p, y: np.logaddexp(0, -y * p),
    "huber": lambda p, y: np.where(abs(p - y) <= 0.7, (p - y) ** 2 / 2, 0.7 * (abs(p - y) - 0.35)),
}


def build(name, features, target=()):
    params = checked({"l2": 0.2, "delta": 0.7, "demand": 100.0}, COSTS[name].parameters)
    share = Share(DenseDesign(np.atleast_2d(features)), np.array(target), 40, 4, True, COSTS[name].columns)
    return COSTS[name].build(share, params)


def regression(name, rows=10, columns=4):
    rng = np.random.default_rng(3)
    features, target = rng.normal(size=(rows, columns)), rng.choice([-1.0, 1.0], rows)

    def value(w):
        return LOSSES[name](features @ w, target).sum() / 40 + 0.2 / 2 / 4 * w[:-1] @ w[:-1]

    return build(name, features, target), value


def by_scipy(gradient, x, drive, span, method="DOP853"):
    return solve_ivp(lambda _, y: -gradient(y) - drive, (0, span), x, method, rtol=1e-12, atol=1e-13).y[:, -1]


def only_gradient(gradient, dimension):
    return OnArrays(UserCost(gradient, dimension), scale=1.0)


@pytest.mark.parametrize("name", LOSSES)
def test_regressions_have_the_derivatives_of_their_losses(name):
    (cost, value), w = regression(name), np.array([0.3, -0.8, 0.1, 0.5])
    assert cost.gradient(w) == pytest.approx(approx_fprime(w, value), abs=1e-6)
    assert cost.hessian(w) == pytest.approx(approx_fprime(w, cost.gradient), abs=1e-6)
    assert np.linalg.eigvalsh(cost.hessian(w))[-1] <= cost.smoothness


@pytest.mark.parametrize("name", LOSSES)
def test_convexity_is_a_lower_bound_although_the_intercept_has_no_penalty(name):
    cost, _ = regression(name, rows=2)
    assert 0 <= cost.convexity <= np.linalg.eigvalsh(cost.hessian(np.full(4, 30.0)))[0] + 1e-15


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("columns", [4, 600])
def test_regression_flows_and_proximal_steps_match_scipy(name, columns):
    (cost, value), rng = regression(name, columns=columns), np.random.default_rng(0)
    x, drive, local = rng.normal(size=columns) / columns**0.5, 0.1 * rng.normal(size=columns), OnArrays(cost, 1.0)
    assert local.flow(x, drive, 3.0)[0] == pytest.approx(by_scipy(cost.gradient, x, drive, 3.0), abs=2e-6)
    best = minimize(
        lambda w: (value(w) + 0.05 * (w - x) @ (w - x), cost.gradient(w) + 0.1 * (w - x)),
        x,
        jac=True,
        method="L-BFGS-B",
        options={"ftol": 1e-16, "gtol": 1e-12},
    )
    assert local.proximal(x, 0.1, np.zeros(columns)) == pytest.approx(best.x, abs=1e-6)


@pytest.mark.slow
@given(st.floats(-15, 15), st.floats(-40, 40), st.floats(0.01, 3), st.sampled_from([0.0, 0.3, 4.0]), st.booleans())
def test_scalar_closed_forms_match_scipy(x, drive, span, a, dispatches):
    if dispatches:
        cost = build("dispatch", [0.05 + a, 1.0, 5.0, 40.0])
        gradient = lambda y: np.clip((y - 1) / (2 * (0.05 + a)), 5, 40) - 25  # noqa: E731
    else:
        cost = build("dead-zone", [a, 0.5, 3.0, 2.0])
        gradient = lambda y: 2 * a * np.maximum(y - 0.5, 0) + 6 * np.minimum(y + 2, 0)  # noqa: E731
    assert cost.on_floats.gradient(x) == pytest.approx(gradient(x), abs=1e-12)
    assert cost.on_floats.flow(x, drive, span)[0] == pytest.approx(by_scipy(gradient, [x], drive, span)[0], abs=1e-8)
    best = cost.on_floats.proximal(x, span)
    assert gradient(best) + span * (best - x) == pytest.approx(0, abs=1e-9)
    integrated = only_gradient(gradient, 1).flow(np.array([x]), np.array([drive]), span)[0]
    assert integrated == pytest.approx(cost.flow(np.array([x]), np.array([drive]), span), rel=1e-4, abs=1e-4)


def test_the_integrator_survives_stiffness_in_few_gradients():
    curvatures, calls = np.array([1e7, 1e3, 0.5]), []

    def gradient(x):
        calls.append(1)
        return curvatures * x + np.tanh(x)

    x, drive = np.array([1.0, -2.0, 3.0]), np.array([5.0, 1.0, -0.5])
    local = only_gradient(gradient, 3)
    end, memory = local.flow(x, drive, 2.0)
    again, _ = local.flow(end, -drive, 2.0, memory)
    assert len(calls) < 5000
    assert end == pytest.approx(by_scipy(gradient, x, drive, 2.0, "LSODA"), abs=1e-6)
    assert again == pytest.approx(by_scipy(gradient, end, -drive, 2.0, "LSODA"), abs=1e-6)


def test_the_integrator_backs_off_from_a_barrier_and_bears_float32():
    barrier = lambda x: np.where(x > 0, 1 - 1 / x, np.nan)  # noqa: E731
    with np.errstate(all="ignore"):
        assert only_gradient(barrier, 1).flow(np.array([9.0]), np.zeros(1), 200.0)[0] == pytest.approx([1.0], abs=1e-6)
    coarse = UserCost(lambda x: (x - 1 / 3).astype("f4") + np.float32(100), 2)
    coarse.gradient(np.zeros(2))
    assert OnArrays(coarse, 1.0).flow(np.zeros(2), np.full(2, -100.0), 40.0)[0] == pytest.approx([1 / 3] * 2, abs=1e-3)


def test_curvature_is_found_from_gradients_alone():
    curvatures = np.linspace(0.5, 8, 5000)
    assert extreme_curvatures(lambda v: curvatures * v, 5000) == pytest.approx((0.5, 8), rel=0.05)
    flat_at_first = UserCost(lambda x: 6 * np.maximum(x - 40, 0) - 1, 1)
    assert 1 < survey(flat_at_first, np.zeros(1), agents=3, wants_hessian=False).of[1] <= 6
