"""From-to times of changeovers: a matrix with a row for each product that a machine leaves, or a row for each pair."""

from collections.abc import Collection

from jaxteg.formats.tables.keyed_rows import KeyedTable, TableSource
from jaxteg.formats.tables.sheet import cell_at
from jaxteg.formats.tables.station_cells import column_values
from jaxteg.model.document import Row
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.synonyms import squeezed

_OF_PAIRS = {
    "from": ("fromproduct", "frompart"),
    "to": ("toproduct", "topart"),
    "time": ("delay", "changeover", "changeovertime", "setup", "setuptime", "duration"),
}


def read_changeovers(source: TableSource, products: Collection[str]) -> Row:
    """The times by the product before, and then by the product after."""
    if not products:
        raise InputError("a table of changeovers needs a mix. Give the line `products`.", source.where)
    words = {squeezed(str(cell)) for sheet in source.sheets for _, row in sheet.rows for cell in row}
    words |= {meaning for _, meaning in source.file.columns}
    is_by_pair = all(words & {key, *_OF_PAIRS[key]} for key in ("from", "to"))
    keyed = KeyedTable(source, "changeover", _OF_PAIRS if is_by_pair else dict.fromkeys(products, ()))
    times = Row()
    times.where, times.cells = keyed.table.where(), {}
    for before, after, time, where in _by_pair(keyed) if is_by_pair else _by_matrix(keyed):
        row = times.setdefault(before, Row())
        if not row:
            row.where, row.cells, times.cells[before] = where, {}, where
        if after in row:
            raise InputError(f'the change from "{shorten(before)}" to "{shorten(after)}" is given twice.', where)
        row[after], row.cells[after] = time, where
    times.notes = keyed.notes()
    return times


Changeover = tuple[str, str, object, str]  # from, to, the time, and where that stands


def _by_pair(keyed: KeyedTable) -> list[Changeover]:
    keyed.require(*_OF_PAIRS)
    for key in _OF_PAIRS:
        keyed.read(key, "delay" if key == "time" else "name")
    for row in (row for row in keyed.rows.values() if len(row) < len(_OF_PAIRS)):
        raise InputError("this row lacks its `from`, its `to` or its `time`. Give all three.", row.where)
    return [(row["from"], row["to"], row["time"], row.where) for row in keyed.rows.values()]


def _by_matrix(keyed: KeyedTable) -> list[Changeover]:
    """The first filled column names the products before. A unit in its heading holds for all times."""
    table, products = keyed.table, list(keyed.columns)
    first = next(
        column for column in table.columns if any(cell_at(row, column.position) != "" for _, row in table.rows)
    )
    if not first.readings or first.position in {column.position for column in keyed.columns.values()}:
        raise table.error("the first column must name the product that each row changes from. Add that column.")
    corner = keyed.columns[""] = first.readings[-1]
    befores = dict(column_values(table, corner, "name", None))
    for product in products:
        column = keyed.columns[product]
        keyed.columns[product] = column._replace(units=column.units or corner.units)
        keyed.read(product, "delay")
    for line in keyed.rows.keys() - befores.keys():
        raise table.error("this row names no product to change from. Give it one.", line)
    rows = keyed.rows.items()
    return [(str(befores[line]), after, time, row.cells[after]) for line, row in rows for after, time in row.items()]
