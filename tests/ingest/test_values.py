"""What ids, arms, availability, outcomes and propensities mean."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from dcf.core.errors import InputError
from dcf.core.labels import find_label, label_text
from dcf.ingest.values.labels import dataset_coding
from dcf.ingest.values.text import Declaration
from dcf.options.table import TableOptions
from tests.ingest.tables import HEADER, assert_says, assert_trial, frame, read, refusal

NAN = np.nan


def arm_codes(values):
    coding = dataset_coding(values, "treatment", "treatment", Declaration())
    return coding.labels, coding.positions


@pytest.mark.parametrize(
    ("ids", "units"),
    [
        (["7", "007", "NA"], ["007", "7", "NA"]),
        (["2024-03-14", "2024-03-01"], [datetime(2024, 3, 1), datetime(2024, 3, 14)]),
        (["10", " 9", "-3"], [-3, 9, 10]),
        (["9223372036854775807", "9223372036854775806"], [2**63 - 2, 2**63 - 1]),
        (["9999999999999999999", "1"], ["1", "9999999999999999999"]),
    ],
)
def test_ids_are_labels(ids, units, save):
    path = save(HEADER + "".join(f"\n{unit},1,0,1" for unit in ids))
    assert_trial(read(path), units=units)


@pytest.mark.parametrize("ids", [["7", "7.0"], ["ann", "Ann"], ["1", "NA"], ["1.23457E+18", "1"]])
def test_suspect_ids_stay_apart_with_a_warning(ids):
    trial = read(frame(unit=ids))
    assert len(trial["units"]) == 2
    assert_says(trial["warnings"], "'unit'")


def test_float_ids_must_be_exact():
    assert_trial(read(frame(unit=[2.0, 1e15])), units=[2, 10**15])
    assert_says(refusal(frame(unit=[1.0, 1e18])), "row 1", "every digit")


def test_rows_without_a_unit_or_a_time():
    table = frame(unit=["a", "", "b"], time=["1", "2", "NA"])
    assert_says(refusal(table), "no unit in row 1", "--skip-unlabelled")
    trial = read(table, skip_unlabelled=True)
    assert_trial(trial, units=["a"], times=[1])
    assert trial["rows_left_out"] == {"no unit": 1, "no time": 1}


@pytest.mark.parametrize(
    ("written", "arms", "codes"),
    [
        (["1.0", "0", "1", ""], [0, 1], [1, 0, 1, -1]),
        (["1,000", "0,000"], [0, 1], [1, 0]),
        (["-1", "+1", "NA"], [-1, 1], [0, 1, -1]),
        (["TRUE", "False", "1"], [0, 1], [1, 0, 1]),
        (["yes", "No ", "."], [0, 1], [1, 0, -1]),
        (["T", "F"], [0, 1], [1, 0]),
        (["T", "C"], ["C", "T"], [1, 0]),
        (["no", "low"], ["low", "no"], [1, 0]),
        (["None", "SMS ", "SMS"], ["None", "SMS"], [0, 1, 1]),
        (["10", "2.5", "2,50"], ["2.5", "10"], [1, 0, 0]),
        (["dose 10", "dose 5"], ["dose 5", "dose 10"], [1, 0]),
        ([True, None, False], [0, 1], [1, -1, 0]),
        ([2.0, NAN, 1.0], [1, 2], [1, -1, 0]),
    ],
)
def test_arms(written, arms, codes):
    assert_trial(read(frame(treatment=written)), arms=arms, treatment=[codes])
    assert [array.tolist() for array in arm_codes(np.array(written))] == [arms, codes]


def test_arms_that_differ_only_by_case_or_spaces():
    table = frame(treatment=["Usual care", "usual  care", "SMS"])
    assert_says(refusal(table), "'Usual care'", "'usual  care' in row 1", "--merge-case")
    assert_trial(read(table, merge_case=True), arms=["SMS", "Usual care"], treatment=[[1, 1, 0]])


@pytest.mark.parametrize("values", [np.arange(65), np.arange(20) / 7, np.arange(50_000) / 7])
def test_a_continuous_treatment_is_refused(values):
    assert_says(refusal(frame(treatment=values)), "'treatment'", "limit is 64 arms")
    with pytest.raises(InputError, match="limit is 64 arms"):
        arm_codes(values)


@pytest.mark.parametrize(
    "written", [[1, 0], [1, -1], ["1.0", ""], ["TRUE", "FALSE"], ["Yes", "no"], [True, False]]
)
def test_an_unavailable_cell_has_no_arm_but_keeps_its_outcome(written):
    trial = read(frame(available=written, treatment=["a", "b"]))
    assert_trial(trial, arms=["a"], treatment=[[0, -1]], outcome=[[0, 1]])
    assert_says(trial["notes"], "'available' was used")


def test_availability_must_be_yes_or_no():
    assert_trial(read(frame(Available=[1, 0])), treatment=[[0, -1]])
    assert_says(refusal(frame(ok=[1, 2]), available="ok"), "'ok'", "'2' in row 1")
    assert_says(refusal(frame(ok=[0, 0]), available="ok"), "gives no row an arm", "'ok'")


def test_contexts():
    trial = read(frame(context=["work", "home", None]))
    assert_trial(trial, categories=["home", "work"], context=[[1, 0, -1]])
    assert_says(refusal(frame(context=range(100))), "64 categories", "--context ''")
    assert "context" not in read(frame(context=range(100)), context="")


@pytest.mark.parametrize(
    ("written", "numbers"),
    [
        (["", "NA", "NaN", "null", ".", "#N/A", ".a", " 2 "], [NAN] * 7 + [2]),
        (["1,234", "0.5", "1,234,567", "12,34,567"], [1234, 0.5, 1234567, 1234567]),
        (["1.234", "0,5", "1.234,5"], [1234, 0.5, 1234.5]),
        (["1\u202f234,5", "−2", "1'000", "1,5E-3"], [1234.5, -2, 1000, 0.0015]),
        (["TRUE", "no"], [1, 0]),
        ([True, False], [1, 0]),
    ],
)
def test_outcomes(written, numbers):
    assert_trial(read(frame(outcome=written)), outcome=[numbers])


@pytest.mark.parametrize(
    ("written", "phrase"),
    [
        (["1", "12%"], "'12%' in row 1"),
        (["1", "1,2,3"], "'1,2,3' in row 1"),
        (["0.5", "0,5"], "'0,5' in row 1"),
        (["1", "inf"], "infinite"),
        (["1", "1e999"], "infinite"),
        ([1, -np.inf], "'-inf' in row 1"),
        (["1,234", "5"], "--decimal"),
        (["NA", ""], "no value"),
        (pd.to_datetime(["2024-01-01"]), "not a finite number"),
    ],
)
def test_bad_outcomes(written, phrase):
    assert_says(refusal(frame(outcome=written)), "'outcome'", phrase)


def test_a_point_before_three_digits(save):
    text = f"{HEADER}\n1,1,0,1.234\n1,2,0,850\n"
    assert_says(read(save(text))["warnings"], "'1.234' in row 2", "--decimal")
    path = save(text.replace(",", ";"))
    assert_says(refusal(path), "'1.234' in row 2", "--decimal")
    assert_trial(read(path, decimal="comma"), outcome=[[1234, 850]])
    assert_trial(read(path, decimal="."), outcome=[[1.234, 850]])


@pytest.mark.parametrize(("late", "first", "last"), [("0,5", 1234, 0.5), ("0.5", 1.234, 0.5)])
def test_the_last_row_can_settle_the_first(late, first, last, tiny_buffers):
    trial = read(frame(outcome=["1.234", *["2"] * 30, "", late]))
    assert_trial(trial, outcome=[[first, *[2] * 30, NAN, last]])


def test_a_first_blank_decimal_and_accent_a_million_rows_in(save):
    block = "".join(f"@,{time},1,2\n" for time in range(1100))
    text = "".join(block.replace("@", str(unit)) for unit in range(1000))
    trial = read(save(f"{HEADER}\n{text}é,0,,2.5\né,1,0,\n".encode("cp1252")))
    assert trial["units"][-1] == "é"
    assert (trial["outcome"][:-1] == 2).all()
    np.testing.assert_array_equal(trial["outcome"][-1, :2], [2.5, NAN])
    assert trial["treatment"][-1, :2].tolist() == [-1, 0]


def test_sentinels():
    table = frame(outcome=["-999.0", "refused", "-1", "4"], treatment=[1, -999, -1, 1])
    trial = read(table, missing="-999,refused,-1")
    assert_trial(trial, outcome=[[NAN, NAN, NAN, 4]], arms=[-1, 1], treatment=[[1, -1, 0, 1]])
    assert_trial(read(frame(outcome=np.float32([-99.9, 1])), missing=-99.9), outcome=[[NAN, 1]])
    assert_trial(read(frame(outcome=[np.inf, 1]), missing="inf"), outcome=[[NAN, 1]])
    assert_says(read(frame(outcome=[-999, 4]))["warnings"], "--missing=-999")
    assert not read(frame(outcome=[999, 1200]))["warnings"]


def test_transforms():
    table = frame(outcome=[3, 0, NAN])
    assert_trial(read(table, transform="log1p"), outcome=[[np.log(4), 0, NAN]])
    assert_trial(read(table, transform="log", log_offset=0.5), outcome=np.log([[3.5, 0.5, NAN]]))
    assert_says(refusal(table, transform="log"), "row 1", "--log-offset")


def test_propensity_becomes_that_of_the_arm_given():
    table = frame(treatment=[1, 0, 0, None], p=[0.6, 0.6, 0, 7])
    assert_trial(read(table, propensity="p", propensity_of="arm1"), propensity=[[0.6, 0.4, 1, NAN]])
    table = frame(treatment=["drug", "placebo"], propensity=[0.7, 0.7])
    assert_says(refusal(table, propensity_of="arm1"), "--propensity-arm")
    trial = read(table, propensity_of="arm1", propensity_arm="drug")
    assert_trial(trial, propensity=[[0.7, 0.3]])
    three = frame(treatment=[0, 1, 2], propensity=[0.3] * 3)
    assert_says(refusal(three, propensity_of="arm1"), "two arms")


@pytest.mark.parametrize("value", [0, -0.1, 60, NAN])
def test_impossible_propensities(value):
    assert_says(refusal(frame(propensity=[0.5, value])), "'propensity'", "row 1", "(0, 1]")


@pytest.mark.parametrize(("low", "high"), [(0.8, 0.8), (0.2, 0.2), (0.1, 0.9)])
def test_the_arms_show_which_propensity_a_column_holds(low, high):
    random = np.random.default_rng(0)
    of_arm1 = random.uniform(low, high, 2000)
    arm = random.random(2000) < of_arm1
    given = frame(treatment=arm, propensity=np.where(arm, of_arm1, 1 - of_arm1))
    assert_says(read(given)["warnings"], "--propensity-of")
    assert not read(given, propensity_of="given")["warnings"]
    assert_says(read(given, propensity_of="arm1")["warnings"], "far better")
    assert_says(refusal(given.assign(propensity=of_arm1)), "far better", "--propensity-of")


@pytest.mark.parametrize(
    ("labels", "typed"),
    [
        (np.array([0, 1]), ["1", 1, "1.0", "TRUE", True]),
        (np.array([2**62, 2**62 + 1]), [str(2**62 + 1)]),
        (np.array(["007", "7"], object), ["7", 7]),
        (np.array(["0.5", "1"], object), ["1.0", 1.0]),
        (np.array([0.5, 1.5]), ["1.50"]),
        (
            np.array(["2024-01-03", "2024-03-01"], "M8[us]"),
            ["2024-03-01", pd.Timestamp(2024, 3, 1)],
        ),
    ],
)
def test_finding_a_typed_label(labels, typed):
    for wanted in (*typed, label_text(labels[1])):
        assert find_label(labels, wanted, "arm") == 1
    with pytest.raises(InputError, match="no arm '01/03/2024'"):
        find_label(labels, "01/03/2024", "arm")


def test_a_misspelt_label_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'control'"):
        find_label(np.array(["control", "sms"], object), "Contrl", "arm")


@pytest.mark.parametrize(
    "options",
    [
        {"time_bin": "1m"},
        {"time_bin": "0D"},
        {"time_zone": "Mars/Base"},
        {"encoding": "zip"},
        {"separator": "::"},
        {"time_order": "a,a"},
        {"log_offset": 1},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        TableOptions.parse(options)


def test_one_column_cannot_play_two_roles():
    assert_says(refusal(frame(time=[1]), outcome="treatment"), "--treatment and --outcome")
