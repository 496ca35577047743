"""Fills the event kernel's arrays for a net and its designs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxteg.analysis.event_graph import columns
from jaxteg.analysis.event_net import EventNet, Numbers
from jaxteg.engine.events.lane_draws import draw_plan, lane_draws
from jaxteg.engine.events.links import Links, amounts_of, link_count, links_of
from jaxteg.engine.events.step import COUNTER_BITS, COUNTERS, Net, Plan
from jaxteg.engine.random.streams import Key
from jaxteg.engine.runtime.compilation import tuning_works
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.tree import Expr, evaluate, number
from jaxteg.model.moments import mean_delays
from jaxteg.model.space.designs import Designs, row_labels

Arcs = list[tuple[np.ndarray, list[Numbers]]]  # lanes that have the same arc weights, with those weights

UNLIMITED = 2**31 - 1
SERIAL_SIZE = 72  # activities from which a step of the calendar kernel is cheaper than a look at them all
_POOL_COST = 3  # of an activity with several servers, beside its own
_NO_INHIBITOR = 2**30
_ENDLESS = 2.0**20  # turns a condition that does not count firings into a degree too large to matter


def _rounded(size: int) -> int:
    """Sizes that split evenly, and that nets of like size share."""
    step = 2 if size <= 16 else 4 if size <= 64 else 16 if size <= 256 else 64
    return -(-size // step) * step


@dataclass(frozen=True, eq=False)
class Layout:
    """What all designs of a net share. `gauges` are counters, or activities counted on after them."""

    net: EventNet
    finite: bool
    wide: bool
    tokens_of: tuple[int, ...] = ()
    busy_of: tuple[int, ...] = ()
    conditions: tuple[Expr, ...] = ()

    def __post_init__(self) -> None:
        if self.counters > COUNTERS:
            raise InputError(
                f"the net is past the event-driven kernel's limit of about {COUNTERS:,} places. Simplify it."
            )

    @property
    def counters(self) -> int:
        return _rounded(len(self.net.counters) + 1)

    @property
    def activities(self) -> int:
        return _rounded(len(self.net.activities))

    @property
    def areas(self) -> int:
        return len(self.tokens_of) + len(self.busy_of) + len(self.conditions)

    @cached_property
    def pooled(self) -> list[int]:
        return [a for a, activity in enumerate(self.net.activities) if activity.may_overlap]

    @cached_property
    def plan(self) -> Plan:
        ranked = len({activity.priority for activity in self.net.activities}) > 1
        traced = any(activity.delay.firings is not None for activity in self.net.activities)
        return Plan(self.net.race, ranked, self.finite, traced, self.wide, self.is_serial, self.conditions)

    @cached_property
    def is_serial(self) -> bool:
        """It depends on the net alone, so that a design rounds alike in any batch."""
        net = self.net
        if net.race or self.wide or not tuning_works():
            return False
        size = len(net.activities) + _POOL_COST * len(self.pooled)
        return size >= SERIAL_SIZE and link_count(net) <= len(net.activities) * size / 2

    @cached_property
    def _links(self) -> Links:
        return links_of(self.net, self.activities)

    @property
    def mixes_arcs(self) -> bool:
        """Whether one block of lanes may hold structures with different arcs."""
        return self.net.is_aggregate and bool(self.net.amounts) and not self.finite

    def kinds(self, designs: Designs) -> np.ndarray:
        """Labels that are equal for designs that can share tables and samplers."""
        amounts = [] if self.mixes_arcs else self.net.amounts
        shared = [*draw_plan(self.net)[0].varying, *amounts, *(a.priority for a in self.net.activities)]
        return row_labels(columns((e for e in shared if not e.is_number), designs).T, len(designs))

    def padded(self, per_activity: np.ndarray, spare: float = 0) -> np.ndarray:
        """From (designs, activities) to (padded activities, designs)."""
        return np.pad(per_activity.T, ((0, self.activities - per_activity.shape[1]), (0, 0)), constant_values=spare)

    def marking(self, designs: Designs) -> np.ndarray:
        tokens = np.rint(columns((counter.tokens for counter in self.net.counters), designs)).astype(np.int32)
        return np.pad(tokens.T, ((0, self.counters - tokens.shape[1]), (0, 0)))

    def timing(self, designs: Designs) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each design's unit of time, and its columns of the kernel's `Lanes`."""
        activities = self.net.activities
        servers = self.padded(columns((a.guard * (a.servers or number(UNLIMITED)) for a in activities), designs))
        means = self.padded(mean_delays((a.delay for a in activities), designs))
        unit = np.where(servers > 0, means, 0).max(0)
        unit = np.where(unit > 0, unit, 1.0)
        scale, shift = (
            self.padded(columns((getattr(a.delay, p) for a in activities), designs)) / unit for p in ("scale", "shift")
        )
        weight = self.padded(columns((a.weight for a in activities), designs), 1)
        weight = (weight / weight.max(0)).clip(min=1e-30).astype(np.float32)
        return unit, {
            "servers": np.rint(servers).clip(max=2**15 - 1).astype(np.int16),
            "scale": scale,
            "shift": shift,
            "weight": weight,
        }

    @cached_property
    def _known_numbers(self) -> dict[bytes, list[Numbers]]:
        return {}

    def arcs(self, designs: Designs) -> Arcs:
        """`designs` has one row for each lane."""
        amounts, found = columns(self.net.amounts, designs), []
        labels = row_labels(amounts.T, len(designs))
        for lanes in (np.flatnonzero(labels == label) for label in np.unique(labels)):
            if (key := amounts[lanes[0]].tobytes()) not in self._known_numbers:
                self._known_numbers[key] = self.net.numbers({n: own[lanes[0]] for n, own in designs.columns.items()})
            found.append((lanes, self._known_numbers[key]))
        return found

    def tables(self, values: dict[str, Any], arcs: Arcs, key: Key) -> Net:
        net, size = self.net, self.activities
        priority = np.array([float(evaluate(a.priority, values)) for a in net.activities])
        immediate = np.array([a.delay.is_zero for a in net.activities])
        pool_of = np.full(size, len(self.pooled), np.int32)
        pool_of[self.pooled] = np.arange(len(self.pooled))
        gauges = [*self.tokens_of, *(self.counters + a for a in self.busy_of)]
        kind = np.empty(sum(len(lanes) for lanes, _ in arcs), int)
        for index, (lanes, _) in enumerate(arcs):
            kind[lanes] = index
        each = [self._arc_tables(numbers) for _, numbers in arcs]
        own: dict[str, Any] = each[0]
        if self.mixes_arcs:
            own = {name: np.stack([one[name] for one in each], -1).take(kind, -1) for name in own}
            own |= {"checks": each[0]["checks"], "least": np.ascontiguousarray(own["checks"][:, :, 2])}
        if self.is_serial:
            amounts = np.stack([amounts_of(net, numbers) for _, numbers in arcs], -1).take(kind, -1)
            own["links"] = self._links._replace(amounts=amounts)
        return Net(
            size=np.int32(len(net.activities)),
            rank=self._row(row_labels([priority], len(priority))),
            # As in generalised stochastic nets, under `race` immediate transitions go before timed ones.
            finish_rank=self._row(row_labels([immediate * net.race, priority], len(priority))),
            firings=self._row([UNLIMITED if a.delay.firings is None else a.delay.firings for a in net.activities]),
            is_output=self._row([a in net.named(net.output) for a in range(len(net.activities))]),
            pooled=np.array(self.pooled, np.int32) if self.pooled else None,
            pool_of=pool_of,
            gauges=np.array(gauges, np.int32) if gauges else None,
            draws=lane_draws(net, values, key, size),
            **own,
        )

    def _row(self, entries: Any) -> np.ndarray:
        return np.pad(np.array(entries, np.int32), (0, self.activities - len(entries)))

    def _arc_tables(self, numbers: list[Numbers]) -> dict[str, np.ndarray]:
        net, size, spare = self.net, self.activities, self.counters - 1
        # Mixed lanes share which counter each check reads, so an arc that a structure lacks keeps its slot.
        slots: Sequence[Any] = net.activities if self.mixes_arcs else numbers
        checks = [
            [(c, 1, own.needs.get(c, 0), own.needs.get(c, 0)) for c in slot.needs]
            + [(c, -1, 1 - own.below.get(c, _NO_INHIBITOR), 0) for c in slot.below]
            for own, slot in zip(numbers, slots, strict=True)
        ]
        width = max(len(a.needs) + len(a.below) for a in net.activities)
        table = np.moveaxis(_table(checks, width, (spare, 1, 0, 0), size), -1, 0)
        inhibiting = {counter for own in numbers for counter in own.below}
        frees = [any(change > 0 or c in inhibiting for c, change in own.at_start.items()) for own in numbers]

        def effect(part: str) -> np.ndarray:
            most = max(len(getattr(activity, part)) for activity in net.activities)
            entries = [list(getattr(own, part).items()) for own in numbers]
            counter, change = _table(entries, most, (spare, 0), size).swapaxes(0, 1)
            return (change << COUNTER_BITS) + counter

        return {
            "checks": np.ascontiguousarray(table[..., :3]),
            "inverse": np.where(table[..., 3] > 0, 1 / np.maximum(table[..., 3], 1), _ENDLESS).astype(np.float32),
            "start_effect": effect("at_start"),
            "finish_effect": effect("at_finish"),
            "frees": self._row(frees),
        }


def _table(entries: Sequence[Sequence[tuple[int, ...]]], width: int, spare: tuple[int, ...], size: int) -> np.ndarray:
    """Shape (width, len(spare), size), from each activity's list of entries."""
    table = np.tile(np.array(spare, np.int32)[:, None], (max(width, 1), 1, size))
    for activity, own in enumerate(entries):
        if own:
            table[: len(own), :, activity] = own
    return table
