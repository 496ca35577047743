"""Units of time: their spellings, their sizes, and which one suits a number."""

import math
from typing import NamedTuple

from jaxteg.model.errors import InputError

TIME_UNITS = ("s", "min", "h", "day")  # that a model may count in
TIME, RATE, PLAIN = 1, -1, 0  # the powers of time in a value's unit
POWER_NAMES = {TIME: "time", RATE: "rate", PLAIN: "number"}

_SECONDS = {"ms": 0.001, "s": 1, "min": 60, "h": 3600, "day": 86_400, "week": 604_800}
_SPELLINGS = {
    "ms": "ms msec millisecond milliseconds",
    "s": "s sec secs sek second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs std hour hours",
    "day": "d day days",
    "week": "wk week weeks",
}
ORDINARY_WORDS = ("second", "minute", "hour", "day", "week", "std")  # spellings that may head a column of anything
_BY_SPELLING = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_LARGEST_SHOWN = {"s": 120, "min": 120, "h": 72}  # above these, a time is shown in the next unit
_HOURLY = 0.5, 20_000  # rates between these are shown per hour


class Unit(NamedTuple):
    """A time has the power 1, and a rate -1. The only unit with the power 0 is the percent."""

    name: str
    power: int = 1

    def __str__(self) -> str:
        return f"per {self.name}" if self.power < 0 else self.name

    def size(self, time_unit: str | None) -> float:
        """The size of this unit in a model that counts in `time_unit`."""
        if not self.power:
            return 0.01
        if time_unit is None:
            raise InputError(no_time_unit(self.name))
        seconds, base = _SECONDS[self.name], _SECONDS[time_unit]
        return seconds / base if self.power > 0 else base / seconds


PERCENT = Unit("%", 0)


def unit_named(word: str) -> str | None:
    return _BY_SPELLING.get(word.casefold())


def no_time_unit(unit: str) -> str:
    return (
        f"to use a unit such as {unit}, say which one the model counts in: add "
        f"`time_unit: {unit if unit in TIME_UNITS else 'min'}` at the top of its file."
    )


def readable_unit(value: float, power: int, time_unit: str) -> Unit:
    """The unit in which people would give this time or rate."""
    if not 0 < abs(value) < math.inf:
        return Unit(time_unit if power > 0 else "h", power)
    sizes = {name: abs(value) / Unit(name, power).size(time_unit) for name in TIME_UNITS}
    if power > 0:
        return Unit(next((name for name, most in _LARGEST_SHOWN.items() if sizes[name] < most), "day"))
    if sizes["h"] < _HOURLY[0]:
        return Unit("day", -1)
    return Unit(next((name for name in ("h", "min") if sizes[name] < _HOURLY[1]), "s"), -1)
