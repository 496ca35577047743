"""Overload that begins only once a queue is long."""

import warnings

import pytest

import jaxteg
import optimizers
from jaxteg.analysis.theory import theory_of
from tests.nets import queue
from tests.test_cases import CASES


def is_overloaded(arrive, serve, **keys):
    model = queue(arrive, serve, **keys)
    return bool(theory_of(model).overloaded(model.designs(), {}).get("queue", [False])[0])


@pytest.mark.parametrize(
    ("arrive", "serve", "expected"),
    [
        ("exponential(rate=1)", {"delay": "exponential(rate=1.3)", "speed": "1 - 0.5 * (queue > 45)"}, True),
        ("exponential(rate=1)", {"delay": "exponential(rate=2.1)", "speed": "1 - 0.5 * (queue > 45)"}, False),
        ("exponential(rate=1)", {"delay": 0.2, "speed": "1 / (1 + queue / 100)"}, True),
        ("exponential(rate=1)", {"delay": 0.2, "guard": "queue < 200"}, True),
        ("exponential(rate=1 + 0.01 * queue)", "exponential(rate=3)", True),
        ("exponential(rate=1 + 0.01 * queue)", "exponential(rate=3 + 0.02 * queue)", False),
        ("exponential(rate=1)", {"delay": "exponential(rate=0.5)", "speed": "1 + 2 * (queue > 45)"}, False),
        (
            {"delay": "exponential(rate=1)", "guard": "queue < 30"},
            {"delay": 0.5, "speed": "1 - 0.9 * (queue > 45)"},
            False,
        ),
        ("uniform(1, 2)", {"delay": 0.9, "speed": "1 - 0.9 * (queue > 45)"}, False),  # it never gets long
    ],
)
def test_a_queue_is_overloaded_if_it_can_get_long_and_then_cannot_recover(arrive, serve, expected):
    assert is_overloaded(arrive, serve) == expected


def test_a_search_passes_over_a_design_that_would_collapse():
    result = optimizers.optimize(jaxteg.load(CASES / "collapse.yaml"), rtol=0.05)
    assert result.design == {"mu": 3} and result.guaranteed and "assumes" not in result.statement


def test_the_guarantee_says_what_it_assumes_where_theory_cannot_tell():
    serve = {"delay": "uniform(0.5, 1.1) / n", "speed": "1 - 0.9 * (queue > 45)"}
    keys = {"variables": {"n": {"values": [1, 2]}}, "minimize": "n", "constraints": ["tokens(queue) <= 1"]}
    with pytest.warns(jaxteg.JaxtegWarning, match="would keep it so"):
        result = optimizers.optimize(queue("uniform(0.7, 1.5)", serve, **keys), rtol=0.05)
    assert result.guaranteed and "assumes that queue never gets much longer" in result.statement


@pytest.mark.parametrize(
    ("speed", "capacity", "expected"),
    [
        ("1 - 0.7 * (queue > 30 and queue < 200)", None, True),
        ("1 - 0.7 * (queue > 30)", 200, True),
        ("max(0.4, 1 - queue / 100)", None, True),  # at a load of just 1 it wanders off
        ("1 - 0.7 * (queue > 30)", 33, False),
        ("1 - 0.7 * (queue > 2 and queue < 6)", None, False),
        ("1 - 0.5 * (queue > 30)", 200, False),
        ("0.3 + (queue > 30)", 200, False),
    ],
)
def test_a_queue_with_a_second_steady_state_is_named(speed, capacity, expected):
    transitions = {"arrive": "exponential(rate=1)", "serve": {"delay": "exponential(mean=0.4)", "speed": speed}}
    place = {"from": "arrive", "to": "serve"} | ({"capacity": capacity} if capacity else {})
    model = jaxteg.load({"transitions": transitions, "places": {"queue": place}})
    with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
        result = jaxteg.simulate(model, cycles=10, warmup=0, engine="event")
    assert any("would keep it so" in text for text in result.warnings) == expected
    assert bool(theory_of(model).doubtful_queues(model.designs())) == expected
