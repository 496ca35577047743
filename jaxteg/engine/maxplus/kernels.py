"""Compiles each kernel once for each set of shapes."""

import functools
import re
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxteg.engine.maxplus import tabled, unrolled
from jaxteg.engine.maxplus.schedule import Schedule, slow_plans
from jaxteg.engine.runtime.compilation import many_kernels, one_kernel
from jaxteg.engine.runtime.deferred import jax

_KEPT = 256
_WIDE_STEPS = (256, 16, 1)  # a wide kernel is compiled for each number of steps

_compiled: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.Lock()


class SlowPlanError(Exception):
    """XLA would copy whole rings in this unrolled step, at a thousand times the cost. Use the table kernel."""


def _copies_a_ring(kernel: Any, rings: Any) -> bool:
    shapes = {",".join(map(str, ring.shape)) for ring in rings}
    return any(re.search(rf"\[{shape}\]\S* copy\(", kernel.as_text() or "") for shape in shapes)


def steps_to_take(schedule: Schedule, remaining: int, most: int) -> int:
    return next(s for s in _WIDE_STEPS if s <= remaining) if schedule.lanes.wide else min(remaining, most)


def kernel_function(schedule: Schedule, steps: int) -> Any:
    """The jitted function of (state, tables, draws, [first, steps, groups]); it consumes the state."""
    advance = tabled.advance if schedule.plan is None else functools.partial(unrolled.advance, schedule.plan)

    def maxplus(state: Any, tables: Any, draws: Any, counts: Any) -> Any:
        trips = (steps, 1) if schedule.lanes.wide else (counts[1], counts[2])
        return advance(schedule.lanes, state, tables, draws, counts[0], *trips)

    return (many_kernels if schedule.lanes.wide else one_kernel)(maxplus, donate_argnums=0)


def compiled_kernel(schedule: Schedule, steps: int, device: Any, *args: Any) -> Callable[..., Any]:
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(args))
    key = schedule.plan, schedule.lanes, steps if schedule.lanes.wide else None, device, shapes
    with _lock:  # two threads would otherwise compile the same kernel at once
        if key not in _compiled:
            kernel = kernel_function(schedule, steps).lower(*args, np.zeros(3, np.int32)).compile()
            if schedule.plan is not None and not schedule.lanes.wide and _copies_a_ring(kernel, args[0][0][1:]):
                slow_plans.add(schedule.plan)
                raise SlowPlanError
            _compiled[key] = kernel
            if len(_compiled) > _KEPT:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        return _compiled[key]
