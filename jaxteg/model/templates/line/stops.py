"""The stops of a station that are no part of its work's delay.

Stops by parts that need nothing lie in a loop of their own: a machine that its lot has left passes them, and is then
ready for the next. For any other stop the net follows each machine. Its places are these:

- `idle` while it waits for a lot, `begun` from then until the lot has left, and also `holding` once the work is done.
  Then it is `empty` until no stop is due. `made` counts its parts.
- `up`, or else `stopped` by one cause while it waits for the crew. During the stop itself it is in neither.
- For each cause: `ageing` until the stop is `due`. `renewed` asks for a new age.

At one instant, renewals go first (priority 3), then stops begin (2), then machines are cleared and get ready (1).
"""

from jaxteg.model.draft import Arcs, DraftTransition, each, joined, named
from jaxteg.model.measures import spelled
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Cause, Needs, Station
from jaxteg.model.templates.line.values import multiplied


def add_stops_by_parts(plan: Plan, station: Station) -> None:
    """The machine starts at the head of the loop, so the stop at every n-th firing comes after the n-th lot."""
    draft, causes = plan.draft, station.causes_by_parts
    place = draft.store(plan.freed(station), station.at("downtime"), "1")
    for position, (name, cause) in enumerate(causes.items(), 1):
        onward = draft.store(
            plan.ready(station) if position == len(causes) else named("past", station.name, name), cause.entry
        )
        delay = (
            f"every({multiplied(cause.every, f'1 / {station.lot}') if station.batch else cause.every}, {cause.takes})"
        )
        draft.step(
            _stop_name(station, name), cause.entry, {place: "1"}, {onward: "1"}, delay=delay, speed=station.calendar
        )
        place = onward


def _stop_name(station: Station, cause: str, machine: str | None = None, skill: str | None = None) -> str:
    """The transition that takes the time of a stop."""
    return named("stop", station.name, machine, cause, skill)


def stop_names(plan: Plan, station: Station, cause: str) -> dict[str | None, list[str]]:
    """By machine, the transitions that take the time of a cause's stops. Empty if they have none."""
    skills = [skill for skill, *_ in crews(plan.crew_of(station, station.causes[cause]))]
    numbers = [] if cause in station.causes_in_work or station.between_stops else plan.machines(station)
    return {number: [_stop_name(station, cause, number, skill) for skill in skills] for number in numbers}


class Machine:
    """Writes the states of one machine, and its stops. `number` is None for a station's only one."""

    def __init__(self, plan: Plan, station: Station, number: str | None) -> None:
        self.plan, self.station, self.number, self.draft, self.at = (
            plan,
            station,
            number,
            plan.draft,
            station.at("downtime"),
        )

    def name(self, prefix: str | None, cause: str | None = None) -> str:
        return named(prefix, self.station.name, self.number, cause)

    def tokens(self, prefix: str, cause: str | None = None) -> str:
        return spelled("tokens", self.name(prefix, cause))

    def arcs(self, *prefixes: str, cause: str | None = None) -> Arcs:
        return each(self.name(prefix, cause) for prefix in prefixes)

    @property
    def speed(self) -> str:
        """Of its set-ups and its work."""
        return " * ".join(filter(None, (f"({self.tokens('up')} > 0)", self.station.calendar)))

    @property
    def counts_parts(self) -> bool:
        return any(cause.clock == "parts" for cause in self.station.causes.values())

    def states(self) -> dict[tuple[str, str], str]:
        """By state and cause, an expression of measures that is above 0 in it. Of several, the first counts."""
        station, states = self.station, {}
        if station.calendar:
            states["off", ""] = f"share({station.calendar} == 0)"
        for cause in station.causes:
            stops = stop_names(self.plan, station, cause)[self.number]
            states["down", cause] = " + ".join(spelled("utilization", name) for name in stops)
            states["crew_wait", cause] = self.tokens("stopped", cause)
        if station.changeover:
            states["setup", ""] = spelled("utilization", self.name("setup"))
        return states | {("blocked", ""): self.tokens("holding"), ("working", ""): self.tokens("begun")}

    def add(self) -> None:
        plan, station, draft, at = self.plan, self.station, self.draft, self.at
        exists = f"1 * ({station.servers} >= {self.number})" if self.number else "1"
        for prefix in ("idle", "begun", "holding", "empty", "up", *(["made"] if self.counts_parts else [])):
            draft.store(self.name(prefix), at, exists if prefix in ("empty", "up") else "0")
        for name, cause in station.causes.items():
            self._add_age(name, cause, exists)
            self._add_stop(name, cause)
        holding, ready = self.arcs("begun", "holding"), self.arcs("idle") | {plan.ready(station): "1"}
        draft.step(
            self.name("clear"),
            at,
            holding | {plan.freed(station): "1"},
            self.arcs("empty"),
            first_come=[self.name("holding")],
            priority=1,
        )
        # It is up, and no stop is due.
        is_clear = f"{self.tokens('up')} > {' + '.join(self.tokens('due', name) for name in station.causes)}"
        draft.step(
            self.name("get_ready"),
            at,
            self.arcs("empty"),
            ready,
            guard=is_clear,
            first_come=[self.name("empty")],
            priority=1,
        )
        if any(cause.clock == "calendar" for cause in station.causes.values()):
            draft.step(self.name("unready"), at, ready, self.arcs("empty"), guard=f"not {is_clear}", priority=2)

    def _add_age(self, name: str, cause: Cause, exists: str) -> None:
        """Add the step that ends when the stop falls due, and those by which another stop starts it anew."""
        draft, at = self.draft, cause.entry
        ageing, due = draft.store(self.name("ageing", name), at, exists), draft.store(self.name("due", name), at)
        in_work = f"({self.tokens('begun')} > {self.tokens('holding')}) * {self.speed}"
        clock = {"working": {"speed": in_work}, "parts": {"counts": self.name("made")}, "calendar": {}}[cause.clock]
        draft.step(
            self.name("age", name), at, {ageing: "1"}, {due: "1"}, delay=cause.every, policy="race", priority=1, **clock
        )
        if any(name in other.renews for other in self.station.causes.values()):
            renewed = draft.store(self.name("renewed", name), at)
            for prefix, place in (("renew", ageing), ("cancel", due)):
                draft.step(self.name(prefix, name), at, each([renewed, place]), {ageing: "1"}, priority=3)

    def _add_stop(self, name: str, cause: Cause) -> None:
        plan, station, draft, at = self.plan, self.station, self.draft, cause.entry
        stopped, due = draft.store(self.name("stopped", name), at), self.name("due", name)
        guard = f"{self.tokens('empty')} > 0" if cause.finishes_part else None
        draft.step(
            self.name("halt", name),
            at,
            self.arcs("up") | {due: "1"},
            {stopped: "1"},
            guard=guard,
            first_come=[due],
            priority=2,
        )
        renewed = each(self.name("renewed", other) for other in cause.renews)
        for skill, crew, before in crews(plan.crew_of(station, cause)):
            step = draft.step(
                _stop_name(station, name, self.number, skill),
                at,
                {stopped: "1"} | crew,
                joined(self.arcs("up"), self.arcs("ageing", cause=name), renewed, crew),
                delay=cause.takes,
                speed=station.calendar,
            )
            step.unless = each(before)
            self._call(step, stopped, crew)

    def _call(self, step: DraftTransition, stopped: str, crew: Arcs) -> None:
        """A stop waits for its crew in one line with the stations that need it, and only while its station is open."""
        if crew:
            step.keys |= {"first_come": [stopped], "priority": -1}
            step.keys |= {"in_turn": [*crew]} if self.plan.line.has_strict_order else {}
            step.keys |= {"guard": f"{self.station.calendar} > 0"} if self.station.calendar else {}


def crews(needs: Needs) -> list[tuple[str | None, Arcs, tuple[str, ...]]]:
    """Each way to meet these needs: its skill if there is a choice, all that it takes, and the skills that go first."""
    counts, skills = dict(needs.counts), needs.any_of
    return [(skill, counts | {skill: "1"}, skills[:index]) for index, skill in enumerate(skills)] or [
        (None, counts, ())
    ]
