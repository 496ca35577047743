"""What engineers and other simulators call the things that jaxteg has its own names for."""

import re

_WORDS = {
    # measures
    "lead_time": "flow time, sojourn, sojourn time, time in system, throughput time, response time, residence time, "
    "turnaround, turnaround time, transit time, length of stay, leadtime",
    "wip": "work in process, work in progress, number in system, in system, inventory, stock",
    "throughput": "output rate, production rate, jph, uph, jobs per hour, parts per hour, output, productivity",
    "cycle_time": "takt, takt time",
    "wait": "waiting, waiting time, wait time, queue time, time in queue, wq, asa",
    "queue": "queue length, number in queue, lq, backlog",
    "within": "service level, sla, on time",
    "percentile": "quantile, p90, p95, p99, median",
    "utilization": "utilisation, occupancy, usage",
    "working": "busy, processing, running",
    "starved": "idle, starvation, starving",
    "down": "downtime, failed, broken",
    "lost": "loss, losses, loss rate, balked, turned away, blocking probability",
    "abandoned": "abandonment, abandon rate, reneged, hang ups",
    "scrapped": "scrap, scrap rate, yield, rejects",
    # distributions
    "triangular": "tria, tri, triangle, triang",
    "exponential": "expo, exp, negexp, poisson, pois, expovariate",
    "uniform": "unif",
    "normal": "norm, gauss, gaussian",
    "lognormal": "logn, lognorm",
    "erlang": "erla",
    "gamma": "gamm",
    "weibull": "weib",
    "discrete": "disc",
    # keys
    "delay": "cycle time, ct, time, process time, processing time, service time, operation time, machining time, "
    "run time, duration, handle time, aht",
    "servers": "machines, number of machines, no of machines, machine count, parallel machines, parallel, agents, "
    "number of servers, qty, quantity, count",
    "buffer": "buffers, buffer size, buffer before, input buffer, buffer capacity, buffer slots, slots, queue size, "
    "queue capacity, waiting room",
    "kanbans": "kanban, cards",
    "mtbf": "mttf, mean time between failures, mean time to failure, availability, failures, breakdowns",
    "mttr": "mean time to repair, mean repair time",
    "downtime": "stops, stoppages, maintenance, causes",
    "conveyor": "belt, accumulation, accumulator",
    "every": "interval, between, uptime, mtbf",
    "takes": "duration, lasts, repair, mttr",
    "pitch": "spacing, part length",
    "repair": "repair time",
    "scrap": "yield, scrap rate, reject, rejects, reject rate, defects, defect rate",
    "rework": "rework rate, redo, retry",
    "batch": "batch size, lot, lot size",
    "next": "route, routing, routes, to, next station, goes to, successor",
    "assembles": "assembly, assemble, joins, components",
    "needs": "resource, requires, operator, uses, seize",
    "resources": "operators, crew, crews, workers, tools",
    "calendar": "shift, shifts, schedule, shift pattern",
    "calendars": "shifts, schedules, calendar",
    "patience": "renege, reneging, abandon, timeout, max wait",
    "changeover": "setup, set up, setup time, changeover time, change over",
    "products": "mix, product mix, part types",
    "sequence": "lots, campaigns, product wheel, wheel, heijunka, pattern",
    "stations": "machines, steps, operations, workstations",
    "arrivals": "arrival, arrival rate, interarrival, interarrival time, demand",
    "conwip": "wip, wip limit, wip cap, max wip",
    "time_unit": "unit, units, time units",
}
# By (word, name): advice for where the name replaces the word, but means something else.
ADVICE = {
    ("yield", "scrap"): "It is 100% less the yield.",
    ("yield", "scrapped"): "The yield is 1 - scrapped.",
    ("availability", "mtbf"): "Give `mtbf` and `mttr`.",
    ("arrivalrate", "arrivals"): "It is the time between parts, as in exponential(rate=48 / h).",
    ("demand", "arrivals"): "It is the time between parts, as in exponential(rate=48 / h).",
    ("poisson", "exponential"): "That is the time between Poisson arrivals.",
}


def squeezed(word: str) -> str:
    """The word in lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]+", "", word.casefold())


MEANINGS: dict[str, list[str]] = {}  # the names that each squeezed word may stand for
for _name, _words in _WORDS.items():
    for _word in _words.split(","):
        MEANINGS.setdefault(squeezed(_word), []).append(_name)
