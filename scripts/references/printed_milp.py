"""The MILP of a G/G/m queue as Zhang, Alfieri and Matta print it, with only the corrections that make it feasible."""

import itertools
from collections.abc import Sequence

from jaxteg.analysis.linear_program import LinearProgram


def printed_queue(gaps: Sequence[float], services: Sequence[float], servers: int) -> LinearProgram:
    """Minimises the sum of the clock values. Each binary says "in this very iteration", and one M serves all rows."""
    lp, n = LinearProgram(), len(gaps)
    steps, big = range(2 * n), sum(gaps) + sum(services) + 2 * n
    clock = [lp.column(f"clock{k}", 0, big * (k > 0)) for k in range(2 * n + 1)]
    lp.cost = dict.fromkeys(clock, 1.0)
    # x[t][i][k]: firing i of transition t starts in iteration k. w[t][i][k]: it finishes there.
    x, w = (
        [[[lp.column(f"{v}{t}_{i}_{k}", 0, 1, True) for k in steps] for i in range(n)] for t in (0, 1)] for v in "xw"
    )
    # place: its first tokens, the transition that takes from it, and the one that gives to it
    places = [(n, 0, None), (1, 0, 0), (0, 1, 0), (servers, 1, 1)]

    def row(group: str, terms: list[tuple[int, float]], **ends: float) -> None:
        lp.row(f"{group}_{len(lp.rows)}", terms, **ends)

    for (t, delays), i in itertools.product(enumerate((gaps, services)), range(n)):
        start, delay = lp.column(f"start{t}_{i}", 0, big), delays[i]
        for k in steps:
            row("A1", [(start, 1), (clock[k + 1], -1), (w[t][i][k], -big)], low=-big - delay)
            row("A2", [(start, 1), (clock[k + 1], -1), (w[t][i][k], big)], high=big - delay)
            row("B1", [(start, 1), (clock[k], -1), (x[t][i][k], -big)], low=-big)
            row("B2", [(start, 1), (clock[k], -1), (x[t][i][k], big)], high=big)
        row("A3", [(v, 1) for v in w[t][i]], high=1)
        row("B7", [(v, 1) for v in x[t][i]], high=1)
        row("C1", [(v, 1) for v in x[t][i]] + [(v, -1) for v in w[t][i]], low=0)
        row("C3", [(w[t][i][k], k - big) for k in steps] + [(x[t][i][k], -k) for k in steps], low=-big)
        if i:
            row("C4", [(x[t][i][k], k - big) for k in steps] + [(x[t][i - 1][k], -k) for k in steps], low=1 - big)
    for k in steps:
        row("A4", [(firing[k], 1) for t in (0, 1) for firing in w[t]], low=1, high=1)
        row("A6", [(clock[k + 1], 1), (clock[k], -1)], low=0)
        for t in (0, 1):
            starts, reasons = [(firing[k], 1.0) for firing in x[t]], []
            for p, (first, _, giver) in ((p, place) for p, place in enumerate(places) if place[1] == t):
                gained = [(v, 1.0) for firing in ([] if giver is None else w[giver]) for v in firing[:k]]
                tokens = gained + [(v, -1.0) for firing in x[t] for v in firing[:k]]
                reasons.append((lp.column(f"v{p}_{k}", 0, 1, True), 1.0))
                row("B3", tokens + [(v, -big) for v, _ in starts], low=1 - big - first)
                row("B4", [*tokens, (reasons[-1][0], big)], high=big - first)
            row("B5", starts + reasons, low=1)
            row("B6", starts, high=1)
    return lp
