"""Compile the GPU kernels for sm_80 and sm_90, and count what they would do. No card is needed, and none is used.

    python -m scripts.studies.gpu [PART ...]      parts: workloads, examples, compiling, host

jaxteg runs through its public API on a stand-in for the driver, which notes each launch. The script exits with 1 if a
figure is beyond what the manual promises.
"""

import re
import resource
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple
from unittest import mock

import jaxteg
from jaxteg.formats.examples import example_files
from jaxteg.kernels.maxplus.execution import placement
from jaxteg.kernels.maxplus.gpu.task import FusedTask
from jaxteg.runtime.gpu.cuda import BLOCK
from scripts.benchmarks.recursion import WORKLOADS, with_jaxteg
from scripts.parts import best_times, isolated, run_parts
from scripts.references.stand_in_card import A100, H100, Call, Model, StandIn, plugged_in

MOST_LAUNCHES = 1  # in 100 cycles
_MOST_COMPILE_RATIO = 2
_MOST_HOST_SHARE = 1 / 20  # of one core's time, in the first workload
_LARGEST_WITHOUT_SPILLS = 41  # transitions: a kanban line of 20 stages
_EXAMPLE_RUN = {"cycles": 4000, "warmup": 400}
_REGISTER_UNIT, _BLOCK_RESERVE = 8, 1024  # registers are given out in eights; bytes of shared memory
_failures: list[str] = []

Run = Callable[..., Any]  # of `device`, and perhaps `cycles`


class Usage(NamedTuple):
    """The registers and spills of one kernel, as ptxas reports them."""

    registers: int
    spilled_bytes: int

    @classmethod
    def of(cls, call: Call) -> "Usage":
        report = call.built.image.log.split("Compiling entry function")[1:]
        (section,) = (text for text in report if f"'{call.what}'" in text.partition("\n")[0])
        return cls(
            int(re.search(r"Used (\d+) reg", section)[1]), int(re.search(r"(\d+) bytes spill stores", section)[1])
        )


class Counts(NamedTuple):
    launches: float  # in 100 cycles, with those that draw
    waits_in_blocks: int
    padding: float  # idle threads, as a share of those with work
    registers: int  # of the step
    spilled_bytes: int  # of all kernels
    shared_bytes: int  # of a block
    occupancy: float
    on_chip: float  # bytes of shared memory read and written, per firing
    off_chip: float  # of global memory, which may be cached
    form: str

    def cells(self) -> list[str]:
        sizes = f"{self.registers}", f"{self.spilled_bytes}", f"{self.shared_bytes / 2**10:.3g}"
        shares = f"{self.occupancy:.0%}", f"{self.padding:.0%}"
        return [self.form, f"{self.launches:.2g}", *sizes, *shares, f"{self.on_chip:.2g} + {self.off_chip:.2g}"]


def occupancy(card: Model, registers: int, shared_bytes: int) -> float:
    """The share of a processor's threads that its registers and its shared memory have room for."""
    by_registers = card.registers // (BLOCK * -(-registers // _REGISTER_UNIT) * _REGISTER_UNIT)
    blocks = min(card.blocks, by_registers, card.shared_memory // (shared_bytes + _BLOCK_RESERVE))
    return min(blocks * BLOCK / card.threads, 1)


def _bytes_per_step(task: FusedTask) -> tuple[int, int]:
    """What one thread reads and writes, in its rings and elsewhere, apart from what all threads read alike."""
    program, plan, size = task.job.batch.program, task.schedule.plan, task.schedule.dtype.itemsize
    if plan is None:
        rings = len(program.graph.arcs) + len(program.graph.nodes) + 2 * len(program.pairs)
        return size * rings, size * program.rows + 16 * len(program.pairs)
    return size * (len(plan.lagged) + len(plan.ringed)), size * program.rows


def _waits_in_blocks(calls: list[Call]) -> int:
    """How often another call to the driver interrupts a block's launches, from its draws up to its step."""
    return sum(
        first.what in ("draw_routes", "draw_slab", "add_up") and not then.built for first, then in pairwise(calls)
    )


def unchecked(card: StandIn) -> ExitStack:
    """A context in which the step is launched but not run, so jaxteg's check against the CPU is turned off."""
    card.runs = lambda call: call.what == "draw_routes"
    stack = ExitStack()
    stack.enter_context(mock.patch.object(placement, "check_on"))
    stack.enter_context(warnings.catch_warnings(action="ignore"))
    return stack


def counted(run: Run, model: Model) -> Counts:
    """The figures of a run of fixed length on the fused kernel, on a stand-in for this model of card."""
    with (
        plugged_in(model) as card,
        unchecked(card),
        mock.patch.object(FusedTask, "run", autospec=True, side_effect=FusedTask.run) as tasks,
    ):
        result = run(device="gpu")
    task, step = tasks.call_args.args[0], [call for call in card.launches if call.what == "advance"][-1]
    cycles, program = int((result.cycles + result.warmup).max()), task.job.batch.program
    firings = len(result.model.transitions) * len(program.outputs)  # in a step
    rings, others = _bytes_per_step(task)
    moved = 2 * task.chunk.rows * task.schedule.dtype.itemsize / min(task.most, cycles)  # in each launch
    return Counts(
        100 * len(card.launches) / cycles,
        _waits_in_blocks(card.calls),
        step.threads / (len(task.designs) * task.count) - 1,
        Usage.of(step).registers,
        max(Usage.of(call).spilled_bytes for call in card.launches),
        step.shared_bytes,
        occupancy(model, Usage.of(step).registers, step.shared_bytes),
        rings * task.schedule.in_shared_memory / firings,
        (others + moved + rings * (not task.schedule.in_shared_memory)) / firings,
        f"{'table' if task.schedule.plan is None else 'written out'}, {task.schedule.dtype.name}",
    )


def _workloads() -> Iterator[tuple[str, Run, int]]:
    """The name, the run and the number of transitions of each workload of the benchmark."""
    for name, (net, *sizes) in WORKLOADS.items():
        yield name, with_jaxteg(net, *sizes), len(net.model().transitions)


def _examples() -> Iterator[tuple[str, Run, int]]:
    for name, file in example_files().items():
        model = jaxteg.load(file)
        run = partial(jaxteg.simulate, model, **_EXAMPLE_RUN)
        with warnings.catch_warnings(action="ignore"):
            if run(cycles=1, warmup=0, replications=2, device="cpu").engine == "maxplus":
                yield name, run, len(model.transitions)


def _require(holds: bool, what: str) -> None:
    if not holds:
        _failures.append(what)


def _both(values: tuple[str, ...]) -> str:
    """A table's cell with the values for sm_80 and sm_90, or with one if they are equal."""
    return ", ".join(dict.fromkeys(values))


def _table(cases: Iterator[tuple[str, Run, int]]) -> None:
    columns = "Form", "Launches in 100 cycles", "Registers", "Spilled bytes", "Shared KiB", "Occupancy", "Padding"
    print(f"\n| | {' | '.join(columns)} | Bytes per firing: shared + global |\n{'|---' * (len(columns) + 2)}|")
    for name, run, transitions in cases:
        by_card = [counted(run, card) for card in (A100, H100)]
        cells = (counts.cells() for counts in by_card)
        print(f"| {name} | {' | '.join(_both(column) for column in zip(*cells, strict=True))} |", flush=True)
        for counts in by_card:
            _require(counts.launches <= MOST_LAUNCHES and not counts.waits_in_blocks, f"{name}: launches or waits")
            _require(not counts.spilled_bytes or transitions > _LARGEST_WITHOUT_SPILLS, f"{name}: spills")


def workloads() -> None:
    _table(_workloads())


def examples() -> None:
    _table(_examples())


def _user_seconds(run: Run) -> float:
    """The user time of `run`. Much of the system time goes to the memory that stands in for a card's."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_utime
    run()
    return resource.getrusage(resource.RUSAGE_SELF).ru_utime - before


def _compile_seconds(name: str, card: Model | None) -> float:
    """In a new process: by how much a first short run is longer than later ones, once the compilers are loaded."""
    run = next(workload for known, workload, _ in _workloads() if known == name) if name in WORKLOADS else None
    run = run or partial(jaxteg.simulate, jaxteg.load(jaxteg.example(name)), **_EXAMPLE_RUN)
    with ExitStack() as stack:
        stack.enter_context(unchecked(stack.enter_context(plugged_in(card))) if card else warnings.catch_warnings())
        warnings.simplefilter("ignore")
        run, other = partial(run, device="gpu" if card else "cpu"), {"transitions": {"t": "weibull(shape=2, scale=1)"}}
        jaxteg.simulate(jaxteg.load(other), cycles=1, warmup=0, device=run.keywords["device"])
        first, *later = (_user_seconds(partial(run, cycles=8, warmup=0)) for _ in range(3))
        return first - min(later)


def compiling(rounds: int = 3) -> None:
    print("\n| | Compiling for the CPU, s | For sm_80, sm_90: times that |\n|---|---|---|")
    for name in (*WORKLOADS, *(example for example, _, _ in _examples())):
        on_cpu, *on_cards = (
            min(isolated(1, _compile_seconds, name, card) for _ in range(rounds)) for card in (None, A100, H100)
        )
        print(f"| {name} | {on_cpu:.2f} | {on_cards[0] / on_cpu:.1f}, {on_cards[1] / on_cpu:.1f} |", flush=True)
        _require(max(on_cards) <= _MOST_COMPILE_RATIO * on_cpu, f"{name}: compiling")


def _host_seconds(name: str) -> dict[str, float]:
    net, *sizes = WORKLOADS[name]
    run = with_jaxteg(net, *sizes)
    with plugged_in(H100) as card, unchecked(card):
        return best_times({device: partial(run, device=device) for device in ("cpu", "gpu")}, rounds=7)


def host() -> None:
    """What the host still has to do in a run on a card, whose kernels are left out, against the run on one core."""
    print("\n| | One core, ms | Host's share, ms | One in |\n|---|---|---|---|")
    for index, name in enumerate(WORKLOADS):
        whole, share = isolated(1, _host_seconds, name).values()
        print(f"| {name} | {1000 * whole:.0f} | {1000 * share:.1f} | {whole / share:.0f} |", flush=True)
        _require(index > 0 or share <= _MOST_HOST_SHARE * whole, f"{name}: the host's share")


if __name__ == "__main__":
    run_parts(workloads, examples, compiling, host)
    sys.exit("Beyond the promise: " + "; ".join(_failures) if _failures else 0)
