"""Tables of any length, such as logs, as a DataFrame of texts. The other readers here go cell by cell."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas

from jaxteg.formats.tables.files import is_text, read_sheets, sheets_of_text
from jaxteg.formats.tables.finding import sheets_to_read
from jaxteg.formats.tables.headings import parse_heading
from jaxteg.formats.tables.sheet import Sheet, folded
from jaxteg.formats.text import decode, read_bytes
from jaxteg.model import limits
from jaxteg.model.errors import InputError, counted, listing, shorten, suggest
from jaxteg.model.table_file import TableFile

TableSource: TypeAlias = str | os.PathLike[str] | pandas.DataFrame

_HEADER_WITHIN = 50  # lines
_NAMED_LINES = 6
_NO_VALUE = "n/a", "N/A", "NaN", "nan", "null", "NULL", "#N/A", "#REF!", "#VALUE!", "#DIV/0!"
_WORDS = re.compile(r"(?!.*[0-9]:[0-9])[^\W\d].*", re.DOTALL)  # that are no time stamp


@dataclass
class Frame:
    """`cells` has a column for each of the `headings`, by its position, and each row's line as its index."""

    where: str
    headings: list[str]
    cells: pandas.DataFrame
    notes: list[str] = field(default_factory=list)

    def texts(self, position: int) -> pandas.Series:
        """Without spaces around them. A cell that only says that it has no value is empty."""
        texts = self.cells[position].str.strip()
        return texts.mask(texts.isin(_NO_VALUE), "")

    def has(self, heading: str) -> bool:
        return folded(parse_heading(heading).title) in (folded(parse_heading(text).title) for text in self.headings)

    def position_of(self, heading: str) -> int:
        for spelled in (str, folded, lambda text: folded(parse_heading(text).title)):
            matches = [position for position, text in enumerate(self.headings) if spelled(text) == spelled(heading)]
            if len(matches) > 1:
                cause = f'there are {len(matches)} columns "{shorten(heading)}"'
                raise InputError(f"{cause}. Rename all but one.", self.where)
            if matches:
                return matches[0]
        raise InputError(
            f'there is no column "{shorten(heading)}". {suggest(heading, filter(None, self.headings))}', self.where
        )

    def positions(self, usual: Mapping[str, Sequence[str]], given: Mapping[str, str]) -> dict[str, int]:
        """By meaning, the column that is `given` it, or else the one whose heading fits the first `usual` pattern."""
        found = {meaning: self.position_of(heading) for heading, meaning in given.items()}
        if twice := [meaning for meaning in usual if list(given.values()).count(meaning) > 1]:
            raise InputError(f"several columns are said to be the {twice[0]}. Name only one.", self.where)
        titles = [re.sub(r"[\W_]+", "", parse_heading(text).title.casefold()) for text in self.headings]
        taken = {self.position_of(heading) for heading in given}
        for meaning, patterns in usual.items():
            for pattern in () if meaning in found else patterns:
                matches = [p for p, title in enumerate(titles) if re.fullmatch(pattern, title) and p not in taken]
                if len(matches) > 1:
                    rivals = listing(self.headings[position] for position in matches)
                    fix = f'Say which, as in --columns "{self.headings[matches[0]]}={meaning}".'
                    raise InputError(f"several columns could be the {meaning} ({rivals}). {fix}", self.where)
                if matches:
                    found[meaning] = matches[0]
                    taken.add(matches[0])
                    break
        return found

    def note_rows(self, is_faulty: np.ndarray, fault: str) -> None:
        self.notes += left_out(self.where, self.cells.index[is_faulty].tolist(), fault)


def left_out(where: str, lines: Sequence[int], fault: str) -> list[str]:
    """A note that counts and names the rows that are left out for this `fault`, if there are any."""
    are, named = "was" if len(lines) == 1 else "were", f"line{'s' * (len(lines) > 1)} {listing(lines, _NAMED_LINES)}"
    return [f"{where}: {counted(len(lines), 'row')} {fault} {are} left out ({named})."] if lines else []


def read_frame(source: TableSource, sheet: str | None = None) -> Frame:
    if isinstance(source, pandas.DataFrame):
        if sheet is not None:
            raise InputError("a DataFrame has no sheets. Leave `sheet` out.")
        cells = source.astype(str).where(source.notna(), "").set_axis(range(source.shape[1]), axis=1)
        frame = Frame("the table", list(map(str, source.columns)), cells.set_axis(range(1, len(source) + 1)))
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"a table is a file's path or a DataFrame, not a {type(source).__name__}.")
    elif is_text(data := read_bytes(Path(source), limits.LOG_FILE_BYTES)) and sheet is None:
        frame = _of_text(decode(data, str(source)), str(source))
    else:
        sheets = sheets_to_read(read_sheets(Path(source)), TableFile(str(source), sheet), str(source))
        if len(titles := [one.title for one in sheets if one.rows]) > 1:
            raise InputError(f"there are several sheets ({listing(titles)}). Choose one with --sheet.", str(source))
        chosen, line, headings = _header(sheets, str(source))
        rows = {number: list(map(str, row)) for number, row in chosen.rows if number > line}
        cells = pandas.DataFrame.from_dict(rows, orient="index").reindex(columns=range(len(headings)))
        frame = Frame(chosen.name, headings, cells.fillna("").astype(str))
        if hidden := [number for number in chosen.hidden_lines if number > line]:
            frame.notes.append(
                f"{chosen.name}: hidden or struck out rows were left out ({listing(hidden, _NAMED_LINES)})."
            )
    frame.cells = frame.cells[(frame.cells != "").any(axis=1) & (frame.cells != frame.headings).any(axis=1)]
    if frame.cells.empty:
        raise InputError("there are no rows under the headings. Export the table again.", frame.where)
    return frame


def _header(sheets: Sequence[Sheet], where: str) -> tuple[Sheet, int, list[str]]:
    """The sheet, the line and the cells of the first row with the most words. Titles above it have fewer."""
    rows = [(sheet, line, list(map(str, row))) for sheet in sheets for line, row in sheet.rows[:_HEADER_WITHIN]]
    if not rows:
        raise InputError("the file is empty. Export the table again.", where)
    return max(rows, key=lambda row: (sum(bool(_WORDS.fullmatch(cell)) for cell in row[2]), -row[1]))


def _of_text(text: str, where: str) -> Frame:
    head = "\n".join(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
    sheet, line, headings = _header(sheets_of_text(head, where), where)
    surplus, fix = len(headings), "Check its quotes, and for decimal commas without them."
    try:
        cells = pandas.read_csv(
            io.BytesIO(text.encode()), sep=sheet.separator, header=None, names=range(surplus + 1), skiprows=line,
            dtype=str, na_filter=False, skip_blank_lines=False, skipinitialspace=True,
        )  # fmt: skip
    except pandas.errors.ParserError as error:
        raise InputError(f"this is not a table ({str(error).rpartition(': ')[2].strip()}). {fix}", where) from None
    is_ragged = not isinstance(cells.index, pandas.RangeIndex)  # pandas takes a first row's spare cells for an index
    cells = cells.set_axis(range(line + 1, line + 1 + len(cells)))
    if len(spilled := cells.index[is_ragged | (cells.pop(surplus) != "")]):
        raise InputError(f"this row has more cells than the header. {fix}", f"{where}:{spilled[0]}")
    return Frame(where, headings, cells)
