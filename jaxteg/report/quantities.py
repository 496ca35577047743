"""Times and rates in units that people read, for models that have a `time_unit`."""

from typing import NamedTuple

import numpy as np

from jaxteg.model.errors import InputError
from jaxteg.model.measures import Measure
from jaxteg.model.model import Model
from jaxteg.model.units import Unit, readable_unit
from jaxteg.report.layout import with_interval
from jaxteg.stats.intervals import Estimate


class Scale(NamedTuple):
    """How some values are shown. Without a unit they stay as they are."""

    unit: Unit | None = None
    size: float = 1.0

    def of(self, estimate: Estimate) -> Estimate:
        return Estimate(estimate.mean / self.size, estimate.low / self.size, estimate.high / self.size)

    def label(self, name: str) -> str:
        return f"{name} [{self.unit}]" if self.unit else name

    def _with_unit(self, text: str) -> str:
        return f"{text} {self.unit}" if self.unit and text != "-" else text

    def interval(self, estimate: Estimate, signed: bool = False) -> str:
        return self._with_unit("+" * (signed and estimate.mean > 0) + with_interval(self.of(estimate)))

    def number(self, value: float, digits: int = 4) -> str:
        return self._with_unit(f"{float(f'{value / self.size:.{digits}g}'):.12g}" if np.isfinite(value) else "-")


def scale_of(model: Model, power: int, values: float | np.ndarray) -> Scale:
    """One that suits the middle of the values that are not zero."""
    if model.time_unit is None or not power:
        return Scale()
    sizes = abs(np.ravel(values))
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    unit = readable_unit(float(np.median(sizes)) if len(sizes) else 0, power, model.time_unit)
    return Scale(unit, unit.size(model.time_unit))


def scale_for(model: Model, text: str, values: float | np.ndarray) -> Scale:
    """For a measure. An expression of measures may be anything, and is shown as it comes."""
    if model.time_unit is None:
        return Scale()
    try:
        is_lone = [own.replace(" ", "") for own in model.scope.spoken(text)] == [text.replace(" ", "")]
    except InputError:  # an objective that is a Python function
        is_lone = False
    return scale_of(model, Measure.named(text).power * is_lone, values)


def measured(model: Model, text: str, estimate: Estimate) -> str:
    return scale_for(model, text, estimate.mean).interval(estimate)


def difference(model: Model, text: str, value: float) -> str:
    """A small change in a measure. One in a rate is given per hour, as the rate itself mostly is."""
    scale = scale_for(model, text, value)
    if scale.unit and scale.unit.power < 0:
        scale = scale_of(model, -1, 0)
    return scale.number(value, 6) if scale.unit else f"{value:g}"
