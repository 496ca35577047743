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

_CHECK_SEED = 10**6  # for draws that no search has seen
# For each round of screening: cycles, replications, and the share by which a design may trail the best and go on.
_ROUNDS = ((128, 1, 0.12), (500, 2, 0.04), (1000, 8, 0.015))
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

    seconds, blocks, *outcome = isolated(1, search, {"aggregate": False, "blocks": 24})
    show("(a) 24 separate searches", sum, seconds, blocks, *outcome)
    show("(b) one aggregated search", sum, *isolated(1, search, {}))
    for label, count in (("c", 24), ("d", 12), ("e", 6)):
        grouped = np.reshape(blocks, (count, -1)).sum(1)
        show(f"({label}) separate searches on {count} processors", max, seconds, grouped, *outcome)
    show("(f) 12 aggregated blocks on 12 processors", max, *isolated(1, search, {"blocks": 12}))


def search_each() -> float:
    return timed(lambda: [optimizers.optimize(one.model, "genetic") for one in fms().alternatives])[0]


def one_by_one() -> None:
    """Times one search over all alternatives against one for each, as a user without `choices` would run them."""
    together, apart = isolated(1, search, {})[0], isolated(1, search_each)
    print(f"One call of optimize: {together:.0f} s. One for each alternative: {apart:.0f} s ({apart / together:.1f}x)")


def profits(designs: Any, cycles: int, replications: int, seed: int = _CHECK_SEED) -> tuple[np.ndarray, int]:
    """The estimated profit of each design, and the firings that the simulation took."""
    result = jaxteg.simulate(fms(), designs, cycles=cycles, warmup=cycles // 4, replications=replications, seed=seed)
    values = {**result.designs.columns, "throughput": result["throughput"].mean}
    return np.nan_to_num(evaluate(fms().objective.formula, values), nan=-1e9), result.firings


@functools.cache
def precise_profit(design: tuple[tuple[str, Any], ...]) -> float:
    return float(profits(dict(design), *_PRECISE)[0][0])


def enumerated_best() -> float:
    """The best profit of all designs. Those that are far behind drop out before the longer rounds."""
    designs = fms().designs()
    for number, (cycles, replications, behind) in enumerate(_ROUNDS, 1):
        estimates = profits(designs, cycles, replications, _CHECK_SEED + number)[0]
        print(f"{len(designs):,} designs ran {replications} x {cycles} cycles", flush=True)
        designs = designs[estimates >= (1 - behind) * estimates.max()]
    best = max((tuple(design.items()) for design in designs), key=precise_profit)
    print(f"The best of the last {len(designs)} makes {precise_profit(best):.2f}: {dict(best)}", flush=True)
    return precise_profit(best)


def pymoo_pick(firings: int, seed: int) -> dict[str, Any]:
    """pymoo's best design once `firings` are spent, with runs like those of `genetic`."""
    values = {
        name: list(fms().choices.get(name) or v.values or range(int(v.low), int(v.high) + 1))
        for name, v in fms().variables.items()
    }
    spent = []

    def chosen(points: np.ndarray) -> list[dict[str, Any]]:
        return [
            {name: options[i] for (name, options), i in zip(values.items(), point, strict=True)} for point in points
        ]

    def fitness(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point_profits, cost = profits(chosen(points), *_FITNESS, seed)
        spent.append(cost)
        return -point_profits, np.zeros(len(points))

    highest = [len(options) - 1 for options in values.values()]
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
