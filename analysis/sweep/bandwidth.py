"""`--bandwidth`: turns a scenario into one that uses a given bit rate, for a measurement of the paper's trade-off.

The period becomes the shortest that the frames and the bit rate allow. All that the paper states per second is held:
QDPD's gain, and a geometric range's decay. `algorithm.code_rate` alone would scale those with the period, so that every
bit rate sent the same codes.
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
    """The runs that differ only in their levels and their bit rate. `first` is one of them, and `case` their origin."""

    def __init__(self, first: Source, case: Source, settings: Settings) -> None:
        free = free_constants(settings.constants)
        middle = {CODE_RATE: median_low(settings.bandwidth), LEVELS: dotted(case.tables).get(LEVELS)}
        with threadpool_limits(1), np.errstate(all="ignore"):
            self._study = Study(first.with_values(middle))
            self._theorem = theorems_of(self._study, free)[1]

    def guaranteed_rate(self, bit_rate: float) -> float | None:
        """Returns Theorem 2's rate. Its bandwidth is that of one coordinate, and an agent sends 2n of them."""
        return self._theorem.guaranteed_rate(bit_rate / (2 * self._study.plan.dimension)) if self._theorem else None

    def fitted(self, source: Source) -> Source:
        """Gives a run the period that fits it. An automatic gain is held at its value for the middle bit rate."""
        scenario, middle = source.scenario(), self._study
        with threadpool_limits(1), np.errstate(all="ignore"):
            period, quantizer = Study(source).plan.period, scenario.quantizer
        values: dict[str, object] = {"algorithm.period": period}
        if middle.given.get("gain") == "auto":
            values["algorithm.gain"] = middle.plan.tuning["gain"]
        if middle.range.shrinks and quantizer.decay != "auto":
            values["quantizer.decay"] = quantizer.decay * period / scenario.algorithm.period
        if middle.range.shrinks and quantizer.step != "auto":  # The first range keeps its width.
            values["quantizer.step"] = quantizer.step * (middle.scenario.quantizer.levels - 1) / (quantizer.levels - 1)
        return source.with_values(values)
