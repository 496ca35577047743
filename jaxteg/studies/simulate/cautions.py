"""The warnings that go beside a simulation's estimates."""

from collections.abc import Iterator

import numpy as np

from jaxteg.kernels.interface import Simulator
from jaxteg.model.errors import listing
from jaxteg.model.expressions.scope import reads
from jaxteg.model.expressions.tree import ZERO
from jaxteg.model.measures import OF_PLACE, Measure
from jaxteg.model.model import Model
from jaxteg.model.naming import design_words, place_words
from jaxteg.model.part_flow import part_flow
from jaxteg.model.space.designs import Designs
from jaxteg.studies.estimation.estimator import Effort, Estimates


def cautions(
    simulator: Simulator, designs: Designs, effort: Effort, estimates: Estimates, deadlocks: dict[int, str]
) -> Iterator[str]:
    """All the warnings. `deadlocks` gives, by row, how the output can stop though it did in no replication."""
    model = simulator.setup.model

    def among(flags: np.ndarray) -> str:
        """Names the flagged designs, if there is more than one design to tell apart."""
        others = f" and {flags.sum() - 1:,} other designs" if flags.sum() > 1 else ""
        return f" with {design_words(model, designs[int(flags.argmax())])}{others}" if len(designs) > 1 else ""

    yield from model.cautions(designs)
    yield from simulator.cautions()
    for name, flags in estimates.growing.items():
        transitions = (transition for structure in model.structures for transition in structure.transitions.values())
        is_read = any(name in reads(rule, "tokens") for t in transitions for rule in (t.guard, t.speed))
        late = " Rules read it, so the rates shown may hold only until it is long."
        yield (
            f"{model.places[name].where}: {place_words(model, name)} grows without limit{among(flags)}, so it has no "
            "steady state: it is filled at least as fast as it is emptied. Add a server or a limit, or feed it less."
            f"{late if is_read else ''}"
        )
    is_long_run = not (simulator.is_finite or simulator.is_exact)
    for name, row in simulator.setup.theory.trapping_queues(designs).items() if is_long_run else ():
        if name not in estimates.growing or not estimates.growing[name][row]:
            yield (
                f'{model.places[name].where}: rules overload place "{name}" once it is long'
                f"{among(np.arange(len(designs)) == row)}, and would keep it so. A run may be too short to see that, "
                "so the estimates may hold only until then. Use --engine exact, or start with the place full."
            )
    for measure in map(Measure.named, simulator.setup.measures):
        place = model.places.get(measure.base.subject) if measure.base.kind in OF_PLACE else None
        if place and place.sources and not place.targets and not simulator.is_finite:
            yield f'{place.where}: place "{place.name}" has no way out, so {measure} has no steady state.'
        yield from _misreadings(model, measure.overall, simulator.is_exact)
    if deadlocks:
        flags, how = np.isin(np.arange(len(designs)), list(deadlocks)), next(iter(deadlocks.values()))
        yield (
            f"the net can deadlock{among(flags)}: {how}. No replication got there, so "
            "the estimates hold only until that happens. Add room or tokens where they run out, or have a part take "
            "all that it needs at once."
        )
    if split := [
        row for row, solved in estimates.solved.items() if solved.classes > 1 and row not in estimates.deadlocks
    ]:
        yield (
            f"chance decides in which of {estimates.solved[split[0]].classes:,} separate sets of states the net ends up"
            f"{among(np.isin(np.arange(len(designs)), split))}. The values are means over those, each by its chance, "
            "so a single run may be far from them."
        )
    if left_out := dict.fromkeys(name for solved in estimates.solved.values() for name in solved.left_out):
        yield f"{listing(left_out)} would take many more states, and was left out. Ask for it by name, or simulate."
    is_cut_short = simulator.setup.meter.deadline.was_reached
    if estimates.unsettled.any() and is_cut_short:
        yield (
            f"time ran out in the warm-up, while the run still depended on its start{among(estimates.unsettled)}. "
            "The estimates may be biased. Give it more time."
        )
    elif estimates.unsettled.any():
        yield (
            f"the run still depends on its start after the longest warm-up{among(estimates.unsettled)}: the system "
            "settles very slowly, or an event in it is very rare. The estimates may be biased. Set a longer warmup."
        )
    if estimates.imprecise.any() and not is_cut_short and (effort.seconds is None or effort.rtol is not None):
        yield (
            f"the run ended before every interval was as narrow as asked{among(estimates.imprecise)}. "
            "The intervals shown hold; set more cycles or replications to narrow them."
        )
    short = (estimates.cycles == 0) & (estimates.replications > 0)
    if simulator.is_finite and effort.warmup and short.any():
        yield f"the run ended within its warm-up{among(short)}, so nothing was measured. Set a shorter warmup."


def _repairs_at_several_speeds(model: Model, name: str) -> bool:
    transition = model.transitions.get(name)
    if transition is None or transition.speed is None or not transition.delay.fails:
        return False
    levels = [set(model.calendars[calendar].values) - {ZERO} for calendar in reads(transition.speed, "calendar")]
    return bool(reads(transition.speed, "tokens")) or any(len(speeds) > 1 for speeds in levels)


def _misreadings(model: Model, measure: Measure, is_exact: bool) -> Iterator[str]:
    """Warnings that a measure may not be what the user had in mind."""
    if measure.kind == "percentile" and (level := model.expression(measure.arguments[1])).is_number and level.value < 1:
        yield f"the level in {measure} is in percent, so it is near the shortest time. For 95% write 95."
    is_split = measure.kind == "down" and not is_exact
    if is_split and any(_repairs_at_several_speeds(structure, measure.subject) for structure in model.structures):
        yield (
            f'"{measure.subject}" works at several speeds, so its busy time is split into working and down only '
            "approximately, by the means of work and repair. Their sum and all other measures are not affected."
        )
    for flow in map(part_flow, model.structures) if measure.base.kind == "lead_time" and model.guesses_output else ():
        if flow.losses and model.output in flow.exits:
            yield (
                f'lead_time counts the parts that leave through "{model.output}", the last transition, and not through '
                f"{listing(flow.losses)}. Set `output` to the transition that finishes a part."
            )
