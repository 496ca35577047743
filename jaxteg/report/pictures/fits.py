"""Measured times beside their fits, and arrivals beside their calendar."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxteg.data.arrivals import HOUR, ArrivalRates
from jaxteg.data.fits import surviving
from jaxteg.data.oddities import rounding_step
from jaxteg.model.fitting import Fit, SplitTimes
from jaxteg.report.pictures import canvas as art
from jaxteg.report.pictures.canvas import BLUE, FAINT, GREEN, GREY, ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES = (BLUE, "-"), (ORANGE, "--"), (GREEN, ":")
_SHOWN = 0.99  # of the times, in the histogram
_MOST_BINS, _MOST_DAYS = 60, 60
_WEEKDAYS = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"


def fits_picture(title: str, times: SplitTimes, fits: Sequence[Fit], unit: str | None) -> Figure:
    """The histogram with the best fits' densities, and the quantiles of the first against those of the times."""
    label = f" [{unit}]" if unit else ""
    with art.sheet(title, 6.2 if art.is_narrow() else 3.8) as figure:
        histogram, quantiles = art.panel_grid(figure, 2, 1 if art.is_narrow() else 2)
        distinct, longer = surviving(times)
        _histogram(histogram, times, distinct, longer, fits)
        art.label_x(histogram, f"time{label}", 0.4)
        shown = art.thinned(len(distinct))
        expected = fits[0].shift + fits[0].distribution.isf(((longer + np.append(1, longer[:-1])) / 2)[shown])
        quantiles.axline((expected[0], expected[0]), slope=1, color=GREY, linewidth=0.8)
        quantiles.plot(expected, distinct[shown], "o", color=BLUE, markersize=3)
        quantiles.set(title="Q–Q plot", ylabel=f"measured{label}")
        art.label_x(quantiles, f"by the {fits[0].family} fit{label}", 0.4)
        art.legend_below(figure)
    return figure


def _histogram(axes: Axes, times: SplitTimes, distinct: np.ndarray, longer: np.ndarray, fits: Sequence[Fit]) -> None:
    """Each time weighs as much as the share of longer ones falls there, so that censored times count too."""
    low, step = distinct[0], rounding_step(times.ended)
    high = distinct[-1] if len(times.ended) < 1 / (1 - _SHOWN) else max(np.quantile(times.ended, _SHOWN), distinct[1])
    width = (high - low) / min(2 * len(times.ended) ** (1 / 3) + 2, _MOST_BINS)
    width = step * np.ceil(width / step) if step else width
    edges = np.arange(low - step / 2, high + width * (1 + 1e-9), width)
    heights = np.histogram(distinct, edges, weights=-np.diff(longer, prepend=1))[0] / width
    beyond = int((distinct[-1] > edges[-1]) and (times.ended > edges[-1]).sum())
    axes.stairs(
        heights,
        edges,
        fill=True,
        color=FAINT,
        label="measured" + f"; {beyond:,} longer ones are not shown" * bool(beyond),
    )
    grid = np.linspace(max(edges[0] - width, 0), edges[-1] + width, art.MOST_POINTS)
    for fit, (colour, line) in zip(fits, _STYLES, strict=False):
        axes.plot(grid, fit.distribution.pdf(grid - fit.shift), line, color=colour, label=fit.family)
    axes.set(title="Histogram", ylabel="density", yticks=[], ylim=(0, 1.35 * heights.max()))


def arrivals_picture(title: str, arrivals: ArrivalRates) -> Figure:
    """The calendar's rates, over those of single days."""
    days, per_day = arrivals.means.shape
    hours = np.arange(per_day + 1) * arrivals.step / HOUR
    with art.canvas(title) as axes:
        for number, row in enumerate(np.unique(np.linspace(0, len(arrivals.counts) - 1, _MOST_DAYS).astype(int))):
            rates, edges = arrivals.counts[row] * HOUR / arrivals.step, hours + 24 * arrivals.phases[row]
            axes.stairs(
                rates, edges, baseline=None, color=FAINT, linewidth=0.6, label=None if number else "single days"
            )
        axes.stairs(
            arrivals.rates,
            np.linspace(0, 24 * days, days * per_day + 1),
            baseline=None,
            color=BLUE,
            linewidth=1.6,
            label="the calendar",
        )
        if days > 1:
            axes.set_xticks(12 + 24 * np.arange(days), _WEEKDAYS)
        else:
            axes.set(xticks=range(0, 25, 6), xlabel="hour of the day")
        axes.set(ylabel="arrivals per h", xlim=(0, 24 * days), ylim=(0, None))
        art.legend_below(axes.get_figure(root=True))
    return axes.get_figure(root=True)
