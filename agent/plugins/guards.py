"""Calls into a user's code, and turns whatever goes wrong there into one message with the user's own line."""

import inspect
import linecache
import sys
import sysconfig
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import Any, TypeVar

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import NotFinite, UserCodeError

T = TypeVar("T")
_LIBRARIES = ("<frozen ", *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))


def _place(file: str, line: int | None) -> str:
    source = linecache.getline(file, line or 0).strip()
    return f"{file}, line {line}" + (f": {source}" if source else "")


def _is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith("qdpd.")


def call(what: str, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """Calls a user's function. `what` names it in the message of any error."""
    try:
        return function(*args, **keywords)
    except UserCodeError:
        raise
    except (Exception, SystemExit) as error:
        places = [
            (frame.f_code.co_filename, line)
            for frame, line in traceback.walk_tb(error.__traceback__)
            if not _is_ours(frame)
        ]
        own = [place for place in places if not place[0].startswith(_LIBRARIES)] or places
        where = f" ({_place(*own[-1])})" if own else ""
        raise UserCodeError(f"{what} raised {type(error).__name__}: {error}{where}") from error


def _returning_line(function: Callable[..., Any], args: tuple[Any, ...]) -> str:
    """Calls the function again to see which line returns, since a bad value leaves no traceback."""
    code = getattr(inspect.unwrap(function.func if isinstance(function, partial) else function), "__code__", None)
    if code is None:
        return ""
    lines = [code.co_firstlineno]

    def watch(frame: FrameType, event: str, _: object) -> None:
        if event == "return" and frame.f_code is code:
            lines.append(frame.f_lineno)

    before = sys.getprofile()
    sys.setprofile(watch)
    with suppress(Exception):
        function(*args)
    sys.setprofile(before)
    return f" ({_place(code.co_filename, lines[-1])})"


def checked(
    value: Any, shape: tuple[int, ...], what: str, function: Callable[..., Any], args: tuple[Any, ...]
) -> Floats:
    """Returns a float64 copy of the value of `function(*args)`, which must be finite and have this shape."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":
        problem = f"gave a {type(value).__name__} where real numbers of shape {shape} are needed"
    elif array.shape != shape and not (array.ndim == 0 and set(shape) == {1}):
        problem = f"gave shape {array.shape} where {shape} is needed"
    elif not np.isfinite(array).all():
        raise NotFinite(f"{what} gave NaN or infinity{_returning_line(function, args)}")
    else:
        return array.astype(np.float64).reshape(shape)
    raise UserCodeError(f"{what} {problem}{_returning_line(function, args)}")


def require_methods(part: Any, what: str, *methods: str) -> None:
    for name in methods:
        if not callable(getattr(part, name, None)):
            raise UserCodeError(f"the {what} ({type(part).__name__}) has no method {name}()")


def whole_number(value: Any, what: str, least: int, most: int) -> int:
    if not isinstance(value, int | np.integer | np.bool_) or not least <= int(value) <= most:
        raise UserCodeError(f"{what} must be a whole number from {least} to {most}, not {value!r:.60}")
    return int(value)


def plain_state(state: T, what: str) -> T:
    """Refuses a state that holds a named tuple, which a checkpoint would give back as a list."""
    if hasattr(state, "_fields"):
        raise UserCodeError(f"{what} gave a {type(state).__name__}, which a checkpoint cannot hold. Use a dict")
    if isinstance(state, dict | list | tuple):
        for item in state.values() if isinstance(state, dict) else state:
            plain_state(item, what)
    return state
