"""Draws a net from left to right along its empty places, with marked places closing the loops."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxteg.model.errors import shorten
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model
from jaxteg.report.canvas import FAINT, INK, NothingToDrawError, canvas

_MOST_NODES = 400
_COLUMN, _ROW = 1.5, 0.62  # inches between transitions

Position = tuple[float, float]


def _layout(model: Model, tokens: Mapping[str, int]) -> tuple[dict[str, Position], dict[str, Position]]:
    import networkx

    flow = networkx.DiGraph()
    flow.add_nodes_from(model.transitions)
    # Empty places carry the parts, so they come first. A marked one is added only to tie loose ends together.
    for place in sorted(model.places.values(), key=lambda p: (tokens[p.name] > 0, len(p.sources) * len(p.targets))):
        for (source, _), (target, _) in ((s, t) for s in place.sources for t in place.targets):
            if not networkx.has_path(flow.to_undirected(as_view=True) if tokens[place.name] else flow, target, source):
                flow.add_edge(source, target)
    column: dict[str, int] = {}
    for name in (order := list(networkx.lexicographical_topological_sort(flow, key=list(model.transitions).index))):
        column[name] = max((column[before] + 1 for before in flow.predecessors(name)), default=0)
    for name in (name for name in reversed(order) if not flow.in_degree(name)):
        column[name] = min((column[after] - 1 for after in flow.successors(name)), default=0)

    taken: set[Position] = set()

    def free(x: float, y: float, step: int) -> Position:
        y = round(y)
        spot = next(
            spot for offset in range(10**4) for sign in (-1, 1) if (spot := (x, y + sign * step * offset)) not in taken
        )
        taken.add(spot)
        return spot

    transitions: dict[str, Position] = {}
    for name in sorted(order, key=lambda name: (column[name], not flow.in_degree(name))):
        before = [transitions[other][1] for other in flow.predecessors(name)]
        transitions[name] = free(column[name], 2 * round(np.mean(before) / 2) if before else 0, 2)
    places = {}
    for place in sorted(model.places.values(), key=lambda p: tokens[p.name] > 0):
        ends = np.array(
            [transitions[name] for name, _ in place.sources + place.targets + place.inhibits] or [(0, 0)], float
        )
        x, y = np.round(2 * ends[:, 0].mean()) / 2, ends[:, 1].mean()
        x += 0.5 * (bool(place.sources) - bool(place.targets)) * (np.ptp(ends[:, 0]) == 0)
        places[place.name] = free(x, y - (np.ptp(ends[:, 0]) > 1 and np.ptp(ends[:, 1]) == 0), 1)
    return transitions, places


def net_picture(
    model: Model, design: Mapping[str, Any], heat: Mapping[str, float] | None = None, meaning: str = ""
) -> Any:
    """`heat` colours transitions on a scale from 0 to 1, and `meaning` says what it is."""
    from matplotlib import colormaps

    if len(model.transitions) + len(model.places) > _MOST_NODES or model.inventory:
        raise NothingToDrawError(f"only a net of up to {_MOST_NODES} places and transitions can be drawn.")
    tokens = {name: round(float(evaluate(place.tokens, design))) for name, place in model.places.items()}
    transitions, places = _layout(model, tokens)
    spots = np.array([*transitions.values(), *places.values()])
    low, high = spots.min(0) - (0.45, 0.7), spots.max(0) + np.array((0.45, 0.6))
    with canvas(
        f"The net. {meaning}" if meaning else "The net", max((high - low)[0] * _COLUMN, 6), (high - low)[1] * _ROW + 0.5
    ) as axes:
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        axes.axis("off")
        boxes = {}
        for name, spot in transitions.items():
            share, immediate = float(np.nan_to_num((heat or {}).get(name, 0))), model.transitions[name].delay.is_zero
            label = shorten(name, 18) + (f"\n{share:.0%}" if heat and not immediate else "")
            face = "#eef1f4" if immediate else colormaps["Oranges"](0.8 * share) if heat else "white"
            box = {"boxstyle": "square,pad=0.3", "facecolor": face, "edgecolor": FAINT if immediate else INK}
            boxes[name] = axes.text(
                *spot, label, ha="center", va="center", fontsize=8.5, bbox=box, zorder=3, in_layout=False
            )
        for name, spot in places.items():
            place = model.places[name]
            axes.plot(*spot, "o", markersize=16, markerfacecolor="white", markeredgecolor=INK, zorder=3)
            axes.text(
                *spot, str(tokens[name] or ""), ha="center", va="center_baseline", fontsize=8.5, weight="bold", zorder=4
            )
            axes.annotate(
                shorten(name, 18),
                spot,
                (0, -10),
                textcoords="offset points",
                ha="center",
                va="top",
                fontsize=7,
                color="#52606d",
                zorder=4,
            )
            for arcs, style in ((place.sources, "<|-"), (place.targets, "-|>"), (place.inhibits, "|-|")):
                for end, weight in arcs:
                    _arrow(
                        axes,
                        spot,
                        transitions[end],
                        boxes[end],
                        style,
                        round(float(evaluate(weight, design))),
                        end in dict(place.sources) and end in dict(place.targets),
                    )
        return axes.figure


def _arrow(
    axes: Any, place: Position, transition: Position, box: Any, style: str, weight: int, both_ways: bool
) -> None:
    """An arc is bent where it would lie on its own return, or run along a row through other nodes."""
    along_a_row = abs(place[0] - transition[0]) > 0.5 and place[1] == transition[1]
    bend = (0.35 if style == "<|-" else -0.35) if both_ways else 0.2 * along_a_row
    inhibits = style == "|-|"
    properties = {
        "arrowstyle": "|-|,widthA=0,widthB=0.35" if inhibits else style,
        "color": "#b2182b" if inhibits else "#7b8794",
        "linewidth": 0.9,
        "shrinkA": 8,
        "shrinkB": 1,
        "patchA": None,
        "patchB": box.get_bbox_patch(),
        "connectionstyle": f"arc3,rad={bend}",
        "mutation_scale": 9,
    }
    axes.annotate("", transition, place, arrowprops=properties, zorder=3.5, in_layout=False)
    if weight != 1:
        axes.annotate(
            f"×{weight}",
            np.add(np.multiply(place, 0.65), np.multiply(transition, 0.35)),
            (0, 4),
            textcoords="offset points",
            ha="center",
            fontsize=7,
        )
