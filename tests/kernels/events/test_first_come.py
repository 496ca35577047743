"""`first_come`, releases, weights of 0 and named measures, in nets written by hand."""

import random

import pytest
import simpy
import yaml

import jaxteg
from scripts.references.services import erlang_c
from tests.nets import covers, place
from tests.test_cases import CASES


def two_queues(**keys):
    transitions = {
        "a": "exponential(rate=0.2)",
        "b": "exponential(rate=0.5)",
        **{f"serve_{n}": {"delay": "exponential(mean=1)", "first_come": f"q{n}"} for n in "ab"},
    }
    desk = place(["serve_a", "serve_b"], ["serve_a", "serve_b"], 1)
    places = {"qa": place("a", "serve_a"), "qb": place("b", "serve_b"), "desk": desk}
    return {"transitions": transitions, "places": places, "parts": ["qa", "qb"]} | keys


def test_two_queues_served_by_who_came_first_are_one_queue():
    named = {"late": "1 - within(waited(serve_a, serve_b), 2)", "waiting": "average(qa + qb)"}
    model = jaxteg.load(two_queues(measures=named))
    result = jaxteg.simulate(model, measures=["wait(qa)", "wait(qb)", "late", "waiting"], cycles=4000, warmup=200)
    wait = erlang_c(1, 0.7) / 0.3
    assert covers(result["wait(qa)"], wait) and covers(result["wait(qb)"], wait)
    assert covers(result["late"], 0.7 * 2.718281828**-0.6) and covers(result["waiting"], 0.7 * wait)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"policy": "race"}, "needs the policy `reserve`"),
        ({"places": {"qa": place("a", "serve_b"), "qb": place("b", "serve_b")}}, '"qa", which is no input'),
        ({"measures": {"wip": "tokens(qa)"}}, "cannot be named"),
        ({"measures": {"x": "y", "y": "x"}}, '"x" is not a measure'),
        ({"measures": {"x": "2"}}, "holds no measure"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(jaxteg.InputError, match=message):
        jaxteg.load(two_queues(**keys))


def test_the_milp_declines_it():
    with pytest.raises(jaxteg.InputError, match="first_come"):
        jaxteg.milp(jaxteg.load(two_queues()))


def test_a_weight_of_0_never_wins_but_needs_a_rival():
    net = {
        "variables": {"w": {"values": [0, 1]}},
        "transitions": {"left": {"delay": 0, "weight": "w"}, "right": 0, "source": 1},
        "places": {"p": place("source", ["left", "right"])},
    }
    result = jaxteg.simulate(jaxteg.load(net), {"w": [0, 1]}, measures="throughput(left)", cycles=500, warmup=0)
    assert result["throughput(left)"].mean[0] == 0 and covers(result["throughput(left)"][1], 0.5)
    with pytest.raises(jaxteg.InputError, match="weight is 0"):
        jaxteg.load({"transitions": {"t": {"delay": 1, "weight": 0}}})


def waits_in_strict_order(parts):
    """Of small and big requests for a crew of six, from SimPy's container, which lets none overtake."""
    env, rng, waits = simpy.Environment(), random.Random(1), {1: [], 5: []}
    crew = simpy.Container(env, 6, init=6)

    def part(size):
        came = env.now
        yield crew.get(size)
        waits[size].append(env.now - came)
        yield env.timeout(rng.expovariate(1 / 1.5))
        crew.put(size)

    def source():
        for _ in range(parts):
            yield env.timeout(rng.expovariate(1))
            env.process(part(5 if rng.random() < 0.2 else 1))

    env.process(source())
    env.run()
    return [sum(times) / len(times) for times in waits.values()]


def test_small_requests_overtake_unless_the_order_is_strict():
    keys = yaml.safe_load((CASES / "big_and_small.yaml").read_text().replace("mean=2", "mean=1.5"))
    actual = {}
    for order in ("first_fit", "strict"):
        keys["line"]["resource_order"] = order
        result = jaxteg.simulate(jaxteg.load(keys), measures=["wait(small)", "wait(big)"], rtol=0.02)
        actual[order] = [result[name].mean[0] for name in ("wait(small)", "wait(big)")]
    assert actual["strict"] == pytest.approx(waits_in_strict_order(100_000), rel=0.08)
    assert actual["first_fit"][0] < 0.6 * actual["strict"][0]
    with pytest.raises(jaxteg.InputError, match="in strict order"):
        jaxteg.simulate(jaxteg.load(keys), engine="exact")
