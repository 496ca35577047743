"""Nets with parallel and shared machines, for timing the event-driven kernel."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

import jaxteg


class Shop(NamedTuple):
    transitions: dict[str, tuple[float, int]]  # the mean of an exponential delay, or 0; and the servers
    places: dict[str, tuple[list[str], list[str], int]]  # from, to and tokens

    def model(self) -> jaxteg.Model:
        net = jaxteg.NetBuilder()
        for name, (mean, servers) in self.transitions.items():
            net.transition(name, f"exponential(mean={mean})" if mean else 0, servers=servers)
        for name, (sources, targets, tokens) in self.places.items():
            net.place(name, sources, targets, tokens=tokens)
        return net.build()


def parallel_queue(servers: int) -> Shop:
    """An M/M/c queue at a load of 0.8."""
    return Shop({"arrive": (1 / (0.8 * servers), 1), "serve": (1, servers)}, {"queue": (["arrive"], ["serve"], 0)})


def parallel_line() -> Shop:
    """Six balanced stations that block after service, with buffers of two. The third has two machines."""
    shop = Shop({}, {})
    for index, machines in enumerate((1, 1, 2, 1, 1, 1)):
        work, leave, before = f"work{index}", f"leave{index}", f"leave{index - 1}"
        shop.transitions.update({work: (machines, machines), leave: (0, 1)})
        shop.places.update({f"done{index}": ([work], [leave], 0), f"idle{index}": ([leave], [work], machines)})
        if index:
            shop.places.update(
                {f"queue{index}": ([before], [work], 0), f"room{index}": ([leave], [before], machines + 2)}
            )
    return shop


def job_shop(products: int, machines: int) -> Shop:
    """Three pallets of each product tour all machines in a random order: two transitions for each visit."""
    rng, shop, visits = np.random.default_rng(0), Shop({}, {}), defaultdict(list)
    for product, tour in enumerate([rng.permutation(machines) for _ in range(products)]):
        steps = [f"{product}_{machine}" for machine in tour]
        for index, (step, machine) in enumerate(zip(steps, tour, strict=True)):
            shop.transitions.update({f"load{step}": (0, 1), f"work{step}": (round(rng.uniform(1, 3), 2), 1)})
            shop.places[f"queue{step}"] = [f"work{steps[index - 1]}"], [f"load{step}"], 0 if index else 3
            shop.places[f"loaded{step}"] = [f"load{step}"], [f"work{step}"], 0
            visits[int(machine)].append(step)
    for machine, steps in sorted(visits.items()):
        shop.places[f"machine{machine}"] = [f"work{step}" for step in steps], [f"load{step}" for step in steps], 1
    return shop
