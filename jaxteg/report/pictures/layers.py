"""Lays a directed graph out in layers, with Graphviz's `dot`. It is given sizes alone, and never a user's text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxteg.report.pictures.canvas import POINTS_PER_INCH

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGE = 150  # nodes, from which the search for fewer crossings is cut short


class Box(NamedTuple):
    width: float
    height: float
    is_round: bool = False


class Link(NamedTuple):
    """An edge whose `source` goes in an earlier layer than its `target`. `label` is the room to leave, in inches."""

    source: int
    target: int
    label: Box | None = None


class Layers(NamedTuple):
    """The layout of a graph, in inches from the lower left corner."""

    size: np.ndarray
    centres: np.ndarray
    curves: list[np.ndarray]  # for each link, the control points of cubic Bézier curves from its source on
    labels: list[np.ndarray | None]  # for each link, the centre of its label


def layered(boxes: Sequence[Box], links: Sequence[Link], across: bool, gap: float = 0.28) -> Layers:
    """Lay the boxes out in layers `gap` inches apart: from the left if `across`, and else from the top."""
    import pygraphviz

    effort = {"mclimit": 0.3, "nslimit": 3} if len(boxes) > _LARGE else {}
    graph = pygraphviz.AGraph(
        directed=True, strict=False, rankdir="LR" if across else "TB", nodesep=0.14, ranksep=gap, **effort
    )
    for index, box in enumerate(boxes):
        shape = "ellipse" if box.is_round else "box"
        graph.add_node(index, label="", fixedsize=True, width=box.width, height=box.height, shape=shape)
    for index, (source, target, label) in enumerate(links):
        room = {} if label is None else {"label": _blank(label)}
        graph.add_edge(source, target, key=str(index), dir="none", **room)
    graph.layout("dot")
    edges = [graph.get_edge(link.source, link.target, str(index)).attr for index, link in enumerate(links)]
    return Layers(
        _points(graph.graph_attr["bb"])[1],
        np.array([_points(graph.get_node(index).attr["pos"])[0] for index in range(len(boxes))]),
        [_points(edge["pos"]) for edge in edges],
        [None if link.label is None else _points(edge["lp"])[0] for link, edge in zip(links, edges, strict=True)],
    )


def _blank(box: Box) -> str:
    """An empty table of this size, for which no font is needed."""
    width, height = (round(inches * POINTS_PER_INCH) for inches in box[:2])
    return f'<<table border="0"><tr><td fixedsize="true" width="{width}" height="{height}"></td></tr></table>>'


def _points(text: str) -> np.ndarray:
    return np.array(text.replace("\\\n", "").replace(",", " ").split(), float).reshape(-1, 2) / POINTS_PER_INCH


def draw_curve(axes: Axes, curve: np.ndarray, style: str, colour: str) -> None:
    """Draw one of `Layers.curves` as an arrow in a `style` of Matplotlib's."""
    from matplotlib.patches import FancyArrowPatch
    from matplotlib.path import Path

    path = Path(curve, [Path.MOVETO, *[Path.CURVE4] * (len(curve) - 1)])
    axes.add_patch(
        FancyArrowPatch(path=path, arrowstyle=style, mutation_scale=9, color=colour, linewidth=0.9, zorder=0.5)
    )
