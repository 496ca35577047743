"""Estimates one under another, each with its interval."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxteg.report.pictures import canvas as art
from jaxteg.report.pictures.canvas import BLUE, GREEN, GREY, LIMIT, ORANGE, RED
from jaxteg.stats.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_BAND = "#dfe6ee"


class Mark(NamedTuple):
    colour: str
    symbol: str = "o"
    is_filled: bool = True


PLAIN, CHOSEN, GOOD, BAD, NEUTRAL = Mark(BLUE), Mark(ORANGE, "*"), Mark(GREEN), Mark(RED, "s"), Mark(GREY, "D")
OUT = Mark(GREY, "o", False)


class Panel(NamedTuple):
    """One measure, with an estimate for each row. `kinds` names each row's `Mark`."""

    label: str
    value: Estimate
    kinds: Sequence[str]
    band: tuple[float, float] | None = None  # shaded
    has_zero: bool = False  # whether to draw a line at zero
    notes: Sequence[str] = ()  # for each row, what to write if it has no value
    limits: np.ndarray | None = None  # for each row


def rows_of_intervals(
    title: str, labels: Sequence[str], panels: Sequence[Panel], marks: Mapping[str, Mark], band: str = ""
) -> Figure:
    """Panels with a row for each label. The legend has the `band`, and the `marks` in use whose key is not empty."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    widest = 2 if len(panels) == 4 else 3  # four panels make a square
    columns = 1 if art.is_narrow() else min(len(panels), widest)
    rows, share = math.ceil(len(panels) / columns), 0.38 if columns == 1 else 0.22
    used = [kind for kind in marks if kind and any(kind in panel.kinds for panel in panels)]
    has_limits = any(panel.limits is not None for panel in panels)
    entries = len(used) + bool(band) + has_limits
    height = rows * (art.rows_height(labels, share) + (0.95 if art.is_narrow() else 0.8))
    with art.sheet(title, height + 0.22 * (entries if art.is_narrow() else min(entries, 1))) as figure:
        grid = art.panel_grid(figure, len(panels), columns)
        for index, (axes, panel) in enumerate(zip(grid, panels, strict=False)):
            _draw_panel(axes, panel, marks)
            art.label_rows(axes, labels if index % columns == 0 else [""] * len(labels), share)
            art.label_x(axes, panel.label, (0.96 - share) / columns - 0.02)
            if columns > 1:
                axes.xaxis.get_major_locator().set_params(nbins=4)
        handles = [
            Line2D([], [], linestyle="", label=art.wrapped(kind, art.page_width() - 0.7, 9), **_style(marks[kind]))
            for kind in used
        ]
        if has_limits:
            handles.append(Line2D([], [], label="limit", **LIMIT))
        if band:
            handles.append(Patch(color=_BAND, label=art.wrapped(band, art.page_width() - 0.7, 9)))
        if handles:
            art.legend_below(figure, handles)
        return figure


def _style(mark: Mark) -> dict[str, Any]:
    size, face = 12 if mark.symbol == "*" else 6, mark.colour if mark.is_filled else "white"
    return {"color": mark.colour, "marker": mark.symbol, "markersize": size, "markerfacecolor": face}


def _draw_panel(axes: Axes, panel: Panel, marks: Mapping[str, Mark]) -> None:
    if panel.band is not None and np.isfinite(panel.band).all():
        axes.axvspan(*panel.band, color=_BAND, linewidth=0, zorder=0)
    if panel.has_zero:
        axes.axvline(0, color=art.INK, linewidth=0.8)
    if panel.limits is not None:
        axes.stairs(
            panel.limits, np.arange(len(panel.limits) + 1) - 0.5, orientation="horizontal", baseline=None, **LIMIT
        )
    for kind, mark in marks.items():
        if len(rows := np.flatnonzero((np.array(panel.kinds) == kind) & np.isfinite(panel.value.mean))):
            marked = panel.value[rows]
            axes.errorbar(
                marked.mean, rows, xerr=art.error_bars(marked), linestyle="", capsize=2, zorder=3, **_style(mark)
            )
    for row in np.flatnonzero(~np.isfinite(panel.value.mean)).tolist() if panel.notes else ():
        axes.text(
            0.5,
            row,
            panel.notes[row],
            transform=axes.get_yaxis_transform(),
            ha="center",
            va="center",
            fontsize=9,
            color=GREY,
            backgroundcolor="white",
        )
    axes.use_sticky_edges = False
    axes.margins(x=0.08)
    axes.grid(axis="y", color=art.PALE)
    axes.set_axisbelow(True)
