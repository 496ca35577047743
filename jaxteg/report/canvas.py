"""Figures in one style. Matplotlib is imported only when one is drawn, and pyplot never is."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxteg.model.errors import InputError

INK, FAINT, BLUE, ORANGE = "#1f2933", "#aab4be", "#2166ac", "#d95f02"

_STYLE = {
    "text.parse_math": False,  # users' names stay text
    "svg.fonttype": "none",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


class NothingToDrawError(InputError):
    """This result has no data for that picture."""


@contextmanager
def styled() -> Iterator[None]:
    import matplotlib

    # A browser has fonts for the characters that Matplotlib's own lacks.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore", category=UserWarning):  # type: ignore[arg-type]
        yield


@contextmanager
def canvas(title: str, width: float = 8, height: float = 4) -> Iterator[Any]:
    """The axes of a new figure."""
    from matplotlib.figure import Figure

    with styled():
        figure = Figure((width, height), layout="constrained")
        figure._repr_svg_ = lambda: as_svg(figure)  # type: ignore[attr-defined]
        axes = figure.subplots()
        axes.set_title(title)
        yield axes


def as_svg(figure: Any) -> str:
    text = io.StringIO()
    with styled():
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return text.getvalue()
