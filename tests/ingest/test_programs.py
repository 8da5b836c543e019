"""The files and tables of statistical programs, and the order and labels that they give to arms."""

import datetime
import gzip
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata

import dcf
from dcf import schema
from dcf.core.labels import find_arm
from tests.ingest.tables import (
    EXPECTED,
    assert_says,
    assert_trial,
    clean_frame,
    frame,
    read,
    refusal,
    table_fingerprint,
)

ARMS = ["usual", "coached", "app"]


def write_stream(table, path):
    table = pa.table(table)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write(table)


WRITERS = {
    "rda": lambda table, path: rdata.write_rda(path, {"n": np.arange(3.0), "log": table}),
    "rds": lambda table, path: rdata.write_rds(path, table, compression="xz"),
    "sav": pyreadstat.write_sav,
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "feather": pd.DataFrame.to_feather,
    "arrows": write_stream,
    "ipc": lambda table, path: pl.from_pandas(table).write_ipc(path),
}


def plain(table):
    """With text as objects, which every writer takes."""
    table = table.astype(dict.fromkeys(table.select_dtypes("string"), object))
    return table.set_axis(table.columns.astype(object), axis=1)


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_the_same_trial(suffix, tmp_path, save, monkeypatch):
    monkeypatch.setattr("dcf.ingest.formats.labelled._READSTAT_ROWS", 5 if suffix == "sav" else 2)
    WRITERS[suffix](plain(clean_frame()), str(path := tmp_path / f"log.{suffix}"))
    assert_trial(read(tmp_path), **EXPECTED)
    assert_trial(read(save(gzip.compress(path.read_bytes()), "unnamed")), **EXPECTED)
    assert "log" in refusal(save(path.read_bytes()[:-100], f"log.{suffix}"))


@pytest.mark.parametrize("kind", [pa.table, pl.from_pandas, lambda t: pl.from_pandas(t).lazy()])
def test_tables_of_pyarrow_and_polars(kind):
    table = clean_frame().assign(tags=[[1]] * 5)
    assert_trial(read(kind(table)), **EXPECTED)
    assert dcf.read_trial(kind(table)).outcome.shape == (3, 2)
    prints = [table_fingerprint(kind(t)) for t in (table, table, table.replace(7.5, 7.6))]
    assert prints[0] == prints[1] != prints[2]


def labelled(program, table, labels, folder):
    path = folder / f"log.{program}"
    if program == "dta":
        table.to_stata(path, value_labels=labels, write_index=False)
    else:
        pyreadstat.write_sav(table, str(path), variable_value_labels=labels)
    return path


@pytest.mark.parametrize("program", ["dta", "sav"])
def test_codes_order_the_arms_and_name_them(program, tmp_path):
    table = frame(treatment=[1, 0, 0], p=0.7, region=[3, 9, 3], age=[31.5, -9, 40])
    labels = {"treatment": {0: "Usual care", 1: "Coaching"}, "region": {3: "West", 9: "East"}}
    path = labelled(program, table, labels, tmp_path)
    options = {"propensity": "p", "propensity_of": "arm1", "covariates": "region"}
    trial = dcf.read_trial(path, tmp_path / "trial.zarr", quiet=True, **options)
    axes = schema.axes_of(trial)
    assert axes.arms.tolist() == ["Usual care", "Coaching"]
    assert [find_arm(axes.arms, axes.arm_codes, a) for a in (0, "1.0", "Coaching")] == [0, 1, 1]
    assert axes.features[0].levels == ("West", "East")
    np.testing.assert_allclose(trial.propensity, [[0.7, 0.3, 0.3]])


def test_no_and_yes_keep_their_names_when_their_codes_are_not_0_and_1(tmp_path):
    for codes, arms in (((0, 1), [0, 1]), ((1, 2), ["No", "Yes"])):
        labels = {"treatment": dict(zip(codes, ["No", "Yes"], strict=True))}
        assert_trial(read(labelled("dta", frame(treatment=codes), labels, tmp_path)), arms=arms)


@pytest.mark.parametrize("program", ["dta", "sav"])
@pytest.mark.parametrize(
    ("outcomes", "labels", "suspect"),
    [
        ([-12.5, 3.5, -9], {-9: "Refused"}, -9),
        ([1, 2, 3, 8], {1: "nie", 2: "oft", 3: "immer", 8: "keine Angabe"}, 8),
        ([0, 1, -1], {-1: "worse", 0: "same", 1: "better"}, None),
        ([1, 2, 3, 4, 5], {1: "poor", 5: "good"}, None),
    ],
)
def test_a_labelled_outcome_that_is_no_answer(program, outcomes, labels, suspect, tmp_path):
    path = labelled(program, frame(outcome=outcomes), {"outcome": labels}, tmp_path)
    if suspect is None:
        assert not read(path)["warnings"]
    else:
        assert_says(read(path)["warnings"], labels[suspect], f"--missing={suspect}")
        assert np.isnan(read(path, missing=suspect)["outcome"][0, -1])


def test_a_quantity_with_a_labelled_code_stays_numeric(tmp_path):
    path = labelled("dta", frame(age=[*range(20, 40), -9]), {"age": {-9: "Refused"}}, tmp_path)
    assert_says(read(path, covariates="age")["notes"], "'age' is numeric")
    assert_says(read(path, covariates="age")["warnings"], "'Refused'", "--missing=-9")


def test_codes_that_share_a_label_stay_apart(tmp_path):
    labels = {"unit": {7: "Smith", 9: "Smith", 3: "Ng"}}
    path = labelled("dta", frame(unit=[7, 9, 3]), labels, tmp_path)
    assert_trial(read(path), units=["Ng", "Smith (7)", "Smith (9)"])


def test_what_spss_declares_missing_is_missing(tmp_path):
    table = frame(outcome=[1, 77], time=[datetime.date(2024, 3, day) for day in (1, 2)])
    pyreadstat.write_sav(table, str(path := tmp_path / "log.sav"), missing_ranges={"outcome": [77]})
    days = [datetime.datetime(2024, 3, day) for day in (1, 2)]
    assert_trial(read(path), outcome=[[1, np.nan]], times=days)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("kind", ["frame", "dataset", "pyarrow", "parquet", "feather", "rds"])
def test_categories_order_the_arms(kind, ordered, tmp_path):
    source = table = frame(treatment=pd.Categorical(["app", "usual", "coached"], ARMS, ordered))
    if kind == "dataset":
        source = table.set_index("time")[["treatment", "outcome"]].to_xarray()
        source = source.assign(outcome=source.outcome.expand_dims(unit=[1]))
    elif kind == "pyarrow":
        source = pa.table(table)
    elif kind != "frame":
        WRITERS.get(kind, pd.DataFrame.to_parquet)(plain(table), source := tmp_path / "log")
    trial = dcf.read_trial(source)
    assert (trial.arm.values.tolist(), trial.treatment.values.tolist()) == (ARMS, [[2, 0, 1]])


def test_the_order_of_categories_is_part_of_a_frame():
    tables = (frame(treatment=pd.Categorical(ARMS, order)) for order in (ARMS, ARMS[::-1]))
    assert len(set(map(table_fingerprint, tables))) == 2


def test_a_polars_enum_has_an_order_and_a_categorical_has_none(tmp_path):
    table = pl.from_pandas(frame(treatment=["coached", "usual", "app"]))
    for kind, arms in ((pl.Enum(ARMS), ARMS), (pl.Categorical, sorted(ARMS))):
        typed = table.cast({"treatment": kind})
        typed.write_parquet(tmp_path / "log.parquet")
        typed.write_ipc(tmp_path / "log.arrow")
        for source in (typed, tmp_path / "log.parquet", tmp_path / "log.arrow"):
            assert_trial(read(source), arms=arms)


def test_parquet_without_dictionaries_has_lost_its_order(tmp_path):
    words = pd.Categorical(["coached", "usual", "app"], ARMS, ordered=True)
    table = pa.table(frame(time=words, treatment=words, dose=pd.Categorical([5, 10, 5])))
    pq.write_table(table, path := tmp_path / "log.parquet", use_dictionary=False)
    trial = read(path, covariates="dose")
    assert (trial["time_order"], trial["arms"].tolist()) == ("guessed", sorted(ARMS))
    assert_says(trial["warnings"], "--time-order", "--control")
    assert_says(trial["notes"], "categorical ('5', '10')")


def with_attributes(values, **attributes):
    """An R vector, for the classes that rdata does not write by itself."""
    from rdata.conversion.to_r import ConverterFromPythonToR, build_r_list, build_r_object

    convert = ConverterFromPythonToR().convert_to_r_object
    vector = convert(np.array(values))
    if not attributes:
        return vector
    pairs = [
        (
            ConverterFromPythonToR().convert_to_r_sym(name.rstrip("_")),
            value if hasattr(value, "info") else convert(np.array(value)),
        )
        for name, value in attributes.items()
    ]
    return build_r_object(vector.info.type, value=vector.value, attributes=build_r_list(pairs))


def test_classes_of_r(tmp_path):
    columns = {
        "unit": with_attributes(np.array([2**60, 2**60]).view(float), class_=["integer64"]),
        "day": with_attributes([19783.0, 19784.0], class_=["Date"]),
        "time": with_attributes([0.0, 90.0], class_=["POSIXct", "POSIXt"], tzone=["Asia/Tokyo"]),
        "treatment": with_attributes(
            [2.0, 1.0], labels=with_attributes([1.0, 2.0], names=ARMS[:2])
        ),
        "outcome": with_attributes([1.5, 77.0], na_values=[77.0]),
    }
    saved = rdata.conversion.convert_python_to_r_data(plain(frame(day=[0, 1])[[*columns]]))
    saved.object.value[:] = columns.values()
    rdata.unparser.unparse_file(path := tmp_path / "log.rds", saved)
    days = [datetime.datetime(2024, 3, day) for day in (1, 2)]
    expected = {"units": [2**60], "arms": ARMS[:2], "outcome": [[1.5, np.nan]]}
    assert_trial(read(path, time="day"), times=days, treatment=[[1, 0]], **expected)
    assert read(path)["times"][1] == np.datetime64("1970-01-01T00:01:30")


def test_a_workspace_with_several_data_frames_or_none(tmp_path):
    tables = {"pilot": plain(frame(outcome=[1.0])), "main": plain(frame(outcome=[2.0]))}
    rdata.write_rda(path := tmp_path / "all.RData", tables)
    assert_says(refusal(path), "'pilot', 'main'", "--sheet")
    assert_trial(read(path, sheet="main"), outcome=[[2]])
    rdata.write_rda(path, {"n": np.arange(3.0)})
    assert_says(refusal(path), "no data frame")


def test_a_missing_reader_names_its_extra(tmp_path, monkeypatch):
    pyreadstat.write_xport(frame(outcome=[1]), str(path := tmp_path / "log.xpt"))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert_says(refusal(path), "'/path/to/dcf[sas]'", "git+")


@pytest.mark.parametrize(
    ("head", "name"),
    [
        (b"SQLite format 3", "SQLite"),
        (b"\x89HDF\r\n", "HDF5"),
        (b"Obj\x01", "Avro"),
        (b"ORC\x11", "ORC"),
        (b"log.csv".ljust(257, b"\0") + b"ustar", "tar"),
        (b"<!DOCTYPE html>", "HTML"),
        (b"\x07\x01", "binary"),
    ],
)
def test_a_format_that_is_not_read_is_named(head, name, save):
    message = refusal(save(head + bytes(20) + b"x" * 900))
    assert name in message and "damaged" not in message


@pytest.mark.parametrize("version", [117, 118])
def test_long_strings_of_stata_beside_value_labels(version, tmp_path, monkeypatch):
    monkeypatch.setattr("dcf.ingest.formats.labelled.PIECE_ROWS", 2)
    table = frame(unit=list("abc"), treatment=[1, 0, 1])
    labels = {"treatment": dict(enumerate(ARMS))}
    table.to_stata(
        path := tmp_path / "log.dta", version=version, convert_strl=["unit"], value_labels=labels
    )
    assert_trial(read(path), units=list("abc"), arms=ARMS[:2])
