"""The style that all figures share, and how users' text is fitted into figures and pages.

Long names and numbers are shortened, and missing letters get fallback fonts. pyplot is not used, so no window opens.
"""

import io
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cache
from os.path import commonprefix
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from ...protocol.arrays import Floats, Integers
from ...protocol.display import number
from ..saved import SavedRun

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C")
"""Okabe and Ito's palette for colour-blind readers, with grey in place of its yellow."""
INK, FAINT = "#333333", "#E6E6E6"
PANEL_WIDTH, SMALL = 5.0, 8.5
"""The panel width in inches and the smallest font size in points, chosen to stay legible in a narrow window."""
_LOG_ROUNDS_FROM = 300
_DASHES, _MARKERS = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (2, 1))), "os^Dv<>PXp*"
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_CONTEXT = 8
"""The most characters that are kept of a prefix or suffix that names share."""
_LARGE = r"(?:[1-9]\d{9,}|[1-9]\d{0,2}(?:,\d{3}){3,})(?:\.\d+)?(?![\w/\\-]|\.\w)"
_ALONE, _ASSIGNED = re.compile(rf"(?<![^\s=(\[])-?{_LARGE}"), re.compile(rf"(?<==)-?{_LARGE}")
_FALSE_LETTERS = ("Last Resort", "LastResort", ".LastResort", "cm", "STIXNonUni", "STIXSize")
"""Name prefixes of fonts that draw a box, or some other symbol, in place of a letter."""


class NotebookFigure(Figure):
    """A figure that a notebook displays without pyplot, and that adds fallback fonts whenever it is drawn."""

    def draw(self, renderer: RendererBase) -> None:
        add_spare_fonts(self)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def canvas(
    panels: int = 1, width: float = PANEL_WIDTH, height: float = 3.3, rows: int = 1
) -> tuple[Figure, list[Axes]]:
    figure = NotebookFigure(figsize=(width, height), layout="constrained")
    row = list(figure.subplots(rows, panels, squeeze=False).flat)
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9, color=INK)
        axes.grid(color=FAINT, linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, row


def panel(draw: Callable[..., None], *shown: object, height: float = 3.3) -> Figure:
    """Returns a figure of one panel, which `draw(axes, *shown)` fills."""
    figure, (axes,) = canvas(height=height)
    draw(axes, *shown)
    return figure


def colour_bar(axes: Axes, colours: ScalarMappable, label: str, pad: float = 0.02, **options: Any) -> None:
    bar = axes.figure.colorbar(colours, ax=axes, pad=pad, **options)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=SMALL)
    axes.grid(False)


def line_style(index: int) -> dict[str, Any]:
    """Returns the style of line `index`. The first 55 all differ in dashes or marker, so they work without colour."""
    look = {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.2}
    return look | {
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4,
        "markerfacecolor": "white" if index % 2 else None,
    }


def positive(values: Floats) -> Floats:
    """Replaces what a log scale cannot show with NaN, which leaves a gap."""
    return np.where((values > 1e-200) & (values < 1e200), values, np.nan)


def log_scale(axes: Axes, curves: Sequence[Floats], margin: float = 4.0) -> None:
    shown = positive(np.concatenate([np.zeros(0), *curves]))
    low, high = (np.nanmin(shown), np.nanmax(shown)) if np.isfinite(shown).any() else (1e-16, 1.0)
    axes.set_ylim(low / margin, high * margin)
    axes.set_yscale("log")


def rounds_axis(axes: Axes, rounds: float, logarithmic: bool = False) -> None:
    if logarithmic and rounds > _LOG_ROUNDS_FROM:
        axes.set_xscale("symlog", linthresh=1, linscale=0.4)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5 if rounds < 1e5 else 4, integer=True, steps=[1, 2, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(lambda value, _: number(round(value)))
    axes.set(xlim=(0, max(rounds, 1)), xlabel="round")


def settles_early(rounds: Sequence[int] | Integers, values: Floats) -> bool:
    """Tells whether the values fall so early in the run that a linear axis of rounds would hide the fall."""
    if not len(values) or not values[0] > 1e3 * (floor := values[len(values) // 2 :].max()):
        return False
    return bool(rounds[int(np.argmax(values <= 10 * floor))] < rounds[-1] / 20)


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10)


def legend(axes: Axes, **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**{"fontsize": SMALL, "edgecolor": "none", "framealpha": 0.85, "loc": "upper right"} | options)


def width(text: str) -> int:
    """Returns the display width in characters. A Japanese or Chinese character counts as two."""
    return len(text) + sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)


def shortened(names: Sequence[str], most: int) -> list[str]:
    """Cuts the middle out of names wider than `most`. Names that would collide lose their shared ends instead."""
    short = [_ends(name, most) for name in names]
    alike = defaultdict(list)
    for place, text in enumerate(short):
        alike[text].append(place)
    for places in alike.values():
        group = [names[place] for place in places]
        if len(set(group)) > 1 and (cores := _cores(group, min(_CONTEXT, most // 4))) != group:
            for place, core in zip(places, shortened(cores, most), strict=True):
                short[place] = core
    return short


def _ends(name: str, most: int) -> str:
    if width(name[: most + 1]) <= most:
        return name
    head, tail = name[: most // 2], name[len(name) - (most - 1) // 2 :]
    while width(head) > most // 2:
        head = head[:-1]
    while width(tail) > (most - 1) // 2:
        tail = tail[1:]
    return f"{head}…{tail}"


def _cores(names: list[str], context: int) -> list[str]:
    """Removes the prefix and the suffix that all names share, except for `context` letters."""

    def spare(shared: str) -> int:
        """Returns how many shared letters to remove, cutting at a word boundary if one is within `context` letters."""
        word = len(re.split(r"[\W_]", shared[-context - 1 :])[-1])
        count = len(shared) - min(word, context)
        return count if count > 1 else 0

    start = spare(commonprefix(names))  # noqa: RUF071
    end = spare(commonprefix([name[start:][::-1] for name in names]))  # noqa: RUF071
    return [f"{'…' if start else ''}{name[start : len(name) - end]}{'…' if end else ''}" for name in names]


def captions(names: Sequence[str], most: int, numbers: Sequence[int] = (), numbered: bool = False) -> list[str]:
    """Returns names that matplotlib can draw. If any name is altered or duplicated, all are prefixed with a number."""
    drawn = shortened([_drawable(name) for name in names], most)
    looks = {unicodedata.normalize("NFKC", text) for text in drawn}
    if numbered or drawn != list(names) or len(looks) < len(names):
        pairs = zip(numbers or range(1, len(names) + 1), drawn, strict=True)
        drawn = [f"#{number} {text}" if text.strip("… ") else f"#{number}" for number, text in pairs]
    # Dollar signs would start mathematics, and a legend leaves out what starts with an underscore.
    return [re.sub("^_", " _", text).replace("$", r"\$") for text in drawn]


def agent_captions(run: SavedRun, agents: Sequence[int], most: int, numbered: bool = False) -> list[str]:
    """Returns the captions of these agents, which are numbered from 0."""
    return captions([run.header.names[agent] for agent in agents], most, [agent + 1 for agent in agents], numbered)


def _drawable(name: str) -> str:
    """Replaces the letters that no font has, which would be drawn as boxes, with an ellipsis."""
    text = " ".join(_CONTROL.sub(" ", name).split())
    return re.sub("…+", "…", "".join(letter if _is_usual(letter) or _spare_family(letter) else "…" for letter in text))


def _with_exponent(match: re.Match[str]) -> str:
    mantissa, _, exponent = f"{Decimal(match[0].replace(',', '')):e}".partition("e")
    return f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent):+03}"


def compact(text: str) -> str:
    """Rewrites a text's large numbers in scientific notation, losing no digit. Numbers in a word or path are kept."""
    return _ALONE.sub(_with_exponent, text)


def compact_name(name: str) -> str:
    """Rewrites large numbers after "=" in a run's name in scientific notation. Other digits, such as a date, stay."""
    return _ASSIGNED.sub(_with_exponent, name)


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        font = get_font(path)
        return frozenset(font.get_charmap() if font.scalable else ())
    except (OSError, RuntimeError):  # Removed since matplotlib listed it, or made of bitmaps.
        return frozenset()


@cache
def _spare_family(letter: str) -> str | None:
    """Finds an upright font family that has the letter, preferring sans-serif fonts, and then Japanese ones."""
    upright = {font.name for font in fontManager.ttflist if font.style == "normal" and font.weight == 400}
    usable = [name for name in upright if not name.startswith(_FALSE_LETTERS)]
    usable.sort(key=lambda name: ("Sans" not in name and "Gothic" not in name, "JP" not in name, name))
    return next((name for name in usable if ord(letter) in _letters(_path(name))), None)


@cache
def _path(family: str) -> str:
    return findfont(FontProperties(family=[family], style="normal", weight=400))


def _is_usual(letter: str) -> bool:
    return letter.isascii() or ord(letter) in _letters(findfont(FontProperties()))


def add_spare_fonts(figure: Figure) -> set[str]:
    """Adds to each text in the figure the fallback fonts that it needs. Returns those fonts' paths."""
    used = set()
    for text in figure.findobj(Text):
        spare = {_spare_family(letter) for letter in text.get_text() if not _is_usual(letter)}
        if families := sorted(filter(None, spare)):
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
            used |= set(map(_path, families))
    return used
