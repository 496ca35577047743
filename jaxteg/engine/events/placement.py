"""Decides whether the event kernel runs on the GPUs, which have to prove themselves first."""

from collections.abc import Callable, Sequence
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

# For `auto`. They are estimates, which docs/performance.md explains.
_LEAST_LANES = 512
_START_SECONDS = 5.0

_CHECKED_CALLS = 6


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


def check_cards(driver: Driver) -> None:
    """Raise unless each card takes these lanes where the CPU does."""
    try:
        expected = _after_some_calls(driver, OnHost())
    except InputError:  # the run itself will say so
        return
    for card in cards():
        with card.current():
            found = _after_some_calls(driver, OnCard(card))
        first_run.require_agreement(
            (name, ours.T, theirs.T, 0)
            for name, ours, theirs in (
                ("times", found.clock["now"], expected.clock["now"]),
                ("markings", found.counters["tokens"], expected.counters["tokens"]),
                ("firings", found.progress["finished"], expected.progress["finished"]),
                ("sums", found.totals["sum"], expected.totals["sum"]),
                ("durations", found.bins["count"].sum(1), expected.bins["count"].sum(1)),
            )
        )


def _after_some_calls(driver: Driver, seat: Seat) -> Lane:
    """The calls are counted, so that wrong numbers cannot make it run for ever."""
    state = lanes.lanes_of(driver.state, np.arange(len(driver.now)))
    driver = replace(driver, setup=replace(driver.setup, meter=Meter()), state=state, seat=seat)
    driver.aim_at(UNLIMITED, np.inf)
    try:
        for _ in range(_CHECKED_CALLS):
            driver.step(SHORTEST_CALL)
    finally:
        seat.leave(driver.state)
    return driver.state


def placement_cautions(setup: Setup) -> list[str]:
    if not asks_for_gpu(setup) or (setup.hardware.kind != "cpu" and cards()):
        return []
    cause = "the device is cpu" if setup.hardware.kind == "cpu" else why_no_cards()
    return [f"this net needs the event-driven kernel, which ran on the CPU and not on a GPU: {cause}."]
