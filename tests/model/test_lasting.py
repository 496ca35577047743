import pytest

import jaxteg
from tests.nets import covers, place

WORK = "exponential(mean=1)"
LOOP = {"p": place(["load", "b"], "a"), "q": place("a", "b")}
STORE = {"store": {"to": "load", "tokens": 3}}


@pytest.mark.parametrize(("load", "store"), [(WORK, STORE), ("trace([1, 2, 3])", {})])
def test_pallets_that_are_loaded_once_circulate_for_ever(load, store):
    result = jaxteg.simulate(jaxteg.load({"transitions": {"load": load, "a": WORK, "b": WORK}, "places": LOOP | store}))
    assert result.status[0] == "ok" and covers(result["throughput"], 3 / 4)


def test_a_one_off_step_beside_an_event_graph_fires_once():
    places = {"p": place("a", "a", 1), "once": {"to": "setup", "tokens": 1}}
    model = jaxteg.load({"transitions": {"setup": 5, "a": 2}, "places": places})
    result = jaxteg.simulate(model, measures="throughput(setup)")
    assert (result["cycle_time"].mean[0], result["throughput(setup)"].mean[0]) == pytest.approx((2, 0))


def test_a_default_output_that_stops_names_a_better_one():
    model = jaxteg.load({"transitions": {"a": WORK, "b": WORK, "load": WORK}, "places": LOOP | STORE})
    with pytest.warns(jaxteg.JaxtegWarning, match="set `output: b`"):
        assert jaxteg.simulate(model).status[0] == "finished"


@pytest.mark.parametrize(
    ("transitions", "places", "ends"),
    [
        ({"leave": 0}, {"q": place("a", ["b", "leave"])}, True),  # a rework loop with a way out
        ({"leave": {"delay": 0, "priority": -1}, "b": 0}, {"q": place("a", ["b", "leave"])}, False),  # never taken
        ({}, {"p": place(["load", "b"], {"a": 2})}, True),  # two go in and one comes out
        ({}, {"bin": {"from": "a", "capacity": 50}}, True),
        ({}, {"operator": place(["load", "a"], ["load", "a"], 1)}, False),
    ],
    ids=range(5),
)
def test_a_run_ends_only_when_its_output_must(transitions, places, ends):
    spec = {"transitions": {"load": WORK, "a": WORK, "b": WORK} | transitions, "places": LOOP | STORE | places}
    assert jaxteg.load(spec | {"output": "a"}).runs_out == ends
