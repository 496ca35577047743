"""Systems with exact answers, chosen because valid intervals and picks are hard to get on them.

Each has one variable, `x`. Its default is the design whose intervals are counted, and also the right pick.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jaxteg
from scripts.references import downtime, lines, priorities, rosters, services, shifts
from scripts.references.exact import flow_line_throughput, inventory_costs, stationary


@dataclass(frozen=True)
class Family:
    """The question is the least `x` whose `measure` is within `limit`; without a limit, the least `measure`."""

    name: str
    engine: str
    net: dict[str, Any]
    values: tuple[float, ...]  # of `x`
    best: float  # the right pick among them
    measure: str
    exact: Callable[[float], float]  # the true `measure` at each `x`
    limit: float | None = None
    tolerance: float | None = None
    until: float | None = None
    is_real: bool = False  # whether `x` may lie anywhere between its values
    also: dict[str, float] = field(default_factory=dict)  # the true values of other measures at `best`

    @cached_property
    def model(self) -> jaxteg.Model:
        question = (
            {"minimize": self.measure}
            if self.limit is None
            else {"minimize": "x", "constraints": [f"{self.measure} <= {self.limit}"]}
        )
        span = {"min": min(self.values), "max": max(self.values), "real": True}
        variable = span if self.is_real else {"values": list(self.values)}
        return jaxteg.load(self.net | question | {"variables": {"x": variable | {"default": self.best}}})

    @property
    def truths(self) -> dict[str, float]:
        return {self.measure: self.exact(self.best), **self.also}

    def is_right(self, x: float) -> bool:
        if self.limit is None:
            return self.exact(x) <= min(map(self.exact, self.values)) + (self.tolerance or 0)
        return x == min(value for value in self.values if self.exact(value) <= self.limit)


def _place(source: Any, target: Any, tokens: Any = 0, **keys: Any) -> dict[str, Any]:
    return {"from": source, "to": target, "tokens": tokens, **keys}


def _queue(serve: Any) -> dict[str, Any]:
    return {
        "transitions": {"arrive": "exponential(rate=1)", "serve": serve},
        "places": {"queue": _place("arrive", "serve")},
    }


def _ring(delays: list[Any], tokens: Any) -> dict[str, Any]:
    names = [f"t{i}" for i in range(len(delays))]
    places = {f"p{i}": _place(name, names[(i + 1) % len(names)], 0 if i else tokens) for i, name in enumerate(names)}
    return {"transitions": dict(zip(names, delays, strict=True)), "places": places}


def pollaczek(rate: float, variability: float = 1.0, arrivals: float = 1.0) -> float:
    """The wait before one server with Poisson arrivals. `variability` is the service time's squared cv."""
    return arrivals * (1 + variability) / (2 * rate * (rate - arrivals)) if rate > arrivals else math.inf


def erlang_wait(servers: int, rate: float) -> float:
    """The mean wait by Erlang C, for one arrival in each unit of time."""
    if servers * rate <= 1:
        return math.inf
    return services.erlang_c(servers, 1 / rate) / (servers * rate - 1)


def _hang_ups(servers: float) -> float:
    """Erlang A: the callers who hang up in a unit of time."""

    def moves(n: int) -> list[tuple[int, float]]:
        return [(n + 1, 1 / 0.6)] * (n < 200) + [(n - 1, min(n, servers) / 4 + max(n - servers, 0) / 3)] * (n > 0)

    return sum(share * max(n - servers, 0) / 3 for n, share in stationary(0, moves).items())


def _single(name: str, rates: tuple[float, ...], best: float, limit: float, engine: str = "maxplus") -> Family:
    net = _queue("exponential(rate=x)")
    return Family(name, engine, net, rates, best, "wait(queue)", pollaczek, limit, also={"throughput": 1})


def _parallel(name: str, servers: int, rates: tuple[float, ...], best: float, limit: float) -> Family:
    net = _queue({"delay": "exponential(rate=x)", "servers": servers})
    return Family(
        name, "event", net, rates, best, "wait(queue)", lambda x: erlang_wait(servers, x), limit, also={"throughput": 1}
    )


_DESKS = {
    "transitions": {
        "arrive": "exponential(rate=1)",
        "a": "exponential(rate=x)",
        "b": "exponential(rate=x)",
        "leave": 0,
    },
    "places": {"queue": _place("arrive", ["a", "b"]), "out": _place(["a", "b"], "leave")},
}
_TANDEM = {
    "transitions": {
        "arrive": "exponential(rate=1)",
        "a": "exponential(rate=1.1)",
        "b": "exponential(rate=x)",
        "c": "exponential(rate=1.25)",
    },
    "places": {"first": _place("arrive", "a"), "second": _place("a", "b"), "third": _place("b", "c")},
}
_REWORK = {
    "transitions": {
        "arrive": "exponential(rate=0.7)",
        "serve": "exponential(rate=x)",
        "again": {"delay": 0, "weight": 3},
        "leave": {"delay": 0, "weight": 7},
    },
    "places": {"queue": _place(["arrive", "again"], "serve"), "done": _place("serve", ["again", "leave"])},
}
_BUSY_CLERKS = {
    "line": {
        "arrivals": "uniform(3, 9)",
        "when_full": "lose",
        "stations": {"clerks": {"delay": 35, "servers": "x", "buffer": 5, "patience": 45}},
    }
}
_IN_STEP = {"line": {"stations": {"press": {"delay": "uniform(34.9, 35.1)", "servers": "x"}}}}
_SELDOM = 1e-6  # arrivals in the mean time of one service
_LIGHT_LOAD = {"line": {"arrivals": f"exponential(rate={_SELDOM})", "stations": {"desk": "exponential(rate=x)"}}}
_SLOW_LINE = {
    "line": {
        "stations": [
            "exponential(rate=17)",
            {"delay": "exponential(rate=17)", "buffer": "x - 1"},
            {"delay": "exponential(rate=16)", "buffer": "49 - x"},
        ]
    }
}
_JAM = {
    "transitions": {
        "work": "uniform(0.9, 1.1) * (1.2 - 0.2 * x)",
        "ok": {"delay": 0, "weight": 3999},
        "jam": {"delay": "1000 * (2 - x) + 1500 * x", "weight": 1},
    },
    "places": {"done": _place("work", ["ok", "jam"]), "free": _place(["ok", "jam"], "work", 1)},
    "output": "work",
}
_LOSSES = {
    "transitions": {
        "arrive": "exponential(rate=1)",
        "admit": {"delay": 0, "priority": 1},
        "lose": 0,
        "serve": "exponential(rate=2)",
    },
    "places": {
        "door": _place("arrive", ["admit", "lose"]),
        "room": _place("serve", "admit", "x"),
        "queue": _place("admit", "serve"),
    },
}
_SHIFTS = {
    "policy": "race",
    "transitions": {"day": 960, "night": 480, "arrive": "exponential(mean=x)", "work": "exponential(mean=4)"},
    "places": {
        "open": _place("night", "day", 1),
        "shut": _place("day", "night", inhibits="work"),
        "queue": _place("arrive", "work"),
    },
}
_CALLS = {
    "policy": "race",
    "transitions": {
        "call": "exponential(mean=0.6)",
        "answer": 0,
        "hangup": {"delay": "exponential(mean=3)", "servers": "infinite"},
        "talk": {"delay": "exponential(mean=4)", "servers": "infinite"},
    },
    "places": {
        "queue": _place("call", ["answer", "hangup"]),
        "idle": _place("talk", "answer", "x"),
        "busy": _place("answer", "talk"),
    },
}
# Each design has a machine of its own, so that common draws do not help. Two tie, and the rest are just too slow.
_RIVALS = " + ".join(f"(x == {i}) * exponential(mean={1 + 0.0201 * (i not in (2, 5))})" for i in range(8))
_FAILING = "failing(1.3 - 0.3 * x, uptime=exponential(mean=5000), repair=exponential(mean=500 + 2000 * x))"

_IN_PERIOD = "during(service_level(desk, 20 s), calls, {})"
_FAMILIES = (
    _single("M/M/1 at 0.5", (1.9, 2, 2.1), 2, 0.52),
    _single("M/M/1 at 0.9", (1.05, 1.1, 1 / 0.9, 1.2), 1 / 0.9, 8.6),
    _single("M/M/1 at 0.99", (0.99, 1, 1.004, 1.01, 1.05), 1.01, 130),
    _single("M/M/1 at 0.95", (1.01, 1 / 0.95, 1.2), 1 / 0.95, 22, "event"),
    _parallel("M/M/8 at 0.5", 8, (0.2, 0.25, 0.3), 0.25, 0.07),
    _parallel("M/M/4 at 0.9", 4, (0.26, 0.25 / 0.9, 0.3), 0.25 / 0.9, 9),
    _parallel("M/M/2 at 0.98", 2, (0.5, 0.503, 0.51, 0.55), 0.51, 75),
    Family("Two desks at 1.02", "event", _DESKS, (0.49, 0.48), 0.49, "cycle_time", lambda x: 0.5 / x, tolerance=0.01),
    Family(
        "Two desks, either side of 1", "event", _DESKS, (0.49, 0.5, 0.55), 0.55, "wait(queue)",
        lambda x: erlang_wait(2, x), 60,
    ),
    Family(
        "Lognormal service, cv 3", "maxplus", _queue("lognormal(mean=1, sd=3) / x"), (1.15, 1.25, 1.5), 1.25,
        "wait(queue)", lambda x: pollaczek(x, 9), 20, also={"utilization(serve)": 0.8},
    ),
    Family(
        "Weibull service, shape 0.4", "event", _queue(f"weibull(shape=0.4, scale={1 / math.gamma(3.5)}) / x"),
        (1.6, 2, 3), 2, "wait(queue)", lambda x: pollaczek(x, math.gamma(6) / math.gamma(3.5) ** 2 - 1), 3.5,
    ),
    Family(
        "Tandem of three", "maxplus", _TANDEM, (1.02, 1.05, 1.1), 1.05, "wait(second)", pollaczek, 22,
        also={"wait(third)": pollaczek(1.25), "throughput": 1},
    ),
    Family("Rework loop at 0.9", "event", _REWORK, (1.03, 1.11, 1.3), 1.11, "tokens(queue)", pollaczek, 11),
    Family(
        "Slowly mixing line", "maxplus", _SLOW_LINE, (4, 10, 21, 36, 44), 21, "cycle_time",
        lambda x: 1 / flow_line_throughput(17, 17, 16, int(x), 50 - int(x)), tolerance=1e-4,
    ),
    Family(
        "Ring of 150 pallets", "maxplus", _ring(["exponential(rate=1)"] * 3, "x"), (60, 100, 150, 300), 150,
        "cycle_time", lambda x: (x + 2) / x, 1.016, also={"tokens(p1)": 150 / 3 - 150 / 152},
    ),
    Family(
        "Rare failures", "maxplus", _ring([_FAILING], 1), (0, 1), 0, "cycle_time",
        lambda x: (1.3 - 0.3 * x) * (1.1 + 0.4 * x), tolerance=0.02,
    ),
    Family("Rare route", "event", _JAM, (0, 1), 1, "cycle_time", lambda x: 1.7 - 0.075 * x, tolerance=0.05),
    Family(
        "Rare losses", "event", _LOSSES, (10, 12, 14), 12, "throughput(lose)",
        lambda x: 0.5 ** (x + 1) / (1 - 0.5 ** (x + 1)), 2.5e-4,
    ),
    Family("Shifts", "event", _SHIFTS, (10, 10.2), 10, "cycle_time", lambda x: x, tolerance=0.1),
    Family(
        "Periodic pallets", "event", _ring([{"delay": "uniform(69.9, 70.1)", "servers": "infinite"}], "x"),
        (6, 7, 9), 7, "cycle_time", lambda x: 70 / x, 10.002,
    ),
    Family("Hang-ups", "event", _CALLS, (7, 8, 9, 10), 9, "throughput(hangup)", _hang_ups, 0.09),
    Family(
        "Ties and near ties", "maxplus", {"transitions": {"t": _RIVALS}}, tuple(range(8)), 5, "cycle_time",
        lambda x: 1 + 0.0201 * (x not in (2, 5)), tolerance=0.02,
    ),
    Family(
        "0.2% either side of a target", "maxplus", _ring(["exponential(rate=x)"] * 3, 4), (0.998, 1.002, 1.1), 1.002,
        "cycle_time", lambda x: 1.5 / x, 1.5,
    ),
    Family(
        "A run that ends", "event", _ring(["exponential(rate=x)"], 1), (0.98, 1), 1, "cycle_time", lambda x: 1 / x,
        tolerance=0.01, until=50,
    ),
    Family(
        "Erlang B, by guards", "event", services.LOSS_SYSTEM, (7, 8, 9, 10), 9, "throughput(lose) / throughput(arrive)",
        lambda x: services.erlang_b(x, 5), 0.05,
    ),
    Family(
        "Erlang C, service level", "event", services.CALL_CENTRE, (0.24, 0.3, 0.32, 0.4), 0.32,
        "1 - within(wait(queue), 2)", lambda x: 1 - services.answered_within(x, 2), 0.35,
        also={"within(wait(queue), 0)": services.answered_within(0.32, 0)},
    ),
    Family(
        "Erlang C, percentiles", "event", services.CALL_CENTRE, (0.24, 0.3, 0.32, 0.4), 0.32,
        "percentile(wait(queue), 90)", lambda x: services.wait_percentile(x, 90), 7,
        also={"percentile(wait(queue), 99.9)": services.wait_percentile(0.32, 99.9)},
    ),
    Family(
        "Lead time of two steps", "event", services.TWO_STEPS, (1.3, 1.4, 1.5, 1.8), 1.5, "percentile(lead_time, 95)",
        lambda x: services.lead_time_percentile(x, 95), 8, also={"lead_time": 3, "wip": 3},
    ),
    Family(
        "Fixed patience", "event", services.FIXED_PATIENCE, (0.8, 0.95, 1, 1.2), 1, "throughput(quit)",
        lambda x: 1 - services.served_share(x, 2), 0.26,
    ),
    Family(
        "Birth and death", "event", services.BALKING, (0.8, 0.9, 1, 1.2), 1, "tokens(queue)", services.balking_queue,
        1.03 * services.balking_queue(1),
    ),
    Family(
        "Resumed work", "event", services.BREAKDOWNS, (0.9, 0.98, 1, 1.2), 1, "cycle_time", lambda x: 1.25 / x, 1.26,
        also={"utilization(work)": 0.8},
    ),
    Family(
        "Rush hours", "event", services.RUSH_HOURS, (0.8, 0.9, 1, 1.2), 1, "during(wip, demand, 3)",
        lambda x: services.rush_hour_load(x, 3), 1.03 * services.rush_hour_load(1, 3),
        also={"during(throughput(arrive), demand, 2)": 12, "during(lead_time, demand, 1)": 1},
    ),
    Family(
        "Two stations", "maxplus", lines.PAIR, (1, 2, 3, 5), 3, "starved(b)", lines.pair_blocked, 0.18,
        also={"blocked(a)": lines.pair_blocked(3), "wip": lines.pair_wip(3), "lead_time": 1.2 * lines.pair_wip(3)},
    ),
    Family(
        "Two stations in shifts", "event", lines.PAIR_IN_SHIFTS, (1, 2, 3, 5), 3, "starved(b)",
        lambda x: 0.75 * lines.pair_blocked(x), 0.135, also={"working(b)": 0.75 * (1 - lines.pair_blocked(3))},
    ),
    Family(
        "A machine that fails", "maxplus", lines.FAILING_DESK, (2, 3, 4), 2, "lead_time", lines.failing_desk_lead_time,
        tolerance=0.1, also={"down(a)": 0.1},
    ),
    Family(
        "Erlang A", "event", lines.HELP_LINE, (4, 5, 6, 7), 6, "abandoned", lambda x: lines.erlang_a(x)[0], 0.05,
        also={"wait(agents)": lines.erlang_a(6)[1]},
    ),
    Family(
        "Products, scrap and rework", "event", lines.MIXED_MILL, (1, 1.2, 2), 1, "cycle_time",
        lines.mixed_mill_cycle_time, tolerance=0.02, also={"scrapped": 0.125, "setup(mill)": 0.48 / 2.73},
    ),
    Family(
        "Two machines that scrap", "maxplus", lines.SCRAPPING_PAIR, (1, 2, 3, 5), 3, "cycle_time",
        lambda x: lines.scrapping_pair(x)["cycle_time"], 1.01 * lines.scrapping_pair(3)["cycle_time"],
        also=lines.scrapping_pair(3) | {"scrapped": 2 / 9},
    ),
    Family(
        "An oven for three", "maxplus", lines.OVEN, (0.38, 0.42, 0.45, 0.6), 0.45, "wait(oven)", lines.oven_wait,
        1.1 * lines.oven_wait(0.45), also={"working(oven)": 1 / 1.35},
    ),
    Family(
        "Cobham's priorities", "event", priorities.PRIORITY_DESK, (0.9, 0.97, 1, 1.2), 1, "wait(desk, filler)",
        lambda x: priorities.cobham_wait(x, "filler"), 1.08 * priorities.cobham_wait(1, "filler"),
        also={"time_to(desk, rush)": priorities.cobham_wait(1, "rush"), "throughput(normal)": 0.3},
    ),
    Family(
        "Pre-emptive resume", "event", priorities.PREEMPTING_DESK, (0.9, 0.97, 1, 1.2), 1, "lead_time(normal)",
        lambda x: priorities.preemptive_lead_time(x, "normal"), 1.03 * priorities.preemptive_lead_time(1, "normal"),
        also={"wip(filler)": 0.15 * priorities.preemptive_lead_time(1, "filler")},
    ),
    Family(
        "Shortest job first", "event", priorities.SHORTEST_FIRST, (0.9, 0.97, 1, 1.2), 1, "wait(desk)",
        priorities.shortest_first_wait, 1.06 * priorities.shortest_first_wait(1),
    ),
    Family(
        "A Kelly network", "event", priorities.KELLY_NETWORK, (1, 1.15, 1.2, 1.5), 1.2, "lead_time(pin)",
        lambda x: priorities.kelly_lead_time(x, "pin"), 1.04 * priorities.kelly_lead_time(1.2, "pin"),
        also={"lead_time(gear)": priorities.kelly_lead_time(1.2, "gear")},
    ),
    Family(
        "Base stock", "event", priorities.BASE_STOCK, (3, 4, 5, 6), 5, "1 - fill_rate",
        lambda x: 1 - priorities.base_stock(x)["fill_rate"], 0.27, also=priorities.base_stock(5),
    ),
    Family(
        "Due dates", "event", priorities.DUE_DATES, (0.9, 0.97, 1, 1.2), 1, "tardiness",
        lambda x: priorities.lateness(x)["tardiness"], 0.62, also=priorities.lateness(1),
    ),
    Family(
        "An order book", "event", priorities.ORDER_BOOK, (0.9, 0.97, 1, 1.2), 1, "makespan", lambda x: 8 / x, 8.2,
        also=priorities.makespans(1),
    ),
    Family(
        "Service level with hang-ups", "event", lines.HELP_LINE, (4, 5, 6, 7), 6, "1 - service_level(agents, 0.2)",
        lambda x: 1 - lines.served_within(x, 0.2), 0.2,
    ),
    Family(
        "The machine repairman", "event", downtime.REPAIRMAN, (1, 2, 3, 4), 2, "down(press)",
        lambda x: downtime.repairman(x)["down(press)"], 0.185, also=downtime.repairman(2),
    ),
    Family(
        "Age replacement", "event", downtime.AGE_REPLACEMENT, (8, 11, 14, 17, 20, 30), 14, "down(mill)",
        lambda x: downtime.age_replacement(x)["down(mill)"], tolerance=0.002, also=downtime.age_replacement(14),
    ),
    Family(
        "Competing causes", "maxplus", downtime.COMPETING_CAUSES, (3, 3.5, 4, 5), 3, "cycle_time",
        lambda x: downtime.competing_causes(x)["cycle_time"], tolerance=0.005, also=downtime.competing_causes(3),
    ),
    Family(
        "Staff and calls that change", "event", rosters.relief_shift(), (2, 3, 4, 5), 4, f"1 - {_IN_PERIOD.format(2)}",
        lambda x: rosters.late_with_relief(x, 2), 0.23,
        also={_IN_PERIOD.format(period): 1 - rosters.late_with_relief(4, period) for period in (3, 4)},
    ),
    Family(
        "Two calendars", "maxplus", shifts.TWO_CALENDARS, (2, 3, 4, 6), 4, "cycle_time",
        lambda x: shifts.two_calendars(x)["cycle_time"], 1.005 * shifts.two_calendars(4)["cycle_time"],
        also=shifts.two_calendars(4),
    ),
    Family(
        "Arrivals and a desk in shifts", "maxplus", shifts.DESK_IN_SHIFTS, (0.9, 0.97, 1, 1.2), 1, "lead_time",
        lambda x: shifts.desk_in_shifts(x)["lead_time"], 1.02 * shifts.desk_in_shifts(1)["lead_time"],
        also=shifts.desk_in_shifts(1),
    ),
    Family(
        "Lots in a sequence", "maxplus", shifts.LOTS, (100, 180, 200, 300), 200, "cycle_time",
        lambda x: shifts.lots(x)["cycle_time"], 1.01 * shifts.lots(200)["cycle_time"], also=shifts.lots(200),
    ),
    Family(
        "Inventory", "auto", {"inventory": {"s": "x", "S": 62}}, (10, 26, 39), 26, "cost",
        lambda x: inventory_costs()[int(x), 62], tolerance=0.5,
    ),
    Family("Clerks who are always busy", "event", _BUSY_CLERKS, (2, 3, 4), 3, "cycle_time", lambda x: 35 / x, 12),
    Family("Machines that stay in step", "maxplus", _IN_STEP, (6, 7, 8), 7, "cycle_time", lambda x: 35 / x, 5.01),
    Family(
        "Light load", "event", _LIGHT_LOAD, (0.9, 1, 1.5), 1, "percentile(lead_time, 95)",
        lambda x: math.log(20) / (x - _SELDOM), 3.1, also={"within(lead_time, 1)": 1 - math.exp(_SELDOM - 1)},
    ),
    Family(
        "A queue that collapses", "event", _queue({"delay": "exponential(rate=x)", "speed": "1 - 0.5 * (queue > 45)"}),
        (1.3, 1.9, 3, 4), 3, "tokens(queue)", lambda x: pollaczek(x) if x > 2 else math.inf, 10,
    ),
)  # fmt: skip

_ON_BOTH_KERNELS = (
    "M/M/4 at 0.9", "Erlang C, service level", "Erlang C, percentiles", "Lead time of two steps", "Light load",
    "Two stations in shifts", "Products, scrap and rework",
)  # fmt: skip
FAMILIES = (
    *_FAMILIES,
    *(
        replace(family, name=f"{family.name}, again", engine="maxplus")
        for family in _FAMILIES
        if family.name in _ON_BOTH_KERNELS
    ),
)
