"""The disk cache of compiled loops, on a loop that compiles in a moment."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import jaxteg
from jaxteg.runtime import disk_cache
from jaxteg.runtime.numba_loops import loops
from tests.nets import queue


def doubled(values):
    values[0] *= 2


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Runs the loop as a new process would, from an install in `tmp_path`. Says whether that compiled it."""
    if not loops.IS_TUNED:
        pytest.skip("with this Numba the cache is Numba's own")
    monkeypatch.setattr(loops.loop_tuning, "_BESIDE_BYTECODE", tmp_path / "install")
    monkeypatch.setenv("JAXTEG_CACHE", str(tmp_path / "private"))

    def compiles():
        entry, values = loops.entry_point(doubled), np.array([21.0])
        entry(values)
        assert values[0] == 42
        return bool(entry.stats.cache_misses)

    return compiles


def test_it_compiles_once_and_replaces_a_damaged_entry(compiles, tmp_path):
    assert [compiles(), compiles()] == [True, False]
    (entry,) = (tmp_path / "install").iterdir()
    entry.write_bytes(entry.read_bytes()[:-99])
    assert [compiles(), compiles()] == [True, False]


def test_an_install_that_cannot_be_written_to_uses_the_private_folder_or_none(compiles, tmp_path, monkeypatch):
    (tmp_path / "install").touch()  # no folder can be made there, even by root
    assert [compiles(), compiles()] == [True, False] and len(list((tmp_path / "private").iterdir())) == 1
    monkeypatch.setenv("JAXTEG_CACHE", "off")
    assert [compiles(), compiles()] == [True, True]


def test_a_change_to_any_source_file_compiles_it_again(compiles, tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "_PACKAGE", tmp_path)
    (tmp_path / "kernels" / "random").mkdir(parents=True)
    for text in ("old", "new"):
        (tmp_path / "kernels" / "random" / "streams.py").write_text(text)
        assert compiles()
    assert len(list((tmp_path / "install").iterdir())) == 1


def test_the_event_kernel_does_not_import_jax():
    program = (
        "import sys, jaxteg, optimizers; jaxteg.simulate(jaxteg.load(jaxteg.example('fms')), cycles=5, warmup=0); "
        "print('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "False\n"


def test_event_graphs_do_not_import_numba():
    program = (
        "import sys, jaxteg; jaxteg.simulate(jaxteg.load({'transitions': {'t': 1}})); print('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout.strip() == b"False"


@pytest.mark.parametrize("ends_waits", [False, True])
def test_ctrl_c_ends_a_run_of_hours(ends_waits):
    """NVRTC leaves the handler so that the signal no longer ends a wait."""
    signal.siginterrupt(signal.SIGINT, ends_waits)
    model, main = queue("exponential(rate=1)", {"delay": "exponential(rate=1)", "servers": 2}), threading.get_ident()
    sent = threading.Event()

    def interrupt(*_):
        if not sent.is_set():
            sent.set()
            signal.pthread_kill(main, signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        jaxteg.simulate(model, cycles=10**9, warmup=0, progress=interrupt)


WITH_A_LATER_NUMBA = """
import numba, sys
numba.version_info = numba.version_info._replace(short=(99, 0))
import jaxteg
print(jaxteg.simulate(jaxteg.load(jaxteg.example("clinic")), cycles=50, warmup=0)["cycle_time"].mean[0])
print("jaxteg.runtime.numba_loops.loop_tuning" in sys.modules)
"""


def test_a_later_numba_gets_the_same_answer_by_its_public_interface(tmp_path):
    settings = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
    actual, is_tuned = subprocess.check_output([sys.executable, "-c", WITH_A_LATER_NUMBA], **settings).split()
    expected = jaxteg.simulate(jaxteg.load(jaxteg.example("clinic")), cycles=50, warmup=0)["cycle_time"].mean[0]
    assert float(actual) == pytest.approx(expected, rel=1e-6) and is_tuned == "False"


@pytest.mark.parametrize("cache", [loops.loop_tuning, disk_cache], ids=["loops", "executables"])
def test_each_pattern_of_the_sources_that_a_cache_watches_finds_a_file(cache):
    """After a move that one of them missed, stale code would be loaded."""
    assert [pattern for pattern in cache._SOURCES if not any(disk_cache._PACKAGE.glob(pattern))] == []
