"""The rule by which a machine fails, written once for all back ends that draw one firing at a time.

Uptime passes only during work, and the work resumes after each repair. Failure n ends uptime n and takes repair n.
`samplers` follows the same rule for a whole block of firings at once, where a loop for each firing would be slow.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from jaxteg.kernels.random.streams import WEAR_ROUNDING
from jaxteg.kernels.random.variates import Arithmetic, Number

Machine = TypeVar("Machine")  # whatever a back end needs in order to draw one machine's times
Draw = Callable[[Machine, Number], Number]  # gives the machine's n-th uptime, or its n-th repair time


class WearState(Protocol):
    """What the rule reads and writes of a machine."""

    work_left: Any  # until its next failure
    failures: Any  # so far
    repair_time: Any  # within its latest firing


def failure_rule(
    xp: Arithmetic, uptime: Draw[Machine], repair: Draw[Machine]
) -> Callable[[Machine, WearState, Number], Number]:
    """A function that returns how long some work takes with its repairs, and updates the machine's wear in place."""

    def with_repairs(machine: Machine, wear: WearState, work: Number) -> Number:
        wear.work_left, wear.repair_time = wear.work_left - work, 0.0
        for _ in xp.forever():
            if xp.breaks(wear.work_left >= -WEAR_ROUNDING * work):
                break
            wear.repair_time = wear.repair_time + repair(machine, wear.failures)
            wear.failures = wear.failures + 1
            wear.work_left = wear.work_left + uptime(machine, wear.failures)
        wear.work_left = xp.maximum(wear.work_left, 0.0)
        return work + wear.repair_time

    return with_repairs
