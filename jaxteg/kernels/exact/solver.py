"""The long-run weights of a Markov chain in which every state leads to every other.

States are first taken out exactly, for as long as that is cheap. A small rest is solved directly, and a large one by
sweeps of Gauss and Seidel on ever coarser groups of states (Horton and Leutenegger, 1994), with Anderson's
acceleration. No step subtracts two flows, so a state of chance 1e-30 gets as many right digits as one of chance 0.3.

A value's interval is an allowance, and no proved bound. In a chain of two regions with only a rare passage between
them, the weights of single states were off by 2e-10.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxteg.kernels.exact.compiled import sweeps
from jaxteg.kernels.exact.compiled.sweeps import Grouping, Inflows
from jaxteg.kernels.exact.refusal import NoExactAnswerError
from jaxteg.model.rounding import TINY
from jaxteg.runtime.numba_loops.records import NONE, as_rows

RESIDUAL = 1e-11  # the share by which what enters a state may differ from what leaves it
FAINT = 1e-40  # of all weight: below it a state's residual counts as a share of this

_DIRECT, _COARSEST = 500, 60  # states
_LEAST_GAIN = 0.1  # the share of the states that a round of taking out must remove
_SMALL_CHAIN = 2_000_000  # arcs, up to which taking out may add arcs
_MOST_CYCLES = 600
_FIRST_SWEEPS = 3
_WORK_SHRINKS = 1.25  # from one level of groups to the next, at least
_REMEMBERED = 5  # cycles, for the acceleration
_NEAR = 0.5  # a change in the logarithm of the weights, below which the acceleration begins
_PATIENCE, _PROGRESS = 25, 100  # cycles, and the factor by which they must shrink the change, or groups are formed anew
_DEPENDENT = 1e-10  # of the largest singular value: below it, the remembered steps count as dependent


class StationaryWeights(NamedTuple):
    weights: np.ndarray  # they sum to 1
    residual: float


def stationary(
    inflows: csr_array, takes_time: np.ndarray, tick: Callable[[], None] = lambda: None
) -> StationaryWeights:
    """The weights of the states.

    `inflows[j, i]` is the rate from state i to state j, and the diagonal is empty. It is overwritten.
    A state's weight times its rates gives the flows from it. `tick` is called now and then.
    """
    if len(takes_time) == 1:
        return StationaryWeights(np.ones(1), 0.0)
    whole = _Level(inflows)
    chain, rounds = whole, list[_EliminatedStates]()
    while chain.size > _DIRECT and (taken := _take_out(chain, takes_time)) is not None:
        chain, takes_time = taken[0], takes_time[~taken[1].chosen]
        rounds.append(taken[1])
        tick()
    visits = chain.solved() if chain.size <= _DIRECT else _iterated(chain, tick)
    for eliminated in reversed(rounds):
        visits = eliminated.with_chosen(visits)
    if not (residual := whole.residual(visits)) <= RESIDUAL:
        raise NoExactAnswerError(f"its solver did not converge: the residual is {residual:.1g}, above {RESIDUAL:g}")
    return StationaryWeights(_normalised(visits / whole.paces), residual)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return np.maximum(weights / weights.sum(), TINY)


class _Level:
    """A chain whose rates have been divided by each state's total, its pace. Its weights then count visits."""

    def __init__(self, inflows: csr_array) -> None:
        self.matrix, self.size = inflows, inflows.shape[0]
        self.paces = np.ones(self.size) @ inflows
        sweeps.as_chances(self.arrays(self.paces))

    def arrays(self, weights: np.ndarray) -> Inflows:
        indices = self.matrix.indptr, self.matrix.indices
        starts, sources = (array.astype(np.int32, copy=False).view(np.uint32) for array in indices)
        return Inflows(starts, sources, self.matrix.data, as_rows(weights))

    def solved(self) -> np.ndarray:
        sweeps.eliminate(np.ascontiguousarray(self.matrix.toarray().T), weights := np.empty(self.size))
        return _normalised(weights)

    def sweep(self, weights: np.ndarray, forwards: bool) -> None:
        sweeps.balance(self.arrays(weights), *((0, self.size, 1) if forwards else (self.size - 1, -1, -1)))

    def residual(self, visits: np.ndarray) -> float:
        return float((abs(self.matrix @ visits - visits) / np.maximum(visits, FAINT * visits.sum())).max())


class _EliminatedStates(NamedTuple):
    """States that were taken out together. No arc joins two of them."""

    chosen: np.ndarray  # by state: whether it was taken out
    inflows: csr_array  # into them, from the others
    paces: np.ndarray  # of the others afterwards: the share of their visits that do not just come back

    def with_chosen(self, visits: np.ndarray) -> np.ndarray:
        """The visits to all states, from the `visits` to those that were left in."""
        all_visits = np.empty(len(self.chosen))
        all_visits[~self.chosen] = visits = _normalised(visits / self.paces)
        all_visits[self.chosen] = self.inflows @ visits
        return _normalised(all_visits)


def _take_out(chain: _Level, takes_time: np.ndarray) -> tuple[_Level, _EliminatedStates] | None:
    """The chain without some states, whose inflows go straight on to where they lead. None if that would not pay.

    States that take no time are taken out first.
    """
    matrix = chain.matrix
    entering, leaving = np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=chain.size)
    added = entering * leaving - entering - leaving  # arcs, at most
    spare = max(_SMALL_CHAIN - matrix.nnz, 0) / chain.size
    candidates = np.flatnonzero(added <= np.where(takes_time, spare, max(spare, entering.mean())))
    if len(candidates) < _LEAST_GAIN * chain.size:
        return None
    ranked = candidates[np.lexsort((added[candidates], takes_time[candidates]))]
    chosen, barred = np.zeros((2, chain.size), bool)
    sweeps.choose_apart(chain.arrays(chain.paces), ranked, chosen, barred)
    if chosen.sum() < _LEAST_GAIN * chain.size:
        return None
    into_rest, into_chosen = matrix[~chosen], matrix[chosen][:, ~chosen]
    rest = _Level(without_diagonal(into_rest[:, ~chosen] + into_rest[:, chosen] @ into_chosen))
    return rest, _EliminatedStates(chosen, into_chosen, rest.paces)


def without_diagonal(matrix: csr_array) -> csr_array:
    """The same matrix, with its diagonal emptied in place."""
    rows = np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    matrix.data[rows == matrix.indices] = 0
    matrix.eliminate_zeros()
    return matrix


@dataclass
class _Ladder:
    """A chain, with its states in groups that are the states of the next, coarser one."""

    level: _Level
    grouping: Grouping | None = None
    coarser: _Ladder | None = None
    repeats: int = 1  # cycles of the coarser chain in each cycle of this one
    spare: float = 1  # the factor by which the arcs have shrunk more than the repeats have grown

    def cycle(self, weights: np.ndarray) -> np.ndarray:
        """Better weights. Sweeps mend them between neighbours, and the coarser chain shares them out among groups."""
        level = self.level
        if level.size <= _COARSEST:
            return level.solved()
        level.sweep(weights, forwards=True)
        grouping = self.grouping or self._grouped(weights)
        sweeps.add_flows(level.arrays(weights), grouping, flows := np.zeros(1 + len(grouping.sources)))
        count = len(grouping.latest)
        coarse = _Level(csr_array((flows[1:], grouping.sources, grouping.starts), (count, count)))
        if self.coarser is None:
            spare = self.spare * level.matrix.nnz / coarse.matrix.nnz / _WORK_SHRINKS
            self.repeats = 2 if spare >= 2 and count > _COARSEST else 1
            self.coarser = _Ladder(coarse, spare=spare / self.repeats)
        self.coarser.level, better = coarse, _normalised(coarse.paces)
        for _ in range(self.repeats):
            better = self.coarser.cycle(better)
        weights = _normalised(weights * (better / coarse.paces)[grouping.groups])
        level.sweep(weights, forwards=False)
        return weights

    def _grouped(self, weights: np.ndarray) -> Grouping:
        level, arrays = self.level, self.level.arrays(weights)
        groups, arcs = np.full(level.size, NONE, np.int32), level.matrix.nnz
        count = sweeps.form_groups(arrays, groups, np.zeros(level.size, np.int32))
        members = np.argsort(groups, kind="stable").astype(np.int32)
        empty = (np.zeros(size, np.int32) for size in (count + 1, arcs, arcs, count))
        grouping = Grouping(*map(as_rows, (groups, members, *empty)))
        sweeps.join_arcs(arrays, grouping)
        self.grouping = grouping._replace(sources=as_rows(grouping.sources[: grouping.starts[-1]].copy()))
        return self.grouping


def _iterated(chain: _Level, tick: Callable[[], None]) -> np.ndarray:
    """Iterate until the residual is small and a cycle changes nothing: rarely taken arcs show only in the change."""
    weights = np.full(chain.size, 1 / chain.size)
    for turn in range(2 * _FIRST_SWEEPS):
        chain.sweep(weights, forwards=turn % 2 == 0)
    weights, ladder, history = _normalised(weights), _Ladder(chain), _AndersonMixer(chain.size)
    earlier = np.inf
    for cycle in range(1, _MOST_CYCLES):
        better = _normalised(ladder.cycle(weights.copy()))
        step = np.log(better / weights)
        change = abs(counted := step * np.minimum(better / FAINT, 1)).max()
        if change <= RESIDUAL and chain.residual(better) <= RESIDUAL / 2:
            return better
        if cycle % _PATIENCE == 0:
            if change > earlier / _PROGRESS:
                ladder, history = _Ladder(chain), _AndersonMixer(chain.size)
            earlier = change
        weights = _normalised(better * np.exp(history.correction(step, counted))) if change < _NEAR else better
        if change >= _NEAR:
            history.forget()
        tick()
    raise NoExactAnswerError(f"its solver did not converge in {_MOST_CYCLES} cycles")


class _AndersonMixer:
    """Anderson's acceleration, on the logarithms of the weights.

    It finds the mix of the last few cycles whose steps most nearly cancel, and goes to the same mix of their results.
    """

    def __init__(self, size: int) -> None:
        self.steps, self.results = np.empty((2, _REMEMBERED, size))  # differences from one cycle to the next
        self.products = np.zeros((_REMEMBERED, _REMEMBERED))
        self.forget()

    def forget(self) -> None:
        self.count, self.last_step, self.last_correction = -1, np.zeros(0), np.zeros(0)

    def correction(self, step: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """What to add after this `step`, of which `counted` is the part that matters."""
        shift = np.zeros(len(step))
        if self.count >= 0:
            row, known = self.count % _REMEMBERED, min(self.count + 1, _REMEMBERED)
            np.subtract(counted, self.last_step, out=self.steps[row])
            np.add(step, self.last_correction, out=self.results[row])
            self.products[row, :known] = self.products[:known, row] = self.steps[:known] @ self.steps[row]
            products = self.products[:known, :known]
            norms = np.sqrt(products.diagonal()) + TINY
            overlaps = self.steps[:known] @ counted / norms
            mix = np.linalg.lstsq(products / np.outer(norms, norms), overlaps, _DEPENDENT)[0]
            shift = np.clip(-(mix / norms) @ self.results[:known], -1, 1)
        self.count, self.last_step, self.last_correction = self.count + 1, counted, shift
        return shift
