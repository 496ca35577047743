"""Makes the README's picture and the gallery anew: python -m scripts.draw_pictures"""

import re
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jaxteg
from jaxteg.formats.atomic import write_atomically
from jaxteg.model.naming import design_words
from jaxteg.report.pictures.canvas import WIDE, as_svg, on_page

ROOT = Path(__file__).parents[1]
GALLERY, PICTURES = ROOT / "docs" / "gallery.md", ROOT / "docs" / "pictures"
_OPENING = """# Gallery

Each of these models ships with jaxteg. `jaxteg example NAME` writes one into your folder, and
`jaxteg optimize NAME.yaml` gives its answer. Add `--report FILE.html` for all its pictures.
"""


class Entry(NamedTuple):
    name: str
    question: str
    picture: str = "plot"


_XIE = "The same, in Xie's case {}."
PARTS = {
    "Lines": (
        Entry("machining", "Which buffers give 48 good parts an hour?", "plot_states"),
        Entry("unreliable_line", "Where do the fewest slots reach the throughput?", "plot_line"),
        Entry("bottling", "How long must the three belts be?", "plot_line"),
        Entry("cell", "How many operators and slots make the day's output?", "plot_states"),
        Entry("closed_line", "How many pallets and slots reach the target?", "plot_line"),
        Entry("gearbox", "How many cards give the most output within the lead time?", "plot_lead_time"),
        Entry("press_shop", "How often are the presses best serviced?", "plot_states"),
        Entry("supermarket", "How many cards keep the shelf filled?", "plot_gantt"),
    ),
    "Shops and services": (
        Entry("job_shop", "How many machines does each group need?", "plot_line"),
        Entry("order_book", "Which rule gets the most orders out on time?"),
        Entry("help_line", "How many agents does the day need?", "plot_states"),
        Entry("roster", "Which shifts answer the calls of two languages in every period?", "plot_staff"),
        Entry("clinic", "How many nurses and doctors keep visits short?", "plot_line"),
        Entry("emergency", "How many beds and doctors does the ward need?", "plot_lead_time"),
    ),
    "Petri nets and textbook cases": (
        Entry("assembly", "How many containers and fixtures does each branch need?", "plot_net"),
        Entry("call_centre", "How many agents, if callers hang up?", "plot_lead_time"),
        Entry("fms", "Which of 24 structures, with which fleets, earns the most?"),
        Entry("ggm_queue", "How many servers keep the mean wait under its limit?", "plot_gantt"),
        Entry("kanban", "How many kanbans should two stages get?", "plot_heatmap"),
        *(Entry(f"kanban_case{case}", _XIE.format(case), "plot_heatmap") for case in (2, 3, 4)),
        Entry("ciardo_kanban", "How many cards do four cells with rework need?", "plot_net"),
        Entry("proth", "Which is the cheapest marking that reaches a cycle time?", "plot_net"),
        Entry("flow_line", "How are speed and slots best shared among three stations?"),
        Entry("bowl", "How is work best shared among three stations without buffers?", "plot_path"),
        Entry("inventory", "When should stock be reordered, and up to what level?"),
    ),
}


def answered(entry: Entry) -> Any:
    with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
        return jaxteg.optimize(jaxteg.load(jaxteg.example(entry.name)))


def answer_of(result: Any) -> str:
    return f"Choose {design_words(result.model, result.design)}."


def _section(entry: Entry) -> str:
    result = answered(entry)
    with on_page(WIDE):
        write_atomically(PICTURES / "gallery" / f"{entry.name}.svg", as_svg(getattr(result, entry.picture)()).encode())
    words = f"`{entry.name}`: *{entry.question}* {answer_of(result)}"
    return f"### {result.model.name}\n\n{words}\n\n![{entry.name}](pictures/gallery/{entry.name}.svg)\n"


def draw_gallery() -> None:
    (PICTURES / "gallery").mkdir(exist_ok=True)
    parts = (text for title, entries in PARTS.items() for text in (f"## {title}\n", *map(_section, entries)))
    write_atomically(GALLERY, "\n".join([_OPENING, *parts]).encode())


def draw_frontier() -> None:
    (text,) = re.findall(r'```yaml title="line.yaml"\n(.*?)```', (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    with TemporaryDirectory() as folder:
        (file := Path(folder, "line.yaml")).write_text(text, "utf-8")
        result = jaxteg.frontier(jaxteg.load(file), tolerance="0.1 per h", rtol=0.001)
    write_atomically(PICTURES / "frontier.svg", as_svg(result.plot()).encode())


if __name__ == "__main__":
    draw_frontier()
    draw_gallery()
