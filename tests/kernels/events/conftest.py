import pytest

from jaxteg.analysis.event_graphs.obstacles import plain_obstacle
from jaxteg.kernels import choice


@pytest.fixture(autouse=True)
def only_plain_nets_leave_this_kernel(monkeypatch):
    """Parallel servers and arc weights would otherwise test the max-plus recursion instead."""
    monkeypatch.setattr(choice, "maxplus_obstacle", lambda model, is_finite: plain_obstacle(model))
