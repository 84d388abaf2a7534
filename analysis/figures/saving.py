"""Saves figures, and the pages and tables that go with them, without ever overwriting a user's file.

Each results folder has a hidden list of the files that qdpd wrote there, in the format of `sha256sum`. A file is
overwritten only if its current hash is in that list.
"""

import hashlib
import io
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from ...protocol.errors import InputError, RunError
from ...protocol.files import write_all_or_none
from .style import add_spare_fonts

_WRITTEN = ".qdpd-written.sha256"


def rendered(figure: Figure, kind: str) -> bytes:
    """Renders a "png", or a "pdf" with embedded TrueType fonts, as journals require."""
    # Other kinds of font may hold PostScript outlines, which a PDF cannot embed as TrueType.
    truetype = all(path.lower().endswith(".ttf") for path in add_spare_fonts(figure))
    file = io.BytesIO()
    with rc_context({"pdf.fonttype": 42 if truetype else 3}):
        figure.savefig(file, format=kind, dpi=200)
    figure.set_layout_engine("none")  # The layout takes as long as drawing, so it is not computed again.
    return file.getvalue()


def figure_files(figures: Mapping[str, Figure], folder: Path) -> dict[Path, bytes]:
    return {
        folder / f"{name}.{kind}": rendered(figure, kind) for name, figure in figures.items() for kind in ("png", "pdf")
    }


def write_together(files: Mapping[Path, bytes]) -> None:
    """Writes all of the files or none, so that a full disk corrupts neither the new files nor their old versions."""
    folder = Path(os.path.commonpath([path.parent for path in files]))
    check_replaceable(files, folder)
    # The list is written first, and keeps the old hashes too, in case the process dies before the files are written.
    entries = {(path, digest) for path, digest in _listed(folder) if _digest_on_disk(path) == digest}
    entries |= {(path, hashlib.sha256(content).hexdigest()) for path, content in files.items()}
    lines = "".join(f"{digest}  {path.relative_to(folder).as_posix()}\n" for path, digest in sorted(entries))
    try:
        write_all_or_none({folder / _WRITTEN: lines.encode(), **files})
    except OSError as error:
        raise unwritten(folder, error) from None


def check_replaceable(paths: Iterable[Path], folder: Path) -> None:
    """Raises if any of these paths in `folder` holds a file that qdpd did not write, or that was edited since."""
    entries, kept = _listed(folder), []
    for path in filter(os.path.lexists, paths):
        if path.is_dir():
            raise RunError(f"Cannot write {path}, since a folder has that name. Move it away.")
        is_empty = path.is_file() and not path.stat().st_size
        if not is_empty and (path, _digest_on_disk(path)) not in entries:
            kept.append(str(path))
    if kept:
        others = f" The same goes for {', '.join(kept[1:])}." if kept[1:] else ""
        raise InputError(
            f"{kept[0]} was not written by qdpd 0.2 or later, or has been changed since, so it is kept and nothing "
            f"was written. Move it away and give the command again, or choose another --out.{others}"
        )


def _listed(folder: Path) -> set[tuple[Path, str]]:
    try:
        lines = (folder / _WRITTEN).read_text("utf-8", "replace").splitlines()
    except OSError:
        return set()
    entries = {(folder / name, digest) for digest, _, name in (line.partition("  ") for line in lines)}
    return {(path, digest) for path, digest in entries if path.is_relative_to(folder)}


def _digest_on_disk(path: Path) -> str | None:
    with suppress(OSError):
        return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None
    return None


def unwritten(folder: Path, error: OSError) -> RunError:
    return RunError(
        f"Cannot write to {folder}: {error.strerror}. No figure or page was written or replaced. "
        "Make room, or choose another folder with --out."
    )
