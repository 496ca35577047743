import itertools

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxteg
import optimizers
from jaxteg.analysis.event_graphs.cheapest_marking import cheapest_marking
from jaxteg.analysis.event_graphs.event_graph import event_graph
from jaxteg.model.space.batch import model_and_designs
from scripts.references.exact import flow_line_throughput
from tests.nets import place, random_event_graph, ring


def example(name):
    return jaxteg.load(jaxteg.example(name))


@pytest.mark.parametrize("seed", range(6))
def test_the_deterministic_optimum_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    spec, _ = random_event_graph(rng, 3, (2, 3, 0, 0, 1))
    prices = rng.integers(1, 5, len(spec["places"]))
    model = jaxteg.load(spec)
    cost = model.expression(" + ".join(f"{price} * m{p}" for p, price in enumerate(prices)))
    actual = cheapest_marking(model, event_graph(model), model_and_designs(model, None)[1], cost, 3.2)
    for marking in sorted(itertools.product(range(4), repeat=len(prices)), key=lambda m: prices @ m):
        analysis = jaxteg.analyze(model, dict(zip(model.variables, marking, strict=True)))
        if analysis.live and analysis.deterministic_cycle_time <= 3.2:
            break
    assert actual.bound == pytest.approx(prices @ marking) and jaxteg.analyze(model, actual.design).live


def test_ipa_adds_tokens_as_the_paper_prints():
    result = optimizers.optimize(example("proth"), "ipa", rtol=0.1)
    assert [entry.get("added") for entry in result.history] == ["m2", "m5", "m2", "m4", "m8", "m2", None]
    assert (result.objective.mean, result.details["lower_bound"]) == (13, 7)


def test_auto_finds_and_confirms_the_true_optimum():
    result = optimizers.optimize(example("proth"), rtol=0.1)
    assert (result.method, result.objective.mean, result.guaranteed) == ("greedy", 12, True)


def test_greedy_equals_sequential_on_a_closed_line():
    greedy, listed = (
        optimizers.optimize(example("closed_line"), method, rtol=0.1) for method in ("greedy", "sequential")
    )
    assert greedy.objective.mean == listed.objective.mean


def test_greedy_adds_many_tokens_in_few_steps():
    """The cycle time is 200 / n. The cost is not linear, so the search starts from one token."""
    keys = {"variables": {"n": {"min": 1}}, "constraints": ["cycle_time <= 2"], "minimize": "n ** 2"}
    result = optimizers.optimize(ring([{"delay": 199, "servers": "infinite"}, 1], **keys), "greedy")
    assert result.design == {"n": 100} and result.history[0]["design"] == {"n": 1} and len(result.history) < 50


def test_greedy_finds_the_least_count_where_a_token_changes_little():
    model = ring(
        ["exponential(rate=1)"] * 3,
        variables={"n": {"min": 1}},
        constraints=["cycle_time <= 1 + 2 / 24.5"],
        minimize="n",
    )
    assert optimizers.optimize(model, "greedy", rtol=0.1).design == {"n": 25}


def test_greedy_gets_past_circuits_that_tie():
    places = {"a": place("t", "u", "a"), "b": place("t", "v", "b"), "p": place("u", "t"), "q": place("v", "t")}
    spec = {"transitions": {"t": 1, "u": 1, "v": 1}, "places": places, "variables": {"a": {"min": 1}, "b": {"min": 1}}}
    model = jaxteg.load(spec | {"constraints": ["cycle_time <= 1"], "minimize": "a ** 2 + b ** 2"})
    assert optimizers.optimize(model, "greedy").design == {"a": 2, "b": 2}


def test_prices_that_are_no_invariant_get_a_warning():
    places = {"p": place("a", "b", "x"), "q": place("b", "a", "y")}
    spec = {"transitions": {"a": 1, "b": 1}, "places": places, "variables": {"x": {"min": 0}, "y": {"min": 0}}}
    with pytest.warns(jaxteg.JaxtegWarning, match="not a place invariant"):
        assert optimizers.optimize(
            jaxteg.load(spec | {"constraints": ["cycle_time <= 1.5"], "minimize": "x + 3 * y"}), "greedy"
        ).design == {"x": 2, "y": 0}


@pytest.mark.parametrize("target", [9.9, 10])
def test_a_target_that_no_marking_reaches_names_the_bottleneck(target):
    result = optimizers.optimize(example("proth").with_values(target=target))
    assert (result.status, result.firings) == ("infeasible", 0) and '"t2"' in result.statement


def test_gradient_finds_the_bowl():
    outer = minimize_scalar(lambda w: -flow_line_throughput(1 / w, 1 / (3 - 2 * w), 1 / w, 1, 1), bounds=(0.8, 1.3)).x
    result = optimizers.optimize(example("bowl"))
    assert result.method == "gradient" and sum(result.design.values()) == pytest.approx(3, abs=1e-9)
    assert list(result.design.values()) == pytest.approx([outer, 3 - 2 * outer, outer], abs=0.01)


@pytest.mark.parametrize("method", ["greedy", "ipa"])
def test_a_design_that_lies_on_its_target_is_set_aside_and_named(method, monkeypatch):
    monkeypatch.setattr("optimizers.shared.feasibility._CHEAP_FIRINGS", 1e4)
    # Three equal stations have a cycle time of (n + 2) / n.
    model = ring(
        ["exponential(rate=1)"] * 3, variables={"n": {"min": 1}}, constraints=["cycle_time <= 1.5"], minimize="n"
    )
    result = optimizers.optimize(model, method, rtol=0.1)
    assert (result.design, list(result.contenders), result.guaranteed) == ({"n": 5}, [{"n": 4}], False)
    assert "leaves aside one cheaper design" in result.statement and result.firings < 1e9


def test_greedy_finds_the_optimum_when_it_can_try_only_some_swaps(monkeypatch):
    monkeypatch.setattr("optimizers.marking.greedy._SWAPPED_TRANSITIONS", 1)
    assert optimizers.optimize(example("proth"), "greedy", rtol=0.1).objective.mean == 12


def test_greedy_gives_back_tokens_that_cost_less_than_the_tolerance():
    places = {"a": place("t", "u", "a"), "b": place("t", "v", "b"), "p": place("u", "t"), "q": place("v", "t")}
    spec = {"transitions": {"t": 1, "u": 1, "v": 1}, "variables": {name: {"min": 1} for name in "abc"}}
    spec |= {"places": places | {"idle": place("t", "t", "c")}, "constraints": ["cycle_time <= 1"]}
    model = jaxteg.load(spec | {"minimize": "1000 * a ** 2 + 1000 * b ** 2 + c"})
    result = optimizers.optimize(model, "greedy", tolerance=10)
    assert result.design == {"a": 2, "b": 2, "c": 1} and result.history[-1]["phase"] == "tidy"


def test_a_cost_that_falls_without_limit_is_not_taken_for_an_unreachable_target():
    def model(**more):
        keys = {"variables": {"n": {"min": 1}, "m": {"min": 0, "max": 1}}, "maximize": "n"}
        return ring([{"delay": 1, "servers": "infinite"}] * 3, constraints=["cycle_time <= 1.5"], **keys | more)

    with pytest.raises(jaxteg.InputError, match="improves without limit"):
        optimizers.optimize(model(), "greedy")
    assert optimizers.optimize(model(tokens="m"), "greedy").status == "infeasible"
