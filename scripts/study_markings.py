"""The token heuristics against true optima, each other and pymoo.

python -m scripts.study_markings [PART[=COUNT] ...]      parts: proth, random_nets, long_line
"""

from functools import partial
from typing import Any

import numpy as np

import jaxteg
import optimizers
from jaxteg.model.expression import evaluate
from scripts.parts import run_parts
from scripts.yardsticks.evolution import pymoo_search
from scripts.yardsticks.random_nets import SIZES, random_problem

_FRESH_SEED = 10**6
_BUDGET = 1e9  # firings for each search of a random net


def proth(seeds: int = 40) -> None:
    for target, optimum in ((10.1, 12), (10.001, 16)):
        model = jaxteg.load(jaxteg.example("proth")).with_values(target=target)
        costs = [optimizers.optimize(model, seed=seed, rtol=0.5).objective.mean for seed in range(seeds)]
        print(f"Target {target}: auto finds cost {optimum} in {costs.count(optimum)} of {seeds} seeds", flush=True)


def judged(model: jaxteg.Model, result: Any) -> str:
    """The cost, starred if fresh draws show that the design misses its target."""
    if result.design is None:
        return "none"
    fresh = jaxteg.simulate(model, result.design, seed=_FRESH_SEED, cycles=8000)
    best_case = {"cycle_time": fresh["cycle_time"].low, "throughput": fresh["throughput"].high}
    met = all(np.all(evaluate(constraint.comparison, best_case)) for constraint in model.constraints)
    return f"{result.objective.mean:g}{'' if met else '*'}{' (budget)' * (result.status == 'budget')}"


def random_nets(count: int = 20) -> None:
    print("\n| T | P | deterministic | ipa | idle | greedy | enumeration |\n" + "|---" * 7 + "|")
    for seed, (transitions, places) in sorted(enumerate(SIZES), key=lambda net: net[1])[:count]:
        model = random_problem(transitions, places, seed)
        search = partial(optimizers.optimize, model, rtol=0.5, budget=_BUDGET)
        found = [search("ipa"), search("idle", steps=30), search("greedy")]
        listed = search("greedy", confirm=True) if places < 10 else None
        costs = " | ".join(judged(model, result) for result in found)
        best = f"{listed.objective.mean:g}" if listed and listed.guaranteed else "too many"
        print(f"| {transitions} | {places} | {found[0].details['lower_bound']:g} | {costs} | {best} |", flush=True)


def long_line(seeds: int = 3) -> None:
    stations = np.random.default_rng(0).uniform(0.9, 1.1, 20).round(2).tolist()
    line = {"stations": stations, "uptime": "exponential(mean=100)", "repair": "exponential(mean=5)"}
    keys = {"constraints": ["throughput >= 0.72"], "minimize": "total_buffer"}
    model = jaxteg.load({"line": line | {"buffer": {"min": 0, "default": 2}}, **keys})
    run = {"cycles": 4000, "warmup": 1000, "replications": 32}

    def throughput(points: np.ndarray, **settings: Any) -> jaxteg.Estimate:
        return jaxteg.simulate(model, dict(zip(model.variables, points.T, strict=True)), **settings)["throughput"]

    for seed in range(seeds):
        ours = optimizers.optimize(model, "greedy", seed=seed, rtol=0.5)
        designs = ours.firings // jaxteg.simulate(model, **run).firings

        def fitness(points: np.ndarray, seed: int = seed) -> tuple[np.ndarray, np.ndarray]:
            return points.sum(1), 0.72 - throughput(points, seed=seed, **run).mean

        theirs = pymoo_search(fitness, [20] * 19, designs, seed)
        for name, point in (("greedy", np.array(list(ours.design.values()))), ("pymoo", theirs)):
            reached = throughput(point[None], seed=_FRESH_SEED).mean[0]
            print(
                f"{name}, {ours.firings:.2g} firings: {point.sum()} slots, throughput {reached:.4f} for 0.72",
                flush=True,
            )


if __name__ == "__main__":
    run_parts(proth, random_nets, long_line)
