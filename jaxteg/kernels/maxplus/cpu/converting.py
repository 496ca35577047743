"""A conversion between working times as machine code.

A node's times stay in one piece of its table for many steps. So each lane keeps its piece, and the usual step only
checks the limits and applies a slope and an intercept. A lane that has left its piece searches the table by itself.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxteg.kernels.maxplus.conversion_tables import BEGIN, COLUMNS, INTERCEPT, SLOPE
from jaxteg.runtime.assembler import WORD, Function, Value, VectorType, aligned_zeros

# The rows of working space for one conversion.
_LOW, _HIGH, _SLOPE, _INTERCEPT, _TIMES, KEPT_ROWS = range(6)


def converter_arguments(tables: np.ndarray, nodes: int, lanes: int) -> dict[str, np.ndarray | int]:
    """What a kernel with this many `nodes` and `lanes` is called with. Conversions are always in float64."""
    levels, pieces = tables.shape[2].bit_length() - 1, aligned_zeros((nodes, KEPT_ROWS, lanes), "float64")
    return {"conversions": tables, "table_levels": levels, "pieces": pieces}


class Converter(NamedTuple):
    """Writes the conversions of one function. Each takes a number for its table, and another for its working space."""

    code: Function
    kind: VectorType
    tables: Value
    table_levels: Value  # a table has 2 to the power of this many rows
    kept: Value  # working space

    def _row(self, node: Value | int, row: int) -> Value:
        return self.kept + (node * KEPT_ROWS + row) * self.kind.bytes

    def forget(self, node: Value | int) -> None:
        """Have every lane search the table next time, since its piece is that of other times."""
        self.code.store(self.code.constant(self.kind, -math.inf), self._row(node, _HIGH))

    def converted(self, table: Value | int, node: Value | int, times: Value) -> Value:
        low, high, slope, intercept = (self.code.load(self.kind, self._row(node, row)) for row in range(_TIMES))
        return self.code.mended(
            times * slope + intercept, (low, times, high), partial(self._search, table, node, times)
        )

    def _search(self, table: Value | int, node: Value | int, times: Value, lane: Value) -> Value:
        """Keep the lane's piece, and give its converted time. Read back in a vector, that would stall."""
        code, number = self.code, VectorType(self.kind.element)
        rows = code.constant(WORD, 1) << self.table_levels

        def cell(piece: Value, column: int) -> Value:
            return code.load(number, self.tables + (rows * (table * COLUMNS + column) + piece) * number.bytes)

        def halve(level: Value, found: list[Value]) -> list[Value]:
            later = found[0] + (rows >> (level + 1))
            return [code.if_less(cell(later, BEGIN), phase, later, found[0])]

        code.store(times, self._row(node, _TIMES))
        time, period = code.load(number, self._row(node, _TIMES) + lane * number.bytes), cell(rows - 1, BEGIN)
        start = code.floor(time / period) * period
        phase = code.minimum(time - start, period)
        (piece,) = code.repeat(self.table_levels, halve, [code.constant(WORD, 0)])
        slope = cell(piece, SLOPE)
        intercept = start + cell(piece, INTERCEPT) - slope * start
        low, high = start + cell(piece, BEGIN), start + cell(piece + 1, BEGIN)
        for row, value in {_LOW: low, _HIGH: high, _SLOPE: slope, _INTERCEPT: intercept}.items():
            code.store(value, self._row(node, row) + lane * number.bytes)
        return time * slope + intercept
