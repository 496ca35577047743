"""Random marking problems, made as in section 7.2 of Proth, Sauer, Wardi and Xie."""

import networkx
import numpy as np

import jaxteg

# Transitions and places of the twenty nets in the paper's Table 2.
SIZES = [
    (3, 4), (18, 34), (15, 26), (10, 19), (9, 13), (6, 9), (7, 14), (9, 18), (4, 6), (5, 10),
    (7, 13), (19, 39), (11, 16), (6, 8), (11, 17), (29, 56), (20, 38), (35, 70), (20, 37), (29, 53),
]  # fmt: skip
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
