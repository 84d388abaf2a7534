"""Numbers as a page or a table shows them."""

from math import isfinite

NOTHING = "–"


def number(value: float | None, digits: int = 4) -> str:
    if value is None or not isfinite(value):
        return NOTHING
    in_full = 10 ** (digits - 1) <= abs(value) < (1e9 if digits > 3 else 1e6)
    return f"{value:,.0f}" if in_full else f"{value:,.{digits}g}"


def size(count: float | None) -> str:
    if count is None:
        return NOTHING
    unit = sum(count >= limit for limit in (1e3, 1e6, 1e9))
    return f"{number(count / 1000**unit)} {('B', 'kB', 'MB', 'GB')[unit]}"
