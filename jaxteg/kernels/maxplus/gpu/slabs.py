"""The draws of a task on the fused kernel: the source of their kernels, their tables, and the slab that they fill.

The kernels call one replication of one `DrawSource` a *stream*. A table of *progress* has a column for each stream,
with the numbers of its `Stream` as rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.draws.routing import Odds, routing_plan
from jaxteg.kernels.maxplus.draws.slabs import Stream
from jaxteg.kernels.maxplus.gpu import delays
from jaxteg.kernels.maxplus.gpu.processors import Buffer, Processor
from jaxteg.kernels.maxplus.gpu.programs import TILE, CudaProgram, SourceUnit, linked, text_of, unit
from jaxteg.kernels.maxplus.gpu.routing import routing_source
from jaxteg.kernels.maxplus.gpu.steps import NamedArguments
from jaxteg.kernels.random.draws import Stacks
from jaxteg.model.rounding import ceil_div
from jaxteg.runtime.deferred import jax
from jaxteg.runtime.gpu.c_code import Struct, constants

_PIECES = 32  # threads that share the steps of one delay in one stream

# One delay. `form` is its stack's index, and `numbers` is where its sampler's numbers begin. Its draws in a step begin
# at `row` of the slab, and its wear at `wear_row` of the progress. Both go on in every `stride`-th row.
_DRAWN = Struct(
    "Drawn",
    dict.fromkeys(("form", "numbers", "row", "stride", "repeats", "period", "strand", "wear_row", "wear_count"), "int"),
)
_ODDS = Struct("BranchOdds", {"key": "i64[2]", "per_weight": "double"})

_ROUTING_ROWS = "tickets_row", "wins_row", "upcoming_row", "counts_row", "earlier_row"
_FORK_ARGUMENTS = {
    "odds": "const BranchOdds*",  # (shapes, branches, forks)
    "offsets": "const i64*",  # (shapes, forks and then the output): the turns that pass before each begins
    # Rows of the progress: those of a `Stream`, and its counts as they were before the slab.
    **dict.fromkeys(_ROUTING_ROWS, "int"),
}
_ARGUMENTS = Struct(
    "DrawArguments",
    {
        "slab": "real*",
        "slab_rows": "i64",
        "progress": "double*",  # (rows, streams)
        "work": "double*",  # (rows of draws, streams): the sums of the draws
        "delays": "const Drawn*",
        "numbers": "const double*",  # for each shape and delay: its offset from its strand, and its sampler's numbers
        "number_count": "i64",
        "first_draw": "i64",  # without forks, the slab's first step
        "cycles": "i64",  # with forks, the turns that the output is to make
        **dict.fromkeys(("streams", "width", "first_replication", "delay_count"), "int"),
        **dict.fromkeys(("steps", "margin", "rows", "first_turn"), "int"),
        **_FORK_ARGUMENTS,
    },
)

_units: dict[object, SourceUnit] = {}


class DrawSource(NamedTuple):
    """What the designs of one shape draw from. `design` is the row of one such design in the batch."""

    design: int
    stacks: Stacks
    odds: Odds | None
    stream: Stream


def draw_unit(batch: Batch, source: DrawSource, adds_up: bool = False) -> SourceUnit:
    """The kernels that fill a slab, or with `adds_up` the one that sums its rows. Nets of like forms share them."""
    routing = routing_plan(batch) if batch.program.forks else None
    if (key := (batch.program.draws.forms, routing, adds_up)) not in _units:
        wear = max((len(jax.tree.leaves(stack_wear)) for stack_wear in source.stream.wear), default=0)
        parts: list[object] = [
            constants(PIECES=_PIECES, FORKS=len(batch.program.forks), HAS_FORKS=bool(routing), WEAR=wear),
            _DRAWN,
            _ODDS,
        ]
        parts += [_ARGUMENTS, text_of("draws"), delays.hash_source(), delays.draw_source(source.stacks)]
        kernels = ["add_up" if adds_up else "draw_slab"]
        if routing and not adds_up:
            parts.append(routing_source(routing))
            kernels.append("draw_routes")
        _units[key] = unit(parts, dict.fromkeys(kernels, _ARGUMENTS))
    return _units[key]


class FusedSlab:
    """The draws of up to `steps` steps, for all the `sources` in these `columns` of replications."""

    def __init__(
        self,
        processor: Processor,
        batch: Batch,
        sources: Sequence[DrawSource],
        columns: slice,
        steps: int,
        dtype: np.dtype,
    ) -> None:
        self.processor, self.batch, self.sources, self.width = processor, batch, sources, columns.stop - columns.start
        self.streams = len(sources) * self.width
        self.rows = (steps + batch.margin) * batch.program.rows
        self.buffer = processor.zeros((ceil_div(self.streams, TILE) * self.rows, TILE), dtype)
        progress = np.hstack([_as_rows(source.stream, self.width) for source in sources])
        of_delays, of_forks = _delay_tables(batch, sources), _fork_tables(batch, sources, len(progress))
        earlier = np.zeros((batch.program.forks.strands, self.streams))
        arrays = {"progress": np.vstack([progress, earlier]), **of_delays.arrays, **of_forks.arrays}
        self.tables = {name: processor.put(array) for name, array in arrays.items()}
        self.values = {
            **of_delays.values,
            **of_forks.values,
            **{name: buffer.address for name, buffer in self.tables.items()},
            **{"slab": self.buffer.address, "slab_rows": self.rows, "rows": batch.program.rows},
            **{"streams": self.streams, "width": self.width, "first_replication": columns.start},
            **{"margin": batch.margin, "first_turn": batch.program.first_turn},
        }

    def draw(self, code: CudaProgram, done: int, steps: int, cycles: int, work: Buffer | None) -> None:
        """Draw the `steps` that follow those that are `done`, and add them to the `work`.

        With forks, a replication that has made its `cycles` has no more turns.
        """
        program = self.batch.program
        now = {"first_draw": self.batch.first_draw + done, "steps": steps, "cycles": cycles * program.output_period}
        arguments = _ARGUMENTS.filled(self.values | now | {"work": work.address if work else 0})
        if program.forks:
            self.processor.launch(code, "draw_routes", self.streams, arguments)
        if program.drawn:
            threads = self.streams * len(program.drawn) * (1 if program.forks else _PIECES)
            self.processor.launch(code, "draw_slab", threads, arguments)
        if work and program.first_turn:
            adding = linked(self.buffer.dtype, draw_unit(self.batch, self.sources[0], adds_up=True))
            self.processor.launch(adding, "add_up", self.streams * program.first_turn, arguments)

    def read(self, first_step: int, steps: int) -> np.ndarray:
        """A copy of some steps' draws, of shape (steps, rows, sources, replications)."""
        rows = self.batch.program.rows
        starts = range(first_step * rows, self.buffer.shape[0], self.rows)
        draws = np.hstack([self.buffer.rows(start, steps * rows) for start in starts])
        return draws[:, : self.streams].reshape(steps, rows, -1, self.width)

    def counts(self) -> np.ndarray:
        """With forks, the turns so far: of shape (strands, sources, replications)."""
        strands, progress = self.batch.program.forks.strands, self.tables["progress"]
        return progress.rows(progress.shape[0] - 2 * strands, strands).reshape(strands, -1, self.width).astype(np.int64)

    def streams_now(self) -> list[Stream]:
        progress = np.split(np.asarray(self.tables["progress"]), len(self.sources), 1)
        return [_from_rows(rows, source.stream) for rows, source in zip(progress, self.sources, strict=True)]


def _as_rows(tree: object, width: int) -> np.ndarray:
    """The leaves of a stream, or of a part of one, one below the other."""
    return np.vstack([np.zeros((0, width)), *(np.reshape(leaf, (-1, width)) for leaf in jax.tree.leaves(tree))])


def _from_rows(rows: np.ndarray, like: Stream) -> Stream:
    leaves, structure = jax.tree.flatten(like)
    pieces = np.split(rows, np.cumsum([leaf.size // rows.shape[1] for leaf in leaves], dtype=int))
    shaped = (piece.reshape(leaf.shape).astype(leaf.dtype) for piece, leaf in zip(pieces, leaves, strict=False))
    return jax.tree.unflatten(structure, list(shaped))


def _delay_tables(batch: Batch, sources: Sequence[DrawSource]) -> NamedArguments:
    program, plan = batch.program, batch.program.draws
    rows, numbers, first_row, first_number, first_wear = [], [np.zeros((len(sources), 0))], 0, 0, 0
    for form, (nodes, repeats, period) in enumerate(zip(program.stacked, plan.repeats, plan.periods, strict=True)):
        wear_count = len(jax.tree.leaves(sources[0].stream.wear[form]))
        per_source = np.stack(
            [np.c_[batch.offsets[s.design, nodes], delays.numbers_of(s.stacks[form])] for s in sources]
        )
        for position, node in enumerate(nodes):
            first_of_delay, strand = first_number + position * per_source.shape[2] + 1, program.graph.nodes[node].strand
            row, wear_row = first_row + position, first_wear + position
            rows.append((form, first_of_delay, row, len(nodes), repeats, period, strand, wear_row, wear_count))
        numbers.append(per_source.reshape(len(sources), -1))
        first_row, first_wear = first_row + repeats * len(nodes), first_wear + wear_count * len(nodes)
        first_number += per_source[0].size
    arrays = {"delays": np.array(rows, _DRAWN.dtype), "numbers": np.hstack(numbers)}
    return NamedArguments(arrays, {"delay_count": len(rows), "number_count": first_number})


def _fork_tables(batch: Batch, sources: Sequence[DrawSource], stream_rows: int) -> NamedArguments:
    program, odds = batch.program, [source.odds for source in sources if source.odds is not None]
    if not odds:
        return NamedArguments({}, dict.fromkeys(_FORK_ARGUMENTS, 0))
    branches, forks, _ = odds[0].per_weight.shape
    by_branch = {
        "key": [source_odds.keys[..., 0].transpose(1, 2, 0) for source_odds in odds],
        "per_weight": [source_odds.per_weight[..., 0] for source_odds in odds],
    }
    output_offsets = batch.output_offsets[[source.design for source in sources]]
    arrays = {
        "odds": _ODDS.filled(by_branch, (len(odds), branches, forks)),
        "offsets": np.c_[[source_odds.offsets for source_odds in odds], output_offsets].astype(np.int64),
    }
    # A stream's last leaves are its tickets, its wins, its upcoming branches and its counts.
    sizes = [branches * forks, branches * forks, routing_plan(batch).lookahead * forks, program.forks.strands]
    firsts = stream_rows - sum(sizes) + np.cumsum([0, *sizes])
    return NamedArguments(arrays, dict(zip(_ROUTING_ROWS, firsts, strict=True)))
