"""An xlsx file as its sheets look on the screen: with merged cells, formats that show units, and what is hidden."""

from __future__ import annotations

import datetime
import functools
import io
import re
import warnings
import zipfile
from typing import TYPE_CHECKING

from jaxteg.formats.tables.sheet import Cell, Sheet, Suffixed, Unreadable, filled_rows
from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

Grid = list[list[Cell]]

_UNPACKED_BYTES = 4 * limits.TABLE_FILE_BYTES
_CELLS, _MERGED_CELLS = 30_000_000, 1_000_000
_TOO_LARGE = "the workbook unpacks past the size limit. Save only the columns needed as CSV."
_UNSAVED = Unreadable(
    "=", "holds a formula that was saved without its value. Open the workbook in a spreadsheet, and save it."
)
# Features that are looked for in a workbook's XML first, since each needs a slower way of reading it.
_FORMULA, _STALE = re.compile(rb"<(?:\w+:)?f[ >/]"), re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_LAYOUT = re.compile(rb'mergeCell |strike\b|<(?:\w+:)?(?:row|col) [^>]*\b(?:hidden="(?:1|true)"|ht="0[.0]*")')
_MERGED = re.compile(rb'mergeCell [^>]*ref="([A-Z]+\d+:[A-Z]+\d+)"')
# In a number format: quoted text, an escaped letter or a currency; what only pads or colours; and a percent sign.
_FORMAT_PIECE = re.compile(r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|[_*].|\[[^\]]*\]|(%)|(;.*)')
_HOURS_AND_MINUTES = re.compile(r"(\[\$[^\]]*\])?h+:mm?(;.*)?", re.IGNORECASE)


def read_workbook(data: bytes, where: str) -> list[Sheet]:
    from openpyxl import load_workbook
    from openpyxl.worksheet.cell_range import CellRange

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _UNPACKED_BYTES:
                raise InputError(_TOO_LARGE, where)
            xml = b"".join(archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
        spans = (CellRange(span.decode()).size for span in _MERGED.findall(xml))
        if sum(span["rows"] * span["columns"] for span in spans) > _MERGED_CELLS:
            raise InputError(
                f"the workbook merges over {_MERGED_CELLS:,} cells, which is the limit. Save as CSV.", where
            )
        has_layout = bool(_LAYOUT.search(xml))
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that are not read
            sheets = load_workbook(io.BytesIO(data), read_only=not has_layout, data_only=True).worksheets
            grids = _grids(sheets, where)
            if _FORMULA.search(xml):
                formulas = _grids(load_workbook(io.BytesIO(data), read_only=True).worksheets, where)
                _mark_unsaved(grids, formulas, is_stale=bool(_STALE.search(xml)))
        read = _with_layout if has_layout else _as_sheet
        return [read(sheet, grid, where) for sheet, grid in zip(sheets, grids, strict=True)]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"the workbook cannot be read ({shorten(error)}). Save it again as .xlsx.", where) from None


def _grids(sheets: list[Worksheet], where: str) -> list[Grid]:
    grids, cells_read = list[Grid](), 0
    for sheet in sheets:
        if sheet.parent.read_only:
            sheet.reset_dimensions()  # some programs record them wrongly
        elif sheet.max_row * sheet.max_column > _CELLS:
            raise InputError(_TOO_LARGE, where)
        grids.append([])
        for row in sheet.iter_rows():
            if (cells_read := cells_read + len(row) + 1) > _CELLS:
                raise InputError(_TOO_LARGE, where)
            grids[-1].append(list(map(_shown, row)))
    return grids


def _shown(cell: Cell) -> Cell:
    """A cell's value with what its format adds. A formula is `_UNSAVED`, or None if values are read and it has none."""
    value = cell.value
    if cell.data_type == "f":
        return _UNSAVED
    if type(value) in (int, float):
        suffix, factor = _suffix_of(cell.number_format or "")
        return Suffixed(float(f"{factor * value:.14g}"), suffix) if suffix else value
    if isinstance(value, datetime.time) and _HOURS_AND_MINUTES.fullmatch(cell.number_format) and not value.second:
        return f"{value.hour}:{value.minute:02}"  # as it was typed, by someone who may have meant minutes and seconds
    return "" if value is None and cell.data_type != "n" else value  # a formula may give empty text


@functools.cache
def _suffix_of(number_format: str) -> tuple[str, int]:
    """The text that a format shows beside a positive number, and the factor on that number."""
    pieces = _FORMAT_PIECE.findall(number_format)
    text = "".join("".join(piece[:4]) for piece in pieces).strip(" \xa0()+")
    return text, 100 if any(piece[3] for piece in pieces) else 1


def _mark_unsaved(grids: list[Grid], formulas: list[Grid], is_stale: bool) -> None:
    """Put `_UNSAVED` in `grids` for each formula that was saved without its value.

    Some programs save 0 for every formula, and flag the workbook for recalculation: then it `is_stale`.
    """
    cells = [
        (row, column)
        for grid, formula_grid in zip(grids, formulas, strict=True)
        for row, formula_row in zip(grid, formula_grid, strict=False)
        for column, cell in enumerate(formula_row)
        if cell is _UNSAVED
    ]
    values = [row[column].number if isinstance(row[column], Suffixed) else row[column] for row, column in cells]
    all_zero = is_stale and not any(values)
    for (row, column), value in zip(cells, values, strict=True):
        if value is None or (all_zero and value == 0):
            row[column] = _UNSAVED


def _as_sheet(worksheet: Worksheet, grid: Grid, where: str) -> Sheet:
    rows = filled_rows(grid)
    blank_lines = set(range(1, len(grid))) - dict(rows).keys()
    is_hidden = worksheet.sheet_state != "visible"
    return Sheet(f"{where}[{worksheet.title}]", rows, blank_lines, title=worksheet.title, is_hidden=is_hidden)


def _with_layout(worksheet: Worksheet, grid: Grid, where: str) -> Sheet:
    """Fill merged cells, and take out the rows that are hidden or struck out, or only make the row above higher."""
    hidden_lines = {line for line, row in worksheet.row_dimensions.items() if row.hidden or row.height == 0}
    hidden_lines |= _mark_struck(worksheet, grid)
    written_lines = dict(filled_rows(grid)).keys()
    for span in worksheet.merged_cells.ranges:
        for line, column in span.cells:
            grid[line - 1][column - 1] = grid[span.min_row - 1][span.min_col - 1]
    sheet = _as_sheet(worksheet, grid, where)
    hidden_spans = (range(span.min - 1, span.max) for span in worksheet.column_dimensions.values() if span.hidden)
    return sheet._replace(
        rows=[(line, row) for line, row in sheet.rows if line in written_lines and line not in hidden_lines],
        hidden_lines=hidden_lines & written_lines,
        hidden_columns=set[int]().union(*hidden_spans),
    )


def _mark_struck(worksheet: Worksheet, grid: Grid) -> set[int]:
    """Mark the cells that are struck out, and give the lines that begin with one."""
    lines = set()
    for line, row in enumerate(worksheet.iter_rows(), 1):
        filled = [cell for cell in row if cell.value is not None]
        if filled and filled[0].font.strike:
            lines.add(line)
        for cell in (cell for cell in filled if cell.font.strike):
            grid[line - 1][cell.column - 1] = Unreadable(str(cell.value), "is struck out here. Correct or clear it.")
    return lines
