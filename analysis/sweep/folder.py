"""A sweep's folder. It holds the request and a folder per run, in which row.json is written when the run ends."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import msgspec
from msgspec import Struct
from msgspec.structs import asdict

from ...protocol.errors import InputError
from ...protocol.files import write_atomically
from ...store import upgrade
from ...store.folder import claim_folder, json_text
from ...store.identity import Fingerprint
from ...store.log.records import LogWriter
from ..saved import SavedRun
from ..traffic.accuracy import resent_shares
from .rows import Outcome, Row

SWEEP, ROW, _LOCK = "sweep.json", "row.json", ".lock"
_FORMAT = 2


class Entry(Struct, frozen=True):
    """One planned run of a sweep."""

    name: str
    repeat: int
    settings: dict[str, Any]
    hashes: Fingerprint
    label: str = ""
    trials: int = 0
    """The number of trials that `--tune` may spend on this run, or 0 if it is not tuned."""
    bandwidth: float | None = None
    guaranteed_rate: float | None = None


class Request(Struct, frozen=True):
    """What a sweep was asked to do. It is stored as sweep.json."""

    name: str
    accuracy: float
    engine: str
    runs: list[Entry]
    format: int = _FORMAT

    def change_since(self, earlier: "Request") -> str | None:
        """Names any change that affects the runs. Labels do not count, so they may be corrected later."""
        if [(run.name, run.repeat) for run in self.runs] != [(run.name, run.repeat) for run in earlier.runs]:
            return "list of runs"
        if (self.accuracy, self.engine) != (earlier.accuracy, earlier.engine):
            return "--accuracy" if self.accuracy != earlier.accuracy else "--engine"
        pairs = list(zip(self.runs, earlier.runs, strict=True))
        if any(now.trials != then.trials for now, then in pairs):
            return "--tune or --trials"
        kinds = dict.fromkeys(kind for now, then in pairs for kind in now.hashes.changes(then.hashes))
        return " and ".join(kinds) or None


def write_outcome(folder: Path, outcome: Outcome) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    content = {"row": asdict(outcome.row), "curve": outcome.curve and asdict(outcome.curve)}
    write_atomically(folder / ROW, json_text(content).encode())


def write_failure(folder: Path, message: str) -> None:
    write_outcome(folder, Outcome(Row("", message=message)))


def _read_outcome(folder: Path) -> Outcome:
    try:
        stored = json.loads((folder / ROW).read_bytes())
        return msgspec.convert(upgrade.sweep_row(stored, lambda at: resent_shares(SavedRun(folder), at)), Outcome)
    except (OSError, ValueError, KeyError, TypeError, msgspec.ValidationError):
        return Outcome(Row("", status="interrupted"))


@dataclass(frozen=True)
class SweepFolder:
    path: Path
    request: Request

    @classmethod
    def open(cls, path: Path, new_hashes: Mapping[str, str] | None = None) -> Self:
        """Opens a sweep's folder. `new_hashes` maps an earlier release's scenario hashes to the current ones."""
        try:
            stored = json.loads((path / SWEEP).read_bytes())
            if (version := stored["format"]) <= _FORMAT:
                return cls(path, msgspec.convert(upgrade.sweep(stored, new_hashes or {}), Request))
        except (OSError, ValueError, KeyError, TypeError, msgspec.ValidationError):
            raise InputError(f"{path / SWEEP} is damaged. Restore it, or sweep afresh with another --out.") from None
        raise InputError(f"{path} has format {version}, and this qdpd reads up to format {_FORMAT}. Upgrade qdpd.")

    @classmethod
    def claim(
        cls, out: Path | None, request: Request, new_hashes: Mapping[str, str], notice: Callable[[str], None]
    ) -> Self:
        """Returns the folder in which this same sweep was begun, or else a new one."""
        if out:
            begun = [cls.open(out, new_hashes)] if (out / SWEEP).is_file() else []
        else:
            begun = cls._unfinished(request.name, new_hashes)
        same = next((folder for folder in begun if not request.change_since(folder.request)), None)
        if begun and not same:
            change = request.change_since(begun[0].request)
            if out:
                raise InputError(
                    f"{out} holds a sweep whose {change} changed since, and nothing is ever overwritten. "
                    "Undo the change to go on there, or choose another --out."
                )
            notice(f"Not going on with {begun[0].path}, whose {change} changed since. It is kept as it is.")
        path = same.path if same else claim_folder(out, f"{request.name}-sweep", SWEEP)
        if not same or same.request != request:
            write_atomically(path / SWEEP, json_text(msgspec.to_builtins(request)).encode())
        return cls(path, request)

    @classmethod
    def _unfinished(cls, name: str, new_hashes: Mapping[str, str]) -> list[Self]:
        """Returns this scenario's unfinished sweeps under runs/ that are not running, the latest first."""
        found = []
        for file in sorted(Path("runs").glob(f"*-sweep-*/{SWEEP}"), reverse=True):
            with suppress(InputError, OSError):
                folder = cls.open(file.parent, new_hashes)
                if folder.request.name == name and folder.pending():
                    with folder.locked():
                        found.append(folder)
        return found

    @contextmanager
    def locked(self) -> Iterator[None]:
        with closing(LogWriter(self.path / _LOCK)) as file:
            file.lock()
            yield

    def run_path(self, index: int) -> Path:
        entries = self.request.runs
        words = re.sub(r"[^A-Za-z0-9]+", "-", entries[index].name).strip("-")[:60]
        repeat = f"repeat-{entries[index].repeat}" if entries[-1].repeat else ""
        number = f"{index + 1:0{len(str(len(entries)))}}"
        return self.path / "runs" / "-".join(filter(None, (number, words, repeat)))

    def outcomes(self) -> list[Outcome]:
        """Returns every run's outcome. A run that has not ended has the status "interrupted"."""
        outcomes = []
        for index, run in enumerate(self.request.runs):
            folder = self.run_path(index)
            identity = {key: value for key, value in asdict(run).items() if key in Row.__struct_fields__}
            outcomes.append(_read_outcome(folder).renamed(**identity, folder=str(folder)))
        return outcomes

    def pending(self) -> list[int]:
        return [index for index, outcome in enumerate(self.outcomes()) if outcome.row.status == "interrupted"]
