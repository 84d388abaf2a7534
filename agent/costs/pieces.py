"""Scalar costs whose gradient is linear on each of three pieces, so that their flows have closed forms."""

from itertools import pairwise
from math import expm1, inf, log1p


class ThreePieces:
    """A continuous gradient that passes through (low, at_low) and (high, at_high) with the given slopes."""

    chosen: float | None = None
    """It has no kink, and so nothing to choose."""

    def __init__(self, low: float, high: float, at_low: float, slopes: tuple[float, float, float]) -> None:
        self.low, self.high, self.slopes = low, high, slopes
        self.shift_to(at_low)
        self.has_flat_piece = 0 in (slopes if high > low else slopes[::2])

    def shift_to(self, at_low: float) -> None:
        self.at_low, self.at_high = at_low, at_low + self.slopes[1] * (self.high - self.low)

    def gradient(self, x: float) -> float:
        if x >= self.high:
            return self.at_high + self.slopes[2] * (x - self.high)
        return self.at_low + self.slopes[x > self.low] * (x - self.low)

    def integral(self, start: float, end: float) -> float:
        places = sorted(
            {start, end, *(edge for edge in (self.low, self.high) if min(start, end) < edge < max(start, end))}
        )
        area = sum((b - a) * self.gradient((a + b) / 2) for a, b in pairwise(places))
        return area if end >= start else -area

    def hessian(self, x: float) -> float:
        return self.slopes[(x > self.low) + (x >= self.high)]

    def flow(self, x: float, drive: float, span: float) -> tuple[float, None]:
        """Relax exponentially within a piece; on reaching its edge, go on in the next."""
        low, high = self.low, self.high
        while True:
            velocity = -self.gradient(x) - drive
            if velocity > 0:
                piece, edge = (0, low) if x < low else (1, high) if x < high else (2, inf)
            else:
                piece, edge = (2, high) if x > high else (1, low) if x > low else (0, -inf)
            slope = self.slopes[piece]
            end = x + velocity * (-expm1(-slope * span) / slope if slope else span)
            if not (end > edge if velocity > 0 else end < edge):
                return end, None
            straight = (edge - x) / velocity
            if slope * straight >= 1:  # The edge is the resting point, and only rounding carried x past it.
                return edge, None
            x, span = edge, max(0.0, span - (-log1p(-slope * straight) / slope if slope else straight))

    def proximal(self, point: float, penalty: float) -> float:
        above = self.at_high + penalty * (self.high - point)
        if above <= 0:
            return self.high - above / (self.slopes[2] + penalty)
        below = self.at_low + penalty * (self.low - point)
        return self.low - below / (self.slopes[below < 0] + penalty)
