"""Tells rows of sums and notes from data, by their words, their numbers and their place.

No one sign is proof: a station may be called Bottleneck, and 10, 20, 30 is a fine line. A row is left out only if its
words say so. Where the other signs agree without them, the user is asked; and one sign alone gets a warning.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxteg.formats.tables.quantities import WITH_MARK, digits, figure_in, holds_data, with_point
from jaxteg.formats.tables.sheet import Cell, Row, cell_at

_SUM_WORDS = "(?:sub)?totals?|sums?|average|mean|avg|summe|gesamt|σ"
_IS_SUM = re.compile(rf"\W*(?:(?:grand|sub|line|overall)\W+)?(?:{_SUM_WORDS})\W*", re.IGNORECASE)
_HINTS_AT_SUM = re.compile(
    rf"\b(?:{_SUM_WORDS}|takt\w*|target|median|notes?)\b|^(?:bottleneck|min|max|minimum|maximum|count|sd|std ?dev)\W*$",
    re.IGNORECASE,
)
_SENTENCE_WORDS = 4  # from which a lone cell is a footnote
_FOOT_ROWS = 4  # the most that a block under the data is taken to have
_CLEAR_ROWS, _CLEAR_DIGITS = 4, 3  # a sum of so many rows, or with so many digits, is no accident
_SMALL_TABLE = 2000  # rows, up to which a subtotal is looked for anywhere


class Verdict(Enum):
    NO_DATA = auto()
    ASK = auto()
    WARN = auto()


class _Match(NamedTuple):
    """How a row's numbers follow from those of other rows."""

    is_sum: bool = False  # or a mean
    is_clear: bool = False
    is_extreme: bool = False  # their least or greatest


def summary_rows(rows: list[Row], blank_lines: Collection[int], are_designs: bool) -> Iterator[tuple[int, Verdict]]:
    """The lines that may hold no data. Designs have names and numbers of any kind, so it takes more to doubt one."""
    footnotes = {line for line, row in rows if _is_footnote(row)}
    yield from ((line, Verdict.NO_DATA) for line in footnotes)
    rows = [(line, row) for line, row in rows if line not in footnotes]
    labels = [
        next((cell for cell in row if type(cell) is str and cell and not holds_data(cell)), "") for _, row in rows
    ]
    uses, numbers, is_data = Counter(labels), _numbers(rows), np.ones(len(rows), bool)
    is_labelled = 2 * uses[""] < len(rows)
    set_apart = _set_apart(rows, blank_lines) | ({labels.index("")} if is_labelled and uses[""] == 1 else set())
    for index, label in enumerate(labels):
        says_sum = bool(label and _IS_SUM.fullmatch(label))
        has_words = says_sum or bool(label and uses[label] == 1 and _HINTS_AT_SUM.search(label))
        is_apart, is_last = index in set_apart, index == len(rows) - 1
        is_foot = index >= len(rows) - _FOOT_ROWS
        if not (has_words or is_apart or is_foot or (is_labelled and len(rows) <= _SMALL_TABLE)):
            continue
        match = _match(numbers, index, is_data)
        follows = match.is_clear or ((match.is_sum or match.is_extreme) and (is_labelled or has_words))
        if (says_sum and not are_designs) or (has_words and (match.is_clear or is_apart or (says_sum and follows))):
            is_data[index] = False
            yield rows[index][0], Verdict.NO_DATA
        elif are_designs:
            yield from [(rows[index][0], Verdict.ASK)] * (says_sum and is_last)
        elif (follows and (has_words or is_apart)) or (match.is_clear and is_foot):
            is_data[index] = False
            yield rows[index][0], Verdict.ASK
        elif has_words or (is_labelled and (match.is_clear or is_apart or (match.is_sum and is_last))):
            yield rows[index][0], Verdict.WARN


def _is_footnote(row: list[Cell]) -> bool:
    first = next(cell for cell in row if cell != "")
    is_alone = isinstance(first, str) and all(cell in ("", first) for cell in row)
    return is_alone and (first.startswith("*") or len(first.split()) >= _SENTENCE_WORDS) and not holds_data(first)


def _set_apart(rows: list[Row], blank_lines: Collection[int]) -> set[int]:
    """The last few rows, if they follow a blank line and the rows before them do not."""
    starts = [index for index, (line, _) in enumerate(rows) if index and line - 1 in blank_lines]
    return set(range(starts[0], len(rows))) if starts and 1 < starts[0] >= len(rows) - _FOOT_ROWS else set()


def _numbers(rows: list[Row]) -> np.ndarray:
    """Of shape (rows, columns), with NaN where there is none. Times are in seconds if their cells have a unit."""
    texts = (digits(cell) for _, row in rows[:100] for cell in row if isinstance(cell, str))
    mark = "," if any(text and not WITH_MARK["."].fullmatch(text) for text in texts) else "."

    def number(cell: Cell) -> float:
        if (figure := figure_in(cell)) is None:
            return np.nan
        if isinstance(value := figure.number, str):
            value = float(with_point(value, mark)) if WITH_MARK[mark].fullmatch(value) else np.nan
        return value * (figure.scale.unit.size("s") if figure.scale and figure.scale.unit else 1)

    width = max((len(row) for _, row in rows), default=1)
    return np.array([[number(cell_at(row, at)) for at in range(width)] for _, row in rows]).reshape(-1, width)


def _match(numbers: np.ndarray, index: int, is_data: np.ndarray) -> _Match:
    """Against all the data above the row, or that since the last sum. The first row is held against those below."""
    since = np.flatnonzero(~is_data[:index]).max(initial=-1) + 1
    blocks = (numbers[:index][is_data[:index]], numbers[since:index]) if index else (numbers[1:],)
    return max(_match_with(numbers[index], block) for block in blocks)


def _match_with(row: np.ndarray, block: np.ndarray) -> _Match:
    """More than half of the row's numbers must follow from the block."""
    matches = []
    for value, column in zip(row[np.isfinite(row)].tolist(), block.T[np.isfinite(row)], strict=True):
        column = column[np.isfinite(column)]
        if np.count_nonzero(column) < 2:
            matches.append(_Match())
            continue
        figures, places = len(f"{value:.12g}".replace(".", "").strip("0")), _decimals(value)
        rounding, varies = 0.5 * 10.0**-places if places else 0, bool(np.ptp(column))
        is_total = bool(np.isclose(column.sum(), value, 1e-9, rounding))
        is_mean = varies and bool(np.isclose(column.mean(), value, 1e-9, rounding))
        is_clear = is_total and (figures >= _CLEAR_DIGITS or len(column) >= _CLEAR_ROWS)
        is_clear |= is_mean and places > max(map(_decimals, column[:_SMALL_TABLE])) and figures > _CLEAR_DIGITS
        matches.append(_Match(is_total or is_mean, is_clear, varies and value in (column.min(), column.max())))
    is_most = 2 * sum(map(any, matches)) > len(matches)
    return _Match(*map(any, zip(*matches, strict=True))) if is_most else _Match()


def _decimals(value: float) -> int:
    return len(np.format_float_positional(value, precision=12).partition(".")[2].rstrip("0"))
