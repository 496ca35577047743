"""A `Simulator` that spreads the designs of each run over the workers of a Dask cluster."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from operator import call, methodcaller
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxteg.kernels.choice import simulator_for
from jaxteg.kernels.deadline import Deadline, OutOfTimeError
from jaxteg.kernels.interface import RunOptions, Setup, Simulator, Snapshot, Totals
from jaxteg.kernels.maxplus.execution.schedule import asks_for_gpu
from jaxteg.kernels.split import SplitRun, joined_totals
from jaxteg.model.model import Model
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.cluster import Client, check_cluster, in_threads
from jaxteg.runtime.devices import find_hardware
from jaxteg.runtime.gpu import first_run

Result = TypeVar("Result")

_one_at_a_time = threading.Lock()


@dataclass(frozen=True)
class _Recipe:
    """All that a worker needs to make the simulator. The model's builder carries the data of its files."""

    build: Callable[[dict[str, object]], Model] = field(compare=False)
    fingerprint: str  # of the model, by which a worker knows the recipe again
    options: tuple[tuple[int, ...], ...]  # of the alternatives in this block
    measures: tuple[str, ...]
    unasked: tuple[tuple[str, float], ...]  # the items of `Setup.unasked`
    seed: int
    device: str
    schedule: str
    until: float | None
    engine: str


class _WorkerReply(NamedTuple, Generic[Result]):
    result: Result
    firings: int
    failures: list[first_run.Failure]  # of the worker's GPU, for the user to hear of


@lru_cache(maxsize=64)
def _simulator_of(recipe: _Recipe) -> Simulator:
    model = recipe.build({})
    model = model.restricted([i for i, choice in enumerate(model.alternatives) if choice.options in recipe.options])
    setup = Setup(model, recipe.measures, recipe.seed, find_hardware(recipe.device), recipe.schedule, recipe.until)
    return simulator_for(replace(setup, unasked=dict(recipe.unasked)), recipe.engine)


def _on_worker(recipe: _Recipe, seconds: float, work: Callable[[Simulator], Result]) -> _WorkerReply[Result]:
    """Do the `work` with the recipe's simulator, which the worker keeps for later tasks, within `seconds`."""
    simulator = _simulator_of(recipe)
    meter = simulator.setup.meter
    with _one_at_a_time:  # a task uses all of its worker's cores, and the meter is the simulator's
        before, meter.deadline = meter.firings, Deadline(time.monotonic() + seconds)
        return _WorkerReply(work(simulator), meter.firings - before, list(first_run.failures.values()))


def _advance(
    part: tuple[Designs, RunOptions, Snapshot, tuple[np.ndarray, ...]],
    segments: Sequence[int],
    shadowed: int | None,
    keep: bool,
    simulator: Simulator,
) -> tuple[Totals, Snapshot]:
    """On a worker: rebuild a `_RemoteRun` from its `part`, advance it, and save it again."""
    designs, options, saved, subsets = part
    run = simulator.start(designs, options)
    if saved is not None:
        run.restore(saved)
    for rows in subsets:
        run = run[rows]
    return run.advance(segments, shadowed, keep), run.saved()


class ClusterSimulator:
    """A `Simulator` whose runs are made on the workers. The `local` simulator answers all that needs no run.

    Tasks hold no state, so Dask can repeat one whose worker has died. With `whole`, a batch goes to a single worker.
    """

    def __init__(self, local: Simulator, client: Client, whole: bool = False) -> None:
        self.local, self.client, self.whole, setup = local, client, whole, local.setup
        self.recipe = _Recipe(
            build=setup.model.rebuild,
            fingerprint=setup.model.fingerprint,
            options=tuple(alternative.options for alternative in setup.model.alternatives),
            measures=setup.measures,
            unasked=tuple(setup.unasked.items()),
            seed=setup.seed,
            device=setup.hardware.kind,
            schedule=setup.schedule,
            until=setup.until,
            engine=local.name,
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self.local, name)

    def remotely(self, work: Callable[[Simulator], Result]) -> Result:
        """Call `work` with a worker's simulator, and count its firings here."""
        deadline = self.local.setup.meter.deadline
        # Dask searches plain arguments for tasks and futures, but does not look inside a partial.
        task = partial(_on_worker, self.recipe, deadline.seconds_left, work)
        try:
            result, firings, failures = self.client.submit(call, task, pure=False).result()
        except OutOfTimeError:
            deadline.was_reached = True
            raise
        self.local.setup.meter.add(firings)
        for failure in failures:
            first_run.announce(failure)
        return result

    @cached_property
    def _gpu_lanes(self) -> int:
        """Every worker is taken to be like the one that answers."""
        return int(self.remotely(methodcaller("gpu_lanes")) * self._workers)

    def gpu_lanes(self) -> int:
        return self._gpu_lanes

    @property
    def _workers(self) -> int:
        return 1 if self.whole else max(len(self.client.nthreads()), 1)

    def cautions(self) -> list[str]:
        """Only a worker knows whether it has a GPU."""
        return self.remotely(methodcaller("cautions")) if asks_for_gpu(self.local.setup) else self.local.cautions()

    def _shares(self, designs: Designs) -> list[np.ndarray]:
        return np.array_split(np.arange(len(designs)), min(self._workers, len(designs)))

    def start(self, designs: Designs, options: RunOptions) -> SplitRun:
        return SplitRun(
            [(rows, _RemoteRun(self, designs[rows], options)) for rows in self._shares(designs)], apply=in_threads
        )

    def finish(self, designs: Designs, options: RunOptions, cycles: int | None) -> Totals:
        shares = self._shares(designs)
        totals = in_threads(lambda rows: self.remotely(methodcaller("finish", designs[rows], options, cycles)), shares)
        return joined_totals(list(zip(shares, totals, strict=True)))


@dataclass
class _RemoteRun:
    simulator: ClusterSimulator
    designs: Designs
    options: RunOptions
    state: Snapshot = None
    subsets: tuple[np.ndarray, ...] = ()  # the selections of rows since `state` was saved, which the worker replays
    position: int = 0

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        part = self.designs, self.options, self.state, self.subsets
        totals, self.state = self.simulator.remotely(partial(_advance, part, segments, shadowed, keep))
        for rows in self.subsets:
            self.designs = self.designs[rows]
        self.subsets, self.position = (), self.position + sum(segments)
        return totals

    def __getitem__(self, rows: np.ndarray) -> _RemoteRun:
        return replace(self, subsets=(*self.subsets, rows))

    def saved(self) -> Snapshot:
        return self.position, self.state, self.designs, self.subsets

    def restore(self, saved: Snapshot) -> None:
        self.position, self.state, self.designs, self.subsets = saved


def on_cluster(simulator: Simulator, client: Client | None, whole: bool = False) -> Simulator:
    """A simulator that runs on the cluster, or `simulator` itself if there is no `client`."""
    if client is None:
        return simulator
    check_cluster(client)
    return ClusterSimulator(simulator, client, whole)
