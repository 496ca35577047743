"""A line's stations from a table with a row for each, under headings as people write them."""

import re
from collections.abc import Iterator, Mapping, Sequence

from jaxteg.formats.tables.finding import IGNORE, find_table, likely_headings, sheets_to_read
from jaxteg.formats.tables.headings import Column
from jaxteg.formats.tables.quantities import PART_WORDS, Scale, figure_in, scale_in
from jaxteg.formats.tables.sheet import Sheet
from jaxteg.formats.tables.station_cells import COUNT_KEYS, SHARE_KEYS, column_values, is_blank, with_unit
from jaxteg.formats.tables.table import Table
from jaxteg.model import limits
from jaxteg.model.document import Row
from jaxteg.model.errors import InputError, listing, shorten, suggest
from jaxteg.model.synonyms import MEANINGS, squeezed
from jaxteg.model.table_file import TableFile
from jaxteg.model.templates.line.reader import STATION_KEYS, TIME_KEYS
from jaxteg.model.units import PERCENT, Unit

# Of several columns that could name the stations, the first in this order does.
_NAMES = (
    "name", "stationname", "machinename", "station", "machine", "workstation", "workcentre", "workcenter", "equipment",
    "operation", "process", "step", "stage", "op", "id",
)  # fmt: skip
# Columns that are no keys of a station, and are turned into those.
_DERIVED = {"yield": "yield", "availability": "availability", "reworkto": "rework_to", "reworkat": "rework_to"}
_DERIVED |= dict.fromkeys(("rate", "productionrate", "outputrate", "runrate", "jph", "uph", "pph"), "rate")
_RATES_BY_UNIT = ("", "output", "throughput", "speed", "capacity", "production", *PART_WORDS)
_COLUMNS = (*STATION_KEYS, *dict.fromkeys(_DERIVED.values()))
# These headings could mean several things, so they are not used.
_DOUBTFUL = ("failures", "breakdowns", "downtime", "count", "qty", "quantity", "to", "lot", "operators")
_PASS_WORDS = (
    "",
    "cycle",
    "cycles",
    "pass",
    "batch",
    "batches",
    "lot",
    "lots",
)  # that a time may be for, beside a part
_REPAIRS, _UPTIME_KEYS = ("mttr", "repair"), ("mtbf", "uptime")
_OTHER_ROWS = 100  # that a table may have beside its stations
_NEVER = 1e9  # an mtbf
_DIVIDED_BY_UNIT = re.compile(r"[^\[(]*/ ?\w+")  # MTTR/min is in minutes, as physicists write it


def read_stations(
    sheets: Sequence[Sheet], file: TableFile, where: str, line: Mapping[str, object], time_unit: str | None
) -> list[Row]:
    """`line` has the keys that are given for all stations."""
    table = _find(sheets, file, where)
    columns = _used_columns(table, line)
    rows = {number: Row() for number, _ in table.rows}
    for number, row in rows.items():
        row.where, row.cells = f"{table.sheet.name}:{number}", {}
    scales = {key: _scale(table, column, key, time_unit) for key, column in columns.items()}
    for key, column in columns.items():
        for number, value in column_values(table, column, key, scales[key]):
            rows[number][key], rows[number].cells[key] = value, f'{rows[number].where}, column "{shorten(column.text)}"'
    for number, row in rows.items():
        if "name" in columns and "name" not in row:
            fix = f"Give it one, or leave the row out with {file.spelling('skip', [number])}."
            raise InputError(f"this row has values, but no station's name. {fix}", row.where)
        for key in (key for key in ("delay", "rate") if key in row):
            _check_batch(table, columns[key], scales[key], row, key, line)
        _turn_into_keys(row, line)
    stations = list(rows.values())
    stations[0].notes = tuple(dict.fromkeys([*_unused(table, columns), *table.notes]))
    return stations


def _find(sheets: Sequence[Sheet], file: TableFile, where: str) -> Table:
    def score(columns: list[Column]) -> int:
        keys = set(map(_key_of, columns)) - {None}
        return len(keys) if keys & {"delay", "delays", "rate"} else 0

    for heading, meaning in file.columns:
        title = re.sub(r"[\[(].*", "", meaning).strip()
        if title != IGNORE and _key_of(Column(0, heading, title)) is None:
            hint = suggest(title, [*_COLUMNS, IGNORE])
            raise InputError(
                f'`columns` reads "{shorten(heading)}" as "{shorten(title)}", which is no key. {hint}', where
            )
    if min((len(sheet.rows) for sheet in sheets), default=0) > limits.TRANSITIONS // 2 + _OTHER_ROWS:
        raise InputError(f"the table is past the limit of {limits.TRANSITIONS // 2:,} stations. Join some.", where)
    if (table := find_table(sheets, file, where, score, "station")) is None:
        headings = likely_headings(sheets_to_read(sheets, file, where))
        found = f"Its columns are: {listing(headings)}. " if headings else ""
        fix = file.spelling(
            "columns", dict(zip(headings or ["HEADING"], ["name", "delay"][-len(headings) :], strict=False))
        )
        raise InputError(
            f'the table of stations has no column of times. {found}Head one "Cycle time", or say what the headings '
            f"mean, as in {fix}.",
            where,
        )
    if not table.rows:
        raise table.error(table.header_line, "the table has no stations. Add a row for each.")
    return table


def _key_of(column: Column) -> str | None:
    """What a column holds by its heading, if that is known."""
    word, powers = squeezed(column.title.replace("#", "number of ")), [scale.power for scale in column.scales]
    if word in _RATES_BY_UNIT:
        return "rate" if -1 in powers else None
    if word in _NAMES or word in _DERIVED:
        return _DERIVED.get(word, "name")
    if word == "uptime" and 0 in powers:
        return "availability"
    known = (word, *MEANINGS.get(word, ())) if word not in _DOUBTFUL else ()
    return next((key for key in known if key in STATION_KEYS), None)


def _used_columns(table: Table, line: Mapping[str, object]) -> dict[str, Column]:
    """By key."""
    candidates: dict[str, list[Column]] = {}
    for ways in table.columns:
        if known := sorted((way for way in ways if _key_of(way)), key=lambda way: bool(way.unknown)):
            key = _key_of(known[0]) or ""
            candidates.setdefault(_uptime_or_share(table, known[0]) if key == "uptime" else key, []).append(known[0])
    used = {key: _one_of(table, key, columns) for key, columns in candidates.items()}
    if "yield" in used and "scrap" in used:
        fix = table.spelling(used["yield"], "", IGNORE)
        raise table.error(
            table.header_line, f"the table has both a yield and a scrap column. Pass one over, as in {fix}."
        )
    if "rate" in used and used.keys() & {"delay", "delays"}:
        used.pop("delay" if used["rate"].is_given and "delay" in used else "rate")
    given = {key for key in line if line[key] is not None} | used.keys()
    if "availability" in used and bool(given & set(_REPAIRS)) == bool(given & set(_UPTIME_KEYS)):
        del used["availability"]  # it takes just one of the two times to give the other
    return used


def _uptime_or_share(table: Table, column: Column) -> str:
    """An uptime is the time between failures here, but in most plants it is the availability."""
    figures = [figure_in(cell) for _, cell in table.cells(column.position) if not is_blank(cell)]
    if any(figure and figure.scale and figure.scale.unit == PERCENT for figure in figures):
        return "availability"
    is_bare = all(figure and not figure.scale for figure in figures) and not (column.scales or column.group.scales)
    has_mttr = any(_key_of(way) == "mttr" for ways in table.columns for way in ways)
    if figures and is_bare and has_mttr and not column.is_given:
        values = [quantity.value for quantity in table.quantities(column, None, _filled(table, column))]
        if all(0.5 <= value <= 1 for value in values) or all(50 <= value <= 100 for value in values):
            share, time = table.spelling(column, "", "availability"), table.spelling(column, "min", "uptime")
            cause = f'column "{shorten(column.text)}" could hold shares or times'
            raise table.error(table.header_line, f"{cause}. Write {share}, or {time}.")
    return "uptime"


def _filled(table: Table, column: Column) -> list[tuple[int, object]]:
    return [(line, cell) for line, cell in table.cells(column.position) if figure_in(cell)]


def _one_of(table: Table, key: str, columns: list[Column]) -> Column:
    """One that `columns` names goes first, and then one whose whole heading is understood."""
    best = min((not column.is_given, bool(column.unknown)) for column in columns)
    columns = [column for column in columns if (not column.is_given, bool(column.unknown)) == best]
    if key == "name":
        return min(columns, key=lambda column: _NAMES.index(squeezed(column.title)))
    if len(columns) > 1:
        titles = " and ".join(f'"{shorten(column.text)}"' for column in columns[:2])
        heading = columns[1].text if columns[0].text != columns[1].text else f"column {columns[1].position + 1}"
        fix = table.file.spelling("columns", {heading: IGNORE})
        raise table.error(table.header_line, f"the columns {titles} could both be `{key}`. Pass one over, as in {fix}.")
    return columns[0]


def _unused(table: Table, columns: dict[str, Column]) -> Iterator[str]:
    used = {column.position for column in columns.values()} | {
        ways[0].position for ways in table.columns if ways[0].is_given and ways[0].title == IGNORE
    }
    width = max(len(row) for _, row in table.rows)
    texts = [ways[-1].text for ways in table.columns] + [""] * width
    filled = (at for at in range(width) if at not in used and any(cell != "" for _, cell in table.cells(at)))
    if unused := [texts[at] or f"column {at + 1}" for at in filled]:
        titles, fix = (f'"{text}"' for text in unused), table.file.spelling("columns", {unused[0]: IGNORE})
        yield (
            f"{table.sheet.name}:{table.header_line}: these columns are not used: {listing(titles, 30)}. To end this "
            f"warning write {fix}. To use one, put in place of `{IGNORE}` one of: {listing(_COLUMNS, 30)}."
        )


def _scale(table: Table, column: Column, key: str, time_unit: str | None) -> Scale | None:
    """The column's unit, which must be of the kind that its key takes."""
    if key not in (*TIME_KEYS, *SHARE_KEYS, *COUNT_KEYS, "rate", "next"):
        return None
    power = 1 if key in TIME_KEYS else -1 if key == "rate" else 0
    if key in COUNT_KEYS:  # a group's unit is for the times or the shares under it
        column = column._replace(group=column.group._replace(scales=()))
    scale = table.scale(column._replace(title=key), power, time_unit) or (scale_in(column.title) if power < 0 else None)
    if scale and scale.unit and key in TIME_KEYS and _DIVIDED_BY_UNIT.fullmatch(column.text):
        scale = scale._replace(unit=Unit(scale.unit.name))
    title = f'column "{shorten(column.text)}"'
    fix = table.advice_on_unit(column._replace(title=key), power)
    if scale and scale.power == power != 0 and scale.counted not in (*PART_WORDS, *_PASS_WORDS):
        raise table.error(
            table.header_line, f'{title} counts "{shorten(scale.counted)}", but a line counts parts. {fix}'
        )
    if key in ("yield", "availability"):
        values = [q.value for q in table.quantities(column, None, _filled(table, column)) if not q.has_own_unit]
        if values and scale and scale.unit == PERCENT and max(values) <= 1:
            fix = f"If 1 stands for 100%, write {table.spelling(column, '-', key)}."
            raise table.error(table.header_line, f"{title} is in percent, but no value in it is above 1. {fix}")
        scale = Scale(PERCENT) if values and not scale and min(values) > 1 else scale
    return scale


def _check_batch(
    table: Table, column: Column, scale: Scale | None, row: Row, key: str, line: Mapping[str, object]
) -> None:
    """A delay is the time of one pass of one machine."""
    counted = scale.counted if scale else ""
    is_by_part = counted in PART_WORDS or (key == "rate" and not counted)
    if is_by_part and str(row.get("batch", line.get("batch") or 1)) != "1":
        fix = table.spelling(column, "s/batch" if key == "delay" else "batches/h", key)
        cause = "this is given by the part, but the station works on batches"
        raise InputError(f"{cause}. Give that of a whole batch, and write {fix}.", row.cells[key])
    if key == "rate" and not column.is_given and str(row.get("servers", line.get("servers") or 1)) != "1":
        fix = table.spelling(column, "", "rate")
        table.warn(
            table.header_line,
            f'column "{shorten(column.text)}" is read as the rate of each machine. If it is, write {fix}.',
        )


def _turn_into_keys(row: Row, line: Mapping[str, object]) -> None:
    """Replace the columns that are no keys of a station."""
    if "yield" in row:
        row["scrap"], row.cells["scrap"] = f"1 - {_single(row, 'yield')}", row.cells["yield"]
    if "rework_to" in row:
        if "rework" not in row:
            raise InputError("this row says where rework goes, but not how much. Give a share.", row.cells["rework_to"])
        row["rework"] = {"share": row["rework"], "to": row.pop("rework_to")}
    if "rate" in row:
        rate = figure_in(_single(row, "rate"))
        if not (rate and rate.scale and rate.scale.unit and rate.scale.power == -1 and float(rate.number) > 0):
            raise InputError("a rate must be a number above 0 with its unit, as in 72 per h.", row.cells["rate"])
        row["delay"] = f"{1 / (float(rate.number) * rate.scale.unit.size('s')):.15g} s"
        row.cells["delay"] = row.cells["rate"]
    if "availability" in row:
        _turn_availability(row, line)


def _single(row: Row, key: str) -> str:
    """Take out a value that a key is worked out from."""
    if not isinstance(value := row.pop(key), str):
        raise InputError(f"a {key} cannot be a range or a list. Give one value.", row.cells[key])
    return value


def _turn_availability(row: Row, line: Mapping[str, object]) -> None:
    """It is mtbf / (mtbf + mttr), so with one of those it gives the other."""
    where, figure = row.cells["availability"], figure_in(_single(row, "availability"))
    share = float(figure.number) * (0.01 if figure.scale else 1) if figure else 0
    if not 0 < share <= 1 or (figure and figure.scale and figure.scale.unit != PERCENT):
        raise InputError("an availability must be a share above 0, and at most 100%.", where)
    given = {**line, **row}
    known = next((key for key in (*_REPAIRS, *_UPTIME_KEYS) if given.get(key) is not None), None)
    if share == 1:  # it never fails. A time that the line gives for all must still be overridden.
        row.pop(known or "", None)
        if known in line:
            row |= {"mtbf": _NEVER, "mttr": 0}
            row.cells |= dict.fromkeys(("mtbf", "mttr"), where)
        return
    if known is None or (time := figure_in(given[known])) is None:
        raise InputError("an availability needs the mean time of a repair as a number. Give it under MTTR.", where)
    other, ratio = ("mtbf", share / (1 - share)) if known in _REPAIRS else ("mttr", (1 - share) / share)
    row[other], row.cells[other] = (
        with_unit(f"{float(time.number) * ratio:.14g}", time.scale and time.scale.unit),
        where,
    )
