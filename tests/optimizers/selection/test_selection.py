import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxteg
import optimizers
from jaxteg.kernels.choice import make_simulator
from optimizers.problem import Problem
from optimizers.selection.pruning import candidates
from optimizers.shared.feasibility import spend
from scripts.references.exact import (
    KANBAN_CASES,
    flow_line_throughput,
    kanban_cycle_times,
    kanban_objectives,
    stationary,
)
from tests.nets import covers, flow_line, kanban, place, queue, random_event_graph, ring

EXPONENTIAL = ["exponential(rate=1)"] * 3  # the cycle time with n tokens is (n + 2) / n


def test_ordinal_drops_designs_and_saves_work():
    a3, a2 = (optimizers.optimize(kanban(), method) for method in ("ordinal", "exhaustive"))
    assert a3.design == a2.design == {"k2": 6, "k3": 3}
    assert a2.firings == 36 * 9 * 20_000 and 0.1 < a3.firings / a2.firings < 0.3
    assert a3.history[0]["cycle"] == 1000 and a3.history[-1]["remaining"] <= 5
    assert sum(entry["dropped_count"] for entry in a3.history) == 36 - a3.history[-1]["remaining"]
    assert not a3.guaranteed and "does not cover the final pick" in a3.statement


def test_the_winner_is_estimated_on_independent_draws():
    result = optimizers.optimize(kanban(), "exhaustive")
    assert covers(result.objective, kanban_objectives(1)[6, 3], errors=5)
    assert result.measures["cycle_time"].mean != jaxteg.simulate(kanban(), result.design)["cycle_time"].mean[0]


@pytest.mark.parametrize("case", KANBAN_CASES)
def test_sequential_picks_well_in_xies_cases(case):
    truth, model = kanban_objectives(case), jaxteg.load(jaxteg.example(KANBAN_CASES[case][0]))
    for seed in range(3):
        result = optimizers.optimize(model, tolerance=0.1, seed=seed, rtol=0.1)
        assert result.guaranteed and truth[tuple(result.design.values())] <= min(truth.values()) + 0.1


def test_sequential_on_the_flow_line_simulates_few_designs():
    result = optimizers.optimize(flow_line(), tolerance=0.01)
    assert flow_line_throughput(**result.design) >= 5.776122 - 0.01
    assert result.method == "sequential" and "3,249" in result.why and result.pruned["bounds"] > 3000


def test_risk_is_never_overspent():
    assert 0.0499 < spend(0.05, np.arange(10**5)).sum() <= 0.05


def test_exact_ties_end_at_once():
    model = ring(EXPONENTIAL, 4, variables={"label": {"min": 1, "max": 1000}}, maximize="throughput")
    result = optimizers.optimize(model, prune=False)
    assert result.guaranteed and result.firings < 2e8 and covers(result.objective, 2 / 3)
    assert optimizers.optimize(model).pruned["equivalent"] == 999


def test_a_slow_start_does_not_win():
    """With 600 parts in stock the slower feeder looks faster for thousands of cycles."""
    places = {"stock": place("feed", "work", "600 * slow"), "room": place("work", "feed", 5)}
    transitions = {"feed": "(1.05 + 0.05 * slow) * uniform(0.9, 1.1)", "work": "uniform(0.9, 1.1)"}
    model = jaxteg.load({"variables": {"slow": {"min": 0, "max": 1}}, "transitions": transitions, "places": places})
    assert optimizers.optimize(model, minimize="cycle_time", tolerance=0.01, prune=False).design == {"slow": 0}


@pytest.mark.parametrize("method", ["sequential", "exhaustive", "ordinal"])
def test_a_constraint_on_a_place_holds(method):
    model = queue("exponential(rate=1)", "exponential(rate=mu)", variables={"mu": {"values": [0.5, 1.5, 2, 2.5, 3]}},
                  constraints=["wait(queue) <= 0.4"], minimize="mu")  # fmt: skip
    assert optimizers.optimize(model, method).design == {"mu": 2.5}  # waits 0.5 at 2, and 0.267 at 2.5


def test_a_design_exactly_on_its_limit_is_too_close_to_call(monkeypatch):
    monkeypatch.setattr("optimizers.selection.sequential.LONGEST_LEVEL", 12)
    result = optimizers.optimize(ring(EXPONENTIAL, constraints=["cycle_time <= 1.5"], minimize="n"))
    assert result.design == {"n": 5} and list(result.contenders) == [{"n": 4}]
    assert not result.guaranteed and "too close to call" in result.statement


def test_constant_delays_meet_a_limit_exactly():
    result = optimizers.optimize(ring([0.1, 0.2, 0.3, 0.3], constraints=["cycle_time <= 0.3"], minimize="n"))
    assert result.design == {"n": 3} and result.guaranteed


def test_when_the_budget_ends_the_contenders_are_listed():
    result = optimizers.optimize(flow_line(), tolerance=1e-4, budget=2e7)
    assert result.status == "budget" and result.firings <= 2e7 and not result.guaranteed
    assert {"r1": 6, "r2": 7, "r3": 7, "b2": 12, "b3": 8} in [result.design, *result.contenders]


@pytest.mark.parametrize("largest", [max, np.maximum])
def test_an_objective_can_be_a_function(largest):
    def objective(design, measures):
        return design["n"] + 30 * largest(measures["cycle_time"] - 1.2, 0) + measures["wait( p0 )"] * 0

    assert optimizers.optimize(ring(EXPONENTIAL), minimize=objective, designs={"n": [2, 8, 30]}).design == {"n": 8}


@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.sampled_from(
        ["{cost} + 3 * cycle_time", "cycle_time", "{cost}", "abs(cycle_time - 4) + {cost}", "-m0 / cycle_time"]
    ),
)
def test_pruning_never_removes_an_optimum(seed, objective):
    rng = np.random.default_rng(seed)
    spec, (marking,) = random_event_graph(rng, 4, (2, 3, 0, 1, 2.5), designs=1)
    for name in list(marking)[4:]:
        spec["variables"][name] = {"values": [marking[name]]}
    spec["minimize"] = objective.format(cost=" + ".join(f"{rng.integers(0, 3)} * m{p}" for p in range(4)))
    spec["constraints"] = [["cycle_time <= 4.01", "throughput <= 0.31", "m0 + m1 <= 4"][rng.integers(3)]]
    model = jaxteg.load(spec)
    pruned, full = (optimizers.optimize(model, "exhaustive", prune=p, cycles=840, warmup=200) for p in (True, False))
    assert (pruned.design is None) == (full.design is None)
    if full.design is not None:
        assert pruned.objective.mean == pytest.approx(full.objective.mean, abs=1e-6)


def exact_cycle_time(spec, marking):
    """Of a strongly connected event graph whose delays are exponential, from its Markov chain."""
    rates = {name: float(delay.partition("rate=")[2][:-1]) for name, delay in spec["transitions"].items()}
    places = spec["places"].values()

    def enabled(state):
        return [t for t in rates if all(n for n, p in zip(state, places, strict=True) if p["to"] == t)]

    def moves(state):
        for t in enabled(state):
            yield tuple(n + (p["from"] == t) - (p["to"] == t) for n, p in zip(state, places, strict=True)), rates[t]

    shares = stationary(tuple(marking[p["tokens"]] for p in places), moves)
    throughput = rates["t0"] * sum(share for state, share in shares.items() if "t0" in enabled(state))
    return 1 / throughput if throughput > 1e-12 else np.inf


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 3]), st.sampled_from([1.3, 1.7, 2.5, 99]))
def test_pruning_keeps_an_optimum_under_random_delays(seed, price_of_time, limit):
    rng = np.random.default_rng(seed)
    spec, (marking,) = random_event_graph(rng, 3, designs=1)
    spec["transitions"] = {name: f"exponential(rate={rng.choice([1, 1.5, 2])})" for name in spec["transitions"]}
    spec["variables"] |= {name: {"values": [marking[name]]} for name in list(marking)[3:]}
    prices = rng.integers(0, 3, 3)
    cost = " + ".join(f"{price} * m{p}" for p, price in enumerate(prices))
    model = jaxteg.load(
        spec | {"minimize": f"{cost} + {price_of_time} * cycle_time"} | {"constraints": [f"cycle_time <= {limit}"]}
    )
    problem = Problem(make_simulator(model), model.objective, model.constraints, None, 0.95, None, np.inf, prune=True)
    times = np.array([exact_cycle_time(spec, design) for design in problem.designs])
    losses = sum(price * problem.designs[f"m{p}"] for p, price in enumerate(prices)) + price_of_time * times.clip(
        max=99
    )
    losses, left = np.where(times <= limit, losses, np.inf), candidates(problem)
    assert losses[left.rows].min(initial=np.inf) == pytest.approx(losses.min())
    assert (left.best_case <= losses[left.rows] + 1e-9).all()


def test_the_result_says_what_each_rule_removed():
    model = ring(EXPONENTIAL, "a + b", variables={"a": {"min": 0, "max": 3}, "b": {"min": 0, "max": 3}},
                 constraints=["a + b <= 4", "cycle_time <= 2.5"], maximize="throughput")  # fmt: skip
    assert optimizers.optimize(model).pruned == {"dead": 1, "bounds": 2, "dominated": 7, "equivalent": 2}


@pytest.mark.parametrize(("limit", "reason"), [(1.9, "alone needs 2 per firing"), (2, "randomness")])
def test_an_unreachable_target_names_the_machine(limit, reason):
    result = optimizers.optimize(
        ring(["exponential(mean=1)", "exponential(mean=2)"], constraints=[f"cycle_time <= {limit}"], minimize="n")
    )
    assert (result.design, result.status, result.firings) == (None, "infeasible", 0)
    assert '"t1"' in result.statement and reason in result.statement


@pytest.mark.parametrize("objective", ["sqrt(n - 3) + cycle_time", "log(cycle_time - 1.6)"])
def test_an_objective_that_is_nan_names_a_design(objective):
    with pytest.raises(jaxteg.InputError, match=r"not a number .* at n=\d"):
        optimizers.optimize(ring(EXPONENTIAL, minimize=objective))


def test_the_frontier_of_xies_line():
    actual, truth = optimizers.frontier(kanban()), kanban_cycle_times(1)
    assert actual.costs.tolist() == list(range(4, 12))
    for cost, design in zip(actual.costs, actual.designs, strict=True):
        best = min(time for k, time in truth.items() if sum(k) + 2 == cost)
        assert truth[tuple(design.values())] == pytest.approx(best, rel=0.002)
    assert covers(actual.measures["cycle_time"], [truth[tuple(d.values())] for d in actual.designs], errors=5)
