"""Exact answers from Markov chains, and the precise cycle times of Xie's four cases."""

import csv
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

KANBAN_CASES = {
    1: ("kanban", 10.5, 20),
    2: ("kanban_case2", 11.5, 50),
    3: ("kanban_case3", 10.5, 20),
    4: ("kanban_case4", 10.5, 20),
}


def stationary(first: Hashable, moves: Callable[[Any], Iterable[tuple[Hashable, float]]]) -> dict[Any, float]:
    """The long-run share of time in each state of a chain, given each state's successors and their rates."""
    index, states, entries = {first: 0}, [first], []
    for source, state in enumerate(states):  # grows as it is read
        for successor, rate in moves(state):
            if successor not in index:
                index[successor] = len(states)
                states.append(successor)
            entries += [(index[successor], source, rate), (source, source, -rate)]
    size = len(states)
    entries = [entry for entry in entries if entry[0] != 0] + [(0, state, 1.0) for state in range(size)]
    rows, columns, rates = zip(*entries, strict=True)
    shares = spsolve(coo_array((rates, (rows, columns)), (size, size)).tocsc(), np.eye(1, size)[0])
    return dict(zip(states, np.atleast_1d(shares), strict=True))


def flow_line_throughput(r1: float, r2: float, r3: float, b2: int, b3: int) -> float:
    """Three exponential stations with blocking after service. A state counts the parts past stations 1 and 2."""

    def moves(state: tuple[int, int]) -> Iterable[tuple[Hashable, float]]:
        second, third = state
        if second + (third > b3) <= b2:  # a blocked station 2 holds its finished part in its own slot
            yield (second + 1, third), r1
        if second and third <= b3:
            yield (second - 1, third + 1), r2
        if third:
            yield (second, third - 1), r3

    return r3 * sum(share for (_, third), share in stationary((0, 0), moves).items() if third)


def kanban_cycle_times(case: int) -> dict[tuple[int, int], float]:
    """By (k2, k3): means of 400 runs of 20,000 cycles, with standard errors below 0.003."""
    with Path(__file__).with_name("kanban.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if int(row["case"]) == case]
    return {(int(row["k2"]), int(row["k3"])): float(row["cycle_time"]) for row in rows}


def kanban_objectives(case: int) -> dict[tuple[int, int], float]:
    _, target, penalty = KANBAN_CASES[case]
    return {k: 2 + sum(k) + penalty * max(time - target, 0) for k, time in kanban_cycle_times(case).items()}


def inventory_costs() -> dict[tuple[int, int], float]:
    """By (s, S): the long-run cost per month, from a renewal calculation."""
    with Path(__file__).with_name("inventory.csv").open() as file:
        return {(int(row["s"]), int(row["S"])): float(row["cost_per_month"]) for row in csv.DictReader(file)}
