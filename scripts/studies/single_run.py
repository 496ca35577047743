"""The single-run search on the inventory problem, and the autoregressive estimator.

python -m scripts.studies.single_run [PART[=COUNT] ...]      parts: searches, estimator
"""

import numpy as np
from scipy.signal import lfilter

import jaxteg
import optimizers
from scripts.parts import run_parts
from scripts.references.exact import inventory_costs


def searches(count: int = 200) -> None:
    model, costs = jaxteg.load(jaxteg.example("inventory")), inventory_costs()
    rules = {"verified (the default)": {}}
    rules |= {
        f"unverified, Δt = {months}": {"verify": False, "interval": months, "intervals": 200}
        for months in (10, 30, 50, 100)
    }
    print(f"\n{count} searches\n\n| Rule | Stops | Stops and truly meets the target | Median months | Mean months |")
    print("|---" * 5 + "|")
    for name, settings in rules.items():
        result = optimizers.single_run(model, searches=count, **settings)
        stops = np.array(result.status) != "not found"
        good = stops & np.array([costs[design["s"], design["S"]] <= 125.74 for design in result.designs])
        months = f"{np.median(result.simulated_time):,.0f} | {np.mean(result.simulated_time):,.0f}"
        print(f"| {name} | {stops.mean():.1%} | {good.mean():.1%} | {months} |", flush=True)


def estimator(count: int = 4000) -> None:
    rng, lengths = np.random.default_rng(0), (10, 30, 100, 500)
    print("\nAR(1) series: RMSE against the sample mean's, and coverage of the 95% interval\n")
    print(f"| φ | Start | {' | '.join(f'n = {n}' for n in lengths)} |\n" + "|---" * 6 + "|")
    for phi, start in ((0, 0), (0.7, 0), (0.7, 10), (0.9, 0), (0.9, 10), (0.98, 0)):
        cells = []
        for n in lengths:
            before = np.full((count, 1), start) if start else rng.normal(size=(count, 1)) / np.sqrt(1 - phi**2)
            series = lfilter([1], [1, -phi], rng.normal(size=(count, n)), zi=phi * before)[0]
            estimate = jaxteg.ar_estimate(series)
            ratio = np.sqrt(np.mean(estimate.mean**2) / np.mean(series.mean(1) ** 2))
            cells.append(f"{ratio:.2f}, {np.mean((estimate.low < 0) & (estimate.high > 0)):.0%}")
        print(f"| {phi} | {f'{start} high' if start else 'stationary'} | {' | '.join(cells)} |")


if __name__ == "__main__":
    run_parts(searches, estimator)
