"""`gradient` on lines that are small enough for a Markov chain to rank every design."""

import numpy as np
import pytest

import jaxteg
import optimizers
from optimizers.gradient.search import STEPS
from scripts.references import long_lines
from scripts.references.exact import flow_line_throughput
from scripts.references.small_lines import OVEN, QUESTIONS, UNEVEN, line
from scripts.studies.calibrate_searches import descended


@pytest.mark.parametrize("case", QUESTIONS)
def test_its_pick_is_within_the_tolerance_of_the_exact_best(case):
    assert descended(case, seed=0) == (True, True)


def test_it_claims_no_more_than_it_has_shown():
    result = optimizers.optimize(jaxteg.load(QUESTIONS["a target"]), "gradient", rtol=0.05)
    assert not result.guaranteed and "best" not in str(result).lower()
    assert "it meets the constraints" in result.statement and "4 starts" in result.statement


def test_slots_and_work_are_shared_out_together():
    """Of two exponential machines with 2 units of work between them, equal ones are best. Their rate is then known."""
    stations = {"a": "exponential(mean=work)", "b": "exponential(mean=2 - work)"}
    spec = line(stations, buffer={"min": 0, "max": 30}) | {"maximize": "100 * throughput - total_buffer"}
    model = jaxteg.load(spec | {"variables": {"work": {"min": 0.4, "max": 1.6, "real": True, "default": 0.6}}})
    result = optimizers.optimize(model, rtol=0.05)
    slots = np.arange(31)
    profits = 100 * (slots + 2) / (slots + 3) - slots
    assert result.method == "gradient" and result.design["work"] == pytest.approx(1, abs=0.02)
    assert profits[result.design["buffer_b"]] >= profits.max() - 0.15


@pytest.mark.parametrize("kind", [{}, {"real": True}])
def test_a_belt_is_sized_by_its_slope(kind):
    """A belt that is fast enough is a buffer, here of 2.5 slots for each unit of length."""
    belt = {"length": {"min": 1, "max": 40} | kind, "speed": 500, "pitch": 0.4}
    stations = {"a": "exponential(mean=1)", "b": {"delay": "exponential(mean=1)", "conveyor": belt}}
    model = jaxteg.load({"line": {"stations": stations}, "maximize": "200 * throughput - total_length"})

    def profit(length):
        slots = np.floor(length / 0.4 + 1e-9)
        return 200 * (slots + 2) / (slots + 3) - length

    length = optimizers.optimize(model, "gradient", rtol=0.05).design["length_b"]
    assert profit(length) >= profit(np.arange(1, 41)).max() - 0.5


def test_on_twenty_machines_it_does_as_well_as_scalar_sweeps_and_gives_the_gap_to_the_capacity():
    model = jaxteg.load(long_lines.sharing("line20", 200))
    actual, theirs = optimizers.optimize(model, rtol=0.01), long_lines.by_scalar_sweeps("line20", 200, steps=150)
    designs = {name: [other, actual.design[name]] for name, other in zip(model.variables, theirs, strict=True)}
    rates = jaxteg.simulate(model, designs, cycles=2**15, warmup=2**12, seed=7)["throughput"].mean
    assert actual.method == "gradient" and sum(actual.design.values()) == 200 and rates[1] > 0.999 * rates[0]
    cycle, mtbf, mttr = long_lines.machines("line20")
    assert actual.details["bound"] == pytest.approx(3600 / (cycle * (1 + mttr / mtbf)).max())
    assert actual.details["gap"] == pytest.approx(1 - actual.objective.mean / actual.details["bound"])


@pytest.mark.parametrize("targets", [[], ["throughput >= 0.5"]])
def test_constraints_that_leave_one_design_give_that_one(targets):
    model = jaxteg.load(line() | {"constraints": ["total_buffer == 14", *targets], "maximize": "throughput"})
    assert optimizers.optimize(model, "gradient", rtol=0.05).design == {"buffer_b": 7, "buffer_c": 7}


def test_a_default_that_deadlocks_does_not_end_the_search():
    stations = OVEN | {"b": OVEN["b"] | {"buffer": {"values": [1, 2, 4]}}}
    model = jaxteg.load(line(stations) | {"maximize": "throughput"})
    assert optimizers.optimize(model, "gradient", rtol=0.05).design == {"buffer_b": 4, "buffer_c": 7}


def test_a_mean_of_the_starts_that_deadlocks_once_rounded_raises_no_warning():
    """With these settings one of the starts deadlocks too, so there are infinite leads of both signs."""
    result = optimizers.optimize(jaxteg.load(jaxteg.example("proth")), "gradient", steps=60, cycles=64, rtol=0.1)
    assert result.status == "done" and result.measures["cycle_time"].low <= 10.1


def test_where_the_cheaper_designs_are_few_the_guarantee_follows():
    model = jaxteg.load(QUESTIONS["a target"])
    result = optimizers.optimize(model, "gradient", confirm=True, rtol=0.05)
    assert result.guaranteed and result.objective.mean == optimizers.optimize(model, engine="exact").objective.mean


def test_a_target_above_the_capacity_is_refused_with_that_capacity_and_no_run():
    spec = long_lines.plant("line50", constraints=["throughput >= 70"], minimize="total_buffer")
    actual, (cycle, mtbf, mttr) = optimizers.optimize(jaxteg.load(spec)), long_lines.machines("line50")
    assert (actual.status, actual.firings) == ("infeasible", 0)
    assert f"{3600 / (cycle * (1 + mttr / mtbf)).max():.2f}"[:4] in actual.statement


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        (long_lines.sharing("line20", 2000), "total_buffer == 2000"),
        (line(OVEN | {"c": OVEN["b"]}) | {"constraints": ["total_buffer <= 3"], "maximize": "throughput"}, "_b >= 2"),
    ],
)
def test_a_budget_that_the_bounds_cannot_meet_is_named(spec, words):
    with pytest.raises(jaxteg.InputError, match=words):
        optimizers.optimize(jaxteg.load(spec), "gradient")


def test_a_frontier_of_too_many_designs_is_near_the_exact_one():
    """The first and the last station take no time, so their 900 slots change nothing but the number of designs."""
    stations = {"feed": 0, "a": {"delay": UNEVEN["a"]}} | UNEVEN | {"ship": 0}
    model = jaxteg.load(line(stations, buffer={"min": 0, "max": 900}) | {"constraints": ["total_buffer <= 100"]})
    result = optimizers.frontier(model, rtol=0.02)
    assert (result.method, result.guaranteed, result.costs[:4].tolist()) == ("gradient", False, [0, 1, 4, 9])
    small = jaxteg.load(line(buffer={"min": 0, "max": 36}))
    for cost, design in zip(result.costs[:7].astype(int), result.designs, strict=False):
        designs = {
            "buffer_b": [design["buffer_b"], *range(cost + 1)],
            "buffer_c": [design["buffer_c"], *range(cost, -1, -1)],
        }
        rates = jaxteg.simulate(small, designs, engine="exact")["throughput"].mean
        assert rates[0] >= 0.998 * rates.max(), design


def test_a_wide_range_without_a_slope_is_crossed_in_a_few_moves():
    model = jaxteg.load(jaxteg.example("flow_line")).with_values(R=120, B=12)
    result = optimizers.optimize(model, "gradient", tolerance=0.05, rtol=0.05)
    best = max(flow_line_throughput(r, 120 - 2 * r, r, 6, 6) for r in range(36, 42))
    assert flow_line_throughput(**result.design) > best - 0.1
    assert len(result.history) < 25 * STEPS  # single steps from a corner would take 80 stages


@pytest.mark.parametrize("start", [1, 6])
def test_the_servers_of_a_balanced_line_move_together(start):
    station = {"delay": "exponential(mean=2)", "servers": {"min": 1, "max": 6, "default": start}}
    line = {"stations": dict.fromkeys("abcd", station), "buffer": {"min": 0, "max": 2}}
    price = 9 if start == 6 else 1  # at which the best design lies far from the start
    profit = f"20 * throughput - total_buffer / 4 - {price} * (servers_a + servers_b + servers_c + servers_d)"
    model = jaxteg.load({"line": line, "maximize": profit})
    descended, best = (optimizers.optimize(model, method, tolerance=0.2) for method in ("gradient", "sequential"))
    assert abs(best.design["servers_a"] - start) >= 3
    assert descended.objective.mean > best.objective.mean - 0.4


def test_a_million_designs_that_differ_mostly_in_their_speeds_keep_the_guarantee():
    model = jaxteg.load(jaxteg.example("flow_line")).with_values(R=128, B=128)
    result = optimizers.optimize(model, tolerance=0.3, rtol=0.05)
    assert result.guaranteed and flow_line_throughput(**result.design) > flow_line_throughput(43, 43, 42, 54, 74) - 0.3
