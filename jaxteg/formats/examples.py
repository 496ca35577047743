"""The example models that ship with jaxteg."""

from pathlib import Path

from jaxteg.model.errors import InputError, shorten, suggest


def example_files() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel has the folder inside the package; a checkout has it beside the package.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"), key=lambda path: path.stem)}


def example(name: str) -> Path:
    """The path of a shipped model, for `jaxteg.load`."""
    files, stem = example_files(), name.removesuffix(".yaml")
    if stem not in files:
        raise InputError(f'there is no example "{shorten(name)}". {suggest(stem, files)}')
    return files[stem]
