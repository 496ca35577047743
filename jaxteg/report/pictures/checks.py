"""A log's figures against the ranges of a model's runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxteg.report.pictures import canvas as art
from jaxteg.report.pictures.canvas import BLUE, FAINT, GREY, RED
from jaxteg.studies.validation import Check

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 45
_WIDEST = 100  # percent to either side. A figure beyond that is drawn at the edge.


def checks_picture(title: str, labels: Sequence[str], checks: Sequence[Check]) -> Figure:
    """All as shares of the model's mean. Of too many, those of the whole line and those that differ come first."""
    rows = sorted(
        sorted(range(len(checks)), key=lambda row: (bool(checks[row].station), checks[row].agrees))[:_MOST_ROWS]
    )
    observed, mean, low, high = np.array([checks[row].numbers for row in rows]).T
    with np.errstate(all="ignore"):
        observed, low, high = (
            np.nan_to_num(100 * (part / mean - 1)).clip(-_WIDEST, _WIDEST) for part in (observed, low, high)
        )
    agrees, shown, positions = (
        np.array([checks[row].agrees for row in rows]),
        [labels[row] for row in rows],
        np.arange(len(rows)),
    )
    with art.sheet(title, art.rows_height(shown) + 1.3) as figure:
        axes = figure.subplots()
        axes.barh(positions, high - low, 0.55, low, color=FAINT, label="range of the model's runs")
        axes.axvline(0, color=GREY, linewidth=0.8)
        for chosen, symbol, colour, label in (
            (agrees, "o", BLUE, "the log agrees"),
            (~agrees & (observed < _WIDEST), "s", RED, "the log differs"),
            (~agrees & (observed >= _WIDEST), ">", RED, "the log has over twice as much"),
        ):
            if chosen.any():
                axes.plot(observed[chosen], positions[chosen], symbol, color=colour, label=label)
        axes.use_sticky_edges = False
        art.label_rows(axes, shown)
        art.label_x(axes, "difference from the model's mean [%]")
        art.legend_below(figure)
    return figure
