"""A mixed-integer linear programme with named rows and columns, solved by HiGHS."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxteg.model.errors import InputError
from jaxteg.model.rounding import CLOSE, VERY_CLOSE

if TYPE_CHECKING:
    from highspy import Highs

Terms = Iterable[tuple[int, float]]


class RefusedProgramError(InputError):
    """HiGHS did not take a programme. Left alone, it would solve an empty one in its place."""


@dataclass(frozen=True)
class Solution:
    """What the solver found. `values` is None if it found nothing.

    `status` is `optimal`, `infeasible`, `unbounded`, `time_limit` or `error`.
    """

    status: str
    values: np.ndarray | None
    objective: float | None
    bound: float  # no solution is below it
    duals: np.ndarray | None
    seconds: float

    @property
    def gap(self) -> float | None:
        if self.objective is None or not np.isfinite(self.bound):
            return None
        return abs(self.objective - self.bound) / max(abs(self.objective), VERY_CLOSE)


@dataclass
class LinearProgram:
    """Minimises `cost @ x`."""

    column_names: list[str] = field(default_factory=list)
    low: list[float] = field(default_factory=list)
    high: list[float] = field(default_factory=list)
    whole: list[bool] = field(default_factory=list)
    cost: dict[int, float] = field(default_factory=dict)
    row_names: list[str] = field(default_factory=list)
    rows: list[dict[int, float]] = field(default_factory=list)
    row_low: list[float] = field(default_factory=list)
    row_high: list[float] = field(default_factory=list)

    def column(self, name: str, low: float = 0, high: float = np.inf, whole: bool = False) -> int:
        self.column_names.append(name)
        self.low.append(low)
        self.high.append(high)
        self.whole.append(whole)
        return len(self.low) - 1

    def row(self, name: str, terms: Terms, low: float = -np.inf, high: float = np.inf) -> None:
        """Require `low` <= the sum of weight * column over the `terms` <= `high`."""
        merged: dict[int, float] = {}
        for column, weight in terms:
            merged[column] = merged.get(column, 0.0) + weight
        self.rows.append({column: weight for column, weight in merged.items() if weight})
        self.row_names.append(name)
        self.row_low.append(low)
        self.row_high.append(high)

    def highs(self) -> Highs:
        """A solver that holds this programme. Raises if HiGHS refuses it, as it does a weight of 1e15 or more."""
        import highspy

        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = len(self.low), len(self.rows)
        lp.col_cost_ = np.array([self.cost.get(column, 0.0) for column in range(len(self.low))])
        lp.col_lower_, lp.col_upper_ = np.array(self.low, float), np.array(self.high, float)
        lp.row_lower_, lp.row_upper_ = np.array(self.row_low, float), np.array(self.row_high, float)
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_ = np.cumsum([0, *map(len, self.rows)])
        lp.a_matrix_.index_ = [column for row in self.rows for column in row]
        lp.a_matrix_.value_ = [weight for row in self.rows for weight in row.values()]
        lp.col_names_, lp.row_names_ = self.column_names, self.row_names
        if any(self.whole):
            lp.integrality_ = [
                highspy.HighsVarType.kInteger if w else highspy.HighsVarType.kContinuous for w in self.whole
            ]
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        if solver.passModel(lp) == highspy.HighsStatus.kError:
            raise RefusedProgramError(
                "the solver refuses the linear programme, since its numbers are too large or too far apart. Bring "
                "the weights, costs and times closer to 1."
            )
        return solver

    def solve(self, seconds: float, start: Mapping[int, float] | None = None, **options: float | str) -> Solution:
        """Solve it, from the values in `start` if there are any. `options` are HiGHS's own.

        A limit on nodes counts as `time_limit`, but gives the same result on any machine.
        """
        import highspy

        try:
            solver, kinds = self.highs(), highspy.HighsModelStatus
        except RefusedProgramError:
            return Solution("error", None, None, -np.inf, None, 0.0)
        for name, value in {"time_limit": float(seconds), "mip_rel_gap": CLOSE, **options}.items():
            solver.setOptionValue(name, value)
        if start:
            solver.setSolution(len(start), np.array(list(start), np.int32), np.array(list(start.values()), float))
        solver.run()
        names = {kinds.kOptimal: "optimal", kinds.kModelEmpty: "optimal", kinds.kUnbounded: "unbounded"}
        names |= dict.fromkeys((kinds.kInfeasible, kinds.kUnboundedOrInfeasible), "infeasible")
        names |= dict.fromkeys((kinds.kTimeLimit, kinds.kSolutionLimit, kinds.kIterationLimit), "time_limit")
        if (status := names.get(solver.getModelStatus(), "error")) == "error":
            return Solution(status, None, None, -np.inf, None, solver.getRunTime())
        info, solution = solver.getInfo(), solver.getSolution()
        is_feasible = info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible)
        objective = info.objective_function_value if is_feasible else None
        proved = (objective or 0.0) if status == "optimal" else -np.inf
        bound = info.mip_dual_bound if any(self.whole) else proved
        return Solution(
            status,
            np.array(solution.col_value) if is_feasible else None,
            objective,
            bound,
            np.array(solution.row_dual) if solution.dual_valid else None,
            solver.getRunTime(),
        )
