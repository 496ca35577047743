"""CSV, TSV and xlsx files to rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxteg.formats.text import decode, read_bytes
from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten

_UNPACKED_BYTES = 4 * limits.TABLE_FILE_BYTES
_ZIP_MARK, _OLD_OFFICE_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # the first bytes of such files
_SAMPLED_LETTERS = 100_000  # in which a separator is looked for
_CELLS = 30_000_000
_TOO_LARGE = "the workbook unpacks past the size limit. Save only the columns needed as CSV."
_FORMULA, _STALE = re.compile(rb"<(?:\w+:)?f[ >/]"), re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_QUOTED = re.compile(r'"[^"]*"|\\.')  # text in a number format

Cell = Any  # text, or a spreadsheet's or a DataFrame's own value: a number, a time, a date or anything else
Grids = dict[str, list[list[Cell]]]  # the rows of each sheet, by its title


class UnsavedFormula(str):
    """In place of the value of a formula that no spreadsheet has worked out, as when a program wrote the file."""


class Percentage(float):
    """A number that a spreadsheet shows in percent: 0.02 for 2%."""


class Sheet(NamedTuple):
    """Rows that are not blank, each with its line number."""

    name: str
    rows: list[tuple[int, list[Cell]]]
    separator: str = ""


def read_sheets(path: Path) -> list[Sheet]:
    """The ways to read a file: a workbook's sheets, or text split at each separator that it may have."""
    data = read_bytes(path, limits.TABLE_FILE_BYTES)
    if data.startswith(_ZIP_MARK):
        return _workbook(data, str(path))
    if data.startswith(_OLD_OFFICE_MARK):
        raise InputError("this is an old or protected Excel file. Save it as .xlsx or CSV.", str(path))
    text = decode(data, str(path))
    first = text.partition("\n")[0].strip('"')
    if first.lower().startswith("sep=") and len(first) == len("sep=;"):  # Excel's own line
        return [_split("\n" + text.partition("\n")[2], first[-1], str(path))]
    present = [separator for separator in "\t;,|" if separator in text[:_SAMPLED_LETTERS]]
    return [_split(text, separator, str(path)) for separator in present or ","]


def _split(text: str, separator: str, where: str) -> Sheet:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"this is not a table ({error}). Check its quotes.", f"{where}:{reader.line_num}") from None
    return Sheet(where, rows, separator)


def _workbook(data: bytes, where: str) -> list[Sheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _UNPACKED_BYTES:
                raise InputError(_TOO_LARGE, where)
            parts = (archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
            marks = [(bool(_FORMULA.search(part)), bool(_STALE.search(part))) for part in parts]
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that are not read
            sheets = _values(data, where, formulas=False)
            if any(has_formula for has_formula, _ in marks):
                _mark_unsaved(sheets, _values(data, where, formulas=True), any(is_stale for _, is_stale in marks))
        return [Sheet(f"{where}[{title}]", _filled_rows(rows)) for title, rows in sheets.items()]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"the workbook cannot be read ({shorten(error)}). Save it again as .xlsx.", where) from None


def _values(data: bytes, where: str, formulas: bool) -> Grids:
    """With `formulas`, a formula's cell holds an `UnsavedFormula`; without, its value, or None if it has none."""
    import openpyxl

    def value(cell: Cell) -> Any:
        if cell.data_type == "f":
            return UnsavedFormula("=")
        if type(cell.value) in (int, float) and "%" in _QUOTED.sub("", cell.number_format or ""):
            return Percentage(cell.value)
        return "" if cell.value is None and cell.data_type != "n" else cell.value  # a formula may give empty text

    sheets: Grids = {}
    cells_read = 0
    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas).worksheets:
        sheet.reset_dimensions()  # some programs record them wrongly
        sheets[sheet.title] = []
        for row in sheet.iter_rows():
            if (cells_read := cells_read + len(row) + 1) > _CELLS:
                raise InputError(_TOO_LARGE, where)
            sheets[sheet.title].append([value(cell) for cell in row])
    return sheets


def _mark_unsaved(sheets: Grids, formulas: Grids, is_stale: bool) -> None:
    """Some programs save 0 for every formula, and mark the workbook as one to be worked out when it is opened."""
    cells = [
        (row, column, cell)
        for title, rows in sheets.items()
        for row, own in zip(rows, formulas[title], strict=True)
        for column, cell in enumerate(own)
        if isinstance(cell, UnsavedFormula)
    ]
    all_zero = is_stale and not any(row[column] for row, column, _ in cells)
    for row, column, formula in cells:
        if row[column] is None or (all_zero and row[column] == 0):
            row[column] = formula


def _filled_rows(rows: list[list[Cell]]) -> list[tuple[int, list[Cell]]]:
    """The rows that are not blank, with their line numbers. A cell is empty text where it had no value."""

    def clean(cell: Cell) -> Cell:
        return cell.strip() if type(cell) is str else cell  # a subclass, such as a formula, stays what it is

    cleaned = (["" if cell is None else clean(cell) for cell in row] for row in rows)
    return [(line, row) for line, row in enumerate(cleaned, 1) if any(cell != "" for cell in row)]


def frame_sheet(frame: Any, where: str) -> Sheet:
    """A DataFrame. An index that is not the default one is a column too."""
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(names=[name or "name" for name in frame.index.names], allow_duplicates=True)
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [[str(name) for name in frame.columns], *values]
    return Sheet(
        where, _filled_rows([[cell.item() if isinstance(cell, np.generic) else cell for cell in row] for row in rows])
    )
