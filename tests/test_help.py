"""`help()` is enough: every public name explains its arguments and attributes, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re
import subprocess
import sys
import typing
import warnings

import pytest

import jaxteg
from jaxteg.model import measures
from jaxteg.report.results.help_text import entries
from optimizers.methods import METHODS, settings_help

PUBLIC = [getattr(jaxteg, name) for name in jaxteg.__all__]
FUNCTIONS = [public for public in PUBLIC if inspect.isfunction(public)]
RETURNED = [typing.get_type_hints(function)["return"] for function in FUNCTIONS]
RESULTS = list(dict.fromkeys(returned for returned in RETURNED if dataclasses.is_dataclass(returned)))


def name_of(thing):
    return thing.__name__


@pytest.mark.parametrize("function", FUNCTIONS, ids=name_of)
def test_a_function_explains_each_argument(function):
    explained = [name.lstrip("*") for name in entries(inspect.getdoc(function), "Args")]
    assert explained == list(inspect.signature(function).parameters)
    assert typing.get_type_hints(function)["return"] is not typing.Any


@pytest.mark.parametrize("result", [*RESULTS, jaxteg.Estimate], ids=name_of)
def test_a_result_explains_each_attribute(result):
    fields = {part.name for part in dataclasses.fields(result) if not part.name.startswith("_")}
    assert entries(inspect.getdoc(result), "Attributes").keys() == fields


@pytest.mark.parametrize("result", [*RESULTS, jaxteg.Estimate, jaxteg.NetBuilder], ids=name_of)
def test_a_result_explains_each_method(result):
    fields = set(getattr(result, "__dataclass_fields__", ()))
    members = {
        name: member for name, member in inspect.getmembers(result) if not name.startswith("_") and name not in fields
    }
    assert [name for name, member in members.items() if not inspect.getdoc(member)] == []
    pictures = [member for name, member in members.items() if name.startswith("plot")]
    assert {str(method.__annotations__["return"]) for method in pictures} <= {"Figure"}


@pytest.mark.parametrize("thing", list(dict.fromkeys([*PUBLIC, *RESULTS])), ids=name_of)
def test_the_example_prints_what_it_shows(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), {"jaxteg": jaxteg}, thing.__name__, None, 0)
    with warnings.catch_warnings():
        failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried
    assert not failed


def test_optimize_lists_the_methods_and_their_settings():
    text = " ".join(jaxteg.optimize.__doc__.split())
    for name, method in METHODS.items():
        assert f"`{name}`: " in text
        for setting, meaning in settings_help(method).items():
            assert meaning, (name, setting)
            assert f"`{setting}`: {meaning}" in text


@pytest.mark.parametrize("name", ["simulate", "compare", "sweep", "optimize", "frontier"])
def test_the_measures_are_listed(name):
    listed = set(re.findall(r"\w+", getattr(jaxteg, name).__doc__.partition("\nMeasures:")[2]))
    assert {*measures.WITH_SUBJECT, *measures.OF_MEASURE, *measures.OF_PARTS, *measures.LOSSES} <= listed


def test_it_imports_without_docstrings():
    subprocess.run(
        [
            sys.executable,
            "-OO",
            "-B",
            "-c",
            "import jaxteg.report.results.help_text as module; module.documented()(module.entries)",
        ],
        check=True,
    )
