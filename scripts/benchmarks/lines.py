"""Measure the max-plus recursion on real lines, through the public API, with draws and statistics included.

python -m scripts.benchmarks.lines [PART ...]      parts: lines, queues, commands

`queues` needs cimba and ciw, as in `scripts.benchmarks.events`. If JAXTEG_OTHER names a folder with another version
of jaxteg, `commands` times that one too.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxteg
from scripts.parts import best_times, isolated, run_parts, timed

_CYCLES, _REPLICATIONS = 2000, 128
SHIFTS = {  # two shifts of 8 h, in minutes, with breaks at different times
    "late_breaks": [[240, 1], [30, 0], [450, 1], [30, 0], [210, 1], [480, 0]],
    "early_breaks": [[180, 1], [30, 0], [450, 1], [30, 0], [270, 1], [480, 0]],
}
_MIX = {
    "delay": None,
    "delays": {"a": "exponential(mean=0.8)", "b": "exponential(mean=1)", "c": "exponential(mean=1.2)"},
    "changeover": {"a": {"b": 0.5, "c": 1}, "b": {"a": 0.4, "c": 0.3}, "c": {"a": 1, "b": 0.6}},
}
_ONE, _OTHER = ({"calendar": name} for name in SHIFTS)
_ALL = {i: _MIX | _ONE | {"mtbf": 100, "mttr": 5} | ({"scrap": "5%"} if i in (1, 4) else {}) for i in range(7)}
_LINES: dict[str, dict[int, dict[str, Any]]] = {
    "Single machines": {},
    "Two stations with 3 and 2 machines": {
        2: {"servers": 3, "delay": "exponential(mean=3)"},
        4: {"servers": 2, "delay": "exponential(mean=2)"},
    },
    "Rework on the spot": {3: {"rework": "10%"}},
    "One station with batches of two": {3: {"batch": 2, "delay": "exponential(mean=2)"}},
    "Scrap at two stations": {1: {"scrap": "5%"}, 4: {"scrap": "5%"}},
    "One calendar for all": dict.fromkeys(range(7), _ONE),
    "Two calendars, for three and four stations": {i: _ONE if i < 3 else _OTHER for i in range(7)},
    "Two calendars in turn": {i: _OTHER if i % 2 else _ONE for i in range(7)},
    "Three products with changeovers": dict.fromkeys(range(7), _MIX),
    "Shifts, products, failures and scrap": _ALL,
    "The same, with two calendars in turn": {i: keys | (_OTHER if i % 2 else {}) for i, keys in _ALL.items()},
}
_SERVERS, _ARRIVALS, _CUSTOMERS = range(8, 17), 7.0, 20_000
_ROOT = Path(__file__).parents[2]
_COMMANDS = {  # model file: the number of runs, of which the first fills the cache
    "configs/kanban.yaml": 8,
    "tests/cases/six_machines_with_scrap.yaml": 2,
}


def _line(changes: dict[int, dict[str, Any]]) -> partial:
    stations = {f"s{i}": {"delay": "exponential(mean=1)"} | changes.get(i, {}) for i in range(7)}
    line, first = {"stations": stations, "buffer": {"min": 1, "max": 3}}, stations["s0"]
    line |= {"products": {"a": 0.5, "b": 0.3, "c": 0.2}} if "delays" in first else {}
    model = jaxteg.load({"line": line} | ({"calendars": SHIFTS} if "calendar" in first else {}))
    return partial(jaxteg.simulate, model, model.designs(), cycles=_CYCLES, warmup=0, replications=_REPLICATIONS)


def measure_lines() -> dict[str, float]:
    """The speed of simulating each line, in good parts a second."""
    runs = {name: _line(changes) for name, changes in _LINES.items()}
    results = {name: run() for name, run in runs.items()}
    assert all(
        (len(result), result.engine, result.engine_reason) == (729, "maxplus", None) for result in results.values()
    )
    return {name: 729 * _REPLICATIONS * _CYCLES / seconds for name, seconds in best_times(runs).items()}


def lines() -> None:
    rates = isolated(1, measure_lines)
    for name, rate in rates.items():
        print(f"{name}: {rate / 1e6:.0f} M parts/s, {rate / rates['Single machines']:.2f} of the plain line")


def measure_queues() -> str:
    from scripts.references.queueing_networks import Network, in_cimba

    transitions = {
        "arrive": f"exponential(rate={_ARRIVALS})",
        "serve": {"delay": "exponential(mean=1)", "servers": "c"},
    }
    spec = {"transitions": transitions, "places": {"queue": {"from": "arrive", "to": "serve"}}}
    model = jaxteg.load(spec | {"variables": {"c": {"min": _SERVERS[0], "max": _SERVERS[-1]}}})
    ours = partial(jaxteg.simulate, model, model.designs(), measures="tokens(queue)", cycles=_CUSTOMERS, warmup=0)
    networks = [Network(_ARRIVALS, (servers,), ((0,),)) for servers in _SERVERS]
    theirs = [in_cimba(network, _CUSTOMERS / _ARRIVALS, _REPLICATIONS // 8) for network in networks]
    runs = {"jaxteg": lambda: ours()["tokens(queue)"].mean, "Cimba": lambda: [run() for run in theirs]}
    for name, run in runs.items():
        np.testing.assert_allclose(run(), [network.first_queue() for network in networks], 0.15, 0.002, err_msg=name)
    seconds = best_times(runs)
    rate = len(_SERVERS) * _REPLICATIONS * _CUSTOMERS / seconds["jaxteg"]
    return f"{rate / 1e6:.0f} M customers/s, {8 * seconds['Cimba'] / seconds['jaxteg']:.0f} times Cimba"


def queues() -> None:
    print(f"M/M/c for c from {_SERVERS[0]} to {_SERVERS[-1]}: {isolated(1, measure_queues)}")


def _optimize(folder: Path, file: str, cache: str) -> dict[str, Any]:
    command, settings = [sys.executable, "-m", "jaxteg", "optimize", _ROOT / file, "--json"], {"JAXTEG_CACHE": cache}
    done = subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True, check=False)
    return json.loads(done.stdout or "{}")


def commands() -> None:
    """Whole commands on all cores, with a warm cache. A version that cannot read a file is left out."""
    folders = {"this": _ROOT} | ({"other": Path(os.environ["JAXTEG_OTHER"])} if "JAXTEG_OTHER" in os.environ else {})
    for file, rounds in _COMMANDS.items():
        with tempfile.TemporaryDirectory() as cache:
            runs = {name: partial(_optimize, folder, file, cache) for name, folder in folders.items()}
            first = {name: timed(run) for name, run in runs.items()}
            seconds = best_times({name: run for name, run in runs.items() if first[name][1]}, rounds - 1)
        for name, warm in seconds.items():
            cold, answer = first[name]
            firings = f"{answer['firings'] + answer['final_firings']:.3g} firings, guaranteed: {answer['guaranteed']}"
            print(
                f"{file}, {name}: {warm:.2f} s ({warm / seconds['this']:.2f}), cold {cold:.1f} s; {firings}", flush=True
            )


if __name__ == "__main__":
    run_parts(lines, queues, commands)
