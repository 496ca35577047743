"""Bytes to text, the way editors and spreadsheets save it."""

import math
import re
import unicodedata
from pathlib import Path

from jaxteg.model.errors import InputError, suggest

_NARROW, _WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_SUGGESTED_FILES = 1000  # among which a misspelled name is looked for


def read_bytes(path: Path, most: int) -> bytes:
    try:
        if path.is_dir():  # Windows would report a lack of permission
            raise IsADirectoryError
        with path.open("rb") as file:
            data = file.read(most + 1)
    except IsADirectoryError:
        raise InputError("this is a folder. Give a file.", str(path)) from None
    except FileNotFoundError:
        siblings = path.parent.glob(f"*{path.suffix}") if path.suffix[1:].isalnum() else ()
        near = [sibling.name for sibling in siblings][:_SUGGESTED_FILES]
        hint = suggest(path.name, near) if near else "Check the path."
        raise InputError(f"there is no such file. {hint}", str(path)) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"the file cannot be read ({cause}). Check the path and its permissions.", str(path)) from None
    if len(data) > most:
        raise InputError(f"the file is past the limit of {most // 2**20} MiB. Make it smaller.", str(path))
    return data


def decode(data: bytes, where: str) -> str:
    """Text with `\\n` line ends and composed accents, from Unicode or Windows-1252."""
    import charset_normalizer

    encodings = _WIDE if b"\0" in data else _NARROW
    matches = charset_normalizer.from_bytes(data, cp_isolation=encodings, threshold=math.inf)
    # The library ranks by likeness to prose, by which a few words of UTF-8 among numbers can lose.
    match = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
    if match is None or "\0" in (text := str(match)):
        raise InputError("the file is not text in a known encoding. Save it as UTF-8.", where)
    return unicodedata.normalize("NFC", re.sub(r"\r\r\n|\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a"))
