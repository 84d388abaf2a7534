"""The whole medium's bit rate over time, and each link's wait."""

import numpy as np
from matplotlib.figure import Figure

from ...protocol.display import number
from ..bandwidth import intervals
from ..ledger import LinkEntry
from ..saved import SavedRun
from .style import COLOURS, canvas, legend

_MOST_STEPS, _MOST_BARS = 200, 12


def bandwidth_figure(run: SavedRun) -> Figure:
    """Windows are merged into at most a few hundred steps."""
    arcs, stride = run.header.arcs, run.summary.rounds / _MOST_STEPS
    steps = np.zeros((_MOST_STEPS + 1, 3))  # Seconds, frame bits, wire bits.
    for each in intervals(run):
        rates = [each.in_all(arcs, bits) if bits is not None else np.nan for bits in (each.frame_bits, each.wire_bits)]
        steps[min(int(each.start / stride), _MOST_STEPS)] += each.seconds * np.array([1.0, *rates])
    steps = steps[steps[:, 0] > 0]
    figure, (axes,) = canvas(height=2.9)
    edges, rates_by_step = np.append(0.0, steps[:, 0].cumsum()), steps[:, 1:] / steps[:, :1]
    for rates_of_layer, name, colour in zip(rates_by_step.T, ("frames", "wire"), COLOURS, strict=False):
        if np.isfinite(rates_of_layer).any():
            axes.stairs(rates_of_layer, edges, baseline=None, label=name, color=colour, linewidth=1.6)
    is_simulated = run.summary.seconds.simulated is not None
    axes.set(xlabel="simulated seconds" if is_simulated else "seconds", ylabel="bit/s, all links together")
    axes.set_xlim(0, edges[-1] or 1)
    axes.set_ylim(0, 1.35 * np.nanmax(rates_by_step, initial=0.0) or 1)
    axes.locator_params(nbins=5)
    axes.yaxis.set_major_formatter(lambda value, _: number(value, 3))
    legend(axes, ncols=2)
    return figure


def waits_figure(links: list[LinkEntry]) -> Figure | None:
    """Draws the longest waits. Returns None if no link's times were measured or simulated."""
    timed = [
        (f"{link.sender} to {link.receiver}", link.wait_seconds) for link in links if link.wait_seconds is not None
    ]
    if not (shown := sorted(timed, key=lambda pair: -pair[1])[:_MOST_BARS]):
        return None
    figure, (axes,) = canvas(height=2.9)
    waits = [1000 * seconds for _, seconds in shown]
    axes.barh([name for name, _ in shown], waits, 0.7, color=COLOURS[0])
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlim(0, 1.05 * waits[0] or 1)
    which = f"the {len(shown)} slowest links" if len(timed) > len(shown) else "link"
    axes.set(xlabel="wait for each frame, in milliseconds", ylabel=which)
    return figure
