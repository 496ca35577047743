"""Spreads the designs of each run over the workers of a Dask cluster.

Dask is imported only here, and only when a cluster is asked for.
"""

from __future__ import annotations

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from types import ModuleType
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, NewType, TypeVar

import numpy as np

from jaxteg.engine.deadline import Deadline, OutOfTimeError
from jaxteg.engine.interface import RunOptions, Setup, Simulator, Snapshot, Totals
from jaxteg.engine.kernels import simulator_for
from jaxteg.engine.maxplus.schedule import asks_for_gpu
from jaxteg.engine.runtime import first_run
from jaxteg.engine.runtime.compilation import hush_missing_driver
from jaxteg.engine.runtime.cuda import cards
from jaxteg.engine.runtime.devices import cores, find_hardware, result_of
from jaxteg.engine.settings import whole_setting
from jaxteg.engine.split import SplitRun, joined_totals
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.model import Model
from jaxteg.model.space.designs import Designs
from jaxteg.version import __version__

if TYPE_CHECKING:
    from distributed import Client
else:
    Client = NewType("Client", object)  # so that signatures can name it where Dask is not installed

Item = TypeVar("Item")
Result = TypeVar("Result")

_CONNECT_SECONDS, _START_SECONDS = 5, 300
_MOST_WORKERS = 256
_KEPT_SIMULATORS = 64


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'workers and clusters need Dask. Install the extra `cluster`: pip install "dask[distributed]".'
        ) from None
    return distributed


@contextmanager
def connect(workers: int | None, scheduler: str | None, device: str = "auto") -> Iterator[Client | None]:
    """A client of new local workers on 127.0.0.1, or of an existing scheduler; None if neither is asked for."""
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one. Give one of them.")
    if workers is None and scheduler is None:
        yield None
        return
    distributed = _distributed()
    if scheduler is not None:
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TimeoutError):
            raise InputError(
                f'no Dask scheduler answers at "{shorten(scheduler)}". Start one with `dask scheduler`, and give its '
                "address, as in tcp://127.0.0.1:8786."
            ) from None
        with client:
            yield client
        return
    count, local = whole_setting("workers", workers, 1, _MOST_WORKERS), "127.0.0.1:0"
    # Without an explicit host, Dask looks for a route to a public address.
    with (
        distributed.LocalCluster(
            n_workers=0, threads_per_worker=1, processes=True, host="127.0.0.1", memory_limit=0,
            dashboard_address=local, worker_dashboard_address=local, scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):  # fmt: skip
        for worker, environment in enumerate(worker_environments(count, device)):
            options = cluster.new_spec["options"] | {"env": environment}
            cluster.worker_spec[worker] = cluster.new_spec | {"options": options}
        cluster.scale(count)
        client.wait_for_workers(count, timeout=_START_SECONDS)
        client.run(hush_missing_driver)
        yield client


def worker_environments(count: int, device: str) -> list[dict[str, str]]:
    """Each local worker has its share of the cores, and its own GPUs. If there are too few, they share them."""
    common = {"JAXTEG_THREADS": str(max(cores() // count, 1))}
    if device == "cpu":
        return [common | {"JAX_PLATFORMS": "cpu"}] * count
    if not (found := len(cards())):
        return [common] * count
    common["XLA_PYTHON_CLIENT_PREALLOCATE"] = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = [name.strip() for name in listed.split(",")][:found] if listed else list(map(str, range(found)))
    return [common | {"CUDA_VISIBLE_DEVICES": ",".join(names[worker % found :: count])} for worker in range(count)]


def check_cluster(client: Client) -> None:
    """Refuse a cluster that has no workers, or that lacks this version of jaxteg."""

    def version() -> str:  # sent whole, since the other end may lack jaxteg
        try:
            return __import__("jaxteg").__version__
        except ImportError:
            return "none"

    if not isinstance(client, _distributed().Client):
        raise InputError(f"client must be a dask.distributed.Client, not a {type(client).__name__}.")
    if client.run_on_scheduler(version) == "none":  # it unpacks each task
        raise InputError(
            f"the scheduler at {client.scheduler.address} lacks jaxteg. Install it there, as on the workers."
        )
    try:
        client.wait_for_workers(1, timeout=2 * _CONNECT_SECONDS)
    except (TimeoutError, OSError):
        raise InputError("the cluster has no workers. Start some with `dask worker ADDRESS`.") from None
    for address, theirs in client.run(version).items():
        if theirs != __version__:
            raise InputError(
                f"the worker at {address} has jaxteg version {theirs}, but this is {__version__}. Install the same on both."
            )


@dataclass(frozen=True)
class _Recipe:
    """All that a worker needs to make the simulator. The model's builder carries the data of its files."""

    build: Callable[[dict[str, object]], Model]
    options: tuple[tuple[int, ...], ...]  # of the alternatives in this block
    measures: tuple[str, ...]
    seed: int
    device: str
    schedule: str
    until: float | None
    engine: str
    token: str = ""


class _Answer(NamedTuple, Generic[Result]):
    result: Result
    firings: int
    failures: list[first_run.Failure]  # of the worker's GPU, for the user to hear of


_simulators: dict[str, Simulator] = {}
_one_at_a_time = threading.Lock()


def _on_worker(recipe: _Recipe, seconds: float, work: Callable[..., Result], *args: object) -> _Answer[Result]:
    """Do the `work` with the recipe's simulator, which the worker keeps for later tasks, within so many `seconds`."""
    if recipe.token not in _simulators:
        if len(_simulators) >= _KEPT_SIMULATORS:
            _simulators.pop(next(iter(_simulators)))
        model = recipe.build({})
        model = model.restricted([i for i, one in enumerate(model.alternatives) if one.options in recipe.options])
        setup = Setup(model, recipe.measures, recipe.seed, find_hardware(recipe.device), recipe.schedule, recipe.until)
        _simulators[recipe.token] = simulator_for(setup, recipe.engine)
    simulator = _simulators[recipe.token]
    with _one_at_a_time:  # a task uses all of its worker's cores, and the meter is the simulator's
        before, simulator.setup.meter.deadline = simulator.setup.meter.firings, Deadline(time.monotonic() + seconds)
        return _Answer(
            work(simulator, *args), simulator.setup.meter.firings - before, list(first_run.failures.values())
        )


def _advance(
    simulator: Simulator,
    part: tuple[Designs, RunOptions, Snapshot, list[np.ndarray]],
    segments: Sequence[int],
    shadowed: int | None,
    keep: bool,
) -> tuple[Totals, Snapshot]:
    designs, options, saved, subsets = part
    run = simulator.start(designs, options)
    if saved is not None:
        run.restore(saved)
    for rows in subsets:
        run = run[rows]
    return run.advance(segments, shadowed, keep), run.saved()


def _finish(simulator: Simulator, designs: Designs, options: RunOptions, cycles: int | None) -> Totals:
    return simulator.finish(designs, options, cycles)


def _gpu_lanes(simulator: Simulator) -> int:
    return simulator.gpu_lanes()


def _cautions(simulator: Simulator) -> list[str]:
    return simulator.cautions()


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Like `map`, with all calls under way at once. It is for calls that only wait for a worker."""
    pool = ThreadPoolExecutor(max(len(items), 1))
    try:
        return list(map(result_of, [pool.submit(function, item) for item in items]))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class ClusterSimulator:
    """A `Simulator` whose runs are made on the workers. What needs no simulation, the `local` one answers.

    Tasks hold no state, so Dask can repeat one whose worker has died. With `whole`, a batch goes to a single worker.
    """

    def __init__(self, local: Simulator, client: Client, whole: bool = False) -> None:
        self.local, self.client, self.whole, setup = local, client, whole, local.setup
        options = tuple(one.options for one in setup.model.alternatives)
        device = setup.hardware.kind
        recipe = _Recipe(
            setup.model.rebuild, options, setup.measures, setup.seed, device, setup.schedule, setup.until, local.name
        )
        token = sha256(repr((setup.model.fingerprint, *list(vars(recipe).values())[1:])).encode()).hexdigest()
        self.recipe = replace(recipe, token=token)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.local, name)

    def call(self, work: Callable[..., Result], *args: object) -> Result:
        deadline = self.local.setup.meter.deadline
        task = _Packed((self.recipe, deadline.seconds_left, work, *args))
        try:
            result, firings, failures = self.client.submit(_call_packed, task, pure=False).result()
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
        return int(self.call(_gpu_lanes) * self._workers)

    def gpu_lanes(self) -> int:
        return self._gpu_lanes

    @property
    def _workers(self) -> int:
        return 1 if self.whole else max(len(self.client.nthreads()), 1)

    def cautions(self) -> list[str]:
        """Only a worker knows whether it has a GPU."""
        return self.call(_cautions) if asks_for_gpu(self.local.setup) else self.local.cautions()

    def _shares(self, designs: Designs) -> list[np.ndarray]:
        return np.array_split(np.arange(len(designs)), min(self._workers, len(designs)))

    def start(self, designs: Designs, options: RunOptions) -> SplitRun:
        return SplitRun(
            [(rows, _RemoteRun(self, designs[rows], options)) for rows in self._shares(designs)], apply=in_threads
        )

    def finish(self, designs: Designs, options: RunOptions, cycles: int | None) -> Totals:
        shares = self._shares(designs)
        totals = in_threads(lambda rows: self.call(_finish, designs[rows], options, cycles), shares)
        return joined_totals(list(zip(shares, totals, strict=True)))


class _Packed:
    """Keeps Dask from looking inside the arguments for tasks and futures."""

    def __init__(self, task: tuple[Any, ...]) -> None:
        self.task = task


def _call_packed(packed: _Packed) -> _Answer:
    return _on_worker(*packed.task)


@dataclass
class _RemoteRun:
    simulator: ClusterSimulator
    designs: Designs
    options: RunOptions
    state: Snapshot = None
    subsets: tuple[np.ndarray, ...] = ()  # taken since the state was saved
    position: int = 0

    def advance(self, segments: Sequence[int], shadowed: int | None = None, keep: bool = True) -> Totals:
        part = self.designs, self.options, self.state, self.subsets
        totals, self.state = self.simulator.call(_advance, part, segments, shadowed, keep)
        for rows in self.subsets:
            self.designs = self.designs[rows]
        self.subsets, self.position = (), self.position + sum(segments)
        return totals

    def __getitem__(self, rows: np.ndarray) -> _RemoteRun:
        return replace(self, subsets=(*self.subsets, rows))

    def saved(self) -> Snapshot:
        return self.position, self.state

    def restore(self, saved: Snapshot) -> None:
        self.position, self.state = saved


def on_cluster(simulator: Simulator, client: Client | None, whole: bool = False) -> Simulator:
    """A simulator that runs on the cluster, or `simulator` itself if there is no `client`."""
    if client is None:
        return simulator
    check_cluster(client)
    return ClusterSimulator(simulator, client, whole)
