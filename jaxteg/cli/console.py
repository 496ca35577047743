"""What goes to the terminal: results to stdout; progress, warnings and errors to stderr."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

NO_DESIGN, BAD_INPUT, INTERRUPTED = 1, 2, 130
FAILED_CHECK = 1  # of `doctor`

_INDENTED_RESULTS = 1000  # more than these are printed as JSON on one line
_QUIET_SECONDS, _BAR_SECONDS = 1.5, 0.1  # before the bar first shows, and between its updates
_LOG_SECONDS = 10.0  # between lines when stderr is not a terminal


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr)


def show(result: Any, as_json: bool, output: Path | None = None, report: Path | None = None) -> None:
    """Print first, so that a file that cannot be written loses nothing."""
    for warning in result.warnings:
        complain("warning", warning)
    try:
        if as_json:
            content = result.to_dict() | result.about()
            print(
                json.dumps(
                    content, indent=2 if len(content.get("results", ())) <= _INDENTED_RESULTS else None, allow_nan=False
                )
            )
        else:
            print(result)
        sys.stdout.flush()
    finally:  # a reader such as `head` may have closed the pipe
        if output is not None:
            result.save(output)
        if report is not None:
            result.report(report)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, float | None], None]]:
    """A callback for the library. Nothing is drawn for short work, and the bar is removed at the end."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        TextColumn(title),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.description}"),
        TimeElapsedColumn(),
    )
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task("", total=None)
    due = time.monotonic() + (_QUIET_SECONDS if console.is_terminal else _LOG_SECONDS)

    def update(firings: int, share: float | None) -> None:
        nonlocal due
        if time.monotonic() < due:
            return
        work = f"{firings:.3g} firings" if firings else "at work"  # the exact engine fires nothing
        if console.is_terminal:
            bar.start()
            bar.update(task, description=work, completed=share, total=None if share is None else 1)
        else:
            complain(title, work + ("" if share is None else f", about {share:.0%} done"))
        due = time.monotonic() + (_BAR_SECONDS if console.is_terminal else _LOG_SECONDS)

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
