"""Figures in one style. Matplotlib is imported only when one is drawn, and pyplot never is.

The bare numbers in the pictures are sizes: of paper in inches, and of text and lines in points.
"""

from __future__ import annotations

import functools
import io
import math
import textwrap
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.model.errors import InputError, shorten
from jaxteg.model.space.designs import spread_rows
from jaxteg.stats.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK, GREY, FAINT, PALE = "#1f2933", "#52606d", "#aab4be", "#eef1f4"
BLUE, ORANGE, GREEN, RED = "#2166ac", "#d95f02", "#1b7837", "#b2182b"
LIMIT: dict[str, Any] = {"color": RED, "linestyle": "--", "linewidth": 1}  # the style of a target's line
STATE_COLOURS = {
    "working": BLUE,
    "setup": "#b8a1d9",
    "down": RED,
    "crew_wait": "#3d3d3d",
    "blocked": "#f5a742",
    "starved": "#dde3e9",
    "off": "#7b8794",
}
STATE_WORDS = {"setup": "set-up", "down": "under repair", "crew_wait": "waiting for a crew", "off": "off shift"}
_CAUSE_COLOURS = (RED, "#ef8a8a", "#67001f", "#c51b7d", "#f1b6da", "#8c510a")

WIDE, NARROW = 9.0, 3.9  # inches: for a laptop or paper, and for a phone
MOST_POINTS = 400

POINTS_PER_INCH = 72
_STYLE = {
    "text.parse_math": False,  # users' names stay text
    "svg.fonttype": "none",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "hatch.linewidth": 0.6,
}
_page_width: ContextVar[float | None] = ContextVar("page_width", default=None)


class NothingToDrawError(InputError):
    """This result has no data for that picture."""


@contextmanager
def on_page(width: float) -> Iterator[None]:
    """Figures that are drawn inside take this width, and leave their title to the page."""
    token = _page_width.set(width)
    try:
        yield
    finally:
        _page_width.reset(token)


def page_width() -> float:
    return _page_width.get() or WIDE


def is_on_page() -> bool:
    return _page_width.get() is not None


def is_narrow() -> bool:
    return page_width() < WIDE


@contextmanager
def styled() -> Iterator[None]:
    import matplotlib

    # A browser has fonts for the characters that Matplotlib's own lacks.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore", category=UserWarning):  # type: ignore[arg-type]
        yield


@contextmanager
def sheet(title: str, height: float, width: float | None = None) -> Iterator[Figure]:
    """A new figure without axes. `height` leaves out the title."""
    from matplotlib.figure import Figure

    with styled():
        width, has_title = width or page_width(), not is_on_page()
        heading = wrapped(title, width - 0.3, 12)
        title_height = 0.15 + 0.22 * len(heading.splitlines()) if has_title else 0
        figure = Figure((width, height + title_height), layout="constrained")
        figure._repr_svg_ = lambda: as_svg(figure)  # type: ignore[attr-defined]
        if has_title:
            figure.suptitle(heading, x=0.01, ha="left", fontsize=12)
        yield figure


@contextmanager
def canvas(title: str, height: float = 3.6) -> Iterator[Axes]:
    """The axes of a new figure."""
    with sheet(title, height) as figure:
        yield figure.subplots()


@contextmanager
def drawing(title: str, width: float, height: float) -> Iterator[Axes]:
    """Axes without a frame, whose units are inches, so that text keeps its size against what is drawn."""
    margin = 0.08
    with sheet(title, height + 2 * margin, max(width + 2 * margin, 0 if is_on_page() else NARROW)) as figure:
        figure.set_layout_engine("none")
        inches = figure.get_size_inches()
        axes = figure.add_axes((0, 0, 1, 1), xlim=(-margin, inches[0] - margin), ylim=(-margin, inches[1] - margin))
        axes.axis("off")
        yield axes


def panel_grid(figure: Figure, count: int, columns: int) -> list[Axes]:
    """Axes for `count` panels, row by row."""
    grid = list(figure.subplots(math.ceil(count / columns), columns, squeeze=False).ravel())
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def legend_below(figure: Figure, handles: Sequence[Artist] | None = None) -> None:
    handles = handles or [handle for axes in figure.axes[:1] for handle in axes.get_legend_handles_labels()[0]]
    widest = max((text_width(handle.get_label(), 9) for handle in handles), default=0) + 0.55
    columns = max(min(len(handles), int(figure.get_figwidth() / widest)), 1)
    figure.legend(handles=handles, loc="outside lower left", ncols=columns, handlelength=1.4, columnspacing=1.2)


@functools.lru_cache(4096)
def text_width(text: str, size: float) -> float:
    """The width of the text's longest line, in inches. A wide East Asian character counts as a whole square."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    def of_line(line: str) -> float:
        narrow = "".join(character for character in line if unicodedata.east_asian_width(character) not in "WF")
        with styled():
            points = text_to_path.get_text_width_height_descent(narrow, FontProperties(size=size), False)[0]
        return (points + size * (len(line) - len(narrow))) / POINTS_PER_INCH

    return float(max(map(of_line, text.split("\n"))))


def wrapped(text: str, inches: float, size: float = 10) -> str:
    """The text, broken into lines of at most `inches`."""
    if (width := text_width(text, size)) <= inches:
        return text
    letters = int(len(text) * inches / width)
    while letters > 1 and text_width(textwrap.fill(text, letters), size) > inches:
        letters -= 1
    return textwrap.fill(text, max(letters, 1))


def error_bars(value: Estimate) -> np.ndarray:
    return np.nan_to_num([value.mean - value.low, value.high - value.mean], posinf=0).clip(min=0)


def thinned(count: int) -> np.ndarray:
    """The positions of as many points as a picture takes, evenly spread."""
    return spread_rows(count, MOST_POINTS)


def label_rows(axes: Axes, labels: Sequence[str], share: float = 0.38) -> None:
    """Label rows 0, 1, … from the top. The labels take at most `share` of the page's width."""
    axes.set_yticks(range(len(labels)), [wrapped(label, share * page_width(), 9) for label in labels], fontsize=9)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def rows_height(labels: Sequence[str], share: float = 0.38) -> float:
    """The height in inches of the rows that `label_rows` labels."""
    lines = max(len(wrapped(label, share * page_width(), 9).splitlines()) for label in labels)
    return len(labels) * (0.14 + 0.15 * max(lines, 1))


def label_x(axes: Axes, text: str, share: float = 0.58) -> None:
    axes.set_xlabel(wrapped(text, share * page_width()))
    locator = axes.xaxis.get_major_locator()
    if is_narrow() and hasattr(locator, "set_params") and axes.get_xscale() == "linear":
        locator.set_params(nbins=3)


def as_svg(figure: Figure) -> str:
    text = io.StringIO()
    with styled():
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return text.getvalue()


def state_styles(seen: Iterable[tuple[str, str]]) -> dict[tuple[str, str], tuple[str, str]]:
    """For each of these pairs of a state and a cause, in the order of a legend: its words and its colour.

    Each cause of downtime has a shade of its own. The waits for a crew all look alike.
    """
    pairs = list(dict.fromkeys(seen))
    causes = sorted(cause for state, cause in pairs if state == "down")
    styles = {}
    for state, cause in sorted(pairs, key=lambda pair: (list(STATE_COLOURS).index(pair[0]), pair[1])):
        styles[state, cause] = STATE_WORDS.get(state, state), STATE_COLOURS[state]
        if state == "down" and cause:
            styles[state, cause] = (
                f"down: {shorten(cause, 24)}",
                _CAUSE_COLOURS[causes.index(cause) % len(_CAUSE_COLOURS)],
            )
    return styles
