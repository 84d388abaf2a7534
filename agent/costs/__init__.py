"""The built-in values of `problem.cost`."""

from .base import AnyCost
from .dead_zone import DeadZone
from .dispatch import Generator
from .huber import Huber
from .least_squares import LeastSquares
from .logistic import Logistic
from .softmax import Softmax

COSTS: dict[str, type[AnyCost]] = {
    "dead-zone": DeadZone,
    "dispatch": Generator,
    "least-squares": LeastSquares,
    "logistic": Logistic,
    "softmax": Softmax,
    "huber": Huber,
}
