"""Chooses the kernel for a model, and whether `auto` solves some designs in place of simulating them."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import MappingProxyType

import numpy as np

from jaxteg.analysis.event_graphs.obstacles import maxplus_obstacle, plain_obstacle, repeats_with_calendars
from jaxteg.kernels.alternatives import AlternativesSimulator
from jaxteg.kernels.events.simulator import EventSimulator
from jaxteg.kernels.exact.refusal import NoExactAnswerError
from jaxteg.kernels.exact.rules import plain_net
from jaxteg.kernels.exact.simulator import ExactSimulator
from jaxteg.kernels.interface import Meter, ProgressCallback, Setup, Simulator
from jaxteg.kernels.inventory.simulator import InventorySimulator
from jaxteg.kernels.maxplus.measures import measure_obstacle
from jaxteg.kernels.maxplus.simulator import MaxPlusSimulator
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.tree import measures_in
from jaxteg.model.measures import OF_DURATION, OF_MEASURE, Measure
from jaxteg.model.model import Model, measure_texts
from jaxteg.model.naming import design_words
from jaxteg.model.products.in_order import PartOrder, part_order
from jaxteg.model.settings import real_setting, whole_setting
from jaxteg.model.space.designs import Designs
from jaxteg.model.units import TIME
from jaxteg.runtime.devices import find_hardware

ENGINES = ("auto", "maxplus", "event", "exact")
WHY_EXACT = "its Markov chain is small, so solving it is quicker than simulating the net"
MOST_SOLVED_DESIGNS = 1000

_MOST_STATES, _MOST_IN_ALL = 20_000, 1_000_000  # of one design, and of all: a tenth of a second, and some seconds
_SOME_MORE = 8  # added to each count's default, for one of the `_probes`
_SCREENED_CELLS = 2**21  # designs times the size of the net, that are screened at once


def make_simulator(
    model: Model,
    measures: Sequence[str] | str = (),
    *,
    seed: int = 0,
    device: str = "auto",
    schedule: str = "auto",
    engine: str = "auto",
    until: float | str | None = None,
    progress: ProgressCallback | None = None,
    unasked: Mapping[str, float] = MappingProxyType({}),
    warmup_time: float | None = None,
) -> Simulator:
    """Check a user's settings, work out which measures the kernel must give, and choose the kernel.

    `unasked` are measures that nobody asked for, each with the finest precision for which it may lengthen a run.
    """
    if engine not in ENGINES:
        raise InputError(f'there is no engine "{shorten(engine)}". {suggest(str(engine), ENGINES)}')
    texts = measure_texts(measures)
    folded, model = model, model.measuring([*texts, *unasked])
    if engine == "exact" and model.products:
        for text in filter(model.follows_parts, texts):
            raise NoExactAnswerError(f"{shorten(text)} needs each part's identity", model.source)
        model = plain_net(model)
    if folded.products and not model.products:
        unasked = {text: finest for text, finest in unasked.items() if not folded.follows_parts(text)}
    end = None if until is None else real_setting("until", model.number("until", until, TIME), 0)
    asked = model.asked_measures([*texts, *(name for text in texts for name in model.scope.spoken(text))])
    needed = {*asked, *measures_in(asked.values())}
    carried = {key: expr for key, expr in model.asked_measures(unasked).items() if key not in asked}
    if engine == "maxplus":
        carried = {key: expr for key, expr in carried.items() if not _obstacle(model, expr.leaves("measure"), end)}
    if engine == "exact":  # it gives only means
        carried = {
            key: expr
            for key, expr in carried.items()
            if not any(Measure.named(name).kind in OF_MEASURE for name in expr.leaves("measure"))
        }
    asked |= carried
    names = measures_in(asked.values())
    setup = Setup(
        model=model,
        measures=names,
        seed=whole_setting("seed", seed, 0, 2**63 - 1),
        hardware=find_hardware(device),
        schedule=schedule,
        until=end,
        meter=Meter(progress),
        compounds={text: expr for text, expr in asked.items() if expr.value != text},
        shown=tuple(asked),
        unasked={name: unasked.get(name, math.inf) for name in (*carried, *names) if name not in needed},
        warmup_time=warmup_time,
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
    if engine == "exact":
        return ExactSimulator(setup)
    obstacle = _obstacle(setup.model, setup.measures, setup.until)
    if engine == "maxplus" and obstacle is not None:
        raise not_exact(obstacle.cause, obstacle.where)
    if engine == "auto":
        obstacle = obstacle or repeats_with_calendars(setup.model)
    if engine == "event" or obstacle is not None:
        on_events = partial(EventSimulator, reason=obstacle.cause if obstacle else None)
        if not (setup.model.choices and setup.model.products):  # products' tables are for one structure
            return on_events(setup)
        orders = (part_order(structure) for structure in setup.model.structures if structure.products)
        ignores_order = not all(isinstance(order, PartOrder) for order in orders)
        return AlternativesSimulator(replace(setup, ignores_order=ignores_order), EventSimulator, on_events)
    on_recursion = partial(MaxPlusSimulator, fallback=EventSimulator, one_of_many=bool(setup.model.choices))
    simulator = (
        AlternativesSimulator(setup, MaxPlusSimulator, on_recursion) if setup.model.choices else on_recursion(setup)
    )
    if not any(map(plain_obstacle, setup.model.structures)):
        return simulator
    probes = _probes(simulator)
    used, reason = engine_used(simulator, probes)
    if engine == "auto" and used == EventSimulator.name:
        return EventSimulator(setup, reason=reason)
    if reason is not None:  # so that limits on effort hold for the slow designs too
        simulator.speed, simulator.budget = EventSimulator.speed, EventSimulator.budget
    return simulator


def not_exact(cause: str, where: str) -> InputError:
    return InputError(f"the max-plus engine would not be exact: {cause}. Use --engine event.", where)


def _obstacle(model: Model, measures: tuple[str, ...], until: float | None) -> InputError | None:
    """Why the max-plus kernel cannot answer."""
    is_finite = until is not None or model.runs_out
    for structure in model.structures:
        if obstacle := maxplus_obstacle(structure, is_finite):
            return obstacle
        for measure in map(Measure.named, structure.own_measures(measures)):
            if cause := measure_obstacle(structure, measure, is_finite):
                return InputError(cause)
    for name in (name for name in measures if Measure.named(name).kind in OF_DURATION):
        if not all(structure.own_measures([name]) for structure in model.structures):
            return InputError(f"some alternatives lack what {shorten(name)} measures")
    return None


def _probes(simulator: Simulator) -> Designs:
    """The live ones of four designs that stand for the space: the defaults, all low, all high, and counts raised."""
    model = simulator.setup.model
    corners, high = model.space.corners, [variable.high for variable in model.variables.values()]
    is_count = np.array([not (v.real or v.values) for v in model.variables.values()])
    designs = model.space.from_points(np.vstack([corners, np.minimum(corners[0] + _SOME_MORE * is_count, high)]))
    rows = []
    for row in range(len(designs)):
        with suppress(InputError):  # a corner need not be a valid design
            if not known_deadlocks(simulator, designs[row : row + 1])[0]:
                rows.append(row)
    return designs[np.array(rows, int)]


def engine_used(simulator: Simulator, designs: Designs) -> tuple[str, str | None]:
    """For live designs: the engine that runs them, and why any of them leave the max-plus recursion."""
    refusals = simulator.refusals(designs)
    if not refusals:
        return simulator.name, None
    (rows, cause), count = refusals[0], sum(len(refusal.rows) for refusal in refusals)
    if count == len(designs):
        return EventSimulator.name, cause
    some = f"{count:,} of {len(designs):,} designs need the event-driven kernel"
    return simulator.name, f"{some}: with {design_words(simulator.setup.model, designs[int(rows[0])])}, {cause}"


def known_deadlocks(simulator: Simulator, designs: Designs) -> np.ndarray:
    """Check a batch of any size before any of it is simulated, and flag the designs known to deadlock."""
    model = simulator.setup.model
    model.check(designs)
    size = max(_SCREENED_CELLS // (len(model.places) + 2 * len(model.transitions)), 1)
    flags = []
    for start in range(0, len(designs), size):
        if start:
            simulator.setup.meter.deadline.check()
        flags.append(simulator.screen(designs[start : start + size]))
    return np.concatenate(flags)


def exact_if_cheaper(
    batches: Sequence[tuple[Simulator, Designs]], takes_deadlocks: bool = False
) -> list[Simulator] | None:
    """For each batch an exact simulator that has solved its designs, or None if the batches should be simulated.

    The exact engine only replaces the event-driven kernel, since the max-plus recursion is as quick. It is not taken
    where the long run hides what a simulation would show: which of several closed classes is reached, or the time
    before a deadlock. With `takes_deadlocks`, as in a search, designs may deadlock as long as one does not.
    """
    if sum(len(designs) for _, designs in batches) > MOST_SOLVED_DESIGNS:
        return None
    solvers, states, some_run = list[Simulator](), 0, False
    for simulator, designs in batches:
        live = designs[~known_deadlocks(simulator, designs)]
        if not len(live) or engine_used(simulator, live)[0] != EventSimulator.name:
            return None
        try:
            solvers.append(exact := ExactSimulator(simulator.setup))
            for row in reversed(range(len(live))):  # the last is often the largest
                _, solved, deadlock = exact.answer(live[row : row + 1], _MOST_STATES)
                is_plain = takes_deadlocks if deadlock else solved.classes == 1 and not solved.left_out
                states, some_run = states + solved.states, some_run or not deadlock
                if not is_plain or states > _MOST_IN_ALL:
                    return None
        except NoExactAnswerError:
            return None
    return solvers if some_run else None
