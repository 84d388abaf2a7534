"""Finds a font on this machine for the letters that matplotlib's own lacks."""

from functools import cache

from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text

_FALSE_LETTERS = ("Last Resort", "LastResort", ".LastResort", "cm", "STIXNonUni", "STIXSize")
"""These draw a box, or some other sign, in a letter's place."""


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        font = get_font(path)
        return frozenset(font.get_charmap() if font.scalable else ())
    except (OSError, RuntimeError):  # Removed since matplotlib listed it, or made of bitmaps.
        return frozenset()


def _families() -> list[str]:
    upright = {font.name for font in fontManager.ttflist if font.style == "normal" and font.weight == 400}
    usable = (name for name in upright if not name.startswith(_FALSE_LETTERS))
    return sorted(usable, key=lambda name: ("Sans" not in name and "Gothic" not in name, "JP" not in name, name))


@cache
def _spare_family(letter: str) -> str | None:
    return next((name for name in _families() if ord(letter) in _letters(_path(name))), None)


@cache
def _path(family: str) -> str:
    return findfont(FontProperties(family=[family], style="normal", weight=400))


def _is_usual(letter: str) -> bool:
    return letter.isascii() or ord(letter) in _letters(findfont(FontProperties()))


def can_draw(letter: str) -> bool:
    return _is_usual(letter) or _spare_family(letter) is not None


def add_spare_fonts(figure: Figure) -> set[str]:
    """Gives each text the fonts that its letters need, and returns their files."""
    used = set()
    for text in figure.findobj(Text):
        spare = {_spare_family(letter) for letter in text.get_text() if not _is_usual(letter)}
        if families := sorted(filter(None, spare)):
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
            used |= set(map(_path, families))
    return used
