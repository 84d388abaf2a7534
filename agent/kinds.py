"""The class behind each part that a plan names. A user's code has one class for each kind, which adapts it."""

from ..protocol.plan import Part
from ..protocol.quantizers import RANGES
from ..protocol.quantizers.base import AnyRange
from .algorithms import ALGORITHMS
from .algorithms.base import AnyMethod
from .costs import COSTS
from .costs.base import AnyCost
from .plugins.adapters import UserMethod, UserRange
from .plugins.user_cost import UserCost


def cost_kind(part: Part) -> type[AnyCost]:
    return UserCost if part.is_users else COSTS[part.name]


def method_kind(part: Part) -> type[AnyMethod]:
    return UserMethod if part.is_users else ALGORITHMS[part.name]


def range_kind(part: Part) -> type[AnyRange]:
    return UserRange if part.is_users else RANGES[part.name]
