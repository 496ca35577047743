"""Writes a result as CSV, xlsx or JSON, with what it takes to repeat it."""

from __future__ import annotations

import io
import json
import math
import platform
from importlib import metadata
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxteg.formats.atomic import check_writable, write_atomically
from jaxteg.model.errors import InputError
from jaxteg.model.model import Model
from jaxteg.version import __version__

if TYPE_CHECKING:
    import pandas

PROVENANCE = ("model_hash", "seed", "settings", "versions")
_SUFFIXES = (".csv", ".tsv", ".xlsx", ".json")
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_575, 16_384
_REPEATED_ROWS = 10_000  # past this, only the first row of a CSV carries the provenance


def status_of(timed_out: bool) -> str:
    """The `status` in the JSON of a question that is not a search."""
    return "time_limit" if timed_out else "done"


def provenance(model: Model | None, seed: int | None, settings: dict[str, Any]) -> dict[str, Any]:
    """What it takes to repeat a result: the model's hash, the seed, the settings and the versions."""
    versions = {"jaxteg": __version__} | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    versions["python"] = platform.python_version()
    if model is None:
        return {"settings": settings, "versions": versions}
    values = model.fingerprint, seed, {**settings, "set": dict(model.said.overrides)}, versions
    return dict(zip(PROVENANCE, values, strict=True))


def check_result_file(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"a result is saved as {', '.join(_SUFFIXES)}.", str(path))
    check_writable(path)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, (json.dumps(content, indent=1, allow_nan=False, default=float) + "\n").encode())


def write_table(path: Path, frame: pandas.DataFrame, about: dict[str, Any]) -> None:
    texts = {
        key: json.dumps(value, default=float) if isinstance(value, dict) else value for key, value in about.items()
    }
    if path.suffix.lower() == ".xlsx":
        write_atomically(path, _workbook(frame, texts, str(path)))
        return
    frame = (frame if len(frame) else frame.reindex([0])).copy()
    for index in range(frame.shape[1]):
        if frame.dtypes.iloc[index].kind not in "biuf":
            frame.isetitem(index, frame.iloc[:, index].map(_as_text))
    repeats = len(frame) if len(frame) <= _REPEATED_ROWS else 1
    for key, value in texts.items():
        frame.insert(frame.shape[1], key, [str(value)] * repeats + [""] * (len(frame) - repeats), allow_duplicates=True)
    text = frame.rename(columns=_as_text).to_csv(
        index=False, sep="\t" if path.suffix.lower() == ".tsv" else ",", lineterminator="\n"
    )
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # Excel needs the mark


def _as_text(value: Any) -> Any:
    """Put an apostrophe before text that starts like a formula, since a spreadsheet would run it."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t")) else value


def _workbook(frame: pandas.DataFrame, about: dict[str, Any], where: str) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(frame) > _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise InputError(
            f"a sheet holds {_SHEET_ROWS:,} rows of {_SHEET_COLUMNS:,} columns, and this result has more. "
            "Save it as CSV.",
            where,
        )
    book, packed = Workbook(write_only=True), io.BytesIO()

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str):
            return None if isinstance(value, float) and not math.isfinite(value) else value
        text = WriteOnlyCell(sheet, str(value))
        text.data_type = "s"
        return text

    tables = {
        "results": chain([frame.columns], frame.itertuples(index=False)),
        "about": ((key, str(value)) for key, value in about.items()),
    }
    for title, rows in tables.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([cell(sheet, value) for value in row])
    book.save(packed)
    return packed.getvalue()
