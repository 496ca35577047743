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
    setup = Setup(
        model,
        measures_in(asked.values()),
        whole_setting("seed", seed, 0, 2**63 - 1),
        find_hardware(device),
        schedule,
        None if until is None else real_setting("until", until, 0),
        Meter(progress),
        {text: expr for text, expr in asked.items() if expr.value != text},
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
    obstacle = next(filter(None, map(maxplus_obstacle, setup.model.structures)), None)
    if obstacle is None and (detailed := [name for name in setup.measures if Measure.named(name).needs_events]):
        obstacle = InputError(f"{shorten(detailed[0])} needs the marking at every instant")
    if engine == "maxplus" and obstacle is not None:
        raise InputError(
            f"the max-plus engine would not be exact: {obstacle.cause}. Use --engine event.", obstacle.where
        )
    if engine == "event" or obstacle is not None:
        return EventSimulator(setup)
    return AlternativesSimulator(setup) if setup.model.choices else MaxPlusSimulator(setup)


def known_deadlocks(simulator: Simulator, designs: Designs) -> np.ndarray:
    """Check a batch of any size before any of it is simulated, and flag the designs known to deadlock."""
    model = simulator.setup.model
    model.check(designs)
    size = max(_SCREENED_CELLS // (len(model.places) + 2 * len(model.transitions)), 1)
    return np.concatenate([simulator.screen(designs[start : start + size]) for start in range(0, len(designs), size)])
