"""Gives an exponent to the large numbers in a text that was written elsewhere, and loses none of their digits."""

import re
from decimal import Decimal

_LARGE = r"(?:[1-9]\d{9,}|[1-9]\d{0,2}(?:,\d{3}){3,})(?:\.\d+)?(?![\w/\\-]|\.\w)"
_ALONE, _ASSIGNED = re.compile(rf"(?<![^\s=(\[])-?{_LARGE}"), re.compile(rf"(?<==)-?{_LARGE}")


def _with_exponent(match: re.Match[str]) -> str:
    mantissa, _, exponent = f"{Decimal(match[0].replace(',', '')):e}".partition("e")
    return f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent):+03}"


def compact(text: str) -> str:
    """Digits that are part of a word or a path stay."""
    return _ALONE.sub(_with_exponent, text)


def compact_name(name: str) -> str:
    """Only the values that a sweep varied: other digits in a run's name may be a date."""
    return _ASSIGNED.sub(_with_exponent, name)
