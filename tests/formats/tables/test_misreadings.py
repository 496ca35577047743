"""Sheets as plants keep them are understood, or refused with a way to settle the doubt."""

import datetime
import json

import openpyxl
import pandas
import pytest
from openpyxl.styles import Font

import jaxteg
from tests.formats.tables.test_stations import from_text, load, numbers
from tests.formats.tables.test_tables import designs_in
from tests.test_cases import CASES

SHEETS = CASES / "sheets"
TWO = {"saw": "50 s", "mill": "58 s"}


def failing(saw, mill, times=("50 s", "58 s")):
    return {
        name: {"delay": delay, "mtbf": mtbf, "mttr": mttr}
        for name, delay, (mtbf, mttr) in zip(("saw", "mill"), times, (saw, mill), strict=True)
    }


def sheet_file(tmp_path, rows, formats=(), merged=(), change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell, number_format in formats:
        book.active[cell].number_format = number_format
    for span in merged:
        book.active.merge_cells(span)
    change(book.active)
    book.save(tmp_path / "plant.xlsx")
    return tmp_path / "plant.xlsx"


@pytest.mark.parametrize(
    ("file", "stations", "note"),
    [
        ("hidden_sheet.xlsx", TWO, 'hidden sheet "Old 2019"'),
        ("hidden_row.xlsx", TWO, "hidden or struck out"),
        ("uptime_share.csv", failing((152, 8), (90, 10)), None),
        ("subtotal.csv", TWO | {"wash": "40 s"}, "2 rows that are no stations"),
        ("takt.csv", TWO, "2 rows that are no stations"),
        ("per_hundred.csv", {"saw": 0.85, "mill": 0.95}, None),
        ("merged_unit.xlsx", failing((120, 8), (100, 10)), None),
        ("unit_in_format.xlsx", TWO, None),
        ("thousands.csv", failing((120, 8), (100, 10), ("50.5 s", "58.5 s")), None),
        ("mm_ss.csv", {"saw": 1.5, "mill": "58 s"}, None),
        ("rate.csv", {"saw": "50 s", "mill": 1}, None),
        ("two_row_header.xlsx", failing((120, 8), (180, 9)), None),
        (
            "merged_down.xlsx",
            {n: {"delay": t, "mtbf": 120, "mttr": 8, "scrap": 0.02} for n, t in (TWO | {"drill": "55 s"}).items()},
            None,
        ),
    ],
)
def test_a_sheet_is_read_as_it_is_meant(file, stations, note):
    model = load(SHEETS / file)
    assert numbers(model) == numbers(load(stations))
    assert note in model.notes[0] if note else not model.notes


@pytest.mark.parametrize(
    ("file", "where", "message"),
    [
        ("scrap_range.csv", ':2, column "Scrap"', r"1\.\.2% for a range"),
        ("time_range.csv", ':2, column "Cycle time"', r"uniform\(45 s, 55 s\)"),
        ("slash.csv", ':2, column "Cycle time [s]"', r"discrete\(\[45, 55\]"),
        ("plus_minus.csv", ':2, column "Cycle time [s]"', r"normal\(mean=50, sd=5\)"),
        ("unknown_unit.csv", ":1", r'"\[Stunden\]" in column "MTBF" is not understood.*columns:'),
        ("h_mm.xlsx", "[Sheet]:2", r"minutes or hours.*columns:.*mm:ss"),
        ("german.csv", "", r"no column of times.*columns:"),
    ],
)
def test_or_is_refused_by_its_cell(file, where, message):
    with pytest.raises(jaxteg.InputError, match=message) as caught:
        load(SHEETS / file)
    assert caught.value.where.endswith(file + where)


@pytest.mark.parametrize(
    ("file", "keys", "stations"),
    [
        (
            "german.csv",
            "columns: {Maschine: name, Taktzeit: delay, Ausschuss %: scrap}",
            {
                "Säge": {"delay": "52.5 s", "mtbf": 120, "mttr": 8, "scrap": 0.005},
                "Fräse": {"delay": "58 s", "mtbf": 105, "mttr": 10, "scrap": 0.02},
            },
        ),
        (
            "unknown_unit.csv",
            'columns: {MTBF: "mtbf [h]"}',
            {"Säge": {"delay": "52.5 s", "mtbf": 120, "mttr": 8}, "Fräse": {"delay": "58 s", "mtbf": 105, "mttr": 10}},
        ),
        ("h_mm.xlsx", 'columns: {"Cycle time [min]": "Cycle time [mm:ss]"}', {"saw": 1.5, "mill": "58 s"}),
        ("h_mm.xlsx", 'columns: {column 2: "delay [h:mm]"}', {"saw": 90, "mill": 58}),
        ("hidden_sheet.xlsx", "sheet: old 2019, columns: {Scrap: ignore}", {"saw": "70 s", "mill": 1.5}),
        ("takt.csv", "skip: [5]", TWO | {"Bottleneck": "58 s"}),
    ],
)
def test_keys_settle_any_doubt(tmp_path, file, keys, stations):
    table = json.dumps(str(SHEETS / file))
    (tmp_path / "m.yaml").write_text(f"time_unit: min\nline:\n  stations: {{file: {table}, {keys}}}\n")
    model = jaxteg.load(tmp_path / "m.yaml")
    assert numbers(model) == numbers(load(stations)) and not model.notes


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"Cycle tme": "delay"}}, 'no heading. Did you mean "Cycle time'),
        ({"columns": {"Cycle time": "dealy"}}, 'no key. Did you mean "delay"'),
        ({"sheet": "Curent"}, 'no sheet "Curent". Did you mean "Current"'),
        ({"skip": [9]}, "no row of the table"),
        ({"shet": "Current"}, 'unknown key "shet"'),
    ],
)
def test_no_key_is_passed_over(keys, message):
    with pytest.raises(jaxteg.InputError, match=message):
        load({"file": SHEETS / "hidden_sheet.xlsx"} | keys)


@pytest.mark.parametrize(
    ("text", "stations"),
    [
        ("Station,JPH\nsaw,72\nmill,60\n", {"saw": "50 s", "mill": 1}),
        ("Station,Output [pcs/min]\nsaw,1.2\nmill,1\n", {"saw": "50 s", "mill": 1}),
        ("Station,Rate\nsaw,72/h\nmill,1 per min\n", {"saw": "50 s", "mill": 1}),
        ("Station,Cycle time per 10 parts [s]\nsaw,500\nmill,580\n", TWO),
        ("Station,Cycle time [s/part]\nsaw,50\nmill,58\n", TWO),
        ("Station,Cycle\n,time [s]\nsaw,50\nmill,58\n", TWO),
        ("Station,Cycle time\n,sec\nsaw,50\nmill,58\n", TWO),
        ("Station,Cycle time [h]\nsaw,1:30\nmill,0:58\n", {"saw": 90, "mill": 58}),
        (
            "Name,Time [s],Reliability,\n,,MTBF [h],MTTR [min]\nsaw,50,2,8\nmill,58,3,9\n",
            failing((120, 8), (180, 9)),
        ),
        ("Station,Time [s],Availability,MTTR [min]\nsaw,50,0.95,8\nmill,58,0.9,10\n", failing((152, 8), (90, 10))),
        ("Station,Time [s],Availability,MTBF [h]\nsaw,50,80,2\nmill,58,90,3\n", failing((120, 30), (180, 20))),
        ("Station,Time [s],Uptime %,MTTR [min]\nsaw,50,100,8\nmill,58,100,\n", TWO),
        ("Station,Time [s],Scrap [ppm]\nsaw,50,500\nmill,58,\n", TWO | {"saw": {"delay": "50 s", "scrap": 0.0005}}),
        ('Station,Time\nd,"uniform(1, 2)"\ns,3\n', {"d": "uniform(1, 2)", "s": 3}),
        ("Station,Time\nsaw,10\nmill,20\n", {"saw": 10, "mill": 20}),
        ("Line 4 (8 h),Line 4 (8 h)\nStation,Time\nsaw,10\n", {"saw": 10}),
        ("Station,Time,Buffer (before)\nsaw,1,\nmill,1,2\n", {"saw": 1, "mill": {"delay": 1, "buffer": 2}}),
    ],
)
def test_other_ordinary_sheets(tmp_path, text, stations):
    model = from_text(tmp_path, text)
    assert numbers(model) == numbers(load(stations)) and not model.notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f'Station,Time\nsaw,"{cell}"\n', "could mean several") for cell in (
            "45-55", "45 – 55", "45 s - 55 s", "45 to 55", "50 ± 5", "50 +/- 10%", "45 s/55 s", "(45-55)", "4,5-5,5",
        )),
        ("Station,Time,Buffer\nsaw,1,\nmill,1,2/4\n", "could mean several"),
        ("Station,Time\nsaw,85%\n", "a percentage is no time"),
        ("Station,Time,MTBF %,MTTR\nsaw,1,95,2\n", "a percentage is no time"),
        ("Station,Time,Uptime,MTTR\nsaw,1,0.95,8\n", "shares or times"),
        ("Station,Time,Uptime,MTTR\nsaw,1,95,8\n", "shares or times"),
        ("Station,Time,Yield %\nsaw,1,0.98\n", "no value in it is above 1"),
        ("Station,Time,Availability,MTTR\nsaw,1,95%,8\nmill,1,90%,\n", "needs the mean time of a repair"),
        ("Station,Time [min/pallet]\nsaw,1\n", 'counts "pallet"'),
        ("Station,Speed [m/min]\nsaw,1\n", 'counts "m"'),
        ("Station,Time (Sekunden)\nsaw,1\n", "is not understood"),
        ("Station,Time\n,Sekunden\nsaw,1\n", "is not understood"),
        ("Station,Time [s]\n,min\nsaw,1\n", "two units"),
        ("Station,Time [mm:ss]\nsaw,1.30\n", "among clock times"),
        ("Station,Time [s/part],Batch\noven,10,6\n", "works on batches"),
        ("Station,parts/h,Batch\noven,10,6\n", "works on batches"),
        ("Station,Rate\nsaw,72\n", "with its unit"),
        ("All times in seconds\n\nStation,Time\nsaw,50\n", "the sheet says"),
        ("Station,Time\nsaw,50\n* All times are in seconds.\n", "the sheet says"),
        (",Times [s],,\nStation,Time,MTBF,MTTR\nsaw,50,7200,480\n", 'column "MTBF" has no unit'),
        ("Station,Time\nsaw,50\nmill,58\nYhteensä,108\n", r"may be a sum.*skip: \[4\]"),
        ("Station,Time\nsaw,50\nmill,58\n\nEngpass,58\n", "may be a sum"),
        ("Station,Time\nsaw,50\nmill,58\n,108\n", "may be a sum"),
        ("Station,Time\nsaw,52.5\nmill,58\nwash,73.2\nRazem,184\n", "may be a sum"),
        ("Station,Time\nsaw,50\nmill,58\n\nEngpass,58\nTahti,60\n", r"like 1 more.*skip: \[5, 6\]"),
        ("Unit:,seconds\n\nStation,Time\nsaw,50\n", "the sheet says"),
        ("Station,Time,Unit\nsaw,50,s\n", 'the sheet says "Unit: s"'),
        ("MTBF in hours\n\nStation,Time,MTBF,MTTR\nsaw,1,2,8\n", 'column "MTBF" has no unit'),
        ("Station,CT min,CT avg,CT max\nsaw,45,50,55\n", '"min" in column "CT min" is not understood'),
        ("Station,Time（秒）\nsaw,50\n", "is not understood"),
        ("Station,Time\nsaw,50 +5/-2\n", "could mean several"),
        ('Station,Time [s]\nsaw,"normal(mean=1 min, sd=5)"\n', "only some of its times"),
        ("Station,Time\nsaw,50 + 10%\n", "could mean several"),
        ("Station,Time,Buffer\nsaw,1,\nmill,1,none\n", "no room or no limit"),
        ("Station,Time\nCell A,\nsaw,1\nmill,2\nTotal,3\n", r"no `delay`.*skip: \[2, 5\]"),
        ('Station,Time\nsaw,"12,000"\n', 'decimal: "."'),
    ],
)  # fmt: skip
def test_other_doubts_are_put_to_the_user(tmp_path, text, message):
    with pytest.raises(jaxteg.InputError, match=message):
        from_text(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "Station,Time\nsaw,10\nmill,20\noven,30\n",
        "Station,Time\nsaw,10\nBottleneck,25\noven,12\n",
        "Station,Time\nsaw,10\nmill,20\n\nTahti,21\n",
    ],
)
def test_one_sign_of_a_sum_is_only_a_warning(tmp_path, text):
    model = from_text(tmp_path, text)
    assert len(model.line.stations) == 3 and "was read as data" in model.notes[0]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Shift length [h],8\n\nStation,Time,Batch\nsaw,1,1\n", "has no unit and is read in min"),
        ("Station,Time [s],MTBF,MTTR [min]\nsaw,50,7200,8\n", '"MTBF" has no unit and is read in min'),
        ("Station,Time\nsaw,50 s\nmill,58\n", "some of its cells are in s"),
        ("Standard times per 100 pcs\n\nStation,Time [min]\nsaw,85\n", "the time of one part"),
        ("Station,Time,Scrap\nsaw,1,0.5\n", "0.5 is read as 50%"),
        ("Station,Time,Lot size\nsaw,1,20\n", "works on at once"),
    ],
)
def test_what_is_likely_but_not_sure_gets_a_warning(tmp_path, text, note):
    assert any(note in actual for actual in from_text(tmp_path, text).notes)


@pytest.mark.parametrize(
    "names",
    [
        ("saw", "mill", "Print delivery note"),
        ("saw", "Target coating", "Target inspection"),
        ("Takt 1", "Takt 2", "Takt 3"),
        ("Takt A", "Takt B", "Takt C"),
        ("Drill Ø 8", "Drill Ø 10", "saw"),
        ("NA", "S", "day"),
    ],
)
@pytest.mark.parametrize("times", [(135, 60, 75), (50, 40, 45)])
def test_real_stations_are_not_taken_for_sums(tmp_path, names, times):
    model = from_text(tmp_path, "Station,Time\n" + "".join(f"{n},{t}\n" for n, t in zip(names, times, strict=True)))
    assert tuple(model.line.stations) == names and not model.notes


@pytest.mark.parametrize(
    "text",
    [
        "Shift,Day\nStation,Time\nsaw,50\nmill,30\n",
        ",Night shift 8 h\nStation,Time\nsaw,50\nmill,30\n",
        "Line,Station,Time\nL1,saw,50\nL1,mill,30\nL1,Average,40\n",
        "Time,Station\n50,saw\n30,mill\n80,Total\n",
        "Nr,Time,Source,Station\n1,50,study,saw\n2,30,average,mill\n",
        "Buffer,Station,Time\n,saw,base\n-,mill,30\n",
    ],
)
def test_text_around_the_stations_does_not_change_them(tmp_path, text):
    assert numbers(from_text(tmp_path, text, constants={"base": 50})) == numbers(load({"saw": 50, "mill": 30}))


def test_rows_that_are_merged_two_high_count_once(tmp_path):
    rows = [["Station", "Time [s]"], ["saw", 50], [], ["mill", 58], []]
    model = load(sheet_file(tmp_path, rows, merged=["A2:A3", "B2:B3", "A4:A5", "B4:B5"]))
    assert numbers(model) == numbers(load(TWO)) and not model.notes


def test_formats_and_strikes_of_single_cells(tmp_path):
    def striking(cell):
        return lambda sheet: setattr(sheet[cell], "font", Font(strike=True))

    rows = [["Station", "Time", "Buffer"], [10, 50], [20, 58, 3], [30, 70, 4]]
    file = sheet_file(tmp_path, rows, [("A2", '"OP"0'), ("B2", '"ca. "0'), ("C3", '0 "Stk."')], change=striking("A4"))
    with pytest.raises(jaxteg.InputError, match=r'shows "ca\.".*columns:'):
        load(file)
    model = load({"file": file, "columns": {"Time": "delay [s]"}})
    stations = {"10": "50 s", "20": {"delay": "58 s", "buffer": 3}}
    assert numbers(model) == numbers(load(stations))
    with pytest.raises(jaxteg.InputError, match="struck out here"):
        load(sheet_file(tmp_path, rows, change=striking("B3")))


@pytest.mark.parametrize(
    ("text", "keys", "delay"),
    [
        ('Station,Time [s]\nsaw,"12,000"\n', {"decimal": "."}, 200),
        ('Station,Time [s]\nsaw,"12,000"\n', {"decimal": ","}, 0.2),
        ("Station,Seconds\nsaw,30\n", {"columns": {"Seconds": "delay"}}, 0.5),
        ("Station,Sec/pc\nsaw,30\n", {"columns": {"Sec/pc": "delay"}}, 0.5),
        ("Nr,Station,Time\n,saw,1 min 30 s\n", {"columns": {"Nr": "ignore"}}, 1.5),
    ],
)
def test_a_single_time(tmp_path, text, keys, delay):
    (tmp_path / "t.csv").write_text(text)
    model = load({"file": tmp_path / "t.csv"} | keys)
    assert numbers(model) == numbers(load({"saw": delay})) and not model.notes


def test_a_yield_may_be_an_expression(tmp_path):
    model = from_text(tmp_path, "Station,Time,Yield\nsaw,1,1 - loss\n", constants={"loss": 0.1})
    assert numbers(model) == numbers(load({"saw": {"delay": 1, "scrap": 0.1}}))


def test_what_a_workbook_shows(tmp_path):
    def change(sheet):
        for cell in sheet[4]:
            cell.font = Font(strike=True)

    rows = [["Station", "Cycle time", None, "MTBF", "MTTR"], ["saw", 50, None, 2, datetime.time(0, 8)]]
    rows += [["mill", 58, None, 3, datetime.time(0, 9)], ["old", 99]]
    formats = [("B2", r"0\ \s"), ("B3", '#,##0.0" sec";[Red]-0'), ("D2", '0 "h"'), ("D3", '0 "h"'), ("E2", "mm:ss")]
    model = load(sheet_file(tmp_path, rows, formats, ["B1:C1", "B2:C2"], change))
    assert numbers(model) == numbers(load(failing((120, 8), (180, 9)))) and len(model.notes) == 1
    with pytest.raises(jaxteg.InputError, match='format that shows "Stk"'):
        load(sheet_file(tmp_path, rows[:2], [("B2", '0 "Stk"')]))


def test_a_data_frame_takes_the_same_keys_and_a_header_of_two_rows():
    frame = pandas.DataFrame({("", "Maschine"): ["saw", "mill"], ("Times [s]", "Takt"): [50, 58]})
    assert numbers(load({"file": frame, "columns": {"Maschine": "name", "Takt": "delay"}})) == numbers(load(TWO))


def calendar(table):
    actual = load([1], calendars={"c": table}).calendars["c"]
    return [[round(expr.value, 12) for expr in side] for side in (actual.lengths, actual.values)]


def test_the_total_of_a_calendar_is_no_stretch():
    lengths, values = calendar({"file": str(SHEETS / "calendar_total.csv"), "column": "calls"})
    assert lengths == [120, 90, 30, 240]
    assert 60 * sum(a * b for a, b in zip(lengths, values, strict=True)) / 480 == pytest.approx(27.83, abs=0.01)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("length,value [per h]\n2:00,30\n0:30,120\n", {}),
        ("length [h],calls per 30 min\n2,15\n0.5,60\n", {"column": "calls"}),
        ("Dauer;Anrufe\n2;30\n0,5;120\n", {"columns": {"Dauer": "length [h]", "Anrufe": "value [per h]"}}),
        ("minutes,calls\n120,0.5\n30,2\n", {"length": "minutes", "column": "calls"}),
        ("hours,value\n2,0.5\n0.5,2\n", {"length": "hours"}),
        ("hours,value\n2,0.5\n0.5,2\n", {"columns": {"hours": "length"}}),
        ("length,value\n120,0.5\n30,2\n150,2.5\n", {"skip": [4]}),
    ],
)
def test_other_calendars(tmp_path, text, keys):
    (tmp_path / "day.csv").write_text(text)
    assert calendar({"file": str(tmp_path / "day.csv")} | keys) == [[120, 30], [0.5, 2]]


def test_a_missing_time_near_the_end_sets_nothing_apart(tmp_path):
    assert times(tmp_path, "mill\n5\n7\n9\n\n6\n8\n5\n") == [5, 7, 9, 6, 8, 5]


def test_a_unit_is_a_length_where_no_column_is_called_so(tmp_path):
    (tmp_path / "day.csv").write_text("value\n1\n2\n")
    assert calendar({"file": str(tmp_path / "day.csv"), "length": "h"}) == [[60, 60], [1, 2]]


@pytest.mark.parametrize(
    ("heading", "mean"),
    [("Line D", 30), ("Oven S", 30), ("day", 30), ("second", 30), ("seconds", 0.5), ("op_10_s", 0.5)],
)
def test_a_letter_of_a_name_is_no_unit(tmp_path, heading, mean):
    (tmp_path / "t.csv").write_text(f"part,{heading}\n1,30\n")
    model = load([f"trace('{tmp_path / 't.csv'}', column='{heading}')"])
    assert next(model.transitions["m1"].delay.variates()).data == (mean,)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("mill\n08:00:05\n08:01:10\n08:02:02\n", "time stamps"),
        ("mill,count\n1,40\n2,7\n4,1\n", "times with weights"),
        ("part,mill\n1,3\n2,9\n3,7\nSpannweite,6\n", "may be a sum"),
    ],
)
def test_times_that_may_be_something_else_get_a_warning(tmp_path, text, note):
    (tmp_path / "t.csv").write_text(text)
    assert note in load([f"trace('{tmp_path / 't.csv'}', column='mill')"]).notes[0]


def times(tmp_path, text, options=""):
    (tmp_path / "t.csv").write_text(text)
    model = load([f"trace('{tmp_path / 't.csv'}', column='mill'{options})"])
    return list(next(model.transitions["m1"].delay.variates()).data)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("part,mill [s]\n1,30\n2,90\n3,60\nMean,60\nMax,90\n", ", skip=[5, 6]"),
        ("part,mill [s]\n1,30\n2,90\n3,60\n\nMean,60\nMax,90\n", ""),
        ("part,mill [mm:ss]\n1,0:30\n2,1:30\n3,1:00\nTotal,3:00\n", ""),
        ("mill,ok\n0.5,Y\n1.5,N\n1,\n", ""),
        ("day,part,mill\nMon,a,0.5\nMon,b,1.5\nMon,Total,2\nTue,a,1\n", ""),
        ("mill [min/100 pcs]\n50\n150\n100\n", ""),
        ("mill [Sekunden]\n30\n90\n60\n", ", unit='s'"),
    ],
)
def test_other_tables_of_times(tmp_path, text, options):
    assert times(tmp_path, text, options) == pytest.approx([0.5, 1.5, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mill\n31\n92\n64\n187\n", r"may be a sum.*skip=\[5\]"),
        ("part,mill\n1,3\n2,9\n3,6\nMittelwert,6\nAnzahl,3\n", r"may be a sum.*skip=\[5, 6\]"),
        ("mill [Sekunden]\n30\n", 'not understood.*unit="UNIT"'),
        ("mill\n1:30\n", 'minutes or hours.*unit="mm:ss"'),
        ("mill\n30-40\n", 'holds "30-40"'),
        ("mill\n95%\n", "in percent"),
    ],
)
def test_doubts_about_times(tmp_path, text, message):
    with pytest.raises(jaxteg.InputError, match=message):
        times(tmp_path, text)


def test_designs_keep_their_rows_and_take_the_same_keys(run, tmp_path):
    (tmp_path / "d.csv").write_text("name,Karten,k3,Notiz\nMax,1,1,a\nAverage,2,2,b\nlarge,3,3,c\n\nTotal,6,6,\n")
    table = f"{{file: {tmp_path / 'd.csv'}, columns: {{Karten: k2, Notiz: ignore}}}}"
    code, out, err = run("simulate", jaxteg.example("kanban"), "--designs", table, "--json", "--rtol", 0.1)
    assert code == 0 and "1 row that is no design" in err
    assert [row["design"]["k2"] for row in json.loads(out)["results"]] == [1, 2, 3]


def test_choices_that_look_like_units_or_notes_are_designs(tmp_path):
    def read(content, *choices):
        return designs_in(tmp_path, content, choices={name: {"one": {}, "other": {}} for name in choices})

    assert read("size,shift\nS,day\nL,night\n", "size", "shift")["size"] == ["S", "L"]
    assert read("x,y,z\non,on,off\non,on,on\n", "x", "y", "z")["z"] == ["off", "on"]
    assert designs_in(tmp_path, "name,a\nmin,50\nmid,75\nmax,125\n", constants={"a": 1})["a"] == [50, 75, 125]
    assert len(read("layout\ntoday\ntwo mills in parallel\n", "layout")["layout"]) == 2


def test_analyze_and_the_report_show_the_stations_as_read(tmp_path):
    model = from_text(tmp_path, "Station,parts/h,Availability,MTTR\nsaw,70,95%,8\n")
    text = " ".join(str(jaxteg.analyze(model)).split())
    assert "saw 51.4286 s 152 min 8 min" in text
    jaxteg.simulate(model, rtol=0.1).report(tmp_path / "r.html")
    assert "as they were read" in (tmp_path / "r.html").read_text()
