"""Measure the event-driven kernel on one core, through the public API, with draws and statistics included.

python -m scripts.benchmarks.events [PART ...]      parts: nets, scaling, features, rivals, products, repair_shop, start

`repair_shop` needs cimba.
`rivals` needs cimba and ciw, best in an environment of their own: ciw brings a package `tests`, which hides ours.
If JAXTEG_LOOPS names a module with other loops, `nets` times those too. Its
`run(tables(transitions, places), replication, cycles)` must give the time reached and the firings made.
"""

import importlib
import os
from functools import partial

import numpy as np

import jaxteg
from scripts.parts import best_times, isolated, run_parts, timed
from scripts.references import priorities, services
from scripts.references.shops import Shop, job_shop, parallel_line, parallel_queue

_FIRINGS = 60_000  # in each of 128 replications
_CUSTOMERS = 3e6
_IN_SHIFTS = {
    "calendars": {"day": [[240, 1], [30, 0], [450, 1], [30, 0], [210, 1], [480, 0]]},
    "line": {"stations": ["exponential(mean=1)"] * 7, "buffer": 3, "calendar": "day"},
}


def _simulation(shop: Shop) -> partial:
    return partial(jaxteg.simulate, shop.model(), cycles=_FIRINGS // len(shop.transitions), warmup=0, engine="event")


def _rates(runs: dict[str, partial]) -> dict[str, float]:
    """The speed of each run, in millions of firings a second."""
    firings = {name: run().firings for name, run in runs.items()}
    return {name: firings[name] / seconds / 1e6 for name, seconds in best_times(runs).items()}


def measure_net(shop: Shop) -> str:
    ours = _simulation(shop)
    if "JAXTEG_LOOPS" not in os.environ:
        return f"{_rates({'ours': ours})['ours']:.1f} M firings/s"
    loops = importlib.import_module(os.environ["JAXTEG_LOOPS"])
    tables, cycles = loops.tables(*shop), ours.keywords["cycles"]

    def theirs() -> np.ndarray:
        return np.array([loops.run(tables, replication, cycles) for replication in range(128)])

    result, (times, firings) = ours(), theirs().T
    np.testing.assert_allclose(times.mean() / cycles, result["cycle_time"].mean, rtol=0.02)
    seconds = best_times({"ours": ours, "theirs": theirs})
    rate = result.firings / seconds["ours"]
    return f"{rate / 1e6:.1f} M firings/s, {rate * seconds['theirs'] / firings.sum():.2f} times the other loops"


def nets() -> None:
    shops = {"M/M/10": parallel_queue(10), "M/M/100": parallel_queue(100), "6-station line": parallel_line()}
    for name, shop in (shops | {"Shop of 60": job_shop(5, 6), "Shop of 300": job_shop(10, 15)}).items():
        print(f"{name}: {isolated(1, measure_net, shop)}", flush=True)


def measure_growth(small: Shop, large: Shop) -> float:
    """The time of a firing in the large net, as a multiple of that in the small one."""
    rates = _rates({"small": _simulation(small), "large": _simulation(large)})
    return rates["small"] / rates["large"]


def scaling() -> None:
    print(f"From 60 to 600 transitions: {isolated(1, measure_growth, job_shop(5, 6), job_shop(15, 20)):.2f} times")
    print(f"From 10 to 1,000 busy servers: {isolated(1, measure_growth, parallel_queue(12), parallel_queue(1250)):.2f}")


def measure_features() -> dict[str, float]:
    def simulation(spec: services.Keys, x: float, *measures: str) -> partial:
        model = jaxteg.load(spec | {"constants": {"x": x}})
        return partial(jaxteg.simulate, model, measures=measures, cycles=20_000, warmup=0, engine="event")

    return _rates(
        {
            "M/M/4": simulation(services.CALL_CENTRE, 0.3),
            "with its mean wait": simulation(services.CALL_CENTRE, 0.3, "wait(queue)"),
            "with a service level": simulation(services.CALL_CENTRE, 0.3, "within(wait(queue), 2)"),
            "with a percentile of lead time": simulation(services.CALL_CENTRE, 0.3, "percentile(lead_time, 95)"),
            "Fixed patience": simulation(services.FIXED_PATIENCE, 1),
            "Two guards": simulation(services.LOSS_SYSTEM, 7),
            "Two rates that read the marking": simulation(services.BALKING, 1),
            "A calendar": simulation(services.RUSH_HOURS, 1),
            "Seven stations in shifts": simulation(_IN_SHIFTS, 1),
        }
    )


def features() -> None:
    for name, rate in isolated(1, measure_features).items():
        print(f"{name}: {rate:.1f} M firings/s")


def measure_rivals(name: str) -> str:
    from scripts.references.queueing_networks import NETWORKS, in_cimba, in_ciw

    network = NETWORKS[name]
    duration = _CUSTOMERS / network.arrivals / 128
    length = {"cycles": round(_CUSTOMERS / 128), "warmup": 0}
    ours = partial(jaxteg.simulate, network.model(), measures="tokens(queue0)", engine="event", **length)
    runs = {"jaxteg": lambda: ours()["tokens(queue0)"].mean[0], "Cimba": in_cimba(network, duration, 128)}
    runs["Ciw"] = in_ciw(network, duration)
    for rival, tolerance in (("jaxteg", 0.03), ("Cimba", 0.03), ("Ciw", 0.4)):
        np.testing.assert_allclose(runs[rival](), network.first_queue(), rtol=tolerance, err_msg=rival)
    seconds = best_times(runs, 3)
    return (
        f"{_CUSTOMERS / seconds['jaxteg'] / 1e6:.1f} M customers/s, {seconds['Cimba'] / seconds['jaxteg']:.1f} times "
        f"Cimba and {128 * seconds['Ciw'] / seconds['jaxteg']:.0f} times Ciw"
    )


def rivals() -> None:
    for name in ("M/M/10", "Network with routing"):
        print(f"{name}: {isolated(1, measure_rivals, name)}", flush=True)


def _jobs(keys: services.Keys, jobs: int) -> partial:
    return partial(jaxteg.simulate, jaxteg.load(keys), cycles=jobs, warmup=0, replications=32, engine="event")


def _routed_line(products: int) -> services.Keys:
    """Ten stations at a load of 0.7. Each product visits all, in an order of its own."""
    rng, names = np.random.default_rng(0), [f"m{index}" for index in range(10)]

    def product(index: int) -> services.Keys:
        steps = [{"at": name, "delay": f"exponential(mean={rng.uniform(0.6, 0.8):.3f})"} for name in names]
        return {"route": [steps[position] for position in rng.permutation(len(steps))], "priority": index % 3}

    listed = {f"p{index}": product(index) for index in range(products)}
    return {"line": {"arrivals": "exponential(rate=1)", "stations": dict.fromkeys(names), "products": listed}}


def _long_queue(jobs: int, rule: str) -> services.Keys:
    """A loop in which all jobs but one wait for one machine."""
    products = {name: {"due": due} for name, due in zip("abc", (1, jobs / 2, jobs), strict=True)}
    return {"line": {"conwip": jobs + 1, "products": products, "dispatch": rule, "stations": ["exponential(mean=1)"]}}


def measure_products() -> dict[str, float]:
    pairs = {"From 3 to 100 products": [_jobs(_routed_line(count), 50_000) for count in (3, 100)]}
    for rule in ("fifo", "shortest", "due"):
        runs = [_jobs(_long_queue(jobs, rule), 400_000) for jobs in (10, 10_000)]
        pairs[f"From a queue of 10 to one of 10,000, by {rule}"] = runs
    times = {name: best_times({"small": small, "large": large}, 3) for name, (small, large) in pairs.items()}
    return {name: seconds["large"] / seconds["small"] for name, seconds in times.items()}


def products() -> None:
    for name, growth in isolated(1, measure_products).items():
        print(f"{name}: {growth:.2f} times the cost of a job")


def measure_shop() -> str:
    from scripts.references.repair_shop_rivals import in_cimba, in_simpy

    jobs, gap = 40_000, 20  # in each of 32 replications; minutes between arrivals
    ours = _jobs(priorities.repair_shop(priorities=True), jobs)
    runs = {"jaxteg": lambda: ours()["lead_time"].mean[0], "Cimba": in_cimba(jobs * gap, 32)}
    runs["SimPy"] = partial(in_simpy, jobs * gap)
    for rival, tolerance in (("Cimba", 0.02), ("SimPy", 0.1)):
        np.testing.assert_allclose(runs[rival](), runs["jaxteg"](), rtol=tolerance, err_msg=rival)
    seconds = best_times(runs, 3)
    return (
        f"{32 * jobs / seconds['jaxteg'] / 1e6:.2f} M jobs/s, {seconds['Cimba'] / seconds['jaxteg']:.2f} times Cimba "
        f"and {32 * seconds['SimPy'] / seconds['jaxteg']:.0f} times SimPy"
    )


def repair_shop() -> None:
    print(f"The test and repair shop with priorities: {isolated(1, measure_shop)}")


def measure_start() -> list[float]:
    shops = parallel_queue(3), parallel_line(), job_shop(5, 6)
    runs = (partial(jaxteg.simulate, shop.model(), cycles=1, warmup=0, engine="event") for shop in shops)
    return [timed(run)[0] for run in list(runs)]


def start() -> None:
    isolated(1, measure_start)  # so that the kernel is on disk
    first, *later = isolated(1, measure_start)
    print(
        f"The first net of a process: {first:.2f} s. Further nets: {', '.join(f'{seconds:.3f} s' for seconds in later)}"
    )


if __name__ == "__main__":
    run_parts(nets, scaling, features, rivals, products, repair_shop, start)
