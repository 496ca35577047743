"""What "the same instant" means, on every kernel.

Two times are one instant if they differ by no more than the *resolution* of their design. It follows the design's own
delays, so it depends neither on the time unit nor on how far the clock has run. The kernels keep their rounding below
it: the event kernel carries what each sum rounds off, and the recursion sets its clocks back as it goes.
"""

from typing import TypeVar

import numpy as np

Time = TypeVar("Time", float, np.ndarray)

_OF_SHORTEST = 1e-7  # two chains of constant delays drift apart by less than this in 2**30 firings
_OF_LONGEST = 1e-11  # a short stay that is added to a few thousand of the longest delays is blurred by less
_COARSEST = 1e-4  # of the shortest delay, for a model in which a huge time stands for never
_LAST_DIGITS = 1 + 4e-15


def shortest_of(times: np.ndarray) -> np.ndarray:
    """The least time above zero in each row; 1 if there is none."""
    return np.nan_to_num(np.where(times > 0, times, np.inf).min(1, initial=np.inf), posinf=1)


def resolution_of(times: np.ndarray) -> np.ndarray:
    """The resolution of each design, from its row of mean delays and periods."""
    shortest, longest = shortest_of(times), np.nan_to_num(times).max(1, initial=0)
    return np.clip(_OF_LONGEST * longest, _OF_SHORTEST * shortest, _COARSEST * shortest)


def end_of_instant(time: Time, resolution: Time) -> Time:
    """The latest reading of a clock that may still be at this instant, given that both readings are rounded."""
    return time * _LAST_DIGITS + resolution
