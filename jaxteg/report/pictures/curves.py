"""Measures against one name, as curves with their bands; against a cost; and the distribution of a time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxteg.model.errors import shorten
from jaxteg.report.pictures import canvas as art
from jaxteg.report.pictures.canvas import BLUE, FAINT, INK, LIMIT, ORANGE, RED, NothingToDrawError
from jaxteg.report.text.layout import number
from jaxteg.stats.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VISIBLE = 0.05  # percent: the least last bar that gets a label
_MARKED_POINTS = 40
_TOWERING = 5  # times the next highest: a bar that is cut off, so that the others can be seen


class Curve(NamedTuple):
    label: str
    value: Estimate
    limits: Sequence[np.ndarray] = ()  # for each constraint on the measure, its limit at each point


def curves(title: str, x: np.ndarray, x_label: str, panels: Sequence[Curve], faults: dict[str, np.ndarray]) -> Figure:
    """A panel for each measure against `x`: numbers, or names of options. `faults` flags the points to shade."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    is_named = x.dtype.kind in "OU"
    rows = (np.arange(len(x)) if is_named else np.argsort(x))[art.thinned(len(x))]
    at = np.arange(len(rows), dtype=float) if is_named else x[rows].astype(float)
    halves = np.diff(at) / 2 if len(at) > 1 else np.array([0.5])
    edges = np.concatenate([[at[0] - halves[0]], at[:-1] + halves[: len(at) - 1], [at[-1] + halves[-1]]])
    columns = 1 if art.is_narrow() else min(len(panels), 2)
    shades = {name: colour for name, colour in zip(faults, ("#fbe3d6", "#dfe3e8"), strict=False) if faults[name].any()}
    with art.sheet(title, 2.7 * math.ceil(len(panels) / columns) + (0.7 if len(panels) == 1 else 0.4)) as figure:
        grid = art.panel_grid(figure, len(panels), columns)
        for axes, (label, value, limits) in zip(grid, panels, strict=False):
            mean, low, high = (
                np.where(np.isfinite(series[rows]), series[rows], np.nan) for series in vars(value).values()
            )
            for name, colour in shades.items():
                flips = np.flatnonzero(np.diff(faults[name][rows], prepend=False, append=False))
                for first, last in flips.reshape(-1, 2):
                    axes.axvspan(edges[first], edges[last], color=colour, linewidth=0, zorder=0)
            if is_named:
                axes.errorbar(at, mean, art.error_bars(value[rows]), fmt="o", color=BLUE, capsize=2)
                axes.set_xticks(at, [shorten(option, 20) for option in x[rows]], rotation=30, ha="right")
            else:
                axes.fill_between(at, low, high, color=BLUE, alpha=0.22, linewidth=0)
                axes.plot(
                    at, mean, "o-" if len(at) <= _MARKED_POINTS else "-", color=BLUE, markersize=3.5, linewidth=1.2
                )
                axes.xaxis.get_major_locator().set_params(integer=bool((at % 1 == 0).all()))
            for limit in limits:
                axes.plot([edges[0], *at, edges[-1]], np.pad(limit[rows], 1, "edge"), **LIMIT)
            axes.set_title(art.wrapped(label, art.page_width() / columns - 0.9, 10.5))
            axes.set_xlabel(art.wrapped(x_label, art.page_width() / columns - 0.9))
            axes.set_xlim(edges[0], edges[-1])
            axes.grid(axis="y", color=art.PALE)
        handles = [Patch(color=BLUE, alpha=0.22, linewidth=0, label="interval")] if not is_named else []
        if any(panel.limits for panel in panels):
            handles.append(Line2D([], [], label="limit", **LIMIT))
        if handles := handles + [Patch(color=colour, label=name) for name, colour in shades.items()]:
            art.legend_below(figure, handles)
        return figure


def frontier(
    costs: np.ndarray,
    throughput: Estimate,
    labels: tuple[str, str],
    pick: tuple[float, float] | None = None,
    target: float | None = None,
    is_complete: bool = True,
) -> Figure:
    """Throughput against cost. A line joins the designs that no cheaper one beats: in steps, if `is_complete`."""
    ranked = np.lexsort((-throughput.mean, costs))
    ranked = ranked[np.isfinite(throughput.mean[ranked])]
    if len(np.unique(costs[ranked])) < 2:
        raise NothingToDrawError("a frontier needs designs of two or more costs.")
    record = np.maximum.accumulate(throughput.mean[ranked])
    is_best = np.diff(record, prepend=-np.inf) > 0
    best, others = ranked[is_best][art.thinned(int(is_best.sum()))], ranked[~is_best]
    with art.canvas("The most throughput at each cost" if is_complete else "The throughput at some costs", 4) as axes:
        if len(others):
            others = others[art.thinned(len(others))]
            axes.plot(costs[others], throughput.mean[others], ".", color=FAINT, label="other designs")
        style = "steps-post" if is_complete else "default"
        axes.plot(costs[best], throughput.mean[best], drawstyle=style, color=BLUE, linewidth=1)
        bars = art.error_bars(throughput[best])
        axes.errorbar(
            costs[best],
            throughput.mean[best],
            bars,
            fmt="o",
            markersize=4,
            color=BLUE,
            capsize=2,
            label="best, with its interval" if is_complete else "found, with its interval",
        )
        if target is not None:
            axes.axhline(target, label="target", **LIMIT)
        if pick is not None:
            axes.plot(*pick, "*", color=ORANGE, markersize=14, zorder=4, label="recommended")
        art.label_x(axes, labels[0], 0.75)
        axes.xaxis.get_major_locator().set_params(
            integer=bool((costs % 1 == 0).all()), nbins=3 if art.is_narrow() else "auto"
        )
        axes.xaxis.set_major_formatter(lambda cost, _: number(float(cost)))
        axes.set_ylabel(labels[1])
        art.legend_below(axes.figure)
        return axes.figure


def distribution(
    title: str, edges: np.ndarray, within: np.ndarray, label: str, mean: float, limit: float | None, is_of_each: bool
) -> Figure:
    """A histogram of a time, whose last bar holds all times beyond the `edges`.

    `within` is the share of times up to each edge after the first. `limit` is on each time if `is_of_each`, and else
    on the mean.
    """
    shares, width = 100 * np.diff(within, prepend=0, append=1).clip(min=0), edges[1] - edges[0]
    with art.canvas(title, 3.3) as axes:
        is_late = edges >= (limit - width / 2 if limit is not None and is_of_each else np.inf)
        axes.bar(
            edges,
            shares,
            width,
            align="edge",
            color=np.where(is_late, "#e8a091", "#7fa9d3"),
            edgecolor="white",
            linewidth=0.5,
        )
        if shares[0] > _TOWERING * (rest := shares[1:].max()) > 0:  # most do not wait at all
            axes.set_ylim(0, 1.5 * rest)
            words = f"{shares[0]:.0f}% in the first bar"
            axes.annotate(
                words,
                (edges[1], 1.4 * rest),
                (4, 0),
                textcoords="offset points",
                va="top",
                backgroundcolor="white",
                zorder=5,
            )
        if shares[-1] >= _VISIBLE:
            axes.annotate(
                "longer",
                (edges[-1] + width / 2, shares[-1]),
                (0, 4),
                textcoords="offset points",
                rotation=90,
                ha="center",
                fontsize=8.5,
            )
        axes.axvline(mean, color=INK, linewidth=1, label="mean")
        if limit is not None:
            axes.axvline(
                limit, color=RED, linestyle="--", linewidth=1.3, label="limit" if is_of_each else "limit on the mean"
            )
        axes.set_ylabel("share of all")
        axes.yaxis.set_major_formatter("{x:g}%")
        art.label_x(axes, label, 0.75)
        axes.xaxis.get_major_locator().set_params(nbins="auto")
        art.legend_below(axes.figure)
        return axes.figure


def warm_up(ends: np.ndarray, cycle_time: Estimate, warmup: int, final: float, label: str) -> Figure:
    """The cycle time in each segment against the cycle at which it `ends`. `final` is the long-run estimate."""
    with art.canvas("Warm-up: the cycle time as the run goes on, over all replications", 3.3) as axes:
        axes.fill_between(ends, cycle_time.low, cycle_time.high, color=BLUE, alpha=0.15, linewidth=0)
        axes.plot(ends, cycle_time.mean, color=BLUE, linewidth=1.2)
        axes.axhline(final, color=INK, linewidth=0.8, label="the estimate")
        axes.axvline(warmup, color=ORANGE, linestyle="--", label=f"end of the warm-up ({warmup:,} cycles)")
        axes.set_ylabel(label)
        art.label_x(axes, "cycle")
        art.legend_below(axes.figure)
        return axes.figure
