import numpy as np
import pytest

import jaxteg
from tests.nets import covers, flow_line, kanban, place, ring


@pytest.mark.parametrize("replications", [1, 4, 64])
def test_intervals_cover_with_batch_means_and_with_replications(replications):
    model, settings = ring(["exponential(rate=1)"] * 3), {"cycles": 8192 // replications, "warmup": 50}
    actual = [
        jaxteg.simulate(model, {"n": 4}, replications=replications, seed=s, **settings)["cycle_time"][0]
        for s in range(150)
    ]
    assert 0.88 <= np.mean([one.low <= 1.5 <= one.high for one in actual]) < 1


@pytest.mark.parametrize("replications", [1, None])
def test_a_run_goes_on_to_the_precision_asked_for(replications):
    loose, tight = (jaxteg.simulate(kanban(), rtol=rtol, replications=replications) for rtol in (0.02, 0.002))
    assert (tight["cycle_time"].high - tight["cycle_time"].low) / 2 <= 0.002 * tight["cycle_time"].mean
    assert tight.cycles > loose.cycles


def test_a_slowly_mixing_design_gets_a_longer_warmup():
    result = jaxteg.simulate(flow_line(), {"r1": 17, "r2": 17, "r3": 16, "b2": [1, 21], "b3": [1, 29]}, cycles=100)
    assert result.warmup[0] <= 128 and result.warmup[1] >= 1024


def test_the_warmup_outlasts_a_stock_that_drains_slowly():
    spec = {
        "transitions": {"a": "uniform(0.95, 1.15)", "b": "uniform(0.9, 1.1)"},
        "places": {"p": place("a", "b", 400)},
    }
    result = jaxteg.simulate(jaxteg.load(spec), cycles=2000)
    assert result.warmup[0] > 8400 and covers(result["cycle_time"], 1.05)


def test_rare_failures_are_waited_for():
    result = jaxteg.simulate(ring(["failing(1, uptime=exponential(mean=1e5), repair=1e3)"]))
    assert covers(result["cycle_time"], 1.01) and result["cycle_time"].low > 1.005


def test_a_design_gets_the_same_result_alone_and_in_a_batch():
    model = ring(
        ["failing(gamma(shape=a, scale=1), uptime=uniform(0, 40), repair=2)", "exponential(rate=r)"],
        variables={"n": {"min": 1, "max": 9}, "a": {"values": [1, 2.5]}, "r": {"values": [0.5, 1]}},
    )
    designs = model.designs()
    together = jaxteg.simulate(model, designs, measures="utilization(t0)", rtol=0.005)
    for row in (0, 17, 35):
        alone = jaxteg.simulate(model, designs[row], measures="utilization(t0)", rtol=0.005)
        assert (alone.warmup[0], alone.cycles[0]) == (together.warmup[row], together.cycles[row])
        for name, value in alone.measures.items():
            assert value.high[0] == pytest.approx(together[name].high[row], rel=1e-5)
    fixed = jaxteg.simulate(model, designs[35], cycles=int(together.cycles[35]), warmup=int(together.warmup[35]))
    assert fixed["cycle_time"].mean[0] == pytest.approx(together["cycle_time"].mean[35], rel=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {"cycles": 0},
        {"cycles": 2.5},
        {"cycles": 2**31},
        {"warmup": -1},
        {"replications": 0},
        {"rtol": 5},
        {"seed": -1},
        {"confidence": 95},
        {"until": 0},
        {"until": 1e30},
        {"device": "tpu"},
        {"schedule": "quick"},
        {"measures": ["wait"]},
    ],
    ids=str,
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(jaxteg.InputError):
        jaxteg.simulate(kanban(), **settings)
