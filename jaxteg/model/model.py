"""The model: everything that one file says."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxteg.model import limits
from jaxteg.model.calendars import Calendar
from jaxteg.model.distributions import check_failure_rate
from jaxteg.model.errors import InputError, located, shorten
from jaxteg.model.expressions.scope import Scope, parsed, reads
from jaxteg.model.expressions.tree import Expr, apply, evaluate, evaluate_all, measures_in, number
from jaxteg.model.lasting import lasting_transitions
from jaxteg.model.measures import (
    BY_PRODUCT,
    OF_DUE_DATES,
    OF_OUTPUT,
    OF_PARTS,
    OF_PLACE,
    OF_TAKERS,
    OF_TRANSITION,
    WITH_SUBJECT,
    Measure,
)
from jaxteg.model.moments import cause_shares
from jaxteg.model.net import Constraint, Objective, Place, Scenario, Target, Transition, Variable
from jaxteg.model.pitfalls import NetAtDesign, cut_normals, eager_takers, hasty_choices, stalling_speeds
from jaxteg.model.plant import Plant
from jaxteg.model.products.handling import Product
from jaxteg.model.rules import Rule
from jaxteg.model.space.design_space import DesignSpace
from jaxteg.model.space.designs import Designs, describe
from jaxteg.model.templates.inventory import MEASURES as INVENTORY_MEASURES
from jaxteg.model.templates.line.plant import Variant, asks_of_blocking, asks_of_identity, names_a_copy
from jaxteg.model.units import Unit


class Alternative(NamedTuple):
    options: tuple[int, ...]  # the position of the chosen option, for each choice
    label: str
    model: Model


class Said(NamedTuple):
    """The input from which a model was built."""

    given: Mapping[str, Any]  # the keys, as they were written
    overrides: Mapping[str, Any]  # the values that were set since, by name
    files: Set[Path] = frozenset()  # the files that were read for the model, which no output may overwrite


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A timed Petri net with its variables, constraints and objective. `jaxteg.load` makes one, and it never changes.

    A program may rely on `name`, `variables`, `constants`, `time_unit`, `with_values`, `designs`, `count_designs`
    and `sample_designs`. The rest serves jaxteg itself.

    Attributes:
        name: What the file calls it.
        transitions: The transitions by name. A line is held as the net that it stands for.
        places: The places by name.
        variables: The variables by name. Each has a `low`, a `high` and a `default`.
        constants: The expression of each constant.
        output: The transition whose firings are the throughput.
        policy: "reserve" or "race": whether a firing takes its tokens at its start or at its end.
        constraints: The constraints on variables, and the targets on measures.
        objective: What is to be minimised or maximised, if anything.
        rules: What a design must satisfy for its delays and tokens to make sense.
        source: The file's path, for messages.
        said: The keys as they were given, and the values that were set since.
        rebuild: Gives the model again with further values set.
        choices: The options of each choice of structure.
        inventory: The numbers of an inventory. It is empty for any other model.
        alternatives: A plain model for each combination of the choices' options.
        notes: Warnings from reading its files.
        calendars: The calendars by name.
        part_places: The places whose tokens are parts.
        releases: The transitions at which a part begins.
        products: The products by name. It is empty unless parts have an identity.
        sequence: The lots in which the products come over and over, each a product and its parts; or else none.
        measures: The named measures, each an expression of others.
        time_unit: The unit of all times and rates in results, if the model has one.
        powers: For each name that was given with a unit, 1 if it is a time and -1 if it is a rate.
        scenarios: The scenarios by name. The first is the baseline.
        untimed: Why an imported net cannot be run. Its unread delays are then stand-ins.
        line: For a line, its stations and how they map to the net.
        varied: For a line, gives the same model with another variant of its net.
        unfold: With products, gives the plain net that stands for the model.

    Examples:
        >>> model = jaxteg.load(jaxteg.example("kanban"))
        >>> list(model.variables), model.count_designs()
        (['k2', 'k3'], 36)
        >>> model.with_values(k2=3).count_designs()
        6
    """

    name: str
    transitions: Mapping[str, Transition]
    places: Mapping[str, Place]
    variables: Mapping[str, Variable]
    output: str
    policy: str
    source: str
    said: Said
    rebuild: Callable[[Mapping[str, Any]], Model]
    constants: Mapping[str, Expr] = field(default_factory=dict)
    constraints: tuple[Constraint, ...] = ()
    objective: Objective | None = None
    rules: tuple[Rule, ...] = ()
    choices: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    inventory: Mapping[str, Expr] = field(default_factory=dict)
    alternatives: tuple[Alternative, ...] = ()
    notes: tuple[str, ...] = ()
    calendars: Mapping[str, Calendar] = field(default_factory=dict)
    part_places: tuple[str, ...] = ()
    releases: tuple[str, ...] = ()
    products: Mapping[str, Product] = field(default_factory=dict)
    sequence: tuple[tuple[str, Expr], ...] = ()
    measures: Mapping[str, str] = field(default_factory=dict)
    time_unit: str | None = None
    powers: Mapping[str, int] = field(default_factory=dict)
    scenarios: Mapping[str, Scenario] = field(default_factory=dict)
    untimed: InputError | None = None
    line: Plant | None = None
    varied: Callable[[Variant], Model] | None = None
    unfold: Callable[[Model], Model] | None = None

    def __repr__(self) -> str:
        sizes = f"{len(self.transitions)} transitions, {len(self.places)} places"
        return f"<Model {self.name!r}: {sizes}, variables {list(self.variables)}>"

    def __post_init__(self) -> None:
        """Make the dicts read-only."""
        vars(self).update({name: MappingProxyType(value) for name, value in vars(self).items() if type(value) is dict})

    def __reduce__(self) -> tuple[type[Model], tuple[object, ...]]:
        """For pickle, which takes no read-only view of a dict. What is only cached is left out."""
        values = (getattr(self, part.name) for part in fields(self))
        return type(self), tuple(dict(value) if isinstance(value, MappingProxyType) else value for value in values)

    def with_values(self, /, **values: float | str) -> Model:
        """This model with other `values`: each keyword changes a constant, or fixes a variable or a choice."""
        return self.rebuild(values) if values else self

    def unfolded(self) -> Model:
        """This model as a plain net, whose tokens are all alike. Raises `NoPlainNetError` if there is none."""
        return self._plain_net

    @cached_property
    def _plain_net(self) -> Model:
        return self.unfold(self) if self.products and self.unfold else self

    def follows_parts(self, text: str) -> bool:
        """Whether an expression has a measure that needs each part's identity, and so is lost by unfolding."""
        bases = (Measure.named(name).base for name in self.scope.expression(text).leaves("measure"))
        return any(b.kind in (*OF_DUE_DATES, "time_to") or b.of_all(self.products, self.transitions)[1] for b in bases)

    def require_timing(self) -> None:
        """Refuse an imported net whose delays are not known."""
        for error in filter(None, (structure.untimed for structure in self.structures)):
            raise InputError(error.cause, error.where)

    def designs(self) -> Designs:
        """Every design that the constraints on variables allow."""
        return self.space.all()

    def count_designs(self) -> float:
        """How many designs are allowed, without listing them; infinite if there is no end to them."""
        return self.space.count()

    def sample_designs(self, count: int, seed: int = 0) -> Designs:
        """`count` allowed designs at random, with replacement. The same `seed` gives the same ones."""
        return self.space.sample(count, np.random.default_rng(seed))

    @cached_property
    def space(self) -> DesignSpace:
        """The designs that the constraints on variables allow."""
        limiting = tuple(c for c in self.constraints if not c.measures)
        return DesignSpace(tuple(self.variables.values()), limiting, self.source)

    @property
    def structures(self) -> list[Model]:
        """The model of each alternative, or a list of this model alone if it has no choices."""
        return [alternative.model for alternative in self.alternatives] or [self]

    @cached_property
    def targets(self) -> dict[str, list[Target]]:
        """By the key of a measure in a result: the targets that any of the `structures` has on it."""
        by_key: dict[str, list[Target]] = {}
        for constraint in (constraint for structure in self.structures for constraint in structure.constraints):
            if constraint.target and constraint.target.measure:
                by_key.setdefault(self.measure_key(constraint.target.measure), []).append(constraint.target)
        return by_key

    @cached_property
    def target_units(self) -> dict[str, Unit | None]:
        """By a measure without its spaces: the unit of the first target on it, which is None for a plain number."""
        pairs = [pair for targets in self.targets.values() for target in targets for pair in target.units.items()]
        return {"".join(measure.split()): unit for measure, unit in reversed(pairs)}

    def parts(self, designs: Designs) -> Iterator[tuple[Model, np.ndarray]]:
        """Each of the `structures` that occurs among the designs, with the row numbers of its designs."""
        yield self, np.arange(len(designs))

    def restricted(self, positions: Sequence[int]) -> Model:
        """This model with only the `alternatives` at these positions. Its variables and objective stay."""
        return replace(self, alternatives=tuple(self.alternatives[p] for p in positions)) if self.alternatives else self

    def widened(self, structure: Model, designs: Designs) -> Designs:
        """Designs of one of the `structures`, as designs of this model."""
        return designs

    def is_valid(self, designs: Designs) -> np.ndarray:
        """A mask of the designs that meet the model's `rules`: every delay and marking has a possible value."""
        valid = np.ones(len(designs), bool)
        for holds in evaluate_all(self._distinct_rules, designs.columns):
            valid &= holds == 1
        return valid

    @cached_property
    def lasting(self) -> tuple[str, ...]:
        """The transitions that can fire for ever: no trace or finite stock of tokens brings them to an end."""
        defaults = {name: variable.default for name, variable in self.variables.items()}
        return tuple(lasting_transitions(self.transitions, self.places, defaults))

    @cached_property
    def runs_out(self) -> bool:
        """Whether every run ends, because the output can fire only so often."""
        return self.output not in self.lasting

    @property
    def guesses_output(self) -> bool:
        """Whether the output is the default, and not one that the user or a template chose."""
        return not {"output", "line", "inventory"} & self.said.given.keys()

    @cached_property
    def is_random(self) -> bool:
        """Whether any delay or product is drawn at random."""
        if len(self.products) > 1 and not any(t.handling.orders for t in self.transitions.values()):
            return True
        families = {v.family for t in self.transitions.values() for delay in t.delays for v in delay.variates()}
        return bool(families - {"trace"}) and not (families <= {"trace", "failing"} and self.runs_out)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of what the model says, data included.

        Layout, comments, its name and scenarios do not change it. Checkpoints hold it, so it is made from the
        file's keys and not from any class of this package.
        """
        delays = [
            delay for m in self.structures for t in m.transitions.values() for delay in t.handling.delays or [t.delay]
        ]
        variates = [variate for delay in delays for variate in delay.variates()]
        data: list[object] = [variate.data for variate in variates if variate.data]
        data += [variate.source.observations.digest for variate in variates if variate.source and variate.source.fit]
        calendars = [calendar for m in self.structures for calendar in m.calendars.values()]
        data += [tuple(e.value for e in c.expressions() if e.is_number) for c in calendars]
        keys = {key: value for key, value in self.said.given.items() if key not in ("name", "format", "scenarios")}
        return hashlib.sha256(json.dumps([_canonical([keys, self.said.overrides]), data]).encode()).hexdigest()

    @property
    def plain_measures(self) -> tuple[str, ...]:
        """The measures that a template adds."""
        return INVENTORY_MEASURES if self.inventory else ()

    @cached_property
    def scope(self) -> Scope:
        """The names that an expression about this model may use."""
        names = {**self.constants, **{name: Expr("name", value=name) for name in self.variables}}
        stretches = {name: calendar.in_use for name, calendar in self.calendars.items()}
        transitions = () if self.inventory else self.transitions
        scope = Scope(names, transitions, self.places, self.plain_measures, stretches, bool(self.part_places))
        causes = cause_shares(self.transitions.values())
        return replace(
            scope, time_unit=self.time_unit, named=self.measures, products=tuple(self.products), causes=causes
        )

    def measuring(self, texts: Iterable[object]) -> Model:
        """This model, with what these expressions need: watchers for `blocked`, identities, or products' copies."""
        if self.line is None or self.varied is None:
            return self
        texts, line = list(texts), self.line
        watchers = asks_of_blocking(texts) and any(map(line.needs_watcher, line.routes.stations))
        identity = not self.products and asks_of_identity(texts, line.products)
        unfolded = names_a_copy(texts, self.products, {*self.transitions, *self.places})
        variant = line.variant._replace(
            watchers=watchers or line.variant.watchers,
            identity=identity or line.variant.identity,
            unfolded=unfolded or line.variant.unfolded,
        )
        return self if variant == line.variant else self.varied(variant)

    def number(self, name: str, setting: object, power: int | None = None) -> object:
        """A setting that may be given as text with units, such as 8 h or 95%. Any other value comes back as it is.

        The unit must have this `power` of time, if one is given.
        """
        if not isinstance(setting, str):
            return setting
        with located(name):
            if not (value := self.scope.quantity(parsed(setting), power)).is_number:
                raise InputError("this cannot depend on a variable. Give a number.")
        return value.value

    def expression(self, text: str) -> Expr:
        """Parse an expression over this model's names and measures."""
        return self.scope.arithmetic(parsed(text), measures=True)

    def asked_measures(self, texts: str | Iterable[str] = ()) -> dict[str, Expr]:
        """`cycle_time`, `throughput` and the given expressions of measures, by their keys in a result."""
        expressions = {}
        for text in (*OF_OUTPUT, *self.plain_measures, *measure_texts(texts)):
            expr = self.scope.expression(text)
            if not expr.leaves("measure"):
                raise InputError(f'"{shorten(text)}" holds no measure. Give one, such as throughput or wait(PLACE).')
            expressions[self.measure_key(text)] = expr
        return expressions

    def measure_key(self, text: str) -> str:
        """The key of a measure or an expression of measures in a result."""
        measure = Measure.named(text)
        is_plain = measure.kind in (*WITH_SUBJECT, *BY_PRODUCT) and self.scope.spoken(text) == [str(measure)]
        return str(measure) if is_plain else text.strip()

    def measure_names(self, texts: str | Iterable[str] = ()) -> tuple[str, ...]:
        """The names of the basic measures that the expressions of `asked_measures` use, without repeats."""
        return measures_in(self.asked_measures(texts).values())

    def places_behind(self, name: str) -> tuple[str, ...]:
        """The places whose growth leaves this measure without a steady state."""
        kind, subject = base = Measure.named(name).base.of_all(self.products, self.transitions)[0]
        if kind in OF_TAKERS:
            takers = set(base.takers(self.transitions))
            return tuple(place for place in self.part_places if takers & dict(self.places[place].targets).keys())
        if kind == "average":
            return tuple(reads(self.scope.formula(parsed(subject), "places"), "tokens"))
        if kind in OF_PLACE:
            return (subject,)
        return self.part_places if kind in (*OF_PARTS, *OF_DUE_DATES) else ()

    def own_measures(self, names: Iterable[str]) -> tuple[str, ...]:
        """Those of the measures whose place or transition exists in this model. An alternative may lack some."""
        return tuple(name for name in names if self._has_subject(Measure.named(name).base))

    def _has_subject(self, measure: Measure) -> bool:
        measure = measure.of_all(self.products, self.transitions)[0]
        if measure.kind in OF_TAKERS:
            return all(name in self.transitions for name in measure.takers(self.transitions))
        if measure.kind in OF_PLACE:
            return measure.subject in self.places
        return measure.kind not in OF_TRANSITION or not measure.subject or measure.subject in self.transitions

    def check(self, designs: Designs) -> None:
        """Refuse designs that give a delay or a marking an impossible value."""
        for rule in self._distinct_rules.values():
            broken = np.flatnonzero(np.atleast_1d(evaluate(rule.holds, designs.columns)) != 1)
            if len(broken):
                design = designs[int(broken[0])]
                raise rule.broken(evaluate(rule.shown, design), describe(design) if design else "")
        for transition in self.transitions.values():
            with located(transition.where, f'transition "{transition.name}"'):
                for variate in (variate for delay in transition.delays for variate in delay.variates()):
                    if variate.family == "failing":
                        check_failure_rate(variate.parts[0], variate.parts[1], designs.columns)

    @cached_property
    def _distinct_rules(self) -> dict[Expr, Rule]:
        """The first rule for each distinct condition, since many transitions share one."""
        by_condition: dict[Expr, Rule] = {}
        for rule in (*self.rules, self._token_limit):
            by_condition.setdefault(rule.holds, rule)
        return by_condition

    @cached_property
    def _token_limit(self) -> Rule:
        """The rule that bounds the net's tokens. A place with a capacity counts as full."""
        counts = [p.tokens if p.capacity is None else p.capacity for p in self.places.values()]
        fixed = number(sum(c.value for c in counts if c.is_number))
        total = apply("+", fixed, *(c for c in counts if not c.is_number))
        holds = apply("<=", total, number(limits.TOKENS_IN_NET))
        message = f"the net holds {{}} tokens, past the limit of {limits.TOKENS_IN_NET:,}. Count in lots."
        return Rule(holds, total, message, where=self.source)

    def cautions(self, designs: Designs) -> list[str]:
        """Warnings about what is allowed, but probably not meant."""
        warnings = [*self.notes, *cut_normals(self.transitions, designs)]
        if len(designs):
            net = NetAtDesign(self.transitions, self.places, designs[0])
            warnings += [*eager_takers(net), *hasty_choices(net), *stalling_speeds(net)]
        fed = {name for place in self.places.values() for name, _ in place.targets} if self.runs_out else ()
        going = [name for name in self.lasting if name in fed]  # a source always runs on
        if going and self.guesses_output and self.transitions[self.output].delay.firings is None:
            warnings.append(
                f'{self.transitions[self.output].where}: the output is "{self.output}", the last transition, which '
                f"comes to an end while others run on, and the run ends with it. For the long run set "
                f"`output: {going[-1]}`."
            )
        return list(dict.fromkeys(warnings))


def _canonical(value: Any) -> Any:
    """The value as nested lists that ignore spacing, and whether a number was written as text."""
    if isinstance(value, Mapping):
        return [[str(key), _canonical(item)] for key, item in value.items()]
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_canonical(item) for item in value]
    try:
        return float(value)
    except (TypeError, ValueError):
        return "function" if callable(value) else "".join(str(value).split())


def measure_texts(measures: Iterable[object] | str) -> list[str]:
    """The measures as a list of texts. A user may give one measure in place of a list."""
    return [measures] if isinstance(measures, str) else [str(text) for text in measures]


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"expected a model, but found a {type(model).__name__}. Make one with jaxteg.load(…).")
    return model
