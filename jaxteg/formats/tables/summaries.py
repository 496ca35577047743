"""Tells rows of sums and notes from data, by their words, their numbers and their place.

No one sign is proof: a station may be called Bottleneck, and 10, 20, 30 is a fine line. A row is left out only if its
words say so. Where the other signs agree without them, the user is asked; and one sign alone gets a warning.
"""

import re
from collections import Counter
from enum import Enum, IntEnum, auto
from typing import Literal, NamedTuple

import numpy as np

from jaxteg.formats.tables.quantities import holds_data, parse_cell
from jaxteg.formats.tables.sheet import Cell, cell_at
from jaxteg.formats.tables.table import InputTable
from jaxteg.model.errors import shorten

RowKind = Literal["station", "design", "value", "step", "order", "changeover"]

_MEASURED = ("station", "value")  # other rows hold serial numbers and counts, which may add up by chance
_SUMS = "(?:sub)?totals?|sums?|average|mean|avg|summe|gesamt"
_STATISTICS = "bottleneck|min|max|minimum|maximum|median|range|count|sd|std ?dev|target(?: cycle)?(?: time)?"
_IS_SUM = re.compile(
    rf"\W*(?:(?:grand|sub|line|overall|customer)\W+)?(?:{_SUMS}|[σø]|takt(?: ?time)?)\W*", re.IGNORECASE
)
_MAY_BE_SUM = re.compile(rf"\b(?:{_SUMS}|takt(?! ?[0-9])\w*)\b|^(?:{_STATISTICS})\W*$|^notes?(?::|$)", re.IGNORECASE)
_SENTENCE_WORDS = 4  # a lone cell with at least this many words is a footnote
_FOOT_ROWS = 8  # the most rows that a block of sums under the data is taken to have
_CLEAR_ROWS, _CLEAR_DIGITS = 4, 3  # a sum of this many rows, or with this many digits, is no accident
_SMALL_TABLE = 300  # rows, up to which a subtotal without its words is looked for anywhere


class Verdict(Enum):
    DATA = auto()
    WARN = auto()
    REFUSE = auto()
    LEAVE_OUT = auto()


class Match(IntEnum):
    """How a row's numbers follow from those above, from the weakest sign to the strongest."""

    NONE = auto()
    MEAN_OR_EXTREME = auto()
    SUM = auto()
    CLEAR = auto()  # a sum or a mean that is unlikely to be chance


class Signs(NamedTuple):
    """The evidence that one row is a sum or a note, and not data."""

    says_sum: bool  # its label is only a word such as Total
    has_words: bool  # its label has such a word, or is that of a statistic
    match: Match
    is_apart: bool  # from the data, by a blank line or by its shape
    is_past_total: bool  # a grand total stands above it
    is_last: bool
    is_named: bool  # whether the table's rows have names

    def verdict(self) -> Verdict:
        is_clear = self.match is Match.CLEAR
        if self.says_sum or (self.has_words and (is_clear or self.is_apart or self.is_past_total)):
            return Verdict.LEAVE_OUT
        if (self.match > Match.NONE and (self.has_words or self.is_apart)) or (is_clear and self.is_last):
            return Verdict.REFUSE
        by_numbers = self.is_named and (is_clear or (self.match is Match.SUM and self.is_last))
        by_place = self.is_apart or self.is_past_total
        return Verdict.WARN if self.has_words or by_place or by_numbers else Verdict.DATA

    def verdict_on_design(self) -> Verdict:
        """The verdict in a table of designs, where any name or number may be data, so doubt takes more evidence."""
        if self.has_words and self.is_apart:
            return Verdict.LEAVE_OUT
        if self.says_sum and self.match >= Match.SUM:
            return Verdict.REFUSE
        return Verdict.WARN if self.says_sum and (self.is_last or self.match > Match.NONE) else Verdict.DATA


def leave_out_summaries(table: InputTable, kind: RowKind) -> None:
    """Take out the rows that the key `skip` lists, or else those that are clearly sums or notes."""
    rows = dict(table.rows)
    if table.file.skip is None:
        _settle(table, _verdicts(table, kind), kind)
    else:
        table.summary_lines = set(table.file.skip)
    if strangers := table.summary_lines - rows.keys() - set(table.sheet.hidden_lines):
        raise table.error("`skip` names this line, but it is no row of the table. Correct the number.", min(strangers))
    table.remarks += [cell for line in table.summary_lines for cell in rows.get(line, ()) if isinstance(cell, str)]
    table.rows = [(line, row) for line, row in table.rows if line not in table.summary_lines]


def _settle(table: InputTable, verdicts: dict[int, Verdict], kind: RowKind) -> None:
    """Act on the verdicts: record the lines to leave out, and raise or warn at the first doubtful one."""
    table.summary_lines = {line for line, verdict in verdicts.items() if verdict is Verdict.LEAVE_OUT}
    doubtful = sorted(line for line, verdict in verdicts.items() if verdict in (Verdict.REFUSE, Verdict.WARN))
    if doubtful:
        first = next((line for line in doubtful if verdicts[line] is Verdict.REFUSE), doubtful[0])
        row = dict(table.rows)[first]
        label = _label(row) or " ".join(str(cell) for cell in row if cell != "")
        doubt = "seems to sum up the others" if _IS_SUM.fullmatch(label) else "may be a sum or a note"
        cause, them = f'the row "{shorten(label, 40)}" {doubt}', "it"
        if len(doubtful) > 1:
            cause, them = f"{cause}, like {len(doubtful) - 1} more", "them"
        fix = f"To leave {them} out, write {table.how_to_skip(doubtful)}; to keep {them}, {table.how_to_skip([])}."
        if verdicts[first] is Verdict.REFUSE:
            raise table.error(f"{cause}. {fix}", first)
        table.warn(f"{cause}, but was read as data. {fix}", first)
    advice = f"Sums and notes are left out. To choose the rows yourself, write {table.how_to_skip([])}."
    table.warn_of_skipped(table.summary_lines, f"row that is no {kind}", f"rows that are no {kind}s", advice)


def _verdicts(table: InputTable, kind: RowKind) -> dict[int, Verdict]:
    """Judge each line that shows any sign, from the top down. Rows found to be no data do not count in later sums."""
    verdicts = {line: Verdict.LEAVE_OUT for line, row in table.rows if _is_note(table, row, kind)}
    lines = [line for line, _ in table.rows if line not in verdicts]
    rows = [row for line, row in table.rows if line not in verdicts]
    labels, numbers = list(map(_label, rows)), _numbers(rows, (table.decimal_marks() or ["."])[0])
    is_named, worded = 2 * labels.count("") < len(rows), _with_words(labels)
    foot = max(len(rows) - _FOOT_ROWS, 2)  # where sums at the end may begin
    apart = _after_blank_line([line - 1 in table.sheet.blank_lines for line in lines], foot)
    apart = {index for index in apart if is_named or labels[index]} | _of_another_shape(rows, foot)
    if is_named and labels.count("") == 1 and not labels[-1]:
        apart.add(len(rows) - 1)
    is_data, is_past_total = np.ones(len(rows), bool), False

    for index, label in enumerate(labels):
        says_sum = bool(label and _IS_SUM.fullmatch(label))
        has_words = says_sum or label in worded
        if not (has_words or index >= foot or (is_named and len(rows) <= _SMALL_TABLE)):
            continue
        match = _match(numbers, index, is_data) if index or has_words else Match.NONE
        signs = Signs(says_sum, has_words, match, index in apart, is_past_total, index == len(rows) - 1, is_named)
        verdict = verdicts[lines[index]] = signs.verdict() if kind in _MEASURED else signs.verdict_on_design()
        is_first_sum = verdict is Verdict.LEAVE_OUT and bool(is_data.all())
        is_past_total |= is_first_sum and index >= foot and _ends_data(label)
        is_data[index] = verdict in (Verdict.DATA, Verdict.WARN)
    return verdicts


def _label(row: list[Cell]) -> str:
    """A row's name: its text before the first number past column 1. Later text counts only if it is Total or Sum."""
    figures = [position for position, cell in enumerate(row) if holds_data(cell)]
    end = next((position for position in figures if position), 0 if figures else len(row))
    texts = [cell for cell in row[:end] if isinstance(cell, str) and cell and not holds_data(cell)]
    totals = [cell for cell in row[end:] if isinstance(cell, str) and cell.casefold() in ("total", "sum")]
    return next(filter(_IS_SUM.fullmatch, [*texts, *totals]), texts[-1] if texts else "")


def _with_words(labels: list[str]) -> set[str]:
    """The labels with a word such as Total or Max. A repeated label does not count; none does if every row has one."""
    worded = {label for label, uses in Counter(labels).items() if uses == 1 and _MAY_BE_SUM.search(label)}
    return worded if len(worded) < len(labels) else set()


def _ends_data(label: str) -> bool:
    """Whether the label is that of a grand total or a mean, which no data follows. Data may follow a subtotal."""
    return bool(_IS_SUM.fullmatch(label)) and "sub" not in label.casefold()


def _is_note(table: InputTable, row: list[Cell], kind: RowKind) -> bool:
    """Whether a row is a footnote, or the title of a section that is merged across a workbook's table."""
    first, *others = (cell for cell in row if cell != "")
    if not isinstance(first, str) or any(cell != first for cell in others) or holds_data(first):
        return False
    is_sentence = first.startswith("*") or len(first.split()) >= _SENTENCE_WORDS
    if kind == "design":  # its choices may be any text
        return is_sentence and len(table.columns) > 1
    return is_sentence or (len(others) > 1 and bool(table.sheet.title))


def _after_blank_line(follows_blank: list[bool], foot: int) -> set[int]:
    """The indices of the rows after the first blank line, if that lies at the foot of the table."""
    start = next((index for index, is_after in enumerate(follows_blank) if index and is_after), 0)
    return set(range(start, len(follows_blank))) if start >= foot else set()


def _of_another_shape(rows: list[list[Cell]], foot: int) -> set[int]:
    """The last rows, if they begin with words where all rows above begin with a running number or a date."""
    index = len(rows)
    while index > foot and isinstance(first := rows[index - 1][0], str) and first and not re.search("[0-9]", first):
        index -= 1
    above = rows[:index][-_SMALL_TABLE:]
    is_numbered = all(len(row) > 1 and re.fullmatch(r"[0-9][-0-9./: ]*", str(row[0])) for row in above)
    return set(range(index, len(rows))) if is_numbered else set()


def _numbers(rows: list[list[Cell]], decimal_mark: str) -> np.ndarray:
    """The cells' numbers, of shape (rows, columns), with NaN for other cells. Times with a unit are in seconds."""

    def number(cell: Cell) -> float:
        if (parsed := parse_cell(cell)) is None:
            return np.nan
        return parsed.value(decimal_mark) * (parsed.unit.size("s") if parsed.unit and parsed.unit.power == 1 else 1)

    width = max(map(len, rows), default=1)
    return np.array([[number(cell_at(row, at)) for at in range(width)] for row in rows]).reshape(-1, width)


def _match(numbers: np.ndarray, index: int, is_data: np.ndarray) -> Match:
    """How well a row sums up all data above, or the data since the last sum. Row 0 is held against all below."""
    since = np.flatnonzero(~is_data[:index]).max(initial=-1) + 1
    blocks = [numbers[:index][is_data[:index]] if index else numbers[1:]] + [numbers[since:index]] * bool(since)
    return max(_match_with_block(numbers[index], block) for block in blocks)


def _match_with_block(row: np.ndarray, block: np.ndarray) -> Match:
    """The row's strongest match with a column of the block, provided that over half of its numbers match at all."""
    filled = np.flatnonzero(np.isfinite(row))
    matches = [_match_with_column(float(row[at]), block[np.isfinite(block[:, at]), at]) for at in filled]
    return max(matches) if 2 * matches.count(Match.NONE) < len(matches) else Match.NONE


def _match_with_column(value: float, column: np.ndarray) -> Match:
    if np.count_nonzero(column) < 2:
        return Match.NONE
    places, digits = _decimals(value), len(f"{value:.12g}".replace(".", "").strip("0"))
    rounding = 0.5 * 10.0**-places * (places > 0 or digits >= _CLEAR_DIGITS) + 1e-9 * abs(value)
    if abs(column.sum() - value) <= rounding:
        return Match.CLEAR if digits >= _CLEAR_DIGITS or len(column) >= _CLEAR_ROWS else Match.SUM
    if not np.ptp(column):
        return Match.NONE
    if abs(column.mean() - value) <= rounding:
        is_clear = digits > _CLEAR_DIGITS and places > max(map(_decimals, column[:_SMALL_TABLE]))
        return Match.CLEAR if is_clear else Match.MEAN_OR_EXTREME
    return Match.MEAN_OR_EXTREME if value in (column.min(), column.max()) else Match.NONE


def _decimals(value: float) -> int:
    return len(np.format_float_positional(value, precision=12).partition(".")[2].rstrip("0"))
