"""Random marking problems, made as in section 7.2 of Proth, Sauer, Wardi and Xie."""

import itertools

import networkx
import numpy as np

import jaxteg
from jaxteg.model.expressions.tree import evaluate

# Transitions and places of the twenty nets in the paper's Table 2.
SIZES = [
    (3, 4), (18, 34), (15, 26), (10, 19), (9, 13), (6, 9), (7, 14), (9, 18), (4, 6), (5, 10),
    (7, 13), (19, 39), (11, 16), (6, 8), (11, 17), (29, 56), (20, 38), (35, 70), (20, 37), (29, 53),
]  # fmt: skip
_MOST_CIRCUITS, _MOST_TOKENS = 40, 40
_DELAYS = (
    "{m}",
    "exponential(mean={m})",
    "normal(mean={m}, sd={m} / 5)",
    "uniform(0, 2 * {m})",
    "erlang(k=3, mean={m})",
    "discrete([{m} / 2, 3 * {m} / 2], [0.5, 0.5])",
)


def random_problem(transitions: int, places: int, seed: int) -> jaxteg.Model:
    """A strongly connected event graph, whose target is 0.1 above the largest mean delay.

    The criterion is the sum of all elementary place invariants: a place costs the number of circuits through it.
    """
    rng = np.random.default_rng(seed)
    graph = networkx.cycle_graph(transitions, networkx.DiGraph)
    while graph.number_of_edges() < places:
        graph.add_edge(*rng.choice(transitions, 2, replace=False).tolist())
    prices = dict.fromkeys(graph.edges, 0)
    for circuit in networkx.simple_cycles(graph):
        for arc in zip(circuit, [*circuit[1:], circuit[0]], strict=True):
            prices[arc] += 1
    means, net = rng.uniform(0.01, 10, transitions).round(2), jaxteg.NetBuilder(f"random net {seed}")
    for t, mean in enumerate(means):
        net.transition(f"t{t}", _DELAYS[rng.integers(len(_DELAYS))].format(m=mean))
    for p, (source, target) in enumerate(prices):
        net.variable(f"m{p}", min=0, default=1).place(f"p{p}", f"t{source}", f"t{target}", tokens=f"m{p}")
    cost = " + ".join(f"{price} * m{p}" for p, price in enumerate(prices.values()))
    return net.constraint(f"cycle_time <= {means.max() + 0.1:.2f}").build(minimize=cost)


def _least_tokens(model: jaxteg.Model, uses: np.ndarray, budget: int) -> np.ndarray:
    """The least tokens on each circuit: with fewer the net clearly misses its target, whatever other places hold."""
    markings = np.repeat((1 - uses) * (budget + _MOST_TOKENS), _MOST_TOKENS, 0)
    markings[np.arange(len(markings)), np.repeat(uses.argmax(1), _MOST_TOKENS)] = (
        1 + np.arange(len(markings)) % _MOST_TOKENS
    )
    run = {"cycles": 2000, "warmup": 500, "replications": 64, "confidence": 0.9999}
    low = jaxteg.simulate(model, dict(zip(model.variables, markings.T, strict=True)), **run)["cycle_time"].low
    missed = evaluate(model.constraints[0].excess, {"cycle_time": low}).reshape(len(uses), -1) > 0
    return 1 + missed.cumprod(1).sum(1)


def markings_up_to(model: jaxteg.Model, budget: int, most: int) -> dict[str, np.ndarray] | None:
    """For a `random_problem`: markings such that, if none meets the target, none within the `budget` does.

    They are those with enough tokens on every circuit for that circuit alone, and no money left for one more token.
    Of markings that are reachable from each other, only one is listed. None if there are too many circuits, or more
    than `most` markings.
    """
    count = len(model.transitions)
    arcs = [(int(p.sources[0][0][1:]), int(p.targets[0][0][1:])) for p in model.places.values()]
    circuits = [list(zip(c, [*c[1:], c[0]], strict=True)) for c in networkx.simple_cycles(networkx.DiGraph(arcs))]
    uses = np.array([[arc in circuit for arc in arcs] for circuit in circuits], int)
    if len(circuits) > _MOST_CIRCUITS:
        return None
    least = _least_tokens(model, uses, budget)

    # Of markings that reach each other, one has no token on the path 0, 1, 2, …, if the others may be negative.
    known = np.array([to == source + 1 for source, to in arcs])
    markings = np.zeros((1, len(arcs)), np.int16)
    for place in sorted(np.flatnonzero(~known), key=lambda p: arcs[p] != (count - 1, 0)):
        known[place] = True
        closed = ~uses[:, ~known].any(1)
        spare, new = markings @ uses[closed].T - least[closed], uses[closed, place] > 0
        low = -spare[:, new].min(1)
        counts = np.maximum((budget - least.sum() - spare.sum(1)) // new.sum() - low + 1, 0)
        if known.all():  # only the last of each run has no money left
            low, counts = low + counts - 1, counts.clip(max=1)
        if counts.sum() > 50 * most:
            return None
        markings = np.repeat(markings, counts, 0)
        markings[:, place] = np.repeat(low - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    markings = markings[markings @ uses.sum(0) > budget - uses.sum(0).min()]
    if len(markings) > most:
        return None
    fired = np.zeros((len(markings), count), int)  # by Bellman and Ford, so that no place is negative
    for _, (place, (source, to)) in itertools.product(range(count), enumerate(arcs)):
        fired[:, to] = np.minimum(fired[:, to], fired[:, source] + markings[:, place])
    return {f"m{p}": markings[:, p] + fired[:, source] - fired[:, to] for p, (source, to) in enumerate(arcs)}
