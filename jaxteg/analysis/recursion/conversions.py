"""Gives each node of a recursion the calendar in whose working time it counts, and converts times between them.

A timed node counts in the working time of its speed. Another node only takes the latest of its inputs, which it can do
in any working time. So it counts in that of the work which it waits for, if that is all one. Else it counts in those of
the nodes which wait for it, with a copy for each. A line with one calendar thus needs no conversion at all, unless
stays are timed.

While a calendar is 0, one working time stands for a whole span of real time. Work that ends then ended at the span's
beginning, and a start that waits for the calendar comes at its end.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from jaxteg.analysis.event_graphs.event_graph import Arc, Conversion, EventGraph, Node, Stay
from jaxteg.analysis.event_graphs.working_time import ALWAYS
from jaxteg.model.calendars import Calendar
from jaxteg.model.connectivity import reachable
from jaxteg.model.delays import Delay
from jaxteg.model.expressions.tree import ONE, ZERO

Calendars = dict[int, list[Calendar]]  # by node
Label = TypeVar("Label")

_MOST_COPIES = 2  # a node that more calendars wait for counts in real time, which takes fewer conversions


def with_conversions(
    net: EventGraph, graph: EventGraph, for_slopes: bool, is_staggered: bool = False
) -> tuple[EventGraph, list[int]]:
    """The `graph` of the `net` with a calendar for each node. For each node, also the old one that it fires with.

    `for_slopes` gives up exactness within pauses, so that each lag is read in the working time of the work that it
    holds up. Read in real time, a night between two firings would count as time that one more token saves.
    """
    stay_calendars = {
        copy: stay.calendar if isinstance(stay, Stay) else ALWAYS
        for stay, nodes in net.stays.items()
        for node in nodes
        for copy in graph.copies_of(node)
    }
    if {*graph.own_calendars.values(), *stay_calendars.values()} <= {ALWAYS}:
        return graph, list(range(len(graph.nodes)))
    # With one calendar, a stay's mean is the same in working time.
    fixed = graph.own_calendars | ({} if for_slopes and graph.has_one_calendar else stay_calendars)
    outputs = graph.copies_of(len(net.nodes) - 1)
    calendars = {node: [own] for node, own in fixed.items()} if for_slopes else _exact_calendars(graph, fixed, outputs)
    calendars = _passed_on(calendars, (arc for arc in graph.arcs if arc.lag == ZERO or arc.role == "inner"))
    writer = _Writer(graph, _passed_on(calendars, graph.arcs), not for_slopes, is_staggered)
    return writer.written(), writer.fires_with


def _exact_calendars(graph: EventGraph, fixed: dict[int, Calendar], outputs: Sequence[int]) -> Calendars:
    """The `fixed` calendars, those of the `outputs`, and those of all nodes that these wait for."""
    links = [(arc.source, arc.target) for arc in graph.arcs]
    # The end of some work stands for one real time, and so does the latest of several. A start does not.
    ends = {node: None if graph.nodes[node].delay.is_zero else calendar for node, calendar in fixed.items()}
    after_work = {node: before[0] for node, before in _reached(ends, links).items() if len(before) == 1 and before[0]}
    of_outputs = {after_work.get(node, ALWAYS) for node in outputs}
    fixed = after_work | fixed | dict.fromkeys(outputs, of_outputs.pop() if len(of_outputs) == 1 else ALWAYS)
    while True:
        needed = _reached(fixed, [(target, source) for source, target in links])
        if not (crowded := [node for node, calendars in needed.items() if len(calendars) > _MOST_COPIES]):
            return needed | {node: [calendar] for node, calendar in fixed.items()}
        fixed |= dict.fromkeys(crowded, ALWAYS)


def _reached(labels: Mapping[int, Label], links: list[tuple[int, int]]) -> dict[int, list[Label]]:
    """For each node without a label: the labels of those that lead to it, through no other that has one."""
    onward: dict[int, list[int]] = {}
    for source, target in (link for link in links if link[1] not in labels):
        onward.setdefault(source, []).append(target)
    found: dict[int, list[Label]] = {}
    for label in dict.fromkeys(labels.values()):
        firsts = (target for node, own in labels.items() if own == label for target in onward.get(node, ()))
        for node in reachable(firsts, lambda node: onward.get(node, ())):
            found.setdefault(node, []).append(label)
    return found


def _passed_on(calendars: Calendars, arcs: Iterable[Arc]) -> Calendars:
    """Also give each further node that these arcs lead to a calendar of the nearest one before it."""
    targets: dict[int, list[int]] = {}
    for arc in arcs:
        targets.setdefault(arc.source, []).append(arc.target)
    calendars, reached = dict(calendars), sorted(calendars)
    for source in reached:
        for target in (target for target in targets.get(source, ()) if target not in calendars):
            calendars[target] = calendars[source][:1]
            reached.append(target)
    return calendars


def _begins_open(calendar: Calendar) -> bool:
    return all(first.is_number and first.value > 0 for first in (calendar.lengths[0], calendar.values[0]))


class _Writer:
    """Copies each node for its calendars, and puts a conversion on each arc whose source has none in its target's.

    The conversion follows the source, where all targets can share it. If the writer `gathers`, a target's inputs in
    real time share one conversion before it instead.
    """

    def __init__(self, graph: EventGraph, calendars: Calendars, gathers: bool, is_staggered: bool) -> None:
        self.graph, self.gathers, self.is_staggered = graph, gathers, is_staggered
        self.nodes, self.arcs, self.fires_with = list(graph.nodes), list[Arc](), list(range(len(graph.nodes)))
        self.versions: list[dict[Calendar, int]] = []  # for each old node: its copies, and the conversions after it
        for index, node in enumerate(graph.nodes):
            first, *others = calendars.get(index, [ALWAYS])
            self.nodes[index] = node._replace(calendar=first)
            self.versions.append({first: index} | {c: self._added(node._replace(calendar=c), index) for c in others})
        self._before: dict[tuple[int, str], int] = {}

    def written(self) -> EventGraph:
        copies = [list(versions.items()) for versions in self.versions]
        for arc in self.graph.arcs:
            for calendar, target in copies[arc.target]:
                self.arcs.append(self._into(calendar, arc._replace(target=target)))
        if any(node.conversion for node in self.nodes):
            self._keep_from_negative_times()
            self._following(self.graph.output, "origin", Conversion(ALWAYS, None))
        originals = self.graph.copies or tuple((node,) for node in range(len(self.graph.nodes)))
        return replace(self.graph, nodes=tuple(self.nodes), arcs=tuple(self.arcs), copies=originals)

    def _into(self, calendar: Calendar, arc: Arc) -> Arc:
        """The arc with its source's time in this calendar."""
        versions, own = self.versions[arc.source], self.nodes[arc.source].calendar or ALWAYS
        if calendar not in versions and own == ALWAYS and self.gathers:
            return self._gathered(arc, Conversion(ALWAYS, calendar))
        if calendar not in versions:
            written, node = self.graph.nodes[arc.source], arc.source
            conversion = Conversion(own, calendar, at_opening=bool(written.calendar and written.delay.is_zero))
            if self.is_staggered and conversion.at_opening and not _begins_open(own):
                node = self._following(node, "gate", opens=Delay(ONE))  # a firing before the first waits for no opening
            versions[calendar] = self._following(node, "conversion", conversion)
        return arc._replace(source=versions[calendar])

    def _added(self, node: Node, fires_with: int) -> int:
        self.nodes.append(node)
        self.fires_with.append(self.fires_with[fires_with])
        return len(self.nodes) - 1

    def _following(
        self, source: int, role: str, conversion: Conversion | None = None, opens: Delay | None = None
    ) -> int:
        before = self.nodes[source]
        calendar = conversion.target if conversion else before.calendar
        node = Node(
            before.name, role, Delay(), before.strand, before.initial, before.period, calendar, conversion, opens
        )
        self.arcs.append(Arc(source, self._added(node, source)))
        return len(self.nodes) - 1

    def _gathered(self, arc: Arc, conversion: Conversion) -> Arc:
        role, target = "cap" if arc.role == "cap" else "inner", self.nodes[arc.target]
        if (arc.target, role) not in self._before:
            node = Node(
                target.name, "conversion", strand=target.strand, calendar=target.calendar, conversion=conversion
            )
            self._before[arc.target, role] = self._added(node, arc.target)
            self.arcs.append(Arc(self._before[arc.target, role], arc.target, ZERO, role))
        return arc._replace(target=self._before[arc.target, role], role="inner" if role == "cap" else arc.role)

    def _keep_from_negative_times(self) -> None:
        """Working time 0 may convert to the closing before the run. A node without other inputs waits for time 0."""
        unsafe = {
            index for index, node in enumerate(self.nodes) if node.conversion and node.conversion.source != ALWAYS
        }
        waiting = [arc for arc in self.arcs if arc.role != "cap" and self.nodes[arc.source].role != "gate"]
        safe = {arc.target for arc in waiting if arc.source not in unsafe}
        if exposed := sorted({arc.target for arc in waiting} - safe):
            beginning = self._added(Node("", "beginning"), self.graph.output)
            self.arcs += [Arc(beginning, node, ONE) for node in (beginning, *exposed)]
