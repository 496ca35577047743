"""Draws the README's picture from the README's model: python -m scripts.draw_frontier"""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import jaxteg
from jaxteg.formats.atomic import write_atomically
from jaxteg.report.pictures.canvas import as_svg

ROOT = Path(__file__).parents[1]


def main() -> None:
    (text,) = re.findall(r'```yaml title="line.yaml"\n(.*?)```', (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    with TemporaryDirectory() as folder:
        (file := Path(folder, "line.yaml")).write_text(text, "utf-8")
        result = jaxteg.frontier(jaxteg.load(file), tolerance="0.1 per h", rtol=0.001)
    write_atomically(ROOT / "docs" / "pictures" / "frontier.svg", as_svg(result.plot()).encode())


if __name__ == "__main__":
    main()
