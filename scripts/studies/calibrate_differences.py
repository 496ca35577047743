"""The parts of `calibrate` that count paired differences."""

import math
import warnings
from typing import NamedTuple

import numpy as np

import jaxteg
from scripts.references.comparisons import Contrast, ring


class Counted(NamedTuple):
    covers: bool  # whether all the intervals do
    is_right: bool  # whether no verdict is false


def counted(contrast: Contrast, seed: int) -> Counted:
    with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
        found = contrast.compared(seed)
    covers, is_right = True, True
    for name, exact in contrast.exact.items():
        for row, x in enumerate(contrast.values[1:], 1):
            truth, own, verdict = (
                exact(x) - exact(contrast.values[0]),
                found.differences[name][row],
                found.verdicts[name][row],
            )
            covers &= own.low <= truth <= own.high
            if verdict == "no difference":
                is_right &= abs(truth) <= found.negligible[name][row]
            elif verdict != "undecided":
                is_right &= np.sign(truth) == np.sign(own.mean)
    return Counted(bool(covers), bool(is_right))


def firings_saved(contrast: Contrast, seed: int) -> tuple[int, int]:
    """Those of `compare`, and of two runs on other draws that know the difference to 5% too."""
    before, after = map(contrast.exact["cycle_time"], contrast.values)
    rtol = 0.05 * (before - after) / math.hypot(before, after)
    apart = (
        jaxteg.simulate(contrast.model, {"x": x}, rtol=rtol, seed=2 * seed + i) for i, x in enumerate(contrast.values)
    )
    return contrast.compared(seed).firings, sum(own.firings for own in apart)


def comparison_holds(claim: str, seed: int) -> bool:
    """Of `optimize`: whether the intervals of its "gain" all cover, or those of its "rivals"."""

    def cost(pallets: np.ndarray) -> np.ndarray:
        return (pallets + 2) / pallets + 0.05 * pallets

    keys = {"variables": {"n": {"min": 1, "max": 12, "default": 2}}, "minimize": "cycle_time + 0.05 * n"}
    found = jaxteg.optimize(jaxteg.load(ring("n") | keys), prune=False, tolerance=0.01, rtol=0.05, seed=seed)
    pick = found.design["n"]
    if claim == "rivals":
        truths, own = cost(found.rivals.designs["n"]) - cost(pick), found.rivals.change
        return bool(((own.low <= truths) & (truths <= own.high)).all())
    truths = {"objective": cost(pick) - cost(2), "cycle_time": 2 / pick - 1, "throughput": pick / (pick + 2) - 0.5}
    return all(found.gain[name].low <= truth <= found.gain[name].high for name, truth in truths.items())
