"""Finds the examples in the manual, and compares their output with what the page shows."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXTENDING = ROOT / "docs" / "contributing" / "extending.md"  # its examples need a changed source
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ jaxteg (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?"
ESTIMATE = re.compile(rf"({NUMBER}) ± ({NUMBER})")


def is_shown(shown, printed):
    """Text and plain numbers must be equal. An estimate's last digits depend on the processor's rounding, which can
    change a run's length, so its interval must overlap the one shown and be of about the same width.
    """
    parts = ESTIMATE.split(re.sub(r"-{2,}", "", shown))
    texts = (r"\s*".join(map(re.escape, text.split())) for text in parts[::3])
    actual = re.search(rf"\s*({NUMBER}) ± ({NUMBER})\s*".join(texts) + r"(?![.,]?\d)", re.sub(r"-{2,}", "", printed))
    if actual is None:
        return False
    ours = [[float(text.replace(",", "")) for text in side] for side in (parts[1::3], parts[2::3])]
    theirs = [[float(text.replace(",", "")) for text in actual.groups()[side::2]] for side in (0, 1)]
    return all(abs(a - b) <= x + y and x / 2 <= y <= 2 * x for a, x, b, y in zip(*ours, *theirs, strict=True))


def assert_shown(shown, printed, source):
    """An ellipsis stands for what the page leaves out."""
    for part in shown.split("…"):
        assert is_shown(part, printed), (source, printed)
