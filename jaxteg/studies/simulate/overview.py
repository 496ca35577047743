"""What a line reports without being asked."""

import math

from jaxteg.model.measures import LOSSES, OF_PARTS, STATES, measure_key
from jaxteg.model.model import Model

MOST_DESIGNS = 200  # a larger batch is a search, which an overview would only slow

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
    return dict.fromkeys(OF_PARTS, _FINEST) | dict.fromkeys([*losses, *station_measures(model), *resources], math.inf)


def station_measures(model: Model) -> list[str]:
    """The states, the queue and the wait of each station of a line."""
    names = model.line.stations if model.line else ()
    return [measure_key(kind, name) for name in names for kind in (*STATES, "queue", "wait")]


def summary_measures(model: Model) -> list[str]:
    """The measures that say how the whole system does, the most important first."""
    unasked = overview(model)
    return ["throughput", *(name for name in ("lead_time", "wip", *LOSSES) if name in unasked)]


def _is_as_written(model: Model) -> bool:
    assert model.line is not None
    return model.places.keys() == model.line.places and model.transitions.keys() == model.line.transitions
