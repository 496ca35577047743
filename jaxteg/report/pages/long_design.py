"""The section for a design that has too many variables for a sentence."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxteg.model.model import Model
from jaxteg.model.naming import Design, by_kind, meaning_of
from jaxteg.report.pages.page import Section
from jaxteg.report.pictures.design import Bars, design_bars
from jaxteg.report.text.designs import is_long, values_table
from jaxteg.report.text.wording import capitalised, variable_scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_BARS = 4  # in a panel


def design_sections(model: Model, designs: dict[str, Design]) -> list[Section]:
    """A picture and a table of the last of the named `designs`, beside the first. Empty if it is short."""
    (first_title, first), (title, design) = next(iter(designs.items())), next(reversed(designs.items()))
    numbers = {name: value for name, value in design.items() if not isinstance(value, str)}
    kinds = {kind: names for kind, names in by_kind(model, numbers).items() if len(names) >= _LEAST_BARS}

    def bars(kind: str, names: list[str]) -> Bars:
        values, before = (np.array([one.get(name, np.nan) for name in names], float) for one in (design, first))
        scale, labels = variable_scale(model, names[0], values), [meaning_of(model, name).label for name in names]
        return Bars(
            capitalised(scale.label(kind)),
            labels,
            values / scale.size,
            before / scale.size if len(designs) > 1 else None,
        )

    def plot() -> Figure:
        return design_bars([bars(*kind) for kind in kinds.items()], title, first_title)

    section = Section("The design", plot if kinds else None, lambda: [values_table(model, designs)])
    return [section] if is_long(design) else []
