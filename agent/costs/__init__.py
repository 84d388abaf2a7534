"""The built-in values of `problem.cost`."""

from .base import AnyCost
from .regression import Huber, LeastSquares, Logistic, Softmax
from .scalar import DeadZone, Generator

COSTS: dict[str, type[AnyCost]] = {
    "dead-zone": DeadZone,
    "dispatch": Generator,
    "least-squares": LeastSquares,
    "logistic": Logistic,
    "softmax": Softmax,
    "huber": Huber,
}
