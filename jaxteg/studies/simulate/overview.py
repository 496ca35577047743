"""What a line reports without being asked."""

import math

from jaxteg.model.measures import LOSSES, OF_CAUSE, OF_PARTS, STATES, measure_key, spelled
from jaxteg.model.model import Model

MOST_DESIGNS = 200  # a larger batch is a search, which an overview would only slow

_MOST_PRODUCTS = 12  # of which each gets measures unasked
_FINEST = 0.01  # the precision wanted of the wip and the lead time. The other measures never lengthen a run.


def overview(model: Model, designs: int = 1) -> dict[str, float]:
    """The measures of a line's overview, each with the finest precision for which it may lengthen a run.

    Places that are added by hand may hold parts that the line knows nothing of, so such a model has no overview.
    """
    plant = model.line
    if plant is None or not model.measures or designs > MOST_DESIGNS or not all(map(_is_as_written, model.structures)):
        return {}
    losses = [loss for loss in LOSSES if loss in plant.losses]
    resources = [measure_key("utilization", name) for name in plant.resources]
    others = [*losses, *_of_customers(model), *product_measures(model), *station_measures(model), *resources]
    ending = ["makespan"] if model.runs_out and plant.has_orders else []
    return dict.fromkeys([*ending, *OF_PARTS], _FINEST) | dict.fromkeys(others, math.inf)


def _of_customers(model: Model) -> list[str]:
    """How well due dates and the demand for a stock are met, where the line has those."""
    orders = (order for transition in model.transitions.values() for order in transition.handling.orders)
    has_due_dates = any(product.due for product in model.products.values()) or any(o.due is not None for o in orders)
    of_stock = ("fill_rate", "stock", "backlog") if model.line and model.line.makes_to_stock else ()
    return [*(("on_time", "tardiness") if has_due_dates else ()), *of_stock]


def product_measures(model: Model) -> list[str]:
    """Each product's main measures, for a line that tells a few products apart."""
    if not 1 < len(model.products) <= _MOST_PRODUCTS or model.products.keys() & model.transitions.keys():
        return []
    kinds = ("throughput", "lead_time", "wip", *(["on_time"] if "on_time" in _of_customers(model) else []))
    return [measure_key(kind, name) for name in model.products for kind in kinds]


def station_measures(model: Model) -> list[str]:
    """The states, the queue and the wait of each station of a line, and its downtime by cause."""
    names = model.line.stations if model.line else ()
    by_cause = (spelled(kind, *pair) for pair in named_causes(model) for kind in OF_CAUSE)
    return [*(measure_key(kind, name) for name in names for kind in (*STATES, "queue", "wait")), *by_cause]


def named_causes(model: Model) -> list[tuple[str, str]]:
    """Each station that has `downtime`, with each of its causes."""
    stations = model.line.stations.values() if model.line else ()
    return [(station.name, cause) for station in stations if "downtime" in station.keys for cause in station.causes]


def summary_measures(model: Model) -> list[str]:
    """The measures that say how the whole system does, the most important first."""
    unasked = overview(model)
    ending = [name for name in ("makespan", "on_time", "tardiness") if name in unasked and "makespan" in unasked]
    others = ("lead_time", "wip", *LOSSES, *_of_customers(model))
    return list(dict.fromkeys([*ending, "throughput", *(name for name in others if name in unasked)]))


def _is_as_written(model: Model) -> bool:
    assert model.line is not None
    return model.places.keys() == model.line.places and model.transitions.keys() == model.line.transitions
