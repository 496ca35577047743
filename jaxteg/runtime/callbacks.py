"""Lets a user's JAX program call the kernels, on the CPU or on the stream of its own GPU."""

from __future__ import annotations

import contextvars
import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxteg.model.errors import JaxtegWarning
from jaxteg.runtime.deferred import jax, lax
from jaxteg.runtime.devices import cpus_in_use, on_cpu
from jaxteg.runtime.gpu.cuda import Card, cards, why_no_cards
from jaxteg.runtime.shapes import Array, Device

if TYPE_CHECKING:
    from jax.experimental.buffer_callback import Buffer, ExecutionContext

# Takes the card that the program runs on, if any, and arrays. Under `vmap` the arrays have leading axes that broadcast.
HostFunction = Callable[[Card | None, Sequence[np.ndarray]], np.ndarray]

_DLPACK_CPU = 1


def called_back(function: HostFunction, result: jax.ShapeDtypeStruct, *arguments: Array) -> Array:
    """`function` as a JAX operation. Under `vmap` it is called once, for the whole batch."""
    from jax.experimental.buffer_callback import buffer_callback

    function = functools.partial(_on_separate_cpus, function, _separate_cpus())

    def on_copies(*arrays: Array) -> np.ndarray:
        return function(None, list(map(np.asarray, arrays))).astype(result.dtype)

    in_place = buffer_callback(functools.partial(on_buffers, function), result, vmap_method="expand_dims")
    copied = functools.partial(jax.pure_callback, on_copies, result, vmap_method="expand_dims")
    if jax.default_backend() == "gpu" and not cards():
        warnings.warn(f"the pure function runs on the CPU: {why_no_cards()}.", JaxtegWarning, stacklevel=2)
    return lax.platform_dependent(*arguments, cpu=in_place, cuda=in_place if cards() else copied, default=copied)


def on_buffers(function: HostFunction, context: ExecutionContext, out: Buffer, *arguments: Buffer) -> None:
    """Call `function` on XLA's buffers. On a GPU all work goes to XLA's stream, behind the work that fills them."""
    kind, ordinal = out.__dlpack_device__()
    if kind == _DLPACK_CPU:
        np.asarray(out)[...] = function(None, list(map(np.asarray, arguments)))
        return
    card, arrays = replace(cards()[ordinal], stream=context.stream), []
    for buffer in arguments:
        arrays.append(np.empty(buffer.shape, buffer.dtype))
        card.read(_address(buffer), arrays[-1])
    card.write(_address(out), function(card, arrays).astype(out.dtype))


def _address(buffer: Buffer) -> int:
    return buffer.__cuda_array_interface__["data"][0]


def _on_separate_cpus(
    function: HostFunction, devices: tuple[Device, ...], card: Card | None, arrays: Sequence[np.ndarray]
) -> np.ndarray:
    def call() -> np.ndarray:
        cpus_in_use.set(devices)
        with on_cpu():
            return function(card, arrays)

    return contextvars.copy_context().run(call)


@functools.cache
def _separate_cpus() -> tuple[Device, ...]:
    """The devices of a second CPU client, or none if this JAX cannot make one.

    The kernels draw through XLA. On the user's own client those draws would queue up behind the program that waits for
    them, and with few cores or many queued calls both would wait for ever.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(num_devices=1)
        return tuple(client.local_devices())
    except (AttributeError, ImportError, TypeError):
        if jax.config.read("jax_cpu_enable_async_dispatch"):
            warnings.warn(
                f"with JAX {jax.__version__} the pure function may hang. Upgrade jaxteg, or set the environment "
                "variable JAX_CPU_ENABLE_ASYNC_DISPATCH=false.",
                JaxtegWarning,
                stacklevel=2,
            )
        return ()
