"""What happens on a station's machines: loading, changing over, the work, and its interruption."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from jaxteg.model.draft import Arcs, DraftTransition, each, joined, named
from jaxteg.model.products.handling import Step
from jaxteg.model.products.reader import WrittenCase
from jaxteg.model.templates.line.plan import Inlet, Plan
from jaxteg.model.templates.line.plant import Needs, Station
from jaxteg.model.templates.line.routes import StationQueue
from jaxteg.model.templates.line.values import literal


class Loading(NamedTuple):
    """One way to start on a lot. Each becomes a transition."""

    inlet: Inlet
    label: str  # tells it from the station's others
    needs: Arcs
    before: tuple[str, ...]  # the skills that go first, and so must all be busy
    parts: list[Step | str] | None  # the steps and products that it takes; None for all
    holding: tuple[str, ...]  # those of the station's `holds` that the part already has


class Machines:
    """Writes the transitions of one station's machines. A lot is one part, or a batch."""

    def __init__(self, plan: Plan, station: Station) -> None:
        self.plan, self.station, self.draft, self.at = plan, station, plan.draft, station.entry

    def add(self) -> None:
        plan, station, loadings = self.plan, self.station, list(self._loadings())
        if plan.starts_apart(station):
            starts = [self._load(loading) for loading in loadings]
            if station.changeover:
                self._takes_short_lots(self._changeover())
            self._takes_short_lots(work := self._work(self._lot("loaded")))
            if station.batch_timeout is not None and plan.after_lot(station):
                work.written.per_missing_part = {plan.cleared(station): 1}
        else:
            starts = [self._work({})]
        for loading, step in zip(loadings, starts, strict=True):
            self._seize(loading, step)
            is_apart = step.name != station.name
            if not loading.inlet.queues and (plan.line.has_identity or not is_apart):
                self.draft.releases.append(step.name)
        plan.takers[station] = {step.name: loading.inlet for loading, step in zip(loadings, starts, strict=True)}

    def _name(self, *prefixes: str) -> str:
        return named(*prefixes, self.station.name)

    def _lot(self, prefix: str) -> Arcs:
        """An arc for a whole lot, to or from the station's place with this prefix. The place is added if it is new."""
        if (place := self._name(prefix)) not in self.draft.stores:
            self.draft.parts(place, self.at)
        return {place: self.station.lot}

    def _loadings(self) -> Iterator[Loading]:
        """One for each inlet, each set of resources that some parts need, and whatever they may hold from before."""
        plan, station, by_needs = self.plan, self.station, self.plan.needs_at(self.station)
        returns = station.holds and (station.preempts or plan.routes.returns_to(station))
        sizes = range(len(station.holds) + 1 if returns else 1)
        for inlet in plan.inlets(station):
            for number, (needs, parts) in enumerate(by_needs.items(), 1):
                for held in (held for size in sizes for held in combinations(station.holds, size)):
                    label = named(
                        inlet.label, str(number) if len(by_needs) > 1 else None, "with" if held else None, *held
                    )
                    loading = Loading(inlet, label, dict(needs.counts), (), parts if len(by_needs) > 1 else None, held)
                    if inlet.queues or not held:  # a raw part holds nothing
                        yield from _by_skill(loading, needs)

    def _seize(self, loading: Loading, step: DraftTransition) -> None:
        """Let the step take its parts and all that they need at once, so that nothing is held while it waits."""
        plan, station, inlet = self.plan, self.station, loading.inlet
        kept = [name for name in station.holds if name not in loading.holding]
        lots, free = each([*inlet.queues, *plan.rooms_ahead(station), *kept], station.lot), plan.free(station)
        step.takes, step.unless = joined(step.takes, lots, free, loading.needs), each(loading.before)
        if station.calendar:
            step.keys["guard"] = f"{station.calendar} > 0"
        if plan.competes(station):  # parts move on first, since that may unblock a rival
            step.keys |= {"first_come": [*inlet.queues, *free], "priority": -1}
            if plan.line.has_strict_order and loading.needs:  # a part's place in line dates from joining its queue
                step.keys |= {"first_come": inlet.queues or [*free], "in_turn": [*loading.needs]}
        elif len(plan.inlets(station)) > 1 or loading.parts:  # a raw part waits to see whether the last one comes back
            step.keys["first_come"] = inlet.queues or [*free]
        if not inlet.queues:  # parts that come back go before raw ones
            step.unless |= each((queue for other in plan.inlets(station) for queue in other.queues), station.lot)
        if plan.line.has_identity:
            self._pick(loading, step, [*kept, *(loading.needs if plan.needs_vary(station) else ())])

    def _pick(self, loading: Loading, step: DraftTransition, holds: list[str]) -> None:
        """Say which parts the step takes, in which order, and what stays with them."""
        plan, station, queues = self.plan, self.station, loading.inlet.queues
        told = [
            plan.queue_place(queue)
            for queue in plan.routes.feeder_queues(station)
            if queue.feeder in plan.routes.told_apart
        ]
        must_match = len(queues) > 1 and len(told) > 1
        settings: dict[str, object] = {"holds": holds, "dispatch": list(station.dispatch) if queues else []}
        settings["unmixed"] = must_match or bool(station.batch and station.tells_products_apart)
        step.keys |= {key: value for key, value in settings.items() if value}
        step.written.holding = loading.holding
        step.written.lead = (told or queues)[0] if len(queues) > 1 and not must_match else None
        if station.capacity and (station.dispatch or "priority" in plan.line.given_keys):
            step.keys["priority"] = -1  # so that it also picks from the parts that its free room lets in
        if loading.parts is not None:
            step.take_only(loading.parts)
        if station.batch_timeout is not None and queues:
            step.keys["batch_timeout"] = station.batch_timeout
            unused = dict.fromkeys([*plan.rooms_ahead(station), *(name for name in holds if name in station.holds)], 1)
            step.written.per_missing_part = unused | dict.fromkeys(self._freed_slots(), -1)

    def _freed_slots(self) -> Arcs:
        is_buffered_batch = self.station.batch and self.station.buffer is not None
        return self.plan.rooms(StationQueue(self.station)) if is_buffered_batch else {}

    def _load(self, loading: Loading) -> DraftTransition:
        """Add the step that loads a machine. A batch frees all its slots but one, which stands for the machine."""
        station = self.station
        gives = joined(
            self._lot("picked" if station.changeover else "loaded"), each(self._freed_slots(), f"{station.batch} - 1")
        )
        return self.draft.step(named("start", station.name, loading.label), self.at, {}, gives, servers="infinite")

    def _takes_short_lots(self, step: DraftTransition) -> None:
        if self.station.batch_timeout is not None:
            step.keys["batch_timeout"] = 0

    def _changeover(self) -> DraftTransition:
        station, at = self.station, self.station.at("changeover")
        keys = {"servers": station.servers, "speed": station.calendar, "changeover": station.changeover}
        step = self.draft.step(self._name("setup"), at, self._lot("picked"), self._lot("loaded"), **keys)
        del step.keys["delay"]
        return step

    def _timed(self, delay: str, takes: Arcs, gives: Arcs) -> DraftTransition:
        station = self.station
        speed = station.calendar if station.delays or literal(delay) != 0 else None
        return self.draft.step(station.name, self.at, takes, gives, delay=delay, servers=station.servers, speed=speed)

    def _work(self, takes: Arcs) -> DraftTransition:
        plan, station = self.plan, self.station
        skills = each(plan.resources_of(station)) if plan.needs_vary(station) else {}
        released = [name for name in plan.routes.held_at(station) if station.name in plan.line.held_until(name)]
        done = self._lot("worked" if station.preempts else "done")
        work = self._timed(self._passes(station.delay or "0"), takes, joined(done, skills or station.needs))
        for key, delay in station.delays.items():
            work.written.cases[key] = WrittenCase(replace(self.at, value=self._passes(delay)))
        work.frees(skills)
        last = self._add_interruption(done) if station.preempts else work
        last.gives = joined(last.gives, plan.after_work(station))
        last.frees(released)
        return work

    def _passes(self, delay: str) -> str:
        station = self.station
        return f"repeated({delay}, again={station.rework})" if station.repeats else delay

    def _add_interruption(self, worked: Arcs) -> DraftTransition:
        """Add the step that takes an interrupted part back to its queue, and give the one that ends all other work."""
        plan, station, at = self.plan, self.station, self.station.at("preempt")
        returned = joined({plan.queue_place(StationQueue(station)): "1"}, plan.free(station), plan.rooms_ahead(station))
        self.draft.step(self._name("resume"), at, worked, returned, interrupts=station.name)
        return self.draft.step(self._name("finish"), at, worked, self._lot("done"))


def _by_skill(loading: Loading, needs: Needs) -> Iterator[Loading]:
    """The loading itself, or one for each of the resources of which it needs any."""
    for index, skill in enumerate(needs.any_of):
        label, taken = named(loading.label, skill), loading.needs | {skill: "1"}
        yield loading._replace(label=label, needs=taken, before=needs.any_of[:index])
    if not needs.any_of:
        yield loading
