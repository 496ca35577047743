"""The one error that bad input raises, and the pieces of its messages."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import SequenceMatcher, get_close_matches
from itertools import islice

from jaxteg.model.synonyms import ADVICE, MEANINGS, squeezed

_LEAST_LIKENESS = 0.74  # one wrong letter in four
_SHORTEST_PREFIX = 3


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the fix.

    Attributes:
        cause: What is wrong, and how to mend it.
        where: The file and the line, or the argument. It may be empty.

    Examples:
        >>> try:
        ...     jaxteg.example("kanbam")
        ... except jaxteg.InputError as error:
        ...     print(error)
        there is no example "kanbam". Did you mean "kanban"?
    """

    def __init__(self, cause: str, where: str = "") -> None:
        super().__init__(f"{where}: {cause}" if where else cause)
        self.cause = cause
        self.where = where


class JaxtegWarning(UserWarning):
    """The answer stands, but may not mean what you expect. A result also keeps these messages in its `warnings`.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", jaxteg.JaxtegWarning)  # stop at the first one
    """


class DeviceWarning(JaxtegWarning):
    """A GPU is not used as it should be. This is about the process, so no result carries it."""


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


def counted(count: int, noun: str) -> str:
    """Such as "1 firing" or "1,200 firings"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def first_few(texts: list[str], most: int = 20) -> list[str]:
    """The first `most` texts, with an ellipsis in place of the rest."""
    return [*texts[:most], "…"] if len(texts) > most else texts


def listing(names: Iterable[object], most: int = 12) -> str:
    return ", ".join(first_few([shorten(name) for name in islice(names, most + 1)], most))


def joined_with_and(texts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence with the known name that is meant, or with all of them where that is in doubt."""
    known, word = list(dict.fromkeys(known)), squeezed(name[:200])
    if (meant := _meant(word, known)) is not None:
        return f'Did you mean "{meant}"? {ADVICE.get((word, meant), "")}'.strip()
    return f"Choose from: {listing(known, 16)}." if known else "None is defined."


def _meant(word: str, known: list[str]) -> str | None:
    """The known name that is spelled like the word, or is its synonym, or is nearest to it, or begins with it."""
    spelled = {squeezed(option): option for option in known}
    if word in spelled:
        return spelled[word]
    if meanings := [option for option in MEANINGS.get(word, ()) if option in known]:
        return meanings[0]
    near = get_close_matches(word, spelled, n=2, cutoff=_LEAST_LIKENESS)
    if len(near) == 2 and len({SequenceMatcher(None, other, word).ratio() for other in near}) == 1:
        return None
    if near:
        return spelled[near[0]]
    longer = [other for other in spelled if len(word) >= _SHORTEST_PREFIX and other.startswith(word)]
    return spelled[longer[0]] if len(longer) == 1 else None
