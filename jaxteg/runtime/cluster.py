"""Starts or joins a Dask cluster.

Dask is imported only here, and only when a cluster is asked for.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, NewType, TypeVar

from jaxteg.model.errors import InputError, shorten
from jaxteg.model.settings import whole_setting
from jaxteg.runtime.compilation import hush_missing_driver
from jaxteg.runtime.devices import cores, result_of
from jaxteg.runtime.gpu.cuda import cards
from jaxteg.version import __version__

if TYPE_CHECKING:
    from distributed import Client
else:
    Client = NewType("Client", object)  # so that signatures can name it where Dask is not installed

Item = TypeVar("Item")
Result = TypeVar("Result")

_CONNECT_SECONDS, _START_SECONDS = 5, 300
_MOST_WORKERS = 256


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
    """The environment of each local worker: its share of the cores and of the GPUs. Too few GPUs are shared."""
    common = {"JAXTEG_THREADS": str(max(cores() // count, 1))}
    if device == "cpu":
        return [common | {"JAX_PLATFORMS": "cpu"}] * count
    if not (gpus := len(cards())):
        return [common] * count
    common["XLA_PYTHON_CLIENT_PREALLOCATE"] = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = [name.strip() for name in listed.split(",")][:gpus] if listed else list(map(str, range(gpus)))
    return [common | {"CUDA_VISIBLE_DEVICES": ",".join(names[worker % gpus :: count])} for worker in range(count)]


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
                f"the worker at {address} has jaxteg version {theirs}, but this is {__version__}. "
                "Install the same on both."
            )


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Like `map`, with all calls under way at once. It is for calls that only wait for a worker."""
    pool = ThreadPoolExecutor(max(len(items), 1))
    try:
        return list(map(result_of, [pool.submit(function, item) for item in items]))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
