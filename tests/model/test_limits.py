"""Input past a limit is refused before the work: here, before the fault that lies at its end is reached."""

import pytest

import jaxteg
from jaxteg.model import limits

STRETCHES, STATIONS = limits.STRETCHES + 1, limits.TRANSITIONS // 2 + 200


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.yaml", "line: {stations: [1]}\ncalendars:\n  c: [" + "1, " * STRETCHES + "}"),
        ("m.yaml", "line: {stations: [" + "1, " * STATIONS + "bad]}"),
        ("m.pnml", "<pnml><net>" + "".join(f'<transition id="t{n}"/>' for n in range(20_001)) + "<arc/></net></pnml>"),
    ],
    ids=["stretches", "stations", "transitions"],
)
def test_a_file_past_a_limit(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(jaxteg.InputError, match="past the limit"):
        jaxteg.load(tmp_path / name)


def test_a_table_past_a_limit(tmp_path):
    (table := tmp_path / "t.csv").write_text("length,value,time\n" + "1,1,1\n" * 2 * STRETCHES + "x,x,x\n")
    for model in ({"line": {"stations": str(table)}}, {"line": {"stations": [1]}, "calendars": {"c": str(table)}}):
        with pytest.raises(jaxteg.InputError, match="past the limit"):
            jaxteg.load(model)
