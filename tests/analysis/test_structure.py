import networkx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.sparse import coo_array

import jaxteg
from jaxteg.analysis.event_graphs.bounds import mean_excess
from jaxteg.model.moments import moments
from tests.nets import draws_of, flow_line, kanban, place, queue, random_event_graph, ring


def circuits_by_brute_force(spec, marking):
    graph = networkx.DiGraph()
    for name, p in spec["places"].items():
        graph.add_edges_from([(p["from"], name), (name, p["to"])])
    for nodes in networkx.simple_cycles(graph):
        transitions = [n for n in nodes if n in spec["transitions"]]
        yield transitions, sum(marking[spec["places"][n]["tokens"]] for n in nodes if n in spec["places"])
    yield from (([name], 1) for name, delay in spec["transitions"].items() if delay)


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(2, 7), st.booleans())
def test_cycle_ratio_critical_circuits_and_liveness_equal_brute_force(seed, size, any_marking):
    rng = np.random.default_rng(seed)
    spec, (marking,) = random_event_graph(rng, size, (2, 3, 0, 1, 2, 4), designs=1)
    marking = {name: int(rng.integers(3)) for name in marking} if any_marking else marking
    circuits, actual = list(circuits_by_brute_force(spec, marking)), jaxteg.analyze(jaxteg.load(spec), marking)
    assert actual.live == all(tokens for _, tokens in circuits)
    if actual.live:
        ratios = [sum(spec["transitions"][t] for t in names) / tokens for names, tokens in circuits]
        assert actual.deterministic_cycle_time == pytest.approx(max(ratios))
        tied = [sorted(names) for (names, _), ratio in zip(circuits, ratios, strict=True) if ratio > max(ratios) - 1e-9]
        assert sorted(map(sorted, actual.critical_circuits)) == sorted(tied)
    if actual.invariants_complete:
        assert len(actual.place_invariants) == len(circuits) - sum(map(bool, spec["transitions"].values()))


@pytest.mark.parametrize("local", [False, True])
def test_cycle_ratio_equals_a_linear_programme_on_a_large_net(local):
    rng, size = np.random.default_rng(1), 1500
    delays, sources = rng.uniform(1, 10, size), np.r_[np.arange(size), rng.integers(size, size=2 * size)]
    targets = (
        np.r_[np.arange(1, size + 1), sources[size:] + rng.integers(*((-9, 3) if local else (0, size)), 2 * size)]
        % size
    )
    tokens = rng.integers(0, 3, 3 * size) + (targets <= sources)
    places = {
        f"p{p}": place(f"t{s}", f"t{t}", int(m))
        for p, (s, t, m) in enumerate(zip(sources, targets, tokens, strict=True))
    }
    model = jaxteg.load({"transitions": {f"t{i}": delay for i, delay in enumerate(delays)}, "places": places})
    rows = np.tile(np.arange(3 * size), 3)
    matrix = coo_array(
        (np.r_[np.ones(3 * size), -np.ones(3 * size), -tokens], (rows, np.r_[sources, targets, [size] * (3 * size)]))
    )
    best = linprog([0] * size + [1], matrix, -delays[sources], bounds=[(None, None)] * size + [(delays.max(), None)])
    assert jaxteg.analyze(model).deterministic_cycle_time == pytest.approx(best.fun)


def test_the_bounds_of_proth_et_al():
    analysis = jaxteg.analyze(jaxteg.load(jaxteg.example("proth")))
    assert analysis.bounds == {"low": pytest.approx(10), "high": pytest.approx(14.02, abs=0.01)}
    assert analysis.limit == {"cycle_time": 10, "transitions": ["t2"], "reachable": False}


@pytest.mark.parametrize("tokens", [1, 3, 10, 400])
def test_bounds_enclose_the_exact_cycle_time_of_a_ring(tokens):
    bounds = jaxteg.analyze(ring(["exponential(rate=1)"] * 3), {"n": tokens}).bounds
    assert bounds["low"] <= (tokens + 2) / tokens <= bounds["high"]
    assert tokens < 400 or bounds["high"] < 1.35


def test_a_bottleneck_that_always_takes_longest_can_be_reached():
    analysis = jaxteg.analyze(ring([10, "uniform(1, 9)"]), {"n": 2})
    assert analysis.limit["reachable"] and analysis.bounds == {"low": 10, "high": pytest.approx(10)}


def test_mean_excess_matches_or_bounds_the_draws():
    exact = [
        "exponential(mean=2)",
        "uniform(1, 4)",
        "gamma(shape=2, scale=3)",
        "weibull(shape=1.5, scale=2)",
        "normal(mean=1, sd=2)",
    ]
    exact += ["lognormal(mean=2, sd=1)", "triangular(1, 4, 5)", "discrete([1, 9], [0.8, 0.2])", "empirical([1, 2, 7])"]
    bounded = ["uniform(0, 1) + exponential(mean=1)", "failing(1, uptime=exponential(mean=5), repair=2)"]
    model = jaxteg.load({"transitions": {text: text for text in exact + bounded}})
    for text, times in draws_of(model, 2000, 128).items():
        delay = model.transitions[text].delay
        level = moments(delay, {}).mean + 0.4 * times.std()
        actual, drawn = mean_excess(delay, {}, level), np.maximum(times - level, 0).mean()
        assert actual == pytest.approx(drawn, rel=0.02) if text in exact else drawn < actual < 2 * drawn


def test_deadlock_growth_and_invariants_are_named():
    assert "move12 -> machine2 -> move23 -> move12" in jaxteg.analyze(kanban(), {"k2": 0}).deadlock
    assert jaxteg.analyze(queue(1, 2)).growing_places == ["queue"]
    assert jaxteg.analyze(queue(2, 2)).growing_places == []
    assert {"weights": {"room3": 1, "queue3": 1}, "tokens": 7} in jaxteg.analyze(
        flow_line(), {"b3": 7}
    ).place_invariants


def test_a_general_net_gets_its_class_and_weighted_invariants():
    places = {"idle": place(["a", "b"], ["a", "b"], 1), "parts": place("a", {"b": 2}), "free": place({"b": 2}, "a", 4)}
    analysis = jaxteg.analyze(jaxteg.load({"transitions": {"a": 1, "b": 2}, "places": places}))
    assert (analysis.event_graph, analysis.live, analysis.net_class) == (False, True, "net with arc weights")
    assert analysis.transition_invariants == [{"a": 2, "b": 1}]
