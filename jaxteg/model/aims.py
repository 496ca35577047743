"""What a model wants of its measures: which way each is better, and its limits."""

from jaxteg.model.errors import InputError
from jaxteg.model.expressions.ranges import trend
from jaxteg.model.expressions.tree import Expr
from jaxteg.model.measures import Measure
from jaxteg.model.model import Model

OBJECTIVE = "objective"  # its key beside the measures


def question_measures(model: Model) -> list[str]:
    """Those of the objective and then of the constraints, in their author's words."""
    spoken = (own.spoken for own in (model.objective, *model.constraints) if own is not None)
    return list(dict.fromkeys(name for names in spoken for name in names))


def sense(model: Model, text: str) -> int:
    """1 if more of this measure is better, -1 if less is, and 0 if that is not known. The model's question decides."""
    expr, measure = model.scope.expression(text), Measure.named(text).overall
    if senses := {own for own, _ in limits_on(model, text)} | _in_objective(model, expr):
        return senses.pop() if len(senses) == 1 else 0
    if not is_lone(model, text):
        return 0
    if measure == Measure("throughput") or measure.about.better == "higher":
        return 1
    return -1 if measure.about.better == "lower" or measure.kind in model.plain_measures else 0


def _in_objective(model: Model, expr: Expr) -> set[int]:
    """The sense that the objective gives to this expression, if it gives one."""
    objective = model.objective
    if objective is None or (formula := objective.expression) is None:
        return set()
    found = 1 if formula == expr else None
    if found is None and expr.op == "measure":
        ranges = {name: (own.low, own.high) for name, own in model.variables.items()}
        found = trend(formula, {expr.value: 1}, ranges | dict.fromkeys(formula.leaves("measure"), (0.0, float("inf"))))
    return {found * objective.sense} if found else set()


def limits_on(model: Model, text: str) -> list[tuple[int, Expr]]:
    """The constraints on just this measure: 1 and a least value, or -1 and a greatest."""
    expr = model.scope.expression(text)
    pairs = [(own, constraint.sides[::-own]) for constraint in model.constraints for own in (1, -1)]
    return [(own, limit) for own, (side, limit) in pairs if side == expr and not limit.leaves("measure")]


def is_lone(model: Model, text: str) -> bool:
    """Whether the text is one measure, and not an expression of some."""
    try:
        return [own.replace(" ", "") for own in model.scope.spoken(text)] == [text.replace(" ", "")]
    except InputError:  # the name of a Python function
        return False
