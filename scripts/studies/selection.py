"""How often picks are good, and what they cost, over many seeds, judged by exact or precise answers.

    python -m scripts.studies.selection [PART[=SEEDS] ...]

The parts are ordinal, kanban, flow_line, identical, firings and million.
"""

import json
import os
import resource
import subprocess
import sys
import time
from functools import cache
from typing import Any

import numpy as np

import jaxteg
import optimizers
from scripts.parts import best_times, run_parts
from scripts.references import rivals
from scripts.references.exact import KANBAN_CASES, flow_line_throughput, kanban_objectives
from scripts.references.nets import kanban_line

RING = {
    "variables": {"label": {"min": 1, "max": 1000}},
    "transitions": dict.fromkeys("abc", "exponential(rate=2)"),
    "places": {
        "p": {"from": "a", "to": "b"},
        "q": {"from": "b", "to": "c"},
        "r": {"from": "c", "to": "a", "tokens": 4},
    },
    "maximize": "throughput",
}
RING_THROUGHPUT = 2 * 4 / (4 + 3 - 1)
exact_throughput = cache(flow_line_throughput)


def kanban_regret(case: int, result: Any) -> float:
    truth = kanban_objectives(case)
    return truth[result.design["k2"], result.design["k3"]] - min(truth.values())


def ordinal(seeds: int = 300) -> None:
    print(f"\nXie's A3 over {seeds} seeds\n\n| Case | Picks a true best | Agrees with A2 | Work against A2 | Mean p* |")
    print("|---" * 5 + "|")
    for case, (name, _, _) in KANBAN_CASES.items():
        model, rows = jaxteg.load(jaxteg.example(name)), []
        for seed in range(seeds):
            a3, a2 = (searched(model, method, seed=seed) for method in ("ordinal", "exhaustive"))
            # A2's pick may have a twin whose criterion in that run is exactly the same.
            scores = dict(zip(map(str, a2.seen), a2.seen_objective.mean, strict=True))
            agrees = scores[str(a3.design)] == scores[str(a2.design)]
            rows.append(
                (kanban_regret(case, a3) < 0.01, agrees, a3.firings / a2.firings, a3.details["elimination_confidence"])
            )
        print("| {} | {:.0%} | {:.0%} | {:.2f} | {:.2f} |".format(case, *np.mean(rows, 0)), flush=True)


def searched(model: jaxteg.Model, method: str, **settings: Any) -> Any:
    """The search alone: these studies judge the pick, so its final estimate would only cost time."""
    return optimizers.optimize(model, method, rtol=0.5, **settings)


def kanban(seeds: int = 200) -> None:
    print(f"\nsequential at 95% and tolerance 0.1, over {seeds} seeds")
    for case, (name, _, _) in KANBAN_CASES.items():
        model = jaxteg.load(jaxteg.example(name))
        results = [searched(model, "sequential", tolerance=0.1, seed=seed) for seed in range(seeds)]
        good, spent = np.mean([(kanban_regret(case, r) <= 0.1, r.firings) for r in results], 0)
        print(f"Xie's case {case}: {good:.1%} good picks, {spent:.2g} firings", flush=True)


def flow_line(seeds: int = 200) -> None:
    model = jaxteg.load(jaxteg.example("flow_line"))
    designs = model.designs()
    truth = np.array([exact_throughput(**design) for design in designs])
    results = [searched(model, "sequential", tolerance=0.01, seed=seed) for seed in range(seeds)]
    share, ours = np.mean([(exact_throughput(**r.design) >= truth.max() - 0.01, r.firings) for r in results], 0)
    print(f"\n3,249 designs at tolerance 0.01, over {seeds} seeds: {share:.1%} good picks, {ours:.3g} firings")
    # Leaving the poor designs out of the runs, but not out of the bill, can only flatter equal allocation.
    near = np.flatnonzero(truth > truth.max() - 0.1)
    for draws, apart in (("common", False), ("independent", True)):
        for cycles in 2 ** np.arange(8, 18):
            settings = {"cycles": cycles, "warmup": 64, "replications": 8}
            means = np.array(
                [jaxteg.simulate(model, designs[near], seed=s, **settings)["throughput"].mean for s in range(seeds)]
            )
            if apart:  # each design takes its run from another seed
                means = np.transpose([np.roll(by_seed, shift) for shift, by_seed in enumerate(means.T)])
            equal, spent = (
                np.mean(truth[near[means.argmax(1)]] >= truth.max() - 0.01),
                len(designs) * 8 * (cycles + 64) * 5,
            )
            if equal >= share or spent > 40 * ours:
                break
        print(f"equal allocation on {draws} draws: {equal:.1%} at {spent:.3g} firings, {spent / ours:.1f}x", flush=True)


def identical(seeds: int = 200) -> None:
    model = jaxteg.load(RING)
    estimates = [optimizers.optimize(model, prune=False, seed=seed).objective for seed in range(seeds)]
    covered = np.mean([estimate.low <= RING_THROUGHPUT <= estimate.high for estimate in estimates])
    print(f"\n1,000 identical designs, over {seeds} seeds: the winner's 95% interval covers in {covered:.1%}")


def firings(seeds: int = 10) -> None:
    line = jaxteg.load(jaxteg.example("flow_line")).with_values(R=128, B=128)
    for name, model, tolerance in (("kanban", jaxteg.load(jaxteg.example("kanban")), None), ("million", line, 0.01)):
        counts = [searched(model, "auto", tolerance=tolerance, seed=seed).firings for seed in range(seeds)]
        print(f"{name}: {np.mean(counts):.3g} firings on average over {seeds} seeds", flush=True)


def million() -> None:
    net = kanban_line(4)
    scalar = rivals.in_c("scalar", net, net.tokens(64), rivals.same_draws(net.model(), 1000, 256))
    scalar_seconds = best_times({"": scalar})[""] * 3e10 / (64 * 256 * 9000)
    print(f"\nScalar C needs {scalar_seconds:.0f} s for 3e10 firings")
    command = [sys.executable, "-m", "jaxteg", "optimize", str(jaxteg.example("flow_line")), "--json"]
    for flag in ("--prune", "--no-prune"):
        flags, began = ["--set", "R=128", "--set", "B=128", "--tolerance", "0.01", flag], time.perf_counter()
        run = subprocess.run(command + flags, capture_output=True, check=True, env=os.environ | {"JAXTEG_CACHE": "off"})
        seconds, result = time.perf_counter() - began, json.loads(run.stdout)
        regret = exact_throughput(43, 43, 42, 54, 74) - exact_throughput(**result["best"]["design"])
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        print(
            f"1,016,127 designs from a cold start, {flag}: {seconds:.0f} s, peak {peak:.2f} GiB, "
            f"{result['firings']:.2g} firings, {regret:.4f} from the best",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(ordinal, kanban, flow_line, identical, firings, million)
