"""Parallel servers, arc weights, rework and scrap as a recursion."""

import numpy as np
import pytest

import jaxteg
import optimizers
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.interface import RunOptions
from jaxteg.model.space.batch import model_and_designs
from scripts.references import lines, services
from scripts.references.conflict_free import PLAIN_DELAYS, paths_on_both, random_line, random_net
from tests.nets import covers, place, queue, ring

EXP = "exponential(mean=1)"
SHORT = {"cycles": 301, "warmup": 22, "replications": 8, "schedule": "table"}
FAILS = {"delay": "uniform(1, 3)", "mtbf": 9, "mttr": 2}


def line(*stations, **keys):
    named = {name: {"delay": EXP} | station for name, station in zip("abcd", stations, strict=False)}
    return jaxteg.load({"line": {"stations": named, **keys}})


def staffing(servers=None, **keys):
    variables = {"c": servers or {"min": 3, "max": 6}}
    return queue("exponential(rate=2.5)", {"delay": EXP, "servers": "c"}, variables=variables, **keys)


def on_both(model, designs=None, **settings):
    fast, slow = (jaxteg.simulate(model, designs, engine=engine, **SHORT | settings) for engine in ("auto", "event"))
    assert fast.engine == "maxplus"
    return fast, slow


@pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")
@pytest.mark.parametrize(
    ("make", "kind", "cases"),
    [
        (random_net, False, 6),
        (random_net, True, 4),
        (random_line, "batch", 3),
        (random_line, "scrap", 3),
        (random_line, "both", 5),
    ],
    ids=["servers", "weights", "batches", "scrap", "batches and scrap"],
)
def test_random_nets_equal_the_event_kernel_path_by_path(make, kind, cases):
    paths = [paths_on_both(make(np.random.default_rng(seed), kind, PLAIN_DELAYS)) for seed in range(cases)]
    assert sum(len(fast) for fast, _ in paths) >= 2 * cases
    for fast, slow in paths:
        assert fast == pytest.approx(slow, abs=1e-3)


@pytest.mark.parametrize(
    ("key", "schedule"),
    [
        ({"scrap": "20%"}, "unrolled+markings"),
        ({"scrap": "20%"}, "table+markings"),
        ({"batch": 2}, "unrolled+replications"),
    ],
)
def test_other_schedules_run_failing_parallel_machines_before_scrap_or_a_batch(key, schedule):
    first = FAILS | {"servers": "c", "rework": "10%"} | (key if "scrap" in key else {})
    stations = {"a": first, "b": {"delay": 0.7, "buffer": "n"} | key, "c": {"delay": EXP, "buffer": 2}}
    variables = {"c": {"min": 1, "max": 3}, "n": {"min": 1, "max": 4}}
    case = (
        {"line": {"stations": stations}, "variables": variables},
        {"c": [2, 2, 1 if "batch" in key else 2], "n": [1, 4, 2]},
    )
    fast, slow = paths_on_both(case, (16, 1, 32), schedule=schedule)
    assert len(fast) == 3 and fast == pytest.approx(slow, abs=1e-3)


@pytest.mark.filterwarnings("ignore:this net needs the event-driven kernel")
@pytest.mark.parametrize("schedule", ["unrolled", "table+markings", "table+fused"])
def test_a_line_with_scrap_and_batches_has_every_measure_of_the_event_kernel(schedule):
    oven = FAILS | {"batch": 3, "scrap": "10%"}
    model = line({"scrap": "20%"}, oven, {"servers": 2}, {"batch": 2}, buffer={"min": 3, "max": 9})
    designs = {"buffer_b": [3, 7], "buffer_c": [4, 3], "buffer_d": [3, 5]}
    fast, slow = on_both(model, designs, cycles=4000, schedule=schedule)
    assert fast["cycle_time"].mean == pytest.approx(slow["cycle_time"].mean, rel=1e-5)
    assert {"wip", "lead_time", "blocked(b)", "wait(d)"} <= fast.measures.keys()
    for name, estimate in slow.measures.items():  # the kernels cut a run's ends differently
        assert fast[name].mean == pytest.approx(estimate.mean, rel=0.01, abs=0.003), name


def test_the_size_of_a_batch_can_be_a_variable():
    model = line({}, {"batch": {"min": 1, "max": 12}, "buffer": {"min": 11, "max": 40}}, {"buffer": 3})
    fast, slow = on_both(model, {"batch_b": [1, 12, 2, 12], "buffer_b": [11, 11, 12, 30]})
    assert fast.engine_reason is None and fast["cycle_time"].mean == pytest.approx(slow["cycle_time"].mean, rel=1e-5)


def test_staffing_equals_erlang_c():
    names = "wait(queue)", "within(wait(queue), 0.5)", "percentile(wait(queue), 95)", "utilization(serve)"
    model, servers = staffing(), np.array([3, 4, 5])
    result = jaxteg.simulate(model, {"c": servers}, measures=names, cycles=6000, warmup=500, schedule="table")
    waiting, spare = np.array([services.erlang_c(c, 2.5) for c in servers]), servers - 2.5
    truths = waiting / spare, 1 - waiting * np.exp(-0.5 * spare), np.log(waiting / 0.05) / spare, 2.5 / servers
    assert (result.engine, result.engine_reason) == ("maxplus", None)
    assert all(covers(result[name], truth) for name, truth in zip(names, truths, strict=True))


def test_a_design_has_the_same_measures_alone_and_beside_those_with_more_servers():
    model = line(FAILS | {"servers": {"min": 1, "max": 9}}, {"buffer": 2}, {"buffer": 1})
    together, alone = (jaxteg.simulate(model, {"servers_a": servers}, **SHORT) for servers in ([2, 9, 1], 2))
    for name, value in alone.measures.items():
        assert together[name].mean[0] == pytest.approx(value.mean[0], rel=1e-4, abs=1e-6), name


def test_a_narrowed_run_can_be_restored_where_its_designs_alone_would_get_smaller_pools():
    model, designs = model_and_designs(staffing(), {"c": [12, 3, 4]})
    simulator, options, kept = make_simulator(model, schedule="table"), RunOptions(8, 100), np.array([2, 1])
    run, again = simulator.start(designs, options), simulator.start(designs[kept], options)
    run.advance([50])
    again.restore(run[kept].saved())
    assert again.advance([50]).ratios["cycle_time"][0] == pytest.approx(run.advance([50]).ratios["cycle_time"][0][kept])


def test_a_line_with_scrap_rework_and_two_machines_equals_its_markov_chain():
    model = jaxteg.load(lines.SCRAPPING_PAIR | {"constants": {"x": 2}})
    result = jaxteg.simulate(model, cycles=2000, warmup=200, schedule="table")
    assert result.engine == "maxplus" and covers(result["scrapped"], 2 / 9)
    assert all(covers(result[name], truth) for name, truth in lines.scrapping_pair(2).items())


def test_a_batch_equals_its_markov_chain():
    result = jaxteg.simulate(jaxteg.load(lines.OVEN | {"constants": {"x": 0.6}}), cycles=6000, warmup=600)
    assert result.engine == "maxplus" and covers(result["wait(oven)"], lines.oven_wait(0.6))
    assert covers(result["lead_time"], lines.oven_wait(0.6) + 1 / 0.6) and covers(
        result["wip"], result["lead_time"].mean
    )


@pytest.mark.parametrize(
    "model",
    [
        line({}, {"scrap": "20%"}, {"delay": 1.5}, buffer=1),
        line({"delay": 0.5}, {"batch": 3}, {"delay": 1.1, "batch": 2}, {}, conwip=12),
        line({"next": "c"}, {"next": "c"}, {"delay": 0.5, "assembles": ["a", "b"]}, conwip=3),
        line({}, {"delay": 0.5}, pallets=3),
    ],
    ids=["scrap", "batches", "assembly", "pallets"],
)
def test_lead_times_of_parts_that_keep_their_order_equal_the_event_kernels(model):
    names = "lead_time", "within(lead_time, 5)", "percentile(lead_time, 80)"
    fast, slow = on_both(model, measures=names, cycles=1200, warmup=0)
    for name, tolerance in zip(names, (2e-3, 2e-3, 0.02), strict=True):
        assert fast[name].mean == pytest.approx(slow[name].mean, rel=tolerance, abs=1e-3), name


def test_a_lead_time_right_at_its_limit_is_within_it():
    names = "within(lead_time, 0.3)", "within(lead_time, 0.299)", "percentile(lead_time, 50)"
    model = line({"delay": 0.1}, {"delay": 0.2}, arrivals="0.7 + exponential(mean=1)")
    result = jaxteg.simulate(model, measures=names, **SHORT)
    assert result.engine == "maxplus" and [result[name].mean[0] for name in names] == pytest.approx([1, 0, 0.3])


def test_an_overloaded_design_meets_no_service_level_and_spoils_no_other():
    with pytest.warns(jaxteg.JaxtegWarning, match="grows without limit with c=2"):
        result = jaxteg.simulate(staffing(), {"c": [2, 4]}, measures=["wait(queue)", "within(wait(queue), 9)"], **SHORT)
    assert np.isnan(result["wait(queue)"].mean).tolist() == [True, False]
    assert result["within(wait(queue), 9)"].mean.tolist() == [0, 1]


def test_designs_without_a_recursion_run_by_events_in_the_same_batch():
    model = ring([{"delay": EXP, "servers": 3}, {"delay": "exponential(mean=2)", "servers": 3}])
    fast, slow = on_both(model, model.designs())
    assert fast["cycle_time"].mean == pytest.approx(slow["cycle_time"].mean, rel=1e-5)
    assert fast.engine_reason.startswith(
        "3 of 8 designs need the event-driven kernel: with n=2, a circuit holds too few"
    )
    assert fast.engine_reason in " ".join(repr(fast).split()) and fast.to_dict()["engine_reason"] == fast.engine_reason
    assert jaxteg.simulate(model, {"n": 3}, **SHORT).engine == jaxteg.analyze(model, {"n": 3}).engine == "event"
    with pytest.raises(jaxteg.InputError, match="would not be exact: a circuit holds too few tokens"):
        jaxteg.simulate(model, {"n": 3}, engine="maxplus")


@pytest.mark.parametrize(
    ("model", "settings", "reason"),
    [
        (staffing({"min": 100, "max": 200}), {}, 'transition "serve" can have over 64 random firings at once'),
        (staffing(), {"until": 9, "cycles": None, "warmup": 0}, "the run ends"),
        (line({"patience": 2}, arrivals=2), {}, 'station "a" has `patience`'),
        (line({"scrap": "5%"}, {}, buffer=3, pallets=4), {}, 'station "a" has `scrap`, and the line has `pallets`'),
        (line({"scrap": "99%"}, {"buffer": 1}), {"cycles": 5}, "under 2% of the randomly routed tokens"),
        (line({"servers": 2}, conwip=4), {"measures": "percentile(lead_time, 90)"}, 'overtake each other at "a"'),
        (line({}, {"batch": 4}, {"scrap": "2%"}, buffer=5), {}, "the parts of one batch are routed at random"),
        (line({}, {"batch": 2, "servers": 2}, {}, buffer=3), {}, "need not take turns"),
    ],
)
def test_the_result_says_why_a_net_left_the_recursion(model, settings, reason):
    result = jaxteg.simulate(model, **SHORT | settings)
    assert result.engine == "event" and reason in result.engine_reason


def test_the_lead_time_of_an_assembly_does_not_make_its_feeders_take_turns():
    places = {name: place(name[-1], "join", capacity=1) for name in ("from_a", "from_b")}
    places["notes"] = place(["a", "b"], "log")
    transitions = {"a": EXP, "b": EXP, "log": 0.4, "join": EXP}
    model = jaxteg.load({"transitions": transitions, "places": places, "parts": ["from_a", "from_b"], "output": "join"})
    result = jaxteg.simulate(model, measures=["wait(notes)", "lead_time"], **SHORT)
    assert result.engine == "event" and "need not take turns" in result.engine_reason


def test_a_net_that_the_recursion_refuses_runs_on_the_cpu_when_a_gpu_is_asked_for():
    with pytest.warns(jaxteg.JaxtegWarning, match="ran on the CPU"):
        assert jaxteg.simulate(staffing({"min": 100, "max": 200}), device="gpu", **SHORT).engine == "event"


def dataflow(delays=(1, 2), **keys):
    """`a` gives two tokens and `b` takes three, through a buffer of `n`."""
    places = {"data": place({"a": 2}, {"b": 3}, capacity="n")}
    spec = {"transitions": dict(zip("ab", delays, strict=True)), "places": places, "output": "b"}
    return jaxteg.load(spec | {"variables": {"n": {"min": 3, "max": 12}}} | keys)


def test_analyze_gives_the_liveness_and_period_of_a_dataflow_graph():
    dead = jaxteg.analyze(dataflow(), {"n": 3})  # 2 + 3 - 1 tokens must fit
    assert dead.live is False and "too few tokens; " in dead.deadlock and "capacity of one of data" in dead.deadlock
    for size in range(4, 9):
        analysis = jaxteg.analyze(dataflow(), {"n": size})
        run = jaxteg.simulate(dataflow(), {"n": size}, cycles=600, warmup=60, engine="event")["cycle_time"].mean[0]
        assert analysis.live and analysis.period == {"firings": {"a": 3, "b": 2}, "time": pytest.approx(2 * run)}
        assert analysis.bounds == pytest.approx({"low": run, "high": run}) and analysis.engine == "maxplus"
    assert 'in which "b" fires 2 times' in repr(analysis)


def test_weights_that_do_not_balance_go_to_the_event_kernel():
    places = {"p": place("a", {"b": 2}), "q": place("a", "b")}
    analysis = jaxteg.analyze(jaxteg.load({"transitions": {"a": EXP, "b": EXP}, "places": places}))
    assert analysis.engine == "event" and "do not balance" in analysis.engine_reason and analysis.period is None


def test_pruning_uses_the_unfolded_circuits():
    model = dataflow(("uniform(0.9, 1.1)", 2), policy="race", minimize="n", constraints=["cycle_time <= 2.1"])
    result = optimizers.optimize(model, "sequential", rtol=0.1)
    unpruned = optimizers.optimize(model, "sequential", rtol=0.1, prune=False)
    assert result.design == unpruned.design and result.pruned["dead"] == 1 and result.pruned["bounds"] >= 1


@pytest.mark.parametrize(
    "middle",
    [{"servers": 3}, {"batch": 2}, {"scrap": "20%", "servers": 2}],
    ids=lambda station: next(iter(station)),
)
def test_derivatives_equal_differences_on_the_same_paths(middle):
    stations = {"a": EXP, "b": {"delay": "exponential(mean=m) + extra"} | middle, "c": "exponential(mean=0.7)"}
    variables = {"m": {"min": 1, "max": 3, "default": 1.5, "real": True}, "extra": {"values": [0.25, 0.5]}}
    if "scrap" in middle:  # with passes that repeat, to all of which the constant is added once
        stations["b"]["delay"] = "repeated(exponential(mean=m), again=10%) + extra"
    model = jaxteg.load({"line": {"stations": stations, "buffer": 3}, "variables": variables})
    run, step = {"cycles": 201, "warmup": 10, "replications": 16}, 1e-4
    result = jaxteg.sensitivity(model, token_values=False, **run)
    designs = {"m": [1.5 - step, 1.5 + step, 1.5, 1.5], "extra": [0.25, 0.25, 0.25 - step, 0.25 + step]}
    times = jaxteg.simulate(model, designs, engine="event", **run)["cycle_time"].mean
    by_mean, by_constant = (times[1::2] - times[::2]) / (2 * step)
    assert result.variables["m"]["autodiff"].mean[0] == pytest.approx(by_mean, rel=0.005)
    assert result.transitions["b"]["ipa"].mean[0] == pytest.approx(by_constant, rel=0.005)
    assert all(abs(derivatives["difference"].mean[0]) < 1e-6 for derivatives in result.transitions.values())


def test_gradient_finds_the_speed_of_two_servers():
    """Two pallets and two servers each take a mean of 1 / r, so a part leaves every 1 / (2 r)."""
    variables = {"r": {"min": 0.2, "max": 3, "real": True}}
    model = ring(
        [{"delay": "exponential(rate=r)", "servers": 2}], 2, variables=variables, minimize="cycle_time + r / 2"
    )
    result = optimizers.optimize(model, steps=60, cycles=256, rtol=0.1)
    assert result.method == "gradient" and result.design["r"] == pytest.approx(1, abs=0.05)


def test_a_share_of_scrap_has_no_derivative():
    model = line({"scrap": {"min": 0.01, "max": 0.2, "real": True}}, {"buffer": 1})
    with pytest.raises(jaxteg.InputError, match="by jumps"):
        optimizers.optimize(model, "gradient", maximize="throughput")


def test_a_pool_cell_that_keeps_no_past_gets_no_first_value():
    """With batches each pool is copied, and some cells of the copies are read only within their own step.

    The warm-up's second copy of the run begins far from step 0, where a row for such a cell would lie out of bounds.
    """
    stations = {
        "turn": {"delay": "exponential(mean=2)", "servers": 2},
        "grind": {"delay": "exponential(mean=3)", "servers": 3},
        "wash": {"delay": "exponential(mean=3)", "batch": 4, "buffer": 4},
        "pack": "exponential(mean=1)",
    }
    model = jaxteg.load({"line": {"stations": {"saw": "exponential(mean=1)"} | stations, "buffer": 3}})
    result = jaxteg.simulate(model, schedule="unrolled+replications", cycles=400, replications=64)
    same_run = jaxteg.simulate(model, engine="event", cycles=400, warmup=int(result.warmup[0]), replications=64)
    assert result["cycle_time"].mean == pytest.approx(same_run["cycle_time"].mean, rel=1e-5)
