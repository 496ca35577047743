"""A line as the SVG drawing on which a replay plays. `pages/replay.js` finds its parts by their classes."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from jaxteg.model.errors import shorten
from jaxteg.report.pictures import canvas as art
from jaxteg.report.pictures.line import BUFFER, WIDEST_NAME, DrawnStation, Route, laid_out

_PIXELS = 96  # to an inch
_NAME, _NAME_LETTERS = 9, 36  # points, and the most that is shown of a name
_LEAST_WIDTH, _LINE, _BELOW_NAME, _MARGIN = 0.92, 0.16, 0.58, 0.08  # inches


def _add(parent: Element, tag: str, kind: str, text: str | None = None, **inches: float) -> Element:
    child = SubElement(parent, tag, {"class": kind} | {key: f"{size * _PIXELS:.0f}" for key, size in inches.items()})
    child.text = text
    return child


def _station(station: DrawnStation, name: str, width: float, height: float) -> Element:
    """Its origin is the top left corner of its box. The queue lies to the left of that."""
    group, lines = Element("g", {"class": "station"}), name.splitlines()
    SubElement(group, "title").text = station.name
    _add(group, "rect", "bottleneck box" if station.is_bottleneck else "box", width=width, height=height, rx=0.05)
    for row, line in enumerate(lines):
        _add(group, "text", "name", line, x=width / 2, y=height - _BELOW_NAME + 0.04 - _LINE * (len(lines) - 1 - row))
    _add(group, "svg", "machines", x=0.06, y=height - 0.47, width=width - 0.12, height=0.15)
    _add(group, "text", "state", x=width / 2, y=height - 0.19)
    _add(group, "text", "ready", x=width / 2, y=height - 0.06)
    if station.buffer is not None:
        top = height / 2 - 0.18
        _add(group, "text", "waiting", x=-BUFFER / 2, y=top - 0.04)
        _add(group, "rect", "tray", x=0.01 - BUFFER, y=top - 0.01, width=BUFFER - 0.02, height=0.47, rx=0.04)
        queue = _add(group, "svg", "queue", x=0.02 - BUFFER, y=top, width=BUFFER - 0.04, height=0.45)
        queue.set("viewBox", "0 0 4 5")
        _add(queue, "path", "slots")
        _add(queue, "path", "parts")
    return group


def stage(stations: Sequence[DrawnStation], routes: Sequence[Route]) -> Element:
    """The drawing for the width of the page, in the layout of `line.flow`."""
    names = [art.wrapped(shorten(station.name, _NAME_LETTERS), WIDEST_NAME, _NAME) for station in stations]
    width = max(_LEAST_WIDTH, *(1.15 * art.text_width(name, _NAME) + 0.1 for name in names))
    height = _LINE * max(len(name.splitlines()) for name in names) + _BELOW_NAME
    layers = laid_out(stations, routes, width, height)

    def pixels(points: np.ndarray) -> np.ndarray:
        return (_PIXELS * (points * (1, -1) + (_MARGIN, _MARGIN + layers.size[1]))).round().astype(int)

    across, down = (_PIXELS * (layers.size + 2 * _MARGIN)).round().astype(int)
    drawing = Element("svg", viewBox=f"0 0 {across} {down}", width=str(across), height=str(down))
    for (*_, label), curve, spot in zip(routes, layers.curves, layers.labels, strict=True):
        start, *controls = (f"{x} {y}" for x, y in pixels(curve))
        _add(drawing, "path", "route").set("d", f"M{start}C{' '.join(controls)}")
        (x, y), (rise, run) = pixels(curve[-1]), (curve[-1] - curve[-2])[::-1]
        turn = f"translate({x} {y}) rotate({-np.degrees(np.arctan2(rise, run)):.0f})"
        _add(drawing, "path", "head").attrib.update(d="M0 0l-7 3v-6z", transform=turn)
        if spot is not None:
            x, y = pixels(spot)
            _add(drawing, "text", "share", label).attrib.update(x=str(x), y=str(y + 4))
    for station, name, centre in zip(stations, names, layers.centres, strict=True):
        x, y = pixels(centre + np.array([BUFFER - width, height]) / 2)
        drawing.append(group := _station(station, name, width, height))
        group.set("transform", f"translate({x} {y})")
    return drawing
