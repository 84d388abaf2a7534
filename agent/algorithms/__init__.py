"""The built-in values of `algorithm.name`."""

from .admm import ADMM, AlternatingADMM, EdgeADMM
from .base import AnyMethod
from .gradient import CHOCO, LEAD, NIDS, GradientTracking, PushPull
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
