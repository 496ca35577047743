"""Gives each node of a recursion the calendar in whose working time it counts, and converts times between them.

A timed node counts in the working time of its speed. Another node only takes the latest of its inputs, which it can do
in any working time. If all that wait for it count in one, so does the node; otherwise it counts in real time. So a line
with one calendar needs no conversion at all, unless stays are timed.

While a calendar is 0, one working time stands for a whole span of real time. Work that ends then ended at the span's
beginning, and a start that waits for the calendar comes at its end.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from jaxteg.analysis.event_graphs.event_graph import Arc, Conversion, EventGraph, Node, Stay
from jaxteg.analysis.event_graphs.working_time import ALWAYS
from jaxteg.model.calendars import Calendar
from jaxteg.model.connectivity import reachable
from jaxteg.model.delays import Delay
from jaxteg.model.expressions.tree import ONE, ZERO


def with_conversions(
    net: EventGraph, graph: EventGraph, for_slopes: bool, is_staggered: bool = False
) -> tuple[EventGraph, list[int]]:
    """The `graph` of the `net` with a calendar for each node. For each node, also the old one that it fires with.

    `for_slopes` gives up exactness within pauses, so that each lag is read in the working time of the work that it
    holds up. Read in real time, a night between two firings would count as time that one more token saves.
    """
    of_stays = {
        copy: stay.calendar if isinstance(stay, Stay) else ALWAYS
        for stay, nodes in net.stays.items()
        for node in nodes
        for copy in graph.copies_of(node)
    }
    calendars = graph.own_calendars
    if {*calendars.values(), *of_stays.values()} <= {ALWAYS}:
        return graph, list(range(len(graph.nodes)))
    if not for_slopes:
        calendars = _as_needed(graph, calendars | of_stays, graph.copies_of(len(net.nodes) - 1))
    elif not graph.has_one_calendar:  # with one, a stay's mean is the same in working time
        calendars = calendars | of_stays
    calendars = _passed_on(calendars, (arc for arc in graph.arcs if arc.lag == ZERO or arc.role == "inner"))
    calendars = _passed_on(calendars, graph.arcs)
    writer = _Writer(
        graph, [calendars.get(node, ALWAYS) for node in range(len(graph.nodes))], not for_slopes, is_staggered
    )
    return writer.written(), writer.fires_with


def _as_needed(graph: EventGraph, fixed: dict[int, Calendar], outputs: Iterable[int]) -> dict[int, Calendar]:
    """The `fixed` calendars, and those of the nodes that they or the `outputs` wait for."""
    sources: list[list[int]] = [[] for _ in graph.nodes]
    for arc in graph.arcs:
        sources[arc.target].append(arc.source)

    def behind(nodes: Iterable[int]) -> set[int]:
        """All that these nodes wait for, up to and with the first fixed ones."""
        return reachable((s for node in nodes for s in sources[node]), lambda n: () if n in fixed else sources[n])

    for output in outputs:  # its real time must follow from its value
        before = behind([output]) & fixed.keys()
        are_ends = len({fixed[n] for n in before}) == 1 and not any(graph.nodes[n].delay.is_zero for n in before)
        fixed = fixed | {output: fixed[min(before)] if are_ends else ALWAYS}
    needed: dict[int, Calendar] = {}
    for calendar in set(fixed.values()):
        for node in behind(node for node, of_node in fixed.items() if of_node == calendar):
            needed[node] = ALWAYS if node in needed else calendar
    return needed | fixed


def _passed_on(calendars: dict[int, Calendar], arcs: Iterable[Arc]) -> dict[int, Calendar]:
    """Also give each further node that these arcs lead to the calendar of the nearest one before it."""
    targets: dict[int, list[int]] = {}
    for arc in arcs:
        targets.setdefault(arc.source, []).append(arc.target)
    calendars, reached = dict(calendars), sorted(calendars)
    for source in reached:
        for target in (target for target in targets.get(source, ()) if target not in calendars):
            calendars[target] = calendars[source]
            reached.append(target)
    return calendars


def _begins_open(calendar: Calendar) -> bool:
    return all(first.is_number and first.value > 0 for first in (calendar.lengths[0], calendar.values[0]))


class _Writer:
    """Puts a conversion on each arc between two calendars.

    It follows the arc's source, where all targets can share it. If the writer `gathers`, a target's inputs in real time
    share one conversion before it instead.
    """

    def __init__(self, graph: EventGraph, calendars: list[Calendar], gathers: bool, is_staggered: bool) -> None:
        self.graph, self.calendars, self.gathers, self.is_staggered = graph, calendars, gathers, is_staggered
        self.nodes = [node._replace(calendar=calendar) for node, calendar in zip(graph.nodes, calendars, strict=True)]
        self.arcs, self.fires_with = list[Arc](), list(range(len(calendars)))
        self._after: dict[tuple[int, Calendar], int] = {}
        self._before: dict[tuple[int, str], int] = {}

    def written(self) -> EventGraph:
        for arc in self.graph.arcs:
            source, target = self.calendars[arc.source], self.calendars[arc.target]
            if source == ALWAYS != target and self.gathers:
                arc = self._gathered(arc)
            elif source != target:
                arc = arc._replace(source=self._converted(arc.source, target))
            self.arcs.append(arc)
        if len(self.nodes) > len(self.graph.nodes):
            self._keep_from_negative_times()
            self._following(self.graph.output, "origin", Conversion(ALWAYS, None))
        copies = self.graph.copies or tuple((node,) for node in range(len(self.graph.nodes)))
        return replace(self.graph, nodes=tuple(self.nodes), arcs=tuple(self.arcs), copies=copies)

    def _added(self, like: int, role: str, conversion: Conversion | None) -> int:
        name, strand, calendar = self.nodes[like].name, self.nodes[like].strand, conversion and conversion.target
        self.nodes.append(Node(name, role, strand=strand, calendar=calendar, conversion=conversion))
        self.fires_with.append(self.fires_with[like])
        return len(self.nodes) - 1

    def _converted(self, source: int, calendar: Calendar) -> int:
        if (source, calendar) not in self._after:
            written, of_source, node = self.graph.nodes[source], self.calendars[source], source
            conversion = Conversion(of_source, calendar, at_opening=bool(written.calendar and written.delay.is_zero))
            if self.is_staggered and conversion.at_opening and not _begins_open(of_source):
                node = self._following(node, "gate", None)  # a firing that does not happen yet waits for no opening
                self.nodes[node] = self.nodes[node]._replace(opens=Delay(ONE))
            self._after[source, calendar] = self._following(node, "conversion", conversion)
        return self._after[source, calendar]

    def _following(self, source: int, role: str, conversion: Conversion | None) -> int:
        node, before = self._added(source, role, conversion), self.nodes[source]
        self.nodes[node] = self.nodes[node]._replace(initial=before.initial, period=before.period)
        self.arcs.append(Arc(source, node))
        return node

    def _gathered(self, arc: Arc) -> Arc:
        role = "cap" if arc.role == "cap" else "inner"
        if (arc.target, role) not in self._before:
            conversion = Conversion(ALWAYS, self.calendars[arc.target])
            self._before[arc.target, role] = self._added(arc.target, "conversion", conversion)
            self.arcs.append(Arc(self._before[arc.target, role], arc.target, ZERO, role))
        return arc._replace(target=self._before[arc.target, role], role="inner" if role == "cap" else arc.role)

    def _keep_from_negative_times(self) -> None:
        """Working time 0 may convert to the closing before the run. A node without other inputs waits for time 0."""
        unsafe = set(self._after.values())
        waiting = [arc for arc in self.arcs if arc.role != "cap" and self.nodes[arc.source].role != "gate"]
        safe = {arc.target for arc in waiting if arc.source not in unsafe}
        if exposed := sorted({arc.target for arc in waiting} - safe):
            self.nodes.append(Node("", "beginning"))
            self.fires_with.append(self.graph.output)
            self.arcs += [Arc(len(self.nodes) - 1, node, ONE) for node in (len(self.nodes) - 1, *exposed)]
