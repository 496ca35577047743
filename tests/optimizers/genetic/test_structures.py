import os
import signal
import socket
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxteg
import optimizers
from jaxteg.analysis.general_nets.aggregation import by_shared_subnets, by_size, partition_counts
from jaxteg.kernels.maxplus.execution import kernels, slab_task
from jaxteg.runtime.cluster import connect
from scripts.references.exact import flow_line_throughput
from tests.algorithm1 import random_net
from tests.nets import flow_line, place, random_event_graph, ring

SPEC = {
    "constants": {"price": 0},
    "variables": {"n": {"min": 1, "max": 6}},
    "transitions": {"a": "exponential(rate=1)", "b": "exponential(rate=1)"},
    "places": {"p": place("a", "b"), "q": place("b", "a", "n")},
    "choices": {
        "layout": {
            "short": {"constants": {"price": 0.3}},
            "long": {
                "variables": {"extra": {"min": 0, "max": 2, "default": 1}},
                "transitions": {"c": "exponential(rate=1)"},
                "places": {"p": place("a", "c"), "r": place("c", "b", "extra")},
                "constraints": ["n + extra <= 5"],
            },
            "broken": {"places": {"q": place("b", "a", 0)}},
        }
    },
    "maximize": "throughput - price - 0.045 * n",
}
BEST = {"layout": "long", "n": 2, "extra": 2}


def test_designs_name_their_options_and_show_only_their_own_variables():
    model = jaxteg.load(SPEC)
    designs = list(model.designs())
    assert (
        len(designs) == model.count_designs() == 6 + 12 + 6
        and designs[0] == {"layout": "short", "n": 1}
        and BEST in designs
    )
    result = jaxteg.simulate(
        model, [{"layout": "long", "n": 3}, {"n": 3}, {"layout": "broken"}], measures="throughput(c)"
    )
    assert result["throughput"].mean[:2] == pytest.approx([4 / 6, 3 / 4], rel=0.003) and result.status[2] == "deadlock"
    assert result["throughput(c)"].mean[1] == 0 and result.to_frame()["layout"].tolist() == ["long", "short", "broken"]
    assert jaxteg.analyze(model, {"layout": "long"}).aggregate["transitions"] == 3


@pytest.mark.parametrize(
    ("policy", "run"), [("reserve", {"until": 60}), ("race", {"cycles": 20, "warmup": 0})], ids=str
)
@pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")  # random nets fall into traps
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_an_aggregate_gives_each_alternatives_own_path(policy, run, seed):
    rng = np.random.default_rng(seed)
    specs = [random_net(rng, delays=(1, "exponential(mean=2)")) for _ in range(2)]
    for transition in specs[0]["transitions"].values():
        transition["priority"] = 0
    models, settings_ = (
        [jaxteg.load(spec | {"policy": policy}) for spec in specs],
        {**run, "replications": 8, "measures": ["tokens(ring0)", "wait(ring0)", "utilization(t1)"]},
    )
    together = jaxteg.simulate(jaxteg.combine(models), {"structure": ["1", "2"]}, **settings_)
    for row, alone in enumerate(jaxteg.simulate(model, **settings_) for model in models):
        assert together.status[row] == alone.status[0]
        assert [e.mean[row] for e in together.measures.values()] == pytest.approx(
            [e.mean[0] for e in alone.measures.values()], nan_ok=True
        )


def test_event_graphs_of_any_structure_share_one_maxplus_kernel(monkeypatch):
    used = []
    monkeypatch.setattr(slab_task, "kernel_for", lambda *args: used.append(k := kernels.kernel_for(*args)) or k)
    models = {}
    for size in (3, 5, 8):
        spec, (marking,) = random_event_graph(np.random.default_rng(size), size, designs=1)
        models[f"of {size}"] = jaxteg.load(spec | {"output": "t0"}).with_values(**marking)
    together = jaxteg.simulate(jaxteg.combine(models), {"structure": list(models)}, cycles=200, warmup=0)
    assert together.engine == "maxplus" and len({kernel.code for kernel in used}) == 1
    alone = [
        jaxteg.simulate(model, cycles=200, warmup=0, schedule="table")["cycle_time"].mean[0]
        for model in models.values()
    ]
    assert together["cycle_time"].mean == pytest.approx(alone)


def test_counts_and_partitions():
    assert [sum(partition_counts(n)) for n in (1, 5, 10, 25)] == [1, 52, 115_975, 4_638_590_332_229_999_353]
    assert partition_counts(10)[3] == 9330
    models = [ring([1] * 2), ring([1] * 6), ring([2] * 5, policy="race"), ring([1] * 4), ring([2] * 3, policy="race")]
    assert by_size(models, 2) == [[1, 2], [3, 4, 0]]
    assert by_shared_subnets(models, 2) == [[1, 3], [2, 4, 0]]


@pytest.mark.parametrize("settings_", [{}, {"blocks": 2}, {"blocks": 2, "aggregate": False}], ids=str)
def test_genetic_names_the_structure_and_skips_those_that_deadlock(settings_):
    with pytest.warns(jaxteg.JaxtegWarning, match="layout=broken"):
        result = optimizers.optimize(jaxteg.load(SPEC), "genetic", population=8, generations=6, **settings_)
    assert result.design == {"layout": "long", "n": 3, "extra": 2} and result.details["structure"] == "layout=long"
    assert "layout=long" in result.details["blocks"][result.details["block"] - 1]
    assert result.details["simulated_designs"] <= 24


def test_genetic_keeps_fixed_sums_and_simulates_no_design_twice():
    result = optimizers.optimize(flow_line(), "genetic")
    assert flow_line_throughput(**result.design) > 5.776122 * 0.995
    assert flow_line().space.allows(result.seen).all() and len(set(map(str, result.seen))) == len(result.seen) > 300


@pytest.mark.parametrize("method", ["genetic", "auto"])
def test_whole_and_real_variables_are_searched_together(method):
    variables = {"n": {"min": 1}, "r": {"min": 0.5, "max": 4, "real": True}}
    result = optimizers.optimize(
        ring(["exponential(rate=r)"] * 2, variables=variables, maximize="throughput - 0.1 * n - 0.2 * r ** 2"), method
    )
    n, r = result.design.values()
    assert result.method == method.replace("auto", "gradient")
    assert r * n / (n + 1) - 0.1 * n - 0.2 * r**2 > 0.397  # the best is 0.403, at 3 and 1.875


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"choices": {"x": {"ok": {}, "bad": {"places": {"z": place("a", "c")}}}}}, 'with x=bad: place "z" feeds "c"'),
        ({"choices": {f"c{i}": {"a": {}, "b": {}} for i in range(40)}}, "past the limit of 1,000"),
        ({"choices": {"x": {"a": {"transition": {}}}}}, 'Did you mean "transitions"'),
    ],
)
def test_bad_choices_are_refused(change, message):
    with pytest.raises(jaxteg.InputError, match=message):
        jaxteg.load(SPEC | change)


@pytest.fixture(scope="module")
def client():
    with connect(2, None) as client:
        yield client


def answers(model, **cluster):
    simulated = jaxteg.simulate(model, model.designs()[:8], rtol=0.02, **cluster)["cycle_time"].mean
    methods = {
        "ordinal": {"cycles": 1500},
        "sequential": {"tolerance": 0.02},
        "genetic": {"blocks": 2, "population": 6, "generations": 2, "tolerance": 0.02},
    }
    results = [
        optimizers.optimize(model, method, rtol=0.1, **settings, **cluster) for method, settings in methods.items()
    ]
    return simulated.round(4).tolist(), [(result.design, result.firings) for result in results]


def test_a_cluster_gives_the_same_answers_and_outlives_a_killed_worker(client, tmp_path):
    (tmp_path / "times.csv").write_text("t\n0.5\n1\n1.5\n")
    spec = SPEC | {"transitions": SPEC["transitions"] | {"a": f"empirical('{tmp_path / 'times.csv'}')"}}
    spec["choices"] = {"layout": {key: SPEC["choices"]["layout"][key] for key in ("short", "long")}}
    model = jaxteg.load(spec)
    (tmp_path / "times.csv").unlink()  # workers get the data with the model
    expected, victims = answers(model), list(client.run(os.getpid).values())[:1]

    def kill_one(firings, share):
        if victims and firings > 1e5:
            os.kill(victims.pop(), signal.SIGKILL)

    assert answers(model, client=client, progress=kill_one) == expected and not victims
    client.wait_for_workers(2)
    client.cluster.scale(1)
    while len(client.nthreads()) > 1:
        pass
    assert answers(model, client=client) == expected
    assert all(address.startswith("tcp://127.0.0.1:") for address in client.nthreads())


def test_a_worker_of_another_version_is_refused(client):
    client.run(lambda: setattr(__import__("jaxteg"), "__version__", "0.0.1"))
    with pytest.raises(jaxteg.InputError, match=r"has jaxteg version 0\.0\.1"):
        jaxteg.simulate(ring([1]), client=client)


def test_no_scheduler_and_no_dask_each_say_what_to_do(monkeypatch):
    monkeypatch.setattr("jaxteg.runtime.cluster._CONNECT_SECONDS", 1)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with (
            pytest.raises(jaxteg.InputError, match="no Dask scheduler answers"),
            connect(None, f"tcp://127.0.0.1:{reserved.getsockname()[1]}"),
        ):
            pass
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(jaxteg.InputError, match="extra `cluster`"), connect(1, None):
        pass
