"""Measure jaxteg against C, plain JAX and SimPy on the same draws, and check that the answers are equal.

    python -m scripts.benchmarks.recursion [PART ...]      parts: speed, cores, gamma, scaling, vmap

Each measurement runs in a process of its own, held to the cores named, with no compilation cache.
Rivals take turns with jaxteg and the best time of each counts, so that a busy machine hits all alike.
Slow rivals run a share of the designs. jaxteg's time includes its draws and statistics; theirs does not.
"""

import os
import resource
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import jaxteg
from scripts.parts import best_times, isolated, run_parts, timed
from scripts.references.nets import Net, assembly_net, kanban_line

# name: net, designs, replications, cycles
WORKLOADS: dict[str, tuple[Net, int, int, int]] = {
    "4 stages, 2,048 x 256": (kanban_line(4), 2048, 256, 1000),
    "20 stages, 512 x 256": (kanban_line(20), 512, 256, 1000),
    "4 stages, 4,096 x 64": (kanban_line(4), 4096, 64, 1000),
    "11 stages, 1,000 x 100": (kanban_line(11), 1000, 100, 1000),
    "assembly of 13, 1,000 x 100": (assembly_net(13, seed=1), 1000, 100, 1000),
    "4 stages, 4,096 x 1 x 20,000": (kanban_line(4), 4096, 1, 20_000),
    "1,001 transitions, 64 x 256": (kanban_line(500), 64, 256, 1000),
}
_RIVAL_FIRINGS = {"scalar": 1e8, "vector": 5e8, "ceiling": 2e9}


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def with_jaxteg(
    net: Net, designs: int, lanes: int, cycles: int, device: str = "cpu", delay: str = "exponential(mean=1)"
) -> Callable[[], Any]:
    model, columns = net.model(delay), net.columns(net.tokens(designs))
    return partial(jaxteg.simulate, model, columns, cycles=cycles, warmup=0, replications=lanes, device=device)


def measure_speed(name: str) -> dict[str, float]:
    from scripts.references import rivals

    net, designs, lanes, cycles = WORKLOADS[name]
    run, tokens, size = with_jaxteg(net, designs, lanes, cycles), net.tokens(designs), len(net.timed) * cycles
    short = with_jaxteg(net, designs, lanes, 32)
    # A long workload would hide its compile time in noise. Large nets get the same kernel for a short one.
    compiling = timed(short)[0] - timed(short)[0] if len(net.timed) > 100 else 0
    first, result = timed(run)
    memory, delays = peak_mib(), rivals.same_draws(net.model(), cycles, max(lanes, 64) + -max(lanes, 64) % 64)
    runs, firings = {"jaxteg": run}, {"jaxteg": designs * lanes * size}
    scalar = rivals.in_c(
        "scalar", net, tokens[: max(int(_RIVAL_FIRINGS["scalar"] / (lanes * size)), 1)], delays[..., :lanes]
    )
    expected = scalar()
    np.testing.assert_allclose(result["cycle_time"].mean[: len(expected)], expected.mean(1), rtol=1e-5)
    runs["scalar"], firings["scalar"] = scalar, expected.size * size
    others = {"simpy": rivals.in_simpy(net, tokens[:1], delays[..., :1])} if size < 1e6 else {}
    for form in ("vector", "ceiling")[: (1 + net.is_line) * (lanes > 1)]:
        others[form] = rivals.in_c(form, net, tokens[: max(int(_RIVAL_FIRINGS[form] / (lanes * size)), 1)], delays)
    if len(net.timed) < 50:
        others["obvious"] = rivals.obvious_jax(net, tokens[: max(int(1e7 / (lanes * size)), 1)], delays[..., :lanes])
    for form, other in others.items():
        cycle_times = other()
        rows, columns = min(len(cycle_times), len(expected)), min(cycle_times.shape[1], lanes)
        np.testing.assert_allclose(cycle_times[:rows, :columns], expected[:rows, :columns], rtol=2e-4)
        runs[form], firings[form] = other, len(cycle_times) * columns * size
    seconds = best_times(runs, rounds=2 if len(net.timed) > 100 else 5)
    rates = {form: firings[form] / seconds[form] for form in runs}
    return rates | {"compile": compiling or first - seconds["jaxteg"], "memory": memory}


def speed() -> None:
    forms = {
        "jaxteg": "jaxteg",
        "vector": "vector C",
        "ceiling": "one-net C",
        "obvious": "obvious JAX",
        "simpy": "SimPy",
    }
    print("\nMultiples of scalar C on one core\n")
    print(f"| Workload | {' | '.join(forms.values())} | scalar C, M firings/s | compile, s | peak MiB |")
    print("|---" * (len(forms) + 4) + "|")
    for name in WORKLOADS:
        measured = isolated(1, measure_speed, name)
        ratios = [f"{measured[form] / measured['scalar']:.3g}" if form in measured else "-" for form in forms]
        figures = f"{measured['scalar'] / 1e6:.0f} | {measured['compile']:.1f} | {measured['memory']:.0f}"
        print(f"| {name} | {' | '.join(ratios)} | {figures} |", flush=True)


def measure_cores() -> tuple[float, float]:
    from scripts.references import rivals

    net, designs, lanes, cycles = next(iter(WORKLOADS.values()))
    run = with_jaxteg(net, 2 * designs, lanes, cycles)
    scalar = rivals.in_c("scalar", net, net.tokens(64), rivals.same_draws(net.model(), cycles, lanes))

    def on(threads: int) -> None:
        os.environ["JAXTEG_THREADS"] = str(threads)
        run()

    def two_copies() -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda _: scalar(), range(2)))

    run()
    seconds = best_times({"one": partial(on, 1), "two": partial(on, 2), "c one": scalar, "c two": two_copies}, 7)
    return seconds["one"] / seconds["two"], 2 * seconds["c one"] / seconds["c two"]


def cores() -> None:
    print("\nTwo cores against one: jaxteg {:.2f}x, two copies of scalar C {:.2f}x".format(*isolated(2, measure_cores)))


def measure_gamma() -> dict[str, float]:
    delays = "exponential(mean=1)", "gamma(shape=2.5, scale=0.4)", "erlang(k=3, mean=1)"
    return best_times({delay: with_jaxteg(kanban_line(4), 36, 128, 20_000, delay=delay) for delay in delays}, 6)


def gamma() -> None:
    (_, base), *others = isolated(1, measure_gamma).items()
    print("\n36 designs, time against exponential delays: " + ", ".join(f"{n} {t / base:.2f}x" for n, t in others))


def measure_size(designs: int, cycles: int, rounds: int) -> tuple[float, float, float]:
    run = with_jaxteg(kanban_line(4), designs, 64, cycles)
    result = run()
    arrays = [*result.designs.columns.values(), result.status, result.cycles, result.warmup, result.replications]
    held = sum(a.nbytes for a in arrays) + 3 * sum(value.mean.nbytes for value in result.measures.values())
    del result, arrays
    return best_times({"": run}, rounds)[""], peak_mib(), held / 2**20


def scaling() -> None:
    seconds, memory, held = isolated(1, measure_size, 4096, 1000, 7)
    print(f"\n4,096 designs x 64 x 1,000 cycles: {seconds:.2f} s, peak {memory:.0f} MiB")
    for name, sizes in (("cycles", (4096, 10_000)), ("designs", (40_960, 1000))):
        more = isolated(1, measure_size, *sizes, 3)
        growth = (more[1] - more[2]) / (memory - held) - 1
        print(f"Ten times the {name}: time {more[0] / seconds:.1f}x, peak memory beyond the results {growth:+.1%}")
    seconds, memory, _ = isolated(2, measure_size, 10**6, 100, 1)
    print(f"A million designs x 64 x 100 cycles on two cores: {seconds:.0f} s, peak {memory:.0f} MiB")


def measure_vmap(stages: int, designs: int) -> dict[str, float]:
    """The firings a second of each way, and the seconds by which the pure function's first call was longer."""
    import jax

    from scripts.references import rivals

    net, lanes, cycles = kanban_line(stages), 256, 1000
    tokens = np.unique(net.tokens(4 * designs), axis=0)[:designs]  # the pure function runs equal designs only once
    model, columns, key = net.model(), net.columns(tokens), jax.random.key(0)
    function = jax.jit(
        jax.vmap(jaxteg.cycle_time_function(model, cycles=cycles, warmup=0, replications=lanes), (0, None))
    )
    runs = {
        "vmap": lambda: np.asarray(function(columns, key)),
        "simulate": lambda: (
            jaxteg.simulate(model, columns, cycles=cycles, warmup=0, replications=lanes)["cycle_time"].mean
        ),
        "scan": rivals.obvious_jax(net, tokens[:4], rivals.same_draws(model, cycles, lanes)),
    }
    first, cycle_times = timed(runs["vmap"])
    np.testing.assert_allclose(cycle_times, runs["simulate"](), rtol=1e-5)
    np.testing.assert_allclose(cycle_times[:4], runs["scan"]().mean(1), rtol=2e-4)
    seconds, firings = best_times(runs), lanes * cycles * len(net.timed)
    rates = {way: firings * (4 if way == "scan" else len(tokens)) / seconds[way] for way in runs}
    return rates | {"compile": first - seconds["vmap"]}


def vmap() -> None:
    print("\nOn one core, as a share of the speed of `simulate`\n")
    print("| Workload | `jit(vmap(f))` | `vmap` of a plain `scan` | First call longer by, s |\n|---|---|---|---|")
    for stages, designs in ((4, 2048), (20, 512)):
        measured = isolated(1, measure_vmap, stages, designs)
        shares = " | ".join(f"{measured[way] / measured['simulate']:.3g}" for way in ("vmap", "scan"))
        print(f"| {stages} stages, {designs:,} x 256 | {shares} | {measured['compile']:.1f} |", flush=True)


if __name__ == "__main__":
    run_parts(speed, cores, gamma, scaling, vmap)
