import math

import numpy as np
import pytest

import jaxteg
import optimizers
from tests.algorithm1 import markov_chain, random_net
from tests.nets import covers, kanban, place, queue, random_event_graph, ring


@pytest.mark.parametrize(("seed", "policy"), [(1, "reserve"), (2, "race")])
def test_on_event_graphs_both_kernels_give_the_same_path(seed, policy):
    delays = "failing(gamma(shape=2, scale=1), uptime=uniform(0, 20), repair=1)", "discrete([1, 3], [0.5, 0.5])", 0, 1.5
    spec, markings = random_event_graph(np.random.default_rng(seed), 5, delays)
    spec["places"]["p0"]["delay"], spec["places"]["p1"]["capacity"] = 0.7, 4
    model, measures = (
        jaxteg.load(spec | {"policy": policy}),
        ["wait(p0)", "tokens(p1)", "utilization(t0)", "throughput(t2)"],
    )
    for settings_, names in (({"cycles": 100, "warmup": 7}, []), ({"until": 200}, measures)):
        maxplus, event = (
            jaxteg.simulate(model, markings, measures=names, replications=16, engine=e, **settings_)
            for e in ("maxplus", "event")
        )
        assert (maxplus.engine, event.engine) == ("maxplus", "event")
        for name, value in maxplus.measures.items():
            assert event[name].high == pytest.approx(value.high, rel=2e-5, nan_ok=True)


def test_finite_runs_end_alike_on_both_kernels():
    measures = ["wait(queue)", "tokens(queue)", "utilization(serve)", "throughput(arrive)"]
    for model in (
        queue("trace([1, 1, 5])", "trace([3, 2, 1, 9])"),
        queue("exponential(mean=1)", "trace([3, 2, 1, 9])"),
    ):
        maxplus, event = (jaxteg.simulate(model, measures=measures, engine=engine) for engine in ("maxplus", "event"))
        assert event.status[0] == "finished"
        assert [e.mean[0] for e in event.measures.values()] == pytest.approx(
            [e.mean[0] for e in maxplus.measures.values()]
        )


def test_erlangs_formulas():
    model = queue(
        "exponential(rate=load)",
        {"delay": "exponential(rate=1)", "servers": "c"},
        variables={"c": {"min": 1}, "load": {"min": 1}},
    )
    servers, load = np.array([3, 12, 50]), np.array([2, 9, 40])
    result = jaxteg.simulate(
        model,
        {"c": servers, "load": load},
        measures=["wait(queue)", "utilization(serve)", "share(queue > 0)"],
        rtol=0.05,
    )
    blocked = np.array(
        [
            a**c / math.factorial(c) / sum(a**k / math.factorial(k) for k in range(c + 1))
            for c, a in zip(servers.tolist(), load.tolist(), strict=True)
        ]
    )
    waits = blocked / (1 - load / servers * (1 - blocked))
    assert covers(result["wait(queue)"], waits / (servers - load)) and covers(
        result["utilization(serve)"], load / servers
    )
    assert covers(result["share(queue > 0)"], waits * load / servers)


def test_the_kanban_net_of_ciardo_and_tilgner():
    assert covers(
        jaxteg.simulate(jaxteg.load(jaxteg.example("ciardo_kanban")), rtol=0.003, engine="event")["throughput"],
        0.0925846,
    )


@pytest.mark.parametrize("seed", [1, 4, 5])
def test_exponential_nets_under_race_equal_their_markov_chains(seed):
    rng = np.random.default_rng(seed)
    spec, rates = random_net(rng, policy="race"), {f"t{i}": float(rng.uniform(0.5, 2)) for i in range(4)}
    del spec["places"]["shared1"]
    for name, rate in rates.items():
        spec["transitions"][name]["delay"] = f"exponential(rate={rate})"
    shares, throughputs = markov_chain(spec, rates)
    result = jaxteg.simulate(jaxteg.load(spec), measures="tokens(ring0)", rtol=0.005)
    assert covers(result["throughput"], throughputs["t3"])
    assert covers(result["tokens(ring0)"], sum(state[0] * share for state, share in shares.items()))


@pytest.mark.parametrize("policy", ["reserve", "race"])
def test_weights_and_priorities_settle_conflicts(policy):
    transitions = {"a": {"delay": 0, "weight": "w", "priority": "p"}, "b": 0, "back": 1}
    places = {"part": place("back", ["a", "b"], 1), "done": place(["a", "b"], "back")}
    spec = {
        "variables": {"w": {"min": 1}, "p": {"min": -1}},
        "transitions": transitions,
        "places": places,
        "policy": policy,
    }
    result = jaxteg.simulate(
        jaxteg.load(spec), {"w": [1, 3, 1, 9], "p": [0, 0, 1, -1]}, measures="throughput(a)", cycles=2000, warmup=0
    )
    assert covers(result["throughput(a)"], [0.5, 0.75, 1, 0])


@pytest.mark.parametrize("policy", ["reserve", "race"])
def test_a_loop_of_a_constant_and_an_exponential(policy):
    assert covers(jaxteg.simulate(ring([6, "exponential(mean=2)"], policy=policy), engine="event")["throughput"], 1 / 8)


def test_under_race_a_timeout_restarts():
    places = {"job": place(["done", "timeout"], ["done", "timeout"], 1)}
    model = jaxteg.load(
        {"transitions": {"timeout": 1, "done": "exponential(rate=1)"}, "places": places, "policy": "race"}
    )
    # Both keep their token through the other's firing, so neither restarts.
    assert covers(jaxteg.simulate(model, measures="throughput(timeout)", cycles=4000, warmup=10)["throughput"], 1)
    places = {"job": place("again", ["done", "timeout"], 1), "over": place(["done", "timeout"], "again")}
    model = jaxteg.load(
        {"transitions": {"timeout": 1, "again": 0, "done": "exponential(rate=1)"}, "places": places, "policy": "race"}
    )
    assert covers(
        jaxteg.simulate(model, measures="throughput(timeout)", cycles=4000, warmup=10)["throughput(timeout)"],
        1 / (math.e - 1),
    )


def test_any_batch_gives_the_same_answers_and_the_gpu_schedule_runs_on_the_cpu():
    model = jaxteg.load(jaxteg.example("ggm_queue"))
    run = {"cycles": 200, "warmup": 20, "replications": 24, "measures": "wait(queue)"}
    expected = jaxteg.simulate(model, {"servers": [3, 4, 5, 6, 3, 4, 5]}, **run)["wait(queue)"].mean[1]
    for setting in ("schedule", "device"):
        with pytest.warns(jaxteg.JaxtegWarning, match="ran on the CPU"):
            alone = jaxteg.simulate(model, {"servers": 4}, **{setting: "gpu"}, **run)
        assert alone["wait(queue)"].mean[0] == expected


def test_times_too_close_for_the_tree_to_tell_apart_keep_their_order():
    # With over 1,024 slots the tree keeps 41 bits of a time, and these differ in the 46th.
    transitions = {"crowd": {"delay": 2e12, "servers": "infinite"}, "tick": 1e13, "a": 1e12 + 0.03, "b": 1e12, "one": 1}
    places = {"many": {"tokens": 1500, "to": "crowd"}, "once": {"tokens": 1, "to": "one"}}
    rows = jaxteg.event_log(jaxteg.load({"transitions": transitions, "places": places}), events=3).rows()
    assert [(row["finishes"], row["finish_time"]) for row in rows] == [("one", 1), ("b", 1e12), ("a", 1e12 + 0.03)]


def test_a_backlog_that_is_let_through_at_once_is_no_loop():
    model = queue(1, {"delay": 0, "guard": "open"}, calendars={"open": [[2e6, 0], [1, 1]]})
    assert jaxteg.simulate(model, until=2e6)["throughput"].mean[0] == pytest.approx(1)


def test_many_firings_in_progress():
    model = queue("exponential(rate=3000)", {"delay": "exponential(mean=1)", "servers": "infinite"})
    result = jaxteg.simulate(model, measures="utilization(serve)", cycles=9000, warmup=40_000, replications=16)
    assert covers(result["utilization(serve)"], 3000)


def test_in_an_aggregate_each_alternative_has_its_own_path():
    model, run = jaxteg.load(jaxteg.example("fms")), {"cycles": 40, "warmup": 0, "replications": 2}
    designs = [
        {"control": "kanban", "lots": "pairs", "route": "centre"},
        {"control": "conwip", "lots": "single", "route": "mill"},
    ]
    alone = [jaxteg.simulate(model.with_values(**design), **run)["cycle_time"].mean[0] for design in designs]
    assert jaxteg.simulate(model, designs, **run)["cycle_time"].mean == pytest.approx(alone)


def test_a_loop_that_takes_no_time_names_its_transitions():
    places = {"p": place("b", ["a", "slow"], 1), "q": place(["a", "slow"], "b")}
    with pytest.raises(jaxteg.InputError, match="transitions a, b fire in a loop that takes no time"):
        jaxteg.simulate(
            jaxteg.load({"transitions": {"a": {"delay": 0, "priority": 1}, "b": 0, "slow": 1}, "places": places})
        )
    with pytest.raises(jaxteg.InputError, match='"a" is a source with infinite servers'):
        jaxteg.load({"transitions": {"a": {"delay": 1, "servers": "infinite"}}})


def test_a_queue_without_a_steady_state_gets_a_warning():
    places = {"queue": place("arrive", {"serve": 2})}
    model = jaxteg.load(
        {"transitions": {"arrive": "exponential(rate=3)", "serve": "exponential(rate=1)"}, "places": places}
    )
    with pytest.warns(jaxteg.JaxtegWarning, match='"queue" grows without limit'):
        result = jaxteg.simulate(model, measures="tokens(queue)", rtol=0.01)
    assert covers(result["throughput"], 1) and np.isnan(result["tokens(queue)"].mean[0])


@pytest.mark.parametrize("ticking", [False, True])
def test_a_deadlock_in_some_replications_is_reported(ticking):
    transitions = {"lose": {"delay": 1, "weight": 0.01}}
    transitions |= ({"tick": 1} if ticking else {}) | {"work": 1}
    model = jaxteg.load(
        {"transitions": transitions, "places": {"tool": place("work", ["work", "lose"], 1), "lost": {"from": "lose"}}}
    )
    result = jaxteg.simulate(model, cycles=70, warmup=0)
    share = int(result.reason(0).split()[1]) / 128
    assert result.status[0] == "deadlock" and share == pytest.approx(1 - 1.01**-70, abs=0.17)
    assert "time" in result.reason(0) and "lost=1" in result.reason(0)


@pytest.mark.parametrize("method", ["exhaustive", "ordinal", "sequential", "greedy"])
def test_the_optimisers_work_on_this_kernel(method):
    model = queue(
        "exponential(rate=2)",
        {"delay": "exponential(rate=1)", "servers": "c"},
        variables={"c": {"min": 1, "max": 7}},
        constraints=["wait(queue) <= 0.2"],
        minimize="c",
    )
    result = optimizers.optimize(model, method, rtol=0.1)
    assert (result.design, result.engine) == ({"c": 4}, "event")


def test_a_frontier_on_this_kernel():
    result = optimizers.frontier(kanban().with_values(k3=1), engine="event", tolerance=1e-3, rtol=0.1)
    assert result.designs["k2"][:3].tolist() == [1, 2, 3] and result.pruned["dominated"] == 0
