"""What a plant is made of."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

Keys = dict[str, Any]
Stamp = tuple[float, int]  # a time, and a serial number that breaks ties
Chance = tuple[tuple[Any, ...], Callable[[], None]]  # something that can happen now: its rank, and what does it
Goal = str | tuple[str, ...]  # a station, "exit" or "scrap"; or the stations to pick from


@dataclass(eq=False)
class Part:
    product: str | None
    born: float
    since: Stamp = (0.0, 0)  # when it began its present wait
    goal: Goal = ""
    step: int = 0  # in its product's route
    due: float = math.inf
    order: Keys = field(default_factory=dict)
    work: float = 0.0  # that is left at its station
    is_interrupted: bool = False
    held: set[str] = field(default_factory=set)


@dataclass(eq=False)
class Machine:
    setting: str | None  # the product that it is set up for
    state: str = "idle"  # or working, down, setup, blocked
    since: Stamp = (0.0, 0)  # when it became idle, or began to work
    parts: list[Part] = field(default_factory=list)
    resources: dict[str, int] = field(default_factory=dict)
    process: Any = None


@dataclass(eq=False)
class Lot:
    """Finished parts that have not left their station."""

    parts: list[Part]
    machine: Machine | None  # the one that they block


@dataclass(eq=False)
class Station:
    name: str
    keys: Keys
    machines: list[Machine]
    queues: dict[str | None, list[Part]]  # by the feeder of an assembly; under None, the parts that need no assembling
    lots: list[Lot] = field(default_factory=list)
    promised: Counter[str | None] = field(default_factory=Counter)  # room kept under `blocking: before`, by feeder

    @property
    def batch(self) -> int:
        return self.keys.get("batch", 1)

    def has_room(self, feeder: str | None, count: int = 1) -> bool:
        lanes = [feeder] if feeder else self.keys.get("assembles") or [None]
        waiting = max(sum(len(self.queues[queue]) + self.promised[queue] for queue in {lane, None}) for lane in lanes)
        lots = [holder.parts for holder in (*self.machines, *self.lots) if holder.parts]
        if "kanbans" in self.keys:
            return waiting + sum(map(len, lots)) + count <= self.keys["kanbans"]
        return waiting + len(lots) + count <= self.keys.get("buffer", math.inf) + len(self.machines)

    @property
    def load(self) -> int:
        """The parts that wait or are on a machine, where a batch counts as a full one."""
        return sum(map(len, self.queues.values())) + self.batch * sum(m.state != "idle" for m in self.machines)
