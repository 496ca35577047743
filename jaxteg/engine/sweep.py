"""`sweep`: `simulate` along one or two variables or constants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxteg.engine.interface import ProgressCallback
from jaxteg.engine.result import Simulation
from jaxteg.engine.simulation import checked_effort
from jaxteg.engine.trials import Running, simulate_cases
from jaxteg.model.aims import question_measures
from jaxteg.model.model import Model, require_model
from jaxteg.model.space.cases import cases_of
from jaxteg.model.space.grid import grid

_SECONDS = 1  # for each design, at the kernel's nominal speed


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Simulation):
    over: tuple[str, ...]  # the last changes fastest

    def to_dict(self) -> dict[str, Any]:
        return {"over": list(self.over), **super().to_dict()}


def sweep(
    model: Model,
    over: Mapping[str, Any] | Sequence[str] | str,
    *,
    measures: Sequence[str] | str = (),
    cycles: int | None = None,
    warmup: int | None = None,
    replications: int | None = None,
    rtol: float | str | None = None,
    until: float | str | None = None,
    confidence: float | str = 0.95,
    seed: int = 0,
    device: str = "auto",
    engine: str = "auto",
    schedule: str = "auto",
    client: Any = None,
    progress: ProgressCallback | None = None,
) -> Sweep:
    """Simulate every combination of the values of one or two variables, constants or choices, on common draws.

    `over` maps each name to a list of values, or to a text such as "0.1,0.2" or "0.1:0.3:5", which is five even steps.
    The other variables keep their defaults. Without `measures`, those of the model's objective and constraints are
    estimated. The other arguments are those of `simulate`; without `rtol`, a design that converges slowly stops after
    some seconds' work, with the interval that it has reached.
    """
    columns = grid(require_model(model), over)
    effort = checked_effort(cycles, warmup, replications, rtol, confidence)
    found = simulate_cases(
        cases_of(model, columns, listed=columns),
        measures or question_measures(model),
        effort if rtol is not None else replace(effort, seconds=_SECONDS),
        Running(until, seed, device, engine, schedule, client, progress, effort),
    )
    return Sweep(**vars(found), over=tuple(columns))
