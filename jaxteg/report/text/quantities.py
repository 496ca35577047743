"""Times and rates in units that people read, for models that have a `time_unit`."""

from typing import NamedTuple

import numpy as np

from jaxteg.model.aims import is_lone
from jaxteg.model.measures import Measure
from jaxteg.model.model import Model
from jaxteg.model.units import PERCENT, Unit, readable_unit
from jaxteg.report.text.layout import number, with_interval
from jaxteg.stats.intervals import Estimate


class Scale(NamedTuple):
    """How some values are shown. Without a unit they stay as they are."""

    unit: Unit | None = None
    size: float = 1.0  # of the unit, in the model's units

    def of(self, estimate: Estimate) -> Estimate:
        return Estimate(estimate.mean / self.size, estimate.low / self.size, estimate.high / self.size)

    def label(self, name: str) -> str:
        return f"{name} [{self.unit}]" if self.unit else name

    @property
    def is_percent(self) -> bool:
        return self.unit == PERCENT

    def change_label(self, name: str) -> str:
        return f"{name} [points]" if self.is_percent else self.label(name)

    def amount(self, change: float) -> str:
        """The size of a change to two digits, with its unit."""
        return f"{Scale().number(change / self.size, 2)} points" if self.is_percent else self.number(change, 2)

    def with_unit(self, text: str) -> str:
        if not self.unit or text == "-":
            return text
        return f"{text}{self.unit}" if self.is_percent else f"{text} {self.unit}"

    def interval(self, estimate: Estimate, signed: bool = False) -> str:
        return self.with_unit(("+" if signed and estimate.mean > 0 else "") + with_interval(self.of(estimate)))

    def number(self, value: float, digits: int = 4) -> str:
        return self.with_unit(number(float(value / self.size), digits) if np.isfinite(value) else "-")


def scale_of(model: Model, power: int, values: float | np.ndarray) -> Scale:
    """A unit for times (`power` 1) or rates (-1), which suits the middle of the values that are not zero."""
    if model.time_unit is None or not power:
        return Scale()
    sizes = abs(np.ravel(values))
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    unit = readable_unit(float(np.median(sizes)) if len(sizes) else 0, power, model.time_unit)
    return Scale(unit, unit.size(model.time_unit))


def _as_in_target(model: Model, text: str) -> Scale | None:
    """The scale in which a target on this measure was written; or else one on the measure that it is a part of."""
    measure = Measure.named(text).overall
    akin = [
        other for other in (measure.base, Measure(measure.base.kind)) if other.about.quantity == measure.about.quantity
    ]
    for key in ("".join(str(name).split()) for name in ((measure, *akin) if is_lone(model, text) else (text,))):
        if key in model.target_units:
            return Scale(unit, unit.size(model.time_unit)) if (unit := model.target_units[key]) else Scale()
    return None


def scale_for(model: Model, text: str, values: float | np.ndarray) -> Scale:
    """The scale of a measure. An expression of measures may be anything: without a target it is shown as it comes."""
    if (scale := _as_in_target(model, text)) is not None:
        return scale
    return scale_of(model, Measure.named(text).power, values) if model.time_unit and is_lone(model, text) else Scale()


def readable_scale(model: Model, text: str, values: float | np.ndarray) -> Scale:
    """As `scale_for`, with a share in percent unless its target is a plain number."""
    is_share = Measure.named(text).is_share and is_lone(model, text) and not np.any(np.asarray(values) > 1 + 1e-6)
    is_percent = is_share and _as_in_target(model, text) is None
    return Scale(PERCENT, PERCENT.size(None)) if is_percent else scale_for(model, text, values)


def measured(model: Model, text: str, estimate: Estimate) -> str:
    return scale_for(model, text, estimate.mean).interval(estimate)


def difference(model: Model, text: str, value: float) -> str:
    """A small change in a measure, as text. A change in a rate is given per hour, as the rate itself mostly is."""
    scale = scale_for(model, text, value)
    if scale.is_percent:
        return scale.amount(value)
    if scale.unit and scale.unit.power < 0 and _as_in_target(model, text) is None:
        scale = scale_of(model, -1, 0)
    return scale.number(value, 6) if scale.unit else f"{value:g}"
