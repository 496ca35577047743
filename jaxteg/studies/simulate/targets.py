"""Holds each design's estimates against the model's constraints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxteg.model.aims import cost_of
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.net import InStretch, Target
from jaxteg.model.rounding import CLOSE, without_rounding_error
from jaxteg.model.space.cases import Part
from jaxteg.stats.intervals import Estimate

MET, MISSED, UNDECIDED = "met", "missed", "undecided"


@dataclass(frozen=True, eq=False)
class Judgement:
    """One comparison of a constraint. Arrays have an entry for each design."""

    text: str
    each: InStretch | None  # if it is one stretch of an `each(…)`
    key: str  # of its measure; empty if it is a constraint on the variables
    overall_key: str  # the same, or for one stretch that of the measure over all stretches
    limits: np.ndarray
    spare: np.ndarray  # by how much the estimate is within the limit
    verdicts: np.ndarray  # empty for a design that does not have the constraint

    @property
    def whole_text(self) -> str:
        return self.each.text if self.each else self.text

    @property
    def relative_spare(self) -> np.ndarray:
        """`spare` as a share of the limit. It is infinite for a design without the constraint."""
        spare = np.nan_to_num(self.spare / np.where(self.limits, abs(self.limits), 1), nan=-np.inf)
        return np.where(self.verdicts == "", np.inf, spare)


def judged(parts: Sequence[Part], estimates: Mapping[str, Estimate], has_failed: np.ndarray) -> tuple[Judgement, ...]:
    """A constraint is met if the whole interval keeps its limit, and missed if no value in the interval does.

    A measure without a value misses where the design `has_failed` to give one, as by a deadlock or an endless queue.
    """
    judgements, size = dict[str, Judgement](), len(has_failed)
    for model, designs, part_rows in parts:
        for structure, chosen in model.parts(designs):
            rows, columns = part_rows[chosen], designs[chosen].columns
            for constraint in structure.constraints:
                if (target := constraint.target) is None:
                    continue
                key = target.measure and model.measure_key(target.measure)
                if target.text not in judgements:
                    blanks = np.full(size, np.nan), np.full(size, np.nan), np.full(size, "", object)
                    overall_key = model.measure_key(target.overall) if target.overall else key
                    judgements[target.text] = Judgement(target.text, constraint.each, key, overall_key, *blanks)
                judgement, limit = judgements[target.text], evaluate(target.limit, columns)
                if key in estimates:
                    value = estimates[key][rows]
                else:  # the variables give it, or the engine does not
                    value = Estimate(*np.full((3, len(rows)), np.nan if key else evaluate(target.subject, columns)))
                verdicts = _verdicts(target, value, limit, has_failed[rows] & (key in estimates))
                verdicts[judgement.verdicts[rows] == MISSED] = MISSED  # by an earlier part of the same text
                judgement.verdicts[rows] = np.where(evaluate(target.applies, columns), verdicts, "")
                judgement.limits[rows], beyond = limit, value.mean - limit
                judgement.spare[rows] = target.sense * beyond if target.sense else -abs(beyond)
    return tuple(judgements.values())


def _verdicts(target: Target, value: Estimate, limit: np.ndarray, has_failed: np.ndarray) -> np.ndarray:
    rounding = CLOSE * abs(limit) * (-1 if target.op in ("<", ">") else 1)
    least = limit - rounding if target.sense >= 0 else -np.inf
    most = limit + rounding if target.sense <= 0 else np.inf
    is_met, is_missed = (value.low >= least) & (value.high <= most), (value.high < least) | (value.low > most)
    if target.op in ("<", ">"):  # a limit of 0 has no rounding to keep it out
        is_missed |= (value.low == limit) & (value.high == limit)
    if target.op == "!=":
        is_met, is_missed = is_missed, is_met
    is_missed |= np.isnan(value.mean) & has_failed
    return np.array([UNDECIDED, MET, MISSED], object)[np.where(is_missed, 2, is_met)]


def overall_verdicts(judgements: Sequence[Judgement]) -> tuple[str, ...] | None:
    """The worst verdict on each design, or None if there are no `judgements`."""
    if not judgements:
        return None
    worst = np.full(len(judgements[0].verdicts), MET, object)
    for verdict in (UNDECIDED, MISSED):
        worst[np.any([judgement.verdicts == verdict for judgement in judgements], 0)] = verdict
    return tuple(worst)


def verdict_keys(judgements: Sequence[Judgement], row: int) -> dict[str, dict[str, str]]:
    """What a design's entry in JSON gains by the constraints."""
    verdicts = {judgement.text: judgement.verdicts[row] for judgement in judgements if judgement.verdicts[row]}
    return {"constraints": verdicts} if judgements else {}


def costs_of(parts: Sequence[Part]) -> np.ndarray | None:
    """Each design's cost, if the model's objective is one."""
    costs = np.empty(sum(len(part.rows) for part in parts))
    for model, designs, rows in parts:
        if (cost := cost_of(model)) is None:
            return None
        costs[rows] = evaluate(cost, designs.columns)
    levels, rows = np.unique(costs, return_inverse=True)
    return np.array([without_rounding_error(level) for level in levels.tolist()], float)[rows]
