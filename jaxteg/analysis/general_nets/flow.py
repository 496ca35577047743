"""Flow balance in a general net: how often each transition fires, and how heavily each open queue is loaded.

In a steady state every place is emptied as fast as it is filled, conflicts split their flow by weight, and
Little's law ties each rate to the servers and tokens that it keeps busy. All of that is linear in the rates,
so each question is a small linear programme.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.general_nets.event_net import Activity, EventNet
from jaxteg.analysis.general_nets.part_traffic import PartTraffic
from jaxteg.analysis.general_nets.speeds import fastest, is_known_exactly
from jaxteg.analysis.linear_program import LinearProgram
from jaxteg.model.connectivity import component_labels, reachable
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.moments import moments
from jaxteg.model.rounding import CLOSE, TINY

_SECONDS = 10
_NEVER = 1e-9  # a share of a flow that stands for none
_STANDSTILL = 1e-100  # in place of a speed of 0; a variance over its square is still finite
_BELOW_THE_CAP = 0.99  # a flow above this share of its cap, 1 / _LIGHT_LOAD, is limited by that cap alone
_LIGHT_LOAD = 0.01  # below it a queue is of no interest, which keeps the programme bounded


class OpenQueue(NamedTuple):
    """The places without a bound in which parts wait for one station."""

    places: tuple[str, ...]
    load: float  # the arrivals over the most that the station could serve; the true load is no lower
    variability: float  # ca² + cs², the squared coefficients of variation of arrivals and service
    cycles_per_arrival: float
    is_random: bool  # whether it wanders off even at a load of exactly 1
    fed_by: frozenset[str]  # the other places without a bound that its parts have come through


class _Share(NamedTuple):
    """`activity` fires at most `ratio` times as often as `rival`, which competes with it for every firing."""

    activity: int
    rival: int
    ratio: float
    is_certain: bool  # whether the rival can never be short of a server


class Flow:
    """The flow balance of one design of a net. Arrays have an entry for each activity."""

    def __init__(self, net: EventNet, design: Mapping[str, float]) -> None:
        self.net, self.design, self.numbers = net, design, net.numbers(design)
        activities = net.activities
        self.traffic = net.parts and PartTraffic(net.parts, design)
        means, variances = np.array([self._mean_and_variance(activity) for activity in activities], float).T
        # With each activity at its fastest, a load that is worked out here is never too high.
        speeds = np.array([fastest(net, activity.speed, design) for activity in activities]).clip(min=_STANDSTILL)
        self.means = means / speeds
        self.variances = variances / speeds**2
        self.servers = np.array([activity.servers_at(design) for activity in activities], float)
        self.gains = net.incidence(self.numbers)  # by counter and activity
        for transition in net.parts.model.transitions.values() if net.parts else ():
            for place in transition.handling.frees:  # which gets back just what was taken, whatever its arcs say
                self.gains[net.places[place]] = {}

    def _mean_and_variance(self, activity: Activity) -> tuple[float, float]:
        if self.traffic and not activity.is_hold and self.traffic.takings.get(activity.name):
            return self.traffic.mean_and_variance(activity.name)
        delay = moments(activity.delay, self.design)
        return float(delay.mean), float(delay.variance)

    def visits(self) -> np.ndarray:
        """Each activity's firings per firing of the output, or 0 if it stops. All are 1 if no rates balance."""
        count = len(self.numbers)
        program = self._balanced(certain=False)
        lasting = _largest_support(program, [{a: 1} for a in range(count)])
        outputs = self.net.named(self.net.output)
        if not lasting[outputs].any():
            return np.ones(count)
        program = self._balanced(certain=False)
        program.low[:count], program.cost = lasting.astype(float).tolist(), dict.fromkeys(range(count), 1.0)
        rates = program.solve(_SECONDS).values
        return np.ones(count) if rates is None else rates[:count] * lasting / rates[outputs].sum()

    @cached_property
    def splits(self) -> bool:
        """Whether any flow is split at random."""
        return bool(self._shares)

    @cached_property
    def unbounded(self) -> np.ndarray:
        """Which counters some way of firing would fill without limit."""
        program = self._rates()
        for gains in self.gains:
            program.row("", gains.items(), low=0)
        return _largest_support(program, self.gains)

    def queues(self) -> list[OpenQueue]:
        """The open queues: one for each station that a source feeds at its own pace."""
        sources = [a for a, arcs in enumerate(self.numbers) if not arcs.needs and not arcs.below and self._is_steady(a)]
        if not sources or any(activity.delay.firings is not None for activity in self.net.activities):
            return []
        if self._most_flow(sources, [])[0] < 1:  # as where two streams of different rates are assembled
            return []
        queues = []
        for station in self.stations:
            inputs = {c for a in station for c in self.numbers[a].needs if self.unbounded[c]}
            share, rates = self._most_flow(sources, station) if inputs else (np.inf, self.means)
            if share < _BELOW_THE_CAP / _LIGHT_LOAD:
                queues.append(self._queue(sources, station, inputs, share, rates))
        is_known = not self.traffic or self.traffic.is_exact  # else only a run can show an overload
        return [queue for queue in queues if is_known or queue.load < 1 - CLOSE]

    def _is_steady(self, activity: int) -> bool:
        """Whether the activity has a mean delay above 0 that is known, whatever the marking."""
        source = self.net.activities[activity]
        return self.means[activity] > 0 and source.guard is None and is_known_exactly(source.speed)

    def _queue(
        self, sources: list[int], station: list[int], inputs: set[int], share: float, rates: np.ndarray
    ) -> OpenQueue:
        """The queue in the `inputs` of a station. `share` and `rates` are the station's `_most_flow`."""
        timed = [a for a in station if self.means[a] > 0]
        # An activity that is seldom busy adds little to the variance of the flow.
        spread = self.variances * np.minimum(rates, 1 / np.maximum(self.means, TINY)) ** 2
        arriving = spread[sources].max() / min(share, 1) ** 2 if share > 0 else 0.0
        feeding = [a for c in inputs for a, gain in self.gains[c].items() if gain > 0]
        taking = [a for c in inputs for a, gain in self.gains[c].items() if gain < 0]
        arrivals, cycles = min(rates[feeding].sum(), rates[taking].sum()), rates[self.net.named(self.net.output)].sum()
        places = tuple(dict.fromkeys(self.net.counters[c].name for c in sorted(inputs)))
        upstream = reachable(inputs, lambda c: (need for a in self.gains[c] for need in self.numbers[a].needs))
        return OpenQueue(
            places,
            1 / share if share > 0 else np.inf,
            max(arriving, 1.0 * self.splits) + spread[timed].max(initial=0),
            cycles / arrivals if cycles > 0 and arrivals > 0 else 1.0,
            bool(self.variances[sources].all() or (timed and self.variances[timed].all())),
            frozenset(self.net.counters[c].name for c in upstream if self.unbounded[c]) - set(places),
        )

    @cached_property
    def stations(self) -> list[list[int]]:
        """The activities that share an input, or that a bounded place ties together."""
        count = len(self.numbers)
        links = [(a, count + c) for a, amounts in enumerate(self.numbers) for c in amounts.needs]
        links += [(a, count + c) for c, gains in enumerate(self.gains) if not self.unbounded[c] for a in gains]
        labels = component_labels(links, count + len(self.gains), "weak")[:count]
        return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]

    def _most_flow(self, sources: list[int], station: list[int]) -> tuple[float, np.ndarray]:
        """The largest multiple of the sources' rates that `station` could keep up with, and all rates at that flow."""
        program, count = self._balanced(certain=True), len(self.numbers)
        unit = self.means[sources].min()  # so that the solver's tolerances do not depend on the unit of time
        means, share = self.means / unit, program.column("share", high=1 / _LIGHT_LOAD)
        program.cost = {share: -1.0}
        for a in sources:
            program.row("", [(a, 1.0), (share, -self.servers[a] / means[a])], 0, 0)
        working = [a for a in station if means[a] > 0 and self._runs_its_course(a)]
        for a in working:
            program.high[a] = self.servers[a] / means[a]
        # An activity may work only while its speed is high, and so hold its tokens for less than its mean.
        working = [a for a in working if self.net.activities[a].speed is None]
        # The mean marking follows from the initial one by some mean number of firings, and holds what is in use.
        fired, initial = [program.column("", -np.inf) for _ in range(count)], self.net.initial(self.design)
        counters = {c for a in working for c in self.numbers[a].needs}
        counters |= {c for a in station for c in self.numbers[a].gains}
        for c in (c for c in counters if not self.unbounded[c]):
            marking = [(fired[a], float(gain)) for a, gain in self.gains[c].items()]
            in_use = [(a, self.numbers[a].at_start.get(c, 0) * means[a]) for a in working]
            program.row("", marking + in_use, low=-initial[c])
            for a in (a for a in working if self.net.activities[a].races and c in self.numbers[a].needs):
                program.row("", [*marking, (a, -self.numbers[a].needs[c] * means[a])], low=-initial[c])
        values = program.solve(_SECONDS).values
        return (np.inf, np.zeros(count)) if values is None else (float(values[share]), values[:count] / unit)

    def _runs_its_course(self, activity: int) -> bool:
        """Whether the firings that finish take the mean delay. Under `race` only the quick ones may."""
        job = self.net.activities[activity]
        rivalled = job.guard is not None or any(activity in group for group in self.net.rivals)
        return not job.races or not rivalled or job.delay.is_exponential

    def _rates(self) -> LinearProgram:
        """A programme whose first columns are the activities' rates."""
        program = LinearProgram()
        for servers in self.servers:
            program.column("", high=np.inf if servers else 0)
        return program

    def _balanced(self, certain: bool) -> LinearProgram:
        """A programme of rates that balance every place and obey the `_shares`: all, or only the `certain` ones."""
        program = self._rates()
        for gains in self.gains:
            if min(gains.values(), default=0) < 0:
                program.row("", gains.items(), 0, 0)
        for a, b, ratio, _ in (share for share in self._shares if share.is_certain or not certain):
            program.row("", [(a, 1 / min(ratio, 1)), (b, -max(ratio, 1))], high=0)
        return program

    @cached_property
    def _shares(self) -> list[_Share]:
        pairs = {pair for group in self.net.rivals for pair in itertools.permutations(group, 2)}
        by_product = self._shares_by_product(self.traffic) if self.traffic else []
        pairs = {(a, b) for a, b in pairs if not self._takes_parts(a)}
        return by_product + [share for a, b in pairs if self._always_competes(a, b) and (share := self._share(a, b))]

    def _takes_parts(self, activity: int) -> bool:
        arcs = self.net.parts and self.net.parts.arcs.get(self.net.activities[activity].name)
        return bool(arcs and arcs.lead)

    def _shares_by_product(self, traffic: PartTraffic) -> list[_Share]:
        """How the takers of a place split its flow, where products, routes and weights settle that."""
        shares, rows = [], {activity.name: a for a, activity in enumerate(self.net.activities) if not activity.is_hold}
        for takers in traffic.split_places():
            leads = {name: next(iter(traffic.graph.arcs[name].inputs.values())) for name in takers}
            firings = {name: traffic.flow(name) / float(evaluate(lot, self.design)) for name, lot in leads.items()}
            busiest = max(takers, key=firings.__getitem__)
            for name in (name for name in takers if name != busiest and firings[busiest] > 0):
                ratio = firings[name] / firings[busiest]
                shares.append(_Share(rows[name], rows[busiest], max(ratio, _NEVER), True))
                shares += [_Share(rows[busiest], rows[name], 1 / ratio, True)] if ratio > _NEVER else []
        return shares

    def _always_competes(self, a: int, b: int) -> bool:
        """Whether `b` is enabled whenever `a` is, for the same tokens and at the same rank."""
        activity, rival = self.net.activities[a], self.net.activities[b]
        first, second = self.numbers[a], self.numbers[b]
        return bool(
            all(first.needs.get(c, 0) >= count for c, count in second.needs.items())
            and all(first.below.get(c, np.inf) <= count for c, count in second.below.items())
            and first.takes.keys() & second.takes.keys()
            and (rival.races, rival.first_come) == (activity.races, activity.first_come)
            and rival.guard in (None, activity.guard)
            and evaluate(rival.priority, self.design) == evaluate(activity.priority, self.design)
            and self.servers[b]
        )

    def _share(self, a: int, b: int) -> _Share | None:
        """How two competing activities split their flow, or None if their weights are unlikely to decide that."""
        contender, rival = self.net.activities[a], self.net.activities[b]
        weights = [float(evaluate(activity.weight, self.design)) for activity in (contender, rival)]
        one_by_one = all(gain <= 1 for counter in self.numbers[b].takes for gain in self.gains[counter].values())
        if contender.races:
            is_certain, is_likely = rival.delay.is_zero, False
        else:
            is_certain = bool((rival.delay.is_zero and one_by_one) or self.servers[b] == np.inf)
            is_likely = weights[0] != weights[1]
        if min(weights) > 0 and (is_certain or is_likely):
            return _Share(a, b, weights[0] / weights[1], is_certain)
        return None


def _largest_support(program: LinearProgram, sums: list[dict[int, int]]) -> np.ndarray:
    """Which of these sums of columns can be above zero. The programme's solutions must form a cone."""
    marks = [program.column("", high=1) for _ in sums]
    for mark, terms in zip(marks, sums, strict=True):
        program.row("", [*terms.items(), (mark, -1.0)], low=0)
    program.cost = dict.fromkeys(marks, -1.0)
    values = program.solve(_SECONDS).values
    return np.zeros(len(sums), bool) if values is None else values[marks] > 0.5
