"""What a model wants of its measures: which way each is better, and its limits."""

from jaxteg.model.errors import InputError
from jaxteg.model.expressions.ranges import trend
from jaxteg.model.expressions.tree import Expr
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
    pairs = [(direction, constraint.sides[::-direction]) for constraint in model.constraints for direction in (1, -1)]
    return [(direction, limit) for direction, (side, limit) in pairs if side == expr and not limit.leaves("measure")]


def is_lone(model: Model, text: str) -> bool:
    """Whether the text is one measure, and not an expression of some."""
    try:
        return [name.replace(" ", "") for name in model.scope.spoken(text)] == [text.replace(" ", "")]
    except InputError:  # the name of a Python function
        return False
