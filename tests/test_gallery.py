"""The gallery is made by scripts/draw_pictures.py. The answers that take a second or so are worked out again here."""

import pytest

from jaxteg.formats.examples import example_files
from scripts.draw_pictures import GALLERY, PARTS, answer_of, answered

ENTRIES = {entry.name: entry for entries in PARTS.values() for entry in entries}
QUICK = ["assembly", "ciardo_kanban", "closed_line", "ggm_queue", "help_line", "kanban", "order_book", "supermarket"]


def test_the_gallery_has_every_example_with_its_question_and_a_picture():
    page = GALLERY.read_text("utf-8")
    assert ENTRIES.keys() == example_files().keys()
    for name, entry in ENTRIES.items():
        assert f"`{name}`: *{entry.question}* Choose" in page and f"(pictures/gallery/{name}.svg)" in page


@pytest.mark.parametrize("name", QUICK)
def test_an_answer_in_the_gallery_is_that_of_today(name):
    assert f"*{ENTRIES[name].question}* {answer_of(answered(ENTRIES[name]))}" in GALLERY.read_text("utf-8")
