"""Whether a general net can reach a marking from which its output never fires again.

A run may take longer to meet a deadlock than anyone simulates. So an integer programme over the state equation
proposes the nearest such marking, and a search through the firing rules, guided by it, has to confirm it. The search
takes any delay to be possible, and gives up after a set number of states, so finding nothing proves nothing.
Nets with guards, changing speeds or both policies are not searched.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.general_nets.event_net import EventNet, Lack
from jaxteg.analysis.linear_program import LinearProgram
from jaxteg.model.errors import listing
from jaxteg.model.expressions.tree import evaluate

MOST_ACTIVITIES = 400
_SECONDS, _NODES = 10, 200
_GROWTH, _SPARE_TOKENS = 10, 1000  # a place may hold this multiple of the net's initial tokens, plus the spare ones
_CHECKS, _CHECKS_PER_FIRING = 50_000, 20  # the search's budget: states times activities; more states per firing
_PROBES = 400  # sets of reasons that the quick proof tries
_LAST_MOVES = 100  # the moves within which the rest of the net may come to a halt
_LISTED_PLACES = 30

Counts = tuple[int, ...]


class _Proposal(NamedTuple):
    """A deadlock that the state equation allows."""

    firings: Counts  # by activity, on the way there
    stopped: list[int]  # the activities that never fire again
    lacks: list[Lack]  # why they do not


def is_searchable(net: EventNet) -> bool:
    return len(net.activities) <= MOST_ACTIVITIES and not net.formulas and len({a.races for a in net.activities}) == 1


def reachable_deadlock(net: EventNet, design: Mapping[str, float]) -> dict[str, int] | None:
    """The tokens, by marked place, of a reachable marking that stops the output; or None if none was found."""
    if not is_searchable(net):
        return None
    rules = _UntimedNet(net, design)
    if _Probe(rules).rules_out_a_deadlock():
        return None
    marking = (proposal := _propose(rules)) and _search(rules, proposal)
    if marking is None:
        return None
    return {counter.name: n for counter, n in zip(net.counters, marking, strict=True) if n and counter.role == "place"}


def describe_marking(marking: Mapping[str, int]) -> str:
    """The places that hold tokens."""
    return listing((f"{name}={count}" for name, count in marking.items() if count), _LISTED_PLACES)


def describe_latent_deadlock(output: str, marking: Mapping[str, int]) -> str:
    tokens = describe_marking(marking) or "with no tokens"
    return f'chance can lead to the marking {tokens}, from which "{output}" never fires again'


class _UntimedNet:
    """The firing rules without time: whatever takes no time comes first, and then any firing may be next to end."""

    def __init__(self, net: EventNet, design: Mapping[str, float]) -> None:
        self.net, self.numbers, self.initial = net, net.numbers(design), tuple(net.initial(design))
        self.lacks, self.incidence = [amounts.lacks for amounts in self.numbers], net.incidence(self.numbers)
        self.immediate = [activity.delay.is_zero for activity in net.activities]
        self.priority = [float(evaluate(activity.priority, design)) for activity in net.activities]
        self.servers = [activity.servers_at(design) for activity in net.activities]

    def moves(self, marking: Counts, busy: Counts) -> Iterator[tuple[Counts, Counts, int | None]]:
        """Each next marking and firings in progress, with the activity that has started, if one has."""
        enabled = [
            a
            for a, lacks in enumerate(self.lacks)
            if busy[a] < self.servers[a] and not any(lack.holds(marking) for lack in lacks)
        ]
        if self.net.activities[0].races:
            for a in self._first([a for a in enabled if self.immediate[a]]) or enabled:
                yield _changed(marking, self.numbers[a].gains), busy, a
        elif enabled:
            for a in self._first(enabled):
                yield _changed(marking, self.numbers[a].at_start), _changed(busy, {a: 1}), a
        else:
            working = [a for a, count in enumerate(busy) if count]
            for a in self._first([a for a in working if self.immediate[a]])[:1] or working:
                yield _changed(marking, self.numbers[a].at_finish), _changed(busy, {a: -1}), None

    def menders(self, lack: Lack) -> list[int]:
        """The activities whose firing could remove this reason not to start."""
        return [a for a, gain in self.incidence[lack.counter].items() if (gain < 0) == lack.inhibits]

    def _first(self, activities: list[int]) -> list[int]:
        highest = max((self.priority[a] for a in activities), default=0)
        return [a for a in activities if self.priority[a] == highest]


def _changed(counts: Counts, changes: Mapping[int, int]) -> Counts:
    changed = list(counts)
    for index, change in changes.items():
        changed[index] += change
    return tuple(changed)


class _Probe:
    """A quick proof that `_propose` would find no deadlock, as for machines that are always given back.

    It tries each reason for a stopped activity in turn. The `menders` of that reason must then have stopped too.
    A set of reasons is impossible if no marking of the state equation has them all.
    """

    def __init__(self, rules: _UntimedNet) -> None:
        self.rules, self.reasons = rules, [list(lacks) for lacks in rules.lacks]
        self.tries, self.known = _PROBES, dict[Lack, bool]()
        self.menders = {lack: rules.menders(lack) for lacks in rules.lacks for lack in lacks}
        program = LinearProgram()
        for _ in rules.numbers:
            program.column("")
        for gains in rules.incidence:
            program.row("", gains.items())
        self.solver, (self.low, self.high) = program.highs(), np.full((2, len(rules.initial)), np.nan)
        self.solver.setOptionValue("presolve", "off")

    def rules_out_a_deadlock(self) -> bool:
        return not self._can_stop(self.rules.net.named(self.rules.net.output), frozenset())

    def _can_stop(self, stopped: list[int], lacks: frozenset[Lack]) -> bool:
        """Whether these activities can all have stopped, for reasons that include `lacks`. True if in doubt."""
        stopped, lacks = self._follow(stopped, lacks)
        self.tries -= 1
        if self.tries < 0 or not self._is_possible(lacks):
            return self.tries < 0
        unexplained = [a for a in stopped if self.rules.servers[a] and lacks.isdisjoint(self.reasons[a])]
        if not unexplained:
            return True
        for lack in list(self.reasons[min(unexplained, key=lambda a: len(self.reasons[a]))]):
            if self._is_ever_possible(lack) and self._can_stop([*stopped, *self.menders[lack]], lacks | {lack}):
                return True
        return False

    def _is_ever_possible(self, lack: Lack) -> bool:
        """Whether a reason can hold for good. One that cannot is struck from every activity's reasons."""
        if lack not in self.known:
            self.known[lack] = self._is_possible(self._follow(self.menders[lack], frozenset([lack]))[1])
            if not self.known[lack]:
                self.reasons = [[other for other in reasons if other != lack] for reasons in self.reasons]
        return self.known[lack]

    def _follow(self, stopped: list[int], lacks: frozenset[Lack]) -> tuple[list[int], frozenset[Lack]]:
        """The stopped activities and the reasons, with all that follows from activities that have only one reason."""
        reached, implied = list(dict.fromkeys(stopped)), set(lacks)
        for a in reached:  # grows as it is read
            if self.rules.servers[a] and len(self.reasons[a]) == 1 and self.reasons[a][0] not in implied:
                implied.add(self.reasons[a][0])
                reached += [b for b in self.menders[self.reasons[a][0]] if b not in reached]
        return reached, frozenset(implied)

    def _is_possible(self, lacks: frozenset[Lack]) -> bool:
        low, high = np.zeros(len(self.rules.initial)), np.full(len(self.rules.initial), np.inf)
        for counter, tokens, inhibits in lacks:
            if inhibits:
                low[counter] = max(low[counter], tokens)
            else:
                high[counter] = min(high[counter], tokens - 1)
        if (low > high).any():
            return False
        for row in np.flatnonzero((low != self.low) | (high != self.high)).tolist():
            self.solver.changeRowBounds(row, low[row] - self.rules.initial[row], high[row] - self.rules.initial[row])
        self.low, self.high = low, high
        self.solver.run()
        return self.solver.getModelStatus().name != "kInfeasible"


def _propose(rules: _UntimedNet) -> _Proposal | None:
    """The deadlock that the state equation allows after the fewest firings, or None.

    A deadlock is a set of activities, the output among them, that each lack what only members of the set could give.
    """
    program, count = LinearProgram(), len(rules.numbers)
    heaviest = max((lack.tokens for lacks in rules.lacks for lack in lacks), default=0)
    most = _GROWTH * sum(rules.initial) + _SPARE_TOKENS + heaviest
    fired = [program.column("", whole=True) for _ in range(count)]
    stopped = [program.column("", high=1, whole=True) for _ in range(count)]
    marking = [program.column("", high=most) for _ in rules.initial]
    program.cost = dict.fromkeys(fired, 1.0)
    for column, gains, tokens in zip(marking, rules.incidence, rules.initial, strict=True):
        program.row("", [(column, 1), *((fired[a], -gain) for a, gain in gains.items())], tokens, tokens)
    chosen = {lack: program.column("", high=1, whole=True) for lacks in rules.lacks for lack in lacks}
    for lack, column in chosen.items():
        if lack.inhibits:
            program.row("", [(marking[lack.counter], 1), (column, -lack.tokens)], low=0)
        else:
            program.row("", [(marking[lack.counter], 1), (column, most)], high=most + lack.tokens - 1)
        for a in rules.menders(lack):
            program.row("", [(stopped[a], 1), (column, -1)], low=0)
    for a, lacks in enumerate(rules.lacks):
        if rules.servers[a]:
            program.row("", [*((chosen[lack], 1.0) for lack in lacks), (stopped[a], -1)], low=0)
    for a in rules.net.named(rules.net.output):
        program.low[stopped[a]] = 1
    values = program.solve(_SECONDS, mip_max_nodes=_NODES).values
    if values is None:
        return None
    return _Proposal(
        tuple(round(values[column]) for column in fired),
        [a for a, column in enumerate(stopped) if values[column] > 0.5],
        [lack for lack, column in chosen.items() if values[column] > 0.5],
    )


def _search(rules: _UntimedNet, proposal: _Proposal) -> Counts | None:
    """A deadlock that the firing rules reach, or None. States nearest to the proposed firings are tried first."""
    idle, order = (0,) * len(rules.numbers), itertools.count()
    waiting, reached = [(0, 0, rules.initial, idle, proposal.firings)], {(rules.initial, idle)}
    for _ in range(_CHECKS // len(idle) + _CHECKS_PER_FIRING * sum(proposal.firings)):
        if not waiting:
            break
        _, _, marking, busy, due = heapq.heappop(waiting)
        moves = list(rules.moves(marking, busy))
        trapped = all(lack.holds(marking) for lack in proposal.lacks) and not any(busy[a] for a in proposal.stopped)
        if trapped or not moves:
            return _at_rest(rules, marking, busy)
        for next_marking, next_busy, started in moves:
            if (next_marking, next_busy) not in reached:
                reached.add((next_marking, next_busy))
                left = due if started is None else _changed(due, {started: -1})
                heapq.heappush(waiting, (sum(map(abs, left)), -next(order), next_marking, next_busy, left))
    return None


def _at_rest(rules: _UntimedNet, marking: Counts, busy: Counts) -> Counts:
    """The marking in which the whole net halts, which is easier to recognise; or `marking` if it does not soon."""
    state = marking, busy
    for _ in range(_LAST_MOVES):
        if (move := next(rules.moves(*state), None)) is None:
            return state[0]
        state = move[:2]
    return marking
