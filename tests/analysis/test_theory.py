"""What is known without simulating, against queueing formulas and plain enumeration."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxteg
from jaxteg.analysis.general_nets.event_net import event_net
from jaxteg.analysis.general_nets.flow import Flow
from jaxteg.analysis.theory import Theory
from jaxteg.formats.examples import example_files
from jaxteg.model.space.batch import model_and_designs
from tests.nets import place, queue, ring


def exponential(mean, **keys):
    return {"delay": f"exponential(mean={mean})", **keys}


def asked(question, model, *args):
    model = model if isinstance(model, jaxteg.Model) else jaxteg.load(model)
    return getattr(Theory(model), question)(model_and_designs(model, None)[1], *args)


def network(first=0.5, second=0.9, unit=1):
    """Two servers, then one that sends a quarter of its parts back: each station sees 4/3 of the arrivals."""
    return {
        "transitions": {
            "arrive": exponential(unit),
            "start": 0,
            "first": exponential(first * unit, servers="infinite"),
            "second": exponential(second * unit),
            "back": {"delay": 0, "weight": 1},
            "leave": {"delay": 0, "weight": 3},
        },
        "places": {
            "a": place(["arrive", "back"], "start"),
            "idle": place("first", "start", 2),
            "busy": place("start", "first"),
            "b": place("first", "second"),
            "done": place("second", ["back", "leave"]),
        },
    }


@pytest.mark.parametrize("policy", ["reserve", "race"])
@pytest.mark.parametrize("unit", [1e-9, 1, 3.6e6])
def test_loads_follow_the_traffic_equations(policy, unit):
    queues = Flow(event_net(jaxteg.load(network(unit=unit) | {"policy": policy})), {}).queues()
    assert {one.places: one.load for one in queues} == pytest.approx({("a",): 1 / 3, ("b",): 1.2})


@pytest.mark.parametrize(("second", "growing"), [(0.74, []), (0.75, ["b"]), (0.7501, ["b"])])
def test_overload_is_known_without_simulating(second, growing):
    assert list(asked("overloaded", network(second=second), {})) == growing
    assert jaxteg.analyze(jaxteg.load(network(second=second))).growing_places == growing


def test_a_queue_behind_one_that_grows_is_not_called_overloaded():
    spec = network(first=4, second=1.5)
    spec["places"]["done"], spec["transitions"]["back"] = place("second", "leave"), 1
    spec["places"]["a"] = place("arrive", "start")
    assert [name for name, flags in asked("overloaded", spec, {}).items() if flags[0]] == ["a"]


def test_callers_who_hang_up_never_overload():
    transitions = {"call": exponential(1), "talk": exponential(9), "quit": exponential(50, servers="infinite")}
    spec = {"policy": "race", "transitions": transitions, "places": {"queue": place("call", ["talk", "quit"])}}
    assert asked("overloaded", spec, {}) == {}


@pytest.mark.parametrize("load", [0.8, 0.99])
def test_the_relaxation_is_about_twice_that_of_an_mm1_queue(load):
    exact = load / (1 - load**0.5) ** 2  # in arrivals
    desks = {"arrive": exponential(1), "a": exponential(2 * load), "b": exponential(2 * load)}
    shared = {"transitions": desks, "places": {"queue": place("arrive", ["a", "b"])}, "output": "arrive"}
    for model in (queue(exponential(1), exponential(load)), shared):
        assert 1.5 * exact < asked("time_scales", model).relaxation[0] < 3 * exact


def jam(weight, delay):
    transitions = {"work": 1, "ok": {"delay": 0, "weight": weight}, "jam": delay}
    places = {"done": place("work", ["ok", "jam"]), "free": place(["ok", "jam"], "work", 1)}
    return {"transitions": transitions, "places": places, "output": "work"}


@pytest.mark.parametrize(
    ("model", "rarity"),
    [
        (jam(19_999, 20_000), 20_000),
        (jam(10**7, 10**6), 10**7),
        (jam(10**7, 2), 1),  # it moves the cycle time by 2e-7
        (ring(["failing(2, uptime=exponential(mean=1e4), repair=50)"]), 5000),
        (ring(["failing(2, uptime=exponential(mean=1e12), repair=50)"]), 1),
        (ring(["discrete([1, 500], [0.999, 0.001])"]), 1000),
    ],
    ids=range(6),
)
def test_weights_and_failure_rates_say_how_rare_an_event_is(model, rarity):
    assert asked("time_scales", model).rarity[0] == pytest.approx(rarity, rel=1e-3)


def test_periods_come_from_tokens_lots_and_clocks():
    assert asked("time_scales", ring([{"delay": 70, "servers": "infinite"}, "uniform(0.9, 1.1)"], 7)).period[0] == 7
    assert asked("time_scales", ring(["exponential(mean=1)"] * 9, 7)).period[0] == 1
    lots = {"p": place("make", {"ship": 12}), "q": place({"ship": 12}, "make", 12)}
    assert asked("time_scales", {"transitions": {"ship": 3, "make": exponential(1)}, "places": lots}).period[0] == 12
    shifts = {"open": place("night", "day", 1), "shut": place("day", "night", inhibits="work")}
    transitions = {"day": 16, "night": 8, "bus": 9, "work": exponential(1)}
    spec = {"policy": "race", "transitions": transitions, "places": shifts | {"queue": place("bus", "work")}}
    assert asked("clock_periods", spec)[0] == 72


def two_tools(ordered, policy):
    """Each of two jobs needs both tools. If they take them in opposite orders, each can end up holding one."""
    transitions, places = {}, {"x": place([], [], 1), "y": place([], [], 1)}
    for job, tools in (("a", "xy"), ("b", "xy" if ordered else "yx")):
        steps = [f"{job}{step}" for step in range(5)]
        transitions |= dict(zip(steps, [exponential(1), 0, exponential(1), 0, exponential(1)], strict=True))
        places |= {f"before_{step}": place(steps[i - 1], step, int(i == 0)) for i, step in enumerate(steps)}
        for tool, taker in zip(tools, steps[1::2], strict=True):
            places[tool]["to"].append(taker)
            places[tool]["from"].append(steps[-1])
    return {"transitions": transitions, "places": places, "policy": policy}


@pytest.mark.parametrize("policy", ["reserve", "race"])
def test_a_deadlock_is_found_where_tools_are_taken_in_opposite_orders(policy):
    assert asked("deadlocks", two_tools(False, policy)) == {0: {"before_a3": 1, "before_b3": 1}}
    assert asked("deadlocks", two_tools(True, policy)) == {}
    assert "before_a3=1" in jaxteg.analyze(jaxteg.load(two_tools(False, policy))).deadlock


@pytest.mark.parametrize("name", example_files())
def test_no_example_can_deadlock_or_has_a_trap(name):
    model = jaxteg.load(jaxteg.example(name))
    assert asked("deadlocks", model) == {} and model.cautions(model_and_designs(model, None)[1]) == []


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_deadlocks_agree_with_a_list_of_all_markings(seed):
    rng = np.random.default_rng(seed)
    takes, gives = (
        np.array([np.bincount(rng.integers(4, size=n), minlength=4) for n in (1, 2, 1, 2, 2)]) for _ in "ab"
    )
    first = tuple(rng.integers(0, 3, 4).tolist())

    def reach(start):
        actual, waiting = {start}, [start]
        while waiting:
            marking = np.array(waiting.pop())
            new = {tuple(marking - a + b) for a, b in zip(takes, gives, strict=True) if (marking >= a).all()} - actual
            actual |= new
            waiting += new
        return actual

    def arcs(table, p):
        return {f"t{t}": int(count) for t, count in enumerate(table[:, p]) if count}

    places = {f"p{p}": place(arcs(gives, p), arcs(takes, p), first[p]) for p in range(4)}
    spec = {"policy": "race", "transitions": {f"t{t}": exponential(1) for t in range(5)}, "places": places}
    actual = asked("deadlocks", spec).get(0)
    if actual is not None:
        marking = tuple(actual.get(f"p{p}", 0) for p in range(4))
        assert marking in reach(first) and not any((np.array(m) >= takes[4]).all() for m in reach(marking))
    else:
        assert all((np.array(marking) >= takes).all(1).any() for marking in reach(first))
