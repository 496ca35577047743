"""Saving a result: as a table, or as one HTML page that needs no network."""

from __future__ import annotations

import html
import itertools
import json
import os
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxteg.formats.atomic import check_not_input, write_atomically
from jaxteg.formats.results import check_result_file, write_json, write_table
from jaxteg.kernels.interface import ProgressCallback
from jaxteg.model.errors import InputError
from jaxteg.report.pages.template import document
from jaxteg.report.pictures.canvas import NARROW, WIDE, NothingToDrawError, as_svg, on_page
from jaxteg.report.text.layout import Block, Shown, as_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WARNINGS = 3  # on the first screen; the rest are folded away


class TooCostlyError(NothingToDrawError):
    """A picture needs runs that would hold the report up. The message says so, and how else to get it."""

    def __init__(self, other_way: str) -> None:
        super().__init__(f"This is left out, since its runs would hold up the report. {other_way}")


@dataclass(frozen=True)
class Section:
    """A title, a picture and text. If `draw` raises `InputError`, the section is left out and `blocks` is not run."""

    title: str
    draw: Callable[[], Figure] | None = None
    blocks: Callable[[], Sequence[Block]] = tuple
    reflows: bool = True  # whether the picture is drawn again for a phone
    markup: Callable[[], str] | None = None  # HTML in place of a picture, which may likewise raise `InputError`


@dataclass(frozen=True)
class Page:
    """The first screen has the model's name, the result's headline and the `summary`. `folded` sections come last."""

    summary: Sequence[Block] = ()
    sections: Sequence[Section] = ()
    folded: Sequence[tuple[str, Sequence[Section]]] = ()
    is_bad_news: bool = False  # whether the headline is set in the colour of a warning


class Saved(Shown):
    """A result that can be saved. `plot` and each `plot_…` method give a Matplotlib figure."""

    def headline(self) -> str:
        """The answer in a sentence."""
        raise NotImplementedError

    def about(self) -> dict[str, Any]:
        """What it takes to repeat the result: the model's hash, the seed, the settings and the versions."""
        raise NotImplementedError

    def page(self) -> Page:
        """The parts of the page that `report` writes."""
        raise NotImplementedError

    def heading(self) -> str:
        """The title of that page."""
        result: Any = self
        return str(result.model.name)

    def input_files(self) -> Collection[Path]:
        """Those that were read for the result, and that no output may replace."""
        result: Any = self
        return list(result.model.said.files)

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the result to `file` as CSV, TSV, xlsx or JSON, as its suffix says, along with `about()`."""
        result: Any = self
        check_result_file(file := Path(file))
        check_not_input(file, self.input_files())
        if file.suffix.lower() == ".json":
            write_json(file, result.to_dict() | self.about())
        else:
            write_table(file, result.to_frame(), self.about())

    def report(self, file: str | os.PathLike[str], progress: ProgressCallback | None = None) -> None:
        """Write one self-contained HTML page to `file`: the answer first, then every picture that applies.

        `progress` is called as in `simulate`, with the share of the page's sections that is done.
        """
        result: Any = self
        check_not_input(Path(file), self.input_files())
        title, page, warnings = self.heading(), self.page(), result.warnings
        origin = [
            f"{key}: {json.dumps(value, default=float, ensure_ascii=False)}" for key, value in self.about().items()
        ]
        folded = [
            *page.folded,
            ("Further warnings", [Section("", blocks=lambda: warnings[_WARNINGS:])]),
            ("All figures", [Section("", blocks=self.blocks)]),
            ("How to repeat this", [Section("", blocks=lambda: ["\n".join(origin)])]),
        ]
        count, done = len(page.sections) + sum(len(sections) for _, sections in folded), itertools.count(1)

        def drawn(section: Section, heading: str) -> str:
            markup = _section(section, heading)
            if progress:
                progress(0, next(done) / count)
            return markup

        parts = [
            f"<header><h1>{html.escape(title)}</h1>",
            f'<p class="lead{" bad" * page.is_bad_news}">{html.escape(self.headline())}</p>',
            f'<div class="brief">{as_html(page.summary, sorts=True)}</div>',
            *(f'<p class="warning">Warning: {html.escape(warning)}</p>' for warning in warnings[:_WARNINGS]),
            "</header>",
            *(f"<section>{markup}</section>" for section in page.sections if (markup := drawn(section, "h2"))),
            *(
                f"<details><summary>{html.escape(name)}</summary>{markup}</details>"
                for name, sections in folded
                if (markup := "".join(drawn(section, "h3") for section in sections))
            ),
        ]
        write_atomically(Path(file), document(title, "\n".join(parts)).encode())


def first_that_applies(*pictures: Callable[[], Figure]) -> Figure:
    for picture in pictures[:-1]:
        with suppress(NothingToDrawError):
            return picture()
    return pictures[-1]()


def _section(section: Section, heading: str) -> str:
    widths = {"wide": WIDE, "narrow": NARROW} if section.reflows else {"any": WIDE}
    try:
        figures = [_figure(section.draw, *layout, section.title) for layout in widths.items()] if section.draw else []
        figures += [section.markup()] if section.markup else []
    except TooCostlyError as reason:
        return f"<{heading}>{html.escape(section.title)}</{heading}>{as_html([str(reason)])}"
    except InputError:  # the picture does not apply
        return ""
    blocks = list(section.blocks())
    before = 1 if blocks and isinstance(blocks[0], str) else 0  # a first sentence introduces the picture
    title = f"<{heading}>{html.escape(section.title)}</{heading}>" if section.title else ""
    head = f'<div class="pictured">{title}{as_html(blocks[:before])}{"".join(figures)}</div>'
    return head + as_html(blocks[before:], sorts=True) if figures or blocks else ""


def _figure(draw: Callable[[], Figure], kind: str, width: float, title: str) -> str:
    with on_page(width):
        text = as_svg(draw())
    drawing = re.sub(r' xmlns(:xlink)?="[^"]*"', "", text[text.index("<svg") :], count=2)
    return f'<figure class="{kind}" role="img" aria-label="{html.escape(title)}">{drawing}</figure>'
