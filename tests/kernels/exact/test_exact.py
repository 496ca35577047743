"""The exact engine against closed forms, a plain Markov chain and the event kernel."""

import json
import math
import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxteg
import optimizers
from jaxteg.kernels.exact import solver, states
from jaxteg.kernels.exact.rules import StateDetail, wired
from jaxteg.model.space.batch import model_and_design
from scripts.references import services
from scripts.references.exact import flow_line_throughput
from scripts.references.markov import random_small_net
from scripts.references.random_lines import markovian, random_line
from tests.nets import covers, place, queue, ring

EXP = "exponential(mean=1)"


def solved(model, designs=None, measures=(), **options):
    return jaxteg.simulate(model, designs, measures=measures, engine="exact", **options)


def value(model, measure):
    return solved(model, measures=measure)[measure].mean[0]


def kanban():
    return jaxteg.load(jaxteg.example("ciardo_kanban"))


def test_the_kanban_net_of_ciardo_and_tilgner():
    result = solved(kanban(), {"cards": [1, 2, 3]})
    assert result.states.tolist() == [160, 4600, 58400] and (result.residual < 1e-11).all()
    assert result["throughput"].mean == pytest.approx([0.0925846, 0.1738717, 0.2330712], abs=1e-7)


@settings(max_examples=60)
@given(st.integers(0, 2**32))
def test_the_exact_engine_a_plain_chain_and_the_event_kernel_agree(seed):
    net = random_small_net(np.random.default_rng(seed))
    assume(truth := net.long_run())
    with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
        model = net.model()
        result = solved(model, measures=list(truth))
        if result.status[0] == "deadlock":
            assert jaxteg.analyze(model).deadlocks and (truth["throughput(t0)"] < 1e-9 or "chance" in result.reason(0))
            return
        assert {name: result[name].mean[0] for name in truth} == pytest.approx(truth, abs=1e-9)
        run = jaxteg.simulate(model, measures=list(truth), engine="event", cycles=300, warmup=100, replications=64)
    if not any("separate sets" in warning for warning in result.warnings):
        # A state too rare to be seen in these 19,200 cycles leaves an interval of no width.
        unseen = {name for name in truth if run[name].low == run[name].high == pytest.approx(truth[name], abs=5e-4)}
        assert [name for name in truth if name not in unseen and not covers(run[name], truth[name], errors=6)] == []


@pytest.mark.parametrize("seed", [3, 9, 11, 16, 26, 36, 37, 50, 54, 59, 60, 73, 80, 87])
def test_every_mean_of_a_line_agrees_with_the_event_kernel(seed):
    with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
        model = jaxteg.load(markovian(random_line(seed)))
        result = solved(model)
        run = jaxteg.simulate(model, engine="event", cycles=2000, warmup=300, replications=64)
    assert "lead_time" in result.measures
    assert [name for name in result.measures if not covers(run[name], result[name].mean, errors=5)] == []


def test_a_rare_loss_keeps_its_digits():
    model = queue("exponential(rate=0.5)", EXP, queue={"capacity": 100}, policy="race")
    assert value(model, "share(queue == 100)") == pytest.approx(0.5**101 / (1 - 0.5**101), rel=1e-9)


def test_erlang_b_by_a_guard():
    lost = "throughput(lose) / throughput(arrive)"
    transitions = services.LOSS_SYSTEM["transitions"]
    transitions = transitions | {"talk": transitions["talk"] | {"delay": "erlang(k=3, mean=1)"}}
    loss_system = jaxteg.load(services.LOSS_SYSTEM | {"constants": {"x": 7}, "transitions": transitions})
    assert value(loss_system, lost) == pytest.approx(services.erlang_b(7, 5), rel=1e-9)


def test_a_machine_that_fails():
    model = jaxteg.load(
        {"transitions": {"mill": "failing(erlang(k=2, mean=2), uptime=erlang(k=3, mean=9), repair=" + EXP + ")"}}
    )
    result = solved(model, measures="down(mill)")
    assert (result["throughput"].mean[0], result["down(mill)"].mean[0]) == pytest.approx((0.45, 0.1), rel=1e-9)


def test_the_lead_time_of_a_fork_and_join_is_the_mean_of_a_maximum():
    transitions = {"split": 0, "left": EXP, "right": "exponential(mean=2)", "join": 0}
    places = {"card": place("join", "split", 1)}
    for side in ("left", "right"):
        places |= {f"to_{side}": place("split", side), f"from_{side}": place(side, "join")}
    model = jaxteg.load({"transitions": transitions, "places": places, "parts": list(places)[1:]})
    assert value(model, "lead_time") == pytest.approx(1 + 2 - 1 / 1.5, rel=1e-9)


def test_several_closed_classes_count_by_their_chances():
    transitions = {"fast": {"delay": 0, "weight": 3}, "slow": 0, "work": "exponential(rate=1 + 4 * mode)"}
    places = {"start": {"to": ["fast", "slow"], "tokens": 1}, "mode": {"from": "fast"}}
    with pytest.warns(jaxteg.JaxtegWarning, match="2 separate sets of states"):
        assert value(jaxteg.load({"transitions": transitions, "places": places}), "throughput") == pytest.approx(4)


def test_searches_are_exact_with_it():
    stations = [{"name": f"s{i}", "delay": f"exponential(rate={rate})"} for i, rate in enumerate((1, 1.1, 1.2), 1)]
    stations[1]["buffer"], stations[2]["buffer"] = "b2", "b3"
    spec = {"variables": {name: {"min": 0, "max": 4} for name in ("b2", "b3")}, "line": {"stations": stations}}
    truth = {(b2, b3): flow_line_throughput(1, 1.1, 1.2, b2 + 1, b3 + 1) for b2 in range(5) for b3 in range(5)}
    for margin, best in ((-1e-8, {"b2": 2, "b3": 2}), (1e-8, None)):  # far closer than any run could call
        target = max(throughput for design, throughput in truth.items() if sum(design) == 4) + margin
        model = jaxteg.load(spec | {"constraints": [f"throughput >= {target:.17f}"], "minimize": "b2 + b3"})
        result = optimizers.optimize(model, engine="exact")
        assert result.guaranteed and "By exact values" in result.statement
        assert sum(result.design.values()) == (4 if best else 5) and truth[tuple(result.design.values())] >= target
    points = optimizers.frontier(model, engine="exact").to_frame()
    assert points["throughput"].tolist() == pytest.approx(
        [max(throughput for design, throughput in truth.items() if sum(design) == cost) for cost in range(9)], rel=1e-9
    )
    swept = jaxteg.sweep(model.with_values(b3=1), {"b2": [0, 3]}, engine="exact")
    assert swept["throughput"].mean == pytest.approx([truth[0, 1], truth[3, 1]], rel=1e-9)
    compared = jaxteg.compare(model, [{"b2": 0, "b3": 1}, {"b2": 3, "b3": 1}], engine="exact")
    assert "The changes are exact" in str(compared) and f"+{truth[3, 1] - truth[0, 1]:.4g} (" in str(compared)


@pytest.mark.parametrize("method", ["exhaustive", "ordinal", "genetic", "greedy"])
def test_each_method_takes_it(method):
    model = ring([EXP] * 3, constraints=["throughput >= 0.7"], minimize="n")  # n / (n + 2)
    assert optimizers.optimize(model, method=method, engine="exact").design == {"n": 5}


def test_auto_solves_a_small_net_unless_a_run_is_asked_for(run):
    assert jaxteg.simulate(kanban()).engine == "exact"
    for asked in ({"seed": 1}, {"cycles": 100}, {"replications": 4}, {"until": 50}):
        assert jaxteg.simulate(kanban(), rtol=0.2, **asked).engine == "event"
    assert jaxteg.simulate(kanban(), {"cards": 4}, rtol=0.05).engine == "event"
    code, out, _ = run("simulate", jaxteg.example("ciardo_kanban"))
    assert code == 0 and "The engine exact was taken because" in out and "160 states" in out
    content = json.loads(run("simulate", jaxteg.example("ciardo_kanban"), "--json")[1])
    assert (content["engine"], content["states"]) == ("exact", 160)


def test_settings_of_a_run_are_not_ignored_in_silence():
    with pytest.warns(jaxteg.JaxtegWarning, match="no use for cycles, seed"):
        solved(kanban(), cycles=100, seed=3)


def test_results_are_saved_and_reported(tmp_path):
    result = solved(kanban(), {"cards": [1, 2]})
    result.report(tmp_path / "report.html")
    assert "The values are exact" in (tmp_path / "report.html").read_text("utf-8")
    assert result.to_frame()["throughput"].tolist() == result["throughput"].mean.tolist()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: queue(EXP, "exponential(mean=0.5)"), {}, 'place "queue" can hold over 100,000 tokens'),
        (lambda: ring([EXP, "uniform(1, 2)"]), {}, 'transition "t1" has a uniform time'),
        (lambda: ring([EXP, 2]), {}, 'transition "t1" has a constant time'),
        (lambda: ring([EXP, "gamma(shape=1.5, scale=1)"]), {}, "shape is not whole"),
        (lambda: ring([EXP, {"delay": EXP, "guard": "open"}], calendars={"open": [[1, 1], [1, 0]]}), {}, "calendar"),
        (lambda: ring([EXP, EXP]), {"until": 10}, "until"),
        (lambda: ring([EXP, EXP]), {"measures": "percentile(wait(p0), 90)"}, "means"),
    ],
)
def test_what_has_no_exact_answer_is_named_and_pointed_to_simulation(model, options, message):
    with pytest.raises(jaxteg.InputError, match=f"{message}.*simulate"):
        solved(model(), **options)


def test_the_limit_on_states_is_kept_to():
    net = wired(*model_and_design(kanban(), {"cards": 2}), StateDetail())
    assert states.explore(net, 4600).size == 4600
    with pytest.raises(states.TooManyStatesError, match="over 4,599 states"):
        states.explore(net, 4599)


def test_an_initial_marking_with_too_many_queues_is_refused_and_not_cut_short():
    def shared_desk(stocks):
        stock = {f"p{i}": {"to": "clear", "tokens": 1} for i in range(stocks)}
        transitions = {"clear": {"delay": 0, "first_come": list(stock)}}
        transitions |= {name: {"delay": EXP, "first_come": f"q{name}"} for name in "ab"}
        places = {"qa": place("a", "a", 3), "qb": place("b", "b", 1), "desk": place(["a", "b"], ["a", "b"], 1)}
        return jaxteg.load({"transitions": transitions, "places": stock | places, "output": "a"})

    assert value(shared_desk(3), "throughput") == pytest.approx(0.75)
    with pytest.raises(jaxteg.InputError, match="over 1,024 tokens or firings whose order matters"):
        solved(shared_desk(states.MOST_STREAKS))


def test_a_solver_that_does_not_converge_gives_no_number(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_CYCLES", 3)
    with pytest.raises(jaxteg.InputError, match="did not converge"):
        solved(kanban(), {"cards": 2})
    assert jaxteg.simulate(kanban(), {"cards": 2}, rtol=0.05).engine == "event"


def test_a_loop_that_takes_no_time_is_named():
    transitions = {"there": 0, "back": 0, "work": EXP}
    places = {"a": place("back", "there", 1), "b": place("there", "back")}
    with pytest.raises(jaxteg.InputError, match="loop that takes no time"):
        solved(jaxteg.load({"transitions": transitions, "places": places, "policy": "race"}))


@pytest.mark.parametrize("size", [1, 2, 9, 10, 17])
def test_states_of_any_width_and_height_come_back_as_they_were_packed(size):
    tokens = 300 if size < 3 else 2
    model = ring([EXP] * size, tokens, policy="race")
    result = solved(model, measures="tokens(p0)")
    assert result.states[0] == math.comb(tokens + size - 1, tokens)
    assert result["tokens(p0)"].mean[0] == pytest.approx(tokens / size, rel=1e-9)


@pytest.mark.parametrize("ask", [jaxteg.simulate, jaxteg.compare])
def test_the_length_of_a_run_changes_nothing(ask):
    model = jaxteg.load(jaxteg.example("ciardo_kanban"))
    with pytest.warns(jaxteg.JaxtegWarning, match="no use for cycles"):
        actual = ask(model, {"cards": [1, 2]}, engine="exact", cycles=1)["throughput"]
    assert actual.low == pytest.approx([0.0925846, 0.1738717], rel=1e-6)
