"""Targets given the data. The cycle time is a mean over a number of machines, so Student's t has the answers."""

import numpy as np
import pytest
from scipy import stats

import jaxteg
import optimizers

TIMES = np.random.default_rng(3).normal(10, 2.5, 40).round(3)
MEASURED = f"empirical({TIMES.tolist()})"


def machines_for(target, delay=MEASURED):
    return jaxteg.load({
        "variables": {"n": {"min": 10, "max": 40}},
        "line": {"stations": [{"delay": delay, "servers": "n"}]},
        "minimize": "n",
        "constraints": [f"cycle_time <= {target}"],
    })  # fmt: skip


def chance(machines, target):
    return stats.t.cdf((machines * target - TIMES.mean()) / stats.sem(TIMES), len(TIMES) - 1)


TARGET = TIMES.mean() / 19.7


def test_a_pick_has_its_chance_of_meeting_the_target():
    result = optimizers.optimize(machines_for(TARGET))
    assert result.design == {"n": 20}
    assert result.chance == pytest.approx(chance(20, TARGET), abs=0.08) and result.chance < 0.8
    assert result.to_dict()["best"]["chance"] == result.chance and "--robust" in str(result)


@pytest.mark.parametrize("method", ["auto", "greedy"])
def test_a_robust_pick_is_the_cheapest_that_is_sure(method):
    cheapest = next(machines for machines in range(10, 41) if chance(machines, TARGET) >= 0.95)
    result = optimizers.optimize(machines_for(TARGET), method, robust=True)
    assert result.design == {"n": cheapest} and cheapest > 20 and result.chance >= 0.95


def test_the_baseline_is_judged_by_the_targets_as_they_were_asked():
    keys = {"variables": {"n": {"min": 10, "max": 40, "default": 20}}, "minimize": "n"}
    keys |= {"line": {"stations": [{"delay": MEASURED, "servers": "n"}]}, "constraints": [f"cycle_time <= {TARGET}"]}
    assert optimizers.optimize(jaxteg.load(keys), robust=True).to_dict()["baseline"]["targets"] == "met"


def test_where_no_design_is_sure_it_says_so():
    with pytest.warns(jaxteg.JaxtegWarning, match="no design was found that meets the targets with 95% confidence"):
        result = optimizers.optimize(machines_for(TIMES.mean() / 39.5), robust=True)
    assert result.design == {"n": 40} and result.chance < 0.95


def test_robust_needs_data():
    with pytest.raises(jaxteg.InputError, match="has no `empirical` or `fitted` times"):
        optimizers.optimize(machines_for(1, "exponential(mean=10)"), robust=True)
    with pytest.raises(jaxteg.InputError, match="robust"):
        optimizers.optimize(machines_for(TARGET), robust=True, with_data=False)


def test_a_frontier_has_intervals_given_the_data():
    keys = {"variables": {"n": {"min": 1, "max": 3}}, "maximize": "throughput"}
    model = jaxteg.load(keys | {"line": {"stations": [{"delay": MEASURED, "servers": "n"}]}})
    given = optimizers.frontier(model, cost="n").with_data["throughput"]
    assert (given.high - given.low) / 2 / given.mean == pytest.approx(
        [2.02 * stats.sem(TIMES) / TIMES.mean()] * 3, rel=0.25
    )
