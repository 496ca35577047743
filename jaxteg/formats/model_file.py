"""Loads a model from a file or a dict."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxteg.formats.tables.cells import frame_sheet, read_sheets
from jaxteg.formats.tables.columns import read_times
from jaxteg.formats.tables.stations import read_stations
from jaxteg.formats.text import decode, read_bytes
from jaxteg.formats.yaml_file import parse_json, parse_yaml
from jaxteg.model import limits
from jaxteg.model.distributions import Times
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.model import Model
from jaxteg.model.space.choices import build_model

_TABLE = re.compile(r"\.[a-z]{3,4}\s*$", re.IGNORECASE)  # a file's suffix, which no delay ends in


def load(source: str | os.PathLike[str] | Mapping[str, Any], *, net: str | None = None) -> Model:
    """Read and check a model: a YAML, JSON, PNML, PIPE or GreatSPN file, or a dict with a model file's keys.

    `net` picks one of several nets in a file. Other files are found relative to the model file, or to the
    working folder for a dict. Raises `InputError` with the file, the line, the cause and the fix.
    """
    return load_with_values(source, net, {})


def load_with_values(
    source: str | os.PathLike[str] | Mapping[str, Any], net: str | None, values: Mapping[str, Any]
) -> Model:
    """As `load(…).with_values(…)`, but the values can stand in for ones that the file lacks."""
    if isinstance(source, Mapping):
        root, folder = Entry(_copied(source)), Path.cwd()
    elif isinstance(source, str | os.PathLike):
        root, folder = read_document(Path(source), net), Path(source).parent
    else:
        raise InputError(f"a model is a file's path or a dict, not a {type(source).__name__}.")
    model = build_model(_with_stations(_with_import(root, folder, net), folder), _ColumnCache(folder), {}, values)
    if net is not None and root.lines != {(): 0} and "import" not in root.value:
        note = (
            f'{root.source}: the net "{shorten(net)}" was asked for, but this model neither holds nor imports several.'
        )
        return replace(model, notes=(*model.notes, note))
    return model


def read_document(path: Path, net: str | None = None) -> Entry:
    data = read_bytes(path, limits.NET_FILE_BYTES)
    text = decode(data, str(path))
    if re.match(r"\s*<(?!<)", text):
        from jaxteg.formats.nets.greatspn import read_greatspn
        from jaxteg.formats.nets.pnml import read_pnml
        from jaxteg.formats.nets.xml_tree import parse_xml

        tree = parse_xml(data, str(path))
        return Entry((read_greatspn if tree.tag == "project" else read_pnml)(tree, net, str(path)), str(path), {(): 0})
    if len(data) > limits.MODEL_FILE_BYTES:
        raise InputError(
            f"the file is past the limit of {limits.MODEL_FILE_BYTES // 2**20} MiB. Make it smaller.", str(path)
        )
    return (parse_json if path.suffix.lower() == ".json" else parse_yaml)(text, str(path))


def _with_import(root: Entry, folder: Path, net: str | None) -> Entry:
    """The value of `import` becomes the keys of the net that it names."""
    entry = root.mapping("a model").get("import")
    if entry is None or entry.value is None:
        return root
    fields = entry.fields("`import`", ("file", "net")) if isinstance(entry.value, Mapping) else {"file": entry}
    if "file" not in fields:
        raise entry.error("`import` names no file. Write `import: net.pnml`, or `import: {file: net.pnml, net: NAME}`.")
    path = folder / fields["file"].name("the file to import").replace("\\", "/")
    imported = read_document(path, fields["net"].name("`net`") if "net" in fields else net)
    if imported.lines != {(): 0}:
        raise entry.error("only a PNML, PIPE or GreatSPN file can be imported. Copy a model file's keys in instead.")
    return replace(root, value={**root.value, "import": imported.value})


def _with_stations(root: Entry, folder: Path) -> Entry:
    """A table in place of a line's `stations` becomes their list."""
    line = root.mapping("a model").get("line")
    entry = line.mapping("`line`").get("stations") if line else None
    if line is None or entry is None:
        return root
    if hasattr(entry.value, "columns"):
        stations = read_stations([frame_sheet(entry.value, "stations")], entry.where)
    elif isinstance(entry.value, os.PathLike) or (isinstance(entry.value, str) and _TABLE.search(entry.value)):
        path = folder / os.fspath(entry.value).replace("\\", "/")
        stations = read_stations(read_sheets(path), str(path))
    else:
        return root
    return replace(root, value={**root.value, "line": {**line.value, "stations": stations}})


class _ColumnCache:
    """Reads each column once, so that a model rebuilt with other constants keeps its data."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.columns: dict[tuple[str, str | None], Times] = {}

    def __call__(self, name: str, column: str | None) -> Times:
        if (name, column) not in self.columns:
            self.columns[name, column] = read_times(self.folder / name.replace("\\", "/"), column)
        return self.columns[name, column]


def _copied(value: Any, depth: int = 0) -> Any:
    """A copy of the containers, so that later changes to the user's dict leave the model alone."""
    if isinstance(value, Mapping | list | tuple) and depth > 9:
        return value  # no key lies this deep, so it will be refused where it is read
    if isinstance(value, Mapping):
        return {key: _copied(item, depth + 1) for key, item in value.items()}
    return [_copied(item, depth + 1) for item in value] if isinstance(value, list | tuple) else value
