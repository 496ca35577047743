import io
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxteg
from jaxteg.formats.tables.columns import read_designs, read_times

CLEAN = "part,Fräse,oven\n1,2.5,7\n2,1000.25,8\n3,3,\n"
TIMES = [2.5, 1000.25, 3]


def saved(folder, content, name="times.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def workbook(*sheets):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(packed)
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
    ],
    ids=range(13),
)
def test_tables_as_people_save_them(tmp_path, content):
    assert read_times(saved(tmp_path, content), "Fräse") == TIMES


@pytest.mark.parametrize(
    "content",
    ["2.5\n1000.25\n3\n", "mill\n2.5\n1000.25\n3", "2,5\n1000,25\n3\n", "Mill times\n\nmill\n2,5\n1000,25\n3"],
)
def test_a_single_column_needs_no_name(tmp_path, content):
    assert read_times(saved(tmp_path, content), None) == TIMES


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
    ],
    ids=range(10),
)
def test_what_is_ambiguous_or_wrong_names_the_cell(tmp_path, content, message):
    with pytest.raises(jaxteg.InputError, match=message):
        read_times(saved(tmp_path, content), "mill")


def test_a_workbook_that_unpacks_too_far_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2**28 + 1))
    with pytest.raises(jaxteg.InputError, match="size limit"):
        read_times(tmp_path / "big.xlsx", "mill")


def test_designs_refuse_a_column_that_is_no_variable(tmp_path):
    assert read_designs(saved(tmp_path, "K2; k3\n1;2\n\n3;4\n"), ["k2", "k3"]) == {"k2": [1, 3], "k3": [2, 4]}
    with pytest.raises(jaxteg.InputError, match=r'"k33" is not a variable. Did you mean "k3"'):
        read_designs(saved(tmp_path, "k2,k33\n1,2\n"), ["k2", "k3"])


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
                )
            )
            >= 0
        )
    except jaxteg.InputError as error:
        assert "times.csv" in error.where
