"""Plain data with the line that each value came from, and checks on its shape."""

from __future__ import annotations

import numbers
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from jaxteg.model.errors import InputError, located, shorten, suggest

Path = tuple[str | int, ...]

_RANGE_KEYS = {"min", "max", "values", "default", "real", "step"}
_UNPRINTABLE = ("Cc", "Cs", "Zl", "Zp")  # control characters, halves of surrogate pairs, and line breaks
_OWNERS = {
    "model": "at the top of the file, not indented",
    "line": "under `line:`",
    "station": "in one of the `stations`",
    "prices": "in `minimize`, as in 200 * staff_early + 240 * staff_late",
    "hours": "in the `hours`, with a pair for each spell of work, as in [1 day + 8 h, 1 day + 12 h] on the second day",
}


class Row(dict[str, Any]):
    """The keys that one row of a table gives. `cells` locates each key, and `notes` warns of what was skipped."""

    where: str
    cells: dict[str, str]
    notes: tuple[str, ...] = ()


class Imported(dict[str, Any]):
    """The keys that another tool's file gives. `notes` warns of how it was read."""

    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Entry:
    """One value of a model file or dict, with the path of keys that leads to it."""

    value: Any
    source: str = "model"
    lines: Mapping[Path, int] = field(default_factory=dict)
    path: Path = ()

    @property
    def where(self) -> str:
        for end in range(len(self.path), -1, -1):
            if self.path[:end] in self.lines:
                line = self.lines[self.path[:end]]  # 0 for a file whose parts are known by name alone
                return f"{self.source}:{line}" if line else self.source
        return self.source + "".join(f"[{shorten(repr(key))}]" for key in self.path)

    @classmethod
    def at(cls, where: str, value: object = None) -> Entry:
        """An entry whose location is given as text, and not as a path through a file."""
        return cls(value, where, {(): 0})

    def child(self, key: str | int, value: Any) -> Entry:
        if isinstance(value, Row) or isinstance(self.value, Row):
            return Entry.at(value.where if isinstance(value, Row) else self.value.cells[key], value)
        return Entry(value, self.source, self.lines, (*self.path, key))

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.where)

    def about(self, subject: str) -> AbstractContextManager[None]:
        """A context that adds this entry's location and the `subject` to any `InputError`."""
        return located(self.where, subject)

    def mapping(self, subject: str) -> dict[str, Entry]:
        """The entries of a mapping, by name. Nothing at all counts as an empty one."""
        if self.value is not None and not isinstance(self.value, Mapping):
            raise self.error(
                f'{subject} must be a mapping of "name: value" entries, but is {self.shown}. '
                "Check the indentation and the space after each colon."
            )
        entries: dict[str, Entry] = {}
        for key, value in (self.value or {}).items():
            name = self.child(key, key).name(f"a name in {subject}")
            if name in entries:
                raise self.child(key, value).error(f'"{shorten(name)}" appears twice in {subject}. Rename one.')
            entries[name] = self.child(key, value)
        return entries

    def fields(self, subject: str, allowed: Collection[str], **elsewhere: Collection[str]) -> dict[str, Entry]:
        """The entries of a mapping whose keys are fixed. Keys without a value are left out.

        `elsewhere` lists, by their owner, keys that belong to another mapping.
        """
        entries = self.mapping(subject)
        for key, entry in entries.items():
            if key not in allowed:
                owner = next((owner for owner, keys in elsewhere.items() if key in keys), None)
                hint = f"It belongs {_OWNERS[owner]}." if owner else suggest(key, allowed)
                raise entry.error(f'{subject} has an unknown key "{shorten(key)}". {hint}')
        return {key: entry for key, entry in entries.items() if entry.value is not None}

    def items(self) -> list[Entry]:
        """The entries of a list; any other value counts as a list of one."""
        if isinstance(self.value, list | tuple | range) or getattr(self.value, "ndim", False):
            return [self.child(index, value) for index, value in enumerate(self.value)]
        return [self]

    def name(self, subject: str) -> str:
        if isinstance(self.value, str | numbers.Integral) and not isinstance(self.value, bool):
            name = str(self.value).strip()
            if name and not any(unicodedata.category(letter) in _UNPRINTABLE for letter in name):
                return name
        raise self.error(f"{subject} must be one line of text, but is {self.shown}.")

    def word(self, subject: str, allowed: Collection[str]) -> str:
        word = str(self.value).strip().lower() if isinstance(self.value, str | bool) else self.shown
        if word not in allowed:
            raise self.error(f"{subject} cannot be {self.shown}. {suggest(word, allowed)}")
        return word

    @property
    def shown(self) -> str:
        if isinstance(self.value, Mapping | list | tuple):
            return "a mapping" if isinstance(self.value, Mapping) else "a list"
        return "empty" if self.value is None else f'"{shorten(self.value)}"'


Sections = dict[str, dict[str, Entry]]  # such as transitions and places, each by name


def mapping_under(keys: Mapping[str, Entry], key: str) -> dict[str, Entry]:
    """The entries of the mapping under this key, by name. There are none if the key is absent."""
    return keys[key].mapping(f"`{key}`") if key in keys else {}


def is_range(entry: Entry) -> bool:
    """Whether the entry declares a variable in place of a number."""
    return isinstance(entry.value, Mapping) and bool(entry.value) and entry.value.keys() <= _RANGE_KEYS


def variable_name(*words: str) -> str:
    return "".join(letter if letter.isalnum() else "_" for letter in "_".join(filter(None, words)))
