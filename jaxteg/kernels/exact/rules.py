"""The tables with which the walk takes one design through its states: the event kernel's, and those of the phases."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import columns
from jaxteg.analysis.general_nets.aggregation import net_of
from jaxteg.analysis.general_nets.event_net import Activity, EventNet
from jaxteg.kernels.events.arrays import NetTables
from jaxteg.kernels.events.layout import DrawRows, Layout, TallySpec
from jaxteg.kernels.events.wiring import Wiring
from jaxteg.kernels.exact.compiled import tables
from jaxteg.kernels.exact.compiled.tables import LARGEST_LOT, WalkTables
from jaxteg.kernels.exact.phases import ANY_TIME, Phases, phases_of
from jaxteg.kernels.exact.refusal import NoExactAnswerError
from jaxteg.kernels.random.terms import TermTables
from jaxteg.model import limits
from jaxteg.model.expressions.scope import reads
from jaxteg.model.model import Model
from jaxteg.model.products.unfolding import NoPlainNetError
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.numba_loops.records import TableBuilder, as_rows, blank

_MARKOVIAN = "exponential, Erlang and immediate delays, their sums, and `repeated` and `failing` of those"


class StateDetail(NamedTuple):
    """What the states have to tell apart."""

    tally_specs: tuple[TallySpec, ...] = ()  # the lead times or waits for which a part is followed
    read_places: frozenset[str] = frozenset()  # whose tokens count even if nothing takes them
    any_delay: bool = False  # whether a delay that is not Markovian is taken to be exponential


@dataclass(frozen=True, eq=False)
class WiredNet:
    """One design of a model. `structure` is its alternative, if the model has several."""

    structure: Model
    design: Designs
    detail: StateDetail
    wiring: Wiring
    rules: WalkTables
    initial: np.ndarray  # the counters
    is_markovian: bool

    @property
    def net(self) -> EventNet:
        return self.wiring.net

    def crowded(self, counter: int) -> str:
        """A clause that says that this counter is past its limit."""
        limit = f"{int(self.rules.sizes['most_tokens']):,}"
        if counter < len(self.net.counters):
            return f'place "{self.net.counters[counter].name}" can hold over {limit} tokens'
        activity = self.net.activities[int((self.rules.servers["busy"] == counter).argmax())]
        return f'"{activity.label}" can have over {limit} firings at once'


def where_is(model: Model, activity: Activity) -> str:
    return (model.places if activity.is_hold else model.transitions)[activity.name].where


def plain_net(model: Model) -> Model:
    """The model with its products written out, since a state tells no tokens apart."""
    try:
        return model.unfolded()
    except NoPlainNetError as error:
        raise NoExactAnswerError(error.cause, error.where) from None


def wired(model: Model, design: Designs, detail: StateDetail) -> WiredNet:
    """The tables for a batch of one design."""
    if (model := plain_net(model)).products:
        raise NoExactAnswerError("its parts have an identity", model.source)
    net, values, (structure, _) = net_of(model), design[0], next(model.parts(design))
    for activity in (activity for activity in net.activities if activity.servers_at(values)):
        if calendars := [*reads(activity.guard, "calendar"), *reads(activity.speed, "calendar")]:
            cause = f'transition "{activity.name}" follows the calendar "{calendars[0]}"'
            raise NoExactAnswerError(cause, where_is(structure, activity))
        if activity.counts:
            raise NoExactAnswerError(f'transition "{activity.name}" has `counts`', where_is(structure, activity))
        if activity.in_turn:
            cause = f'transition "{activity.name}" takes "{activity.in_turn[0]}" in strict order'
            raise NoExactAnswerError(cause, where_is(structure, activity))
    by_activity = [_phases(structure, activity, design, detail.any_delay) for activity in net.activities]
    layout, wirings = _layout_and_wirings(model, detail.tally_specs)
    if (kind := (structure, columns(net.wiring_inputs, design).tobytes())) not in wirings:
        wirings[kind] = Wiring(
            layout, structure, values, [DrawRows()] * len(by_activity), logs=False, joins_queues=False
        )
    wiring, design_rows = wirings[kind], layout.design_rows(design)[np.array(0)]
    design_rows.tables["pace"] = np.array(design_rows.tables["pace"])
    arrays = wiring.net_tables(design_rows, TermTables(steady=True).draws())
    phases = [delay or ANY_TIME for delay in by_activity]
    rules = _rules(wiring, arrays, phases, detail.read_places, design_rows.tokens)
    initial = np.pad(design_rows.tokens, (0, int(rules.sizes["counters"]) - len(design_rows.tokens)))
    return WiredNet(structure, design, detail, wiring, rules, initial, None not in by_activity)


@lru_cache(maxsize=32)
def _layout_and_wirings(model: Model, tally_specs: tuple[TallySpec, ...]) -> tuple[Layout, dict[object, Wiring]]:
    """What later designs of a model can use again: its layout, and a store for the wiring of each kind of design."""
    return Layout(net_of(model), tally_specs), {}


def _phases(model: Model, activity: Activity, design: Designs, any_delay: bool) -> Phases | None:
    """An activity's phases. A delay that is not Markovian is refused, or with `any_delay` gives None."""
    if not (servers := activity.servers_at(design[0])):
        return ANY_TIME
    try:
        phases = phases_of(activity.delay, design[0])
        if len(phases.entries) > 1 and (servers > 1 or activity.races):
            raise NoExactAnswerError("an uptime that is not exponential, which needs one server and `reserve`")
        if not phases.steps and activity.speed is not None:
            raise NoExactAnswerError("a speed but a mean of zero")
    except NoExactAnswerError as error:
        if any_delay:
            return None
        subject = f'the delay of {"place" if activity.is_hold else "transition"} "{activity.name}"'
        cause = f"{subject} has {error.reason}, and a Markov chain has only {_MARKOVIAN}"
        raise NoExactAnswerError(cause, where_is(model, activity)) from None
    return phases


def _rules(
    wiring: Wiring, net: NetTables, phases: Sequence[Phases], read: Collection[str], tokens: np.ndarray
) -> WalkTables:
    layout = wiring.layout
    if (net.activities["lot"] > LARGEST_LOT).any():
        raise NoExactAnswerError(f"it cannot follow a part through a batch of over {LARGEST_LOT}, for the lead time")
    servers, counters = _servers(wiring, phases)
    phase_table, steps, entries = TableBuilder(tables.Phase), TableBuilder(tables.PhaseStep), list[int]()
    for server, delay in zip(servers.rows, phases, strict=True):
        first, server["entries"] = len(phase_table), len(entries)
        entries += [first + entry for entry in delay.entries] or [0]
        for leaving, is_down in zip(delay.steps, delay.down, strict=True):
            rows = (step | {"phase": first + step["phase"]} if "phase" in step else step for step in leaving)
            phase_table.add(steps=steps.span(rows), is_down=is_down)
    stored = [*_told_apart(wiring, read), *range(layout.counters, counters)]
    starters = [a for a, server in enumerate(servers.rows) if "busy" in server]
    mirrors = blank(tables.Mirror, len(layout.mirrors), counter=[*layout.mirrors.values()], original=[*layout.mirrors])
    sizes = blank(
        tables.Sizes,
        (),
        counters=counters,
        stored=len(stored),
        mirrors=len(mirrors),
        starters=len(starters),
        most_tokens=max(limits.TOKENS_IN_PLACE, tokens.clip(min=0).sum()),
        has_joins=any(_joins(wiring, a) for a in range(len(phases))) and bool(wiring.aging),
    )
    return WalkTables(
        net=net,
        sizes=sizes,
        servers=servers.array(),
        starters=as_rows(np.array(starters, np.int32)),
        entries=as_rows(np.array(entries, np.int32)),
        phases=phase_table.array(),
        steps=steps.array(),
        queues=as_rows(_queues(wiring, net)),
        stored=as_rows(np.array(stored, np.int32)),
        mirrors=mirrors,
    )


def _servers(wiring: Wiring, phases: Sequence[Phases]) -> tuple[TableBuilder, int]:
    """The table of servers, and the number of counters once their `busy` and `wear` are added."""
    activities, arcs = wiring.tables["activities"], wiring.tables["arcs"]
    has_ordered_clocks = any(len(delay.steps) > 1 for delay in compress(phases, activities["races"]))
    servers, counters = TableBuilder(tables.Server), wiring.layout.counters
    for delay, spec in zip(phases, activities, strict=True):
        races, is_immediate = bool(spec["races"]), not delay.steps
        is_listed = len(delay.steps) > 1 or (spec["lot"] > 0 and not races)
        ousts = has_ordered_clocks and arcs["ousts"][slice(*spec["at_finish"].tolist())].any()
        takes_streaks = spec["takes"]["first"] < spec["takes"]["last"]
        row = {"is_immediate": is_immediate, "is_listed": is_listed, "keeps_order": races or is_immediate}
        row["has_choice"] = races and (is_listed or ousts or takes_streaks)
        needs = {"busy": is_listed or is_immediate or not races, "wear": len(delay.entries) > 1}
        needed = [name for name, is_needed in needs.items() if is_needed]
        servers.add(**row, **{name: counters + offset for offset, name in enumerate(needed)})
        counters += len(needed)
    return servers, counters


def _told_apart(wiring: Wiring, read: Collection[str]) -> list[int]:
    """The net's counters without those that only count up, such as a place for finished parts."""
    net = wiring.net
    used = {counter for amounts in wiring.numbers for counter in (*amounts.needs, *amounts.below, *amounts.takes)}
    used |= {counter for formula in net.formulas for counter in net.read_by(formula)}
    limited = {counter.name for counter in net.counters if counter.role == "room"}
    return [c for c, counter in enumerate(net.counters) if c in used or counter.name in {*read, *limited}]


def _joins(wiring: Wiring, activity: int) -> bool:
    """Whether the activity can join several parts into one."""
    taken, produced = wiring.part_arcs(activity)
    return len(taken) > 1 or min(produced.values(), default=np.inf) < min(taken.values(), default=0)


def _queues(wiring: Wiring, net: NetTables) -> np.ndarray:
    queues, moves = blank(tables.PartQueue, len(wiring.queues)), net.moves
    for first, last in net.activities["first_come"].tolist():
        queues["is_ordered"][moves["queue"][first:last]] = True
    queues["holds_parts"] = [counter in wiring.aging for counter in wiring.queues]
    queues["is_watched"][moves["queue"][moves["waits"]["first"] < moves["waits"]["last"]]] = True
    return queues
