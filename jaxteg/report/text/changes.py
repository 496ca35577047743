"""One design against another: the table, and the change in words."""

import math
from typing import NamedTuple

import numpy as np

from jaxteg.model.aims import OBJECTIVE
from jaxteg.model.model import Model
from jaxteg.report.text.quantities import Scale, readable_scale
from jaxteg.report.text.wording import capitalised, measure_title
from jaxteg.stats.intervals import Estimate

_DIGITS = 3, 6  # of a value: the fewest, and the most that a small change asks for
_MOST_PLACES = 8
_FINEST = 1e-3  # as a share of the value: a smaller change of unknown sign is shown as 0 ± a power of ten
_EXACT = 1e-8  # as a share of the value: the width of the exact engine's intervals
_LARGEST_SHARE = 5  # past which a change is not given in percent


class Change(NamedTuple):
    """How one measure changes from one design to another. `by` is the paired difference."""

    title: str
    scale: Scale
    before: float
    after: float
    by: Estimate
    half_width: float = 0.0  # of `before` and `after`, if it may be larger than that of `by`

    @classmethod
    def of(cls, model: Model, key: str, before: float, after: float, by: Estimate, objective: str = "") -> "Change":
        """The change in the measure `key`. For the key `objective`, the text `objective` decides the unit."""
        scale = readable_scale(model, objective if key == OBJECTIVE else key, np.array([before, after]))
        return cls(measure_title(model, key), scale, before, after, by)

    @property
    def is_clear(self) -> bool:
        """Whether the sign of the change is known."""
        return self.by.low * self.by.high > 0 or math.isfinite(self.before) != math.isfinite(self.after)

    @property
    def digits(self) -> int:
        """The significant digits at which the two values, as shown, differ by about the change."""
        if not self.by.low * self.by.high > 0 or not self.before:
            return _DIGITS[0]
        return int(np.clip(math.ceil(math.log10(abs(self.before / self.by.mean))) + 2, *_DIGITS))

    @property
    def share(self) -> str:
        """The change in percent, in brackets. Empty if it is unclear or huge, or if the measure is a percentage."""
        share = self.by.mean / abs(self.before) if self.before else math.nan
        is_told = abs(share) <= _LARGEST_SHARE and self.by.low * self.by.high > 0 and not self.scale.is_percent
        places = 1 if abs(share) < 0.1 else 0
        return f" ({share:+.{places}%})" if is_told else ""

    def values(self, digits: int | None = None) -> list[str]:
        """Before and after, to the same decimal place unless they are far apart."""
        values = [mean / self.scale.size for mean in (self.before, self.after)]
        least = min((abs(mean) for mean in values if mean and math.isfinite(mean)), default=1)
        places = max((digits or self.digits) - 1 - math.floor(math.log10(least)), 0)
        if self.by.low == self.by.high or places > _MOST_PLACES:  # such as a price, which needs no padding
            return [Scale().number(mean, _DIGITS[1] if places <= _MOST_PLACES else self.digits) for mean in values]
        return [f"{mean:.{places}f}" if math.isfinite(mean) else "-" for mean in values]

    @property
    def amount(self) -> str:
        """The change with its interval. A change that is lost in the values' rounding is rounded as they are."""
        by, base = self.scale.of(self.by), abs(self.before / self.scale.size)
        if 0 < by.high - by.low <= _EXACT * base:
            return f"{by.mean:+.4g}{self.share}" if self.is_clear else "0"
        if 0 < (reach := max(abs(by.low), abs(by.high))) < _FINEST * base and not self.is_clear:
            return f"0 ± {10.0 ** math.ceil(math.log10(reach)):.12f}".rstrip("0").rstrip(".")
        return Scale().interval(by, signed=True) + self.share

    @property
    def _is_rough(self) -> bool:
        """Whether the last digit of the values is in doubt."""
        return 10.0 ** -len(self.values()[1].partition(".")[2]) < self.half_width / self.scale.size < math.inf

    def row(self) -> list[str]:
        """The title with the unit, the two values, and the change."""
        before, after = self.values()
        if self._is_rough:
            after += f" ± {self.half_width / self.scale.size:.{len(after.partition('.')[2])}f}"
        return [capitalised(self.scale.label(self.title)), before, after, self.amount]

    def words(self) -> str:
        """The change as a clause, such as "the throughput rises from 46.1 to 48.2 per h (+4.6%)"."""
        short, _ = values = self.values()
        before, after = map(self.scale.with_unit, values)
        if not math.isfinite(self.before):
            return f"the {self.title} now has a steady state, and is {after}"
        if not math.isfinite(self.after):
            return f"the {self.title}, which was {before}, has no steady state"
        before = before if self.scale.is_percent else short
        verb = "rises" if self.by.mean > 0 else "falls"
        about = "about " if self._is_rough else ""
        return f"the {self.title} {verb} from {about}{before} to {after}{self.share}"
