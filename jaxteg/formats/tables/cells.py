"""CSV, TSV and xlsx files to rows of cells."""

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from jaxteg.formats.text import decode, read_bytes
from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten

_UNPACKED_BYTES = 4 * limits.TABLE_FILE_BYTES
_CELLS = 30_000_000


class Sheet(NamedTuple):
    """Rows that are not blank, each with its line number. A cell is text, or a spreadsheet's own value."""

    name: str
    rows: list[tuple[int, list[Any]]]
    separator: str = ""


def read_sheets(path: Path) -> list[Sheet]:
    """The ways to read a file: a workbook's sheets, or text split at each separator that it may have."""
    data = read_bytes(path, limits.TABLE_FILE_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, str(path))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or protected Excel file. Save it as .xlsx or CSV.", str(path))
    text = decode(data, str(path))
    first = text.partition("\n")[0].strip('"')
    if first.lower().startswith("sep=") and len(first) == 5:
        return [_split("\n" + text.partition("\n")[2], first[4], str(path))]
    present = [separator for separator in "\t;,|" if separator in text[:100_000]]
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
    import openpyxl

    too_large = InputError("the workbook unpacks past the size limit. Save only the columns needed as CSV.", where)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _UNPACKED_BYTES:
                raise too_large
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets, cells_read = [], 0
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs record them wrongly
                rows = []
                for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                    if (cells_read := cells_read + len(row) + 1) > _CELLS:
                        raise too_large
                    cells = ["" if c is None else c.strip() if isinstance(c, str) else c for c in row]
                    if any(cell != "" for cell in cells):
                        rows.append((line, cells))
                sheets.append(Sheet(f"{where}[{sheet.title}]", rows))
            return sheets
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"the workbook cannot be read ({shorten(error)}). Save it again as .xlsx.", where) from None
