"""Opens each kind of report in Chromium or Chrome. JAXTEG_BROWSER names the program, which is otherwise looked for."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

import jaxteg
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
    titles = ["The line", "Watch it run", "How each station spends its time", "Lead time", "What to buy next"]
    assert page.locator("h2").all_inner_texts() == titles and "BOTTLENECK" in page.inner_text("section")
    assert PLAN in opened("compare")[0].inner_text(".lead")


def test_a_long_table_sorts_by_a_click(opened):
    page, faults = opened("curves")
    table = page.locator("section table")

    def column(index):
        return table.locator(f"td:nth-child({index})").all_inner_texts()

    table.locator("button").nth(1).click()
    table.locator("button").nth(1).click()
    times = [float(text.split()[0]) for text in column(2) if text != "-"]
    assert times == sorted(times, reverse=True) and len(times) >= 3 and column(2)[-1] == "-"
    table.locator("button").first.click()
    assert column(1) == ["10", "20", "30", "40", "50", "60", "70"] and faults == []


def test_on_paper_each_picture_is_there_once_and_nothing_is_wider_than_the_page(opened):
    page, _ = opened("optimize", 700)
    page.emulate_media(media="print")
    assert page.locator("figure:visible").count() == 6 and page.locator("summary:visible").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 700


STATIONS = {
    "saw": {"delay": "uniform(0.5, 1.5)"},
    "mill": {"delay": "exponential(mean=0.9)", "mtbf": 20, "mttr": 4},
    "wash": {"delay": "uniform(0.2, 1.8)"},
}
SLOTS = {"today": 1, "roomy": 6}
ON_SCREEN = """run => [...run.querySelectorAll('.station')].map(station => ({
    state: station.querySelector('.state').textContent,
    number: Number(station.querySelector('.waiting')?.textContent ?? 0),
    dots: station.querySelector('.parts')?.getAttribute('d').split('M').length - 1 || 0,
}))"""


@pytest.fixture(scope="module")
def buffered():
    scenarios = {name: {"slots": slots} for name, slots in SLOTS.items()}
    line = {"stations": STATIONS, "buffer": "slots"}
    return jaxteg.load(
        {"time_unit": "min", "variables": {"slots": {"min": 1, "max": 6}}, "line": line, "scenarios": scenarios}
    )


@pytest.fixture
def replay(browser, buffered, tmp_path):
    jaxteg.compare(buffered, cycles=300, warmup=64, seed=5).report(file := tmp_path / "replay.html")
    page = browser.new_page(viewport={"width": 1280, "height": HEIGHT})
    page.goto(file.as_uri())
    return page


def shown_minutes(page):
    """The slider's time, which the clock must show to the second."""
    seconds = page.evaluate("JSON.parse(document.querySelector('.replay').dataset.replay).tick")
    seconds *= int(float(page.input_value("input[type=range]")))
    clock = sum(
        int(part) * size for part, size in zip(page.inner_text("output").split(":"), (3600, 60, 1), strict=True)
    )
    assert clock == pytest.approx(seconds, abs=1.1)
    return seconds / 60


def assert_as_logged(page, logs):
    """The parts that one station has finished and the next has not begun fill the buffer; one more blocks it."""
    now, states = shown_minutes(page), set()
    for run, (name, rows) in zip(page.locator(".run").all(), logs.items(), strict=True):
        begun = [sum(row["starts"].count(s) for row in rows if row["clock"] <= now) for s in STATIONS]
        done = [sum(row["finishes"] == s and row["finish_time"] <= now for row in rows) for s in STATIONS]
        between = [0, done[0] - begun[1], done[1] - begun[2], 0]
        assert rows[-1]["clock"] > now and run.locator("h3").inner_text() == name
        assert run.locator(".counters").inner_text() == f"finished: {done[2]}"
        for at, station in enumerate(run.evaluate(ON_SCREEN)):
            idle = "blocked" if between[at + 1] > SLOTS[name] else "starved"
            assert station["number"] == station["dots"] == min(between[at], SLOTS[name])
            assert station["state"] in (("working", "under repair") if begun[at] > done[at] else (idle,))
            states.add(station["state"])
    return states


def test_the_replay_shows_both_designs_as_their_event_logs_have_them(replay, buffered):
    logs = {name: jaxteg.event_log(buffered, {"slots": n}, events=9000, seed=5).rows() for name, n in SLOTS.items()}
    states = assert_as_logged(replay, logs)
    for tick in range(7001, 1_000_000, 41_000):
        replay.locator("input[type=range]").fill(str(tick))
        states |= assert_as_logged(replay, logs)
    assert states == {"working", "under repair", "blocked", "starved"}


def test_the_replay_plays_at_the_chosen_speed_pauses_and_stops_at_its_end(replay, buffered):
    logs = {name: jaxteg.event_log(buffered, {"slots": n}, events=9000, seed=5).rows() for name, n in SLOTS.items()}
    replay.clock.install()
    replay.reload()
    replay.clock.pause_at(replay.evaluate("Date.now()") / 1000 + 1)
    slider, button = replay.locator("input[type=range]"), replay.locator(".controls button")
    for option in (1, 2):
        slider.fill("0")
        replay.select_option("select", index=option)
        size, unit, *_ = replay.locator("option").nth(option).inner_text().split()
        button.click()
        replay.clock.run_for(3000)
        assert button.inner_text() == "Pause"
        button.click()
        replay.clock.run_for(1000)
        assert shown_minutes(replay) == pytest.approx(3 * float(size) / {"s": 60, "min": 1}[unit], rel=0.03)
        assert_as_logged(replay, logs)
    slider.fill("999000")
    button.click()
    replay.clock.run_for(1000)
    assert button.inner_text() == "Play" and slider.input_value() == "1000000"


def test_the_replay_prints_as_a_still_with_its_clock(replay):
    replay.emulate_media(media="print")
    assert replay.locator(".controls > :visible").all_inner_texts() == [replay.inner_text("output")] != [""]
    assert sum(station["dots"] for station in replay.locator(".run").first.evaluate(ON_SCREEN)) > 0


@pytest.mark.filterwarnings("ignore:Glyph")  # Matplotlib's own font lacks some that a browser has
@pytest.mark.parametrize("kind", KINDS)
def test_every_result_has_a_picture(kind, tmp_path):
    result(kind).plot().savefig(tmp_path / "picture.svg")
    assert (tmp_path / "picture.svg").stat().st_size > 2000
