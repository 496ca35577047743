"""Percentiles, service levels, lead times, and expressions of measures."""

import json
import math

import numpy as np
import pytest

import jaxteg
import optimizers
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.events import simulator, wiring
from scripts.references import services
from tests.nets import covers, place, queue


def call_centre(**keys):
    return jaxteg.load(services.CALL_CENTRE | {"variables": {"x": {"values": [0.24, 0.3, 0.35, 0.5]}}} | keys)


def test_erlang_c_service_levels_and_percentiles():
    measures = ["within(wait(queue), 0)", "within(wait(queue),2)", "percentile( wait(queue), 90 )"]
    result = jaxteg.simulate(call_centre(), {"x": [0.35, 0.5]}, measures=measures, rtol=0.02)
    assert covers(result[measures[0]], [services.answered_within(x, 0) for x in (0.35, 0.5)])
    assert covers(result["within(wait(queue), 2)"], [services.answered_within(x, 2) for x in (0.35, 0.5)])
    assert covers(result[measures[2]], [services.wait_percentile(x, 90) for x in (0.35, 0.5)])
    assert set(measures) <= result.to_dict()["results"][0]["measures"].keys()


def test_a_percentile_among_those_who_do_not_wait_is_zero():
    result = jaxteg.simulate(call_centre(), {"x": 0.5}, measures="percentile(wait(queue), 50)", rtol=0.02)
    assert result["percentile(wait(queue), 50)"][0].to_dict() == {"mean": 0, "low": 0, "high": 0}


@pytest.mark.parametrize("replications", [1, 128])
def test_lead_time_through_two_steps(replications):
    model, measures = jaxteg.load(services.TWO_STEPS | {"constants": {"x": 1.5}}), ["percentile(lead_time, 95)", "wip"]
    result = jaxteg.simulate(model, measures=[*measures, "lead_time"], rtol=0.02, replications=replications)
    assert covers(result[measures[0]], services.lead_time_percentile(1.5, 95))
    assert covers(result["wip"], 3) and covers(result["lead_time"], 3)


def test_a_percentile_between_two_values_of_a_discrete_time_spans_both():
    model = queue(10, "discrete([1, 5], [0.9, 0.1])", parts=["queue"])
    measures = [f"percentile(lead_time, {level})" for level in (85, 90, 95)]
    low, edge, high = (jaxteg.simulate(model, measures=measures, cycles=500, warmup=0)[name][0] for name in measures)
    assert (low.low, low.high, high.low, high.high) == (1, 1, 5, 5)
    assert edge.low <= 1 and edge.high >= 5


def test_nothing_is_claimed_of_a_tail_that_was_not_seen():
    run = {"measures": ["percentile(wait(queue), 99.99)", "within(wait(queue), 60)"], "cycles": 100, "warmup": 50}
    result = jaxteg.simulate(call_centre(), {"x": 0.5}, **run)
    assert result["percentile(wait(queue), 99.99)"].high[0] == np.inf
    assert result["within(wait(queue), 60)"].low[0] < result["within(wait(queue), 60)"].high[0] == 1


def test_a_finite_run_leaves_out_its_warm_up():
    model = queue(100, f"trace({list(range(1, 41))})", parts=["queue"])
    result = jaxteg.simulate(model, measures=["percentile(lead_time, 48)", "lead_time"], warmup=20)
    assert result["lead_time"].mean[0] == 30.5 and abs(result["percentile(lead_time, 48)"].mean[0] - 30) <= 1


def test_an_assembly_keeps_the_oldest_and_a_batch_keeps_each_age():
    transitions = {"slow": 10, "bought": 0, "join": 3}
    places = {"a": place("slow", "join"), "b": place("bought", "join", capacity=1)}
    model = jaxteg.load({"transitions": transitions, "places": places, "parts": ["a", "b"]})
    assert jaxteg.simulate(model, measures="lead_time")["lead_time"].mean[0] == pytest.approx(13)
    places = {"rack": place("arrive", {"bake": 3}), "cool": place({"bake": 3}, "pack"), "done": {"from": "pack"}}
    for policy in ("reserve", "race"):
        transitions = {"pack": 1, "bake": 5, "arrive": 10}
        model = jaxteg.load({"transitions": transitions, "places": places, "parts": list(places), "policy": policy})
        result = jaxteg.simulate(model, measures=["lead_time", "percentile(lead_time, 90)", "wip"])
        assert [result[name].mean[0] for name in ("lead_time", "percentile(lead_time, 90)", "wip")] == pytest.approx(
            [(26 + 17 + 8) / 3, 26, 1.7]
        )


def test_those_who_hang_up_have_no_lead_time():
    model = jaxteg.load(
        services.FIXED_PATIENCE | {"constants": {"x": 1}, "parts": ["queue", "busy"], "output": "serve"}
    )
    assert covers(jaxteg.simulate(model, measures="lead_time")["lead_time"], 2 / 3 + 1)


def test_waits_belong_to_the_stretch_in_which_they_began():
    serve = {"delay": 0, "guard": "open"}
    model = queue("exponential(rate=1)", serve, calendars={"open": [[4, 0], [6, 0], [5, 1]]})
    result = jaxteg.simulate(model, measures=["wait(queue)", "percentile(wait(queue), 25)"], by="open", rtol=0.01)
    for k, (mean, quartile) in enumerate([(8, 7), (3, 1.5), (0, 0)], 1):
        assert covers(result[f"during(wait(queue), open, {k})"], mean)
        assert covers(result[f"during(percentile(wait(queue), 25), open, {k})"], quartile)


def test_a_queue_that_grows_keeps_bounded_ages_and_meets_no_service_level():
    model = queue("exponential(rate=30)", "exponential(rate=1)", parts=["queue"])
    measures = ["lead_time", "percentile(wait(queue), 90)", "within(wait(queue), 1e9)"]
    with pytest.warns(jaxteg.JaxtegWarning, match="grows without limit"):
        result = jaxteg.simulate(model, measures=measures, cycles=2000, warmup=0, replications=8)
    assert result[measures[2]].mean[0] == 0
    assert np.isnan([result[name].mean[0] for name in measures[:2]]).all()
    simulator = make_simulator(model, "lead_time", engine="event")
    driver = simulator.driver(model.designs(), np.zeros(1, int), np.zeros(1, int))
    driver.run(50_000)
    assert driver.state.counters["tokens"].max() > 10**6 and driver.state.cohorts.size <= 4096


def test_ages_in_a_very_long_queue_stay_close():
    model = queue(1, 2, parts=["queue"])
    result = jaxteg.simulate(model, measures=["wait(queue)", "percentile(wait(queue), 50)"], until=100_000)
    assert result["wait(queue)"].mean[0] == pytest.approx(25_000, rel=1e-3)
    assert result["percentile(wait(queue), 50)"].mean[0] == pytest.approx(25_000, rel=0.015)


@pytest.mark.parametrize("target", ["within(wait(queue), limit) >= 0.75", "percentile(wait(queue), 90) <= 2.5 * limit"])
def test_a_service_level_as_a_constraint(target):
    assert services.answered_within(0.3, 2) < 0.75 < services.answered_within(0.35, 2)
    assert services.wait_percentile(0.35, 90) < 5 < services.wait_percentile(0.3, 90)
    model = call_centre(constants={"limit": 2}, constraints=[target], minimize="x")
    result = optimizers.optimize(model, "sequential", rtol=0.1)
    assert result.design == {"x": 0.35} and result.guaranteed


def test_serving_nobody_meets_no_service_level():
    transitions = {"arrive": "exponential(rate=1)", "serve": {"delay": 0.1, "guard": "staff > 0"}, "tick": 1}
    keys = {"variables": {"staff": {"min": 0, "max": 1}}, "constraints": ["within(wait(queue), 1) >= 0.9"]}
    places = {"queue": place("arrive", "serve", capacity=3)}
    model = jaxteg.load({"transitions": transitions, "places": places, "minimize": "staff", **keys})
    assert optimizers.optimize(model, rtol=0.1).design == {"staff": 1}


def test_an_expression_has_the_error_of_the_whole():
    model, slack = queue("exponential(rate=1)", "exponential(rate=2)"), "tokens(queue) - throughput * wait(queue)"
    result = jaxteg.simulate(model, measures=[slack, "60 * throughput", "sqrt(wait(queue))"], rtol=0.01)
    assert covers(result["sqrt(wait(queue))"], math.sqrt(0.5)) and result.engine == "maxplus"
    assert result["60 * throughput"].high == pytest.approx(60 * result["throughput"].high, rel=1e-4)
    assert result[slack].high - result[slack].low < (result["tokens(queue)"].high - result["tokens(queue)"].low) / 20


def test_the_command_splits_by_a_calendar(run, tmp_path):
    (tmp_path / "day.json").write_text(json.dumps(services.RUSH_HOURS | {"constants": {"x": 1}}))
    code, out, _ = run("simulate", "day.json", "--measure", "wip / 2", "--by", "demand", "--rtol", 0.05, "--json")
    half = json.loads(out)["results"][0]["measures"]["during(wip / 2, demand, 2)"]["mean"]
    assert code == 0 and half == pytest.approx(services.rush_hour_load(1, 2) / 2, rel=0.05)
    (tmp_path / "free.json").write_text(json.dumps(services.RUSH_HOURS | {"variables": {"x": {"values": [1, 2]}}}))
    assert run("simulate", "free.json", "--all", "--measure", "2 * wip", "--cycles", 9, "--output", "all.csv")[0] == 0
    assert run("simulate", "free.json", "--designs", "all.csv", "--cycles", 9)[0] == 0
    code, _, err = run("simulate", "day.json", "--by", "demnd")
    assert code == 2 and '"demand"' in err


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        ("lead_time", "List their places"),
        ("percentile(wait(queue))", r"Write percentile\(wait\(PLACE\), 95\)"),
        ("percentile(tokens(queue), 95)", "is not a measure"),
        ("percentile(wait(queue), 100)", "between 0 and 100"),
        ("within(wait(que), 1)", "not a place"),
        ("within(wait(queue), -1)", "zero or more"),
        ("during(throughput, shift, 1)", "not a calendar"),
        ("1 + 2", "holds no measure"),
    ],
)
def test_a_measure_that_cannot_be_taken_says_why(measure, message):
    with pytest.raises(jaxteg.InputError, match=message):
        jaxteg.simulate(queue(2, 1), measures=measure)


@pytest.mark.filterwarnings("ignore:.*wait without limit")
@pytest.mark.parametrize("middle", [{}, {"scrap": 0.2}, {"batch": 3, "buffer": 4}, {"servers": 2}, {"rework": 0.3}])
@pytest.mark.parametrize("supply", [{}, {"pallets": 7}, {"arrivals": "exponential(mean=4)"}])
def test_lead_times_are_the_same_whether_or_not_a_chain_of_places_shares_its_births(middle, supply, monkeypatch):
    def lead_times():
        stations = {name: {"delay": "exponential(mean=1)"} | (middle if name == "b" else {}) for name in "abcd"}
        model, measures = jaxteg.load({"line": {"stations": stations, "buffer": 2, **supply}}), ["within(lead_time, 9)"]
        simulator._prepared.cache_clear()
        result = jaxteg.simulate(model, measures=measures, engine="event", cycles=300, warmup=20, replications=4)
        return [result[name].mean[0] for name in ("lead_time", *measures)]

    shared = lead_times()
    monkeypatch.setattr(wiring, "links_of", lambda *_: {})
    assert lead_times() == pytest.approx(shared, rel=1e-12)
