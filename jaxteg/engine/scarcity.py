"""Measures that a run has hardly seen. No losses in a million arrivals does not prove that there are none."""

import numpy as np

from jaxteg.engine.interface import Ratio, Simulator
from jaxteg.model.measures import OF_PLACE, Measure
from jaxteg.model.model import Model

_FEW = 10  # observations above zero, below which their spread says little
_UNSEEN = 5  # events: a count with this mean is zero less than once in a hundred


def unseen_allowances(simulator: Simulator, ratios: dict[str, Ratio]) -> dict[str, np.ndarray]:
    """For each measure and design, what a few more events would add, where it rests on only a few."""
    time, cycles = (part.sum((1, 2)) for part in ratios["cycle_time"])
    found = {name: np.zeros(len(time)) for name in ratios}
    for name, (top, bottom) in ratios.items():
        measure = Measure.named(name)
        if simulator.is_random and measure.subject and not _is_always_zero(simulator.setup.model, measure):
            seen = (top > 0).sum((1, 2))
            # An event is at least one firing, or one token for one cycle.
            least = 1.0 if measure.kind == "throughput" else time / np.maximum(cycles, 1)
            with np.errstate(all="ignore"):
                allowance = _UNSEEN * np.fmax(top.sum((1, 2)) / seen, least) / bottom.sum((1, 2))
            scarce = (seen < min(_FEW, top[0].size / 2)) & np.isfinite(allowance)
            found[name] = np.where(scarce, allowance, 0)
    return found


def _is_always_zero(model: Model, measure: Measure) -> bool:
    if measure.kind == "utilization":
        return model.transitions[measure.subject].delay.is_zero
    if measure.kind not in OF_PLACE:
        return False
    place = model.places[measure.subject]
    if not place.sources or not place.targets:
        return True
    for name, _ in place.targets:
        transition = model.transitions[name]
        is_free = transition.delay.is_zero or (transition.servers is None and model.policy == "reserve")
        others = (p for p in model.places.values() if p is not place)
        held_up = any(name in dict(p.targets + p.inhibits + (p.sources if p.capacity else ())) for p in others)
        if is_free and not held_up:
            return True
    return False
