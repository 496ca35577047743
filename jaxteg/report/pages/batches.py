"""Pictures and sentences for measures over a batch of designs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxteg.model.aims import limits_on, price_of
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model
from jaxteg.model.space.cases import cases_of
from jaxteg.model.space.designs import Designs, varying_names
from jaxteg.report.pictures import curves
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.heat import Side
from jaxteg.report.text.quantities import scale_for
from jaxteg.report.text.wording import value_text, variable_scale, variable_title
from jaxteg.stats.intervals import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RANKED = 15  # designs in a ranking

_NAMED_IN_LABEL = 3  # the most variables that a design's label names
_SAMPLED = 10_000  # designs whose values are counted


def side(model: Model, designs: Designs, name: str) -> Side:
    """An axis for one variable or constant: its label, and its values in a unit that suits them."""
    if name in model.choices:
        return Side(name, designs[name])
    scale = variable_scale(model, name, designs[name])
    return Side(scale.label(variable_title(model, name)), designs[name] / scale.size if scale.unit else designs[name])


def heat_sides(model: Model, designs: Designs, x: str | None, y: str | None) -> tuple[Side, Side, str]:
    """A heat map's axes, by default the names with the most values; and a suffix for its title if others vary too."""
    varying = sorted(varying_names(designs), key=lambda name: -len(np.unique(designs.columns[name][:_SAMPLED])))
    names = [name for name in dict.fromkeys((x, y, *varying)) if name is not None][:2]
    if len(names) < 2 or not set(names) <= designs.columns.keys():
        raise NothingToDrawError("a heat map needs two variables that vary.")
    return (
        side(model, designs, names[0]),
        side(model, designs, names[1]),
        ", best over the other variables" if len(varying) > 2 else "",
    )


def design_labels(model: Model, designs: Designs) -> tuple[list[str], str]:
    """A label for each design, made of the variables that vary, and a key to the labels.

    The key is empty unless many vary. A label then has the values alone, and the key gives their order.
    """
    names = varying_names(designs)
    values = [
        {name: value_text(model, name, design[name]) if name in design else "-" for name in names} for design in designs
    ]
    if len(names) <= _NAMED_IN_LABEL:
        return [", ".join(f"{name}={text}" for name, text in texts.items()) for texts in values], ""
    key = "Each row gives, in this order: " + ", ".join(variable_title(model, name) for name in names) + "."
    return [", ".join(texts.values()) for texts in values], key


def limit_values(model: Model, designs: Designs, key: str) -> list[np.ndarray]:
    """For each constraint on the measure `key`, its limit in each design. A constant may differ between designs."""
    parts = cases_of(model, designs).parts
    limits = [np.empty(len(designs)) for _ in limits_on(parts[0].model, key)]
    for part_model, batch, rows in parts:
        for values, (_, limit) in zip(limits, limits_on(part_model, key), strict=True):
            values[rows] = evaluate(limit, batch.columns)
    return limits


def plot_frontier(
    model: Model, designs: Designs, throughput: Estimate, cost: str | None, stars_first: bool = False
) -> Figure:
    """Throughput against cost, with the model's target. `stars_first` marks the first design as recommended."""
    (price, words), scale = price_of(model, cost), scale_for(model, "throughput", throughput.mean)
    costs, shown = np.broadcast_to(evaluate(price, designs.columns), len(designs)), scale.of(throughput)
    least = [limit.value for sign, limit in limits_on(model, "throughput") if sign > 0 and limit.is_number]
    least += [
        1 / limit.value
        for sign, limit in limits_on(model, "cycle_time")
        if sign < 0 and limit.is_number and limit.value
    ]
    star = (costs[0], shown.mean[0]) if stars_first else None
    return curves.frontier(
        costs, shown, (f"cost: {words}", scale.label("throughput")), star, max(least) / scale.size if least else None
    )


def first_rows(flags: Sequence[bool] | np.ndarray) -> np.ndarray:
    """The first of the flagged rows, as many as a ranking shows."""
    if len(rows := np.flatnonzero(flags)[:RANKED]) < 2:
        raise NothingToDrawError("a ranking needs two or more designs.")
    return rows
