import os
import subprocess
import sys
from pathlib import Path

import jax
import jaxlib
import pytest

import jaxteg
from jaxteg.runtime import compilation, disk_cache
from tests.nets import ring


def test_this_jax_has_all_that_the_tuned_kernels_rest_on():
    assert compilation.tuning_works()
    # XLA passes an attribute that it does not know along in silence, so look for the name in the compiler itself.
    libraries = [file for file in Path(jaxlib.__file__).parent.iterdir() if file.stat().st_size > 2**24]
    assert any(b"xla_cpu_small_call" in file.read_bytes() for file in libraries)


def test_an_option_that_is_gone_is_noticed_and_the_user_is_warned(monkeypatch):
    jaxteg.simulate(ring([1]))
    monkeypatch.setitem(compilation._CPU_OPTIONS, "xla_cpu_option_of_the_past", True)
    monkeypatch.setattr(compilation, "tuning_works", compilation._probe_tuning)
    with pytest.warns(jaxteg.JaxtegWarning, match="up to 16 times as long"):
        jaxteg.simulate(ring([1]))


def test_a_kernel_for_the_cpu_is_tuned_on_a_machine_with_a_gpu(monkeypatch):
    def is_marked():
        return "inlineable" in jax.jit(lambda x: compilation.stored(x + 1)).lower(1.0).as_text()

    monkeypatch.setattr(compilation.jax, "default_backend", lambda: "gpu")
    assert not is_marked()
    with jax.default_device(jax.devices("cpu")[0]):
        assert is_marked()


def test_a_damaged_entry_of_jaxs_cache_only_costs_compiling_again(tmp_path):
    program = (
        "from jaxteg.runtime.compilation import jax, use_private_cache; use_private_cache(); "
        "print(jax.jit(lambda x: x + 1)(1))"
    )
    command, folder = [sys.executable, "-W", "error", "-c", program], tmp_path / "cache"
    settings = {"env": os.environ | {"JAXTEG_CACHE": str(folder)}, "capture_output": True, "check": True}
    subprocess.run(command, **settings)
    (entry,) = folder.iterdir()
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    assert subprocess.run(command, **settings).stdout.strip() == b"2"


def test_a_command_keeps_its_executables_and_replaces_damaged_ones(tmp_path):
    command = [sys.executable, "-m", "jaxteg", "simulate", jaxteg.example("kanban"), "--cycles", "50", "--json"]
    settings = {"env": os.environ | {"JAXTEG_CACHE": str(tmp_path / "cache")}, "capture_output": True, "check": True}
    first = subprocess.run(command, **settings).stdout
    damaged, *others = sorted((tmp_path / "cache").glob("*.executable"), key=lambda file: -file.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:-9])
    written = [file.stat().st_mtime_ns for file in others]
    # JAX's own cache has the program by now, and an executable from there would be saved without its code.
    assert [subprocess.run(command, **settings).stdout for _ in range(2)] == [first, first]
    assert disk_cache.read_entry(damaged) and others and written == [file.stat().st_mtime_ns for file in others]


def test_what_a_kept_executable_gives_can_be_carried_through_a_new_loop(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "folders", [tmp_path])
    ones = jax.numpy.ones(3)
    compiled, loaded = (compilation.KeptJit(lambda values: -values)(ones) for _ in range(2))
    assert any(tmp_path.iterdir()) and jax.typeof(loaded) == jax.typeof(compiled)
    assert jax.lax.fori_loop(0, 2, lambda _, carried: carried + ones, loaded).tolist() == [1, 1, 1]


@pytest.mark.parametrize("has_driver", [False, True])
def test_a_cuda_plugin_that_fails_is_shown_only_where_there_is_a_driver(tmp_path, has_driver):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "xla_cuda99.py").write_text("def initialize(): raise RuntimeError('no cuInit')")
    program = (
        f"from jaxteg.runtime import compilation; compilation.has_driver = lambda: {has_driver}; "
        "from jaxteg.cli.main import main; main()"
    )
    command = [sys.executable, "-c", program, "simulate", jaxteg.example("kanban"), "--cycles", "50"]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, check=True)
    assert (b"no cuInit" in done.stderr) == has_driver


def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    tmp_path.chmod(0o777)
    monkeypatch.setenv("JAXTEG_CACHE", str(tmp_path))
    assert compilation.use_private_cache() is None
