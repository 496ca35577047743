import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxteg
from tests.nets import kanban, random_event_graph, ring

SETTINGS = {"cycles": 700, "warmup": 50, "replications": 16}


def test_under_jit_and_vmap_it_equals_simulate():
    function, tokens = jaxteg.cycle_time_function(kanban(), **SETTINGS), [1, 4, 8, 0, 9]
    actual = jax.jit(jax.vmap(lambda k: function({"k2": k, "k3": 2}, jax.random.key(5))))(jnp.array(tokens))
    expected = jaxteg.simulate(kanban(), {"k2": tokens[:3], "k3": 2}, seed=5, **SETTINGS)["cycle_time"].mean
    assert np.asarray(actual[:3]) == pytest.approx(expected, rel=1e-4)
    assert np.isinf(actual[3]) and np.isnan(actual[4])


def test_markings_with_different_firing_orders():
    spec, markings = random_event_graph(np.random.default_rng(3), 5)
    model, columns = jaxteg.load(spec), {name: jnp.array([m[name] for m in markings]) for name in markings[0]}
    actual = jax.vmap(jaxteg.cycle_time_function(model, **SETTINGS), (0, None))(columns, jax.random.PRNGKey(0))
    assert np.asarray(actual) == pytest.approx(
        jaxteg.simulate(model, markings, **SETTINGS)["cycle_time"].mean, rel=1e-4
    )


def test_gradients_match_finite_differences():
    real = {"min": 0.5, "max": 4, "real": True}
    model = ring(
        ["exponential(rate=r)", "gamma(shape=a, scale=0.5)", "c"],
        variables={"n": {"min": 1, "max": 3}, "r": real, "a": real, "c": real},
    )
    function, at = jaxteg.cycle_time_function(model, **SETTINGS), {"r": 1.0, "a": 2.0, "c": 0.8}
    slopes = jax.jit(jax.grad(lambda timing: function({"n": 2, **timing}, jax.random.key(0))))(at)
    for name, slope in slopes.items():
        low, high = jaxteg.simulate(model, {**at, "n": 2, name: [at[name] - 0.01, at[name] + 0.01]}, **SETTINGS)[
            "cycle_time"
        ].mean
        assert float(slope) == pytest.approx((high - low) / 0.02, rel=0.01)


def test_parallel_servers_and_batches_equal_simulate():
    stations = {
        "a": {"delay": "exponential(mean=m)", "servers": 3},
        "b": {"delay": 0.9, "batch": 2},
        "c": "uniform(0, 1)",
    }
    variables = {"m": {"min": 1, "max": 3, "real": True}, "n": {"min": 1, "max": 4}}
    model = jaxteg.load({"line": {"stations": stations, "buffer": "n"}, "variables": variables})
    settings = {"cycles": 41, "warmup": 0, "replications": 8}
    function = jaxteg.cycle_time_function(model, **settings)
    with_slope = jax.jit(jax.value_and_grad(lambda m: function({"m": m, "n": 2}, jax.random.key(0))))
    value, slope = with_slope(2.0)
    times = jaxteg.simulate(model, {"m": [1.9999, 2, 2.0001], "n": 2}, engine="event", **settings)["cycle_time"].mean
    assert (float(value), float(slope)) == pytest.approx((times[1], (times[2] - times[0]) / 2e-4), rel=0.01)
    assert float(value) == pytest.approx(times[1], rel=1e-4)


def test_parallel_servers_past_the_range_of_tokens():
    model = ring([{"delay": "exponential(mean=3)", "servers": 4}], variables={"n": {"min": 4, "max": 5}})
    wider = ring([{"delay": "exponential(mean=3)", "servers": 4}], variables={"n": {"min": 1, "max": 9}})
    settings = {"cycles": 40, "warmup": 0, "replications": 8}
    function = jax.vmap(jaxteg.cycle_time_function(model, max_tokens=9, **settings), (0, None))
    actual = jax.jit(function)({"n": jnp.array([8, 2])}, jax.random.key(0))
    expected = jaxteg.simulate(wider, {"n": [8, 2]}, engine="event", **settings)["cycle_time"].mean
    assert np.asarray(actual) == pytest.approx(expected, rel=1e-4)


def scrapping_line():
    stations = {
        "saw": {"delay": "exponential(mean=m)", "scrap": "p", "servers": "s"},
        "mill": {"delay": 0.8, "mtbf": 30, "mttr": 3, "buffer": "n"},
    }
    real = {"real": True}
    variables = {"n": {"min": 0, "max": 6}, "s": {"min": 1, "max": 2}}
    variables |= {"m": {"min": 0.5, "max": 2, "default": 1} | real, "p": {"min": 0, "max": 0.5, "default": 0.2} | real}
    return jaxteg.load({"line": {"stations": stations}, "variables": variables})


@pytest.mark.parametrize("measure", ["throughput", "wip", "blocked(saw)", "40 * throughput - wip - n"])
def test_scrap_variable_servers_and_any_mean_measure(measure):
    designs = {"n": [0, 3, 6], "s": [1, 2, 1]}
    function = jaxteg.cycle_time_function(scrapping_line(), measure=measure, **SETTINGS)
    actual = jax.vmap(function, (0, None))(
        {name: jnp.array(column) for name, column in designs.items()}, jax.random.key(3)
    )
    expected = jaxteg.simulate(scrapping_line(), designs, measures=measure, seed=3, engine="event", **SETTINGS)
    assert np.asarray(actual) == pytest.approx(expected[measure].mean, rel=5e-3)


def test_slopes_without_a_traced_run_agree_with_a_closed_form():
    """Two exponential machines in a ring of n pallets make n / (n + 1), of which the first scraps a share p."""
    variables = {"n": {"min": 0, "max": 6}, "p": {"min": 0, "max": 0.5, "real": True}}
    stations = {"a": "exponential(mean=1)", "b": {"delay": "exponential(mean=1)", "buffer": "n", "scrap": "p"}}
    model = jaxteg.load({"line": {"stations": stations}, "variables": variables})
    function = jaxteg.cycle_time_function(model, measure="throughput", cycles=20_000)
    slopes = jax.grad(function)({"n": 1.5, "p": 0.2}, jax.random.key(0))
    low, high = 3 / 4, 4 / 5  # with 1 and 2 slots, and a place on each machine
    assert [float(slopes["n"]), float(slopes["p"])] == pytest.approx([0.8 * (high - low), -(low + high) / 2], rel=0.03)


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_the_slope_between_two_counts_is_their_paired_difference(mode):
    function = jaxteg.cycle_time_function(kanban(), **SETTINGS)
    slopes = jax.vmap(mode(lambda k: function({"k2": k, "k3": 2}, jax.random.key(1))))(jnp.array([2.5, 1.0, 2.0, 8.0]))
    one, two, three, seven, eight = jaxteg.simulate(kanban(), {"k2": [1, 2, 3, 7, 8], "k3": 2}, seed=1, **SETTINGS)[
        "cycle_time"
    ].mean
    assert np.asarray(slopes) == pytest.approx([three - two, two - one, (three - one) / 2, eight - seven], abs=1e-4)


@pytest.mark.parametrize("point", [(2.3, 4.8, 1.0), (2.5, 3.5, 1.2), (2.0, 3.4, 0.9), (2.0, 3.0, 1.1)])
def test_the_gradient_is_that_of_the_value(point):
    variables = {"a": {"min": 0, "max": 6}, "b": {"min": 0, "max": 6}, "m": {"min": 0.5, "max": 2, "real": True}}
    stations = {"x": "exponential(mean=m)"} | {n * 2: {"delay": "exponential(mean=1)", "buffer": n} for n in "ab"}
    model = jaxteg.load({"line": {"stations": stations}, "variables": variables})
    cycle_time = jaxteg.cycle_time_function(model, cycles=200, warmup=20, replications=16)

    def function(x):
        return cycle_time(dict(zip("abm", x, strict=True)), jax.random.key(0))

    steps = 0.02 * jnp.eye(3)
    differences = (jax.vmap(function)(jnp.array(point) + steps) - jax.vmap(function)(jnp.array(point) - steps)) / 0.04
    assert np.asarray(jax.grad(function)(jnp.array(point))) == pytest.approx(np.asarray(differences), rel=0.01)


def test_slopes_of_a_machine_that_fails_count_the_failures_that_more_work_brings():
    """Its cycle time is (1 + mttr / mtbf) / speed."""
    variables = {name: {"min": 0.5, "max": 20, "real": True} for name in ("speed", "up")}
    mill = {"delay": "1 / speed", "mtbf": "up", "mttr": 10}
    model = jaxteg.load({"line": {"stations": {"mill": mill}}, "variables": variables})
    slopes = jax.grad(jaxteg.cycle_time_function(model, cycles=20_000))({"speed": 1.0, "up": 10.0}, jax.random.key(0))
    assert [float(slopes["speed"]), float(slopes["up"])] == pytest.approx([-2, -0.1], rel=0.05)


@pytest.mark.parametrize(
    ("station", "slope"), [({"delay": 1, "rework": "p"}, 1 / 0.6**2), ("discrete([1, 3], [p, 1 - p])", -2)]
)
def test_slopes_by_a_chance_and_of_a_design_that_is_not_possible(station, slope):
    model = jaxteg.load({"line": {"stations": [station]}, "variables": {"p": {"min": 0.1, "max": 0.9, "real": True}}})
    function = jax.grad(jaxteg.cycle_time_function(model, cycles=10_000))
    actual, impossible = (float(function({"p": p}, jax.random.key(0))["p"]) for p in (0.4, -1.0))
    assert actual == pytest.approx(slope, rel=0.05) and np.isnan(impossible)


def test_second_derivatives_by_a_real_variable():
    mill = {"variables": {"speed": {"min": 1, "max": 4, "real": True}}, "transitions": {"mill": "8 / speed"}}
    function = jaxteg.cycle_time_function(jaxteg.load(mill), cycles=10, warmup=0)
    squared = jax.hessian(lambda speed: function({"speed": speed}, jax.random.key(0)) ** 2)
    assert float(squared(2.0)) == pytest.approx(6 * 64 / 2**4, rel=1e-4)


def test_keys_and_designs_map_in_any_nesting():
    function = jaxteg.cycle_time_function(kanban(), **SETTINGS)
    grid = jax.vmap(jax.vmap(lambda k, key: function({"k2": k}, key), (0, None)), (None, 0))
    actual = grid(jnp.array([1, 5]), jax.vmap(jax.random.key)(jnp.arange(3)))
    expected = [jaxteg.simulate(kanban(), {"k2": [1, 5]}, seed=n, **SETTINGS)["cycle_time"].mean for n in range(3)]
    assert np.asarray(actual) == pytest.approx(np.array(expected), rel=1e-5)


QUEUED_CALLS = """
import os, jax, jax.numpy as jnp, jaxteg
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))}) if hasattr(os, "sched_setaffinity") else None
function = jaxteg.cycle_time_function(jaxteg.load(jaxteg.example("kanban")), cycles=3000)
slow, tokens = jax.jit(lambda x: 0 * jnp.tanh(x @ x @ x)[0, 0]), 2.0
for _ in range(50):
    tokens = 2 + 0 * function({"k2": tokens + slow(jnp.ones((300, 300)))}, jax.random.key(0))
print(float(tokens))
"""


def test_many_queued_calls_on_one_core_do_not_wait_for_each_other():
    assert subprocess.check_output([sys.executable, "-c", QUEUED_CALLS], text=True, timeout=300) == "2.0\n"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxteg.cycle_time_function(jaxteg.load(jaxteg.example("clinic"))), "max-plus recursion only"),
        (lambda: jaxteg.cycle_time_function(kanban(), measure="wipp"), "wipp"),
        (lambda: jaxteg.cycle_time_function(kanban())({"k": 1}, jax.random.key(0)), "not a variable"),
        (lambda: jaxteg.cycle_time_function(kanban())({"k2": jnp.ones(2)}, jax.random.key(0)), "use jax.vmap"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jaxteg.InputError, match=message):
        call()
