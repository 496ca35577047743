"""What a number looks like in a cell, with either decimal mark and with thousands set apart."""

import re

_DIGITS = re.compile(r"[-+]?(?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = r"[-+]?[1-9][0-9]{0,2}(?:%s[0-9]{3})+"
_SPACED = re.compile(_GROUPED % "[ \xa0\u202f\u2009'’]" + "(?:[.,][0-9]+)?")
_LEADING = re.compile(r"[-+−']?[0-9.,\s'’]*[0-9](?:[eE][-+]?[0-9]+)?")
WITH_MARK = {
    mark: re.compile(rf"(?:{_GROUPED % re.escape(group)}|[-+]?[0-9]*)(?:{re.escape(mark)}[0-9]*)?(?:[eE][-+]?[0-9]+)?")
    for mark, group in (".,", ",.")
}


def digits(cell: str) -> str | None:
    """The cell without spaces between thousands, if it looks like a number."""
    text = cell.replace("−", "-").removeprefix("'")
    if _SPACED.fullmatch(text):
        text = re.sub("[^-+0-9.,]", "", text)
    return text if _DIGITS.fullmatch(text) else None


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return digits(cell) is not None
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def split_unit(cell: str) -> tuple[str, str]:
    """The figures at the start of a cell, and what follows them."""
    figures = _LEADING.match(cell)
    return (figures[0], cell[figures.end() :].strip()) if figures and digits(figures[0]) else (cell, "")
