"""Pictures and sentences for measures over a batch of designs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxteg.model.aims import limits_on
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model
from jaxteg.model.price import price_of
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

RANKED = 15

_NAMED_IN_LABEL = 3
_SAMPLED = 10_000  # designs whose values are counted


def side(model: Model, designs: Designs, name: str) -> Side:
    """A name's label, and its values in a unit that suits them."""
    if name in model.choices:
        return Side(name, designs[name])
    scale = variable_scale(model, name, designs[name])
    return Side(scale.label(variable_title(model, name)), designs[name] / scale.size if scale.unit else designs[name])


def heat_sides(model: Model, designs: Designs, x: str | None, y: str | None) -> tuple[Side, Side, str]:
    """By default the two names that vary most. Also gives the words for a title if others vary too."""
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
    """A label for each design, by what varies, and a key.

    With many such names a label has the values alone, and a key gives their order.
    """
    names = varying_names(designs)
    values = [{name: value_text(model, name, own[name]) if name in own else "-" for name in names} for own in designs]
    if len(names) <= _NAMED_IN_LABEL:
        return [", ".join(f"{name}={text}" for name, text in own.items()) for own in values], ""
    key = "Each row gives, in this order: " + ", ".join(variable_title(model, name) for name in names) + "."
    return [", ".join(own.values()) for own in values], key


def limit_values(model: Model, designs: Designs, key: str) -> list[np.ndarray]:
    """Of the constraints on one measure, for each design. A limit may be a constant that differs between them."""
    parts = cases_of(model, designs).parts
    found = [np.empty(len(designs)) for _ in limits_on(parts[0].model, key)]
    for own, batch, rows in parts:
        for values, (_, limit) in zip(found, limits_on(own, key), strict=True):
            values[rows] = evaluate(limit, batch.columns)
    return found


def plot_frontier(
    model: Model, designs: Designs, throughput: Estimate, cost: str | None, stars_first: bool = False
) -> Figure:
    (price, words), scale = price_of(model, cost), scale_for(model, "throughput", throughput.mean)
    costs, shown = np.broadcast_to(evaluate(price, designs.columns), len(designs)), scale.of(throughput)
    least = [own.value for sign, own in limits_on(model, "throughput") if sign > 0 and own.is_number]
    least += [1 / own.value for sign, own in limits_on(model, "cycle_time") if sign < 0 and own.is_number and own.value]
    star = (costs[0], shown.mean[0]) if stars_first else None
    return curves.frontier(
        costs, shown, (f"cost: {words}", scale.label("throughput")), star, max(least) / scale.size if least else None
    )


def first_rows(flags: Sequence[bool] | np.ndarray) -> np.ndarray:
    """The first of the flagged rows, as many as a ranking shows."""
    if len(rows := np.flatnonzero(flags)[:RANKED]) < 2:
        raise NothingToDrawError("a ranking needs two or more designs.")
    return rows
