"""Scalar gradients that are piecewise linear, on plain floats. Their flows and proximal steps have closed forms."""

from bisect import bisect_left, bisect_right
from itertools import pairwise
from math import expm1, inf, log1p


class ThreePieces:
    """A continuous gradient of three linear pieces, which meet at (low, at_low) and (high, at_high)."""

    chosen: float | None = None
    """Always None: the cost is smooth, so there is no subgradient to choose."""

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
        edges = [edge for edge in (self.low, self.high) if min(start, end) < edge < max(start, end)]
        places = sorted({start, end, *edges})
        area = sum((b - a) * self.gradient((a + b) / 2) for a, b in pairwise(places))
        return area if end >= start else -area

    def hessian(self, x: float) -> float:
        return self.slopes[(x > self.low) + (x >= self.high)]

    def flow(self, x: float, drive: float, span: float) -> tuple[float, None]:
        """Solves the flow exactly, piece by piece. Within each piece, x relaxes exponentially."""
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


_SAME_PRICE = 1e-13
_KINK_WIDTH = 1e-3
"""For the stop rule's Hessian, a jump in the output is spread over this share of the price."""


class SupplyCurve:
    """A generator's output as a non-decreasing, piecewise-linear function of price. The gradient is output − load.

    A piece is vertical where the marginal cost is constant. There the price does not determine the output, so the
    output that the last proximal step chose is used.
    """

    has_flat_piece = True

    def __init__(self, corners: list[tuple[float, float]], load: float) -> None:
        self._prices, self._outputs = [price for price, _ in corners], [output for _, output in corners]
        self._load = load
        self.chosen: float | None = None
        self.low, self.high = self._prices[0], self._prices[-1]
        self.slopes = (0.0, *((q - p) / (b - a) for (a, p), (b, q) in pairwise(corners) if b > a))

    def shift_to(self, at_low: float) -> None:
        self._load = self._outputs[0] - at_low

    def _output_before(self, corner: int, x: float) -> float:
        prices, outputs = self._prices, self._outputs
        if corner in (0, len(prices)):
            return outputs[max(corner - 1, 0)]
        share = (x - prices[corner - 1]) / (prices[corner] - prices[corner - 1])
        return outputs[corner - 1] + share * (outputs[corner] - outputs[corner - 1])

    def _around(self, x: float, width: float) -> tuple[float, float]:
        below, above = x - width, x + width
        least = self._output_before(bisect_left(self._prices, below), below)
        return least, self._output_before(bisect_right(self._prices, above), above)

    def output(self, x: float) -> float:
        least, most = self._around(x, _SAME_PRICE * abs(x))
        return least if self.chosen is None else min(max(self.chosen, least), most)

    def gradient(self, x: float) -> float:
        return self.output(x) - self._load

    def hessian(self, x: float) -> float:
        narrow, size = 1e-9 * abs(x), max(abs(x), 1.0)
        least, most = self._around(x, narrow)
        if bisect_left(self._prices, x - narrow) == bisect_right(self._prices, x + narrow):
            return (most - least) / (2 * narrow or 1.0)
        return (most - least) / (_KINK_WIDTH * size)

    def proximal(self, point: float, penalty: float) -> float:
        """Returns the price where output − load + penalty·(price − point) is 0. The output there becomes `chosen`."""
        prices, outputs, load = self._prices, self._outputs, self._load
        excess = [output - load + penalty * (price - point) for price, output in zip(prices, outputs, strict=True)]
        after = bisect_left(excess, 0.0)
        if after in (0, len(excess)):
            self.chosen = outputs[max(after - 1, 0)]
            return point + (self._load - self.chosen) / penalty
        share = excess[after - 1] / (excess[after - 1] - excess[after])
        self.chosen = outputs[after - 1] + share * (outputs[after] - outputs[after - 1])
        return prices[after - 1] + share * (prices[after] - prices[after - 1])

    def flow(self, x: float, drive: float, span: float) -> tuple[float, None]:
        """Takes one implicit step. The exact flow would stop at a kink, and leave the output undecided."""
        return self.proximal(x - span * drive, 1 / span), None
