"""Saves a search so that it can go on: a zip of one JSON header and plain arrays, with no pickle."""

import io
import json
import zipfile
import zlib
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxteg.formats.atomic import write_atomically
from jaxteg.model.errors import InputError
from optimizers.method import State

# Earlier formats lack some fields, which then take their defaults. In formats 1 and 2 a verdict did not wait for a
# design to settle.
FORMAT = 4
_FIRST_SETTLED_FORMAT = 3
# Defaults of settings that are now None, each with the last format that had it.
_OLD_DEFAULTS = {("warmup", 0): 2, ("steps", 150): 3, ("cycles", 1024): 3}
_KIND = "jaxteg checkpoint"
_LARGEST = 2**32  # bytes, unpacked
_SIGNS_OF_DAMAGE = (
    *(OSError, EOFError, zipfile.BadZipFile, zlib.error),
    *(ValueError, KeyError, TypeError, MemoryError, RuntimeError),
)


class SavedSearch(NamedTuple):
    state: State
    firings: int
    verdicts_hold: bool  # false for an old format, whose verdicts are then made again


def earlier_search(path: Path | None) -> dict[str, Any] | None:
    """The question of a checkpoint in an earlier format. None for any other file: loading it says what is wrong."""
    if path is not None:
        with suppress(*_SIGNS_OF_DAMAGE), zipfile.ZipFile(path) as archive:
            header = _header(archive)
            if header["format"] < FORMAT and "method" in header["question"]:
                return dict(header["question"])
    return None


def _header(archive: zipfile.ZipFile) -> dict[str, Any]:
    if sum(member.file_size for member in archive.infolist()) > _LARGEST:
        raise ValueError
    return dict(json.loads(archive.read("header.json")))


@dataclass(frozen=True)
class Checkpoint:
    """`question` holds all that must be the same for a saved search to go on. The budget may differ."""

    path: Path
    question: dict[str, Any]

    def save(self, state: State, firings: int) -> None:
        values = {part.name: getattr(state, part.name) for part in fields(state)}
        plain = {name: value for name, value in values.items() if not isinstance(value, np.ndarray)}
        header = {"kind": _KIND, "format": FORMAT, "question": self.question, "firings": firings, "state": plain}
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("header.json", json.dumps(header))
            for name in values.keys() - plain.keys():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, values[name], allow_pickle=False)
        write_atomically(self.path, packed.getvalue())

    def load(self, state_type: type[State]) -> SavedSearch | None:
        """The saved state and the firings spent on it, or None if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                header = _header(archive)
                self._check(header)
                saved = header["state"] | {"out_of_budget": False}
                for name in set(archive.namelist()) - {"header.json"}:
                    content = io.BytesIO(archive.read(name))
                    saved[name.removesuffix(".npy")] = np.lib.format.read_array(content, allow_pickle=False)
            state, is_reopened = state_type.from_saved(saved)
            verdicts_hold = header["format"] >= _FIRST_SETTLED_FORMAT and not is_reopened
            return SavedSearch(state, int(header["firings"]), verdicts_hold)
        except InputError:
            raise
        except _SIGNS_OF_DAMAGE:
            raise self._refused("this is not a jaxteg checkpoint, or it is damaged") from None

    def _check(self, header: dict[str, Any]) -> None:
        if header["kind"] != _KIND:
            raise ValueError
        if header["format"] > FORMAT:
            raise InputError(
                f"the checkpoint has format {header['format']}, newer than format {FORMAT} that this jaxteg reads. "
                "Upgrade jaxteg.",
                str(self.path),
            )
        for key, saved in header["question"].items():
            now = json.loads(json.dumps(self.question.get(key)))
            old_defaults = [default for default, last in _OLD_DEFAULTS.items() if header["format"] <= last]
            if now == saved or (now is None and (key, saved) in old_defaults):
                continue
            if key in ("model", "designs", "objective"):
                verb = "have" if key == "designs" else "has"
                raise self._refused(f"the {key} {verb} changed since this checkpoint was saved")
            raise self._refused(f"this checkpoint was saved with {key} {saved}, not {now}")

    def _refused(self, cause: str) -> InputError:
        return InputError(
            f"{cause}. It is left as it is: give another file's name, or delete it to start again.", str(self.path)
        )
