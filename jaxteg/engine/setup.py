"""Chooses the kernel for a model."""

from typing import Any

import numpy as np

from jaxteg.analysis.event_graph import maxplus_obstacle
from jaxteg.engine.devices import find_hardware
from jaxteg.engine.interface import Meter, ProgressCallback, Setup, Simulator
from jaxteg.engine.maxplus.simulator import MaxPlusSimulator
from jaxteg.engine.settings import real_setting, whole_setting
from jaxteg.model.designs import Designs
from jaxteg.model.errors import InputError
from jaxteg.model.model import Model

_SCREENED_CELLS = 2**21


def make_simulator(
    model: Model,
    measures: Any = (),
    *,
    seed: int = 0,
    device: str = "auto",
    schedule: str = "auto",
    until: float | None = None,
    progress: ProgressCallback | None = None,
) -> Simulator:
    if (obstacle := maxplus_obstacle(model)) is not None:
        raise InputError(
            f"{obstacle.cause}. That needs the event-driven kernel, which this version of jaxteg does not have. "
            "Model the system as an event graph: one transition into each place, and one out.",
            obstacle.where,
        )
    setup = Setup(
        model,
        model.measure_names(measures),
        whole_setting("seed", seed, 0, 2**63 - 1),
        find_hardware(device),
        schedule,
        None if until is None else real_setting("until", until, 0),
        Meter(progress),
    )
    return MaxPlusSimulator(setup)


def known_deadlocks(simulator: Simulator, designs: Designs) -> np.ndarray:
    """Check a batch of any size before any of it is simulated, and flag the designs known to deadlock."""
    model = simulator.setup.model
    model.check(designs)
    size = max(_SCREENED_CELLS // (len(model.places) + 2 * len(model.transitions)), 1)
    return np.concatenate([simulator.screen(designs[start : start + size]) for start in range(0, len(designs), size)])
