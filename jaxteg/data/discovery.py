"""`discover`: a line's keys from a log, with what was assumed on the way."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from jaxteg.data.hours import Hours, hours_of, idle_days
from jaxteg.data.model_text import ModelText, percentages
from jaxteg.data.routing import Route, routing_of
from jaxteg.data.slips import without_slips
from jaxteg.data.stations import LoggedStation, Room, room_before, unexplained_wait
from jaxteg.data.supply import supply_of
from jaxteg.data.visits import Visits
from jaxteg.formats.tables.logs import Log, numbered_alike
from jaxteg.formats.tables.stamps import DAY
from jaxteg.model import limits
from jaxteg.model.errors import InputError, counted, listing

Keys = dict[str, Any]  # of a model file

_OWN_HOURS = 0.9  # of the plant's hours: a station that works less has its own
_ROWS_A_DAY, _UNEXPLAINED = 20, 0.25  # that show a station's own hours; or the share of its variance that they leave
_MOSTLY_IDLE = 0.5  # of its parts' waiting: a station that stood idle for more is named
_FEW_TIMES = 10


class Discovery:
    """Finds the hours, the stations and the routing, and then writes the `keys`.

    Writing a key may add a calendar, a column of the `text`'s times or one of the `assumptions`.
    """

    def __init__(self, log: Log, stop_log: Log | None) -> None:
        if len(log.station.names) > limits.LOGGED_STATIONS:
            cause = f"{len(log.station.names):,} stations are past the limit of {limits.LOGGED_STATIONS:,}"
            raise InputError(f"{cause}. Check which column is the station, and say so with --columns.", log.where)
        if not (log.end > log.start).any():
            raise InputError("every row ends as it starts, so the log has no times. Check its columns.", log.where)
        stop_log, log = stop_log and numbered_alike(stop_log, log.station.names, log.where), without_slips(log)
        self._is_in_utc = log.has_zone and not np.any(log.offsets)
        on_the_clock = log.on_the_clock()
        self.hours = hours_of(on_the_clock.start, on_the_clock.end, log.resolution) if log.has_unit else Hours()
        if self.hours.share < 1:
            log, stop_log = on_the_clock, stop_log and stop_log.on_the_clock()
        self.log, self.stop_log, self.names = log, stop_log, log.station.names
        self.holidays = idle_days(np.append(log.start, log.end), self.hours) if log.has_unit else np.zeros((0, 2))
        self.stations = [
            LoggedStation(log, i, self._hours_of(i), self.holidays, stop_log) for i in range(len(self.names))
        ]
        work = np.zeros(len(log.start))
        for station in self.stations:
            work[station.rows] = station.work
        self.visits = Visits.of(log, work)
        self.routing = routing_of(log, self.visits)
        self.text = ModelText(float(np.median(work[work > 0])) if log.has_unit and work.any() else None, log.resolution)
        self.assumptions, self._calendars = list[str](), dict[Hours, str]()
        self.keys = self._keys()
        self.assumptions += self._general_assumptions()

    def _hours_of(self, station: int) -> Hours:
        """The plant's, unless its own are much shorter. With few rows, pauses count only if they explain long times."""
        its = self.log.station.codes == station
        starts, ends = self.log.start[its], self.log.end[its]
        own = hours_of(starts, ends, self.log.resolution) if self.log.has_unit else self.hours
        with_own, with_plants = ((hours.worked(ends) - hours.worked(starts)).var() for hours in (own, self.hours))
        is_shown = len(starts) * DAY >= _ROWS_A_DAY * np.ptp(starts) or with_own < _UNEXPLAINED * with_plants
        return own if is_shown and own.share < _OWN_HOURS * self.hours.share else self.hours

    def _calendar(self, hours: Hours) -> Keys:
        name = f"open_{len(self._calendars) + 1}" if self._calendars else "open"
        return {"calendar": self._calendars.setdefault(hours, name)} if hours.share < 1 else {}

    @cached_property
    def order(self) -> list[int]:
        """The stations, by how far along its way a part usually meets them. That at which most begin is first."""
        visits = self.visits
        steps = np.arange(len(visits.part)) - np.flatnonzero(visits.is_first)[visits.is_first.cumsum() - 1]
        depths = np.bincount(visits.station, steps) / np.bincount(visits.station)
        depths[self.routing.entries.argmax()] = -1
        return np.argsort(depths, kind="stable").tolist()

    @cached_property
    def _rooms(self) -> dict[int, Room]:
        """By station. Where parts can come round again, limits could lock the model up, so there are none."""
        routing = self.routing
        if routing.routes or routing.has_loops:
            return {}
        is_sound = ~np.isin(self.visits.part, self.log.damaged)
        sound = self.visits.only(is_sound) if is_sound.any() else self.visits
        feeders = {index: [self.stations[i] for i in np.flatnonzero(routing.moves[:, index])] for index in self.order}
        return {
            index: room_before(self.stations[index], before, sound)
            for index, before in feeders.items()
            if before and not routing.entries[index]
        }

    def _keys(self) -> Keys:
        shared, supply = self._calendar(self.hours), self._supply()
        rates = supply.pop("calendars", {})
        line = supply | shared | {"stations": self._stations()}
        if routes := self.routing.routes:
            shares = percentages([len(route.parts) for route in routes])
            names = [self._name_of(route, number) for number, route in enumerate(routes, 1)]
            line["products"] = {
                name: {"share": share, "route": list(self._steps(route, name))}
                for name, share, route in zip(self.text.distinct(names, self.names), shares, routes, strict=True)
            }
        elif self._products:
            shares = percentages(self._product_counts[list(self._products)])
            line["products"] = dict(zip(self._products.values(), shares, strict=True))
        calendars = {name: self.text.shifts(hours) for hours, name in self._calendars.items()} | rates
        heading = {"name": f"Model of {Path(self.log.where).name}"} | self.text.heading()
        return heading | ({"calendars": calendars} if calendars else {}) | {"line": line}

    def _supply(self) -> Keys:
        entrances = {}
        for index in np.flatnonzero(self.routing.entries):
            limited = [to for to, room in self._rooms.items() if room.is_limit and self.routing.moves[index, to]]
            entrances[self.stations[index]] = self.visits.start[np.isin(self.visits.station, limited)]
        missing = len(self.log.damaged) / len(self.visits.entered)
        supply, say = supply_of(self.visits, entrances, missing), self.assumptions.append
        if not supply.count and not supply.conwip and len(entrances) > 1:
            stay = (self.visits.left - self.visits.entered).sum() / (self.visits.left.max() - self.visits.entered.min())
            say(
                "The first stations never ran out of parts. So that they keep in step, `conwip` is the mean in "
                "progress."
            )
            return {"conwip": math.ceil(stay)}
        if supply.conwip:
            say(f"A part began only when another left, so `conwip` holds the line to {counted(supply.conwip, 'part')}.")
            return {"conwip": supply.conwip}
        if not supply.count:
            say("The first station never ran out of parts, so the model has no `arrivals` and shows what it can make.")
            return {}
        half_width = 2 * (supply.squared_cv / supply.count) ** 0.5 + 1 / supply.count
        error = f"Their rate is known to ±{half_width:.1%}, which the intervals given the data leave out."
        if supply.rates:
            say(f"Parts arrive at random, at a rate that follows the clock as their first starts do. {error}")
            return {"arrivals": "exponential(rate=arrival_rate)", "calendars": {"arrival_rate": supply.rates.pairs()}}
        if supply.gaps is not None:
            say("Parts seldom waited for their first station, so their first starts are taken as their arrivals.")
            delay = self.text.delay(supply.gaps, "arrivals")
        else:
            say(f"The log has no arrivals, so they were worked out from the first starts that did not wait. {error}")
            delay = self.text.by_moments(supply.mean_gap or 0, supply.squared_cv)
        calendar = self._calendar(max(entrances, key=lambda station: len(station.rows)).hours)
        return {"arrivals": {"delay": delay} | calendar if calendar else delay}

    @cached_property
    def _product_counts(self) -> np.ndarray:
        return np.bincount(self.log.kind.codes[self.visits.row[self.visits.is_first]]) if self.log.kind else np.zeros(0)

    @cached_property
    def _products(self) -> dict[int, str]:
        """By their number in the log, the products that follow the stations' shares with times of their own."""
        present = np.flatnonzero(self._product_counts).tolist()
        if self.log.kind is None or self.routing.routes or len(present) < 2:
            return {}
        if len(present) > limits.LOGGED_PRODUCTS:
            self.assumptions.append(
                f"The log's {len(present):,} products are too many to tell apart, so their times are pooled."
            )
            return {}
        names = self.text.distinct([self.log.kind.names[product] or "other" for product in present], self.names)
        return dict(zip(present, names, strict=True))

    def _stations(self) -> Keys:
        stations: Keys = {}
        entrances = [index for index in self.order if self.routing.entries[index]]
        if len(entrances) > 1 and not self.routing.routes:
            shares = percentages(self.routing.entries[entrances])
            (name,) = self.text.distinct(["entry"], self.names)
            stations[name] = {
                "delay": 0,
                "next": {self.names[to]: share for to, share in zip(entrances, shares, strict=True)},
            }
            self.assumptions.append(
                f'Parts begin at several stations. "{name}" takes no time, and only shares them out.'
            )
        on_routes = {index for route in self.routing.routes for index in route.way}
        for position, index in enumerate(self.order):
            station, keys = self.stations[index], Keys()
            if self.routing.routes and index not in on_routes:
                continue
            keys |= {} if self.routing.routes else self._times_at(index)
            keys |= {
                name: count for name, count in (("servers", station.machines), ("batch", station.batch)) if count > 1
            }
            keys |= {"buffer": room.seen} if (room := self._rooms.get(index)) and room.is_limit else {}
            keys |= self._calendar(station.hours) if station.hours != self.hours else {}
            keys |= {} if self.routing.routes else self._ways_from(index, self.order[position + 1 :][:1])
            stations[self.names[index]] = keys | self._downtime(station)
        return stations

    def _times_at(self, index: int) -> Keys:
        its, name = self.visits.station == index, self.names[index]
        if not self._products or self.log.kind is None:
            return {"delay": self.text.delay(self.visits.work[its], name)}
        products = self.log.kind.codes[self.visits.row]
        of_product = {label: its & (products == number) for number, label in self._products.items()}
        return {
            "delays": {
                label: self.text.delay(self.visits.work[rows if rows.any() else its], f"{label} at {name}")
                for label, rows in of_product.items()
            }
        }

    def _ways_from(self, index: int, following: list[int]) -> Keys:
        """Its `scrap` and its `next`, which is left out where it is the station that is `following` in the list."""
        moves, exits, keys = self.routing.moves[index], self.routing.exits[index], Keys()
        if self.routing.is_scrap[index]:
            keys["scrap"], exits = percentages([exits, moves.sum()])[0], 0
        targets = np.flatnonzero(moves).tolist()
        if targets == following and not (exits and targets):
            return keys
        if not targets and "exit" in self.names:
            cause = 'a station is named "exit", which in a model is also where parts leave'
            raise InputError(f"{cause}. Give it another name.", self.log.where)
        if len(targets) + bool(exits) == 1:
            return keys | {"next": self.names[targets[0]] if targets else "exit"}
        return keys | {
            "next": dict(zip((self.names[to] for to in targets), percentages([*moves[targets], exits]), strict=False))
        }

    def _downtime(self, station: LoggedStation) -> Keys:
        causes, name = Keys(), self.names[station.index]
        for cause, stops in station.causes().items():
            kinds = self.stop_log and self.stop_log.kind
            label = "other" if cause is None else (kinds and kinds.names[cause]) or "stops"
            (label,) = self.text.distinct([label], causes)
            if isinstance(stops.every, float):
                every = self.text.by_moments(stops.every, 1)
            else:
                every = self.text.delay(stops.every, f"{name} between {label}")
            causes[label] = {"every": every, "takes": self.text.delay(stops.takes, f"{name} {label}")}
            causes[label] |= {} if stops.is_by_work else {"clock": "calendar"}
        return {"downtime": causes} if causes else {}

    def _name_of(self, route: Route, number: int) -> str:
        return (route.product is not None and self.log.kind and self.log.kind.names[route.product]) or f"route_{number}"

    def _steps(self, route: Route, name: str) -> Iterator[Keys]:
        firsts = np.flatnonzero(self.visits.is_first)
        lengths = np.diff(firsts, append=len(self.visits.part))[route.parts]
        for step, (index, scrap) in enumerate(zip(route.way, route.scrap, strict=True)):
            times = self.visits.work[firsts[route.parts[lengths > step]] + step]
            keys = {"at": self.names[index], "delay": self.text.delay(times, f"{name} at {self.names[index]}")}
            yield keys | ({"scrap": percentages([scrap, 1 - scrap])[0]} if scrap else {})

    def _general_assumptions(self) -> Iterator[str]:
        yield from self._about_times()
        yield from self._about_ways()
        yield "A station has as many machines as were seen at work at once. A spare one cannot be seen."
        yield from self._about_buffers()
        yield from self._about_waits()

    def _about_times(self) -> Iterator[str]:
        if self._calendars:
            yield (
                "The working hours are those in which work started or ended, and times are net of the others. Time 0 "
                "is a Monday's midnight."
            )
            if self._is_in_utc:
                yield "The hours are in universal time. If the plant's clocks changed during the log, give --zone."
        elif not self.log.has_unit:
            yield "The log's times have no unit, so no working hours were sought. --unit gives them one."
        if days := len(self.holidays):
            yield f"Nothing happened on {counted(days, 'working day')}. The model leaves such holidays out."
        if self.stop_log is None:
            yield "Without a log of downtime, any stops during work are part of the times."
        else:
            yield from self._about_stops(len(self.stop_log.start))
        if joined := len(self.log.start) - len(self.visits.part):
            yield f"Where a part stayed at a station for a further row ({joined:,} in all), the times were added up."
        if few := list(compress(self.names, np.bincount(self.visits.station) < _FEW_TIMES)):
            yield f"Fewer than {_FEW_TIMES} parts came to {listing(few)}, so their times are rough."
        yield from self.text.notes()

    def _about_stops(self, logged: int) -> Iterator[str]:
        causes = [stops for station in self.stations for stops in station.causes().values()]
        if unused := logged - sum(len(stops.takes) for stops in causes):
            yield f"{unused:,} of the {logged:,} stops lie outside the log of parts or its hours, and are left out."
        if any(station.machines > 1 and station.causes() for station in self.stations):
            yield "A stop at a station with several machines is taken to be that of one machine."
        if counts := [len(stops.takes) for stops in causes if isinstance(stops.every, float)]:
            error = f"±{2 / min(counts) ** 0.5:.0%}, which the intervals given the data leave out"
            yield f"Where `every` is exponential, only its mean could be found. That is known to {error}."

    def _about_ways(self) -> Iterator[str]:
        routing = self.routing
        if routing.routes:
            yield f"Parts take {counted(len(routing.routes), 'route')}, in a random mix."
        elif not routing.is_serial:
            yield "A part's next station is drawn by shares, whatever its way so far."
        if routing.other_routes:
            yield f"The rare routes of {counted(routing.other_routes, 'part')} are left out."
        on_routes = (route.way[step] for route in routing.routes for step in np.flatnonzero(route.scrap))
        if scrapping := sorted({*np.flatnonzero(routing.is_scrap), *on_routes}):
            yield f"Parts that end early at {listing(self.names[index] for index in scrapping)} are taken as scrap."
        yield "A log cannot show scrap at a part's last station."
        if error := routing.error_of_shares:
            yield (
                f"The main shares are known to ±{100 * error:.2g} points, which the intervals given the data leave out."
            )

    def _about_waits(self) -> Iterator[str]:
        is_blocked = self.routing.moves[:, [to for to, room in self._rooms.items() if room.is_limit]].sum(1) > 0
        free = (station for station in compress(self.stations, ~is_blocked) if not station.causes())
        if idle := [self.names[one.index] for one in free if unexplained_wait(one, self.visits) > _MOSTLY_IDLE]:
            yield (
                f"Parts mostly waited at {listing(idle)} while no work went on there. The log does not say why, so the "
                "model's waits are shorter: add the transport, set-ups or people that cause it."
            )
        yield "Parts are served first come, first served. A log cannot show set-ups, priorities or shared people."

    def _about_buffers(self) -> Iterator[str]:
        if full := [self.names[index] for index, room in self._rooms.items() if room.is_limit]:
            yield f"The buffers before {listing(full)} were seen full, and have the size that they had then."
        if never := [
            f"{self.names[index]} (at least {room.seen})" for index, room in self._rooms.items() if not room.is_limit
        ]:
            yield (
                "A log cannot show the true size of a buffer that was never full. These have no limit in the model: "
                f"{listing(never)}."
            )
        if not self._rooms and len(self.names) > 1:
            yield "The true size of a buffer cannot be told from this log. The model's queues have no limit."
