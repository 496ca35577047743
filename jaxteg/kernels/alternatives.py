"""Simulates a model with alternative structures, where no one net can stand for all of them."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jaxteg.analysis.event_graphs.obstacles import has_chance
from jaxteg.analysis.recursion.derivation import Refusal
from jaxteg.kernels.interface import RunOptions, Setup, Simulator, Totals, absent_ratio
from jaxteg.kernels.split import SplitRun, joined_totals
from jaxteg.model.model import Model
from jaxteg.model.space.designs import Designs


class AlternativesSimulator(Simulator):
    """Gives each design to a simulator of its own structure, which `make` makes and whose class is `kernel`."""

    def __init__(self, setup: Setup, kernel: type[Simulator], make: Callable[[Setup], Simulator]) -> None:
        self.setup, self._make = setup, make
        self.name, self.speed, self.budget = kernel.name, kernel.speed, kernel.budget
        self.cheap_replications, self.runs_one_by_one = kernel.cheap_replications, kernel.runs_one_by_one
        self.is_random = has_chance(setup.model)
        self.is_finite = setup.until is not None or setup.model.runs_out
        self._simulators: dict[Model, Simulator] = {}

    def _simulator(self, model: Model) -> Simulator:
        if model not in self._simulators:
            setup = replace(self.setup, model=model, measures=model.own_measures(self.setup.measures))
            self._simulators[model] = self._make(setup)
        return self._simulators[model]

    def _parts(self, designs: Designs) -> Iterator[tuple[Simulator, np.ndarray]]:
        return ((self._simulator(model), rows) for model, rows in self.setup.model.parts(designs))

    def _per_design(self, designs: Designs, value: Callable[[Simulator, np.ndarray], np.ndarray]) -> np.ndarray:
        values = np.zeros(len(designs))
        for simulator, rows in self._parts(designs):
            values[rows] = value(simulator, rows)
        return values

    def _complete(self, totals: Totals) -> Totals:
        """Add the measures that none of these designs' structures has."""
        time = totals.ratios["cycle_time"][0]
        totals.ratios = {name: totals.ratios.get(name) or absent_ratio(name, time) for name in self.setup.measures}
        return totals

    def screen(self, designs: Designs) -> np.ndarray:
        return self._per_design(designs, lambda simulator, rows: simulator.screen(designs[rows])) > 0

    def deadlock(self, design: Designs) -> str:
        return next(self._parts(design))[0].deadlock(design)

    def refusals(self, designs: Designs) -> list[Refusal]:
        parts = self._parts(designs) if len(designs) else ()
        refusals = ((rows, refusal) for simulator, rows in parts for refusal in simulator.refusals(designs[rows]))
        return [Refusal(rows[refusal.rows], refusal.cause) for rows, refusal in refusals]

    def start(self, designs: Designs, options: RunOptions) -> SplitRun:
        runs = [(rows, simulator.start(designs[rows], options)) for simulator, rows in self._parts(designs)]
        return SplitRun(runs, self._complete)

    def finish(self, designs: Designs, options: RunOptions, cycles: int | None) -> Totals:
        totals = [(rows, simulator.finish(designs[rows], options, cycles)) for simulator, rows in self._parts(designs)]
        return self._complete(joined_totals(totals))

    def floors(self, designs: Designs) -> np.ndarray:
        return self._per_design(designs, lambda simulator, rows: simulator.floors(designs[rows]))

    def exact(self, designs: Designs, estimates: np.ndarray) -> np.ndarray:
        return self._per_design(designs, lambda simulator, rows: simulator.exact(designs[rows], estimates[rows]))

    def numbers_per_design(self, designs: Designs, segments: int, keep: bool) -> int:
        return max(
            simulator.numbers_per_design(designs[rows], segments, keep) for simulator, rows in self._parts(designs)
        )

    def gpu_lanes(self) -> int:
        return self._simulator(self.setup.model.structures[0]).gpu_lanes()

    def cautions(self) -> list[str]:
        return self._simulator(self.setup.model.structures[0]).cautions()
