"""The random routes of a block of steps on the CPU, and so in which steps each strand fires. See `routing_rule.py`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.draws.routing_loop import NO_CHANCE, RoutingArguments, RoutingLoop
from jaxteg.kernels.maxplus.draws.routing_rule import ForkStrands, RoutingPlan
from jaxteg.kernels.random.streams import Key, ticket_key
from jaxteg.model.expressions.tree import evaluate
from jaxteg.runtime.assembler import Compiled, aligned_zeros
from jaxteg.runtime.shapes import Replications

_LEAST_WEIGHT = 1e-200
_KEPT_LOOPS = 256


class Odds(NamedTuple):
    """What one design's routes are drawn from. A fork with fewer branches than another has spare ones of weight 0."""

    keys: Annotated[np.ndarray, "2 branches forks 1"]  # the two words of the key of each branch's stream
    per_weight: Annotated[np.ndarray, "branches forks 1"]  # 1 / weight, or 0 for a weight of 0
    offsets: Annotated[np.ndarray, "forks"]  # for each fork, the turns of its strand that pass before its first token


class RoutingState(NamedTuple):
    """The state of all forks between blocks. `routing_rule.StateArray` explains the fields."""

    tickets: Annotated[np.ndarray, "branches forks replications"]
    wins: Annotated[np.ndarray, "branches forks replications"]
    upcoming: Annotated[np.ndarray, "lookahead forks replications"]


class ForkChoices(NamedTuple):
    """What the forks decide for a block of steps."""

    turns: Annotated[np.ndarray, "steps strands replications"]  # 1 where the strand fires
    fired: Annotated[np.ndarray, "steps strands replications"]  # the strand's earlier turns in the block
    gates: Annotated[np.ndarray, "steps gates replications"]  # each gate's delay: 0 where it is open


def routing_plan(batch: Batch) -> RoutingPlan:
    program, gates = batch.program, batch.program.recursion.gates
    forks = tuple(ForkStrands(fork.strand, tuple(branch.strand for branch in fork.branches)) for fork in program.forks)
    lookahead = 1 + max((gate.ahead for gate in gates), default=0)
    return RoutingPlan(forks, gates, program.output_strand, lookahead)


def odds_of(batch: Batch, design: int, key: Key) -> Odds:
    forks, values = batch.program.forks, batch.designs[design]
    shape = max(len(fork.branches) for fork in forks), len(forks), 1
    keys, per_weight = np.zeros((2, *shape), np.uint32), np.zeros(shape)
    for column, fork in enumerate(forks):
        for row, branch in enumerate(fork.branches):
            keys[:, row, column, 0], weight = ticket_key(key, branch.name), evaluate(branch.weight, values)
            per_weight[row, column] = 1 / max(weight, _LEAST_WEIGHT) if weight else 0
    return Odds(keys, per_weight, batch.net_offsets[design, [fork.node for fork in forks]].astype(np.int64))


def first_routing_state(plan: RoutingPlan, odds: Odds, replication: Replications) -> RoutingState:
    """The state at the start of a run, with the first tickets and choices drawn."""
    shape = *odds.per_weight.shape[:2], len(replication)
    state = RoutingState(
        np.full(shape, NO_CHANCE), np.zeros(shape, np.uint32), np.zeros((plan.lookahead, *shape[1:]), np.int32)
    )
    _loop(plan, len(replication), "float32")(begins=1, **odds._asdict(), **state._asdict(), replication=replication)
    return state


def next_routes(
    plan: RoutingPlan,
    shape: tuple[int, np.dtype],
    state: RoutingState,
    odds: Odds,
    replication: Replications,
    counts: Annotated[np.ndarray, "strands replications"],
    wanted: Annotated[np.ndarray, "replications"],
    most: int,
) -> tuple[RoutingState, Annotated[np.ndarray, "strands replications"], ForkChoices]:
    """Route a block of at most `most` steps. Returns the new state, each strand's turns in the block, and the routes.

    `shape` is a block's length and dtype. `counts` has each strand's turns before the block, and `wanted` the
    turns that the output's strand still needs.
    """
    (length, dtype), state = shape, RoutingState(*(np.array(array, order="C") for array in state))
    routes = ForkChoices(
        aligned_zeros((length, *counts.shape), dtype.name),
        aligned_zeros((length, *counts.shape), "int32"),
        aligned_zeros((length, len(plan.gates), len(replication)), dtype.name),
    )
    waits = (odds.offsets[:, None] - counts[[fork.strand for fork in plan.forks]]).clip(0).astype(np.int32)
    block_counts = np.zeros(counts.shape, np.int32)
    arrays = {"replication": replication, "waits": waits, "wanted": wanted.astype(np.int32), "counts": block_counts}
    _loop(plan, len(replication), dtype.name)(
        steps=most, **odds._asdict(), **state._asdict(), **routes._asdict(), **arrays
    )
    return state, block_counts, routes


@functools.lru_cache(_KEPT_LOOPS)
def _loop(plan: RoutingPlan, replications: int, element: str) -> Callable[..., None]:
    key = "routing", plan, replications, element
    return Compiled(key, lambda: RoutingLoop(plan, replications, element).written()).by_name(RoutingArguments._fields)
