"""Time each form and layout of the max-plus step on one core, to show that each wins some workload by a fifth.

python -m scripts.benchmarks.schedules
"""

from functools import partial
from itertools import product

import numpy as np

import jaxteg
from jaxteg.kernels.maxplus.execution.schedule import KERNELS
from scripts.parts import best_times, isolated
from scripts.references.nets import kanban_line

SCHEDULES = ["+".join(names) for names in product(KERNELS, ("replications", "timings", "markings"))]
# Stages, whether the designs differ in their markings or else in a time, designs, replications and cycles.
WORKLOADS = {
    "4 stages, 512 markings × 128": (4, True, 512, 128, 2000),
    "4 stages, 2,048 markings × 1": (4, True, 2048, 1, 10_000),
    "4 stages, 2,048 times × 2": (4, False, 2048, 2, 10_000),
    "100 stages, 32 markings × 128": (100, True, 32, 128, 1000),
    "100 stages, 512 markings × 1": (100, True, 512, 1, 1000),
    "100 stages, 512 times × 2": (100, False, 512, 2, 1000),
}
_LONGEST_WRITTEN_OUT = 80  # stages


def _seconds(name: str) -> dict[str, float]:
    stages, by_markings, designs, replications, cycles = WORKLOADS[name]
    net = kanban_line(stages)
    model, columns = net.model(), net.columns(net.tokens(designs))
    if not by_markings:
        model, columns = net.model("exponential(mean=time)"), {"time": np.linspace(1, 2, designs)}
    run = partial(jaxteg.simulate, model, columns, cycles=cycles, warmup=0, replications=replications, device="cpu")
    usable = (schedule for schedule in SCHEDULES if "table" in schedule or stages <= _LONGEST_WRITTEN_OUT)
    return best_times({schedule: partial(run, schedule=schedule) for schedule in usable}, rounds=3)


if __name__ == "__main__":
    print(f"| Time, against the fastest | {' | '.join(f'`{name}`' for name in SCHEDULES)} |")
    print("|---" * (1 + len(SCHEDULES)) + "|")
    for workload in WORKLOADS:
        seconds = isolated(1, _seconds, workload)
        cells = (f"{seconds[name] / min(seconds.values()):.3g}" if name in seconds else "" for name in SCHEDULES)
        print(f"| {workload} | {' | '.join(cells)} |", flush=True)
