"""A generator whose marginal cost is constant over some stretch, so that the price alone does not fix its output."""

from bisect import bisect_left, bisect_right
from itertools import pairwise

_SAME_PRICE = 1e-13
_KINK_WIDTH = 1e-3
"""For the stop rule, a step in the output counts as a ramp over this share of the price."""


class SupplyCurve:
    """Output against price: a rising line through corners, which may be vertical. The gradient is output less load.

    On a vertical piece any output is as good as another. The one that counts is what the last proximal step chose.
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
        """Finds the place on the curve where output − load + penalty·(price − point) is 0."""
        prices, outputs = self._prices, self._outputs
        excess = [
            output - self._load + penalty * (price - point) for price, output in zip(prices, outputs, strict=True)
        ]
        after = bisect_left(excess, 0.0)
        if after in (0, len(excess)):
            self.chosen = outputs[max(after - 1, 0)]
            return point + (self._load - self.chosen) / penalty
        share = excess[after - 1] / (excess[after - 1] - excess[after])
        self.chosen = outputs[after - 1] + share * (outputs[after] - outputs[after - 1])
        return prices[after - 1] + share * (prices[after] - prices[after - 1])

    def flow(self, x: float, drive: float, span: float) -> tuple[float, None]:
        """One implicit step. The exact flow would stop at a kink, and leave the output open."""
        return self.proximal(x - span * drive, 1 / span), None
