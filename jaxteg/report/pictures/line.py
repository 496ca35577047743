"""Pictures of a line: its stations and buffers, and how each station spends its time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxteg.report.pictures import canvas as art
from jaxteg.report.pictures.canvas import GREY, INK, ORANGE, NothingToDrawError
from jaxteg.report.pictures.layers import Box, Layers, Link, draw_curve, layered

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STATIONS = 60
_NAME, _NOTE, _LINE = 9.5, 8.5, 0.16  # points, points and inches
WIDEST_NAME, BUFFER, _GAP = 1.15, 0.4, 0.2  # inches
_SHRINKING = 1.12  # times the page's width: the widest drawing, which the page then scales down
_DARK = 1.7  # the sum of red, green and blue, below which a colour takes white text
_LEAST_LABELLED = 0.6  # inches of a bar


Route = tuple[int, int, str]  # the positions of two stations, and a label that may be empty


class DrawnStation(NamedTuple):
    """A station as it is drawn."""

    name: str
    buffer: str | None  # the size of its queue, if it has one
    notes: list[str]
    is_bottleneck: bool
    has_belt: bool = False


def _size(station: DrawnStation) -> np.ndarray:
    name = art.wrapped(station.name, WIDEST_NAME, _NAME)
    width = max(1.15 * art.text_width(name, _NAME), *(art.text_width(note, _NOTE) for note in ["", *station.notes]))
    return np.array([width + 0.14, _LINE * (len(name.splitlines()) + len(station.notes)) + 0.16])


def _in_rows(count: int, box: Box) -> Layers:
    """A serial line reads like text: from the end of one row an arrow leads round to the start of the next."""
    most = max(int((_SHRINKING * art.page_width() + _GAP - 0.3) / (box.width + _GAP)), 1)
    rows = math.ceil(count / most)
    columns, step = math.ceil(count / rows), np.array([box.width + _GAP, box.height + 0.34])
    indent = 0.16 if rows > 1 else 0
    size = np.array([columns, rows]) * step - (_GAP - 2 * indent, 0.34)
    cells = np.array([(index % columns, rows - 1 - index // columns) for index in range(count)])
    centres, half, curves = cells * step + (box.width / 2 + indent, box.height / 2), (box.width / 2, 0), []
    for first, second in pairwise(centres):
        start, end, middle = first + half, second - half, (first[1] + second[1]) / 2
        turns = [(start[0] + indent, start[1]), (start[0] + indent, middle), (0, middle), (0, end[1])]
        corners = np.array([start, end] if first[1] == second[1] else [start, *turns, end])
        curves.append(np.vstack([corners[:1], *(np.linspace(*pair, 4)[1:] for pair in pairwise(corners))]))
    return Layers(size, centres, curves, [None] * len(curves))


def laid_out(stations: Sequence[DrawnStation], routes: Sequence[Route], width: float, height: float) -> Layers:
    """The layout of stations whose boxes have this size. Each centre is that of a box and its queue together."""
    box = Box(width + BUFFER, height)
    if list(routes) == [(index, index + 1, "") for index in range(len(stations) - 1)]:
        layers = _in_rows(len(stations), box)
    else:
        links = [
            Link(source, target, Box(art.text_width(label, _NOTE), _LINE) if label else None)
            for source, target, label in routes
        ]
        boxes = [Box(width if station.buffer is None else width + BUFFER, height) for station in stations]
        layers = layered(boxes, links, across=True, gap=0.3)
        if layers.size[0] > _SHRINKING * art.page_width():
            layers = layered(boxes, links, across=False, gap=0.3)
        layers.centres[[station.buffer is None for station in stations], 0] -= BUFFER / 2
    return layers


def flow(stations: Sequence[DrawnStation], routes: Sequence[Route]) -> Figure:
    from matplotlib.patches import FancyBboxPatch, Polygon

    if len(stations) > _MOST_STATIONS:
        raise NothingToDrawError(f"only a line of up to {_MOST_STATIONS} stations can be drawn.")
    width, height = np.max([_size(station) for station in stations], 0)
    layers = laid_out(stations, routes, width, height)
    with art.drawing("The line", *layers.size) as axes:
        for station, (x, y) in zip(stations, layers.centres, strict=True):
            left, name = x - (width + BUFFER) / 2, art.wrapped(station.name, WIDEST_NAME, _NAME)
            face, edge = ("#fdebd9", ORANGE) if station.is_bottleneck else ("white", INK)
            corner, line = (left + BUFFER, y - height / 2), 2 if station.is_bottleneck else 1
            axes.add_patch(
                FancyBboxPatch(corner, width, height, "round,pad=0,rounding_size=0.05", fc=face, ec=edge, lw=line)
            )
            middle, top = x + BUFFER / 2, y + _LINE * (len(name.splitlines()) + len(station.notes)) / 2
            axes.text(middle, top, name, ha="center", va="top", fontsize=_NAME, weight="bold", color=INK)
            below = top - _LINE * len(name.splitlines()) - 0.02
            axes.text(
                middle,
                below,
                "\n".join(station.notes),
                ha="center",
                va="top",
                fontsize=_NOTE,
                color=GREY,
                linespacing=1.35,
            )
            if station.buffer is not None:
                corners = [(left + 0.02, y - 0.15), (left + BUFFER - 0.03, y - 0.15), (left + BUFFER / 2, y + 0.15)]
                if station.has_belt:
                    ends = (left + 0.02, left + BUFFER - 0.03)
                    corners = [(ends[0], y - 0.06), (ends[1], y - 0.06), (ends[1], y + 0.06), (ends[0], y + 0.06)]
                    axes.plot(np.linspace(*ends, 6)[1:-1], [y] * 4, "o", color=GREY, markersize=2)
                axes.add_patch(Polygon(corners, facecolor=art.PALE, edgecolor=GREY, linewidth=0.8))
                axes.text(
                    left + BUFFER / 2,
                    y + 0.17,
                    station.buffer,
                    ha="center",
                    va="bottom",
                    fontsize=_NOTE,
                    weight="bold",
                )
        for (*_, label), curve, spot in zip(routes, layers.curves, layers.labels, strict=True):
            draw_curve(axes, curve, "-|>", GREY)
            if spot is not None:
                axes.text(*spot, label, ha="center", va="center", fontsize=_NOTE, color=GREY)
        return axes.figure


def states(names: Sequence[str], shares: Mapping[tuple[str, str], np.ndarray]) -> Figure:
    """A bar for each station, made of its `shares` by state and cause."""
    from matplotlib.colors import to_rgb

    if len(names) > _MOST_STATIONS:
        raise NothingToDrawError(f"only the states of up to {_MOST_STATIONS} stations can be drawn.")
    with art.canvas("How each station spends its time", 0.95 + art.rows_height(names, 0.3) * 1.1) as axes:
        left = np.zeros(len(names))
        shown = {
            key: values
            for key, share in shares.items()
            if (values := 100 * np.nan_to_num(share).clip(0, 1)).max() >= 0.05
        }
        for key, (words, colour) in art.state_styles(shown).items():
            percents = shown[key]
            bars = axes.barh(range(len(names)), percents, 0.74, left, color=colour, label=words)
            texts = [
                (f"{value:.0f}%" if value / 100 * art.page_width() > _LEAST_LABELLED else "")
                for value in percents.tolist()
            ]
            axes.bar_label(
                bars,
                texts,
                label_type="center",
                fontsize=8.5,
                color="white" if sum(to_rgb(colour)) < _DARK else INK,
            )
            left += percents
        art.label_rows(axes, names, 0.3)
        axes.set_xlim(0, 100)
        axes.set_xticks([0, 25, 50, 75, 100], ["0", "25%", "50%", "75%", "100%"])
        art.legend_below(axes.figure)
        return axes.figure
