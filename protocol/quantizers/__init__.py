"""The built-in values of `quantizer.range`."""

from .adaptive import Adaptive
from .base import AnyRange
from .exact import Exact
from .geometric import Fixed, Geometric
from .norm import Norm
from .pooled import Pooled
from .tracking import Tracking

RANGES: dict[str, type[AnyRange]] = {
    "adaptive": Adaptive,
    "pooled": Pooled,
    "tracking": Tracking,
    "geometric": Geometric,
    "fixed": Fixed,
    "none": Exact,
    "norm": Norm,
}
