"""A measure against two names, as coloured cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxteg.model.errors import shorten
from jaxteg.report.pictures import canvas as art

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CELLS = 48
_CELL_INCHES = 0.48  # from which a cell has room for its number
_HATCHES = "////", "xxxx"


class Side(NamedTuple):
    """One of the two names: its label, and its value in each design."""

    label: str
    values: np.ndarray


class Heat(NamedTuple):
    label: str
    values: np.ndarray
    sense: int  # 1 if more is better, -1 if less is, and else 0


def _cells(side: Side) -> tuple[np.ndarray, list[str]]:
    """Each design's cell, and the cells' first values."""
    levels, index = np.unique(side.values, return_inverse=True)
    count = min(len(levels), _CELLS)
    firsts = levels[-(-np.arange(count) * len(levels) // count)].tolist()
    return index * count // len(levels), [
        shorten(f"{own:.4g}" if isinstance(own, float) else own, 14) for own in firsts
    ]


def heat_maps(
    title: str, x: Side, y: Side, panels: Sequence[Heat], faults: Mapping[str, np.ndarray], pick: int | None = None
) -> Figure:
    """A cell with several designs has the best value. It is hatched if all have one of the `faults`."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch, Rectangle

    (columns, x_ticks), (rows, y_ticks) = _cells(x), _cells(y)
    shape, across = (len(y_ticks), len(x_ticks)), 1 if art.is_narrow() else min(len(panels), 2)
    counts = np.bincount(cell := rows * shape[1] + columns, minlength=np.prod(shape))
    hatched = {
        name: (hatch, np.flatnonzero((np.bincount(cell, own, len(counts)) == counts) & (counts > 0)))
        for (name, own), hatch in zip(faults.items(), _HATCHES, strict=False)
    }
    width, height = art.page_width() / across, float(np.clip(1.4 + 0.3 * shape[0], 2.6, 4.2))
    with art.sheet(title, height * -(-len(panels) // across) + 0.3) as figure:
        grid = figure.subplots(-(-len(panels) // across), across, squeeze=False).ravel()
        for axes, (label, values, sense) in zip(grid, panels, strict=False):
            sign, best = -1 if sense > 0 else 1, np.full(shape, np.inf)
            np.fmin.at(best, (rows, columns), np.where(np.isfinite(values), sign * values, np.inf))
            shown = np.ma.masked_invalid(sign * best)
            image = axes.imshow(
                shown, origin="lower", aspect="auto", interpolation="none", cmap="viridis_r" if sense < 0 else "viridis"
            )
            figure.colorbar(image, ax=axes)
            has_room = (width - 1.6) / shape[1] >= _CELL_INCHES and (height - 1) / shape[0] >= 0.2
            for row, column in zip(*np.nonzero(~np.ma.getmaskarray(shown)), strict=True) if has_room else ():
                is_light = sum(image.to_rgba(shown[row, column])[:3]) > 1.35
                text, shift = f"{float(f'{shown[row, column]:.3g}'):g}", 0.22 * (pick is not None)
                axes.text(
                    column,
                    row - shift,
                    text,
                    ha="center",
                    va="center",
                    fontsize=8,
                    color="black" if is_light else "white",
                )
            for hatch, cells in hatched.values():
                for row, column in zip(*np.divmod(cells, shape[1]), strict=True):
                    axes.add_patch(
                        Rectangle(
                            (column - 0.5, row - 0.5), 1, 1, fill=False, hatch=hatch, edgecolor=art.ORANGE, linewidth=0
                        )
                    )
            if pick is not None:
                axes.plot(
                    columns[pick],
                    rows[pick] + 0.18 * has_room,
                    "*",
                    color=art.ORANGE,
                    markeredgecolor=art.INK,
                    markersize=13,
                )
            axes.set_title(art.wrapped(label + ("; yellow is better" if sense else ""), width - 1.3, 10.5))
            for axis, side, ticks, room in (
                (axes.xaxis, x, x_ticks, width - 1.6),
                (axes.yaxis, y, y_ticks, height - 1),
            ):
                each = max(art.text_width(own, 10) for own in ticks) + 0.12 if axis is axes.xaxis else 0.22
                step = int(np.ceil(len(ticks) * each / room))
                axis.set_ticks(range(0, len(ticks), step), ticks[::step])
                axis.set_label_text(art.wrapped(side.label, room))
        for axes in grid[len(panels) :]:
            axes.remove()
        handles = [
            Patch(fill=False, hatch=own, edgecolor=art.ORANGE, label=name)
            for name, (own, cells) in hatched.items()
            if len(cells)
        ]
        star = Line2D(
            [],
            [],
            linestyle="",
            marker="*",
            color=art.ORANGE,
            markeredgecolor=art.INK,
            markersize=12,
            label="recommended",
        )
        if handles := handles + ([star] if pick is not None else []):
            art.legend_below(figure, handles)
        return figure
