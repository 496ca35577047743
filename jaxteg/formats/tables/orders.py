"""A line's orders, from a table with a row for each."""

from collections.abc import Collection, Mapping
from datetime import timedelta

from jaxteg.formats.tables.dates import DATE_ORDERS, is_date, parsed_dates
from jaxteg.formats.tables.keyed_rows import AS_A_COUNT, KeyedTable, TableSource
from jaxteg.formats.tables.quantities import parse_cell
from jaxteg.formats.tables.routes import PRODUCT_HEADINGS
from jaxteg.formats.tables.sheet import Cell
from jaxteg.formats.tables.station_cells import is_blank
from jaxteg.formats.tables.table import called
from jaxteg.model.document import Entry, Row

SETTINGS = ("start", "dates")  # that may stand beside the table's `file`

_HEADINGS = {
    "order": ("orderno", "ordernumber", "orderid", "workorder", "job", "jobno", "id"),
    "product": PRODUCT_HEADINGS,
    "quantity": ("qty", "pieces", "pcs", "count"),
    "release": ("released", "releasedate", "releasetime", "arrival", "start", "startdate"),
    "due": ("duedate", "duetime", "dueby", "deadline", "deliverydate"),
    "priority": ("prio",),
}
_READ_LIKE = {"order": "name", "product": "name", "quantity": AS_A_COUNT, "priority": AS_A_COUNT}  # the rest are times
_DAYS_OF_A_SPREADSHEET = range(36_526, 55_000)  # the years 2000 to 2050

DatedCells = dict[str, dict[int, Cell]]  # by key, and then by line


def read_orders(source: TableSource, stations: Collection[str], settings: Mapping[str, Entry]) -> list[Row]:
    """The keys of each order. Dates become times from the `start`, which by default is the first release."""
    keyed = KeyedTable(source, "order", dict.fromkeys(stations, ()) | _HEADINGS)
    dated: DatedCells = {}
    for key, column in keyed.columns.items():
        cells = {line: cell for line, cell in keyed.table.cells(column.position) if not is_blank(cell)}
        if key in ("release", "due") and any(map(is_date, cells.values())):
            dated[key] = cells
        else:
            keyed.read(key, _READ_LIKE.get(key, "delay"))
    if dated:
        _put_dates(keyed, dated, settings)
    elif key := next((key for key in SETTINGS if key in settings), ""):
        raise settings[key].error(f"`{key}` is for orders with dates, but these have none. Remove it.")
    _check_rows(keyed)
    orders = list(keyed.rows.values())
    orders[0].notes = keyed.notes()
    return orders


def _check_rows(keyed: KeyedTable) -> None:
    for line, row in keyed.rows.items():
        if "quantity" in keyed.columns and "quantity" not in row:
            fix = f"Give it one, or leave the row out with {keyed.table.how_to_skip([line])}."
            raise keyed.table.error(f"this order has no quantity. {fix}", line)
    for key in ("release", "due"):
        numbers = [parse_cell(row[key]) for row in keyed.rows.values() if key in row]
        if numbers and all(n and not n.unit and int(n.value()) in _DAYS_OF_A_SPREADSHEET for n in numbers):
            cause = f"{called(keyed.columns[key])} could hold a spreadsheet's numbers for dates"
            fix = (
                f"Format it as dates, or give its unit, as in {keyed.table.how_to_mean(keyed.columns[key], key, 's')}."
            )
            raise keyed.table.error(f"{cause}. {fix}")


def _put_dates(keyed: KeyedTable, dated: DatedCells, settings: Mapping[str, Entry]) -> None:
    """Due dates that all lack a time of day mean the end of their days."""
    table, where = keyed.table, keyed.where
    for key, cells in dated.items():
        for line in (line for line, cell in cells.items() if not is_date(cell)):
            raise table.error(f"{called(keyed.columns[key])} holds a number among dates. Write a date.", line)
    written = {where(key, line): cell for key, cells in dated.items() for line, cell in cells.items()}
    written |= {settings["start"].where: settings["start"].value} if "start" in settings else {}
    order = settings["dates"].word("`dates`", DATE_ORDERS) if "dates" in settings else None
    dates = parsed_dates(written, order, table.file.how_to_give("dates", "day_first"))
    releases = {line: dates[where("release", line)].moment for line in dated.get("release", ())}
    if not releases and "start" not in settings:
        fix = table.file.how_to_give("start", "2026-03-02 06:00")
        raise table.error(f"the orders are due on dates, but no release is one. Say when the run starts, as in {fix}.")
    start = dates[settings["start"].where].moment if "start" in settings else min(releases.values())
    for line, release in releases.items():
        keyed.put(line, "release", _seconds(max(release, start) - start))
    dues = {line: dates[where("due", line)] for line in dated.get("due", ())}
    rest_of_day = timedelta(days=0 if any(due.has_time for due in dues.values()) else 1)
    for line, due in dues.items():
        if not due.has_day and due.moment + rest_of_day < releases.get(line, start):
            raise table.error("this order is due on a weekday before its release. Write full dates.", line)
        keyed.put(line, "due", _seconds(due.moment + rest_of_day - start))


def _seconds(span: timedelta) -> str:
    return f"{span.total_seconds():.15g} s"
