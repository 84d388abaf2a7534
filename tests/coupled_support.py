"""Small coupled problems, and their solution as one CVXPY problem."""

import cvxpy as cp
import numpy as np

import qdpd

TARGETS = np.array([[0.0, 0.0], [9.0, 1.0], [4.0, 8.0], [-3.0, 6.0]])


def car(agent, feeder=6.0, wear=0.0):
    power = cp.Variable(6, name="power")
    cost = np.array([0.3, 0.25, 0.1, 0.05, 0.12, 0.2]) @ power + wear * cp.sum_squares(power)
    problem = cp.Problem(cp.Minimize(cost), [power >= 0, power <= 4, cp.sum(power) == 3 + agent])
    return qdpd.Local(problem, limit={"feeder": power - feeder / 4})


def robot(agent):
    """Four robots in a chain. Each stays within 3 of the next, of whose place it keeps a copy."""
    place, ahead = cp.Variable(2, name="place"), cp.Variable(2, name="ahead")
    cost = cp.sum_squares(place - TARGETS[agent - 1])
    agree = ({f"place {agent}": place} if agent > 1 else {}) | ({f"place {agent + 1}": ahead} if agent < 4 else {})
    return qdpd.Local(cp.Problem(cp.Minimize(cost), [cp.norm(place - ahead) <= 3] if agent < 4 else []), agree=agree)


def plant(agent, unit=1.0, money=1.0):
    """Every kind of coupling at once: a demand, a cap on emissions, and a reserve that two plants keep alike."""
    power, reserve = cp.Variable(name="power"), cp.Variable(name="reserve")
    mw, held = power / unit, reserve / unit
    cost = money * (0.05 * agent * mw**2 + 2 * agent * mw + (held - 3 * agent) ** 2)
    return qdpd.Local(
        cp.Problem(cp.Minimize(cost), [mw >= 0, held >= 0, mw + held <= 60]),
        balance={"demand": 25 * unit - power},
        limit={"emissions": (5 - agent) * mw**2 / 100 - 20},
        agree={"reserve": reserve} if agent <= 2 else {},
    )


def central(model, agents=4, **params):
    """Returns the least cost, each agent's variables, and each price."""
    models = [model(agent, **params) for agent in range(1, agents + 1)]
    constraints, priced = [c for own in models for c in own.problem.constraints], {}
    for kind in ("agree", "balance", "limit"):
        for name in {name for own in models for name in getattr(own, kind)}:
            first, *others = parts = [getattr(own, kind)[name] for own in models if name in getattr(own, kind)]
            if kind == "agree":
                constraints += [first == other for other in others]
            else:
                priced[name] = sum(parts) == 0 if kind == "balance" else sum(parts) <= 0
    objective = cp.Minimize(sum(own.problem.objective.expr for own in models))
    whole = cp.Problem(objective, [*constraints, *priced.values()])
    whole.solve(cp.CLARABEL, tol_gap_rel=1e-10, tol_gap_abs=1e-10)
    variables = [{variable.name(): variable.value for variable in own.problem.variables()} for own in models]
    return whole.value, dict(enumerate(variables, 1)), {name: row.dual_value for name, row in priced.items()}
