"""Loads a model from a file or a dict."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxteg.formats.tables import read_times
from jaxteg.formats.text import decode, read_bytes
from jaxteg.formats.yaml_file import parse_json, parse_yaml
from jaxteg.model import limits
from jaxteg.model.build import build_model
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError
from jaxteg.model.model import Model


def load(source: str | os.PathLike[str] | Mapping[str, Any]) -> Model:
    """Read and check a model: a YAML or JSON file, or a dict with the same keys.

    Data files are found relative to the model file, or to the working folder for a dict.
    Raises `InputError` with the file, the line, the cause and the fix.
    """
    if isinstance(source, Mapping):
        return build_model(Entry(_copied(source)), _ColumnCache(Path.cwd()), {}, {})
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a model is a file's path or a dict, not a {type(source).__name__}.")
    path = Path(source)
    text = decode(read_bytes(path, limits.MODEL_FILE_BYTES), str(path))
    if text.lstrip().startswith("<") and not text.lstrip().startswith("<<"):
        raise InputError("this is XML, which this version of jaxteg does not read. Give YAML or JSON.", str(path))
    root = (parse_json if path.suffix.lower() == ".json" else parse_yaml)(text, str(path))
    return build_model(root, _ColumnCache(path.parent), {}, {})


class _ColumnCache:
    """Reads each column once, so that a model rebuilt with other constants keeps its data."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.columns: dict[tuple[str, str | None], list[float]] = {}

    def __call__(self, name: str, column: str | None) -> list[float]:
        if (name, column) not in self.columns:
            self.columns[name, column] = read_times(self.folder / name.replace("\\", "/"), column)
        return self.columns[name, column]


def _copied(value: Any, depth: int = 0) -> Any:
    """A copy of the containers, so that later changes to the user's dict leave the model alone."""
    if isinstance(value, Mapping | list | tuple) and depth > 5:
        return value  # no key lies this deep, so it will be refused where it is read
    if isinstance(value, Mapping):
        return {key: _copied(item, depth + 1) for key, item in value.items()}
    return [_copied(item, depth + 1) for item in value] if isinstance(value, list | tuple) else value
