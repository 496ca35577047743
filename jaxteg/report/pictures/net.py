"""Draws a net in layers along its empty places, with marked places closing the loops."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxteg.model.errors import shorten
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model
from jaxteg.report.pictures.canvas import FAINT, GREY, INK, PALE, RED, WIDE, NothingToDrawError, drawing, text_width
from jaxteg.report.pictures.layers import Box, Layers, Link, draw_curve, layered

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NODES = 400
_DARKEST = 0.55  # of the colour map, so that black text can still be read
_LONGEST_NAME = 40
_FONT, _LINE = 8.5, 0.15  # points, and inches


class _DrawnArc(NamedTuple):
    source: int  # the transitions come first, and then the places
    target: int
    weight: int
    inhibits: bool
    is_backward: bool  # whether it points against the layers


def _arcs(model: Model, design: Mapping[str, Any], tokens: Mapping[str, int]) -> list[_DrawnArc]:
    """The arcs to draw. Empty places carry the parts and so set the direction; arcs that close a loop go backward."""
    import networkx

    transitions, flow, drawn = {name: i for i, name in enumerate(model.transitions)}, networkx.DiGraph(), []
    flow.add_nodes_from(range(len(transitions) + len(model.places)))
    for node, place in sorted(
        enumerate(model.places.values(), len(transitions)), key=lambda numbered: tokens[numbered[1].name] > 0
    ):
        sources, targets = ([transitions[name] for name, _ in arcs] for arcs in (place.sources, place.targets))
        closes = any(networkx.has_path(flow, t, s) for s in sources for t in targets if s != t)
        for arcs, is_output, inhibits in (
            (place.sources, 0, False),
            (place.targets, 1, False),
            (place.inhibits, 1, True),
        ):
            for name, weight in arcs:
                ends = (node, transitions[name]) if is_output else (transitions[name], node)
                laid = ends[::-1] if closes else ends
                laid = laid[::-1] if networkx.has_path(flow, laid[1], laid[0]) else laid
                flow.add_edge(*laid)
                drawn.append(_DrawnArc(*ends, round(float(evaluate(weight, design))), inhibits, laid != ends))
    return drawn


def _laid_out(boxes: list[Box], arcs: list[_DrawnArc]) -> Layers:
    links = [
        Link(
            *(arc[1::-1] if arc.is_backward else arc[:2]),
            Box(text_width(f"×{arc.weight}", 8), _LINE) if arc.weight != 1 else None,
        )
        for arc in arcs
    ]
    down = layered(boxes, links, across=False)
    across = layered(boxes, links, across=True) if len(boxes) < 60 or down.size[0] > WIDE else down
    return across if across.size[0] <= max(WIDE, down.size[0]) else down


def net_picture(
    model: Model,
    design: Mapping[str, Any],
    heat: Mapping[str, float] | None = None,
    meaning: str = "",
    has_numbers: bool = True,
) -> Figure:
    """Draw the net. `heat` has a share for each transition to colour it by, and `meaning` is the colours' caption."""
    from matplotlib import colormaps
    from matplotlib.patches import Ellipse, Rectangle

    if len(model.transitions) + len(model.places) > _MOST_NODES or model.inventory:
        raise NothingToDrawError(f"only a net of up to {_MOST_NODES} places and transitions can be drawn.")
    tokens = {name: round(float(evaluate(place.tokens, design))) for name, place in model.places.items()}
    timed = {name for name, transition in model.transitions.items() if not transition.delay.is_zero}
    shares = {
        name: float(np.clip(share, 0, 1))
        for name, share in (heat or {}).items()
        if name in timed and not np.isnan(share)
    }
    labels = [
        shorten(name, _LONGEST_NAME) + (f"\n{shares[name]:.0%}" if name in shares and has_numbers else "")
        for name in model.transitions
    ]
    labels += [shorten(name, _LONGEST_NAME) + (f"\n● {count:,}" if count else "") for name, count in tokens.items()]
    boxes = []
    for index, label in enumerate(labels):
        is_place = index >= len(model.transitions)
        size = np.array([text_width(label, _FONT), _LINE * len(label.splitlines())])
        width, height = size * (1.3 if is_place else 1) + (0.16, 0.1)
        boxes.append(Box(width, height, is_place))
    arcs = _arcs(model, design, tokens)
    layers = _laid_out(boxes, arcs)
    with drawing(f"The net. {meaning}" if meaning else "The net", *layers.size) as axes:
        for name, label, box, centre in zip([*model.transitions, *tokens], labels, boxes, layers.centres, strict=True):
            if box.is_round:
                axes.add_patch(Ellipse(centre, *box[:2], facecolor="white", edgecolor=GREY, linewidth=0.9))
            else:
                plain = "white" if name in timed else PALE
                face = colormaps["Oranges"](_DARKEST * shares[name]) if name in shares else plain
                corner = centre - np.array(box[:2]) / 2
                axes.add_patch(Rectangle(corner, *box[:2], facecolor=face, edgecolor=INK if name in timed else FAINT))
            axes.text(*centre, label, ha="center", va="center", fontsize=_FONT, color=GREY if box.is_round else INK)
        for arc, curve, spot in zip(arcs, layers.curves, layers.labels, strict=True):
            style = "|-|,widthA=0,widthB=0.4" if arc.inhibits else "-|>"
            draw_curve(axes, curve[::-1] if arc.is_backward else curve, style, RED if arc.inhibits else "#7b8794")
            if spot is not None:
                axes.text(*spot, f"×{arc.weight}", ha="center", va="center", fontsize=8)
        return axes.figure
