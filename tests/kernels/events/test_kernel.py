"""The kernel's sample paths, event by event."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxteg
from tests.algorithm1 import algorithm_1, random_net, with_rules
from tests.nets import draws_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")

# What the kernel of release f0f314c, which was written in JAX, gave for replication 1 and for 4 replications.
RELEASED = json.loads(Path(__file__).with_name("released_paths.json").read_text())
DELAYS = (1, 2, "uniform(0.2, 2)", 0)
EVENTS = 150


def plain_run(spec):
    model = jaxteg.load(spec)
    draws = {
        name: draws_of(jaxteg.load({"transitions": {name: transition["delay"]}}), 1000, 1)[name][:, 0]
        if isinstance(transition["delay"], str)
        else [transition["delay"]] * 1000
        for name, transition in spec["transitions"].items()
    }
    return model, algorithm_1(spec, draws, EVENTS)


def assert_same_events(model, run):
    rows = [row for row in jaxteg.event_log(model, events=EVENTS).rows() if row["finishes"]]
    if len(rows) < len(run.rows):  # the kernel stops where only the calendar goes on
        assert {row[3] for row in run.rows[len(rows) :]} == {"(calendar)"}
    expected = run.rows[: len(rows)]
    assert [(row["marking"], row["starts"], row["finishes"]) for row in rows] == [row[1:] for row in expected]
    assert [row["clock"] for row in rows] == pytest.approx([row[0] for row in expected], rel=1e-5)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(["reserve", "race"]))
def test_it_equals_plain_algorithm_1(seed, policy):
    assert_same_events(*plain_run(random_net(np.random.default_rng(seed), policy=policy, delays=DELAYS)))


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from(["reserve", "race"]))
def test_it_does_with_guards_speeds_calendars_and_both_policies(seed, policy):
    rng = np.random.default_rng(seed)
    assert_same_events(*plain_run(with_rules(random_net(rng, 5, policy, delays=DELAYS), rng)))


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(["reserve", "race"]))
def test_waits_and_lead_times_are_those_of_its_tokens(seed, policy):
    rng = np.random.default_rng(seed)
    spec = with_rules(random_net(rng, 5, policy, delays=DELAYS), rng)
    del spec["places"]["shared1"]["to"][next(iter(spec["places"]["shared1"]["to"]))]
    model, whole = plain_run(spec)
    assume(len(whole.lead_times) > 5)
    times = sorted({row[0] for row in whole.rows})
    until = (times[-3] + times[-2]) / 2
    run = algorithm_1(spec, whole.draws, 0)
    while run.clock < until:
        run.start_all()
        waits, lead_times = {place: list(durations) for place, durations in run.waits.items()}, list(run.lead_times)
        run.iterate()
    assume(times[-2] - times[-3] > 1e-4)
    measures = ["wait(ring1)", "wait(shared0)", "lead_time", "within(lead_time, 7.77)", "percentile(lead_time, 99.9)"]
    result = jaxteg.simulate(model, measures=measures, until=until, replications=1)
    expected = [np.mean(waits["ring1"]), np.mean(waits["shared0"]), np.mean(lead_times)]
    assert [result[name].mean[0] for name in measures[:4]] == pytest.approx(
        [*expected, np.mean(np.array(lead_times) <= 7.77)], rel=1e-4, abs=1e-5
    )
    assert result[measures[4]].mean[0] == pytest.approx(max(lead_times), rel=0.02)


@pytest.mark.parametrize("case", RELEASED, ids=range(len(RELEASED)))
def test_the_paths_of_the_last_release(case):
    model = jaxteg.load(jaxteg.example(case["model"]) if isinstance(case["model"], str) else case["model"])
    log = jaxteg.event_log(model, case.get("design"), events=120, replication=1, seed=3)
    rows = [row for row in log.rows() if row["finishes"]]
    assert " ".join(row["finishes"] for row in rows) == case["finishes"]
    assert [row["finish_time"] for row in rows[9::10]] == pytest.approx(case["times"], rel=1e-5)
    result = jaxteg.simulate(
        model, case.get("design"), measures=case["measures"], replications=4, seed=3, **case["run"]
    )
    assert {name: estimate.mean[0] for name, estimate in result.measures.items()} == pytest.approx(
        case["means"], rel=1e-4
    )
