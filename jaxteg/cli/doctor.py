"""The command that examines the installation."""

import typer

from jaxteg.cli.console import FAILED_CHECK, complain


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
