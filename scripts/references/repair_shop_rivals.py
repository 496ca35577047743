"""`priorities.repair_shop` with its priorities, in Cimba and in SimPy. Each run gives the mean lead time."""

import math
import random
from collections.abc import Callable, Iterator
from typing import Any

import cimba
import numpy as np
import simpy

from scripts.references.priorities import REPAIR_PLANS

_DIAGNOSIS, _MOVE, _REPAIR, _SERVERS = 0, 4, 5, (2, 1, 1, 1, 4, 3)  # the tests are stations 1 to 3
_STEPS, _STATES = 16, 64  # a job's state is its plan times the first, plus its step
_TICKS = 1024  # in a minute


def _tables() -> tuple[np.ndarray, np.ndarray]:
    """By a job's state: its station, and the parameters of its time there."""
    stations, parameters = np.zeros(_STATES, np.int64), np.zeros((_STATES, 3))
    for plan, (_, tests, repair) in enumerate(REPAIR_PLANS):
        steps = [(_DIAGNOSIS, 0, 0, 0)]
        for station, mean, sd in tests:
            variance = math.log(1 + (sd / mean) ** 2)
            steps += [(station, math.log(mean) - variance / 2, math.sqrt(variance), 0), (_MOVE, 0, 0, 0)]
        for state, (station, *values) in enumerate([*steps, (_REPAIR, *repair)], plan * _STEPS):
            stations[state], parameters[state] = station, values
    return stations, parameters


_STATIONS, _PARAMETERS = _tables()
_FIRST, _SECOND, _THIRD, _ = np.cumsum([share for share, *_ in REPAIR_PLANS])


class _Shop(cimba.Model):
    """In Cimba's fastest form: a process for each server, and a job as one number, which has its birth and state."""

    diagnosis: cimba.PriorityStore[int]
    test1: cimba.PriorityStore[int]
    test2: cimba.PriorityStore[int]
    test3: cimba.PriorityStore[int]
    moves: cimba.PriorityStore[int]
    repairs: cimba.PriorityStore[int]
    total: float = 0.0
    count: int = 0
    lead_time: cimba.Output[float]

    @cimba.function
    def send(self, job: int) -> None:
        station, priority = _STATIONS[job % _STATES], job % _STATES // _STEPS
        if station == 1:
            self.test1.put(job, priority)
        elif station == 2:
            self.test2.put(job, priority)
        elif station == 3:
            self.test3.put(job, priority)
        else:
            self.repairs.put(job, priority)

    @cimba.function
    def test(self, job: int) -> None:
        cimba.hold(cimba.random.lognormal(_PARAMETERS[job % _STATES, 0], _PARAMETERS[job % _STATES, 1]))
        self.moves.put(job + 1, job % _STATES // _STEPS)

    @cimba.process
    def arrive(self):
        while True:
            cimba.hold(cimba.random.exponential(20.0))
            draw = cimba.random.uniform(0.0, 1.0)
            plan = int(draw > _FIRST) + int(draw > _SECOND) + int(draw > _THIRD)
            self.diagnosis.put(int(cimba.now() * _TICKS) * _STATES + plan * _STEPS, plan)

    @cimba.process(copies=_SERVERS[_DIAGNOSIS])
    def diagnose(self):
        while True:
            job = self.diagnosis.get()
            cimba.hold(cimba.random.exponential(30.0))
            self.send(job + 1)

    @cimba.process
    def run_test1(self):
        while True:
            self.test(self.test1.get())

    @cimba.process
    def run_test2(self):
        while True:
            self.test(self.test2.get())

    @cimba.process
    def run_test3(self):
        while True:
            self.test(self.test3.get())

    @cimba.process(copies=_SERVERS[_MOVE])
    def move(self):
        while True:
            job = self.moves.get()
            cimba.hold(cimba.random.uniform(2.0, 4.0))
            self.send(job + 1)

    @cimba.process(copies=_SERVERS[_REPAIR])
    def repair(self):
        while True:
            job = self.repairs.get()
            state = job % _STATES
            cimba.hold(cimba.random.triangular(_PARAMETERS[state, 0], _PARAMETERS[state, 1], _PARAMETERS[state, 2]))
            self.total += cimba.now() - job // _STATES / _TICKS
            self.count += 1

    @cimba.on_end
    def measure(self):
        self.lead_time = self.total / self.count


def in_cimba(duration: float, replications: int) -> Callable[[], float]:
    model = _Shop()
    experiment = cimba.Experiment(model, replications=replications, window=cimba.Window(duration=duration))
    return lambda: float(np.mean(experiment.run(workers=1)[model].lead_time.values))


def in_simpy(duration: float) -> float:
    """One replication, with a process for each job."""
    env, rng, lead_times = simpy.Environment(), random.Random(0), []
    resources = [simpy.PriorityResource(env, servers) for servers in _SERVERS]
    stations, parameters, shares = _STATIONS.tolist(), _PARAMETERS.tolist(), [share for share, *_ in REPAIR_PLANS]
    times = {_DIAGNOSIS: lambda *_: rng.expovariate(1 / 30), _MOVE: lambda *_: rng.uniform(2, 4)}
    times |= dict.fromkeys((1, 2, 3), lambda mu, sigma, _: rng.lognormvariate(mu, sigma))
    times[_REPAIR] = lambda low, mode, high: rng.triangular(low, high, mode)

    def job(plan: int) -> Iterator[Any]:
        born = env.now
        for state in range(plan * _STEPS, plan * _STEPS + 2 * len(REPAIR_PLANS[plan][1]) + 2):
            with resources[stations[state]].request(priority=-plan) as request:
                yield request
                yield env.timeout(times[stations[state]](*parameters[state]))
        lead_times.append(env.now - born)

    def arrive() -> Iterator[Any]:
        while True:
            yield env.timeout(rng.expovariate(1 / 20))
            env.process(job(rng.choices(range(len(shares)), shares)[0]))

    env.process(arrive())
    env.run(duration)
    return float(np.mean(lead_times))
