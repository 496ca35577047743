"""Finds a table in a file as people save it: its sheet, its header, and the rows that hold data."""

from collections.abc import Callable, Sequence
from typing import Literal

from jaxteg.formats.tables.headings import Column, continues_header, readings, renamed
from jaxteg.formats.tables.quantities import figure_in, holds_data
from jaxteg.formats.tables.sheet import Cell, Sheet, cell_at, folded
from jaxteg.formats.tables.summaries import Verdict, summary_rows
from jaxteg.formats.tables.table import Table
from jaxteg.model.errors import InputError, listing, shorten, suggest
from jaxteg.model.table_file import TableFile

Score = Callable[[list[Column]], int]  # how many of the columns that are looked for are among these readings

Kind = Literal["station", "design", "value"]  # what a row holds

IGNORE = "ignore"  # as a meaning in `columns`
_HEADER_WITHIN = 50  # rows


def sheets_to_read(sheets: Sequence[Sheet], file: TableFile, where: str) -> list[Sheet]:
    """The one that is named, or else those that can be seen."""
    if file.sheet is None:
        return [sheet for sheet in sheets if not sheet.is_hidden]
    titles = [sheet.title for sheet in sheets if sheet.title]
    if not titles:
        raise InputError("only a workbook has sheets. Leave `sheet` out.", where)
    if not (named := [sheet for sheet in sheets if folded(sheet.title) == folded(file.sheet)]):
        raise InputError(f'there is no sheet "{shorten(file.sheet)}". {suggest(file.sheet, titles)}', where)
    return named


def find_table(sheets: Sequence[Sheet], file: TableFile, where: str, score: Score, kind: Kind) -> Table | None:
    """The table under the header with the highest `score`, unless that is 0."""
    found = [(*best, sheet) for sheet in sheets_to_read(sheets, file, where) if (best := _header(sheet, file, score))]
    hidden = [sheet.title for sheet in sheets if sheet.is_hidden and not file.sheet and _header(sheet, file, score)]
    if not found and hidden:
        fix = file.spelling("sheet", hidden[0])
        raise InputError(
            f'only the hidden sheet "{shorten(hidden[0])}" has such columns. To read it, write {fix}.', where
        )
    if not found:
        return None
    found.sort(key=lambda candidate: -candidate[0])
    (most, index, sheet), rivals = found[0], [rival for rival in found[1:] if rival[2].title]
    if rivals and rivals[0][0] == most:
        titles, fix = (
            listing(rival[2].title for rival in found if rival[0] == most),
            file.spelling("sheet", sheet.title),
        )
        raise InputError(f"several sheets have these columns ({titles}). Choose one, as in {fix}.", where)
    table = _table(sheet, index, file)
    for title, state in [(rival[2].title, "") for rival in rivals] + [(title, "hidden ") for title in hidden]:
        text = f'the {state}sheet "{shorten(title)}" has such columns too, and was left out'
        table.warn(table.header_line, f"{text}. To choose, write {file.spelling('sheet', sheet.title)}.")
    _join_decimal_commas(table)
    _check_columns(table)
    _leave_out_summaries(table, kind)
    return table


def _header(sheet: Sheet, file: TableFile, score: Score) -> tuple[int, int] | None:
    """The score and the row of the best one. A title may repeat a column's name, so the widest row is preferred."""
    ranks = []
    for index, (_, row) in enumerate(sheet.rows[:_HEADER_WITHIN]):
        whole, alone = (_columns(*rows, file) for rows in (_header_rows(sheet, index), ([], row, [])))
        scores = (score([way for ways in columns for way in ways]) for columns in (whole, alone))
        ranks.append((*scores, not any(map(holds_data, row)), len({str(cell) for cell in row} - {""}), -index))
    return (max(ranks)[0], -max(ranks)[-1]) if ranks and max(ranks)[0] else None


def _header_rows(sheet: Sheet, index: int) -> tuple[list[Cell], list[Cell], list[Cell]]:
    """The groups above this row, the row, and the units under it. The first and the last may be empty."""
    (line, main), near = sheet.rows[index], [row for _, row in sheet.rows[index + 1 : index + 3]] + [[], []]
    above = sheet.rows[index - 1][1] if index and line - 1 not in sheet.blank_lines else []
    above = [] if any(map(holds_data, [*above, *main])) else above
    return above, main, near[0] if continues_header(main, *near[:2]) else []


def _columns(above: list[Cell], main: list[Cell], below: list[Cell], file: TableFile) -> list[list[Column]]:
    columns = []
    for position in range(max(len(main), len(below))):
        ways = list(readings(position, *(cell_at(row, position) for row in (above, main, below))))
        given = (renamed(ways, heading, meaning) for heading, meaning in file.columns)
        columns.append([column for column in given if column][:1] or ways)
    return columns


def _table(sheet: Sheet, index: int, file: TableFile) -> Table:
    above, main, below = _header_rows(sheet, index)
    line, titles = sheet.rows[index][0], sheet.rows[:index]
    rows = [(n, row) for n, row in sheet.rows[index + 1 :] if row not in (above, main, below)]  # a header may repeat
    comments = {n: row for n, row in rows if _is_comment(row)}
    table = Table(
        file, sheet, line, _columns(above, main, below, file), [row for row in rows if row[0] not in comments]
    )
    table.remarks = [str(cell) for row in (*dict(titles).values(), *comments.values()) for cell in row if cell != ""]
    strays = [
        n for n, row in titles if table.rows and [] != _numeric_positions(row) == _numeric_positions(table.rows[0][1])
    ]
    where = "of numbers above the header"
    table.warn_of_skipped(strays, f"row {where}", f"rows {where}", "Move any data below the header.")
    table.warn_of_skipped(comments, "comment row", "comment rows", "Remove the # from any that hold data.")
    hidden, what = (n for n in sheet.hidden_lines if n > line), "hidden or struck out"
    table.warn_of_skipped(hidden, f"row that is {what}", f"rows that are {what}", "Show any that hold data.")
    return table


def _is_comment(row: list[Cell]) -> bool:
    """A row that starts with # and has a number in it is data: job #103, say."""
    return str(row[0]).startswith("#") and not any(map(holds_data, row))


def _numeric_positions(row: list[Cell]) -> list[int]:
    return [position for position, cell in enumerate(row) if figure_in(cell)]


def _join_decimal_commas(table: Table) -> None:
    """Refuse rows that spill past the header, unless they are one column with decimal commas."""
    width, skipped = len(table.columns), table.file.skip or ()
    spilled = [line for line, row in table.rows if any(cell != "" for cell in row[width:]) and line not in skipped]
    if spilled and width == 1 and table.sheet.separator == ",":
        table.rows = [(line, [",".join(row).rstrip(",")]) for line, row in table.rows]
    elif spilled and table.sheet.separator:
        raise table.error(
            spilled[0], "this row has more cells than the header. Check for decimal commas without quotes."
        )


def _check_columns(table: Table) -> None:
    """Each heading in `columns` must be there. A column that only widens a merged one is dropped."""
    as_written = _columns(*_header_rows(table.sheet, _index_of(table)), table.file._replace(columns=()))
    for heading, meaning in table.file.columns:
        if not any(renamed(ways, heading, meaning) for ways in as_written):
            hint = suggest(heading, (ways[-1].text for ways in as_written))
            raise table.error(table.header_line, f'`columns` names "{shorten(heading)}", which is no heading. {hint}')
    for position in range(1, len(table.columns) if table.sheet.title else 0):
        is_alike = as_written[position][-1].text == as_written[position - 1][-1].text != ""
        if is_alike and all(cell_at(row, position) in ("", cell_at(row, position - 1)) for _, row in table.rows):
            table.columns[position] = [Column(position, "", IGNORE, is_given=True)]


def _index_of(table: Table) -> int:
    return next(index for index, (line, _) in enumerate(table.sheet.rows) if line == table.header_line)


def _leave_out_summaries(table: Table, kind: Kind) -> None:
    """Those that `skip` lists, or else those that are clearly sums or notes."""
    cells = dict(table.rows)
    left_out = _recognised_summaries(table, kind) if table.file.skip is None else set(table.file.skip)
    for line in sorted(left_out - cells.keys()):
        raise table.error(line, "`skip` names this line, but it is no row of the table. Correct the number.")
    table.remarks += [cell for line in left_out for cell in cells[line] if isinstance(cell, str)]
    table.rows = [(line, row) for line, row in table.rows if line not in left_out]


def _recognised_summaries(table: Table, kind: Kind) -> set[int]:
    def skipping(lines: set[int]) -> str:
        return table.file.spelling("skip", sorted(lines))

    verdicts, cells = dict(summary_rows(table.rows, table.sheet.blank_lines, kind == "design")), dict(table.rows)
    clear = {line for line, verdict in verdicts.items() if verdict is Verdict.NO_DATA}
    for line in sorted(verdicts.keys() - clear):
        row = shorten(" ".join(str(cell) for cell in cells[line] if cell != ""), 40)
        fix = f"To leave it out, write {skipping(clear | {line})}; to keep it, {skipping(clear)}."
        if verdicts[line] is Verdict.ASK:
            raise table.error(line, f'the row "{row}" may be a sum or a note. {fix}')
        table.warn(line, f'the row "{row}" may be a sum or a note, but was read as data. {fix}')
    advice = f"Sums and notes are left out. To choose the rows yourself, write {skipping(clear)}."
    table.warn_of_skipped(clear, f"row that is no {kind}", f"rows that are no {kind}s", advice)
    return clear


def likely_headings(sheets: Sequence[Sheet]) -> list[str]:
    """For a file in which no known heading was found: the row above the first numbers, in the split that gives most."""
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
    header, row, data = rows[index - 1], rows[index], rows[min(index + 1, len(rows) - 1)]
    is_wide = sum(cell != "" for cell in header) >= sum(cell != "" for cell in data)
    return is_wide and (continues_header(header, row, data) or _is_comment(row))
