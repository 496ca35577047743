"""Each key of a line against a closed form or a Markov chain."""

import math

import numpy as np
import pytest

import jaxteg
import optimizers
from jaxteg.model.measures import STATES
from scripts.references import lines, services
from scripts.references.exact import stationary
from tests.nets import covers


def exp(mean):
    return f"exponential(mean={mean})"


def check(line, expected, designs=None, engine="event", top=None, **settings):
    model = jaxteg.load({"line": line, **(top or {})})
    settings = {"cycles": 3000, "warmup": 300, "replications": 48} | settings
    result = jaxteg.simulate(model, designs, measures=list(expected), engine=engine, **settings)
    for name, truth in expected.items():
        estimate = result[name]
        assert covers(estimate, truth) or np.allclose(estimate.mean, truth, atol=2e-4), (name, estimate, truth)
        assert np.all(estimate.high - estimate.low <= 0.1 * np.abs(truth) + 0.01), name
    return result


def mean(shares, value):
    return sum(share * value(state) for state, share in shares.items())


def test_scrap_thins_the_flow_and_returns_its_card():
    stations = {"a": {"delay": exp(1), "scrap": "20%"}, "b": exp(1)}
    weights = 0.8 ** np.arange(4)  # Gordon and Newell, by the parts at b
    passes = weights[:3].sum() / weights.sum()
    expected = {"throughput": 0.8 * passes, "scrapped": 0.2, "wip": 3, "working(a)": passes}
    check({"stations": stations, "conwip": 3}, expected)
    check({"stations": stations, "pallets": 3}, expected)
    check({"stations": {"a": stations["a"] | {"kanbans": 1}}}, {"throughput": 0.8, "lead_time": 1})


def test_rework_at_once_is_a_longer_service():
    line = {"arrivals": exp(2), "stations": {"a": {"delay": exp(1), "rework": "20%"}}}
    check(line, {"lead_time": 1 / 0.3, "wait(a)": 0.625 / 0.3, "throughput(a)": 0.625, "working(a)": 0.625})


def test_rework_that_is_sent_back_makes_a_jackson_network():
    stations = {"a": exp(1), "b": {"delay": exp(0.5), "rework": {"share": "20%", "to": "a"}, "scrap": "10%"}}
    wip = 0.625 / 0.375 + 0.3125 / 0.6875
    check({"arrivals": exp(2), "stations": stations}, {"wip": wip, "throughput": 0.4375, "scrapped": 0.125})


def test_parts_that_come_back_to_the_first_station_go_before_raw_ones():
    stations = {"a": 1, "b": {"delay": 0.5, "rework": {"share": 0.5, "to": "a"}}}
    check({"stations": stations}, {"throughput": 0.5, "wait(a)": 0.5, "lead_time": 3.5})


def test_routing_splits_by_shares_and_the_rest_leaves():
    stations = {
        "a": {"delay": exp(0.5), "next": {"b": "70%", "c": "20%"}},
        "b": {"delay": exp(1), "next": "exit"},
        "c": exp(2),
    }
    wip = 1 + 0.7 / 0.3 + 0.4 / 0.6
    check({"arrivals": exp(1), "stations": stations}, {"lead_time": wip, "working(b)": 0.7, "queue(c)": 0.16 / 0.6})


def test_a_batch_is_a_bulk_service_queue():
    def moves(state):
        waiting, busy = state
        arrive = (0, 1) if waiting == 2 and not busy else (min(waiting + 1, 4), busy)
        return [(arrive, 2), *[((waiting - 3, 1) if waiting >= 3 else (waiting, 0), 0.8)] * busy]

    shares = stationary((0, 0), moves)
    lost = mean(shares, lambda state: state[0] == 4)
    line = {
        "arrivals": exp(0.5),
        "when_full": "lose",
        "stations": {"oven": {"delay": exp(1.25), "batch": 3, "buffer": 4}},
    }
    check(line, {"lost": lost, "queue(oven)": mean(shares, lambda state: state[0]), "throughput(oven)": 2 * (1 - lost)})


def test_a_batch_blocks_its_machine_until_its_last_part_has_left():
    stations = {"oven": {"delay": 2, "batch": 3}, "pack": {"delay": 1, "buffer": 0}}
    check({"stations": stations}, {"throughput": 0.75, "working(oven)": 0.5, "blocked(oven)": 0.5, "lead_time": 4})


@pytest.mark.parametrize("engine", ["event", "maxplus"])
def test_assembly_against_its_markov_chain(engine):
    def moves(state):  # the pieces past each feeder, a blocked one included
        a, b = state
        return (
            [((a + 1, b), 1.0)] * (a < 3) + [((a, b + 1), 1.25)] * (b < 3) + [((a - 1, b - 1), 2.0)] * (min(a, b) > 0)
        )

    shares = stationary((0, 0), moves)
    stations = {"a": exp(1), "b": exp(0.8), "c": {"delay": exp(0.5), "assembles": ["a", "b"], "buffer": 1}}
    busy = mean(shares, lambda state: min(state) > 0)
    queue = mean(shares, lambda state: min(state[0], 2) + min(state[1], 2)) - 2 * busy
    expected = {"throughput": 2 * busy, "blocked(b)": mean(shares, lambda state: state[1] == 3), "queue(c)": queue}
    check({"stations": stations}, expected | {"wait(c)": queue / (4 * busy), "wip": 2 + queue + busy}, engine=engine)


def test_an_assembled_part_is_as_old_as_its_oldest_piece():
    stations = {"a": exp(1), "b": exp(1), "c": {"delay": 1, "assembles": ["a", "b"]}}
    check({"stations": stations, "conwip": 1}, {"lead_time": 2.5, "within(lead_time, 2)": (1 - math.exp(-1)) ** 2})
    lone = {"stations": stations, "arrivals": 1000}
    check(lone, {"lead_time": 2.5, "throughput": 0.001})


def test_lost_arrivals_follow_erlang_b():
    line = {
        "arrivals": exp(0.2),
        "when_full": "lose",
        "stations": {"a": {"delay": "uniform(0, 2)", "servers": 6, "buffer": 0}},
    }
    check(line, {"lost": services.erlang_b(6, 5), "lead_time": 1})


def test_patience_follows_erlang_a_and_waits_are_those_of_the_served():
    abandoned, wait = lines.erlang_a(4)
    check(lines.HELP_LINE["line"], {"abandoned": abandoned, "wait(agents)": wait}, top={"constants": {"x": 4}})


def test_a_resource_limits_the_machines_at_work():
    line = {
        "arrivals": exp(0.625),
        "resources": {"crew": 2},
        "stations": {"a": {"delay": exp(1), "servers": 5, "needs": "crew"}},
    }
    wait = services.erlang_c(2, 1.6) / 0.4
    check(line, {"wait(a)": wait, "utilization(crew)": 0.8, "starved(a)": 1 - 1.6 / 5}, cycles=10_000)


def test_one_operator_serves_two_stations_in_the_order_of_their_calls():
    stations = {"a": {"delay": 1, "needs": "crew"}, "b": {"delay": 2, "needs": "crew"}}
    line = {"resources": {"crew": 1}, "stations": stations, "conwip": 2}
    result = check(line, {"throughput": 1 / 3, "utilization(crew)": 1, "lead_time": 6})
    assert result["working(b)"].mean == pytest.approx(2 / 3, abs=1e-3)


def test_a_shift_stops_the_work_and_counts_as_off():
    expected = {"off(a)": 0.25, "blocked(a)": 0.75 * lines.pair_blocked(2), "starved(b)": 0.15, "throughput": 0.6}
    top = {"constants": {"x": 2}, "calendars": lines.PAIR_IN_SHIFTS["calendars"]}
    check(lines.PAIR_IN_SHIFTS["line"], expected, top=top, warmup=None)


def test_demand_that_varies_by_the_hour():
    line = {"arrivals": "exponential(rate=demand)", "stations": {"a": {"delay": "1 s", "servers": 9}}}
    top = {"time_unit": "min", "calendars": {"demand": [["1 h", "30 / h"], ["2 h", "90 / h"]]}}
    check(line, {"throughput": 7 / 6, "during(throughput(a), demand, 1)": 0.5}, top=top, warmup=None)


def test_a_mix_with_changeovers_scrap_and_rework():
    expected = {"cycle_time": lines.mixed_mill_cycle_time(2), "scrapped": 0.125, "setup(mill)": 0.96 / 3.21}
    check(lines.MIXED_MILL["line"], expected, top={"constants": {"x": 2}})


def test_a_part_keeps_its_product_from_station_to_station():
    stations = {"a": {"delays": {"p": 1, "q": 3}}, "wash": 1, "b": {"delays": {"p": 3, "q": 1}}}
    line = {"products": {"p": 0.5, "q": 0.5}, "stations": stations, "conwip": 1}
    check(line, {"within(lead_time, 4.9)": 0, "within(lead_time, 5.1)": 1})


@pytest.mark.parametrize(
    "between", [{"delay": 0.1}, {"delay": 0.1, "batch": 4}, {"delay": 0.1, "batch": 4, "buffer": 3}]
)
def test_products_stay_in_their_random_order(between):
    """Any sorting on the way would save changeovers."""
    stations = {"a": {"delays": {"p": 0.1, "q": 0.2}}, "between": between, "b": {"delay": 1, "changeover": 2}}
    check({"products": {"p": 0.6, "q": 0.4}, "stations": stations, "conwip": 20}, {"cycle_time": 1.96})


def test_they_do_in_a_queue_too_long_to_remember_each_part():
    stations = {"a": {"delays": {"p": 0.01, "q": 0.02}}, "b": {"delay": 1, "changeover": 2}}
    with pytest.warns(jaxteg.JaxtegWarning, match="grows without limit"):
        check({"products": {"p": 0.6, "q": 0.4}, "stations": stations}, {"cycle_time": 1.96}, replications=8)


@pytest.mark.parametrize("engine", ["event", "maxplus"])
def test_the_states_of_a_machine_that_fails(engine):
    expected = {"working(a)": 0.5, "down(a)": 0.1, "utilization(a)": 0.6, "starved(a)": 0.4}
    expected["lead_time"] = lines.failing_desk_lead_time(2)
    check(lines.FAILING_DESK["line"], expected, top={"constants": {"x": 2}}, engine=engine)


@pytest.mark.parametrize("engine", ["event", "maxplus"])
def test_blocking_before_service_is_told_from_starving(engine):
    def moves(state):  # the parts at b and at c
        b, c = state
        return (
            [((b + 1, c), 1.0)] * (b < 2) + [((b - 1, c + 1), 1.0)] * (b > 0 and c < 2) + [((b, c - 1), 1.0)] * (c > 0)
        )

    shares = stationary((0, 0), moves)
    expected = {
        "blocked(b)": mean(shares, lambda state: state[0] > 0 and state[1] == 2),
        "starved(b)": mean(shares, lambda state: state[0] == 0),
    }
    line = {"stations": dict.fromkeys("abc", exp(1)), "buffer": 1, "blocking": "before"}
    check(line, expected, engine=engine)
    if engine == "event":  # with patience, a formula takes the place of the watcher
        check(line | {"patience": 1e6}, expected)


@pytest.mark.parametrize("engine", ["event", "maxplus"])
def test_a_kanban_station_is_blocked_when_all_its_cards_are_on_finished_parts(engine):
    stations = {"a": {"delay": exp(1), "kanbans": 2}, "b": {"delay": exp(1), "kanbans": 1}}
    check({"stations": stations}, {"blocked(a)": 0.25, "starved(a)": 0, "starved(b)": 0.25}, engine=engine)


@pytest.mark.parametrize("engine", ["event", "maxplus"])
def test_wip_and_lead_time_count_the_first_machine_and_a_whole_lap(engine):
    wip = lines.pair_wip(2)
    check(lines.PAIR["line"], {"wip": wip, "lead_time": wip / 0.8}, top={"constants": {"x": 2}}, engine=engine)
    check({"stations": [exp(1)] * 3, "pallets": 4}, {"wip": 4, "lead_time": 6}, engine=engine)


def test_any_count_or_share_can_be_a_variable_and_reach_its_neutral_value():
    station = {"delay": 1, "scrap": {"values": [0, "50%"]}, "batch": {"min": 1, "max": 3}, "buffer": 2}
    designs = {"scrap_b": [0, 0.5, 0], "batch_b": [1, 1, 3]}
    check({"stations": {"a": 0.1, "b": station}}, {"throughput": np.array([1, 0.5, 3])}, designs)
    fork = {"a": {"delay": 1, "next": {"b": "x", "c": "1 - x"}}, "b": {"delay": 0.5, "next": "exit"}, "c": 0.5}
    top = {"variables": {"x": {"values": [0, 0.3, 1]}}}
    check({"stations": fork}, {"working(b)": np.array([0, 0.15, 0.5])}, {"x": [0, 0.3, 1]}, top=top)


def test_a_design_whose_batch_cannot_fill_is_a_deadlock_among_the_others():
    model = jaxteg.load({"line": {"stations": {"a": {"delay": exp(1), "batch": 3, "kanbans": {"min": 2, "max": 3}}}}})
    assert jaxteg.simulate(model, model.designs(), cycles=50, warmup=0).status.tolist() == ["deadlock", "ok"]


def test_a_line_reports_its_plant_without_being_asked():
    model = jaxteg.load(lines.PAIR | {"constants": {"x": 2, "wip": 7}})
    result = jaxteg.simulate(model, rtol=0.01)
    of_stations = [f"{kind}({name})" for name in "ab" for kind in (*STATES, "queue", "wait")]
    assert list(result.measures) == ["cycle_time", "throughput", "wip", "lead_time", *of_stations]
    assert result.engine == "maxplus" and covers(result["wip"], lines.pair_wip(2))
    assert "station  working  blocked  starved" in repr(result) and "tokens(" not in repr(result)
    many = jaxteg.load(lines.PAIR | {"variables": {"x": {"min": 0, "max": 200}}})
    assert list(jaxteg.simulate(many, many.designs(), cycles=5, warmup=0).measures) == ["cycle_time", "throughput"]


def test_the_fewest_agents_so_that_80_percent_wait_under_20_s(tmp_path):
    text = """time_unit: min
line:
  arrivals: exponential(rate=100 / h)
  stations:
    agents: {delay: exponential(mean=3 min), servers: {min: 6, max: 12}}
constraints: ["within(wait(agents), 20 s) >= 80%"]
minimize: servers_agents
"""
    (tmp_path / "calls.yaml").write_text(text)
    levels = {c: 1 - services.erlang_c(c, 5) * math.exp(-(c - 5) / 9) for c in range(6, 13)}
    fewest = min(c for c, level in levels.items() if level >= 0.8)
    result = optimizers.optimize(jaxteg.load(tmp_path / "calls.yaml"), rtol=0.02)
    assert result.design == {"servers_agents": fewest} and result.guaranteed
    assert covers(result.measures["within(wait(agents), 20 s)"], levels[fewest]) and "queue_agents" not in repr(result)


def test_a_python_objective_can_look_up_a_named_measure():
    stations = {"a": {"delay": exp(1), "kanbans": {"min": 1, "max": 4}}, "b": {"delay": exp(1), "kanbans": 1}}
    result = optimizers.optimize(
        jaxteg.load({"line": {"stations": stations}}),
        minimize=lambda design, measures: measures["blocked(a)"] + 0.06 * design["kanbans_a"],
        engine="event",
        tolerance=0.005,
        rtol=0.05,
    )
    assert result.design == {"kanbans_a": 2}  # it is blocked for 1 / (k + 2) of the time


@pytest.mark.parametrize("keys", [{}, {"changeover": 0.5}])
def test_a_part_sent_back_to_the_first_station_goes_before_a_raw_one(keys):
    first = {"delay": 1, "rework": {"share": "20%", "to": "a"}} | keys
    line = {"products": ["p", "q"], "stations": {"a": first, "b": {"delays": {"p": 0.1, "q": 0.2}, "kanbans": 4}}}
    result = jaxteg.simulate(jaxteg.load({"line": line}), cycles=2000)
    assert result["queue(a)"].mean[0] == 0
    assert covers(result["cycle_time"], 1 / 0.8 + keys.get("changeover", 0) / 2)


def test_down_time_at_several_speeds_is_called_approximate(recwarn):
    def simulate(second):
        station = {"delay": 1, "mtbf": 6, "mttr": 1, "calendar": "shift"}
        calendars = {"shift": [[5, 1], [2, 0], [3, second]]}
        return jaxteg.simulate(jaxteg.load({"calendars": calendars, "line": {"stations": [station]}}), cycles=500)

    assert not simulate(1).warnings
    assert "only approximately" in simulate(0.5).warnings[0]
