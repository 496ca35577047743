"""Writes a discovered model for people to edit, and its measured times as a table beside it."""

from __future__ import annotations

import csv
import io
import json
import re
import textwrap
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import count, zip_longest

import numpy as np

from jaxteg.data.hours import Hours
from jaxteg.formats.tables.headings import parse_heading
from jaxteg.formats.tables.stamps import DAY
from jaxteg.formats.yaml_file import yaml_text
from jaxteg.model.units import TIME, readable_unit

_MOST_TIMES, _MOST_COLUMNS = 2000, 60  # in the table
_STEADY = 0.0025  # a squared coefficient of variation, below which a time is a constant
_FILE = "<the table of times>"  # until the model is saved
_SHARE_STEPS = 10_000  # in 100%


def percentages(counts: Iterable[float]) -> list[str]:
    """Shares that add up to just 100%, of which none is 0 unless its count is."""
    weights = np.array(list(counts), float)
    steps = np.maximum(np.rint(_SHARE_STEPS * weights / weights.sum()), weights > 0)
    steps[steps.argmax()] += _SHARE_STEPS - steps.sum()
    return [f"{100 * step / _SHARE_STEPS:g}%" for step in steps]


def _empirical(title: str) -> str:
    return f'empirical("{_FILE}", column="{title}")'


class ModelText:
    """Takes times as a log has them, and writes them in the unit that suits the `usual_time`, if that has one."""

    def __init__(self, usual_time: float | None, resolution: float) -> None:
        self.unit = None if usual_time is None else readable_unit(usual_time, TIME, "s")
        self.size, self.resolution = self.unit.size("s") if self.unit else 1.0, resolution
        self.columns: dict[str, np.ndarray] = {}
        self._comments: dict[str, str] = {}  # by the text of a delay
        self._is_thinned = self._is_full = False

    def heading(self) -> dict[str, str]:
        return {"time_unit": self.unit.name} if self.unit else {}

    @staticmethod
    def distinct(names: list[str], taken: Collection[str]) -> list[str]:
        """The names, with a number after any that is `taken` or comes again."""
        used, result = {name.casefold() for name in taken}, []
        for name in names:
            numbered = (f"{name} {number}" if number > 1 else name for number in count(1))
            result.append(next(new for new in numbered if new.casefold() not in used))
            used.add(result[-1].casefold())
        return result

    def by_moments(self, mean: float, squared_cv: float) -> str | float:
        mean = float(f"{mean / self.size:.5g}")
        if squared_cv < _STEADY:
            return mean
        shape = max(1 / squared_cv, 0.01)
        return (
            f"exponential(mean={mean})"
            if squared_cv == 1
            else f"gamma(shape={shape:.4g}, scale={mean / float(f'{shape:.4g}'):.5g})"
        )

    def delay(self, times: np.ndarray, title: str) -> str | float:
        """A constant if the times differ only by the log's rounding, and else a column of the table."""
        squared_cv = float(times.var() / max(times.mean(), 1e-300) ** 2)
        if np.ptp(times) <= 1e-6 * times.mean() or (np.ptp(times) <= 1.01 * self.resolution and squared_cv < _STEADY):
            return self.by_moments(float(times.mean()), 0)
        if len(self.columns) == _MOST_COLUMNS:
            self._is_full = True
            return self.by_moments(float(times.mean()), squared_cv)
        title = " ".join(re.findall(r"\w+", title))[:60].strip()
        if not title[:1].isalpha() or parse_heading(title).title != title or parse_heading(title).units:
            title = f"times of {title} here"  # so that the heading is read as no number and no unit
        (title,) = self.distinct([title], self.columns)
        self.columns[title] = self._thinned(times) / self.size
        mean, sd = times.mean() / self.size, times.std() / self.size
        self._comments[_empirical(title)] = f"{len(times):,} times: mean {mean:.4g}, sd {sd:.3g}"
        return _empirical(title)

    def _thinned(self, times: np.ndarray) -> np.ndarray:
        """Of too many times, the means of equal slices of their distribution, in a random order."""
        if len(times) <= _MOST_TIMES:
            return times
        self._is_thinned, cuts = True, np.linspace(0, len(times), _MOST_TIMES + 1)
        sums = np.interp(cuts, np.arange(len(times) + 1), np.append(0, np.sort(times).cumsum()))
        return np.random.default_rng(len(self.columns)).permutation(np.diff(sums) / cuts[1])

    def notes(self) -> Iterator[str]:
        if self._is_thinned:
            yield (
                f"A column keeps {_MOST_TIMES:,} times that stand for all, so intervals given the data are wider than "
                "they need be."
            )
        if self._is_full:
            yield f"Past {_MOST_COLUMNS} columns, times are gamma distributions with their mean and spread."

    @staticmethod
    def shifts(hours: Hours) -> dict[str, object]:
        def written(seconds: float) -> str:
            whole_hours, minutes = divmod(round(seconds / 60), 60)
            if hours.period == DAY:
                return f"{whole_hours}:{minutes:02}"
            return f"{whole_hours // 24} day + {whole_hours % 24} h" + f" {minutes} min" * bool(minutes)

        spans = [[written(begin), written(end)] for begin, end in hours.spans]
        return {"period": "1 week" if hours.period > DAY else "24 h", "shifts": {"work": {"hours": spans}}}

    def table(self) -> bytes:
        text = io.StringIO()
        cells = ([f"{time:.6g}" for time in times] for times in self.columns.values())
        headings = [f"{title} [{self.unit}]" if self.unit else title for title in self.columns]
        csv.writer(text, lineterminator="\n").writerows([headings, *zip_longest(*cells, fillvalue="")])
        return text.getvalue().encode()

    def with_listed_times(self, keys: Mapping[str, object]) -> dict[str, object]:
        """The keys of a model that needs no table."""
        text = json.dumps(keys)
        for title, times in self.columns.items():
            listed = ", ".join(f"{time:.6g}" for time in times)
            text = text.replace(json.dumps(_empirical(title)), f'"empirical([{listed}])"')
        return dict(json.loads(text))

    def model(self, keys: Mapping[str, object], remarks: Iterable[str], times_file: str) -> str:
        """The file, with the `remarks` as comments at its top, and one beside each column of times."""
        lines = [
            line
            for remark in remarks
            for line in textwrap.wrap(remark, 116, initial_indent="# ", subsequent_indent="#   ")
        ]
        for line in yaml_text(keys, is_inline=lambda path: path[-1] in ("next", "hours", "arrival_rate")).splitlines():
            comments = (comment for text, comment in self._comments.items() if line.rstrip("'").endswith(text))
            lines.append("  # ".join([line, *comments]))
        return "\n".join(lines).replace(f'empirical("{_FILE}"', f'empirical("{times_file}"') + "\n"
