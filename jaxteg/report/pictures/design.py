"""A design with many variables, as bars."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxteg.model.errors import shorten
from jaxteg.report.pictures import canvas as art
from jaxteg.report.pictures.canvas import INK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABEL = 0.15  # inches along the axis, for a label that stands on end
_BAR = "#7fa9d3"


class Bars(NamedTuple):
    """The variables of one kind, such as all buffers."""

    title: str
    labels: Sequence[str]
    values: np.ndarray
    before: np.ndarray | None  # those of the design that it is compared with


def design_bars(panels: Sequence[Bars], name: str, name_before: str) -> Figure:
    """A panel for each kind of variable. `name` is that of the design."""
    longest = max(art.text_width(shorten(label, 18), 8) for panel in panels for label in panel.labels)
    with art.sheet("The design", len(panels) * (2.1 + longest) + 0.3) as figure:
        for axes, (title, labels, values, before) in zip(art.panel_grid(figure, len(panels), 1), panels, strict=True):
            at, step = np.arange(len(labels)), math.ceil(len(labels) * _LABEL / (art.page_width() - 0.7))
            edges = (at[:, None] + (-0.4, 0.4)).ravel()  # one outline for all bars is far quicker than one for each
            heights = np.column_stack([values, np.zeros(len(at))]).ravel()[:-1]
            axes.stairs(np.nan_to_num(heights), edges, fill=True, color=_BAR, label=shorten(name, 30))
            if before is not None:
                axes.hlines(before, at - 0.4, at + 0.4, INK, linewidth=1.6, label=shorten(name_before, 30))
            axes.set_xticks(at[::step], [shorten(label, 18) for label in labels[::step]], rotation=90, fontsize=8)
            axes.set(title=title, xlim=(-0.7, len(labels) - 0.3), axisbelow=True)
            axes.yaxis.get_major_locator().set_params(integer=bool((np.nan_to_num(values) % 1 == 0).all()), nbins=5)
            axes.grid(axis="y", color=art.PALE)
        if panels[0].before is not None:
            art.legend_below(figure)
        return figure
