"""What programs and saved files may rely on. Add to these lists; never change or remove an entry."""

import inspect
import json
import pkgutil
import re
import shutil
import zipfile
from pathlib import Path

import pytest
import typer

import jaxteg
import optimizers
from jaxteg.cli.main import app
from optimizers.methods import METHODS

RELEASED = Path(__file__).parent / "released"
REFERENCE = Path(__file__).parents[1] / "docs" / "reference"
CLASSES = {"Estimate", "InputError", "JaxtegWarning", "Model", "NetBuilder"}
FUNCTIONS = {
    "analyze": "model design details time_limit",
    "ar_estimate": "series max_order confidence",
    "combine": "models choice",
    "compare": "model designs measures cycles warmup replications rtol negligible until confidence with_data seed "
    "device engine schedule client progress time_limit",
    "sweep": "model over measures cycles warmup replications rtol until confidence with_data seed device engine "
    "schedule client progress time_limit",
    "cycle_time_function": "model cycles warmup replications max_tokens measure",
    "event_log": "model design events until expand replication seed time_limit",
    "example": "name",
    "load": "source net delay",
    "milp": "model design events expand seed",
    "save": "model file flat",
    "sensitivity": "model designs cycles warmup replications rtol token_values duals details confidence with_data "
    "seed device progress time_limit",
    "simulate": "model designs measures by cycles warmup replications rtol until confidence with_data seed device "
    "engine schedule client progress time_limit",
    "frontier": "model cost designs measures confidence with_data tolerance margin budget time_limit "
    "checkpoint prune rtol until seed device engine client progress",
    "optimize": "model method designs minimize maximize measures confidence with_data tolerance margin robust budget "
    "time_limit checkpoint prune rtol until seed device engine client progress settings",
    "fit": "table column family censored holds step sheet unit decimal dates zone skip",
    "discover": "log downtime output columns sheet unit dates zone",
    "validate": "model log design columns sheet unit dates zone confidence seed progress time_limit",
    "part_log": "model design until replication seed",
    "single_run": "system variables targets searches tolerance confidence seed settings",
}
SETTINGS = {
    "sequential": "",
    "exhaustive": "cycles warmup replications",
    "ordinal": "cycles batch keep first_batches every probability posterior_draws replications warmup",
    "greedy": "confirm",
    "ipa": "cycles steps",
    "idle": "cycles steps",
    "roster": "",
    "gradient": "steps cycles confirm",
    "genetic": "population generations blocks aggregate finalists cycles warmup replications",
    "single-run": "interval window spread intervals start_at effects verify autoregressive",
    "milp": "cycles time_limit",
}
FLAGS = {
    "simulate": "--set --all --designs --measure --by --net --delay --confidence --cycles --warmup --replications "
    "--rtol --until --seed --device --engine --schedule --workers --scheduler --json --output --report "
    "--time-limit --with-data --no-data",
    "compare": "--set --designs --negligible --measure --net --delay --confidence --cycles --warmup --replications "
    "--rtol --until --seed --device --engine --schedule --workers --scheduler --json --output --report "
    "--time-limit --with-data --no-data",
    "sweep": "--over --set --measure --net --delay --confidence --cycles --warmup --replications --rtol --until --seed "
    "--device --engine --schedule --workers --scheduler --json --output --report --time-limit --with-data --no-data",
    "optimize": "--method --set --designs --measure --net --delay --confidence --tolerance --margin --budget "
    "--checkpoint --prune --no-prune --option --cycles --warmup --replications --rtol --until --seed --device "
    "--engine --workers --scheduler --json --output --report --time-limit --with-data --no-data --robust",
    "frontier": "--cost --method --set --designs --measure --net --delay --confidence --tolerance --margin --budget "
    "--checkpoint --prune --no-prune --rtol --until --seed --device --engine --workers "
    "--scheduler --json --output --report --time-limit --with-data --no-data",
    "analyze": "--set --net --delay --details --json --output --report --time-limit",
    "sensitivity": "--set --all --designs --net --delay --confidence --cycles --warmup --replications --rtol --seed "
    "--device --details --json --output --report --time-limit --with-data --no-data",
    "events": "--set --net --delay --events --expand --until --seed --json --output --report --time-limit",
    "convert": "--set --net --delay --flat --events --expand --seed --until",
    "fit": "--column --family --censored --holds --step --decimal --sheet --unit --dates --zone --json --output "
    "--report --skip",
    "discover": "--downtime --output --columns --sheet --unit --dates --zone --json",
    "validate": "--set --net --delay --columns --sheet --unit --dates --zone --confidence --strict --seed --time-limit "
    "--json --output --report",
    "example": "--force",
    "doctor": "",
}


def test_the_public_functions_and_their_arguments():
    public = {name: getattr(module, name) for module in (jaxteg, optimizers) for name in module.__all__}
    assert public.keys() == CLASSES | FUNCTIONS.keys()
    assert {name: " ".join(inspect.signature(public[name]).parameters) for name in FUNCTIONS} == FUNCTIONS
    assert {name: " ".join(inspect.signature(kind).parameters) for name, kind in METHODS.items()} == SETTINGS


def test_the_commands_and_their_flags():
    commands = typer.main.get_command(app).commands
    assert commands.keys() == FLAGS.keys()
    for name, command in commands.items():
        words = (word for parameter in command.params for word in parameter.opts + parameter.secondary_opts)
        assert {word for word in words if word.startswith("-")} == set(FLAGS[name].split()), name


def documented():
    """What the API's page is made from, by name."""
    paths = re.findall(r"^::: (\S+)", (REFERENCE / "api.md").read_text("utf-8"), re.MULTILINE)
    return {path.rpartition(".")[2]: pkgutil.resolve_name(path) for path in paths}


def code_words(text):
    return {word for span in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"[\w-]+", span)}


def test_the_api_page_documents_each_public_name_itself():
    pages = documented()
    assert {name for name in jaxteg.__all__ if pages.get(name) is not getattr(jaxteg, name)} == set()


def test_the_reference_has_each_flag_and_each_methods_settings_in_their_place():
    assert set(" ".join(FLAGS.values()).split()) <= code_words((REFERENCE / "commands.md").read_text("utf-8"))
    page = (REFERENCE / "methods.md").read_text("utf-8").partition("## The methods and their settings")[2]
    for method, settings in SETTINGS.items():
        (row,) = re.findall(rf"^\| [^|]*`{method}`[^|]*\|.*", page.partition("\n### ")[0], re.MULTILINE)
        section = re.search(rf"^### `{method}`\n(.*?)^#", page, re.MULTILINE | re.DOTALL)
        assert set(settings.split()) <= code_words(row + (section[1] if section else "")), method


def test_the_classes_keep_their_released_members():
    classes = documented()
    for name, members in json.loads((RELEASED / "members.json").read_text()).items():
        fields = {field for base in classes[name].__mro__ for field in inspect.get_annotations(base)}
        assert set(members.split()) <= {*dir(classes[name]), *fields}, name


@pytest.mark.parametrize("saved", sorted(RELEASED.glob("*.ckpt")), ids=lambda path: path.name)
def test_a_released_model_and_its_unfinished_search_open(saved, tmp_path):
    model, checkpoint = jaxteg.load(saved.with_suffix(".yaml")), shutil.copy(saved, tmp_path)
    with zipfile.ZipFile(saved) as archive:
        header = json.loads(archive.read("header.json"))
    result = optimizers.optimize(model, header["question"]["method"], tolerance=0.05, checkpoint=checkpoint, rtol=0.1)
    assert (result.status, result.design) == ("done", {"n": 4})
    assert result.history[: len(header["state"]["history"])] == header["state"]["history"]


def test_auto_goes_on_with_the_method_that_it_took_in_an_earlier_release(tmp_path):
    saved = RELEASED / "format_3_genetic.ckpt"
    model, checkpoint = jaxteg.load(saved.with_suffix(".yaml")), shutil.copy(saved, tmp_path)
    result = optimizers.optimize(model, tolerance=0.05, checkpoint=checkpoint, rtol=0.1)
    assert (result.method, result.status, result.design["n"]) == ("genetic", "done", 4)


def test_a_descent_of_format_3_goes_on_from_where_it_was(tmp_path):
    saved = RELEASED / "descent" / "format_3.ckpt"
    model, checkpoint = jaxteg.load(saved.with_suffix(".yaml")), shutil.copy(saved, tmp_path)
    with zipfile.ZipFile(saved) as archive:
        history = json.loads(archive.read("header.json"))["state"]["history"]
    result = optimizers.optimize(model, checkpoint=checkpoint, rtol=0.1)
    assert result.history[: len(history)] == history and result.design["r"] == pytest.approx(1.5 / 1.45, abs=0.01)
    assert result.history[len(history)]["design"]["r"] == pytest.approx(history[-1]["design"]["r"], abs=0.1)


def test_released_lines_give_the_same_nets():
    """`lines.json` has random lines with their nets at f0f314c. Their constants are named like units and measures."""

    def tree(expr):
        return expr and (expr.value if expr.op in ("number", "name", "measure") else [expr.op, *map(tree, expr.args)])

    def arcs(ends):
        return [[name, tree(weight)] for name, weight in ends]

    def transition(t):
        delay = [*map(tree, t.delay.expressions())], [variate.family for variate in t.delay.variates()]
        return [t.name, *delay, *map(tree, (t.servers, t.priority, t.weight))]

    for case in json.loads((Path(__file__).parent / "released" / "lines.json").read_text()):
        model = jaxteg.load(case["model"])
        assert case["net"] == {
            "transitions": list(map(transition, model.transitions.values())),
            "places": [[p.name, arcs(p.sources), arcs(p.targets), tree(p.tokens)] for p in model.places.values()],
            "variables": [[v.name, v.low, v.high, v.default] for v in model.variables.values()],
            "output": model.output,
            "objective": tree(model.objective.formula),
            "totals": [tree(model.constants[name]) for name in ("total_buffer", "total_kanbans")],
            "fingerprint": model.fingerprint,
        }
