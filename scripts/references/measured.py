"""Systems whose times are known only by a sample, each with its true value."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

import jaxteg
from scripts.parts import isolated

_MEANS, _LOAD = (0.9, 1.0, 0.85, 0.95), 0.8


class Truth(NamedTuple):
    """A distribution with mean 1."""

    delay: str
    cv: float
    draw: Callable[[np.random.Generator, int], np.ndarray]


TRUTHS = {
    "normal": Truth("normal(1, 0.2)", 0.2, lambda rng, size: rng.normal(1, 0.2, size)),
    "exponential": Truth("exponential(mean=1)", 1, lambda rng, size: rng.exponential(1, size)),
    "lognormal": Truth(
        "lognormal(mean=1, sd=1)", 1, lambda rng, size: rng.lognormal(-np.log(2) / 2, np.log(2) ** 0.5, size)
    ),
}


def line(delays: Sequence[str]) -> jaxteg.Model:
    stations = [f"{mean} * {delay}" for mean, delay in zip(_MEANS, delays, strict=True)]
    return jaxteg.load({"line": {"stations": stations, "buffer": 3}})


def queue(delays: Sequence[str]) -> jaxteg.Model:
    return jaxteg.load({"line": {"arrivals": f"exponential(rate={_LOAD})", "stations": list(delays)}})


class System(NamedTuple):
    model: Callable[[Sequence[str]], jaxteg.Model]
    stations: int
    measure: str


SYSTEMS = {"line": System(line, len(_MEANS), "throughput"), "queue": System(queue, 1, "lead_time")}


@cache
def true_value(system: str, truth: str) -> float:
    """The queue's is that of Pollaczek and Khinchine, and the line's is from a long run with the true distribution."""
    if system == "queue":
        return 1 + _LOAD * (1 + TRUTHS[truth].cv ** 2) / (2 * (1 - _LOAD))
    return isolated(2, _throughput, truth)  # so that this process, which has not run JAX, can still be forked


def _throughput(truth: str) -> float:
    return float(jaxteg.simulate(line([TRUTHS[truth].delay] * len(_MEANS)), rtol=0.0003)["throughput"])


def sampled_model(system: str, truth: str, size: int, seed: int, kind: str = "empirical") -> jaxteg.Model:
    """The system with a new sample of this size at each station. `kind` is empirical or fitted."""
    rng, (model, stations, _) = np.random.default_rng([seed, size]), SYSTEMS[system]
    return model([f"{kind}({TRUTHS[truth].draw(rng, size).round(5).tolist()})" for _ in range(stations)])
