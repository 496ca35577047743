"""Which real variables the cycle time can be differentiated by, along a sample path."""

from collections.abc import Iterator

from jaxteg.analysis.event_graphs.event_graph import event_graph
from jaxteg.analysis.event_graphs.working_time import averaged
from jaxteg.model.delays import Delay
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.scope import reads
from jaxteg.model.expressions.tree import Expr
from jaxteg.model.model import Model


def _jumps(delay: Delay, for_sweep: bool) -> Iterator[tuple[Expr, str]]:
    """The parameters under which a draw jumps, so that a path's derivative would be a false zero."""
    for node in (node for expr in delay.expressions() for node in expr.walk() if node.op == "trunc"):
        yield node, "a value cut by trunc"
    for variate in delay.variates():
        if variate.family == "discrete":
            yield from ((chance, "a probability of discrete") for chance in variate.shape[len(variate.shape) // 2 :])
        if variate.mix is not None:
            yield from ((expr, "the products") for expr in variate.shape)
        if variate.family in ("geometric", "repeated"):
            yield variate.shape[0], "the number of passes"
        if variate.fails and not for_sweep:
            for part in variate.parts[:2]:
                yield from ((expr, "the number of failures") for expr in part.expressions())


def _uses_that_jump(model: Model, for_sweep: bool) -> Iterator[tuple[Expr, str, str, str]]:
    """Each expression that changes a path by jumps, with what it sets, of whom, and where in the file."""
    mixes_calendars = bool(model.calendars) and not event_graph(model).has_one_calendar
    for name, transition in model.transitions.items():
        owner = f'transition "{name}"', transition.where
        yield from (
            (expr, what, *owner) for expr, what in _jumps(averaged(model).model.transitions[name].delay, for_sweep)
        )
        if transition.servers is not None:
            yield transition.servers, "the servers", *owner
        for formula in filter(None, (transition.speed, transition.guard)) if mixes_calendars else ():
            calendars = (model.calendars[calendar] for calendar in reads(formula, "calendar"))
            for expr in (formula, *(e for calendar in calendars for e in calendar.expressions())):
                yield expr, "the working hours", *owner
    for name, place in model.places.items():
        owner = f'place "{name}"', place.where
        tokens = () if for_sweep else (place.tokens, place.capacity)
        yield from ((expr, "the tokens", *owner) for expr in tokens if expr is not None)
        yield from ((count, "an arc weight", *owner) for _, count in place.sources + place.targets)
        if len(place.targets) > 1:
            yield from ((model.transitions[target].weight, "the lots", *owner) for target, _ in place.targets)


def obstacles(model: Model, for_sweep: bool = False) -> dict[str, InputError]:
    """For each variable that has no derivative along a path, the error that says why.

    `for_sweep` allows those that set tokens or the number of failures: the backward sweep has terms for both.
    """
    errors = {}
    for expr, what, owner, where in _uses_that_jump(model, for_sweep):
        for name in expr.leaves("name"):
            errors[name] = InputError(
                f'variable "{name}" sets {what} of {owner}, which changes a sample path by jumps, so the path has no '
                f"derivative by it. Make it a constant, or compare two values of it with simulate.",
                where,
            )
    return errors


def timing_variables(model: Model) -> list[str]:
    """The variables with fractional values that a delay uses."""
    expressions = [expr for t in model.transitions.values() for expr in t.delay.expressions()]
    used = {name for expr in (*expressions, *(p.delay for p in model.places.values())) for name in expr.leaves("name")}
    return [name for name, variable in model.variables.items() if name in used and not variable.is_whole]
