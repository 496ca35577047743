"""The tables with which the walk takes one design through its states: the event kernel's, and those of the phases."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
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
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.numba_loops.records import NONE, TableBuilder, as_rows, blank

_MARKOVIAN = "exponential, Erlang and immediate delays, their sums, and `repeated` and `failing` of those"


class StateDetail(NamedTuple):
    """What the states have to tell apart."""

    watches: tuple[TallySpec, ...] = ()  # the lead times or waits for which a part is followed
    read_places: frozenset[str] = frozenset()  # whose tokens count even if nothing takes them
    any_delay: bool = False  # whether a delay that is not Markovian is taken to be exponential


@dataclass(frozen=True, eq=False)
class WiredNet:
    """One design of a model. `structure` is its alternative, if the model has several."""

    model: Model
    structure: Model
    design: Designs
    scope: StateDetail
    wiring: Wiring
    rules: WalkTables
    initial: np.ndarray  # the counters
    is_markovian: bool

    @property
    def net(self) -> EventNet:
        return self.wiring.net

    def crowded(self, counter: int) -> str:
        """In words, that this counter is past its limit."""
        limit = f"{int(self.rules.sizes['most_tokens']):,}"
        if counter < len(self.net.counters):
            return f'place "{self.net.counters[counter].name}" can hold over {limit} tokens'
        activity = self.net.activities[int((self.rules.servers["busy"] == counter).argmax())]
        return f'"{activity.label}" can have over {limit} firings at once'


def where_is(model: Model, activity: Activity) -> str:
    return (model.places if activity.is_hold else model.transitions)[activity.name].where


def wired(model: Model, design: Designs, scope: StateDetail) -> WiredNet:
    """The tables for a batch of one design."""
    net, values, (structure, _) = net_of(model), design[0], next(model.parts(design))
    for activity in (own for own in net.activities if own.servers_at(values)):
        if calendars := [*reads(activity.guard, "calendar"), *reads(activity.speed, "calendar")]:
            cause = f'transition "{activity.name}" follows the calendar "{calendars[0]}"'
            raise NoExactAnswerError(cause, where_is(structure, activity))
        if activity.in_turn:
            cause = f'transition "{activity.name}" takes "{activity.in_turn[0]}" in strict order'
            raise NoExactAnswerError(cause, where_is(structure, activity))
    found = [_phases(structure, activity, design, scope.any_delay) for activity in net.activities]
    wirings = _wirings(model, scope.watches)
    if (kind := (structure, columns(net.wiring_inputs, design).tobytes())) not in wirings.by_kind:
        wirings.by_kind[kind] = Wiring(wirings.layout, structure, values, [DrawRows()] * len(found), logs=False)
    wiring, own = wirings.by_kind[kind], wirings.layout.design_rows(design)[np.array(0)]
    stack, lot = blank(float, len(wirings.layout.program)), blank(float, 0)
    own.tables["pace"] = np.array(own.tables["pace"])
    arrays = NetTables(**wiring.tables, **own.tables, draws=TermTables(steady=True).draws(), stack=stack, lot=lot)
    rules = _rules(wiring, arrays, [phases or ANY_TIME for phases in found], scope.read_places, own.tokens)
    initial = np.pad(own.tokens, (0, int(rules.sizes["counters"]) - len(own.tokens)))
    return WiredNet(model, structure, design, scope, wiring, rules, initial, None not in found)


class _Wirings(NamedTuple):
    layout: Layout
    by_kind: dict[tuple[Model, bytes], Wiring]


@lru_cache(maxsize=32)
def _wirings(model: Model, watches: tuple[TallySpec, ...]) -> _Wirings:
    return _Wirings(Layout(net_of(model), watches), {})


def _phases(model: Model, activity: Activity, design: Designs, any_delay: bool) -> Phases | None:
    """An activity's phases. None for a delay that is not Markovian, if `any_delay` will do."""
    if not (servers := activity.servers_at(design[0])):
        return ANY_TIME
    try:
        found = phases_of(activity.delay, design[0])
        if len(found.entries) > 1 and (servers > 1 or activity.races):
            raise NoExactAnswerError("an uptime that is not exponential, which needs one server and `reserve`")
        if not found.steps and activity.speed is not None:
            raise NoExactAnswerError("a speed but a mean of zero")
    except NoExactAnswerError as error:
        if any_delay:
            return None
        subject = f'the delay of {"place" if activity.is_hold else "transition"} "{activity.name}"'
        cause = f"{subject} has {error.reason}, and a Markov chain has only {_MARKOVIAN}"
        raise NoExactAnswerError(cause, where_is(model, activity)) from None
    return found


def _rules(
    wiring: Wiring, net: NetTables, phases: Sequence[Phases], read: Collection[str], tokens: np.ndarray
) -> WalkTables:
    layout = wiring.layout
    if (net.activities["lot"] > LARGEST_LOT).any():
        raise NoExactAnswerError(f"it cannot follow a part through a batch of over {LARGEST_LOT}, for the lead time")
    servers, counters = _servers(wiring, phases)
    phase_table, steps, entries = TableBuilder(tables.Phase), TableBuilder(tables.PhaseStep), list[int]()
    for server, own in zip(servers.rows, phases, strict=True):
        first, server["entries"] = len(phase_table), len(entries)
        entries += [first + entry for entry in own.entries] or [0]
        for leaving, is_down in zip(own.steps, own.down, strict=True):
            rows = (s._asdict() | {"phase": NONE if s.phase is None else first + s.phase} for s in leaving)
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
        lines=as_rows(_lines(wiring, net)),
        stored=as_rows(np.array(stored, np.int32)),
        mirrors=mirrors,
    )


def _servers(wiring: Wiring, phases: Sequence[Phases]) -> tuple[TableBuilder, int]:
    """The table of servers, and the number of counters with theirs included."""
    activities, arcs = wiring.tables["activities"], wiring.tables["arcs"]
    has_ordered_clocks = any(len(own.steps) > 1 and a.races for own, a in zip(phases, wiring.activities, strict=True))
    servers, counters = TableBuilder(tables.Server), wiring.layout.counters
    for own, given in zip(phases, activities, strict=True):
        races, is_immediate = bool(given["races"]), not own.steps
        is_listed = len(own.steps) > 1 or (given["lot"] > 0 and not races)
        ousts = has_ordered_clocks and arcs["ousts"][slice(*given["at_finish"].tolist())].any()
        takes_runs = given["takes"]["first"] < given["takes"]["last"]
        row = {"is_immediate": is_immediate, "is_listed": is_listed, "keeps_order": races or is_immediate}
        row["has_choice"] = races and (is_listed or ousts or takes_runs)
        needs = {"busy": is_listed or is_immediate or not races, "wear": len(own.entries) > 1}
        needed = [name for name, is_needed in needs.items() if is_needed]
        servers.add(**row, **{name: counters + offset for offset, name in enumerate(needed)})
        counters += len(needed)
    return servers, counters


def _told_apart(wiring: Wiring, read: Collection[str]) -> list[int]:
    """The net's counters without those that only count up, such as a place for finished parts."""
    net = wiring.net
    used = {counter for own in wiring.numbers for counter in (*own.needs, *own.below, *own.takes)}
    used |= {counter for formula in net.formulas for counter in net.read_by(formula)}
    limited = {counter.name for counter in net.counters if counter.role == "room"}
    return [c for c, counter in enumerate(net.counters) if c in used or counter.name in {*read, *limited}]


def _joins(wiring: Wiring, activity: int) -> bool:
    """Whether several parts can become one in it."""
    own = wiring.numbers[activity]
    taken, given = ([count for c, count in arcs.items() if c in wiring.parts] for arcs in (own.takes, own.gives))
    return len(taken) > 1 or min(given, default=np.inf) < min(taken, default=0)


def _lines(wiring: Wiring, net: NetTables) -> np.ndarray:
    lines, moves = blank(tables.PartQueue, len(wiring.queues)), net.moves
    for first, last in net.activities["first_come"].tolist():
        lines["is_ordered"][moves["queue"][first:last]] = True
    lines["holds_parts"] = [counter in wiring.aging for counter in wiring.queues]
    lines["is_watched"][moves["queue"][moves["waits"]["first"] < moves["waits"]["last"]]] = True
    return lines
