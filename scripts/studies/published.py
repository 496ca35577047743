"""Print the table of published results that jaxteg reproduces.

python -m scripts.studies.published
"""

from collections.abc import Iterator

import numpy as np

import jaxteg
import optimizers
from scripts.references.exact import KANBAN_CASES, kanban_cycle_times


def example(name: str) -> jaxteg.Model:
    return jaxteg.load(jaxteg.example(name))


def shown(estimate: jaxteg.Estimate, digits: int) -> str:
    return f"{estimate.mean:.{digits}f} ± {(estimate.high - estimate.low) / 2:.{digits}f}"


def rows() -> Iterator[tuple[str, str, str]]:
    errors = []
    for case, (name, _, _) in KANBAN_CASES.items():
        result, known = jaxteg.simulate(model := example(name), model.designs()), kanban_cycle_times(case)
        errors += [
            abs(mean / known[d["k2"], d["k3"]] - 1)
            for d, mean in zip(model.designs(), result["cycle_time"].mean, strict=True)
        ]
    yield "Xie's kanban line: 144 cycle times", "long reference runs", f"all within {max(errors):.2%}"
    for target, cost in ((10.1, 13), (10.001, 16)):
        result = optimizers.optimize(example("proth").with_values(target=target), "ipa", rtol=0.1)
        yield (
            f"Proth et al.: cost found by Algorithm 1 for a cycle time of {target}",
            str(cost),
            f"{result.objective.mean:g}",
        )
    yield "Proth et al.: cost of the deterministic optimum", "7", f"{result.details['lower_bound']:g}"
    net = jaxteg.NetBuilder().transition("arrive", "trace([2.3, 8.8, 1.0, 3.1, 2.6])")
    net.transition("serve", "trace([3.7, 5.8, 8.0, 8.6])", servers="infinite")
    queue = net.place("queue", "arrive", "serve").place("idle", "serve", "serve", tokens=2).build()
    clock = jaxteg.milp(queue, events=11, expand=True).solve(start=False).log.to_frame()["clock"]
    printed = "0, 2.3, 2.3, 6, 11.1, 11.1, 12.1, 12.1, 15.2, 16.9, 16.9"
    yield "Zhang et al.: the clock in Table 1, from the MILP", printed, ", ".join(f"{t:g}" for t in np.round(clock, 3))
    yield (
        "Ciardo and Tilgner's kanban net: throughput",
        "0.0925846",
        f"{jaxteg.simulate(example('ciardo_kanban'), engine='exact')['throughput'].mean[0]:.7f}, by the exact engine",
    )
    cost = jaxteg.simulate(example("inventory"), {"s": 26, "S": 62})["cost"][0]
    yield "Law and Kelton's inventory: cost of (26, 62)", "119.000, by a renewal calculation", shown(cost, 2)
    line = jaxteg.simulate(example("flow_line"), {"r1": 6, "r2": 7, "r3": 7, "b2": 12, "b3": 8})["throughput"][0]
    yield "Three-station flow line: throughput of (6, 7, 7; 12, 8)", "5.776", shown(line, 3)


if __name__ == "__main__":
    print("| Result | Published or exact | jaxteg |\n|---|---|---|")
    for row in rows():
        print(f"| {' | '.join(row)} |", flush=True)
