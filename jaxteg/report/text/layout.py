"""A result as sentences and tables, which the terminal and the HTML report each lay out."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from jaxteg.stats.intervals import Estimate

_ROUNDED_DIGITS, _SOLVED_DIGITS = 10, 7  # of a value that only rounding blurs, and of one from a Markov chain
_ROUNDED, _SOLVED = 1e-12, 1e-9  # the half-width of each of those two kinds, as a share of the value
_LOPSIDED = 0.2  # of the half-width: how far the mean may be off the middle of an interval that is given with ±
_PLAIN_SIZES, _PLAIN_PLACES = (1e-4, 1e9), 12  # of a number that is written without an exponent
_GROUPED = 1e4
WIDTH = 100  # of the terminal's lines

_SORTED_ROWS, _SCROLLED_ROWS = 6, 61  # from which a page lets a table be sorted, and scrolls it in a box of its own


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 0  # how many of the first columns are aligned left
    is_ordered: bool = False  # whether the order of its rows has a meaning, so that a page does not offer to sort them
    ends_in_words: bool = False  # whether the last column is aligned left too

    @classmethod
    def of_columns(cls, columns: Iterable[tuple[str, Sequence[str]]], text_columns: int = 0) -> Table:
        """The table of these columns, each of which is a title and its cells."""
        header, cells = zip(*columns, strict=True)
        return cls(header, list(zip(*cells, strict=True)), text_columns)

    def is_text(self, column: int) -> bool:
        return column < self.text_columns or (self.ends_in_words and column == len(self.header) - 1)


Block = str | Table


def number(value: object, digits: int = 8) -> str:
    """A number in up to so many `digits`. From five places on, it has commas between its thousands."""
    if not isinstance(value, float):
        return str(value)
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:{',' * (abs(rounded) >= _GROUPED)}.12g}"


def with_interval(estimate: Estimate) -> str:
    """`mean ± half-width`, or `mean [low, high]` if it is lopsided, to the digits that the width supports."""
    mean, low, high = estimate.mean, estimate.low, estimate.high
    if not math.isfinite(mean):
        return "-"
    half = (high - low) / 2
    if 0 < low < mean and high == math.inf:
        return f"{mean:.4g} [{low:.4g}, ∞]"
    if not math.isfinite(half):
        return f"{mean:.6g} ± ?"
    if half <= _SOLVED * abs(mean):
        return number(float(mean), _ROUNDED_DIGITS if half <= _ROUNDED * abs(mean) else _SOLVED_DIGITS)
    if mean == low == 0:
        return f"0 [0, {high:.2g}]"
    places = 1 - math.floor(math.log10(half))
    size = max(abs(mean), half)
    plain = _PLAIN_SIZES[0] <= size < _PLAIN_SIZES[1] and places <= _PLAIN_PLACES
    form = f".{max(places, 0)}f" if plain else f".{max(places + math.floor(math.log10(size)), 1)}e"
    if abs((high + low) / 2 - mean) > _LOPSIDED * half:
        return f"{mean:{form}} [{low:{form}}, {high:{form}}]"
    return f"{mean:{form}} ± {half:{form if plain else '.1e'}}"


def as_text(blocks: Sequence[Block]) -> str:
    return "\n\n".join(
        "\n".join(
            textwrap.fill(line, WIDTH, break_long_words=False, break_on_hyphens=False) for line in block.split("\n")
        )
        if isinstance(block, str)
        else _table_text(block)
        for block in blocks
    )


def _table_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if table.is_text(index) else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in (table.header, ["-" * width for width in widths], *table.rows)
    ]
    return "\n".join(line.rstrip() for line in lines)


def as_html(blocks: Sequence[Block], sorts: bool = False) -> str:
    """The blocks as HTML. With `sorts`, a long table gets the buttons that a report's script sorts it by."""
    return "\n".join(
        "<p>" + html.escape(block).replace("\n", "<br>") + "</p>"
        if isinstance(block, str)
        else _table_html(block, sorts)
        for block in blocks
    )


def _table_html(table: Table, sorts: bool) -> str:
    left, right = ' style="text-align:left"', ' class="number" style="text-align:right"'
    kinds = [left if table.is_text(column) else right for column in range(len(table.header))]
    has_buttons = sorts and len(table.rows) >= _SORTED_ROWS and not table.is_ordered

    def line(cells: Sequence[str], tag: str, form: str = "{}") -> str:
        marked = (
            f"<{tag}{kind}>{form.format(html.escape(cell))}</{tag}>" for cell, kind in zip(cells, kinds, strict=False)
        )
        return f"<tr>{''.join(marked)}</tr>"

    head = line(table.header, "th", "<button>{}</button>" if has_buttons else "{}")
    body = "".join(line(row, "td") for row in table.rows)
    kind = "table" + " brief" * table.is_ordered + " long" * (len(table.rows) >= _SCROLLED_ROWS)
    return f'<div class="{kind}"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


class Shown:
    """A result that prints as text, and shows as HTML in a notebook."""

    def blocks(self) -> list[Block]:
        """The sentences and tables that are printed."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self.blocks())

    def _repr_html_(self) -> str:
        return as_html(self.blocks())
