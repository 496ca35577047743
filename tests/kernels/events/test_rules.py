"""Calendars, guards, speeds and policies, against closed forms."""

import numpy as np
import pytest

import jaxteg
import optimizers
from scripts.references import services
from tests.nets import covers, draws_of, queue

SHIFT = {"calendars": {"shift": [[8, 1], [16, 0]]}}


def net(transitions, places=(), **keys):
    return jaxteg.load({"transitions": transitions, "places": dict(places), **keys})


def finish_times(model, events=12, name=None):
    rows = jaxteg.event_log(model, events=events).rows()
    return [row["finish_time"] for row in rows if row["finishes"] == (name or model.output)]


def test_erlang_b_by_a_guard():
    lost = "throughput(lose) / throughput(arrive)"
    result = jaxteg.simulate(jaxteg.load(services.LOSS_SYSTEM | {"constants": {"x": 7}}), measures=lost, rtol=0.01)
    assert covers(result[lost], services.erlang_b(7, 5))


@pytest.mark.parametrize("policy", ["race", "reserve"])
def test_fixed_patience_is_first_come_first_served(policy):
    spec = services.FIXED_PATIENCE | {"constants": {"x": 1}, "policy": policy}
    result = jaxteg.simulate(jaxteg.load(spec), measures=["within(wait(queue), 1.999)", "percentile(wait(queue), 80)"])
    assert services.served_share(1, 2) == pytest.approx(0.75)
    assert covers(result["throughput"], 0.75) and covers(result["within(wait(queue), 1.999)"], 0.74975)
    assert result["percentile(wait(queue), 80)"].mean[0] == pytest.approx(2)


def test_rates_that_read_the_marking_give_a_birth_death_chain():
    result = jaxteg.simulate(jaxteg.load(services.BALKING | {"constants": {"x": 1}}), measures="tokens(queue)")
    assert covers(result["tokens(queue)"], services.balking_queue(1))


def test_work_pauses_and_resumes():
    assert finish_times(net({"work": {"delay": 5, "speed": "shift"}}, **SHIFT))[:4] == [5, 26, 31, 52]
    model = net({"work": {"delay": 6, "speed": "pace"}}, calendars={"pace": [[2, 1], [1, 3], [1, 0.5]]})
    assert finish_times(model)[:2] == pytest.approx([4.5, 9])


def test_a_guard_stops_starts_and_under_race_also_clocks():
    work = {"delay": 5, "guard": "shift"}
    assert finish_times(net({"work": work}, **SHIFT))[:4] == [5, 10, 29, 34]
    assert finish_times(net({"work": work}, policy="race", **SHIFT))[:3] == [5, 29, 53]
    assert finish_times(net({"work": work | {"delay": 4}}, policy="race", **SHIFT))[:3] == [4, 8, 28]


def test_processor_sharing_does_not_depend_on_the_distribution():
    serve = {"delay": "lognormal(mean=1, sd=2)", "servers": "infinite", "speed": "1 / queue"}
    model = queue("exponential(rate=0.6)", serve, policy="race", parts=["queue"])
    result = jaxteg.simulate(model, measures=["lead_time", "wip"], rtol=0.02)
    assert covers(result["lead_time"], 1 / 0.4) and covers(result["wip"], 0.6 / 0.4)


def test_arrivals_that_follow_a_calendar_by_stretch():
    model = jaxteg.load(services.RUSH_HOURS | {"constants": {"x": 1}})
    result = jaxteg.simulate(model, measures=["wip", "throughput(arrive)"], by="demand", rtol=0.02)
    for k, (_, rate) in enumerate(services.DEMAND, 1):
        assert covers(result[f"during(throughput(arrive), demand, {k})"], rate)
        assert covers(result[f"during(wip, demand, {k})"], services.rush_hour_load(1, k))
    assert "2 to 3" in str(result) and "during" not in str(result)


def test_shifts_give_their_share_of_the_work():
    model = queue("exponential(rate=0.2)", {"delay": "uniform(0.5, 1.5)", "speed": "shift"}, **SHIFT)
    result = jaxteg.simulate(model, measures=["utilization(serve)", "share(shift == 0)"], rtol=0.01)
    assert covers(result["utilization(serve)"], 0.2) and result["share(shift == 0)"].mean[0] == pytest.approx(
        2 / 3, 1e-4
    )


def test_a_calendar_that_only_a_measure_reads_is_seen_whole():
    model = net({"arrive": "exponential(rate=1)"}, calendars={"open": [[1e4, 1], [1e4, 0]]})
    result = jaxteg.simulate(model, measures="share(open == 0)", rtol=0.05)
    assert result["share(open == 0)"].mean[0] == pytest.approx(0.5, rel=1e-4)


def test_a_station_that_its_shifts_overload_is_known_to_grow():
    model = queue("exponential(rate=0.34)", {"delay": "uniform(0.5, 1.5)", "speed": "shift"}, **SHIFT)
    with pytest.warns(jaxteg.JaxtegWarning, match='"queue" grows without limit'):
        result = jaxteg.simulate(model, measures="wait(queue)", cycles=200, warmup=0)
    assert np.isnan(result["wait(queue)"].mean[0])


def test_a_rush_hour_is_not_growth():
    model = queue("exponential(rate=demand)", "exponential(rate=1)", calendars={"demand": [[3000, 0], [1000, 3]]})
    assert not jaxteg.simulate(model, measures="wait(queue)", cycles=4000, warmup=3100, replications=16).warnings


def test_waiting_for_a_calendar_is_no_deadlock():
    transitions = {"tick": 0.001, "work": {"delay": 1, "guard": "open"}}
    for chosen in (transitions, {"work": transitions["work"]}):
        result = jaxteg.simulate(net(chosen, calendars={"open": [[3000, 0], [1, 1]]}), cycles=2, warmup=0)
        assert result.status[0] == "ok" and result["cycle_time"].mean[0] == pytest.approx(3001)
    rare = {"a": [[96, 0], [1, 1]], "b": [[100, 0], [1, 1]]}
    result = jaxteg.simulate(net({"work": {"delay": 1, "guard": "a and b"}}, calendars=rare), cycles=1, warmup=0)
    assert result["cycle_time"].mean[0] == pytest.approx(97 * 101)


@pytest.mark.parametrize("key", [{"guard": "shift == 2"}, {"guard": "p > 0"}, {"speed": "p"}], ids=str)
@pytest.mark.parametrize("others", [{}, {"tick": 1}], ids=str)
def test_a_rule_that_never_lets_it_fire_is_one(key, others):
    model = net(others | {"work": {"delay": 1, **key}}, {"p": {}}, **SHIFT)
    assert jaxteg.simulate(model, replications=1).status[0] == "deadlock"


def test_a_supply_that_a_guard_holds_back_still_ends():
    transitions = {"tick": 1, "use": {"delay": 2, "guard": "stock > 3"}}
    result = jaxteg.simulate(net(transitions, {"stock": {"tokens": 8, "to": "use"}}, output="use"))
    assert result.status[0] == "finished" and result["cycle_time"].mean[0] == 2 and result.cycles[0] == 5


def test_geometric_delays_agree_on_both_kernels():
    model = queue("geometric(p=0.3)", "geometric(p=0.5)")
    run = {"measures": "wait(queue)", "cycles": 4000, "warmup": 200}
    maxplus, event = (jaxteg.simulate(model, engine=engine, **run)["wait(queue)"] for engine in ("maxplus", "event"))
    assert event.mean == pytest.approx(maxplus.mean, rel=1e-3) and covers(event, 0.3 * 0.5 / (0.5 * 0.2))


@pytest.mark.parametrize(
    "delay",
    [
        "normal(mean=1, sd=2)", "lognormal(mean=1, sd=20)", "weibull(shape=0.3, scale=1)", "triangular(0, 1, 5)",
        "gamma(shape=0.05, scale=1)", "erlang(k=400, mean=1)", "empirical([1, 2, 7])", "geometric(p=0.01)",
        "discrete([1, 2, 3, 4, 5], [0.1, 0.2, 0.3, 0.39, 0.01])", "repeated(uniform(1, 2), again=40%)",
    ],
)  # fmt: skip
def test_both_kernels_draw_the_same_delays(delay):
    model = net({"t": delay})
    drawn = [firing.due - firing.start for firing in jaxteg.event_log(model, events=2000).firings]
    assert drawn == pytest.approx(draws_of(model, 2000, 1)["t"][:, 0], rel=1e-4, abs=1e-6)


def test_variables_in_calendars_and_guards_are_optimised():
    model = queue(
        "exponential(rate=0.3)",
        {"delay": "exponential(mean=1)", "speed": "shift"},
        variables={"hours": {"min": 4, "max": 12}},
        calendars={"shift": [["hours", 1], ["24 - hours", 0]]},
        constraints=["throughput >= 0.295"],
        minimize="hours",
    )
    result = optimizers.optimize(model, rtol=0.05)
    assert result.design == {"hours": 8} and result.guaranteed


def test_alternatives_may_differ_in_their_rules():
    options = {
        "always": {},
        "days": {"transitions": {"work": {"delay": 1, "speed": "shift"}}},
        "starts": {"transitions": {"work": {"delay": 3, "guard": "shift"}}},
    }
    model = net({"work": 1}, choices={"staffing": options}, **SHIFT)
    assert jaxteg.simulate(model, model.designs())["throughput"].mean == pytest.approx([1, 1 / 3, 1 / 8], rel=1e-5)


def test_a_calendar_from_a_table(tmp_path):
    (tmp_path / "day.csv").write_text("hours;calls\n8;0,5\n16;2\n")
    for table, mean in (("column: calls, length: hours", 1.5), ("column: calls, length: 12", 1.25)):
        file = tmp_path / "model.yaml"
        file.write_text(f"calendars:\n  d: {{file: day.csv, {table}}}\ntransitions:\n  call: {{delay: 1, speed: d}}\n")
        (tmp_path / "sub").mkdir(exist_ok=True)
        jaxteg.save(jaxteg.load(file), tmp_path / "sub" / "copy.pnml")
        result = jaxteg.simulate(jaxteg.load(tmp_path / "sub" / "copy.pnml"))
        assert result["throughput"].mean[0] == pytest.approx(mean, rel=1e-5)
    (tmp_path / "day.csv").write_text("hours,calls\n8,1\n8,\n8,2\n")
    with pytest.raises(jaxteg.InputError, match=r"line 3 of day\.csv has no value"):
        jaxteg.load(file)


@pytest.mark.parametrize(
    ("work", "calendar", "message"),
    [
        ("{delay: 1, speed: -2}", "[[1, 1]]", r"model.yaml:5: .*its speed is -2"),
        (
            "{delay: 1, speed: 3 - p}",
            "[[1, 1]]",
            r'model.yaml:5: the speed or rate of transition "work" is -1 at time 4',
        ),
        ("{delay: 9, speed: c}", "[[1, 1], [1, -1]]", r"model.yaml:5: .* is -1 at time 1, with c=-1"),
        ("exponential(rate=1 / p)", "[[1, 1]]", r"model.yaml:5: .* is inf at time 0, with p=0"),
        ("{delay: 1, guard: q > 0}", "[[1, 1]]", r'model.yaml:5: guard of transition "work": "q" is not a place'),
        ("{delay: 0, speed: c}", "[[1, 1]]", r"model.yaml:5: .*is immediate"),
        ("uniform(0, p)", "[[1, 1]]", r"model.yaml:5: .*Only a guard, a speed"),
        ("1 + exponential(rate=c)", "[[1, 1]]", r"model.yaml:5: .*must be the whole delay"),
        (
            "{delay: 0, guard: p > 2}",
            "[[1, 1]]",
            r"model.yaml:5: the transitions work fire in a loop that takes no time",
        ),
        ("1", "[[0, 1], [0, 2]]", r'model.yaml:2: calendar "c": its stretches add up to a length of 0'),
        ("1", "[]", r'model.yaml:2: calendar "c" has no stretches'),
        ("1", "[[-1, 1], [3, 2]]", r"model.yaml:2: .*the length of a stretch is -1"),
        ("1", "[8, 1]", r"model.yaml:2: .*must be a length and a value"),
    ],
)
def test_bad_input_gets_its_line_and_cause(tmp_path, work, calendar, message):
    text = f"calendars:\n  c: {calendar}\ntransitions:\n  tick: 1\n  work: {work}\nplaces:\n  p: {{from: tick}}\n"
    (tmp_path / "model.yaml").write_text(text)
    with pytest.raises(jaxteg.InputError, match=message):
        jaxteg.simulate(jaxteg.load(tmp_path / "model.yaml"))


def test_a_rate_that_forgets_the_token_in_work_gets_a_warning():
    model = queue("exponential(rate=1)", "exponential(rate=2 * queue)")
    with pytest.warns(jaxteg.JaxtegWarning, match="stands still while no other waits"):
        jaxteg.simulate(model, rtol=0.1)


def test_own_names_win_over_new_ones():
    keys = {"constants": {"queue": 2, "wip": 3, "not": 1}, "constraints": ["not + wip >= 4"]}
    model = queue("exponential(rate=1)", "exponential(rate=queue)", **keys)
    assert jaxteg.simulate(model, cycles=10, warmup=0).engine == "maxplus"


@pytest.mark.parametrize("key", [{"guard": "queue > 1"}, {"speed": "1 + queue"}, {"policy": "race"}], ids=str)
def test_what_cannot_follow_a_rule_declines_it(key):
    model = queue("exponential(rate=1)", {"delay": "exponential(rate=2)", **key})
    for call in (jaxteg.milp, jaxteg.sensitivity, lambda model: jaxteg.simulate(model, engine="maxplus")):
        with pytest.raises(jaxteg.InputError, match='"serve" has a'):
            call(model)


def test_firings_without_end_are_refused_at_a_limit():
    transitions = {"start": {"delay": 1, "servers": "infinite"}}
    with pytest.raises(jaxteg.InputError, match=r'in progress at once.*"start"'):
        jaxteg.simulate(net(transitions, {"p": {"inhibits": "start"}}))
    with pytest.raises(jaxteg.InputError, match="start fire in a loop that takes no time"):
        jaxteg.simulate(net({"start": {"delay": 0, "servers": "infinite"}, "tick": 1}, {"p": {"inhibits": "start"}}))


def test_single_run_follows_a_service_level_and_a_guard():
    target = {"constraints": ["throughput(lose) / throughput(arrive) <= 0.05", "within(lead_time, 3) >= 0.5"]}
    keys = {"variables": {"x": {"min": 1, "max": 12, "default": 4}}, "parts": ["busy"], "minimize": "x"}
    result = optimizers.optimize(jaxteg.load(services.LOSS_SYSTEM | keys | target), "single-run", rtol=0.1)
    assert services.erlang_b(result.design["x"], 5) <= 0.05
