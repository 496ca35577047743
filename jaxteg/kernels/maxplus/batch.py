"""A batch of a program's designs as numbers."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import columns
from jaxteg.analysis.event_graphs.liveness import FiringOrders, firing_orders
from jaxteg.analysis.recursion.derivation import Derived
from jaxteg.analysis.recursion.pools import NEVER
from jaxteg.kernels.maxplus.conversion_tables import conversion_tables
from jaxteg.kernels.maxplus.program import Program
from jaxteg.model.instants import resolution_of, shortest_of
from jaxteg.model.rounding import ceil_div
from jaxteg.model.space.designs import Designs, row_labels
from jaxteg.runtime.sizes import power_of_two

_SCALE_RATIO = 1e3  # between mean delays, above which float32 would blur the short ones
_LONG_LAG = 2048  # firings, above which old history would lose precision in float32
_CACHED_LAG = 512  # firings, above which the rings of a wide group would not stay in the cache
_LONG_STRIDE = 32  # firings in a step, above which float32 would have to be rebased too often
_UNIT_RANGE = 1e-20, 1e20  # of the longest mean delay, outside which float32 would overflow
_LEAST_MARGIN = 8  # steps; margins are rounded up, so that few kernels are compiled


@dataclass(frozen=True, eq=False)
class Batch:
    """Live designs of one program, as numbers. Times are in each design's own `unit`.

    The unit is the longest mean delay, or the shortest if durations are recorded, since their bins are counted from it.

    An output that runs behind the other nodes needs some steps before its first cycle. A batch takes as many as its
    slowest design needs, and in the others the first firings do not happen yet. So all reach each cycle together.
    """

    designs: Designs
    lags: np.ndarray  # (designs, arcs)
    scale: np.ndarray  # (designs, nodes): the factor on a node's standard draw
    shift: np.ndarray  # (designs, nodes): the constant added to the scaled draw
    unit: np.ndarray
    resolution: np.ndarray  # in the model's unit: times that differ by no more are one instant
    shapes: np.ndarray  # labels, equal for designs that can share draws
    depth: np.ndarray  # (designs, nodes): the past firings that are still needed
    delicate: np.ndarray  # whether the design needs float64
    offsets: np.ndarray  # (designs, nodes): the firings by which a node runs behind its strand
    net_offsets: np.ndarray  # the same for the nodes of the net
    ahead: np.ndarray  # (designs, nodes): the steps by which a node's draws lie further on in a slab
    program: Program
    head_start: int = 0  # the steps before the first cycle
    first_draw: int = 0  # the step whose draws begin the first slab; not above 0
    margin: int = 0  # the further steps that a slab holds

    @classmethod
    def of(cls, program: Program, derived: Derived, recorded: int = 0) -> Batch:
        """The batch of these designs. `recorded` firings of each node are kept, even if the recursion needs fewer."""
        designs, lags, means = derived.designs, program.graph.lags(derived.designs), program.net.means(derived.designs)
        unit = shortest_of(means) if program.recorded else np.where(means.any(1), means.max(1), 1.0)
        unit = 2 ** np.floor(np.log2(unit)) if program.conversions else unit  # designs share tables in one unit
        scale, shift = scales_and_shifts(program, designs, unit)
        batch = cls(
            designs,
            lags,
            scale,
            shift,
            unit,
            resolution_of(means),
            row_labels(_what_sets_draws(program, derived, unit), len(designs)),
            np.maximum(program.largest_per_source(lags), recorded),
            _is_delicate(program, designs, means, unit) | (lags.max(1, initial=0) * program.stride > _LONG_LAG),
            derived.offsets,
            derived.net_offsets,
            np.zeros(scale.shape, np.int32),
            program,
        )
        return batch._staggered() if program.recursion.is_staggered and not program.forks else batch

    def _staggered(self) -> Batch:
        """The batch with its head start, and with the place in a slab of each node's draws. For a net without forks."""
        drawn, behind = list(self.program.draw_rows), self.output_offsets[:, None]
        leads, ahead = behind - self.offsets[:, drawn], self.ahead.copy()
        ahead[:, drawn] = leads - leads.min()
        margin = power_of_two(max(ahead.max(), _LEAST_MARGIN)) if ahead.any() else 0
        head_start = int(behind.max())
        return replace(
            self, ahead=ahead, head_start=head_start, first_draw=int(leads.min()) - head_start, margin=margin
        )

    def __len__(self) -> int:
        return len(self.designs)

    def __getitem__(self, rows: np.ndarray) -> Batch:
        parts: dict[str, Any] = {part.name: getattr(self, part.name) for part in fields(self)}
        for name in [name for name, part in parts.items() if isinstance(part, np.ndarray | Designs)]:
            parts[name] = parts[name][rows]
        return Batch(**parts)

    @property
    def output_offsets(self) -> np.ndarray:
        """For each design, the turns of its strand that pass before the output first fires."""
        return self.net_offsets[:, self.program.recursion.probe]

    def steps_to(self, cycles: int) -> int:
        """The steps that a run without forks needs to complete `cycles` cycles."""
        return self.head_start + ceil_div(cycles, len(self.program.outputs)) if cycles else 0

    @cached_property
    def rebases(self) -> bool:
        """Whether times are kept small by taking an offset off them. With a long history that costs too much."""
        return self.program.can_rebase and int(self.lags.max(initial=0)) * self.program.stride <= _LONG_LAG

    @cached_property
    def rebase_every(self) -> int:
        """The steps between two rebasings on the CPU: at least the longest lag, since each rewrites the whole history.

        Times that are read from that far back are already as coarse as the latest ones then become.
        """
        return max(self.program.rebase_every, power_of_two(int(self.lags.max(initial=1))))

    @property
    def has_long_history(self) -> bool:
        """Whether some arc holds many hundreds of tokens, as a belt of bottles does."""
        return int(self.lags.max(initial=0)) > _CACHED_LAG

    @cached_property
    def initial(self) -> np.ndarray:
        """The first values of the program's `begun` nodes, for each design."""
        return columns((self.program.graph.nodes[node].initial for node in self.program.begun), self.designs)

    def conversion_tables(self, design: int) -> np.ndarray:
        return conversion_tables(self.program.conversions, self.designs[design], self.unit[design])

    @cached_property
    def orders(self) -> FiringOrders:
        return firing_orders(self.program.graph, self.lags)

    @cached_property
    def markings(self) -> np.ndarray:
        """A label for each design, equal for those with the same lags and `staggers`."""
        return row_labels([*self.lags.T, self.staggers], len(self))

    @cached_property
    def staggers(self) -> np.ndarray:
        """A label for each design, equal for those that read the same rows of a slab in each step."""
        return row_labels(self.ahead.T if self.margin else (), len(self))


def scales_and_shifts(program: Program, designs: Designs, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scale and the shift of each node's delay, for each design and in its `unit`. A gate's have no unit."""
    scale, shift = (columns(per_node, designs) / unit[:, None] for per_node in (program.scales, program.shifts))
    scale[:, list(program.gates)] = 1
    scale[:, program.drawn_gates], shift[:, program.drawn_gates] = NEVER, -NEVER
    return scale, shift


def _what_sets_draws(program: Program, derived: Derived, unit: np.ndarray) -> list[np.ndarray]:
    """The columns on which designs must agree to share their draws, and their tables of conversions."""
    keys = list(columns([*program.draws.varying, *program.forks.weights], derived.designs).T)
    if calendars := {calendar for conversion in program.conversions for calendar in conversion[:2] if calendar}:
        varying = {expr for c in calendars for expr in c.expressions() if not expr.is_number}
        keys += [unit, *columns(sorted(varying, key=repr), derived.designs).T]
    if program.forks:  # with forks, slabs are laid out by step, and not by firing
        keys += list(derived.offsets[:, [copies[0] for copies in program.drawn]].T)
        keys += list(derived.net_offsets[:, [program.recursion.probe, *(fork.node for fork in program.forks)]].T)
    return keys


def _is_delicate(program: Program, designs: Designs, means: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Which designs need float64."""
    is_fixed = ~columns((program.net.nodes[node].delay.scale for node in program.net.random), designs).any(1)
    return (
        (np.where(means > 0, means, np.inf).min(1) * _SCALE_RATIO < unit)
        | (program.net.moment("variance", designs).max(1) > _SCALE_RATIO * unit**2)
        | (unit > _UNIT_RANGE[1])
        | (unit < _UNIT_RANGE[0])
        | is_fixed
        | (not program.moves_as_one or program.stride > _LONG_STRIDE or bool(program.recorded or program.conversions))
    )
