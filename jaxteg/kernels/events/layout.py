"""The event kernel's tables that all designs of a model share, and each design's numbers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import columns
from jaxteg.analysis.general_nets.event_net import EventNet
from jaxteg.analysis.general_nets.speeds import typical_means
from jaxteg.kernels.events import arrays
from jaxteg.kernels.events.arrays import UNLIMITED, Operation
from jaxteg.kernels.events.parts.layout import PartLayout
from jaxteg.kernels.random.samplers import sampler
from jaxteg.kernels.random.streams import Key, ticket_key
from jaxteg.kernels.random.terms import DrawTables, TermTables
from jaxteg.model.calendars import joint_period
from jaxteg.model.expressions.scope import reads
from jaxteg.model.expressions.tree import ZERO, Expr, number
from jaxteg.model.instants import resolution_of, shortest_of
from jaxteg.model.measures import Measure
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.numba_loops.records import NONE, TableBuilder, blank
from jaxteg.stats.quantiles import BINS

_OPERATIONS = {"+": "add", "*": "times", "/": "divide", "**": "power", "and": "both", "or": "either"}
_OPERATIONS |= {"<=": "le", "<": "lt", ">=": "ge", ">": "gt", "==": "eq", "!=": "ne"}
_MOST_ROUNDS = 4096  # periods of the longest calendar: an idle net waits no longer for all calendars to line up


Subject = int | Expr | str | tuple[int, str] | None  # text is a product, alone or beside an activity


class TallySpec(NamedTuple):
    """What one tally sums.

    That is the `tokens` or the `stays` of a counter; an activity's `working` servers, its `finishes`, or the `waits`
    of the parts that it takes; whether a formula `holds`, or its `amount`; the `wip`; or the `lead_times`.
    With products, also `exits`, `tardiness`, and the `times_to` an activity's start.
    """

    what: str
    subject: Subject = None
    stretch: tuple[str, int] | None = None  # a calendar, and one of its stretches from 0
    limit: Expr | None = None
    histogram: str | None = None  # tallies with one name here share their bins
    first_of: tuple[int, ...] = ()  # for `times_to`: the activities among which only a part's first start counts
    multiplied_by: TallySpec | None = None  # for an `amount`: the tally of another level


class DrawRows(NamedTuple):
    """An activity's rows in the tables of draws."""

    ticket: int = NONE
    term: int = NONE
    sum: int = NONE


class NetDraws(NamedTuple):
    tables: DrawTables
    machines: int  # how many fail
    rows: list[DrawRows]  # by activity
    by_part: np.ndarray | None  # `PartTables.delays`


@dataclass(frozen=True)
class DesignRows:
    """What differs between designs of one kind: their initial counters, and some fields of `NetTables`."""

    tokens: np.ndarray
    tables: dict[str, Any]
    part_tables: dict[str, Any]  # fields of `PartTables`

    def __getitem__(self, rows: np.ndarray) -> DesignRows:
        fields = ({name: table[rows] for name, table in tables.items()} for tables in (self.tables, self.part_tables))
        return DesignRows(self.tokens[rows], *fields)


class Layout:
    """Numbers the counters, tallies and formulas of a net.

    After the net's own counters come the `mirrors` (minus the tokens of each place that inhibits), the `wip`, and those
    of calendars and `guards`. `rows` has each tally's row, and `spans` the range of rows for each `what` and `subject`.
    """

    def __init__(self, net: EventNet, tally_specs: Sequence[TallySpec], ignores_order: bool = False) -> None:
        self.net, self.counters = net, len(net.counters)
        self.mirrors = {c: self.new_counter() for c in dict.fromkeys(c for a in net.activities for c in a.below)}
        self.wip = self.new_counter()
        self.expressions: list[Expr] = []  # of `NetTables.numbers`
        self.bounds = {name: self.numbers(ZERO, *calendar.lengths) for name, calendar in net.calendars.items()}
        self.values = {name: self.numbers(*calendar.values) for name, calendar in net.calendars.items()}
        self._add_tallies(tally_specs)
        self.in_chain = self.counters  # with a place's counter added: that of the parts in the chain that begins there
        self.counters += len(net.places) if ("lead_times", None) in self.spans and not net.parts else 0
        servers = (a.exists * (a.servers or number(UNLIMITED)) for a in net.activities)
        others = zip(*((a.delay.scale, a.delay.shift, a.weight) for a in net.activities), strict=True)
        self._timing = list(servers), *others
        self.turning: dict[str, int] = {}  # the counter of each calendar that a formula reads
        self.formulas, self.program = TableBuilder(arrays.FormulaRow), TableBuilder(arrays.Instruction)
        self.readers: dict[int, list[int]] = {}  # by counter
        self.guards = {a: self.new_counter() for a, activity in enumerate(net.activities) if activity.guard}
        for a, counter in self.guards.items():
            self._formula(net.activities[a].guard, counter=counter, activity=a)
        self.speeds = {
            a: self._formula(activity.speed, activity=a, is_count=activity.counts)
            for a, activity in enumerate(net.activities)
            if activity.speed
        }
        for (what, subject), span in self.spans.items():
            if isinstance(subject, Expr):
                self._formula(subject, tallies=span, is_amount=what == "amount")
        self.parts = PartLayout(self, net.parts, ignores_order) if net.parts else None

    def span(self, what: str, subject: Subject) -> tuple[int, int]:
        """The rows of the tallies of this kind and subject, if any."""
        return self.spans.get((what, subject), (0, 0))

    def new_counter(self) -> int:
        self.counters += 1
        return self.counters - 1

    def numbers(self, *expressions: Expr) -> int:
        """Add rows to `NetTables.numbers`, and give the first."""
        self.expressions += expressions
        return len(self.expressions) - len(expressions)

    def _add_tallies(self, tally_specs: Sequence[TallySpec]) -> None:
        groups: dict[tuple[str, object], dict[TallySpec, None]] = {}
        for spec in tally_specs:
            groups.setdefault((spec.what, spec.subject), {})[spec] = None
        self.tallies, self.bins, self._histograms = TableBuilder(arrays.TallyRow), 0, dict[str, int]()
        self.rows = {spec: row for row, spec in enumerate(spec for group in groups.values() for spec in group)}
        self.spans = {key: self.tallies.span(self._tallies(list(group))) for key, group in groups.items()}

    def _tallies(self, specs: list[TallySpec]) -> list[dict[str, object]]:
        series = [1] * len(specs)
        for row in reversed(range(len(specs) - 1)):
            this, following = specs[row].stretch, specs[row + 1].stretch
            if this and following and this[0] == following[0] and this[1] < following[1]:
                series[row] += series[row + 1]
        return [self._tally(spec) | {"series": count} for spec, count in zip(specs, series, strict=True)]

    def _tally(self, spec: TallySpec) -> dict[str, object]:
        fields: dict[str, object] = {"limit": self.numbers(spec.limit)} if spec.limit else {}
        if spec.stretch:
            name, index = spec.stretch
            fields |= {"stretch": self.bounds[name] + index, "period": self.period_of(name)}
        if spec.what == "finishes" and isinstance(spec.subject, int):
            fields["counts_work"] = not self.net.activities[spec.subject].delay.is_zero
        if spec.multiplied_by:
            fields["multiplied_by"] = self.rows[spec.multiplied_by]
        if spec.histogram:
            fields["bins"] = self._histograms.setdefault(spec.histogram, self.bins)
            self.bins = len(self._histograms) * BINS
        return fields

    def period_of(self, calendar: str) -> int:
        """The row of `NetTables.numbers` that has a calendar's period."""
        return self.bounds[calendar] + len(self.net.calendars[calendar].lengths)

    def _formula(self, formula: Expr | None, **fields: object) -> int:
        assert formula is not None
        for name in (name for name in reads(formula, "calendar") if name not in self.turning):
            self.turning[name] = self.new_counter()
        for counter in (*self.net.read_by(formula), *(self.turning[name] for name in reads(formula, "calendar"))):
            self.readers.setdefault(counter, []).append(len(self.formulas))
        steps = ({"operation": operation, "operand": operand} for operation, operand in self._postfix(formula))
        return self.formulas.add(program=self.program.span(steps), **fields)

    def _postfix(self, node: Expr) -> Iterator[tuple[Operation, int]]:
        if not node.leaves("measure"):
            yield Operation.number, self.numbers(node)
        elif places := node.op == "measure" and self.net.read_by(node):
            yield Operation.tokens, places[0]
        elif node.op == "measure":
            calendar = Measure.named(node.value).subject
            yield from ((Operation.tokens, self.turning[calendar]), (Operation.look_up, self.values[calendar]))
        else:
            for position, argument in enumerate(node.args):
                yield from self._postfix(argument)
                if position or len(node.args) == 1:
                    yield Operation[_OPERATIONS.get(node.op, node.op)], 0

    def draws(self, design: Mapping[str, float], key: Key, steady: bool) -> NetDraws:
        """The draws for one design's shapes of delays."""
        tables, rows, parts = TermTables(steady), [], self.parts
        if parts:
            parts.add_lotteries(tables, key)
        for activity in self.net.activities:
            fields = {}
            if self.net.rivals:
                fields["ticket"] = tables.standard("exponential", ticket_key(key, activity.name, activity.is_hold))
            if (terms := activity.delay.terms) and not (parts and parts.draws_by_part(activity.name)):
                row = tables.sum(sampler(activity.delay.standard, design, key, activity.name))
                fields |= {"sum": row} if len(terms) > 1 or terms[0].variate.parts else {"term": len(tables.terms) - 1}
            rows.append(DrawRows(**fields))
        by_part = parts.add_delays(tables, design, key) if parts else None
        return NetDraws(tables.draws(), tables.machines, rows, by_part)

    def _tokens(self, designs: Designs) -> np.ndarray:
        """The initial counters. The wip is left to the wiring, and those of guards and calendars to the kernel."""
        of_net = np.rint(columns((counter.tokens for counter in self.net.counters), designs)).astype(np.int64)
        tokens = np.pad(of_net, ((0, 0), (0, self.counters - of_net.shape[1])))
        tokens[:, list(self.mirrors.values())] = -of_net[:, list(self.mirrors)]
        return tokens

    def design_rows(self, designs: Designs) -> DesignRows:
        servers, scale, shift, weights = (columns(exprs, designs) for exprs in self._timing)
        numbers, periods = columns(self.expressions, designs), np.zeros(len(designs))
        for name, first in self.bounds.items():
            numbers[:, first : self.period_of(name) + 1] = numbers[:, first : self.period_of(name) + 1].cumsum(1)
        rounds = numbers[:, [self.period_of(name) for name in self.turning]]
        if self.turning:
            periods[:] = [joint_period(lengths, _MOST_ROUNDS) for lengths in rounds.tolist()]
        times = np.column_stack([np.where(servers > 0, typical_means(self.net, designs), 0), rounds])
        pace = {"unit": shortest_of(times), "resolution": resolution_of(times), "joint_period": periods}
        tables = {
            "timings": blank(
                arrays.DelayRow,
                servers.shape,
                servers=np.rint(servers),
                scale=scale,
                shift=shift,
                per_weight=1 / np.where(weights > 0, weights, 1),
            ),
            "numbers": numbers,
            "pace": blank(arrays.Pace, len(designs), **pace),
        }
        return DesignRows(self._tokens(designs), tables, self.parts.design_rows(designs) if self.parts else {})
