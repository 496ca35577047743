"""Measure rosters against their forward equations and an Erlang C cover, and a line with belts against one without.

python -m scripts.benchmarks.plants [PART ...]      parts: rosters, belts
"""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import yaml

import jaxteg
from scripts.benchmarks.search import command
from scripts.parts import best_times, isolated, run_parts
from scripts.references.rosters import nine_shifts

_BOTTLING = Path(__file__).parents[2] / "configs" / "bottling.yaml"
_CYCLES, _REPLICATIONS = 50_000, 128
_LENGTHS, _PER_METRE = (2, 10, 20, 50), 85


def rosters() -> None:
    """The worst periods are exact. Erlang C staffing has many cheapest covers, and this is the solver's."""
    centre = nine_shifts()
    seconds, answer = command("optimize", centre.model(), runs=2)
    pick, erlang = list(answer["best"]["design"].values()), centre.cheapest_cover(centre.erlang_c_staff())
    print("| Roster | Shifts | Worst half-hour | Time |\n|---|---|---|---|")
    for name, counts, time in (("Erlang C and a cover", erlang, ""), ("jaxteg", pick, f"{seconds:.0f} s")):
        print(f"| {name} | {sum(counts)} | {centre.service_levels(counts).min():.1%} | {time} |", flush=True)
    shorter = [counts for counts in pick - np.eye(len(pick), dtype=int) if counts.min() >= 0]
    best = max(centre.service_levels(counts).min() for counts in shorter)
    print(f"With any one shift less, the worst half-hour has at most {best:.1%}.")
    print(
        f"No roster with fewer than {sum(centre.cheapest_cover(centre.least_staff()))} shifts meets the target.",
        flush=True,
    )
    seconds, answer = command("optimize", nine_shifts(10).model(), runs=2)
    shifts = answer["best"]["objective"]["mean"]
    print(f"Ten times the calls: {shifts:g} shifts in {seconds:.0f} s, where Erlang C takes {answer['erlang_cost']:g}.")


def measure_belts(length: int) -> dict[str, float]:
    """Parts a second, for eight designs with belts of this length or a metre less, and with buffers as large."""
    keys = yaml.safe_load(_BOTTLING.read_text())
    belts, lengths = jaxteg.load(keys), np.array(list(product((length - 1, length), repeat=3))).T
    for station in keys["line"]["stations"].values():
        if station.pop("conveyor", None):
            station["buffer"] = {"min": 1, "max": _PER_METRE * length}
    plain, runs = jaxteg.load(keys | {"minimize": "total_buffer"}), {}
    for name, model, sizes in (("belts", belts, lengths), ("buffers", plain, _PER_METRE * lengths)):
        designs = dict(zip(model.variables, sizes, strict=True))
        runs[name] = partial(jaxteg.simulate, model, designs, cycles=_CYCLES, warmup=0, replications=_REPLICATIONS)
        assert runs[name]().engine == "maxplus"
    return {name: 8 * _REPLICATIONS * _CYCLES / seconds for name, seconds in best_times(runs).items()}


def belts() -> None:
    for length in _LENGTHS:
        rate, plain = isolated(1, measure_belts, length).values()
        print(f"Belts of {length} m: {rate:.3g} parts a second, {rate / plain:.2f} of plain buffers", flush=True)
    seconds, answer = command("optimize", _BOTTLING, runs=2)
    print(f"Sized in {seconds:.1f} s by {answer['method']}: {answer['best']['design']}. {answer['statement']}")


if __name__ == "__main__":
    run_parts(rosters, belts)
