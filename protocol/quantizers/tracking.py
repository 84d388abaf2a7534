"""`range = "tracking"`: the adaptive range, made to wake quickly from a long quiet spell.

A run that has converged leaves its steps at rounding size, and `adaptive` takes some 70 rounds to zoom out from there.
This one grows faster once a run of outermost codes is too long to be chance.
"""

from .adaptive import Adaptive


class Tracking(Adaptive):
    later_factors = (4.0,)
