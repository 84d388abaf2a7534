"""The built-in values of `algorithm.name`."""

from .admm import ADMM
from .alternating import AlternatingADMM
from .base import AnyMethod
from .choco import CHOCO
from .edge_admm import EdgeADMM
from .gradient_tracking import GradientTracking
from .lead import LEAD
from .nids import NIDS
from .push_pull import PushPull
from .qdpd import QDPD
from .self_tuning import SelfTuningADMM

ALGORITHMS: dict[str, type[AnyMethod]] = {
    "qdpd": QDPD,
    "gradient-tracking": GradientTracking,
    "nids": NIDS,
    "lead": LEAD,
    "choco": CHOCO,
    "admm": ADMM,
    "alternating-admm": AlternatingADMM,
    "self-tuning-admm": SelfTuningADMM,
    "edge-admm": EdgeADMM,
    "push-pull": PushPull,
}
