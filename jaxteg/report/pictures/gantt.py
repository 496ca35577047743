"""A stretch of one run, machine by machine."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxteg.model.errors import shorten
from jaxteg.report.pictures import canvas as art
from jaxteg.report.pictures.canvas import STATE_WORDS, NothingToDrawError
from jaxteg.report.text.quantities import scale_of
from jaxteg.studies.sample_path.timeline import StateSpan, Timeline, Track

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS, _TRACKS = 40, 12
_FIRINGS, _MOST_FIRINGS = 25, 100  # on the busiest track: as a rule, and to make room for a repair


def _window(rows: Mapping[str, Sequence[Track]], seeks_repair: bool) -> tuple[float, float]:
    """The start and end of the stretch to draw, which has no more firings than can be told apart.

    It begins at time 0. With `seeks_repair` it is mostly shorter, and lies around the first repair if there is one.
    """
    tracks = [track for row in rows.values() for track in row]
    if not tracks:
        raise NothingToDrawError("no timed firing has begun.")
    end = max(track[-1].end for track in tracks)
    firing = end / max(max(sum(span.state == "working" for span in track) for track in tracks), 1)
    repairs = (span for track in tracks for span in track if span.state == "down")
    if not seeks_repair or (first := min(repairs, key=lambda span: span.start, default=None)) is None:
        return 0.0, min(end, firing * (_FIRINGS if seeks_repair else _MOST_FIRINGS))
    length = float(np.clip(2.5 * (first.end - first.start), _FIRINGS * firing, _MOST_FIRINGS * firing))
    start = max(first.start - length / 4, 0)
    return start, min(start + length, end)


def gantt_chart(timeline: Timeline, seeks_repair: bool = False, until: float = math.inf) -> Figure:
    """The start of a log, or with `seeks_repair` its first repair, up to the time `until` at the latest.

    Each row's height is split among its tracks.
    """
    from matplotlib.patches import Patch

    rows, model = timeline.rows, timeline.model
    start, end = _window(rows, seeks_repair)
    end = min(end, until)
    scale = scale_of(model, 1, end / 2)

    def inside(track: Track) -> list[StateSpan]:
        return [
            span._replace(start=max(span.start, start), end=min(span.end, end))
            for span in track
            if span.end > start and span.start < end
        ]

    shown = {name: [track for track in map(inside, tracks) if track] for name, tracks in list(rows.items())[:_ROWS]}
    names = [shorten(name, 40) for name in shown]
    if cut := len(rows) > _ROWS or any(len(tracks) > _TRACKS for tracks in shown.values()):
        shown = {name: tracks[:_TRACKS] for name, tracks in shown.items()}
    styles = art.state_styles((s.state, s.cause) for tracks in shown.values() for track in tracks for s in track)
    height = art.rows_height(names, 0.3) * (1.1 + 0.12 * (max(map(len, shown.values())) - 1))
    with art.canvas("A stretch of one run", 1.2 + min(height, 12)) as axes:
        for row, tracks in enumerate(shown.values()):
            for index, track in enumerate(tracks):
                bars = [(span.start / scale.size, (span.end - span.start) / scale.size) for span in track]
                place = row - 0.4 + 0.8 * index / len(tracks), 0.8 / len(tracks)
                axes.broken_barh(
                    bars,
                    place,
                    facecolors=[styles[span.state, span.cause][1] for span in track],
                    edgecolor="white",
                    linewidth=0.4,
                )
        art.label_rows(axes, names, 0.3)
        axes.set_xlim(start / scale.size, end / scale.size)
        art.label_x(axes, scale.label("time") + (f"; up to {_ROWS} rows of {_TRACKS} at once" if cut else ""))
        renamed = {STATE_WORDS["off"]: "paused"} if model.line is None else {}
        handles = [
            Patch(color=colour, label=renamed.get(words, words)) for words, colour in dict(styles.values()).items()
        ]
        art.legend_below(axes.figure, [*handles, Patch(facecolor="white", edgecolor=art.FAINT, label="idle")])
        return axes.figure
