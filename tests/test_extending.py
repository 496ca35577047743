"""Makes the changes of the page for contributors in a copy of the source, and runs the page's commands on that."""

import os
import re
import shlex
import shutil
import subprocess
import sys

from tests.manual import BLOCK, COMMAND, EXTENDING, ROOT, assert_shown


def apply(file, diff):
    lines = diff.splitlines(keepends=True)
    before, after = ("".join(line[1:] for line in lines if line[0] in marks) for marks in (" ", " +"))
    text = file.read_text("utf-8") if before else ""
    assert text.count(before) == 1, (file, before)
    file.write_text(text.replace(before, after), "utf-8")


def test_each_addition_takes_two_files_and_works(tmp_path):
    for package in ("jaxteg", "optimizers"):
        shutil.copytree(ROOT / package, tmp_path / package)
    sections = re.split(r"^## ", EXTENDING.read_text("utf-8"), flags=re.MULTILINE)[1:]
    assert len(sections) == 4
    for blocks in map(BLOCK.findall, sections):
        assert len({title for language, title, _ in blocks if language == "diff"}) == 2
        for language, title, body in blocks:
            if language == "diff":
                apply(tmp_path / title, body)
            elif title:
                (tmp_path / title).write_text(body, "utf-8")
            for command, shown in COMMAND.findall(body):
                done = subprocess.run(
                    [sys.executable, "-m", "jaxteg", *shlex.split(command)],
                    cwd=tmp_path,
                    env=os.environ | {"PYTHONPATH": str(tmp_path)},
                    capture_output=True,
                    text=True,
                )
                assert done.returncode == 0, (command, done.stderr)
                assert_shown(shown, done.stdout, command)
