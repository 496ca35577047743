"""Finds all states of a net, breadth first, and the arcs between them.

An arc is one step that involves chance, and then all that follows without a choice. So a state that takes no time is
kept only where lots are drawn.
"""

import math

import numpy as np

from jaxteg.kernels.events.compiled.formulas import value_of
from jaxteg.kernels.exact.compiled import firing, packing, runs
from jaxteg.kernels.exact.compiled.tables import HAS_FOLLOWED, LONGEST_STRETCH, TAKES_TIME, Status, Workspace
from jaxteg.runtime.numba_loops.loops import each, entry_point, inlined, view
from jaxteg.runtime.numba_loops.primitives import rarely
from jaxteg.runtime.numba_loops.records import NONE

_STARTS, _FINISHES = -1, -2  # in place of a row of `Rules.steps`
_PATIENCE = 1000  # states of a climb that get no higher


@entry_point
def walk_on(arrays: Workspace, effort: int) -> None:
    """Expand states until so many more groups have been packed. At first `base` has the initial marking."""
    walk = view(arrays, 0)
    graph, position = walk.graph, walk.graph.position
    packing.fill_slots(graph)
    if not position.states:
        _begin(walk)
    enough = position.groups + effort
    while position.groups < enough and position.status == Status.GOING:
        state, known = position.next, position.states
        graph.starts[state] = position.arcs
        _expand(walk, state)
        if position.status != Status.GOING:
            position.arcs = graph.starts[state]  # with more room it is expanded again
        elif position.climbs:
            _climb(walk, known)
        else:
            position.next, graph.starts[state + 1] = state + 1, position.arcs
            if position.next == position.states:
                position.status = Status.DONE.value


@inlined
def _begin(walk: Workspace) -> None:
    for formula in each(walk.rules.net.outline.formulas):
        firing.refresh_guard(walk.rules.net, walk.base, formula)
    _copy_base(walk, NONE)
    _arrive(walk, 0)


@inlined
def _climb(walk: Workspace, known: int) -> None:
    """Go on from the new state with most tokens. That soon passes the limit in a net that is not bounded."""
    position, best = walk.graph.position, NONE
    for state in range(known, position.states):
        packing.load(walk, state)
        height = 0
        for index in each(walk.rules.sizes.stored):
            height += walk.numbers[index]
        if height > best:
            best, position.next = height, state
    position.level_steps = 0 if best > position.height else position.level_steps + 1
    position.height, position.arcs = max(position.height, best), 0
    if best == NONE or position.level_steps > _PATIENCE:
        position.status = Status.DONE.value


@inlined
def _expand(walk: Workspace, state: int) -> None:
    packing.load(walk, state)
    kind, net = walk.graph.kinds[state], walk.rules.net
    may_follow = not kind & HAS_FOLLOWED
    if kind & TAKES_TIME:
        for activity in each(net.outline.activities):
            count = firing.in_progress(walk, walk.base, activity)
            if count:
                _add_timed_arcs(walk, activity, count, may_follow)
        return
    count, starts = firing.next_steps(walk, walk.base, walk.choices)
    for index in each(count):
        activity = walk.choices[index]
        _add_arc(walk, activity, 0, _STARTS if starts else _FINISHES, 1 / net.timings[activity].per_weight, may_follow)


@inlined
def _speed_of(walk: Workspace, activity: int) -> float:
    net = walk.rules.net
    formula = net.activities[activity].speed
    return 1.0 if formula == NONE else value_of(net, walk.base.counters, net.formulas[formula].program)


@inlined
def _add_timed_arcs(walk: Workspace, activity: int, count: int, may_follow: bool) -> None:
    rules, server, speed = walk.rules, walk.rules.servers[activity], _speed_of(walk, activity)
    if rarely(not 0 <= speed < math.inf):
        walk.graph.position.status, walk.graph.position.culprit = Status.BAD_SPEED.value, activity
        return
    older, row = 0, runs.first_run(walk.base, activity) if server.is_listed else NONE
    while older < count and speed > 0:
        phase, alike = rules.entries[server.entries], count
        if server.is_listed:
            phase, alike, row = walk.base.runs[row].phase, walk.base.runs[row].count, row + 1
        apart = alike if server.has_choice else 1
        for position in range(older, older + apart):
            for step in each(rules.phases[phase].steps):
                _add_arc(walk, activity, position, step, rules.steps[step].rate * speed * alike / apart, may_follow)
        older += alike


@inlined
def _add_arc(walk: Workspace, activity: int, older: int, step: int, rate: float, may_follow: bool) -> None:
    """Add an arc from `base`, and a further one for each part that is born on the way, on which it is followed."""
    graph, position, birth, births = walk.graph, walk.graph.position, NONE, 0
    while birth < births and position.status == Status.GOING:
        _copy_base(walk, birth)
        if step == _STARTS:
            firing.start(walk, activity)
        elif step == _FINISHES or walk.rules.steps[step].phase == NONE:
            firing.finish(walk, activity, older, 0 if step == _FINISHES else walk.rules.steps[step].wear)
        else:
            walk.work.runs[firing.isolated(walk, activity, older)].phase = walk.rules.steps[step].phase
        target = _arrive(walk, LONGEST_STRETCH)
        if rarely(target == NONE):
            return
        if rarely(position.arcs == position.room_for_arcs):
            position.status = Status.NO_ARCS.value
            return
        arc, position.arcs = position.arcs, position.arcs + 1
        graph.targets[arc], graph.rates[arc], graph.arc_labels[arc] = target, rate, walk.work.head.label
        birth, births = birth + 1, walk.work.head.births if may_follow else 0


@inlined
def _copy_base(walk: Workspace, followed_birth: int) -> None:
    base, work = walk.base, walk.work
    for counter in each(walk.rules.sizes.counters):
        work.counters[counter].tokens = base.counters[counter].tokens
    for row in each(base.head.runs):
        runs.copy_run(work.runs[row], base.runs[row])
    work.head.runs, work.head.births, work.head.followed_birth, work.head.label = base.head.runs, 0, followed_birth, 0


@inlined
def _arrive(walk: Workspace, steps: int) -> int:
    """Take up to so many `steps` that leave no choice, and give the number of the state that is reached."""
    chosen, count = walk.choices + 2 * walk.rules.sizes.starters, 0
    while walk.rules.sizes.starters:
        firing.start_uncontested(walk)
        if walk.graph.position.status != Status.GOING:
            return NONE
        count, starts = firing.next_steps(walk, walk.work, chosen)
        if count != 1 or not steps:
            break
        if starts:
            firing.start(walk, chosen[0])
        else:
            firing.finish(walk, chosen[0], 0, 0)
        steps -= 1
    if rarely(walk.graph.position.status != Status.GOING):
        return NONE
    has_followed = walk.work.head.runs > 0 and runs.tidy(walk, count == 0)
    return packing.number_of(walk, (TAKES_TIME if count == 0 else 0) | (HAS_FOLLOWED if has_followed else 0))


@entry_point
def read_levels(
    arrays: Workspace, states: np.ndarray, tokens: np.ndarray, working: np.ndarray, down: np.ndarray
) -> None:
    """A row for each state: its counters, and each activity's firings that make progress, and that are in repair."""
    walk = view(arrays, 0)
    for row in range(len(states)):
        packing.load(walk, states[row])
        for counter in range(tokens.shape[1]):
            tokens[row, counter] = walk.base.counters[counter].tokens
        for activity in range(working.shape[1]):
            count = firing.in_progress(walk, walk.base, activity)
            working[row, activity], down[row, activity] = count if count and _speed_of(walk, activity) > 0 else 0, 0
        for index in each(walk.base.head.runs):
            run = walk.base.runs[index]
            if run.owner < working.shape[1] and working[row, run.owner] and walk.rules.phases[run.phase].is_down:
                down[row, run.owner] += run.count
