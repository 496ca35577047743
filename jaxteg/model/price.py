"""What a design costs, for comparing cost with throughput."""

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
    if model.objective is not None and isinstance(model.objective.formula, Expr):
        price = apply("+", ZERO, *(term for term in summands(model.objective.formula) if not term.leaves("measure")))
        if not price.is_number:
            return -price if model.objective.maximize else price, "the objective's terms without measures"
    sizes = (place.tokens if place.capacity is None else place.capacity for place in model.places.values())
    price = apply("+", ZERO, *(size for size in sizes if not size.is_number))
    if price.is_number:
        raise InputError(
            "the model gives designs no cost. Give one, as in --cost '2 * pallets + buffer'.", model.source
        )
    return price, "the tokens and capacities that vary"
