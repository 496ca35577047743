"""The time limit of a question. Every `Meter` that is made for the question checks it as its kernel reports work."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass

from jaxteg.model.errors import InputError
from jaxteg.model.expressions.scope import Scope, parsed
from jaxteg.model.settings import real_setting
from jaxteg.model.units import TIME

_WORKING_SHARE = 0.95  # of a time limit; the rest is for writing the answer


class OutOfTimeError(Exception):
    """The work in progress is given up. Whoever has an earlier result in hand catches this."""


@dataclass
class Deadline:
    end: float = math.inf  # on the clock of `time.monotonic`
    was_reached: bool = False  # whether any work has been cut short

    @property
    def is_set(self) -> bool:
        return self.end < math.inf

    @property
    def seconds_left(self) -> float:
        return max(self.end - time.monotonic(), 0)

    def check(self) -> None:
        if time.monotonic() >= self.end:
            self.was_reached = True
            raise OutOfTimeError

    def share(self, share: float) -> AbstractContextManager[None]:
        """Within this block, the deadline comes after `share` of the time that is left."""
        return self.within(share * self.seconds_left)

    def within(self, seconds: float) -> AbstractContextManager[None]:
        """Within this block, the deadline comes after at most `seconds`."""
        return self.moved_to(min(time.monotonic() + seconds, self.end))

    @contextmanager
    def moved_to(self, end: float) -> Iterator[None]:
        outer_end, self.end = self.end, end
        try:
            yield
        finally:
            self.end = outer_end


_current: ContextVar[Deadline] = ContextVar("deadline")
_began: ContextVar[float] = ContextVar("began")


def current_deadline() -> Deadline:
    """The deadline of the question that this thread is answering; unset outside `time_limited`."""
    return _current.get(Deadline())


@contextmanager
def counting_from(began: float) -> Iterator[None]:
    """Within this block, time limits count from `began`, so that a command's reading of files counts too."""
    token = _began.set(began)
    try:
        yield
    finally:
        _began.reset(token)


def seconds_of(time_limit: float | str) -> float:
    """A number of seconds, or a text such as "90 s" or "5 min"."""
    seconds: object = time_limit
    if isinstance(time_limit, str):
        with suppress(InputError):  # the text is then refused as it stands
            seconds = Scope(time_unit="s").quantity(parsed(time_limit), TIME).value
    return real_setting("time_limit", seconds, 0, example="60 s or 5 min")


@contextmanager
def time_limited(time_limit: float | str | None) -> Iterator[Deadline]:
    """Answer a question within this block. Raises `InputError` if the time ends with no answer in hand."""
    seconds = math.inf if time_limit is None else seconds_of(time_limit)
    token = _current.set(deadline := Deadline(_began.get(time.monotonic()) + _WORKING_SHARE * seconds))
    try:
        yield deadline
    except OutOfTimeError:
        cause = f"the time limit of {seconds:g} s is too short for any answer"
        raise InputError(f"{cause}. Give a longer one, above all for a model's first run, which compiles.") from None
    finally:
        _current.reset(token)
