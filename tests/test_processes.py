"""Models and results go to other processes and back."""

import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pytest

import jaxteg
from tests.manual import BLOCK, ROOT
from tests.test_cases import CASES

SHORT = {"cycles": 200, "warmup": 20, "replications": 4}
LINE = {
    "line": {"stations": {"saw": "exponential(mean=1)", "mill": {"delay": 0.8, "buffer": {"min": 0, "max": 2}}}},
    "maximize": "9 * throughput - buffer_mill",
}


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("name", ["kanban", "machining", "fms", "inventory", "help_line"])
def test_a_model_survives_pickling(name):
    model = jaxteg.load(jaxteg.example(name))
    copy = copied(model)
    assert (copy.fingerprint, copy.transitions) == (model.fingerprint, model.transitions)
    assert copy.with_values().count_designs() == copy.rebuild({}).count_designs() == model.count_designs()


@pytest.mark.parametrize(
    "question",
    [
        partial(jaxteg.simulate, **SHORT),
        partial(jaxteg.compare, designs={"buffer_mill": [0, 2]}, **SHORT),
        partial(jaxteg.sweep, over={"buffer_mill": [0, 2]}, **SHORT),
        partial(jaxteg.sensitivity, **SHORT),
        partial(jaxteg.optimize, rtol=0.05),
        partial(jaxteg.frontier, rtol=0.05),
        jaxteg.analyze,
        jaxteg.event_log,
    ],
)
def test_a_result_survives_pickling_also_after_it_has_been_drawn(question, tmp_path):
    result = question(jaxteg.load(LINE))
    result.plot()
    copy = copied(result)
    assert str(copy) == str(result) and copy.to_dict() == result.to_dict()
    copy.save(tmp_path / "result.csv")
    assert (tmp_path / "result.csv").stat().st_size


def test_a_deadlock_keeps_its_reason():
    result = jaxteg.simulate(jaxteg.load(CASES / "dead.yaml"))
    assert copied(result).reason(0) == result.reason(0) is not None


def test_the_manuals_pool_of_spawned_processes_runs(tmp_path):
    page = (ROOT / "docs" / "reference" / "python.md").read_text("utf-8")
    (tmp_path / "pool.py").write_text(next(body for _, title, body in BLOCK.findall(page) if title == "pool.py"))
    printed = subprocess.check_output([sys.executable, tmp_path / "pool.py"], text=True).strip()
    assert printed == "[0.5, 0.25]" and f"`{printed}`" in page


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_is_told_to_spawn_and_does_not_hang():
    model = jaxteg.load(LINE)
    jaxteg.simulate(model, **SHORT)
    forked = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forked as pool, pytest.raises(jaxteg.InputError, match="spawn"):
        pool.submit(jaxteg.simulate, model, **SHORT).result(timeout=60)
