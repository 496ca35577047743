"""The flexible manufacturing system: the set-ups of Latorre and Jiménez, and the quality of the genetic search.

python -m scripts.study_structures [PART[=SEEDS] ...]      parts: setups, quality
"""

from typing import Any

import numpy as np

import jaxteg
import optimizers
from jaxteg.model.expression import evaluate
from scripts.parts import isolated, run_parts, timed
from scripts.yardsticks.evolution import pymoo_search

_SHORT: dict[str, Any] = {"cycles": 128, "replications": 2, "finalists": 4, "tolerance": 2, "rtol": 0.5}


def search(settings: dict[str, Any]) -> tuple[float, list[float], float, int]:
    model = jaxteg.load(jaxteg.example("fms"))
    seconds, result = timed(lambda: optimizers.optimize(model, "genetic", **_SHORT, **settings))
    return seconds, result.details["block_seconds"], result.objective.mean, result.details["simulated_designs"]


def setups() -> None:
    print("\nEach block ran on one core, in turn, compilation included. Set-ups (c) to (f) need more processors than")
    print("were used, so their time is the longest block's; (c) to (e) regroup the searches of (a).\n")
    print("| Set-up | Search, s | With the final selection, s | Designs | Profit |\n" + "|---" * 5 + "|")
    apart = isolated(1, search, {"aggregate": False, "blocks": 24})
    rows = {"(a) 24 separate searches": (sum, apart), "(b) one aggregated search": (sum, isolated(1, search, {}))}
    for label, count in (("c", 24), ("d", 12), ("e", 6)):
        blocks = np.reshape(apart[1], (count, -1)).sum(1)
        rows[f"({label}) separate searches on {count} processors"] = max, (apart[0], blocks, *apart[2:])
    rows["(f) 12 aggregated blocks on 12 processors"] = max, isolated(1, search, {"blocks": 12})
    for name, (over, (seconds, blocks, profit, designs)) in rows.items():
        whole = seconds - sum(blocks) + over(blocks)
        print(f"| {name} | {over(blocks):.1f} | {whole:.1f} | {designs:,} | {profit:.1f} |")


def quality(seeds: int = 20) -> None:
    model = jaxteg.load(jaxteg.example("fms"))
    designs = model.designs()
    values = {name: list(dict.fromkeys(design[name] for design in designs)) for name in designs[0]}

    def profits(some: Any, cycles: int, replications: int, seed: int) -> np.ndarray:
        run = {"cycles": cycles, "warmup": cycles // 4, "replications": replications, "seed": seed}
        result = jaxteg.simulate(model, some, **run)
        measures = {"throughput": result["throughput"].mean}
        return np.nan_to_num(evaluate(model.objective.formula, {**result.designs.columns, **measures}), nan=-1e9)

    def precise(some: Any) -> np.ndarray:
        return profits(some, 1000, 16, 10**6)

    best = precise(designs[np.argsort(-profits(designs, 128, 1, 10**6 + 1))[:24]]).max()
    print(f"\nThe best of all {len(designs):,} designs makes {best:.1f}", flush=True)

    def chosen(points: np.ndarray) -> list[dict[str, Any]]:
        return [{name: own[i] for (name, own), i in zip(values.items(), point, strict=True)} for point in points]

    losses = []
    for seed in range(seeds):
        ours = optimizers.optimize(model, "genetic", seed=seed, **_SHORT)
        each = jaxteg.simulate(model, ours.design, cycles=128, warmup=32, replications=2).firings

        def fitness(points: np.ndarray, seed: int = seed) -> tuple[np.ndarray, np.ndarray]:
            return -profits(chosen(points), 128, 2, seed), np.zeros(len(points))

        theirs = pymoo_search(fitness, [len(own) - 1 for own in values.values()], ours.firings // each, seed)
        losses.append(1 - precise([ours.design, *chosen(theirs[None])]) / best)
        print("Seed {}: genetic loses {:.2%}, pymoo {:.2%}".format(seed, *losses[-1]), flush=True)
    print("Within 1% of the best: genetic {:.0%}, pymoo {:.0%}".format(*np.mean(np.array(losses) <= 0.01, 0)))


if __name__ == "__main__":
    run_parts(setups, quality)
