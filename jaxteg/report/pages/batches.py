"""Pictures and sentences for measures over a batch of designs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxteg.model.aims import limits_on, price_of
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model
from jaxteg.model.naming import variable_title
from jaxteg.model.space.designs import Designs, varying_names
from jaxteg.report.pictures import curves
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.curves import Curve
from jaxteg.report.pictures.heat import Side
from jaxteg.report.pictures.intervals import BAD, GOOD, OUT, Panel, rows_of_intervals
from jaxteg.report.text.quantities import scale_for
from jaxteg.report.text.targets import VERDICT_WORDS, Standings
from jaxteg.report.text.wording import variable_scale
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.simulate.targets import MET, MISSED, UNDECIDED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RANKED = 15  # designs in a ranking

_PANELS = 6
_TARGET_MARKS = {VERDICT_WORDS[MET]: GOOD, VERDICT_WORDS[MISSED]: BAD, VERDICT_WORDS[UNDECIDED]: OUT}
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


def least_throughput(model: Model) -> float | None:
    """The throughput that the model's targets ask for, if they set a number on it or on the cycle time."""
    least = [limit.value for sign, limit in limits_on(model, "throughput") if sign > 0 and limit.is_number]
    most = [limit.value for sign, limit in limits_on(model, "cycle_time") if sign < 0 and limit.is_number]
    return max([*least, *(1 / time for time in most if time)], default=None)


def target_curves(standings: Standings, curves_by_key: Mapping[str, Curve]) -> list[Curve]:
    """These curves with their targets' limits. A target by period gets a curve of its own, for the worst period."""
    panels = dict(curves_by_key)
    for standing in standings:
        key = standing.text if standing.is_by_period else standing.key
        if standing.is_by_period:
            panels[key] = Curve(standing.label, standing.scale.of(standing.value))
        if key in panels:
            panels[key] = panels[key]._replace(limits=[*panels[key].limits, standing.limits / standing.scale.size])
    return list(panels.values())


def plot_targets(standings: Standings, rows: np.ndarray, labels: Sequence[str]) -> Figure:
    """A panel for each target on a measure, in which the designs in these `rows` stand against its limit."""
    panels = [
        Panel(
            standing.label,
            standing.scale.of(standing.value[rows]),
            [VERDICT_WORDS[verdict] for verdict in standing.verdicts[rows]],
            notes=["no value"] * len(rows),
            limits=standing.limits[rows] / standing.scale.size,
        )
        for standing in standings
        if standing.key
    ]
    if not panels:
        raise NothingToDrawError("this picture needs a constraint on a measure.")
    return rows_of_intervals("Against the targets", labels, panels[:_PANELS], _TARGET_MARKS)


def plot_frontier(
    model: Model, designs: Designs, throughput: Estimate, cost: str | None, stars_first: bool = False
) -> Figure:
    """Throughput against cost, with the model's target. `stars_first` marks the first design as recommended."""
    (price, words), scale = price_of(model, cost), scale_for(model, "throughput", throughput.mean)
    costs, shown = np.broadcast_to(evaluate(price, designs.columns), len(designs)), scale.of(throughput)
    star, least = (costs[0], shown.mean[0]) if stars_first else None, least_throughput(model)
    labels = f"cost: {words}", scale.label("throughput")
    return curves.frontier(costs, shown, labels, star, least and least / scale.size)


def first_rows(flags: Sequence[bool] | np.ndarray) -> np.ndarray:
    """The first of the flagged rows, as many as a ranking shows."""
    if len(rows := np.flatnonzero(flags)[:RANKED]) < 2:
        raise NothingToDrawError("a ranking needs two or more designs.")
    return rows
