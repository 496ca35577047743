"""Turns flags into a model and its designs."""

from pathlib import Path
from typing import Any

from jaxteg.formats.model_file import load
from jaxteg.formats.tables import read_designs
from jaxteg.model.batch import model_and_designs
from jaxteg.model.errors import InputError, located, shorten
from jaxteg.model.measures import OF_OUTPUT, WITH_SUBJECT
from jaxteg.model.model import Model

# Columns that jaxteg writes beside the variables, so that a saved result can be read back as designs.
_RESULT_COLUMNS = ("status", "objective", "cost", *OF_OUTPUT, *(f"{kind}(" for kind in WITH_SUBJECT))


def assigned(assignments: list[str] | None) -> dict[str, str]:
    values = {}
    for text in assignments or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or "=" in value:
            raise InputError("write --set NAME=VALUE, once for each name, as in --set k1=3.", f"--set {shorten(text)}")
        values[name] = value
    return values


def load_model(path: Path, assignments: list[str] | None) -> Model:
    return load(path).with_values(**assigned(assignments))


def chosen_designs(model: Model, assignments: list[str] | None, table: Path | None, everything: bool = False) -> Any:
    """None stands for the command's own default."""
    if table is None:
        return model.designs() if everything else None
    if everything:
        raise InputError("--all and --designs each name the designs. Give one of them.")
    columns = read_designs(table, model.variables, _RESULT_COLUMNS)
    with located(str(table)):
        for name in columns.keys() & assigned(assignments).keys():
            raise InputError(f'"{name}" is both a column here and given by --set. Remove one.')
        return model_and_designs(model, columns)[1]


def start_engine() -> None:
    """Call once the input has been read, so that bad input is answered before JAX is imported."""
    from jaxteg.engine.compilation import use_private_cache

    use_private_cache()
