"""What survey tools, SAS and spreadsheets write into text files."""

import datetime

import numpy as np
import pandas as pd
import pytest

import dcf
from tests.ingest.tables import HEADER, assert_says, assert_trial, frame, read, refusal

QUALTRICS = [
    ["RecordedDate", "pid", "arm", "Q1"],
    ["Recorded Date", "pid", "arm", "How is\nyour mood?"],
    ['{"ImportId":"recordedDate"}', '{"ImportId":"pid"}', '{"ImportId":"arm"}', '{"ImportId":"Q"}'],
    ["2024-03-01 09:00:00", "p1", "nudge", "3"],
    ["2024-03-02 09:10:00", "p1", "control", "4"],
]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_further_header_rows_are_skipped(suffix, tmp_path):
    options = {"unit": "pid", "time": "RecordedDate", "treatment": "arm", "outcome": "Q1"}
    write = pd.DataFrame.to_csv if suffix == "csv" else pd.DataFrame.to_excel
    path = tmp_path / f"survey.{suffix}"
    for rows in (QUALTRICS, QUALTRICS[:2] + QUALTRICS[3:]):
        write(pd.DataFrame(rows), path, header=False, index=False)
        assert_trial(read(path, **options), units=["p1"], outcome=[[3, 4]])
    write(
        pd.DataFrame([*QUALTRICS, ["2024-03-03", "p1", "", "x"]]), path, header=False, index=False
    )
    assert_says(refusal(path, **options), "'x' in row 6")


def test_another_forms_row_is_no_repeat():
    table = frame(time=[1, 2, 1], treatment=[0, 1, None], outcome=[3, 4, None], x=[None, 5, 6])
    for options in ({}, {"duplicates": "last"}, {"duplicates": "mean"}):
        trial = read(table, covariates="x", **options)
        assert_trial(trial, outcome=[[3, 4]], treatment=[[0, 1]], features=[[[6], [5]]])


def test_several_columns_name_a_unit():
    table = frame(exporter=["A", "A", "A/B", "A"], importer=["B", "C", "C", "B/C"], time=1)
    trial = read(table, unit=["exporter", "importer"], cluster="exporter")
    assert_trial(trial, units=['"A/B"/C', 'A/"B/C"', "A/B", "A/C"], cluster=[1, 0, 0, 0])


def test_special_missing_values_of_sas_and_stata():
    table = frame(outcome=["1", ".A", "._", ".z"], treatment=["0", "1", ".B", ".b"])
    assert_trial(read(table), outcome=[[1, np.nan, np.nan, np.nan]], treatment=[[0, 1, -1, -1]])


def test_a_stray_byte_names_its_row_and_splits_no_unit(save):
    rows = "Zoë-Müll,1,0,1\n".encode() + b"Zo\xeb-M\xc3\xbcll,2,0,3\n"
    trial = read(save(f"{HEADER}\n".encode() + rows))
    assert_trial(trial, units=["Zoë-Müll"])
    assert_says(trial["warnings"], "row 3 of log.csv")


def test_the_limit_on_a_row_is_exact(save, tiny_buffers, monkeypatch):
    monkeypatch.setattr("dcf.ingest.formats.delimited.MAX_ROW_BYTES", 1000)
    start = f"{HEADER},note\n1,1,0,1,\n1,2,0,2,"
    assert_trial(read(save(f"{start}{'x' * 992}\n1,3,0,3,\n")), outcome=[[1, 2, 3]])
    assert_says(refusal(save(f"{start}{'x' * 993}\n1,3,0,3,\n")), "Row 3", "longer than")


def test_year_dot_month():
    trial = read(frame(time=["2020.9", "2020.10", "2020.1"]))
    assert_trial(trial, times=[datetime.datetime(2020, month, 1) for month in (1, 9, 10)])


@pytest.mark.parametrize(
    "times", [["1.9", "1.10", "2.1"], ["2020.9", "2020.11"], [2020.9, 2020.10, 2020.11]]
)
def test_times_that_count_on_after_a_point_are_not_taken_for_decimals(times):
    assert_says(refusal(frame(time=times)), "comes before", "--time-order")
    assert_trial(read(frame(time=times), decimal="point"), times=sorted(map(float, times)))


@pytest.mark.parametrize("times", [["0.5", "0.25", "1.0"], ["2020.25", "2020.5"], ["1.10", "1.90"]])
def test_true_decimals_stay_numbers(times):
    assert_trial(read(frame(time=times)), times=sorted(map(float, times)))


@pytest.mark.parametrize(
    ("times", "spelling"),
    [
        ([201003, 201004, 201101], "%Y%q"),
        ([20103, 20104, 20111], "%Y%q"),
        ([2010.3, 2010.4, 2011.1], "%Y.%q"),
        ([201011, 201012, 201101], "%Y%m"),
        ([2010.11, 2010.12, 2011.01], "%Y.%m"),
        ([202052, 202053, 202101], "%G%V"),
        ([20240130, 20240131, 20240201], "%Y%m%d"),
    ],
)
def test_packed_calendars_are_not_counted_as_numbers(times, spelling):
    table = frame(time=times)
    assert_says(refusal(table, time_since_start=True), spelling)
    assert_trial(read(table, time_since_start=True, date_format=spelling), times=[0, 1, 2])


def test_the_last_date_of_a_database_is_stored_and_warned_of(tmp_path):
    table = frame(time=["2024-03-01", "9999-12-31"])
    assert_says(read(table)["warnings"], "9999-12-31")
    trial = dcf.read_trial(table, tmp_path / "trial.zarr", quiet=True)
    assert trial.time.values[1] == np.datetime64("9999-12-31")
