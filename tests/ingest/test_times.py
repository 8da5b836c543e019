"""The time axis."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

from tests.ingest.tables import assert_says, assert_trial, frame, read, refusal

pytestmark = pytest.mark.quick

NAN = np.nan
DAY = datetime(2024, 3, 14)
MOMENT = datetime(2024, 3, 14, 13, 30)
SPELLINGS = {
    DAY: [
        "2024-03-14",
        "2024/3/14",
        "14.03.2024",
        "3/14/2024",
        "3/14/24",
        "14mar2024",
        "14-Mar-24",
        "14th March 2024",
        "Thursday, March 14, 2024",
        "3/14/2024 12:00 AM",
        date(2024, 3, 14),
    ],
    MOMENT: [
        "2024-03-14 13:30",
        "2024-03-14T13:30:00.000Z",
        "2024-03-14 13:30:00 UTC",
        "2024-03-14T19:00:00+05:30",
        "2024-03-14 08:30:00-05",
        "2024-03-14 13:30:00 EST",
        "3/14/2024 1:30:00 PM",
        "14MAR2024:13:30:00",
        "Thu, 14 Mar 2024 14:30:00 +0100",
        pd.Timestamp("2024-03-14 14:30", tz="Europe/Paris"),
    ],
    datetime(2024, 3, 1): ["2024-03", "Mar 2024", "2024m3", pd.Period("2024-03")],
}


@pytest.mark.parametrize(
    ("written", "time"), [(written, time) for time in SPELLINGS for written in SPELLINGS[time]]
)
def test_date_spellings(written, time):
    assert_trial(read(frame(time=[written])), times=[time])


@pytest.mark.parametrize(
    ("written", "times"),
    [
        (["10", "09"], [9, 10]),
        (["10.0", "-1"], [-1, 10]),
        (["10,5", "9"], [9.0, 10.5]),
        (["1:00 PM", "9:30"], ["09:30", "13:00"]),
        (["13/02/2024", "01/02/2024"], [datetime(2024, 2, 1), datetime(2024, 2, 13)]),
        (["02/13/2024", "02/01/2024"], [datetime(2024, 2, 1), datetime(2024, 2, 13)]),
        (["13/02/24", "01/02/24"], [datetime(2024, 2, 1), datetime(2024, 2, 13)]),
        ([MOMENT, date(2024, 3, 14)], [DAY, MOMENT]),
    ],
)
def test_times_are_sorted_by_value(written, times):
    trial = read(frame(time=written))
    assert_trial(trial, times=times, outcome=[[1, 0]])
    assert trial["time_order"] == "natural"


@pytest.mark.parametrize(
    ("written", "options", "phrases"),
    [
        (["01/02/2024", "01/03/2024"], {}, ["'01/02/2024' in row 0", "--date-order dmy"]),
        (["24/03/01", "24/03/02"], {}, ["--date-order ymd"]),
        (["13/02/2024", "02/13/2024"], {}, ["not a real date"]),
        (["13/02/2024"], {"date_order": "mdy"}, ["not a real date as month/day/year"]),
        (["2024-02-28", "2024-02-30"], {}, ["'2024-02-30' in row 1"]),
        (["2024-02-28", "soon"], {}, ["'soon' in row 1", "not a date"]),
        (["2024-02-28 25:00"], {}, ["time of day"]),
        (["2024-02-28 10:00Z", "2024-02-28 11:00"], {}, ["row 1", "--time-zone"]),
        (["2024-02-28 10:00 CST", "2024-04-28 11:00 CDT"], {}, ["offset"]),
        (["1", "2"], {"time_bin": "1D"}, ["--time-bin", "numbers"]),
        (["2024-02-28"], {"time_bin": 7}, ["--time-bin", "1D"]),
        (["K", "1"], {"time_order": "k,2"}, ["'1' in row 1", "--time-order"]),
        (["K", "1"], {"time_since_start": True}, ["--time-order"]),
        (["Pre", "pre"], {}, ["differ only by case"]),
        (["2024-02-28 10:00"], {"time_since_start": True}, ["--time-bin"]),
        (["x"], {"date_format": "%Y"}, ["'x' in row 0", "--date-format"]),
    ],
)
def test_doubtful_times(written, options, phrases):
    assert_says(refusal(frame(time=written), **options), *phrases)


@pytest.mark.parametrize(
    ("written", "options", "time"),
    [
        ("01/02/2024", {"date_order": "dmy"}, datetime(2024, 2, 1)),
        ("01/02/2024", {"date_order": "mdy"}, datetime(2024, 1, 2)),
        ("24/03/14", {"date_order": "ymd"}, DAY),
        (20240314, {"date_format": "%Y%m%d"}, DAY),
        (1710423000, {"date_format": "epoch-s"}, MOMENT),
        (1710423000000, {"date_format": "epoch-ms"}, MOMENT),
        ("2024-03-15T03:00:10Z", {"time_bin": "1D", "time_zone": "America/New_York"}, DAY),
        ("2024-03-14 13:44:59.9", {"time_bin": "15min"}, MOMENT),
        (MOMENT, {"time_bin": "6h"}, datetime(2024, 3, 14, 12)),
        (MOMENT, {"time_bin": "1W"}, datetime(2024, 3, 11)),
        (MOMENT, {"time_bin": "3 months"}, datetime(2024, 1, 1)),
        (1.125, {"decimal": "comma"}, 1.125),
        (20, {"time_bin": 7}, 14),
    ],
)
def test_options_that_settle_or_bin_a_time(written, options, time):
    assert_trial(read(frame(time=[written]), **options), times=[time])


def test_text_times_take_an_order():
    table = frame(time=["10", "K", "9"])
    guessed = read(table)
    assert_trial(guessed, times=["9", "10", "K"])
    assert guessed["time_order"] == "guessed"
    assert_says(guessed["warnings"], "--time-order")
    ordered = table.assign(time=pd.Categorical(table.time, ["K", "8", "9", "10"], ordered=True))
    for given in (read(table, time_order="K,8,9,10"), read(ordered)):
        assert_trial(given, times=["K", "9", "10"], outcome=[[1, 2, 0]])
        assert given["time_order"] == "given"


def test_school_years_are_not_months():
    assert_trial(read(frame(time=["2012-13", "2011-12"])), times=["2011-12", "2012-13"])


def test_a_time_of_several_columns():
    table = frame(day=[10, 9, 9], slot=["noon", "evening", "noon"], wave=[1, 1, 2])
    trial = read(table, time="day,slot", time_order="noon,evening")
    assert_trial(trial, times=["9/noon", "9/evening", "10/noon"], outcome=[[2, 1, 0]])
    assert read(table, time=["day", "slot"])["time_order"] == "guessed"
    assert_trial(read(table, time="wave,day,time"), times=["1/9/1", "1/10/0", "2/9/2"])
    stamps = frame(day=["2024-03-14"] * 2, clock=["1:30 pm", "00:00"])
    assert_trial(read(stamps, time="day,clock"), times=[DAY, MOMENT])
    assert_trial(read(frame(**{"day, local": [5]}), time="day, local"), times=[5])


@pytest.mark.parametrize(
    ("written", "options"),
    [
        ([5, 7, 20, 21], {}),
        (["2024-02-28", "2024-03-01", "2023-12-31", "2024-01-01"], {}),
        (["2024-01-01", "2024-03-01", "2023-12-01", "2024-01-01"], {}),
        (
            ["2024-03-01 09:10", "2024-03-01 11:05", "2024-05-02 23:59", "2024-05-03"],
            {"time_bin": "1h"},
        ),
        (list("acde"), {"time_order": "a,b,c,d,e"}),
    ],
)
def test_time_since_each_units_start(written, options):
    trial = read(frame(unit=[1, 1, 2, 2], time=written), time_since_start=True, **options)
    assert_trial(trial, times=[0, 1, 2], outcome=[[0, NAN, 1], [2, 3, NAN]])


@pytest.mark.parametrize(("policy", "outcome"), [("first", 1), ("last", 0), ("mean", 0.5)])
def test_first_and_last_in_a_bin_follow_the_clock(policy, outcome):
    table = frame(time=["2024-03-14 09:00:50", "2024-03-14 09:00:10"])
    assert_trial(read(table, time_bin="1D", duplicates=policy), times=[DAY], outcome=[[outcome]])
