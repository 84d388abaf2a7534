"""The objective's gap and the held-out score, over a run."""

import numpy as np
from matplotlib.figure import Figure

from ...scenarios.scores import Scores
from ..objective import curves
from ..saved import SavedRun
from .style import COLOURS, canvas, log_scale, positive, rounds_axis


def score_figures(run: SavedRun, scores: dict[int, Scores]) -> dict[str, Figure]:
    """Those that are known. Without a gap, the objective itself is drawn."""
    known, rounds, figures = curves(scores), np.array(list(scores)), {}
    gap = known["objective_gap"]
    objective = ("", known["objective"]) if gap is None else ("above the optimum's", gap)
    panels = {
        "objective": ("Objective", *objective),
        "test": ("On the held-out rows", run.summary.test_metric or "", known["test"]),
    }
    for name, (title, label, values) in panels.items():
        if values is not None:
            figures[name], (axes,) = canvas()
            if values is gap:
                log_scale(axes, [values])
            axes.plot(rounds, positive(values) if values is gap else values, color=COLOURS[0], linewidth=1.3)
            axes.set_title(title, loc="left", fontsize=10)
            axes.set_ylabel(label)
            if label == "accuracy":
                axes.set_ylim(top=min(axes.get_ylim()[1], 1.005))
            rounds_axis(axes, run.summary.rounds, logarithmic=values is not gap and not run.header.plan.timeline)
    return figures
