"""What `jaxteg doctor` prints. It names no file, user or host, so that it can be pasted into a public report."""

import os
import platform
from collections.abc import Iterator
from importlib import metadata

from jaxteg.runtime import disk_cache
from jaxteg.runtime.deferred import jax
from jaxteg.runtime.devices import cores, jax_gpus
from jaxteg.runtime.gpu.cuda import cards, driver_version, why_no_cards
from jaxteg.studies.checkup import Finding
from jaxteg.version import __version__

_PACKAGES = "jax", "jaxlib", "numba", "llvmlite", "numpy", "scipy", "distributed", "cuda-bindings"
_VARIANTS = "jax-cuda12-plugin", "jax-cuda13-plugin", "nvidia-cuda-nvrtc-cu12", "nvidia-cuda-nvrtc"  # one of each pair
_SETTINGS = (
    *("JAXTEG_THREADS", "CUDA_VISIBLE_DEVICES", "JAX_PLATFORMS"),
    *("XLA_PYTHON_CLIENT_PREALLOCATE", "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"),
)
_LABEL_WIDTH, _NAME_WIDTH = 24, 37


def _line(label: str, value: object) -> str:
    return f"  {label:<{_LABEL_WIDTH}}{value}"


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def versions() -> Iterator[str]:
    yield "Versions"
    yield _line("system", f"{platform.system()} {platform.release()}, {platform.machine()}")
    yield _line("Python", platform.python_version())
    yield _line("jaxteg", __version__)
    for package in (*_PACKAGES, *filter(_version, _VARIANTS)):
        yield _line(package, _version(package) or "not installed")


def devices() -> Iterator[str]:
    yield "Devices"
    yield _line("cores", cores())
    yield _line("NVIDIA driver", f"for CUDA {driver_version()}" if cards() else f"not used: {why_no_cards()}")
    for card in cards():
        sizes = f"{card.memory / 2**30:.0f} GiB, {card.threads:,} threads, {card.shared_memory // 2**10} KiB shared"
        yield _line(f"card {card.ordinal}", f"{card.name}, sm_{card.architecture}, {sizes}")
    members = [*jax.local_devices(backend="cpu"), *jax_gpus()]
    yield _line("JAX", ", ".join(f"{device.platform}:{device.id}" for device in members))
    yield _line("compiled code", "is kept between runs" if disk_cache.folders else "is not kept between runs")
    for name in (name for name in _SETTINGS if name in os.environ):
        yield f"  {name}={os.environ[name]}"


def heading() -> str:
    return f"{'Kernels':<{2 + _NAME_WIDTH}}{'check':<9}{'M firings/s':>11}{'start, s':>10}"


def finding_line(finding: Finding) -> str:
    speed, start = finding.firings_per_second, finding.start_seconds
    timing = "" if speed is None else f"{speed / 1e6:>11,.0f}{start:>10.1f}  "
    return f"  {finding.name:<{_NAME_WIDTH}}{finding.status:<9}{timing}{finding.remark}".rstrip()
