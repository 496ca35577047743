"""One run, event by event, in the iterations of Algorithm 1 of Zhang, Alfieri and Matta."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.analysis.general_nets.event_net import EventNet
from jaxteg.analysis.general_nets.expansion import expanded
from jaxteg.analysis.general_nets.path_program import PathFiring
from jaxteg.formats.results import status_of
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.deadline import OutOfTimeError
from jaxteg.kernels.events.arrays import UNLIMITED, Status
from jaxteg.kernels.events.lanes import with_log
from jaxteg.kernels.events.simulator import EventSimulator
from jaxteg.kernels.interface import Setup
from jaxteg.model import limits
from jaxteg.model.model import Model
from jaxteg.model.settings import whole_setting
from jaxteg.model.space.batch import model_and_design
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.numba_loops.records import NONE

if TYPE_CHECKING:
    import pandas

_TURN = "(calendar)"


@dataclass(frozen=True, eq=False, repr=False)
class EventLog:
    """One replication, as iterations. In each, all that can start does so, and then one firing ends.

    Attributes:
        model: The model that was run.
        design: The values of its variables.
        net: The net as the event-driven kernel runs it. A firing's `activity` is a position in `net.activities`.
        firings: Every firing, in order of start.
        iterations: How many iterations there were.
        turns: By iteration, the times at which a calendar moved on to its next stretch, in place of a firing's end.
        replication: Which replication it is.
        until: The time at which the run was to end, if any.
        seed: The seed of the random numbers.
        warnings: Cautions about the model.
        timed_out: Whether the time limit ended the log early.
        markings: By iteration, the marking as it begins. It is empty where the net's arcs alone give that.
    """

    model: Model
    design: dict[str, Any]
    net: EventNet
    firings: tuple[PathFiring, ...]
    iterations: int
    seed: int
    warnings: tuple[str, ...] = ()
    turns: Mapping[int, float] = field(default_factory=dict)
    replication: int = 0
    until: float | None = None
    timed_out: bool = False
    markings: Mapping[int, list[int]] = field(default_factory=dict)

    @property
    def end(self) -> float:
        """The time of the last event."""
        return max(
            [0.0, *self.turns.values(), *(firing.due for firing in self.firings if firing.finished_in is not None)]
        )

    def rows(self) -> list[dict[str, Any]]:
        """For each iteration: the `clock` and the `marking` as it begins, what then `starts`, and what `finishes`."""
        numbers, activities = self.net.numbers(self.design), self.net.activities
        marking = self.net.initial(self.design)
        starts: list[list[PathFiring]] = [[] for _ in range(self.iterations + 1)]
        for firing in self.firings:
            starts[firing.started_in].append(firing)
        ends, rows, clock = {f.finished_in: f for f in self.firings}, [], 0.0
        is_cut_off = self.iterations not in ends and (starts[-1] or not self.iterations)  # after its last starts
        for k in range(self.iterations + 1 if is_cut_off else self.iterations):
            effects = [numbers[firing.activity].at_start for firing in starts[k]]
            finishes, time = _TURN if k in self.turns else None, self.turns.get(k)
            if end := ends.get(k):
                finishes, time = activities[end.activity].label, end.due
                effects.append(numbers[end.activity].at_finish)
            rows.append(
                {
                    "iteration": k,
                    "clock": clock,
                    "marking": dict(zip(self.model.places, self.markings.get(k, marking), strict=False)),
                    "starts": sorted(activities[f.activity].label for f in starts[k]),
                    "finishes": finishes,
                    "finish_time": time,
                }
            )
            for effect in effects:
                for counter, change in effect.items():
                    marking[counter] += change
            clock = max(time or 0.0, clock)
        return rows

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"design": self.design, "events": self.rows(), "status": status_of(self.timed_out), "seed": self.seed}

    def to_frame(self) -> pandas.DataFrame:
        """A row per iteration, with a column `tokens(p)` for each place."""
        import pandas

        return pandas.DataFrame(
            {
                **{key: row[key] for key in ("iteration", "clock")},
                **{f"tokens({name})": count for name, count in row["marking"].items()},
                "starts": ", ".join(row["starts"]),
                **{key: row[key] for key in ("finishes", "finish_time")},
            }
            for row in self.rows()
        )


def record_firings(
    setup: Setup, design: Designs, events: int, replication: int = 0, markings: dict[int, list[int]] | None = None
) -> tuple[list[PathFiring], int, dict[int, float]]:
    """Run up to `events` iterations. Gives the `firings`, `iterations` and `turns` of an `EventLog`.

    If `markings` is given, the run goes step by step, and fills it in.
    """
    driver = EventSimulator(setup, logs=True).driver(design, np.zeros(1, int), np.array([replication]))
    driver.state, clock = with_log(driver.state, events), driver.state.clock
    driver.aim_at(UNLIMITED, driver.end_of_instant(np.array([setup.until or np.inf])))
    with suppress(OutOfTimeError):
        while clock["status"][0] == Status.RUNNING and (left := events - int(clock["iterations"][0])):
            if markings is not None:
                markings.setdefault(events - left, driver.state.counters["tokens"][0].tolist())
            driver.step(left if markings is None else 1)  # an iteration takes at least one unit of effort
    entries = [PathFiring(*row) for row in driver.state.log[0, : clock["logged"][0]].tolist()]
    firings = [f._replace(finished_in=None) if f.finished_in == NONE else f for f in entries if f.activity != NONE]
    return firings, int(clock["iterations"][0]), {f.started_in: f.due for f in entries if f.activity == NONE}


def is_logged_in_steps(model: Model) -> bool:
    """Whether some arcs vary, so that the kernel must stop after each event to show its marking. That is slow."""
    handlings = (transition.handling for transition in model.transitions.values())
    return any(handling.frees or handling.batch_timeout is not None for handling in handlings)


def event_log(
    model: Model,
    design: Mapping[str, Any] | None = None,
    *,
    events: int = 100,
    until: float | str | None = None,
    expand: bool = False,
    replication: int = 0,
    seed: int = 0,
) -> EventLog:
    """The work of `jaxteg.event_log`."""
    model, batch = model_and_design(model, design)
    model = expanded(model) if expand else model
    model.check(batch)
    simulator = make_simulator(model, seed=seed, until=until, engine="event", device="cpu")
    assert isinstance(simulator, EventSimulator)
    events = whole_setting("events", events, 1, limits.LOGGED_EVENTS)
    replication = whole_setting("replication", replication, 0, limits.REPLICATIONS)
    markings = dict[int, list[int]]() if is_logged_in_steps(model) else None
    firings, done, turns = record_firings(simulator.setup, batch, events, replication, markings)
    run = turns, replication, simulator.setup.until
    return EventLog(model, batch[0], simulator.net, tuple(firings), done, seed, (), *run, markings=markings or {})
