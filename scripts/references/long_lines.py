"""Lines of a real size, and two slower ways to share out their slots.

`zhou` has the 30 machines of Zhou, Liu, Yu and Tao (2018), with their unit of time as a minute.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxteg
from scripts.references.rivals import c_library
from scripts.references.services import Keys

_SLOTS = {"min": 0, "max": 100}


def machines(line: str | int) -> np.ndarray:
    """The machines of the table named `line`, or that many random ones. Rows: cycle time, MTBF, MTTR, in seconds."""
    if isinstance(line, str):
        table = np.loadtxt(
            Path(__file__).with_name("tables") / f"{line}.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3)
        )
    else:
        rng = np.random.default_rng(line)
        choices = range(48, 60), (40, 60, 90, 120, 180), (3, 4, 5, 6, 8, 10)
        table = np.array([[rng.choice(options) for options in choices] for _ in range(line)])
    return table.T * np.array([[1.0], [60], [60]])


def plant(line: str | int, buffer: int | Keys = _SLOTS, **keys: object) -> Keys:
    stations = {
        f"m{number}": {"delay": f"{cycle:g} s", "mtbf": f"{mtbf:g} s", "mttr": f"{mttr:g} s"}
        for number, (cycle, mtbf, mttr) in enumerate(machines(line).T, 1)
    }
    return {"time_unit": "h", "line": {"stations": stations, "buffer": buffer}, **keys}


def sharing(line: str | int, slots: int) -> Keys:
    return plant(line, constraints=[f"total_buffer == {slots}"], maximize="throughput")


def mixed() -> Keys:
    """30 stations, of which five scrap, three are doubled and one takes batches of four."""
    model, cycles = sharing(30, 360), machines(30)[0]
    stations = list(model["line"]["stations"].values())
    for at in (2, 8, 14, 20, 26):
        stations[at]["scrap"] = "2%"
    for at, key, count in ((4, "servers", 2), (13, "servers", 2), (22, "servers", 2), (16, "batch", 4)):
        stations[at] |= {key: count, "delay": f"{count * cycles[at]:g} s"}
    return model


def loop() -> Keys:
    """25 stations, with the number of pallets free."""
    model = sharing(25, 250)
    model["line"]["pallets"] = {"min": 1, "max": 400}
    return model


def _shared_out(
    worth_at: Callable[[np.ndarray, int], np.ndarray],
    start: np.ndarray,
    is_slot: np.ndarray,
    steps: int,
    least: np.ndarray | float = 0,
) -> np.ndarray:
    """Whole counts, by exponentiated gradient ascent from `start`. `worth_at(point, step)` estimates the gradient.

    A buffer (`is_slot`) grows where a slot is worth more than the average one, and the buffers keep their total.
    """
    point, total, usual, path = start.astype(float), start[is_slot].sum(), 0.0, []
    for step in range(steps):
        worth = worth_at(point, step)
        mean = worth[is_slot].mean()
        usual = mean if not step else usual + (mean - usual) / 10
        lead = np.clip((worth - mean * is_slot) / usual, -4, 4)
        point = (point + 1) * np.exp(0.2 * lead / np.sqrt(1 + step / 10))
        point[is_slot] *= (total + is_slot.sum()) / point[is_slot].sum()
        point = np.maximum(point - 1, least)
        path.append(np.where(is_slot, point * total / point[is_slot].sum(), point))
    end = np.mean(path[steps // 2 :], 0)
    end[is_slot] = np.diff(np.rint(np.cumsum(end[is_slot])), prepend=0)
    return np.rint(end).astype(int)


def by_scalar_sweeps(line: str | int, slots: int, steps: int = 600, parts: int = 40_000) -> np.ndarray:
    """Shares out the slots. Each gradient comes from one run in scalar C, with one pass back through it."""
    times, rng, sweep = machines(line), np.random.default_rng(0), c_library("slots.c").worth_of_slots
    rows, size = [np.ascontiguousarray(row) for row in times], times.shape[1]

    def worth_at(point: np.ndarray, step: int) -> np.ndarray:
        dithered, worth = np.maximum(point + rng.uniform(-0.5, 0.5, size - 1), 0), np.zeros(size - 1)
        sweep(size, parts, parts // 20, step, *(array.ctypes for array in (*rows, dithered, worth)))
        return worth

    return _shared_out(worth_at, np.full(size - 1, slots / (size - 1)), np.ones(size - 1, bool), steps)


def by_paired_runs(model: jaxteg.Model, slots: int, steps: int = 80) -> np.ndarray:
    """Shares out the slots. Each gradient comes from runs with every count one more and one fewer, on common draws."""
    names, rng = list(model.variables), np.random.default_rng(0)
    is_slot, units = np.char.startswith(names, "buffer"), np.eye(len(names), dtype=int)
    batches = {f"buffer_{name}": station.batch for name, station in model.line.stations.items()}
    least = np.array([int(batches.get(name) or 1) - 1 for name in names]) + 1.0 * ~is_slot

    def worth_at(point: np.ndarray, step: int) -> np.ndarray:
        whole = np.floor(point + rng.random(len(names))).astype(int)
        more, fewer = whole + units, np.maximum(whole - units, least.astype(int))
        designs = dict(zip(names, np.vstack([more, fewer]).T, strict=True))
        rates = jaxteg.simulate(model, designs, cycles=8192, warmup=2048, replications=32, seed=step)["throughput"].mean
        return (rates[: len(names)] - rates[len(names) :]) / (more - fewer).diagonal()

    return _shared_out(worth_at, np.where(is_slot, slots / is_slot.sum(), slots / 2), is_slot, steps, least)
