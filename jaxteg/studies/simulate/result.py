"""What a simulation returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.formats.results import status_of
from jaxteg.model.errors import suggest
from jaxteg.model.measures import key_of
from jaxteg.model.model import Model
from jaxteg.model.space.batch import NAME
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Estimate, finite_or_none
from jaxteg.studies.estimation.with_data import DataIntervals, data_columns, data_keys
from jaxteg.studies.simulate.targets import MET, Judgement, overall_verdicts, verdict_keys

if TYPE_CHECKING:
    import pandas

    from jaxteg.stats.resampled import Resampled
    from jaxteg.studies.estimation.compound import Formula

NOT_RUN = "not run"


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Estimates for a batch of designs. Arrays have one entry for each design, in the order given.

    Attributes:
        model: The model that was run.
        designs: The designs. `designs[0]` is the first as a dict, and `designs["k"]` is one variable's column.
        names: The designs' names, if they were given any.
        measures: The `Estimate` of each measure, by its text. `result["wip"]` gives one, however it is spaced.
        with_data: For a model with `empirical` or `fitted` times, each measure's `Estimate` with an interval that also
            allows for the size of those samples. It is empty for any other model.
        data_shares: For the main measures, by the name of each such sample: its share of that interval's variance.
        status: "ok", "deadlock", "finished" for a run that ends, or "not run" if the time limit came first.
        overloaded: Whether some queue grows without limit.
        targets: Whether the constraints on measures are all "met", one is "missed", or else "undecided". It is None
            for a model that has none.
        judgements: For each constraint, its limits and its verdicts. `constraints` has just the verdicts.
        costs: The objective, if that is to be minimised and has no measures; or else None.
        unsettled: Whether the run still depended on its start after the longest warm-up.
        may_deadlock: Whether the structure allows a deadlock that no replication met.
        cycles: The cycles that were measured in each replication.
        warmup: The cycles that were discarded before those.
        replications: How many replications there were.
        states: The states of the exact engine's Markov chain, or 0 for a design that was simulated.
        residual: How far the exact engine's solution is from meeting the balance equations.
        confidence: The level of the intervals.
        engine: "maxplus", "event", "exact" or "inventory".
        engine_reason: Why the net or some designs left the max-plus recursion, or why the exact engine was taken.
        firings: The work that was done, in firings of transitions.
        seed: The seed of the random numbers.
        settings: The arguments that shaped the run, as they were given.
        asked: The keys of `measures`, without those that only serve other ones.
        riders: The keys of `measures` that came along unasked.
        warnings: Cautions about the model or the estimates.
        timed_out: Whether the time limit cut the work short.
    """

    model: Model
    designs: Designs
    measures: dict[str, Estimate]
    status: np.ndarray
    cycles: np.ndarray
    warmup: np.ndarray
    replications: np.ndarray
    confidence: float
    engine: str
    engine_reason: str | None
    firings: int
    seed: int
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    unsettled: np.ndarray
    may_deadlock: np.ndarray
    asked: tuple[str, ...]
    riders: frozenset[str]
    overloaded: np.ndarray
    names: tuple[str, ...] | None
    states: np.ndarray
    residual: np.ndarray
    _deadlock: Callable[[int], str] = field(repr=False)
    timed_out: bool = field(default=False, kw_only=True)
    targets: tuple[str, ...] | None = field(default=None, kw_only=True)
    judgements: tuple[Judgement, ...] = field(default=(), kw_only=True)
    costs: np.ndarray | None = field(default=None, kw_only=True)
    with_data: dict[str, Estimate] = field(default_factory=dict, kw_only=True)
    data_shares: dict[str, dict[str, np.ndarray]] = field(default_factory=dict, kw_only=True)
    _data_intervals: DataIntervals | None = field(default=None, kw_only=True, repr=False)

    def __getstate__(self) -> dict[str, object]:
        """For pickle. The reasons for deadlocks are worked out now, since that takes a simulator."""
        reasons = {row: self._deadlock(row) for row in np.flatnonzero(self.status == "deadlock").tolist()}
        state = {part.name: getattr(self, part.name) for part in fields(self)}
        return state | {"_deadlock": reasons.__getitem__, "_data_intervals": None}

    def __len__(self) -> int:
        return len(self.designs)

    def __getitem__(self, measure: str) -> Estimate:
        name = key_of(measure, self.measures)
        if name not in self.measures:
            raise KeyError(f'"{measure}" was not estimated; pass it in `measures`. {suggest(name, self.measures)}')
        return self.measures[name]

    @property
    def constraints(self) -> dict[str, np.ndarray]:
        """By its text, each constraint's verdict on each design. That is empty for a design which does not have it."""
        return {judgement.text: judgement.verdicts for judgement in self.judgements}

    @property
    def cheapest(self) -> int | None:
        """The row of the cheapest design that meets all constraints. Of equals, it has most to spare.

        It is None without such a design, or without costs or targets.
        """
        if self.costs is None or self.targets is None:
            return None
        rows = np.flatnonzero(np.array(overall_verdicts(self.judgements)) == MET)
        spare = np.min([judgement.relative_spare for judgement in self.judgements if judgement.key], 0)
        return int(rows[np.lexsort((-spare[rows], self.costs[rows]))[0]]) if len(rows) else None

    def reason(self, design: int) -> str | None:
        """Why the design in this row deadlocks, or None if it does not."""
        return self._deadlock(range(len(self))[design]) if self.status[design] == "deadlock" else None

    def resampled(self, formula: Formula) -> Resampled | None:
        """A formula of the measures on each resample of the data; None if there are none, or they were not kept."""
        return self._data_intervals.of(formula, self.measures) if self._data_intervals else None

    def to_frame(self) -> pandas.DataFrame:
        """A row per design: its variables, its status, and each measure with `_low` and `_high`."""
        import pandas

        status = "status" if "status" not in self.designs.columns else "run status"
        table = {**({NAME: self.names} if self.names else {}), **self.designs.named_columns(), status: self.status}
        table |= {"overloaded": self.overloaded} if self.overloaded.any() and "overloaded" not in table else {}
        for name, value in self.measures.items():
            table |= value.columns(name)
        table |= data_columns(self.with_data)
        table |= {"targets": np.array(self.targets)} if self.targets and "targets" not in table else {}
        return pandas.DataFrame(table)

    def rows(self) -> Iterator[dict[str, Any]]:
        """Each design's entry under `results` in `to_dict()`."""
        for row, design in enumerate(self.designs):
            yield {
                **({NAME: self.names[row]} if self.names else {}),
                "design": design,
                "status": self.status[row],
                "overloaded": bool(self.overloaded[row]),
                **({"reason": self.reason(row)} if self.status[row] == "deadlock" else {}),
                "measures": {name: value[row].to_dict() for name, value in self.measures.items()},
                **data_keys(self.with_data, self.data_shares, row),
                **({"targets": self.targets[row]} if self.targets else {}),
                **verdict_keys(self.judgements, row),
                **({} if self.costs is None else {"cost": finite_or_none(float(self.costs[row]))}),
                **{key: int(getattr(self, key)[row]) for key in ("cycles", "warmup", "replications")},
                **self._of_chain(slice(row, row + 1)),
            }

    def _of_chain(self, rows: slice) -> dict[str, float]:
        """The states and the residual of the largest Markov chain among these designs, if they were solved."""
        if self.engine != "exact":
            return {}
        return {"states": int(self.states[rows].max()), "residual": float(self.residual[rows].max())}

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        keys = ("engine", "engine_reason", "firings", "seed", "confidence")
        about = {key: getattr(self, key) for key in keys} | self._of_chain(slice(None))
        return {
            "results": list(self.rows()),
            "status": status_of(self.timed_out),
            **about,
            "warnings": list(self.warnings),
        }
