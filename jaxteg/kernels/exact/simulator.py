"""The exact engine as a `Simulator`. Every segment of its "run" has the long-run value of each measure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.circuits import Circuits
from jaxteg.analysis.general_nets.aggregation import net_of
from jaxteg.analysis.general_nets.event_net import check_sources
from jaxteg.kernels.events.readings import MeasureSums
from jaxteg.kernels.exact.chain import Chain
from jaxteg.kernels.exact.deadlocks import Deadlocks
from jaxteg.kernels.exact.measures import LongRun, formula_of, measure_obstacle
from jaxteg.kernels.exact.refusal import NoExactAnswerError
from jaxteg.kernels.exact.rules import StateDetail, wired
from jaxteg.kernels.exact.states import TooManyStatesError, explore
from jaxteg.kernels.interface import RunOptions, Setup, Simulator, Solved, Totals
from jaxteg.model import limits
from jaxteg.model.expressions.scope import reads
from jaxteg.model.space.designs import Designs, as_points, describe
from jaxteg.stats.memory import Memory

_KEPT_ANSWERS = 2**17
_STATES_UNASKED = 200_000  # the limit for a measure that is reported though nobody asked for it


class ExactAnswer(NamedTuple):
    values: dict[str, float]
    solved: Solved
    deadlock: str | None = None


class ExactSimulator(Simulator):
    """Solves each design's Markov chain the first time that a run needs it."""

    name, is_finite, is_random, is_exact = "exact", False, False, True
    speed, budget = 1e12, 1e18  # a longer run costs nothing

    def __init__(self, setup: Setup) -> None:
        self.setup, model = setup, setup.model
        if setup.until is not None:
            raise NoExactAnswerError("it gives the long run, and `until` asks for a run that ends", model.source)
        if model.products:
            raise NoExactAnswerError("its parts have an identity", model.source)
        if model.runs_out:
            cause = f'it gives the long run, and the output "{model.output}" can fire only so often'
            raise NoExactAnswerError(cause, model.source)
        for structure in model.structures:
            check_sources(structure, net_of(structure))
        self.measured = {name: MeasureSums(name, model, net_of(model), is_finite=False) for name in setup.measures}
        for cause in filter(None, (measure_obstacle(*named) for named in self.measured.items())):
            raise NoExactAnswerError(cause, model.source)
        read = (place for measure_sums in self.measured.values() for place in reads(formula_of(measure_sums), "tokens"))
        self.detail, self.circuits = StateDetail(read_places=frozenset(read)), Circuits(model)
        self._answers: dict[bytes, ExactAnswer] = {}

    def answer(self, design: Designs, most_states: int = limits.STATES) -> ExactAnswer:
        """The solution for a batch of one design, which is cached."""
        if (key := as_points(design).tobytes()) not in self._answers:
            if len(self._answers) > _KEPT_ANSWERS:
                self._answers.clear()
            try:
                self._answers[key] = self._solved(design, most_states)
            except NoExactAnswerError as error:
                at = f"at {describe(design[0])}, " if design.columns else ""
                raise type(error)(at + error.reason, error.where or self.setup.model.source) from None
        return self._answers[key]

    def _solved(self, design: Designs, most_states: int) -> ExactAnswer:
        setup, residuals = self.setup, list[float]()

        def tick() -> None:
            """Keep a progress bar alive, though no firing is simulated."""
            setup.meter.add(0)

        def chain_of(detail: StateDetail, most: int) -> Chain:
            return Chain(explore(wired(setup.model, design, detail), most, tick), tick, residuals)

        def follow(measure_sums: MeasureSums) -> Chain:
            is_asked = any(sums is measure_sums and name not in setup.unasked for name, sums in self.measured.items())
            most = most_states if is_asked else min(most_states, _STATES_UNASKED)
            return chain_of(StateDetail(tuple(measure_sums.tally_specs)), most)

        chain = chain_of(self.detail, most_states)
        chain.require_time_to_pass()
        values, left_out, deadlock = dict.fromkeys(self.measured, math.nan), [], None
        if deadlocks := Deadlocks(chain, of_output=True):
            deadlock = deadlocks.described()
        else:
            long_run = LongRun(chain, self.measured.values(), follow)
            for name, measure_sums in self.measured.items():
                try:
                    values[name] = long_run.value(measure_sums)
                except TooManyStatesError as error:
                    if name not in setup.unasked:
                        raise TooManyStatesError(f"with a part followed for {name}, {error.reason}") from None
                    left_out.append(name)
        solved = Solved(int(chain.graph.takes_time.sum()), max(residuals, default=0.0), chain.count, tuple(left_out))
        return ExactAnswer(values, solved, deadlock)

    def screen(self, designs: Designs) -> np.ndarray:
        return self.circuits.dead(designs)

    def deadlock(self, design: Designs) -> str:
        return self.circuits.deadlock(design)

    def start(self, designs: Designs, options: RunOptions) -> ExactRun:
        return ExactRun(self, designs, options.replications)

    def finish(self, designs: Designs, options: RunOptions, cycles: int | None) -> Totals:
        raise AssertionError("its runs never end")

    def floors(self, designs: Designs) -> np.ndarray:
        return self.circuits.floors(designs)

    def numbers_per_design(self, designs: Designs, segments: int, keep: bool) -> int:
        return 2 * segments * len(self.measured)


@dataclass
class ExactRun:
    simulator: ExactSimulator
    designs: Designs
    replications: int
    position: int = 0

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        size, self.position = len(self.designs), self.position + sum(segments)
        answers = [self.simulator.answer(self.designs[row : row + 1]) for row in range(size)]
        lengths = np.broadcast_to(np.array(segments, float)[:, None], (size, len(segments), self.replications))
        values = {name: np.array([answer.values[name] for answer in answers]) for name in self.simulator.measured}
        totals = Totals(
            {name: (means[:, None, None] * lengths, lengths) for name, means in values.items()},
            Memory(np.zeros(size, bool), np.zeros(size)),
            deadlocks={row: answer.deadlock for row, answer in enumerate(answers) if answer.deadlock},
            solved={row: answer.solved for row, answer in enumerate(answers)},
        )
        totals.blank_growing(self.simulator.setup)
        return totals

    def __getitem__(self, rows: np.ndarray) -> ExactRun:
        return replace(self, designs=self.designs[rows])

    def saved(self) -> int:
        return self.position

    def restore(self, saved: int) -> None:
        self.position = saved
