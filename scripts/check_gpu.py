"""Check an NVIDIA card: compare each GPU kernel with the CPU, and then time the card beside all cores.

    python -m scripts.check_gpu [--stand-in]

It runs from a bare checkout, and needs no library of a file format or of a solver. Any fallback to the CPU is a
failure, and gives the exit status 1. With `--stand-in` it runs on a stand-in for the driver, where times mean nothing.
"""

import importlib.util
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxteg
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.maxplus.adjoint.slopes import Lengths, Relaxation, sweep_once
from jaxteg.model.space.batch import model_and_designs
from jaxteg.report.text import doctor
from jaxteg.runtime.devices import cores
from jaxteg.runtime.gpu import first_run
from jaxteg.runtime.gpu.cuda import Card, cards, why_no_cards
from scripts.parts import best_times
from scripts.references.host_build import compared, random_setup
from scripts.references.nets import Net, assembly_net, kanban_line

RANDOM_NETS = 24  # twice each kind of net on each form of the kernel
LONGEST_SECONDS = 2.0  # of a timed run: a workload is cut down until both sides take about that or less
GOAL = 20  # the card's speed as a multiple of that of all cores, on long runs

_SHORT = {"cycles": 400, "warmup": 40, "replications": 96}
WORKLOADS: dict[str, tuple[Net, int, int]] = {  # name: net, designs, cycles
    "4 stages, short": (kanban_line(4), 2048, 1000),
    "4 stages, long": (kanban_line(4), 2048, 50_000),
    "20 stages, short": (kanban_line(20), 2048, 1000),
    "20 stages, long": (kanban_line(20), 2048, 20_000),
    "Assembly of 13, long": (assembly_net(13, seed=1), 2048, 20_000),
    "100 stages as a table, long": (kanban_line(100), 512, 10_000),
}
_REPLICATIONS = 256


class CheckError(Exception):
    pass


@contextmanager
def on_the_card() -> Iterator[None]:
    """Raises if any work in the block has fallen back to the CPU, or the fused kernel was never launched."""
    launch = mock.Mock(side_effect=Card.launch)
    with (
        mock.patch.object(Card, "launch", lambda *arguments: launch(*arguments)),
        warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning),
    ):
        yield
    if first_run.failures:
        raise CheckError("; ".join(f"{failure.path} {failure.cause}" for failure in first_run.failures.values()))
    if not launch.called:
        raise CheckError("nothing was launched on the card")


def _require_close(what: str, on_card: object, on_cpu: object, rtol: float = 1e-3) -> None:
    if not np.allclose(on_card, on_cpu, rtol):
        raise CheckError(f"{what} differ from the CPU's")


def _not_tried(reason: str) -> str:
    """The result of a check that is skipped. With a real card and JAX's plug-in installed, to skip is a failure."""
    if importlib.util.find_spec("jax_plugins") and not cards()[0].name.startswith("Stand-in"):
        raise CheckError(f"{reason}, though it has a plug-in")
    return f"not tried: {reason}"


def random_nets() -> str:
    designs = 0
    with on_the_card():
        for seed in range(RANDOM_NETS):
            count, differing = compared(random_setup(seed), device="gpu")
            if differing:
                raise CheckError(f"in random net {seed}, {', '.join(differing)} differ from the CPU's")
            designs += count
    return f"{designs} designs of {RANDOM_NETS} nets agree"


def _simulating(net: Net, designs: int, **settings: object) -> Callable[..., Any]:
    return partial(jaxteg.simulate, net.model(), net.columns(net.tokens(designs)), **settings)


def reduced_results() -> str:
    run = _simulating(kanban_line(4), 20, **_SHORT)
    with on_the_card():
        on_card = run(device="gpu")["cycle_time"]
    on_cpu = run(device="cpu")["cycle_time"]
    _require_close("the means", on_card.mean, on_cpu.mean)
    _require_close("the intervals", on_card.high - on_card.low, on_cpu.high - on_cpu.low, 0.01)
    return "means and intervals agree"


def token_sweep() -> str:
    slots = {"min": 0, "max": 9, "default": 4}
    plain = {name: {"delay": 0.8, "mtbf": 20, "mttr": 4, "buffer": slots} for name in "bc"}
    mixed = {"d": {"delay": "exponential(mean=2)", "servers": 2, "scrap": 0.1, "buffer": slots}}
    for stations in (plain, mixed | plain):
        model, design = model_and_designs(jaxteg.load({"line": {"stations": {"a": "uniform(0, 2)"} | stations}}), None)
        by_device = {}
        with on_the_card():
            for device in ("gpu", "cpu"):
                setup = make_simulator(model, ["wip"], device=device).setup
                sweeper = Relaxation(setup, setup.measures).near(design, list(model.variables))
                by_device[device] = sweep_once(
                    sweeper, 0, np.full(len(stations), 4.3), Lengths(100, 1500, 100), lanes=96
                )
        for name, slopes in by_device["cpu"].items():
            _require_close(f"the slopes of {name}", by_device["gpu"][name].mean(1), slopes.mean(1), 0.01)
    with on_the_card():  # a long sweep, which the card shares among many replications
        setup = make_simulator(model, device="gpu").setup
        sweeper = Relaxation(setup).near(design, list(model.variables))
        shared = sweep_once(sweeper, 0, np.full(len(stations), 4.3), Lengths(100, 2**14, 100), lanes=32)["cycle_time"]
    _require_close("the slopes of a long sweep", shared.mean(1), by_device["cpu"]["cycle_time"].mean(1), 0.25)
    return "the slopes by tokens agree"


def pure_function() -> str:
    if jax.default_backend() != "gpu":
        return _not_tried("JAX does not compute on a GPU")
    net = kanban_line(4)
    tokens = {name: jnp.asarray(column) for name, column in net.columns(net.tokens(20)).items()}
    function = jax.jit(jax.vmap(jaxteg.cycle_time_function(net.model(), **_SHORT), (0, None)))
    with on_the_card():
        on_card = np.asarray(function(tokens, jax.random.key(0)))
    _require_close("the cycle times", on_card, _simulating(net, 20, **_SHORT)(device="cpu")["cycle_time"].mean)
    one = jaxteg.cycle_time_function(net.model(), **_SHORT)
    along = lambda count: one({next(iter(tokens)): count}, jax.random.key(0))  # noqa: E731
    with on_the_card():
        _require_close("the slopes", jax.grad(along)(2.5), along(3) - along(2), 0.01)
    return "`jit(vmap(f))` and `grad` agree"


def _timed_beside_cores(run: Callable[..., object], rounds: int) -> tuple[float, float]:
    """The seconds on all cores and on the card, once both have compiled."""
    with on_the_card():
        seconds = best_times({device: partial(run, device=device) for device in ("cpu", "gpu")}, rounds)
    return seconds["cpu"], seconds["gpu"]


def speeds() -> None:
    print(f"\n| Workload | Designs × replications × cycles | {cores()} cores, s | Card, s | Card against cores |")
    print("|---" * 5 + "|")
    for name, (net, most, cycles) in WORKLOADS.items():
        # The work grows fourfold until it has its full size, or takes long enough.
        for share in 0.25 ** np.arange(7, -1, -1):
            designs, length = max(round(most * share**0.5), 2), max(round(cycles * share**0.5), 2)
            run = _simulating(net, designs, cycles=length, warmup=0, replications=_REPLICATIONS)
            on_cores, on_card = _timed_beside_cores(run, rounds=2)
            if max(on_cores, on_card) > LONGEST_SECONDS / 2:
                break
        size = f"{designs:,} × {_REPLICATIONS} × {length:,}"
        print(f"| {name} | {size} | {on_cores:.3f} | {on_card:.3f} | {on_cores / on_card:.3g} |", flush=True)
    print(f"\nThe goal is {GOAL} on long runs.")


def search() -> None:
    """Times `optimize` on the cores and on the card, on ever longer lines until a search takes long enough."""
    print(f"\n| Search | {cores()} cores, s | Card, s | Card against cores |\n{'|---' * 4}|")
    for stages in (2, 3, 4, 5):
        model = kanban_line(stages).model()
        profit = f"100 * throughput - {' - '.join(model.variables)}"
        run = partial(jaxteg.optimize, model, "sequential", maximize=profit, prune=False, seed=1)
        on_cores, on_card = _timed_beside_cores(run, rounds=2)
        name = f"`sequential`, {model.count_designs():,} designs"
        print(f"| {name} | {on_cores:.2f} | {on_card:.2f} | {on_cores / on_card:.3g} |", flush=True)
        if max(on_cores, on_card) > LONGEST_SECONDS:
            return


CHECKS = {
    "The fused kernel": random_nets,
    "Its reduction": reduced_results,
    "The sweep": token_sweep,
    "The pure function": pure_function,
}


def main() -> int:
    """Runs the checks and then the timings, and returns the exit status."""
    began = time.monotonic()
    print(*doctor.versions(), *doctor.devices(), sep="\n")
    if not cards():
        print(f"\nFAILED: there is no card: {why_no_cards()}.")
        return 1
    print("\n| Against the CPU | Result |\n|---|---|")
    passed = [_passes(lambda name=name: print(f"| {name} | {CHECKS[name]()} |", flush=True)) for name in CHECKS]
    if not (all(passed) and _passes(speeds) and _passes(search)):
        return 1
    print(f"\nAll checks passed on {cards()[0].name}, in {time.monotonic() - began:.0f} s.")
    return 0


def _passes(part: Callable[[], None]) -> bool:
    """Whether `part` runs without a failed check. Once a kernel has crashed, no further part is run."""
    if any(card.has_faulted() for card in cards()):
        return False
    first_run.failures.clear()
    try:
        part()
    except CheckError as error:
        print(f"FAILED: {error}.", flush=True)
        return False
    return True


if __name__ == "__main__":
    if sys.argv[1:] not in ([], ["--stand-in"]):
        sys.exit(__doc__)
    from scripts.references.stand_in_card import H100, plugged_in

    with plugged_in(H100) if sys.argv[1:] else nullcontext():
        sys.exit(main())
