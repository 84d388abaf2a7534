"""The run folder: how it is made and opened, and the names of its files."""

import csv
import io
import itertools
import json
import os
import re
import shutil
import time
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

from msgspec import Struct
from msgspec.structs import astuple

from ..agent.algorithms import ALGORITHMS
from ..agent.costs import COSTS
from ..protocol.errors import InputError, PeerError
from ..protocol.files import remove_drafts, write_atomically
from ..protocol.plan import Part
from ..protocol.quantizers import RANGES
from ..protocol.serialization import checked, decode
from ..scenarios.inputs import INPUTS
from ..scenarios.problems import PROBLEMS
from .log.bodies import Checkpoint
from .log.records import FORMAT_VERSION, LogReader

MANIFEST, SCENARIO, SUMMARY = "run.json", "scenario.toml", "summary.json"
WIRE_LOG, TRACE_LOG, CHECKPOINT = "wire.log", "trace.log", "checkpoint.bin"
_BUILT_IN: dict[str, Container[str]] = {"problem": {*COSTS, *PROBLEMS}, "algorithm": ALGORITHMS, "quantizer": RANGES}


def another_version(path: Path, why: str) -> InputError:
    return InputError(
        f"{path} was written by another version of qdpd, and {why}. Use that version, or run its scenario.toml afresh."
    )


def json_text(value: object) -> str:
    """Returns strict JSON, in which a number that is not finite is null."""
    try:
        return json.dumps(value, indent=1, allow_nan=False)
    except ValueError:
        return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=1)


def csv_text(rows: Sequence[Struct]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([*(row.__struct_fields__ for row in rows[:1]), *map(astuple, rows)])
    return text.getvalue()


def _fresh_names(name: str) -> Iterator[Path]:
    stem = f"{re.sub(r'[^A-Za-z0-9_.-]+', '-', name).strip('.-') or 'run'}-{time.strftime('%Y%m%d-%H%M%S')}"
    return (Path("runs", stem if copy == 1 else f"{stem}-{copy}") for copy in itertools.count(1))


def claim_folder(out: Path | None, name: str, marker: str) -> Path:
    """Returns a new or empty folder, after creating the file `marker` in it so that no other command can claim it."""
    for path in [out] if out else _fresh_names(name):
        try:
            path.mkdir(parents=True, exist_ok=True)
            if not any(path.iterdir()):
                (path / marker).touch(exist_ok=False)
                return path
        except FileExistsError:
            if not path.parent.is_dir():
                raise InputError(f"{path.parent} is a file, not a folder. Choose another with --out.") from None
        except OSError as error:
            raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another with --out.") from None
    raise InputError(f"{out} exists and is not empty, and nothing is ever overwritten. Choose another --out.")


@dataclass(frozen=True)
class RunFolder:
    path: Path
    name: str
    parts: dict[str, Part]
    was_there: bool = False
    """Whether the folder existed, empty, before the run."""

    @classmethod
    def create(cls, out: Path | None, name: str, parts: dict[str, Part]) -> Self:
        was_there = out is not None and os.path.isdir(out)
        folder = cls(claim_folder(out, name, MANIFEST), name, parts, was_there)
        try:
            folder.write_manifest()
        except OSError as error:
            folder.discard()
            raise InputError(f"Cannot write to {folder.path}: {error.strerror}. Choose another --out.") from None
        return folder

    @classmethod
    def open(cls, path: Path) -> Self:
        if not (path / MANIFEST).is_file():
            there = f"has no {MANIFEST}" if path.exists() else "does not exist"
            inside = max([*path.glob(f"*/{MANIFEST}"), *path.glob(f"runs/*/{MANIFEST}")], default=None)
            which = f"one of the run folders in it, such as {inside.parent}" if inside else None
            raise InputError(f"{path} {there}. Give {which or 'the run folder that `qdpd run` printed'}.")
        try:
            manifest = json.loads((path / MANIFEST).read_bytes())
            version = manifest["format"]
            if version in range(1, FORMAT_VERSION + 1):
                parts = {table: checked(manifest["parts"][table], Part) for table in _BUILT_IN}
                parts |= {"term": checked(manifest["parts"]["term"], Part)} if "term" in manifest["parts"] else {}
                return cls(path, str(manifest["name"]), parts)._known()
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, RecursionError, PeerError):
            raise InputError(f"{path / MANIFEST} is damaged. Restore it from a copy.") from None
        raise InputError(
            f"{path} has format {version}, and this qdpd reads up to format {FORMAT_VERSION}. Upgrade qdpd."
        )

    def _known(self) -> Self:
        """Raises InputError if the run uses a built-in cost, algorithm or quantizer that this release lacks."""
        for table, part in self.parts.items():
            if not part.sha256 and part.name not in _BUILT_IN.get(table, ()):
                raise another_version(self.path, f"this one has no {part.name!r}")
        return self

    def write_manifest(self) -> None:
        parts = {table: asdict(part) for table, part in self.parts.items()}
        self.write(MANIFEST, json.dumps({"format": FORMAT_VERSION, "name": self.name, "parts": parts}, indent=1))

    def write(self, name: str, text: str) -> None:
        write_atomically(self.path / name, text.encode())

    def remove_drafts(self) -> None:
        """Removes the temporary files that a crash left."""
        for name in (CHECKPOINT, MANIFEST, SCENARIO, SUMMARY):
            remove_drafts(self.path / name)

    def discard(self) -> None:
        """Removes the files that this process created. It is used when the input proves invalid before round 0."""
        with suppress(OSError):
            for name in (SUMMARY, WIRE_LOG, TRACE_LOG, SCENARIO, MANIFEST):
                (self.path / name).unlink(missing_ok=True)
            shutil.rmtree(self.path / INPUTS, ignore_errors=True)
            if not self.was_there:
                self.path.rmdir()


def stored_checkpoint(folder: Path) -> Checkpoint:
    """Reads the folder's checkpoint. If it is missing or corrupt, returns an empty checkpoint at round 0."""
    try:
        entry = next(LogReader(folder / CHECKPOINT).entries())
    except (OSError, PeerError, StopIteration):
        return Checkpoint()
    try:
        return decode(entry.data, Checkpoint) if entry.is_intact else Checkpoint()
    except PeerError:
        raise another_version(folder, "this one cannot read its checkpoint") from None
