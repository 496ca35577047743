"""Runs of a line as the logs that its plant would keep: a row for each part at each station."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.formats.tables.logs import Labels, Log
from jaxteg.kernels.choice import known_deadlocks, make_simulator
from jaxteg.kernels.events.arrays import UNLIMITED
from jaxteg.kernels.events.lanes import with_visits
from jaxteg.kernels.events.simulator import EventSimulator
from jaxteg.kernels.interface import ProgressCallback
from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.model import Model
from jaxteg.model.settings import real_setting, whole_setting
from jaxteg.model.space.batch import model_and_design
from jaxteg.model.units import TIME

if TYPE_CHECKING:
    import pandas

_BUFFERED = 2**14  # visits of one lane, between two returns of the kernel


class PartLogger:
    """Logs one design of a line. Times are in the model's unit."""

    def __init__(
        self, model: Model, design: Mapping[str, Any] | None, seed: int, progress: ProgressCallback | None = None
    ) -> None:
        if model.line is None:
            raise InputError(
                "a log has parts and stations, which only a `line` knows of. Write the model as one.", model.source
            )
        self.model, self.design = model_and_design(model.measuring(["time_to("]), design)
        if self.model.line is None or not self.model.products:
            raise InputError(
                "the parts of this line cannot be told apart. Leave out its `policy` and any `trace` by product.",
                model.source,
            )
        self.line = self.model.line
        checked = make_simulator(self.model, seed=seed, engine="event", device="cpu", progress=progress)
        if known_deadlocks(checked, self.design)[0]:
            raise InputError(f"the line cannot run: {checked.deadlock(self.design)}.", model.source)
        self.simulator = EventSimulator(checked.setup, logs=True)
        by_work = {
            work: number
            for number, station in enumerate(self.line.stations.values())
            for work in self.line.work_of(station)
        }
        self._stations = np.array([-1 if a.is_hold else by_work.get(a.name, -1) for a in self.simulator.net.activities])

    def logs(self, replications: np.ndarray, until: float, check: Callable[[], None] = lambda: None) -> Iterator[Log]:
        """For each of these replications, the work that had ended by the time `until`."""
        driver = self.simulator.driver(self.design, np.zeros(len(replications), int), replications)
        assert driver.parts is not None
        driver.state = with_visits(driver.state, _BUFFERED, np.size(driver.parts.lot))
        pieces: list[list[np.ndarray]] = [[] for _ in replications]
        logged = 0

        def collect() -> None:
            nonlocal logged
            counts = driver.state.clock["visited"]
            for lane, rows in enumerate(pieces):
                new = driver.state.visits[lane, : counts[lane]]
                rows.append(new[new["is_first"] | (self._stations[new["activity"]] >= 0)])
                logged += len(rows[-1])
            if logged > limits.LOGGED_VISITS:
                raise InputError(f"the run is past the limit of {limits.LOGGED_VISITS:,} rows. Give a shorter one.")
            counts[:] = 0
            check()

        driver.check = collect
        driver.run(UNLIMITED, until)
        collect()
        return (self._log_of(np.concatenate(rows)) for rows in pieces)

    def _log_of(self, visits: np.ndarray) -> Log:
        """The kernel uses a part's row again once it has left, and marks the first visit of each new one."""
        by_row, part = visits["part"].argsort(kind="stable"), np.zeros(len(visits), int)
        part[by_row] = visits["is_first"][by_row].cumsum()
        station = self._stations[visits["activity"]]
        visits, part, station = (values[station >= 0] for values in (visits, part, station))
        products = Labels(visits["product"], tuple(self.model.products)) if len(self.model.products) > 1 else None
        stations = Labels(station, tuple(self.line.stations))
        return Log(
            where=self.model.source,
            station=stations,
            start=visits["start"],
            end=visits["end"],
            kind=products,
            part=part,
        )


def part_log(
    model: Model, design: Mapping[str, Any] | None, until: float | str | None, replication: int, seed: int
) -> pandas.DataFrame:
    """The work of `jaxteg.part_log`."""
    import pandas

    logger = PartLogger(model, design, seed)
    if until is None and not logger.model.runs_out:
        raise InputError('the run would never end. Say how long it is, as in --until "20 day".', model.source)
    end = np.inf if until is None else real_setting("until", model.number("until", until, TIME), 0)
    (log,) = logger.logs(np.array([whole_setting("replication", replication, 0, limits.REPLICATIONS)]), end)
    unit, order = f" [{model.time_unit}]" if model.time_unit else "", log.start.argsort(kind="stable")
    columns = {"part": pandas.factorize(log.part[order])[0] + 1}
    for title, labels in (("product", log.kind), ("station", log.station)):
        columns |= {title: np.array(labels.names)[labels.codes[order]]} if labels else {}
    return pandas.DataFrame(columns | {f"start{unit}": log.start[order], f"end{unit}": log.end[order]})
