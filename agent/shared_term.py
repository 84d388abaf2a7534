"""Builds the term that all agents share, from the scenario's keys. The coordinator builds the same one."""

import numpy as np

from ..protocol.arrays import Floats
from ..protocol.errors import InputError
from ..protocol.plan import TermSpec
from ..protocol.rows import Features
from .costs.terms import Separable, Term
from .plugins.loading import Plugins
from .plugins.user_term import UserTerm


def make_term(spec: TermSpec, features: Features | None, n: int, plugins: Plugins) -> Term:
    """The whole of it. Where x is a table's linear model, bounds are in the table's units and intercepts are free."""
    if spec.own:
        return UserTerm.of(spec.own, plugins)
    if not is_linear_model(spec, features, n):
        return Separable(np.full(n, spec.l1), *bounds(spec, n))
    assert features
    lower, upper = (in_standard_units(each, features) for each in bounds(spec, len(features.names)))

    def laid_out(weights: Floats, intercept: float) -> Floats:
        return np.tile(np.append(weights, [intercept] * spec.intercept), features.outputs)

    return Separable(laid_out(np.full(len(lower), spec.l1), 0.0), laid_out(lower, -np.inf), laid_out(upper, np.inf))


def is_linear_model(spec: TermSpec, features: Features | None, n: int) -> bool:
    """A user's cost may lay out x in its own way."""
    return features is not None and n == features.outputs * (len(features.names) + spec.intercept)


def in_standard_units(weights: Floats, features: Features) -> Floats:
    """A constant column has no say in the fit, and its coordinate is held at 0."""
    return np.divide(weights, features.factor, out=np.zeros(len(weights)), where=features.factor > 0)


def bounds(spec: TermSpec, weights: int) -> tuple[Floats, Floats]:
    """In the units in which they were given."""
    filled = []
    for key, given, missing in (("lower", spec.lower, -np.inf), ("upper", spec.upper, np.inf)):
        if len(given) not in (1, weights):
            raise InputError(
                f"problem.{key} has {len(given):,} values, for {weights:,} weights. Give one number, or one for each "
                "weight. The intercept takes none."
            )
        filled.append(np.zeros(weights) + [missing if each is None else each for each in given])
    return filled[0], filled[1]
