"""Small nets for the tests, and plain Python versions of what the kernels compute."""

import itertools

import numpy as np

import jaxteg
from jaxteg.kernels.random.draws import first_draws


def kanban(case=""):
    return jaxteg.load(jaxteg.example(f"kanban{case}"))


def flow_line(**values):
    return jaxteg.load(jaxteg.example("flow_line")).with_values(**values)


def place(source, target, tokens=0, **keys):
    return {"from": source, "to": target, "tokens": tokens, **keys}


def ring(delays, tokens="n", **keys):
    names = [f"t{i}" for i in range(len(delays))]
    places = {f"p{i}": place(name, names[(i + 1) % len(names)]) for i, name in enumerate(names)}
    places[f"p{len(names) - 1}"]["tokens"] = tokens
    spec = {
        "variables": {"n": {"min": 1, "max": 8}},
        "transitions": dict(zip(names, delays, strict=True)),
        "places": places,
    }
    return jaxteg.load(spec | keys)


def queue(arrive, serve, **keys):
    places = {"queue": place("arrive", "serve", **keys.pop("queue", {}))}
    return jaxteg.load({"transitions": {"arrive": arrive, "serve": serve}, "places": places, **keys})


def random_event_graph(rng, size, delays=("exponential(mean=1)", "uniform(0.5, 2)", 0, 1.5), connected=True, designs=4):
    """A net whose tokens are all variables, and live markings of it with different empty places."""
    names = [f"t{i}" for i in range(size)]
    pairs = [(i, (i + 1) % size) for i in range(size - (not connected))]
    pairs += [tuple(rng.integers(size, size=2)) for _ in range(rng.integers(1, size + 2))]
    if not connected:
        pairs = [(min(pair), max(pair)) for pair in pairs]
    # Each kind of delay is there once, so that nets share their compiled draws.
    kinds = (
        [*delays[:2], *(delays[2 + rng.integers(len(delays) - 2)] for _ in names[2:])]
        if len(delays) > 2
        else delays * size
    )
    spec = {
        "variables": {f"m{p}": {"min": 0, "max": 3} for p in range(len(pairs))},
        "transitions": dict(zip(names, kinds, strict=False)),
        "places": {f"p{p}": place(names[a], names[b], f"m{p}") for p, (a, b) in enumerate(pairs)},
    }
    markings = []
    for _ in range(designs):
        rank = rng.permutation(size)
        markings.append({f"m{p}": int(rng.integers(rank[a] >= rank[b], 4)) for p, (a, b) in enumerate(pairs)})
    return spec, markings


def draws_of(model, cycles, replications, seed=0, design=None, steady=True):
    """Each transition's delays, of shape (cycles, replications)."""
    delays = [(transition.name, transition.delay) for transition in model.transitions.values()]
    return dict(
        zip(
            model.transitions,
            first_draws(delays, design or {}, seed, cycles, replications, steady).swapaxes(0, 1),
            strict=True,
        )
    )


def plain_recursion(spec, marking, draws):
    """Xie's equation 1, as it is printed: the starts and ends of every firing, by transition."""
    cycles = len(next(iter(draws.values())))
    starts, ends = {t: [] for t in draws}, {t: [] for t in draws}

    def end(t, k):
        if k < 0:
            return 0 * draws[t][0]
        if k == len(ends[t]):
            ready = [end(t, k - 1)]
            for p in spec["places"].values():
                if p["to"] == t:
                    earlier = k - marking.get(p["tokens"], p["tokens"])
                    ready.append(end(p["from"], earlier) + p.get("delay", 0) * (earlier >= 0))
            starts[t].append(np.max(ready, 0))
            ends[t].append(starts[t][k] + draws[t][k])
        return ends[t][k]

    for k, t in itertools.product(range(cycles), draws):
        end(t, k)
    return {t: np.array(times) for t, times in starts.items()}, {t: np.array(times) for t, times in ends.items()}


def covers(estimate, truth, errors=4):
    """Whether the truth is within about this many standard errors of an estimate with a 95% interval."""
    return np.all(
        abs(estimate.mean - truth) <= errors / 4 * (estimate.high - estimate.low) + 1e-9 * abs(np.asarray(truth))
    )
