"""The result of `sweep` as people read it."""

from jaxteg.engine.sweep import Sweep
from jaxteg.report.simulation import SimulationResult


class SweepResult(SimulationResult, Sweep):
    """As the result of `simulate`, with the swept names in `over`."""

    @property
    def _axes(self) -> list[str]:
        return super()._axes or list(self.over[:1])
