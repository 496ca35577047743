"""Compares the fused kernel, on a card or built for the host, with the CPU kernels on random nets and lines."""

import os
import subprocess
import warnings
from collections.abc import Iterator
from typing import NamedTuple
from unittest import mock

import numpy as np

import jaxteg
from jaxteg.analysis.theory import Theory
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.interface import RunOptions, Simulator
from jaxteg.kernels.maxplus.gpu import layout
from jaxteg.model.space.designs import Designs
from scripts.references.conflict_free import (
    ALL_DELAYS,
    Case,
    random_line,
    random_mix,
    random_net,
    random_shifts,
    taken_designs,
)

_KINDS = (random_net, False), (random_net, True), (random_line, "batch"), (random_line, "scrap")
_FURTHER_KINDS = random_shifts, random_mix
_REPLICATIONS = 35  # a warp and a bit
_PARTS = (37,), (1,), (150, 113)  # the segments of each call of `advance`
_SHORT_LAUNCHES = 50, 50  # steps in a launch, so that a segment takes several
_TOLERANCE = 2e-4


class KernelSetup(NamedTuple):
    """A net or line with its designs, and how the fused kernel is to run them."""

    case: Case
    kernel: str  # "table" or "unrolled"
    in_shared_memory: bool
    precise: bool  # whether times are float64


def random_setup(seed: int, delays: tuple[str, ...] = ALL_DELAYS) -> KernelSetup:
    """Any eight seeds in a row have each kind of net on each form of the kernel. Some later ones have further kinds."""
    rng, (make, kind) = np.random.default_rng(seed), _KINDS[seed % len(_KINDS)]
    kernel = "table" if seed // len(_KINDS) % 2 else "unrolled"
    case = _FURTHER_KINDS[seed % 2](rng) if seed // 8 % 3 == 2 else make(rng, kind, delays)
    return KernelSetup(case, kernel, rng.random() < 0.5, rng.random() < 0.3)


def _measures(case: Case) -> Iterator[str]:
    """Of a few measures that every net or line has, those that the recursion can compute for this case."""
    model, is_line = jaxteg.load(case[0]), "line" in case[0]
    wait, station = ("lead_time", "s1") if is_line else ("wait(p0)", "t0")
    names = wait, f"within({wait}, 3)", f"utilization({station})", "wip" if is_line else "tokens(p1)"
    for name in ("cycle_time", *names, *["blocked(s0)"] * is_line):
        try:
            if make_simulator(model, [name]).name == "maxplus":
                yield name
        except jaxteg.InputError:
            continue


def _sums(simulator: Simulator, designs: Designs, precise: bool) -> dict[str, np.ndarray]:
    """Each measure's numerator and denominator by segment and replication, in a run that is stopped and resumed."""
    run = simulator.start(designs, RunOptions(_REPLICATIONS, sum(map(sum, _PARTS)), precise=precise))
    parts = [run.advance(segments).ratios for segments in _PARTS]
    return {name: np.concatenate([np.broadcast_arrays(*ratios[name]) for ratios in parts], 2) for name in parts[0]}


def compared(setup: KernelSetup, with_cpu: bool = True, device: str = "cpu") -> tuple[int, list[str]]:
    """The number of designs that the recursion takes, and the measures that differ."""
    # The loads of open queues are no kernel's work, and need a solver that a bare machine lacks.
    with (
        warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning),
        mock.patch.object(Theory, "overloaded", return_value={}),
    ):
        model, designs = taken_designs(setup.case)
        if not len(designs):
            return 0, []
        names = list(_measures(setup.case))
        fused = make_simulator(model, names, schedule=f"{setup.kernel}+fused", device=device)
        cpu = make_simulator(model, names, schedule="table", device="cpu")
        with (
            mock.patch.object(layout, "_LEAST_RESIDENT", 1 if setup.in_shared_memory else 2**40),
            mock.patch.object(layout, "_USUAL_STEPS", _SHORT_LAUNCHES),
        ):
            fused_sums = _sums(fused, designs, setup.precise)
        cpu_sums = _sums(cpu, designs, setup.precise) if with_cpu else fused_sums
    return len(designs), [name for name in fused_sums if not _agree(name, fused_sums[name], cpu_sums[name])]


def _agree(name: str, fused_sums: np.ndarray, cpu_sums: np.ndarray) -> bool:
    """A duration within rounding of a service level's limit may fall on either side of it."""
    slack = 1 if name.startswith("within") else _TOLERANCE * max(map(max, _PARTS))
    has_values = name != "cycle_time" or np.isfinite(cpu_sums).all()  # the others have none in a queue that grows
    return has_values and np.allclose(fused_sums, cpu_sums, _TOLERANCE, slack, equal_nan=True)


def sanitising_environment() -> dict[str, str]:
    """The environment of a process in which the host build stops at a bad address or at undefined behaviour."""
    names = "libasan.so", "libstdc++.so"  # the second has to be there when the first looks for its exceptions
    files = (subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip() for name in names)
    return os.environ | {
        "CXX": "g++ -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all",
        "LD_PRELOAD": " ".join(files),
        "ASAN_OPTIONS": "detect_leaks=0:alloc_dealloc_mismatch=0:new_delete_type_mismatch=0",  # Python's and XLA's
    }
