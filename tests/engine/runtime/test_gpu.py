"""All of the GPU path, on a stand-in for the driver. NVIDIA's real compilers make the code."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import jaxteg
import optimizers
from jaxteg.engine import checkup
from jaxteg.engine.events import placement as event_placement
from jaxteg.engine.maxplus import placement
from jaxteg.engine.maxplus.slab_task import SlabTask
from jaxteg.engine.runtime import cluster, first_run
from scripts import study_gpu
from scripts.yardsticks import stand_in_card
from scripts.yardsticks.nets import kanban_line
from scripts.yardsticks.stand_in_card import A100, H100, LAUNCH_FAILED, OUT_OF_MEMORY, SUCCESS, plugged_in
from tests.nets import kanban

SHORT = {"cycles": 300, "warmup": 20, "replications": 16}
DESIGNS = {"k2": [1, 2, 4, 6], "k3": [1, 5, 2, 3]}


@pytest.fixture(autouse=True)
def no_real_driver():
    if sys.version_info >= (3, 15):
        pytest.skip("numba-cuda, which brings NVIDIA's compilers, has no build for this Python")
    if not stand_in_card.can_stand_in():
        pytest.skip("this machine has a real driver; `jaxteg doctor` checks its cards")


def example(name):
    return jaxteg.load(jaxteg.example(name))


def answers(model=None, designs=DESIGNS, **settings):
    found = jaxteg.simulate(model or kanban(), designs, **SHORT | settings)
    return np.array([value.mean for value in found.measures.values()])


def as_on_the_cpu(**settings):
    return pytest.approx(answers(device="cpu", **settings), rel=1e-4)


@pytest.mark.parametrize("card", [A100, H100], ids=lambda card: card.name)
def test_twenty_stages_take_few_launches_and_spill_nothing(card):
    run = partial(
        jaxteg.simulate, kanban_line(20).model(), cycles=1000, warmup=0, replications=256, schedule="unrolled"
    )
    counts = study_gpu.counted(run, card)
    assert counts.form == "written out, float32" and 0 < counts.registers <= 255 and counts.shared_bytes
    assert 0 < counts.launches <= study_gpu.MOST_LAUNCHES
    assert (counts.waits_in_blocks, counts.spilled_bytes, counts.padding) == (0, 0, 0)


@pytest.mark.parametrize("name", ["machining", "unreliable_line"])
def test_examples_with_failures_compile_and_take_few_launches(name):
    counts = study_gpu.counted(partial(jaxteg.simulate, example(name), cycles=4000, warmup=400), H100)
    assert 0 < counts.launches <= study_gpu.MOST_LAUNCHES and not counts.waits_in_blocks + counts.spilled_bytes


@pytest.mark.parametrize("engine", ["maxplus", "event"])
def test_designs_are_shared_out_over_the_cards(engine):
    with plugged_in(count=2) as cards:
        answers(device="gpu", engine=engine, cycles=1)  # with the check of each card
        assert {call.card for call in cards.launches} == {0, 1}
        cards.calls.clear()
        found = answers(device="gpu", engine=engine, replications=32)
    assert {call.threads for call in cards.launches if call.what in ("advance", "events")} == {64}
    assert found == as_on_the_cpu(engine=engine, replications=32) and not cards.allocated


def test_a_batch_is_sized_to_the_card_and_not_for_a_cpu():
    model = kanban_line(4).model()
    designs = {name: 1 + np.arange(40_000) % (3 + index) for index, name in enumerate(model.variables)}
    with plugged_in() as card, study_gpu.unchecked(card):
        jaxteg.simulate(model, designs, cycles=8, warmup=0, replications=16, device="gpu")
    assert [call.threads for call in card.launches if call.what == "advance"][-1] == 40_000 * 16


@pytest.mark.parametrize("engine", ["maxplus", "event"])
def test_auto_keeps_small_work_on_the_cpu(engine):
    with plugged_in() as card:
        answers(engine=engine)
        optimizers.optimize(kanban(), "ordinal", engine=engine, rtol=0.1)
    assert not card.calls


@pytest.mark.parametrize(("engine", "module"), [("maxplus", placement), ("event", event_placement)])
def test_auto_moves_wide_work_to_the_card_and_cpu_never_does(monkeypatch, engine, module):
    monkeypatch.setattr(module, "_LEAST_LANES", 4)
    monkeypatch.setattr(module, "_START_SECONDS", 1e-9)
    monkeypatch.setenv("JAXTEG_THREADS", "2")
    with plugged_in() as card:
        expected = as_on_the_cpu(engine=engine)
        assert not card.calls
        assert answers(engine=engine) == expected and card.launches


def failing_after(launches, status):
    """So that the check passes, and a later launch fails."""
    count = iter(range(launches))
    return lambda call: SUCCESS if next(count, None) is not None else status


def spoil(content):
    """What reads as a double of ordinary size grows by 1%."""
    doubles = content[: len(content) // 8 * 8].view(float)
    with np.errstate(all="ignore"):
        doubles[(doubles > 1e-9) & (doubles < 1e30)] *= 1.01


FAULTS = {
    "at once": ({"launch_status": lambda call: LAUNCH_FAILED}, "failed: cuLaunchKernel gave CUDA_ERROR_LAUNCH_FAILED"),
    "wrong numbers": ({"spoil": spoil}, "gave wrong numbers: its .* differ from the CPU's"),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("engine", "kernel", "instead"), [("maxplus", "fused", "XLA's wide kernel"), ("event", "event", "the CPU")]
)
def test_a_faulty_kernel_is_left_with_one_warning(engine, kernel, instead, fault):
    hooks, cause = FAULTS[fault]
    with plugged_in() as card:
        vars(card).update(hooks)
        with pytest.warns(jaxteg.JaxtegWarning, match=f"the {kernel} kernel {cause}.*So {instead} does") as caught:
            first = answers(device="gpu", engine=engine)
        card.calls.clear()
        second = answers(device="gpu", engine=engine)
    assert len(caught) == 1 and not card.calls and not card.allocated
    assert first == as_on_the_cpu(engine=engine) and second == pytest.approx(first)


@pytest.mark.parametrize("engine", ["maxplus", "event"])
def test_a_failure_in_the_middle_of_a_run_loses_nothing(engine):
    settings = {"engine": engine, "warmup": None}  # so the run is continued several times
    with plugged_in() as card:
        answers(device="gpu", **settings)
        card.launch_status = failing_after(len(card.launches) - 1, OUT_OF_MEMORY)
        first_run._passed.clear()
        with pytest.warns(jaxteg.JaxtegWarning, match="CUDA_ERROR_OUT_OF_MEMORY"):
            found = answers(device="gpu", **settings)
    assert found == as_on_the_cpu(**settings)


@pytest.mark.parametrize("fault", ["failed", "gave wrong numbers"])
def test_when_xlas_kernel_is_faulty_too_the_cpu_does_the_work(monkeypatch, fault):
    original = SlabTask.run

    def faulty(task, check):
        if task.schedule.lanes.wide and fault == "failed":
            raise RuntimeError("RESOURCE_EXHAUSTED")
        original(task, check)
        task.readings.clocks[...] *= 1.01 if task.schedule.lanes.wide else 1

    monkeypatch.setattr(SlabTask, "run", faulty)
    with plugged_in() as card, pytest.warns(jaxteg.JaxtegWarning) as caught:
        card.launch_status = lambda call: LAUNCH_FAILED
        found = answers(device="gpu")
    assert len(caught) == 2 and f"XLA's wide kernel {fault}" in str(caught[1].message)
    assert found == as_on_the_cpu()


def test_a_numpy_that_numba_cuda_cannot_use_is_named(monkeypatch):
    expected = as_on_the_cpu(engine="event")
    monkeypatch.setattr(np, "__version__", "2.5.1")
    with plugged_in(), pytest.warns(jaxteg.JaxtegWarning, match="needs a NumPy before 2.5.*extra `cuda`"):
        assert answers(device="gpu", engine="event") == expected


def test_the_command_warns_in_one_line_and_its_json_stays_whole(run):
    with plugged_in() as card:
        card.spoil = spoil
        code, out, err = run("simulate", jaxteg.example("clinic"), "--device", "gpu", "--cycles", "50", "--json")
    assert code == 0 and json.loads(out) and err.count("on the GPU the event kernel gave wrong numbers") == 1


@pytest.mark.filterwarnings("ignore:.*biased:jaxteg.JaxtegWarning")
@pytest.mark.parametrize("name", ["clinic", "help_line", "gearbox", "fms"])
def test_the_code_for_the_card_takes_the_event_examples_where_the_cpu_does(name):
    settings = {"model": example(name), "designs": None, "replications": 3, "cycles": 100}
    with plugged_in() as card:
        found = answers(device="gpu", **settings)
    assert card.launches and np.array_equal(found, answers(device="cpu", **settings), equal_nan=True)


def test_the_event_kernel_compiles_to_ptx_and_keeps_its_state_on_the_card():
    with plugged_in() as card:
        answers(device="gpu", engine="event", cycles=1)
        counts = []
        for cycles in (10_000, 40_000):
            card.calls.clear()
            with mock.patch.object(card, "cuMemAlloc", wraps=card.cuMemAlloc) as allocations:
                answers(designs=None, device="gpu", engine="event", cycles=cycles, warmup=0, replications=2)
            counts.append((len(card.launches), allocations.call_count))
    assert counts[1][0] > 1.5 * counts[0][0] and counts[1][1] == counts[0][1] > 0
    assert ".target sm_80" in card.launches[0].built.source and not study_gpu.Usage.of(card.launches[0]).spilled_bytes


IN_THE_SIMULATOR = """
import numpy as np, jaxteg
from scripts.yardsticks.simulated_card import simulated_card
for name in ("clinic", "help_line", "gearbox", "unreliable_line"):
    model, run = jaxteg.load(jaxteg.example(name)), {"cycles": 12, "warmup": 0, "replications": 2, "engine": "event"}
    expected = jaxteg.simulate(model, device="cpu", **run)
    with simulated_card() as card:
        found = jaxteg.simulate(model, device="gpu", **run)
    assert card.launches and found.warnings == expected.warnings
    for measure, value in expected.measures.items():
        np.testing.assert_allclose(found[measure].mean, value.mean, 1e-5, 1e-9, err_msg=f"{name}: {measure}")
"""


def test_the_event_kernel_in_numbas_cuda_simulator_equals_the_cpu():
    settings = {"env": os.environ | {"NUMBA_ENABLE_CUDASIM": "1"}, "cwd": Path(jaxteg.__file__).parents[1]}
    subprocess.run([sys.executable, "-W", "ignore", "-c", IN_THE_SIMULATOR], check=True, **settings)


@pytest.fixture
def quick_routes(monkeypatch):
    routes = checkup.routes
    monkeypatch.setattr(checkup, "routes", lambda: [own._replace(designs=2, cycles=400) for own in routes()])


@pytest.mark.usefixtures("quick_routes")
def test_doctor_checks_each_path_and_names_the_one_that_fails(run):
    with plugged_in() as card:
        card.launch_status = lambda call: LAUNCH_FAILED if call.what == "events" else SUCCESS
        code, out, err = run("doctor")
    assert "Stand-in A100, sm_80, 80 GiB" in out and "for CUDA 12.9" in out
    kernels = out.partition("Kernels")[2].splitlines()[1:]
    assert ["ok" in line.split() for line in kernels] == [True] * 7 + [False] and "LAUNCH_FAILED" in kernels[-1]
    assert code == 1 and "1 of the kernels failed" in err


@pytest.mark.usefixtures("quick_routes")
def test_doctor_without_a_card_says_why_and_names_no_file(run):
    code, out, _ = run("doctor")
    assert code == 0 and out.split().count("ok") == 5 and out.count("skipped") == 4
    assert "jaxlib" in out and str(Path.home()) not in out and sys.prefix not in out


@pytest.mark.usefixtures("quick_routes")
def test_doctor_notices_a_wrong_answer(run, monkeypatch):
    loop = checkup._loop()
    monkeypatch.setattr(checkup, "_loop", lambda: loop)
    monkeypatch.setattr(checkup, "_STATIONS", 5)
    code, out, _ = run("doctor")
    assert code == 1 and out.count("FAILED   a throughput of") == 5


@pytest.mark.parametrize(
    ("workers", "visible", "expected"),
    [(2, None, ["0,2", "1,3"]), (4, "7,5,3,1", ["7", "5", "3", "1"]), (5, None, ["0", "1", "2", "3", "0"])],
)
def test_each_local_worker_gets_its_own_cards(monkeypatch, workers, visible, expected):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible or "")
    with plugged_in(count=4):
        found, on_cpu = (cluster.worker_environments(workers, device) for device in ("auto", "cpu"))
    assert [own["CUDA_VISIBLE_DEVICES"] for own in found] == expected
    assert ["XLA_PYTHON_CLIENT_MEM_FRACTION" in own for own in found] == [expected.count(one) > 1 for one in expected]
    assert all(own["JAX_PLATFORMS"] == "cpu" for own in on_cpu)
