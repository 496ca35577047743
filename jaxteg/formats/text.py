"""Bytes to text, the way editors and spreadsheets save it."""

import codecs
import stat
import unicodedata
from pathlib import Path

from jaxteg.model.errors import InputError, suggest

_SAMPLED_BYTES = 2000  # from which an encoding is guessed
_SUGGESTED_FILES = 1000  # among which a misspelled name is looked for
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int) -> bytes:
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise IsADirectoryError
        with path.open("rb") as file:
            data = file.read(most + 1)
    except IsADirectoryError:
        raise InputError("this is a folder. Give a file.", str(path)) from None
    except FileNotFoundError:
        near = (
            [p.name for p in path.parent.glob(f"*{path.suffix}")][:_SUGGESTED_FILES]
            if path.suffix[1:].isalnum()
            else []
        )
        hint = suggest(path.name, near) if near else "Check the path."
        raise InputError(f"there is no such file. {hint}", str(path)) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"the file cannot be read ({cause}). Check the path and its permissions.", str(path)) from None
    if len(data) > most:
        raise InputError(f"the file is past the limit of {most // 2**20} MiB. Make it smaller.", str(path))
    return data


def decode(data: bytes, where: str) -> str:
    """Text with `\\n` line ends and composed accents. What is not Unicode is read as Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:_SAMPLED_BYTES]
    if encoding is None and head.count(0) > len(head) // 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = data.decode(attempt)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a"))
    raise InputError("the file is not text in a known encoding. Save it as UTF-8.", where)
