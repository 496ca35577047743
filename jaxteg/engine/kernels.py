"""Chooses the kernel for a model."""

from typing import Any

import numpy as np

from jaxteg.analysis.event_graph import maxplus_obstacle
from jaxteg.engine.events.simulator import EventSimulator
from jaxteg.engine.interface import Meter, ProgressCallback, Setup, Simulator
from jaxteg.engine.inventory.simulator import InventorySimulator
from jaxteg.engine.maxplus.alternatives import AlternativesSimulator
from jaxteg.engine.maxplus.simulator import MaxPlusSimulator
from jaxteg.engine.runtime.devices import find_hardware
from jaxteg.engine.settings import real_setting, whole_setting
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.tree import measures_in
from jaxteg.model.measures import Measure
from jaxteg.model.model import Model
from jaxteg.model.space.designs import Designs

ENGINES = ("auto", "maxplus", "event")

_SCREENED_CELLS = 2**21


def make_simulator(
    model: Model,
    measures: Any = (),
    *,
    seed: int = 0,
    device: str = "auto",
    schedule: str = "auto",
    engine: str = "auto",
    until: float | None = None,
    progress: ProgressCallback | None = None,
) -> Simulator:
    if engine not in ENGINES:
        raise InputError(f'there is no engine "{shorten(engine)}". {suggest(str(engine), ENGINES)}')
    asked = model.asked_measures(measures)
    names = measures_in(asked.values())
    needs_cpu = device == "gpu" and not model.inventory and (engine == "event" or _obstacle(model, names) is not None)
    setup = Setup(
        model,
        names,
        whole_setting("seed", seed, 0, 2**63 - 1),
        find_hardware("cpu" if needs_cpu else device),
        schedule,
        None if until is None else real_setting("until", until, 0),
        Meter(progress),
        {text: expr for text, expr in asked.items() if expr.value != text},
        device,
    )
    return simulator_for(setup, engine)


def simulator_for(setup: Setup, engine: str = "auto") -> Simulator:
    """The max-plus recursion wherever it is exact, unless another `engine` is forced."""
    if setup.model.inventory:
        if engine not in ("auto", "inventory"):
            raise InputError(
                "an inventory is not a net, and has an engine of its own. Leave the engine out.", setup.model.source
            )
        return InventorySimulator(setup)
    obstacle = _obstacle(setup.model, setup.measures)
    if engine == "maxplus" and obstacle is not None:
        raise InputError(
            f"the max-plus engine would not be exact: {obstacle.cause}. Use --engine event.", obstacle.where
        )
    if engine == "event" or obstacle is not None:
        return EventSimulator(setup)
    return AlternativesSimulator(setup) if setup.model.choices else MaxPlusSimulator(setup)


def _obstacle(model: Model, measures: tuple[str, ...]) -> InputError | None:
    """Why the max-plus kernel cannot answer."""
    needing_events = (name for name in measures if Measure.named(name).needs_events)
    reasons = (InputError(f"{shorten(name)} needs the marking at every instant") for name in needing_events)
    return next(filter(None, map(maxplus_obstacle, model.structures)), None) or next(reasons, None)


def known_deadlocks(simulator: Simulator, designs: Designs) -> np.ndarray:
    """Check a batch of any size before any of it is simulated, and flag the designs known to deadlock."""
    model = simulator.setup.model
    model.check(designs)
    size = max(_SCREENED_CELLS // (len(model.places) + 2 * len(model.transitions)), 1)
    return np.concatenate([simulator.screen(designs[start : start + size]) for start in range(0, len(designs), size)])
