import io
import re
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxteg
from jaxteg.formats.tables.columns import Columns
from jaxteg.formats.tables.designs import read_designs
from jaxteg.formats.tables.files import read_sheets
from jaxteg.model.table_file import ColumnRequest, TableFile

CLEAN = "part,Fräse,oven\n1,2.5,7\n2,1000.25,8\n3,3,\n"
TIMES = [2.5, 1000.25, 3]


def saved(folder, content, name="times.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def read_times(path, heading):
    return Columns(read_sheets(path), str(path)).read(ColumnRequest(TableFile(path.name, is_in_call=True), heading))


def designs_in(folder, content, **keys):
    return read_designs(TableFile(str(saved(folder, content))), jaxteg.load({"transitions": {"t": 1}, **keys}))[0]


def workbook(*sheets):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(packed)
    return packed.getvalue()


def with_results(content, value):
    """The workbook as if a program had saved this value for each formula."""
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(packed, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", value, old.read(name)))
    return packed.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("ä", "a\u0308"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Times, measured in May\n\n" + CLEAN.replace("\n2", "\n,,\n\n2"),
        CLEAN.replace("Fräse", " FRÄSE\xa0"),
        CLEAN.replace("1000.25", '"1,000.25"'),
        CLEAN.replace(",", ";").replace(".", ",").replace("1000", "1.000"),
        "Fräse\n2,5\n1000,25\n3\n",
        workbook([["notes"]], [["Times"], [], [None, "fräse "], [None, 2.5], [None, "1000,25"], [], [None, 3]]),
        CLEAN.replace("\n1,", "\n#1,").replace("\n3,", "\n#N/A,"),
        CLEAN.replace("oven\n", "oven\n,[min],[min]\n"),
        CLEAN.replace("oven\n", "oven\nname,s,minutes\n"),
    ],
    ids=range(16),
)
def test_tables_as_people_save_them(tmp_path, content):
    assert read_times(saved(tmp_path, content), "Fräse").values == TIMES


@pytest.mark.parametrize(
    "content",
    [
        "2.5\n1000.25\n3\n",
        "mill\n2.5\n1000.25\n3",
        "2,5\n1000,25\n3\n",
        "Mill times\n\nmill\n2,5\n1000,25\n3",
        "mill\nmin\n2.5\n1000.25\n3",
        "s\n2.5\n1000.25\n3",
    ],
)
def test_a_single_column_needs_no_name(tmp_path, content):
    assert read_times(saved(tmp_path, content), None).values == TIMES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;mill\n1;1.250\n2;3\n", r':2: in column "mill", "1.250" could have decimals or thousands'),
        ("a;mill\n1;1.5\n2;3,5\n", ":3: .*mixes decimal marks"),
        ("a,mill\n1,2,5\n", ":2: .*more cells than the header"),
        ("a,mill\n1,2\n2,n/a\n", ':3: column "mill" holds "n/a"'),
        ("a,mill\n1,-2\n", ":2: .*zero or more"),
        ("mill,mill\n1,2\n", "2 columns"),
        ("a,mil\n1,2\n", 'Did you mean "mil"'),
        ("mill\n", "no values"),
        (b"PK\x03\x04 broken", "cannot be read"),
        (workbook([["mill"], [1]], [["mill"], [2]]), "several sheets"),
        ("mill,a\n1,2\n#DIV/0!,3\n", ':3: .*the error "#DIV/0!"'),
        ("mill\n#WERT!\n2\n", ':2: .*the error "#WERT!"'),
        ("a,mill\n1,n/a\n2,3\n", ':2: column "mill" holds "n/a"'),
        (workbook([["mill"], [1], ["#N/A"]]), ':3: .*the error "#N/A"'),
        (workbook([["mill"], [1], ["=A2*2"], [3]]), ":3: .*formula that was saved without its value"),
        (with_results(workbook([["mill"], [1], ["=A2*2"]]), b"<v>0</v>"), ":3: .*formula that was saved without"),
    ],
    ids=range(16),
)
def test_what_is_ambiguous_or_wrong_names_the_cell(tmp_path, content, message):
    with pytest.raises(jaxteg.InputError, match=message):
        read_times(saved(tmp_path, content), "mill")


def test_a_formula_with_its_value_is_a_number(tmp_path):
    content = with_results(workbook([["mill"], [1], ["=A2*2"]]), b"<v>2</v>")
    assert read_times(saved(tmp_path, content), "mill")[:5] == ([1, 2], None, (), (), False)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("a,mill\n1,1\n2,\n3,2\n4\n", ':3: 2 empty cells of column "mill" were skipped'),
        ("mill\n1\n\n2\n", ':3: 1 empty cell of column "mill" was skipped'),
        ("a,mill\n1,1\n# night shift, as logged, by hand\n3,2\n", ":3: 1 comment row was skipped"),
        ("mill\n1\n#7\n2\n", ":3: 1 comment row was skipped"),
        ("0,7\na,mill\n1,1\n3,2\n", ":1: 1 row of numbers above the header was skipped"),
        ("a,mill\nmin,n/a\n1,1\n3,2\n", '"n/a" at the top of column "mill" was skipped'),
    ],
    ids=range(6),
)
def test_what_is_skipped_is_counted_beside_the_result(tmp_path, content, note):
    model = jaxteg.load({"transitions": {"t": f"trace('{saved(tmp_path, content)}', column='mill')"}})
    with pytest.warns(jaxteg.JaxtegWarning, match=note):
        assert jaxteg.simulate(model)["cycle_time"].mean[0] == 1.5


def test_a_column_may_be_shorter_than_another(tmp_path):
    assert read_times(saved(tmp_path, "a,mill\n1,1\n2,3\n3,\n4,\n"), "mill")[:3] == ([1, 3], None, ())


def test_columns_in_different_units_get_a_warning(tmp_path):
    file = saved(tmp_path, "a,b\ns,min\n30,2\n")
    model = jaxteg.load({"transitions": {name: f"empirical('{file}', column='{name}')" for name in "ab"}})
    assert "is in min, but an earlier one is in s" in model.notes[0]


def test_a_workbook_that_unpacks_too_far_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2**28 + 1))
    with pytest.raises(jaxteg.InputError, match="size limit"):
        read_times(tmp_path / "big.xlsx", "mill")


def test_designs_refuse_a_column_that_is_no_variable(tmp_path):
    variables = {name: {"min": 1, "max": 4} for name in ("k2", "k3")}
    assert designs_in(tmp_path, "K2; k3\n1;2\n\n3;4\n", variables=variables) == {"k2": [1, 3], "k3": [2, 4]}
    with pytest.raises(jaxteg.InputError, match=r'"k33" is not a variable or a constant. Did you mean "k3"'):
        designs_in(tmp_path, "k2,k33\n1,2\n", variables=variables)


def test_data_files_lie_beside_the_model(tmp_path):
    saved(tmp_path, CLEAN)
    model = jaxteg.load(saved(tmp_path, "transitions:\n  t: trace('times.csv', column='oven')", "m.yaml"))
    assert model.transitions["t"].delay.terms[0].variate.data == (7, 8)


@settings(max_examples=200)
@given(
    st.sampled_from([CLEAN.encode(), workbook([["Fräse"], [1], [2]])]),
    st.floats(0, 1),
    st.binary(max_size=4),
    st.integers(0, 9),
)
def test_a_damaged_table_reads_or_gets_a_clean_error(tmp_path_factory, content, share, inserted, cut):
    at = int(share * len(content))
    try:
        assert (
            min(
                read_times(
                    saved(tmp_path_factory.getbasetemp(), content[:at] + inserted + content[at + cut :]), "Fräse"
                ).values
            )
            >= 0
        )
    except jaxteg.InputError as error:
        assert "times.csv" in error.where
