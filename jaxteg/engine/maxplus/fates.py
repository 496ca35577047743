"""Draws the lots of a net's forks for a block of steps, and so in which steps each strand fires.

The lots are those of the event-driven kernel (`events/lots.py`): each branch holds a ticket, the least wins, the losers
keep what is left of theirs, and the winner draws anew. A replication that has made its cycles takes no further steps.
"""

from __future__ import annotations

import functools
from typing import Annotated, NamedTuple

import numpy as np

from jaxteg.analysis.recursion.pools import Gate
from jaxteg.engine.maxplus.batch import Batch
from jaxteg.engine.maxplus.rings import with_row
from jaxteg.engine.random import variates
from jaxteg.engine.random.streams import Key, threefry, ticket_key
from jaxteg.engine.runtime.compilation import KeptJit, many_kernels, one_kernel, stored
from jaxteg.engine.runtime.deferred import jnp, lax
from jaxteg.engine.runtime.shapes import Array, Index, Operand, Replications
from jaxteg.model.expressions.tree import evaluate

_LEAST_WEIGHT = 1e-200
_NO_CHANCE = 1e300  # the ticket of a branch of weight 0


class Split(NamedTuple):
    """A fork, by its strands."""

    strand: int
    branches: tuple[int, ...]


class FatePlan(NamedTuple):
    splits: tuple[Split, ...]
    gates: tuple[Gate, ...]
    output: int  # its strand
    known: int  # the lots of each fork that are drawn before they are needed


class Odds(NamedTuple):
    """One design's numbers, by fork and branch. A fork with fewer branches than another has spare ones of weight 0."""

    keys: Annotated[Operand, "2 branches forks 1"]
    per_weight: Annotated[Operand, "branches forks 1"]  # 0 for a weight of 0
    offsets: Annotated[Operand, "forks"]


class Lots(NamedTuple):
    """The state of all forks."""

    tickets: Annotated[Array, "branches forks replications"]
    wins: Annotated[Array, "branches forks replications"]
    # The branches that the next tokens take, the farthest first.
    upcoming: tuple[Annotated[Array, "forks replications"], ...]


class Fates(NamedTuple):
    """What the lots decide for a block."""

    turns: Annotated[Array, "steps strands replications"]  # 1 where the strand fires
    fired: Annotated[Array, "steps strands replications"]  # the block's earlier turns
    gates: Annotated[Array, "steps gates replications"]


# The lots, each strand's turns so far in the block, its fates, and its steps so far.
_Progress = tuple[Lots, Annotated[Array, "strands replications"], Fates, Array]


def fate_plan(batch: Batch) -> FatePlan:
    program, gates = batch.program, batch.program.recursion.gates
    splits = tuple(Split(fork.strand, tuple(branch.strand for branch in fork.branches)) for fork in program.forks)
    known = 1 + max((gate.ahead for gate in gates), default=0)
    return FatePlan(splits, gates, program.net.nodes[program.net.output].strand, known)


def odds_of(batch: Batch, design: int, key: Key) -> Odds:
    forks, values = batch.program.forks.forks, batch.designs[design]
    shape = max(len(fork.branches) for fork in forks), len(forks), 1
    keys, per_weight = np.zeros((2, *shape), np.uint32), np.zeros(shape)
    for column, fork in enumerate(forks):
        for row, branch in enumerate(fork.branches):
            keys[:, row, column, 0], weight = ticket_key(key, branch.name), evaluate(branch.weight, values)
            per_weight[row, column] = 1 / max(weight, _LEAST_WEIGHT) if weight else 0
    return Odds(keys, per_weight, batch.net_offsets[design, [fork.node for fork in forks]].astype(np.int64))


def _ticket(key: Key, wins: Array, replication: Replications, per_weight: Operand) -> Array:
    """A branch's ticket after so many wins: an exponential draw over its weight."""
    return stored(variates.exponential(jnp, threefry(key, wins, replication)[0])).astype(jnp.float64) * per_weight


def _drawn(
    odds: Odds, replication: Replications, lots: Lots, draws: Annotated[Array, "forks replications"] | bool
) -> Lots:
    """The lots after one more, at each fork that `draws`. It joins the upcoming ones as the first of them goes."""
    least, winner = lots.tickets[0], jnp.zeros(lots.tickets.shape[1:], jnp.int32)
    for branch, ticket in enumerate(lots.tickets[1:], 1):
        least, winner = jnp.minimum(least, ticket), jnp.where(ticket < least, branch, winner)
    winner = stored(winner)

    def winners(by_branch: Operand) -> Array:
        return functools.reduce(lambda found, b: jnp.where(winner == b, by_branch[b], found), branches, by_branch[0])

    branches = range(len(lots.tickets))
    key = winners(odds.keys[0]), winners(odds.keys[1])
    new = _ticket(key, stored(winners(lots.wins) + 1), replication, winners(odds.per_weight))
    has_won = draws & (winner == np.array(branches, np.int32)[:, None, None])
    return Lots(
        jnp.where(has_won, new, lots.tickets - stored(jnp.where(draws, least, 0))),
        lots.wins + has_won,
        tuple(jnp.where(draws, *pair) for pair in zip((winner, *lots.upcoming), lots.upcoming, strict=False)),
    )


@functools.partial(KeptJit, static=1)
def first_lots(plan: FatePlan, odds: Odds, replication: Replications) -> Lots:
    wins = jnp.zeros((*odds.per_weight.shape[:2], len(replication)), jnp.uint32)
    tickets = jnp.where(
        odds.per_weight > 0, _ticket((odds.keys[0], odds.keys[1]), wins, replication, odds.per_weight), _NO_CHANCE
    )
    lots = Lots(tickets, wins, (wins[0].astype(jnp.int32),) * plan.known)
    return lax.fori_loop(0, plan.known, lambda _, lots: _drawn(odds, replication, lots, True), lots)


def _block(
    plan: FatePlan,
    shape: tuple[int, np.dtype],
    lots: Lots,
    odds: Odds,
    replication: Replications,
    counts: Annotated[Array, "strands replications"],
    wanted: Annotated[Array, "replications"],
    most: Index,
) -> _Progress:
    """The lots after the block, each strand's turns in it, its `Fates`, and its steps.

    `shape` is a block's length and dtype. `counts` has each strand's turns before the block, and `wanted` those
    that the output's strand still needs.
    """
    waits = [(odds.offsets[f] - counts[split.strand]).clip(0).astype(jnp.int32) for f, split in enumerate(plan.splits)]

    def step(state: _Progress) -> _Progress:
        lots, fired, fates, i = state
        turns, draws = {0: fired[plan.output] < wanted}, []
        for fork, (split, wait) in enumerate(zip(plan.splits, waits, strict=True)):
            draws.append(stored(turns[split.strand] & (fired[split.strand] >= wait)))
            turns |= {own: draws[fork] & (lots.upcoming[-1][fork] == b) for b, own in enumerate(split.branches)}
        rows = stored(jnp.stack([turns[strand] for strand in range(len(fired))]))
        gates = [_gate(plan, gate, lots, draws) for gate in plan.gates]
        fates = Fates(
            with_row(fates.turns, rows.astype(fates.turns.dtype), i),
            with_row(fates.fired, fired, i),
            with_row(fates.gates, stored(jnp.stack(gates).astype(fates.gates.dtype)), i) if gates else fates.gates,
        )
        return _drawn(odds, replication, lots, stored(jnp.stack(draws))), fired + rows, fates, i + 1

    def goes_on(state: _Progress) -> Array:
        _, fired, _, steps = state
        return (steps < most) & (fired[plan.output] < wanted).any()

    (length, dtype), turns = shape, jnp.zeros((shape[0], *counts.shape), jnp.int32)
    blank = Fates(turns.astype(dtype), turns, jnp.zeros((length, len(plan.gates), len(replication)), dtype))
    return lax.while_loop(goes_on, step, (lots, jnp.zeros(counts.shape, jnp.int32), blank, jnp.int32(0)))


def _gate(plan: FatePlan, gate: Gate, lots: Lots, draws: list[Array]) -> Array:
    """What a gate adds to its input in this step: 0 where its token comes."""
    ((fork, split),) = (own for own in enumerate(plan.splits) if gate.strands[0] in own[1].branches)
    comes = (lots.upcoming[-1 - gate.ahead][fork] == split.branches.index(strand) for strand in gate.strands)
    return jnp.where(draws[fork] & functools.reduce(jnp.logical_or, comes), 0, jnp.float32(gate.closed))


fate_kernels = {on_cpu: KeptJit(_block, 2, one_kernel if on_cpu else many_kernels) for on_cpu in (False, True)}
