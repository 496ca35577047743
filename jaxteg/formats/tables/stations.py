"""A line's stations from a table with a row for each, under headings as people write them."""

import re
from collections.abc import Mapping, Sequence

from jaxteg.formats.tables.column_units import advice_on_unit, column_unit
from jaxteg.formats.tables.finding import find_table, likely_headings, sheets_to_read
from jaxteg.formats.tables.headings import IGNORE, Reading, parse_heading
from jaxteg.formats.tables.quantities import PART_WORDS, WrittenUnit, parse_cell
from jaxteg.formats.tables.sheet import Sheet
from jaxteg.formats.tables.station_cells import COUNT_KEYS, SHARE_KEYS, column_values, is_blank, with_unit
from jaxteg.formats.tables.table import InputTable, called
from jaxteg.model import limits
from jaxteg.model.document import Row
from jaxteg.model.errors import InputError, listing, shorten, suggest
from jaxteg.model.plant import STATION_KEYS, TIME_KEYS
from jaxteg.model.synonyms import MEANINGS, squeezed
from jaxteg.model.table_file import TableFile
from jaxteg.model.units import PERCENT, Unit

# Of several columns that could name the stations, the first in this order does.
_NAME_HEADINGS = (
    "name", "stationname", "machinename", "station", "machine", "workstation", "workcentre", "workcenter", "equipment",
    "operation", "process", "step", "stage", "op", "id",
)  # fmt: skip
# Columns that are not station keys themselves, but from which such keys are derived.
_DERIVED = {"yield": "yield", "availability": "availability", "reworkto": "rework_to", "reworkat": "rework_to"}
_DERIVED |= dict.fromkeys(("rate", "productionrate", "outputrate", "runrate", "jph", "uph", "pph"), "rate")
_RATES_BY_UNIT = ("", "output", "throughput", "speed", "capacity", "production", *PART_WORDS)
_CELL_KEYS = tuple(key for key in STATION_KEYS if key not in ("downtime", "conveyor"))  # those fit in no cell
_COLUMNS = (*_CELL_KEYS, *dict.fromkeys(_DERIVED.values()))
# These headings could mean several things, so they are not used.
_DOUBTFUL = ("failures", "breakdowns", "downtime", "count", "qty", "quantity", "to", "lot", "operators")
# Besides per part, a time may be given per one of these, as in s/batch.
_PASS_WORDS = ("", "cycle", "cycles", "pass", "batch", "batches", "lot", "lots")
_DOUBTFUL_SCRAP = 0.3  # from this value up, a scrap share without a percent sign may be a percentage
_REPAIRS, _UPTIME_KEYS = ("mttr", "repair"), ("mtbf", "uptime")
_OTHER_ROWS = 100  # that a table may have beside its stations
_NEVER = 1e9  # the mtbf of a station that never fails
_DIVIDED_BY_UNIT = re.compile(r"[^\[(]*/ ?\w+")  # MTTR/min is in minutes, as physicists write it


def read_stations(
    sheets: Sequence[Sheet], file: TableFile, where: str, line: Mapping[str, object], time_unit: str | None
) -> list[Row]:
    """The keys of each station, as a model file would have them. `line` has the defaults from the model's `line:`."""
    table = _find_stations(sheets, file, where)
    columns = _used_columns(table, line)
    rows = {number: Row() for number, _ in table.rows}
    for number, row in rows.items():
        row.where, row.cells = table.where(number), {}
    units = {key: _unit_of(table, column, key, time_unit) for key, column in columns.items()}
    for key, column in columns.items():
        for number, value in column_values(table, column, key, units[key]):
            rows[number][key], rows[number].cells[key] = value, table.cell_where(number, column)
    for number, row in rows.items():
        fix = f"Give it one, or leave the row out with {table.how_to_skip([number])}."
        if "name" in columns and "name" not in row:
            raise table.error(f"this row has values, but no station's name. {fix}", number)
        if row.keys() <= {"name"} and not line.keys() & {"delay", "delays"}:
            raise table.error(f'the station "{shorten(row.get("name", ""))}" has no `delay`. {fix}', number)
        for key in (key for key in ("delay", "rate") if key in row):
            _check_batch(table, columns[key], units[key], row, key, line)
        _turn_into_keys(row, line)
    stations = list(rows.values())
    stations[0].notes = tuple(dict.fromkeys([*table.unused_columns(columns.values(), _COLUMNS), *table.warnings]))
    return stations


def _find_stations(sheets: Sequence[Sheet], file: TableFile, where: str) -> InputTable:
    def score(readings: list[Reading]) -> int:
        keys = set(map(_key_of, readings)) - {None}
        return len(keys) if keys & {"delay", "delays", "rate"} else 0

    for heading, meaning in file.columns:
        title = parse_heading(meaning).title
        if title != IGNORE and _key_of(Reading(0, heading, title)) is None:
            hint = suggest(title, [*_COLUMNS, IGNORE])
            raise InputError(
                f'`columns` reads "{shorten(heading)}" as "{shorten(title)}", which is no key. {hint}', where
            )
    if min((len(sheet.rows) for sheet in sheets), default=0) > limits.TRANSITIONS // 2 + _OTHER_ROWS:
        raise InputError(f"the table is past the limit of {limits.TRANSITIONS // 2:,} stations. Join some.", where)
    if (table := find_table(sheets, file, where, score, "station")) is None:
        headings = likely_headings(sheets_to_read(sheets, file, where))
        present = f"Its columns are: {listing(headings)}. " if headings else ""
        fix = file.how_to_give("columns", {"HEADING": "delay [s]"})
        raise InputError(
            f"the table of stations has no column of times. {present}With a row for each station, head a column "
            f'"Cycle time", or say which heading means that, as in {fix}. For a rate, write "rate [parts/h]".',
            where,
        )
    if not table.rows:
        raise table.error("the table has no stations. Add a row for each.")
    return table


def _key_of(column: Reading) -> str | None:
    """The station key, or derived column such as `rate`, that a heading stands for; None if it is not known."""
    word, powers = squeezed(column.title.replace("#", "number of ")), [written.power for written in column.units]
    if word in _RATES_BY_UNIT:
        return "rate" if -1 in powers else None
    if word in _NAME_HEADINGS or word in _DERIVED:
        return _DERIVED.get(word, "name")
    if word == "uptime" and 0 in powers:
        return "availability"
    known = (word, *MEANINGS.get(word, ())) if word not in _DOUBTFUL else ()
    return next((key for key in known if key in _CELL_KEYS), None)


def _used_columns(table: InputTable, line: Mapping[str, object]) -> dict[str, Reading]:
    """The column that gives each key."""
    candidates: dict[str, list[Reading]] = {}
    for column in table.columns:
        # What stands in brackets may be part of the title, as in "Buffer (before)".
        bracketed = (reading for reading in column.readings if reading.unknown and reading.unknown[-1] in reading.text)
        whole = (reading._replace(title=reading.text, unknown=()) for reading in bracketed if not reading.is_given)
        known = [(key, reading) for reading in (*column.readings, *whole) if (key := _key_of(reading))]
        if known:
            key, reading = min(known, key=lambda pair: bool(pair[1].unknown))
            candidates.setdefault(_uptime_or_share(table, reading) if key == "uptime" else key, []).append(reading)
    used = {key: _one_of(table, key, columns) for key, columns in candidates.items()}
    if "yield" in used and "scrap" in used:
        fix = f"Pass one over, as in {table.how_to_mean(used['yield'], IGNORE)}."
        raise table.error(f"the table has both a yield and a scrap column. {fix}")
    if "batch" in used and not used["batch"].is_given and "lot" in used["batch"].title.casefold():
        fix = f"If so, write {table.how_to_mean(used['batch'], 'batch')}; if not, {IGNORE} in place of batch."
        cause = f"{called(used['batch'])} is read as the parts that a machine works on at once, in one cycle time"
        table.warn(f"{cause}. {fix}")
    if "rate" in used and used.keys() & {"delay", "delays"}:
        used.pop("delay" if used["rate"].is_given and "delay" in used else "rate")
    known_keys = {key for key in line if line[key] is not None} | used.keys()
    if "availability" in used and bool(known_keys & set(_REPAIRS)) == bool(known_keys & set(_UPTIME_KEYS)):
        del used["availability"]  # it takes just one of the two times to give the other
    return used


def _uptime_or_share(table: InputTable, column: Reading) -> str:
    """The key of a column headed Uptime: `uptime`, a time between failures, or `availability`, as most plants mean."""
    cells = [parse_cell(cell) for _, cell in table.cells(column.position) if not is_blank(cell)]
    if any(cell and cell.unit == PERCENT for cell in cells):
        return "availability"
    is_bare = all(cell and not cell.written for cell in cells) and not (column.units or column.group.units)
    if cells and is_bare and "mttr" in map(_key_of, table.readings) and not column.is_given:
        values = _bare_values(table, column)
        if all(0.5 <= value <= 1 for value in values) or all(50 <= value <= 100 for value in values):
            share, time = table.how_to_mean(column, "availability"), table.how_to_mean(column, "uptime", "min")
            cause = f"{called(column)} could hold shares or times"
            raise table.error(f"{cause}. Write {share}, or {time}.")
    return "uptime"


def _bare_values(table: InputTable, column: Reading) -> list[float]:
    """The numbers in a column that have no unit in their cells."""
    cells = [(line, cell) for line, cell in table.cells(column.position) if parse_cell(cell)]
    return [quantity.value for quantity in table.quantities(column, None, cells) if not quantity.is_unit_in_cell]


def _one_of(table: InputTable, key: str, columns: list[Reading]) -> Reading:
    """The column to use for a key. One that the user's `columns` names goes first, then a fully understood one."""
    columns = [column for column in columns if column.is_given] or columns
    columns = [column for column in columns if not column.unknown] or columns
    if key == "name":
        return min(columns, key=lambda column: _NAME_HEADINGS.index(squeezed(column.title)))
    if len(columns) > 1:
        titles = " and ".join(f'"{shorten(column.text)}"' for column in columns[:2])
        heading = columns[1].text if columns[0].text != columns[1].text else f"column {columns[1].position + 1}"
        fix = f"Join them in one, or pass one over, as in {table.file.how_to_give('columns', {heading: IGNORE})}."
        raise table.error(f"the columns {titles} could both be `{key}`. {fix}")
    return columns[0]


def _unit_of(table: InputTable, column: Reading, key: str, time_unit: str | None) -> WrittenUnit | None:
    """The column's unit, which must be of the kind that its key takes."""
    if key not in (*TIME_KEYS, *SHARE_KEYS, *COUNT_KEYS, "rate", "next"):
        return None
    power = 1 if key in TIME_KEYS else -1 if key == "rate" else 0
    if key in COUNT_KEYS:  # a group's unit is for the times or the shares under it
        column = column._replace(group=column.group._replace(units=()))
    column = column._replace(title=key)  # so that advice shows the key as the column's meaning
    written = column_unit(table, column, power, time_unit)
    if written and written.unit and key in TIME_KEYS and _DIVIDED_BY_UNIT.fullmatch(column.text):
        written = written._replace(unit=Unit(written.unit.name))
    if written and written.power == power != 0 and written.counted not in (*PART_WORDS, *_PASS_WORDS):
        cause = f'{called(column)} counts "{shorten(written.counted)}", but a line counts parts'
        raise table.error(f"{cause}. {advice_on_unit(table, column, power)}")
    return _unit_of_shares(table, column, written) if key in SHARE_KEYS else written


def _unit_of_shares(table: InputTable, column: Reading, written: WrittenUnit | None) -> WrittenUnit | None:
    """The unit of a column of shares, checked against its values: people write 0.95 or 95, whatever the heading."""
    values, is_near_one = _bare_values(table, column), column.title in ("yield", "availability")
    in_percent, plain = (table.how_to_mean(column, unit=unit) for unit in "%-")
    if values and is_near_one and written and written.unit == PERCENT and max(values) <= 1:
        cause = f"{called(column)} is in percent, but no value in it is above 1"
        raise table.error(f"{cause}. If 1 stands for 100%, write {plain}.")
    if values and not is_near_one and not written and _DOUBTFUL_SCRAP <= max(values) <= 1:
        cause = f"in {called(column)}, {max(values):g} is read as {max(values):.0%}"
        table.warn(f"{cause}. If that is meant, write {plain}; if not, {in_percent}.")
    return WrittenUnit(PERCENT) if values and is_near_one and not written and min(values) > 1 else written


def _check_batch(
    table: InputTable, column: Reading, written: WrittenUnit | None, row: Row, key: str, line: Mapping[str, object]
) -> None:
    """Refuse a time or rate per part at a batch station, and warn of a rate at a station with several machines.

    A `delay` is the time of one cycle of one machine.
    """
    counted = written.counted if written else ""
    is_by_part = counted in PART_WORDS or (key == "rate" and not counted)
    if is_by_part and str(row.get("batch", line.get("batch") or 1)) != "1":
        time_unit = written.unit.name if written and written.unit else "s"
        fix = table.how_to_mean(column, key, f"{time_unit}/batch" if key == "delay" else f"batches/{time_unit}")
        cause = "this is given by the part, but the station works on batches"
        raise InputError(f"{cause}. Give that of a whole batch, and write {fix}.", row.cells[key])
    if key == "rate" and not column.is_given and str(row.get("servers", line.get("servers") or 1)) != "1":
        fix = f"If it is, write {table.how_to_mean(column, 'rate')}."
        table.warn(f"{called(column)} is read as the rate of each machine. {fix}")


def _turn_into_keys(row: Row, line: Mapping[str, object]) -> None:
    """Replace `yield`, `rework_to`, `rate` and `availability` by the station keys that follow from them."""
    if "yield" in row:
        good = _pop_single(row, "yield")
        row["scrap"] = f"1 - {good}" if parse_cell(good) else f"1 - ({good})"
        row.cells["scrap"] = row.cells["yield"]
    if "rework_to" in row:
        if "rework" not in row:
            raise InputError("this row says where rework goes, but not how much. Give a share.", row.cells["rework_to"])
        row["rework"] = {"share": row["rework"], "to": row.pop("rework_to")}
    if "rate" in row:
        rate = parse_cell(_pop_single(row, "rate"))
        if not (rate and rate.unit and rate.unit.power == -1 and rate.value() > 0):
            raise InputError("a rate must be a number above 0 with its unit, as in 72 per h.", row.cells["rate"])
        row["delay"] = f"{1 / (rate.value() * rate.unit.size('s')):.15g} s"
        row.cells["delay"] = row.cells["rate"]
    if "availability" in row:
        _turn_availability(row, line)


def _pop_single(row: Row, key: str) -> str:
    """Remove a key from the row and return its value, which must not be a range or a list."""
    if not isinstance(value := row.pop(key), str):
        raise InputError(f"a {key} cannot be a range or a list. Give one value.", row.cells[key])
    return value


def _turn_availability(row: Row, line: Mapping[str, object]) -> None:
    """Replace the availability, mtbf / (mtbf + mttr), by whichever of those two times is missing."""
    where, cell = row.cells["availability"], parse_cell(_pop_single(row, "availability"))
    share = cell.value() * (0.01 if cell.unit else 1) if cell and cell.unit in (None, PERCENT) else 0
    if not 0 < share <= 1:
        raise InputError("an availability must be a share above 0, and at most 100%.", where)
    station = {**line, **row}
    known = next((key for key in (*_REPAIRS, *_UPTIME_KEYS) if station.get(key) is not None), None)
    if share == 1:  # it never fails. A time that the line gives for all must still be overridden.
        row.pop(known or "", None)
        if known in line:
            row |= {"mtbf": _NEVER, "mttr": 0}
            row.cells |= dict.fromkeys(("mtbf", "mttr"), where)
        return
    if known is None or (time := parse_cell(station[known])) is None or not time.value() >= 0:
        raise InputError("an availability needs the mean time of a repair as a number. Give it under MTTR.", where)
    other, ratio = ("mtbf", share / (1 - share)) if known in _REPAIRS else ("mttr", (1 - share) / share)
    row[other], row.cells[other] = with_unit(f"{time.value() * ratio:.14g}", time.unit), where
