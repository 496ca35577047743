import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxteg
from scripts.references.exact import KANBAN_CASES, flow_line_throughput, kanban_cycle_times
from tests.nets import covers, draws_of, flow_line, kanban, place, plain_recursion, queue, random_event_graph, ring

GROWTH = pytest.mark.filterwarnings("ignore:.*grows without limit")


def check_against_plain_python(seed, size, connected, schedule, designs):
    rng = np.random.default_rng(seed)
    spec, markings = random_event_graph(rng, size, connected=connected, designs=designs)
    spec["places"]["p0"]["delay"] = float(rng.choice([0, 0.7]))
    model = jaxteg.load(spec)
    result = jaxteg.simulate(
        model, markings, measures="wait(p0)", cycles=290, warmup=10, replications=8, schedule=schedule
    )
    draws = draws_of(model, 300, 8)
    for row, marking in enumerate(markings):
        starts, ends = plain_recursion(spec, marking, draws)
        assert result["cycle_time"].mean[row] == pytest.approx(
            (ends[model.output][-1] - ends[model.output][9]).mean() / 290, 2e-5
        )
        if connected:
            waits = starts["t1"][10:] - ends["t0"][10 - marking["m0"] : 300 - marking["m0"]]
            assert result["wait(p0)"].mean[row] == pytest.approx(waits.mean(), rel=1e-4, abs=1e-4)


@GROWTH
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(2, 12), st.booleans())
def test_the_table_kernel_equals_a_plain_recursion(seed, size, connected):
    check_against_plain_python(seed, size, connected, "table", designs=6)


@GROWTH
@settings(max_examples=5)
@given(st.integers(0, 10**6), st.integers(2, 7), st.booleans())
def test_the_unrolled_kernel_equals_a_plain_recursion(seed, size, connected):
    check_against_plain_python(seed, size, connected, "unrolled+replications", designs=1)


@pytest.mark.parametrize("case", KANBAN_CASES)
def test_all_cycle_times_of_xies_line(case):
    truth = kanban_cycle_times(case)
    result = jaxteg.simulate(jaxteg.load(jaxteg.example(KANBAN_CASES[case][0])), [{"k2": a, "k3": b} for a, b in truth])
    assert result["cycle_time"].mean == pytest.approx(list(truth.values()), rel=0.003)


def test_a_ring_of_exponential_stations_with_few_or_hundreds_of_tokens():
    tokens = np.array([1, 2, 5, 20, 300])
    result = jaxteg.simulate(
        ring(["exponential(rate=2)"] * 4), {"n": tokens}, measures=["utilization(t0)", "tokens(p1)"], rtol=0.02
    )
    busy = tokens / (tokens + 3)
    assert covers(result["throughput"], 2 * busy) and covers(result["utilization(t0)"], busy)
    assert covers(result["tokens(p1)"], tokens / 4 - busy)


def test_the_flow_line_equals_its_markov_chain():
    designs = [
        dict(zip(("r1", "r2", "r3", "b2", "b3"), row, strict=True))
        for row in ((1,) * 5, (6, 7, 7, 12, 8), (17, 17, 16, 21, 29))
    ]
    truth = [flow_line_throughput(**design) for design in designs]
    assert truth == pytest.approx([22 / 39, 5.776122, 15.697585])
    assert covers(jaxteg.simulate(flow_line(), designs)["throughput"], truth)


@pytest.mark.parametrize(("policy", "in_service"), [("reserve", 0), ("race", 1)])
def test_the_m_m_1_queue(policy, in_service):
    model = queue("exponential(rate=0.7)", "exponential(rate=1)", policy=policy)
    result = jaxteg.simulate(
        model, measures=["wait(queue)", "tokens(queue)", "utilization(serve)", "throughput(arrive)"]
    )
    wait = 0.7 / 0.3 + in_service
    assert covers(result["wait(queue)"], wait) and covers(result["tokens(queue)"], 0.7 * wait)
    assert covers(result["utilization(serve)"], 0.7) and covers(result["throughput(arrive)"], 0.7)


@pytest.mark.parametrize(("policy", "room"), [("reserve", 4), ("race", 3)])
def test_a_capacity_makes_the_m_m_1_k_queue(policy, room):
    result = jaxteg.simulate(queue("exponential(rate=1)", "exponential(rate=1)", policy=policy, queue={"capacity": 3}))
    assert covers(result["throughput"], room / (room + 1))


def test_parallel_servers_with_constant_delays():
    model = ring(
        [{"delay": 6, "servers": "c"}, {"delay": 4, "servers": "infinite"}],
        variables={"n": {"min": 1}, "c": {"min": 1}},
    )
    result = jaxteg.simulate(model, {"n": [1, 4, 4, 20], "c": [1, 2, 3, 4]}, measures="utilization(t0)")
    assert result["cycle_time"].mean == pytest.approx([10, 3, 2.5, 1.5], rel=1e-12)
    assert result["utilization(t0)"].mean == pytest.approx([0.6, 1, 0.8, 1], rel=1e-3)


def test_constant_delays_do_not_drift():
    result = jaxteg.simulate(ring([0.1, 0.7, 1e-3]), cycles=10**7, warmup=0)
    assert result["cycle_time"].mean[0] == pytest.approx(0.801, rel=1e-9)


def test_random_delays_do_not_drift_in_float32():
    model = ring(["uniform(0.0999999, 0.1000001)", 0.7])
    assert jaxteg.simulate(model, cycles=10**6, warmup=0, replications=8)["cycle_time"].mean[0] == pytest.approx(
        0.8, rel=2e-5
    )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_time_unit_changes_nothing_else(unit):
    def run(unit):
        delays = [f"exponential(mean={unit})", f"uniform({unit}, {2 * unit})", 0.5 * unit]
        return jaxteg.simulate(ring(delays), {"n": 3}, measures="tokens(p0)")

    actual, plain = run(unit), run(1)
    assert (actual.cycles, actual.warmup) == (plain.cycles, plain.warmup)
    assert actual["cycle_time"].high / unit == pytest.approx(plain["cycle_time"].high, rel=1e-7)
    assert actual["tokens(p0)"].mean == pytest.approx(plain["tokens(p0)"].mean, rel=1e-6)


def test_a_short_wait_beside_a_long_delay_keeps_its_precision():
    result = jaxteg.simulate(
        ring([1e-4, "exponential(mean=1e4)"], policy="race"), measures="wait(p1)", cycles=500, warmup=0
    )
    assert result["wait(p1)"].mean[0] == pytest.approx(1e-4, rel=1e-4)


@pytest.mark.parametrize("rate", [1, 1.3])
def test_a_place_that_grows_is_named_and_the_rest_stays_right(rate):
    with pytest.warns(jaxteg.JaxtegWarning, match='place "queue" grows without limit'):
        result = jaxteg.simulate(
            queue(f"exponential(rate={rate})", "exponential(rate=1)"), measures=["tokens(queue)", "throughput(arrive)"]
        )
    assert covers(result["cycle_time"], 1) and covers(result["throughput(arrive)"], rate)
    assert np.isnan(result["tokens(queue)"].mean[0])


def test_growth_behind_a_random_loop_is_found_by_simulating():
    transitions = {"feed": 1.2, "a": "exponential(mean=1)", "b": "exponential(mean=1)"}
    places = {"in": place("feed", "a"), "p": place("a", "b"), "q": place("b", "a", 2)}
    with pytest.warns(jaxteg.JaxtegWarning, match='place "in" grows'):
        assert covers(jaxteg.simulate(jaxteg.load({"transitions": transitions, "places": places}))["cycle_time"], 1.5)


def test_a_deadlock_names_its_circuit_and_spoils_nothing():
    actual, alone = jaxteg.simulate(kanban(), {"k2": [2, 0, 3]}), jaxteg.simulate(kanban(), {"k2": 3})
    assert actual.status.tolist() == ["ok", "deadlock", "ok"] and "cards2" in actual.reason(1)
    assert actual["cycle_time"].mean[2] == pytest.approx(alone["cycle_time"].mean[0], rel=1e-6)
    assert actual.to_dict()["results"][1]["measures"]["cycle_time"] == {"mean": None, "low": None, "high": None}


def test_draws_belong_to_a_transitions_name():
    def cycle_time(transitions):
        spec = {"transitions": transitions, "places": {"p": place("a", "b"), "q": place("b", "a", 2)}, "output": "b"}
        return jaxteg.simulate(jaxteg.load(spec), cycles=100, warmup=0)["cycle_time"].mean

    a, b = "exponential(mean=1)", "uniform(0, 2)"
    assert cycle_time({"a": a, "b": b}) == pytest.approx(cycle_time({"other": a, "b": b, "a": a}), rel=1e-6)


def test_a_trace_is_replayed_to_its_end():
    measures = ["wait(queue)", "tokens(queue)", "utilization(serve)", "throughput(arrive)"]
    result = jaxteg.simulate(queue("trace([1, 1, 5])", "trace([3, 2, 1, 9])"), measures=measures)
    assert result.status[0] == "finished"  # served from 1 to 4, 4 to 6 and 7 to 8
    assert [result[name].mean[0] for name in ("cycle_time", *measures)] == pytest.approx(
        [8 / 3, 2 / 3, 2 / 8, 6 / 8, 3 / 8]
    )


def test_until_includes_events_at_that_time():
    result = jaxteg.simulate(queue(0.1, 0.2), until=0.7, measures=["throughput(arrive)", "tokens(queue)"])
    assert (result["throughput"].mean[0], result["throughput(arrive)"].mean[0]) == pytest.approx((3 / 0.7, 10))
    assert result["tokens(queue)"].mean[0] == pytest.approx(0.9 / 0.7)


def test_a_supply_of_parts_runs_out():
    spec = {
        "transitions": {"work": "exponential(mean=2)"},
        "places": {"parts": {"to": "work", "tokens": 600}, "done": {"from": "work"}},
    }
    result = jaxteg.simulate(jaxteg.load(spec), measures=["wait(parts)", "tokens(done)"])
    assert result.cycles[0] == 600 and covers(result["cycle_time"], 2)
    assert covers(result["wait(parts)"], 599) and covers(result["tokens(done)"], 299.5)
