"""Size stochastic production and service systems, modelled as timed Petri nets."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxteg.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxteg.api import analyze, compare, event_log, milp, sensitivity, simulate, sweep
    from jaxteg.data_api import discover, fit, part_log, validate
    from jaxteg.formats.examples import example
    from jaxteg.formats.export import save
    from jaxteg.formats.model_file import load
    from jaxteg.formats.net_builder import NetBuilder
    from jaxteg.model.errors import InputError, JaxtegWarning
    from jaxteg.model.model import Model
    from jaxteg.model.space.choices import combine
    from jaxteg.stats.autoregressive import ar_estimate
    from jaxteg.stats.intervals import Estimate
    from jaxteg.studies.jax_function.pure import cycle_time_function
    from optimizers import frontier, optimize, single_run

__all__ = [
    "Estimate",
    "InputError",
    "JaxtegWarning",
    "Model",
    "NetBuilder",
    "analyze",
    "ar_estimate",
    "combine",
    "compare",
    "cycle_time_function",
    "discover",
    "event_log",
    "example",
    "fit",
    "frontier",
    "load",
    "milp",
    "optimize",
    "part_log",
    "save",
    "sensitivity",
    "simulate",
    "single_run",
    "sweep",
    "validate",
]

# Names are imported on first use, so that `jaxteg --help` and reading a model do not wait for JAX.
_MODULES = {
    **dict.fromkeys(("analyze", "compare", "event_log", "milp", "sensitivity", "simulate", "sweep"), "jaxteg.api"),
    **dict.fromkeys(("discover", "fit", "part_log", "validate"), "jaxteg.data_api"),
    **dict.fromkeys(("frontier", "optimize", "single_run"), "optimizers"),
    **dict.fromkeys(("InputError", "JaxtegWarning"), "jaxteg.model.errors"),
    "Estimate": "jaxteg.stats.intervals",
    "Model": "jaxteg.model.model",
    "NetBuilder": "jaxteg.formats.net_builder",
    "ar_estimate": "jaxteg.stats.autoregressive",
    "combine": "jaxteg.model.space.choices",
    "cycle_time_function": "jaxteg.studies.jax_function.pure",
    "example": "jaxteg.formats.examples",
    "load": "jaxteg.formats.model_file",
    "save": "jaxteg.formats.export",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'jaxteg' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
