"""The integer programmes of a roster: the cover of a staffing, and the step that the slopes of the gaps ask for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.linear_program import LinearProgram, Solution
from jaxteg.analysis.staffing import Staffing, head_counts
from jaxteg.model.expressions.ranges import linear_form
from jaxteg.model.expressions.scope import reads
from jaxteg.model.space.designs import Point
from optimizers.marking.moves import Markings, not_a_marking_problem
from optimizers.problem import Problem

_SECONDS, _NODES = 60, 2000  # for one programme; the nodes end it first, and do so alike on any machine
_UNCOVERED = 1000  # the price of one person too few in an interval, in the price of the dearest shift
_TO_SPARE = 0.08  # of a gap, since a roster that lies on its target cannot be shown to meet it
_MOVE_PENALTY = 0.01  # as a gap, for each count that moves as far as it may
_CHEAPER_BY = 1e-3  # of the price of the cheapest shift


def not_a_roster_problem(problem: Problem) -> str | None:
    """What the roster method needs that the problem lacks, or None if it applies."""
    model = problem.model
    if (missing := not_a_marking_problem(problem)) is not None:
        return missing
    heads = list(head_counts(model).values())
    counts = [value for pool in heads for name in reads(pool, "calendar") for value in model.calendars[name].values]
    if not any(count.leaves("name") for count in counts):
        return "a calendar with `shifts` whose counts are ranges, and `servers` or `resources` that follow it"
    if any(not length.is_number for calendar in model.calendars.values() for length in calendar.lengths):
        return "calendars whose stretches have fixed lengths"
    if any(variable.values for variable in model.variables.values()):
        return "variables with a `min` and a `max`, not with `values`"
    sums = [problem.loss_terms.cost, *heads, *counts, *(constraint.excess for constraint in model.space.constraints)]
    if any(linear_form(formula) is None for formula in sums):
        return "a cost, head counts and limits on the variables that are all linear"
    return None


class Cut(NamedTuple):
    """Requires `weights @ roster <= limit`."""

    weights: np.ndarray
    limit: float


@dataclass(frozen=True)
class Rosters:
    """A problem's designs, with each variable's price and the people whom one more of it puts on duty."""

    space: Markings
    staffing: Staffing
    prices: np.ndarray
    heads: np.ndarray  # by pool, interval and variable

    @classmethod
    def of(cls, problem: Problem) -> Rosters:
        def make() -> Rosters:
            space = Markings.of(problem)
            designs = space.designs(space.low + np.eye(len(space.low) + 1, len(space.low), -1))
            staffing, costs = Staffing(problem.model, designs[0]), problem.loss(designs, {})
            least, *raised = (staffing.on_duty(design) for design in designs)
            return cls(space, staffing, costs[1:] - costs[0], np.stack(raised, -1) - least[..., None])

        return problem.kept("rosters", make)

    @property
    def is_shift(self) -> np.ndarray:
        """Which variables put people on duty."""
        return abs(self.heads).sum((0, 1)) > 0

    @property
    def defaults(self) -> Point:
        return np.array([variable.default for variable in self.space.variables])

    @property
    def least_price(self) -> float:
        return float(min(abs(self.prices[self.prices != 0]), default=1))

    def on_duty(self, roster: Point) -> np.ndarray:
        return self.staffing.on_duty(self.space.designs(roster)[0])

    def _program(self, low: np.ndarray, high: np.ndarray) -> LinearProgram:
        """The rosters within these bounds that the model allows. The first columns are the variables."""
        program, space = LinearProgram(), self.space
        for column, ends in enumerate(zip(np.maximum(low, space.low), np.minimum(high, space.high), strict=True)):
            program.column(f"count_{column}", *ends, whole=True)
        for weights, limit in zip(*space.model.space.linear, strict=True):
            program.row("allowed", enumerate(weights), high=limit)
        return program

    def _roster(self, solution: Solution) -> Point | None:
        return None if solution.values is None else solution.values[: len(self.prices)].round() + 0.0

    def cover(self, staff: np.ndarray) -> Point | None:
        """The cheapest roster with this `staff` by pool and interval, as far as the shifts and their ranges reach.

        The variables that are no shifts keep their defaults. None if the model allows no design.
        """
        space, is_shift, defaults = self.space, self.is_shift, self.defaults
        program = self._program(space.low, space.high)
        program.cost = dict(enumerate(self.prices.clip(min=_CHEAPER_BY * self.least_price)))
        heads = np.vstack([*self.heads, np.eye(len(defaults))[~is_shift]])
        wanted = np.r_[(staff - self.on_duty(space.low)).ravel(), (defaults - space.low)[~is_shift]]
        for weights, count in zip(heads[wanted > 0], (wanted + heads @ space.low)[wanted > 0], strict=True):
            lacking = program.column(f"lacking_{len(program.rows)}")
            program.cost[lacking] = _UNCOVERED * (abs(self.prices).max() or 1)
            program.row("cover", [*enumerate(weights), (lacking, 1)], low=count)
        return self._roster(program.solve(_SECONDS, mip_max_nodes=_NODES))

    def next_roster(
        self, roster: Point, gaps: np.ndarray, slopes: np.ndarray, cuts: list[Cut], to_beat: Point
    ) -> tuple[Point, float] | None:
        """The cheapest roster nearby whose gaps the `slopes` close with a little to spare, and its largest gap.

        Among those of that cost it is the one with the most to spare. If none closes the gaps, it is the one that
        comes nearest. It must be cheaper than `to_beat`, unless that is empty.

        The slopes are trusted for a change in a head count of about its square root, as a queue's own scale is.
        """
        on_duty = self.on_duty(roster)
        reach = np.ceil(1 + np.sqrt(np.maximum(roster.clip(min=0), on_duty.max() * self.is_shift)))
        program = self._program(roster - reach, roster + reach)
        heads, first = np.unique(self.heads.reshape(-1, len(roster)), axis=0, return_index=True)
        for weights, change in zip(heads, np.ceil(1 + np.sqrt(on_duty.ravel()[first].clip(min=0))), strict=True):
            program.row("trusted", enumerate(weights), weights @ roster - change, weights @ roster + change)
        for cut in cuts:
            program.row("cut", enumerate(cut.weights), high=cut.limit)
        if len(to_beat):
            step = max(_CHEAPER_BY * self.least_price, self.space.problem.tolerance or 0)
            program.row("cheaper", enumerate(self.prices), high=self.prices @ to_beat - step)
        gap_column = program.column("largest_gap", -np.inf, -_TO_SPARE)
        for gap, weights in zip(gaps, slopes, strict=True):
            program.row("gap", [*enumerate(weights), (gap_column, -1)], high=weights @ roster - gap)
        program.cost = dict(enumerate(self.prices))
        if (cheapest := self._roster(program.solve(_SECONDS, mip_max_nodes=_NODES))) is not None:
            program.row("as_cheap", enumerate(self.prices), high=self.prices @ cheapest)
        program.cost, program.high[gap_column] = {gap_column: 1}, np.inf
        for column, count in enumerate(roster):
            moved = program.column(f"moved_{column}")
            program.cost[moved] = _MOVE_PENALTY / reach[column]
            for sign in (1, -1):
                program.row("moved", [(moved, 1), (column, sign)], low=sign * count)
        start = None if cheapest is None else dict(enumerate(cheapest))
        nearest = self._roster(program.solve(_SECONDS, start, mip_max_nodes=_NODES))
        return None if nearest is None else (nearest, float((gaps + slopes @ (nearest - roster)).max()))
