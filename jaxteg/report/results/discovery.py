"""The result of `discover`."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxteg.data.discovery import Discovery
from jaxteg.formats.atomic import check_not_input, check_writable, write_atomically
from jaxteg.formats.model_file import load
from jaxteg.model.errors import InputError, counted
from jaxteg.model.model import Model
from jaxteg.report.text.layout import Block, Shown, Table

_UNSAVED = Path("discovered.yaml")
_FIRST_WORDS = "# Discovered from"


def check_model_file(file: Path, inputs: Collection[Path]) -> None:
    if file.suffix.lower() not in (".yaml", ".yml"):
        raise InputError("a discovered model is saved as .yaml.", str(file))
    for written in (file, _times_file(file)):
        check_writable(written)
        check_not_input(written, inputs)
    if _times_file(file).exists() and not (file.is_file() and file.read_bytes().startswith(_FIRST_WORDS.encode())):
        cause = "the model's times would replace this file, which belongs to no discovered model"
        raise InputError(f"{cause}. Choose another name, or remove it.", str(_times_file(file)))


def _times_file(file: Path) -> Path:
    return file.with_name(re.sub(r"[^\w.-]", "_", file.stem) + "_times.csv")


@dataclass(eq=False, repr=False)
class DiscoveryResult(Shown):
    """The answer of `discover`.

    Attributes:
        model: The model, which holds its measured times as lists.
        text: Its file. The measured times are in a table, which `save` writes beside that.
        assumptions: What was assumed, and what the log cannot show.
        warnings: The rows that were left out, and the columns that were not used.
        files: What has been written.

    Examples:
        >>> plant = jaxteg.load({"line": {"stations": {"saw": 2, "mill": {"delay": 7, "servers": 3}}, "buffer": 4}})
        >>> jaxteg.discover(jaxteg.part_log(plant, until=900)).to_dict()["stations"][1]["machines"]
        3
    """

    _found: Discovery
    _inputs: Collection[Path]
    model: Model = field(init=False)
    text: str = field(init=False)
    assumptions: tuple[str, ...] = field(init=False)
    warnings: tuple[str, ...] = field(init=False)
    files: tuple[Path, ...] = field(init=False, default=())

    def __post_init__(self) -> None:
        found = self._found
        self.assumptions = tuple(found.assumptions)
        self.warnings = *found.log.notes, *(found.stop_log.notes if found.stop_log else ())
        self.text = self._text(_UNSAVED)
        self.model = load(found.text.with_listed_times(found.keys))

    def _text(self, file: Path) -> str:
        found = self._found
        remarks = [
            f"{_FIRST_WORDS.removeprefix('# ')} {found.log.where}. It assumes:",
            *(f"- {words}" for words in self.assumptions),
        ]
        return found.text.model(found.keys, remarks, _times_file(file).name)

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the model to `file`, and its times beside it, as in plant.yaml and plant_times.csv."""
        check_model_file(file := Path(file), self._inputs)
        self.text, self.files = self._text(file), (file,)
        if self._found.text.columns:
            write_atomically(_times_file(file), self._found.text.table())
            self.files += (_times_file(file),)
        write_atomically(file, self.text.encode())

    def _stations(self) -> list[dict[str, Any]]:
        found = self._found
        visits = found.visits
        return [
            {
                "station": found.names[index],
                "visits": int((its := visits.station == index).sum()),
                "machines": found.stations[index].machines,
                "mean": float(visits.work[its].mean() / found.text.size),
                "sd": float(visits.work[its].std() / found.text.size),
            }
            for index in found.order
        ]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "model": self.text,
            "files": list(map(str, self.files)),
            "stations": self._stations(),
            "assumptions": list(self.assumptions),
            "warnings": list(self.warnings),
        }

    def blocks(self) -> list[Block]:
        found, unit = self._found, f" [{self.model.time_unit}]" if self.model.time_unit else ""
        rows = [
            [row["station"], f"{row['visits']:,}", str(row["machines"]), f"{row['mean']:.4g}", f"{row['sd']:.3g}"]
            for row in self._stations()
        ]
        sizes = map(counted, (len(found.log.start), len(found.visits.entered), len(rows)), ("row", "part", "station"))
        assumptions = (f"- {words}" for words in self.assumptions)
        written = f"Wrote {' and '.join(map(str, self.files))}. Check the model against the log with validate."
        return [
            f"{found.log.where}: {', '.join(sizes)}",
            Table(["station", "visits", "machines", f"mean time{unit}", "sd"], rows, 1),
            "\n".join(["What was assumed, and what the log cannot show:", *assumptions]),
            *([written] if self.files else []),
        ]
