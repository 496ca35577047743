"""The commands that write models: `convert` and `example`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxteg
from jaxteg.cli import options as flag
from jaxteg.cli.console import complain
from jaxteg.cli.groups import Keywords, ModelOptions
from jaxteg.model.errors import InputError

_LOGGED_DECIMALS = 6


def convert(
    source: Annotated[Path, typer.Argument(metavar="IN", help="A model, PNML, PIPE, GreatSPN or SDF3 file.")],
    target: Annotated[Path, typer.Argument(metavar="OUT", help=".yaml, .json, .pnml, .svg, .lp, .mps or .csv")],
    assignments: flag.Assignments = None,
    net: flag.Net = None,
    delay: flag.Delay = None,
    flat: Annotated[bool, typer.Option("--flat", help="Write the net that a line stands for.")] = False,
    events: flag.Events = None,
    expand: flag.Expand = False,
    until: flag.Until = None,
    seed: flag.Seed = 0,
) -> None:
    """Save a model in another format, draw it (.svg), or write a run as a MILP (.lp, .mps) or a log (.csv)."""
    from jaxteg.cli.inputs import start_engine
    from jaxteg.formats.atomic import check_not_input, check_writable, write_atomically
    from jaxteg.formats.export import SUFFIXES, save_skeleton, unread_delays

    suffix, options = target.suffix.lower(), ModelOptions(source, assignments, net, delay)
    if suffix not in (*SUFFIXES, ".svg", ".lp", ".mps", ".csv"):
        raise InputError(
            f"convert writes {', '.join(SUFFIXES)}, .svg, .lp, .mps or .csv. Choose one of these.", str(target)
        )
    check_writable(target)
    if target.exists() and source.exists() and target.samefile(source):
        raise InputError("the file would overwrite itself, and lose its comments. Choose another name.", str(target))
    if suffix not in (".lp", ".mps") and (events is not None or expand or (seed and suffix != ".csv")):
        complain("warning", "--events, --expand and --seed are for a MILP, saved as .lp or .mps. A log takes --seed.")
    if suffix != ".csv" and until is not None:
        complain("warning", "--until is for a log of parts, saved as .csv. Leave it out.")
    if suffix in (".yaml", ".yml") and (untimed := unread_delays(source, options.request)):
        keys, first_error = untimed
        if assignments:
            complain("warning", f"--set cannot be applied to a net without its delays. Set the values in {target}.")
        save_skeleton(keys, target)
        for note in keys.notes:
            complain("warning", note)
        complain("warning", f"{first_error.cause.partition(' Add delays')[0]} Fill in the blank delays in {target}.")
        print(f"Wrote {target}.")
        return
    model = options.load()
    check_not_input(target, model.said.files)
    if suffix in SUFFIXES:
        jaxteg.save(model, target, flat=flat)
        for note in model.notes:
            complain("warning", note)
    elif suffix == ".svg":
        from jaxteg.model.space.batch import model_and_design
        from jaxteg.report.pictures.canvas import as_svg
        from jaxteg.report.pictures.net import net_picture

        model, designs = model_and_design(model, None)
        write_atomically(target, as_svg(net_picture(model, designs[0])).encode())
    elif suffix == ".csv":
        from jaxteg.formats.results import write_table

        start_engine()
        write_table(target, jaxteg.part_log(model, until=until, seed=seed).round(_LOGGED_DECIMALS), {})
    else:
        start_engine()
        length: Keywords = {} if events is None else {"events": events}
        program = jaxteg.milp(model, expand=expand, seed=seed, **length)
        for warning in program.warnings:
            complain("warning", warning)
        program.write(target)
    print(f"Wrote {target}.")


def example(
    name: Annotated[str | None, typer.Argument(help="The example to write into this folder.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that differs from the example.")] = False,
) -> None:
    """List the shipped models, or write one out."""
    from jaxteg.formats.atomic import write_atomically
    from jaxteg.formats.examples import example_files

    if name is None:
        files = example_files()
        for stem, file in files.items():
            title = next(line for line in file.read_text("utf-8").splitlines() if line.startswith("name:"))
            print(f"{stem:{max(map(len, files))}}  {title.removeprefix('name:').strip()}")
        return
    source = jaxteg.example(name)
    copies = {Path(file.name): file.read_bytes() for file in (source, *source.parent.glob(f"{source.stem}.csv"))}
    for target, content in copies.items():
        if target.exists() and not force and not (target.is_file() and target.read_bytes() == content):
            raise InputError(
                "this file exists and differs from the example. Move it away, or add --force.", str(target)
            )
    for target, content in copies.items():
        write_atomically(target, content)
    print(f"Wrote {' and '.join(map(str, copies))}.")
