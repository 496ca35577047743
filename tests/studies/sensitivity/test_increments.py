import numpy as np
import pytest

import jaxteg
from jaxteg.studies.sensitivity.increments import Increments

MEANS = 1, 0.7, 0.8, 1.1, 1.05, 0.6, 0.9, 0.5
STATIONS = {f"s{number}": f"exponential(mean={mean})" for number, mean in enumerate(MEANS)}


@pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")
def test_of_many_purchases_the_best_are_run_and_the_others_lie_within_their_slopes(monkeypatch):
    model = jaxteg.load({"line": {"stations": STATIONS, "buffer": 1}})
    every = {gain.text: gain for gain in jaxteg.sensitivity(model).purchases[0]}
    monkeypatch.setattr(Increments, "are_many", True)
    result = jaxteg.sensitivity(model, seed=1)
    some = result.purchases[0]
    assert all(gain.was_run for gain in every.values()) and {gain.text for gain in some} == every.keys()
    assert some[0].text == next(iter(every)) and some[0].was_run

    slots = [gain for gain in some if gain.purchase.key == "buffer"]
    assert [gain.was_run for gain in slots] == [True] * 5 + [False] * 2 and "their slopes" in str(result)
    for gain in (gain for gain in some if not gain.was_run):
        bounds, truth = gain.changes["throughput"], every[gain.text].changes["throughput"]
        assert bounds.low <= truth.high and truth.low <= bounds.high, gain.text
    truths = [every[gain.text].changes["throughput"].mean for gain in slots]
    assert np.min(truths[:5]) > np.max(truths[5:])
