"""The rows about parts that depend on arc weights: intakes, outputs, and the arcs that not every firing has."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Mapping
from functools import cache

import numpy as np

from jaxteg.kernels.events.parts import arrays
from jaxteg.kernels.events.parts.layout import Fields, PartLayout
from jaxteg.kernels.events.parts.short_cuts import add_short_cuts
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.products.graph import Held, PartNode
from jaxteg.runtime.numba_loops.records import NONE, RowRange, TableBuilder, blank

AddArcs = Callable[[int, dict[int, int]], tuple[int, int]]  # for an activity and its changes by counter: their rows

_VISITS = 32  # the bits of `Part.visited`


class PartWiring:
    """Says how parts change an activity's needs and effects, and builds the `PartTables` for one kind of design."""

    def __init__(self, parts: PartLayout, design: Mapping[str, float], exits: list[bool]) -> None:
        self.exits = np.array(exits)  # by activity
        self.parts, self.design, self.graph, self.net = parts, design, parts.graph, parts.layout.net
        self.labelled = {self.net.places[name] for name in self.graph.labelled}
        self.names = {a: name for name, a in parts.activity.items() if name in self.graph.arcs}  # of the carriers
        self.heaps: dict[tuple[str, str | None], dict[Hashable, list[int]]] = {}  # by taker and place, then by group
        for (place, takers, group), heap in parts.heaps.items():
            for name in takers:
                self.heaps.setdefault((name, place), {}).setdefault(group, []).append(heap)
        self.takers: dict[str, set[tuple[str, ...]]] = {}  # by place: each set of them that some token has
        for place, takers, _ in parts.heaps:
            self.takers.setdefault(place or "", set()).add(takers)

    def _count(self, weight: Expr) -> int:
        return round(float(evaluate(weight, self.design)))

    def is_carrier(self, a: int) -> bool:
        return a in self.names or self.net.activities[a].ripens

    def is_timeout(self, a: int) -> bool:
        activity = self.net.activities[a]
        return activity.ripens or (a in self.names and activity.races and bool(self.graph.arcs[activity.name].inputs))

    def _scans(self, name: str, place: str) -> bool:
        """As `Intake.scans`."""
        takes_short_lots = self.graph.model.transitions[name].handling.batch_timeout is not None
        return place in self.graph.matched(name) or (takes_short_lots and place != self.graph.arcs[name].machine)

    def _need(self, name: str, place: str) -> tuple[int, int]:
        """The counter that stands for a labelled input, and what a start needs of it."""
        arcs = self.graph.arcs[name]
        if self._scans(name, place):
            return self.parts.intakes[name, next(iter(arcs.inputs))], 1
        takes_all = self.takers.get(place) == {(name,)}
        return self.net.places[place] if takes_all else self.parts.intakes[name, place], self._count(arcs.inputs[place])

    def moves_one(self, name: str) -> bool:
        """As `Carrier.moves_one`."""
        arcs = self.graph.arcs[name]
        places = arcs.outputs | ({arcs.lead: arcs.inputs[arcs.lead]} if arcs.lead else {})
        is_alike = len({place in self.graph.parts for place in places}) == 1 and len(arcs.outputs) <= 1
        weights = [*arcs.outputs.values(), *places.values()]
        return is_alike and {*map(self._count, weights)} == {1} and not self.is_timeout(self.parts.activity[name])

    def needs(self, a: int) -> dict[int, int]:
        """What replaces the activity's needs of labelled places. A time-out's is never met: it cannot start itself."""
        activity = self.net.activities[a]
        if activity.ripens:
            return {self.parts.intakes[activity.name, ""]: 1}
        inputs = self.graph.arcs[activity.name].inputs if a in self.names else ()
        return dict(self._need(activity.name, place) for place in inputs)

    def freed(self, a: int) -> dict[int, int]:
        """The output arcs that apply only as far as a part holds their tokens."""
        if a not in self.names:
            return {}
        name = self.names[a]
        frees = self.graph.model.transitions[name].handling.frees
        return {self.net.places[place]: self._count(self.graph.outputs[name][place]) for place in frees}

    def contested(self) -> set[int]:
        """The activities that can want the same token as another."""
        return {self.parts.activity[name] for _, takers, _ in self.parts.heaps if len(takers) > 1 for name in takers}

    def tables(self, add_arcs: AddArcs, passed: set[int]) -> Fields:
        """The fields of `PartTables`, but for the draws, the working space and those that differ by design."""
        parts, self._members, self._intake_rows = self.parts, list[int](), dict[tuple[str, str], int]()
        self._intakes, self._outputs = TableBuilder(arrays.Intake), TableBuilder(arrays.Output)
        self._orders, carriers = TableBuilder(arrays.OrderedPart), TableBuilder(arrays.Carrier)
        for a, activity in enumerate(self.net.activities):
            fields = {"lot": 1, "is_timeout": True, "ripens": True} if activity.ripens else {}
            carriers.add(**(self._carrier(a, add_arcs) if a in self.names else fields))
        heaps, interruptions = TableBuilder(RowRange), TableBuilder(arrays.Interruption)
        for place, takers, _ in parts.heaps:
            first, last = self._listed(
                self._counting(place, takers) if place and self.net.places[place] not in passed else []
            )
            heaps.add(first=first, last=last)
        for a, name in self.names.items():
            if work := self.graph.model.transitions[name].handling.interrupts:
                queue = next(iter(self.graph.arcs[name].outputs))
                rivals = (t for t, _ in self.graph.model.places[queue].targets)
                claimants = self._listed(
                    [self._intake_rows[rival, queue] for rival in rivals if not self.is_timeout(parts.activity[rival])]
                )
                interruptions.add(work=parts.activity[work], resumer=a, claimants=claimants)

        @cache
        def refund(a: int, held: Held) -> tuple[int, int]:
            return add_arcs(a, {self.net.places[place]: self._count(count) for place, count in held})

        builders = {"carriers": carriers, "intakes": self._intakes, "outputs": self._outputs, "heaps": heaps}
        builders |= {"orders": self._orders, "interruptions": interruptions}
        builders |= {name: getattr(parts, name) for name in ("nodes", "ways", "cases", "targets", "products", "stocks")}
        tables = {name: builder.array() for name, builder in builders.items()}
        tables["cases"]["refunds"] = [refund(a, held) if held else (0, 0) for a, held in parts.refunds]
        tables["nodes"]["is_passed"] = [self.net.places.get(node.place or "") in passed for node in self.graph.nodes]
        add_short_cuts(tables, self.exits)
        lists = {"members": self._members, "births": parts.births, "changeovers": parts.changeovers}
        tables |= {name: np.array(rows, np.int32) for name, rows in lists.items()}
        return tables | {"outline": self._outline(tables, passed)}

    def _outline(self, tables: Fields, passed: set[int]) -> np.ndarray:
        parts, carriers, timeouts = self.parts, tables["carriers"], tables["nodes"]["timeouts"]
        given = np.append(0, tables["outputs"]["count"].cumsum())
        per_step = int(
            (carriers["lot"] + given[carriers["outputs"]["last"]] - given[carriers["outputs"]["first"]]).max()
        )
        queues = {place for place, takers in self.takers.items() if len(takers) > 1} & self.graph.ordered_places
        return blank(
            arrays.PartOutline,
            (),
            **{name: len(tables[name]) for name in ("stocks", "interruptions", "heaps")},
            products=len(parts.product),
            tails=len(parts.tails),
            serials=parts.serials.max() + 1,
            first_intake=parts.first_intake,
            parts_per_step=per_step,
            slots_per_step=per_step * (timeouts["last"] - timeouts["first"]).max(),
            is_in_order=parts.order is not None,
            shares_queues=any(self.net.places[place] not in passed for place in queues),
        )

    def _counting(self, place: str, takers: tuple[str, ...]) -> list[int]:
        """The intakes of these takers that have a counter of their own."""
        names = (name for name in takers if self._need(name, place)[0] != self.net.places[place])
        return [self._intake_rows[name, place] for name in names]

    def _listed(self, rows: list[int]) -> tuple[int, int]:
        self._members += rows
        return len(self._members) - len(rows), len(self._members)

    def _carrier(self, a: int, add_arcs: AddArcs) -> Fields:
        name, model, layout = self.names[a], self.graph.model, self.parts.layout
        arcs, handling = self.graph.arcs[name], model.transitions[name].handling
        intakes = self._intakes.span(self._intakes_of(a))
        self._intake_rows |= {(name, place): intakes[0] + index for index, place in enumerate(arcs.inputs)}
        outputs = ({"count": self._count(n), "is_part": place in self.graph.parts} for place, n in arcs.outputs.items())
        at_start = not arcs.lead and name in model.releases
        rules = self.graph.dispatch(arcs.lead) if arcs.lead and arcs.machine else ()
        fields = {
            "lot": max(self._count(next(iter((arcs.inputs if arcs.lead else arcs.outputs).values()))), 1),
            "intakes": intakes,
            "only_heap": self._only_heap(name),
            "moves_one": self.moves_one(name),
            "machine": self._intake_rows[name, arcs.machine] if arcs.machine else NONE,
            "outputs": self._outputs.span(outputs),
            "orders": self._orders.span(self._ordered_parts(name)),
            "begins_at_start": at_start,
            "begins_at_finish": name in self.graph.births and not at_start,
            "is_timeout": self.is_timeout(a),
            "is_unmixed": handling.unmixed,
            "changes_over": bool(handling.changeovers),
            "is_interruptible": any(other.handling.interrupts == name for other in model.transitions.values()),
            "setting_rank": rules.index("same_product") if "same_product" in rules else NONE,
            "times_to": layout.span("times_to", a),
            "visit": self._visit(a),
        }
        if handling.batch_timeout is not None:
            gains = dict.fromkeys(self.graph.parts.intersection(arcs.outputs), -1) | dict(handling.per_missing_part)
            fields["missing_at_start"] = add_arcs(a, {self.net.places[next(iter(arcs.inputs))]: 1})
            fields["missing_at_finish"] = add_arcs(a, {self.net.places[place]: n for place, n in gains.items()})
        return fields | ({"source": self.parts.sources[name]} if name in self.parts.sources else {})

    def _only_heap(self, name: str) -> int:
        arcs = self.graph.arcs[name]
        heaps = [heap for alike in self.heaps.get((name, arcs.lead), {}).values() for heap in alike]
        takes_one = arcs.lead and [*map(self._count, arcs.inputs.values())] == [1]
        return heaps[0] if takes_one and len(heaps) == 1 else NONE

    def _intakes_of(self, a: int) -> list[Fields]:
        name, layout = self.names[a], self.parts.layout
        arcs = self.graph.arcs[name]
        groups = {place: self.heaps.get((name, place), {}) for place in arcs.inputs}
        heaps = {place: [heap for alike in by_group.values() for heap in alike] for place, by_group in groups.items()}
        if pieces := self.graph.matched(name):
            lots = (itertools.product(*(groups[p].get(group, [0]) for p in pieces)) for group in groups[pieces[0]])
            heaps |= dict(zip(pieces, map(list, zip(*itertools.chain(*lots), strict=True)), strict=False))
        rows = []
        for place, weight in arcs.inputs.items():
            counter, least = self._need(name, place)
            rows.append(
                {
                    **{"activity": a, "heaps": self._listed(heaps[place]), "count": self._count(weight)},
                    **{"counter": counter, "least": least, "scans": self._scans(name, place)},
                    "place": self.net.places[place],
                    "is_machine": place == arcs.machine,
                    "is_first_come": place in self.net.activities[a].first_come,
                    "is_ordered": place in self.graph.ordered_places,
                    "stays": layout.span("stays", self.net.places[place]),
                    "waits": layout.span("waits", a) if place in self.graph.parts else (0, 0),
                }
            )
        return rows

    def _ordered_parts(self, name: str) -> list[Fields]:
        rows: list[Fields] = []
        for order in self.graph.model.transitions[name].handling.orders:
            node = self.graph.rows[PartNode(None, order.step, source=name)]
            priority, due = (math.nan if value is None else value for value in (order.priority, order.due))
            rows += [{"node": node, "priority": priority, "due": due}] * order.quantity
        return rows

    def _visit(self, a: int) -> int:
        """The bit that says whether a part has started at this activity, or at another of the same `time_to`."""
        groups = list(dict.fromkeys(spec.first_of for spec in self.parts.layout.rows if spec.first_of))
        if len(groups) > _VISITS:
            raise InputError(f"one run measures `time_to` for at most {_VISITS} stations. Ask for them in turns.")
        return sum(1 << bit for bit, group in enumerate(groups) if a in group)
