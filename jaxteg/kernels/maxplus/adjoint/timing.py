"""The delays at some values of the real variables, and how each draw changes with them.

More failures for each part change a path by jumps, so that its derivative would miss them. They are counted instead as
repairs that are longer by as much downtime. For exponential uptimes and repairs that is exact: the chance that one more
repair outlasts a machine's slack is the chance that one which is there already does.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np

from jaxteg.kernels.maxplus import tabled
from jaxteg.kernels.maxplus.adjoint.entries import SweepTable
from jaxteg.kernels.maxplus.batch import Batch, scales_and_shifts
from jaxteg.kernels.maxplus.draws.slabs import SlabKey, Slabs, Stream
from jaxteg.kernels.random.draws import Stacks
from jaxteg.kernels.random.streams import Key
from jaxteg.model.delays import Delay, Variate
from jaxteg.model.expressions.tree import Expr
from jaxteg.model.moments import moments
from jaxteg.model.space.designs import Designs, with_each_raised
from jaxteg.runtime.deferred import jax

NUDGE = 1e-6  # of its argument: the step by which a formula is differentiated


def nudged(design: Designs, names: Sequence[str]) -> tuple[Designs, np.ndarray]:
    """The design followed by a copy for each name, with that variable raised a little; and the increments."""
    if not names:
        return design, np.zeros(0)
    steps = {name: NUDGE * (abs(design.columns[name][0]) or 1.0) for name in names}
    return with_each_raised(design, steps), np.array(list(steps.values()))


class DelaySlopes:
    """One design's delays, and their slopes by the real variables in `names`. Times are in the unit of `batch`."""

    def __init__(self, batch: Batch, names: Sequence[str], design: Designs, key: Key) -> None:
        self.names, self.program = names, batch.program
        around, self.steps = nudged(design, names)
        scales, shifts = scales_and_shifts(self.program, around, batch.unit)
        self.scale, self.shift = scales[0], shifts[0]
        self.scale_slopes, self.shift_slopes = (
            (table[1:] - table[0]) / self.steps[:, None] for table in (scales, shifts)
        )
        self.stacks = self.program.draws.samplers(design[0], key)
        # Variables that share no delay have one tangent between them.
        self.reads = np.zeros((len(names), len(self.scale)), bool)
        for nodes, standard in zip(self.program.drawn, self.program.standards, strict=True) if names else ():
            read = {name for expr in standard.expressions() for name in expr.leaves("name")}
            self.reads[:, nodes] = np.array([name in read for name in names])[:, None]
        self.tangents = [(rows, self._tangent(design[0], rows, key)) for rows in _without_common_delays(self.reads)]
        self.needs_draws = bool(self.tangents) or bool(self.scale_slopes.any())  # and so the shares step by step

    def _tangent(self, values: Mapping[str, float], rows: list[int], key: Key) -> Stacks:
        """By how much the samplers' numbers change when these variables are nudged."""
        moved = {**values, **{self.names[row]: values[self.names[row]] + self.steps[row] for row in rows}}
        failing: list[Variate] = []
        delays = [_with_longer_repairs(standard, failing) for standard in self.program.standards]
        for index, variate in enumerate(failing):
            work, uptime, repair = (moments(part, values).mean for part in variate.parts)
            more_work, more_uptime = (moments(part, moved).mean for part in variate.parts[:2])
            moved[_longer(index)] = repair * (more_work * uptime / (work * more_uptime) - 1) if work else 0
        changed = self.program.draws.with_delays(delays).samplers(moved, key)
        return jax.tree.map(np.subtract, changed, self.stacks)

    def slopes(
        self,
        table: SweepTable,
        shares: Annotated[np.ndarray, "results steps entries lanes"],
        slabs: Slabs,
        block: SlabKey,
        stream: Stream,
    ) -> Annotated[np.ndarray, "results variables lanes"]:
        """The derivatives of the results, from those by each delay of a block."""
        varies = self.reads.any(0) | self.scale_slopes.any(0) | self.shift_slopes.any(0)
        entries = np.flatnonzero(table.is_last & np.isin(table.nodes, np.flatnonzero(varies)))
        nodes, shares = table.nodes[entries], shares[:, :, entries]
        rows = np.arange(shares.shape[1])[:, None] * self.program.rows + table.entries[entries, tabled.DRAW]

        def weighted(slab: object) -> np.ndarray:
            return np.einsum("rsel,sel->rel", shares, np.asarray(slab)[rows])

        derivatives = self.shift_slopes[:, nodes] @ shares.sum(1)
        if self.scale_slopes.any():
            derivatives += self.scale_slopes[:, nodes] @ weighted(slabs.drawn(block, stream)[0])
        for variables, tangent in self.tangents:
            per_draw = self.reads[variables][:, nodes] * self.scale[nodes] / self.steps[variables, None]
            derivatives[:, variables] += per_draw @ weighted(slabs.tangent(block, stream, tangent))
        return derivatives


def _without_common_delays(reads: np.ndarray) -> list[list[int]]:
    """Groups of the rows that are true somewhere, with no two of a group true in one column."""
    groups: list[list[int]] = []
    for row in np.flatnonzero(reads.any(1)).tolist():
        group = next((group for group in groups if not (reads[group] & reads[row]).any()), None)
        if group is None:
            groups.append(group := [])
        group.append(row)
    return groups


def _longer(index: int) -> str:
    """The name for the lengthening of repair number `index`. No variable can have it."""
    return f"\0longer repair {index}"


def _with_longer_repairs(delay: Delay, failing: list[Variate]) -> Delay:
    """The delay with a further name added to each repair. Each variate that fails is appended to `failing`."""
    terms = []
    for term in delay.terms:
        if not term.variate.fails:
            terms.append(term)
            continue
        (work, uptime, repair), longer = term.variate.parts, Delay(Expr("name", value=_longer(len(failing))))
        failing.append(term.variate)
        parts = _with_longer_repairs(work, failing), uptime, repair + longer
        terms.append(replace(term, variate=replace(term.variate, parts=parts)))
    return replace(delay, terms=tuple(terms))
