"""Hooks for MkDocs. They add the pages that are not Markdown files under docs/: the notebooks and the changelog."""

import json
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for notebook in [file for file in files if file.src_uri.endswith(".ipynb")]:
        text = _as_markdown(Path(config.docs_dir, notebook.src_uri))
        files.append(File.generated(config, notebook.src_uri.removesuffix(".ipynb") + ".md", content=text))
    changelog = Path(config.docs_dir).with_name("CHANGELOG.md").read_text("utf-8")
    files.append(File.generated(config, "changelog.md", content=changelog.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """A link to a notebook leads to its page. Only that page's own link, which starts with ./, leads to the file."""
    return re.sub(r"\]\((?!\./)([^)]+)\.ipynb\)", r"](\1.md)", markdown)


def _as_markdown(notebook: Path) -> str:
    parts = []
    for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", ()):
            if "text" in output:
                parts.append(f"```text\n{''.join(output['text'])}```")
    return "\n\n".join([*parts, f"[Download this notebook](./{notebook.name})"])
