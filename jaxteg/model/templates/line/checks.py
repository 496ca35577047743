"""Lines that cannot work, and keys that do not go together, in the words of their author."""

import heapq
import math
from collections.abc import Iterator, Mapping

from jaxteg.model import rules
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError, listing, shorten
from jaxteg.model.expressions.ranges import value_range
from jaxteg.model.expressions.scope import parsed
from jaxteg.model.expressions.tree import Expr, apply, number
from jaxteg.model.net import Variable
from jaxteg.model.net_reader import NetReader
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Station
from jaxteg.model.templates.line.routes import Routes, closure
from jaxteg.model.units import TIME

_MIX_ROUNDING = 0.002  # so that three times 33.3% is a mix


def check_routes(routes: Routes) -> None:
    """Refuse the faults that show without any number. The net is only written for a line that passes."""
    for fault in (*_dead_ends(routes), *_misassembled(routes)):
        raise fault
    for station in routes.stations:
        for key, cause in _clashes(routes, station):
            raise station.at(key).error(f"{station} {cause}")


def _dead_ends(routes: Routes) -> Iterator[InputError]:
    if routes.line.first.assembles:
        yield routes.line.first.at("assembles").error("the first station cannot assemble. List its feeders before it.")
    reached = closure(routes.heads, routes.following)
    leaving = closure((route.source for route in routes.all if route.kind in ("exit", "scrap")), routes.preceding)
    for station in routes.stations:
        if station not in reached:
            yield station.entry.error(f"no part reaches {station}. Name it in another station's `next`, or remove it.")
    for station in reversed(routes.stations):
        if station not in leaving:
            yield station.at("next" if "next" in station.keys else "rework").error(
                f"no part ever leaves the line from {station}: all go round for ever. Give `next` or `rework` a share "
                "below 100%. For a closed loop use `pallets`."
            )
    if not routes.exits:
        yield routes.line.entry.error("every part is scrapped, so none leaves finished. Lower a `scrap`.")


def _misassembled(routes: Routes) -> Iterator[InputError]:
    line, origins = routes.line, routes.origins
    for station in routes.stations:
        feeders, at = [line.stations[name] for name in station.assembles], station.at("assembles")
        for feeder in (feeder for feeder in feeders if station not in routes.following(feeder)):
            yield at.error(f"{station} assembles the parts of {feeder}, which sends it none. Change that one's `next`.")
        for route in routes.incoming[station]:
            is_piece = route.source in feeders or route.kind == "exit"
            if not is_piece and origins[route.source] != origins[station]:
                yield route.source.at(route.kind).error(
                    f"{route.source} sends its parts to {station}, whose parts are made of other pieces. Only "
                    "`assembles` joins two branches, and an assembled part cannot go back into one."
                )
        if len(heads := [head for feeder in feeders for head in origins[feeder]]) > len(set(heads)):
            yield at.error(
                f"the same parts can reach several of the stations that {station} assembles. Give each branch its own "
                "first station, and send no assembled part back into one."
            )
        if sum(feeder in closure(_telling(routes), routes.following) for feeder in feeders) > 1:
            yield at.error(
                f"`assembles` and `products` do not go together at {station}, since several of its branches tell the "
                "products apart. Keep `delays` and `changeover` to one of them."
            )


def _telling(routes: Routes) -> list[Station]:
    return [station for station in routes.stations if station.tells_products_apart]


def _clashes(routes: Routes, station: Station) -> Iterator[tuple[str, str]]:
    """Each key that does not go with another, and the rest of a sentence about the station."""
    line, outgoing = routes.line, routes.outgoing[station]
    if line.arrivals is not None:
        is_piece = routes.origins[station] != routes.heads
        losses = [
            route.kind.replace("exit", "next") for route in outgoing if route.kind in ("scrap", "exit") and is_piece
        ]
        if station.patience and (is_piece or station.assembles):
            losses.append("patience")
        for key in losses:
            yield key, (
                f"loses single pieces by its `{key}`, which does not go with `arrivals` and `assembles`: the other "
                "pieces of that order would wait for ever. Release parts by `conwip` instead, or use `rework`."
            )  # fmt: skip
    if station.batch and station.assembles and routes.has_returns(station):
        yield "batch", "has a `batch`, `assembles`, and parts that are sent back to it. Rework them at once instead."
    if routes.mixes_batches(station):
        others = {"servers": station.servers != "1", "patience": station.patience, "assembles": station.assembles}
        for key in (key for key, is_given in (others | {"rework": routes.has_returns(station)}).items() if is_given):
            yield "batch", (
                f"has a `batch` of mixed `products`, which does not go with `{key}`. Give it `delays`, so that each "
                "batch is of one product."
            )  # fmt: skip
    onward = [route for route in outgoing if route.target]
    if any(route.target and routes.reserves_ahead(route.target) for route in onward):
        route = onward[0]
        if len(onward) > 1 or route.kind == "rework" or routes.keeps_its_room(route):
            yield "rework" if station.rework_to else "next", (
                f"draws where a part goes only after its work, so `blocking: before` cannot know whether there will be "
                f'room at "{shorten(route.target and route.target.name)}". Use `blocking: after`.'
            )  # fmt: skip


class NumberCheck:
    """Checks a line's numbers. A size that stops the line in every design is refused; in some, it is a deadlock."""

    def __init__(self, plan: Plan, reader: NetReader, variables: Mapping[str, Variable]) -> None:
        self.plan, self.line, self.reader = plan, plan.line, reader
        self.ranges = {name: (variable.low, variable.high) for name, variable in variables.items()}

    def run(self) -> None:
        self._each_number()
        if self.line.products:
            total = self._value(" + ".join(self.line.products.values()))
            holds = apply("<=", apply("abs", total - number(1)), number(_MIX_ROUNDING))
            message = "the shares of the `products` add up to {}%, but must add up to 100%."
            self.reader.require(self.line.keys["products"], "", rules.Rule(holds, total * number(100), message))
        for station in self.line.stations.values():
            self._sums(station)
            self._batch(station)
            self._needs(station)
            self._wear(station)
        self._loops()

    def _value(self, text: str) -> Expr:
        return self.reader.scope.arithmetic(parsed(text))

    def _range(self, text: str) -> tuple[float, float]:
        low, high = value_range(self._value(text), self.ranges)
        return float(low), float(high)

    def _each_number(self) -> None:
        for written, owner, key, text, kind in self.line.numbers:
            entry = Entry.at(written.where, text)
            if kind == "delay":
                self.reader.delay(entry, f"{key} of {owner}")
            elif kind == "time":
                self.reader.number(entry, owner, rules.not_negative, key, power=TIME)
            elif kind == "share":
                self.reader.number(entry, owner, rules.share, key)
            else:
                self.reader.number(entry, owner, rules.whole, key, int(kind == "size"))

    def _sums(self, station: Station) -> None:
        groups = [
            ("next", "the shares in `next`", station.named_shares),
            ("rework", "`scrap` and `rework`", tuple(filter(None, (station.scrap, station.rework)))),
        ]
        for key, words, shares in (group for group in groups if len(group[2]) > 1):
            total, message = self._value(" + ".join(shares)), f"{words} add up to {{}}%, which passes 100%. Lower one."
            rule = rules.Rule(apply("<=", total, number(1)), total * number(100), message)
            self.reader.require(station.at(key), str(station), rule)

    def _batch(self, station: Station) -> None:
        if station.batch is None:
            return
        line, size = self.line, self._range(station.batch)[0]
        kinds = len(line.products) if station.tells_products_apart and not self.plan.routes.never_waits(station) else 1
        needed, why = kinds * (size - 1) + 1, f" of one of {kinds} products" if kinds > 1 else ""
        has_pallets = line.first in self.plan.routes.origins[station]
        # The last part of a batch can come straight from the machine before.
        limits = [
            ("its `buffer`", station.buffer, 1),
            ("its `kanbans`", station.kanbans, 0),
            ("`conwip`", line.conwip, 0),
            ("`pallets`", line.pallets if has_pallets else None, 0),
        ]
        for words, limit, extra in limits:
            if limit is not None and (most := self._range(limit)[1]) + extra < needed:
                raise station.at("batch").error(
                    f"{station} waits for a batch of {size:g}{why}, but {words} is only {most:g}, so it would stop for "
                    f"good. Raise that to {needed - extra:g} or more, or make the batch smaller."
                )
        for target in filter(self.plan.routes.reserves_ahead, self.plan.routes.following(station)):
            if self._range(target.capacity or "0")[1] < size:
                raise station.at("batch").error(
                    f"under `blocking: before`, {station} needs room for its whole batch of {size:g} at {target}. "
                    "Give that a larger buffer."
                )

    def _needs(self, station: Station) -> None:
        for name, count in station.needs.items():
            if (least := self._range(count)[0]) > (most := self._range(self.line.resources[name])[1]):
                raise station.at("needs").error(
                    f'{station} needs {least:g} of "{shorten(name)}", but the line has only {most:g}. Add some.'
                )

    def _wear(self, station: Station) -> None:
        """Refuse a trace or ageing at a station with a transition per product, since those cannot share either."""
        if len(self.plan.work_products(station)) > 1:
            traced = None in station.delays
            for delay in (self.reader.delay(Entry(text), "") for text in station.delays.values()):
                families = {variate.family for variate in delay.variates()}
                if not delay.is_independent and (traced or "failing" in families):
                    raise station.at("uptime").error(
                        f"at {station}, `products` do not go with a trace, or with an `uptime` that is not "
                        "exponential. Use empirical(…) and `mtbf`."
                    )

    def _loops(self) -> None:
        """Refuse a loop whose stations can all be full at once, since each then waits for the next for good."""
        line, positions = self.line, self.plan.positions
        cap = line.conwip or line.pallets
        for kind, source, target, _ in self.plan.routes.all:
            if kind != "exit" and target and positions[target] <= positions[source] and target in self._tight(source):
                parts, loop = self._smallest_loop(target, source)
                if loop and (cap is None or self._range(cap)[0] >= parts):
                    fewer = f"below {parts:g}" if parts < math.inf else "below what they hold"
                    raise source.at(kind).error(
                        f"the loop through {listing(station.name for station in loop)} can block itself: once all of "
                        "them are full, each waits for the next for good. Give one of them `buffer: unlimited`, or "
                        f"keep `{'pallets' if line.pallets else 'conwip'}` {fewer}."
                    )

    def _tight(self, station: Station) -> list[Station]:
        """The next stations that can be too full to take a part from this one."""
        routes = self.plan.routes
        outgoing = (
            route for route in routes.outgoing[station] if route.kind != "exit" and not routes.keeps_its_room(route)
        )
        return [route.target for route in outgoing if route.target and route.target.capacity]

    def _smallest_loop(self, first: Station, last: Station) -> tuple[float, list[Station]]:
        """Of the paths from `first` to `last` through stations that can be full, the one with the least room."""

        def holds(station: Station) -> float:
            return self._range(station.kanbans or f"{station.buffer} + {station.servers} * {station.lot}")[1]

        stations, positions, reached = self.plan.routes.stations, self.plan.positions, set()
        waiting = [(holds(first), [positions[first]])]
        while waiting:
            parts, path = heapq.heappop(waiting)
            if stations[path[-1]] is last:
                return parts, [stations[position] for position in path]
            if path[-1] not in reached:
                reached.add(path[-1])
                for following in self._tight(stations[path[-1]]):
                    heapq.heappush(waiting, (parts + holds(following), [*path, positions[following]]))
        return math.inf, []
