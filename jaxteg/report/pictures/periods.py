"""Pictures through a calendar's period: the staff against the work, and measures against their limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxteg.model.errors import shorten
from jaxteg.report.pictures import canvas as art
from jaxteg.report.pictures.canvas import BLUE, INK, LIMIT, ORANGE
from jaxteg.stats.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POOL_COLOURS = ("#7fa9d3", "#a6d0a0", "#b8a1d9", "#f5cf8f", "#c9d1d9", "#e8a091")


class ByPeriod(NamedTuple):
    """One measure. Each array has an entry for each period in which it was taken."""

    label: str
    begins: np.ndarray
    ends: np.ndarray
    value: Estimate
    limits: np.ndarray  # NaN where there is none
    is_missed: np.ndarray


def staff_and_work(
    edges: np.ndarray, label: str, on_duty: Mapping[str, np.ndarray], work: np.ndarray | None, erlang: np.ndarray | None
) -> Figure:
    """The pools' head counts on top of each other, from the first to the last hour with people or work."""
    used = np.flatnonzero(sum(on_duty.values(), 0 if work is None else work))
    shown = slice(used[0], used[-1] + 1)
    edges, below = edges[used[0] : used[-1] + 2], np.zeros(shown.stop - shown.start)
    with art.canvas("Staff against demand") as axes:
        for position, (pool, heads) in enumerate(on_duty.items()):
            words = f"on duty: {shorten(pool, 24)}" if len(on_duty) > 1 else "on duty"
            colour = _POOL_COLOURS[position % len(_POOL_COLOURS)]
            axes.stairs(below + heads[shown], edges, baseline=below, fill=True, color=colour, label=words)
            below = below + heads[shown]
        if work is not None:
            axes.stairs(work[shown], edges, baseline=None, color=INK, linewidth=1.6, label="the work that comes")
        if erlang is not None:
            axes.stairs(erlang[shown], edges, baseline=None, color=ORANGE, linestyle="--", label="Erlang C staffing")
        axes.set_ylabel("people")
        axes.yaxis.get_major_locator().set_params(integer=True)
        _along_time(axes, edges[0], edges[-1], label)
        art.legend_below(axes.figure)
        return axes.figure


def by_period(panels: Sequence[ByPeriod], label: str) -> Figure:
    """A panel for each measure. A period's bar is as wide as the period, and as high as the interval."""
    from matplotlib.lines import Line2D

    with art.sheet("Each period against its limit", 2.5 * len(panels) + 0.7) as figure:
        for axes, panel in zip(art.panel_grid(figure, len(panels), 1), panels, strict=True):
            mean, low, high = (np.where(np.isfinite(part), part, np.nan) for part in vars(panel.value).values())
            colours = np.where(panel.is_missed, ORANGE, BLUE)
            axes.use_sticky_edges = False
            axes.bar(panel.begins, high - low, panel.ends - panel.begins, low, align="edge", color=colours, alpha=0.25)
            axes.hlines(mean, panel.begins, panel.ends, colours, linewidth=2)
            axes.hlines(panel.limits, panel.begins, panel.ends, **LIMIT)
            axes.set_title(art.wrapped(panel.label, art.page_width() - 0.9, 10.5))
            _along_time(axes, panel.begins[0], panel.ends[-1], label)
        handles = [Line2D([], [], color=BLUE, linewidth=2, label="estimate, with its interval")]
        if any(panel.is_missed.any() for panel in panels):
            handles.append(Line2D([], [], color=ORANGE, linewidth=2, label="beyond the limit"))
        if any(np.isfinite(panel.limits).any() for panel in panels):
            handles.append(Line2D([], [], label="limit", **LIMIT))
        art.legend_below(figure, handles)
        return figure


def _along_time(axes: Axes, begin: float, end: float, label: str) -> None:
    axes.set_xlim(begin, end)
    axes.set_xlabel(label)
    axes.grid(axis="y", color=art.PALE)
    axes.set_axisbelow(True)
