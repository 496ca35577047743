"""The unit of a column, from all that its header says. Without one, a remark that names a unit gets a warning."""

import math
import re
from collections.abc import Iterator

from jaxteg.formats.tables.headings import ENDS_IN_QUANTITY, Reading, parse_heading
from jaxteg.formats.tables.quantities import PART_WORDS, WrittenUnit, parse_cell, parse_unit
from jaxteg.formats.tables.sheet import cell_at, folded
from jaxteg.formats.tables.table import SAMPLED_ROWS, InputTable, called
from jaxteg.model.errors import shorten
from jaxteg.model.synonyms import MEANINGS, squeezed

_EXAMPLES = {1: "s, min, h, min/100 pcs or mm:ss", -1: "parts/h", 0: "%, or - for none", None: "per h, or - for none"}
_MENTION = re.compile(
    r"""(?:\bper\ |/\ ?)(?:[0-9]+\ ?)?[^\W\d]+                                # per hour, /100 pcs
    | (?:(?<=\bin\ )|(?<=[\[(])|(?<=:\ ))[^\W\d]+(?=\.?$|[\]),;.:/]|\ (?:per|unless|except)\b)  # in s, [h], Unit: s
    | (?<![0-9])(?<![0-9]\ )\b(?:(?:milli)?seconds|secs?|minutes|mins|hours|hrs)\b  # but not 8 hours
    """,
    re.IGNORECASE | re.VERBOSE,
)
_OF_ALL_COLUMNS = re.compile(r"(?:^\W*|\ball )(?:times|values|durations)\b|^\W*(?:all in|(?:time )?units?:? )")
_LONGEST_REMARK = 2000  # letters


def column_unit(table: InputTable, column: Reading, power: int | None, time_unit: str | None) -> WrittenUnit | None:
    """The unit of a column that is used, or None if its header gives none.

    `power` is that of time in its values: 1 for times, -1 for rates, 0 for counts and shares, and None if not known.
    """
    fix = advice_on_unit(table, column, power)
    if column.position in table.sheet.hidden_columns:
        table.warn(f"{called(column)} is hidden, but was read. Delete it if it is out of date.")
    if column.unknown:
        raise table.error(f'"{shorten(column.unknown[0])}" in {called(column)} is not understood. {fix}')
    if power is None and time_unit and column.units and not column.is_given and ENDS_IN_QUANTITY.search(column.text):
        raise table.error(f"{called(column)} could hold times, or a rate such as per 30 min. {fix}")
    # A heading may give its unit in two parts, as does "Time per 100 pcs [s]". Either may stand in its group's.
    units = set(column.units)
    if not any(written.unit for written in units) and not (column.is_given and units):
        units |= {written for written in column.group.units if written.unit and power in (None, written.power)}
    if power == 1 and not any(written.counted for written in units):
        units |= {written for written in column.group.units if written.counted and not written.unit}
    if len(measures := [written for written in units if written.unit]) > 1:
        raise table.error(f"the header gives {called(column)} two units. {fix}")
    combined = None
    if units:
        counted = max(written.counted for written in units)
        factor = math.prod(written.factor for written in units)
        combined = next(iter(measures or units))._replace(factor=factor, counted=counted)
    if power == 1 and not (combined and combined.counted):
        _check_parts_counted(table, column, fix)
    if time_unit and power != 0 and not (measures or (column.is_given and units)):
        _check_bare_numbers(table, column, power or -1, time_unit, fix)
    return combined


def advice_on_unit(table: InputTable, column: Reading, power: int | None) -> str:
    return f"Write {table.how_to_mean(column, unit='UNIT')}, with a unit such as {_EXAMPLES[power]}."


def _check_parts_counted(table: InputTable, column: Reading, fix: str) -> None:
    """Warn if the column is read as the time of one part, while the sheet has a remark such as "Times per 100 pcs"."""
    for remark in table.remarks if not (column.is_given and column.units) else ():
        if any(written.counted in PART_WORDS and written.factor != 1 for written in _units_mentioned(remark)):
            cause = f'{called(column)} is read as the time of one part, but the sheet says "{shorten(remark)}"'
            table.warn(f"{cause}. {fix}")


def _check_bare_numbers(table: InputTable, column: Reading, power: int, time_unit: str, fix: str) -> None:
    """Refuse or warn if numbers without a unit would be read in the model's unit, while the sheet suggests another."""
    cells = [parsed for _, cell in table.cells(column.position) if (parsed := parse_cell(cell))]
    if cells and all(cell.unit for cell in cells):
        return
    doubts = []
    for remark in (*table.remarks, *_other_columns(table, column), column.group.text):
        units = (written.unit for written in _units_mentioned(remark))
        if any(unit and unit.power == power and unit.name != time_unit for unit in units):
            cause = f'the sheet says "{shorten(remark)}"'
            if power == 1 and _speaks_of(remark, column):
                raise table.error(f"{called(column)} has no unit, but {cause}. {fix}")
            doubts.append(cause)
    if other := next((cell.unit for cell in cells if cell.unit and cell.unit.name not in (time_unit, "%")), None):
        doubts.append(f"some of its cells are {'in ' if other.power > 0 else ''}{other}")
    if power == 1:
        doubts += _words_that_may_be_units(column)
    if doubts:
        read_as = f"in {time_unit}" if power == 1 else f"per {time_unit}, if it is a rate"
        table.warn(f"{called(column)} has no unit and is read {read_as}, but {doubts[0]}. {fix}")


def _other_columns(table: InputTable, column: Reading) -> Iterator[str]:
    """The headings of the other columns, and the cells of any such column that holds only units."""
    for other in (other for other in table.columns if other.position != column.position and other.readings):
        yield other.heading
        cells = {str(cell_at(row, other.position)) for _, row in table.rows[:SAMPLED_ROWS]} - {""}
        may_hold_units = other.position > 0 or "unit" in folded(other.heading)  # a station may be called S
        if may_hold_units and all(map(parse_unit, cells)):
            yield from (f"{other.heading}: {cell}" for cell in sorted(cells))


def _units_mentioned(remark: str) -> Iterator[WrittenUnit]:
    return filter(None, map(parse_unit, _MENTION.findall(remark[:_LONGEST_REMARK])))


def _speaks_of(remark: str, column: Reading) -> bool:
    """Whether a remark is about this column or about all, as is "Times in seconds" but not "Shift length [h]"."""
    title, text = re.escape(folded(parse_heading(column.text).title)), folded(remark)
    return bool(_OF_ALL_COLUMNS.search(text) or re.match(rf"\W*{title}s? (?:is |are )?in ", text))


def _words_that_may_be_units(column: Reading) -> Iterator[str]:
    """Reasons to suspect that the header names a unit that was not recognised, as one in another language."""
    words = column.text.replace("_", " ").split() if squeezed(column.text) not in MEANINGS else []
    if column.position and (column.group.title or column.group.unknown):
        yield f'"{shorten(column.group.text)}" above it may be one'
    if (column.is_given and len(words) > 1) or "in" in words[-2:-1] or column.text in ("s", "h"):
        yield "its heading may name one"
