"""A sweep's folder: what was asked, a run folder for each run, and in each of those its row once it has ended."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from ...protocol.errors import InputError
from ...protocol.files import write_atomically
from ...store.folder import claim_folder, json_text
from ...store.logs import LogWriter
from .rows import Outcome, Row

SWEEP, ROW, _LOCK = "sweep.json", "row.json", ".lock"
_FORMAT = 1


@dataclass(frozen=True)
class Entry:
    """One run of a sweep."""

    name: str
    repeat: int
    settings: dict[str, Any]
    hashes: dict[str, str]
    """Of each kind of input."""
    label: str = ""
    trials: int = 0
    """For `--tune`."""


def write_outcome(folder: Path, outcome: Outcome) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / ROW, json_text(asdict(outcome)).encode())


@dataclass(frozen=True)
class SweepFolder:
    path: Path
    accuracy: float
    engine: str
    entries: list[Entry]

    @classmethod
    def open(cls, path: Path) -> Self:
        try:
            stored = json.loads((path / SWEEP).read_bytes())
            if (version := stored["format"]) == _FORMAT:
                return cls(path, float(stored["accuracy"]), stored["engine"], [Entry(**run) for run in stored["runs"]])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path / SWEEP} is damaged. Restore it, or sweep afresh with another --out.") from None
        raise InputError(f"{path} has format {version}, and this qdpd reads format {_FORMAT}. Upgrade qdpd.")

    @classmethod
    def claim(
        cls,
        out: Path | None,
        name: str,
        accuracy: float,
        engine: str,
        entries: Sequence[Entry],
        notice: Callable[[str], None],
    ) -> Self:
        """The folder in which this same sweep was begun, or else a new one."""
        if out and (out / SWEEP).is_file():
            earlier = cls.open(out)
            if change := earlier._change(accuracy, engine, entries):
                raise InputError(
                    f"{out} holds a sweep whose {change} changed since, and nothing is ever overwritten. "
                    "Undo the change to go on there, or choose another --out."
                )
            return earlier._relabelled(entries)
        unfinished = [] if out else cls._unfinished(name)
        for earlier in unfinished:
            if not earlier._change(accuracy, engine, entries):
                return earlier._relabelled(entries)
        if unfinished:
            change = unfinished[0]._change(accuracy, engine, entries)
            notice(f"Not going on with {unfinished[0].path}, whose {change} changed since. It is kept as it is.")
        path = claim_folder(out, f"{name}-sweep", SWEEP)
        asked = {"format": _FORMAT, "name": name, "accuracy": accuracy, "engine": engine}
        write_atomically(path / SWEEP, json_text({**asked, "runs": list(map(asdict, entries))}).encode())
        return cls(path, accuracy, engine, list(entries))

    def _relabelled(self, entries: Sequence[Entry]) -> Self:
        """A label changes no run, so it may be mended afterwards."""
        if [each.label for each in entries] != [each.label for each in self.entries]:
            asked = json.loads((self.path / SWEEP).read_bytes()) | {"runs": list(map(asdict, entries))}
            write_atomically(self.path / SWEEP, json_text(asked).encode())
        return replace(self, entries=list(entries))

    @classmethod
    def _unfinished(cls, name: str) -> list[Self]:
        """This scenario's sweeps under runs/ that broke off, the latest first."""
        found = []
        for file in sorted(Path("runs").glob(f"*-sweep-*/{SWEEP}"), reverse=True):
            with suppress(ValueError, OSError, KeyError):  # An InputError is a ValueError.
                if json.loads(file.read_bytes())["name"] == name and (sweep := cls.open(file.parent)).pending():
                    with sweep.locked():
                        found.append(sweep)
        return found

    def _change(self, accuracy: float, engine: str, entries: Sequence[Entry]) -> str | None:
        if [(each.name, each.repeat) for each in entries] != [(each.name, each.repeat) for each in self.entries]:
            return "list of runs"
        if (accuracy, engine) != (self.accuracy, self.engine):
            return "--accuracy" if accuracy != self.accuracy else "--engine"
        if [each.trials for each in entries] != [each.trials for each in self.entries]:
            return "--tune or --trials"
        pairs = zip(entries, self.entries, strict=True)
        kinds = {kind: None for now, then in pairs for kind in now.hashes if now.hashes[kind] != then.hashes.get(kind)}
        return " and ".join(kinds) or None

    @contextmanager
    def locked(self) -> Iterator[None]:
        with closing(LogWriter(self.path / _LOCK)) as file:
            file.lock()
            yield

    def run_path(self, index: int) -> Path:
        entry = self.entries[index]
        words = re.sub(r"[^A-Za-z0-9]+", "-", entry.name).strip("-")[:60]
        repeat = f"repeat-{entry.repeat}" if self.entries[-1].repeat else ""
        number = f"{index + 1:0{len(str(len(self.entries)))}}"
        return self.path / "runs" / "-".join(filter(None, (number, words, repeat)))

    def outcome(self, index: int) -> Outcome | None:
        """None until the run has ended."""
        entry, folder = self.entries[index], self.run_path(index)
        try:
            stored = Outcome.from_dict(json.loads((folder / ROW).read_bytes()))
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return stored.renamed(
            name=entry.name, repeat=entry.repeat, settings=entry.settings, folder=str(folder), label=entry.label
        )

    def pending(self) -> list[int]:
        return [index for index in range(len(self.entries)) if self.outcome(index) is None]

    def outcomes(self) -> list[Outcome]:
        return [
            self.outcome(index)
            or Outcome(Row(entry.name, entry.repeat, entry.settings, "interrupted", folder=str(self.run_path(index))))
            for index, entry in enumerate(self.entries)
        ]
