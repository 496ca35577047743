"""The event kernel's tables for one *kind* of design: one structure, with one set of arc weights and priorities."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxteg.analysis.general_nets.event_net import ActivityAmounts
from jaxteg.analysis.general_nets.simultaneous import FinishOrder, finishing_stages
from jaxteg.kernels.events import arrays
from jaxteg.kernels.events.arrays import UNLIMITED, Moment, NetTables
from jaxteg.kernels.events.chains import chains_of, links_of
from jaxteg.kernels.events.layout import DesignRows, DrawRows, Layout, TallySpec
from jaxteg.kernels.events.parts.arrays import PartTables
from jaxteg.kernels.events.parts.passing import passable_places
from jaxteg.kernels.events.parts.short_cuts import needs_extras
from jaxteg.kernels.events.parts.wiring import PartWiring
from jaxteg.kernels.random.terms import DrawTables
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.model import Model
from jaxteg.model.part_flow import part_flow
from jaxteg.runtime.numba_loops.records import NONE, TableBuilder, as_rows, blank

Fields = dict[str, Any]  # of one row

_NO_ROWS = (0, 0)  # an empty `RowRange`


class Wiring:
    """Builds the `tables`. Lists are by activity, and an activity that the structure lacks has no arcs."""

    def __init__(
        self,
        layout: Layout,
        structure: Model,
        design: Mapping[str, float],
        draws: list[DrawRows],
        logs: bool,
        joins_queues: bool = True,
    ) -> None:
        self.layout, self.net, self.activities = layout, layout.net, layout.net.activities
        absent = ActivityAmounts(*({} for _ in ActivityAmounts._fields))
        exists = [evaluate(activity.exists, design) for activity in self.activities]
        self.numbers = [
            amounts if there else absent for amounts, there in zip(self.net.numbers(design), exists, strict=True)
        ]
        self.flow = part_flow(structure)
        self.parts = [self.net.places[name] for name in sorted(self.flow.places)]
        self.exits = [activity.name in self.flow.exits and not activity.is_hold for activity in self.activities]
        self.carriers = layout.parts and PartWiring(layout.parts, design, self.exits)
        self.labelled = self.carriers.labelled if self.carriers else set()  # places whose tokens keep their own ages
        has_births = ("lead_times", None) in layout.spans and not self.carriers
        self.aging = set(self.parts if has_births else ())  # places that keep birth times
        self.releases = {a for name in structure.releases for a in self.net.named(name)}
        timed = set(self._timed_places())
        self.links = links_of(self, timed) if has_births and joins_queues else {}
        chains = chains_of(self.links.values(), len(self.net.places))
        self.chains = {layout.in_chain + places[0]: places for places in chains}  # by the counter of their parts
        self.chain_of = {place: counter for counter, places in self.chains.items() for place in places}
        stamped = sorted({self.chain_of.get(c, c) for c in self.aging | timed} - self.labelled)
        self.queues = {counter: row for row, counter in enumerate(stamped)}
        self.needs = [self._needs(a) for a in range(len(self.activities))]
        self.effects = [self._effects(a) for a in range(len(self.activities))]
        self.users: dict[int, list[int]] = defaultdict(list)  # by counter: the activities that need it
        self.lowerers: dict[int, set[int]] = defaultdict(set)  # by counter: the activities that can lower it
        for a, (needs, effects) in enumerate(zip(self.needs, self.effects, strict=True)):
            for counter in needs:
                self.users[counter].append(a)
            for counter in (c for effect in effects for c in self._lowered(effect)):
                self.lowerers[counter].add(a)
        self.racers = {c: [a for a in users if self._can_lose(a, c)] for c, users in self.users.items()}
        self.rivals = self._contested(self.carriers.contested() if self.carriers else set())
        self.passable = passable_places(self)
        self.passed = {c for c, takers in self.passable.items() if not logs and not self._times_waits(c, takers)}
        self.tables = self._tables(self._ranks(design, [rows.ticket for rows in draws]), draws, logs)

    def _times_waits(self, place: int, takers: list[int]) -> bool:
        """Whether a measure needs to see each token leave this place."""
        of_takers = (key for key in self.layout.spans if key[0] in ("waits", "times_to"))
        timed = {subject[0] if isinstance(subject, tuple) else subject for _, subject in of_takers}
        return ("stays", place) in self.layout.spans or not timed.isdisjoint(takers)

    def _first_come(self, a: int) -> dict[int, int]:
        """The tokens that activity `a` takes from each of its `first_come` places, by counter."""
        counters, takes = (self.net.places[name] for name in self.activities[a].first_come), self.numbers[a].takes
        return {counter: takes[counter] for counter in counters if counter in takes}

    def _in_turn(self, a: int) -> list[int]:
        return [c for name in self.activities[a].in_turn if (c := self.net.places[name]) in self.numbers[a].needs]

    def _turn_rivals(self, a: int) -> list[Fields]:
        """One need of each other activity that takes its turn at one of the same places."""
        needs = (self.needs[b][counter] for counter in self._in_turn(a) for b in self.users[counter] if b != a)
        return list({need["activity"]: need for need in needs if need.get("in_turn")}.values())

    def _timed_places(self) -> Iterator[int]:
        """The places in which it matters when each token came."""
        yield from (c for what, c in self.layout.spans if what == "stays" and isinstance(c, int))
        for a in range(len(self.activities)):
            yield from self._first_come(a)
            yield from self.part_arcs(a)[0] if ("waits", a) in self.layout.spans else ()

    def net_tables(self, design_rows: DesignRows, draws: DrawTables) -> NetTables:
        """All the tables for some designs of this kind, with new working space."""
        stack, births = blank(float, len(self.layout.program)), blank(Moment, self.tables["activities"]["lot"].max())
        return NetTables(**self.tables, **design_rows.tables, draws=draws, stack=stack, birth_times=births)

    def part_tables(self, design_rows: DesignRows, delays: np.ndarray | None) -> PartTables | None:
        """As `net_tables`, for the tables of a net with products."""
        if delays is None:
            return None
        lot = blank(int, self._part_tables["carriers"]["lot"].max())
        return PartTables(**self._part_tables, **design_rows.part_tables, delays=as_rows(delays), lot=lot)

    def with_wip(self, tokens: np.ndarray) -> np.ndarray:
        """A copy of these initial counters, in which the wip is filled in, and that of each chain."""
        tokens = tokens.copy()
        for counter, places in {self.layout.wip: self.parts, **self.chains}.items():
            tokens[:, counter] = tokens[:, places].sum(1)
        return tokens

    def _needs(self, a: int) -> dict[int, Fields]:
        """The `Need` rows of activity `a` by counter. An inhibitor is a need of its place's mirror."""
        activity, amounts = self.activities[a], self.numbers[a]
        has_memory = activity.delay.has_memory
        needs = {
            c: {"least": n, "each": n if activity.races else 0, "has_memory": has_memory}
            for c, n in amounts.needs.items()
            if c not in self.labelled
        }
        if self.carriers and amounts.needs:
            needs |= {counter: {"least": least} for counter, least in self.carriers.needs(a).items()}
        for counter in self._in_turn(a):
            needs[counter]["in_turn"] = True
        needs |= {self.layout.mirrors[c]: {"least": 1 - n} for c, n in amounts.below.items()}
        needs |= {self.layout.guards[a]: {"least": 1}} if a in self.layout.guards else {}
        return {counter: {"activity": a, "counter": counter, **need} for counter, need in needs.items()}

    def part_arcs(self, a: int) -> tuple[dict[int, int], dict[int, int]]:
        """By place that holds parts: the tokens that activity `a` takes from it, and those that it gives."""
        arcs = self.numbers[a].takes, self.numbers[a].gives
        taken, produced = ({c: n for c, n in amounts.items() if c in self.parts} for amounts in arcs)
        return taken, produced

    def lot(self, a: int) -> int:
        """The number of parts in one firing of activity `a`."""
        taken, produced = self.part_arcs(a)
        return min((taken or (produced if a in self.releases else {})).values(), default=0)

    def _effects(self, a: int) -> list[dict[int, int]]:
        """The changes to the counters at an activity's start and at its finish, with the mirrors and the wips."""
        amounts, effects = self.numbers[a], []
        carried = 0 if self.activities[a].races else self.lot(a)
        freed, counts_wip = self.carriers.freed(a) if self.carriers else {}, ("wip", None) in self.layout.spans
        at_finish = {c: n - freed.get(c, 0) for c, n in amounts.at_finish.items() if n != freed.get(c)}
        for effect, in_work in ((amounts.at_start, carried), (at_finish, -carried)):
            effects.append(self._mirrored(effect))
            if counts_wip and not self.carriers and (change := in_work + sum(effect.get(c, 0) for c in self.parts)):
                effects[-1][self.layout.wip] = change
            for place in (place for place in effect if place in self.chain_of and a not in self.links):
                effects[-1][self.chain_of[place]] = effects[-1].get(self.chain_of[place], 0) + effect[place]
        return effects

    def _mirrored(self, effect: dict[int, int]) -> dict[int, int]:
        mirrors = self.layout.mirrors
        return effect | {mirrors[c]: -change for c, change in effect.items() if c in mirrors}

    def _guards_behind(self, effect: dict[int, int]) -> list[int]:
        """The counters of the guards that read a counter which this effect changes."""
        formulas = (self.layout.formulas.rows[row] for c in effect for row in self.layout.readers.get(c, ()))
        return [counter for formula in formulas if isinstance(counter := formula.get("counter"), int)]

    def _lowered(self, effect: dict[int, int]) -> list[int]:
        """The counters that this effect can lower, with the guards that it can make false."""
        return [counter for counter, change in effect.items() if change < 0] + self._guards_behind(effect)

    def _can_lose(self, a: int, counter: int) -> bool:
        """Whether a change of the counter can stop one of the activity's clocks."""
        only_by_itself = self.lowerers[counter] <= {a} and self.needs[a][counter].get("each")
        return self.activities[a].races and not only_by_itself and not (self.carriers and self.carriers.is_timeout(a))

    def _contested(self, contested: set[int]) -> set[int]:
        """These activities, those whose start can prevent another's, and those whose start can enable any of them."""
        for a, (at_start, _) in enumerate(self.effects):
            for rivals in ({a, *self.users[counter]} for counter in self._lowered(at_start)):
                contested |= rivals if len(rivals) > 1 else set()
        raised = [[counter for counter, change in at_start.items() if change > 0] for at_start, _ in self.effects]
        while True:
            wanted = {counter for a in contested for counter in self.needs[a]}
            if not (enabling := {a for a, counters in enumerate(raised) if wanted.intersection(counters)} - contested):
                return contested
            contested |= enabling

    def _ranks(self, design: Mapping[str, float], tickets: list[int]) -> list[Fields]:
        """Each activity's ranks and tickets. Ties are broken at random, or where chance has no part, by name.

        Under `race` a start takes nothing, so it comes last, and immediate transitions finish before timed ones.
        """
        starts, finishes, has_racers = [], [], any(self.racers.values())
        contested = self._contested(self.rivals | {a for a in range(len(self.activities)) if self._first_come(a)})
        passers = {a for takers in self.passable.values() for a in takers}
        self.has_rivals = bool(self.rivals) or any(self.activities[a].delay.is_zero for a in contested)
        priorities = [float(evaluate(activity.priority, design)) for activity in self.activities]
        stages = finishing_stages(self.net, self.numbers, priorities)
        for a, (activity, priority) in enumerate(zip(self.activities, priorities, strict=True)):
            races, by_name = activity.races, 0 if activity.races and has_racers else -a
            starts.append((not races, priority, not activity.first_come, -a if races else 0))
            finishes.append((a in passers, stages[a], races and activity.delay.is_zero, priority, not races, by_name))
        start, finish = ({key: rank for rank, key in enumerate(sorted(set(keys)))} for keys in (starts, finishes))
        starting, finishing = Counter(starts[a] for a in contested), Counter(finishes)
        return [
            {
                "is_contested": a in contested,
                "start_rank": start[starts[a]],
                "finish_rank": finish[finishes[a]],
                "finishes_late": stages[a] != FinishOrder.WORK,
                "start_ticket": ticket if self.has_rivals and a in contested and starting[starts[a]] > 1 else NONE,
                "finish_ticket": ticket if finishing[finishes[a]] > 1 else NONE,
            }
            for a, ticket in enumerate(tickets)
        ]

    def _arcs(self, a: int, effect: dict[int, int]) -> list[Fields]:
        """The `ArcRow` rows for one of the `effects` of activity `a`, with those that oust first."""

        def ousts(counter: int, change: int) -> bool:
            takes = self.numbers[a].needs.get(counter) == -change and self.net.counters[counter].role != "room"
            return takes and any(b != a and self.needs[b][counter]["has_memory"] for b in self.racers.get(counter, ()))

        arcs = []
        for counter, change in (arc for arc in effect.items() if arc[0] not in self.passed):
            tally = self.layout.rows.get(self._level_spec(counter), NONE)
            arc: Fields = {"counter": counter, "change": change, "ousts": ousts(counter, change), "tally": tally}
            arcs.append(arc | self._owner(counter))
        return sorted(arcs, key=lambda arc: not arc["ousts"])

    def _owner(self, counter: int) -> Fields:
        """The `ArcRow` fields that mark the counter as one activity's private need; empty if it is not."""
        needs = [self.needs[a][counter] for a in self.users.get(counter, ())[:2]]
        if len(needs) != 1 or needs[0].get("each") or needs[0].get("in_turn"):
            return {}
        return {"owner": needs[0]["activity"], "least": needs[0]["least"]}

    def _moves(self, amounts: dict[int, int], waits: tuple[int, int] = _NO_ROWS) -> list[Fields]:
        """The `Move` rows for those of the `amounts` whose tokens have ages. `waits` are the tallies for parts."""
        return [
            {"queue": queue, "count": n, "is_part": c in self.aging, "waits": waits if c in self.parts else _NO_ROWS}
            for c, n in amounts.items()
            if (queue := self.queues.get(self.chain_of.get(c, c))) is not None
        ]

    def _level_spec(self, counter: int) -> TallySpec:
        return TallySpec("wip") if counter == self.layout.wip and not self.carriers else TallySpec("tokens", counter)

    def _is_followed(self, counter: int, change: int) -> bool:
        """Whether this change needs `conditions.follow`: for clocks, formulas, or tallies besides `ArcRow.tally`."""
        stops_clocks, spec = change < 0 and bool(self.racers.get(counter)), self._level_spec(counter)
        first, last = self.layout.span(spec.what, spec.subject)
        return stops_clocks or counter in self.layout.readers or last - first > (spec in self.layout.rows)

    def _activity(self, a: int, needs: TableBuilder, arcs: TableBuilder, moves: TableBuilder, logs: bool) -> Fields:
        """The `ActivityRow` of activity `a`, less ranks and draws. Its rows are added to the other three tables."""
        activity, amounts, linked = self.activities[a], self.numbers[a], self.links.get(a, ())
        lot = self.lot(a) if self.aging and not linked else 0
        inputs, outputs = (
            {c: n for c, n in side.items() if c not in linked} for side in (amounts.takes, amounts.gives)
        )
        takes, gives = self._moves(inputs, self.layout.span("waits", a)), self._moves(outputs)
        tallies = {what: self.layout.span(what, a) for what in ("working", "finishes")}
        is_followed = any(self._is_followed(*arc) for effect in self.effects[a] for arc in effect.items())
        busy_tally = self.layout.rows.get(TallySpec("working", a), NONE)
        is_tallied = sum(last - first for first, last in tallies.values()) > (busy_tally != NONE)
        is_watched = bool(is_followed or lot or takes or gives or is_tallied)
        can_lose = any(self._can_lose(a, counter) for counter in self.needs[a])
        # An activity sleeps on the first counter that it lacks, so those that few others wait for come first.
        in_order = sorted(self.needs[a].values(), key=lambda need: len(self.users[need["counter"]]))
        shared = [need for need in in_order if not self._owner(need["counter"])]
        at_start = self._arcs(a, self.effects[a][0])
        taken = [arc for arc in at_start if arc["change"] < 0 and arc.get("owner", a) == a]
        starting = arcs.span(taken), arcs.span(arc for arc in at_start if arc not in taken)
        is_carrier = bool(self.carriers and self.carriers.is_carrier(a))
        return tallies | {
            "is_carrier": is_carrier,
            "private_needs": needs.span(need for need in in_order if need not in shared),
            "shared_needs": needs.span(shared),
            "at_start": (starting[0][0], starting[1][1]),
            "taken": starting[0],
            "side_effects": starting[1],
            "at_finish": arcs.span(self._arcs(a, self.effects[a][1])),
            "takes": moves.span(takes),
            "gives": moves.span(gives),
            "first_come": moves.span(self._moves(self._first_come(a))),
            "turn_rivals": needs.span(self._turn_rivals(a)),
            "gives_way": bool(activity.first_come) and not any(c in self.parts for c in self._first_come(a)),
            "lot": lot,
            "renews": a in self.releases and bool(self.part_arcs(a)[0]),
            "most_starts": UNLIMITED if activity.delay.firings is None else activity.delay.firings,
            "speed": self.layout.speeds.get(a, NONE),
            "follows_calendars": bool(activity.speed) and not (activity.counts or self.net.read_by(activity.speed)),
            "races": activity.races,
            "is_output": activity.name == self.net.output and not activity.is_hold,
            "is_exit": self.exits[a],
            "is_tracked": bool(logs or is_carrier or can_lose or activity.speed or lot or (activity.races and takes)),
            "is_watched": is_watched,
            "is_followed": is_followed,
            "busy_tally": NONE if is_watched else busy_tally,
        }

    def _tables(self, ranks: list[Fields], draws: list[DrawRows], logs: bool) -> Fields:
        """The fields of `NetTables`, but for the draws, the working space and those that differ by design."""
        layout = self.layout
        activities, needs = TableBuilder(arrays.ActivityRow), TableBuilder(arrays.Need)
        arcs, moves = TableBuilder(arrays.ArcRow), TableBuilder(arrays.Move)
        for a, drawn in enumerate(draws):
            activities.add(**self._activity(a, needs, arcs, moves, logs), **ranks[a], term=drawn.term, sum=drawn.sum)
        dependants, readers = TableBuilder(arrays.Dependants), list[int]()
        for counter in range(layout.counters):
            racers = needs.span(self.needs[a][counter] for a in self.racers.get(counter, ()))
            first = len(readers)
            readers += layout.readers.get(counter, [])
            tallies = self.layout.span(*self._level_spec(counter)[:2])
            dependants.add(racers=racers, readers=(first, len(readers)), tallies=tallies)
        calendars, stamped = TableBuilder(arrays.CalendarRow), TableBuilder(arrays.Stamped)
        for name, counter in layout.turning.items():
            calendars.add(counter=counter, bounds=(layout.bounds[name], layout.period_of(name)))
        for counter in self.queues:
            places = len(self.chains.get(counter, [counter]))
            stamped.add(counter=counter, stays=self.layout.span("stays", counter), places=places)
        if self.carriers:
            self._part_tables = self.carriers.tables(
                lambda a, effect: arcs.span(self._arcs(a, self._mirrored(effect))), self.passed
            )
        arcs.add()  # a spare row, since the kernel takes the next before it knows if there is any
        named = {"activities": activities, "formulas": layout.formulas, "calendars": calendars, "stamped": stamped}
        named |= {"needs": needs, "arcs": arcs, "moves": moves, "dependants": dependants}
        tables = {name: table.array() for name, table in (named | {"program": layout.program}).items()}
        rows = tables["activities"]
        for copy, span, table in (("first_need", "shared_needs", "needs"), ("first_at_finish", "at_finish", "arcs")):
            has_any = rows[span]["first"] < rows[span]["last"]
            rows[copy][has_any] = tables[table][rows[span]["first"][has_any]]
        lot, gives = rows["lot"], rows["gives"]
        outline = blank(
            arrays.Outline,
            (),
            **{name: len(tables[name]) for name in ("activities", "formulas", "calendars", "stamped")},
            counters=layout.counters,
            cohorts_per_step=max((np.maximum(lot, 1) * (gives["last"] - gives["first"]) + lot).max(), len(stamped)),
            lead_times=self.layout.span("lead_times", None),
            has_rivals=self.has_rivals,
            has_first_come=any(activity.first_come for activity in self.activities),
        )
        is_extra = rows["is_watched"] | (rows["is_tracked"] & ~rows["is_carrier"]) | (rows["speed"] != NONE)
        has_more = needs_extras(self._part_tables) if self.carriers else (rows["busy_tally"] != NONE).any()
        tables["has_extras"] = bool(logs or self.net.calendars or is_extra.any() or has_more)
        return tables | {"outline": outline, "readers": np.array(readers, np.int32), "tallies": layout.tallies.array()}
