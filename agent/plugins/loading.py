"""Finds the code that a plan names. Code never travels: it is matched, by hash, to files that are here."""

import hashlib
import inspect
import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from ...protocol.display import quoted
from ...protocol.errors import InputError, UserCodeError, suggestion
from ...protocol.plan import Part
from .guards import call

OBJECT = "object"
"""Stands for the hash of a Python object, which has no file."""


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
    """The users' files, keyed by their hash."""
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
        return part.sha256 is None or (
            part.name in self.objects if part.sha256 == OBJECT else part.sha256 in self.files
        )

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
    """Calls a user's factory, with its `params` as keywords, or as one dict if it has such an argument."""
    argument = _argument(factory, "params")
    wants_dict = argument is not None and argument.kind != argument.VAR_KEYWORD and "params" not in part.params
    params = {"params": dict(part.params)} if wants_dict else part.params
    return call(part.name, factory, *args, **given, **params)
