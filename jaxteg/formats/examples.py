"""The example models that ship with jaxteg."""

from pathlib import Path

from jaxteg.model.errors import InputError, shorten, suggest


def example_files() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel has the folder inside the package; a checkout has it beside the package.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"), key=lambda path: path.stem)}


def example(name: str) -> Path:
    """Find a model that ships with jaxteg.

    Args:
        name: Its name, such as "kanban". The command `jaxteg example` lists them.

    Returns:
        The path of its file, for `load`.

    Examples:
        >>> jaxteg.example("kanban").name
        'kanban.yaml'
    """
    files, stem = example_files(), name.removesuffix(".yaml")
    if stem not in files:
        raise InputError(f'there is no example "{shorten(name)}". {suggest(stem, files)}')
    return files[stem]
