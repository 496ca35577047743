"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_RUN, _OUT = "Run", "Output"

ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A model file.", show_default=False)]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Give a variable or a constant a value. Repeat it for more."),
]
DesignsFile = Annotated[
    Path | None, Option("--designs", metavar="FILE", help="A CSV or xlsx table of designs, a column per variable.")
]
AllDesigns = Annotated[bool, Option("--all", help="Take every design that the constraints allow.")]
Measures = Annotated[
    list[str] | None,
    Option("--measure", metavar="NAME", help="Also estimate throughput(t), utilization(t), tokens(p) or wait(p)."),
]
Cycles = Annotated[
    float | None, Option(metavar="N", help="Output firings per replication, after the warm-up.", rich_help_panel=_RUN)
]
Warmup = Annotated[float | None, Option(metavar="N", help="Cycles to discard first.", rich_help_panel=_RUN)]
Replications = Annotated[
    float | None, Option(metavar="N", help="Independent runs of each design.", rich_help_panel=_RUN)
]
Rtol = Annotated[
    float | None,
    Option(help="Run until half-widths are this share of the means (0.001; 0.01 for places).", rich_help_panel=_RUN),
]
Until = Annotated[float | None, Option(metavar="T", help="End each run at this time.", rich_help_panel=_RUN)]
Seed = Annotated[int, Option(help="The same seed gives the same answer.", rich_help_panel=_RUN)]
Device = Annotated[str, Option(metavar="auto|cpu|gpu", help="auto takes a GPU if there is one.", rich_help_panel=_RUN)]
Schedule = Annotated[
    str, Option(metavar="NAME", help="Force a kernel layout, such as gpu or table.", rich_help_panel=_RUN)
]
Confidence = Annotated[float, Option(help="The level of intervals and guarantees.")]
Tolerance = Annotated[float | None, Option(help="A loss that you would not mind, in the objective's units.")]
Budget = Annotated[
    float | None, Option(metavar="FIRINGS", help="The most firings to spend on the search, such as 1e9.")
]
CheckpointFile = Annotated[
    Path | None, Option(metavar="FILE", help="Save the search here, and go on from here if the file exists.")
]
Prune = Annotated[bool, Option(help="Remove designs that provably cannot be best, without simulating them.")]
Json = Annotated[bool, Option("--json", help="Print JSON in place of tables.", rich_help_panel=_OUT)]
