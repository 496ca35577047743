"""The question that every method answers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypedDict, TypeVar

import numpy as np

from jaxteg.kernels.choice import simulator_for
from jaxteg.kernels.interface import Meter, OutOfBudgetError, Setup, Simulator
from jaxteg.kernels.remote import on_cluster
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.ranges import linear_form
from jaxteg.model.expressions.tree import ZERO, Expr, apply, evaluate, summands
from jaxteg.model.model import Model
from jaxteg.model.net import Constraint, Objective
from jaxteg.model.rounding import CLOSE, TINY
from jaxteg.model.space.design_space import TooManyDesignsError
from jaxteg.model.space.designs import Designs, PerDesign, as_points, describe
from jaxteg.report.text.quantities import difference
from jaxteg.runtime.cluster import Client
from optimizers.shared.draws import DRAWS_PER_ATTEMPT, FIRST_ROUND
from optimizers.shared.objective import call_objective, objective_measures

_LARGE_NET = 30  # transitions

Kept = TypeVar("Kept")
Measures = Mapping[str, PerDesign]
DesignFunction = Callable[[Designs, Measures], PerDesign]  # such as the loss, or a constraint's excess


class Overruling(TypedDict):
    """A pick that its final estimate contradicted."""

    design: list[float]
    refuted: bool  # whether it is out for good
    warmup: int  # that of the final estimate


class LossTerms(NamedTuple):
    cost: Expr  # the sum of the terms without measures
    measured: Expr  # the sum of the others


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its objective and targets, the simulator for it, and the limits on a search.

    Methods minimise the `loss`: the objective, negated if it is to be maximised.
    """

    simulator: Simulator
    objective: Objective
    constraints: tuple[Constraint, ...]  # those that use measures
    listed: Designs | None  # the user's own candidates
    confidence: float
    tolerance: float | None
    budget: float  # in firings
    prune: bool
    margin: float | None = None  # of the targets, as a share; None leaves it to `shared/margin.py`
    price: Expr | None = None  # for a frontier: the cost along it
    likely: Designs | None = None  # the pick of an earlier search, if that is among the listed designs
    first_round: int = FIRST_ROUND  # the substream with which a sequential selection starts
    finite_warmup: int = 0  # the first cycles of a finite run, which its measures leave out
    engine: str = "auto"  # as it was asked for
    client: Client | None = None  # of the cluster on which the simulator runs
    reported: tuple[str, ...] = ()  # the measures that the user named, in their words
    searches: int = 1  # how many searches share the risk, this one included
    overruled: list[Overruling] = field(default_factory=list)  # the driver keeps it the same as the state's
    scratch: dict[object, Any] = field(default_factory=dict)  # what a method can rebuild after a restart

    @property
    def model(self) -> Model:
        return self.simulator.setup.model

    @property
    def meter(self) -> Meter:
        return self.simulator.setup.meter

    def kept(self, key: object, make: Callable[[], Kept]) -> Kept:
        """The entry of `scratch` under this key, which is made at its first use."""
        if key not in self.scratch:
            self.scratch[key] = make()
        return self.scratch[key]

    def amount(self, loss: float) -> str:
        """A small difference in the objective, with its unit."""
        return difference(self.model, "throughput" if self.price is not None else self.objective.text, loss)

    @property
    def is_large(self) -> bool:
        """Whether the recursion runs a net so long that one design takes it seconds to warm up and measure."""
        return self.simulator.is_recursion and len(self.model.transitions) > _LARGE_NET

    @property
    def seed(self) -> int:
        return self.simulator.setup.seed

    @property
    def sign(self) -> int:
        """The factor that turns the objective into the loss, and back."""
        return -self.objective.sense

    @property
    def assurance(self) -> str:
        """How a sentence with a guaranteed claim begins."""
        return "By exact values" if self.simulator.is_exact else f"With {100 * self.confidence:g}% confidence"

    @property
    def side_engine(self) -> str:
        """The engine for the runs after the search: the exact one if the search took it, else the one asked for."""
        return self.simulator.name if self.simulator.is_exact else self.engine

    def simulator_for(self, setup: Setup, engine: str, whole: bool = False) -> Simulator:
        """A further simulator, on the same cluster if there is one. With `whole`, a batch goes to a single worker."""
        return on_cluster(simulator_for(setup, engine), self.client, whole)

    @property
    def risk(self) -> float:
        """The chance with which this search's claim may be wrong."""
        return (1 - self.confidence) / self.searches

    @property
    def least_warmup(self) -> int:
        """The longest warm-up of the final estimates that overruled a pick. The search goes on with no less."""
        return max((overruling["warmup"] for overruling in self.overruled), default=0)

    def draws(self, substream: int) -> int:
        """The `substream`, shifted so that a search goes on with new random numbers after each overruling."""
        return substream + DRAWS_PER_ATTEMPT * len(self.overruled)

    def is_refuted(self, designs: Designs) -> PerDesign:
        """Which designs a final estimate has ruled out for good."""
        refuted = np.zeros(len(designs), bool)
        for point in (overruling["design"] for overruling in self.overruled if overruling["refuted"]):
            refuted |= (as_points(designs) == point).all(1)
        return refuted

    @property
    def remaining(self) -> float:
        """The cycles, summed over designs and replications, that the budget still allows."""
        return (self.budget - self.meter.firings) / len(self.model.transitions)

    def afford(self, cycles: float) -> None:
        """End the search here unless the budget allows this many more `cycles`."""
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
                "gradient for tokens and times in a net without conflicts, or genetic for any problem."
            )
            raise InputError(f"{error.cause} {fit}", error.where) from None

    @cached_property
    def objective_measures(self) -> tuple[str, ...]:
        return objective_measures(self.model, self.objective)

    @property
    def judged_measures(self) -> set[str]:
        """The measures that the objective or a constraint uses."""
        return {*self.objective_measures, *(name for constraint in self.constraints for name in constraint.measures)}

    @property
    def is_known_cost(self) -> bool:
        """Whether the objective is an expression of the variables alone."""
        return not (self.objective.function or self.objective_measures)

    @cached_property
    def loss_terms(self) -> LossTerms:
        """The loss in two parts. Only for an objective that is an expression."""
        formula = self.objective.expression
        assert formula is not None
        terms = summands(-formula if self.objective.maximize else formula)
        cost = [term for term in terms if not term.leaves("measure")]
        measured = [term for term in terms if term.leaves("measure")]
        return LossTerms(apply("+", ZERO, *cost), apply("+", ZERO, *measured))

    @cached_property
    def longest_cycle_time(self) -> float | None:
        """The longest cycle time that the targets on cycle time and throughput allow; None if they set no limit."""
        limits = []
        for constraint in self.constraints:
            weights, constant = linear_form(constraint.excess) or ({}, 0.0)
            if list(weights) == ["cycle_time"] and weights["cycle_time"] > 0 > constant:
                limits.append(-constant / weights["cycle_time"])
            if list(weights) == ["throughput"] and weights["throughput"] < 0 < constant:
                limits.append(-weights["throughput"] / constant)
        return min(limits, default=None)

    def loss(self, designs: Designs, measures: Measures) -> PerDesign:
        if isinstance(formula := self.objective.formula, Expr):
            value = evaluate(formula, {**designs.columns, **measures})
        else:
            value = call_objective(formula, self.model, designs, measures)
        return self.sign * np.broadcast_to(value, len(designs))

    def miss(self, designs: Designs, measures: Measures) -> PerDesign:
        """The largest miss of a constraint, as a share of its two sides; negative when all are met."""
        misses = []
        for constraint in self.constraints:
            small, large = (evaluate(side, {**designs.columns, **measures}) for side in constraint.sides)
            with np.errstate(all="ignore"):
                share = 2 * (small - large) / np.maximum(abs(small) + abs(large), TINY)
            misses.append(np.broadcast_to(np.where(np.isnan(share), np.inf, share), len(designs)))
        return np.max(misses, 0)

    def refusal(self, method: str, need: str) -> InputError:
        """The error for a `method` that needs something which this problem lacks."""
        cause = f"the method {method} needs {need}"
        return InputError(f"{cause}. Change the model, or use --method auto.", self.model.source)

    def check_formulas(self, designs: Designs) -> None:
        """Refuse at once what is undefined whatever the simulation shows."""
        if (formula := self.objective.expression) is not None:
            parts: list[tuple[Expr, Objective | Constraint]] = [(formula, self.objective)]
            for expr, what in parts + [(c.excess, c) for c in self.constraints]:
                for part in parts_without_measures(expr):
                    require_defined(np.where(np.isnan(evaluate(part, designs.columns)), np.nan, 0), designs, what)


def excess_of(constraint: Constraint) -> DesignFunction:
    """By how much a constraint is missed. A miss within rounding is no miss, unless it is strict."""
    slack = -CLOSE if constraint.comparison.op in ("<", ">") else CLOSE

    def function(designs: Designs, measures: Measures) -> PerDesign:
        small, large = (evaluate(side, {**designs.columns, **measures}) for side in constraint.sides)
        with np.errstate(invalid="ignore"):
            return np.broadcast_to(small - large - slack * np.minimum(abs(small), abs(large)), len(designs))

    return function


def require_defined(values: np.ndarray, designs: Designs, what: Objective | Constraint) -> None:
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


def parts_without_measures(expr: Expr) -> Iterator[Expr]:
    """The largest subexpressions that depend on the design alone."""
    if not expr.leaves("measure"):
        if not expr.is_number:
            yield expr
    else:
        for arg in expr.args:
            yield from parts_without_measures(arg)
