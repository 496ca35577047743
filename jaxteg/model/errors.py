"""The one error that bad input raises, and the pieces of its messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the fix."""

    def __init__(self, cause: str, where: str = "") -> None:
        super().__init__(f"{where}: {cause}" if where else cause)
        self.cause = cause
        self.where = where


class JaxtegWarning(UserWarning):
    """The answer stands, but may not mean what the user expects."""


@contextmanager
def located(where: str, subject: str = "") -> Iterator[None]:
    """Give a place and a subject to any `InputError` raised inside that has no place yet."""
    try:
        yield
    except InputError as error:
        if error.where:
            raise
        raise InputError(f"{subject}: {error.cause}" if subject else error.cause, where) from None


def shorten(text: object, width: int = 60) -> str:
    """A user's text, cut to fit in a one-line message."""
    line = "".join(c if c.isprintable() else " " for c in str(text)[: width + 1])
    return line if len(line) <= width else line[: width - 1] + "…"


def listing(names: Iterable[object], most: int = 12) -> str:
    shown = [shorten(name) for name in islice(names, most + 1)]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "")


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known name, or with all of them when none is near."""
    by_folded = {option.casefold(): option for option in known}
    nearest = get_close_matches(name[:200].casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f'Did you mean "{by_folded[nearest[0]]}"?'
    return f"Choose from: {listing(by_folded.values(), 16)}." if by_folded else "None is defined."
