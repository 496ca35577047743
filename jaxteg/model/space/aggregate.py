"""One model for several alternative structures: their variables, constraints and objective, merged.

What differs between the alternatives becomes a `select` on the choice variables. The nets themselves
are merged by the kernels, from `Model.alternatives`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from jaxteg.model.calendars import Calendar
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import ONE, ZERO, Expr, apply, evaluate, number, summands
from jaxteg.model.model import Alternative, Model
from jaxteg.model.net import Constraint, Objective, Variable
from jaxteg.model.space.design_space import DesignSpace
from jaxteg.model.space.designs import Designs, Naming, joined

_MUST_AGREE = {
    "output": "their `output`. Make them agree; for lines, give the last stations one name.",
    "policy": "their `policy`. Make them agree.",
    "runs_out": "whether the run ends. Make them agree.",
    "time_unit": "their `time_unit`. Make them agree.",
}


@dataclass(frozen=True)
class ChoiceSpace(DesignSpace):
    """The designs of each of the model's structures in turn."""

    model: Aggregate = field(kw_only=True)

    def unlistable(self) -> str | None:
        reasons = (structure.space.unlistable() for structure in self.model.structures)
        return next(filter(None, reasons), None) or self.too_many()

    def batches(self) -> Iterator[Designs]:
        for structure in self.model.structures:
            for batch in structure.space.batches():
                yield self.model.widened(structure, batch)

    def count(self, stop_past: float = math.inf) -> float:
        return sum(structure.space.count(stop_past) for structure in self.model.structures)

    def sample(self, count: int, rng: np.random.Generator) -> Designs:
        """Random designs, of which each structure that has any gets an equal share."""
        usable = [structure for structure in self.model.structures if structure.space.count(stop_past=0) > 0]
        if not usable:
            raise self.empty_error()
        shares = np.bincount(rng.permutation(len(usable))[np.arange(count) % len(usable)], minlength=len(usable))
        parts = [
            self.model.widened(structure, structure.space.sample(int(share), rng))
            for structure, share in zip(usable, shares, strict=True)
            if share
        ]
        return joined(parts)[rng.permutation(count)]

    def allows(self, designs: Designs) -> np.ndarray:
        allowed = np.zeros(len(designs), bool)
        for structure, rows in self.model.parts(designs):
            allowed[rows] = structure.space.allows(designs[rows])
        return allowed

    def empty_error(self) -> InputError:
        return self.model.structures[0].space.empty_error()


@dataclass(frozen=True, eq=False, repr=False)
class Aggregate(Model):
    """A model with choices. Its `transitions` and `places` hold every name that any alternative has."""

    @cached_property
    def _sizes(self) -> list[int]:
        return [len(options) for options in self.choices.values()]

    @cached_property
    def combination(self) -> Expr:
        """The position of a design's options among all combinations, with the last choice changing fastest."""
        terms = (
            Expr("name", value=name) * number(math.prod(self._sizes[i + 1 :])) for i, name in enumerate(self.choices)
        )
        return apply("+", ZERO, *terms)

    @cached_property
    def _combinations(self) -> list[int]:
        """The value of `combination` for each alternative."""
        return [int(np.ravel_multi_index(alternative.options, self._sizes)) for alternative in self.alternatives]

    def select(self, values: Sequence[Expr]) -> Expr:
        """An expression that equals `values[i]` for the designs of alternative i."""
        distinct = list(dict.fromkeys(values))
        if len(distinct) == 1:
            return distinct[0]
        table = [0] * math.prod(self._sizes)
        for combination, value in zip(self._combinations, values, strict=True):
            table[combination] = distinct.index(value)
        return Expr("select", (self.combination, *distinct), tuple(table))

    @cached_property
    def space(self) -> ChoiceSpace:
        exists, defaults = {}, {}
        for name in (name for name in self.variables if name not in self.choices):
            versions = [structure.variables.get(name) for structure in self.structures]
            defaults[name] = self.select([number(version.default) if version else ZERO for version in versions])
            if not all(versions):
                exists[name] = self.select([ONE if version else ZERO for version in versions])
        naming = Naming(self.choices, exists, defaults)
        return ChoiceSpace(tuple(self.variables.values()), (), self.source, naming, model=self)

    def parts(self, designs: Designs) -> Iterator[tuple[Model, np.ndarray]]:
        combinations = np.broadcast_to(evaluate(self.combination, designs.columns), len(designs))
        for structure, combination in zip(self.structures, self._combinations, strict=True):
            if len(rows := np.flatnonzero(combinations == combination)):
                yield structure, rows

    def widened(self, structure: Model, designs: Designs) -> Designs:
        """The designs, with columns for the structure's options, and with defaults for the variables that it lacks."""
        options = next(alternative.options for alternative in self.alternatives if alternative.model is structure)
        known = dict(zip(self.choices, options, strict=True)) | designs.columns
        columns = {n: np.full(len(designs), known.get(n, v.default), v.dtype) for n, v in self.variables.items()}
        return Designs(columns, len(designs), self.space.naming)

    @cached_property
    def runs_out(self) -> bool:
        return self.alternatives[0].model.runs_out

    @cached_property
    def is_random(self) -> bool:
        return any(alternative.model.is_random for alternative in self.alternatives)

    def is_valid(self, designs: Designs) -> np.ndarray:
        valid = np.zeros(len(designs), bool)
        for model, rows in self.parts(designs):
            valid[rows] = model.is_valid(designs[rows])
        return valid

    def check(self, designs: Designs) -> None:
        parts = list(self.parts(designs))
        if sum(len(rows) for _, rows in parts) < len(designs):
            raise InputError(
                "a design names an option other than the one that was fixed. Leave one of them out.", self.source
            )
        for model, rows in parts:
            model.check(designs[rows])

    def cautions(self, designs: Designs) -> list[str]:
        warnings = (text for model, rows in self.parts(designs) for text in model.cautions(designs[rows]))
        return list(dict.fromkeys((*self.notes, *warnings)))


def aggregate(
    choices: Mapping[str, tuple[str, ...]], alternatives: Sequence[Alternative], **model_fields: Any
) -> Aggregate:
    """Merge the alternatives. `model_fields` are the whole's `said` and `rebuild`, and perhaps `name` or `varied`."""
    models = [alternative.model for alternative in alternatives]
    first = models[0]
    for alternative in alternatives:
        for what, words in _MUST_AGREE.items():
            if getattr(alternative.model, what) != getattr(first, what):
                raise InputError(
                    f"the alternatives {alternatives[0].label} and {alternative.label} differ in {words}",
                    first.source,
                )

    def merged(part: str) -> dict[str, Any]:
        return {name: value for model in models for name, value in getattr(model, part).items()}

    variables = {}
    for index, name in enumerate(choices):
        used = sorted({float(alternative.options[index]) for alternative in alternatives})
        variables[name] = Variable(name, used[0], used[0], used[-1], tuple(used))
    for name in merged("variables"):
        if name in choices:
            raise InputError(f'"{name}" is both a choice and a variable. Rename one.', first.source)
        variables[name] = _merged_variable([model.variables[name] for model in models if name in model.variables])
    model_fields.setdefault("name", first.name)
    whole = Aggregate(
        **model_fields,
        transitions=merged("transitions"),
        places=merged("places"),
        variables=variables,
        output=first.output,
        policy=first.policy,
        part_places=tuple(dict.fromkeys(name for model in models for name in model.part_places)),
        releases=tuple(dict.fromkeys(name for model in models for name in model.releases)),
        products=merged("products"),
        sequence=first.sequence,
        measures=merged("measures"),
        time_unit=first.time_unit,
        powers=merged("powers"),
        line=first.line if model_fields.get("varied") else None,
        source=first.source,
        choices=dict(choices),
        alternatives=tuple(alternatives),
    )
    constants = [name for name in merged("constants") if name not in variables]
    return replace(
        whole,
        constants={name: whole.select([model.constants.get(name, ZERO) for model in models]) for name in constants},
        calendars={name: _merged_calendar(whole, name) for name in merged("calendars")},
        constraints=_merged_constraints(whole),
        objective=_merged_objective(whole),
    )


def _merged_calendar(whole: Aggregate, name: str) -> Calendar:
    """One calendar for all alternatives. One that lacks it borrows another's, and empty stretches pad short ones."""
    declared = [structure.calendars.get(name) for structure in whole.structures]
    calendars = [calendar or next(filter(None, declared)) for calendar in declared]
    lengths, values = (
        tuple(map(whole.select, zip_longest(*(getattr(calendar, part) for calendar in calendars), fillvalue=ZERO)))
        for part in ("lengths", "values")
    )
    return Calendar(lengths, values, power=calendars[0].power)


def _merged_variable(versions: list[Variable]) -> Variable:
    values = tuple(sorted({value for v in versions for value in v.values})) if all(v.values for v in versions) else ()
    real = not values and not all(v.is_whole for v in versions)
    return replace(
        versions[0], low=min(v.low for v in versions), high=max(v.high for v in versions), values=values, real=real
    )


def _merged_constraints(whole: Aggregate) -> tuple[Constraint, ...]:
    """The constraints on measures. Where an alternative lacks a constraint, that constraint reads 0 <= 1.

    Constraints are matched by their text, comparison and measures. The links of a chain such as 1 <= wip <= 3 agree in
    all three, and are matched by their order.
    """
    models, merged = whole.structures, []
    for key in dict.fromkeys(
        (c.text, c.comparison.op, c.measures) for m in models for c in m.constraints if c.measures
    ):
        by_model = [[c for c in m.constraints if (c.text, c.comparison.op, c.measures) == key] for m in models]
        for index in range(max(map(len, by_model))):
            sides = [same[index].sides if index < len(same) else (ZERO, ONE) for same in by_model]
            comparison = Expr(
                "<" if key[1] in ("<", ">") else "<=", tuple(whole.select(side) for side in zip(*sides, strict=True))
            )
            merged.append(replace(next(same[0] for same in by_model if same), comparison=comparison))
    return tuple(merged)


def _merged_objective(whole: Aggregate) -> Objective | None:
    objectives = [model.objective for model in whole.structures if model.objective is not None]
    if not objectives:
        return None
    kinds = {(objective.maximize, objective.function) for objective in objectives}
    if len(objectives) < len(whole.alternatives) or len(kinds) > 1:
        raise InputError(
            "the alternatives need objectives of one kind: all `minimize`, or all `maximize`.", whole.source
        )
    formulas = [objective.formula for objective in objectives if isinstance(objective.formula, Expr)]
    if len(set(formulas)) <= 1:
        return objectives[0]
    # The terms with and without measures are kept apart, since methods use the cost alone.
    halves = (
        whole.select(
            [apply("+", ZERO, *(t for t in summands(f) if bool(t.leaves("measure")) == uses)) for f in formulas]
        )
        for uses in (False, True)
    )
    return replace(objectives[0], formula=apply("+", *halves))
