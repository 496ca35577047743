"""Chooses the kernel for a model."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxteg.analysis.event_graph import maxplus_obstacle
from jaxteg.analysis.parts import part_flow
from jaxteg.engine.events.simulator import EventSimulator
from jaxteg.engine.interface import Meter, ProgressCallback, Setup, Simulator
from jaxteg.engine.inventory.simulator import InventorySimulator
from jaxteg.engine.maxplus.alternatives import AlternativesSimulator
from jaxteg.engine.maxplus.simulator import MaxPlusSimulator
from jaxteg.engine.runtime.devices import find_hardware
from jaxteg.engine.settings import real_setting, whole_setting
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.tree import measures_in
from jaxteg.model.measures import OF_PARTS, Measure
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
    until: float | str | None = None,
    progress: ProgressCallback | None = None,
    riders: Mapping[str, float] = MappingProxyType({}),
) -> Simulator:
    """`riders` are further measures, each with the finest precision for which it may lengthen a run."""
    if engine not in ENGINES:
        raise InputError(f'there is no engine "{shorten(engine)}". {suggest(str(engine), ENGINES)}')
    texts = [measures] if isinstance(measures, str) else [str(text) for text in measures]
    model = model.measuring([*texts, *riders])
    end = None if until is None else real_setting("until", model.number("until", until, "time"), 0)
    asked = model.asked_measures([*texts, *(own for text in texts for own in model.scope.spoken(text))])
    needed = {*asked, *measures_in(asked.values())}
    carried = {key: expr for key, expr in model.asked_measures(riders).items() if key not in asked}
    if engine == "maxplus":
        carried = {key: own for key, own in carried.items() if not _obstacle(model, own.leaves("measure"), end)}
    asked |= carried
    names = measures_in(asked.values())
    needs_cpu = device == "gpu" and not model.inventory and (engine == "event" or bool(_obstacle(model, names, end)))
    setup = Setup(
        model,
        names,
        whole_setting("seed", seed, 0, 2**63 - 1),
        find_hardware("cpu" if needs_cpu else device),
        schedule,
        end,
        Meter(progress),
        {text: expr for text, expr in asked.items() if expr.value != text},
        device,
        tuple(asked),
        {name: riders.get(name, math.inf) for name in (*carried, *names) if name not in needed},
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
    obstacle = _obstacle(setup.model, setup.measures, setup.until)
    if engine == "maxplus" and obstacle is not None:
        raise InputError(
            f"the max-plus engine would not be exact: {obstacle.cause}. Use --engine event.", obstacle.where
        )
    if engine == "event" or obstacle is not None:
        return EventSimulator(setup)
    return AlternativesSimulator(setup) if setup.model.choices else MaxPlusSimulator(setup)


def _obstacle(model: Model, measures: tuple[str, ...], until: float | None) -> InputError | None:
    """Why the max-plus kernel cannot answer."""
    if obstacle := next(filter(None, map(maxplus_obstacle, model.structures)), None):
        return obstacle
    for measure in map(Measure.named, measures):
        if measure.needs_events:
            return InputError(f"{shorten(measure)} needs the marking at every instant")
        if measure.kind in (*OF_PARTS, "waited") and (until is not None or model.runs_out):
            return InputError(f"{shorten(measure)} needs each part to be followed in a run that ends")
        if measure.kind == "lead_time" and not all(part_flow(own).is_serial for own in model.structures):
            return InputError("lead_time needs each part to be followed where parts are joined, split or lost")
    return None


def known_deadlocks(simulator: Simulator, designs: Designs) -> np.ndarray:
    """Check a batch of any size before any of it is simulated, and flag the designs known to deadlock."""
    model = simulator.setup.model
    model.check(designs)
    size = max(_SCREENED_CELLS // (len(model.places) + 2 * len(model.transitions)), 1)
    return np.concatenate([simulator.screen(designs[start : start + size]) for start in range(0, len(designs), size)])
