"""`--bandwidth`: adapts a scenario to a given bit rate, to measure the paper's trade-off of bandwidth against speed.

The period becomes the shortest that the frame size and the bit rate allow. QDPD's gain and a geometric range's decay
are held constant per second, as the paper states them. Setting only `algorithm.code_rate` would rescale both with the
period, so that every bit rate would send the same codes.
"""

from statistics import median_low

import numpy as np
from threadpoolctl import threadpool_limits

from ...scenarios.loading import Source, dotted
from ..theory.check import theorems_of
from ..theory.study import Study
from ..theory.theorems import free_constants
from .rows import CODE_RATE, LEVELS
from .settings import Settings


class Series:
    """Runs that differ only in levels and bit rate. `first` is one run's scenario, and `case` its base scenario."""

    def __init__(self, first: Source, case: Source, settings: Settings) -> None:
        free = free_constants(settings.constants)
        middle = {CODE_RATE: median_low(settings.bandwidth), LEVELS: dotted(case.tables).get(LEVELS)}
        with threadpool_limits(1), np.errstate(all="ignore"):
            self._study = Study(first.with_values(middle))
            self._theorem = theorems_of(self._study, free)[1]

    def guaranteed_rate(self, bit_rate: float) -> float | None:
        """Returns Theorem 2's rate. The theorem's bandwidth is per coordinate, and an agent sends 2n coordinates."""
        return self._theorem.guaranteed_rate(bit_rate / (2 * self._study.plan.dimension)) if self._theorem else None

    def fitted(self, source: Source) -> Source:
        """Sets the period to fit a run's bit rate. An automatic gain is fixed at its value for the median bit rate."""
        scenario, middle = source.scenario(), self._study
        with threadpool_limits(1), np.errstate(all="ignore"):
            period, quantizer = Study(source).plan.period, scenario.quantizer
        values: dict[str, object] = {"algorithm.period": period}
        if middle.given.get("gain") == "auto":
            values["algorithm.gain"] = middle.plan.tuning["gain"]
        if middle.range.shrinks and quantizer.decay != "auto":
            values["quantizer.decay"] = quantizer.decay * period / scenario.algorithm.period
        if middle.range.shrinks and quantizer.step != "auto":  # Keeps the initial range's width.
            values["quantizer.step"] = quantizer.step * (middle.scenario.quantizer.levels - 1) / (quantizer.levels - 1)
        return source.with_values(values)
