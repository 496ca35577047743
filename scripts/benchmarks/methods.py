"""Measure the MILP, the derivatives and the cycle ratio, each on one core.

python -m scripts.benchmarks.methods [PART ...]      parts: milp, derivatives, cycle_ratio
"""

from functools import partial

import numpy as np

import jaxteg
from jaxteg.analysis.event_graphs.cycle_ratio import deterministic_cycle_time
from jaxteg.analysis.event_graphs.event_graph import event_graph
from jaxteg.model.space.batch import model_and_design
from scripts.parts import best_times, isolated, run_parts, timed
from scripts.references.nets import kanban_line
from scripts.references.printed_milp import printed_queue

_MILP_SECONDS = 30


def measure_milp() -> str:
    rng = np.random.default_rng(0)
    gaps, services = rng.uniform(1, 9, 10).round(3).tolist(), rng.uniform(3, 10, 10).round(3).tolist()
    net = jaxteg.NetBuilder().transition("arrive", f"trace({gaps})")
    net.transition("serve", f"trace({services})", servers="infinite")
    model = net.place("queue", "arrive", "serve").place("idle", "serve", "serve", tokens=2).build()
    cold, warm = (jaxteg.milp(model, events=20).solve(start=start) for start in (False, True))
    printed = printed_queue(gaps, services, 2).solve(_MILP_SECONDS)
    if printed.status == "optimal":
        np.testing.assert_allclose(cold.objective, printed.objective, rtol=1e-6)
    return (
        f"MILP for ten customers: as printed {printed.seconds:.1f} s ({printed.status}), tightened "
        f"{cold.seconds:.2f} s "
        f"({printed.seconds / cold.seconds:.0f}x), with a start {warm.seconds:.2f} s"
    )


def milp() -> None:
    print(isolated(1, measure_milp))


def measure_derivatives() -> dict[str, float]:
    model, run = kanban_line(25).model(), {"cycles": 2000, "warmup": 0, "replications": 128}
    runs = {
        "plain": partial(jaxteg.simulate, model, **run),
        "IPA and autodiff": partial(jaxteg.sensitivity, model, token_values=False, **run),
    }
    return best_times(runs, 3)


def derivatives() -> None:
    (_, plain), (name, seconds) = isolated(1, measure_derivatives).items()
    print(f"{name} for all of 51 transitions: {seconds / plain:.1f} plain simulations")


def cycle_ratio() -> None:
    rng, size = np.random.default_rng(0), 5000
    sources = np.r_[np.arange(size), rng.integers(size, size=2 * size)]
    targets = np.r_[np.arange(1, size + 1) % size, rng.integers(size, size=2 * size)]
    places = {
        f"p{p}": {"from": f"t{s}", "to": f"t{t}", "tokens": int(rng.integers(3) + (t <= s))}
        for p, (s, t) in enumerate(zip(sources, targets, strict=True))
    }
    delays = rng.uniform(1, 10, size)
    model, design = model_and_design(
        jaxteg.load({"transitions": {f"t{t}": d for t, d in enumerate(delays)}, "places": places}), None
    )
    graph = event_graph(model)
    seconds, _ = timed(partial(deterministic_cycle_time, graph, delays, graph.lags(design)[0]))
    print(f"Maximum cycle ratio of 5,000 transitions and 15,000 places: {seconds:.2f} s")


if __name__ == "__main__":
    run_parts(milp, derivatives, cycle_ratio)
