"""Ten electric cars charge over 24 hours, from noon to noon, behind one feeder. The numbers are made up."""

import cvxpy as cp
import numpy as np

import qdpd

HOURS = np.arange(24)
TARIFF = 0.22 + 0.1 * np.cos(2 * np.pi * (HOURS - 4) / 24)
"""The price of a kWh, which is highest at 16:00."""


def car(agent: int, cars: int = 10, feeder: float = 25.0, wear: float = 0.002) -> qdpd.Local:
    arrives, leaves, energy = 4 + agent % 4, 19 + agent % 3, 18.0 + 2 * (agent % 10)
    is_plugged_in = (arrives <= HOURS) & (leaves > HOURS)
    power = cp.Variable(24, name="power")
    cost = TARIFF @ power + wear * cp.sum_squares(power)
    problem = cp.Problem(cp.Minimize(cost), [power >= 0, power <= 7 * is_plugged_in, cp.sum(power) == energy])
    return qdpd.Local(problem, limit={"feeder": power - feeder / cars})
