import codecs

import numpy as np
import pandas
import pytest

import jaxteg
from jaxteg.formats.tables.logs import read_logs
from jaxteg.formats.tables.stamps import StampForm


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **form):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_logs(tmp_path / "log.csv", None, columns, None, StampForm(**form))[0]

    return read


def minutes(log):
    return ((log.end - log.start) / 60).tolist()


def one_row(start, end):
    return f'part,station,start,end\n1,saw,"{start}","{end}"\n'


@pytest.mark.parametrize(
    ("start", "end", "form"),
    [
        ("2026-03-13 23:50:00", "2026-03-14 00:20:00", {}),
        ("2026-03-13T23:50:00.000Z", "2026-03-14T01:20:00+01:00", {}),
        ("13.03.2026 23:50", "14.03.2026 00:20", {}),
        ("3/13/2026 11:50 PM", "3/14/2026 12:20 AM", {}),
        ("2026/03/13 23:50", "2026/03/14 0:20", {}),
        ("13 Mar 2026 23:50", "14 Mar 2026 00:20", {}),
        ("03/04/2026 23:50", "04/04/2026 00:20", {"dates": "day_first"}),
        ("2026-03-29 01:45+01:00", "2026-03-29 03:15+02:00", {}),
        ("2026-03-29 01:45", "2026-03-29 03:15", {"zone": "Europe/Berlin"}),
        ("2026-10-25 02:45+02:00", "2026-10-25 02:15+01:00", {"zone": "Europe/Berlin"}),
        ("Mar 13 2026 23:50", "Mar 14 2026 00:20", {}),
        ("1,200.5", "1,230.5", {"unit": "min"}),
        ("0,25", "0,75", {"unit": "h"}),
    ],
)
def test_half_an_hour_as_people_export_it(start, end, form, read):
    assert minutes(read(one_row(start, end), **form)) == [30]


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        ("03/04/2026 08:00", "03/04/2026 09:00", "--dates day_first"),
        ("2026-03-13 08:00+01:00", "2026-03-13 09:00", "only some time stamps have a zone"),
        ("1,200", "1,230", "may mark decimals or thousands"),
        ("46098.25", "46098.5", "numbers for dates"),
        ("08:00", "08:30", "no column has their dates"),
        ("2026-03-13 08:00", "soon", '"soon", which is no time stamp'),
        ("2026-03-13 08:00", "2026-03-13 07:00", "no row can be used. 1 row with an end before the start"),
    ],
)
def test_stamps_in_doubt(start, end, words, read):
    with pytest.raises(jaxteg.InputError, match=words):
        read(one_row(start, end))


CLEAN = "part,station,start [min],end [min]\n1,Säge,0,2\n1,mill,2,5\n2,Säge,2,4\n"


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").encode("cp1252"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "Export of line 3\n\n" + CLEAN.replace(",", " , ") + "\n,,,\n",
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("part,station,start [min],end [min]", "Serial No.,Work Center,Started At (min),Finished (min)"),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(content, read):
    log = read(content)
    assert (minutes(log), log.station.names, log.part.tolist(), log.notes) == (
        [2, 3, 2],
        ("Säge", "mill"),
        [0, 0, 1],
        (),
    )


def test_dates_in_a_column_of_their_own(read):
    log = read("part,station,Date,start,end\n1,saw,13.03.2026,08:00,08:30\n2,saw,14.03.2026,23:50,00:20\n")
    assert minutes(log) == [30, 30] and np.ptp(log.start) == (39 * 60 + 50) * 60 and not log.notes


def test_times_that_cannot_be_placed_are_left_out(read):
    rows = [
        f"{hour},saw,2026-10-24 {hour:02}:00,2026-10-24 {hour:02}:{minute}"
        for hour in range(20)
        for minute in range(10, 15)
    ]
    rows += [
        "a,saw,2026-10-25 02:10,2026-10-25 02:20",
        "b,saw,2026-10-24 08:00,9999-12-31 00:00",
        "c,saw,2016-10-24 08:00,2026-10-24 08:00",
    ]
    log = read("\n".join(["part,station,start,end", *rows]), zone="Europe/Berlin")
    faults = "came twice", "without a readable", "far from all others"
    assert len(log.start) == 100 and all(fault in note for fault, note in zip(faults, log.notes, strict=True))


def test_one_station_in_several_spellings(read):
    log = read("part,station,start,end\n1,SAW  1,0,1\n2,Saw 1,1,2\n3,Saw 1,2,3\n3,'=a,3,4\n")
    assert (log.station.names, log.station.codes.tolist()) == (("Saw 1", "=a"), [0, 0, 0, 1])


@pytest.mark.parametrize(("second", "stations"), [("mill,M2", ("mill",)), ("drill,M1", ("M1",))])
def test_the_machines_of_one_operation_are_one_station(second, stations, read):
    assert read(f"part,operation,machine,start,end\n1,mill,M1,0,1\n2,{second},1,2\n").station.names == stations


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"zone": "Europe/Berlin"}, "plain numbers"),
        ({"columns": {"part": "station", "station": "station"}}, "several columns are said to be the station"),
        ({"columns": {"part": "cause"}}, 'cannot mean "cause" here'),
    ],
)
def test_no_argument_is_ignored(arguments, words, read):
    with pytest.raises(jaxteg.InputError, match=words):
        read(CLEAN, **arguments)


def test_a_workbook(tmp_path):
    times = pandas.to_datetime(["2026-03-04 08:00", "2026-03-04 08:30"])
    pandas.DataFrame({"part": [1], "station": ["saw"], "start": times[:1], "end": times[1:]}).to_excel(
        tmp_path / "log.xlsx", index=False
    )
    assert minutes(read_logs(tmp_path / "log.xlsx", None, None, None, StampForm())[0]) == [30]


def test_faulty_rows_are_counted_and_named(read):
    log = read(CLEAN + "3,mill,9,8\n1,mill,2,5\n4,mill,,7\n5,mill,soon,7\n#N/A,mill,1,2\n")
    assert len(log.start) == 3 and np.size(log.damaged) == 4
    assert [note.partition(": ")[2] for note in log.notes] == [
        "1 row without a part was left out (line 9).",
        "2 rows without a readable start or end were left out (lines 7, 8).",
        "1 row with an end before the start was left out (line 5).",
        "1 row repeating an earlier one was left out (line 6).",
    ]


def test_columns_that_are_missing_unused_or_in_doubt(read):
    with pytest.raises(jaxteg.InputError, match="there is no column for the station"):
        read(renamed := CLEAN.replace("station", "where"))
    assert read(renamed, {"where": "station"}).station.names == ("Säge", "mill")
    with pytest.raises(jaxteg.InputError, match='there is no column "were"'):
        read(renamed, {"were": "station"})
    assert "Not used: worker" in read("part,station,start,end,worker\n1,saw,0,1,A\n").notes[0]
    with pytest.raises(jaxteg.InputError, match="several columns could be the start"):
        read("part,station,planned start,real start,end\n1,saw,0,1,2\n")
