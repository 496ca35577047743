"""Genetic operators over whole, real and choice variables that keep to the model's constraints."""

from dataclasses import replace

import numpy as np

from jaxteg.model.model import Model
from jaxteg.model.net import Variable
from jaxteg.model.space.aggregate import Aggregate
from jaxteg.model.space.design_space import DesignSpace
from jaxteg.model.space.designs import Designs, as_points, new_rows

_OPEN_RANGE = 16  # how far above its minimum a variable without a `max` first goes
_ROUNDS = 12  # of breeding, to find enough children that are new


class Breeder:
    """Designs are rows of numbers, with a column per variable."""

    def __init__(self, model: Model) -> None:
        self.model, self.variables = model, list(model.variables.values())
        self.is_choice = np.array([v.name in model.choices for v in self.variables], bool)
        self.whole = np.array([v.is_whole for v in self.variables], bool)

    def designs(self, points: np.ndarray) -> Designs:
        return self.model.space.from_points(points)

    def first_generation(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Random designs, with an equal share for each alternative."""
        structures = [one.model for one in self.model.alternatives if one.model.space.count(stop_past=0) > 0] or [
            self.model
        ]
        points = []
        for structure in structures:
            drawn = _capped(structure.space).sample(-(-count // len(structures)), rng)
            if isinstance(self.model, Aggregate):
                drawn = self.model.space.widened(
                    next(one for one in self.model.alternatives if one.model is structure), drawn
                )
            points.append(as_points(drawn))
        return self.new(np.stack(points, 1).reshape(-1, len(self.variables)), np.zeros((0, len(self.variables))))[
            :count
        ]

    def new(self, points: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The points that are not known, each once, in their order."""
        return points[new_rows(np.vstack([known, points]).T, len(known) + len(points), len(known)) - len(known)]

    def children(
        self, parents: np.ndarray, known: np.ndarray, count: int, heat: float, rng: np.random.Generator
    ) -> np.ndarray:
        """`parents` are in order of fitness. `heat` falls from 1 to 0 as the search goes on, and narrows the
        mutations.
        """
        found = parents[:0]
        for attempt in range(_ROUNDS):
            mother, father = (parents[rng.integers(len(parents), size=(3, 2 * count)).min(0)] for _ in range(2))
            blend = np.where(
                self.whole | self.is_choice, rng.random(mother.shape) < 0.5, rng.uniform(-0.25, 1.25, mother.shape)
            )
            points = self.mutated(mother + blend * (father - mother), parents, heat, 1 + attempt / 3, rng)
            found = self.new(np.vstack([found, self.repaired(points, rng)]), known)
            if len(found) >= count:
                break
        return found[:count]

    def mutated(
        self, points: np.ndarray, parents: np.ndarray, heat: float, boldness: float, rng: np.random.Generator
    ) -> np.ndarray:
        free = [column for column, v in enumerate(self.variables) if v.low < v.high]
        for column in free:
            variable, rows = (
                self.variables[column],
                np.flatnonzero(rng.random(len(points)) < boldness / max(len(free), 2)),
            )
            span = min(variable.high - variable.low, max(_OPEN_RANGE, parents[:, column].max() - variable.low))
            if self.is_choice[column]:
                points[rows, column] = rng.choice(variable.values, len(rows))
            elif variable.real:
                points[rows, column] += rng.normal(0, span * (0.01 + 0.15 * heat**2), len(rows))
            else:
                span = len(variable.values) or span
                steps = rng.choice([-1, 1], len(rows)) * rng.geometric(1 / (1 + 0.1 * heat * span), len(rows))
                if variable.values:
                    position = np.searchsorted(variable.values, _nearest(variable, points[rows, column]))
                    points[rows, column] = np.take(variable.values, position + steps, mode="clip")
                else:
                    points[rows, column] += steps
        return points

    def repaired(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Those that can be brought within the constraints, each to a nearby design that is."""
        mended = []
        for structure, rows in self.model.parts(self.designs(points)):
            columns = [list(self.model.variables).index(name) for name in structure.variables]
            own = points[rows]
            own[:, ~self.is_choice] = [v.default for v in self.variables if v.name not in self.model.choices]
            own[:, columns] = _within(structure.space, points[rows][:, columns], rng)
            mended.append(own[structure.space.allows(self.designs(own)) & structure.is_valid(self.designs(own))])
        return rng.permutation(np.vstack([points[:0], *mended]))


def _capped(space: DesignSpace) -> DesignSpace:
    variables = zip(space.variables, *space.box, strict=True)
    return replace(
        space,
        variables=tuple(
            replace(v, high=max(low, v.default) + _OPEN_RANGE) if high == np.inf else v for v, low, high in variables
        ),
    )


def _nearest(variable: Variable, column: np.ndarray) -> np.ndarray:
    if variable.values:
        return np.array(variable.values)[abs(column[:, None] - variable.values).argmin(1)]
    return np.clip(column if variable.real else np.round(column), variable.low, variable.high)


def _within(space: DesignSpace, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Take the variables in a random order, and let each close what it can of a linear constraint's excess.

    After a mutation of one term of a fixed sum, that moves the difference to the others.
    """
    for column, variable in enumerate(space.variables):
        points[:, column] = _nearest(variable, points[:, column])
    for sweep in range(6):
        for row, limit in zip(*space.linear, strict=True):
            columns = rng.permutation(np.flatnonzero(row))
            for count, column in enumerate(columns):
                excess = np.maximum(points @ row - limit, 0)
                # At first each takes only a share, so that no single variable absorbs it all.
                share = np.where(rng.random(len(points)) < 2 / (len(columns) - count), 1, 0) if sweep < 2 else 1
                step = np.where(excess > 1e-12, share * excess / abs(row[column]), 0)
                step = step if space.variables[column].real else np.ceil(step - 1e-9)
                points[:, column] = _nearest(space.variables[column], points[:, column] - np.sign(row[column]) * step)
    return points
