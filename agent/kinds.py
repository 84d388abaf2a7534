"""Finds and builds the class of each cost, method and range that a plan names. A user's code gets an adapter."""

from typing import cast

from ..protocol.plan import Neighbourhood, Part, Plan
from ..protocol.quantizers import RANGES
from ..protocol.quantizers.base import AnyRange, QuantizerSetup
from ..protocol.serialization import Keys, checked
from .algorithms import ALGORITHMS
from .algorithms.base import AnyMethod, LocalCost
from .costs import COSTS
from .costs.base import AnyCost
from .costs.conic import PROGRAM, ConicCost
from .costs.local import OnArrays
from .plugins.adapters import UserMethod, UserRange
from .plugins.loading import Plugins
from .plugins.user_cost import UserCost


def cost_kind(part: Part) -> type[AnyCost]:
    return UserCost if part.is_users else (COSTS | {PROGRAM: ConicCost})[part.name]


def method_kind(part: Part) -> type[AnyMethod]:
    return UserMethod if part.is_users else ALGORITHMS[part.name]


def range_kind(part: Part) -> type[AnyRange]:
    return UserRange if part.is_users else RANGES[part.name]


def build_method(plan: Plan, near: Neighbourhood, cost: LocalCost, plugins: Plugins) -> AnyMethod:
    if (kind := method_kind(plan.algorithm)) is UserMethod:
        return UserMethod(plan.algorithm, plan.tuning, near, cast(OnArrays, cost), plan.period, plugins)
    return kind.build(checked(plan.tuning, kind.parameters), near, cost, plan.period)


def build_range(part: Part, keys: Keys, setup: QuantizerSetup, plugins: Plugins) -> AnyRange:
    if (kind := range_kind(part)) is UserRange:
        return UserRange(setup, part, plugins)
    return kind(setup, checked(keys, kind.parameters))
