import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxteg
from tests.nets import kanban, random_event_graph, ring

SETTINGS = {"cycles": 700, "warmup": 50, "replications": 16}


def test_under_jit_and_vmap_it_equals_simulate():
    function, tokens = jaxteg.cycle_time_function(kanban(), **SETTINGS), [1, 4, 8, 0, 9]
    found = jax.jit(jax.vmap(lambda k: function({"k2": k, "k3": 2}, jax.random.key(5))))(jnp.array(tokens))
    expected = jaxteg.simulate(kanban(), {"k2": tokens[:3], "k3": 2}, seed=5, **SETTINGS)["cycle_time"].mean
    assert np.asarray(found[:3]) == pytest.approx(expected, rel=1e-4)
    assert np.isinf(found[3]) and np.isnan(found[4])


def test_markings_with_different_firing_orders():
    spec, markings = random_event_graph(np.random.default_rng(3), 5)
    model, columns = jaxteg.load(spec), {name: jnp.array([m[name] for m in markings]) for name in markings[0]}
    found = jax.vmap(jaxteg.cycle_time_function(model, **SETTINGS), (0, None))(columns, jax.random.PRNGKey(0))
    assert np.asarray(found) == pytest.approx(jaxteg.simulate(model, markings, **SETTINGS)["cycle_time"].mean, rel=1e-4)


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


@pytest.mark.parametrize(
    ("key", "message"), [({"scrap": "5%"}, "no scrap"), ({"servers": {"min": 1, "max": 2}}, "Fix it with")]
)
def test_what_would_change_the_shapes_is_refused(key, message):
    with pytest.raises(jaxteg.InputError, match=message):
        jaxteg.cycle_time_function(jaxteg.load({"line": {"stations": {"a": {"delay": "uniform(1, 2)"} | key}}}))


def test_parallel_servers_past_the_range_of_tokens():
    model = ring([{"delay": "exponential(mean=3)", "servers": 4}], variables={"n": {"min": 4, "max": 5}})
    settings = {"cycles": 40, "warmup": 0, "replications": 8}
    function = jax.vmap(jaxteg.cycle_time_function(model, max_tokens=9, **settings), (0, None))
    found = jax.jit(function)({"n": jnp.array([8, 2])}, jax.random.key(0))
    expected = jaxteg.simulate(model, {"n": 8}, engine="event", **settings)["cycle_time"].mean[0]
    assert float(found[0]) == pytest.approx(expected, rel=1e-4) and np.isnan(found[1])
