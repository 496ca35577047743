"""What goes to the terminal: results to stdout; progress, warnings and errors to stderr."""

import json
import math
import sys
import time
from typing import Any

NO_DESIGN, BAD_INPUT, INTERRUPTED = 1, 2, 130
FAILED_CHECK = 1  # of `doctor`, and of `validate --strict`

_INDENTED_RESULTS = 1000  # more than these are printed as JSON on one line
_QUIET_SECONDS, _BAR_SECONDS = 1.5, 0.1  # before the bar first shows, and between its updates
_LOG_SECONDS = 10.0  # between lines when stderr is not a terminal
_LEAST_SHARE = 0.001  # of the work, from which the time left is worth a guess
_UNITS = {"h": 3600, "min": 60, "s": 1}


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr)


def json_text(content: dict[str, Any]) -> str:
    indent = 2 if len(content.get("results", ())) <= _INDENTED_RESULTS else None
    return json.dumps(content, indent=indent, allow_nan=False)


class ProgressBar:
    """The progress callback, which draws a bar on a terminal and otherwise logs lines. Short work shows nothing.

    `end` is the deadline, by `time.monotonic`.
    """

    def __init__(self, title: str, end: float) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        console, words = Console(stderr=True), TextColumn("{task.description}", markup=False)
        columns = TextColumn(title), BarColumn(bar_width=20), TimeElapsedColumn(), words
        self.bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
        self.title, self.end, self.task, self.best = title, end, self.bar.add_task("", total=None), ""
        self.began = time.monotonic()
        self.due = self.began + (_QUIET_SECONDS if console.is_terminal else _LOG_SECONDS)

    def close(self) -> None:
        if self.bar.live.is_started:
            self.bar.stop()

    def show_best(self, words: str) -> None:
        self.best = f"best so far {words}"

    def __call__(self, firings: int, share: float | None) -> None:
        if (now := time.monotonic()) < self.due:
            return
        work = f"{firings:.3g} firings" if firings else "at work"  # the exact engine fires nothing
        words = "; ".join(filter(None, [work, self._time_left(now, share), self.best]))
        if self.bar.console.is_terminal:
            self.bar.start()
            self.bar.update(self.task, description=words, completed=share, total=None if share is None else 1)
        else:
            complain(self.title, words)
        self.due = time.monotonic() + (_BAR_SECONDS if self.bar.console.is_terminal else _LOG_SECONDS)

    def _time_left(self, now: float, share: float | None) -> str:
        guess = (now - self.began) * (1 - share) / share if share and _LEAST_SHARE <= share < 1 else math.inf
        if self.end - now < guess:
            return f"at most {_roughly(self.end - now)} left"
        return f"about {_roughly(guess)} left" if guess < math.inf else ""


def _roughly(seconds: float) -> str:
    amount, unit = next((seconds / size, unit) for unit, size in _UNITS.items() if seconds >= 2 * size or size == 1)
    return f"{max(float(f'{amount:.2g}'), 1):.0f} {unit}"
