"""Answers depend neither on the time unit nor on how far the clock has run, and one instant has its stated order."""

import numpy as np
import pytest

import jaxteg
from jaxteg.model.units import TIME_UNITS, Unit
from tests.nets import covers, place
from tests.test_cases import CASES

SHORT = {"cycles": 2048, "warmup": 64, "replications": 2}


def random_line(rng, with_shifts):
    """Times in whole tenths of a minute, so that many events tie, and none is exact in binary in every unit."""

    def time():
        return f"{6 * rng.integers(1, 13)} s"

    stations = {
        name: {"delay": time(), "servers": int(rng.integers(1, 3)), "buffer": int(rng.integers(3))} for name in "abc"
    }
    stations[rng.choice(list(stations))]["delay"] = rng.choice(
        [time(), f"discrete([{time()}, 90 s], [0.5, 0.5])", f"exponential(mean={time()})"]
    ).item()
    line = {"stations": stations, "arrivals": "78 s", "when_full": "wait"}
    if not with_shifts:
        return {"line": line}
    stations["a"]["patience"], stations[rng.choice(list(stations))]["calendar"] = time(), "shift"
    line |= {"arrivals": time(), "when_full": "lose"}
    return {"line": line, "calendars": {"shift": [["12 min", 1], ["6 min", 0], ["18 min", 2]]}}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("with_shifts", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_a_line_gives_the_same_answers_in_every_time_unit_and_on_both_kernels(seed, with_shifts):
    keys = random_line(np.random.default_rng(seed), with_shifts)
    powers = {"throughput": -1, "within(wait(b), 12 s)": 0, "within(wait(c), 0)": 0, "wait(c)": 1}
    powers |= {"lead_time": 1, "lost": 0, "abandoned": 0} if with_shifts else {}
    keys["line"]["stations"]["b"]["servers"] = 1
    actual = []
    for engine in ["event"] if with_shifts else ["event", "maxplus"]:
        for unit in TIME_UNITS:
            result = jaxteg.simulate(
                jaxteg.load(keys | {"time_unit": unit}), measures=list(powers), engine=engine, **SHORT
            )
            actual.append([result[name].mean[0] * Unit(unit).size("s") ** power for name, power in powers.items()])
    by_engine = np.reshape(actual, (-1, len(TIME_UNITS), len(powers)))
    assert np.allclose(by_engine, by_engine[:, :1], rtol=1e-6, atol=1e-9)
    assert np.allclose(by_engine, by_engine[:1], rtol=0.01, atol=0.01)  # the kernels cut a run at different parts


@pytest.mark.parametrize("unit", TIME_UNITS)
def test_work_that_fills_a_shift_ends_in_it_on_every_day_of_eight_years(unit):
    shift = {"shift": [["8 h", 1], ["16 h", 0]]}
    model = jaxteg.load({"time_unit": unit, "calendars": shift, "line": {"calendar": "shift", "stations": ["36 s"]}})
    result = jaxteg.simulate(model, measures=["lead_time", "wip"], warmup=800, cycles=800 * 3000)
    assert result["lead_time"].mean[0] == pytest.approx(Unit("s").size(unit) * 36, rel=1e-9)
    assert result["wip"].mean[0] == pytest.approx(1 / 3, rel=1e-9)


@pytest.mark.parametrize("engine", ["event", "maxplus"])
@pytest.mark.parametrize(("file", "percentile"), [("one_a_day.yaml", 1.95), ("light_load.yaml", 1.9514)])
def test_a_stay_that_is_tiny_beside_the_clock_keeps_its_distribution(file, percentile, engine):
    measures = ["within(lead_time, 1.5 s)", "percentile(lead_time, 95)"]
    result = jaxteg.simulate(
        jaxteg.load(CASES / file), measures=measures, engine=engine, cycles=2**17, warmup=64, replications=32
    )
    within, long = (result[name][0] for name in measures)
    assert within.mean == pytest.approx(0.5, abs=0.002) and within.high - within.low < 0.002
    assert long.mean == pytest.approx(percentile, abs=0.004) and long.high - long.low < 0.02


@pytest.mark.parametrize("engine", ["event", "maxplus"])
def test_a_constant_stay_is_within_its_own_length_however_late_it_comes(engine):
    model = jaxteg.load({"time_unit": "h", "line": {"arrivals": "exponential(mean=10 day)", "stations": ["0.7 s"]}})
    measures = ["within(lead_time, 0.7 s)", "within(lead_time, 0.6999 s)"]
    result = jaxteg.simulate(model, measures=measures, engine=engine, cycles=2**20, warmup=64, replications=2)
    assert result[measures[0]].mean[0] > 0.99999 and result[measures[1]].mean[0] == 0


@pytest.mark.parametrize(("engine", "until"), [("event", 1_400_000), ("maxplus", 1400)])
def test_a_part_that_ends_with_the_run_counts(engine, until):
    model = jaxteg.load({"transitions": {"t": 0.7}, "places": {"p": place("t", "t", 1)}})
    assert jaxteg.simulate(model, until=until, engine=engine)["throughput"].mean[0] == pytest.approx(1 / 0.7, 1e-12)


def test_a_calendar_that_flickers_is_refused_at_its_limit_and_a_slower_one_is_answered():
    with pytest.raises(jaxteg.InputError, match="more than the limit of 1,000,000 times"):
        jaxteg.simulate(jaxteg.load(CASES / "flicker.yaml"))
    slower = jaxteg.load({"calendars": {"c": [[1e-5, 1], [1e-5, 0]]}, "line": {"calendar": "c", "stations": [1]}})
    assert jaxteg.simulate(slower, warmup=2, cycles=32)["throughput"].mean[0] == pytest.approx(0.5)


@pytest.mark.parametrize("name", ["a", "zoo"])  # before and after "arrive", since names settle ties among equals
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"needs": "crew"},
        {"scrap": 0.3},
        {"patience": 0, "buffer": 1},
        {"patience": 0, "buffer": 1, "needs": "crew"},
    ],
)
def test_room_is_free_before_an_arrival_is_turned_away(name, keys):
    stations = {name: {"delay": 5, "buffer": 0} | keys, "last": {"delay": 0, "needs": "crew"}}
    model = jaxteg.load({"line": {"arrivals": 5, "when_full": "lose", "resources": {"crew": 1}, "stations": stations}})
    result = jaxteg.simulate(model, measures=["lost", "abandoned"], **SHORT)
    assert result["lost"].mean[0] == result["abandoned"].mean[0] == 0


def test_none_is_lost_when_each_part_comes_just_in_time():
    assert jaxteg.simulate(jaxteg.load(CASES / "just_in_time.yaml"))["lost"].mean[0] == 0


@pytest.mark.parametrize("needs", [{}, {"needs": "crew"}])
def test_a_caller_whose_patience_ends_as_the_agent_is_free_is_served(needs):
    """Two callers come every 10 minutes. The second waits just the 5 that the first one takes."""
    stations = {"desk": {"delay": 5, "patience": 5} | needs, "file": {"delay": 0, "needs": "crew"}}
    model = jaxteg.load(
        {"line": {"arrivals": {"delay": 10, "servers": 2}, "resources": {"crew": 1}, "stations": stations}}
    )
    assert jaxteg.simulate(model, measures="abandoned", **SHORT)["abandoned"].mean[0] == 0


@pytest.mark.parametrize("policy", ["reserve", "race"])
@pytest.mark.parametrize(("priority", "lost"), [(0, 0), (1, 0.1)])
def test_in_a_net_an_arrival_comes_last_unless_it_has_a_priority(policy, priority, lost):
    transitions = {
        "prepare": {"delay": 5},
        "a_part": {"delay": 5, "priority": priority},
        "enter": {"delay": 0, "priority": 1},
        "overflow": 0,
        "work": 5,
    }
    places = {
        "raw": place("prepare", "a_part"),
        "door": place("a_part", ["enter", "overflow"]),
        "busy": place("enter", "work"),
        "free": place("work", "enter", 1),
    }
    model = jaxteg.load({"policy": policy, "transitions": transitions, "places": places, "output": "work"})
    result = jaxteg.simulate(model, measures="throughput(overflow)", **SHORT)
    assert result["throughput(overflow)"].mean[0] == pytest.approx(lost, abs=1e-3)


def test_a_station_whose_trace_has_run_out_is_starved():
    result = jaxteg.simulate(jaxteg.load(CASES / "run_out.yaml"), measures=["blocked(a)", "starved(a)"])
    assert result["blocked(a)"].mean[0] == 0 and result["starved(a)"].mean[0] == pytest.approx(37 / 41)


@pytest.mark.parametrize(("blocking", "blocked"), [("after", 17), ("before", 40)])
def test_and_is_blocked_only_while_it_waits_for_room(blocking, blocked):
    stations = {
        "a": "trace([1, 1, 1, 1])",
        "b": {"delay": "trace([10, 10, 10, 10])", "buffer": int(blocking == "after")},
    }
    result = jaxteg.simulate(jaxteg.load({"line": {"blocking": blocking, "stations": stations}}), measures="blocked(a)")
    assert result["blocked(a)"].mean[0] * 4 / result["throughput"].mean[0] == pytest.approx(blocked)


@pytest.mark.parametrize("run", [{"rtol": 0.01}, {"cycles": 500, "warmup": 100}])
def test_the_interval_of_a_nearly_constant_rate_allows_for_the_edges(run):
    assert covers(jaxteg.simulate(jaxteg.load(CASES / "busy_clerks.yaml"), **run)["throughput"][0], 3 / 35)


def test_servers_that_keep_their_first_offset_still_get_an_answer():
    result = jaxteg.simulate(jaxteg.load(CASES / "never_idle.yaml"), rtol=0.01, replications=32)
    assert covers(result["throughput"][0], 2 / 21) and not result.warnings and result.firings < 5e7


def test_a_run_is_not_lengthened_where_only_replications_would_help():
    with pytest.warns(jaxteg.JaxtegWarning) as caught:
        result = jaxteg.simulate(
            jaxteg.load(CASES / "never_idle.yaml"), measures="lead_time", rtol=0.001, replications=32
        )
    assert result.firings < 1e8 and "replications" in str(caught[0].message)


def test_work_that_fills_a_shift_counts_for_that_shift():
    line = {"stations": {"a": {"delay": "1 h", "calendar": "shift"}}}
    model = jaxteg.load({"time_unit": "h", "calendars": {"shift": [[8, 1], [16, 0]]}, "line": line})
    result = jaxteg.simulate(model, by="shift")
    assert [result[f"during(throughput, shift, {n})"].mean[0] for n in (1, 2)] == pytest.approx([1, 0])
