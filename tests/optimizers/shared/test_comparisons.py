import numpy as np
import pytest

import jaxteg
import optimizers
from scripts.references.comparisons import ring
from scripts.studies.calibrate_differences import comparison_holds

KEYS = ring("n") | {
    "constants": {"price": 0.05},
    "variables": {"n": {"min": 0, "max": 12, "default": 2}},
    "minimize": "cycle_time + price * n",
}


def cost(n, price=0.05):
    return (n + 2) / n + price * n


def best(method="sequential", settings=None, **keys):
    return jaxteg.optimize(jaxteg.load(KEYS | keys), method, rtol=0.01, **settings or {})


def test_the_front_door_has_the_optimizers_functions():
    assert [getattr(jaxteg, name) for name in optimizers.__all__] == [
        getattr(optimizers, n) for n in optimizers.__all__
    ]


@pytest.mark.parametrize("claim", ["gain", "rivals"])
def test_the_intervals_cover(claim):
    assert sum(comparison_holds(claim, seed) for seed in range(10)) >= 9


def test_the_gain_is_over_the_first_scenario_with_its_own_constants():
    result = best(scenarios={"today": {"n": 1, "price": 0.5}, "other": {}})
    assert result.gain["objective"].mean == pytest.approx(cost(result.design["n"]) - cost(1, 0.5), rel=0.02)
    assert result.to_dict()["baseline"]["name"] == "today" and 'Against "today"' in result.headline()


@pytest.mark.parametrize(("default", "status"), [(0, "deadlock"), (6, "pick"), (1, "ok")])
def test_the_defaults_may_deadlock_or_be_the_pick(default, status):
    result = best(variables={"n": {"values": [0, 1, 6], "default": default}})
    assert (result.design, result.baseline.status) == ({"n": 6}, status)
    assert np.isfinite(result.gain["objective"].mean) if status == "ok" else "the defaults" in result.headline()


def test_a_function_as_objective_has_a_gain_too():
    result = best(settings={"maximize": lambda design, measures: measures["throughput"] - 0.02 * design["n"]})
    n = result.design["n"]
    assert result.gain["objective"].mean == pytest.approx(n / (n + 2) - 0.02 * n - 0.46, rel=0.03)


def test_the_near_ties_are_those_within_the_tolerance():
    result = best(settings={"tolerance": 0.026, "prune": False})
    near = {n for n in range(1, 13) if cost(n) - cost(result.design["n"]) < 0.026} - {result.design["n"]}
    assert {tie["design"]["n"] for tie in result.to_dict()["near_ties"]} == near and len(near) >= 2


@pytest.mark.parametrize(
    ("method", "settings"), [("sequential", {"tolerance": 0.005}), ("exhaustive", {"cycles": 2000})]
)
def test_tables_and_pictures_agree_with_the_headline(method, settings):
    result = best(method, settings | {"prune": False})
    frame = result.to_frame()
    assert result.seen[0] == result.design and frame["objective"][0] == result.objective.mean
    assert len(frame) == 12 and frame["objective"][1:].is_monotonic_increasing
    behind = frame["objective"] - result.objective.mean
    assert behind.tolist() == pytest.approx((cost(frame["n"]) - cost(result.design["n"])).tolist(), abs=0.005)
    (star,) = (line for line in result.plot().axes[0].lines if line.get_marker() == "*")
    assert star.get_xydata().tolist() == [[0, 0]]


def test_a_rival_that_misses_the_target_is_no_near_tie():
    result = best(minimize="n", constraints=["cycle_time <= 1.45"], settings={"prune": False})
    assert result.design == {"n": 5} and result.near_ties == [] and result.baseline.targets == "missed"
