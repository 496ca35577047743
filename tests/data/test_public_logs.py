"""Public data, in the folder that JAXTEG_LOGS names. The figures to compare with are worked out by pandas alone.

bottling_stops.csv and bottling_days.csv are from doi:10.5281/zenodo.18146866, machine_shop_log.csv from
doi:10.4121/uuid:68726926-5ac5-4fab-b873-ee76ea412399, and bank_calls.csv from the R package fpp3.
"""

import os
from pathlib import Path

import pandas
import pytest

import jaxteg

FOLDER = Path(os.environ.get("JAXTEG_LOGS", ""))
pytestmark = [
    pytest.mark.skipif("JAXTEG_LOGS" not in os.environ, reason="JAXTEG_LOGS is not set"),
    pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning"),
]


def test_stops_fit_no_family():
    assert jaxteg.fit(FOLDER / "bottling_stops.csv", "reported_duration_minutes").none_fits


def test_the_output_of_days_has_a_fit_with_its_mean():
    result = jaxteg.fit(table := FOLDER / "bottling_days.csv", "production_units")
    assert not result.none_fits
    assert result.fits[0]["mean"] == pytest.approx(pandas.read_csv(table)["production_units"].mean(), rel=0.02)


def test_calls_have_a_calendar_and_days_that_differ():
    result, calls = jaxteg.fit(table := FOLDER / "bank_calls.csv", "Calls").to_dict(), pandas.read_csv(table)
    in_a_day = calls.groupby(calls["DateTime"].str[:10])["Calls"].sum().mean()
    assert sum(hours * rate for hours, rate in result["calendar"]) == pytest.approx(5 * in_a_day, rel=0.08)
    assert result["spread_of_days"] > 0.03


def test_a_machine_shop_has_its_throughput_and_waits_that_its_log_does_not_explain():
    found = jaxteg.discover(log := FOLDER / "machine_shop_log.csv")
    agrees = {check["measure"]: check["agrees"] for check in jaxteg.validate(found.model, log).checks}
    assert agrees["throughput"] and not agrees["lead_time"] and len(found.model.calendars) <= 2
    assert any("while no work went on" in words for words in found.assumptions)
