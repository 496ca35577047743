"""A shop with routes, priorities and dispatch rules in SimPy, and random ones. It shares nothing with jaxteg's nets.

Its keys are those of a `line`, with delays as in `plant`. Each step of a route is a mapping, and queues have no limit.
"""

import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import simpy

from scripts.references.plant import Keys

Start = tuple[tuple[float, ...], Callable[[], None]]  # its rank among rivals, and what makes it


@dataclass(eq=False)
class Job:
    product: str
    born: float
    step: int = 0
    since: float = 0.0  # when it joined its queue
    work: float = 0.0  # that is left at this step
    priority: int = 0
    has_bed: bool = False


@dataclass(eq=False)
class Machine:
    setting: str
    free_since: float = 0.0
    jobs: list[Job] = field(default_factory=list)
    process: Any = None


class RoutedShop:
    def __init__(self, line: Keys, seed: int) -> None:
        self.line, self.env, self.rng = line, simpy.Environment(), random.Random(seed)
        self.stations, self.products, self.pool = line["stations"], line["products"], dict(line.get("resources", {}))
        self.queues: dict[str, list[Job]] = {name: [] for name in self.stations}
        self.machines = {
            name: [Machine(next(iter(self.products))) for _ in range(keys.get("servers", 1))]
            for name, keys in self.stations.items()
        }
        self.sums = defaultdict[str, list[float]](lambda: [0.0, 0.0])
        self.env.process(self.arrive())

    def draw(self, delay: tuple[Any, ...]) -> float:
        return self.rng.expovariate(1 / delay[1]) if delay[0] == "exponential" else self.rng.uniform(*delay[1:])

    def note(self, job: Job, **values: float) -> None:
        for name, value in values.items():
            self.add(name, value)
            self.add(f"{name}({job.product})", value)

    def add(self, name: str, value: float, count: int = 1) -> None:
        self.sums[name][0] += value
        self.sums[name][1] += count

    def arrive(self) -> Iterator[Any]:
        shares = [keys["share"] for keys in self.products.values()]
        while True:
            yield self.env.timeout(self.draw(self.line["arrivals"]))
            self.join(Job(self.rng.choices(list(self.products), shares)[0], self.env.now))
            self.dispatch()

    def step_of(self, job: Job) -> Keys:
        return self.products[job.product]["route"][job.step]

    def join(self, job: Job) -> None:
        step, product = self.step_of(job), self.products[job.product]
        name = step["at"] if isinstance(step["at"], str) else self.pick(step["at"])
        job.since, job.priority = self.env.now, step.get("priority", product.get("priority", 0))
        job.work = self.draw(step.get("delay") or self.stations[name]["delay"])
        self.queues[name].append(job)
        if "batch_timeout" in self.stations[name]:
            self.env.timeout(self.stations[name]["batch_timeout"]).callbacks.append(lambda _: self.dispatch())
        if patience := self.stations[name].get("patience"):
            self.env.process(self.give_up(job, name, self.draw(patience)))

    def pick(self, names: list[str]) -> str:
        """The first station with an idle machine, or else one with the fewest parts. A batch in work is full."""
        lots = {name: self.stations[name].get("batch", 1) for name in names}
        counts = {n: len(self.queues[n]) + sum(lots[n] for machine in self.machines[n] if machine.jobs) for n in names}
        idle = [name for name in names if counts[name] < len(self.machines[name]) * lots[name]]
        return idle[0] if idle else self.rng.choice([n for n in names if counts[n] == min(counts.values())])

    def give_up(self, job: Job, name: str, patience: float) -> Iterator[Any]:
        since = job.since
        yield self.env.timeout(patience)
        if job.since == since and job in self.queues[name]:
            self.queues[name].remove(job)
            self.leave(job, "abandoned")
            self.dispatch()

    def leave(self, job: Job, fate: str) -> None:
        self.return_bed(job)
        for loss in ("abandoned", "scrapped"):
            self.add(loss, fate == loss)
        if fate == "finished":
            lateness = self.env.now - job.born - self.products[job.product]["due"]
            self.note(job, lead_time=self.env.now - job.born, on_time=lateness <= 0, tardiness=max(lateness, 0))

    def return_bed(self, job: Job) -> None:
        if job.has_bed:
            self.pool["bed"], job.has_bed = self.pool["bed"] + 1, False

    def dispatch(self) -> None:
        while starts := [start for name in self.stations for start in self.starts(name)]:
            min(starts, key=lambda start: start[0])[1]()

    def in_order(self, name: str, idle: list[Machine]) -> list[Job]:
        rules = self.stations[name].get("dispatch", [])

        def rank(job: Job) -> tuple[float, ...]:
            by_rule = {"lifo": -job.since, "shortest": job.work, "due": job.born + self.products[job.product]["due"]}
            by_rule["same_product"] = all(machine.setting != job.product for machine in idle)
            return -job.priority, *(by_rule[rule] for rule in rules), job.since

        return sorted(self.queues[name], key=rank)

    def needs(self, name: str, job: Job) -> list[str] | None:
        """The resources that the job would take to start here; None if they are not free."""
        keys = self.stations[name]
        needs = self.step_of(job).get("needs", keys.get("needs"))
        skills = [needs] if isinstance(needs, str) else needs["any"] if needs else []
        taken = [next((skill for skill in skills if self.pool[skill]), skills[0])] if skills else []
        taken += ["bed"] if "holds" in keys and not job.has_bed else []
        return taken if all(self.pool[resource] for resource in taken) else None

    def starts(self, name: str) -> Iterator[Start]:
        keys, machines = self.stations[name], self.machines[name]
        idle = [machine for machine in machines if not machine.jobs]
        waiting = [job for job in self.in_order(name, idle) if self.needs(name, job) is not None]
        lot = waiting[: keys.get("batch", 1)]
        if not lot:
            return
        is_overdue = self.env.now >= min(job.since for job in waiting) + keys.get("batch_timeout", 0)
        if idle and (len(lot) == keys.get("batch", 1) or is_overdue):
            call = max(lot[0].since, min(machine.free_since for machine in idle))
            yield (-lot[0].priority, call, lot[0].since), lambda: self.start(name, lot, idle)
        elif keys.get("preempt") and machines[0].jobs[0].priority < lot[0].priority:
            yield (-lot[0].priority,), lambda: self.interrupt(name, machines[0])

    def start(self, name: str, lot: list[Job], idle: list[Machine]) -> None:
        taken, machine = self.needs(name, lot[0]) or [], min(idle, key=lambda machine: machine.free_since)
        alike = next((other for other in idle if other.setting == lot[0].product), machine)
        machine.setting, alike.setting, machine.jobs = alike.setting, machine.setting, lot
        for resource in taken:
            self.pool[resource] -= 1
        lot[0].has_bed |= "bed" in taken
        for job in lot:
            self.queues[name].remove(job)
            if not self.stations[name].get("preempt"):
                self.add(f"wait({name})", self.env.now - job.since)
                self.add(f"wait({name}, {job.product})", self.env.now - job.since)
        machine.process = self.env.process(self.work(name, machine, [skill for skill in taken if skill != "bed"]))

    def interrupt(self, name: str, machine: Machine) -> None:
        (job,), machine.jobs = machine.jobs, []
        job.work -= self.env.now  # see `work`
        self.queues[name].append(job)
        machine.process.interrupt()

    def work(self, name: str, machine: Machine, skills: list[str]) -> Iterator[Any]:
        keys, lot = self.stations[name], machine.jobs
        if changeover := keys.get("changeover", {}).get(machine.setting, {}).get(lot[0].product):
            yield self.env.timeout(self.draw(changeover))
        machine.setting, lot[0].work = lot[0].product, self.env.now + lot[0].work  # in work, it is the time of the end
        try:
            yield self.env.timeout(lot[0].work - self.env.now)
        except simpy.Interrupt:
            return
        machine.jobs, machine.free_since = [], self.env.now
        for skill in skills:
            self.pool[skill] += 1
        for job in lot:
            self.pass_on(job, name)
        self.dispatch()

    def pass_on(self, job: Job, name: str) -> None:
        if any(keys.get("holds", {}).get("bed") == name for keys in self.stations.values()):
            self.return_bed(job)
        if self.rng.random() < self.step_of(job).get("scrap", 0):
            self.leave(job, "scrapped")
        elif job.step + 1 == len(self.products[job.product]["route"]):
            self.leave(job, "finished")
        else:
            job.step += 1
            self.join(job)

    def measured(self, duration: float) -> dict[str, tuple[float, float]]:
        """Runs for a further `duration`, and gives each measure's numerator and denominator over that time."""
        self.sums.clear()
        self.env.run(self.env.now + duration)
        return defaultdict(lambda: (0.0, 0.0), {name: (top, bottom) for name, (top, bottom) in self.sums.items()})


def random_shop(seed: int) -> Keys:
    """The keys of a shop. jaxteg may refuse it, and it may have no steady state."""
    rng, names, products = random.Random(seed), list("pqrs"), Keys()

    def chance(share: float) -> bool:
        return rng.random() < share

    def delay(mean: float) -> tuple[Any, ...]:
        mean = round(mean * rng.uniform(0.6, 1.3), 2)
        return ("exponential", mean) if chance(0.5) else ("uniform", mean / 2, 1.5 * mean)

    kinds: dict[str, Keys] = {
        "plain": {"servers": 2, "patience": delay(3)} if chance(0.5) else {},
        "skills": {"needs": {"any": ["expert", "helper"]}, "servers": 2},
        "expert": {"needs": "expert"},
        "preempt": {"preempt": True},
        "oven": {"batch": 3, "batch_timeout": 1.5},
        "ward": {"holds": {"bed": "exit"}, "servers": 2},
        "changeover": {"changeover": {"a": {"b": delay(0.6), "c": delay(0.2)}, "b": {"a": delay(0.3)}}},
    }
    chosen = dict(zip(names, rng.sample(list(kinds), len(names)), strict=True))
    stations = {name: kinds[kind] | {"delay": delay(0.7)} for name, kind in chosen.items()}
    for name in (name for name, kind in chosen.items() if kind not in ("preempt", "oven") and chance(0.7)):
        rules = ["same_product"] if chosen[name] == "changeover" and chance(0.6) else []
        stations[name]["dispatch"] = [*rules, rng.choice(["lifo", "shortest", "due"])]
    for name, share in {"a": 0.5, "b": 0.3, "c": 0.2}.items():
        route = [{"at": at} for at in (rng.sample(names, 4) if name == "a" else rng.choices(names, k=3))]
        for step in route:
            options = {"delay": delay(0.7)} if chosen[step["at"]] != "oven" and chance(0.5) else {}
            if not options and name != "a" and chance(0.3):
                options = {"at": rng.sample(names, 2)}
            step |= options | ({"scrap": 0.1} if chance(0.15) else {}) | ({"priority": 3} if chance(0.1) else {})
        products[name] = {"share": share, "route": route, "priority": rng.randrange(3), "due": rng.randint(4, 9)}
    resources = {"expert": 1, "helper": 1, "bed": 4}
    return {"arrivals": ("exponential", 1.4), "resources": resources, "stations": stations, "products": products}
