"""What a run's segments showed, in terms of the net's own nodes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import Conversion, Stay, StayKey, columns
from jaxteg.analysis.event_graphs.working_time import ALWAYS
from jaxteg.analysis.recursion.births import gate_name
from jaxteg.kernels.maxplus.batch import Batch
from jaxteg.kernels.maxplus.conversion_tables import converted
from jaxteg.model.calendars import Calendar, covered
from jaxteg.model.rounding import ceil_div

Rows = np.ndarray | slice
_ALL = slice(None)


@dataclass
class Readings:
    """The clocks and sums of a job. Times are in each design's unit, and the last axis is the replication.

    The methods give arrays that broadcast to (designs, segments, replications).
    """

    batch: Batch
    bounds: list[int]  # the cycles at the start and after each segment
    clocks: np.ndarray  # (designs, bounds, watched nodes, …)
    stays: np.ndarray  # (designs, segments, pairs, …): the sum of each pair's stays
    shadow_clocks: np.ndarray  # (designs, watched nodes, …), after the shadowed segment
    spans: np.ndarray  # (3, designs, nodes, …): before that segment, after it and in the shadow; see `Task.spans`
    # Keyed by the labels in `Batch.shapes`:
    work: dict[int, np.ndarray]  # (segments, draw rows, …): the sums of the standard draws
    overhang: dict[int, np.ndarray]  # (bounds, steps, draw rows, …): those of the first steps past a bound
    turns: dict[int, np.ndarray]  # (bounds, strands, …): with forks, each strand's turns so far
    tops: dict[str, np.ndarray] = field(default_factory=dict)  # the numerators of measures of durations
    deviations: np.ndarray | None = None  # (designs, segments, 2): see `reduced`
    is_in_real_time: bool = False  # whether elapsed times are; the `clocks` are in their nodes' working times

    @classmethod
    def blank(cls, batch: Batch, bounds: list[int], lanes: int, shadows: bool, spans: bool, work: bool) -> Readings:
        program, designs, count = batch.program, len(batch), len(bounds)
        shadowed, spanned = designs if shadows else 0, len(program.waited_for) if spans else 0

        def by_shape(is_needed: object, *size: int) -> dict[int, np.ndarray]:
            return {shape: np.zeros((*size, lanes)) for shape in np.unique(batch.shapes).tolist() if is_needed}

        return cls(
            batch,
            bounds,
            np.zeros((designs, count, len(program.watched), lanes)),
            np.zeros((designs, count - 1, len(program.pairs), lanes)),
            np.zeros((shadowed, len(program.watched), lanes)),
            np.zeros((3, shadowed, spanned, lanes)),
            by_shape(work, count - 1, program.first_turn),
            by_shape(work and batch.margin, count, batch.margin + 1, program.first_turn),
            by_shape(program.forks, count, program.forks.strands),
        )

    def reduced(self) -> Readings:
        """Blank readings in which one replication stands for the mean of all, and each clock for the output's.

        `deviations` sums the squares and the cubes of each replication's time for a segment, less the mean time.
        """
        designs, bounds, watched, _ = self.clocks.shape
        return replace(
            self, clocks=np.zeros((designs, bounds, watched, 1)), deviations=np.zeros((designs, bounds - 1, 2))
        )

    @property
    def cycles(self) -> np.ndarray:
        return np.diff(self.bounds).astype(float)[None, :, None]

    def column(self, original: int) -> int:
        """The column in `clocks` of the net's node `original`."""
        return self.batch.program.watched_columns[self.batch.program.clock(original)]

    def elapsed(self, original: int) -> np.ndarray:
        """The time that each segment took at one of the net's nodes."""
        return np.diff(
            self._times(self.clocks[:, :, self.column(original)], self.batch.program.clock(original)), axis=1
        )

    def _times(self, clocks: np.ndarray, node: int) -> np.ndarray:
        """Some `clocks` of one of the graph's nodes, in real time if that is wanted."""
        calendar, unit = self.batch.program.graph.nodes[node].calendar, self.batch.unit[:, None, None]
        if not self.is_in_real_time or calendar is None:
            return clocks
        return converted(Conversion(calendar, ALWAYS), self.batch.designs, clocks * unit).clip(min=0) / unit

    def output_elapsed(self) -> np.ndarray:
        """The time that each segment took at the output. It may end with any of the output's firings in a step."""
        return np.diff(self._output_times(), axis=1)

    def _output_times(self) -> np.ndarray:
        program = self.batch.program
        at_bounds = [program.watched_columns[program.output_at(cycles)] for cycles in self.bounds]
        return self._times(self.clocks[:, np.arange(len(at_bounds)), at_bounds], program.outputs[0])

    def integral(self, calendar: Calendar) -> np.ndarray:
        """The integral of a calendar's values above 0 over the `output_elapsed`."""
        designs, unit = self.batch.designs, self.batch.unit[:, None, None]
        lengths, values = (columns(parts, designs).T[..., None, None] for parts in (calendar.lengths, calendar.values))
        ends, values = lengths.cumsum(0) / unit, values.clip(min=0)
        if not self.is_in_real_time:
            return self.output_elapsed() * (values * lengths).sum(0) / lengths.sum(0)
        times, stretches = self._output_times(), zip(values, ends - lengths / unit, ends, strict=True)
        return np.diff(sum(value * covered(times, begin, end, ends[-1]) for value, begin, end in stretches), axis=1)

    def _firings(self, strand: int, period: int, offsets: np.ndarray, rows: Rows, lanes: slice) -> np.ndarray:
        """The firings in each segment of a node with this `period`, which runs `offsets` turns behind its `strand`."""
        batch = self.batch
        if batch.program.forks:
            turns = np.stack([self.turns[shape][:, strand, lanes] for shape in batch.shapes[rows].tolist()])
        else:
            spare = batch.head_start - batch.output_offsets[rows].astype(int)  # steps before the design's first
            turns = (np.array([batch.steps_to(cycles) for cycles in self.bounds]) - spare[:, None])[..., None]
        return np.diff(ceil_div((turns - offsets[rows, None, None]).clip(min=0), period), axis=1)

    def fired(self, original: int, rows: Rows = _ALL, lanes: slice = _ALL) -> np.ndarray:
        """The number of firings of the net's node `original` in each segment."""
        program, offsets = self.batch.program, self.batch.net_offsets[:, original]
        per_copy = self._firings(program.net.nodes[original].strand, program.period(original), offsets, rows, lanes)
        return per_copy * float(len(program.graph.copies_of(original)))

    def stayed(self, stays: Iterable[StayKey], rows: Rows = _ALL, lanes: slice = _ALL) -> np.ndarray:
        """The number of tokens whose stay was timed."""
        program, departures = self.batch.program, np.zeros(self.clocks[rows, 1:, 0, lanes].shape)
        for stay in stays:
            if isinstance(stay, Stay) and stay.product is not None:
                departures += sum(self.drawn(gate, rows)[1][..., lanes] for gate in program.counting[gate_name(stay)])
            else:
                departures += self.fired(program.net.stays[stay][0], rows, lanes)
        return departures

    def spent(self, stay: StayKey) -> np.ndarray:
        """The total time that tokens spent in the named stay, in each segment."""
        return self.stays[:, :, self.batch.program.stays[stay]].sum(2)

    def drawn(self, node: int, rows: Rows = _ALL) -> tuple[np.ndarray, np.ndarray]:
        """The number of firings of one of the graph's nodes, and the sum of their standard draws."""
        batch, row = self.batch, self.batch.program.draw_rows.get(node)
        strand, period = batch.program.graph.nodes[node].strand, batch.program.graph.nodes[node].period
        count = self._firings(strand, period, batch.offsets[:, node], rows, _ALL)
        if row is None:
            return count, np.zeros(1)
        shapes = batch.shapes[rows].tolist()
        work = np.stack([self.work[shape][:, row] for shape in shapes])
        if batch.margin:
            beyond = [
                self.overhang[shape][:, ahead, row]
                for shape, ahead in zip(shapes, batch.ahead[rows, node], strict=True)
            ]
            work += np.diff(beyond, axis=1)
        return count, work

    def busy(self, transition: str) -> np.ndarray:
        """The sum of a transition's delays."""
        batch, busy = self.batch, np.zeros(1)
        for node in batch.program.working.get(transition, ()):
            count, work = self.drawn(node)
            busy = busy + batch.shift[:, node, None, None] * count + batch.scale[:, node, None, None] * work
        return busy
