"""Open networks of exponential stations in jaxteg, Cimba and Ciw. Customers arrive at the first station."""

from collections.abc import Callable
from typing import NamedTuple

import cimba
import ciw
import numpy as np

import jaxteg
from scripts.references.services import erlang_c


class Network(NamedTuple):
    arrivals: float
    servers: tuple[int, ...]  # each with a mean of 1
    routes: tuple[tuple[float, ...], ...]  # the chance of going from each station to each; the rest leave

    def model(self) -> jaxteg.Model:
        net, feeders = jaxteg.NetBuilder().transition("arrive", f"exponential(rate={self.arrivals})"), {0: ["arrive"]}
        for i, (servers, chances) in enumerate(zip(self.servers, self.routes, strict=True)):
            net.transition(f"serve{i}", "exponential(mean=1)", servers=servers)
            ways = {j: chance for j, chance in [*enumerate(chances), ("out", 1 - sum(chances))] if chance > 1e-9}
            for j, chance in ways.items():
                name = f"from{i}to{j}" if len(ways) > 1 else f"serve{i}"
                feeders.setdefault(j, []).append(name)
                if len(ways) > 1:
                    net.transition(name, 0, weight=chance)
            if len(ways) > 1:
                net.place(f"done{i}", f"serve{i}", [f"from{i}to{j}" for j in ways])
        for i in range(len(self.servers)):
            net.place(f"queue{i}", feeders[i], f"serve{i}")
        return net.build(output="arrive")

    def first_queue(self) -> float:
        """The mean number who wait at the first station, by Jackson and Erlang."""
        load = self.arrivals * np.linalg.inv(np.eye(len(self.servers)) - self.routes)[0, 0]
        return float(erlang_c(self.servers[0], load) * load / (self.servers[0] - load))


NETWORKS = {
    "M/M/10": Network(8, (10,), ((0,),)),
    "Network with routing": Network(2, (3, 2, 2), ((0, 0.6, 0.4), (0, 0, 0.3), (0.2, 0, 0))),
}


def _one_station(arrivals: float, servers: int) -> cimba.Model:
    class OneStation(cimba.Model):
        queue: cimba.Container
        waiting: cimba.Output[float]

        @cimba.process
        def arrive(self):
            while True:
                cimba.hold(cimba.random.exponential(1 / arrivals))
                self.queue.put(1)

        @cimba.process(copies=servers)
        def serve(self):
            while True:
                self.queue.get(1)
                cimba.hold(cimba.random.exponential(1.0))

        @cimba.on_end
        def measure(self):
            self.waiting = self.queue.mean_level()

    return OneStation()


class _ThreeStations(cimba.Model):
    first: cimba.Container
    second: cimba.Container
    third: cimba.Container
    waiting: cimba.Output[float]

    @cimba.process
    def arrive(self):
        while True:
            cimba.hold(cimba.random.exponential(1 / 2))
            self.first.put(1)

    @cimba.process(copies=3)
    def serve_first(self):
        while True:
            self.first.get(1)
            cimba.hold(cimba.random.exponential(1.0))
            if cimba.random.uniform(0.0, 1.0) < 0.6:
                self.second.put(1)
            else:
                self.third.put(1)

    @cimba.process(copies=2)
    def serve_second(self):
        while True:
            self.second.get(1)
            cimba.hold(cimba.random.exponential(1.0))
            if cimba.random.uniform(0.0, 1.0) < 0.3:
                self.third.put(1)

    @cimba.process(copies=2)
    def serve_third(self):
        while True:
            self.third.get(1)
            cimba.hold(cimba.random.exponential(1.0))
            if cimba.random.uniform(0.0, 1.0) < 0.2:
                self.first.put(1)

    @cimba.on_end
    def measure(self):
        self.waiting = self.first.mean_level()


def in_cimba(network: Network, duration: float, replications: int) -> Callable[[], float]:
    """Cimba compiles a class, so each of `NETWORKS` is written out as one, in its fastest form: counts, not objects."""
    model = _one_station(network.arrivals, *network.servers) if len(network.servers) == 1 else _ThreeStations()
    experiment = cimba.Experiment(model, replications=replications, window=cimba.Window(duration=duration))
    return lambda: float(np.mean(experiment.run(workers=1)[model].waiting.values))


def in_ciw(network: Network, duration: float) -> Callable[[], float]:
    """A function that runs one replication in Ciw, and gives the mean queue at the first station."""
    others = len(network.servers) - 1
    described = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(network.arrivals), *[None] * others],
        service_distributions=[ciw.dists.Exponential(1) for _ in network.servers],
        number_of_servers=list(network.servers),
        routing=[[float(chance) for chance in row] for row in network.routes],
    )

    def run() -> float:
        ciw.seed(0)
        simulation = ciw.Simulation(described)
        simulation.simulate_until_max_time(duration)
        return sum(record.waiting_time for record in simulation.get_all_records() if record.node == 1) / duration

    return run
