"""Other ways to run the recursion. Each takes draws made beforehand and gives cycle times by design and replication."""

import ctypes
import functools
import platform
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import simpy

import jaxteg
from jaxteg.kernels.random.draws import first_draws
from scripts.references.nets import Net

RING = 16
Runner = Callable[[], np.ndarray]


def same_draws(model: jaxteg.Model, cycles: int, lanes: int) -> np.ndarray:
    """What jaxteg draws with seed 0: shape (cycles, transitions, lanes)."""
    delays = [(name, transition.delay) for name, transition in model.transitions.items()]
    return first_draws(delays, {}, 0, cycles, lanes, steady=True).astype(np.float32)


@functools.cache
def c_library(file: str) -> ctypes.CDLL:
    wide = ["-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name(file), Path(folder, "library.so")
        flags = ["-O3", "-march=native", "-ffinite-math-only", "-fno-signed-zeros", *wide]
        subprocess.run(["cc", *flags, "-shared", "-fPIC", source, "-lm", "-o", built], check=True)
        return ctypes.CDLL(str(built))


def in_c(name: str, net: Net, tokens: np.ndarray, delays: np.ndarray) -> Runner:
    """`name` is `scalar`, `vector` or `ceiling`; the last two need lanes in multiples of 64."""
    cycles, transitions, lanes = delays.shape
    first = np.searchsorted([place[1] for place in net.places], np.arange(transitions + 1)).astype(np.int32)
    source, function = np.array([place[0] for place in net.places], np.int32), getattr(c_library("baselines.c"), name)
    if name == "ceiling":
        delays = delays[:, 1::2].reshape(cycles, -1, lanes // 64, 64).transpose(2, 0, 1, 3)
    tokens, delays = np.ascontiguousarray(tokens), np.ascontiguousarray(delays)

    def run() -> np.ndarray:
        out = np.zeros((len(tokens), lanes))
        sizes = len(tokens), lanes, cycles
        function(
            transitions, len(source), first.ctypes, source.ctypes, tokens.ctypes, *sizes, delays.ctypes, out.ctypes
        )
        return out

    return run


def obvious_jax(net: Net, tokens: np.ndarray, delays: np.ndarray) -> Runner:
    """`vmap` over designs and replications of a scan over a history array."""
    cycles, transitions, _ = delays.shape

    def one(marking: Any, delays: Any) -> Any:
        def step(end: Any, cycle: Any) -> Any:
            k, delay = cycle
            for t in range(transitions):
                start = end[t, (k - 1) % RING]
                for p, (source, target, _) in enumerate(net.places):
                    if target == t:
                        start = jnp.maximum(start, end[source, (k - marking[p]) % RING])
                end = end.at[t, k % RING].set(start + delay[t])
            return end, None

        end, _ = jax.lax.scan(step, jnp.zeros((transitions, RING)), (jnp.arange(cycles), delays))
        return end[0, (cycles - 1) % RING] / cycles

    run = jax.jit(jax.vmap(jax.vmap(one, (None, 2)), (0, None)))
    return lambda: np.asarray(run(tokens, delays))


def in_simpy(net: Net, tokens: np.ndarray, delays: np.ndarray) -> Runner:
    """A process for each transition, and a container for each place."""
    cycles, transitions, lanes = delays.shape

    def one(marking: np.ndarray, delay: list[list[float]]) -> float:
        env = simpy.Environment()
        places = [simpy.Container(env, init=int(count)) for count in marking]

        def transition(t: int) -> Iterator[Any]:
            inputs, outputs = ([c for c, p in zip(places, net.places, strict=True) if p[end] == t] for end in (1, 0))
            for k in range(cycles):
                for place in inputs:
                    yield place.get(1)
                if net.timed[t]:
                    yield env.timeout(delay[k][t])
                for place in outputs:
                    place.put(1)

        processes = [env.process(transition(t)) for t in range(transitions)]
        env.run(processes[0])
        return env.now / cycles

    return lambda: np.array([[one(row, delays[..., lane].tolist()) for lane in range(lanes)] for row in tokens])
