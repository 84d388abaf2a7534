"""Seeded problems whose scales span 24 decades, each with an optimum that is worked out independently."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq


class Scaled(NamedTuple):
    tables: dict
    optimum: np.ndarray
    units: np.ndarray
    """In these, the optimum's coordinates are all of one size."""


def decade(rng, size=None):
    return 10.0 ** rng.uniform(-12, 12, size)


def some(rng, values, otherwise, share=0.35):
    return np.where(rng.random(np.shape(values)) < share, values, otherwise)


def regression(rng):
    """Columns in any units, or far from 0; a target in any units, or far from 0; any start."""
    columns = int(rng.integers(1, 4))
    plain = rng.normal(size=(40, columns))
    units, offsets = some(rng, decade(rng, columns), 1.0), some(rng, 10.0 ** rng.uniform(0, 9, columns), 0.0)
    features = (plain + offsets * (rng.random() < 0.4)) * units
    size, lift = some(rng, decade(rng), 1.0), some(rng, 10.0 ** rng.uniform(0, 9), 0.0)
    target = size * (plain @ rng.uniform(1, 3, columns) + 2 + lift + rng.choice([0, 0.3]) * rng.normal(size=40))
    mean, deviation = features.mean(axis=0), features.std(axis=0)
    weights = np.linalg.lstsq((features - mean) / deviation, target - target.mean())[0]
    standardize = bool(rng.random() < 0.4)
    optimum = np.append(weights, target.mean())
    if not standardize:
        optimum = np.append(weights / deviation, target.mean() - weights / deviation @ mean)
    problem = {"cost": "least-squares", "data": (features, target), "standardize": standardize}
    return Scaled({"problem": problem | {"start": float(some(rng, decade(rng), 0.0))}}, optimum, np.abs(optimum))


def generators(rng):
    """Some nearly linear, in any currency."""
    money = float(some(rng, 10.0 ** rng.uniform(-6, 6), 1.0))
    c2, c1 = money * some(rng, 10.0 ** rng.uniform(-12, -2, 4), 0.02, 0.2), money * rng.uniform(1, 4, 4)
    demand = rng.uniform(60, 300)
    price = brentq(lambda x: np.clip((x - c1) / (2 * c2), 10, 80).sum() - demand, 0, 10 * money, xtol=1e-300)
    data = {"c2": c2, "c1": c1, "pmin": [10] * 4, "pmax": [80] * 4}
    problem = {"cost": "dispatch", "data": data, "demand": demand, "start": money * rng.choice([0, 0, 5, 5, 1e12])}
    return Scaled({"problem": problem}, np.array([price]), np.array([price]))


class Bowl:
    """It has no `hessian`, so its curvature must be found from gradients. The closed forms keep the runs short."""

    dimension = 2

    def __init__(self, curvatures, home):
        self.curvatures, self.home = curvatures, home

    def gradient(self, x):
        return self.curvatures * (x - self.home)

    def flow(self, x, drive, span):
        return x + np.expm1(-self.curvatures * span) / self.curvatures * (self.gradient(x) + drive)

    def proximal(self, point, penalty):
        return point - self.gradient(point) / (self.curvatures + penalty)


def own_cost(rng):
    """Each agent has its own stiffness, and each coordinate its own units."""
    stiffness, units = some(rng, decade(rng, 4), 1.0), some(rng, decade(rng, 2), decade(rng))
    homes = rng.uniform(1, 2, (4, 2)) * units
    costs = [Bowl(each / units**2, home) for each, home in zip(stiffness, homes, strict=True)]
    problem = {"cost": costs, "start": float(some(rng, decade(rng), 0.0))}
    return Scaled({"problem": problem}, stiffness @ homes / stiffness.sum(), units)


def scaled_problem(seed):
    rng = np.random.default_rng(seed)
    problem = (regression, generators, regression, own_cost)[seed % 4](rng)
    method = rng.choice(["qdpd", "admm", "nids"], p=[0.4, 0.4, 0.2])
    problem.tables.update(network={"topology": "ring", "agents": 4}, algorithm={"name": str(method)})
    return problem
