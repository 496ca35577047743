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
    state: str = "idle"  # or setup, working, blocked
    left: float = 0.0  # of its set-up or work
    since: Stamp = (0.0, 0)  # when it became idle, or began to work
    parts: list[Part] = field(default_factory=list)
    resources: dict[str, int] = field(default_factory=dict)
    ages: dict[str, float] = field(default_factory=dict)  # by cause: what is left until its next stop falls due
    due: list[str] = field(default_factory=list)  # the causes whose stops are to come
    stop: "Stop | None" = None

    @property
    def is_ready(self) -> bool:
        return self.state == "idle" and not (self.stop or self.due)


@dataclass(eq=False)
class Stop:
    cause: str
    left: float
    since: Stamp
    crew: dict[str, int] | None = None  # None while it waits for one


@dataclass(eq=False)
class Lot:
    """Finished parts that have not left their station."""

    parts: list[Part]
    blocks: bool  # whether they are still on a machine


@dataclass(eq=False)
class Station:
    name: str
    keys: Keys
    machines: list[Machine]
    queues: dict[str | None, list[Part]]  # by the feeder of an assembly; under None, the parts that need no assembling
    lots: list[Lot] = field(default_factory=list)
    promised: Counter[str | None] = field(default_factory=Counter)  # room kept under `blocking: before`, by feeder
    on_belt: Counter[str | None] = field(default_factory=Counter)  # parts that still travel, by feeder
    heads: int = 0  # that should be on duty
    idle_people: list[Stamp] = field(default_factory=list)  # since when each has been free

    @property
    def is_staffed(self) -> bool:
        return self.keys.get("servers") == "staff"

    @property
    def on_duty(self) -> int:
        return len(self.idle_people) + self.occupied if self.is_staffed else len(self.machines)

    @property
    def occupied(self) -> int:
        return sum(machine.state != "idle" for machine in self.machines)

    @property
    def causes(self) -> dict[str, Keys]:
        times = {"every": ("exponential", self.keys.get("mtbf")), "takes": ("exponential", self.keys.get("mttr"))}
        return ({"failure": times} if "mtbf" in self.keys else {}) | self.keys.get("downtime", {})

    @property
    def batch(self) -> int:
        return self.keys.get("batch", 1)

    def has_room(self, feeder: str | None, count: int = 1) -> bool:
        lanes = [feeder] if feeder else self.keys.get("assembles") or [None]
        coming = self.promised + self.on_belt
        waiting = max(sum(len(self.queues[queue]) + coming[queue] for queue in {lane, None}) for lane in lanes)
        if belt := self.keys.get("conveyor"):
            return waiting + count <= belt["length"] // belt["pitch"]
        lots = [holder.parts for holder in (*self.machines, *self.lots) if holder.parts]
        if "kanbans" in self.keys:
            return waiting + sum(map(len, lots)) + count <= self.keys["kanbans"]
        return waiting + len(lots) + count <= self.keys.get("buffer", math.inf) + self.heads

    @property
    def load(self) -> int:
        """The parts that wait or are on a machine, where a batch counts as a full one."""
        return sum(map(len, self.queues.values())) + self.on_belt.total() + self.batch * self.occupied
