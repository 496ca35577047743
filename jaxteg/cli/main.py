"""The program, with its list of commands. Each imports what it needs when it runs, so that `--help` answers at once."""

import atexit
import errno
import gc
import io
import os
import sys
import warnings
from contextlib import suppress
from typing import Annotated, Any

import typer

import jaxteg
from jaxteg.cli import data, files, runs
from jaxteg.cli.console import BAD_INPUT, FAILED_CHECK, INTERRUPTED, complain
from jaxteg.cli.groups import with_groups
from jaxteg.model.errors import DeviceWarning, InputError, JaxtegWarning

_YOUNG_OBJECTS = 500_000  # between two collections of garbage: more than the imports leave

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxteg {jaxteg.__version__}")
        raise typer.Exit


@app.callback()
def _jaxteg(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Size a stochastic line or network: which design reaches the throughput you need at the least cost?

    To start: jaxteg example kanban, then jaxteg optimize kanban.yaml
    """


def doctor() -> None:
    """Print versions and devices, and check and time each kernel. Paste the output into a bug report."""
    from jaxteg.cli.inputs import start_engine

    start_engine(lists_gpus=True)
    from jaxteg.report.text import doctor as text
    from jaxteg.studies.checkup import findings

    for section in (text.versions, text.devices):
        print(*section(), sep="\n", end="\n\n", flush=True)
    print(text.heading(), flush=True)
    failed = 0
    for finding in findings():  # one at a time, so that a crash shows where it happened
        print(text.finding_line(finding), flush=True)
        failed += finding.status == "FAILED"
    if failed:
        complain("error", f"{failed} of the kernels failed. Please report this with the output above.")
        raise typer.Exit(FAILED_CHECK)


for command in (
    runs.simulate,
    runs.compare,
    runs.sweep,
    runs.optimize,
    runs.frontier,
    runs.analyze,
    runs.sensitivity,
    runs.events,
    data.fit,
    data.discover,
    data.validate,
    files.convert,
    files.example,
    doctor,
):
    app.command()(with_groups(command))


def _collect_seldom() -> None:
    """Make garbage collection rare, and skip it at exit. Imports make a million objects and no garbage, and searching
    them repeatedly would take a fifth of a short command's time.
    """
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)


def _show_device_warnings() -> None:
    """Print each `DeviceWarning` as it arises, in the form of the command's other warnings."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is DeviceWarning:
            complain("warning", message)
        else:
            usual(message, category, *where, **more)

    warnings.simplefilter("always", DeviceWarning)
    warnings.showwarning = show


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # run as a program, and not called from Python
        _collect_seldom()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(action="ignore", category=JaxtegWarning):  # results carry them
            _show_device_warnings()
            app(arguments, prog_name="jaxteg")
    except InputError as error:
        complain("error", error)
        sys.exit(BAD_INPUT)
    except MemoryError:
        complain("error", "there is not enough memory. Ask for fewer designs, replications or measures.")
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:  # a full disk, under the output or a scratch file
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        with suppress(OSError):  # or Python would try again as it ends
            sys.stdout.close()
        complain("error", f"{error.filename or 'the output'} cannot be written ({error.strerror}). Free some space.")
        sys.exit(BAD_INPUT)
