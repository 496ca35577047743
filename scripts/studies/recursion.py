"""Compare the max-plus recursion with the event-driven kernel, path by path, on random nets and lines.

python -m scripts.studies.recursion [PART[=CASES] ...]

The parts are servers, weights, batches, scrap, shifts, products, fused and sanitised.
The last two compare the fused kernel, built for the host, with the CPU kernels.
"""

import subprocess
import sys
import warnings
from collections.abc import Callable

import numpy as np

from scripts.parts import run_parts
from scripts.references.conflict_free import Case, paths_on_both, random_line, random_mix, random_net, random_shifts
from scripts.references.host_build import compared, random_setup, sanitising_environment

_SCHEDULES = ("table", "unrolled", "table+replications", "unrolled+replications", "table+timings", "table+markings")
_TOLERANCE = 1e-5  # of the time so far: the kernels' logarithms differ in their last bit


def _study(name: str, make: Callable[[np.random.Generator], Case], cases: int) -> None:
    designs, differing = 0, 0
    for seed in range(cases):
        with warnings.catch_warnings(action="ignore"):
            case = make(np.random.default_rng(seed))
            fast, slow = paths_on_both(case, schedule=_SCHEDULES[seed % len(_SCHEDULES)])
        designs += len(fast)
        if len(fast) and not np.allclose(fast.cumsum(1), slow.cumsum(1), _TOLERANCE, _TOLERANCE):
            differing += 1
            print(f"Case {seed} differs by up to {abs(fast - slow).max():.3g}: {case}", flush=True)
    print(f"{name}: the recursion takes {designs:,} designs of {cases} cases, and {differing} cases differ.")


def servers(cases: int = 100) -> None:
    _study("Parallel servers", lambda rng: random_net(rng, weights=False), cases)


def weights(cases: int = 100) -> None:
    _study("Arc weights", lambda rng: random_net(rng, weights=True), cases)


def batches(cases: int = 100) -> None:
    _study("Lines with batches", lambda rng: random_line(rng, "batch"), cases)


def scrap(cases: int = 100) -> None:
    _study("Lines with scrap", lambda rng: random_line(rng, "scrap"), cases)


def shifts(cases: int = 300) -> None:
    _study("Calendars", random_shifts, cases)


def products(cases: int = 200) -> None:
    _study("Products", random_mix, cases)


def fused(cases: int = 200) -> None:
    """Compares the fused kernel with the CPU's. A case that differs in float32 is run again in float64.

    A failure within rounding of a firing's end can fall to either firing, and the two paths then part. That is rarer in
    float64, but not ruled out, since uptimes are drawn in float32 at any width.
    """
    designs, rounded, differing = 0, 0, 0
    for seed in range(cases):
        count, measures = compared(setup := random_setup(seed))
        if measures and not setup.precise:
            measures = compared(setup._replace(precise=True))[1]
            rounded += not measures
        designs, differing = designs + count, differing + bool(measures)
        if measures:
            print(f"Case {seed} differs in {measures}: {setup}", flush=True)
    print(f"The fused kernel takes {designs:,} designs of {cases} cases.", end=" ")
    print(f"{differing} cases differ, and {rounded} more do so only in float32.")


def sanitised(cases: int = 64) -> None:
    command = [sys.executable, "-m", "scripts.studies.recursion", f"fused={cases}"]
    subprocess.run(command, env=sanitising_environment(), check=True)


if __name__ == "__main__":
    run_parts(servers, weights, batches, scrap, shifts, products, fused, sanitised)
