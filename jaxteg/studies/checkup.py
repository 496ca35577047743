"""Tries each way of simulating on this machine, on a net with a known answer, and times it."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxteg.formats.model_file import load
from jaxteg.kernels.maxplus.execution.placement import FUSED
from jaxteg.kernels.maxplus.gpu.processors import host_compiler
from jaxteg.model.errors import InputError, JaxtegWarning
from jaxteg.model.model import Model
from jaxteg.runtime.compilation import tuning_works
from jaxteg.runtime.gpu import first_run
from jaxteg.runtime.gpu.cuda import cards, why_no_cards
from jaxteg.studies.estimation.estimator import Effort
from jaxteg.studies.simulate.batches import Running
from jaxteg.studies.simulate.simulation import simulate

_STATIONS, _MOST_PALLETS = 4, 8
_REPLICATIONS, _WARMUP = 128, 200
_ALLOWED_HALF_WIDTHS = 3  # of a 95% interval: about six standard errors
_WIDEST = 0.02  # of the answer, for a half-width


class Route(NamedTuple):
    """One way of simulating, and a batch that should take it a fraction of a second."""

    name: str
    running: Running
    designs: int
    cycles: int
    path: str = ""  # the name under which `first_run` records a failure on the GPU
    obstacle: str = ""  # why it cannot be tried here


class Finding(NamedTuple):
    name: str
    status: str  # ok, FAILED or skipped
    remark: str
    firings_per_second: float | None = None
    start_seconds: float | None = None  # by which the first run was longer: compiling, and the check on a GPU


def routes() -> list[Route]:
    ways = [
        Route("max-plus, CPU, written out", Running(device="cpu", schedule="unrolled"), 512, 2000),
        Route("max-plus, CPU, table", Running(device="cpu", schedule="table"), 512, 2000),
        Route("events, CPU", Running(device="cpu", engine="event"), 8, 1000),
        Route("exact, CPU", Running(engine="exact"), 8, 1),
    ]
    for kernel, name in (("unrolled", "written out"), ("table", "table")):
        running = Running(device="gpu", schedule=f"{kernel}+fused")
        ways.append(Route(f"max-plus, GPU, fused, {name}", running, 2048, 20_000, FUSED, why_no_cards()))
    if not cards():
        running = Running(device="cpu", schedule="unrolled+fused")
        ways.append(Route("max-plus, fused, built for the host", running, 8, 2000, obstacle=_why_no_compiler()))
    return ways


def _why_no_compiler() -> str:
    try:
        host_compiler()
    except InputError:
        return "there is no C++ compiler"
    return ""


def findings() -> Iterator[Finding]:
    model = _loop()
    for route in routes():
        has_faulted = route.path and not route.obstacle and any(card.has_faulted() for card in cards())
        if route.obstacle or has_faulted:
            yield Finding(route.name, "skipped", route.obstacle or "after a crash the driver refuses all work")
            continue
        first_run.failures.clear()  # each form of a kernel gets its own try
        try:
            yield _tried(model, route)
        except Exception as error:  # the very thing to report
            yield Finding(route.name, "FAILED", f"{type(error).__name__}: {first_run.cause_of(error)}")


def _loop() -> Model:
    """Pallets that circle through identical exponential stations."""
    names = [f"station{index}" for index in range(_STATIONS)]
    places = {
        f"queue{index}": {"from": names[index - 1], "to": name, "tokens": 0 if index else "pallets"}
        for index, name in enumerate(names)
    }
    transitions = dict.fromkeys(names, "exponential(mean=1)")
    return load(
        {"variables": {"pallets": {"min": 1, "max": _MOST_PALLETS}}, "transitions": transitions, "places": places}
    )


def _tried(model: Model, route: Route) -> Finding:
    pallets, seconds = 1 + np.arange(route.designs) % _MOST_PALLETS, []
    running = route.running._replace(asked=Effort(route.cycles, _WARMUP, _REPLICATIONS))
    for _ in range(2):
        with warnings.catch_warnings(action="ignore", category=JaxtegWarning):
            began = time.perf_counter()
            result = simulate(model, {"pallets": pallets}, running)
            seconds.append(time.perf_counter() - began)
        if route.path in first_run.failures:
            return Finding(route.name, "FAILED", first_run.failures[route.path].cause)
    # All placings of the pallets are equally likely (Gordon and Newell, 1967).
    truth, rates = pallets / (pallets + _STATIONS - 1), result["throughput"]
    allowed = _ALLOWED_HALF_WIDTHS * np.minimum((rates.high - rates.low) / 2, _WIDEST * truth)
    if not (is_right := abs(rates.mean - truth) <= allowed).all():
        wrong = int(is_right.argmin())
        return Finding(route.name, "FAILED", f"a throughput of {rates.mean[wrong]:.5g}, in place of {truth[wrong]:.5g}")
    is_untuned = route.running.device == "cpu" and result.engine == "maxplus" and not tuning_works()
    remark = "this JAX lacks the options that tune it" if is_untuned else ""
    return Finding(route.name, "ok", remark, result.firings / seconds[1] or None, max(seconds[0] - seconds[1], 0))
