"""Calendars and products on the recursion: against the event kernel on the same draws, and against exact answers."""

import itertools
import re

import jax
import numpy as np
import pytest

import jaxteg
from jaxteg.kernels.choice import make_simulator
from jaxteg.model.flat import flat_keys
from jaxteg.model.moments import successions
from scripts.references import shifts
from scripts.references.conflict_free import paths_on_both, random_mix, random_shifts

pytestmark = pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")

EXP = "exponential(mean=1)"
CALENDARS = {"day": [[3, 0], [20, 1], [4, 0], [13, 1], [8, 0]], "night": [[10, 2], [20, 0], [18, 1]]}
MIXED = {
    "delays": {"a": 1, "b": "gamma(shape=2, scale=1)", "c": "triangular(0.2, 0.5, 1)"},
    "changeover": {"a": {"b": 3}, "b": {"c": "uniform(0, 2)"}},
    "mtbf": 50,
    "mttr": 2,
}
SHARES, LOTS = {"products": {"a": 0.5, "b": 0.3, "c": 0.2}}, {"sequence": [{"a": 4}, {"b": 2}, "c", "b"]}
OF_ALL = "wip", "lead_time", "wait(y)", "working(y)", "blocked(x)", "starved(z)", "within(wait(z), 0)"
OF_SHIFTS = *OF_ALL, "off(y)", "percentile(lead_time, 90)"
OF_PRODUCTS = *OF_ALL, "setup(y)", "down(y)", "throughput(a)", "wip(b)", "wait(z, c)", "within(lead_time(a), 12)"


def line(x=None, y=None, z=None, **keys):
    stations = {name: {"delay": EXP} | (own or {}) for name, own in zip("xyz", (x, y, z), strict=True)}
    for station in (station for station in stations.values() if "delays" in station):
        del station["delay"]
    return {"calendars": CALENDARS, "line": {"stations": stations, "buffer": 2, **keys}}


@pytest.mark.parametrize(("make", "seeds"), [(random_shifts, range(12)), (random_mix, range(8))])
def test_random_lines_and_nets_equal_the_event_kernel_path_by_path(make, seeds):
    paths = [paths_on_both(make(np.random.default_rng(seed))) for seed in seeds]
    assert sum(len(fast) > 0 for fast, _ in paths) >= len(seeds) / 2
    for fast, slow in paths:
        assert fast == pytest.approx(slow, abs=1e-3)


ALIKE = {
    "one calendar": (line(calendar="day"), OF_SHIFTS, "unrolled"),
    "two calendars": (line({"calendar": "day"}, {"calendar": "night"}, {"calendar": "day"}), OF_SHIFTS, "table"),
    "arrivals by a calendar": (line(calendar="day", arrivals="exponential(rate=0.2 * night)"), OF_SHIFTS, "auto"),
    "two calendars, fused": (line({"calendar": "day"}, {"calendar": "night"}), OF_SHIFTS, "unrolled+fused"),
    "a mix with scrap": (line({"scrap": 0.1}, MIXED, **SHARES), OF_PRODUCTS, "auto"),
    "lots in shifts, fused": (line({"scrap": 0.1}, MIXED, calendar="day", **LOTS), OF_PRODUCTS, "table+fused"),
    "lots on pallets": (line(None, MIXED, {"changeover": 1}, pallets=6, **LOTS), OF_PRODUCTS, "auto"),
}


@pytest.mark.parametrize("case", ALIKE)
def test_measures_are_those_of_the_event_kernel_but_for_the_parts_in_progress(case):
    keys, measures, schedule = ALIKE[case]
    lengths = {"measures": measures, "cycles": 4000, "warmup": 0, "replications": 16}
    fast = jaxteg.simulate(jaxteg.load(keys), engine="maxplus", schedule=schedule, **lengths)
    slow = jaxteg.simulate(jaxteg.load(keys), engine="event", **lengths)
    assert fast["cycle_time"].mean == pytest.approx(slow["cycle_time"].mean, rel=1e-5)
    for name in measures:
        assert fast[name].mean == pytest.approx(slow[name].mean, rel=0.01 if "percentile" in name else 0.003), name


def test_work_that_ends_just_at_a_pause_ends_before_it():
    """The first station makes 8 parts by day, which the second can only finish that night if it gets the last."""
    calendars = {"day": [[0.8, 1], [1.6, 0]], "night": [[0.8, 0], [0.8, 1], [0.8, 0]]}
    stations = {"a": {"delay": 0.1, "calendar": "day"}, "b": {"delay": 0.1, "calendar": "night", "buffer": 20}}
    model = jaxteg.load({"calendars": calendars, "line": {"stations": stations}})
    result = jaxteg.simulate(model, engine="maxplus", cycles=8000, warmup=0, replications=1)
    assert result["cycle_time"].mean * 8000 == pytest.approx(2.4 * 999 + 1.6, abs=1e-6)


def test_designs_with_other_calendars_and_speeds_have_the_same_result_in_a_batch_as_alone():
    keys = line({"calendar": "day", "delay": "exponential(mean=mean)"}, {"calendar": "night"})
    keys["calendars"] = CALENDARS | {"day": [["20 + extra", 1], ["28 - extra", 0]]}
    model = jaxteg.load(keys | {"variables": {"extra": {"min": 0, "max": 8}, "mean": {"values": [1, 1.5, 5]}}})
    designs, lengths = {"extra": [0, 8, 8, 3], "mean": [1, 1, 1.5, 5]}, {"cycles": 500, "warmup": 0, "replications": 8}
    for schedule in ("auto", "fused"):
        fast = jaxteg.simulate(model, designs, engine="maxplus", schedule=schedule, **lengths)
        slow = jaxteg.simulate(model, designs, engine="event", **lengths)
        assert fast["cycle_time"].mean == pytest.approx(slow["cycle_time"].mean, rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "x", "exact"),
    [
        (shifts.TWO_CALENDARS, 4, shifts.two_calendars(4)),
        (shifts.DESK_IN_SHIFTS, 1, shifts.desk_in_shifts(1)),
        (shifts.LOTS, 200, shifts.lots(200)),
    ],
)
def test_short_runs_favour_no_part_of_the_period(keys, x, exact):
    model = jaxteg.load(keys | {"constants": {"x": x}})
    result = jaxteg.simulate(model, measures=list(exact), cycles=500, replications=1024, confidence=0.999)
    assert result.engine == "maxplus"
    for name, value in exact.items():
        assert result[name].low <= value <= result[name].high, name


def test_the_pure_function_has_slopes_through_shifts_and_products():
    station = {"delays": {"a": "2 / speed", "b": "4 / speed"}, "calendar": "day"}
    keys = {"calendars": {"day": [[8, 1], [16, 0]]}, "line": {"sequence": ["a", "b"], "stations": {"mill": station}}}
    model = jaxteg.load(keys | {"variables": {"speed": {"min": 1, "max": 4, "real": True}}})
    cycle_time = jaxteg.cycle_time_function(model, cycles=8000, warmup=0, replications=16)
    speeds, key = np.array([1.5, 3.0], np.float32), jax.random.key(0)
    values, slopes = jax.vmap(jax.value_and_grad(lambda speed: cycle_time({"speed": speed}, key)))(speeds)
    assert values == pytest.approx(9 / speeds, rel=0.002) and slopes == pytest.approx(-9 / speeds**2, rel=0.02)


def test_changeovers_of_a_sequence_allow_for_lots_that_are_lost():
    sizes, rng = np.array([1, 3, 2]), np.random.default_rng(0)
    lots = np.tile(np.repeat(range(3), sizes), 50_000)
    lots, counted = lots[rng.random(len(lots)) > 0.4], np.zeros((3, 3))
    np.add.at(counted, tuple(np.transpose(list(itertools.pairwise(lots)))), 1 / 50_000)
    assert successions(sizes, 0.4) == pytest.approx(counted, abs=0.01)


def test_a_reloaded_pallet_leaves_the_machine_set_for_the_part_that_has_left():
    stations = {"load": 0.01, "press": {"delay": 1, "changeover": 5, "dispatch": "fifo"}}
    model = jaxteg.load({"line": {"sequence": {"a": 3, "b": 2}, "pallets": 3, "buffer": 2, "stations": stations}})
    assert jaxteg.simulate(model, cycles=1000, warmup=50)["cycle_time"].mean == pytest.approx(1 + 2 * 5 / 5)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        (line({"servers": 2}, MIXED, **SHARES), 'overtake each other before "(setup_)?y"'),
        (line(None, MIXED | {"servers": 2}, **SHARES), "depend on which machine"),
        (
            line({"calendar": "day"}, {"calendar": "odd"}) | {"calendars": CALENDARS | {"odd": [[1, 1], [2**0.5, 0]]}},
            "repeat together",
        ),
        (line({"delay": 1}, {"delay": 1}, {"delay": 2}, calendar="day"), "nothing random"),
    ],
)
def test_what_the_recursion_cannot_take_is_named(keys, reason):
    simulator = make_simulator(jaxteg.load(keys))
    assert simulator.name == "event" and re.search(reason, simulator.reason)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sequence": []}, "has 0 lots"),
        ({"sequence": [{"a": 0}]}, 'product "a"'),
        ({"sequence": [{"a": 2}, "bb"], "products": ["a", "b"]}, "Choose from: a, b"),
        ({"sequence": "a, a, b"}, "is a list of lots"),
        ({"sequence": [["a", 3], ["b", 2]]}, "is a list of lots"),
        ({"sequence": [{"product": "a", "quantity": 3}]}, "is a list of lots"),
        ({"sequence": ["a", "b"], "x": {"delay": {"a": 1, "b": 2}}}, "Call that key `delays`"),
        ({"sequence": ["a", "b"], "changeover": {"a": 1, "b": 2}}, "from and to"),
        ({"arrivals": "day"}, r"exponential\(rate=day\)"),
        ({"sequence": ["a"], "products": ["a", "b"]}, 'product "b" has no lot'),
        ({"sequence": ["a", "b"], "products": {"a": 0.5, "b": 0.5}}, "Remove its `share`"),
        ({"sequence": ["a", "b"], "demand": 3, "stock": 2}, "Remove `sequence`"),
    ],
)
def test_a_bad_sequence_is_named(keys, message):
    with pytest.raises(jaxteg.InputError, match=message):
        jaxteg.load(line(**keys))


def test_stops_at_fixed_times_are_those_of_the_net_that_follows_each_machine():
    def model(time):
        def clean(every, takes):
            return {"downtime": {"clean": {"every": every, "takes": time(takes), "clock": "calendar"}}}

        return jaxteg.load(
            line({"mtbf": 50, "mttr": 2, "calendar": "day"}, clean(40, 5) | {"servers": 2}, clean(27, 3))
        )

    by_calendar, followed = model(str), model(lambda takes: f"uniform({takes}, {takes + 1e-9})")
    lengths = {"measures": [*OF_ALL, "down(y, clean)", "blocked(y)"], "cycles": 4000, "warmup": 0, "replications": 16}
    fast, slow = jaxteg.simulate(by_calendar, **lengths), jaxteg.simulate(followed, **lengths)
    assert (fast.engine, slow.engine) == ("maxplus", "event") and fast["down(y, clean)"].mean == pytest.approx(
        1 / 9, 0.01
    )
    for name in ("cycle_time", *lengths["measures"]):
        assert fast[name].mean == pytest.approx(slow[name].mean, rel=0.03), name
    flat = jaxteg.simulate(jaxteg.load(flat_keys(by_calendar)), **lengths)
    assert flat["cycle_time"].mean == pytest.approx(fast["cycle_time"].mean)


@pytest.mark.parametrize("keys", [{}, {"pallets": 2}, {"pallets": 2, "dispatch": ["same_product", "fifo"]}])
def test_a_run_that_ends_begins_with_the_first_lot_and_is_set_for_it(keys):
    press = {"delays": {"a": 5, "b": 1}, "changeover": 10}
    keys = keys | {"products": ["a", "b"], "sequence": {"b": 4, "a": 4}}
    model = jaxteg.load({"line": {"stations": {"press": press}, **keys}})
    assert jaxteg.simulate(model, until=10, measures=["throughput(b)"])["throughput(b)"].mean == pytest.approx(0.4)


def test_the_capacity_of_a_press_allows_for_scrap_that_changes_which_parts_follow_each_other():
    """The next good part is an odd number of parts later with the chance 1 / (1 + scrap), and then needs a set-up."""
    stations = {"s": {"delay": 0.1, "scrap": 0.3}, "press": {"delay": 1, "changeover": 5, "buffer": 3}}
    model = jaxteg.load({"line": {"sequence": {"a": {"min": 1, "max": 9}, "b": 1}, "stations": stations}})
    assert jaxteg.analyze(model).to_dict()["stations"]["press"]["capacity"] == pytest.approx(
        1 / (1 + 5 / 1.3), rel=1e-6
    )
    assert jaxteg.simulate(model, rtol=0.005)["cycle_time"].mean == pytest.approx(1 + 5 / 1.3, rel=0.01)


@pytest.mark.parametrize("keys", [{"delay": "none"}, {"changeover": "none"}])
def test_a_constant_of_0_is_a_time_at_a_station_in_shifts(keys):
    def cycle_time(keys):
        model = jaxteg.load(line(None, keys, calendar="day", **SHARES) | {"constants": {"none": 0}})
        return jaxteg.simulate(model, cycles=200, warmup=0)["cycle_time"].mean

    assert cycle_time(keys) == pytest.approx(cycle_time(dict.fromkeys(keys, 0)))


def test_a_station_whose_calendar_has_a_unit_gets_a_warning():
    keys = line(calendar="day") | {"time_unit": "min", "calendars": {"day": [["6 h", "14 h"]]}}
    assert "[length, speed]" in jaxteg.load(keys).notes[0]
