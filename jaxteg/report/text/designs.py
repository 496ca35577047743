"""A design with many variables as tables, and labels that tell designs apart."""

import math
from collections.abc import Sequence

from jaxteg.model.model import Model
from jaxteg.model.naming import (
    MOST_NAMED,
    Design,
    by_kind,
    change_words,
    design_words,
    meaning_of,
    value_text,
    variable_title,
)
from jaxteg.model.space.designs import Designs, varying_names
from jaxteg.report.text.layout import WIDTH, Block, Table, number
from jaxteg.report.text.wording import capitalised

_NAMED_IN_LABEL = 3  # the most variables that a design's label names


def is_long(design: Design) -> bool:
    return len(design) > MOST_NAMED


def row_title(model: Model, name: str) -> str:
    title = variable_title(model, name)
    return name if title == name else capitalised(title)


def _cells(model: Model, name: str, designs: Sequence[Design]) -> list[str]:
    return [value_text(model, name, design[name]) if name in design else "-" for design in designs]


def setting_rows(model: Model, before: Design, after: Design) -> list[list[str]]:
    """The title and the two values of each variable or constant that differs. Many of one kind share a row."""
    changed = {name: value for name, value in {**before, **after}.items() if before.get(name) != after.get(name)}
    rows = []
    for kind, names in by_kind(model, {**after, **before}).items():
        differing = [name for name in names if name in changed]
        if not (is_long(changed) and len(differing) > _NAMED_IN_LABEL):
            rows += [[row_title(model, name), *_cells(model, name, (before, after))] for name in differing]
        elif meaning_of(model, names[0]).noun:
            totals = (sum(float(design.get(name, 0)) for name in names) for design in (before, after))
            moved = f" ({len(differing):,} of {len(names):,} values differ)" if before else ""
            rows.append([capitalised(f"{kind} in all") + moved, *map(number, totals)])
        else:
            rows.append([capitalised(kind), "", f"{len(differing):,} of {len(names):,} differ"])
    return rows


def values_table(model: Model, designs: dict[str, Design]) -> Table:
    """A row for each variable, and a column for each of the named `designs`."""
    names = dict.fromkeys(name for design in reversed(designs.values()) for name in design)
    rows = [[row_title(model, name), *_cells(model, name, list(designs.values()))] for name in names]
    return Table(["", *designs], rows, 1, is_ordered=True)


def design_tables(model: Model, design: Design) -> list[Block]:
    """Nothing for a design that fits a sentence; or else for each kind of variable a table, folded to the terminal."""
    tables: list[Block] = []
    for kind, names in by_kind(model, design).items() if is_long(design) else ():
        pairs = [(meaning_of(model, name).label or kind, value_text(model, name, design[name])) for name in names]
        pair_width = sum(max(map(len, column)) + 2 for column in zip(("", kind), *pairs, strict=True))
        height = math.ceil(len(pairs) / max(WIDTH // pair_width, 1))
        pairs += [("", "")] * (-len(pairs) % height)
        rows = [[cell for pair in pairs[row::height] for cell in pair] for row in range(height)]
        tables.append(Table(["", kind] * (len(pairs) // height), rows))
    return tables


def design_labels(model: Model, designs: Designs) -> tuple[list[str], str]:
    """A label for each design, made of the variables that vary; and a key to the labels, if they need one."""
    names = varying_names(designs)
    varying = [{name: design[name] for name in names if name in design} for design in designs]
    if len(names) <= _NAMED_IN_LABEL:
        return [design_words(model, design) for design in varying], ""
    if len(names) <= MOST_NAMED:
        key = "Each row gives, in this order: " + ", ".join(variable_title(model, name) for name in names) + "."
        return [", ".join(_cells(model, name, [design])[0] for name in names) for design in varying], key
    changes = [change_words(model, varying[0], design, _NAMED_IN_LABEL) or "the same" for design in varying[1:]]
    return [design_words(model, designs[0]), *changes], "Each further row says how it differs from the first."
