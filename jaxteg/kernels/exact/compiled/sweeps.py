"""The solver's loops over a sparse matrix of inflows. None of them subtracts, so tiny chances keep their digits."""

from typing import NamedTuple

import numpy as np

from jaxteg.model.rounding import TINY
from jaxteg.runtime.numba_loops.loops import entry_point, inlined, view
from jaxteg.runtime.numba_loops.records import NONE, Rows

_STRONG = 0.25  # of a state's largest inflow
_LARGEST_GROUP = 6


class Inflows(NamedTuple):
    """A sparse matrix whose row j has the states that lead to state j, with the chances that they do."""

    starts: Rows[int]  # by state: its first arc
    sources: Rows[int]  # by arc: the state that it comes from
    rates: Rows[float]  # by arc: its rate, or after `as_chances` its chance
    weights: Rows[float]  # by state: the solution so far


@inlined
def _inflow(chain: Inflows, state: int) -> float:
    total = 0.0
    for arc in range(chain.starts[state], chain.starts[state + 1]):
        total += chain.rates[arc] * chain.weights[chain.sources[arc]]
    return total


@entry_point
def as_chances(arrays: Inflows) -> None:
    """Divide each rate by the total rate out of its source. Those totals are passed as the `weights`."""
    chain = view(arrays, 0)
    for arc in range(len(arrays.rates)):
        chain.rates[arc] = max(chain.rates[arc] / chain.weights[chain.sources[arc]], TINY)


@entry_point
def balance(arrays: Inflows, first: int, last: int, step: int) -> None:
    """A sweep of Gauss and Seidel: give each state in turn the weight that enters it."""
    chain = view(arrays, 0)
    for state in range(first, last, step):
        chain.weights[state] = max(_inflow(chain, state), TINY)


@entry_point
def form_groups(arrays: Inflows, groups: np.ndarray, sizes: np.ndarray) -> int:
    """Group each state with the source of its largest inflow whose group has room. Gives the number of groups."""
    chain, count = view(arrays, 0), 0
    for state in range(len(groups)):
        if groups[state] != NONE:
            continue
        largest = 0.0
        for arc in range(chain.starts[state], chain.starts[state + 1]):
            largest = max(largest, chain.rates[arc] * chain.weights[chain.sources[arc]])
        partner, best = NONE, 0.0
        for arc in range(chain.starts[state], chain.starts[state + 1]):
            source = chain.sources[arc]
            flow, is_free = chain.rates[arc] * chain.weights[source], groups[source] == NONE
            if flow >= _STRONG * largest and (is_free or sizes[groups[source]] < _LARGEST_GROUP):
                flow += largest * is_free  # so that a new pair goes first
                if flow > best:
                    partner, best = source, flow
        if partner == NONE or groups[partner] == NONE:
            partner = state if partner == NONE else partner
            groups[partner], sizes[count], count = count, partner != state, count + 1
        groups[state] = groups[partner]
        sizes[groups[state]] += 1
    return count


class Grouping(NamedTuple):
    """The chain between groups of states."""

    groups: Rows[int]  # by state: its group
    members: Rows[int]  # the states, group by group
    starts: Rows[int]  # by group: its first arc from another group
    sources: Rows[int]  # by such an arc: the group that it comes from
    merged_arcs: Rows[int]  # by arc between states: 1 + the arc between their groups, or 0 within a group
    latest: Rows[int]  # working space, by group: 1 + the last arc that was made from it


@entry_point
def join_arcs(arrays: Inflows, grouping: Grouping) -> None:
    """Merge the arcs between states into arcs between groups: fill in `starts`, `sources` and `merged_arcs`."""
    chain, coarse, count = view(arrays, 0), view(grouping, 0), 0
    for index in range(len(grouping.members)):
        state = coarse.members[index]
        group = coarse.groups[state]
        for arc in range(chain.starts[state], chain.starts[state + 1]):
            source = coarse.groups[chain.sources[arc]]
            if source != group and coarse.latest[source] <= coarse.starts[group]:
                coarse.sources[count], coarse.latest[source], count = source, count + 1, count + 1
            coarse.merged_arcs[arc] = coarse.latest[source] if source != group else 0
        coarse.starts[group + 1] = count


@entry_point
def add_flows(arrays: Inflows, grouping: Grouping, flows: np.ndarray) -> None:
    """Add the flow along each arc to the `flows` between groups."""
    chain, coarse = view(arrays, 0), view(grouping, 0)
    for arc in range(len(grouping.merged_arcs)):
        flows[np.uint32(coarse.merged_arcs[arc])] += chain.rates[arc] * chain.weights[chain.sources[arc]]


@entry_point
def choose_apart(arrays: Inflows, candidates: np.ndarray, chosen: np.ndarray, barred: np.ndarray) -> None:
    """Mark the candidates in turn as `chosen`, but for those with an arc to or from a state that is already chosen."""
    chain = view(arrays, 0)
    for index in range(len(candidates)):
        state = candidates[index]
        is_free = not barred[state]
        for arc in range(chain.starts[state], chain.starts[state + 1]):
            is_free &= not chosen[chain.sources[arc]]
        chosen[state] = is_free
        for arc in range(chain.starts[state], chain.starts[state + is_free]):
            barred[chain.sources[arc]] = True


@entry_point
def eliminate(chances: np.ndarray, weights: np.ndarray) -> None:
    """Solve a small dense chain by the method of Grassmann, Taksar and Heyman (1985). It overwrites the `chances`.

    The last state is taken out, and what went into it is passed on to where it leads. Then the one before, and so on.
    """
    for last in range(len(weights) - 1, 0, -1):
        leaving, first = 0.0, last
        for target in range(last - 1, -1, -1):
            leaving, first = leaving + chances[last, target], target if chances[last, target] else first
        for source in range(last):
            if chances[source, last]:
                chances[source, last] = share = chances[source, last] / max(leaving, TINY)
                for target in range(np.uint64(first), np.uint64(last)):
                    chances[source, target] += share * chances[last, target]
    weights[0] = 1.0
    for state in range(1, len(weights)):
        weight = 0.0
        for source in range(state):
            weight += weights[source] * chances[source, state]
        weights[state] = weight
        for source in range(state + 1 if weight > 1 else 0):  # so that none overflows
            weights[source] /= weight
