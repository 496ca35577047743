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
from jaxteg.model.templates.line.stops import Machine, add_stops_by_parts, crews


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
        starts = [self._load(loading) for loading in loadings] if plan.starts_apart(station) else [self._work({})]
        if station.has_machines_apart:
            self._add_machines_apart()
        elif plan.starts_apart(station):
            if station.changeover:
                self._changeover(self._lot("picked"), self._lot("loaded"))
            self._work(self._lot("loaded"))
        if station.causes_by_parts:
            add_stops_by_parts(plan, station)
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
        lots = each([*inlet.queues, *plan.rooms_ahead(station), *kept], station.lot)
        free = plan.taken_to_start(station)
        step.takes, step.unless = joined(step.takes, lots, free, loading.needs), each(loading.before)
        if station.hours:
            step.keys["guard"] = f"{station.hours} > 0"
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
        station = self.station
        frees_some = station.conveyor or (station.batch and station.buffer is not None)
        return self.plan.rooms(StationQueue(station)) if frees_some else {}

    def _load(self, loading: Loading) -> DraftTransition:
        """Add the step that loads a machine. In a buffer one slot stays taken, and stands for the machine."""
        station = self.station
        slots = each(self._freed_slots(), station.lot if station.conveyor else f"{station.batch} - 1")
        gives = joined(self._lot("picked" if station.changeover else "loaded"), slots)
        return self.draft.step(named("start", station.name, loading.label), self.at, {}, gives, servers="infinite")

    def _add_machines_apart(self) -> None:
        """A lot that has been started goes to the machine that has been idle longest."""
        plan, station, draft = self.plan, self.station, self.draft
        for place in (plan.ready(station), plan.freed(station)):
            draft.store(place, station.at("downtime"))
        for machine in (Machine(plan, station, number) for number in plan.machines(station)):
            machine.add()
            lot = begun = {draft.parts(machine.name("on"), self.at): station.lot}
            begun = begun | machine.arcs("begun")
            if station.changeover:
                picked = {draft.parts(machine.name("before"), self.at): station.lot}
                self._changeover(picked, begun, machine)
            takes = self._lot("picked" if station.changeover else "loaded") | machine.arcs("idle")
            mount = draft.step(machine.name("mount"), self.at, takes, picked if station.changeover else begun)
            mount.keys |= {"first_come": [machine.name("idle")], "priority": 3}
            self._takes_short_lots(mount)
            work = self._work(lot, machine)
            work.gives |= machine.arcs("holding")
            if machine.counts_parts:
                work.gives |= {machine.name("made"): station.lot}
                work.written.per_missing_part |= {machine.name("made"): -1} if station.batch_timeout else {}

    def _takes_short_lots(self, step: DraftTransition) -> None:
        if self.station.batch_timeout is not None:
            step.keys["batch_timeout"] = 0

    def _timed(self, prefix: str | None, takes: Arcs, gives: Arcs, machine: Machine | None) -> DraftTransition:
        """Add a step that takes the time of one machine, or else of any. All draw alike for one part."""
        station, name = self.station, named(prefix, self.station.name)
        servers = "infinite" if station.is_staffed else station.servers
        keys = {"speed": machine.speed} if machine else {"servers": servers, "speed": station.hours}
        step = self.draft.step(machine.name(prefix) if machine else name, self.at, takes, gives, **keys)
        step.written.draws_as = name if step.name != name and self.plan.line.has_identity else None
        self._takes_short_lots(step)
        return step

    def _changeover(self, takes: Arcs, gives: Arcs, machine: Machine | None = None) -> None:
        step = self._timed("setup", takes, gives, machine)
        step.at, step.keys["changeover"] = self.station.at("changeover"), self.station.changeover
        del step.keys["delay"]

    def _work(self, takes: Arcs, machine: Machine | None = None) -> DraftTransition:
        plan, station = self.plan, self.station
        skills = each(plan.resources_of(station)) if plan.needs_vary(station) else {}
        released = [name for name in plan.routes.held_at(station) if station.name in plan.line.held_until(name)]
        done = self._lot("worked" if station.preempts else "done")
        work = self._timed(None, takes, joined(done, skills or station.needs), machine)
        work.keys["delay"] = self._passes(station.delay or "0")
        for key, delay in station.delays.items():
            work.written.cases[key] = WrittenCase(replace(self.at, value=self._passes(delay)))
        if station.batch_timeout is not None and plan.after_lot(station):
            work.written.per_missing_part = {plan.cleared(station): 1}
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
    for skill, taken, before in crews(needs):
        yield loading._replace(label=named(loading.label, skill), needs=taken, before=before)
