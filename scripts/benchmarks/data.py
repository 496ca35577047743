"""What the intervals given the data cost: `simulate` with them, over `simulate` without.

python -m scripts.benchmarks.data
"""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jaxteg
from scripts.parts import best_times, run_parts
from scripts.references.measured import SYSTEMS, TRUTHS, sampled_model

_SIZES, _SAMPLES = (15, 30, 300), 5


def _simulate_all(system: str, truth: str, size: int, with_data: bool) -> None:
    for seed in range(_SAMPLES):  # each is loaded anew, so that nothing is kept from an earlier run
        jaxteg.simulate(sampled_model(system, truth, size, seed), with_data=with_data, time_limit=5)


def in_python() -> None:
    for system in SYSTEMS:
        for truth in TRUTHS:
            cells = []
            for size in _SIZES:
                runs = {str(flag): partial(_simulate_all, system, truth, size, flag) for flag in (True, False)}
                seconds = best_times(runs, rounds=2)
                cells.append(f"{seconds['True'] / seconds['False']:.1f} ({seconds['True'] / _SAMPLES:.2f} s)")
            print(f"| {' | '.join([system, truth, *cells])} |", flush=True)


def commands() -> None:
    """With normal times, for which the plain run is the shortest."""
    with tempfile.TemporaryDirectory() as folder:
        for system in SYSTEMS:
            jaxteg.save(sampled_model(system, "normal", max(_SIZES), 0), file := Path(folder, "model.yaml"))
            command = [sys.executable, "-m", "jaxteg", "simulate", file]
            flags = "--with-data", "--no-data"
            runs = {flag: partial(subprocess.run, [*command, flag], check=True, capture_output=True) for flag in flags}
            with_data, without = best_times(runs, rounds=3).values()
            print(f"The whole command for the {system}: {with_data:.2f} s, {with_data / without:.2f} times as long")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxteg.JaxtegWarning)
    run_parts(in_python, commands)
