"""The rows under a header, and the quantities in their columns."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxteg.formats.tables.headings import Column, units_mentioned
from jaxteg.formats.tables.quantities import WITH_MARK, Figure, Scale, figure_in, is_error, with_point
from jaxteg.formats.tables.sheet import Cell, Row, Sheet, Suffixed, UnsavedFormula, cell_at
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.table_file import TableFile
from jaxteg.model.units import Unit

_UNITS_BY_POWER = {
    1: "s, min, h, min/100 pcs or mm:ss",
    -1: "parts/h",
    0: "%, or - for none",
    None: "per h, or - for none",
}
_HOUR = 3600


class Quantity(NamedTuple):
    line: int
    value: float
    unit: Unit | None
    has_own_unit: bool  # in its cell, and not from its column


@dataclass
class Table:
    file: TableFile
    sheet: Sheet
    header_line: int
    columns: list[list[Column]]  # the ways to read each
    rows: list[Row]
    notes: list[str] = field(default_factory=list)  # warnings
    remarks: list[str] = field(default_factory=list)  # the text of its titles and footnotes

    def error(self, line: int, cause: str) -> InputError:
        return InputError(cause, f"{self.sheet.name}:{line}")

    def warn(self, line: int, text: str) -> None:
        self.notes.append(f"{self.sheet.name}:{line}: {text}")

    def warn_of_skipped(self, lines: Iterable[int], what: str, plural: str, advice: str) -> None:
        if len(lines := sorted(lines)) == 1:
            self.warn(lines[0], f"1 {what} was skipped. {advice}")
        elif lines:
            self.warn(lines[0], f"{len(lines):,} {plural} were skipped, the first here. {advice}")

    def spelling(self, column: Column, unit: str, meaning: str = "") -> str:
        """How the user would say what a column holds."""
        if self.file.is_in_call:
            return self.file.spelling("unit", unit)
        meaning = f"{meaning or column.title} [{unit}]" if unit else meaning
        return self.file.spelling("columns", {shorten(column.text): meaning})

    def advice_on_unit(self, column: Column, power: int | None) -> str:
        return f"Write {self.spelling(column, 'UNIT')}, with a unit such as {_UNITS_BY_POWER[power]}."

    def cells(self, position: int) -> list[tuple[int, Cell]]:
        return [(line, cell_at(row, position)) for line, row in self.rows]

    def scale(self, column: Column, power: int | None, time_unit: str | None) -> Scale | None:
        """The unit of a column that is used, from all its header. `power` is that of time in its values, if known."""
        title, fix = f'column "{shorten(column.text)}"', self.advice_on_unit(column, power)
        if column.position in self.sheet.hidden_columns:
            self.warn(self.header_line, f"{title} is hidden, but was read. Delete it if it is out of date.")
        if column.unknown:
            raise self.error(self.header_line, f'"{shorten(column.unknown[0])}" in {title} is not understood. {fix}')
        scales = list(column.scales) or [scale for scale in column.group.scales if power in (None, scale.power)]
        if len(with_unit := {scale for scale in scales if scale.unit}) > 1:
            raise self.error(self.header_line, f"the header gives {title} two units. {fix}")
        if not with_unit and power == 1 and time_unit and not self._cells_have_units(column):
            self._check_remarks(column, time_unit, fix)
        if not scales:
            return None
        # A heading such as "Time per 100 pcs [s]" gives the unit in two parts.
        counted = next((scale.counted for scale in scales if scale.counted), "")
        factor = math.prod(scale.factor for scale in set(scales))
        return next(iter(with_unit), scales[0])._replace(factor=factor, counted=counted)

    def _cells_have_units(self, column: Column) -> bool:
        figures = (figure_in(cell) for _, cell in self.cells(column.position))
        return all(figure.scale for figure in figures if figure)

    def _check_remarks(self, column: Column, time_unit: str, fix: str) -> None:
        """Times without a unit are in the model's, unless the text around them may say otherwise."""
        title = f'column "{shorten(column.text)}"'
        for text in self.remarks:
            if set(units_mentioned(text)) - {time_unit}:
                raise self.error(self.header_line, f'{title} has no unit, but the sheet says "{shorten(text)}". {fix}')
        if column.position and (column.group.title or column.group.unknown):
            above = shorten(column.group.text)
            self.warn(self.header_line, f'"{above}" above {title} is no unit, so it is read in {time_unit}. {fix}')

    def quantities(self, column: Column, scale: Scale | None, cells: Sequence[tuple[int, Cell]]) -> list[Quantity]:
        """These cells of one column, each in its own unit or else in the column's `scale`."""
        figures = {}
        for line, cell in cells:
            if (figure := figure_in(cell)) is None:
                raise self.fault(line, column, cell)
            figures[line] = figure
        mark = self._decimal_mark(column, {n: f.number for n, f in figures.items() if isinstance(f.number, str)})
        return [self._quantity(line, column, figure, scale or Scale(None), mark) for line, figure in figures.items()]

    def _quantity(self, line: int, column: Column, figure: Figure, shared: Scale, mark: str) -> Quantity:
        value = float(with_point(figure.number, mark) if isinstance(figure.number, str) else str(figure.number))
        scale = figure.scale if figure.scale and figure.scale.unit else shared
        if not math.isfinite(value):
            raise self.error(line, f'column "{shorten(column.text)}" holds a number that is too large. Correct it.')
        if figure.is_two_fields:
            if not (seconds := shared.clock or _HOUR * (shared.unit == Unit("h"))):
                written = shorten(dict(self.cells(column.position))[line])
                cause = f'in column "{shorten(column.text)}", "{written}" could be minutes or hours'
                raise self.error(line, f"{cause}. Say which, as in {self.spelling(column, 'mm:ss')}, or h:mm.")
            value, scale = round(value * seconds, 9), shared._replace(unit=Unit("s"))
        elif shared.clock and scale is shared and value:
            raise self.error(line, f'column "{shorten(column.text)}" holds {value:g} among clock times. Give its unit.')
        elif scale is not shared and scale.power == 1 and shared.counted and not scale.counted:
            value *= shared.factor  # 85 min under "per 100 pcs"
        return Quantity(line, value * scale.factor, scale.unit, scale is not shared)

    def _decimal_mark(self, column: Column, texts: dict[int, str]) -> str:
        """The one that fits all of a column's numbers. Where both do, as in 1,250, the other columns decide."""
        title = f'column "{shorten(column.text)}"'
        if not (fitting := _marks_that_fit(texts.values())):
            line = max(next(n for n, text in texts.items() if not own.fullmatch(text)) for own in WITH_MARK.values())
            raise self.error(line, f'{title} mixes decimal marks at "{texts[line]}". Use a point throughout.')
        marked = next((line for line, text in texts.items() if "," in text or "." in text), None)
        if len(fitting) == 1 or marked is None:
            return fitting[0]
        by_others = _marks_that_fit(self._digits_of_numeric_columns())
        if "." in texts[marked] and self.sheet.separator != ";" and by_others != [","]:
            return "."
        if len(by_others) == 1 and not ("." in texts[marked] and self.sheet.separator == ","):
            return by_others[0]
        raise self.error(
            marked,
            f'in {title}, "{texts[marked]}" could have decimals or thousands. '
            "Save the file with decimal points, commas between columns and no thousands separators.",
        )

    def _digits_of_numeric_columns(self) -> Iterator[str]:
        for position in range(len(self.columns)):
            figures = [figure_in(cell) for _, cell in self.cells(position) if cell not in ("", "-")]
            if 2 * sum(map(bool, figures)) > len(figures):
                yield from (figure.number for figure in figures if figure and isinstance(figure.number, str))

    def fault(self, line: int, column: Column, cell: Cell) -> InputError:
        """That this cell is no quantity."""
        title, skip = f'column "{shorten(column.text)}"', self.file.spelling("skip", [line])
        if isinstance(cell, UnsavedFormula):
            cause = "holds a formula that was saved without its value. Open the workbook in a spreadsheet, and save it."
        elif is_error(cell):
            cause = f'holds the error "{shorten(cell)}". Mend its formula, or leave the row out with {skip}.'
        elif isinstance(cell, Suffixed):
            cause = f'has a format that shows "{shorten(cell.suffix)}", which is not understood. Clear the format.'
        else:
            found = f'holds "{shorten(cell)}"' if cell != "" else "is empty"
            cause = f"{found}. Write a plain number, or leave the row out with {skip}."
        return self.error(line, f"{title} {cause}")


def _marks_that_fit(texts: Iterable[str]) -> list[str]:
    distinct = set(texts)
    return [mark for mark, pattern in WITH_MARK.items() if all(map(pattern.fullmatch, distinct))]
