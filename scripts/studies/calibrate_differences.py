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
        result = contrast.compared(seed)
    covers, is_right = True, True
    for name, exact in contrast.exact.items():
        for row, x in enumerate(contrast.values[1:], 1):
            truth, difference, verdict = (
                exact(x) - exact(contrast.values[0]),
                result.differences[name][row],
                result.verdicts[name][row],
            )
            covers &= difference.low <= truth <= difference.high
            if verdict == "no difference":
                is_right &= abs(truth) <= result.negligible[name][row]
            elif verdict != "undecided":
                is_right &= np.sign(truth) == np.sign(difference.mean)
    return Counted(bool(covers), bool(is_right))


def firings_saved(contrast: Contrast, seed: int) -> tuple[int, int]:
    """The firings of `compare`, and of two independent runs that also estimate the difference to 5%."""
    before, after = map(contrast.exact["cycle_time"], contrast.values)
    rtol = 0.05 * (before - after) / math.hypot(before, after)
    apart = (
        jaxteg.simulate(contrast.model, {"x": x}, rtol=rtol, seed=2 * seed + i) for i, x in enumerate(contrast.values)
    )
    return contrast.compared(seed).firings, sum(run.firings for run in apart)


def comparison_holds(claim: str, seed: int) -> bool:
    """Whether all the intervals cover in that part of `optimize`'s result which `claim` names: "gain" or "rivals"."""

    def cost(pallets: np.ndarray) -> np.ndarray:
        return (pallets + 2) / pallets + 0.05 * pallets

    keys = {"variables": {"n": {"min": 1, "max": 12, "default": 2}}, "minimize": "cycle_time + 0.05 * n"}
    result = jaxteg.optimize(jaxteg.load(ring("n") | keys), prune=False, tolerance=0.01, rtol=0.05, seed=seed)
    pick = result.design["n"]
    if claim == "rivals":
        truths, changes = cost(result.rivals.designs["n"]) - cost(pick), result.rivals.change
        return bool(((changes.low <= truths) & (truths <= changes.high)).all())
    truths = {"objective": cost(pick) - cost(2), "cycle_time": 2 / pick - 1, "throughput": pick / (pick + 2) - 0.5}
    return all(result.gain[name].low <= truth <= result.gain[name].high for name, truth in truths.items())
