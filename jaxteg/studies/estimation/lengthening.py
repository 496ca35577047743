"""The one loop that lengthens a run until its caller is content."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TypeVar

from jaxteg.kernels.deadline import OutOfTimeError

Run = TypeVar("Run")


def lengthen(
    run: Run,
    is_enough: Callable[[Run], bool],
    longer: Callable[[Run], Run],
    time_limit: AbstractContextManager[object] | None = None,
    settles_for_last: bool = True,
) -> Run:
    """Replace `run` by `longer(run)` until it `is_enough`, and return the last one.

    A run is whatever the caller has learned so far. The caller makes the first one, so a `time_limit` that is passed
    here bounds only the later ones. When time is up, the last whole run is the answer. A search passes
    `settles_for_last=False` and gets `OutOfTimeError` instead, since no verdict may rest on a test that was cut short.
    """
    with suppress(OutOfTimeError) if settles_for_last else nullcontext(), time_limit or nullcontext():
        while not is_enough(run):
            run = longer(run)
    return run
