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
    found = best(scenarios={"today": {"n": 1, "price": 0.5}, "other": {}})
    assert found.gain["objective"].mean == pytest.approx(cost(found.design["n"]) - cost(1, 0.5), rel=0.02)
    assert found.to_dict()["baseline"]["name"] == "today" and 'Against "today"' in found.headline()


@pytest.mark.parametrize(("default", "status"), [(0, "deadlock"), (6, "pick"), (1, "ok")])
def test_the_defaults_may_deadlock_or_be_the_pick(default, status):
    found = best(variables={"n": {"values": [0, 1, 6], "default": default}})
    assert (found.design, found.baseline.status) == ({"n": 6}, status)
    assert np.isfinite(found.gain["objective"].mean) if status == "ok" else "the defaults" in found.headline()


def test_a_function_as_objective_has_a_gain_too():
    found = best(settings={"maximize": lambda design, measures: measures["throughput"] - 0.02 * design["n"]})
    n = found.design["n"]
    assert found.gain["objective"].mean == pytest.approx(n / (n + 2) - 0.02 * n - 0.46, rel=0.03)


def test_the_near_ties_are_those_within_the_tolerance():
    found = best(settings={"tolerance": 0.026, "prune": False})
    near = {n for n in range(1, 13) if cost(n) - cost(found.design["n"]) < 0.026} - {found.design["n"]}
    assert {tie["design"]["n"] for tie in found.to_dict()["near_ties"]} == near and len(near) >= 2


@pytest.mark.parametrize(
    ("method", "settings"), [("sequential", {"tolerance": 0.005}), ("exhaustive", {"cycles": 2000})]
)
def test_tables_and_pictures_agree_with_the_headline(method, settings):
    found = best(method, settings | {"prune": False})
    frame = found.to_frame()
    assert found.seen[0] == found.design and frame["objective"][0] == found.objective.mean
    assert len(frame) == 12 and frame["objective"][1:].is_monotonic_increasing
    behind = frame["objective"] - found.objective.mean
    assert behind.tolist() == pytest.approx((cost(frame["n"]) - cost(found.design["n"])).tolist(), abs=0.005)
    (star,) = (line for line in found.plot().axes[0].lines if line.get_marker() == "*")
    assert star.get_xydata().tolist() == [[0, 0]]


def test_a_rival_that_misses_the_target_is_no_near_tie():
    found = best(minimize="n", constraints=["cycle_time <= 1.45"], settings={"prune": False})
    assert found.design == {"n": 5} and found.near_ties == [] and found.baseline.targets == "missed"
