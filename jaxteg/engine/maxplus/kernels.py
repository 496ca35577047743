"""Compiles each kernel once for each set of shapes."""

import functools
import re
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxteg.engine.maxplus import tabled, unrolled
from jaxteg.engine.maxplus.rings import Call
from jaxteg.engine.maxplus.schedule import Schedule, slow_plans
from jaxteg.engine.runtime.compilation import kept, many_kernels, one_kernel
from jaxteg.engine.runtime.executables import signature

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
    steps = min(remaining, most)
    return next(size for size in (*_WIDE_STEPS, 0) if size <= steps) if schedule.lanes.wide else steps


def kernel_function(schedule: Schedule, steps: int, name: str | None = None) -> Any:
    """The jitted function of (state, tables, draws, a `Call` as an array); it consumes the state."""
    advance = (
        functools.partial(tabled.advance, schedule.features)
        if schedule.plan is None
        else functools.partial(unrolled.advance, schedule.plan)
    )

    def maxplus(state: Any, tables: Any, draws: Any, counts: Any) -> Any:
        call = Call(*counts)
        call = call._replace(steps=steps, groups=1) if schedule.lanes.wide else call
        return advance(schedule.lanes, state, tables, draws, call)

    return (many_kernels if schedule.lanes.wide else one_kernel)(maxplus, name=name, donate_argnums=0)


def compiled_kernel(schedule: Schedule, steps: int, device: Any, *args: Any) -> Callable[..., Any]:
    form = schedule.plan or schedule.features, schedule.lanes, steps if schedule.lanes.wide else None
    key = *form, device, signature(args)

    def checked(name: str | None) -> Any:
        kernel = kernel_function(schedule, steps, name).lower(*args, np.zeros(len(Call._fields), np.int32)).compile()
        if schedule.plan is not None and not schedule.lanes.wide and _copies_a_ring(kernel, args[0][0][1:]):
            slow_plans.add(schedule.plan)
            raise SlowPlanError
        return kernel

    with _lock:  # two threads would otherwise compile the same kernel at once
        if key not in _compiled:
            _compiled[key] = kept(key, checked)
            if len(_compiled) > _KEPT:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        return _compiled[key]
