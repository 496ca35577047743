"""Random lines against the SimPy model: python -m scripts.studies.lines [against_simpy[=LINES]]"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from scripts.parts import run_parts
from scripts.references.random_lines import SUSPECT, distances, lasting_differences, random_line, steady_result
from scripts.references.random_shops import random_plant, random_shop

_DURATION = 20_000


def _compared(seed: int) -> list[float] | None:
    line = (random_line, random_shop, random_plant)[seed % 3](seed // 3)
    with warnings.catch_warnings(action="ignore"):
        result = steady_result(line, cycles=4000, warmup=500, replications=64)
    if result is None:
        return None
    scores = distances(line, result, _DURATION)
    if far := lasting_differences(line, result, scores, _DURATION):
        print(f"Line {seed} differs in {far}: {line}", flush=True)
    return list(scores.values())


def against_simpy(lines: int = 210) -> None:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        compared = [scores for scores in pool.map(_compared, range(lines)) if scores is not None]
    sizes = abs(np.concatenate(compared))
    print(f"{len(compared)} of {lines} lines have a steady state. Of their {len(sizes):,} measures, ", end="")
    print(f"{np.mean(sizes < 2):.1%} are within two standard errors, and {np.mean(sizes < SUSPECT):.2%} within four.")


if __name__ == "__main__":
    run_parts(against_simpy)
