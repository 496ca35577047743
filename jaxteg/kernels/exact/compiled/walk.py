"""Finds all states of a net, breadth first, and the arcs between them.

An arc is one step that involves chance, and then all that follows without a choice. So a state that takes no time is
kept only where there is a random choice, or after `MOST_FORCED_STEPS` steps without one.
"""

import math

import numpy as np

from jaxteg.kernels.events.compiled.formulas import value_of
from jaxteg.kernels.exact.compiled import firing, packing, streaks
from jaxteg.kernels.exact.compiled.tables import HAS_FOLLOWED, MOST_FORCED_STEPS, TAKES_TIME, Status, Workspace
from jaxteg.runtime.numba_loops.loops import each, entry_point, inlined, view
from jaxteg.runtime.numba_loops.primitives import rarely
from jaxteg.runtime.numba_loops.records import NONE

_STARTS, _FINISHES = -1, -2  # in place of a row of `WalkTables.steps`
_PATIENCE = 1000  # states in a row without more tokens, after which a climb gives up


@entry_point
def walk_on(arrays: Workspace, effort: int) -> None:
    """Expand states until `effort` more groups of numbers have been packed. At first `base` has the initial marking."""
    walk = view(arrays, 0)
    graph, progress = walk.graph, walk.graph.progress
    packing.fill_slots(graph)
    if not progress.states:
        _begin(walk)
    enough = progress.groups + effort
    while progress.groups < enough and progress.status == Status.GOING:
        state, known = progress.next, progress.states
        graph.starts[state] = progress.arcs
        _expand(walk, state)
        if progress.status != Status.GOING:
            progress.arcs = graph.starts[state]  # with more room it is expanded again
        elif progress.climbs:
            _climb(walk, known)
        else:
            progress.next, graph.starts[state + 1] = state + 1, progress.arcs
            if progress.next == progress.states:
                progress.status = Status.DONE.value


@inlined
def _begin(walk: Workspace) -> None:
    for formula in each(walk.rules.net.outline.formulas):
        firing.refresh_guard(walk.rules.net, walk.base, formula)
    _copy_base(walk, NONE)
    _arrive(walk, 0)


@inlined
def _climb(walk: Workspace, known: int) -> None:
    """Go on from the state with most tokens, of those numbered `known` or more. An unbounded net soon overflows."""
    progress, best = walk.graph.progress, NONE
    for state in range(known, progress.states):
        packing.load(walk, state)
        height = 0
        for index in each(walk.rules.sizes.stored):
            height += walk.numbers[index]
        if height > best:
            best, progress.next = height, state
    progress.level_steps = 0 if best > progress.height else progress.level_steps + 1
    progress.height, progress.arcs = max(progress.height, best), 0
    if best == NONE or progress.level_steps > _PATIENCE:
        progress.status = Status.DONE.value


@inlined
def _expand(walk: Workspace, state: int) -> None:
    """Add the arcs out of a state: the ends of phases if it takes time, and else each next step by its weight."""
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
    """Add an arc for each way in which one of the activity's `count` firings can leave its phase."""
    rules, server, speed = walk.rules, walk.rules.servers[activity], _speed_of(walk, activity)
    if rarely(not 0 <= speed < math.inf):
        walk.graph.progress.status, walk.graph.progress.culprit = Status.BAD_SPEED.value, activity
        return
    older, row = 0, streaks.first_streak(walk.base, activity) if server.is_listed else NONE
    while older < count and speed > 0:
        phase, alike = rules.entries[server.entries], count
        if server.is_listed:
            phase, alike, row = walk.base.streaks[row].phase, walk.base.streaks[row].count, row + 1
        apart = alike if server.has_choice else 1
        for position in range(older, older + apart):
            for step in each(rules.phases[phase].steps):
                _add_arc(walk, activity, position, step, rules.steps[step].rate * speed * alike / apart, may_follow)
        older += alike


@inlined
def _add_arc(walk: Workspace, activity: int, older: int, step: int, rate: float, may_follow: bool) -> None:
    """Add the arc from `base` on which the activity's firing number `older` takes this `step`.

    A `step` is a row of `WalkTables.steps`, or `_STARTS` or `_FINISHES`, for which `rate` is the weight of a choice.
    With `may_follow`, add a copy for each part that is born along the arc, on which that part is followed.
    """
    graph, progress, birth, births = walk.graph, walk.graph.progress, NONE, 0
    while birth < births and progress.status == Status.GOING:
        _copy_base(walk, birth)
        if step == _STARTS:
            firing.start(walk, activity)
        elif step == _FINISHES or walk.rules.steps[step].phase == NONE:
            firing.finish(walk, activity, older, 0 if step == _FINISHES else walk.rules.steps[step].wear)
        else:
            walk.work.streaks[firing.isolated(walk, activity, older)].phase = walk.rules.steps[step].phase
        target = _arrive(walk, MOST_FORCED_STEPS)
        if rarely(target == NONE):
            return
        if rarely(progress.arcs == progress.room_for_arcs):
            progress.status = Status.NO_ARCS.value
            return
        arc, progress.arcs = progress.arcs, progress.arcs + 1
        graph.targets[arc], graph.rates[arc], graph.arc_labels[arc] = target, rate, walk.work.head.label
        birth, births = birth + 1, walk.work.head.births if may_follow else 0


@inlined
def _copy_base(walk: Workspace, followed_birth: int) -> None:
    base, work = walk.base, walk.work
    for counter in each(walk.rules.sizes.counters):
        work.counters[counter].tokens = base.counters[counter].tokens
    for row in each(base.head.streaks):
        streaks.copy_streak(work.streaks[row], base.streaks[row])
    work.head.streaks, work.head.followed_birth = base.head.streaks, followed_birth
    work.head.births = work.head.label = 0


@inlined
def _arrive(walk: Workspace, steps: int) -> int:
    """Take up to `steps` starts and finishes that leave no choice, and give the number of the state reached.

    Uncontested starts are all taken, and do not count as steps. Gives NONE if the status is no longer GOING.
    """
    chosen, count = walk.choices + 2 * walk.rules.sizes.starters, 0
    while walk.rules.sizes.starters:
        firing.start_uncontested(walk)
        if walk.graph.progress.status != Status.GOING:
            return NONE
        count, starts = firing.next_steps(walk, walk.work, chosen)
        if count != 1 or not steps:
            break
        if starts:
            firing.start(walk, chosen[0])
        else:
            firing.finish(walk, chosen[0], 0, 0)
        steps -= 1
    if rarely(walk.graph.progress.status != Status.GOING):
        return NONE
    has_followed = walk.work.head.streaks > 0 and streaks.tidy(walk, count == 0)
    return packing.number_of(walk, (TAKES_TIME if count == 0 else 0) | (HAS_FOLLOWED if has_followed else 0))


@entry_point
def read_levels(
    arrays: Workspace, states: np.ndarray, tokens: np.ndarray, working: np.ndarray, down: np.ndarray
) -> None:
    """Fill a row for each state: its counters, and each activity's firings at a speed above 0, and those in repair."""
    walk = view(arrays, 0)
    for row in range(len(states)):
        packing.load(walk, states[row])
        for counter in range(tokens.shape[1]):
            tokens[row, counter] = walk.base.counters[counter].tokens
        for activity in range(working.shape[1]):
            count = firing.in_progress(walk, walk.base, activity)
            working[row, activity], down[row, activity] = count if count and _speed_of(walk, activity) > 0 else 0, 0
        for index in each(walk.base.head.streaks):
            streak = walk.base.streaks[index]
            is_working = streak.owner < working.shape[1] and working[row, streak.owner] > 0
            if is_working and walk.rules.phases[streak.phase].is_down:
                down[row, streak.owner] += streak.count
