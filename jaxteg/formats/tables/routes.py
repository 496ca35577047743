"""The routes of a line's products, from a table with a row for each step."""

import re
import unicodedata
from collections.abc import Collection

from jaxteg.formats.tables.keyed_rows import AS_A_COUNT, KeyedTable, TableSource
from jaxteg.formats.tables.quantities import parse_cell
from jaxteg.model.document import Row
from jaxteg.model.errors import InputError, shorten

PRODUCT_HEADINGS = ("part", "partno", "partnumber", "parttype", "item", "article", "sku", "jobtype", "type")

_HEADINGS = {
    "product": PRODUCT_HEADINGS,
    "step": ("stepno", "op", "opno", "seq", "sequence", "position"),
    "station": ("at", "machine", "workstation", "workcentre", "workcenter"),
    "time": ("delay", "cycletime", "processingtime", "processtime", "runtime", "duration"),
    "priority": (),
    "needs": ("resource",),
    "scrap": (),
}
_READ_LIKE = {"time": "delay", "priority": AS_A_COUNT, "needs": "needs", "scrap": "scrap"}  # the rest are names


def read_routes(source: TableSource, stations: Collection[str]) -> dict[str, list[Row]]:
    """Each product's steps, as a `route` would list them. An empty cell of a product continues the one above."""
    keyed = KeyedTable(source, "step", _HEADINGS)
    keyed.require("product", "station")
    for key in _HEADINGS:
        keyed.read(key, _READ_LIKE.get(key, "name"))
    routes: dict[str, dict[float, Row]] = {}
    product, spellings = None, dict[str, str]()
    for line, row in keyed.rows.items():
        product = row.pop("product", product)
        if product is None or "station" not in row:
            fix = f"Give it one, or leave the row out with {keyed.table.how_to_skip([line])}."
            raise InputError(f"this step names no {'station' if product else 'product'}. {fix}", row.where)
        first = spellings.setdefault(unicodedata.normalize("NFKC", product).casefold().strip(" ."), product)
        if first != product:
            cause = f'"{shorten(product)}" is spelt nearly as "{shorten(first)}"'
            raise InputError(f"{cause}. If they are one product, write them alike; if not, rename one.", row.where)
        position = _position(row) if "step" in keyed.columns else line
        if routes.setdefault(product, {}).setdefault(position, row) is not row:
            fix = "For a choice of stations, write them in one cell, as in mill, lathe."
            raise InputError(f'"{shorten(product)}" has step {position:g} twice. {fix}', row.where)
        for heading, key in (("station", "at"), ("time", "delay")):
            if heading in row:
                row[key], row.cells[key] = row.pop(heading), row.cells[heading]
        if isinstance(row["at"], str) and row["at"] not in stations:
            row["at"] = re.split(r" ?[,;/|] ?| or ", row["at"])
    next(iter(keyed.rows.values())).notes = keyed.notes()
    return {product: [steps[position] for position in sorted(steps)] for product, steps in routes.items()}


def _position(row: Row) -> float:
    if (number := parse_cell(re.sub(r"(?i)^op\.? ?", "", str(row.pop("step", ""))))) is None:
        raise InputError("this step has no number. Give it one, as in 1 or OP10.", row.cells.get("step", row.where))
    return number.value()
