"""What a header says of each column. Every part of it is a title or a unit, or is kept as not understood."""

import functools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxteg.formats.tables.quantities import WrittenUnit, holds_data, parse_unit
from jaxteg.formats.tables.sheet import Cell, cell_at, folded
from jaxteg.model.units import ORDINARY_WORDS

IGNORE = "ignore"  # as a meaning in `columns`
ENDS_IN_QUANTITY = re.compile(r"(?<!per)(?<!/) [0-9.,]+ ?[^\W\d]+$")  # as in "calls 30 min"

_LONGEST_HEADING = 200  # letters. The patterns here would be slow on a longer text.
_BRACKET = re.compile(r"[\[【]([^\[\]【】]*)[\]】]|\(([^()]*)\)")
_UNIT_BEGINS = re.compile(r"(?<=[\s,_])|(?=[/%‰])")
_LETTER_OF_A_NAME = re.compile(r"(?<!\bin)(?<!\bper)(?<!,) [A-Zd]$|(?<!_in)_[dD]$")  # Line D is not in days


class HeadingCell(NamedTuple):
    """One cell of a header, split into its title and its units."""

    text: str
    title: str
    units: tuple[WrittenUnit, ...] = ()
    unknown: tuple[str, ...] = ()  # what stands in brackets and is no unit


class Reading(NamedTuple):
    """One way to read a column's header: by the title in one of its rows, or by two rows joined as a wrapped title."""

    position: int
    text: str  # the heading as it is written
    title: str
    units: tuple[WrittenUnit, ...] = ()
    unknown: tuple[str, ...] = ()
    group: HeadingCell = HeadingCell("", "")  # the cell above the title, which may span several columns
    is_given: bool = False  # whether the user's `columns` gives the column a meaning, which is then the `title`

    def is_called(self, heading: str) -> bool:
        return folded(heading) in (folded(self.text), folded(self.title))


class Column(NamedTuple):
    position: int
    heading: str  # for messages
    readings: tuple[Reading, ...]  # the likeliest first; none for a column that is to be ignored


class Header(NamedTuple):
    """The up to three rows of a header. `groups` and `below` may be empty."""

    groups: list[Cell]  # titles above the headings
    main: list[Cell]
    below: list[Cell]  # units or sub-headings

    def is_repeated_by(self, row: list[Cell]) -> bool:
        return row in (self.groups, self.main, self.below)

    def columns(self) -> list[Column]:
        columns = []
        for position in range(max(len(self.main), len(self.below))):
            readings = tuple(_readings(position, *(str(cell_at(row, position)) for row in self)))
            columns.append(Column(position, readings[-1].text, readings))
        return _without_minimum_as_minutes(columns)


@functools.lru_cache(maxsize=4096)
def parse_heading(text: str) -> HeadingCell:
    """Split a heading such as MTBF [h], Scrap %, time in min, time_s or calls/h."""
    if len(text) > _LONGEST_HEADING:
        return HeadingCell(text, text)
    plain = re.sub("[（）［］／％]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    brackets = {match[0]: parse_unit(match[1] or match[2] or "-") for match in _BRACKET.finditer(plain)}
    title, ending = _split_ending(_BRACKET.sub(" ", plain).strip())
    units = tuple(unit for unit in (*brackets.values(), ending) if unit)
    return HeadingCell(text, title.strip(" ,_"), units, tuple(key for key, unit in brackets.items() if not unit))


def _split_ending(text: str) -> tuple[str, WrittenUnit | None]:
    """Split a heading without brackets into title and final unit. A unit alone, such as Seconds, is also the title."""
    whole = parse_unit(text) if len(text) > 1 and text.casefold() not in ORDINARY_WORDS else None
    if whole and (whole.power == 1 or (whole.power == -1 and not whole.counted)):
        return text, whole
    if text.startswith("%") and text[1:].strip():
        text = f"{text[1:]} %"
    starts = [] if _LETTER_OF_A_NAME.search(text) else [match.start() for match in _UNIT_BEGINS.finditer(text)]
    for start in filter(None, starts):
        ending = parse_unit(text[start:].replace("_", " "))
        # What a rate counts stays in the title, as in "calls per hour". A word such as "count" is a title's too.
        if ending and (not ending.counted if ending.power == -1 else ending.unit or ending.counted):
            return re.sub(r"[\s,_]in$", "", text[:start].strip(" ,_")), ending
    return text, None


def _parse_below(text: str) -> HeadingCell:
    """Parse a cell under a heading, where a unit needs no brackets."""
    return HeadingCell(text, "", (unit,)) if (unit := parse_unit(text)) else parse_heading(text)


def _parse_group(text: str) -> HeadingCell:
    """Parse a cell above a heading. One that ends in a quantity, such as "Night shift 8 h", gives no unit."""
    return HeadingCell(text, text) if ENDS_IN_QUANTITY.search(text) else parse_heading(text)


def _readings(position: int, above: str, middle: str, under: str) -> Iterator[Reading]:
    """The ways to read a column that has these three cells in its header. A merged cell counts once."""
    group = _parse_group(above if above != middle else "")
    main, below = parse_heading(middle), _parse_below(under if under != middle else "")
    units, unknown = main.units + below.units, main.unknown + below.unknown

    for upper, lower in pairwise(cell for cell in (group, main, below) if cell.title):
        text, title = f"{upper.text} {lower.text}", f"{upper.title} {lower.title}"
        yield Reading(position, text, title, units, unknown, group._replace(title="") if upper is group else group)
    if below.title:
        yield Reading(position, below.text, below.title, below.units, below.unknown, main if main.text else group)
    if main.title:
        unknown += (below.text,) if below.title else ()
        yield Reading(position, main.text, main.title, units, unknown, group)
    elif group.title and not below.title:
        yield Reading(position, group.text, group.title, group.units + units, group.unknown + unknown)
    elif not below.title:
        yield Reading(position, main.text or below.text, "", units, unknown, group)


def _without_minimum_as_minutes(columns: list[Column]) -> list[Column]:
    """Mark the "min" of "Time min" as not understood if there is also a "Time max", since it need not mean minutes."""
    texts = {folded(reading.text) for column in columns for reading in column.readings}

    def checked(reading: Reading) -> Reading:
        text = folded(reading.text)
        is_minimum = bool(reading.units) and "min" in text and text.replace("min", "max") in texts
        return reading._replace(unknown=("min", *reading.unknown)) if is_minimum else reading

    return [column._replace(readings=tuple(map(checked, column.readings))) for column in columns]


def continues_header(header: list[Cell], row: list[Cell], following: Sequence[list[Cell]]) -> bool:
    """Whether the row under a header belongs to it. `following` are the next few rows."""
    cells = {at: str(cell) for at, cell in enumerate(row) if cell not in ("", "-", cell_at(header, at))}
    if not cells or any(map(holds_data, row)):
        return False
    units = sum(not _parse_below(cell).title for cell in cells.values())
    under = [[cell_at(later, at) for later in following if cell_at(later, at) != ""] for at in cells]
    is_over_data = [any(map(holds_data, column)) for column in under if column]
    first = next(at for at, cell in enumerate(header) if cell != "")
    if first not in cells and any(cell_at(later, first) != "" for later in following[:1]):  # it lacks a name
        return all(is_over_data) or 2 * units >= len(cells)
    return any(is_over_data) and 2 * units >= len(cells)


def reading_called(column: Column, heading: str) -> Reading | None:
    """The reading that a heading in `columns` stands for, if it is this column's."""
    is_by_position = folded(heading) == f"column {column.position + 1}"
    return next((reading for reading in column.readings if is_by_position or reading.is_called(heading)), None)


def with_meaning(column: Column, meanings: Sequence[tuple[str, str]]) -> Column:
    """The column, with any meaning from the user's `columns` as its title. A unit there replaces the header's."""
    for heading, meaning in meanings:
        if reading := reading_called(column, heading):
            meant = parse_heading(meaning)
            if meant.units or meant.unknown:
                reading = Reading(column.position, reading.text, meant.title, meant.units, meant.unknown)
            readings = () if meant.title == IGNORE else (reading._replace(title=meant.title, is_given=True),)
            return column._replace(readings=readings)
    return column
