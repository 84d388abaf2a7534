"""Users' names, cut short in such a way that they can still be told apart."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from ..saved import SavedRun
from .fonts import can_draw

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_CONTEXT = 8
"""The most letters that are kept of a word's shared start or end."""


def width(text: str) -> int:
    """A Japanese or Chinese letter takes the room of two."""
    return len(text) + sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)


def shortened(names: Sequence[str], most: int) -> list[str]:
    """Each at most `most` wide. Names that would then look alike lose what they share instead."""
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
    """Without the start and the end that all share."""

    def spare(shared: str) -> int:
        """A cut is made between words where that costs little."""
        word = len(re.split(r"[\W_]", shared[-context - 1 :])[-1])
        count = len(shared) - min(word, context)
        return count if count > 1 else 0

    start = spare(_shared_start(names))
    end = spare(_shared_start([name[start:][::-1] for name in names]))
    return ["…" * bool(start) + name[start : len(name) - end] + "…" * bool(end) for name in names]


def _shared_start(names: list[str]) -> str:
    first, last = min(names), max(names)
    return first[: next((at for at, letter in enumerate(first) if letter != last[at]), len(first))]


def captions(names: Sequence[str], most: int, numbers: Sequence[int] = (), numbered: bool = False) -> list[str]:
    """For matplotlib. Unless all can be drawn whole and differ, each gets the number that the tables give it."""
    drawn = shortened([_drawable(name) for name in names], most)
    looks = {unicodedata.normalize("NFKC", text) for text in drawn}
    if numbered or drawn != list(names) or len(looks) < len(names):
        pairs = zip(numbers or range(1, len(names) + 1), drawn, strict=True)
        drawn = [f"#{number} {text}" if text.strip("… ") else f"#{number}" for number, text in pairs]
    # Dollar signs would start mathematics, and a legend leaves out what starts with an underscore.
    return [" " * text.startswith("_") + text.replace("$", r"\$") for text in drawn]


def agent_captions(run: SavedRun, agents: Sequence[int], most: int, numbered: bool = False) -> list[str]:
    """`agents` are numbered from 0."""
    return captions([run.header.names[agent] for agent in agents], most, [agent + 1 for agent in agents], numbered)


def _drawable(name: str) -> str:
    """Letters that no font has would be boxes, so they are left out."""
    text = " ".join(_CONTROL.sub(" ", name).split())
    return re.sub("…+", "…", "".join(letter if can_draw(letter) else "…" for letter in text))
