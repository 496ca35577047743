"""Turns flags into a model and its designs."""

import json
import os
from pathlib import Path
from typing import Any

from jaxteg.cli.console import complain
from jaxteg.formats.tables.designs import read_designs
from jaxteg.model.document import Entry
from jaxteg.model.errors import InputError, located, shorten
from jaxteg.model.model import Model
from jaxteg.model.space.cases import cases_of
from jaxteg.model.space.designs import DesignsLike
from jaxteg.model.table_file import TableFile, read_table_file


def assigned(assignments: list[str] | None, flag: str = "--set") -> dict[str, str]:
    """The values by name, from the NAME=VALUE texts of a repeated flag."""
    values: dict[str, str] = {}
    for text in assignments or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or "=" in value:
            raise InputError(f"write {flag} NAME=VALUE, once for each name.", f"{flag} {shorten(text)}")
        if values.get(name, value) != value:
            complain("warning", f"{flag} gives {shorten(name)} twice, and the last value holds. Remove one.")
        values[name] = value
    return values


def designs_file(argument: Path) -> TableFile:
    """What `--designs` names: a file, or a mapping as a model file would have it."""
    if str(argument).startswith("{") and not argument.exists():
        from jaxteg.formats.yaml_file import parse_yaml

        return read_table_file(Entry.at("--designs", parse_yaml(str(argument), "--designs").value), "the table")[0]
    return TableFile(str(argument))


def chosen_designs(
    model: Model, assignments: list[str] | None, table: TableFile | None, everything: bool = False
) -> DesignsLike:
    """The designs that `--designs` or `--all` asks for, or None for the command's default."""
    if table is None:
        return model.designs() if everything else None
    if everything:
        raise InputError("--all and --designs each name the designs. Give one of them.")
    columns, warnings = read_designs(table, model)
    for warning in warnings:
        complain("warning", warning)
    with located(table.name):
        for name in columns.keys() & assigned(assignments).keys():
            raise InputError(f'"{name}" is both a column here and given by --set. Remove one.')
        cases_of(model, columns)  # so that a fault names the table
    return columns


def start_engine(device: str = "cpu", lists_gpus: bool = False) -> None:
    """Set up JAX's cache, logging and devices. Call it after reading the input, so that bad input is refused early."""
    # XLA logs a false alarm about processor features each time that it loads a cached kernel.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    from jaxteg.runtime.compilation import hush_missing_driver, leave_gpus_alone, use_private_cache
    from jaxteg.runtime.gpu.cuda import cards

    use_private_cache()
    hush_missing_driver()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX would take most of a card's memory
    # The kernels reach a GPU without JAX. JAX looks for GPUs only to list them, or if one is asked for and missing.
    if not lists_gpus and (device != "gpu" or cards()):
        leave_gpus_alone()


def method_settings(options: list[str] | None) -> dict[str, Any]:
    """The settings from `--option`. A value is read as JSON where it can be, and as text otherwise."""
    settings = {}
    for name, text in assigned(options, "--option").items():
        try:
            settings[name.replace("-", "_")] = json.loads(text)
        except (ValueError, RecursionError):
            settings[name.replace("-", "_")] = text
    return settings
