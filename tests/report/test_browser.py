"""Opens each kind of report in Chromium or Chrome. JAXTEG_BROWSER names the program, which is otherwise looked for."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.report.examples import KINDS, ODD, PLAN, TITLE, result

FOUND = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
PROGRAM = os.environ.get("JAXTEG_BROWSER") or next(filter(None, FOUND), None)
HEIGHT = 800
OPEN_ALL = "document.querySelectorAll('details').forEach(section => section.open = true)"
CUT_OFF = """() => [...document.querySelectorAll('svg')].filter(svg => svg.checkVisibility()).flatMap(svg => {
    const frame = svg.getBoundingClientRect();
    const isOut = box => box.left < frame.left - 2 || box.right > frame.right + 2 || box.top < frame.top - 3
        || box.bottom > frame.bottom + 3 || frame.right > innerWidth;
    return [...svg.querySelectorAll('text')].filter(label => label.textContent && isOut(label.getBoundingClientRect()))
        .map(label => label.textContent);
})"""

pytestmark = pytest.mark.skipif(PROGRAM is None, reason="there is no Chromium or Chrome")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=PROGRAM, args=["--host-resolver-rules=MAP * ~NOTFOUND"])


@pytest.fixture(scope="module")
def opened(browser, tmp_path_factory):
    """A kind's page at some width, and all that it has complained of or asked for."""
    folder = tmp_path_factory.mktemp("reports")

    def opened(kind, width=1280):
        if not (file := folder / f"{kind}.html").exists():
            result(kind).report(file)
        page, faults = browser.new_page(viewport={"width": width, "height": HEIGHT}), []
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on(
            "request",
            lambda request: (
                request.url == file.as_uri() or request.url.startswith("data:") or faults.append(request.url)
            ),
        )
        page.goto(file.as_uri())
        return page, faults

    return opened


@pytest.mark.parametrize("width", [1280, 400])
@pytest.mark.parametrize("kind", KINDS)
def test_a_report_is_quiet_fits_the_width_and_shows_names_as_text(opened, kind, width):
    page, faults = opened(kind, width)
    assert page.title() == page.inner_text("h1") == TITLE
    lead = page.locator(".lead").bounding_box()
    assert lead["y"] + lead["height"] < HEIGHT and page.locator("figure:visible").count() >= 1
    assert page.locator("details[open]").count() == 0
    page.evaluate(OPEN_ALL)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(CUT_OFF) == []
    assert page.locator("img, b, body script:not(:last-child)").count() == 0
    assert kind in ("curves", "heat map", "frontier") or ODD in page.inner_text("body")
    assert faults == []


def test_the_first_screen_sets_today_against_the_proposal_and_the_line_follows(opened):
    page, _ = opened("optimize")
    table = page.locator("header table")
    assert table.bounding_box()["y"] + table.bounding_box()["height"] < HEIGHT
    assert table.locator("th").all_inner_texts() == ["", "today", "recommended", "change"]
    assert "min" in page.inner_text(".lead") and "Petri" not in page.inner_text("body")
    titles = ["The line", "How each station spends its time", "Lead time", "What to buy next"]
    assert page.locator("h2").all_inner_texts() == titles and "BOTTLENECK" in page.inner_text("section")
    assert PLAN in opened("compare")[0].inner_text(".lead")


def test_a_long_table_sorts_by_a_click(opened):
    page, faults = opened("curves")
    table = page.locator("section table")

    def column(index):
        return table.locator(f"td:nth-child({index})").all_inner_texts()

    table.locator("button").nth(2).click()
    table.locator("button").nth(2).click()
    times = [float(text.split()[0]) for text in column(3) if text != "-"]
    assert times == sorted(times, reverse=True) and len(times) >= 3 and column(3)[-1] == "-"
    table.locator("button").first.click()
    assert column(1) == ["10", "20", "30", "40", "50", "60", "70"] and faults == []


def test_on_paper_each_picture_is_there_once_and_nothing_is_wider_than_the_page(opened):
    page, _ = opened("optimize", 700)
    page.emulate_media(media="print")
    assert page.locator("figure:visible").count() == 4 and page.locator("summary:visible").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 700


@pytest.mark.filterwarnings("ignore:Glyph")  # Matplotlib's own font lacks some that a browser has
@pytest.mark.parametrize("kind", KINDS)
def test_every_result_has_a_picture(kind, tmp_path):
    result(kind).plot().savefig(tmp_path / "picture.svg")
    assert (tmp_path / "picture.svg").stat().st_size > 2000
