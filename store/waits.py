"""How long each link kept its receiver waiting."""

import numpy as np

from ..protocol.arrays import Floats
from .streams import travel_times
from .window import Window


def link_waits(window: Window) -> Floats | None:
    """Seconds, summed over the window's frames, for each link in the window's order. None if no times were logged.

    A frame's wait runs from when both ends had sent theirs until it came. So an agent that sends late, because it
    was kept waiting itself, adds nothing to its links' waits, and only the slow link stands out.
    """
    if (trips := travel_times(window)) is not None:
        return trips * window.exchanges
    sent, links, agents = window.sent, window.delivered, len(window.sent.frames)
    frames = int(sent.frames[0])
    if not links.offsets.size or (sent.frames != frames).any() or (links.frames != frames).any():
        return None
    left = sent.origins[:, None] + sent.offsets.reshape(agents, frames)
    came = sent.origins[links.receivers - 1, None] + links.offsets.reshape(-1, frames)
    waits: Floats = np.maximum(came - np.maximum(left[links.senders - 1], left[links.receivers - 1]), 0.0).sum(axis=1)
    return waits


def slow_links(waits: Floats, frames: int, seconds: float) -> list[int]:
    """The places of those that stand out, and that took a good part of these `seconds`; the slowest first."""
    least = max(3 * float(np.median(waits)), 0.3 * seconds, 0.005 * frames) if len(waits) else 0.0
    return [place for place in np.argsort(-waits).tolist() if waits[place] > least]
