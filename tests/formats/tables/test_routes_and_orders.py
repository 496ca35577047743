"""Tables of routes, orders and changeovers, as people save them."""

import datetime

import pandas as pd
import pytest

import jaxteg

pytestmark = pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")


def load(tmp_path, key, text, line, **settings):
    (tmp_path / "table.csv").write_text(text)
    return jaxteg.load({"time_unit": "h", "line": line | {key: {"file": str(tmp_path / "table.csv"), **settings}}})


def means(model, *measures):
    result = jaxteg.simulate(model, measures=measures, replications=2)
    return pytest.approx([result[name].mean[0] for name in measures])


def dated(tmp_path, rows, **settings):
    """The release and the due date of each order, in hours."""
    model = load(tmp_path, "orders", "Order;Release;Due\n" + rows, {"stations": {"saw": 1}}, **settings)
    return [(order.release, order.due) for order in model.transitions["arrive"].handling.orders]


def test_steps_are_sorted_and_an_empty_product_continues_the_one_above(tmp_path):
    text = "Part no;Op;Work centre;Cycle time [min];Colour\nx;20;mill;90;red\n;10;saw;30\ny;10;mill;7,5\n"
    line = {"stations": {"saw": None, "mill": None}, "orders": [{"product": "x"}, {"product": "y"}]}
    model = load(tmp_path, "routes", text, line)
    assert means(model, "lead_time(x)", "lead_time(y)") == [2, 0.125]
    assert any('not used: "Colour"' in note for note in model.notes)


@pytest.mark.parametrize(
    ("text", "message", "line"),
    [
        ("product,step,station,time\nx,1,saw,1\nx,2,mil,1\n", '"mil", which is not a station', 3),
        ("product,step,station,time\nx,1,saw,1\nx,1,saw,2\n", "step 1 twice", 3),
        ("product,step,station,time\nx,1,,1\n", "names no station", 2),
        ("product,step,station,time\npin,1,saw,1\nPin.,2,saw,1\n", "spelt nearly as .pin.", 3),
        ("product,step,time\nx,1,1\n", "no column `station`", 1),
    ],
)
def test_a_bad_step_is_named_by_its_line(tmp_path, text, message, line):
    with pytest.raises(jaxteg.InputError, match=message) as caught:
        load(tmp_path, "routes", text, {"stations": {"saw": None}, "arrivals": 5})
    assert f"table.csv:{line}" in caught.value.where


@pytest.mark.parametrize(
    "rows",
    [
        "1;2026-03-02 06:00;2026-03-03 06:00\n2;2026-03-02 08:30;2026-03-13 12:00",
        "1;2.3.2026 6:00;3.3.2026 6:00\n2;2.3.2026 8:30;13.3.2026 12:00",
        "1;02/03/26 06:00;03/03/26 06:00\n2;02/03/26 08:30;13/03/26 12:00",
        "1;3/2/2026 6:00 AM;3/3/2026 6:00 AM\n2;3/2/2026 8:30 AM;3/13/2026 12:00 PM",
        "1;2 Mar 06:00;3 Mar 06:00\n2;March 2 08:30;13 Mar 12:00",
        "1;0;1 day\n2;150 min;270",
    ],
)
def test_dates_as_people_write_them(tmp_path, rows):
    assert dated(tmp_path, rows) == [(0, 24), (2.5, 270)]


def test_a_due_day_lasts_until_its_end_and_weekdays_are_of_one_week(tmp_path):
    assert dated(tmp_path, "1;2026-03-02;2026-03-02", start="2026-03-02 06:00") == [(0, 18)]
    assert dated(tmp_path, "1;20260302;20260303") == [(0, 48)]
    assert dated(tmp_path, "1;2026-03-02 00:00+01:00;2026-03-03 00:00Z") == [(0, 25)]
    assert dated(tmp_path, "1;Mon 06:00;Wed 14:00") == [(0, 56)]


def test_where_day_and_month_could_be_swapped_it_asks(tmp_path):
    rows = "1;02/03/2026 06:00;02/04/2026 06:00"
    with pytest.raises(jaxteg.InputError, match=r"could be swapped.*day_first"):
        dated(tmp_path, rows)
    assert dated(tmp_path, rows, dates="month_first") == [(0, 24)]
    assert dated(tmp_path, rows, dates="day_first") == [(0, 31 * 24)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1;13/03/2026;03/14/2026", "as the other dates are"),
        ("1;2026-03-02;soon", '"soon" is no date'),
        ("1;2026-03-02;4 March", "has a year"),
        ("1;2026-03-02;2026-03-04\n2;5;2026-03-04", "a number among dates"),
        ("1;46083,25;46085,5", "numbers for dates"),
        ("1;1h30m;5h10m", "is no date"),
        ("1;2026-03-02;2026-04", "is no date"),
        ("1;26-03-02;26-03-03", "is no date"),
        ("1;2026-03-02 06:00 EST;2026-03-02 08:00 PST", "is no date"),
        ("1;30 Dec;4 Jan", "different years"),
        ("1;Fri 08:00;Mon 12:00", "weekday before its release"),
        ("1;02 03 2026;04 03 2026", "could be swapped"),
        ("1;;2026-03-04", "Say when the run starts"),
    ],
)
def test_doubtful_dates_are_refused(tmp_path, rows, message):
    with pytest.raises(jaxteg.InputError, match=message):
        dated(tmp_path, rows)


def test_an_order_without_its_quantity_is_refused(tmp_path):
    with pytest.raises(jaxteg.InputError, match="no quantity"):
        load(tmp_path, "orders", "order,qty\nA,4\nB,n/a\n", {"stations": {"saw": 1}})


def test_a_workbook_has_orders_with_times_of_their_own(tmp_path):
    monday = datetime.datetime(2026, 3, 2, 6)
    columns = {"Order no": [1, 2], "Qty": [2, 1], "Release": [monday] * 2, "Priority": [0, 5], "Saw [min]": [60, 30]}
    pd.DataFrame(columns | {"Due date": [monday.replace(hour=7)] * 2}).to_excel(tmp_path / "week.xlsx", index=False)
    model = jaxteg.load({"time_unit": "h", "line": {"orders": tmp_path / "week.xlsx", "stations": {"saw": None}}})
    assert means(model, "makespan", "on_time", "tardiness") == [2.5, 1 / 3, 2 / 3]


@pytest.mark.parametrize(
    "text",
    ["from/to [min],a,b\na,-,30\nb,120,-\n", ",a,b\na,0,0.5\nb,2,0\n", "From product,To,Time\na,b,30 min\nb,a,2 h\n"],
)
def test_changeovers_as_a_matrix_or_by_pair(tmp_path, text):
    orders = [{"product": name, "release": 10 * index} for index, name in enumerate("abab")]
    model = load(tmp_path, "changeover", text, {"stations": {"saw": 1}, "products": ["a", "b"], "orders": orders})
    assert means(model, "lead_time(a)", "lead_time(b)") == [2, 1.5]
