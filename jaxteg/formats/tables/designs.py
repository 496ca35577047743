"""A table of designs, with a row for each design and a column for each name that the designs set."""

from pathlib import Path

from jaxteg.formats.results import PROVENANCE
from jaxteg.formats.tables.column_units import column_unit
from jaxteg.formats.tables.files import read_sheets
from jaxteg.formats.tables.finding import find_table
from jaxteg.formats.tables.headings import IGNORE, Column, Reading, parse_heading
from jaxteg.formats.tables.sheet import folded
from jaxteg.formats.tables.table import CellQuantity, InputTable, called
from jaxteg.model.errors import InputError, listing, located, suggest
from jaxteg.model.measures import WITH_SUBJECT, WITHOUT_SUBJECT
from jaxteg.model.model import Model
from jaxteg.model.space.batch import NAME, has_names
from jaxteg.model.table_file import TableFile
from jaxteg.model.templates.inventory import MEASURES as INVENTORY_MEASURES
from jaxteg.model.units import POWER_NAMES

# Columns that jaxteg writes beside the variables, so that a saved result can be read back as designs.
_RESULT_COLUMNS = (
    "status",
    "objective",
    "overloaded",
    "verdict",
    "targets",
    *INVENTORY_MEASURES,
    *PROVENANCE,
    *WITHOUT_SUBJECT,
    *(f"{kind}(" for kind in WITH_SUBJECT),
)


def read_designs(file: TableFile, model: Model) -> tuple[dict[str, list[float] | list[str]], list[str]]:
    """The values in each column, by the variable or constant that the column sets; and any warnings.

    Choices and the designs' names stay text. Any other heading is refused, unless a saved result would have it.
    """
    path, labels = Path(file.name), [NAME] if has_names(model, [NAME]) else []
    settable = [*model.variables, *model.constants, *labels]
    wanted = set(map(folded, settable))

    def score(readings: list[Reading]) -> int:
        return len(wanted & {folded(text) for reading in readings for text in (reading.text, reading.title)})

    if (table := find_table(read_sheets(path), file, str(path), score, "design")) is None:
        fix = file.how_to_give("columns", {"HEADING": next(iter(settable), "NAME")})
        raise InputError(
            f"no column is named after a variable or a constant. Head the columns with: {listing(settable)}. "
            f"Or say what they mean, as in {fix}.",
            str(path),
        )
    headings = [column.heading for column in table.columns]
    estimates = {name + end for name in headings if f"{name}_low" in headings for end in ("", "_low", "_high")}
    names = [*(name for name in (*model.constants, *labels) if name not in estimates), *model.variables]
    designs: dict[str, list[float] | list[str]] = {}
    for column in (column for column in table.columns if column.readings):
        name, reading = _name_set_by(column, names)
        if name in designs:
            raise table.error(f'there are two columns "{name}". Remove one.')
        if name in model.choices or name in labels:
            designs[name] = [str(cell).removeprefix("'") for _, cell in table.cells(column.position)]
        elif name:
            designs[name] = _design_values(table, reading, model.time_unit, model.powers.get(name))
        elif column.heading not in ("", *estimates) and not folded(column.heading).startswith(_RESULT_COLUMNS):
            raise table.error(
                f"{called(reading)} is not a variable or a constant. {suggest(reading.title, names)} "
                f"To pass it over, write {table.how_to_mean(reading, IGNORE)}."
            )
    return designs, table.warnings


def _name_set_by(column: Column, names: list[str]) -> tuple[str, Reading]:
    """Which of `names` a column sets, or empty text if none; and the reading of its header that gives that name."""
    by_folded = {folded(name): name for name in names}
    for reading in column.readings:
        name = reading.text if reading.text in names else by_folded.get(folded(reading.text))
        if name and not reading.is_given:  # the whole heading is the name, even if it looks like time_s
            return name, reading._replace(units=reading.units[len(parse_heading(reading.text).units) :])
        if name := by_folded.get(folded(reading.title)):
            return name, reading
    return "", column.readings[-1]


def _design_values(table: InputTable, column: Reading, time_unit: str | None, power: int | None) -> list[float]:
    """A column's numbers in the model's units. `power` is 1 for a time, -1 for a rate, and None if not known."""
    if not table.rows:
        raise table.error(f"{called(column)} has no values. Add some.")
    power = power if power in POWER_NAMES else None
    # A model without a time unit passes over a row of units, but not a unit in the heading itself.
    is_in_heading = bool(parse_heading(column.text).units and column.units) or column.is_given
    written = column_unit(table, column, power, time_unit if power else None) if time_unit or is_in_heading else None
    if power is None and written:
        power = written.power

    def in_model_units(cell: CellQuantity) -> float:
        if cell.unit and cell.unit.power and power and cell.unit.power != power:
            kind, needed = POWER_NAMES[cell.unit.power], POWER_NAMES[power]
            raise InputError(f'the unit "{cell.unit}" is that of a {kind}, but a {needed} belongs here. Correct it.')
        return float(f"{cell.value * cell.unit.size(time_unit):.15g}") if cell.unit else cell.value

    with located(table.where(), called(column)):
        return list(map(in_model_units, table.quantities(column, written, table.cells(column.position))))
