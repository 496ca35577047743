"""Lines that cannot work, and keys that do not go together, in the words of their author."""

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain

from jaxteg.model import limits, rules
from jaxteg.model.connectivity import reachable
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError, listing, shorten
from jaxteg.model.expressions.scope import parsed
from jaxteg.model.expressions.tree import Expr, apply, number
from jaxteg.model.net import Variable
from jaxteg.model.net_reader import NetReader
from jaxteg.model.products.handling import Step
from jaxteg.model.products.reader import ANY_PRODUCT, PRIORITIES
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Line, Station
from jaxteg.model.templates.line.routes import Routes
from jaxteg.model.units import PLAIN, RATE, TIME


def check_routes(routes: Routes) -> None:
    """Refuse the faults that show without any number. The net is only written for a line that passes."""
    for fault in chain(
        _misassembled(routes) if routes.routed else (),
        _dead_ends(routes),
        _misassembled(routes),
        _faults_of_products(routes),
    ):
        raise fault
    for station in routes.stations:
        for key, cause in _clashes(routes, station):
            raise station.at(key).error(f"{station} {cause}")


def _dead_ends(routes: Routes) -> Iterator[InputError]:
    if routes.line.first.assembles:
        yield routes.line.first.at("assembles").error("the first station cannot assemble. List its feeders before it.")
    reached = reachable(routes.entered, routes.following)
    leaving = reachable((route.source for route in routes.all if route.kind in ("exit", "scrap")), routes.preceding)
    listing_key = "a `route`" if routes.routed else "another station's `next`"
    for station in routes.stations:
        if station not in reached:
            yield station.entry.error(f"no part reaches {station}. Name it in {listing_key}, or remove it.")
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
        for product in routes.routed[:1] if feeders else ():
            yield at.error(
                f"{station} joins branches, but {product} has a `route`, which is one chain of steps. Leave the routes "
                "out, and give the stations `next` and `delays`."
            )


def _faults_of_products(routes: Routes) -> Iterator[InputError]:
    line = routes.line
    for product in line.products.values() if line.has_identity else ():
        is_new = product.keys.keys() - {"share"} or line.orders or line.stock
        if product.name in line.stations and is_new:
            yield product.entry.error(f'"{shorten(product.name)}" is both a station and a product. Rename one.')
    for product in routes.routed:
        if not any(step.product == product.name for route in routes.exits for step in route.steps):
            yield product.keys["route"].error(
                f"every part of {product} is scrapped, so it has no way out. Lower a `scrap`."
            )
    if routes.routed and routes.never_waits(line.first) and len(routes.entered) > 1:
        yield line.entry.error(
            f"the routes begin at {listing(station.name for station in routes.entered)}, so no one station sets the "
            "pace. Say what releases parts: `arrivals`, `orders`, `conwip`, `pallets` or `demand`."
        )
    ordered = list(dict.fromkeys(order.step for order in line.orders))
    for station in routes.stations:
        if routes.routed and "next" in station.keys and not routes.takes_unrouted(station):
            yield station.at("next").error(f"{station} has `next`, but all its parts follow a `route`. Remove it.")
        steps = routes.steps_at(station) + [
            Step(name) for name in routes.unrouted or [ANY_PRODUCT] if routes.takes_unrouted(station)
        ]
        if ordered:
            numbers = {name: [step.number for step in steps if step.product == name] for name, *_ in steps}
            steps = [step._replace(number=number) for step in ordered for number in numbers.get(step.product, ())]
        for step in steps if station.delay is None else ():
            if not {step, step._replace(order=""), step.product} & station.delays.keys():
                yield _without_a_delay(line, station, step)


def _without_a_delay(line: Line, station: Station, step: Step) -> InputError:
    product = line.products.get(step.product)
    order = next((order for order in line.orders if order.step == step._replace(number=0) and order.keys), None)
    if order and (step.order or not product):
        at = next(iter(order.keys.values()))
        return at.error(f"this order has no time at {station}. Give it one, or give the station a `delay`.")
    at = product.route[step.number].entry if product and product.route else station.entry
    return at.error(f"{product or 'a part'} has no time at {station}. Give its step or the station a `delay`.")


def _clashes(routes: Routes, station: Station) -> Iterator[tuple[str, str]]:
    """Each key that does not go with another, and the rest of a sentence about the station."""
    line, outgoing = routes.line, routes.outgoing[station]
    if line.is_open:
        is_piece = routes.origins[station] != routes.heads
        losses = [
            route.kind.replace("exit", "next") for route in outgoing if route.kind in ("scrap", "exit") and is_piece
        ]
        if line.has_patience(station) and (is_piece or station.assembles):
            losses.append("patience")
        for key in losses:
            yield key, (
                f"loses single pieces by its `{key}`, which does not go with `arrivals` and `assembles`: the other "
                "pieces of that order would wait for ever. Release parts by `conwip` instead, or use `rework`."
            )  # fmt: skip
    if station.batch and station.assembles and routes.has_returns(station):
        yield "batch", "has a `batch`, `assembles`, and parts that are sent back to it. Rework them at once instead."
    feeders = [line.stations[name] for name in station.assembles]
    if sum(feeder in routes.told_apart for feeder in feeders) > 1:
        pieces = reachable(feeders, routes.preceding)
        if any(piece.scrap or line.has_patience(piece) for piece in pieces) or line.has_patience(station):
            yield "assembles", (
                "joins pieces that have to be of one product, but single pieces are lost by `scrap` or `patience`. "
                "Their partners would wait for ever. Use `rework`, or keep `delays` to one branch."
            )  # fmt: skip
    yield from _clashes_of_order(routes, station)
    onward = [route for route in outgoing if route.target]
    if any(route.target and routes.reserves_ahead(route.target) for route in onward):
        route = onward[0]
        if len(onward) > 1 or route.kind == "rework" or routes.keeps_its_room(route):
            yield "rework" if station.rework_to else "next", (
                f"draws where a part goes only after its work, so `blocking: before` cannot know whether there will be "
                f'room at "{shorten(route.target and route.target.name)}". Use `blocking: after`.'
            )  # fmt: skip


def _clashes_of_order(routes: Routes, station: Station) -> Iterator[tuple[str, str]]:
    """As `_clashes`, for the keys that say who goes first and what a part keeps."""
    line = routes.line
    if station.batch_timeout is not None and (not station.batch or station.assembles):
        yield "batch_timeout", "has `batch_timeout`, which needs a `batch` and no `assembles`."
    if station.preempts and station.batch:
        yield "preempt", "has `preempt` and a `batch`, but the parts of a batch have no one priority. Keep one."
    if station.is_staffed and station.has_machines_apart:
        yield "downtime", (
            "has `downtime` that belongs to each machine, but its `servers` are people who come and go. Give it the "
            "number of machines, and let it `need` a resource that follows the calendar."
        )  # fmt: skip
    if station.preempts and station.conveyor:
        yield "preempt", "has `preempt` and a `conveyor`, onto which an interrupted part cannot go back. Keep one."
    if station.preempts and (station.causes_in_work or station.has_machines_apart):
        yield "preempt", "has `preempt` and failures, but a repair cannot be interrupted. Keep one."
    steps = [line.products[step.product].route[step.number] for step in routes.steps_at(station)]
    if station.batch and (station.skills or any(step.needs for step in steps)):
        yield "batch", "has a `batch`, whose parts must all have the same resources. Give it plain `needs`."
    needed = {*station.needs, *station.skills}
    needed |= {name for step in steps if step.needs for name in (*dict(step.needs.counts), *step.needs.any_of)}
    for name in needed.intersection(routes.held_at(station)):
        yield "needs", f'needs "{shorten(name)}", which its parts may already hold. Leave it out of `needs`.'
    for name, until in station.holds.items():
        if until and line.stations[until] not in reachable([station], routes.following):
            yield "holds", f'holds "{shorten(name)}" until "{shorten(until)}", which no part reaches from there.'


class NumberCheck:
    """Checks a line's numbers. A size that stops the line in every design is refused; in some, it is a deadlock."""

    def __init__(self, plan: Plan, reader: NetReader, variables: Mapping[str, Variable]) -> None:
        self.plan, self.line, self.reader = plan, plan.line, reader
        self.variables = variables

    def run(self) -> None:
        self._each_number()
        if shares := [product.share for product in self.line.products.values() if product.share]:
            total = self._value(" + ".join(shares))
            self.reader.require(self.line.keys.get("products", self.line.entry), "", rules.whole_mix(total))
        for station in self.line.stations.values():
            self._conveyor(station)
            self._sums(station)
            self._batch(station)
            counts = (pair for needs in self.plan.needs_at(station) for pair in needs.counts)
            self._enough(station.at("needs"), str(station), counts)
            self._crews(station)
        self._loops()
        self._locks()

    def _value(self, text: str) -> Expr:
        return self.reader.scope.arithmetic(parsed(text))

    def _range(self, text: str) -> tuple[float, float]:
        return self.reader.range_of(replace(self.line.entry, value=text), self.variables)

    def _each_number(self) -> None:
        for written, owner, key, text, kind in self.line.numbers:
            entry = Entry.at(written.where, text)
            if kind == "delay":
                self.reader.delay(entry, f"{key} of {owner}")
            elif kind in ("interval", "parts"):
                self._interval(entry, f"`every` of {owner}", in_parts=kind == "parts")
            elif kind == "heads":
                self._head_count(entry, owner, key)
            elif kind in ("length", "speed"):
                self.reader.number(entry, owner, rules.positive, key, power=RATE if kind == "speed" else PLAIN)
            elif kind == "time":
                self.reader.number(entry, owner, rules.not_negative, key, power=TIME)
            elif kind == "rank":
                self.reader.number(entry, owner, rules.whole, key, -PRIORITIES, PRIORITIES)
            elif kind == "share":
                self.reader.number(entry, owner, rules.share, key)
            else:
                self.reader.number(entry, owner, rules.whole, key, int(kind == "size"))

    def _interval(self, entry: Entry, subject: str, in_parts: bool) -> None:
        delay = self.reader.delay(entry, subject)
        if in_parts and self.reader.scope.dimension(parsed(entry.value)).power:
            raise entry.error(f"{subject} counts parts, but has a unit of time. Leave that out, or change its `clock`.")
        self.reader.require(entry, subject, rules.positive(delay.shift + delay.scale, "its length"))

    def _head_count(self, entry: Entry, owner: str, key: str) -> None:
        self.reader.formula(entry, f"{key} of {owner}")
        for name in self.line.calendars.intersection([entry.value]):
            for value in dict.fromkeys(self.reader.calendars[name].values):
                self.reader.require(entry, f"{key} of {owner}", rules.whole(value, f'a head count in "{name}"', 0))

    def _conveyor(self, station: Station) -> None:
        if belt := station.conveyor:
            length, pitch = self._value(belt.length), self._value(belt.pitch)
            short = "its length is {}, shorter than its pitch, so it holds no part. Lengthen it, or lower the pitch."
            holds = rules.between(
                self._value(station.buffer or ""), "the number of parts that it holds", 0, limits.TOKENS_IN_PLACE
            )
            rule = rules.Rule(apply(">=", length, pitch), length, short)
            self.reader.require(station.at("conveyor"), f"the conveyor of {station}", rule, holds)

    def _crews(self, station: Station) -> None:
        for name, cause in station.causes.items():
            subject, crew = f'cause "{shorten(name)}" of {station}', self.plan.crew_of(station, cause)
            self._enough(cause.entry, subject, cause.needs.counts)
            for held in (
                set(crew.names).intersection(self.plan.resources_of(station)) if not cause.finishes_part else ()
            ):
                raise cause.entry.error(
                    f'{subject} needs "{shorten(held)}", which the interrupted work may be holding, so each could wait '
                    "for the other for good. Give the cause `finish_part: true`, or a crew of its own."
                )

    def _enough(self, entry: Entry, subject: str, counts: Iterable[tuple[str, str]]) -> None:
        for name, count in counts:
            if (least := self._range(count)[0]) > (most := self._range(self.line.resources[name])[1]):
                has = f"never has more than {most:g} on duty" if name in self.line.staffed else f"has only {most:g}"
                raise entry.error(f'{subject} needs {least:g} of "{shorten(name)}", but the line {has}. Add some.')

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
        if station.batch is None or station.batch_timeout is not None:
            return
        line, size = self.line, self._range(station.batch)[0]
        kinds = len(self.plan.routes.steps_at(station)) + len(
            self.plan.routes.unrouted
        ) * self.plan.routes.takes_unrouted(station)
        kinds = max(kinds, 1) if station.tells_products_apart and not self.plan.routes.never_waits(station) else 1
        needed, why = kinds * (size - 1) + 1, f" of one of {kinds} products" if kinds > 1 else ""
        has_pallets = line.first in self.plan.routes.origins[station]
        # The last part of a batch can come straight from the machine before.
        sizes = [
            ("the room on its `conveyor`", station.buffer, 0)
            if station.conveyor
            else ("its `buffer`", station.buffer, 1),
            ("its `kanbans`", station.kanbans, 0),
            ("`conwip`", line.conwip, 0),
            ("`pallets`", line.pallets if has_pallets else None, 0),
        ]
        for words, limit, extra in sizes:
            if limit is not None and (most := self._range(limit)[1]) + extra < needed:
                raise station.at("batch").error(
                    f"{station} waits for a batch of {size:g}{why}, but {words} is only {most:g}, so it would stop for "
                    f"good. Raise that to {needed - extra:g} or more, or make the batch smaller."
                )
        for target in filter(self.plan.routes.reserves_ahead, self.plan.routes.following(station)):
            if self._range(f"{target.capacity} + {target.servers} * {int(target.is_staffed)}")[1] < size:
                raise station.at("batch").error(
                    f"under `blocking: before`, {station} needs room for its whole batch of {size:g} at {target}. "
                    "Give that a larger buffer."
                )

    def _locks(self) -> None:
        """Refuse resources that parts hold while they wait for each other's, unless too few parts are let in."""
        plan, line = self.plan, self.line
        waits: dict[str, dict[str, Station]] = {}  # by a held resource: those that its holders may wait for, and where
        for holder in plan.routes.stations:
            for name, until in holder.holds.items():
                for station in _while_held(plan.routes, holder, until):
                    wanted = {*plan.resources_of(station), *station.holds} - {name}
                    waits.setdefault(name, {}).update(dict.fromkeys(wanted, station))
        cap = line.conwip or line.pallets
        for first, onward in waits.items():
            for second, station in onward.items():
                if first in reachable([second], lambda name: waits.get(name, ())):
                    needed = sum(self._range(line.resources[name])[1] for name in (first, second))
                    if cap is None or self._range(cap)[0] >= needed:
                        raise station.entry.error(
                            f'parts that hold "{shorten(first)}" wait at {station} for "{shorten(second)}", and others '
                            "hold that while they wait for the first. They can lock each other for good. Let all "
                            "take them in one order, or give one back sooner."
                        )

    def _loops(self) -> None:
        """Refuse a loop whose stations can all be full at once, since each then waits for the next for good."""
        line, positions = self.line, self.plan.positions
        cap = line.conwip or line.pallets
        for kind, source, target in ((route.kind, route.source, route.target) for route in self.plan.routes.all):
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


def _while_held(routes: Routes, holder: Station, until: str) -> set[Station]:
    """The stations at which a part may wait with what it took at `holder`. A route says just which they are."""
    line, reached = routes.line, set[Station]()
    if routes.takes_unrouted(holder) and holder.name != until:
        reached = reachable(routes.following(holder), lambda at: () if at.name == until else routes.following(at))
    for step in routes.steps_at(holder) if holder.name != until else ():
        for later in line.products[step.product].route[step.number + 1 :]:
            reached.update(line.stations[name] for name in later.at.stations)
            if later.at.stations == (until,):
                break
    return reached
