"""Finds and calls the user code that a plan names. Code is never transmitted: local files are matched by hash.

Any failure in a user's code becomes one error message that quotes the user's own line.
"""

import hashlib
import inspect
import linecache
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, Self, TypeVar

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.display import quoted
from ...protocol.errors import InputError, NotFinite, UserCodeError, suggestion
from ...protocol.plan import Part

OBJECT = "object"
"""The placeholder for the hash of a Python object, which has no file."""


def _source(path: Path) -> tuple[bytes, str]:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the Python file {path}: {error.strerror}. Check its path.") from None
    # Line ends are left out of the hash, since git changes them between systems.
    return source, hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()


@dataclass
class Plugins:
    """The users' code that this process may run."""

    files: dict[str, Path] = field(default_factory=dict)
    """Paths, keyed by the SHA-256 of their contents."""
    objects: dict[str, Any] = field(default_factory=dict)
    """The users' Python objects, keyed by the name of the part."""

    @classmethod
    def from_files(cls, paths: Iterable[str | os.PathLike[str]]) -> Self:
        plugins = cls()
        for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
            plugins.add_file(Path(path))
        return plugins

    def add_file(self, path: Path) -> str:
        sha256 = _source(path)[1]
        self.files[sha256] = path.resolve()
        return sha256

    def has(self, part: Part) -> bool:
        if part.sha256 == OBJECT:
            return part.name in self.objects
        return part.sha256 is None or part.sha256 in self.files

    def require(self, *parts: Part) -> None:
        """Raises InputError unless the code of every part is available in this process."""
        for part in parts:
            if part.is_users:
                self.find(part)

    def needs_rows(self, cost: Part) -> bool:
        """Returns whether a cost needs a table. A built-in one does, and so does a factory that requires `features`."""
        if not cost.is_users:
            return True
        features = _argument(self.find(cost), "features")
        return features is not None and features.default is features.empty and "features" not in cost.params

    def find(self, part: Part) -> Any:
        if part.sha256 == OBJECT:
            if part.name not in self.objects:
                raise InputError(
                    f"{part.name} was a Python object, which no run folder or socket carries. "
                    "Put it in a file and name it as file.py:name."
                )
            return self.objects[part.name]
        file, _, name = part.name.rpartition(":")
        if part.sha256 not in self.files:
            raise missing_plugin(file, part.sha256 or "", bool(self.files))
        module = _module(self.files[part.sha256], part.sha256)
        if not hasattr(module, name):
            public = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
            raise InputError(f"{file} defines no {name!r}. {suggestion(name, public)}")
        return getattr(module, name)


def missing_plugin(file: str, sha256: str, any_given: bool) -> InputError:
    fix = f"Code never travels. Pass it as --plugin {quoted(file)}."
    if any_given:
        fix = "No --plugin file has that hash: the copies differ. Pass that very version, or start a new run."
    return InputError(f"This run uses {file} (SHA-256 {sha256[:12]}…). {fix}")


def _module(path: Path, sha256: str) -> ModuleType:
    name = f"qdpd_plugin_{sha256[:16]}"
    if name not in sys.modules:
        source, now = _source(path)
        if now != sha256:
            raise InputError(f"{path} changed while the run was using it. Restore it, or start a new run.")
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        try:
            call(f"Loading {path.name}", exec, compile(source, path, "exec"), vars(module))
        except (SyntaxError, UserCodeError) as error:
            del sys.modules[name]
            syntax = f"{path}, line {error.lineno}: {error.msg}" if isinstance(error, SyntaxError) else ""
            raise InputError(syntax or str(error)) from None
    return sys.modules[name]


def _argument(function: Any, name: str) -> inspect.Parameter | None:
    try:
        return inspect.signature(function).parameters.get(name)
    except (TypeError, ValueError):  # Some callables have no signature.
        return None


def construct(part: Part, factory: Callable[..., Any], *args: Any, **given: Any) -> Any:
    """Calls a user's factory with `part.params` as keywords, or as one dict if it has an argument named `params`."""
    argument = _argument(factory, "params")
    wants_dict = argument is not None and argument.kind != argument.VAR_KEYWORD and "params" not in part.params
    params = {"params": dict(part.params)} if wants_dict else part.params
    return call(part.name, factory, *args, **given, **params)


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


def checked_array(
    value: Any, shape: tuple[int, ...], what: str, function: Callable[..., Any], args: tuple[Any, ...]
) -> Floats:
    """Returns a float64 copy of `value`, the result of `function(*args)`. It must be finite and have `shape`."""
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


def call_for_array(what: str, function: Callable[..., Any], shape: tuple[int, ...], x: Floats, *rest: Any) -> Floats:
    """Calls a user's function on a copy of x, and returns its result as `checked_array` does."""
    return checked_array(call(what, function, x.copy(), *rest), shape, what, function, (x.copy(), *rest))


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
