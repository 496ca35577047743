"""The flags that several commands share.

A command in `runs.py` gets a flag by a parameter of that flag's type, or by a whole group of `groups.py`.
"""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_run_option = partial(Option, rich_help_panel="Run")
_output_option = partial(Option, rich_help_panel="Output")

ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A model file.", show_default=False)]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Give a variable or a constant a value. Repeat it for more."),
]
DesignsFile = Annotated[
    Path | None,
    Option(
        "--designs", metavar="FILE", help="A CSV or xlsx table of designs, with a column for each name that it sets."
    ),
]
AllDesigns = Annotated[bool, Option("--all", help="Take every design that the constraints allow.")]
Measures = Annotated[
    list[str] | None,
    Option(
        "--measure",
        metavar="NAME",
        help="Also estimate a measure such as wait(p) or percentile(lead_time, 95), or an expression of measures.",
    ),
]
By = Annotated[str | None, Option(metavar="CALENDAR", help="Also give each measure during each stretch of a calendar.")]
Cycles = Annotated[float | None, _run_option(metavar="N", help="Output firings per replication, after the warm-up.")]
Warmup = Annotated[str | None, _run_option(metavar="N|TIME", help="Cycles to discard first, or a time such as 2h.")]
Replications = Annotated[float | None, _run_option(metavar="N", help="Independent runs of each design.")]
Rtol = Annotated[
    str | None,
    _run_option(metavar="SHARE", help="Run until half-widths are this share of the means (0.001; 0.01 for places)."),
]
DifferenceRtol = Annotated[
    str | None, _run_option(metavar="SHARE", help="Run until each difference is known to this share of itself (5%).")
]
Negligible = Annotated[
    str | None,
    Option(metavar="SHARE", help="A change below this share of the baseline is no difference (0.5%; 2% for queues)."),
]
Over = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=VALUES", help="Values such as 1,2,4, or 0.1:0.3:5 for five even steps. Give it once or twice."
    ),
]
Until = Annotated[str | None, _run_option(metavar="T", help="End each run at this time, such as 480 or 8h.")]
TimeLimit = Annotated[
    str | None, _run_option(metavar="TIME", help="Stop by then with what has been reached, as in 60s or 5min.")
]
Seed = Annotated[int, _run_option(help="The same seed gives the same answer.")]
Device = Annotated[str, _run_option(metavar="auto|cpu|gpu", help="auto takes a GPU for large batches.")]
Schedule = Annotated[str, _run_option(metavar="NAME", help="Force a kernel layout, such as fused or table.")]
Confidence = Annotated[str, Option(metavar="SHARE", help="The level of intervals and guarantees.")]
DataIntervals = Annotated[
    bool, Option("--with-data/--no-data", help="With measured times, also give intervals that allow for their number.")
]
Robust = Annotated[
    bool, Option("--robust", help="The pick must meet the targets with the confidence, given the measured times.")
]
Tolerance = Annotated[
    str | None, Option(metavar="LOSS", help="A loss that you would not mind, in the objective's units.")
]
Margin = Annotated[
    str | None,
    Option(metavar="SHARE", help="A cheaper design that beats a target by less than this may be passed over."),
]
Budget = Annotated[
    float | None, Option(metavar="FIRINGS", help="The most firings to spend on the search, such as 1e9.")
]
CheckpointFile = Annotated[
    Path | None, Option(metavar="FILE", help="Save the search here, and go on from here if the file exists.")
]
Prune = Annotated[bool, Option(help="Remove designs that provably cannot be best, without simulating them.")]
Json = Annotated[bool, _output_option("--json", help="Print JSON in place of tables.")]
Net = Annotated[str | None, Option(metavar="NAME", help="The net to take from a file that holds several.")]
Delay = Annotated[
    str | None, Option(metavar="DELAY", help="For each transition that another tool's net leaves untimed.")
]
Engine = Annotated[
    str, _run_option(metavar="auto|maxplus|event|exact", help="Force a kernel, or solve the Markov chain.")
]
Workers = Annotated[int | None, _run_option(metavar="N", help="Start so many Dask workers on this machine.")]
Scheduler = Annotated[str | None, _run_option(metavar="ADDRESS", help="Use this Dask cluster, which you must trust.")]
Output = Annotated[Path | None, _output_option(metavar="FILE", help="Also save the result as CSV, xlsx or JSON.")]
Report = Annotated[Path | None, _output_option(metavar="FILE.html", help="Also write a page with pictures.")]
Settings = Annotated[
    list[str] | None, Option("--option", metavar="NAME=VALUE", help="A setting of the method, such as population=80.")
]
Events = Annotated[int | None, Option(metavar="N", help="How many events of one run to take.")]
Expand = Annotated[
    bool, Option("--expand", help="Split each transition with several servers into a start and the work.")
]
Details = Annotated[bool, Option("--details", help="For a line, also print the figures of its net.")]
