"""Each method against its equations in matrix form, written without any of the package's code."""

import tomllib

import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm

import qdpd

GRAPH, N, n, ROUNDS = nx.lollipop_graph(3, 2), 5, 3, 25
RNG = np.random.default_rng(5)
H = np.array([a.T @ a + 0.2 * np.eye(n) for a in RNG.normal(size=(N, 4, n))])
B, START = RNG.normal(size=(2, N, n))
A = nx.to_numpy_array(GRAPH)
DEGREE = A.sum(axis=1)[:, None]
L = np.diag(DEGREE[:, 0]) - A
W = A / (1 + np.maximum(DEGREE, DEGREE.T))
W += np.diag(1 - W.sum(axis=1))
I = np.eye(N)  # noqa: E741
STEP, LEVELS, DECAY = 0.37, 33, 0.05


class Quadratic:
    dimension = n

    def __init__(self, agent):
        self.h, self.b = H[agent - 1], B[agent - 1]

    def gradient(self, x):
        return self.h @ x - self.b


def grad(x):
    return np.einsum("ijk,ik->ij", H, x) - B


def solve(rho, right):
    """The x with ∇f(x) + ρ·x = right, for each agent."""
    return np.linalg.solve(H + rho[:, :, None] * np.eye(n), (right + B)[:, :, None])[:, :, 0]


def quantizer(quantized, recentres=True):
    centre, step = np.zeros((N, n)), np.full((N, 1), STEP)

    def q(values, who=slice(None)):
        if not quantized:
            return values
        half = (LEVELS - 1) / 2
        decoded = centre + np.clip(np.round((values - centre) / step), -half, half) * step
        step[who] *= np.exp(-DECAY)
        if recentres:
            centre[who] = decoded[who]
        return decoded

    return q


def primal_dual(quantized, p):
    x, lam, qx, ql = START, 0 * START, quantizer(quantized), quantizer(quantized)
    span, laplacian = p["gain"] * p["period"], p["weight"] * L
    while True:
        yield x
        lx = laplacian @ qx(x)
        rest = solve(np.zeros((N, 1)), -lx - laplacian @ ql(lam))
        x, lam = rest + np.einsum("ijk,ik->ij", expm(-span * H), x - rest), lam + span * lx


def gradient_tracking(quantized, p):
    x, s, eta, qx, qs = START, grad(START), p["step_size"], quantizer(quantized), quantizer(quantized)
    mix = p["relaxation"] * (W - I)
    while True:
        yield x
        new = x + mix @ qx(x) - eta * s
        x, s = new, s + mix @ qs(eta * s) / eta + grad(new) - grad(x)


def nids(quantized, p):
    x, d, eta, q = START, 0 * START, p["step_size"], quantizer(quantized)
    while True:
        yield x
        d = d + p["relaxation"] / (2 * eta) * (I - W) @ q(x - eta * grad(x) - eta * d)
        x = x - eta * grad(x) - eta * d


def lead(quantized, p):
    x, d, h, h_w, eta, a = START, 0 * START, 0 * START, 0 * START, p["step_size"], p["smoothing"]
    q = quantizer(quantized, recentres=False)
    while True:
        yield x
        sent = q(x - eta * grad(x) - eta * d - h)
        y, y_w = h + sent, h_w + W @ sent
        h, h_w = (1 - a) * h + a * y, (1 - a) * h_w + a * y_w
        d = d + p["relaxation"] / (2 * eta) * (y - y_w)
        x = x - eta * grad(x) - eta * d


def choco(quantized, p):
    x, x_hat, q = START, 0 * START, quantizer(quantized, recentres=False)
    while True:
        yield x
        x_hat = x_hat + p["smoothing"] * q(x - x_hat)
        x = x - p["step_size"] * grad(x) + p["relaxation"] * (W - I) @ x_hat


def admm(quantized, p):
    u, v, c, gamma, quantize = START, 0 * START, p["penalty"], p["relaxation"], quantizer(quantized)
    while True:
        x = solve(2 * c * DEGREE, 2 * c * DEGREE * u - v)
        yield x
        q = quantize(x)
        u, v = (1 - gamma) * u + gamma * (DEGREE * q + A @ q) / (2 * DEGREE), v + gamma * c * L @ q


def alternating_admm(quantized, p):
    groups = np.array([0, 1, 1, 0, 1])
    rho = p["penalty"] * (DEGREE + (A * (groups[:, None] == groups)).sum(axis=1)[:, None])
    c, a, quantize = p["penalty"], p["lookahead"], quantizer(quantized)
    x, q, v = START.copy(), 0 * START, 0 * START

    def move(who, own, lq):
        ahead = solve(rho / (1 + a), rho * (own - a * x / (1 + a)) - c * lq - v)
        x[who] = ((ahead + a * x) / (1 + a))[who]

    move(groups == 0, START, 0)
    while True:
        yield x.copy()
        for turn in (0, 1):
            q[groups == turn] = quantize(x, groups == turn)[groups == turn]
            v = v + p["relaxation"] * c * L @ q
            move(groups != turn, q, L @ q)


METHODS = {
    "qdpd": primal_dual,
    "gradient-tracking": gradient_tracking,
    "nids": nids,
    "lead": lead,
    "choco": choco,
    "admm": admm,
    "alternating-admm": alternating_admm,
}


def run_method(name, engine="memory", rounds=ROUNDS, **quantizer):
    return qdpd.run(
        network={"topology": GRAPH},
        problem={"cost": Quadratic, "start": START},
        algorithm={"name": name},
        quantizer=quantizer,
        stop={"rounds": rounds, "tolerance": 0},
        engine=engine,
    )


@pytest.mark.parametrize("quantized", [False, True])
@pytest.mark.parametrize("name", METHODS)
def test_a_method_follows_its_matrix_form(name, quantized):
    run = run_method(name, range="geometric" if quantized else "none", levels=LEVELS, step=STEP, decay=DECAY)
    resolved = tomllib.loads((run.folder / "scenario.toml").read_text())
    expected = METHODS[name](quantized, resolved["algorithm"] | resolved["network"])
    assert run.trace.rounds.tolist() == list(range(ROUNDS + 1))
    for x in run.trace.x:
        assert x == pytest.approx(next(expected), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_both_engines_give_one_digest_which_verifies(name):
    real, in_memory = (run_method(name, engine, 120, levels=3) for engine in ("processes", "memory"))
    assert (real.digest, real.traffic.code_bits_total) == (in_memory.digest, in_memory.traffic.code_bits_total)
    assert real.verify()["ok"]


@pytest.mark.slow
def test_the_memory_engines_wave_over_a_large_graph_changes_no_code(monkeypatch):
    monkeypatch.setenv("QDPD_STEP", "nodes")
    table = np.resize([[1, 0.5, 2, 1], [3, 1, 1, 0], [0.2, 2, 1, 3]], (70, 4))
    tables = {
        "network": {"topology": "grid", "rows": 2},
        "problem": {"cost": "dead-zone", "data": table, "start": "random"},
        "algorithm": {"dual_start": "paper"},
        "stop": {"rounds": 70, "tolerance": 0},
    }
    assert qdpd.run(**tables, engine="memory").digest == qdpd.run(**tables).digest


@pytest.mark.slow
@pytest.mark.parametrize("levels", [2, 5])
@pytest.mark.parametrize("name", [name for name in METHODS if name != "choco"])
def test_a_method_converges_untuned(name, levels):
    run = qdpd.run(
        network={"topology": GRAPH},
        problem={
            "cost": "least-squares",
            "data": (H.reshape(-1, n), B.ravel()),
            "standardize": False,
            "intercept": False,
        },
        algorithm={"name": name},
        quantizer={"levels": levels},
        engine="memory",
    )
    assert run.status == "converged"
    assert run.x == pytest.approx(np.linalg.lstsq(H.reshape(-1, n), B.ravel())[0], abs=1e-7)


def test_side_information_counts_as_code_bits():
    assert run_method("lead", levels=4).traffic.code_bits == 2 * n + 32
