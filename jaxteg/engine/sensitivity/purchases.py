"""What one more slot, machine or card would do for a line, by paired runs with and without it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxteg.analysis.stations import Load, bottleneck
from jaxteg.engine.differences import Length, differences
from jaxteg.engine.estimation import Effort
from jaxteg.engine.interface import Setup
from jaxteg.engine.kernels import make_simulator
from jaxteg.engine.result import Simulation
from jaxteg.model.model import Model
from jaxteg.model.space.batch import model_and_designs
from jaxteg.model.templates.line.plant import BOUGHT, Purchase
from jaxteg.model.templates.line.values import SAVING
from jaxteg.stats.intervals import Estimate

_WORDS = {
    "buffer": "one more slot before {}",
    "kanbans": "one more kanban for {}",
    "servers": "one more machine at {}",
    "resources": "one more {}",
    "conwip": "one more CONWIP card",
    "pallets": "one more pallet",
    "delay": f"{SAVING:.0%} less work at {{}}",
    "repair": f"{SAVING:.0%} less repair time at {{}}",
    "changeover": f"{SAVING:.0%} less changeover time at {{}}",
}
_KEEPING_UP = 0.99  # of the good parts that the arrivals ask for
_PRECISION = 0.05  # of the largest gain in a batch
_SECONDS = 2  # at the kernel's nominal speed: runs are not lengthened past it
_GROWTH = 4  # of a run that is not yet precise enough


@dataclass(frozen=True)
class Gain:
    """What one purchase adds to each measure."""

    purchase: Purchase
    changes: dict[str, Estimate]
    aim: str  # the measure that it is ranked by

    @property
    def text(self) -> str:
        key, subject = self.purchase
        return _WORDS[key].format(f"of the {subject}" if key == "resources" and subject.endswith("s") else subject)

    def to_dict(self) -> dict[str, Any]:
        changes = {name: own.to_dict() for name, own in self.changes.items()}
        return {"text": self.text, "key": self.purchase.key, "at": self.purchase.subject or None, "changes": changes}


def line_purchases(
    model: Model, setup: Setup, run: Simulation, row: int, loads: list[Load], effort: Effort
) -> list[Gain]:
    """The gains for one row of a run, the best first.

    Where every arrival gets through, no purchase adds throughput, so they are ranked by the lead time.
    """
    assert model.line is not None
    line, fates = model.line.line, model.line.losses
    keeps_up = line.arrivals is not None and not line.loses and not fates["abandoned"] and bool(model.part_places)
    offered = max(own.load * own.capacity for own in loads if own.capacity < np.inf) if bottleneck(loads) else 0
    keeps_up &= all(own.load < 1 for own in loads) and run["throughput"].mean[row] > _KEEPING_UP * offered
    # With more room a line forgets its start more slowly.
    warmup = int(run.warmup[row]) * (2 if effort.warmup is None else 1)
    length = Length(warmup, int(run.cycles[row]), int(run.replications[row]))
    aim = "lead_time" if keeps_up else "throughput"
    return _ranked_gains(model, run.designs[row], setup, length, effort.confidence, aim, effort.cycles is None)


def _ranked_gains(
    model: Model, design: dict[str, Any], setup: Setup, length: Length, confidence: float, aim: str, may_lengthen: bool
) -> list[Gain]:
    """The best first, by the most `throughput` or the least `lead_time`, as `aim` says."""
    assert model.varied is not None and model.line is not None
    gains: list[Gain] = []
    for kind in ("others", "machines"):
        varied = model.varied(model.line.line.variant._replace(purchases=kind))
        gains += _gains(varied, design, setup, length, confidence, aim, may_lengthen)
    sign = -1 if aim == "throughput" else 1
    return sorted(gains, key=lambda gain: np.nan_to_num(sign * gain.changes[aim].mean, nan=np.inf))


def _gains(
    model: Model, design: dict[str, Any], setup: Setup, length: Length, confidence: float, aim: str, may_lengthen: bool
) -> Iterator[Gain]:
    assert model.line is not None
    if not (purchases := model.line.line.purchases):
        return
    has_lead_time = model.line.line.arrivals is not None and model.part_places
    names = ["throughput", "lead_time"] if has_lead_time else ["throughput"]
    simulator = make_simulator(model, names, seed=setup.seed, device=setup.hardware.kind)
    designs = model_and_designs(model, design | {BOUGHT: np.arange(-1, len(purchases))})[1]
    while True:
        before = simulator.setup.meter.firings
        found = {
            name: own.estimate(confidence, signed=True) for name, own in differences(simulator, designs, length).items()
        }
        setup.meter.add(spent := simulator.setup.meter.firings - before)
        widest = np.nan_to_num(found[aim].high - found[aim].mean).max()
        largest = np.nan_to_num(abs(found[aim].mean)).max()
        if not may_lengthen or widest <= _PRECISION * largest or _GROWTH * spent > _SECONDS * simulator.speed:
            break
        length = length._replace(cycles=_GROWTH * length.cycles)
    for row, purchase in enumerate(purchases):
        yield Gain(purchase, {name: found[name][row] for name in names}, aim)
