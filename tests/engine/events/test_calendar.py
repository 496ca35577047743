"""The calendar kernel takes only large nets, so these tests force small ones on it."""

import itertools

import numpy as np
import pytest

import jaxteg
from jaxteg.engine.events import tables
from jaxteg.engine.kernels import make_simulator
from tests.algorithm1 import algorithm_1, random_net
from tests.nets import covers, draws_of, place, queue


@pytest.fixture
def on_calendar(monkeypatch):
    def simulate(model, *designs, **settings):
        with monkeypatch.context() as patch:
            patch.setattr(tables, "SERIAL_SIZE", 0)
            patch.setattr(tables, "link_count", lambda net: 0)
            assert make_simulator(model, engine="event").layout.is_serial
            return jaxteg.simulate(model, *designs, engine="event", **settings)

    return simulate


def test_it_equals_plain_algorithm_1(on_calendar):
    specs = [random_net(np.random.default_rng(seed)) for seed in range(12)]
    models = [jaxteg.load(spec) for spec in specs]
    together = jaxteg.combine(models)
    found = on_calendar(together, together.designs(), cycles=15, warmup=0, replications=1)
    for row, (spec, model) in enumerate(zip(specs, models, strict=True)):
        events = algorithm_1(spec, {t: times[:, 0] for t, times in draws_of(model, 1000, 1).items()}, 600)
        ends = [after[0] for event, after in itertools.pairwise(events) if event[3] == model.output]
        if len(ends) >= 15:
            assert found["cycle_time"].mean[row] == pytest.approx(ends[14] / 15)
    assert (found.status == "ok").sum() >= 6


@pytest.mark.parametrize("run", [{"cycles": 300, "warmup": 20}, {"until": 150}], ids=str)
def test_both_kernels_give_one_path_with_every_feature(on_calendar, run):
    transitions = {
        "arrive": "exponential(mean=1)",
        "fast": {"delay": "failing(0.5, uptime=uniform(0, 9), repair=exponential(mean=1))", "weight": 3},
        "slow": {"delay": "gamma(shape=2, scale=n)", "servers": 8},
        "pack": {"delay": f"trace({[0.5, 2, 1] * 9})" if "until" in run else 0, "priority": 1},
    }
    places = {
        "queue": place("arrive", ["fast", "slow"]) | {"capacity": 5},
        "done": place(["fast", "slow"], {"pack": 2}) | {"delay": 0.3, "inhibits": {"fast": 4}},
    }
    model = jaxteg.load({"variables": {"n": {"min": 1}}, "transitions": transitions, "places": places})
    run = run | {"replications": 5, "measures": ["wait(done)", "tokens(queue)", "utilization(slow)", "share(done > 1)"]}
    ours, theirs = on_calendar(model, {"n": [1, 2]}, **run), jaxteg.simulate(model, {"n": [1, 2]}, **run)
    assert ours["utilization(slow)"].mean[1] > 1 / 8
    for name, estimate in theirs.measures.items():
        assert ours[name].high == pytest.approx(estimate.high, rel=1e-6)


def test_many_firings_in_progress(on_calendar):
    model = queue("exponential(rate=30)", {"delay": "exponential(mean=1)", "servers": "infinite"})
    assert covers(on_calendar(model, measures="utilization(serve)", cycles=2000, warmup=400)["utilization(serve)"], 30)


def test_the_case_study_takes_it_and_gives_each_alternative_its_own_path():
    model, run = jaxteg.load(jaxteg.example("fms")), {"cycles": 40, "warmup": 0, "replications": 2}
    assert make_simulator(model).layout.is_serial
    designs = [
        {"control": "kanban", "lots": "pairs", "route": "centre"},
        {"control": "conwip", "lots": "triples", "route": "mill"},
    ]
    alone = [jaxteg.simulate(model.with_values(**design), **run)["cycle_time"].mean[0] for design in designs]
    assert jaxteg.simulate(model, designs, **run)["cycle_time"].mean == pytest.approx(alone)
