import html
import json
import re
from dataclasses import replace

import numpy as np
import openpyxl
import pandas
import pytest

import jaxteg
import optimizers
from tests.nets import place

NAME = '<b>&"Fräse"'
KEYS = {
    "name": "<script>$x^$",
    "variables": {"a": {"min": 1, "max": 4}, "b": {"min": 1, "max": 3}},
    "transitions": {NAME: "exponential(mean=1)", "=2+3": "exponential(mean=0.8)"},
    "places": {"p": place(NAME, "=2+3", "a"), "q": place("=2+3", NAME, "b")},
    "minimize": "a + 1.1 * b + 30 * cycle_time",
}


@pytest.fixture(scope="module")
def best():
    return optimizers.optimize(jaxteg.load(KEYS), "ordinal", cycles=2000, prune=False, rtol=0.01, seed=5)


def test_the_report_leads_with_the_answer_keeps_text_as_text_and_loads_nothing(best, tmp_path):
    best.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert '"lead">Choose a={a}, b={b}'.format(**best.design) in page and page.count("<svg") >= 7
    assert "<b>" not in page and "<script>$" not in page and NAME in html.unescape(page)
    assert not re.search(r'(src|href)="(?!#|data:)|url\((?!#)|https?:', page)
    assert "<table" in best._repr_html_()


def test_the_report_of_a_million_designs_is_small(best, tmp_path):
    model = jaxteg.load(KEYS | {"variables": {name: {"min": 1, "max": 1000} for name in "ab"}})
    seen = model.designs()
    loss = seen["a"] + 1.1 * seen["b"] + 300 / np.sqrt(seen["a"] + seen["b"])
    replace(best, model=model, seen=seen, seen_objective=jaxteg.Estimate(loss, loss - 1, loss + 1)).report(
        tmp_path / "r.html"
    )
    assert (tmp_path / "r.html").stat().st_size < 2**20


def test_saved_tables_carry_what_repeats_them(best, tmp_path):
    for suffix in ("csv", "xlsx", "json"):
        best.save(tmp_path / f"r.{suffix}")
    row, content = pandas.read_csv(tmp_path / "r.csv").iloc[0], json.loads((tmp_path / "r.json").read_text())
    sheet = dict(openpyxl.load_workbook(tmp_path / "r.xlsx")["about"].values)
    assert row["model_hash"] == content["model_hash"] == sheet["model_hash"] == best.model.fingerprint
    assert row["seed"] == content["seed"] == 5 and content["settings"]["cycles"] == 2000
    assert content["versions"]["jaxteg"] == jaxteg.__version__ and row["a"] == content["best"]["design"]["a"]


def test_a_name_like_a_formula_stays_text(tmp_path):
    result = jaxteg.sensitivity(jaxteg.load(KEYS), cycles=100, warmup=0, token_values=False)
    for suffix in ("csv", "xlsx"):
        result.save(tmp_path / f"r.{suffix}")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "r.xlsx")["results"] for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "=2+3"} == {"s"}
    assert ",'=2+3," in (tmp_path / "r.csv").read_text("utf-8-sig")
