"""Measure whole commands on plants of a real size, on all cores and with a warm cache; and the sweep, on one core.

python -m scripts.benchmarks.search [PART ...]      parts: slots, harder, guaranteed, examples, questions, sweep
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import jaxteg
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.interface import RunOptions
from jaxteg.kernels.maxplus.adjoint.slopes import Lengths, Relaxation, SlopeRun
from jaxteg.kernels.maxplus.adjoint.sweep import LANES
from jaxteg.model.space.batch import model_and_designs
from jaxteg.runtime.devices import cpus
from scripts.parts import best_times, isolated, run_parts, timed
from scripts.references import long_lines
from scripts.references.nets import kanban_line
from scripts.references.rivals import in_c, same_draws
from scripts.references.services import Keys

_ROOT = Path(__file__).parents[2]
_SLOTS: dict[str | int, int] = {"line20": 200, "zhou": 360, "line50": 600, 100: 1200}
_TARGET = 50.4  # parts an hour, for `line20`
_GUARANTEED = "tests/cases/six_machines", "configs/machining", "tests/cases/job_shop", "tests/cases/roster"


def command(question: str, model: Keys | Path, runs: int = 3) -> tuple[float, Any]:
    """The least seconds of a jaxteg command, leaving out the first run, which fills the cache; and its JSON answer."""
    with tempfile.TemporaryDirectory() as folder:
        if not isinstance(model, Path):
            (written := Path(folder, "model.yaml")).write_text(yaml.safe_dump(model, sort_keys=False))
            model = written
        arguments = [sys.executable, "-m", "jaxteg", question, model, "--json"]
        run = partial(
            subprocess.run, arguments, env=os.environ | {"JAXTEG_CACHE": folder}, check=True, capture_output=True
        )
        seconds, done = zip(*(timed(run) for _ in range(runs)), strict=True)
    return min(seconds[1:]), json.loads(done[-1].stdout)


def _lead(spec: Keys, answer: Any, rival: Sequence[int]) -> str:
    """The pick's throughput, and its lead over the rival's in a long paired run."""
    model, pick = jaxteg.load(spec), answer["best"]["design"]
    designs = {name: [other, pick[name]] for name, other in zip(model.variables, rival, strict=True)}
    run = partial(jaxteg.simulate, model, designs, cycles=2**16, warmup=2**13, replications=32)
    rates = np.array([run(seed=1000 + seed)["throughput"].mean for seed in range(8)])
    leads = 100 * (rates[:, 1] / rates[:, 0] - 1)
    return f"{rates[:, 1].mean():.2f} per h | {leads.mean():+.3f}% ± {2.4 * leads.std(ddof=1) / np.sqrt(8):.3f}"


def slots() -> None:
    print("| Line | Throughput | Against the scalar sweeps | Time, s | Theirs, s | Ratio |\n|---|---|---|---|---|---|")
    long_lines.by_scalar_sweeps("line20", 200, steps=2)
    for line, total in _SLOTS.items():
        theirs, rival = timed(partial(long_lines.by_scalar_sweeps, line, total))
        seconds, answer = command("optimize", spec := long_lines.sharing(line, total))
        print(
            f"| {line} | {_lead(spec, answer, rival)} | {seconds:.1f} | {theirs:.1f} | {seconds / theirs:.2f} |",
            flush=True,
        )
        if line == "line20":
            spec = long_lines.plant(line, constraints=[f"throughput >= {_TARGET}"], minimize="total_buffer")
            seconds, answer = command("optimize", spec)
            fewest = answer["best"]["objective"]["mean"]
            print(f"| {line}, for {_TARGET} per h | {fewest:g} slots | | {seconds:.1f} | | {seconds / theirs:.2f} |")


def harder() -> None:
    print(
        "| Line | Throughput | Against paired runs | Time, s | The plain line, s | Ratio |\n|---|---|---|---|---|---|"
    )
    for name, spec, size, total in (("mixed", long_lines.mixed(), 30, 360), ("loop", long_lines.loop(), 25, 250)):
        (seconds, answer), plain = command("optimize", spec), command("optimize", long_lines.sharing(size, total))[0]
        lead = _lead(spec, answer, long_lines.by_paired_runs(jaxteg.load(spec), total))
        print(f"| {name} | {lead} | {seconds:.1f} | {plain:.1f} | {seconds / plain:.2f} |", flush=True)


def scalar_speed() -> float:
    """Scalar C's firings a second, on the net of the first workload of `scripts.benchmarks.recursion`."""
    net, designs, cycles, lanes = kanban_line(4), 256, 1000, 256
    run = in_c("scalar", net, net.tokens(designs), same_draws(net.model(), cycles, lanes))
    return designs * cycles * lanes * len(net.timed) / best_times({"": run}, 3)[""]


def guaranteed() -> None:
    print("| Model | Objective | Guaranteed | Margin | Time, s | In scalar C's firings |\n" + "|---" * 6 + "|")
    for name in _GUARANTEED:
        (seconds, answer), speed = command("optimize", _ROOT / f"{name}.yaml"), isolated(1, scalar_speed)
        claim = f"{answer['best']['objective']['mean']:.4g} | {answer['guaranteed']} | {answer['margin']}"
        print(f"| {Path(name).name} | {claim} | {seconds:.1f} | {seconds * speed:.2g} |", flush=True)


def examples() -> None:
    for path in sorted((_ROOT / "configs").glob("*.yaml")):
        model = jaxteg.load(path)
        if model.variables and (model.objective or model.constraints):
            seconds, answer = command("optimize", path, 2)
            print(f"{path.stem}: {seconds:.1f} s by {answer['method']}", flush=True)


def questions() -> None:
    hours = [[1, speed] for speed in np.random.default_rng(0).uniform(0.5, 1.5, 8760).round(2).tolist()]
    desk = {
        "arrivals": "exponential(rate=4 * demand)",
        "stations": {"desk": {"delay": "exponential(mean=1)", "servers": 8}},
    }
    cases = (
        ("sensitivity", "100 stations", long_lines.plant(100, 10)),
        ("frontier", "100 stations", long_lines.plant(100, constraints=["total_buffer <= 1200"])),
        ("optimize", "400 stations", long_lines.sharing(400, 4800)),
        ("simulate", "400 stations", long_lines.plant(400, 10)),
        ("simulate", "a calendar of 8,760 hours", {"time_unit": "h", "calendars": {"demand": hours}, "line": desk}),
    )
    for question, name, spec in cases:
        print(f"{question} on {name}: {command(question, spec, 2)[0]:.0f} s", flush=True)


def measure_sweep(stations: int) -> float:
    """The time of a sweep, over that of a plain run of as many replications and cycles."""
    model = jaxteg.load(long_lines.plant(stations))
    model, design = model_and_designs(model, dict.fromkeys(model.variables, 12))
    simulator, cycles = make_simulator(model), 2**22 // stations // 1024 * 1024
    sweeper = Relaxation(simulator.setup).near(design, list(model.variables))

    def swept(_: int, device: Any, check: Any) -> None:
        SlopeRun(sweeper, 0, 0, device, check).sweep(np.full(stations - 1, 12.3), np.zeros(0), Lengths(0, cycles))

    def plain() -> None:
        simulator.start(design, RunOptions(LANES, cycles)).advance([cycles], keep=False)

    seconds = best_times({"sweep": partial(cpus().run, swept, [0]), "plain": plain})
    return seconds["sweep"] / seconds["plain"]


def sweep() -> None:
    for stations in (10, 30, 100, 400):
        print(f"{stations} stations: a sweep costs {isolated(1, measure_sweep, stations):.1f} plain runs", flush=True)


if __name__ == "__main__":
    run_parts(slots, harder, guaranteed, examples, questions, sweep)
