"""The tables of the kernel for large nets and mixed firing orders: the net is data, and one loop serves any net."""

from typing import NamedTuple

DEGREE = 2  # inputs per entry; a node with more takes several entries
SPARE_ROWS = 3  # after a group's rings: one for entries that are not final, one of zeros, and one of NEVER

# The columns of an entry: (base, mask, lag) of each input and of the cap; whether the entry before is an input too;
# (base, mask) of the node; its row of draws; with forks, the row of its turns and the firings that it keeps; and the
# table of its conversion, counted from 1, or else 0.
PER_INPUT = 3
CONTINUES, BASE, MASK, DRAW, TURN, DEPTH, CONVERSION = (PER_INPUT * (DEGREE + 1) + column for column in range(7))
# The columns of a group's header.
FIRST_ROW, ROWS, ORIGIN_BASE, ORIGIN_MASK = range(4)
# The columns of a pair: the base of the departure's ring and of the arrival's, each before its mask; the row of turns.
LEFT, CAME, PAIR_TURN = 0, 2, 4
ENTRY_COLUMNS, HEADER_COLUMNS, PAIR_COLUMNS = CONVERSION + 1, ORIGIN_MASK + 1, PAIR_TURN + 1


class TableFeatures(NamedTuple):
    """What a net needs of the kernel, which is compiled without the rest."""

    caps: bool
    forks: bool
    recorded: int  # how many of the first pairs have every stay recorded
    converts: bool
