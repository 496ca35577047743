"""Time whole commands with and without `--report`, which may add half their time and 5 s.

python -m scripts.benchmarks.reports COMMAND [FILE ...]      the files are by default the examples

The pages are left in build/reports, to be looked at.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jaxteg
from jaxteg.formats.examples import example_files
from scripts.parts import timed

_PAGES = Path(__file__).parents[2] / "build" / "reports"
_FACTOR, _SECONDS = 1.5, 5


def applies(command: str, file: Path) -> bool:
    model = jaxteg.load(file)
    return {"compare": len(model.scenarios) > 1, "optimize": bool(model.variables and model.objective)}.get(
        command, True
    )


def time_to_answer_and_end(arguments: list[object], environment: dict[str, str]) -> tuple[float, float]:
    """The answer is printed before the report is begun, so one run gives both times."""
    start = partial(subprocess.Popen, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment)
    with start(list(map(str, arguments))) as process:
        answer, rest = timed(process.stdout.readline)[0], timed(process.communicate)[0]
    assert process.returncode == 0, arguments
    return answer, answer + rest


def main(command: str, *names: str) -> None:
    """A first run without a report fills the cache, so that the answer's kernels are compiled, and the report's not."""
    _PAGES.mkdir(parents=True, exist_ok=True)
    print("| File | Answer, s | With the report, s | Share of the allowance | Page, MB |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as cache:
        run = partial(time_to_answer_and_end, environment=os.environ | {"JAXTEG_CACHE": cache})
        run([sys.executable, "-m", "jaxteg", "events", jaxteg.example("job_shop")])  # as scripts/setup does
        for file in filter(partial(applies, command), map(Path, names or example_files().values())):
            arguments = [sys.executable, "-m", "jaxteg", command, file]
            page = _PAGES / f"{command}-{file.parent.name}-{file.stem}.html"
            run(arguments)
            answer, whole = run([*arguments, "--report", page])
            share = whole / (_FACTOR * answer + _SECONDS)
            print(
                f"| {file.stem} | {answer:.1f} | {whole:.1f} | {share:.0%} | {page.stat().st_size / 1e6:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
