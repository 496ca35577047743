"""How machines age and stop, and how time passes on them."""

import math
from collections.abc import Iterator
from functools import partial

from scripts.references.plant.flow import Flow
from scripts.references.plant.things import Chance, Keys, Machine, Station, Stop

OVER = 1e-9  # what is left of a time that has run out


class Stops(Flow):
    def speed(self, station: Station) -> float:
        return self.level if "calendar" in station.keys else 1.0

    def running(self, station: Station, machine: Machine) -> Iterator[tuple[dict[str, float], str, float]]:
        """Each time that is running down on a machine: where it is kept, its key there, and its speed."""
        speed = self.speed(station)
        if machine.stop and machine.stop.crew is not None:
            yield vars(machine.stop), "left", speed
        elif not machine.stop and machine.state in ("setup", "working"):
            yield vars(machine), "left", speed
        for name in machine.ages:
            clock = station.causes[name].get("clock", "working")
            if clock == "calendar" or (clock == "working" and machine.state == "working" and not machine.stop):
                yield machine.ages, name, 1.0 if clock == "calendar" else speed

    def pass_time(self, station: Station, span: float) -> None:
        self.sums[f"on duty {station.name}"] += span * station.on_duty
        self.sums[f"off({station.name})"] += span * station.on_duty * (not self.is_open(station))
        for machine in station.machines:
            for times, key, speed in list(self.running(station, machine)):
                times[key] -= span * speed
            states = ["down", "crew_wait"][: 1 + (machine.stop.crew is None)] if machine.stop else [machine.state]
            for state in states if self.is_open(station) else ():
                self.sums[f"{state}({station.name})"] += span
                self.sums[f"{state}({station.name}, {machine.stop and machine.stop.cause})"] += span

    def time_to_next(self) -> float:
        machines = ((station, machine) for station in self.stations.values() for machine in station.machines)
        running = (timer for pair in machines for timer in self.running(*pair))
        return min((max(times[key], 0) / speed for times, key, speed in running if speed), default=math.inf)

    def look_after(self, station: Station, machine: Machine) -> None:
        """End a stop that is over, note those that fall due, and begin the first that can."""
        if (stop := machine.stop) and stop.crew is not None and stop.left < OVER:
            for name, count in stop.crew.items():
                self.pool[name] += count
            for name in (stop.cause, *station.causes[stop.cause].get("renews", ())):
                carried = min(machine.ages.pop(name, 0), 0) if station.causes[name].get("clock") == "parts" else 0
                machine.ages[name] = carried + self.draw(station.causes[name]["every"])
                machine.due = [cause for cause in machine.due if cause != name]
            machine.stop, machine.since = None, self.stamp() if machine.state == "idle" else machine.since
        for name, left in list(machine.ages.items()):
            if left < OVER and name not in machine.due and not (machine.stop and machine.stop.cause == name):
                machine.due.append(name)
                if station.causes[name].get("clock") != "parts":
                    del machine.ages[name]
        for name in machine.due if not machine.stop else ():
            cause = station.causes[name]
            if machine.state == "idle" or not waits_for_part(cause):
                machine.due.remove(name)
                crew = None if self.crew(station, cause) else {}
                machine.stop = Stop(name, self.draw(cause["takes"]), self.stamp(), crew)
                break

    def crew(self, station: Station, cause: Keys) -> dict[str, int]:
        """Without those that the interrupted work already has."""
        is_in_work = cause.get("clock", "working") == "working" and not waits_for_part(cause)
        held = station.keys.get("needs", {}) if is_in_work else {}
        return {name: count for name, count in cause.get("needs", {}).items() if name not in held}

    def crew_calls(self) -> Iterator[Chance]:
        for station in filter(self.is_open, self.stations.values()):
            for stop in (machine.stop for machine in station.machines if machine.stop and machine.stop.crew is None):
                crew = self.crew(station, station.causes[stop.cause])
                if all(self.pool[name] >= count for name, count in crew.items()):
                    yield (0, stop.since[0], True, stop.since), partial(self.send_crew, stop, crew)

    def send_crew(self, stop: Stop, crew: dict[str, int]) -> None:
        stop.crew = crew
        for name, count in crew.items():
            self.pool[name] -= count


def waits_for_part(cause: Keys) -> bool:
    return cause.get("finish_part", cause.get("clock") == "parts")
