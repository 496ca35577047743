"""A warm-up with a unit is a time."""

import pytest

import jaxteg
import optimizers

# Parts come each minute and take two, so part k waits k - 1 minutes, and ends at minute 2k + 1.
GROWING = {"time_unit": "min", "constants": {"t": 2}, "line": {"arrivals": 1, "stations": {"mill": "t"}}}
STEADY = {"time_unit": "min", "constants": {"t": 2}, "line": {"stations": {"mill": "exponential(mean=t)"}}}


@pytest.mark.parametrize("engine", ["maxplus", "event"])
def test_a_run_that_ends_is_cut_at_that_time(engine):
    def queued(**settings):
        result = jaxteg.simulate(jaxteg.load(GROWING), measures="queue(mill)", engine=engine, **settings)
        return result["queue(mill)"].mean[0]

    whole, first = queued(until="2 h"), queued(until="0.5 h")
    assert queued(until="2 h", warmup="30 min") == pytest.approx((120 * whole - 30 * first) / 90)
    assert queued(until="2 h", warmup="0 h") == whole


def test_given_cycles_follow_the_warm_up_in_every_replication():
    result = jaxteg.simulate(jaxteg.load(STEADY), until="100 h", warmup="10 h", cycles=5, replications=16)
    assert result.cycles[0] == 5 and 0 < result["cycle_time"].mean[0] < 4


def test_a_run_without_an_end_discards_the_cycles_of_its_fastest_design():
    model = jaxteg.load(STEADY | {"line": {"stations": {"mill": "t"}}})
    assert jaxteg.simulate(model, warmup="2 h").warmup[0] == 60
    assert list(jaxteg.sweep(model, {"t": [2, 0.5]}, warmup="2 h").warmup) == [240, 240]


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"warmup": "2 per h"}, "is no time"), ({"warmup": "2 h", "until": "90 min"}, "takes up the whole run")],
)
def test_a_bad_warm_up_is_refused(settings, message):
    with pytest.raises(jaxteg.InputError, match=message):
        jaxteg.simulate(jaxteg.load(STEADY), **settings)


def test_a_search_cuts_its_final_estimate_at_that_time_too():
    stations = {"a": {"delay": 10, "servers": {"min": 1, "max": 2}}, "b": 1}
    model = jaxteg.load({"time_unit": "min", "line": {"stations": stations}, "maximize": "throughput"})
    result = optimizers.optimize(model, until="65 min", warmup="15 min")
    assert result.measures["throughput"].mean == pytest.approx(10 / 50)
