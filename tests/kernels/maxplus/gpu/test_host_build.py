"""The fused kernel's own source, built for the host."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxteg
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.interface import RunOptions
from jaxteg.kernels.maxplus.gpu import processors
from jaxteg.model.space.batch import model_and_designs
from scripts.references.conflict_free import PLAIN_DELAYS
from scripts.references.host_build import compared, random_setup, sanitising_environment
from tests.kernels.random.test_draws import CONTINUOUS, DISCRETE, OTHERS
from tests.nets import draws_of, kanban, place, plain_recursion, queue, random_event_graph

ROOT = Path(jaxteg.__file__).parents[1]
SHORT = {"cycles": 300, "warmup": 17, "replications": 12}


def assert_as_on_the_cpu(model, designs=None, schedule="fused", **settings):
    actual, expected = (
        jaxteg.simulate(model, designs, schedule=name, **SHORT | settings) for name in (schedule, "table")
    )
    assert actual.engine == "maxplus" and actual.cycles.tolist() == expected.cycles.tolist()
    for name, value in expected.measures.items():
        assert actual[name].mean == pytest.approx(value.mean, rel=1e-4, abs=1e-6), name


@pytest.mark.parametrize("seed", range(8))
def test_random_nets_and_lines_equal_the_cpu_kernels(seed):
    designs, differing = compared(random_setup(seed, PLAIN_DELAYS))
    assert designs and not differing


@pytest.mark.parametrize("kernel", ["unrolled", "table"])
def test_designs_with_different_firing_orders_equal_the_plain_recursion(kernel):
    spec, markings = random_event_graph(np.random.default_rng(3), 5)
    model = jaxteg.load(spec)
    run = {"cycles": 40, "warmup": 0, "replications": 3}
    actual = jaxteg.simulate(model, markings, schedule=f"{kernel}+fused", **run)["cycle_time"].mean
    ends = [plain_recursion(spec, marking, draws_of(model, 40, 3))[1][model.output] for marking in markings]
    assert actual == pytest.approx([times[-1].mean() / 40 for times in ends], rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*cutting the normal delay")
def test_every_delay_is_drawn_as_on_the_cpu():
    delays = [*CONTINUOUS, *DISCRETE, *OTHERS, f"trace({[3, 1, 2] * 30})"]
    names = [f"t{index}" for index in range(len(delays))]
    places = {f"p{i}": place(names[i - 1], name, int(i == 0)) for i, name in enumerate(names)}
    model = jaxteg.load({"transitions": dict(zip(names, delays, strict=True)), "places": places})
    assert_as_on_the_cpu(model, measures=[f"utilization({name})" for name in names], cycles=40, warmup=0)


@pytest.mark.parametrize("kernel", ["unrolled", "table"])
def test_percentiles_and_service_levels_of_designs_with_their_own_shapes(kernel):
    """Waits are whole numbers here. Otherwise their last bits would decide which one stands for its bin."""
    variables = {"c": {"min": 3, "max": 4}, "p": {"values": [0.3, 0.4, 0.5]}, "limit": {"values": [0.5, 2.5]}}
    model = queue(
        "discrete([0, 2], [0.5, 0.5])", {"delay": "geometric(p=p + 0.1)", "servers": "c"}, variables=variables
    )
    measures = "percentile(wait(queue), 92)", "within(wait(queue), limit)", "tokens(queue)"
    assert_as_on_the_cpu(model, model.designs(), f"{kernel}+fused", measures=measures)


def test_an_output_that_takes_a_batch_after_a_fork_makes_all_its_cycles():
    transitions = {"make": "exponential(mean=1)", "good": {"delay": 0, "weight": 4}, "scrap": 0, "pack": 0.5}
    places = {"made": place("make", ["good", "scrap"]), "tray": place("good", {"pack": 3})}
    assert_as_on_the_cpu(jaxteg.load({"transitions": transitions, "places": places, "output": "pack"}))


def test_the_warm_up_and_the_length_are_found_as_on_the_cpu():
    assert_as_on_the_cpu(kanban(), {"k2": [1, 6]}, cycles=None, warmup=None, rtol=0.003)


def test_long_runs_stay_precise_in_float32():
    model = queue("exponential(mean=1000)", "uniform(0.001, 0.002)")
    result = jaxteg.simulate(model, measures="utilization(serve)", schedule="fused", cycles=200_000, replications=2)
    assert result["utilization(serve)"].mean == pytest.approx(1.5e-6, rel=0.01)
    assert result["cycle_time"].mean == pytest.approx(1000, rel=0.01)


def test_a_narrowed_run_goes_on_under_another_schedule():
    model, designs = model_and_designs(kanban(), {"k2": [1, 3, 6]})
    kept, options = np.array([2, 0]), RunOptions(8, 100)
    fused, cpu = (make_simulator(model, schedule=name) for name in ("fused", "table"))
    for first, second in ((fused, cpu), (cpu, fused)):
        run, other = first.start(designs, options), second.start(designs[kept], options)
        run.advance([50])
        other.restore(run[kept].saved())
        actual, expected = (resumed.advance([50]).ratios["cycle_time"][0] for resumed in (other, run))
        assert actual == pytest.approx(expected[kept], rel=1e-5)


@pytest.mark.parametrize("kernel", ["unrolled", "table"])
def test_no_text_of_the_model_reaches_the_source(monkeypatch, kernel):
    sources, original = set(), processors.host_kernel
    monkeypatch.setattr(processors, "host_kernel", lambda source, name: sources.add(source) or original(source, name))
    station = {"delay": "exponential(mean=zebra_mean)", "buffer": "zebra_slots", "scrap": "5%"}
    spec = {
        "name": "zebra */",
        "constants": {"zebra_mean": 1.2345},
        "variables": {"zebra_slots": {"min": 1, "max": 2}},
        "line": {"stations": {'zebra"; }': {"delay": 1}, "zebra\\": station}},
    }
    jaxteg.simulate(jaxteg.load(spec), schedule=f"{kernel}+fused", **SHORT)
    assert sources and not any("zebra" in source or "2345" in source for source in sources)


@pytest.mark.parametrize(("compiler", "message"), [("no-such-compiler", "was not found"), ("false", "could not build")])
def test_without_a_working_compiler_the_message_says_what_to_do(monkeypatch, compiler, message):
    monkeypatch.setenv("CXX", compiler)
    with pytest.raises(jaxteg.InputError, match=f"{message}.*or leave the schedule out"):
        jaxteg.simulate(kanban(), schedule="fused", **SHORT)


SANITISED = """
import sys
from unittest import mock
from jaxteg.kernels.maxplus.gpu import task
from scripts.references.host_build import compared, random_setup
for seed in (0, 3, 6, 7):
    assert compared(random_setup(seed), with_cpu=False)[0]
print("clean", flush=True)
with mock.patch.object(task, "ring_rows", lambda schedule, size: 1 + int(size.sum())):  # a row past the buffer
    compared(random_setup(7), with_cpu=False)
"""


def test_the_sanitisers_find_nothing_until_a_fault_is_planted():
    command = [sys.executable, "-c", SANITISED]
    ran = subprocess.run(command, env=sanitising_environment(), cwd=ROOT, capture_output=True, text=True, check=False)
    assert ran.stdout == "clean\n", ran.stderr
    assert "heap-buffer-overflow" in ran.stderr
