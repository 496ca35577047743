"""Charts from plain arrays. Each stays small however many designs there are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxteg.engine.events.log import EventLog
from jaxteg.model.errors import shorten
from jaxteg.model.space.designs import Designs, describe
from jaxteg.report.canvas import BLUE, FAINT, INK, ORANGE, NothingToDrawError, canvas
from jaxteg.report.quantities import Scale, scale_of
from jaxteg.stats.intervals import Estimate

_RANKED = 15
_CELLS = 48
_POINTS = 400
_LANES = 40


def _bars(value: Estimate) -> np.ndarray:
    return np.nan_to_num([value.mean - value.low, value.high - value.mean], posinf=0).clip(min=0)


def _thinned(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _POINTS).round().astype(int))


def ranking(designs: Designs, value: Estimate, label: str) -> Any:
    """The designs come best first."""
    rows = np.flatnonzero(np.isfinite(value.mean))[:_RANKED]
    if len(rows) < 2:
        raise NothingToDrawError("a ranking needs two or more designs.")
    with canvas(f"The best {len(rows)} of {len(designs):,} designs simulated", height=1.2 + 0.26 * len(rows)) as axes:
        for part, colour in ((np.arange(1, len(rows)), BLUE), (np.arange(1), ORANGE)):
            axes.errorbar(value.mean[rows[part]], part, xerr=_bars(value[rows[part]]), fmt="o", color=colour, capsize=2)
        axes.set_yticks(range(len(rows)), [shorten(describe(design), 70) for design in designs[rows]], fontsize=8.5)
        axes.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))
        axes.grid(axis="y", color="#eef1f4")
        return axes.figure


def frontier(costs: np.ndarray, throughput: Estimate, cost_label: str, scale: Scale) -> Any:
    """The designs that no cheaper one beats are joined by steps; the others are faint."""
    throughput = scale.of(throughput)
    ranked = np.lexsort((-throughput.mean, costs))
    ranked = ranked[np.isfinite(throughput.mean[ranked])]
    if len(np.unique(costs[ranked])) < 2:
        raise NothingToDrawError("a frontier needs designs of two or more costs.")
    record = np.maximum.accumulate(throughput.mean[ranked])
    is_best = np.diff(record, prepend=-np.inf) > 0
    best, others = ranked[is_best][_thinned(int(is_best.sum()))], ranked[~is_best]
    with canvas("The most throughput at each cost") as axes:
        if len(others):
            others = others[_thinned(len(others))]
            axes.plot(costs[others], throughput.mean[others], ".", color=FAINT, label="other designs")
        axes.step(costs[best], throughput.mean[best], where="post", color=BLUE, linewidth=1)
        axes.errorbar(
            costs[best],
            throughput.mean[best],
            _bars(throughput[best]),
            fmt="o",
            markersize=4,
            color=BLUE,
            capsize=2,
            label="best, with its interval",
        )
        axes.set(xlabel=f"cost ({shorten(cost_label)})", ylabel=scale.label("throughput"))
        axes.legend(loc="best")
        return axes.figure


def heat_map(designs: Designs, values: np.ndarray, label: str, maximize: bool, x: str | None, y: str | None) -> Any:
    """Each cell has the best value over the other variables. By default the axes are the two that vary most."""
    varying = sorted(
        (n for n, c in designs.columns.items() if np.ptp(c) > 0),
        key=lambda n: -len(np.unique(designs.columns[n][:10_000])),
    )
    names = [name for name in dict.fromkeys((x, y, *varying)) if name is not None][:2]
    rows = np.flatnonzero(np.isfinite(values))
    if len(names) < 2 or not set(names) <= designs.columns.keys() or not len(rows):
        raise NothingToDrawError("a heat map needs two variables that vary.")
    cells, ticks = [], []
    for name in names:
        levels, index = np.unique(designs[name][rows], return_inverse=True)
        count = min(len(levels), _CELLS)
        cells.append(index * count // len(levels))
        ticks.append(
            [
                shorten(f"{v:.4g}" if isinstance(v, float) else v, 14)
                for v in levels[-(-np.arange(count) * len(levels) // count)].tolist()
            ]
        )
    sign, grid = -1 if maximize else 1, np.full((len(ticks[1]), len(ticks[0])), np.inf)
    np.minimum.at(grid, (cells[1], cells[0]), sign * values[rows])
    others = ", best over the other variables" * (len(varying) > 2)
    with canvas(f"{shorten(label[:1].upper() + label[1:], 40)}{others}", 7, 4.6) as axes:
        image = axes.imshow(
            np.ma.masked_invalid(sign * grid),
            origin="lower",
            aspect="auto",
            interpolation="none",
            cmap="viridis" if maximize else "viridis_r",
        )
        axes.figure.colorbar(image, label=f"{shorten(label, 40)} (yellow is better)")
        axes.plot(*np.unravel_index(grid.argmin(), grid.shape)[::-1], "*", color=INK, markersize=12)
        for axis, name, labels in zip((axes.xaxis, axes.yaxis), names, ticks, strict=True):
            step = -(-len(labels) // 12)
            axis.set_ticks(range(0, len(labels), step), labels[::step])
            axis.set_label_text(name)
        return axes.figure


def eliminations(history: Sequence[dict[str, Any]], candidates: int) -> Any:
    entries = [entry for entry in history if "remaining" in entry]
    if not entries:
        raise NothingToDrawError("this method does not eliminate designs.")
    unit = "cycle" if "cycle" in entries[0] else "firings"
    entries = [entries[i] for i in _thinned(len(entries))]
    with canvas("Designs still in the running", height=3.2) as axes:
        axes.step(
            [0, *(e[unit] for e in entries)],
            [candidates, *(max(e["remaining"], 1) for e in entries)],
            "o-",
            where="post",
            color=BLUE,
            markersize=3,
        )
        axes.set(
            xlabel="cycles simulated" if unit == "cycle" else "firings simulated",
            ylabel="designs",
            yscale="log" if candidates > 100 else "linear",
        )
        if candidates > 100:
            axes.yaxis.set_major_formatter("{x:,.0f}")
            axes.yaxis.set_minor_formatter("")
        else:
            axes.set_ylim(bottom=0)
        return axes.figure


def search_path(history: Sequence[dict[str, Any]]) -> Any:
    """The objective or the measures above, and the variables below, step by step."""
    entries = [entry for entry in history if "design" in entry]
    if len(entries) < 2:
        raise NothingToDrawError("this method follows no path.")
    steps = _thinned(len(entries))
    scores = [entries[i].get("measures") or {"objective": entries[i]["objective"]} for i in steps]
    numbers = [{n: v for n, v in entries[i]["design"].items() if not isinstance(v, str)} for i in steps]
    with canvas("The path of the search", height=5) as top:
        grid = top.figure.add_gridspec(2, 1)
        top.set_subplotspec(grid[0])
        bottom = top.figure.add_subplot(grid[1], sharex=top)
        for axes, rows in ((top, scores), (bottom, numbers)):
            series = {
                name: np.array([row.get(name) for row in rows], float)
                for name in dict.fromkeys(n for row in rows for n in row)
            }
            for name in sorted(series, key=lambda n: -np.ptp(np.nan_to_num(series[n])))[:10]:
                axes.plot(steps + 1, series[name], ".-", linewidth=1, markersize=3, label=" " + shorten(name, 24))
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8.5)
        bottom.set_xlabel("step")
        bottom.xaxis.get_major_locator().set_params(integer=True)
        return top.figure


def warm_up(ends: np.ndarray, cycle_time: Estimate, warmup: int, final: float, scale: Scale) -> Any:
    cycle_time, final = scale.of(cycle_time), final / scale.size
    with canvas("Warm-up: the cycle time as the run goes on, over all replications", height=3.2) as axes:
        axes.fill_between(ends, cycle_time.low, cycle_time.high, color=BLUE, alpha=0.15, linewidth=0)
        axes.plot(ends, cycle_time.mean, color=BLUE, linewidth=1.2)
        axes.axhline(final, color=INK, linewidth=0.8, label="the estimate")
        axes.axvline(warmup, color=ORANGE, linestyle="--", label=f"end of the warm-up ({warmup:,} cycles)")
        axes.set(xlabel="cycle", ylabel=scale.label("cycle time"))
        axes.legend(loc="best")
        return axes.figure


def gantt(log: EventLog) -> Any:
    """A row for each timed transition. Firings that overlap share its height."""
    end = max((f.due for f in log.firings if f.finished_in is not None), default=0)
    scale = scale_of(log.model, 1, end)
    spans: dict[str, list[tuple[float, float]]] = {name: [] for name in log.model.transitions}
    for firing in (f for f in log.firings if f.start < min(f.due, end)):
        spans.setdefault(log.net.activities[firing.activity].label, []).append(
            (firing.start / scale.size, min(firing.due, end) / scale.size)
        )
    shown = [(name, own) for name, own in spans.items() if own][:_LANES]
    if not shown:
        raise NothingToDrawError("no timed firing has finished.")
    with canvas("The start of one run: when each transition works", height=1.1 + 0.3 * len(shown)) as axes:
        for row, (_, own) in enumerate(shown):
            tracks: list[list[tuple[float, float]]] = []
            for start, stop in own[:_POINTS]:
                track = next((t for t in tracks if sum(t[-1]) <= start * (1 + 1e-9)), None)
                tracks.append([(start, stop - start)]) if track is None else track.append((start, stop - start))
            for index, track in enumerate(tracks):
                axes.broken_barh(
                    track,
                    (row - 0.4 + 0.8 * index / len(tracks), 0.8 / len(tracks)),
                    facecolors=[BLUE, "#67a9cf"],
                    edgecolor="white",
                    linewidth=0.4,
                )
        axes.set_yticks(range(len(shown)), [shorten(name, 30) for name, _ in shown])
        axes.set(xlabel=scale.label("time"), xlim=(0, end / scale.size), ylim=(len(shown) - 0.5, -0.5))
        return axes.figure
