"""An agent's measurements of its own cost, around its own x."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats


class Probe(NamedTuple):
    x: Floats
    gradient: Floats
    sensitivity: Floats
    """How much each coordinate of the gradient changes when x changes by a share of itself, over that share."""
    zeroed: NDArray[np.bool_]
    """The coordinates of x that are negligibly small."""
    zeroed_gradient: Floats
    """The gradient with those set to 0."""
    hessian: Floats | None
    """Whole; or for large n its diagonal, if the cost has one to give."""
    is_exact: bool
    """False for a Hessian from differences of gradients."""
    noise: float
    """The gradient's relative error, if that is more than float64's."""
    smoothness: float
