"""A line's orders, from a table with a row for each."""

from collections.abc import Collection, Mapping
from datetime import time, timedelta

from jaxteg.formats.tables.dates import DATE_ORDERS, is_date, parsed_dates
from jaxteg.formats.tables.keyed_rows import KeyedTable, TableSource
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
_READ_LIKE = {"order": "name", "product": "name", "quantity": "batch", "priority": "batch"}  # the rest are times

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
    for key in settings.keys() & set(SETTINGS) if not dated else ():
        raise settings[key].error(f"`{key}` is for orders with dates, but these have none. Remove it.")
    orders = list(keyed.rows.values())
    orders[0].notes = keyed.notes()
    return orders


def _put_dates(keyed: KeyedTable, dated: DatedCells, settings: Mapping[str, Entry]) -> None:
    """Due dates that all lack a time of day mean the end of their days."""
    table = keyed.table

    def where(key: str, line: int) -> str:
        return f"{table.where(line)}, {called(keyed.columns[key])}"

    for key, cells in dated.items():
        for line in (line for line, cell in cells.items() if not is_date(cell)):
            raise table.error(f"{called(keyed.columns[key])} holds a number among dates. Write a date.", line)
    if "release" not in dated and "start" not in settings:
        fix = table.file.how_to_give("start", "2026-03-02 06:00")
        raise table.error(f"the orders have due dates, but none of release. Say when the run starts, as in {fix}.")
    written = {where(key, line): cell for key, cells in dated.items() for line, cell in cells.items()}
    written |= {settings["start"].where: settings["start"].value} if "start" in settings else {}
    order = settings["dates"].word("`dates`", DATE_ORDERS) if "dates" in settings else None
    dates = parsed_dates(written, order, table.file.how_to_give("dates", "day_first"))
    releases = (dates[where("release", line)] for line in dated.get("release", ()))
    start = dates[settings["start"].where] if "start" in settings else min(releases)
    for key, cells in dated.items():
        is_by_day = key == "due" and all(dates[where(key, line)].time() == time() for line in cells)
        for line in cells:
            seconds = (dates[where(key, line)] + timedelta(days=is_by_day) - start).total_seconds()
            keyed.put(line, key, f"{max(seconds, 0) if key == 'release' else seconds:.15g} s")
