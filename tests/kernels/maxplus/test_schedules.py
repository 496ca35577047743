import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxteg
from jaxteg.kernels.maxplus.cpu import native
from jaxteg.kernels.maxplus.execution import executor, kernels, packing, slab_task
from jaxteg.runtime import compilation
from jaxteg.studies.estimation import estimator
from tests.nets import flow_line, kanban

SETTINGS = {"measures": ["wait(queue2)", "utilization(station2)"], "cycles": 300, "warmup": 17, "replications": 12}


def answers(**settings):
    model = flow_line(R=6, B=8)
    result = jaxteg.simulate(model, model.designs(), **SETTINGS | settings)
    return np.array([(value.mean, value.high) for value in result.measures.values()])


@pytest.fixture(scope="module")
def expected():
    return answers(schedule="unrolled+replications")


@pytest.fixture
def used(monkeypatch):
    """The schedule and the kernel of each task."""
    actual = []

    def spy(batch, schedule, *args):
        actual.append((schedule, kernels.kernel_for(batch, schedule, *args)))
        return actual[-1][1]

    monkeypatch.setattr(slab_task, "kernel_for", spy)
    return actual


@pytest.mark.parametrize("kernel", ["unrolled", "table"])
@pytest.mark.parametrize("layout", ["replications", "timings", "markings"])
def test_every_schedule_gives_the_same_answers(expected, used, kernel, layout):
    assert answers(schedule=f"{kernel}+{layout}") == pytest.approx(expected, rel=1e-4, abs=1e-7)
    assert {str(schedule) for schedule, _ in used} == {f"{kernel}+{layout}"}


@pytest.mark.parametrize("register_bytes", [16, 64])
@pytest.mark.parametrize("replications", [1, 2, 3, 8, 20, 70])
def test_native_code_equals_the_table_kernel_for_any_width_of_registers(monkeypatch, register_bytes, replications):
    monkeypatch.setattr(native, "register_bytes", lambda: register_bytes)
    actual = answers(schedule="unrolled", replications=replications)
    assert actual[:, 0] == pytest.approx(of_the_table_kernel(replications)[:, 0], rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("layout", ["timings", "markings"])
@pytest.mark.parametrize("replications", [1, 3, 8])
def test_the_table_kernel_takes_designs_side_by_side(layout, replications):
    means = answers(schedule=f"table+{layout}", replications=replications)[:, 0]
    assert means == pytest.approx(of_the_table_kernel(replications)[:, 0], rel=1e-4, abs=1e-7)


@functools.cache
def of_the_table_kernel(replications):
    return answers(schedule="table+replications", replications=replications)


@pytest.mark.parametrize("layout", ["timings", "markings"])
def test_runs_continue_alike_under_every_layout(layout):
    settings = {"cycles": 256, "warmup": None, "measures": ()}
    assert answers(schedule=layout, **settings) == pytest.approx(answers(schedule="replications", **settings), rel=1e-4)


def test_chunk_sizes_and_threads_change_nothing(expected, monkeypatch):
    monkeypatch.setattr(estimator, "_BATCH_DESIGNS", 23)
    monkeypatch.setattr(packing, "_BUFFER_BYTES", 2**12)
    monkeypatch.setattr(packing, "_SLAB_BYTES", 2**14)
    monkeypatch.setattr(executor, "_WORTH_SPLITTING", 1)
    monkeypatch.setenv("JAXTEG_THREADS", "3")
    assert answers(schedule="replications") == pytest.approx(expected, rel=1e-4, abs=1e-7)


def test_without_the_tuning_the_answers_are_the_same(expected, monkeypatch):
    monkeypatch.setattr(compilation, "tuning_works", lambda: False)
    with pytest.warns(jaxteg.JaxtegWarning, match="compiler option"):
        assert answers(schedule="table") == pytest.approx(expected, rel=1e-4, abs=1e-7)


SEVERAL_DEVICES = """
import sys, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
from jaxteg.kernels.maxplus.execution import executor
from jaxteg.runtime import devices
from tests.kernels.maxplus.test_schedules import answers
executor._WORTH_SPLITTING = executor._WORTH_DRAWING = 0.01
names, used, on_device = ("replications", "table+markings"), set(), devices.on_device
devices.on_device = lambda device: used.add(device) or on_device(device)
np.save(sys.argv[1], [answers(schedule=name, measures=(), cycles=32, warmup=16) for name in names])
assert len(used) > 1
assert not jax.config.jax_enable_x64
"""


def test_several_devices_give_the_same_answers(tmp_path):
    subprocess.run(
        [sys.executable, "-c", SEVERAL_DEVICES, tmp_path / "found.npy"],
        check=True,
        cwd=jaxteg.__path__[0] + os.sep + "..",
    )
    for actual in np.load(tmp_path / "found.npy"):
        assert actual == pytest.approx(answers(schedule="replications", measures=(), cycles=32, warmup=16), rel=1e-4)


@pytest.mark.parametrize(("name", "kernel"), [("wide", "unrolled"), ("gpu", "unrolled"), ("table+gpu", "table")])
def test_the_released_names_of_a_gpu_layout_force_none_on_the_cpu(expected, used, name, kernel):
    assert answers(schedule=name, device="cpu") == pytest.approx(expected, rel=1e-4, abs=1e-7)
    assert {str(schedule).partition("+")[0] for schedule, _ in used} == {kernel}


def test_designs_cycles_and_eliminations_do_not_recompile(used):
    import optimizers

    model = kanban()
    for count, cycles, replications in ((36, 1000, 128), (5, 77, 100), (1, 3000, 300)):
        jaxteg.simulate(model, model.designs()[:count], cycles=cycles, warmup=3, replications=replications)
    jaxteg.simulate(model, {"k2": [30, 200]}, cycles=10, warmup=0)
    assert len({kernel.code for _, kernel in used}) == 1
    assert len(optimizers.optimize(model, "ordinal").history) > 1
    assert len({kernel.code for _, kernel in used}) == 3  # for the search, and for the paired runs after it


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_asking_for_a_missing_gpu_says_how_to_get_one():
    with pytest.raises(jaxteg.InputError, match=r"pip install .*cuda"):
        jaxteg.simulate(kanban(), device="gpu")
