"""One run, event by event, in the iterations of Algorithm 1."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxteg.analysis.event_net import EventNet
from jaxteg.analysis.expansion import expanded
from jaxteg.analysis.path_program import Firing
from jaxteg.engine.events.simulator import EventSimulator
from jaxteg.engine.events.step import NONE, Plan, step
from jaxteg.engine.events.tables import UNLIMITED
from jaxteg.engine.interface import RunOptions
from jaxteg.engine.kernels import make_simulator
from jaxteg.engine.settings import whole_setting
from jaxteg.model import limits
from jaxteg.model.model import Model
from jaxteg.model.space.batch import model_and_design
from jaxteg.model.space.designs import Designs

if TYPE_CHECKING:
    import pandas

_STEPS = 256


@dataclass(frozen=True, eq=False, repr=False)
class EventLog:
    """Row k has the clock and the marking when iteration k begins, what then starts, and the firing that ends it."""

    model: Model
    design: dict[str, Any]
    net: EventNet
    firings: tuple[Firing, ...]
    iterations: int
    seed: int
    warnings: tuple[str, ...] = ()

    def rows(self) -> list[dict[str, Any]]:
        numbers, activities = self.net.numbers(self.design), self.net.activities
        marking = self.net.initial(self.design)
        starts: list[list[Firing]] = [[] for _ in range(self.iterations + 1)]
        for firing in self.firings:
            starts[firing.started_in].append(firing)
        ends, rows, clock = {f.finished_in: f for f in self.firings}, [], 0.0
        for k in range(self.iterations + (self.iterations not in ends and bool(starts[-1] or not self.iterations))):
            end = ends.get(k)
            rows.append(
                {
                    "iteration": k,
                    "clock": clock,
                    "marking": dict(zip(self.model.places, marking, strict=False)),
                    "starts": sorted(activities[f.activity].label for f in starts[k]),
                    "finishes": end and activities[end.activity].label,
                    "finish_time": end and end.due,
                }
            )
            for effect in [numbers[f.activity].at_start for f in starts[k]] + (
                [numbers[end.activity].at_finish] if end else []
            ):
                for counter, change in effect.items():
                    marking[counter] += change
            clock = max(end.due, clock) if end else clock
        return rows

    def to_dict(self) -> dict[str, Any]:
        return {"design": self.design, "events": self.rows(), "seed": self.seed}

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


@functools.lru_cache(maxsize=16)
def _recording(plan: Plan) -> Callable[..., Any]:
    def record(state: Any, net: Any, lanes: Any) -> Any:
        def recorded(state: Any, _: None) -> Any:
            state, event = step(plan, net, lanes, state)
            return state, (event, state.now, state.busy)

        return jax.lax.scan(recorded, state, length=_STEPS)

    return jax.jit(record)


def record_firings(
    simulator: EventSimulator, design: Designs, events: int, replication: int = 0
) -> tuple[list[Firing], int]:
    """The firings of the first `events` iterations, in order of start, and how many iterations there were."""
    firings: list[Any] = []
    run, done = simulator.start(design, RunOptions(replication + 1, events)), 0
    unit, until = float(run.timing[0][0]), simulator.setup.until or np.inf
    running: dict[int, list[int]] = {}
    with jax.enable_x64(True), jax.default_device(simulator.setup.hardware.devices[0]):
        driver, state, _ = run.driver(np.array([replication]), 1)
        lanes = driver.lanes._replace(
            target=np.full(1, UNLIMITED, np.int32), until=np.full(1, until / unit * (1 + 1e-11))
        )
        while done < events and not driver.at_rest(state, lanes).all():
            state, (event, now, busy) = jax.device_get(
                _recording(simulator.layout.plan)(driver.with_room(state), driver.net, lanes)
            )
            for finished, started, due, time, counts in _per_step(*event, now, busy):
                if finished != NONE and done < events:
                    own = running[finished]
                    ending = next(i for i in own if firings[i].due <= time * unit * (1 + 1e-14) + 2e-10 * unit)
                    firings[ending], done = firings[ending]._replace(finished_in=done), done + 1
                    own.remove(ending)
                for activity, own in running.items():  # under `race`, the latest are cancelled
                    for cancelled in own[counts[activity] - (activity == started) :] if done < events else ():
                        firings[cancelled] = firings[cancelled]._replace(due=time * unit)
                        own.remove(cancelled)
                if started != NONE and done < events:
                    running.setdefault(started, []).append(len(firings))
                    firings.append(Firing(started, time * unit, due * unit, done))
    return firings, done


def _per_step(*arrays: np.ndarray) -> Iterable[Any]:
    return zip(*(array[..., 0].tolist() for array in arrays), strict=True)


def event_log(
    model: Model,
    design: Mapping[str, Any] | None = None,
    *,
    events: int = 100,
    until: float | None = None,
    expand: bool = False,
    replication: int = 0,
    seed: int = 0,
) -> EventLog:
    """The first `events` iterations of one replication, on the draws that `simulate` uses.

    With `expand`, each timed transition with several servers is first split into an immediate start and the
    work itself, as Zhang, Alfieri and Matta do.
    """
    model, batch = model_and_design(model, design)
    model = expanded(model) if expand else model
    model.check(batch)
    simulator = make_simulator(model, seed=seed, until=until, engine="event", device="cpu")
    assert isinstance(simulator, EventSimulator)
    events = whole_setting("events", events, 1, limits.LOGGED_EVENTS)
    firings, done = record_firings(
        simulator, batch, events, whole_setting("replication", replication, 0, limits.REPLICATIONS)
    )
    return EventLog(model, batch[0], simulator.net, tuple(firings), done, seed)
