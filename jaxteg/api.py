"""The public functions: each gives a lower layer's plain result its tables and pictures."""

import functools
from collections.abc import Callable
from dataclasses import fields
from typing import Any, ParamSpec, TypeVar

from jaxteg.engine import comparison, simulation
from jaxteg.engine import sweep as sweeping
from jaxteg.engine.events import log
from jaxteg.engine.events import milp as path_milp
from jaxteg.engine.exact import reachability
from jaxteg.engine.sensitivity import study
from jaxteg.report.analysis import AnalysisResult
from jaxteg.report.comparison import ComparisonResult
from jaxteg.report.event_log import EventLogResult, MilpResult
from jaxteg.report.notices import announce
from jaxteg.report.sensitivity import SensitivityResult
from jaxteg.report.simulation import SimulationResult
from jaxteg.report.sweep import SweepResult

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _shown(function: Callable[Arguments, Any], result_type: type[Result]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def public(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        plain = function(*args, **kwargs)
        announce(plain.warnings)
        return result_type(**{part.name: getattr(plain, part.name) for part in fields(plain)})

    return public


simulate = _shown(simulation.simulate, SimulationResult)
compare = _shown(comparison.compare, ComparisonResult)
sweep = _shown(sweeping.sweep, SweepResult)
sensitivity = _shown(study.sensitivity, SensitivityResult)
event_log = _shown(log.event_log, EventLogResult)
milp = _shown(path_milp.milp, MilpResult)
analyze = _shown(reachability.analyze, AnalysisResult)
