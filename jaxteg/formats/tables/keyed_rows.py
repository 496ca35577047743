"""A table whose columns each give one key of the model, as rows of those keys."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxteg.formats.tables.column_units import column_unit
from jaxteg.formats.tables.finding import find_table, likely_headings, sheets_to_read
from jaxteg.formats.tables.headings import IGNORE, Reading, parse_heading
from jaxteg.formats.tables.sheet import Sheet
from jaxteg.formats.tables.station_cells import column_values
from jaxteg.formats.tables.summaries import RowKind
from jaxteg.formats.tables.table import InputTable, called
from jaxteg.model.document import Row
from jaxteg.model.errors import InputError, listing, shorten, suggest
from jaxteg.model.plant import TIME_KEYS
from jaxteg.model.synonyms import squeezed
from jaxteg.model.table_file import TableFile

AS_A_COUNT = "batch"  # for `KeyedTable.read`: a key of a station that holds a whole number


class TableSource(NamedTuple):
    """A table that a model names."""

    sheets: Sequence[Sheet]
    file: TableFile
    where: str
    time_unit: str | None  # the model's


class KeyedTable:
    """`headings` has the words under which each key may stand, besides its own name, the likeliest first."""

    def __init__(self, source: TableSource, kind: RowKind, headings: Mapping[str, Sequence[str]]) -> None:
        self.time_unit, self.headings = source.time_unit, headings
        self._keys = {word: key for key, words in headings.items() for word in words}
        self._keys |= {_word(key): key for key in headings}
        for heading, meaning in source.file.columns:
            if (title := parse_heading(meaning).title) != IGNORE and _word(title) not in self._keys:
                cause = f'`columns` reads "{shorten(heading)}" as "{shorten(title)}", which is no key'
                raise InputError(f"{cause}. {suggest(title, [*headings, IGNORE])}", source.where)
        if (table := find_table(source.sheets, source.file, source.where, self._score, kind)) is None:
            present = listing(likely_headings(sheets_to_read(source.sheets, source.file, source.where))) or "none"
            fix = f"Head them {listing(headings)}, or write {source.file.how_to_give('columns', {'HEADING': 'KEY'})}."
            raise InputError(f"no column of this table of {kind}s is known. It has: {present}. {fix}", source.where)
        if not table.rows:
            raise table.error(f"the table has no {kind}s. Add a row for each.")
        self.table: InputTable = table
        self.columns = self._used_columns()
        self.rows = {line: Row() for line, _ in table.rows}
        for line, row in self.rows.items():
            row.where, row.cells = table.where(line), {}

    def _key_of(self, column: Reading) -> str | None:
        if column.title in self.headings:  # two names may differ only in their case or their signs
            return column.title
        return self._keys.get(_word(column.title)) or self._keys.get(_word(column.text))

    def _score(self, readings: list[Reading]) -> int:
        return len(set(map(self._key_of, readings)) - {None})

    def _used_columns(self) -> dict[str, Reading]:
        used: dict[str, Reading] = {}
        for column in self.table.columns:
            known = ((key, reading) for reading in column.readings if (key := self._key_of(reading)))
            key, reading = next(known, ("", None))
            if reading is None or (key in used and used[key].is_given and not reading.is_given):
                continue
            if key in used and used[key].is_given == reading.is_given:
                fix = f"Pass one over, as in {self.table.how_to_mean(reading, IGNORE)}."
                raise self.table.error(f"{called(used[key])} and {called(reading)} could both be `{key}`. {fix}")
            used[key] = reading
        return used

    def require(self, *keys: str) -> None:
        for key in (key for key in keys if key not in self.columns):
            fix = self.table.file.how_to_give("columns", {"HEADING": key})
            raise self.table.error(f"the table has no column `{key}`. Add one, or say which it is, as in {fix}.")

    def read(self, key: str, like: str) -> None:
        """Put the values of a key's column, if any, in the rows. They are read `like` that key of a station."""
        if (column := self.columns.get(key)) is not None:
            power = 1 if like in TIME_KEYS else 0
            unit = None if like in ("name", "needs") else column_unit(self.table, column, power, self.time_unit)
            for line, value in column_values(self.table, column, like, unit):
                self.put(line, key, value)

    def put(self, line: int, key: str, value: object) -> None:
        row = self.rows[line]
        row[key], row.cells[key] = value, self.where(key, line)

    def where(self, key: str, line: int) -> str:
        return self.table.cell_where(line, self.columns[key])

    def notes(self) -> tuple[str, ...]:
        """The warnings, once all has been read."""
        unused = self.table.unused_columns(self.columns.values(), list(self.headings))
        return tuple(dict.fromkeys([*unused, *self.table.warnings]))


def _word(heading: str) -> str:
    return squeezed(heading) or heading
