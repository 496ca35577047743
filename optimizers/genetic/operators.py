"""Genetic operators over whole, real and choice variables that keep to the model's constraints."""

import math
from dataclasses import replace

import numpy as np

from jaxteg.model.model import Model
from jaxteg.model.net import Variable
from jaxteg.model.space.design_space import DesignSpace
from jaxteg.model.space.designs import Designs, Points, as_points, new_rows

_OPEN_RANGE = 16  # how far above its minimum a variable without a `max` first goes
_ROUNDS = 12  # of breeding, to find enough children that are new
_ROUNDS_TO_DOUBLE = 3  # after this many rounds, mutations are twice as frequent
_TOURNAMENT = 3  # a parent is the fittest of this many random designs
_OVERSHOOT = 0.25  # of the distance between two parents' real values, by which a child may lie beyond either
_COLD_SPREAD = 0.01  # of a real variable's range: a mutation's standard deviation at the end of the search
_HOT_SPREAD = 0.15  # and by how much it is larger at first
_HOT_STEP = 0.1  # of a whole variable's range: by how much its mean step is longer than 1 at first
_SWEEPS = 6  # over the linear constraints, to mend a child
_SHARED_SWEEPS = 2  # the first of those, in which several variables share the mending
_MET, _WHOLE = 1e-12, 1e-9  # rounding, in an excess and in a whole step


class Breeder:
    """Makes new designs of one model from the fittest so far."""

    def __init__(self, model: Model) -> None:
        self.model, self.variables = model, list(model.variables.values())
        self.is_choice = np.array([v.name in model.choices for v in self.variables], bool)
        self.whole = np.array([v.is_whole for v in self.variables], bool)

    def designs(self, points: Points) -> Designs:
        return self.model.space.from_points(points)

    def first_generation(self, count: int, rng: np.random.Generator) -> Points:
        """Random designs, with an equal share for each alternative."""
        structures = [one.model for one in self.model.alternatives if one.model.space.count(stop_past=0) > 0]
        structures = structures or [self.model]
        each, points = math.ceil(count / len(structures)), []
        for structure in structures:
            drawn = _capped(structure.space).sample(each, rng)
            points.append(as_points(self.model.widened(structure, drawn)))
        in_turn = np.stack(points, 1).reshape(-1, len(self.variables))
        return self.new(in_turn, known=in_turn[:0])[:count]

    def new(self, points: Points, known: Points) -> Points:
        """The points that are not known, each once, in their order."""
        return points[new_rows(np.vstack([known, points]).T, len(known) + len(points), len(known)) - len(known)]

    def children(self, parents: Points, known: Points, count: int, heat: float, rng: np.random.Generator) -> Points:
        """Up to `count` designs that are not `known`, by crossing and mutating the `parents`, fittest first.

        `heat` falls from 1 to 0 as the search goes on, and narrows the mutations.
        """
        offspring = parents[:0]
        for attempt in range(_ROUNDS):
            mother = parents[rng.integers(len(parents), size=(_TOURNAMENT, 2 * count)).min(0)]
            father = parents[rng.integers(len(parents), size=(_TOURNAMENT, 2 * count)).min(0)]
            blend = np.where(
                self.whole | self.is_choice,
                rng.random(mother.shape) < 0.5,
                rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, mother.shape),
            )
            boldness = 1 + attempt / _ROUNDS_TO_DOUBLE
            points = self.mutated(mother + blend * (father - mother), parents, heat, boldness, rng)
            offspring = self.new(np.vstack([offspring, self.repaired(points, rng)]), known)
            if len(offspring) >= count:
                break
        return offspring[:count]

    def mutated(
        self, points: Points, parents: Points, heat: float, boldness: float, rng: np.random.Generator
    ) -> Points:
        """Each design has about `boldness` of its variables changed."""
        free = [column for column, v in enumerate(self.variables) if v.low < v.high]
        for column in free:
            variable = self.variables[column]
            rows = np.flatnonzero(rng.random(len(points)) < boldness / max(len(free), 2))
            span = min(variable.high - variable.low, max(_OPEN_RANGE, parents[:, column].max() - variable.low))
            if self.is_choice[column]:
                points[rows, column] = rng.choice(variable.values, len(rows))
            elif variable.real:
                points[rows, column] += rng.normal(0, span * (_COLD_SPREAD + _HOT_SPREAD * heat**2), len(rows))
            else:
                span = len(variable.values) or span
                steps = rng.choice([-1, 1], len(rows)) * rng.geometric(1 / (1 + _HOT_STEP * heat * span), len(rows))
                if variable.values:
                    position = np.searchsorted(variable.values, _nearest(variable, points[rows, column]))
                    points[rows, column] = np.take(variable.values, position + steps, mode="clip")
                else:
                    points[rows, column] += steps
        return points

    def repaired(self, points: Points, rng: np.random.Generator) -> Points:
        """Move each point to a nearby design within the constraints, and drop those for which that fails."""
        mended = []
        for structure, rows in self.model.parts(self.designs(points)):
            columns = [list(self.model.variables).index(name) for name in structure.variables]
            repaired = points[rows]
            repaired[:, ~self.is_choice] = [v.default for v in self.variables if v.name not in self.model.choices]
            repaired[:, columns] = _within(structure.space, points[rows][:, columns], rng)
            designs = self.designs(repaired)
            mended.append(repaired[structure.space.allows(designs) & structure.is_valid(designs)])
        return rng.permutation(np.vstack([points[:0], *mended]))


def _capped(space: DesignSpace) -> DesignSpace:
    """The space, with an upper end for each variable that has none."""
    ranges = zip(space.variables, *space.box, strict=True)
    capped = (replace(v, high=max(low, v.default) + _OPEN_RANGE) if high == np.inf else v for v, low, high in ranges)
    return replace(space, variables=tuple(capped))


def _nearest(variable: Variable, column: np.ndarray) -> np.ndarray:
    if variable.values:
        return np.array(variable.values)[abs(column[:, None] - variable.values).argmin(1)]
    return np.clip(column if variable.real else np.round(column), variable.low, variable.high)


def _within(space: DesignSpace, points: Points, rng: np.random.Generator) -> Points:
    """Move the points into the linear constraints: the variables, in a random order, each take up some of the excess.

    After a mutation of one term of a fixed sum, this moves the difference to the others.
    """
    for column, variable in enumerate(space.variables):
        points[:, column] = _nearest(variable, points[:, column])
    for sweep in range(_SWEEPS):
        for row, limit in zip(*space.linear, strict=True):
            columns = rng.permutation(np.flatnonzero(row))
            for count, column in enumerate(columns):
                excess = np.maximum(points @ row - limit, 0)
                # At first each takes only a share, so that no single variable absorbs it all.
                share = rng.random(len(points)) < 2 / (len(columns) - count) if sweep < _SHARED_SWEEPS else True
                step = np.where(excess > _MET, share * excess / abs(row[column]), 0)
                step = step if space.variables[column].real else np.ceil(step - _WHOLE)
                points[:, column] = _nearest(space.variables[column], points[:, column] - np.sign(row[column]) * step)
    return points
