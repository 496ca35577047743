"""The solver on chains that are hard for plain sweeps, and whose weights are known."""

from functools import reduce

import numpy as np
import pytest
from scipy.sparse import csr_array, diags_array, kronsum

from jaxteg.kernels.exact.solver import stationary


def birth_death(size, up, down):
    up, down = (np.broadcast_to(rates, size - 1).astype(float) for rates in (up, down))
    logs = np.r_[0, np.cumsum(np.log(up / down))]
    return diags_array([up, down], offsets=[-1, 1]), np.exp(logs - logs.max())


def circle(size, rate):
    return csr_array((np.full(size, rate), (np.roll(np.arange(size), -1), np.arange(size)))), np.ones(size)


def side_by_side(one, other):
    return kronsum(other[0], one[0]), np.kron(one[1], other[1])


UPHILL = np.arange(119) // 30 % 2 == 0
CHAINS = {
    "long": [birth_death(20_000, 0.999, 1)],
    "heavy traffic": [birth_death(120, 1, 1), birth_death(120, 0.97, 1)],
    "rare corners": [birth_death(100, 0.3, 1), birth_death(100, 3, 1)],
    "stiff": [birth_death(100, 0.9e-6, 1e-6), birth_death(100, 1.02, 1)],
    "two wells": [birth_death(120, np.where(UPHILL, 1.5, 1), np.where(UPHILL, 1, 1.5)), *[birth_death(10, 0.9, 1)] * 2],
    "periodic": [circle(60, 1.0), circle(30, 0.37), birth_death(8, 0.9, 1)],
}


@pytest.mark.parametrize("name", CHAINS)
def test_each_weight_has_nine_digits(name):
    inflows, truth = reduce(side_by_side, CHAINS[name])
    weights, residual = stationary(csr_array(inflows), np.ones(len(truth), bool))
    truth /= truth.sum()
    assert residual <= 1e-11 and abs(weights / truth - 1)[truth > 1e-35].max() < 1e-9
