"""Adapts the user's regularizer that `problem.term` names. It has a proximal step, and perhaps a value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ...protocol.arrays import Flags, Floats
from ...protocol.plan import Part
from ..costs.terms import Term
from .guards import call, checked, require_methods
from .loading import Plugins, construct


@dataclass(frozen=True)
class UserTerm(Term):
    _proximal: Callable[..., Any]
    _value: Callable[..., Any] | None
    _share: float = 1.0

    @classmethod
    def of(cls, part: Part, plugins: Plugins) -> Self:
        """Builds it from a class, an object, or a function that is the proximal step itself."""
        source = plugins.find(part)
        if not isinstance(source, type) and not hasattr(source, "proximal"):
            return cls(partial(source, **part.params), None)
        made = construct(part, source) if isinstance(source, type) else source
        require_methods(made, "term", "proximal")
        return cls(made.proximal, getattr(made, "value", None))

    def proximal(self, point: Floats, step: float) -> Floats:
        what, own = "the term's proximal()", self._share * step
        result = call(what, self._proximal, point.copy(), own)
        return checked(result, point.shape, what, self._proximal, (point.copy(), own))

    def times(self, share: float) -> Self:
        return replace(self, _share=share * self._share)

    def value(self, x: Floats) -> float | None:
        if self._value is None:
            return None
        what = "the term's value()"
        return self._share * float(checked(call(what, self._value, x.copy()), (), what, self._value, (x.copy(),)))

    def ignores(self, n: int) -> Flags:
        return np.zeros(n, bool)
