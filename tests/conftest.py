import os
import signal
from contextlib import nullcontext

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# A shell starts a background job with Ctrl-C ignored, and then the tests of Ctrl-C would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The quick part: something of every layer and every kernel, in about a minute on two cores.
QUICK = (
    "analysis/test_structure", "cli/test_outputs", "kernels/events/test_events", "studies/test_reachability",
    "kernels/exact/test_solver", "kernels/maxplus/test_maxplus", "studies/test_sweep",
    "studies/jax_function/test_pure.py::test_under_jit", "studies/jax_function/test_pure.py::test_many_queued",
    "formats/nets/test_dialects", "formats/tables/test_stations", "formats/tables/test_tables", "formats/test_",
    "model/expressions/", "model/space/", "model/templates/test_line_errors", "model/test_",
    "optimizers/selection/test_envelopes", "report/test_saving", "stats/", "test_promises",
)  # fmt: skip


def pytest_itemcollected(item):
    if item.nodeid.removeprefix("tests/").startswith(QUICK):
        item.add_marker(pytest.mark.quick)


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """One cache for this run's workers and the commands that they start, and never the user's own."""
    from jaxteg.runtime.compilation import use_private_cache

    base = tmp_path_factory.getbasetemp()
    os.environ["JAXTEG_CACHE"] = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    use_private_cache()


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder: gives the exit code, stdout and stderr."""
    from jaxteg.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            main([str(argument) for argument in arguments])
            code = 0
        except SystemExit as stop:
            code = stop.code or 0
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def card():
    """A real card if there is one, or else the stand-in. The test fails if any of its work falls back to the CPU."""
    pytest.importorskip("cuda.bindings")
    from jaxteg.runtime.gpu import cuda
    from scripts.check_gpu import on_the_card
    from scripts.references import stand_in_card

    if not (cuda.cards() or stand_in_card.can_stand_in()):
        pytest.skip("there is a driver, but no card")
    with nullcontext() if cuda.cards() else stand_in_card.plugged_in(), on_the_card():
        yield
