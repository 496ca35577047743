"""Runs the examples of each page in order, in one folder.

A block with a `title` is saved as that file. A `text` block right after Python code is what that code prints.
"""

import io
import json
import re
import shlex
from contextlib import redirect_stdout
from itertools import zip_longest
from pathlib import Path

import pytest

from tests.manual import BLOCK, COMMAND, EXTENDING, ROOT, assert_shown, is_shown

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(set((ROOT / "docs").rglob("*.md")) - {EXTENDING})]
NOTEBOOKS = sorted((ROOT / "docs").rglob("*.ipynb"))


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("n=4\ntime  10.02 ± 0.03", True),
        ("n=4 time 10.5 ± 0.02", False),
        ("n=4 time 10 ± 2", False),
        ("n=5 time 10 ± 0.02", False),
    ],
)
def test_the_comparison_can_fail(printed, same):
    assert is_shown("n=4\ntime 10.00 ± 0.02\n", printed) == same


def printed_by(code, name, names):
    with redirect_stdout(io.StringIO()) as out:
        exec(compile(code, name, "exec"), names)
    return out.getvalue()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page, run):
    text, names = page.read_text("utf-8"), {"__name__": "manual"}
    for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    blocks = BLOCK.findall(text)
    for (language, title, body), following in zip_longest(blocks, blocks[1:], fillvalue=("", "", "")):
        assert title or language != "yaml", "a model needs a title, so that a command can use it"
        if title:
            Path(title).write_text(body, "utf-8")
        elif language == "python":
            printed = printed_by(body, page.name, names)
            assert (following[0] == "text") == bool(printed), ("show what this prints", body, printed)
            assert_shown(following[2] if printed else "", printed, body)
        elif language == "console":
            for command, shown in COMMAND.findall(body):
                code, out, err = run(*shlex.split(command, comments=True))
                assert code == 0, (command, err)
                assert_shown(shown, out, command)


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.name)
def test_a_notebook_prints_what_it_has_saved(notebook, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "notebook"}
    for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            code = "".join(cell["source"])
            saved = "".join(line for output in cell["outputs"] for line in output.get("text", ()))
            printed = printed_by(code, notebook.name, names)
            assert bool(saved) == bool(printed), (code, printed)
            assert_shown(saved, printed, code)
