"""The section of a report that plays one run of a line, or those of two designs side by side.

The counts go into the page as numbers, and `replay.js` paints them on the drawing. Time is counted in ticks.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from jaxteg.model.model import Model
from jaxteg.model.units import Unit
from jaxteg.report.pages.line_view import LineView
from jaxteg.report.pages.page import Section
from jaxteg.report.pictures import canvas as art
from jaxteg.report.pictures.canvas import NothingToDrawError
from jaxteg.report.pictures.stage import stage
from jaxteg.report.text.quantities import scale_of
from jaxteg.studies.sample_path.log import is_logged_in_steps
from jaxteg.studies.sample_path.scene import Count, Scene, StationScene, scene_of
from jaxteg.studies.sample_path.timeline import Timeline

TICKS = 1_000_000  # in a whole replay
_EVENTS, _EVENTS_IF_STEPPED = 24_000, 4000  # the most of one run, in a replay or a Gantt chart
_INSTANTS = 2000  # among which the still is chosen, clear of the run's start and end
_LONGEST, _SHORTEST = 1800, 8  # seconds that a whole replay takes: at the usual speed, and at the highest
_PARTS_PER_SECOND, _FASTER = 1, 4  # at the usual speed, unless that takes too long; and from one speed to the next
_UNSCROLLED = 60  # stations; a longer line scrolls in a box of its own
_IDLE, _OFF = ("starved", ""), ("off", "")


class Run(NamedTuple):
    line: LineView
    timeline: Timeline
    is_whole: bool  # whether the run has come to its end, so that its last state holds for ever


def most_drawn_events(model: Model) -> int:
    return _EVENTS_IF_STEPPED if is_logged_in_steps(model) else _EVENTS


def replay_section(runs: Callable[[], Mapping[str, Run]], of: str = "") -> Section:
    """`runs` gives one run or two, by their titles."""

    def words() -> list[str]:
        same = " Both designs meet the same random numbers." * (len(runs()) > 1)
        return [
            f"This is one run, stopped at a busy moment. Others differ, and the figures above come from many.{same}",
            "The dots are the parts that wait, with their number above; in a long queue each stands for several. The "
            "bar shows the states of a station's machines or people. An orange frame marks the bottleneck.",
        ]

    return Section(f"Watch it run{of}", blocks=words, markup=lambda: _replay(runs()))


def _in_ticks(count: Count, end: float) -> list[int]:
    """For each change up to the time `end`: the ticks since the last one, and the new value."""
    ticks = np.ceil(count.times[count.times <= end] * (TICKS / end) - 1e-6).astype(int)
    is_last = np.diff(ticks, append=TICKS + 1) > 0  # of its tick
    ticks, values = ticks[is_last], count.values[: len(is_last)][is_last]
    is_new = np.diff(values, prepend=0) != 0
    return np.column_stack([np.diff(ticks[is_new], prepend=0), values[is_new]]).ravel().tolist()


def _speeds(model: Model, end: float, parts: int) -> dict[str, float]:
    """The ticks per second, by their words. The second is the usual one."""
    real_time, speeds = Unit("s").size(model.time_unit) if model.time_unit else 0, dict[str, float]()
    usual = min(max(_PARTS_PER_SECOND * end / max(parts, 1), end / _LONGEST, real_time), end / (2 * _SHORTEST))
    for speed in usual * float(_FASTER) ** np.arange(-1, 4):
        scale = scale_of(model, 1, speed)
        rounded = float(f"{speed / scale.size:.1g}") * scale.size
        words = scale.number(rounded) if model.time_unit else f"time +{scale.number(rounded)}"
        speeds |= {f"{words} per second": rounded * TICKS / end} if speed <= end / _SHORTEST else {}
    return speeds


def _controls(speeds: dict[str, float], first: int, still: int) -> Element:
    bar = Element("div", {"class": "controls"})
    SubElement(bar, "button", type="button").text = "Play"
    choice = SubElement(bar, "select", {"aria-label": "speed"})
    for position, (words, speed) in enumerate(speeds.items()):
        SubElement(choice, "option", {"selected": ""} if position == 1 else {}, value=f"{speed:.6g}").text = words
    SubElement(
        bar, "input", {"aria-label": "time"}, type="range", min=str(first), max=str(TICKS), step="any", value=str(still)
    )
    SubElement(bar, "output")
    return bar


def _legend(styles: Mapping[tuple[str, str], tuple[str, str]]) -> Element:
    legend = Element("p", {"class": "legend"})
    for words, colour in dict(styles.values()).items():
        SubElement(legend, "span", style=f"border-color:{colour}").text = words
    return legend


def _replay(runs: Mapping[str, Run]) -> str:
    if not all(run.timeline.has_stations and run.timeline.end > 0 and run.line.stations for run in runs.values()):
        raise NothingToDrawError("a replay needs a `line` that runs.")
    scenes, model = [scene_of(run.timeline) for run in runs.values()], next(iter(runs.values())).timeline.model
    ends = [run.timeline.end for run in runs.values() if not run.is_whole]
    end = min(ends, default=max(run.timeline.end for run in runs.values()))
    seen = (state for scene in scenes for station in scene.stations for state in station.states)
    has_hours = any(
        len(station.is_off.times) or len(station.machines.times) > 1 for s in scenes for station in s.stations
    )
    styles = art.state_styles([*seen, _IDLE, *[_OFF] * has_hours])

    def of_station(station: StationScene, room: str | None) -> dict[str, object]:
        counts = {key: _in_ticks(count, end) for key, count in station._asdict().items() if key != "states"}
        states = [
            [*styles[state], _in_ticks(station.states[state], end)] for state in styles if state in station.states
        ]
        return counts | {"states": states, "room": int(float(room)) if room and room != "∞" else None}

    def of_run(run: Run, scene: Scene) -> dict[str, object]:
        stations = list(map(of_station, scene.stations, (drawn.buffer for drawn in run.line.stations)))
        return {"stations": stations, "counters": [[words, _in_ticks(n, end)] for words, n in scene.counters.items()]}

    starts = (
        count.times[0]
        for scene in scenes
        for station in scene.stations
        for (state, _), count in station.states.items()
        if state == "working"
    )
    first = int(min(starts, default=0) * TICKS / end) % TICKS  # so that the night before the first shift is passed over
    instants = np.linspace(
        first + (TICKS - first) // 10, first + (TICKS - first) * 3 // 4, _INSTANTS, endpoint=False, dtype=int
    )
    at = instants * end / TICKS
    parts = sum(count.at(at) for station in scenes[0].stations for count in (station.waiting, *station.states.values()))
    data = {
        "tick": end / TICKS / (Unit("s").size(model.time_unit) if model.time_unit else 1),
        "inSeconds": model.time_unit is not None,
        "idle": styles[_IDLE],
        "off": art.state_styles([_OFF])[_OFF],
        "runs": list(map(of_run, runs.values(), scenes)),
    }
    replay = Element("div", {"class": "replay", "data-replay": json.dumps(data, separators=(",", ":"))})
    finished = int(scenes[0].counters["finished"].at(np.array(end)))
    replay.append(_controls(_speeds(model, end, finished), first, int(instants[np.argmax(parts)])))
    sides = SubElement(replay, "div", {"class": "runs long" if len(scenes[0].stations) > _UNSCROLLED else "runs"})
    widths = {"wide": art.WIDE, "narrow": art.NARROW} if len(runs) == 1 else {"any": art.WIDE / 2}
    for title, run in runs.items():
        side = SubElement(sides, "div", {"class": "run"})
        SubElement(side, "h3").text = title if len(runs) > 1 else ""
        SubElement(side, "p", {"class": "counters"})
        for kind, width in widths.items():
            with art.on_page(width):
                figure = SubElement(side, "figure", {"class": kind, "role": "img", "aria-label": f"The line {title}"})
                figure.append(stage(run.line.stations, run.line.routes))
    replay.append(_legend(styles))
    return tostring(replay, "unicode", method="html")
