"""The product of a part, and the case of a delay that goes with it, for the back ends that draw without parts.

`events/compiled/parts/draws.py` finds the same products from the same stream.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxteg.kernels.random import variates
from jaxteg.kernels.random.streams import Key, named_key
from jaxteg.kernels.random.variates import Arithmetic, Bits, Number, Table

if TYPE_CHECKING:
    from jaxteg.kernels.random.samplers import Sampler


class MixTables(NamedTuple):
    """The `shape` of a sampler of the family `mix` or `sequence`. A row is a product's share, or a lot."""

    sums: Table  # by row: the running sum of the shares, or of the lots' sizes
    products: Table  # by row
    cases: Table  # by product, or by the product before and then the product: a position among the groups' cases
    ahead: Number  # the parts that come before the source's first
    count: Number  # of products
    setting: tuple[Number, ...]  # for changeovers, the product before the first


def product_stream(source: str) -> str:
    """The name of the lottery that gives a source's parts their products."""
    return f"{source}\0product"


def lottery_key(key: Key, stream: str) -> Key:
    return named_key(key, f"{stream}\0choice")


def product_at(
    xp: Arithmetic,
    floor: Callable[[Number], Number],
    bits_at: Callable[[Number], Bits],
    tables: MixTables,
    rows: int,
    part: Number,
    is_sequence: bool,
) -> Number:
    """The product of the source's part with this number. A sequence begins at a random part of its round."""
    total = tables.sums[rows - 1]
    point = total * variates.uniform(xp, bits_at(xp.uint32(0 if is_sequence else part)))
    if is_sequence:
        position = floor(point) + part + 0.5
        point = position - floor(position / total) * total
    low: Number = 0
    while rows > 1:
        half = rows // 2
        low, rows = xp.where(tables.sums[low + half - 1] < point, low + half, low), rows - half
    return tables.products[low]


def with_numbers(combine: Callable[..., Any], first: Sampler, *others: Sampler) -> Sampler:
    """The sampler whose every number is `combine` of those of some samplers of one form, with the first's keys."""
    terms = []
    for same in zip(first.terms, *(other.terms for other in others), strict=True):
        shape = tuple(map(combine, *(term.shape for term in same)))
        parts = tuple(with_numbers(combine, *alike) for alike in zip(*(term.parts for term in same), strict=True))
        terms.append(replace(same[0], scale=combine(*(term.scale for term in same)), shape=shape, parts=parts))
    return replace(first, shift=combine(first.shift, *(other.shift for other in others)), terms=tuple(terms))
