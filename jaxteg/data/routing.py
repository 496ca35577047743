"""Where a log's parts go: by shares from each station, or by a route for each product."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxteg.data.visits import Visits
from jaxteg.formats.tables.logs import Log
from jaxteg.model.connectivity import component_labels

Way = tuple[int, ...]  # stations

_MOST_ROUTES, _COVERED = 50, 0.95  # so few routes must hold this share of the parts
_RISK = 1e-4  # of taking routes where shares would do
_LONGEST_MARGIN = 0.25  # of the log, at each end
_OFTEN_VISITED = 0.25  # visits for each part
# Parts that leave early are scrap if they are no more than this share at their station: on a serial line, and else.
_MOST_SCRAP_ON_A_LINE, _MOST_SCRAP = 0.5, 0.15
_MAIN_EXITS = 0.6  # off a serial line, none is scrap unless this share leaves at stations where most parts do


class Route(NamedTuple):
    product: int | None  # in the log's products
    way: Way
    parts: np.ndarray  # their positions among all, with those that are scrapped on the way
    scrap: np.ndarray  # the share at each step


@dataclass(frozen=True, eq=False)
class Routing:
    """Counts of the parts that the log has whole. Parts follow the `routes` if there are any, else the `moves`."""

    entries: np.ndarray  # by station
    moves: np.ndarray  # by station, and by the next one
    exits: np.ndarray  # by station
    is_scrap: np.ndarray  # by station: whether its exits are
    routes: list[Route] = field(default_factory=list)
    other_routes: int = 0  # the parts that took none of the `routes`

    @property
    def is_serial(self) -> bool:
        return _is_serial(self.entries, self.moves)

    @property
    def error_of_shares(self) -> float:
        """The largest half-width of a 95% interval for a share, at the stations that are often visited."""
        counts = np.vstack([np.column_stack([self.moves, self.exits]), np.append(self.entries, 0)])
        counts = counts[counts.sum(1) >= _OFTEN_VISITED * self.entries.sum()]
        totals = counts.sum(1, keepdims=True)
        return float(1.96 * np.sqrt(counts * (totals - counts) / totals**3).max())

    @property
    def has_loops(self) -> bool:
        arcs = list(map(tuple, np.argwhere(self.moves)))
        return len(set(component_labels(arcs, len(self.moves), "strong"))) < len(self.moves)


def _is_serial(entries: np.ndarray, moves: np.ndarray) -> bool:
    ways_on = np.count_nonzero(moves, axis=1)
    return np.count_nonzero(entries) == 1 and ways_on.sum() == len(moves) - 1 and ways_on.max() <= 1


def whole_parts(log: Log, visits: Visits) -> np.ndarray:
    """The positions of the parts that began well within the log, and of which no row was left out."""
    margin, firsts = visits.margin(_LONGEST_MARGIN), np.flatnonzero(visits.is_first)
    is_sound = ~np.isin(visits.part[firsts], log.damaged)
    is_inside = (visits.entered >= visits.start.min() + margin) & (visits.entered <= visits.end.max() - 2 * margin)
    for chosen in (is_sound & is_inside, is_sound):
        if len(np.unique(visits.station[chosen[visits.is_first.cumsum() - 1]])) == len(log.station.names):
            return np.flatnonzero(chosen)
    return np.arange(len(firsts))


def routing_of(log: Log, visits: Visits) -> Routing:
    firsts, stations = np.flatnonzero(visits.is_first), visits.station.tolist()
    products = log.kind.codes[visits.row[firsts]].tolist() if log.kind and len(log.kind.names) > 1 else None
    bounds, groups = [*firsts.tolist(), len(stations)], dict[tuple[int | None, Way], list[int]]()
    for part in whole_parts(log, visits).tolist():
        way = tuple(stations[bounds[part] : bounds[part + 1]])
        groups.setdefault((products[part] if products else None, way), []).append(part)
    ways, size = Counter[Way](), len(log.station.names)
    for (_, way), parts in groups.items():
        ways[way] += len(parts)
    entries, moves, exits = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    for way, count in ways.items():
        entries[way[0]] += count
        exits[way[-1]] += count
        for move in pairwise(way):
            moves[move] += count
    leaving = exits / (exits + moves.sum(1))
    if _is_serial(entries, moves):
        is_scrap = leaving <= _MOST_SCRAP_ON_A_LINE
    else:
        is_scrap = (leaving <= _MOST_SCRAP) & (exits[leaving > 0.5].sum() >= _MAIN_EXITS * exits.sum())
    by_shares = Routing(entries, moves, exits, is_scrap & (exits > 0))
    routes = sorted(_routes(groups), key=lambda route: -len(route.parts))[:_MOST_ROUTES]
    routes = [route for route in routes if len(route.parts) > 1]
    covered = sum(len(route.parts) for route in routes)
    has_one_each = products is not None and len(routes) == len({route.product for route in routes})
    goes_by_product = has_one_each and len({route.way for route in routes}) > 1
    if covered < _COVERED * exits.sum() or (not goes_by_product and _follows_shares(ways, by_shares)):
        return by_shares
    return Routing(entries, moves, exits, np.zeros(size, bool), routes, round(exits.sum()) - covered)


def _follows_shares(ways: Counter[Way], routing: Routing) -> bool:
    """Whether the ways are as frequent as they would be if a part's next station depended on its present one alone."""
    visits, parts, likelihood_ratio = routing.exits + routing.moves.sum(1), routing.exits.sum(), 0.0
    for way, count in ways.items():
        steps = [routing.entries[way[0]] / parts, *(routing.moves[move] / visits[move[0]] for move in pairwise(way))]
        steps.append(routing.exits[way[-1]] / visits[way[-1]])
        likelihood_ratio += 2 * count * (np.log(count / parts) - np.log(steps).sum())
    return bool(likelihood_ratio < stats.chi2.isf(_RISK, 2 * len(ways)))


def _routes(groups: dict[tuple[int | None, Way], list[int]]) -> list[Route]:
    """A route for each product and way. One that is the start of a longer one, and rare, is that one's scrap."""
    routes: list[Route] = []
    frequent = sorted(groups, key=lambda key: -len(groups[key]))[: 20 * _MOST_ROUTES]
    for product, way in sorted(frequent, key=lambda key: -len(key[1])):
        parts, most = np.array(groups[product, way]), _MOST_SCRAP if product is None else _MOST_SCRAP_ON_A_LINE
        longer = [row for row, route in enumerate(routes) if (route.product, route.way[: len(way)]) == (product, way)]
        going_on = sum(len(routes[row].parts) for row in longer)
        if len(parts) > most * (len(parts) + going_on):
            routes.append(Route(product, way, parts, np.zeros(len(way))))
            continue
        shares = np.cumsum([len(routes[row].parts) / going_on for row in longer])
        for row, scrapped in zip(longer, np.split(parts, np.rint(shares[:-1] * len(parts)).astype(int)), strict=True):
            routes[row].scrap[len(way) - 1] = len(parts) / (len(parts) + going_on)
            routes[row] = routes[row]._replace(parts=np.append(routes[row].parts, scrapped))
    return routes
