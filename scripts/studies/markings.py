"""The token heuristics against true optima, each other and pymoo.

python -m scripts.studies.markings [PART[=COUNT] ...]      parts: proth, random_nets, long_line
"""

from functools import partial
from typing import Any

import numpy as np

import jaxteg
import optimizers
from jaxteg.model.expressions.tree import evaluate
from scripts.parts import run_parts, timed
from scripts.references.evolution import pymoo_search
from scripts.references.random_nets import SIZES, markings_up_to, random_problem

_CHECK_SEED = 10**6  # for draws that no search has seen
_MOST_LISTED = 100_000


def proth(seeds: int = 40) -> None:
    for target, optimum in ((10.1, 12), (10.001, 16)):
        model = jaxteg.load(jaxteg.example("proth")).with_values(target=target)
        costs = [optimizers.optimize(model, seed=seed, rtol=0.5).objective.mean for seed in range(seeds)]
        print(f"Target {target}: auto finds cost {optimum} in {costs.count(optimum)} of {seeds} seeds", flush=True)


def judged(model: jaxteg.Model, design: Any) -> str:
    """The design's cost, and by how many standard errors it meets its target on new draws. A close call runs again."""
    if design is None:
        return "none"
    for replications in (512, 8192):
        run = {"cycles": 2**15, "warmup": 2**11, "replications": replications}
        estimate = jaxteg.simulate(model, design, seed=_CHECK_SEED, **run)["cycle_time"][0]
        excess = evaluate(model.constraints[0].excess, {"cycle_time": estimate.mean})
        spare = -excess / (estimate.high - estimate.mean) * 1.96
        if abs(spare) >= 2:
            break
    return f"{float(evaluate(model.objective.formula, design)):g} ({spare:+.1f})"


def enumerated(model: jaxteg.Model, cost: int) -> str:
    """The least cost that meets the target, given one that does."""
    while (cheaper := markings_up_to(model, cost - 1, _MOST_LISTED)) is not None:
        result = (
            optimizers.optimize(model, "sequential", designs=cheaper, seed=_CHECK_SEED, rtol=0.5)
            if len(cheaper["m0"])
            else None
        )
        if result is None or result.design is None:
            return f"{cost}, {len(result.contenders)} too close" if result and result.contenders else str(cost)
        cost = round(result.objective.mean)
    return "too many"


def random_nets(count: int = 20) -> None:
    print("\n| T | P | deterministic | ipa | idle | greedy | enumeration | greedy's seconds |\n" + "|---" * 8 + "|")
    for seed, (transitions, places) in sorted(enumerate(SIZES), key=lambda net: net[1])[:count]:
        model = random_problem(transitions, places, seed)
        search = partial(optimizers.optimize, model, rtol=0.5)
        seconds, greedy = timed(partial(search, "greedy"))
        costs = " | ".join(judged(model, one.design) for one in (search("ipa"), search("idle", steps=30), greedy))
        best, bound = enumerated(model, round(greedy.objective.mean)), greedy.details["lower_bound"]
        print(f"| {transitions} | {places} | {bound:g} | {costs} | {best} | {seconds:.0f} |", flush=True)


def long_line(seeds: int = 3) -> None:
    stations = np.random.default_rng(0).uniform(0.9, 1.1, 20).round(2).tolist()
    line = {"stations": stations, "uptime": "exponential(mean=100)", "repair": "exponential(mean=5)"}
    keys = {"constraints": ["throughput >= 0.72"], "minimize": "total_buffer"}
    model = jaxteg.load({"line": line | {"buffer": {"min": 0, "default": 2}}, **keys})
    run = {"cycles": 4000, "warmup": 1000, "replications": 32}

    def throughput(points: np.ndarray, **settings: Any) -> jaxteg.Estimate:
        return jaxteg.simulate(model, dict(zip(model.variables, points.T, strict=True)), **settings)["throughput"]

    firings_per_design = jaxteg.simulate(model, **run).firings
    for seed in range(seeds):
        ours = optimizers.optimize(model, "greedy", seed=seed, rtol=0.5)
        left = [ours.firings]

        def fitness(points: np.ndarray, seed: int = seed, left: list[int] = left) -> tuple[np.ndarray, np.ndarray]:
            left[0] -= len(points) * firings_per_design
            return points.sum(1), 0.72 - throughput(points, seed=seed, **run).mean

        theirs = pymoo_search(fitness, [20] * 19, lambda left=left: left[0] <= 0, seed)
        for name, point in (("greedy", np.array(list(ours.design.values()))), ("pymoo", theirs)):
            reached = throughput(point[None], seed=_CHECK_SEED).mean[0]
            print(
                f"{name}, {ours.firings:.2g} firings: {point.sum()} slots, throughput {reached:.4f} for 0.72",
                flush=True,
            )


if __name__ == "__main__":
    run_parts(proth, random_nets, long_line)
