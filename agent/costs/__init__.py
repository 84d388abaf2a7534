"""The built-in values of `problem.cost`."""

from .base import AnyCost
from .regression import Huber, LeastSquares, Logistic
from .scalar import DeadZone, Generator
from .softmax import Softmax

COSTS: dict[str, type[AnyCost]] = {
    "dead-zone": DeadZone,
    "dispatch": Generator,
    "least-squares": LeastSquares,
    "logistic": Logistic,
    "softmax": Softmax,
    "huber": Huber,
}
