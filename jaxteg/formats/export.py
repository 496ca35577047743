"""Writes a model as YAML, JSON or PNML, with nothing lost."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxteg.formats.atomic import check_not_input, write_atomically
from jaxteg.formats.model_file import read_document
from jaxteg.formats.nets.imported import Request
from jaxteg.formats.nets.pnml_writer import as_pnml
from jaxteg.model.build import FORMAT
from jaxteg.model.document import Entry, Imported
from jaxteg.model.errors import InputError
from jaxteg.model.flat import flat_keys
from jaxteg.model.model import Model, require_model
from jaxteg.model.products.unfolding import NoPlainNetError
from jaxteg.model.shifts import has_shifts

SUFFIXES = (".yaml", ".yml", ".json", ".pnml")
_DATA_FILE = re.compile(r"""((?:empirical|fitted|trace)\(\s*(?:data\s*=\s*)?)(["'])(.*?)\2""")
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d*[1-9])?")  # one that a float holds just as it is written
_SECTIONS = ("constants", "variables", "transitions", "places")


def save(model: Model, file: str | os.PathLike[str], *, flat: bool = False) -> None:
    """Write a model to a file.

    Tables of times stay where they are, and are referred to. A table of stations becomes their list.

    Args:
        model: What `load` returns.
        file: Its suffix names the format: `.yaml`, `.json` or `.pnml`.
        flat: Whether a line, or a net with products, is written as the plain net that it stands for.

    Examples:
        >>> model = jaxteg.load(jaxteg.example("kanban"))
        >>> jaxteg.save(model.with_values(k2=3), "three_cards.yaml")
        >>> jaxteg.load("three_cards.yaml").variables["k2"].high
        3.0
    """
    file, keys = Path(file), dict(require_model(model).said.given)
    if not keys.keys() & {"transitions", "line", "inventory", "import", "choices"}:
        raise InputError("a combined model has no file of its own. Save each of its models.")
    check_not_input(file, model.said.files - {Path(model.source).absolute()})  # a model may be saved over itself
    origin, suffix = Path(model.source).parent, file.suffix.lower()
    is_pnml = suffix == ".pnml"
    if flat and model.inventory:
        raise InputError("an inventory is not a net, so it has no flat form. Leave that out.", model.source)
    if "import" in keys or ((flat or is_pnml) and keys.keys() & {"line", "products"}):
        try:
            keys = flat_keys(model, unfolds=flat or is_pnml)
        except NoPlainNetError as error:
            raise InputError(
                f"no plain net stands for this model: {error.cause}. Save it as it is.", error.where
            ) from None
    keys = _with_values(_plain(keys, origin, file.parent), model.said.overrides)
    for name, table in (keys.get("calendars") or {}).items():
        if isinstance(table, str | dict) and not has_shifts(Entry(table)):
            table_keys = table if isinstance(table, dict) else {"file": table}
            keys["calendars"][name] = table_keys | {"file": _moved(table_keys["file"], origin, file.parent)}
    if is_pnml and (model.inventory or not keys.get("transitions")):
        raise InputError(
            "PNML holds a net, and this model has none outside its options or template. Save it as YAML.", str(file)
        )
    keys = {"format": FORMAT, **keys}
    if is_pnml:
        write_atomically(file, as_pnml(keys | {"output": keys.get("output") or model.output}, model))
    elif suffix == ".json":
        write_atomically(file, (json.dumps(keys, indent=2, ensure_ascii=False) + "\n").encode())
    elif suffix in SUFFIXES:
        write_atomically(file, _yaml(keys))
    else:
        raise InputError(f"a model is saved as {', '.join(SUFFIXES)}.", str(file))


def unread_delays(file: Path, request: Request) -> tuple[Imported, InputError] | None:
    """The keys of an imported net and its first error, if unreadable delays are its only faults; otherwise None."""
    keys = read_document(file, request).value
    transitions = keys.get("transitions") if isinstance(keys, Imported) else None
    if not isinstance(transitions, dict):
        return None
    delays = [
        transition.get("delay") if isinstance(transition, dict) else transition for transition in transitions.values()
    ]
    unread = [delay for delay in delays if isinstance(delay, InputError)]
    return (keys, unread[0]) if unread and _faults(keys) == len(unread) else None


def _faults(value: object) -> int:
    """How many values an importer could not read."""
    if isinstance(value, dict):
        return sum(map(_faults, value.values()))
    return int(isinstance(value, InputError))


def save_skeleton(imported: Mapping[str, Any], file: Path) -> None:
    """Save an imported net as YAML, with its delays left blank where they could not be read."""
    write_atomically(file, _yaml({"format": FORMAT, **_plain(imported, file.parent, file.parent)}))


def _plain(value: Any, origin: Path, folder: Path) -> Any:
    """The value in JSON's types. Paths of data files that were relative to `origin` become relative to `folder`."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item, origin, folder) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(item, origin, folder) for item in value]
    if callable(value):
        raise InputError("an objective that is a Python function cannot be saved. Write it as an expression.")
    if isinstance(value, str):
        if _NUMBER.fullmatch(value) and str(number := json.loads(value)) == value:
            return number
        return _DATA_FILE.sub(lambda m: f"{m[1]}{m[2]}{_moved(m[3], origin, folder)}{m[2]}", value)
    if isinstance(value, InputError):  # what an importer could not read is left blank
        return None
    return value.item() if isinstance(value, np.generic) else value


def _moved(path: str, origin: Path, folder: Path) -> str:
    return Path(os.path.relpath(origin / path, folder)).as_posix()


def _with_values(keys: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Write the `values` that `--set` or `with_values` gave into the keys of a model file, and return the keys."""
    values, choices = _plain(values, Path(), Path()), keys.get("choices") or {}
    for name in choices.keys() & values.keys():
        choices[name] = {str(values[name]): choices[name][str(values[name])]}
    layers = [keys, *(option for options in choices.values() for option in options.values() if option)]
    for name, value in values.items():
        owners = [
            (layer, key) for layer in layers for key in ("constants", "variables") if name in (layer.get(key) or {})
        ]
        for layer, key in owners or ([] if name in choices else [(keys, "variables")]):
            layer.setdefault(key, {})[name] = value if key == "constants" else {"values": [value]}
    return keys


def _yaml(keys: dict[str, Any]) -> bytes:
    from jaxteg.formats.yaml_file import yaml_text

    return yaml_text(keys, is_inline=lambda path: len(path) > 1 and path[-2] in (*_SECTIONS, "scenarios")).encode()
