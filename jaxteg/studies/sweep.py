"""`sweep`: `simulate` along one or two variables or constants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxteg.model.aims import question_measures
from jaxteg.model.model import Model, require_model
from jaxteg.model.space.cases import cases_of
from jaxteg.model.space.grid import grid
from jaxteg.studies.simulate.batches import Running, simulate_cases
from jaxteg.studies.simulate.result import Simulation
from jaxteg.studies.simulate.simulation import with_warmup

_SECONDS = 1  # for each design, at the kernel's nominal speed


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Simulation):
    """A simulation of a grid of designs.

    Attributes:
        over: The names that were swept. The last one changes fastest.
    """

    over: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"over": list(self.over), **super().to_dict()}


def sweep(
    model: Model,
    over: Mapping[str, object] | Sequence[str] | str,
    running: Running,
    measures: Sequence[str] | str = (),
    warmup: int | str | None = None,
) -> Sweep:
    """The work of `jaxteg.sweep`."""
    columns = grid(require_model(model), over)
    running = with_warmup(running, warmup, model, columns)
    effort = running.asked if running.asked.rtol is not None else replace(running.asked, seconds=_SECONDS)
    cases = cases_of(model, columns, listed=columns)
    simulation = simulate_cases(cases, measures or question_measures(model), effort, running)
    return Sweep(**vars(simulation), over=tuple(columns))
