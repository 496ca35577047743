import pytest

import jaxteg
from tests.nets import covers, place, queue, ring

EXPONENTIAL = ["exponential(rate=1)"] * 3


@pytest.mark.parametrize("engine", ["maxplus", "event"])
def test_a_heavy_queue_is_measured_only_once_it_has_filled(engine):
    model = queue("exponential(rate=1)", "exponential(rate=1.04)")
    result = jaxteg.simulate(model, measures="wait(queue)", cycles=500, engine=engine)
    assert covers(result["wait(queue)"], 1 / (1.04 * 0.04))


@pytest.mark.parametrize("rate", [0.48, 0.5])
def test_an_overloaded_station_starves_at_first(rate):
    desks = {"arrive": "exponential(rate=1)", "a": f"exponential(rate={rate})", "b": f"exponential(rate={rate})"}
    model = jaxteg.load({"transitions": desks, "places": {"queue": place("arrive", ["a", "b"])}})
    with pytest.warns(jaxteg.JaxtegWarning, match="grows without limit"):
        actual = jaxteg.simulate(model, rtol=0.05, replications=512)["throughput"]
    assert covers(actual, rate, errors=3)


def test_one_replication_gets_as_long_a_warmup_as_many():
    model = ring(EXPONENTIAL, 90)
    alone, many = (jaxteg.simulate(model, cycles=64, replications=count).warmup[0] for count in (1, 128))
    assert alone >= many / 2 >= 1024


def test_pallets_that_drift_apart_slowly_widen_the_interval():
    """The seven start in a bunch, and the last of it falls ever further behind until they are spread out."""
    model = jaxteg.load({"transitions": {"s": "uniform(0.5, 1.5)"}, "places": {"belt": place("s", "s", 7, delay=69)}})
    long_run = jaxteg.simulate(model, warmup=7 * 2**15, cycles=7 * 2**15)["cycle_time"].mean[0]
    result = jaxteg.simulate(model, rtol=0.05)
    assert result["cycle_time"].low <= long_run <= result["cycle_time"].high and result.cycles[0] % 7 == 0


def test_windows_hold_whole_lots():
    places = {"made": place("make", {"ship": 130}), "crates": place({"ship": 130}, "make", 130)}
    model = jaxteg.load({"transitions": {"ship": 200, "make": "uniform(0.99, 1.01)"}, "places": places})
    assert covers(jaxteg.simulate(model, rtol=0.05)["cycle_time"], 330 / 130)


def test_an_event_too_rare_to_wait_for_is_not_hidden():
    model = ring(["failing(uniform(0.9, 1.1), uptime=exponential(mean=1e9), repair=1e9)"])
    with pytest.warns(jaxteg.JaxtegWarning, match="very rare"):
        assert jaxteg.simulate(model).unsettled[0]


def test_a_wait_that_was_never_seen_is_not_called_impossible():
    model = queue("exponential(rate=1)", {"delay": "exponential(rate=1)", "servers": 12})
    actual = jaxteg.simulate(model, measures=["wait(queue)"], rtol=0.05)["wait(queue)"][0]
    assert actual.mean == 0 and 7.6e-11 < actual.high < 1e-3  # Erlang C gives 7.6e-11


@pytest.mark.parametrize("engine", ["maxplus", "event"])
def test_a_warmup_is_left_out_of_a_run_that_ends(engine):
    model = queue(2, "trace([7, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1])")
    whole, later = (jaxteg.simulate(model, measures="wait(queue)", until=21, warmup=w, engine=engine) for w in (0, 6))
    assert whole["wait(queue)"].mean[0] == pytest.approx((5 + 4 + 3 + 2 + 1) / 10)
    assert (later["wait(queue)"].mean[0], later["cycle_time"].mean[0], later.warmup[0]) == pytest.approx((0, 7 / 4, 6))
    with pytest.warns(jaxteg.JaxtegWarning, match="ended within its warm-up"):
        jaxteg.simulate(model, until=21, warmup=50, engine=engine)
