"""Runs the examples of each page in order, in one folder. A block with a `title` is saved as that file."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def without_figures(text):
    """The last digits depend on the processor's rounding."""
    return re.sub(r"[-\s]+|\d[\d,]*[.,]\d+(e-?\d+)?", "", text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page, run):
    text, names = page.read_text("utf-8"), {"__name__": "manual"}
    for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for language, title, body in BLOCK.findall(text):
        assert title or language != "yaml", "a model needs a title, so that a command can use it"
        if title:
            Path(title).write_text(body, "utf-8")
        elif language == "python":
            exec(compile(body, page.name, "exec"), names)
        elif language == "console":
            for command, shown in re.findall(r"^\$ jaxteg (.*)\n((?:(?!\$ ).*\n)*)", body, re.MULTILINE):
                code, out, err = run(*shlex.split(command, comments=True))
                assert code == 0, (command, err)
                for part in shown.split("…"):
                    assert without_figures(part) in without_figures(out), (command, out)
