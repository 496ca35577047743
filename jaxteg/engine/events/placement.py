"""Decides whether the event kernel runs on the GPUs, which have to prove themselves first."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxteg.engine.events import lanes
from jaxteg.engine.events.arrays import UNLIMITED, Lane
from jaxteg.engine.events.driver import Driver
from jaxteg.engine.events.seats import SHORTEST_CALL, OnCard, OnHost, Seat
from jaxteg.engine.interface import Meter, Setup
from jaxteg.engine.maxplus.schedule import asks_for_gpu
from jaxteg.engine.runtime import first_run
from jaxteg.engine.runtime.cuda import Card, cards, why_no_cards
from jaxteg.model.errors import InputError

PATH = first_run.Path("the event kernel", "the CPU")
CHECKED_REPLICATIONS = 48

# For `auto`. They are estimates, which docs/background/performance.md explains.
_LEAST_LANES = 512
_START_SECONDS = 5.0

_Parts = dict[str, Callable[[Lane], np.ndarray]]

_CHECKED_CALLS = 6
_AFTER_EACH_CALL: _Parts = {
    "times": lambda state: state.clock["now"].real,
    "markings": lambda state: state.counters["tokens"],
    "firings": lambda state: state.progress["finished"],
}
_AT_THE_END: _Parts = {"sums": lambda state: state.totals["sum"], "durations": lambda state: state.bins["count"].sum(1)}


def ran_on_gpus(
    setup: Setup, width: int, core_seconds: float, trial: Callable[[], Driver], work: Callable[[Sequence[Card]], None]
) -> bool:
    """Whether `work` has been done. Its designs of one kind have `width` lanes; `trial` has a few of them at time 0."""
    hardware = setup.hardware
    is_asked_for = asks_for_gpu(setup) and hardware.kind != "cpu"
    if not (is_asked_for or hardware.wants_gpu(width, _LEAST_LANES, core_seconds, _START_SECONDS)) or not cards():
        return False
    # It is one kernel for all nets, but each net and measure takes its own paths through it.
    kernel = PATH, setup.model.fingerprint, setup.measures
    return first_run.ran_safely(PATH, kernel, lambda: check_cards(trial()), partial(work, cards()))


def check_cards(trial: Driver) -> None:
    """Raise unless each card takes these lanes where the CPU does.

    They are compared after each call, since a kernel that is given a wrong state may never return.
    """
    for card in cards():
        found, expected = (_copy_on(seat, trial) for seat in (OnCard(card), OnHost()))
        with card.current():
            try:
                for _ in range(_CHECKED_CALLS):
                    try:
                        expected.step(SHORTEST_CALL)
                    except InputError:  # the run itself will say so
                        return
                    found.step(SHORTEST_CALL)
                    first_run.require_agreement(_compared(found.state, expected.state, _AFTER_EACH_CALL))
            finally:
                found.seat.leave(found.state)
        first_run.require_agreement(_compared(found.state, expected.state, _AT_THE_END))


def _copy_on(seat: Seat, trial: Driver) -> Driver:
    state = lanes.lanes_of(trial.state, np.arange(len(trial.now)))
    copy = replace(trial, setup=replace(trial.setup, meter=Meter()), state=state, seat=seat)
    copy.aim_at(UNLIMITED, np.inf)
    return copy


def _compared(found: Lane, expected: Lane, parts: _Parts) -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    return ((name, part(found).T, part(expected).T, 0) for name, part in parts.items())


def placement_cautions(setup: Setup) -> list[str]:
    if not asks_for_gpu(setup) or (setup.hardware.kind != "cpu" and cards()):
        return []
    cause = "the device is cpu" if setup.hardware.kind == "cpu" else why_no_cards()
    return [f"this net needs the event-driven kernel, which ran on the CPU and not on a GPU: {cause}."]
