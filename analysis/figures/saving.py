"""Figures as files. They are written all or not at all, so a full disk spoils neither them nor earlier ones."""

import io
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from ...protocol.errors import RunError
from .fonts import add_spare_fonts


def rendered(figure: Figure, kind: str) -> bytes:
    """A "png", or a "pdf" with embedded TrueType fonts, as journals ask."""
    # Other kinds of font may hold PostScript outlines, which a PDF cannot embed as TrueType.
    truetype = all(path.lower().endswith(".ttf") for path in add_spare_fonts(figure))
    file = io.BytesIO()
    with rc_context({"pdf.fonttype": 42 if truetype else 3}):
        figure.savefig(file, format=kind, dpi=200)
    figure.set_layout_engine("none")  # The layout is found once, and takes as long as a drawing.
    return file.getvalue()


def figure_files(figures: Mapping[str, Figure], folder: Path) -> dict[Path, bytes]:
    return {
        folder / f"{name}.{kind}": rendered(figure, kind) for name, figure in figures.items() for kind in ("png", "pdf")
    }


def save_figures(figures: Mapping[str, Figure], folder: Path) -> None:
    write_together(figure_files(figures, folder))


def write_together(files: Mapping[Path, bytes]) -> None:
    """No file takes its place until all are whole on the disk."""
    mark = os.urandom(4).hex()
    drafts = {path: path.with_name(f".{path.name}.{mark}.tmp") for path in files}
    if blocked := next((path for path in files if path.is_dir()), None):
        raise RunError(f"Cannot write {blocked}, since a folder has that name. Move it away.")
    try:
        for path, draft in drafts.items():
            with draft.open("xb") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())  # Some file systems say only now that they are full.
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise unwritten(path.parent, error) from None
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def unwritten(folder: Path, error: OSError) -> RunError:
    return RunError(
        f"Cannot write to {folder}: {error.strerror}. No figure or page was written or replaced. "
        "Make room, or choose another folder with --out."
    )
