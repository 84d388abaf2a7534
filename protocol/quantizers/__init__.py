"""The built-in values of `quantizer.range`."""

from .base import AnyRange
from .learned import Learned
from .scaled import Norm, RandK, TopK
from .uniform import Adaptive, Exact, FixedStep, Geometric, Pooled, Tracking

RANGES: dict[str, type[AnyRange]] = {
    "adaptive": Adaptive,
    "pooled": Pooled,
    "tracking": Tracking,
    "learned": Learned,
    "geometric": Geometric,
    "fixed": FixedStep,
    "none": Exact,
    "norm": Norm,
    "top-k": TopK,
    "rand-k": RandK,
}
