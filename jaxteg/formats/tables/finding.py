"""Finds a table in a file as people save it: its sheet, its header, and the rows that hold data."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxteg.formats.tables.headings import Column, Header, Reading, continues_header, reading_called, with_meaning
from jaxteg.formats.tables.quantities import holds_data, parse_cell
from jaxteg.formats.tables.sheet import Cell, Sheet, cell_at, folded
from jaxteg.formats.tables.summaries import RowKind, leave_out_summaries
from jaxteg.formats.tables.table import InputTable
from jaxteg.model.errors import InputError, listing, shorten, suggest
from jaxteg.model.table_file import TableFile

Score = Callable[[list[Reading]], int]  # how many of the columns that are looked for are among these

_HEADER_WITHIN = 50  # rows
_ROWS_AHEAD = 4  # that show whether the row under a header stands over data


class Candidate(NamedTuple):
    """A row that may be the header."""

    score: int
    sheet: Sheet
    row_index: int


class Rank(NamedTuple):
    """What makes one row of a sheet a likelier header than another, the weightiest first."""

    score: int  # with the rows above and below it
    score_alone: int
    is_all_text: bool
    width: int  # since a title may repeat a column's name


def sheets_to_read(sheets: Sequence[Sheet], file: TableFile, where: str) -> list[Sheet]:
    """The sheet that the user names, or else all that can be seen."""
    if file.sheet is None:
        return [sheet for sheet in sheets if not sheet.is_hidden]
    titles = [sheet.title for sheet in sheets if sheet.title]
    if not titles:
        raise InputError("only a workbook has sheets. Leave `sheet` out.", where)
    if not (named := [sheet for sheet in sheets if folded(sheet.title) == folded(file.sheet)]):
        raise InputError(f'there is no sheet "{shorten(file.sheet)}". {suggest(file.sheet, titles)}', where)
    return named


def find_table(sheets: Sequence[Sheet], file: TableFile, where: str, score: Score, kind: RowKind) -> InputTable | None:
    """The table under the header with the highest score, or None if no header scores."""
    candidates = [header for sheet in sheets_to_read(sheets, file, where) if (header := _header_of(sheet, file, score))]
    hidden = [sheet.title for sheet in sheets if sheet.is_hidden and not file.sheet and _header_of(sheet, file, score)]
    if not candidates and hidden:
        fix = f"To read it, write {file.how_to_give('sheet', hidden[0])}."
        raise InputError(f'only the hidden sheet "{shorten(hidden[0])}" has such columns. {fix}', where)
    if not candidates:
        return None
    best = max(candidates, key=lambda candidate: candidate.score)
    rivals = [other for other in candidates if other is not best and other.sheet.title]
    choice = file.how_to_give("sheet", best.sheet.title)
    if tied := [rival.sheet.title for rival in rivals if rival.score == best.score]:
        titles = listing([best.sheet.title, *tied])
        raise InputError(f"several sheets have these columns ({titles}). Choose one, as in {choice}.", where)

    table = _table_under(best.sheet, best.row_index, file)
    for title in (*(rival.sheet.title for rival in rivals), *hidden):
        other = f'the {"hidden " if title in hidden else ""}sheet "{shorten(title)}"'
        table.warn(f"{other} has such columns too, and was left out. To choose, write {choice}.")
    _mend_or_refuse_spilled_rows(table)
    leave_out_summaries(table, kind)
    return table


def _header_of(sheet: Sheet, file: TableFile, score: Score) -> Candidate | None:
    """The row of a sheet that is likeliest to be its header, or None if no row scores."""

    def score_of(header: Header) -> int:
        columns = (with_meaning(column, file.columns) for column in header.columns())
        return score([reading for column in columns for reading in column.readings])

    def rank(index: int) -> Rank:
        row = sheet.rows[index][1]
        width = len({str(cell) for cell in row} - {""})
        scores = score_of(_header_at(sheet, index)), score_of(Header([], row, []))
        return Rank(*scores, is_all_text=not any(map(holds_data, row)), width=width)

    ranks = [rank(index) for index in range(min(len(sheet.rows), _HEADER_WITHIN))]
    best = max(ranks, default=None)
    return Candidate(best.score, sheet, ranks.index(best)) if best and best.score else None


def _header_at(sheet: Sheet, index: int) -> Header:
    """The row at `index` as a header, with the row above if that groups columns, and the row below if it goes on."""
    line, main = sheet.rows[index]
    above = sheet.rows[index - 1][1] if index and line - 1 not in sheet.blank_lines else []
    first = next(position for position, cell in enumerate(main) if cell != "")
    is_title = set(map(str, above)) <= {"", str(cell_at(above, first))}  # one text, from the table's left edge
    below, *following = [row for _, row in sheet.rows[index + 1 : index + 2 + _ROWS_AHEAD]] or [[]]
    return Header(
        [] if is_title or any(map(holds_data, [*above, *main])) else above,
        main,
        below if continues_header(main, below, following) else [],
    )


def _table_under(sheet: Sheet, index: int, file: TableFile) -> InputTable:
    header, header_line, titles = _header_at(sheet, index), sheet.rows[index][0], dict(sheet.rows[:index])
    body = {line: row for line, row in sheet.rows[index + 1 :] if not header.is_repeated_by(row)}
    comments = {line: row for line, row in body.items() if _is_comment(row)}
    rows = [(line, row) for line, row in body.items() if line not in comments]
    table = InputTable(file, sheet, header_line, header.columns(), rows)
    table.remarks = [sheet.title, *map(_as_remark, (*titles.values(), *comments.values()))]
    _check_headings_given(table)
    table.columns = [with_meaning(column, file.columns) for column in _without_merged_twins(table)]

    shape = _numeric_positions(table.rows[0][1]) if table.rows else []
    strays = [line for line, row in titles.items() if shape and _numeric_positions(row) == shape]
    where = "of numbers above the header"
    table.warn_of_skipped(strays, f"row {where}", f"rows {where}", "Move any data below the header.")
    table.warn_of_skipped(comments, "comment row", "comment rows", "Remove the # from any that hold data.")
    hidden, what = (line for line in sheet.hidden_lines if line > header_line), "hidden or struck out"
    table.warn_of_skipped(hidden, f"row that is {what}", f"rows that are {what}", "Show any that hold data.")
    return table


def _as_remark(row: list[Cell]) -> str:
    return " ".join(dict.fromkeys(str(cell) for cell in row if cell != ""))


def _is_comment(row: list[Cell]) -> bool:
    """Whether a row starts with # and holds no number. With a number it is data: job #103, say."""
    return str(row[0]).startswith("#") and not any(map(holds_data, row))


def _numeric_positions(row: list[Cell]) -> list[int]:
    return [position for position, cell in enumerate(row) if parse_cell(cell)]


def _check_headings_given(table: InputTable) -> None:
    for heading, _ in table.file.columns:
        if not any(reading_called(column, heading) for column in table.columns):
            hint = suggest(heading, (column.heading for column in table.columns))
            raise table.error(f'`columns` names "{shorten(heading)}", which is no heading. {hint}')


def _without_merged_twins(table: InputTable) -> list[Column]:
    """The columns, with no readings for a workbook's column that is merged into the one on its left."""
    columns = table.columns[:1]
    for left, column in pairwise(table.columns):
        is_twin = bool(table.sheet.title) and column.heading == left.heading != ""
        pairs = ((cell_at(row, left.position), cell_at(row, column.position)) for _, row in table.rows)
        is_twin = is_twin and all(cell in ("", left_cell) for left_cell, cell in pairs)
        columns.append(Column(column.position, "", ()) if is_twin else column)
    return columns


def _mend_or_refuse_spilled_rows(table: InputTable) -> None:
    """Refuse rows that spill past the header, unless they are one column with decimal commas."""
    width, skipped = len(table.columns), table.file.skip or ()
    spilled = [line for line, row in table.rows if any(cell != "" for cell in row[width:]) and line not in skipped]
    if spilled and width == 1 and table.sheet.separator == ",":
        table.rows = [(line, [",".join(row).rstrip(",")]) for line, row in table.rows]
    elif spilled and table.sheet.separator:
        fix = f"Check for decimal commas without quotes, or leave it out with {table.how_to_skip(spilled[:1])}."
        raise table.error(f"this row has more cells than the header. {fix}", spilled[0])


def likely_headings(sheets: Sequence[Sheet]) -> list[str]:
    """A guess at the headings where none is known: the row above the first numbers, in the sheet where it is widest."""
    best: list[str] = []
    for sheet in sheets:
        rows = [row for _, row in sheet.rows[:_HEADER_WITHIN]]
        first = next((index for index, row in enumerate(rows) if any(map(holds_data, row))), 1)
        while first > 1 and _is_under_header(rows, first - 1):
            first -= 1
        names = [str(cell) for cell in rows[first - 1] if cell != ""] if rows and first else []
        best = max(best, names, key=len)
    return best


def _is_under_header(rows: list[list[Cell]], index: int) -> bool:
    """Whether a row holds units or a comment, under one that is as wide as the data and so no title."""
    header, row, following = rows[index - 1], rows[index], rows[index + 1 : index + 1 + _ROWS_AHEAD]
    is_wide = all(sum(cell != "" for cell in header) >= sum(cell != "" for cell in data) for data in following[:1])
    return is_wide and (continues_header(header, row, following) or _is_comment(row))
