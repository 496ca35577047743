"""Files and DataFrames as sheets of cells."""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxteg.formats.tables.sheet import Cell, Sheet, filled_rows
from jaxteg.formats.tables.workbook import read_workbook
from jaxteg.formats.text import decode, read_bytes
from jaxteg.model import limits
from jaxteg.model.errors import InputError

if TYPE_CHECKING:
    import pandas

_ZIP_MARK, _OLD_OFFICE_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # the first bytes of such files
_SAMPLED_LETTERS = 100_000  # in which a separator is looked for


def read_sheets(path: Path) -> list[Sheet]:
    """The ways to read a file: a workbook's sheets, or text split at each separator that it may have."""
    data = read_bytes(path, limits.TABLE_FILE_BYTES)
    if data.startswith(_ZIP_MARK):
        return read_workbook(data, str(path))
    if data.startswith(_OLD_OFFICE_MARK):
        raise InputError("this is an old or protected Excel file. Save it as .xlsx or CSV.", str(path))
    return sheets_of_text(decode(data, str(path)), str(path))


def is_text(data: bytes) -> bool:
    return not data.startswith((_ZIP_MARK, _OLD_OFFICE_MARK))


def sheets_of_text(text: str, where: str) -> list[Sheet]:
    first = text.partition("\n")[0].strip('"')
    if first.lower().startswith("sep=") and len(first) == len("sep=;"):  # Excel's own line
        return [_split("\n" + text.partition("\n")[2], first[-1], where)]
    present = [separator for separator in "\t;,|" if separator in text[:_SAMPLED_LETTERS]]
    return [_split(text, separator, where) for separator in present or ","]


def _split(text: str, separator: str, where: str) -> Sheet:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, blank_lines = [], set()
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                rows.append((reader.line_num, cells))
            else:
                blank_lines.add(reader.line_num)
    except csv.Error as error:
        raise InputError(f"this is not a table ({error}). Check its quotes.", f"{where}:{reader.line_num}") from None
    return Sheet(where, rows, blank_lines, separator)


def frame_sheet(frame: "pandas.DataFrame", where: str) -> Sheet:
    """A DataFrame as a sheet. Its index becomes a column, unless that is unnamed and of integers."""
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(names=[name or "name" for name in frame.index.names], allow_duplicates=True)
    header = [list(map(str, frame.columns.get_level_values(level))) for level in range(frame.columns.nlevels)]
    values: list[list[Cell]] = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [[cell.tolist() if isinstance(cell, np.generic | np.ndarray) else cell for cell in row] for row in values]
    return Sheet(where, filled_rows([*header, *rows]), set())
