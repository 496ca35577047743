"""Saving a result: as a table, or as one HTML page that needs no network."""

from __future__ import annotations

import html
import json
import os
import re
from pathlib import Path
from typing import Any

from jaxteg.formats.atomic import write_atomically
from jaxteg.formats.results import check_result_file, write_json, write_table
from jaxteg.model.errors import InputError
from jaxteg.report.canvas import as_svg
from jaxteg.report.layout import Shown, as_html

_PICTURES = ("ranking", "frontier", "heatmap", "eliminations", "path", "net", "warmup", "gantt")
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<title>{title}</title><style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1f2933; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }}
h1 {{ font-size: 1.45rem; line-height: 1.3; }} h2 {{ font-size: 1.1rem; margin-top: 2rem; }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1rem 0;
  display: block; overflow-x: auto; }}
th, td {{ padding: .15rem .7rem; border-bottom: 1px solid #e4e7eb; white-space: nowrap; }}
figure {{ margin: 1.5rem 0; overflow-x: auto; }} figure svg {{ max-width: 100%; height: auto; }}
figure.wide svg {{ max-width: none; }} footer {{ font-size: .8rem; color: #616e7c; overflow-wrap: anywhere; }}
</style></head><body>"""
_WIDE_INCHES = 16  # a wider figure scrolls, since its text would shrink past reading


class Saved(Shown):
    """A result that can be saved. Its `plot_…` methods each give a Matplotlib figure."""

    def headline(self) -> str:
        """The answer in a sentence."""
        raise NotImplementedError

    def about(self) -> dict[str, Any]:
        """What it takes to repeat the result."""
        raise NotImplementedError

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write CSV, xlsx or JSON, as the suffix says, with the model's hash, the seed, the settings and the
        versions.
        """
        result: Any = self
        check_result_file(file := Path(file))
        if file.suffix.lower() == ".json":
            write_json(file, result.to_dict() | self.about())
        else:
            write_table(file, result.to_frame(), self.about())

    def report(self, file: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page, with every picture that applies."""
        figures = []
        for picture in (getattr(self, f"plot_{name}") for name in _PICTURES if hasattr(self, f"plot_{name}")):
            try:
                figure = picture()
            except InputError:  # the picture does not apply
                continue
            drawing = re.sub(r' xmlns(:xlink)?="[^"]*"', "", (text := as_svg(figure))[text.index("<svg") :], count=2)
            figures.append(f"<figure{' class=wide' * bool(figure.get_figwidth() > _WIDE_INCHES)}>{drawing}</figure>")
        about = "<br>".join(
            html.escape(f"{key}: {json.dumps(value, default=float)}") for key, value in self.about().items()
        )
        headline = html.escape(self.headline())
        parts = [
            _HEAD.format(title=headline),
            f"<h1>{headline}</h1>",
            *figures,
            "<h2>Details</h2>",
            as_html(self.blocks()),
        ]
        write_atomically(Path(file), "\n".join([*parts, f"<footer>{about}</footer></body></html>\n"]).encode())
