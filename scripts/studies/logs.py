"""Turns logs of random plants back into models, and holds true and false models against logs.

python -m scripts.studies.logs [PART[=CASES] ...]      parts: lines, shops, checks, million
"""

import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas

import jaxteg
from scripts.parts import run_parts, timed
from scripts.references.logged_plants import Keys, random_line, random_shop, with_slower_bottleneck

_PARTS, _PARTS_TO_CHECK = 50_000, 5000
_ALLOWED = {"throughput": 0.02, "lead_time": 0.1}


def exported(model: jaxteg.Model, parts: int, seed: int) -> pandas.DataFrame:
    """A log of about so many parts, as a plant would export it: to the second, and from the middle of its work."""
    length = parts / float(jaxteg.simulate(model, rtol=0.05)["throughput"])
    log = jaxteg.part_log(model, until=1.1 * length, seed=seed)
    log = log[log["start [min]"] > 0.1 * length]
    stamps = {
        end: pandas.Timestamp("2026-01-05") + pandas.to_timedelta((60 * log[f"{end} [min]"]).round(), "s")
        for end in ("start", "end")
    }
    return log[["part", "station"]].assign(**stamps)


def errors(keys: Keys, parts: int, seed: int) -> dict[str, float]:
    """By what share each measure of the discovered model is off."""
    plant = jaxteg.load(keys)
    found = jaxteg.discover(exported(plant, parts, seed)).model
    true, seen = (jaxteg.simulate(model, rtol=0.01, with_data=False, replications=32) for model in (plant, found))
    minutes = found.number("minute", "1 min")
    in_minutes = {"throughput": float(seen["throughput"]) * minutes, "lead_time": float(seen["lead_time"]) / minutes}
    return {name: in_minutes[name] / float(true[name]) - 1 for name in _ALLOWED}


def _rediscovered(title: str, make: Callable[[np.random.Generator], Keys], cases: int) -> None:
    rows = []
    for seed in range(cases):
        rows.append(off := errors(keys := make(np.random.default_rng(seed)), _PARTS, seed))
        if not all(abs(off[name]) <= allowed for name, allowed in _ALLOWED.items()):
            print(f"Case {seed} is off by {off}: {keys}", flush=True)
    for name, allowed in _ALLOWED.items():
        sizes = abs(np.array([row[name] for row in rows]))
        within = f"{(sizes <= allowed).sum()} of {cases} within {allowed:.0%}"
        print(f"{title}, {name}: {within}; median {np.median(sizes):.2%}, worst {sizes.max():.2%}", flush=True)


def lines(cases: int = 50) -> None:
    _rediscovered("Lines", random_line, cases)


def shops(cases: int = 50) -> None:
    _rediscovered("Shops", random_shop, cases)


def checks(cases: int = 100) -> None:
    """Lines and shops in turn. In the false model the bottleneck is 10% slower, or for every other pair 10% faster."""
    passed = np.zeros(2, int)
    for seed in range(cases):
        keys = (random_line, random_shop)[seed % 2](np.random.default_rng(seed))
        plant = jaxteg.load(keys)
        false = jaxteg.load(with_slower_bottleneck(keys, jaxteg.analyze(plant).bottleneck, (1.1, 0.9)[seed // 2 % 2]))
        log = exported(plant, _PARTS_TO_CHECK, cases + seed)
        results = [jaxteg.validate(model, log, seed=seed) for model in (plant, false)]
        passed += [result.agrees for result in results]
        if not results[0].agrees or results[1].agrees:
            print(f"Case {seed}: {results[0].headline()} With the false model: {results[1].headline()}", flush=True)
    print(f"Of {cases} logs, the true model passes {passed[0]}, and the false one {passed[1]}.")


def million() -> None:
    """Whole commands, on a line of eight stations in shifts."""
    stations = [{"delay": "lognormal(mean=1, sd=0.5)", "mtbf": 200, "mttr": 8}] * 8
    keys = {"time_unit": "min", "calendars": {"open": [[360, 0], [960, 1], [120, 0]]}}
    plant = jaxteg.load(keys | {"line": {"stations": stations, "buffer": 4, "calendar": "open"}})
    with tempfile.TemporaryDirectory() as folder:
        log, model = Path(folder, "log.csv"), Path(folder, "found.yaml")
        (rows := exported(plant, 126_000, 0)).to_csv(log, index=False)
        for arguments in (["discover", log, "--output", model], ["validate", model, log, "--strict"]):
            command = [sys.executable, "-m", "jaxteg", *arguments]
            seconds = timed(lambda command=command: subprocess.run(command, check=True, capture_output=True))[0]
            peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
            print(f"{arguments[0]} of {len(rows):,} rows: {seconds:.0f} s, and at most {peak:.1f} GiB so far")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxteg.JaxtegWarning)
    run_parts(lines, shops, checks, million)
