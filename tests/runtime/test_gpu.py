"""All of the GPU path. NVIDIA's real compiler makes the code, and a stand-in for the driver injects faults.

The tests that take `card` run on a real one if there is one, and fail if any of their work falls back to the CPU.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import jaxteg
import optimizers
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.maxplus.adjoint.slopes import Lengths, Relaxation, sweep_once
from jaxteg.kernels.maxplus.execution import placement
from jaxteg.kernels.maxplus.traced.traced_run import RunLength
from jaxteg.runtime import callbacks, cluster, devices
from jaxteg.runtime.gpu import cuda, first_run
from jaxteg.studies import checkup
from jaxteg.studies.jax_function import pure
from scripts import check_gpu
from scripts.references import stand_in_card
from scripts.references.conflict_free import PLAIN_DELAYS
from scripts.references.host_build import compared, random_setup
from scripts.references.nets import kanban_line
from scripts.references.stand_in_card import A100, H100, LAUNCH_FAILED, OUT_OF_MEMORY, SUCCESS
from scripts.studies import gpu
from tests.nets import kanban, ring

pytest.importorskip("cuda.bindings")

SHORT = {"cycles": 300, "warmup": 20, "replications": 16}
DESIGNS = {"k2": [1, 2, 4, 6], "k3": [1, 5, 2, 3]}


def require_stand_in():
    if not stand_in_card.can_stand_in():
        pytest.skip("a real driver cannot be made to count or to fail")


def plugged_in(*model, **count):
    require_stand_in()
    return stand_in_card.plugged_in(*model, **count)


def example(name):
    return jaxteg.load(jaxteg.example(name))


def answers(model=None, designs=DESIGNS, **settings):
    result = jaxteg.simulate(model or kanban(), designs, **SHORT | settings)
    return np.array([value.mean for value in result.measures.values()])


def as_on_the_cpu(**settings):
    return pytest.approx(answers(device="cpu", **settings), rel=1e-4)


@pytest.mark.parametrize("card", [A100, H100], ids=lambda card: card.name)
def test_twenty_stages_take_few_launches_and_spill_nothing(card):
    require_stand_in()
    run = partial(
        jaxteg.simulate, kanban_line(20).model(), cycles=1000, warmup=0, replications=256, schedule="unrolled"
    )
    counts = gpu.counted(run, card)
    assert counts.form == "written out, float32" and 0 < counts.registers <= 255 and counts.shared_bytes
    assert 0 < counts.launches <= gpu.MOST_LAUNCHES
    assert (counts.waits_in_blocks, counts.spilled_bytes, counts.padding) == (0, 0, 0)


@pytest.mark.parametrize("name", ["machining", "unreliable_line"])
def test_examples_with_failures_compile_and_take_few_launches(name):
    require_stand_in()
    counts = gpu.counted(partial(jaxteg.simulate, example(name), cycles=4000, warmup=400), H100)
    assert 0 < counts.launches <= gpu.MOST_LAUNCHES and not counts.waits_in_blocks + counts.spilled_bytes


@pytest.mark.usefixtures("card")
@pytest.mark.parametrize("seed", [1, 7])
def test_a_card_agrees_with_the_cpu_on_random_nets(seed):
    designs, differing = compared(random_setup(seed, PLAIN_DELAYS), device="gpu")
    assert designs and not differing


SCRAP_AND_BATCH = {"a": {"delay": "lognormal(mean=1, sd=3)", "scrap": 0.1}, "b": {"delay": 1, "batch": 2, "buffer": 3}}


@pytest.mark.usefixtures("card")
@pytest.mark.parametrize("warmup", [0, 21, None])
@pytest.mark.parametrize("keys", [None, {"line": {"stations": SCRAP_AND_BATCH}}], ids=["kanban", "skewed"])
def test_results_that_the_card_reduces_have_the_cpus_intervals(keys, warmup, monkeypatch):
    monkeypatch.setattr("jaxteg.studies.simulate.batches.overview", lambda *_: {})  # as in a large batch
    model, designs = (jaxteg.load(keys), None) if keys else (kanban(), DESIGNS)
    run = partial(jaxteg.simulate, model, designs, cycles=51, warmup=warmup, replications=100)
    with mock.patch.object(cuda.Card, "read", autospec=True, side_effect=cuda.Card.read) as read:
        actual, expected = run(device="gpu"), run(device="cpu")
    assert read.call_args.args[2].shape[1:] == (3,)
    for end in ("mean", "low", "high"):
        assert getattr(actual["cycle_time"], end) == pytest.approx(getattr(expected["cycle_time"], end), rel=1e-4)
    assert (actual.replications.tolist(), actual.cycles.tolist()) == (
        [100] * len(actual.designs),
        [51] * len(actual.designs),
    )


@pytest.mark.usefixtures("card")
def test_the_sweep_gives_the_cpus_slopes_also_from_a_tape_that_is_made_again(monkeypatch):
    monkeypatch.setattr("jaxteg.kernels.maxplus.adjoint.fused._TAPE_BYTES", 1)
    assert "agree" in check_gpu.token_sweep()


@pytest.mark.usefixtures("card")
def test_a_long_sweep_is_shared_among_more_replications_and_gives_the_closed_form():
    """With n pallets between two exponential machines the cycle time is 1 + 1 / n."""
    model = ring(["exponential(mean=1)"] * 2, variables={"n": {"min": 1, "max": 9}})
    design = model.space.from_points([[3]])
    sweeper = Relaxation(make_simulator(model, device="gpu").setup).near(design, ["n"])
    actual = [
        sweep_once(sweeper, 0, np.array([n]), Lengths(100, 8192), 32)["cycle_time"] for n in (3.1, 3.3, 3.5, 3.7, 3.9)
    ]
    assert actual[0].shape == (1, 256) and np.mean(actual) == pytest.approx(1 / 4 - 1 / 3, rel=0.05)


def test_the_pure_function_works_on_the_stream_that_xla_gives_it():
    """JAX cannot run on the stand-in, so this calls what XLA would, with buffers like its own."""
    with plugged_in(count=2) as driver:
        second, runs = cuda.cards()[1], pure._Runs(kanban(), "cycle_time", RunLength(**SHORT), None)

        def buffer(array):
            second.write(address := second.allocate(array.nbytes), array)
            second.wait()
            interface = {"__cuda_array_interface__": {"data": (address, False)}, "__dlpack_device__": lambda: (2, 1)}
            return SimpleNamespace(shape=array.shape, dtype=array.dtype, **interface)

        arrays = *np.zeros((2, 1), np.uint32), np.zeros(1, bool), *np.array(list(DESIGNS.values()), np.float32)
        out, *arguments = map(buffer, (actual := np.zeros((4, 1), np.float32), *arrays))
        driver.calls.clear()
        function = partial(runs.values_and_slopes, list(DESIGNS), ())
        callbacks.on_buffers(function, SimpleNamespace(stream=77), out, *arguments)
        assert driver.launches and {(call.card, call.stream) for call in driver.calls} == {(1, 77)}
        cuda.Card(**vars(second) | {"stream": 77}).read(out.__cuda_array_interface__["data"][0], actual)
    assert actual[:, 0] == pytest.approx(answers(device="cpu")[0], rel=1e-4)


def test_designs_are_shared_out_over_the_cards():
    with plugged_in(count=2) as cards:
        answers(device="gpu", cycles=1)  # with the check of each card
        assert {call.card for call in cards.launches} == {0, 1}
        cards.calls.clear()
        actual = answers(device="gpu", replications=32)
    assert {call.threads for call in cards.launches if call.what == "advance"} == {64}
    assert actual == as_on_the_cpu(replications=32) and not cards.allocated


def test_a_net_for_the_event_kernel_runs_on_the_cpu_and_says_so():
    with plugged_in() as card, pytest.warns(jaxteg.JaxtegWarning, match=r"no GPU form.*it ran on the CPU"):
        assert answers(device="gpu", engine="event") == as_on_the_cpu(engine="event") and not card.calls


def test_a_driver_without_the_compiler_is_no_gpu(monkeypatch):
    monkeypatch.setattr(cuda.bindings("nvrtc"), "nvrtcVersion", mock.Mock(side_effect=RuntimeError))
    monkeypatch.setattr(placement, "jax_gpus", tuple)
    with plugged_in(), pytest.raises(jaxteg.InputError, match=r"NVRTC is missing.*cuda13"):
        assert not devices.Hardware("gpu").gpu_lanes
        answers(device="gpu")


def test_a_batch_is_sized_to_the_card_and_not_for_a_cpu():
    model = kanban_line(4).model()
    designs = {name: 1 + np.arange(40_000) % (3 + index) for index, name in enumerate(model.variables)}
    with plugged_in() as card, gpu.unchecked(card):
        jaxteg.simulate(model, designs, cycles=8, warmup=0, replications=16, device="gpu")
    assert [call.threads for call in card.launches if call.what == "advance"][-1] == 40_000 * 16


def test_auto_keeps_small_work_on_the_cpu():
    with plugged_in() as card:
        answers()
        optimizers.optimize(kanban(), "ordinal", rtol=0.1)
    assert not card.calls


@pytest.mark.parametrize(
    ("cores", "designs", "cycles", "takes_card"),
    [
        (2, 2048, 1000, True),
        (16, 2048, 20_000, True),
        (16, 2048, 20, False),
        (256, 2048, 1000, False),
        (16, 2, 10**6, False),
    ],
)
def test_auto_takes_a_card_only_where_it_should_beat_all_cores(monkeypatch, cores, designs, cycles, takes_card):
    monkeypatch.setattr(devices, "_START_SECONDS", 1e-9)
    monkeypatch.setenv("JAXTEG_THREADS", str(cores))
    monkeypatch.setattr(placement, "execute", mock.Mock(side_effect=KeyboardInterrupt))
    net = kanban_line(4)
    with plugged_in() as card, gpu.unchecked(card), pytest.raises(KeyboardInterrupt):
        jaxteg.simulate(net.model(), net.columns(net.tokens(designs)), cycles=cycles, warmup=0, replications=256)
    assert placement.execute.call_args.args[1].is_fused == takes_card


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
    "a crash": ({"launch_status": lambda call: LAUNCH_FAILED}, "failed: cu.* gave CUDA_ERROR_LAUNCH_FAILED"),
    "wrong numbers": ({"spoil": spoil}, "gave wrong numbers: its .* differ from the CPU's"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_kernel_is_left_with_one_warning(fault):
    hooks, cause = FAULTS[fault]
    with plugged_in() as card:
        vars(card).update(hooks)
        with pytest.warns(jaxteg.JaxtegWarning, match=f"the fused kernel {cause}.*So the CPU does") as caught:
            first = answers(device="gpu")
        card.calls.clear()
        second = answers(device="gpu")
        assert not card.calls and cuda.cards()[0].has_faulted() == (fault == "a crash")
    assert len(caught) == 1 and first == as_on_the_cpu() and second == pytest.approx(first)


def test_a_failure_in_the_middle_of_a_run_loses_nothing():
    with plugged_in() as card:
        answers(device="gpu", warmup=None)  # so the run is continued several times
        card.launch_status = failing_after(len(card.launches) - 1, OUT_OF_MEMORY)
        first_run._passed.clear()
        with pytest.warns(jaxteg.JaxtegWarning, match="CUDA_ERROR_OUT_OF_MEMORY"):
            actual = answers(device="gpu", warmup=None)
    assert actual == as_on_the_cpu(warmup=None) and not card.allocated


@pytest.mark.usefixtures("card")
def test_the_released_schedule_wide_takes_the_card():
    assert answers(schedule="wide") == as_on_the_cpu()


def test_a_gpu_that_only_jax_reaches_leaves_the_work_to_the_cpu_and_says_so(monkeypatch):
    monkeypatch.setattr(devices, "cards", tuple)
    monkeypatch.setattr(placement, "jax_gpus", lambda: ("one",))
    with pytest.warns(jaxteg.JaxtegWarning, match="only JAX can reach the GPU, so it ran on the CPU"):
        assert answers(device="gpu") == as_on_the_cpu()


def test_the_command_warns_in_one_line_and_its_json_stays_whole(run):
    with plugged_in() as card:
        card.spoil = spoil
        code, out, err = run("simulate", jaxteg.example("kanban"), "--device", "gpu", "--cycles", "50", "--json")
    assert code == 0 and json.loads(out) and err.count("on the GPU the fused kernel gave wrong numbers") == 1


@pytest.mark.parametrize("fault", FAULTS)
def test_the_check_of_a_card_fails_on_any_fault(fault, monkeypatch, capsys):
    monkeypatch.setattr(check_gpu, "RANDOM_NETS", 1)
    monkeypatch.setattr(check_gpu, "CHECKS", {"The fused kernel": check_gpu.random_nets})
    with plugged_in() as card:
        vars(card).update(FAULTS[fault][0])
        assert check_gpu.main() == 1
    assert "FAILED: the fused kernel" in capsys.readouterr().out


ON_A_BARE_MACHINE = """
import sys
missing = "ruamel charset_normalizer highspy defusedxml openpyxl pygraphviz simpy dask distributed hypothesis"
sys.modules.update(dict.fromkeys(missing.split()))
from scripts import check_gpu
from scripts.references.stand_in_card import plugged_in
check_gpu.RANDOM_NETS, check_gpu.LONGEST_SECONDS = 4, 0
del check_gpu.CHECKS["The sweep"]  # another test has it
check_gpu.WORKLOADS = dict(list(check_gpu.WORKLOADS.items())[:1])
with plugged_in():
    sys.exit(check_gpu.main())
"""


def test_the_check_of_a_card_needs_no_library_of_a_file_format_or_a_solver():
    require_stand_in()
    settings = {"cwd": Path(jaxteg.__file__).parents[1], "env": os.environ | {"JAXTEG_CACHE": "off"}, "text": True}
    assert "All checks passed" in subprocess.check_output([sys.executable, "-c", ON_A_BARE_MACHINE], **settings)


@pytest.fixture
def quick_routes(monkeypatch):
    routes = checkup.routes
    monkeypatch.setattr(checkup, "routes", lambda: [route._replace(designs=2, cycles=400) for route in routes()])


@pytest.mark.usefixtures("quick_routes")
def test_doctor_checks_each_path_and_names_the_one_that_fails(run):
    with plugged_in() as card:
        card.launch_status = lambda call: LAUNCH_FAILED if "fire_entry" in call.built.source else SUCCESS
        code, out, err = run("doctor")
    assert "Stand-in A100, sm_80, 80 GiB" in out and "for CUDA 12.9" in out
    *sound, table = out.partition("Kernels")[2].splitlines()[1:]
    assert ["ok" in line.split() for line in sound] == [True] * 5 and "LAUNCH_FAILED" in table
    assert code == 1 and "1 of the kernels failed" in err


@pytest.mark.usefixtures("quick_routes")
def test_doctor_without_a_card_says_why_and_names_no_file(run):
    if cuda.cards():
        pytest.skip("this machine has a card")
    code, out, _ = run("doctor")
    assert code == 0 and out.split().count("ok") == 5 and out.count("skipped") == 2
    assert "jaxlib" in out and str(Path.home()) not in out and sys.prefix not in out


@pytest.mark.usefixtures("quick_routes")
def test_doctor_notices_a_wrong_answer(run, monkeypatch):
    loop = checkup._loop()
    monkeypatch.setattr(checkup, "_loop", lambda: loop)
    monkeypatch.setattr(checkup, "_STATIONS", 5)
    code, out, _ = run("doctor")
    assert code == 1 and out.count("FAILED   a throughput of") >= 5


@pytest.mark.parametrize(
    ("workers", "visible", "expected"),
    [(2, None, ["0,2", "1,3"]), (4, "7,5,3,1", ["7", "5", "3", "1"]), (5, None, ["0", "1", "2", "3", "0"])],
)
def test_each_local_worker_gets_its_own_cards(monkeypatch, workers, visible, expected):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible or "")
    with plugged_in(count=4):
        actual, on_cpu = (cluster.worker_environments(workers, device) for device in ("auto", "cpu"))
    assert [environment["CUDA_VISIBLE_DEVICES"] for environment in actual] == expected
    assert all(environment["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false" for environment in actual)
    assert all(environment["JAX_PLATFORMS"] == "cpu" for environment in on_cpu)
