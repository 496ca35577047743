"""Size stochastic production and service systems, modelled as timed Petri nets."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxteg.api import analyze, event_log, milp, sensitivity, simulate
    from jaxteg.engine.maxplus.pure import cycle_time_function
    from jaxteg.formats.examples import example
    from jaxteg.formats.export import save
    from jaxteg.formats.model_file import load
    from jaxteg.formats.net_builder import NetBuilder
    from jaxteg.model.errors import InputError, JaxtegWarning
    from jaxteg.model.model import Model
    from jaxteg.model.space.choices import combine
    from jaxteg.stats.autoregressive import ar_estimate
    from jaxteg.stats.intervals import Estimate

__version__ = "0.1.0"
__all__ = [
    "Estimate",
    "InputError",
    "JaxtegWarning",
    "Model",
    "NetBuilder",
    "analyze",
    "ar_estimate",
    "combine",
    "cycle_time_function",
    "event_log",
    "example",
    "load",
    "milp",
    "save",
    "sensitivity",
    "simulate",
]

# Names are imported on first use, so that `jaxteg --help` and reading a model do not wait for JAX.
_MODULES = {
    "Estimate": "stats.intervals",
    "InputError": "model.errors",
    "JaxtegWarning": "model.errors",
    "Model": "model.model",
    "NetBuilder": "formats.net_builder",
    "analyze": "api",
    "ar_estimate": "stats.autoregressive",
    "combine": "model.space.choices",
    "cycle_time_function": "engine.maxplus.pure",
    "event_log": "api",
    "milp": "api",
    "example": "formats.examples",
    "load": "formats.model_file",
    "save": "formats.export",
    "sensitivity": "api",
    "simulate": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'jaxteg' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxteg.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
