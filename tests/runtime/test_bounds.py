"""The property tests again, in the mode in which compiled loops check every index."""

import os
import subprocess
import sys

import pytest

from tests.manual import ROOT

PROPERTIES = [
    "events/test_kernel.py",
    "exact/test_exact.py::test_the_exact_engine_a_plain_chain_and_the_event_kernel_agree",
    "exact/test_exact.py::test_the_lead_time_of_a_fork_and_join_is_the_mean_of_a_maximum",
    "../model/templates/test_line_routes.py::test_random_shops_agree_with_simpy_and_obey_littles_law",
    "maxplus/test_maxplus.py::test_the_table_kernel_equals_a_plain_recursion",
    "maxplus/test_maxplus.py::test_the_unrolled_kernel_equals_a_plain_recursion",
    "maxplus/test_forms.py::test_random_nets_equal_the_event_kernel_path_by_path[batches and scrap]",
    "maxplus/adjoint/test_slopes.py::test_the_sweep_gives_what_autodiff_gives_through_the_step_on_the_same_draws[0]",
]
SIMULATE = "import jaxteg; jaxteg.simulate(jaxteg.load(jaxteg.example('kanban')), cycles=50, warmup=0, engine='{}')"
SHORT_RINGS = """
from jaxteg.kernels.maxplus.execution import slab_task
zeros = slab_task.aligned_zeros
slab_task.aligned_zeros = lambda shape, element: zeros((shape[0], shape[1] - 1, shape[2]), element)
"""
SHORT_DRAWS = """
from jaxteg.kernels.events import simulator
with_space = simulator.with_working_space
simulator.with_working_space = lambda draws: (spacious := with_space(draws))._replace(bits=spacious.bits[:-1])
"""


def checked(*arguments):
    environment = os.environ | {"JAXTEG_CHECK_BOUNDS": "1"}
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True)


def test_no_kernel_leaves_its_arrays_on_random_nets():
    done = checked("-m", "pytest", "-q", "--capture=no", *(f"tests/kernels/{name}" for name in PROPERTIES))
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("fault", "engine", "message"),
    [(SHORT_RINGS, "maxplus", "outside its arrays"), (SHORT_DRAWS, "event", "index out of bounds in")],
    ids=["the generated step", "a compiled loop"],
)
def test_an_array_that_is_one_row_short_is_caught(fault, engine, message):
    done = checked("-c", fault + SIMULATE.format(engine))
    assert done.returncode and message in done.stderr
