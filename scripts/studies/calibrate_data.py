"""What `calibrate` counts of the intervals and the chances that allow for the size of samples."""

import warnings
from itertools import product
from typing import NamedTuple

import numpy as np

import jaxteg
import optimizers
from scripts.references.measured import SYSTEMS, TRUTHS, sampled_model, true_value

SAMPLE_SIZES = 15, 30, 300
MOST_WIDTH = 1.5

_MACHINES_NEEDED = 19.5


class Sampled(NamedTuple):
    system: str
    kind: str
    truth: str


SAMPLED = [Sampled(*case) for case in product(SYSTEMS, ("empirical", "fitted"), TRUTHS)]


def given_the_data(case: Sampled, seed: int) -> list[tuple[float, float, float]]:
    """For a new sample of each size, the estimate and the ends of its interval. Infinity is an overloaded queue."""
    rows = []
    for size in SAMPLE_SIZES:
        with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
            result = jaxteg.simulate(sampled_model(case.system, case.truth, size, seed, case.kind), seed=seed)
        estimate = result.with_data[SYSTEMS[case.system].measure][0]
        rows.append((np.inf if np.isnan(estimate.mean) else estimate.mean, estimate.low, estimate.high))
    return rows


def judged(case: Sampled, means: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> tuple[int, float]:
    """How many intervals cover the truth; and their median half-width, over the error that 95% of the means keep to.

    A queue's lead time may be infinite, so its width is that of the reciprocal.
    """
    truth = true_value(case.system, case.truth)
    hits, power = int(((lows <= truth) & (truth <= highs)).sum()), -1 if case.system == "queue" else 1
    needed = np.quantile(abs(means**power - truth**power), 0.95)
    with np.errstate(divide="ignore"):
        return hits, float(np.median(abs(highs**power - lows**power)) / 2 / needed)


def targets_met(truth: str, seed: int) -> tuple[float, bool, bool]:
    """The chance that is stated for a pick, whether it meets its target in truth, and whether a robust pick does.

    The question is how many machines make enough, from 30 of their times.
    """
    times = TRUTHS[truth].draw(np.random.default_rng(seed), 30).round(5).tolist()
    line = {"stations": [{"delay": f"empirical({times})", "servers": "n"}]}
    keys = {"variables": {"n": {"min": 5, "max": 80}}, "line": line, "minimize": "n"}
    model = jaxteg.load(keys | {"constraints": [f"throughput >= {_MACHINES_NEEDED}"]})
    with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
        plain, robust = (optimizers.optimize(model, seed=seed, robust=flag) for flag in (False, True))
    return plain.chance, plain.design["n"] >= _MACHINES_NEEDED, robust.design["n"] >= _MACHINES_NEEDED
