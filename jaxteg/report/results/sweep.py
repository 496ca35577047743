"""The result of `sweep` as people read it."""

from dataclasses import dataclass, replace
from typing import Any

from jaxteg.model.naming import design_words
from jaxteg.model.space.designs import varying_names
from jaxteg.report.pages.page import Page
from jaxteg.report.results.help_text import with_inherited_attributes
from jaxteg.report.results.simulation import SimulationResult
from jaxteg.report.text.layout import Block


@with_inherited_attributes
@dataclass(frozen=True, eq=False, repr=False)
class SweepResult(SimulationResult):
    """The answer of `sweep`. Arrays have one entry for each combination of the values.

    Attributes:
        over: The names that were swept. The last one changes fastest.

    Examples:
        >>> model = jaxteg.load(jaxteg.example("kanban"))
        >>> result = jaxteg.sweep(model, {"k2": [1, 2], "k3": [1, 2]}, cycles=500)
        >>> print(result.over, result.designs["k3"])
        ('k2', 'k3') [1 2 1 2]
    """

    over: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"over": list(self.over), **super().to_dict()}

    @property
    def _axes(self) -> list[str]:
        return [name for name in self.over if name in varying_names(self.designs)] or list(self.over[:1])

    @property
    def _columns(self) -> list[str]:
        return list(self.over)

    @property
    def _setting_words(self) -> str:
        others = {name: value for name, value in self.designs[0].items() if name not in self.over}
        return design_words(self.model, others) if others else ""

    def _closing_sentences(self) -> list[str]:
        return []  # the headline has them

    def blocks(self) -> list[Block]:
        title, *rest = super().blocks()
        return [f"{title}, with {self._setting_words}" if self._setting_words else title, self.headline(), *rest]

    def page(self) -> Page:
        return replace(super().page(), summary=[f"All are with {self._setting_words}."] if self._setting_words else [])
