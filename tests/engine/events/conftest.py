import pytest

from jaxteg.analysis.obstacles import plain_obstacle
from jaxteg.engine import kernels


@pytest.fixture(autouse=True)
def only_plain_nets_leave_this_kernel(monkeypatch):
    """Parallel servers and arc weights would otherwise test the max-plus recursion instead."""
    monkeypatch.setattr(kernels, "maxplus_obstacle", lambda model, is_finite: plain_obstacle(model))
