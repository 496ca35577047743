"""The frame of a report, with its style and its scripts inside. The page may load nothing."""

import base64
import hashlib
import html
from importlib.resources import files

_SCRIPTS = {"sorting.js": "<button>", "replay.js": 'class="replay"'}  # and the markup that needs each


def _text_of(name: str) -> str:
    return files("jaxteg.report.pages").joinpath(name).read_text("utf-8")


def document(title: str, body: str) -> str:
    script = "".join(_text_of(name) for name, markup in _SCRIPTS.items() if markup in body)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{digest}'"
    scripts = f"<script>{script}</script>" if script else ""
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n<link rel="icon" href="data:,">\n'
        f"<title>{html.escape(title)}</title><style>\n{_text_of('page.css')}</style></head>\n"
        f"<body>\n{body}\n{scripts}</body></html>\n"
    )
