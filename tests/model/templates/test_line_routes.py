"""Lines whose parts have an identity: against closed forms, a published shop, SimPy, and runs worked out by hand."""

import numpy as np
import pytest

import jaxteg
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.events.arrays import UNLIMITED
from jaxteg.kernels.events.simulator import EventSimulator
from jaxteg.model.space.batch import model_and_design
from scripts.references import priorities
from scripts.references.plant import Plant
from scripts.references.random_lines import SHIFT, SUSPECT, as_model, distances, lasting_differences, steady_result
from scripts.references.random_shops import random_shop, with_orders

pytestmark = pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")

CLASSES = "rush", "normal", "filler"
KNOWN = {
    "Cobham": (priorities.PRIORITY_DESK, 1, {f"wait(desk, {c})": priorities.cobham_wait(1, c) for c in CLASSES}),
    "pre-emptive resume": (
        priorities.PREEMPTING_DESK,
        1,
        {f"lead_time({c})": priorities.preemptive_lead_time(1, c) for c in CLASSES},
    ),
    "shortest first": (priorities.SHORTEST_FIRST, 1, {"wait(desk)": priorities.shortest_first_wait(1)}),
    "Kelly": (
        priorities.KELLY_NETWORK,
        1.2,
        {f"lead_time({p})": priorities.kelly_lead_time(1.2, p) for p in ("gear", "pin")},
    ),
    "base stock": (priorities.BASE_STOCK, 5, priorities.base_stock(5)),
}


def one_run(line, *measures):
    result = jaxteg.simulate(jaxteg.load({"line": line}), measures=measures, replications=2)
    return pytest.approx([result[name].mean[0] for name in measures])


@pytest.mark.parametrize("name", KNOWN)
def test_closed_forms(name):
    keys, x, exact = KNOWN[name]
    model = jaxteg.load(keys | {"constants": {"x": x}})
    result = jaxteg.simulate(model, measures=list(exact), engine="event", cycles=20_000, warmup=1000, replications=64)
    for measure, value in exact.items():
        estimate = result[measure][0]
        assert abs(estimate.mean - value) < estimate.high - estimate.low < 0.1 * value, measure


def test_rossettis_shop_lies_within_its_published_intervals():
    published = {"lead_time": (352.5, 14.3), "within(lead_time, 480)": (0.817, 0.028), "wait(diagnosis)": (37.0, 2.0)}
    published |= {"wait(test1)": (57.7, 4.7), "wait(test2)": (41.3, 3.1), "wait(test3)": (51.3, 5.2)}
    published |= {"wait(repair)": (24.7, 2.3)}
    model = jaxteg.load(priorities.repair_shop())
    result = jaxteg.simulate(model, measures=list(published), until=249_600, warmup=0, replications=64)
    for measure, (mean, half_width) in published.items():
        assert result[measure].mean[0] == pytest.approx(mean, abs=half_width), measure


SHOPS = [seed for seed in range(15) if seed != 3]  # that one has a loop that can block itself


@pytest.mark.parametrize("seed", SHOPS)
def test_random_shops_agree_with_simpy_and_obey_littles_law(seed):
    line = random_shop(seed)
    visits = {f"wait({step['at']}, a)" for step in line["products"]["a"].get("route", ())}
    asked = [*visits, *(f"tardiness({name})" for name in line["products"])]
    result = steady_result(line, measures=asked, cycles=4000, warmup=300, replications=16)
    actual = distances(line, result, 2500)
    assert len(actual) > 30
    assert not lasting_differences(line, result, actual, 2500)
    value = {name: estimate.mean[0] for name, estimate in result.measures.items()}
    loses_none = not any(value.get(loss) for loss in ("lost", "abandoned", "scrapped"))
    for name, product in line["products"].items() if loses_none else ():
        assert value[f"wip({name})"] == pytest.approx(value[f"throughput({name})"] * value[f"lead_time({name})"], 0.01)
        if "arrivals" in line:
            assert value[f"throughput({name})"] == pytest.approx(product["share"] / 1.6, rel=0.04)


@pytest.mark.parametrize("seed", SHOPS[:4])
def test_random_order_lists_agree_with_simpy(seed):
    line, runs = with_orders(random_shop(seed), seed), []
    for replication in range(200):
        plant = Plant(line, SHIFT, replication)
        ratios = plant.measured(300)
        assert not +plant.wip
        runs.append({"makespan": (plant.last_exit, 1)} | {name: ratios[name] for name in ("tardiness", "lead_time(b)")})
    result = jaxteg.simulate(jaxteg.load(as_model(line)), measures=list(runs[0]), replications=4000)
    for name in runs[0]:
        top, bottom = np.transpose([run[name] for run in runs])
        mean = top.sum() / bottom.sum()
        error = (top - mean * bottom).std() * np.sqrt(len(runs)) / bottom.sum()
        assert abs(result[name].mean[0] - mean) < SUSPECT * error, name


def with_constant_times(value):
    if isinstance(value, tuple):
        return max(round(4 * value[-1]), 1) / 4
    if isinstance(value, list):
        return list(map(with_constant_times, value))
    return {key: with_constant_times(nested) for key, nested in value.items()} if isinstance(value, dict) else value


def test_passing_a_place_changes_nothing_even_where_all_times_tie():
    passed = 0
    for seed in SHOPS:
        model, design = model_and_design(jaxteg.load(as_model(with_constant_times(random_shop(seed)))), None)
        setup, ends = make_simulator(model, ["lead_time", "wip"], engine="event").setup, []
        for logs in (False, True):  # with a log, no place is passed
            driver = EventSimulator(setup, logs).driver(design, np.zeros(4, int), np.arange(4))
            driver.run(UNLIMITED, 300.1)
            passed += len(driver.wiring.passed)
            ends.append((driver.state.progress["finished"].tolist(), driver.state.totals["sum"].round(6).tolist()))
        assert ends[0] == ends[1], seed
    assert passed > len(SHOPS)


def test_a_short_batch_does_not_block_its_machine_while_it_is_in_work():
    oven = {"delay": 2, "batch": 4, "batch_timeout": 1}
    line = {"arrivals": 10, "stations": {"oven": oven, "pack": {"delay": 1, "buffer": 0}}}
    result = jaxteg.simulate(jaxteg.load({"line": line}), cycles=1000)
    assert [result[f"{state}(oven)"].mean[0] for state in ("working", "blocked")] == pytest.approx([0.2, 0], abs=1e-3)


@pytest.mark.parametrize("feeders", [["a"], ["a", "b"]])
def test_a_blocked_rush_part_goes_before_one_in_the_buffer_however_many_stations_feed_it(feeders):
    stations = {name: {"delay": 1} for name in feeders} | {"mill": {"delay": 10, "buffer": 1}}
    products = {"slow": {"route": ["a", "mill"]}, "rush": {"route": [feeders[-1], "mill"], "priority": 1}}
    orders = [{"product": "slow", "quantity": 2}, {"product": "rush", "release": 5}]
    assert one_run({"stations": stations, "products": products, "orders": orders}, "lead_time(rush)") == [21 - 5]


def test_an_order_keeps_its_times_when_it_is_overtaken():
    orders = [{"a": 100, "b": 100}, {"a": 1, "b": 1}]
    assert one_run({"orders": orders, "stations": {"a": {"servers": 2}, "b": {}}}, "makespan", "lead_time") == [
        200,
        101,
    ]


@pytest.mark.parametrize(
    ("rule", "ends"), [("fifo", [5, 6, 9]), ("lifo", [9, 4, 3]), ("shortest", [9, 1, 4]), ("due", [5, 9, 8])]
)
def test_each_rule_orders_three_jobs_as_by_hand(rule, ends):
    orders = [{"saw": 5, "due": 4}, {"saw": 1, "due": 20}, {"saw": 3, "due": 5.5}]
    late = [max(end - order["due"], 0) for end, order in zip(ends, orders, strict=True)]
    line = {"orders": orders, "stations": {"saw": {"dispatch": rule}}}
    assert one_run(line, "lead_time", "tardiness") == [np.mean(ends), np.mean(late)]


def test_a_rush_order_interrupts_and_the_rest_resumes():
    orders = [{"product": "slow", "saw": 10}, {"product": "rush", "saw": 2, "release": 3, "priority": 1}]
    line = {"orders": orders, "products": ["slow", "rush"], "stations": {"saw": {"preempt": True}}}
    assert one_run(line, "lead_time(rush)", "lead_time(slow)") == [2, 12]


def test_a_short_batch_starts_when_its_oldest_part_has_waited():
    line = {
        "orders": [{"release": 1}, {"release": 3}],
        "stations": {"oven": {"delay": 5, "batch": 4, "batch_timeout": 6}},
    }
    assert one_run(line, "makespan", "wait(oven)") == [12, 5]


def test_two_rules_see_the_same_jobs():
    station = {"delay": "exponential(mean=1)", "dispatch": {"values": ["fifo", "shortest"]}}
    model = jaxteg.load({"line": {"orders": 50, "stations": {"saw": station}}})
    result = jaxteg.simulate(model, {"dispatch_saw": ["fifo", "shortest"]}, measures=["makespan"], replications=8)
    assert result["makespan"].mean[0] == pytest.approx(result["makespan"].mean[1])
    assert result["lead_time"].mean[1] < 0.7 * result["lead_time"].mean[0]


def test_the_exact_engine_unfolds_products_or_says_why_not():
    stations = {"saw": {"delays": {"a": "exponential(mean=1)", "b": "exponential(mean=3)"}}}
    line = {"products": {"a": 0.5, "b": 0.5}, "stations": stations, "conwip": 3}
    assert jaxteg.simulate(jaxteg.load({"line": line}), engine="exact")["cycle_time"].mean[0] == pytest.approx(2)
    with pytest.raises(jaxteg.InputError, match="`dispatch`"):
        jaxteg.simulate(jaxteg.load({"line": line | {"dispatch": "shortest"}}), engine="exact")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"products": {"a": {"route": ["saw", "mil"]}}}, '"mil", which is not a station'),
        ({"products": {"a": {"route": ["saw", {"at": "mill", "scrap": 1}]}}}, "scrapped"),
        ({"routes": {"a": []}}, "is empty"),
        ({"arrivals": None, "demand": 5, "stock": {}}, "`stock` is empty"),
        ({"resources": {"crew": 1}, "needs": {"any": []}}, "`any` .* is empty"),
        ({"arrivals": None, "stations": {"release": 1}, "orders": [{"release": 7}]}, "a station and a key of an order"),
        ({"products": {"saw": {"route": ["saw", "mill"]}}}, "both a station and a product"),
        ({"arrivals": None, "products": ["a"], "orders": [{"product": "b"}]}, '"b" is not one of the `products`'),
        (
            {
                "resources": {"jig": 1, "cart": 1},
                "stations": {
                    "saw": {"delay": 1, "holds": {"jig": "exit"}},
                    "mill": {"delay": 1, "holds": {"cart": "exit"}},
                },
                "products": {"a": {"route": ["saw", "mill"]}, "b": {"route": ["mill", "saw"]}},
            },
            "jig.*cart|cart.*jig",
        ),
    ],
)
def test_bad_routes_are_named(keys, message):
    with pytest.raises(jaxteg.InputError, match=message):
        jaxteg.load({"line": {"arrivals": 5, "stations": {"saw": 1, "mill": 1}} | keys})


MIXED_MILL = {"products": {"a": 0.25, "b": 0.75}, "stations": {"mill": {"delays": {"a": 2, "b": 6}}}}


def test_a_products_copy_of_a_station_can_be_measured_and_overridden():
    result = jaxteg.simulate(jaxteg.load({"line": MIXED_MILL}), measures=["utilization(mill_a)"], rtol=0.01)
    assert result["utilization(mill_a)"].mean[0] == pytest.approx(0.1, rel=0.03)
    faster = jaxteg.load({"line": MIXED_MILL, "transitions": {"mill_b": {"delay": 2}}})
    assert jaxteg.simulate(faster, rtol=0.01)["cycle_time"].mean[0] == pytest.approx(2)


def test_each_product_replays_its_own_trace():
    line = MIXED_MILL | {"products": {"a": 1, "b": 0}, "stations": {"mill": {"delays": {"a": "trace([1, 5])", "b": 9}}}}
    assert one_run(line, "cycle_time") == [3]


def test_a_line_with_products_and_choices_is_solved_exactly():
    delays = {"a": "exponential(mean=fast)", "b": "exponential(mean=6)"}
    choices = {"tool": {"old": {"constants": {"fast": 6}}, "new": {"constants": {"fast": 2}}}}
    model = jaxteg.load({"line": MIXED_MILL | {"stations": {"mill": {"delays": delays}}}, "choices": choices})
    result = jaxteg.simulate(model, {"tool": ["old", "new"]}, engine="exact")
    assert result["cycle_time"].mean == pytest.approx([6, 5])


def test_a_hand_written_net_has_priorities_too():
    keys = {
        "products": {"rush": {"share": 0.4, "priority": 1}, "normal": {"share": 0.6}},
        "transitions": {"arrive": "exponential(rate=0.5)", "serve": {"delay": 1, "delays": {"rush": 0.5}}},
        "places": {"queue": {"from": "arrive", "to": "serve"}},
        "parts": ["queue"],
    }
    with pytest.raises(jaxteg.InputError, match='nothing makes product "normal"'):
        jaxteg.load(keys | {"products": {"rush": 1, "normal": None}})
    residual = (0.2 * 0.5**2 + 0.3) / 2
    result = jaxteg.simulate(jaxteg.load(keys), measures=["lead_time(rush)", "lead_time(normal)"], rtol=0.005)
    assert result["lead_time(rush)"].mean[0] == pytest.approx(0.5 + residual / 0.9, rel=0.01)
    assert result["lead_time(normal)"].mean[0] == pytest.approx(1 + residual / 0.9 / 0.6, rel=0.01)


def test_the_log_shows_what_short_batches_and_held_resources_really_move():
    stations = {"ward": {"delay": 1, "holds": {"bed": "ward"}}, "oven": {"delay": 2, "batch": 3, "batch_timeout": 5}}
    log = jaxteg.event_log(jaxteg.load({"line": {"orders": 2, "resources": {"bed": 1}, "stations": stations}}))
    counts = {place: {row["marking"][place] for row in log.rows()} for place in ("bed", "queue_oven", "done_oven")}
    assert counts == {"bed": {0, 1}, "queue_oven": {0, 1, 2}, "done_oven": {0, 1, 2}}


def test_down_counts_the_repairs_of_the_one_product_that_breaks_the_machine():
    delays = {"a": "failing(2, uptime=exponential(mean=2), repair=3)", "b": 1}
    model = jaxteg.load({"line": MIXED_MILL | {"stations": {"mill": {"delays": delays}}}})
    assert jaxteg.simulate(model, rtol=0.01)["down(mill)"].mean[0] == pytest.approx(0.75 / 2, rel=0.02)


@pytest.mark.parametrize("orders", [10, [{"quantity": 10}]])
def test_orders_that_are_stranded_in_a_short_batch_are_a_deadlock(orders):
    model = jaxteg.load({"line": {"orders": orders, "stations": {"oven": {"delay": 5, "batch": {"min": 4, "max": 6}}}}})
    result = jaxteg.simulate(model, {"batch_oven": [4, 5, 6]}, replications=2)
    assert list(result.status) == ["deadlock", "finished", "deadlock"]
    assert result["makespan"].mean[1] == pytest.approx(10)


def test_a_run_that_is_cut_short_has_no_makespan():
    asked = ["makespan", "within(makespan, 20)", "percentile(makespan, 50)", "within(makespan, 8)"]
    model = jaxteg.load({"line": {"orders": 5, "stations": {"saw": 5}}})
    result = jaxteg.simulate(model, measures=asked, until=12, replications=2)
    assert [result[name].mean[0] for name in asked] == pytest.approx([np.nan, 0, np.nan, 0], nan_ok=True)


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"dispatch": "due"}, "no part has a `due`"),
        ({"preempt": True}, "no part has a `priority`"),
        ({"orders": [{"release": 60, "due": 30}]}, "due before its release"),
    ],
)
def test_keys_that_are_seldom_meant_get_a_warning(keys, note):
    assert any(note in text for text in jaxteg.load({"line": {"orders": 3, "stations": {"saw": 1}} | keys}).notes)


def test_a_mixed_batch_between_stations_that_tell_products_apart_is_solved_as_it_was_released():
    times = {"a": "exponential(mean=1)", "b": "exponential(mean=2)"}
    oven = {"delay": "exponential(mean=1)", "batch": 2, "buffer": 1}
    stations = {"mill": {"delays": times}, "oven": oven, "saw": {"delays": times, "buffer": 1}}
    model = jaxteg.load({"line": {"products": ["a", "b"], "stations": stations}})
    assert jaxteg.simulate(model, engine="exact")["throughput"].mean[0] == pytest.approx(0.50856991)
    assert jaxteg.simulate(model, rtol=0.005)["throughput"].mean[0] == pytest.approx(0.50856991, rel=0.01)


def test_a_transition_laid_over_a_line_with_products_must_be_one_of_its_own():
    line = {"products": ["a", "b"], "stations": {"mill": {"delays": {"a": 1, "b": 2}}, "saw": 1}}
    with pytest.raises(jaxteg.InputError, match=r'the line.s net has no transition "to_sew"\. Did you mean "to_saw"'):
        jaxteg.load({"line": line, "transitions": {"to_sew": 3}})
