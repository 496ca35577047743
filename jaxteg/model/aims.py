"""What a model aims at: which way each measure is better, its limits, and what a design costs."""

from collections.abc import Iterator

from jaxteg.model.errors import InputError, located
from jaxteg.model.expressions.ranges import trend
from jaxteg.model.expressions.tree import ZERO, Expr, apply, summands
from jaxteg.model.measures import Measure
from jaxteg.model.model import Model

OBJECTIVE = "objective"  # the objective's key among the measures of a result


def question_measures(model: Model) -> list[str]:
    """The measures of the objective and then of the constraints, as they were written."""
    spoken = (aim.spoken for aim in (model.objective, *model.constraints) if aim is not None)
    return list(dict.fromkeys(name for names in spoken for name in names))


def sense(model: Model, text: str) -> int:
    """1 if more of this measure is better, -1 if less is, and 0 if that is not known.

    The model's constraints and objective decide before the kind of measure does.
    """
    expr, measure = model.scope.expression(text), Measure.named(text).overall
    if senses := {direction for direction, _ in limits_on(model, text)} | _in_objective(model, expr):
        return senses.pop() if len(senses) == 1 else 0
    if not is_lone(model, text):
        return 0
    if measure == Measure("throughput") or measure.about.better == "higher":
        return 1
    return -1 if measure.about.better == "lower" or measure.kind in model.plain_measures else 0


def _in_objective(model: Model, expr: Expr) -> set[int]:
    """{1} if the objective favours more of this expression, {-1} if less, and else the empty set."""
    objective = model.objective
    if objective is None or (formula := objective.expression) is None:
        return set()
    direction = 1 if formula == expr else None
    if direction is None and expr.op == "measure":
        ranges = {name: (variable.low, variable.high) for name, variable in model.variables.items()}
        direction = trend(
            formula, {expr.value: 1}, ranges | dict.fromkeys(formula.leaves("measure"), (0.0, float("inf")))
        )
    return {direction * objective.sense} if direction else set()


def limits_on(model: Model, text: str) -> list[tuple[int, Expr]]:
    """The limits that constraints put on this measure alone: (1, a lower limit) or (-1, an upper limit)."""
    expr = model.scope.expression(text)
    pairs = [(direction, (c.each or c).sides[::-direction]) for c in model.constraints for direction in (1, -1)]
    return [(direction, limit) for direction, (side, limit) in pairs if side == expr and not limit.leaves("measure")]


def is_lone(model: Model, text: str) -> bool:
    """Whether the text is one measure, and not an expression of some."""
    try:
        return [name.replace(" ", "") for name in model.scope.spoken(text)] == [text.replace(" ", "")]
    except InputError:  # the name of a Python function
        return False


def cost_of(model: Model) -> Expr | None:
    """The objective, if it is a cost: one to be minimised that has no measures."""
    objective = model.objective
    formula = objective.expression if objective and not objective.maximize else None
    return None if formula is None or formula.leaves("measure") else formula


def total_of_shifts(model: Model) -> str | None:
    """The number of all shifts as an expression, if some counts vary. A roster without prices costs that."""
    varying = (name for name, c in model.calendars.items() if any(shift.count.leaves("name") for shift in c.shifts))
    return " + ".join(f"total_{name}" for name in varying) or None


def price_of(model: Model, cost: str | None = None) -> tuple[Expr, str]:
    """A design's cost as an expression, and in words: `cost`, else the objective's, else the counts that vary."""
    if cost is not None:
        with located("cost"):
            price = model.expression(cost)
            if price.leaves("measure"):
                raise InputError("a cost must be known without simulating. Use variables and constants only.")
        return price, cost
    if model.objective is not None and (formula := model.objective.expression) is not None:
        price = apply("+", ZERO, *(term for term in summands(formula) if not term.leaves("measure")))
        if not price.is_number:
            is_whole = not model.objective.spoken and not model.objective.maximize
            words = model.objective.text if is_whole else "the objective's terms without measures"
            return -price if model.objective.maximize else price, words
    counts = [(words, size) for words, size in _priced(model) if not size.is_number]
    price = apply("+", ZERO, *(size for _, size in counts))
    if price.is_number:
        raise InputError(
            "the model gives designs no cost. Give one, as in --cost '2 * pallets + buffer'.", model.source
        )
    return price, f"the {' and '.join(dict.fromkeys(words for words, _ in counts))} that vary"


def _priced(model: Model) -> Iterator[tuple[str, Expr]]:
    """The counts that a design pays for, each with a noun for it.

    The places of a line's net count other things too, such as room on a machine, so its keys are used instead.
    """
    template_places = model.line.places if model.line else ()
    for place in (place for place in model.places.values() if place.name not in template_places):
        yield ("tokens", place.tokens) if place.capacity is None else ("capacities", place.capacity)
    if model.line is None:
        return
    line = model.line
    texts = [
        ("cards", line.conwip),
        ("pallets", line.pallets),
        *(("resources", size) for size in line.resources.values()),
    ]
    for station in line.stations.values():
        texts += [("slots", station.buffer), ("kanbans", station.kanbans), ("servers", station.servers)]
    yield from ((words, model.expression(text)) for words, text in texts if text)
