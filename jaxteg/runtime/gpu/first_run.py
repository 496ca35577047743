"""Makes the first run on a GPU safe.

Each kernel first has to agree with the CPU on a small batch. A *path* is one way of using the GPU, such as the fused
kernel. A path whose kernel differs, or fails then or later, is not used again in this process. The user is warned once,
and the caller does the work on the CPU. No other path is tried, since after a crash the driver refuses all work.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from jaxteg.model.errors import DeviceWarning

# A card's logarithm differs in its last bit, so once in a while a failure or a tie falls the other way.
_STRAY_SHARE = 1 / 16  # of the lanes, which may differ from the CPU's
RTOL = 1e-3
_LONGEST_CAUSE = 300  # characters


class MismatchError(RuntimeError):
    """A kernel's numbers are not the CPU's."""


class Failure(NamedTuple):
    path: str  # as in "the fused kernel"
    cause: str

    def __str__(self) -> str:
        return (
            f"on the GPU {self.path} {self.cause}. So the CPU does its work, and the answers are not affected. "
            "Please report this with the output of `jaxteg doctor`."
        )


failures: dict[str, Failure] = {}  # by their paths
_passed: set[Hashable] = set()
_announced: set[str] = set()  # the paths that were warned of, in this process or on its workers


@contextmanager
def given_up_on_failure(path: str) -> Iterator[None]:
    """If the block fails on the GPU, note that and go on after it."""
    try:
        yield
    except RuntimeError as error:  # those of CUDA and of XLA, among them a full memory
        what = "gave wrong numbers" if isinstance(error, MismatchError) else "failed"
        failures[path] = Failure(path, f"{what}: {cause_of(error)}")
        announce(failures[path])


def check_once(kernel: Hashable, check: Callable[[], None]) -> None:
    """Call `check`, which raises if this kernel is at fault, unless it has passed before."""
    if kernel in _passed:
        return
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # NumPy's, on wrong numbers
            check()
    except (ArithmeticError, LookupError, ValueError) as error:  # whatever else wrong numbers lead to
        raise MismatchError(cause_of(error)) from error
    _passed.add(kernel)


def cause_of(error: Exception) -> str:
    """What an error says, in one line."""
    return (" ".join(str(error).split()) or type(error).__name__)[:_LONGEST_CAUSE].rstrip(".")


def announce(failure: Failure) -> None:
    if failure.path not in _announced:
        _announced.add(failure.path)
        warnings.warn(str(failure), DeviceWarning, stacklevel=2)


def require_agreement(compared: Iterable[tuple[str, np.ndarray, np.ndarray, np.ndarray | float]]) -> None:
    """Raise if a GPU's numbers differ from the CPU's in more than a few lanes.

    Each item is a name, the GPU's array, the CPU's array, and a typical size. The tolerance is `RTOL` times the sum of
    that size and the CPU's magnitude. The last axis of each array is the lane.
    """
    for name, on_gpu, on_cpu, size in compared:
        is_close = abs(on_gpu - on_cpu) <= RTOL * (abs(on_cpu) + size)
        strays = ~is_close.all(tuple(range(is_close.ndim - 1)))
        if strays.sum() > _STRAY_SHARE * len(strays):
            raise MismatchError(f"its {name} differ from the CPU's in {strays.sum()} of {len(strays)} lanes")
