"""How a method, cost or range declares its own scenario keys."""

from typing import Annotated, TypeAlias

from msgspec import Meta, Struct

Positive: TypeAlias = Annotated[float, Meta(gt=0, le=1e300)]
NonNegative: TypeAlias = Annotated[float, Meta(ge=0, le=1e300)]
Finite: TypeAlias = Annotated[float, Meta(ge=-1e300, le=1e300)]
Fraction: TypeAlias = Annotated[float, Meta(gt=0, le=1)]

Keys: TypeAlias = dict[str, bool | int | float | str | list[float] | None]
"""The values of a part's parameters, as plans and messages carry them."""


class Parameters(Struct, frozen=True, kw_only=True):
    """Each field becomes a key of the part's table in a scenario, with the field's type and default.

    With no default, a method's key is "auto", and its tuning rule gives the value. A cost's or range's must be given.
    """
