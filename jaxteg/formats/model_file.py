"""Loads a model from a file or a dict."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxteg.formats.line_tables import with_tables
from jaxteg.formats.nets.imported import ImportedNet, Request
from jaxteg.formats.tables.columns import Columns
from jaxteg.formats.tables.files import read_sheets
from jaxteg.formats.text import decode, read_bytes
from jaxteg.model import limits
from jaxteg.model.document import Entry, Imported
from jaxteg.model.errors import InputError, located, shorten
from jaxteg.model.expressions.scope import parsed
from jaxteg.model.model import Model
from jaxteg.model.space.choices import build_model
from jaxteg.model.table_file import ColumnRequest, Times

Source = str | os.PathLike[str] | Mapping[str, Any]

_DEEPEST_KEY = 9  # levels in a model


class _Files:
    """The files of one model. Each column is read once, so that the model keeps its data when it is rebuilt."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.paths = folder, set[Path]()
        self.columns: dict[ColumnRequest, Times] = {}
        self._tables: dict[Path, Columns] = {}

    def __getstate__(self) -> dict[str, object]:
        """For pickle: the columns that were read, without their whole tables."""
        return vars(self) | {"_tables": {}}

    def path_of(self, name: str) -> Path:
        path = self.folder / name.replace("\\", "/")
        self.paths.add(path.absolute())
        return path

    def __call__(self, request: ColumnRequest) -> Times:
        if request not in self.columns:
            path = self.path_of(request.file.name)
            self._tables[path] = self._tables.get(path) or Columns(read_sheets(path), str(path))
            self.columns[request] = self._tables[path].read(request)
        return self.columns[request]


def load(source: Source, *, net: str | None = None, delay: str | float | None = None) -> Model:
    """Read a model and check it.

    Other files that it names are found relative to the model file, or to the working folder for a dict.

    Args:
        source: The path of a YAML, JSON, PNML, PIPE, GreatSPN or SDF3 file, or a dict with a model file's keys.
        net: Picks one of several nets in a file.
        delay: Goes to each transition that another tool's file leaves untimed, as in "exponential(mean=1)". Without
            it, such a net can be analysed, but not run.

    Returns:
        The model.

    Raises:
        InputError: For any fault, with the file, the line, the cause and the fix.

    Examples:
        >>> model = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 4}, "buffer": 1}})
        >>> model.output
        'mill'
    """
    return load_with_values(source, Request(net, delay), {})


def load_with_values(source: Source, request: Request, values: Mapping[str, Any]) -> Model:
    """As `load(…).with_values(…)`, but the values can stand in for ones that the file lacks."""
    if request.delay is not None:
        with located("the delay for untimed transitions"):
            parsed(request.delay)
    if isinstance(source, Mapping):
        root, files = Entry(_copied(source)), _Files(Path.cwd())
    elif isinstance(source, str | os.PathLike):
        files = _Files(Path(source).parent)
        root = read_document(files.path_of(Path(source).name), request)
    else:
        raise InputError(f"a model is a file's path or a dict, not a {type(source).__name__}.")
    model = build_model(with_tables(_with_import(root, files, request), files.path_of), files, {}, values)
    if isinstance(root.value, Imported) or "import" in root.value:
        return model
    notes = []
    if request.net is not None:
        notes.append(
            f'the net "{shorten(request.net)}" was asked for, but this model neither holds nor imports several.'
        )
    if request.delay is not None:
        notes.append("a delay was given for an imported net's untimed transitions, but this model imports none.")
    return replace(model, notes=(*model.notes, *(f"{root.source}: {note}" for note in notes))) if notes else model


def read_document(path: Path, request: Request) -> Entry:
    """The keys in a model file. An XML file is another tool's net, whose keys are `Imported`."""
    data = read_bytes(path, limits.NET_FILE_BYTES)
    text = decode(data, str(path))
    if not text.strip():
        raise InputError(
            "the file is empty. Save it again, or run `jaxteg example kanban` for a file to start from.", str(path)
        )
    if re.match(r"\s*<(?!<)", text):
        return Entry.at(str(path), _read_net(data, ImportedNet(str(path), request)))
    if len(data) > limits.MODEL_FILE_BYTES:
        raise InputError(
            f"the file is past the limit of {limits.MODEL_FILE_BYTES // 2**20} MiB. Make it smaller.", str(path)
        )
    from jaxteg.formats.yaml_file import parse_json, parse_yaml

    return (parse_json if path.suffix.lower() == ".json" else parse_yaml)(text, str(path))


def _read_net(data: bytes, out: ImportedNet) -> Imported:
    from jaxteg.formats.nets.greatspn import read_greatspn
    from jaxteg.formats.nets.pnml import read_pnml
    from jaxteg.formats.nets.sdf3 import read_sdf3
    from jaxteg.formats.nets.xml_tree import parse_xml

    tree = parse_xml(data, out.where)
    read = {"project": read_greatspn, "sdf3": read_sdf3}.get(tree.tag, read_pnml)
    for key, reader, what in (("buffers", read_sdf3, "an SDF3 graph"), ("tool", read_pnml, "PNML")):
        if getattr(out.request, key) and read is not reader:
            raise out.refused(f"`{key}`", f"is only for {what}. Leave it out.")
    read(tree, out)
    return out.finished()


def _with_import(root: Entry, files: _Files, request: Request) -> Entry:
    """The document, with the value of `import` replaced by the keys of the net that it names."""
    entry = root.mapping("a model").get("import")
    if entry is None or entry.value is None:
        return root
    fields = (
        entry.fields("`import`", ("file", *Request._fields)) if isinstance(entry.value, Mapping) else {"file": entry}
    )
    if "file" not in fields:
        raise entry.error("`import` names no file. Write `import: net.pnml`, or `import: {file: net.pnml, net: NAME}`.")
    path = files.path_of(fields["file"].name("the file to import"))
    imported = read_document(path, _requested(fields, request))
    if not isinstance(imported.value, Imported):
        raise entry.error("only another tool's net can be imported. Copy a model file's keys in instead.")
    return replace(root, value={**root.value, "import": imported.value})


def _requested(fields: dict[str, Entry], flags: Request) -> Request:
    """The keys of `import` merged with the caller's `flags`. The caller's delay wins, and the file's other keys do."""
    from jaxteg.formats.nets.mined_timing import TOOLS

    request = flags._replace(net=fields["net"].name("`net`")) if "net" in fields else flags
    if "delay" in fields and flags.delay is None:
        with fields["delay"].about("`delay`"):
            parsed(fields["delay"].value)
        request = request._replace(delay=fields["delay"].value)
    if "tool" in fields:
        request = request._replace(tool=fields["tool"].word("`tool`", TOOLS))
    if "buffers" in fields:
        buffers, word = fields["buffers"], str(fields["buffers"].value).lower()
        if word in ("true", "false"):
            return request._replace(buffers=word == "true")
        return request._replace(buffers=tuple(dict.fromkeys(channel.name("a channel") for channel in buffers.items())))
    return request


def _copied(value: Any, depth: int = 0) -> Any:
    """A copy of the containers, so that later changes to the user's dict leave the model alone."""
    if isinstance(value, Mapping | list | tuple) and depth > _DEEPEST_KEY:
        return value  # no key lies this deep, so it will be refused where it is read
    if isinstance(value, Mapping):
        return {key: _copied(item, depth + 1) for key, item in value.items()}
    return [_copied(item, depth + 1) for item in value] if isinstance(value, list | tuple) else value
