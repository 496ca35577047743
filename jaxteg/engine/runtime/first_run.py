"""Makes the first run on a GPU safe.

Each kernel first has to agree with the CPU on a small batch. A path whose kernel differs, or fails then or later, is
not used again in this process. The user is warned once, and the caller does the work another way.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import numpy as np

from jaxteg.model.errors import DeviceWarning

# A card's logarithm differs in its last bit, so once in a while a failure or a tie falls the other way.
_STRAY_SHARE = 1 / 16  # of the lanes
_RTOL = 1e-3
_LONGEST_CAUSE = 300  # characters


class MismatchError(Exception):
    """A kernel's numbers are not the CPU's."""


class Path(NamedTuple):
    name: str  # as in "the fused kernel"
    instead: str  # as in "the CPU"


class Failure(NamedTuple):
    path: Path
    cause: str

    def __str__(self) -> str:
        return (
            f"on the GPU {self.path.name} {self.cause}. So {self.path.instead} does its work, and the answers are not "
            "affected. Please report this with the output of `jaxteg doctor`."
        )


failures: dict[str, Failure] = {}  # by the name of the path
_passed: set[Hashable] = set()
_announced: set[str] = set()  # the names of paths, in this process or on its workers


def ran_safely(path: Path, kernel: Hashable, check: Callable[[], None], work: Callable[[], None]) -> bool:
    """Whether `work` has been done. `check` raises if the `kernel` is at fault, and is called once for each."""
    if path.name in failures:
        return False
    try:
        if kernel not in _passed:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # NumPy's, on wrong numbers
                check()
            _passed.add(kernel)
    except Exception as error:  # whatever a driver, a compiler or wrong numbers lead to
        return _give_up(path, error)
    try:
        work()
    except RuntimeError as error:  # those of CUDA and of XLA, among them a full memory
        return _give_up(path, error)
    return True


def cause_of(error: Exception) -> str:
    """What an error says, in one line."""
    return (" ".join(str(error).split()) or type(error).__name__)[:_LONGEST_CAUSE].rstrip(".")


def _give_up(path: Path, error: Exception) -> bool:
    what = "gave wrong numbers" if isinstance(error, MismatchError) else "failed"
    failures[path.name] = Failure(path, f"{what}: {cause_of(error)}")
    announce(failures[path.name])
    return False


def announce(failure: Failure) -> None:
    if failure.path.name not in _announced:
        _announced.add(failure.path.name)
        warnings.warn(str(failure), DeviceWarning, stacklevel=2)


def require_agreement(compared: Iterable[tuple[str, np.ndarray, np.ndarray, np.ndarray | float]]) -> None:
    """Raise if a GPU's numbers differ from the CPU's in more than a few lanes.

    Each item is a name, the GPU's array, the CPU's, and a size of which small shares are rounding.
    The last axis of each array is the lane.
    """
    for name, found, expected, size in compared:
        is_close = abs(found - expected) <= _RTOL * (abs(expected) + size)
        strays = ~is_close.all(tuple(range(is_close.ndim - 1)))
        if strays.sum() > _STRAY_SHARE * len(strays):
            raise MismatchError(f"its {name} differ from the CPU's in {strays.sum()} of {len(strays)} lanes")
