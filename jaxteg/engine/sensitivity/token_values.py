"""The true worth of one more token in each place, by simulating them all on common draws."""

from dataclasses import replace
from types import MappingProxyType

import numpy as np

from jaxteg.engine.estimation import batch_size
from jaxteg.engine.interface import RunOptions, Setup, lead_in
from jaxteg.engine.kernels import simulator_for
from jaxteg.engine.sensitivity.sweeps import Window
from jaxteg.model.expressions.tree import Expr, apply, evaluate, number
from jaxteg.model.net import Variable
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Sample

_WHICH = "\0place"  # a variable that no model can have


def token_values(setup: Setup, design: Designs, window: Window) -> Sample:
    """By how much the cycle time falls; NaN for a place that is full, or where one more token deadlocks."""
    model = setup.model
    places = {
        name: replace(place, tokens=place.tokens + apply("==", Expr("name", value=_WHICH), number(index)))
        for index, (name, place) in enumerate(model.places.items())
    }
    variables = {**model.variables, _WHICH: Variable(_WHICH, -1, -1, -1)}
    varied = replace(model, places=MappingProxyType(places), variables=MappingProxyType(variables))
    simulator = simulator_for(replace(setup, model=varied, measures=("cycle_time",)))
    size = len(places) + 1
    variants = Designs({**design[np.zeros(size, int)].columns, _WHICH: np.arange(-1, size - 1)}, size)
    full = [p.capacity is not None and evaluate(p.capacity - p.tokens, design[0]) < 0.5 for p in model.places.values()]
    rows = np.flatnonzero(~np.array([False, *full]))
    rows = rows[~simulator.screen(variants[rows])]
    cycle_times = np.full((size, window.replications), np.nan)
    step = batch_size(simulator, variants[rows], window.replications, 2, False)
    for part in (rows[first : first + step] for first in range(0, len(rows), step)):
        run = simulator.start(variants[part], RunOptions(window.replications, window.cycles, window.fresh))
        totals = run.advance([*lead_in(window.warmup), window.cycles], keep=False)
        cycle_times[part] = totals.ratios["cycle_time"][0][:, -1] / window.cycles
        cycle_times[part[list(totals.deadlocks)]] = np.nan
    return Sample.of_ratio(cycle_times[0] - cycle_times[1:], 1.0)
