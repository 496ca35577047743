"""What the benchmarks and studies share: parts chosen on the command line, timing, and pinned processes."""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def run_parts(*parts: Callable[..., None]) -> None:
    """Run the parts named on the command line, or all. `PART=20` gives a study that many seeds or cases."""
    named = {part.__name__: part for part in parts}
    for name, _, count in (argument.partition("=") for argument in sys.argv[1:] or named):
        if name not in named:
            sys.exit(f"There is no part {name}. The parts are {', '.join(named)}.")
        named[name](*([int(count)] if count else []))
        sys.stdout.flush()


def isolated(cores: int, function: Callable[..., Any], *args: Any) -> Any:
    """Call `function` in a new process that may use this many cores."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *args).result()
    finally:
        os.sched_setaffinity(0, allowed)


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = run()
    return time.perf_counter() - began, result


def best_times(runs: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """The least seconds of each run. The runs take turns, so that a busy machine slows all alike."""
    times = [{name: timed(run)[0] for name, run in runs.items()} for _ in range(rounds)]
    return {name: min(one[name] for one in times) for name in runs}
