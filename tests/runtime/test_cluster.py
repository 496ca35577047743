"""Clusters started as the manual says, on 127.0.0.1."""

import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import distributed
import pytest
from distributed.system import MEMORY_LIMIT

import jaxteg

MANUAL = Path(__file__).parents[2] / "docs" / "guides" / "gpus-and-clusters.md"
LOCAL = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
SHORT = ["--option", "generations=2", "--option", "population=10"]


@pytest.fixture
def port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def recipe(port):
    """The lines for the scheduler, each worker and the search."""
    block = re.search(r"```sh\n(dask scheduler.*?)```", MANUAL.read_text(), re.DOTALL)[1]
    return block.replace("HEAD", "127.0.0.1").replace("8786", str(port)).splitlines()


@contextmanager
def serving(line, folder, *more, **settings):
    words = shlex.split(line)
    start = words.index("dask")
    settings |= dict(word.split("=") for word in words[:start])
    command = [sys.executable, "-m", *words[start:], *LOCAL, *more]
    with subprocess.Popen(command, cwd=folder, env=os.environ | settings, start_new_session=True) as server:
        try:
            yield
        finally:
            os.killpg(server.pid, signal.SIGKILL)


def search(line):
    command = [sys.executable, "-m", *shlex.split(line), *SHORT, "--json"]
    return subprocess.run(command, cwd=Path(jaxteg.example("fms")).parent, capture_output=True, text=True, check=False)


def test_the_manuals_recipe_gives_the_answer_of_one_process(port, tmp_path):
    scheduler, *workers, command = recipe(port)
    with ExitStack() as servers:
        servers.enter_context(serving(scheduler, tmp_path, "--port", str(port)))
        for worker in workers:
            servers.enter_context(serving(worker, tmp_path))
        with distributed.Client(f"tcp://127.0.0.1:{port}", timeout=60, set_as_default=False) as client:
            client.wait_for_workers(len(workers), timeout=60)
            limits = [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()]
        assert limits == pytest.approx([0.45 * MEMORY_LIMIT] * 2)
        spread = search(command)
    alone = search(command.partition(" --scheduler")[0])
    assert (spread.returncode, alone.returncode) == (0, 0), spread.stderr
    assert json.loads(spread.stdout)["best"] == json.loads(alone.stdout)["best"]


def test_a_scheduler_without_jaxteg_gets_one_line(port, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['jaxteg'] = None\n")
    scheduler, *_, command = recipe(port)
    with serving(scheduler, tmp_path, "--port", str(port), PYTHONPATH=str(tmp_path)):
        distributed.Client(f"tcp://127.0.0.1:{port}", timeout=60, set_as_default=False).close()  # once it is up
        refused = search(command)
    assert refused.returncode == 2
    assert refused.stderr.splitlines() == [
        f"error: the scheduler at tcp://127.0.0.1:{port} lacks jaxteg. Install it there, as on the workers."
    ]
