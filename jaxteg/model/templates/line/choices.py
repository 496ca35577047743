"""How a part picks one of several stations: the first with an idle machine, or the one with the fewest parts."""

from collections.abc import Iterable

from jaxteg.model.draft import DraftTransition, joined, named
from jaxteg.model.measures import spelled
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Choice, Station
from jaxteg.model.templates.line.routes import StationQueue
from jaxteg.model.templates.line.staff import servers_of


def is_picked(plan: Plan, choice: Choice, target: Station, source: Station | None = None) -> str:
    """The guard under which a part from `source` goes to `target`. A station without room is left out of the choice."""

    def count(places: Iterable[str]) -> str:
        return " + ".join(spelled("tokens", place) for place in places)

    def load(station: Station) -> str:
        """The parts that wait there, or are on a machine."""
        waiting = count(map(plan.queue_place, plan.station_queues(station)))
        if station.conveyor:
            waiting = f"{station.capacity} - {count(plan.rooms(StationQueue(station)))}"
        return f"({waiting} + ({servers_of(plan, station)} - {count(plan.free(station))}) * {station.lot})"

    def is_idle(station: Station) -> str:
        is_open = f" and {station.hours} > 0" if station.hours else ""
        is_up = f" and {count([plan.ready(station)])} > 0" if station.must_be_ready else ""
        return f"({load(station)} < {servers_of(plan, station)} * {station.lot}{is_open}{is_up})"

    def is_no_better(rival: Station) -> str:
        rooms = {} if rival is source else plan.rooms(StationQueue(rival))
        return f"({load(target)} <= {load(rival)}{f' or {count(rooms)} == 0' if rooms else ''})"

    stations = [plan.line.stations[name] for name in choice.stations]
    is_shortest = " and ".join(is_no_better(rival) for rival in stations if rival is not target)
    if not choice.prefers_idle:
        return is_shortest
    busy = [f"not {is_idle(station)}" for station in stations]
    is_first_idle = " and ".join([*busy[: stations.index(target)], is_idle(target)])
    return f"({is_first_idle}) or ({' and '.join(busy)} and {is_shortest})"


def add_turn(plan: Plan, choice: Choice, step: DraftTransition) -> None:
    """Let parts that come at one instant pick in turn, so that each sees where the last has gone."""
    if (turn := named("picking", *choice.stations)) not in plan.draft.stores:
        plan.draft.store(turn, step.at, "1")
    step.takes, step.gives = joined(step.takes, {turn: "1"}), joined(step.gives, {turn: "1"})
