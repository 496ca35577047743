"""Draws the lots of a net's forks for a block of steps, and so in which steps each strand fires.

The lots are those of the event-driven kernel (`events/lots.py`): each branch holds a ticket, the least wins, the losers
keep what is left of theirs, and the winner draws anew. A replication that has made its cycles takes no further steps.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxteg.analysis.recursion.pools import Gate
from jaxteg.engine.maxplus.batch import Batch
from jaxteg.engine.maxplus.rings import with_row
from jaxteg.engine.random import variates
from jaxteg.engine.random.samplers import JAX
from jaxteg.engine.random.streams import Key, threefry, ticket_key
from jaxteg.engine.runtime.compilation import kept_jit, many_kernels, one_kernel
from jaxteg.engine.runtime.deferred import jnp, lax
from jaxteg.model.expressions.tree import evaluate

_NO_CHANCE = 1e300  # the ticket of a branch of weight 0


class Split(NamedTuple):
    """A fork, by its strands."""

    strand: int
    branches: tuple[int, ...]
    known: int  # the lots that are drawn before they are needed


class FatePlan(NamedTuple):
    splits: tuple[Split, ...]
    gates: tuple[Gate, ...]
    output: int  # its strand


class Odds(NamedTuple):
    """One design's numbers. All but the offsets have an entry for each strand, which is that of its branch."""

    keys: Any
    per_weight: Any
    offsets: Any  # of each fork


class Lots(NamedTuple):
    """The state of one fork. Each array has an entry for each replication."""

    tickets: tuple[Any, ...]  # by branch
    wins: tuple[Any, ...]
    upcoming: tuple[Any, ...]  # the strands to which the next tokens go


class Fates(NamedTuple):
    """For a block. The arrays have shape (steps, strands or gates, replications)."""

    turns: Any  # 1 where the strand fires
    fired: Any  # the block's earlier turns
    gates: Any


def fate_plan(batch: Batch) -> FatePlan:
    program, gates = batch.program, batch.program.recursion.gates
    splits = []
    for fork in program.forks:
        branches = tuple(branch.strand for branch in fork.branches)
        ahead = max((gate.ahead for gate in gates if gate.strands[0] in branches), default=0)
        splits.append(Split(fork.strand, branches, 1 + ahead))
    return FatePlan(tuple(splits), gates, program.net.nodes[program.net.output].strand)


def odds_of(batch: Batch, design: int, key: Key) -> Odds:
    forks, values = batch.program.forks, batch.designs[design]
    weights = np.array([1.0, *(evaluate(weight, values) for weight in forks.weights)])
    keys = [key, *(ticket_key(key, branch.name) for fork in forks for branch in fork.branches)]
    offsets = batch.net_offsets[design, [fork.node for fork in forks]].astype(np.int64)
    return Odds(np.array(keys, np.uint32), np.where(weights > 0, 1 / weights.clip(min=1 / _NO_CHANCE), 0), offsets)


def _ticket(key: Key, wins: Any, replication: Any, per_weight: Any) -> Any:
    return variates.exponential(JAX, threefry(key, wins, replication)[0]).astype(jnp.float64) * per_weight


def _drawn(split: Split, odds: Odds, replication: Any, lots: Lots, draws: Any) -> Lots:
    """In the lanes where it `draws`: after one more lot, which joins the upcoming ones as the first of them goes."""
    least = functools.reduce(jnp.minimum, lots.tickets)
    leads = [ticket == least for ticket in lots.tickets]

    def winners(values: Any) -> Any:
        return jnp.select(leads, list(values))

    key = tuple(winners(odds.keys[strand, word] for strand in split.branches) for word in range(2))
    winner = winners(jnp.int32(strand) for strand in split.branches)
    new = _ticket(key, winners(lots.wins) + 1, replication, winners(odds.per_weight[own] for own in split.branches))
    won = [draws & (winner == strand) for strand in split.branches]
    return Lots(
        tuple(
            jnp.where(own, new, left - jnp.where(draws, least, 0)) for own, left in zip(won, lots.tickets, strict=True)
        ),
        tuple(wins + own for own, wins in zip(won, lots.wins, strict=True)),
        tuple(jnp.where(draws, *pair) for pair in zip((*lots.upcoming[1:], winner), lots.upcoming, strict=True)),
    )


@functools.partial(kept_jit, static=1)
def first_lots(plan: FatePlan, odds: Odds, replication: Any) -> tuple[Lots, ...]:
    found, none = [], jnp.zeros_like(replication)
    for split in plan.splits:
        tickets = (_ticket(odds.keys[own], none, replication, odds.per_weight[own]) for own in split.branches)
        lots = Lots(
            tuple(
                jnp.where(odds.per_weight[s] > 0, own, _NO_CHANCE)
                for s, own in zip(split.branches, tickets, strict=True)
            ),
            (none,) * len(split.branches),
            (none.astype(jnp.int32),) * split.known,
        )
        found.append(
            lax.fori_loop(0, split.known, lambda _, lots, own=split: _drawn(own, odds, replication, lots, True), lots)
        )
    return tuple(found)


def _block(plan: FatePlan, state: Any, odds: Odds, replication: Any, counts: Any, wanted: Any, most: Any) -> Any:
    """`state` has each fork's lots, each strand's turns in this block, the block's `Fates`, and its steps.

    `counts` has each strand's turns before the block, and `wanted` those that the output's strand still needs.
    """
    waits = [(odds.offsets[f] - counts[split.strand]).clip(0).astype(jnp.int32) for f, split in enumerate(plan.splits)]

    def step(state: Any) -> Any:
        every, fired, fates, i = state
        turns = {0: fired[plan.output] < wanted}
        gates, later = [None] * len(plan.gates), []
        for split, lots, wait in zip(plan.splits, every, waits, strict=True):
            draws = turns[split.strand] & (fired[split.strand] >= wait)
            turns |= {strand: draws & (lots.upcoming[0] == strand) for strand in split.branches}
            for index, gate in enumerate(plan.gates):
                if gate.strands[0] in split.branches:
                    comes = functools.reduce(jnp.logical_or, (lots.upcoming[gate.ahead] == own for own in gate.strands))
                    gates[index] = jnp.where(draws & comes, 0, gate.closed)
            later.append(_drawn(split, odds, replication, lots, draws))
        rows = [turns[strand] for strand in range(len(fired))], fired, gates
        fates = Fates(*(_with_rows(block, own, i) for block, own in zip(fates, rows, strict=True)))
        return tuple(later), tuple(own + turns[strand] for strand, own in enumerate(fired)), fates, i + 1

    return lax.while_loop(lambda state: (state[3] < most) & (state[1][plan.output] < wanted).any(), step, state)


def _with_rows(block: Any, rows: Any, step: Any) -> Any:
    flat = block.reshape(-1, block.shape[2])
    for index, value in enumerate(rows):
        flat = with_row(flat, value.astype(block.dtype), step * block.shape[1] + index)
    return flat.reshape(block.shape)


fate_kernels = {on_cpu: kept_jit(_block, 1, one_kernel if on_cpu else many_kernels) for on_cpu in (False, True)}
