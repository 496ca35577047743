"""Replaces each table that a `line` names by the keys that it holds."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path

from jaxteg.formats.tables import orders
from jaxteg.formats.tables.changeovers import read_changeovers
from jaxteg.formats.tables.files import frame_sheet, read_sheets
from jaxteg.formats.tables.keyed_rows import TableSource
from jaxteg.formats.tables.routes import read_routes
from jaxteg.formats.tables.stations import read_stations
from jaxteg.model.document import Entry
from jaxteg.model.plant import station_names
from jaxteg.model.products.reader import listed_shares
from jaxteg.model.table_file import read_table_file
from jaxteg.model.units import unit_named

_TABLE = re.compile(r"\.[a-z]{3,4}\s*$", re.IGNORECASE)  # a file's suffix, which no delay ends in


def with_tables(root: Entry, path_of: Callable[[str], Path]) -> Entry:
    """The document, with the keys of its line's tables in place of their files. `path_of` finds a file."""
    if (line := root.mapping("a model").get("line")) is None:
        return root
    time_unit, written = unit_named(str(root.value.get("time_unit"))), line.mapping("`line`")
    line = replace(line, value=(keys := dict(line.value or {})))

    def table(entries: Mapping[str, Entry], key: str, settings: Collection[str] = ()) -> TableSource | None:
        if (entry := entries.get(key)) is None:
            return None
        source = entry.value.get("file") if isinstance(entry.value, Mapping) else entry.value  # a station may be "file"
        if hasattr(source, "columns"):
            others = entry.value if isinstance(entry.value, Mapping) else {}
            shown = replace(entry, value={**others, "file": "the DataFrame"})  # as messages name it
            file = read_table_file(shown, f"`{key}`", settings)[0]
            return TableSource([frame_sheet(source, key)], file, entry.where, time_unit)
        if isinstance(source, os.PathLike) or (isinstance(source, str) and _TABLE.search(source)):
            file = read_table_file(entry, f"`{key}`", settings)[0]
            return TableSource(read_sheets(path := path_of(file.name)), file, str(path), time_unit)
        return None

    if source := table(written, "stations"):
        keys["stations"] = read_stations(source.sheets, source.file, source.where, keys, time_unit)
    if source := table(written, "routes"):
        keys["routes"] = read_routes(source, station_names(line))
    if source := table(written, "orders", orders.SETTINGS):
        settings = written["orders"].mapping("`orders`") if isinstance(keys["orders"], Mapping) else {}
        keys["orders"] = orders.read_orders(source, station_names(line), settings)
    stations = line.child("stations", keys.get("stations"))
    listed = stations.mapping("`stations`").values() if isinstance(stations.value, Mapping) else stations.items()
    for owner in (line, *listed):
        if isinstance(owner.value, dict) and (source := table(owner.mapping("a station"), "changeover")):
            has_list = keys.get("products") is not None
            products = listed_shares(written["products"], "`products`") if has_list else keys.get("routes") or ()
            owner.value["changeover"] = read_changeovers(source, list(map(str, products)))
    return replace(root, value={**root.value, "line": keys}) if written else root
