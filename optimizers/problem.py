"""The question that every method answers, and the one way in which methods simulate."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxteg.engine.estimation import batch_size
from jaxteg.engine.interface import RunOptions, Simulator, Totals, samples_of
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.expressions.tree import ZERO, Expr, apply, evaluate, number, summands
from jaxteg.model.measures import Measure
from jaxteg.model.model import Model
from jaxteg.model.net import Constraint, Objective
from jaxteg.model.space.design_space import TooManyDesignsError
from jaxteg.model.space.designs import Designs, describe
from jaxteg.stats.intervals import Sample
from optimizers.observation import Observation

REPLICATIONS = 64

# Each value of `fresh` names independent draws. The seed's own (0) are what `simulate` uses.
FINAL_DRAWS = 1
FIRST_ROUND = 2
FIRST_CHECK = 2**40

_EXPECTED_CYCLES = 6.4e6  # over all replications: a method asks again and again, so compiling is worth more
_SHORTEST_PIECE, _MOST_PIECES = 2**13, 16
_FINITE_RUN = 1024  # the cycles that one finite run counts as, when a method asks for a length


class OutOfBudgetError(Exception):
    """The next piece of work would overspend. The driver ends the search at the last whole step."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Methods minimise the `loss`: the objective, negated if it is to be maximised."""

    simulator: Simulator
    objective: Objective
    constraints: tuple[Constraint, ...]  # those that use measures
    listed: Designs | None  # the user's own candidates
    confidence: float
    tolerance: float | None
    budget: float
    prune: bool
    price: Expr | None = None  # for a frontier: the cost along it
    first_round: int = FIRST_ROUND  # the draws with which a sequential selection starts
    scratch: dict[Any, Any] = field(default_factory=dict)  # what a method can rebuild after a restart

    @property
    def model(self) -> Model:
        return self.simulator.setup.model

    @property
    def seed(self) -> int:
        return self.simulator.setup.seed

    @property
    def sign(self) -> int:
        return -1 if self.objective.maximize else 1

    @property
    def remaining(self) -> float:
        """The cycles, summed over designs and replications, that the budget still allows."""
        return (self.budget - self.simulator.setup.meter.firings) / len(self.model.transitions)

    def afford(self, cycles: float) -> None:
        if cycles > self.remaining:
            raise OutOfBudgetError

    @cached_property
    def designs(self) -> Designs:
        """Every candidate."""
        try:
            return self.model.designs() if self.listed is None else self.listed
        except TooManyDesignsError as error:
            fit = (
                "Or use a method that needs no list: greedy for the cheapest tokens that meet a target, "
                "gradient for real variables, or genetic for any problem."
            )
            raise InputError(f"{error.cause} {fit}", error.where) from None

    @cached_property
    def objective_measures(self) -> tuple[str, ...]:
        return objective_measures(self.model, self.objective)

    @cached_property
    def cost_and_rest(self) -> tuple[Expr, Expr] | None:
        """The loss as the terms without measures plus the others; None for a Python function."""
        if not isinstance(self.objective.formula, Expr):
            return None
        terms = summands(-self.objective.formula if self.objective.maximize else self.objective.formula)
        cost, rest = ([t for t in terms if bool(t.leaves("measure")) == uses] for uses in (False, True))
        return apply("+", ZERO, *cost), apply("+", ZERO, *rest)

    def loss(self, designs: Designs, measures: Mapping[str, np.ndarray]) -> np.ndarray:
        formula = self.objective.formula
        if isinstance(formula, Expr):
            value = evaluate(formula, {**designs.columns, **measures})
        else:
            value = _call(formula, _with_constants(self.model, designs), measures, len(designs))
        return self.sign * np.broadcast_to(value, len(designs))

    def excess(self, constraint: Constraint) -> Callable[[Designs, Mapping[str, np.ndarray]], np.ndarray]:
        """By how much a constraint is missed. A miss within rounding is no miss, unless it is strict."""
        slack = -1e-9 if constraint.comparison.op in ("<", ">") else 1e-9

        def function(designs: Designs, measures: Mapping[str, np.ndarray]) -> np.ndarray:
            small, large = (evaluate(side, {**designs.columns, **measures}) for side in constraint.sides)
            with np.errstate(invalid="ignore"):
                return np.broadcast_to(small - large - slack * np.minimum(abs(small), abs(large)), len(designs))

        return function

    def shortfall(self, designs: Designs, measures: Mapping[str, np.ndarray]) -> np.ndarray:
        """The largest miss of a constraint, as a share of its two sides; negative when all are met."""
        misses = []
        for constraint in self.constraints:
            small, large = (evaluate(side, {**designs.columns, **measures}) for side in constraint.sides)
            with np.errstate(all="ignore"):
                share = 2 * (small - large) / np.maximum(abs(small) + abs(large), 1e-300)
            misses.append(np.broadcast_to(np.where(np.isnan(share), np.inf, share), len(designs)))
        return np.max(misses, 0)

    def require_defined(self, values: np.ndarray, designs: Designs, what: Objective | Constraint) -> None:
        """Refuse NaN, and a loss or an excess that is infinitely good."""
        undefined = np.broadcast_to(np.isnan(values) | (values == -np.inf), len(designs))
        if undefined.any():
            others = f" and {undefined.sum() - 1:,} other designs" if undefined.sum() > 1 else ""
            raise InputError(
                f'the {type(what).__name__.lower()} "{what.text}" is not a number (NaN or infinite) at '
                f"{describe(designs[int(undefined.argmax())])}{others}. Look for a division by zero or a root or "
                "log of a negative value, and change the formula or exclude those designs with a constraint.",
                what.where,
            )

    def check_formulas(self, designs: Designs) -> None:
        """Refuse at once what is undefined whatever the simulation shows."""
        if isinstance(self.objective.formula, Expr):
            parts: list[tuple[Expr, Objective | Constraint]] = [(self.objective.formula, self.objective)]
            for expr, what in parts + [(c.excess, c) for c in self.constraints]:
                for part in parts_without_measures(expr):
                    self.require_defined(np.where(np.isnan(evaluate(part, designs.columns)), np.nan, 0), designs, what)

    def cost_of(self, cycles: int, warmup: int) -> float:
        """The cycles that `observe` spends on one design."""
        if self.simulator.is_finite:
            return _FINITE_RUN * self._finite_replications(cycles)
        return (cycles + 1.5 * warmup * self._pieces(cycles, warmup)) * (
            REPLICATIONS if self.simulator.is_random else 2
        )

    def _pieces(self, cycles: int, warmup: int) -> int:
        """A long run is made as so many times more replications, each shorter, which other cores can then share."""
        return (
            int(np.clip(cycles // max(_SHORTEST_PIECE, 32 * warmup), 1, _MOST_PIECES))
            if self.simulator.is_random
            else 1
        )

    def _finite_replications(self, cycles: int) -> int:
        return min(REPLICATIONS * max(cycles // _FINITE_RUN, 1), 2**16) if self.simulator.is_random else 2

    def observe(self, designs: Designs, cycles: int, warmup: int, fresh: int) -> Observation:
        """Independent replications of all `designs` on common draws, sharpened by control variates."""
        simulator = self.simulator
        self.afford(len(designs) * self.cost_of(cycles, warmup))
        if simulator.is_finite:
            replications = self._finite_replications(cycles)
        else:
            pieces = self._pieces(cycles, warmup)
            replications, cycles = REPLICATIONS * pieces if simulator.is_random else 2, cycles // pieces
        # A constraint can lie within float32 rounding of a constant delay.
        precise = bool(self.constraints) and any(t.delay.shift != ZERO for t in self.model.transitions.values())
        options = RunOptions(
            replications, max(cycles, _EXPECTED_CYCLES / replications), fresh, precise, controls=simulator.is_random
        )
        size, parts, controls = batch_size(simulator, designs, replications, 3, False), [], None
        for start in range(0, len(designs), size):
            batch = designs[start : start + size]
            if simulator.is_finite:
                totals = simulator.finish(batch, options, None)
                parts.append(self._observed(batch, totals, 0, None))
                continue
            totals = simulator.start(batch, options).advance([warmup // 2, warmup // 2, cycles], 1, keep=False)
            if controls is None and totals.controls is not None and len(totals.controls):
                controls = totals.controls[:, -1]
            parts.append(self._observed(batch, totals, 2, controls))
        return Observation.joined(designs, parts)

    def _observed(self, designs: Designs, totals: Totals, first: int, controls: np.ndarray | None) -> Observation:
        samples = samples_of(totals.window(first))
        bias = {name: np.nan_to_num(totals.bias.get(name, np.zeros(len(designs))), posinf=0) for name in samples}
        if controls is not None:
            samples = {name: sample.controlled(controls) for name, sample in samples.items()}
        if not self.simulator.is_finite:
            exact = self.simulator.exact(designs, samples["cycle_time"].mean)
            known = ~np.isnan(exact)
            for name, value in (("cycle_time", exact), ("throughput", 1 / exact)):
                samples[name].mean[known], samples[name].errors[known], bias[name][known] = value[known], 0, 0
        return Observation.of(designs, samples, bias, list(totals.deadlocks))

    def sample_observation(self, designs: Designs, samples: dict[str, Sample], stuck: list[int]) -> Observation:
        """For methods that run the simulator themselves, and make no allowance for the start."""
        return Observation.of(designs, samples, {name: np.zeros(len(designs)) for name in samples}, stuck)


def as_inequalities(constraints: Sequence[Constraint], tolerance: float | None) -> tuple[Constraint, ...]:
    """A target with == is met within the `tolerance`, which only single-run takes in that sense."""
    found = []
    for constraint in constraints:
        if constraint.comparison.op == "==":
            if tolerance is None:
                raise InputError(
                    "an estimate can never show ==. Give a range with <= and >=, or use --method single-run "
                    "with a --tolerance.",
                    constraint.where,
                )
            constraint = replace(
                constraint, comparison=Expr("<=", (apply("abs", constraint.excess), number(tolerance)))
            )
        found.append(constraint)
    return tuple(found)


def parts_without_measures(expr: Expr) -> Iterator[Expr]:
    """The largest subexpressions that depend on the design alone."""
    if not expr.leaves("measure"):
        yield from [] if expr.is_number else [expr]
    else:
        for arg in expr.args:
            yield from parts_without_measures(arg)


class _Measures(dict[str, Any]):
    """Finds a measure however its name is spaced. While `probing`, it notes the names asked for."""

    probing = False

    def __missing__(self, name: str) -> Any:
        standard = str(Measure.named(name))
        if standard not in self and not self.probing:
            raise InputError(f'the objective uses "{shorten(name)}" only for some designs. List it in `measures`.')
        return self.setdefault(standard, np.ones(1))


def objective_measures(model: Model, objective: Objective) -> tuple[str, ...]:
    """The measures that an objective uses. A Python function is called once to see what it looks up."""
    if isinstance(objective.formula, Expr):
        return objective.formula.leaves("measure")
    asked = _Measures()
    asked.probing = True
    defaults = model.space.from_points([v.default for v in model.variables.values()])
    design = {name: column.item() for name, column in _with_constants(model, defaults).items()}
    try:
        with np.errstate(all="ignore"):
            objective.formula(design, asked)
    except (ArithmeticError, TypeError, ValueError, AttributeError):
        pass  # the made-up values may not suit it; a real fault shows again with real values
    return model.measure_names(list(asked))


def _with_constants(model: Model, designs: Designs) -> dict[str, np.ndarray]:
    constants = {name: evaluate(expr, designs.columns) for name, expr in model.constants.items()}
    return {name: np.broadcast_to(value, len(designs)) for name, value in (constants | designs.named_columns()).items()}


def _call(function: Callable[..., Any], design: dict[str, np.ndarray], measures: Mapping[str, Any], size: int) -> Any:
    """On whole columns if the function can take them, else one design at a time."""

    def one(row: int) -> float:
        values = _Measures({name: float(column[row]) for name, column in measures.items()})
        try:
            return float(function({name: column[row].item() for name, column in design.items()}, values))
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            return np.nan

    with np.errstate(all="ignore"):
        try:
            value = np.asarray(function(design, _Measures(measures)), float) if size > 1 else None
        except (TypeError, ValueError):
            value = None
        return value if value is not None and value.shape == (size,) else np.array([one(row) for row in range(size)])
