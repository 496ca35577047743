"""The flexible manufacturing system: the set-ups of Latorre and Jiménez, and the quality of the genetic search.

python -m scripts.studies.structures [PART[=SEEDS] ...]      parts: setups, one_by_one, quality
"""

import functools
from typing import Any

import numpy as np

import jaxteg
import optimizers
from jaxteg.model.expressions.tree import evaluate
from scripts.parts import isolated, run_parts, timed
from scripts.references.evolution import pymoo_search

_FRESH_SEED = 10**6
# Cycles and replications of each heat, and how far behind its best a design may be and still go on.
_HEATS = ((128, 1, 0.12), (500, 2, 0.04), (1000, 8, 0.015))
_PRECISE = 2000, 64
_FITNESS = 500, 4  # what `genetic` takes by default

fms = functools.cache(lambda: jaxteg.load(jaxteg.example("fms")))


def search(settings: dict[str, Any]) -> tuple[float, list[float], float, int]:
    seconds, result = timed(lambda: optimizers.optimize(fms(), "genetic", **settings))
    return seconds, result.details["block_seconds"], result.objective.mean, result.details["simulated_designs"]


def setups() -> None:
    print("\nEach block ran on one core, in turn. Set-ups (c) to (f) need more processors than")
    print("were used, so their time is the longest block's; (c) to (e) regroup the searches of (a).\n")
    print("| Set-up | Search, s | With the final selection, s | Designs | Profit |\n" + "|---" * 5 + "|")

    def show(name: str, over: Any, seconds: float, blocks: Any, profit: float, designs: int) -> None:
        whole = seconds - sum(blocks) + over(blocks)
        print(f"| {name} | {over(blocks):.1f} | {whole:.1f} | {designs:,} | {profit:.1f} |", flush=True)

    seconds, blocks, *found = isolated(1, search, {"aggregate": False, "blocks": 24})
    show("(a) 24 separate searches", sum, seconds, blocks, *found)
    show("(b) one aggregated search", sum, *isolated(1, search, {}))
    for label, count in (("c", 24), ("d", 12), ("e", 6)):
        grouped = np.reshape(blocks, (count, -1)).sum(1)
        show(f"({label}) separate searches on {count} processors", max, seconds, grouped, *found)
    show("(f) 12 aggregated blocks on 12 processors", max, *isolated(1, search, {"blocks": 12}))


def search_each() -> float:
    return timed(lambda: [optimizers.optimize(one.model, "genetic") for one in fms().alternatives])[0]


def one_by_one() -> None:
    """What a user without `choices` would do."""
    together, apart = isolated(1, search, {})[0], isolated(1, search_each)
    print(f"One call of optimize: {together:.0f} s. One for each alternative: {apart:.0f} s ({apart / together:.1f}x)")


def profits(designs: Any, cycles: int, replications: int, seed: int = _FRESH_SEED) -> tuple[np.ndarray, int]:
    """Also the firings that it took."""
    result = jaxteg.simulate(fms(), designs, cycles=cycles, warmup=cycles // 4, replications=replications, seed=seed)
    values = {**result.designs.columns, "throughput": result["throughput"].mean}
    return np.nan_to_num(evaluate(fms().objective.formula, values), nan=-1e9), result.firings


@functools.cache
def precise_profit(design: tuple[tuple[str, Any], ...]) -> float:
    return float(profits(dict(design), *_PRECISE)[0][0])


def enumerated_best() -> float:
    """Every design runs; those that are far behind drop out before the longer heats."""
    designs = fms().designs()
    for heat, (cycles, replications, behind) in enumerate(_HEATS, 1):
        found = profits(designs, cycles, replications, _FRESH_SEED + heat)[0]
        print(f"{len(designs):,} designs ran {replications} x {cycles} cycles", flush=True)
        designs = designs[found >= (1 - behind) * found.max()]
    best = max((tuple(design.items()) for design in designs), key=precise_profit)
    print(f"The best of the last {len(designs)} makes {precise_profit(best):.2f}: {dict(best)}", flush=True)
    return precise_profit(best)


def pymoo_pick(firings: int, seed: int) -> dict[str, Any]:
    """pymoo's best design after so many firings, with runs like those of `genetic`."""
    values = {
        name: list(fms().choices.get(name) or v.values or range(int(v.low), int(v.high) + 1))
        for name, v in fms().variables.items()
    }
    spent = []

    def chosen(points: np.ndarray) -> list[dict[str, Any]]:
        return [{name: own[i] for (name, own), i in zip(values.items(), point, strict=True)} for point in points]

    def fitness(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, cost = profits(chosen(points), *_FITNESS, seed)
        spent.append(cost)
        return -found, np.zeros(len(points))

    highest = [len(own) - 1 for own in values.values()]
    return chosen(pymoo_search(fitness, highest, lambda: sum(spent) >= firings, seed)[None])[0]


def quality(seeds: int = 20) -> None:
    best, losses = enumerated_best(), []
    for seed in range(seeds):
        ours = optimizers.optimize(fms(), "genetic", seed=seed, rtol=0.5)
        picks = ours.design, pymoo_pick(ours.firings, seed)
        losses.append([1 - precise_profit(tuple(design.items())) / best for design in picks])
        print("Seed {}: genetic loses {:.2%}, pymoo {:.2%}".format(seed, *losses[-1]), flush=True)
    print("Within 1% of the best: genetic {:.0%}, pymoo {:.0%}".format(*np.mean(np.array(losses) <= 0.01, 0)))
    print("Mean loss: genetic {:.2%}, pymoo {:.2%}".format(*np.mean(losses, 0)))


if __name__ == "__main__":
    run_parts(setups, one_by_one, quality)
