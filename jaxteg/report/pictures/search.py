"""How a search went."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.model.errors import shorten
from jaxteg.report.pictures import canvas as art
from jaxteg.report.pictures.canvas import BLUE, NothingToDrawError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SERIES = 10


def eliminations(history: Sequence[dict[str, Any]], candidates: int) -> Figure:
    entries = [entry for entry in history if "remaining" in entry]
    if not entries:
        raise NothingToDrawError("this method does not eliminate designs.")
    unit = "cycle" if "cycle" in entries[0] else "firings"
    entries = [entries[i] for i in art.thinned(len(entries))]
    with art.canvas("Designs still in the running", 3) as axes:
        remaining = [candidates, *(max(entry["remaining"], 1) for entry in entries)]
        axes.step([0, *(entry[unit] for entry in entries)], remaining, "o-", where="post", color=BLUE, markersize=3)
        axes.set(ylabel="designs", yscale="log" if candidates > 100 else "linear")
        art.label_x(axes, "cycles simulated" if unit == "cycle" else "firings simulated")
        if candidates > 100:
            axes.yaxis.set_major_formatter("{x:,.0f}")
            axes.yaxis.set_minor_formatter("")
        else:
            axes.set_ylim(bottom=0)
            axes.yaxis.get_major_locator().set_params(integer=True)
        return axes.figure


def search_path(history: Sequence[dict[str, Any]], title: Callable[[str], str] = str) -> Figure:
    """The objective or the measures above, and the variables below, step by step. `title` words a name."""
    entries = [entry for entry in history if "design" in entry]
    if len(entries) < 2:
        raise NothingToDrawError("this method follows no path.")
    steps = art.thinned(len(entries))
    scores = [entries[i].get("measures") or {"objective": entries[i]["objective"]} for i in steps]
    numbers = [{n: v for n, v in entries[i]["design"].items() if not isinstance(v, str)} for i in steps]
    with art.sheet("The path of the search", 5) as figure:
        for axes, rows in zip(figure.subplots(2, sharex=True), (scores, numbers), strict=True):
            names = dict.fromkeys(name for row in rows for name in row)
            series = {name: np.array([row.get(name) for row in rows], float) for name in names}
            for name in sorted(series, key=lambda name: -np.ptp(np.nan_to_num(series[name])))[:_SERIES]:
                label = " " + shorten(title(name), 20 if art.is_narrow() else 30)  # a leading underscore would hide it
                axes.plot(steps + 1, series[name], ".-", linewidth=1, markersize=3, label=label)
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8.5)
        axes.set_xlabel("step")
        axes.xaxis.get_major_locator().set_params(integer=True)
        return figure
