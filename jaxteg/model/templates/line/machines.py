"""What happens on a station's machines: loading, changing over, and the work."""

from jaxteg.model.templates.line.draft import Arcs, DraftTransition, each, joined, named
from jaxteg.model.templates.line.plan import Inlet, Plan
from jaxteg.model.templates.line.plant import Product, Station
from jaxteg.model.templates.line.routes import StationQueue
from jaxteg.model.templates.line.values import literal


class Machines:
    """Writes the transitions of one station's machines. A lot is one part, or a batch."""

    def __init__(self, plan: Plan, station: Station) -> None:
        self.plan, self.station, self.draft, self.at = plan, station, plan.draft, station.entry

    def add(self) -> None:
        plan, station = self.plan, self.station
        if plan.starts_apart(station):
            loading = [self._load(inlet) for inlet in plan.inlets(station)]
            if station.changeover:
                self._add_changeovers()
            for product in plan.work_products(station):
                self._work(product, self._lot("loaded", product))
        else:
            loading = [self._work(inlet.product, {}) for inlet in plan.inlets(station)]
            self.draft.releases += [loading[0].name] if plan.routes.never_waits(station) else []
        for inlet, step in zip(plan.inlets(station), loading, strict=True):
            self._seize(inlet, step)
        plan.takers[station] = [step.name for step in loading]

    def _name(self, prefix: str | None, product: Product = None) -> str:
        return named(prefix, self.station.name, product)

    def _lot(self, prefix: str, product: Product) -> Arcs:
        """An arc for a whole lot, to or from the station's place with this prefix. The place is added if it is new."""
        if (place := self._name(prefix, product)) not in self.draft.stores:
            self.draft.parts(place, self.at)
        return {place: self.station.lot}

    def _seize(self, inlet: Inlet, step: DraftTransition) -> None:
        """Let the step take its parts and all that they need at once, so that nothing is held while it waits."""
        plan, station = self.plan, self.station
        lots, free = each([*inlet.queues, *plan.rooms_ahead(station)], station.lot), plan.free(station)
        step.takes = joined(step.takes, lots, free, station.needs)
        if station.calendar:
            step.keys["guard"] = f"{station.calendar} > 0"
        if plan.competes(station):  # parts move on first, since that may unblock a rival
            step.keys |= {"first_come": [*inlet.queues, *free], "priority": -1}
            if plan.line.has_strict_order and station.needs:  # a part's place in line dates from joining its queue
                step.keys |= {"first_come": inlet.queues or [*free], "in_turn": [*station.needs]}
        elif len(plan.inlets(station)) > 1:  # a raw part waits to see whether the last one comes back
            step.keys["first_come"] = inlet.queues or [*free]
        if not inlet.queues:  # parts that come back go before raw ones
            step.unless = each((queue for other in plan.inlets(station) for queue in other.queues), station.lot)

    def _load(self, inlet: Inlet) -> DraftTransition:
        """Add the step that loads a machine. A batch frees all its slots but one, which stands for the machine."""
        plan, station = self.plan, self.station
        slots = plan.rooms(StationQueue(station)) if station.batch and station.buffer is not None else {}
        gives = joined(self._picked(inlet.product), each(slots, f"{station.batch} - 1"))
        return self.draft.step(self._name("start", inlet.label), self.at, {}, gives, servers="infinite")

    def _picked(self, product: Product) -> Arcs:
        """Where a lot goes when it gets a machine. If its product has not mattered so far, that is drawn now."""
        if product is not None or None in self.plan.work_products(self.station):
            return self._lot("picked" if self.station.changeover else "loaded", product)
        if self._name("picked") not in self.draft.stores:
            for name, share in self.plan.line.products.items():
                takes, gives = self._lot("picked", None), self._picked(name)
                self.draft.choice(self._name("pick", name), self.at, takes, gives, share)
        return self._lot("picked", None)

    def _add_changeovers(self) -> None:
        """A lot takes an idle machine that is set for its product, and else any. All begin set for the first."""
        station, draft, at = self.station, self.draft, self.station.at("changeover")
        wanted = {draft.store(self._name("to_reset"), at): "1"}
        for index, product in enumerate(self.plan.line.products):
            is_set = {draft.store(self._name("set", product), at, "0" if index else station.servers): "1"}
            picked, changing, loaded = (self._lot(prefix, product) for prefix in ("picked", "changing", "loaded"))
            draft.step(self._name("keep", product), at, picked | is_set, loaded, servers="infinite", priority=1)
            draft.step(self._name("change", product), at, picked, changing | wanted, servers="infinite")
            draft.step(self._name("reset", product), at, wanted | is_set, {}, servers="infinite", priority=2)
            self._timed(self._name("setup", product), station.changeover or "0", changing, loaded).at = at

    def _timed(self, name: str, delay: str, takes: Arcs, gives: Arcs) -> DraftTransition:
        speed = self.station.calendar if literal(delay) != 0 else None
        return self.draft.step(name, self.at, takes, gives, delay=delay, servers=self.station.servers, speed=speed)

    def _work(self, product: Product, takes: Arcs) -> DraftTransition:
        station = self.station
        delay = station.delays[product if product in station.delays else None]
        delay = f"repeated({delay}, again={station.rework})" if station.repeats else delay
        return self._timed(self._name(None, product), delay, takes, self._finished(product))

    def _finished(self, product: Product) -> Arcs:
        plan, station = self.plan, self.station
        if plan.routes.mixes_batches(station):
            parts = self._lot("unsorted", None)
        else:
            parts = self._lot("done", product if product in plan.done_products(station) else None)
        return joined(parts, plan.after_work(station, product))
