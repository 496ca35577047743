"""The roster method, judged by the forward equations of a call centre."""

from dataclasses import replace

import numpy as np
import pytest

import jaxteg
from jaxteg.analysis.staffing import Staffing
from scripts.references.rosters import SHORT_DAY, nine_shifts
from scripts.studies.calibrate_searches import rostered

pytestmark = pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")


@pytest.fixture(scope="module")
def answer():
    return jaxteg.optimize(jaxteg.load(SHORT_DAY.model()), rtol=0.05)


def test_the_pick_meets_every_period_and_no_roster_is_cheaper():
    assert rostered(SHORT_DAY, 1) == (True, True, True)


def test_a_queue_that_spills_into_the_next_period_is_staffed_for():
    """Callers hardly ever hang up, so the rush leaves a queue that Erlang C knows nothing of."""
    centre = replace(SHORT_DAY, rates=(90, 12, 12), shifts=((0,), (1,), (2,)), length=20, talk=10, patience=200)
    erlang = centre.erlang_c_staff()
    assert centre.service_levels(erlang).min() < 0.75
    assert rostered(centre, 0)[:2] == (True, True)


def test_the_start_is_erlang_c_staffing():
    centre = nine_shifts()
    model = jaxteg.load(centre.model())
    staffing = Staffing(model, dict.fromkeys(model.variables, 0))
    assert staffing.erlang_staff()[0].tolist() == [*centre.erlang_c_staff(), 0]
    assert staffing.work["desk"].offered_load[:-1] == pytest.approx(np.array(centre.rates) / 60 * centre.talk)


def test_the_answer_has_a_row_for_each_period_and_the_cost_of_erlang_c(answer):
    assert answer.method == "roster" and "during(" not in str(answer)
    assert answer.to_dict()["erlang_cost"] == sum(SHORT_DAY.cheapest_cover(SHORT_DAY.erlang_c_staff()))
    staff, rows = SHORT_DAY.cover @ list(answer.design.values()), str(answer).splitlines()
    assert ["0", "to", "0.5", "0.5", str(staff[0])] in [row.split()[:5] for row in rows]


def test_the_pictures_show_the_staff_the_work_and_the_limit(answer):
    staff, work, _ = (patch.get_data().values for patch in answer.plot_staff().axes[0].patches)
    assert staff.tolist() == (SHORT_DAY.cover @ list(answer.design.values())).tolist()
    assert work == pytest.approx(np.array(SHORT_DAY.rates) / 12)
    levels, limits = (
        [start[1] for start, _ in lines.get_segments()] for lines in answer.plot_periods().axes[0].collections
    )
    assert levels == pytest.approx(SHORT_DAY.service_levels(list(answer.design.values())), abs=0.02)
    assert limits == pytest.approx([0.8] * 4)


def test_prices_and_limits_on_the_counts_are_kept():
    keys = SHORT_DAY.model()
    keys["constraints"].append("staff_s0 <= 2")
    design = jaxteg.optimize(jaxteg.load(keys), minimize="total_staff + 10 * staff_s1", rtol=0.05).design
    assert (design["staff_s0"], design["staff_s1"]) == (2, 0)
    assert SHORT_DAY.service_levels(list(design.values())).min() >= 0.8


def test_ranges_that_are_too_narrow_name_the_period():
    result = jaxteg.optimize(jaxteg.load(replace(SHORT_DAY, most=2).model()), "roster")
    assert result.status == "infeasible" and "from 1 to 1.5 h" in result.statement


@pytest.mark.parametrize("cost", ["3e6 * total_staff", "staff_s0 + staff_s1 + staff_s3"])
def test_no_shift_can_be_taken_whatever_its_price(cost):
    result = jaxteg.optimize(jaxteg.load(SHORT_DAY.model()), minimize=cost, rtol=0.05)
    pick = np.array(list(result.design.values()))
    fewer = [counts for counts in pick - np.eye(4, dtype=int) if counts.min() >= 0]
    assert max(SHORT_DAY.service_levels(counts).min() for counts in fewer) < 0.816 and len(result.history) < 20


def test_another_station_that_starts_overloaded_gets_its_servers():
    keys = SHORT_DAY.model()
    keys["line"]["stations"]["file"] = {"delay": 30, "servers": {"min": 1, "max": 40}}
    keys["constraints"].append("wait(file) <= 30")
    result = jaxteg.optimize(
        jaxteg.load(keys), minimize="total_staff + servers_file", measures=["wait(file)"], rtol=0.05
    )
    assert result.method == "roster" and result.measures["wait(file)"].mean == pytest.approx(27, abs=3.5)


def test_erlang_c_has_no_cost_where_the_shifts_cannot_cover_it():
    keys = replace(SHORT_DAY, patience=0.5).model()
    keys["constraints"].append("total_staff <= 9")
    assert jaxteg.optimize(jaxteg.load(keys), rtol=0.05).details["erlang_cost"] is None


def test_a_head_count_that_is_not_linear_is_refused():
    keys = SHORT_DAY.model()
    keys["line"]["stations"]["desk"]["servers"] = "trunc(staff / 2)"
    with pytest.raises(jaxteg.InputError, match="that are all linear"):
        jaxteg.optimize(jaxteg.load(keys), "roster")


def test_without_a_cost_the_shifts_are_counted():
    keys = SHORT_DAY.model()
    del keys["minimize"]
    assert jaxteg.optimize(jaxteg.load(keys), rtol=0.05).objective.mean == 10


def test_the_report_has_the_pictures_of_a_roster(answer, tmp_path):
    answer.report(tmp_path / "roster.html")
    page = (tmp_path / "roster.html").read_text("utf-8")
    assert all(title in page for title in ("Staff against demand", "Period by period", "A stretch of one run"))
    assert "deadlock" not in str(answer)


def test_a_model_without_shifts_is_refused():
    with pytest.raises(jaxteg.InputError, match="roster needs a calendar with `shifts`"):
        jaxteg.optimize(jaxteg.load(jaxteg.example("help_line")), "roster")
