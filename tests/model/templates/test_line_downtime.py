"""Causes of downtime, head counts and conveyors: against closed forms, SimPy, and runs worked out by hand."""

import numpy as np
import pytest
import yaml

import jaxteg
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.interface import RunOptions
from scripts.references import downtime, rosters
from scripts.references.random_lines import distances, lasting_differences, steady_result
from scripts.references.random_shops import random_plant

pytestmark = pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")

IN_PERIOD = "1 - during(service_level(desk, 20 s), calls, {})"
KNOWN = {
    "one repairman": (downtime.REPAIRMAN, 1, downtime.repairman(1), "event"),
    "two repairmen": (downtime.REPAIRMAN, 2, downtime.repairman(2), "event"),
    "age replacement": (downtime.AGE_REPLACEMENT, 20, downtime.age_replacement(20), "event"),
    "competing causes": (downtime.COMPETING_CAUSES, 3, downtime.competing_causes(3), "maxplus"),
    "forward equations": (
        rosters.relief_shift(),
        2,
        {IN_PERIOD.format(period): rosters.late_with_relief(2, period) for period in range(1, 5)},
        "event",
    ),
}
SHIFTS = "calendars: {staff: {period: 24, shifts: {day: {hours: [[%s]], count: %s}}}}\n"
FAULT = "downtime: {fault: {every: 10, takes: 1, needs: {fitter: 3}}}"
NIGHT_FITTER = (
    "calendars: {day: [[8, 0], [8, 1], [8, 0]], night: {period: 48, shifts: {n: {hours: [[22, 30]]}}}}\n"
    "line: {resources: {fitter: night}, stations: {a: {delay: 1, calendar: day, %s}}}"
)
REFUSED = {
    f"line: {{resources: {{fitter: 2}}, stations: {{a: {{delay: 1, {FAULT}}}}}}}": 'cause "fault".* has only 2',
    SHIFTS % ("8, 16", 2)
    + f"line: {{resources: {{fitter: staff}}, stations: {{a: {{delay: 1, {FAULT}}}}}}}": "never has more than 2",
    SHIFTS % ("8, 16", 2)
    + "line: {stations: {a: {delay: 1, servers: staff, downtime: {c: {every: 5, takes: 1, clock: calendar}}}}}": (
        "people who come and go"
    ),
    SHIFTS % ("20, 30", 1) + "line: {stations: {a: {delay: 1, servers: staff}}}": 'shift "day".* Lengthen the period',
    "calendars: {calls: [[8, 0], [8, 1], [8, 1]], staff: {period: 24, shifts: {day: {hours: [[8, 16]]}}}}\n"
    "line: {arrivals: exponential(rate=calls), stations: {a: {delay: 0.1, servers: staff}}}\n"
    "constraints: ['each(wait(a), calls) <= 1']": "demand from 16 to 24, which no shift .* Add a shift",
    NIGHT_FITTER % "needs: fitter": 'station "a" needs fitter, of whom nobody is on duty while',
    NIGHT_FITTER % "downtime: {jam: {every: 9, takes: 1, needs: {any: [fitter]}}}": 'cause "jam".* nobody is on duty',
    "time_unit: min\n" + (SHIFTS % ("8, 16", 1)).replace("24", "24 h") + "line: {stations: {a: 1}}": "counted in min",
    SHIFTS % ("8, 16", "1, cost: 5") + "line: {stations: {a: 1}}": "It belongs in `minimize`",
    "line: {stations: {a: 1, b: {delay: 1, conveyor: {length: 0.2, speed: 1, pitch: 0.5}}}}": "conveyor .*pitch",
    "line: {stations: {a: 1, b: {delay: 1, buffer: 2, conveyor: {length: 2, speed: 1, pitch: 1}}}}": "buffer.*conveyor",
    "line: {stations: {a: {delay: 1, downtime: {jam: {every: 5, takes: 1, renews: [jm]}}}}}": 'Did you mean "jam"',
}


def loaded(text):
    return jaxteg.load(yaml.safe_load(text))


def steady(keys, *measures):
    result = jaxteg.simulate(jaxteg.load(keys), measures=measures, cycles=6000, warmup=600, replications=2)
    return pytest.approx([result[name].mean[0] for name in measures], rel=2e-3)


@pytest.mark.parametrize("name", KNOWN)
def test_closed_forms(name):
    keys, x, exact, engine = KNOWN[name]
    model = jaxteg.load(keys | {"constants": {"x": x}})
    result = jaxteg.simulate(model, measures=list(exact), cycles=20_000, warmup=1000, replications=64)
    assert result.engine == engine
    for measure, value in exact.items():
        estimate = result[measure][0]
        assert abs(estimate.mean - value) < estimate.high - estimate.low < 0.1 * value, measure


def test_a_sum_over_machines_is_not_run_on_until_each_rare_term_is_sharp():
    model = jaxteg.load(downtime.REPAIRMAN | {"constants": {"x": 4}})  # all five are seldom down at once
    assert jaxteg.simulate(model, measures=["down(press)"], rtol=0.05, time_limit=20).firings < 2e7


@pytest.mark.parametrize("crew", [{}, {"needs": "fitter"}], ids=["as a calendar", "by the machine's age"])
def test_an_interval_allows_for_planned_stops_that_stay_in_step(crew):
    stop = {"every": 420, "clock": "calendar", "takes": 60} | crew
    stations = {"a": {"delay": "uniform(3, 5)", "downtime": {"service": stop}}}
    model = jaxteg.load({"line": {"stations": stations} | ({"resources": {"fitter": 1}} if crew else {})})
    result = jaxteg.simulate(model, measures=["down(a)"], rtol=0.05)
    for measure, exact in (("down(a)", 1 / 8), ("throughput", 7 / 8 / 4)):
        assert result[measure].low[0] <= exact <= result[measure].high[0] < 1.1 * exact


@pytest.mark.parametrize(
    ("station", "words"), [("calendar: staff", "speed of the work"), ("servers: 2", "nothing follows")]
)
def test_shifts_that_staff_nothing_get_a_warning(station, words):
    (note,) = loaded(SHIFTS % ("8, 16", 2) + f"line: {{stations: {{a: {{delay: 1, {station}}}}}}}").notes
    assert words in note


def test_the_best_interval_of_age_replacement():
    model = jaxteg.load(downtime.AGE_REPLACEMENT | {"variables": {"x": {"values": [6, 10, 14, 20, 30]}}})
    assert jaxteg.optimize(model, minimize="down(mill)", tolerance=0.003, rtol=0.05).design == {"x": 14}


@pytest.mark.parametrize("name", ["age replacement", "competing causes"])
def test_the_capacity_counts_every_cause(name):
    keys, x, exact, _ = KNOWN[name]
    (station,) = jaxteg.analyze(jaxteg.load(keys | {"constants": {"x": x}})).to_dict()["stations"].values()
    assert station["capacity"] == pytest.approx(1 / exact["cycle_time"] if x == 3 else 1 - exact["down(mill)"], 0.005)


@pytest.mark.parametrize(
    "keys",
    [
        {"downtime": {"clean": {"every": 1.2, "takes": 1, "finish_part": True}}},
        {"calendar": "day", "downtime": {"check": {"every": 12, "clock": "calendar", "takes": 6}}},
        {
            "downtime": {
                "jam": {"every": "exponential(mean=0.5)", "takes": 0.02},
                "wear": {"every": "weibull(shape=3, scale=2400)", "takes": 180},
                "service": {"every": 600, "takes": 144, "renews": ["wear"]},
            }
        },
    ],
)
def test_the_capacity_is_close_where_it_has_no_closed_form(keys):
    model = jaxteg.load(
        {"calendars": {"day": [[48, 0], [48, 1], [48, 0]]}, "line": {"stations": {"a": {"delay": 1} | keys}}}
    )
    simulated = jaxteg.simulate(model, cycles=30_000, warmup=0, replications=4)["throughput"].mean[0]
    assert jaxteg.analyze(model).to_dict()["stations"]["a"]["capacity"] == pytest.approx(simulated, rel=0.04)


def test_a_second_fitter_and_another_interval_are_purchases():
    gains = jaxteg.sensitivity(jaxteg.load(downtime.REPAIRMAN | {"constants": {"x": 1}}), rtol=0.01).purchases[0]
    change = next(gain for gain in gains if gain.purchase.subject == "fitter").changes["throughput"]
    exact = 5 * (downtime.repairman(1)["down(press)"] - downtime.repairman(2)["down(press)"])
    assert abs(change.mean - exact) < change.high - change.low < 0.3 * exact
    gains = jaxteg.sensitivity(jaxteg.load(downtime.AGE_REPLACEMENT | {"constants": {"x": 28}}), rtol=0.002).purchases[
        0
    ]
    intervals = {gain.purchase.key: gain.helps for gain in gains if gain.purchase.cause == "service"}
    assert intervals.items() >= {"shorter_interval": True, "longer_interval": False}.items()


def test_a_stop_by_the_calendar_also_comes_while_the_machine_is_idle():
    stop = {"every": 9, "takes": 1}
    for clock, down in (("calendar", 0.1), ("working", 0.25 / 9)):
        line = {"arrivals": 4, "stations": {"a": {"delay": 1, "downtime": {"check": stop | {"clock": clock}}}}}
        assert steady({"line": line}, "down(a, check)") == [down]


def test_work_in_progress_is_finished_when_the_count_falls():
    """In a shift of 8, one person starts parts at 0, 3 and 6, and stays until 9."""
    staff = {"period": 24, "shifts": {"day": {"hours": [[0, 8]]}}}
    keys = {"calendars": {"staff": staff}, "line": {"stations": {"a": {"delay": 3, "servers": "staff"}}}}
    assert steady(keys, "throughput", "working(a)") == [3 / 24, 1]


def test_a_belt_adds_its_trip_and_carries_a_part_for_each_pitch():
    for length in (3, 30):
        belt = {"length": length, "speed": 0.5, "pitch": 1}
        line = {"arrivals": 2.5, "stations": {"a": 1, "b": {"delay": 1, "conveyor": belt}}}
        assert steady({"line": line}, "lead_time") == [2 + 2 * length]
        del line["arrivals"]
        assert steady({"line": line}, "cycle_time") == [2]


def test_belts_and_causes_without_a_crew_stay_on_the_recursion():
    assert jaxteg.simulate(jaxteg.load(jaxteg.example("bottling")), cycles=100, warmup=0).engine == "maxplus"


@pytest.mark.parametrize("seed", [2, 5, 6, 7, 8, 24, 30])
def test_random_plants_agree_with_simpy(seed):
    line = random_plant(seed)
    result = steady_result(line, cycles=3000, warmup=300, replications=16)
    actual = distances(line, result, 2500)
    assert len(actual) > 15 and not lasting_differences(line, result, actual, 2000)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("name", ["press_shop", "bottling", "shifts"])
def test_a_saved_plant_runs_as_before(name, flat, tmp_path):
    model = jaxteg.load(rosters.SHORT_DAY.model() if name == "shifts" else jaxteg.example(name))
    model = model.with_values(**dict.fromkeys(model.variables, 3)) if name == "shifts" else model
    jaxteg.save(model, tmp_path / "saved.yaml", flat=flat)
    before, after = (
        jaxteg.simulate(m, measures=["wip"], cycles=500, warmup=0, replications=4)["wip"].mean
        for m in (model, jaxteg.load(tmp_path / "saved.yaml"))
    )
    assert after == pytest.approx(before)


def test_a_roster_of_nobody_is_seen_at_once_to_serve_nobody():
    result = jaxteg.simulate(jaxteg.load(rosters.SHORT_DAY.model()), replications=8)
    assert "can never fire again" in result.reason(0) and "nobody is on duty" in result.reason(0)


def test_people_who_meet_the_station_on_some_days_are_enough():
    model = loaded(NIGHT_FITTER.replace("[22, 30]", "[22, 34]") % "needs: fitter")
    assert jaxteg.simulate(model, cycles=200, warmup=20, replications=2)["throughput"].mean == pytest.approx(2 / 48)


def test_a_deadlock_names_the_stop_that_waits_for_its_crew():
    stop = "{every: exponential(mean=20), takes: 1, needs: op}"
    stations = f"{{a: {{delay: 1, holds: {{op: b}}}}, b: {{delay: 1, downtime: {{jam: {stop}}}}}}}"
    result = jaxteg.simulate(loaded(f"line: {{resources: {{op: 1}}, stations: {stations}}}"), replications=4)
    assert 'station "b" waits for the crew of its "jam"' in result.reason(0)


@pytest.mark.parametrize(("limit", "warnings"), [("80", 1), ("80%", 0), ("0.8", 0)])
def test_a_percentage_without_its_sign_gets_a_warning(limit, warnings):
    keys = rosters.SHORT_DAY.model() | {"constraints": [f"each(service_level(desk, 20 s), calls) >= {limit}"]}
    assert sum("Did you mean 80%?" in note for note in jaxteg.load(keys).notes) == warnings


def test_a_long_belt_in_single_precision_runs_as_in_double():
    model = jaxteg.load(jaxteg.example("bottling"))
    simulator = make_simulator(model, ["wip"])
    single, double = (
        simulator.start(model.space.from_points([[24, 20, 10]]), RunOptions(16, 30_000, precise=precise))
        .advance([30_000])
        .ratios
        for precise in (False, True)
    )
    for name in ("cycle_time", "wip"):
        assert np.divide(*single[name]).mean() == pytest.approx(np.divide(*double[name]).mean(), rel=1e-4)


@pytest.mark.parametrize(("text", "message"), REFUSED.items())
def test_bad_input_is_named(text, message):
    with pytest.raises(jaxteg.InputError, match=message):
        loaded(text)


def test_a_crew_in_shifts_is_sized_for_a_throughput():
    crew = {"period": 24, "shifts": {"day": {"hours": [[0, 8]], "count": {"min": 1, "max": 3}}}}
    press = {"delay": "exponential(mean=1)", "servers": 3, "needs": "fitter"}
    keys = {"calendars": {"crew": crew}, "line": {"resources": {"fitter": "crew"}, "stations": {"press": press}}}
    result = jaxteg.optimize(jaxteg.load(keys | {"constraints": ["throughput >= 0.6"]}), minimize="total_crew")
    assert list(result.design.values()) == [2]
