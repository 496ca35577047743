import datetime

import openpyxl
import pandas
import pytest

import jaxteg

STATIONS = {
    "saw": {"delay": "50 s", "mtbf": "2 h", "mttr": "8 min", "scrap": "0.5%"},
    "mill": {"delay": "57.5 s", "mtbf": "1.5 h", "mttr": "12 min", "scrap": "2%", "servers": 2, "buffer": 3},
    "wash": {"delay": "48 s", "buffer": 0},
}
HEADER = "Machine,Cycle time [s],MTBF [h],MTTR (min),Scrap %,Machines,Buffer\n"
CLEAN = HEADER + "saw,50,2,8,0.5,1,\nmill,57.5,1.5,12,2,2,3\nwash,48,,,,,0\n"


def load(stations, **keys):
    return jaxteg.load({"time_unit": "min", "line": {"stations": stations}} | keys)


def from_text(tmp_path, text, encoding="utf-8", **keys):
    (tmp_path / "machines.csv").write_bytes(text.encode(encoding))
    return load(str(tmp_path / "machines.csv"), **keys)


def numbers(model):
    values = [e.value for t in model.transitions.values() for e in (*t.delay.expressions(), t.weight, t.servers) if e]
    return list(model.transitions), [
        round(value, 12) for value in values + [p.tokens.value for p in model.places.values()]
    ]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "\ufeff" + CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        "Line 4, as of May\n\n" + CLEAN.replace(",", "\t") + "\t\t\t\n",
        "station,CT,mtbf,mttr,Reject rate,# machines,buffer size\nsaw,50 s,2 h,8 min,0.5 %,1,0\n"
        "mill,57.5s,90 min,12 min,0.02,2,3\nwash,00:00:48,-,n/a,0,1,0\n",
        "Name,Process time,MTBF,MTTR,Yield,Servers,Buffer\n,s,h,min,%,,pcs\nsaw,50,2,8,99.5,,\n"
        "mill,57.5,1.5,12,98,2,3\nwash,48,,,100,,0\n",
        CLEAN.replace(HEADER, "name,cycle_time_s,mtbf in h,MTTR/min,% scrap,No. of machines,buffer_before\n"),
    ],
)
def test_a_table_as_people_write_it_gives_the_same_line(tmp_path, text):
    model = from_text(tmp_path, text)
    assert numbers(model) == numbers(load(STATIONS)) and not model.notes


def test_a_workbook_with_percent_and_time_formats(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Line")
    sheet.append(HEADER.strip().split(","))
    sheet.append(["saw", 50, 2, 8, 0.005])
    sheet.append(["mill", 57.5, datetime.time(1, 30), 12, 2, 2, 3])
    sheet.append(["wash", 48, None, None, None, None, 0])
    sheet["E2"].number_format, sheet["E3"].number_format = "0.0%", '0.0"%"'
    book.save(tmp_path / "machines.xlsx")
    assert numbers(load(tmp_path / "machines.xlsx")) == numbers(load(STATIONS))


def test_a_data_frame_with_or_without_names_in_its_index(tmp_path):
    (tmp_path / "machines.csv").write_text(CLEAN)
    frame = pandas.read_csv(tmp_path / "machines.csv")
    timed = frame.assign(**{"Cycle time [s]": pandas.to_timedelta(frame["Cycle time [s]"], "s")})
    for table in (frame, frame.set_index("Machine"), timed, pandas.DataFrame(STATIONS).T):
        assert numbers(load(table)) == numbers(load(STATIONS))


def test_cells_may_hold_distributions_ranges_routes_and_lists(tmp_path):
    text = (
        'Station,Time [s],Buffer,Next,Assembles,Rework %,Rework to\nframe,"uniform(30, 90)",,,,,\nmotor,1 min,,,,,\n'
        'join,exponential(mean=45),0..9,"test: 70%; pack: 30%","frame, motor",,\ntest,20,,,,5,test\npack,10,1-3,,,,\n'
    )
    stations = {
        "frame": "uniform(0.5, 1.5)",
        "motor": 1,
        "join": {"delay": "exponential(mean=0.75)", "buffer": {"min": 0, "max": 9},
                 "next": {"test": 0.7, "pack": 0.3}, "assembles": ["frame", "motor"]},
        "test": {"delay": "20 s", "rework": {"share": 0.05, "to": "test"}},
        "pack": {"delay": "10 s", "buffer": {"min": 1, "max": 3}},
    }  # fmt: skip
    actual, expected = from_text(tmp_path, text), load(stations)
    assert (actual.transitions, actual.places, actual.variables) == (
        expected.transitions,
        expected.places,
        expected.variables,
    )


def test_what_is_not_used_is_named_and_stays_so_when_values_change(tmp_path):
    text = "ID,Machine,Cycle time,Vendor,Uptime %\n1,saw,1,Acme,95\n2,mill,2,Acme,90\n"
    text += ",Total,3,,\nTimes are from the May study\n"
    model = from_text(tmp_path, text, constants={"x": 1}).with_values(x=2)
    assert list(model.line.stations) == ["saw", "mill"]
    assert 'not used: "ID", "Vendor", "Uptime %"' in model.notes[0] and "2 rows that are no stations" in model.notes[1]


@pytest.mark.parametrize(
    ("text", "where", "message"),
    [
        ("Machine,Cycle time,Scrap\nsaw,1,\nmill,1,2\n", ':3, column "Scrap"', "scrap is 200%"),
        ("Machine,Cycle time [parts/h]\nsaw,48\n", ':2, column "Cycle time [parts/h]"', "is a rate"),
        ("Machine,Cycle time\nsaw,fast\n", ':2, column "Cycle time"', '"fast" is not'),
        ("Machine,Cycle time\nsaw,1\nmill,\n", ":3", "has no `delay`"),
        ("Machine,Cycle time\nsaw,1\n,2\n", ":3", "no station's name"),
        ("Machine,Cycle time\nsaw,1\nsaw,2\n", ":3", "two"),
        ("Machine,Cycle time\nsaw,#REF!\n", ":2", "holds the error"),
        ("Machine,Cycle time\nsaw,1:30\n", ":2", "minutes or hours"),
        ('Machine,Cycle time\nsaw,"1,234"\n', ":2", "decimals or thousands"),
        ("Machine,Cycle time,Process time\nsaw,1,2\n", ":1", "could both be `delay`"),
        ("Machine,Speed\nsaw,1\n", "", "no column of times. Its columns are: Machine, Speed"),
        ("Machine,Cycle time,Batch,Buffer\nsaw,1,,\noven,9,6,2\n", ':3, column "Batch"', "batch of 6"),
    ],
)
def test_a_bad_table_is_refused_by_its_cell(tmp_path, text, where, message):
    with pytest.raises(jaxteg.InputError, match=message) as caught:
        from_text(tmp_path, text)
    assert caught.value.where.endswith(f"machines.csv{where}")


def test_units_in_a_table_need_a_time_unit(tmp_path):
    with pytest.raises(jaxteg.InputError, match="time_unit: s"):
        from_text(tmp_path, CLEAN, time_unit=None)


def test_the_fingerprint_follows_the_table_and_a_saved_model_stands_alone(tmp_path):
    first = from_text(tmp_path, CLEAN)
    jaxteg.save(first, tmp_path / "saved.yaml")
    assert from_text(tmp_path, CLEAN.replace("48", "49")).fingerprint != first.fingerprint
    assert jaxteg.load(tmp_path / "saved.yaml").transitions == first.transitions


def test_times_and_calendars_are_converted(tmp_path):
    (tmp_path / "t.csv").write_text("mill [s],length,calls per hour\n30,2 h,120\n2 min,30 min,60\n")
    table = (tmp_path / "t.csv").as_posix()
    model = load([f'trace("{table}", column="mill")'], calendars={"c": {"file": table, "column": "calls"}})
    assert next(model.transitions["m1"].delay.variates()).data == (0.5, 2)
    assert [e.value for e in (*model.calendars["c"].lengths, *model.calendars["c"].values)] == [120, 30, 2, 1]
