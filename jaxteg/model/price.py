"""What a design costs, for comparing cost with throughput."""

from collections.abc import Iterator

from jaxteg.model.errors import InputError, located
from jaxteg.model.expressions.tree import ZERO, Expr, apply, summands
from jaxteg.model.model import Model


def price_of(model: Model, cost: str | None = None) -> tuple[Expr, str]:
    """The cost as an expression, and in words."""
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
