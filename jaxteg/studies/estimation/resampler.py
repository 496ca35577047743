"""Runs designs on resamples of their measured times, to see how much the size of the samples leaves open.

Each replication of one batch has its own resample of every input. A *reference* batch takes the same draws from the
samples themselves. The two have nearly the same noise and the same bias from their start, so short runs will do.

A fitted delay is resampled from its times too, and half of its resamples carry the difference between the fit and the
times, so that a wrong family widens the interval.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.theory import Theory
from jaxteg.analysis.time_scales import TimeScales
from jaxteg.kernels.choice import simulator_for
from jaxteg.kernels.interface import Ratio, RunOptions, Simulator, samples_of
from jaxteg.model.delays import ResampledTimes, Term, Variate
from jaxteg.model.expressions.tree import ONE, Expr
from jaxteg.model.inputs import inputs_of, with_inputs
from jaxteg.model.measures import Measure
from jaxteg.model.model import Model
from jaxteg.model.space.designs import Designs
from jaxteg.stats.bootstrap import RESAMPLES, resampled_tables
from jaxteg.stats.resampled import ByResample, Resampled, paired
from jaxteg.studies.estimation.compound import Formula
from jaxteg.studies.estimation.lengthening import lengthen
from jaxteg.studies.estimation.runs import MeasuredRun, Warm, finite_totals

_LEAST_CYCLES = 512, 1280  # of a replication with its warm-up: if that is short, and if it is long
_LEAST_IN_A_SWEEP, _FEW_DESIGNS = 320, 16
_WARMUP_SHARES = 0.2, 0.5  # the least and the most
_LONG_FINITE_RUN = 1000  # cycles, from which one replication will do for a resample
_FINITE_GROWTH, _MOST_FINITE_REPLICATIONS = 4, 128  # of each resample
_MOST_NOISE = 0.2  # of the variance over the resamples, before their runs are long enough
_LEAST_SIGNAL = 0.25  # of that variance: no more than the rest is taken out as noise
_NEGLIGIBLE = 0.0005  # a relative spread that no longer run need make sharper
_SECONDS = 1  # at the kernel's nominal speed, past which the runs of all designs are not lengthened
_MOST_FEATURES = 64


class _Models(NamedTuple):
    """One model, with three kinds of stand-ins for its inputs."""

    resampled: Model
    reference: Model
    scaled: Theory  # of the model whose inputs are each multiplied by a column of `scales`
    scales: dict[str, np.ndarray]  # each resample's mean, over that of its sample
    features: np.ndarray  # (resamples, inputs, 1 or 2): each resample's mean, and with few inputs its spread


@lru_cache(maxsize=4)
def _models(model: Model, seed: int) -> _Models:
    resampled, reference, scaled, scales, features = {}, {}, {}, {}, []
    for position, (_, source) in enumerate(inputs_of(model)):
        (sample, resamples), name = resampled_tables(source, seed), f"scale of input {position}"
        variate = Variate("empirical", data=tuple(sample[0].tolist()))
        resampled[source] = Term(ONE, replace(variate, resamples=ResampledTimes(resamples)))
        repeated = np.broadcast_to(sample, resamples.shape)
        reference[source] = Term(ONE, replace(variate, resamples=ResampledTimes(repeated)))
        scaled[source], scales[name] = Term(Expr("name", value=name), variate), resamples.mean(1) / sample.mean()
        features.append([resamples.mean(1), resamples.std(1) / resamples.mean(1)])
    models = [with_inputs(model, terms.__getitem__) for terms in (resampled, reference, scaled)]
    by_resample = np.transpose(features, (2, 0, 1))[..., : 2 if 2 * len(features) <= _MOST_FEATURES else 1]
    return _Models(models[0], models[1], Theory(models[2]), scales, by_resample)


@dataclass(frozen=True)
class Resamples:
    """The kernel's measures of some designs, on each resample and on the samples themselves."""

    designs: Designs
    values: dict[str, ByResample]
    centres: dict[str, np.ndarray]  # on the samples themselves
    features: np.ndarray  # of the inputs, for `Resampled.shares`
    has_fits: bool

    def of(self, formula: Formula, means: Mapping[str, np.ndarray]) -> Resampled:
        """The formula over the resamples, about its value at the better estimates `means` of the model as it stands."""
        means = {name: np.where(np.isnan(means[name]), np.inf, means[name]) for name in formula.measures}
        moved = {name: _moved(self.values[name], self.centres[name], means[name]) for name in means}
        centres = {name: self.centres[name] for name in means} if self.has_fits else means
        with np.errstate(all="ignore"):
            value, values, centre = (formula.value(self.designs, part) for part in (means, moved, centres))
            value = np.broadcast_to(value, len(self.designs))
            return Resampled(value, np.broadcast_to(values, (RESAMPLES, len(value))), centre - value)


def _moved(values: ByResample, centre: np.ndarray, mean: np.ndarray) -> ByResample:
    """The `values` about `mean` in place of `centre`, if that is finite."""
    with np.errstate(all="ignore"):
        moved = np.where((centre > 0) & (mean > 0), values * (mean / centre), values + (mean - centre))
    return np.where(np.isfinite(mean), moved, values)


class _Runs(NamedTuple):
    """The ratios of the resampled batch and of its reference so far, and how to get better ones."""

    ratios: list[dict[str, Ratio]]
    longer: Callable[[], _Runs] | None
    firings: int


class Resampler:
    """Runs the designs of a simulator on resamples. The same seed gives all designs the same ones."""

    def __init__(self, simulator: Simulator, judged: Collection[str], total_designs: int) -> None:
        """The runs are made long enough for the `judged` measures, in a time that `total_designs` share."""
        self.setup, self.judged, self.total_designs = simulator.setup, judged, total_designs
        self.engine = "event" if simulator.name == "event" else "auto"

    @cached_property
    def _models(self) -> _Models:
        return _models(self.setup.model, self.setup.seed)

    @cached_property
    def _simulators(self) -> list[Simulator]:
        models = self._models.resampled, self._models.reference
        return [simulator_for(replace(self.setup, model=model, is_resampled=True), self.engine) for model in models]

    def steady(self, designs: Designs, options: RunOptions, warmup: int, cycles: int, may_lengthen: bool) -> Resamples:
        """Of the long run. The first runs take about as many cycles as one with these `options` and lengths."""
        least = int(np.clip(warmup / _WARMUP_SHARES[0], *_LEAST_CYCLES))
        least = least if self.total_designs <= _FEW_DESIGNS else _LEAST_IN_A_SWEEP
        length = max(options.replications * (warmup + cycles) // (2 * RESAMPLES), least)
        warmup = int(np.clip(warmup, *np.multiply(_WARMUP_SHARES, length)))
        options = replace(options, replications=RESAMPLES, expected_cycles=length, whole_periods=True, precise=False)
        rows, began = np.arange(len(designs)), self.setup.meter.firings

        def read(runs: list[MeasuredRun]) -> _Runs:
            longer = (lambda: read([run.doubled() for run in runs])) if may_lengthen else None
            return _Runs([run.ratios for run in runs], longer, 2 * (self.setup.meter.firings - began))

        blank = TimeScales.blank(len(rows)), np.zeros(len(rows))
        starts = (Warm(rows, simulator.start(designs, options), warmup, *blank) for simulator in self._simulators)
        first = read([MeasuredRun.first(warm, (length - warmup) // 2 * 2, 2, may_lengthen) for warm in starts])
        resamples = self._lengthened(designs, first)
        self._mark_overloads(resamples)
        return resamples

    def finite(
        self, designs: Designs, options: RunOptions, cycles: int | None, warmup: int | None, made: float
    ) -> Resamples:
        """Of runs that end, after about `made` cycles. Each resample has several replications if they are short."""

        def run(each: int) -> _Runs:
            began, lanes = self.setup.meter.firings, replace(options, replications=each * RESAMPLES)
            ratios = [finite_totals(simulator, designs, lanes, cycles, warmup).ratios for simulator in self._simulators]
            longer = (lambda: run(_FINITE_GROWTH * each)) if 1 < each < _MOST_FINITE_REPLICATIONS else None
            return _Runs(ratios, longer, _FINITE_GROWTH * (self.setup.meter.firings - began))

        return self._lengthened(designs, run(1 if made >= _LONG_FINITE_RUN else 2))

    def _lengthened(self, designs: Designs, first: _Runs) -> Resamples:
        budget = _SECONDS * self._simulators[0].speed * len(designs) / self.total_designs

        def is_enough(runs: _Runs) -> bool:
            names = runs.ratios[0].keys() & self.judged
            if runs.longer is None or runs.firings > budget:
                return True
            return all((_denoised(name, runs.ratios).noise <= _MOST_NOISE).all() for name in names)

        ratios = lengthen(first, is_enough, lambda runs: runs.longer() if runs.longer else runs).ratios
        denoised = {name: _denoised(name, ratios) for name in ratios[0]}
        has_fits = any(found.source.fit for found in inputs_of(self.setup.model))
        values = {name: measure.values for name, measure in denoised.items()}
        centres = {name: measure.centre for name, measure in denoised.items()}
        return Resamples(designs, values, centres, self._models.features, has_fits)

    def _mark_overloads(self, resamples: Resamples) -> None:
        """Make a queue's measures infinite on the resamples that overload it. A short run would show a finite one.

        Theory takes a while for each resample. So they are ranked by a queue, and the first that overloads is bisected.
        """
        model, designs, scales = self.setup.model, resamples.designs, self._models.scales
        behind = {name: places for name in resamples.values if (places := model.places_behind(name))}
        growing = [name for name in behind if Measure.named(name).overall.kind != "within"]
        if not growing:
            return
        ranked = resamples.values[max(growing, key=lambda name: len(behind[name]))].argsort(0)

        def overloads(rows: np.ndarray, ranks: np.ndarray) -> dict[str, np.ndarray]:
            columns = {name: scale[ranked[ranks, rows]] for name, scale in scales.items()}
            some = designs[rows]
            return self._models.scaled.overloaded(replace(some, columns=some.columns | columns), {})

        rows = np.arange(len(designs))
        low, high = np.zeros(len(rows), int), np.full(len(rows), RESAMPLES - 1)
        at_worst = overloads(rows, high)
        rows = rows[_any(at_worst.values(), len(rows))]
        while len(open_rows := rows[low[rows] < high[rows]]):
            middle = (low[open_rows] + high[open_rows]) // 2
            is_over = _any(overloads(open_rows, middle).values(), len(middle))
            high[open_rows[is_over]], low[open_rows[~is_over]] = middle[is_over], middle[~is_over] + 1
        for name in growing:
            grows = _any((at_worst[place] for place in behind[name] if place in at_worst), len(designs))
            resamples.values[name][grows & (ranked.argsort(0) >= high)] = np.inf


def _any(flags: Iterable[np.ndarray], size: int) -> np.ndarray:
    return np.asarray(np.any([np.zeros(size, bool), *flags], 0))


class _Denoised(NamedTuple):
    values: ByResample
    centre: np.ndarray
    noise: np.ndarray  # the share of the variance over the resamples that was due to the shortness of their runs


def _denoised(name: str, ratios: list[dict[str, Ratio]]) -> _Denoised:
    """A measure on each resample, with the noise taken out that the reference and the two halves of the runs show."""
    resampled, reference = (_by_resample(ratio[name]) for ratio in ratios)
    pieces = resampled[0].shape[1]

    def controlled(part: slice) -> tuple[ByResample, np.ndarray]:
        values, control = (_values(name, [side[:, part] for side in ratio]) for ratio in (resampled, reference))
        with np.errstate(invalid="ignore"):
            centre = np.nansum(control, 0) / np.isfinite(control).sum(0)
        return paired(*(np.where(np.isfinite(part), part, centre) for part in (values, control))), centre

    values, centre = controlled(slice(None))
    if pieces == 1:
        return _Denoised(values, centre, np.zeros(len(centre)))
    first, second = (controlled(half)[0] for half in (slice(pieces // 2), slice(pieces // 2, None)))
    is_positive = (np.minimum(first, second) > 0).all(0) & (values > 0).all(0)
    with np.errstate(all="ignore"):
        whole, first, second = (
            np.where(is_positive, np.log(v / centre), v / centre - 1) for v in (values, first, second)
        )
        noise = np.nan_to_num((first - second).var(0) / (first + second).var(0)).clip(max=1 - _LEAST_SIGNAL)
        shrunk = whole * np.sqrt(1 - noise)
        values = np.where(centre > 0, centre * np.where(is_positive, np.exp(shrunk), 1 + shrunk), values)
        return _Denoised(values, centre, np.where(whole.std(0) > _NEGLIGIBLE, noise, 0))


def _by_resample(ratio: Ratio) -> list[np.ndarray]:
    """The sums with a row for each design and resample, and a column for each segment and replication of that."""
    sides = (side.reshape(len(side), -1, RESAMPLES) for side in np.broadcast_arrays(*ratio))
    return [side.swapaxes(1, 2).reshape(-1, side.shape[1], 1) for side in sides]


def _values(name: str, sums: list[np.ndarray]) -> ByResample:
    return samples_of({name: (sums[0], sums[1])})[name].mean.reshape(-1, RESAMPLES).T
