"""Runs on a cluster, through a stand-in that does each task here."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxteg
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.exact import simulator as exact
from jaxteg.kernels.interface import RunOptions
from jaxteg.kernels.remote import ClusterSimulator
from jaxteg.model.space.batch import model_and_design
from tests.nets import ring


class OneWorker:
    def nthreads(self):
        return {"worker": 1}

    def submit(self, function, *args, pure):
        return SimpleNamespace(result=lambda: function(*args))


def test_a_narrowed_run_can_be_saved_and_restored():
    model, options, kept = ring(["exponential(mean=1)"] * 3), RunOptions(4, 100), np.array([5, 2])
    simulator = ClusterSimulator(make_simulator(model, engine="event"), OneWorker())
    designs = model.space.from_points(np.arange(1.0, 9.0)[:, None])
    run, again = simulator.start(designs, options), simulator.start(designs[kept], options)
    run.advance([50])
    again.restore(run[kept].saved())
    assert again.advance([50]).ratios["cycle_time"][0] == pytest.approx(run.advance([50]).ratios["cycle_time"][0][kept])


def test_a_worker_leaves_out_a_costly_measure_that_nobody_asked_for(monkeypatch):
    monkeypatch.setattr(exact, "_STATES_UNASKED", 10)
    stations = {"a": {"scrap": "10%"}, "b": {"buffer": 2}, "c": {"buffer": 2}}
    stations = {name: {"delay": "exponential(mean=1)", **keys} for name, keys in stations.items()}
    model = jaxteg.load({"line": {"stations": stations}})
    local = make_simulator(model, engine="exact", unasked={"lead_time": 0.01})
    designs = model_and_design(model, None)[1]
    for simulator in (local, ClusterSimulator(local, OneWorker())):
        assert simulator.start(designs, RunOptions(2, 1)).advance([1]).solved[0].left_out == ("lead_time",)
