"""A measure against two names, as coloured cells."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxteg.model.errors import shorten
from jaxteg.report.pictures import canvas as art

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

_CELLS = 48  # along one side
_LIGHT = 1.35  # the sum of red, green and blue above which a cell's number is black
_CELL_INCHES = 0.48, 0.2  # the width and height from which a cell has room for its number
_HATCHES = "////", "xxxx"
_HATCHED = {"fill": False, "edgecolor": art.ORANGE}
_STAR = {"linestyle": "", "marker": "*", "color": art.ORANGE, "markeredgecolor": art.INK}


class Side(NamedTuple):
    """An axis of a heat map: a variable's label, and its value in each design."""

    label: str
    values: np.ndarray


class Heat(NamedTuple):
    label: str
    values: np.ndarray
    sense: int  # 1 if more is better, -1 if less is, and else 0


def _cells(side: Side) -> tuple[np.ndarray, list[str]]:
    """Each design's cell along one axis, and each cell's lowest value as a tick label."""
    levels, index = np.unique(side.values, return_inverse=True)
    count = min(len(levels), _CELLS)
    firsts = levels[np.ceil(np.arange(count) * len(levels) / count).astype(int)].tolist()
    return index * count // len(levels), [
        shorten(f"{level:.4g}" if isinstance(level, float) else level, 14) for level in firsts
    ]


def heat_maps(
    title: str, x: Side, y: Side, panels: Sequence[Heat], faults: Mapping[str, np.ndarray], pick: int | None = None
) -> Figure:
    """A map for each panel. A cell shows the best of its designs, and is hatched if they all have the same fault."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch, Rectangle

    (columns, x_ticks), (rows, y_ticks) = _cells(x), _cells(y)
    shape, across = (len(y_ticks), len(x_ticks)), 1 if art.is_narrow() else min(len(panels), 2)
    counts = np.bincount(cell := rows * shape[1] + columns, minlength=np.prod(shape))
    hatched = {
        name: (hatch, np.flatnonzero((np.bincount(cell, flags, len(counts)) == counts) & (counts > 0)))
        for (name, flags), hatch in zip(faults.items(), _HATCHES, strict=False)
    }
    width, height = art.page_width() / across, float(np.clip(1.4 + 0.3 * shape[0], 2.6, 4.2))
    room = width - 1.6, height - 1  # for the cells, beside the labels and the colour bar
    has_numbers = room[0] / shape[1] >= _CELL_INCHES[0] and room[1] / shape[0] >= _CELL_INCHES[1]
    with art.sheet(title, height * math.ceil(len(panels) / across) + 0.3) as figure:
        for axes, (label, values, sense) in zip(art.panel_grid(figure, len(panels), across), panels, strict=True):
            sign, best = -1 if sense > 0 else 1, np.full(shape, np.inf)
            np.fmin.at(best, (rows, columns), np.where(np.isfinite(values), sign * values, np.inf))
            colours, shown = "viridis_r" if sense < 0 else "viridis", np.ma.masked_invalid(sign * best)
            image = axes.imshow(shown, origin="lower", aspect="auto", interpolation="none", cmap=colours)
            figure.colorbar(image, ax=axes)
            if has_numbers:  # beside a star, they move down and it moves up
                _write_numbers(image, shown, lower_by=0 if pick is None else 0.22)
            for hatch, cells in hatched.values():
                for row, column in zip(*np.divmod(cells, shape[1]), strict=True):
                    axes.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, hatch=hatch, linewidth=0, **_HATCHED))
            if pick is not None:
                axes.plot(columns[pick], rows[pick] + (0.18 if has_numbers else 0), markersize=13, **_STAR)
            axes.set_title(art.wrapped(f"{label}; yellow is better" if sense else label, width - 1.3, 10.5))
            _label(axes.xaxis, x.label, x_ticks, max(art.text_width(tick, 10) for tick in x_ticks) + 0.12, room[0])
            _label(axes.yaxis, y.label, y_ticks, 0.22, room[1])
        handles = [Patch(hatch=hatch, label=name, **_HATCHED) for name, (hatch, cells) in hatched.items() if len(cells)]
        if pick is not None:
            handles.append(Line2D([], [], markersize=12, label="recommended", **_STAR))
        if handles:
            art.legend_below(figure, handles)
        return figure


def _write_numbers(image: AxesImage, values: np.ma.MaskedArray, lower_by: float) -> None:
    for row, column in zip(*np.nonzero(~np.ma.getmaskarray(values)), strict=True):
        colour = "black" if sum(image.to_rgba(values[row, column])[:3]) > _LIGHT else "white"
        text = f"{float(f'{values[row, column]:.3g}'):g}"
        image.axes.text(column, row - lower_by, text, ha="center", va="center", fontsize=8, color=colour)


def _label(axis: Axis, text: str, ticks: list[str], inches_each: float, room: float) -> None:
    """Label an axis, with as many of the `ticks` as fit in `room` inches."""
    step = math.ceil(len(ticks) * inches_each / room)
    axis.set_ticks(range(0, len(ticks), step), ticks[::step])
    axis.set_label_text(art.wrapped(text, room))
