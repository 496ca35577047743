"""The cheapest-marking problem: prices on tokens, a target to reach, and moves of one token."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from jaxteg.analysis.event_graphs.cheapest_marking import cheapest_marking
from jaxteg.analysis.event_graphs.event_graph import EventGraph, event_graph
from jaxteg.analysis.event_graphs.obstacles import structural_obstacle
from jaxteg.model.errors import InputError, listing
from jaxteg.model.expressions.ranges import linear_form
from jaxteg.model.expressions.tree import ZERO
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.designs import Designs, Points, as_points, new_rows
from optimizers.problem import Problem
from optimizers.selection.pruning import circuit_counts

_RAISED_STEPS = 16  # by which all variables are raised together, in search of a design that is live
_SAMPLED_DESIGNS, _SAMPLED_RANGE = 512, 64  # if none of those is: how many are drawn, and how far above their minima


def not_a_marking_problem(problem: Problem) -> str | None:
    """What the token heuristics need that the problem lacks, or None if they apply."""
    free = [v for v in problem.model.variables.values() if v.low < v.high]
    if not problem.is_known_cost:
        return "an objective that is a cost without measures, and the target as a constraint"
    if not problem.constraints:
        return "a target, as in `constraints: [cycle_time <= 12]`"
    if not free or any(v.real for v in free):
        return "variables that are whole numbers or lists of values"
    if problem.listed is not None:
        return "the freedom to choose designs, not a list of them"
    return None


class Markings:
    """The designs of a marking problem as `Points`, with the moves between them. The `free` columns can vary."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, problem.model
        self.variables = list(self.model.variables.values())
        self.low, self.high = (np.array([getattr(v, end) for v in self.variables]) for end in ("low", "high"))
        self.free = np.flatnonzero(self.low < self.high)

    @classmethod
    def of(cls, problem: Problem) -> Markings:
        return problem.kept("markings", lambda: cls(problem))

    def designs(self, points: Points) -> Designs:
        return self.model.space.from_points(points)

    def cost(self, points: Points) -> np.ndarray:
        return self.problem.loss(self.designs(points), {})

    @cached_property
    def graph(self) -> EventGraph | None:
        finite = self.problem.simulator.is_finite
        return None if finite or structural_obstacle(self.model) else event_graph(self.model)

    @cached_property
    def variable_places(self) -> dict[str, int]:
        """The places whose tokens are a variable that nothing else in the net uses, with its column."""
        tokens = {name: place.tokens.value for name, place in self.model.places.items() if place.tokens.op == "name"}
        others = [e for t in self.model.transitions.values() for e in (*t.delay.expressions(), t.servers) if e]
        others += [e for p in self.model.places.values() for e in (p.tokens, p.capacity, p.delay) if e]
        uses = [name for expr in others for name in expr.leaves("name")]
        names = list(self.model.variables)
        return {place: names.index(name) for place, name in tokens.items() if uses.count(name) == 1}

    @cached_property
    def meeting(self) -> np.ndarray:
        """For each two variables, whether they act on one transition or on places around it."""
        uses = {
            name: [*t.delay.expressions(), t.servers, t.guard, t.speed] for name, t in self.model.transitions.items()
        }
        for place in self.model.places.values():
            for name, _ in (*place.sources, *place.targets):
                uses[name] += [place.tokens, place.capacity, place.delay]
        around = [
            {name for expr in expressions if expr for name in expr.leaves("name")} for expressions in uses.values()
        ]
        acts = np.array([[variable.name in names for names in around] for variable in self.variables], float)
        return acts @ acts.T > 0

    @cached_property
    def unbalanced(self) -> list[str]:
        """The transitions whose firing changes the cost, among those with a price on every place around them."""
        if self.graph is None or (form := linear_form(self.problem.loss_terms.cost)) is None:
            return []
        places, transitions = self.model.places.values(), []
        for name in self.model.transitions:
            around = [
                (p, sign) for p in places for sign, arcs in ((1, p.sources), (-1, p.targets)) if name in dict(arcs)
            ]
            if all(place.name in self.variable_places for place, _ in around):
                prices = [sign * form[0].get(place.tokens.value, 0) for place, sign in around]
                if abs(sum(prices)) > CLOSE * sum(map(abs, prices)):
                    transitions.append(name)
        return transitions

    def cautions(self) -> list[str]:
        if not self.unbalanced:
            return []
        return [
            f"{self.problem.objective.where}: the prices are not a place invariant: firing "
            f"{listing(self.unbalanced)} changes the cost. Markings that lead to each other then have one cycle time "
            "but different costs, so the answer parks tokens where they are cheap, and does not price what circulates. "
            "Give each place the sum of the prices of the resources that a token in it holds."
        ]

    @cached_property
    def retimable(self) -> bool:
        """Whether every marking is a design, and those that lead to each other cost the same."""
        return (
            self.graph is not None
            and self.problem.simulator.is_recursion
            and len(self.variable_places) == len(self.model.places) == len(self.variables)
            and all(v.low == 0 and v.high == np.inf for v in self.variables)
            and all(p.capacity is None and p.sources and p.targets for p in self.model.places.values())
            and not self.model.space.constraints
            and all(set(c.comparison.leaves("measure")) <= set(OF_OUTPUT) for c in self.problem.constraints)
            and linear_form(self.problem.loss_terms.cost) is not None
            and not self.unbalanced
        )

    def shifted(self, points: Points, columns: np.ndarray, step: int) -> Points:
        """For each of the `columns`: a point with that variable a `step` up or down. It may leave its range."""
        moved = np.array(np.broadcast_to(points, (len(columns), len(self.variables))))
        for column in np.unique(columns):
            of_column, values = columns == column, self.variables[column].values
            if values:
                position = np.searchsorted(values, moved[of_column, column]) + step + 1
                moved[of_column, column] = np.take([-np.inf, *values, np.inf], position, mode="clip")
            else:
                moved[of_column, column] += step
        return moved

    def usable(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The points that are live designs, as the same or an equivalent marking, and their rows."""
        points = self._without_debts(points) if self.retimable else points
        rows = np.flatnonzero(((points >= self.low) & (points <= self.high)).all(1))
        for keep in (
            self.model.space.allows,
            self.model.is_valid,
            lambda designs: ~self.problem.simulator.screen(designs),
        ):
            rows = rows[keep(self.designs(points[rows]))] if len(rows) else rows
        return points[rows], rows

    def _without_debts(self, points: Points) -> np.ndarray:
        """A place can give up a token that it lacks, if firings upstream can bring one. Fire until none owes any."""
        places = [(self.model.places[name], column) for name, column in self.variable_places.items()]
        index = {name: t for t, name in enumerate(self.model.transitions)}
        source, target = np.zeros((2, len(places)), int)
        for place, column in places:
            source[column], target[column] = index[place.sources[0][0]], index[place.targets[0][0]]
        points = points.copy()
        for _ in range(2 * len(index)):
            rows, owing = np.nonzero(points < 0)
            if not len(rows):
                break
            fired = np.zeros((len(points), len(index)))
            fired[rows, source[owing]] = 1
            points += fired[:, source] - fired[:, target]
        return points

    def distinct(self, points: Points, known: Points) -> Points:
        """The distinct points that are not `known`. Markings that lead to each other at equal cost count as one."""
        points = np.vstack([known, points])
        keys = points.T
        if self.retimable and self.graph is not None and len(points):
            varying = (count for count in circuit_counts(self.graph, self.designs(points)) if count.ndim)
            keys = np.array([self.cost(points).round(9), *varying])
        return points[new_rows(keys, len(points), len(known))]

    def first_point(self) -> tuple[np.ndarray | None, float | None]:
        """Where to start: the deterministic optimum, with its cost as a lower bound, or else the least live design."""
        timing = {n for t in self.model.transitions.values() for e in t.delay.expressions() for n in e.leaves("name")}
        timing |= {name for place in self.model.places.values() for name in place.delay.leaves("name")}
        bound, cost, longest = None, self.problem.loss_terms.cost, self.problem.longest_cycle_time
        if self.graph is not None and longest and not timing & {self.variables[c].name for c in self.free}:
            least = self.designs(self.low)
            solve = partial(cheapest_marking, self.model, self.graph, least, target=longest, retimable=self.retimable)
            cheapest = solve(cost)
            if cheapest is not None and cheapest.bound == np.inf:
                # HiGHS may not tell an unbounded programme from an infeasible one. With no cost it cannot be unbounded.
                if (unpriced := solve(ZERO)) is None or unpriced.design is None:
                    return None, None
                raise InputError(
                    "the objective improves without limit as tokens are added. Give the variables a `max`.",
                    self.problem.objective.where,
                )
            if cheapest is not None and cheapest.design is not None:
                bound, usable = cheapest.bound, self.usable(np.array([list(cheapest.design.values())], float))[0]
                if len(usable):
                    return usable[0], bound
        return self._least_live(), bound

    def _least_live(self) -> np.ndarray | None:
        rising = [self.low]
        for _ in range(_RAISED_STEPS):
            point = rising[-1]
            for column in self.free:
                point = np.minimum(self.shifted(point, np.array([column]), 1)[0], self.high)
            rising.append(point)
        points = self.usable(np.array([*rising, [v.default for v in self.variables]]))[0]
        if not len(points):  # the constraints tie the variables together
            capped = tuple(replace(v, high=min(v.high, v.low + _SAMPLED_RANGE)) for v in self.variables)
            sampled = replace(self.model.space, variables=capped).sample(_SAMPLED_DESIGNS, np.random.default_rng(0))
            points = self.usable(as_points(sampled))[0]
        return points[self.cost(points).argmin()] if len(points) else None
