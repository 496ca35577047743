"""What one more slot, machine or card would do for a line.

The line's template declares each purchase as a variable from 0 to 1, in `model/templates/line/values.py`. A new kind
also needs its words in `_WORDS`.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jaxteg.analysis.stations import Load, bottleneck
from jaxteg.kernels.deadline import OutOfTimeError
from jaxteg.model.model import Model
from jaxteg.model.plant import SAVING, Purchase
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.sensitivity.increments import BaseRun, Changes, CycleCounts, Increments

_WORDS = {
    "buffer": "one more slot before {}",
    "kanbans": "one more kanban for {}",
    "servers": "one more machine at {}",
    "resources": "one more {}",
    "conwip": "one more CONWIP card",
    "stock": "one more card of stock {}",
    "pallets": "one more pallet",
    "delay": f"{SAVING:.0%} less work at {{}}",
    "repair": f"{SAVING:.0%} less repair time at {{}}",
    "takes": f"{SAVING:.0%} shorter stops for {{1}} at {{0}}",
    "longer_interval": f"a {SAVING:.0%} longer interval for {{1}} at {{0}}",
    "shorter_interval": f"a {SAVING:.0%} shorter interval for {{1}} at {{0}}",
    "length": f"a {SAVING:.0%} longer belt before {{}}",
    "changeover": f"{SAVING:.0%} less changeover time at {{}}",
}
_KEEPING_UP = 0.99  # of the good parts that the arrivals ask for
_LONG_WARMUP = 2**14  # cycles, after which what is left of the start is the same with a purchase as without
_RUN_OF_EACH_KIND = 5  # the purchases that get a paired run, in a line too long to run them all


@dataclass(frozen=True)
class Gain:
    """What one purchase adds to each measure."""

    purchase: Purchase
    changes: dict[str, Estimate]
    aim: str  # the measure that it is ranked by
    was_run: bool = True  # otherwise its changes come from slopes
    is_staff: bool = False  # whether it adds to a head count

    @property
    def text(self) -> str:
        key, subject, cause = self.purchase
        is_plural = key == "resources" and subject.endswith("s")
        words = "one more person at {}" if self.is_staff and key == "servers" else _WORDS[key]
        return words.format(f"of the {subject}" if is_plural else subject, cause) + ", at all hours" * self.is_staff

    @property
    def helps(self) -> bool:
        """Whether the purchase was shown to raise the throughput or to cut the lead time, whichever is its `aim`."""
        change = self.changes[self.aim]
        return change.low > 0 if self.aim == "throughput" else change.high < 0

    def to_dict(self) -> dict[str, Any]:
        changes = {name: change.to_dict() for name, change in self.changes.items()}
        where = {"key": self.purchase.key, "at": self.purchase.subject or None}
        where |= {"cause": self.purchase.cause} if self.purchase.cause else {}
        return {"text": self.text, **where, "changes": changes, "was_run": self.was_run}


class LinePurchases:
    """What one design of a line could buy. `throughput` is its own.

    Where every arrival gets through, no purchase adds throughput, so they are ranked by the lead time.
    """

    def __init__(self, model: Model, base: BaseRun, throughput: float, loads: list[Load]) -> None:
        assert model.line is not None
        keeps_up = model.line.has_arrivals and model.line.losses <= {"scrapped"} and bool(model.part_places)
        flows = (station.load * station.capacity for station in loads if station.capacity < np.inf)
        offered = max(flows) if bottleneck(loads) else 0
        keeps_up &= all(station.load < 1 for station in loads) and throughput > _KEEPING_UP * offered
        self.aim = "lead_time" if keeps_up else "throughput"
        if base.effort.warmup is None and base.length.warmup < _LONG_WARMUP:  # with more room it settles more slowly
            base = base._replace(length=base.length._replace(warmup=2 * base.length.warmup))
        self.others, self.machines = _Offers(model, "others", base), _Offers(model, "machines", base)

    def shorten_to(self, seconds: float, least: CycleCounts) -> float:
        """Cut the runs to about `seconds` at the kernels' nominal speed. Gives those that they then take."""
        offers = [offer for offer in (self.others, self.machines) if offer.purchases]
        each = seconds / max(sum(len(offer.purchases) + 1 for offer in offers), 1)
        return sum(offer.increments.shorten_to(each * (len(offer.purchases) + 1), least) for offer in offers)

    def gains(self) -> list[Gain]:
        """The best first."""
        aim, others, machines, gains = self.aim, self.others, self.machines, list[Gain]()
        with suppress(OutOfTimeError):
            slopes = others.increments.slopes() if others.increments.are_many else None
            gains += others.gains(slopes, aim)
            gains += machines.gains(slopes and _slopes_of_machines(slopes, others.purchases, machines.purchases), aim)
        sign = -1 if aim == "throughput" else 1
        return sorted(
            gains, key=lambda gain: (not gain.was_run, np.nan_to_num(sign * gain.changes[aim].mean, nan=np.inf))
        )


class _Offers:
    """A line's purchases of one variant: its further machines, or all the others."""

    def __init__(self, model: Model, variant: Literal["machines", "others"], base: BaseRun) -> None:
        assert model.varied is not None and model.line is not None
        varied = model.varied(model.line.variant._replace(purchases=variant))
        if options := {name: base.design[name] for name in varied.choices}:
            varied = varied.with_values(**options).structures[0]
        assert varied.line is not None
        line = varied.line
        self.measures = ["throughput", "lead_time"] if line.has_arrivals and varied.part_places else ["throughput"]
        self.purchases = list(line.purchases.values())
        self.staff = {Purchase("resources", name) for name in line.staffed}
        self.staff |= {Purchase("servers", name) for name, station in line.stations.items() if station.is_staffed}
        self.increments = Increments(varied, list(line.purchases), base, self.measures[1:])

    def gains(self, slopes: Changes | None, aim: str) -> list[Gain]:
        if not self.purchases:
            return []
        changes, was_run = self.increments.changes(
            slopes, [purchase.key for purchase in self.purchases], _RUN_OF_EACH_KIND, aim
        )
        return [
            Gain(purchase, {m: changes[m][row] for m in self.measures}, aim, bool(was_run[row]), purchase in self.staff)
            for row, purchase in enumerate(self.purchases)
        ]


def _slopes_of_machines(slopes: Changes, others: list[Purchase], machines: list[Purchase]) -> Changes:
    """Bounds on the gain from a further machine: as if its station took no time, and had one more slot."""
    worth = {"delay": 1 / SAVING, "buffer": 1, "kanbans": 1}
    weights = np.array([[worth.get(key, 0) * (at == machine.subject) for key, at, _ in others] for machine in machines])
    weights = weights.reshape(len(machines), len(others))
    return {name: Estimate(*np.nan_to_num(list(vars(slope).values())) @ weights.T) for name, slope in slopes.items()}
