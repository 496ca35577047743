"""What a header says of each column. Every part of it is a title, a unit, or kept as not understood.

A header has up to three rows: groups, the main row, and units or sub-headings.
"""

import functools
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxteg.formats.tables.quantities import Scale, holds_data, scale_in
from jaxteg.formats.tables.sheet import Cell, cell_at, folded

_LONGEST_HEADING = 200  # letters. The patterns here would be slow on a longer text.
_BRACKET = re.compile(r"\[([^\[\]]*)\]|\(([^()]*)\)")
_UNIT_BEGINS = re.compile(r"(?<=[\s,_])|(?=[/%‰])")
_LOOSE_UNIT = re.compile(r"(?:\bin |\[| \()([^\W\d]+)\.?(?=$|[\]),;.:]| (?:per|unless|except)\b)", re.IGNORECASE)


class Part(NamedTuple):
    """One cell of a header."""

    text: str
    title: str
    scales: tuple[Scale, ...] = ()
    unknown: tuple[str, ...] = ()  # with their brackets


class Column(NamedTuple):
    """One way to read a column's header: by one of its titles, or by all of them together."""

    position: int
    text: str  # the heading as it is written
    title: str
    scales: tuple[Scale, ...] = ()
    unknown: tuple[str, ...] = ()
    group: Part = Part("", "")  # that stands above the title
    is_given: bool = False  # whether `columns` says what it means


@functools.lru_cache(maxsize=4096)
def part_of(text: str) -> Part:
    """A heading such as MTBF [h], Scrap %, time in min, time_s or calls/h, apart from its unit."""
    if len(text) > _LONGEST_HEADING:
        return Part(text, text)
    brackets = [(found[0], scale_in(found[1] or found[2] or "-")) for found in _BRACKET.finditer(text)]
    title, scales = _BRACKET.sub(" ", text).strip(), [scale for _, scale in brackets if scale]
    if title.startswith("%") and title[1:].strip():
        title = f"{title[1:]} %"
    for start in (found.start() for found in _UNIT_BEGINS.finditer(title) if found.start()):
        scale = scale_in(title[start:].replace("_", " "))
        # What a rate counts stays in the title, as in "calls per hour". A word such as "count" is a title's too.
        if scale and (not scale.counted if scale.power == -1 else scale.unit or scale.counted):
            title, scales = re.sub(r"[\s,_]in$", "", title[:start].strip(" ,_")), [*scales, scale]
            break
    return Part(text, title.strip(" ,_"), tuple(scales), tuple(written for written, scale in brackets if not scale))


def _in_unit_row(text: str) -> Part:
    """Under a heading, a unit needs no brackets."""
    return Part(text, "", (scale,)) if (scale := scale_in(text)) else part_of(text)


def continues_header(header: list[Cell], row: list[Cell], following: list[Cell]) -> bool:
    """Whether the row under a header belongs to it: half its cells are units, or it is empty where data begins."""
    cells = [str(cell) for position, cell in enumerate(row) if cell not in ("", "-", cell_at(header, position))]
    if not cells or any(map(holds_data, row)):
        return False
    first = next(position for position, cell in enumerate(header) if cell != "")
    leaves_first = cell_at(row, first) in ("", header[first]) and cell_at(following, first) != ""
    return leaves_first or 2 * sum(not _in_unit_row(cell).title for cell in cells) >= len(cells)


def readings(position: int, above: Cell, main: Cell, below: Cell) -> Iterator[Column]:
    """The ways to read a column that has these three cells in its header, the likeliest first."""
    group = part_of(str(above) if above != main else "")
    own = [part_of(str(main)), _in_unit_row(str(below) if below != main else "")]
    scales, unknown = own[0].scales + own[1].scales, own[0].unknown + own[1].unknown
    titled = [part for part in (group, *own) if part.title]
    for upper, lower in pairwise(titled):  # one heading that is wrapped over two rows
        wrapped = f"{upper.text} {lower.text}", f"{upper.title} {lower.title}"
        yield Column(position, *wrapped, scales, unknown, group._replace(title="") if upper is group else group)
    if own[1].title:
        yield Column(
            position, own[1].text, own[1].title, own[1].scales, own[1].unknown, own[0] if own[0].text else group
        )
    if own[0].title or not (group.title or own[1].title):
        text = own[0].text or own[1].text
        yield Column(position, text, own[0].title, scales, unknown + (own[1].text,) * bool(own[1].title), group)
    elif not own[1].title:
        yield Column(position, group.text, group.title, group.scales + scales, group.unknown + unknown)


def renamed(ways: Sequence[Column], heading: str, meaning: str) -> Column | None:
    """The column as `columns` would have it read, if it has this heading. A unit in the meaning settles all else."""
    for column in ways:
        if folded(heading) in (folded(column.text), folded(column.title), f"column {column.position + 1}"):
            given = part_of(meaning)
            if given.scales or given.unknown:
                return Column(column.position, column.text, given.title, given.scales, given.unknown, is_given=True)
            return column._replace(title=given.title, is_given=True)
    return None


def units_mentioned(text: str) -> Iterator[str]:
    """The units of time that a title or a footnote gives, as in "All times in seconds"."""
    for word in _LOOSE_UNIT.findall(text[: 10 * _LONGEST_HEADING]):
        if (scale := scale_in(word)) and scale.unit and scale.power == 1:
            yield scale.unit.name
