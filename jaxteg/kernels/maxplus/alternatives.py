"""Simulates a model with alternative structures, each of which has a max-plus recursion."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jaxteg.analysis.event_graphs.obstacles import has_chance
from jaxteg.analysis.recursion.derivation import Refusal
from jaxteg.kernels.interface import RunOptions, Setup, Simulator, Totals, absent_ratio
from jaxteg.kernels.maxplus.execution.placement import placement_cautions
from jaxteg.kernels.maxplus.simulator import MaxPlusSimulator
from jaxteg.kernels.split import SplitRun, joined_totals
from jaxteg.model.model import Model
from jaxteg.model.space.designs import Designs


class AlternativesSimulator(Simulator):
    """Gives each design to a `MaxPlusSimulator` of its own structure."""

    name, speed, budget = MaxPlusSimulator.name, MaxPlusSimulator.speed, MaxPlusSimulator.budget
    cheap_replications = MaxPlusSimulator.cheap_replications

    def __init__(self, setup: Setup, fallback: Callable[[Setup], Simulator]) -> None:
        self.setup, self._fallback = setup, fallback
        self.is_random = has_chance(setup.model)
        self.is_finite = setup.until is not None or setup.model.runs_out
        self._simulators: dict[Model, MaxPlusSimulator] = {}

    def _parts(self, designs: Designs) -> Iterator[tuple[MaxPlusSimulator, np.ndarray]]:
        for model, rows in self.setup.model.parts(designs):
            if model not in self._simulators:
                setup = replace(self.setup, model=model, measures=model.own_measures(self.setup.measures))
                self._simulators[model] = MaxPlusSimulator(setup, self._fallback, one_of_many=True)
            yield self._simulators[model], rows

    def _per_design(self, designs: Designs, value: Callable[[MaxPlusSimulator, np.ndarray], np.ndarray]) -> np.ndarray:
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
        return self.setup.hardware.gpu_lanes

    def cautions(self) -> list[str]:
        return placement_cautions(self.setup)
