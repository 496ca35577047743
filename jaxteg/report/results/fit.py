"""The result of `fit` as people read it."""

from __future__ import annotations

import json
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxteg.data.fits import CALENDAR, Fits
from jaxteg.formats.results import provenance
from jaxteg.model.errors import counted
from jaxteg.report.pages.page import Page, Saved, Section
from jaxteg.report.pictures.fits import arrivals_picture, fits_picture
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.text.layout import Block, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IN_A_LINE = 4
_AS_GOOD = 2  # a difference in AIC that says nothing


def _lines(pairs: list[list[str | int]]) -> list[str]:
    """A list of pairs in YAML, a few to a line."""
    texts = [f"[{length}, {rate}]" for length, rate in pairs]
    lines = [", ".join(texts[first : first + _IN_A_LINE]) for first in range(0, len(texts), _IN_A_LINE)]
    return ("[" + ",\n ".join(lines) + "]").splitlines()


@with_inherited_attributes
class FitResult(Saved, Fits):
    """The answer of `fit`. Its `fits` lists each `delay` as text, with its `mean` and its `aic`; the best first.

    Examples:
        >>> jaxteg.fit([4.1, 5.2, 4.8, 6.0, 5.5, 4.4], family="normal").fits[0]["delay"]
        'normal(mean=5, sd=0.6455)'
    """

    def heading(self) -> str:
        return self.title

    def input_files(self) -> Collection[Path]:
        return [self.file] if self.file else []

    def about(self) -> dict[str, Any]:
        return provenance(
            None, None, {name: value for name, value in self.options._asdict().items() if value is not None}
        )

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return super().to_dict() | {"statement": self.headline()}

    def _time(self, value: float) -> str:
        return f"{value:.4g} {self.unit or ''}".strip()

    def _call(self, name: str) -> str:
        """How a model names the same column."""
        keys = ("column", "sheet", "unit", "decimal", "skip", *(("family", "censored") if name == "fitted" else ()))
        given = {f"{key}=": value for key in keys if (value := getattr(self.options, key))}
        arguments = {"": self.file.as_posix() if self.file else "FILE"} | given
        return f"{name}({', '.join(key + json.dumps(value, ensure_ascii=False) for key, value in arguments.items())})"

    def headline(self) -> str:
        if self.arrivals:
            rates, period = self.arrivals.rates, "week" if len(self.arrivals.means) > 1 else "day"
            return (
                f"The arrivals follow the time of the {period}, from {rates[rates > 0].min():.4g} to {rates.max():.4g} "
                "per h while there are any."
            )
        best = self.candidates[0]
        if not self.none_fits:
            return f"{'The' if self.options.family else 'The best'} fit is {best.fit.text(self.unit)}."
        which = f"The {best.fit.family} family does not fit" if self.options.family else "No family fits"
        is_usable = self.observations and not self.observations.is_censored.any() and not self.are_gaps
        better = f" Use the times themselves: {self._call('empirical')}." if is_usable else ""
        return f"{which}: the share of times below some value is off by {100 * best.distance:.0f} points.{better}"

    def _about_the_data(self) -> str:
        if self.arrivals:
            return f"{counted(len(self.arrivals.counts), 'day')}, in stretches of {self.arrivals.step / 60:g} min."
        assert self.observations is not None
        times, censored = self.observations.times, int(self.observations.is_censored.sum())
        words = counted(len(times), "gap" if self.are_gaps else "time") + " between arrivals" * self.are_gaps
        spread = f"a mean of {self._time(times.mean())} and a standard deviation of {self._time(times.std(ddof=1))}"
        words += f", of which {censored:,} had not ended" if censored else f", with {spread}"
        return f"{words}, from {self._time(times.min())} to {self._time(times.max())}."

    def _details(self) -> list[Block]:
        if self.arrivals:
            start = "a Monday's midnight" if len(self.arrivals.means) > 1 else "midnight"
            pasted = f"calendars:\n  {CALENDAR}:\n" + "\n".join(f"    {line}" for line in _lines(self.arrivals.pairs()))
            arrivals = f"`arrivals: {self.fits[0]['delay']}`"
            return [f"Add this to a model that has a `time_unit`, with {arrivals}. Time 0 is {start}.", pasted]
        least = self.candidates[0].aic
        rows = [
            [fit.text(self.unit), f"{fit.mean:.4g}", f"{fit.sd:.3g}", f"{aic - least:.1f}", "yes" if is_close else "no"]
            for fit, aic, _, is_close in self.candidates
        ]
        blocks: list[Block] = [Table(["delay", "mean", "sd", "AIC over the best", "fits"], rows, 1, is_ordered=True)]
        if len(rows) > 1 and self.candidates[1].aic - least < _AS_GOOD:
            blocks.append(f"The data cannot tell apart fits whose AIC differs by less than {_AS_GOOD}.")
        if self.file and not self.are_gaps and not self.none_fits:
            blocks.append(
                f"Paste a delay, or write {self._call('fitted')}. Results then allow for the size of the sample."
            )
        return blocks

    def blocks(self) -> list[Block]:
        return [f"{self.title}\n{self._about_the_data()}", self.headline(), *self._details()]

    def plot(self) -> Figure:
        """The histogram with the three best fits, and the Q–Q plot of the best. For a calendar, its rates."""
        if self.arrivals:
            return arrivals_picture(self.title, self.arrivals)
        assert self.observations is not None
        return fits_picture(self.title, self.observations.by_ending, [one.fit for one in self.candidates], self.unit)

    def page(self) -> Page:
        return Page(
            [self._about_the_data()],
            [Section("The data and the fit", self.plot), Section("What to write", blocks=self._details)],
        )
