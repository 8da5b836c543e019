"""Covariates, moderators, weights, clusters and a fixed propensity, from any kind of input."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcf
from dcf import schema
from dcf.core.errors import InputError
from dcf.core.trial import Block
from dcf.core.variants import Variant
from dcf.ingest.dataset import is_trial
from dcf.options.roles import RoleOptions
from dcf.options.table import TableOptions
from dcf.runs.inputs import StoreInput, identify
from dcf.schema.trial import roles_of
from tests.ingest.tables import assert_says, assert_trial, frame, read, refusal

pytestmark = pytest.mark.quick

NAN = np.nan
ROLES = {
    "covariates": "age,mood",
    "moderators": "place,time,age",
    "weights": "w",
    "cluster": "site",
}
FEATURES = np.stack(
    [
        [[30, 30], [41, 41], [NAN, NAN]],
        [[0.5, NAN], [1.5, 2.5], [3.5, 4.5]],
        [[1, 0], [NAN, 1], [0, 0]],
    ],
    axis=-1,
)


def table():
    return pd.DataFrame(
        {
            "unit": ["a", "a", "b", "b", "c", "c"],
            "time": [3, 5] * 3,
            "treatment": [0, 1, 1, 0, 0, 1],
            "outcome": np.arange(6.0),
            "age": [30, NAN, 41, 41, NAN, NAN],
            "mood": [0.5, NAN, 1.5, 2.5, 3.5, 4.5],
            "place": ["work", "home", None, "work", "home", "home"],
            "w": [2, NAN, 1, 1, 0, 0],
            "site": ["y", None, "x", "x", "y", "y"],
        }
    )


def as_dataset():
    dataset = table().astype({"place": object, "site": object}).set_index(["unit", "time"])
    by_unit = {"age": ("unit", [30, 41, NAN]), "w": ("unit", [2, 1, 0])}
    return dataset.to_xarray().assign(by_unit)


def assert_has_roles(trial):
    axes = schema.axes_of(trial)
    roles = roles_of(axes, RoleOptions())
    assert [f.name for f in roles.covariates] == ["age", "mood"]
    assert [(f.name, f.levels) for f in roles.moderators] == [
        ("place", ("home", "work")),
        ("time", None),
        ("age", None),
    ]
    assert roles.weighted and roles.clustered
    np.testing.assert_array_equal(trial.features, FEATURES)
    assert trial.weight.values.tolist() == [[2, 2], [1, 1], [0, 0]]
    assert axes.clusters[trial.cluster.values].tolist() == ["y", "x", "y"]


@pytest.mark.parametrize("kind", ["frame", "shuffled csv", "dataset", "zarr", "trial"])
def test_every_kind_of_input_gives_the_same_columns(kind, tmp_path, tiny_buffers):
    source, options = table(), ROLES
    if kind == "shuffled csv":
        table().sample(frac=1, random_state=0).to_csv(source := tmp_path / "log.csv")
    elif kind == "dataset":
        source = as_dataset()
    elif kind == "zarr":
        text = {name: as_dataset()[name].fillna("").astype(object) for name in ("place", "site")}
        as_dataset().assign(text).to_zarr(source := tmp_path / "own.zarr", consolidated=False)
    elif kind == "trial":
        source, options = dcf.read_trial(source, **ROLES).compute(), {}
    assert_has_roles(dcf.read_trial(source, **options))


def test_a_store_keeps_its_columns_and_is_used_where_it_is(tmp_path):
    opened = dcf.read_trial(table(), store := tmp_path / "trial.zarr", quiet=True, **ROLES)
    assert_has_roles(xr.open_zarr(store, consolidated=False))
    for options in (ROLES, {"moderators": "time"}, {"covariates": "place", "weights": ""}):
        assert is_trial(opened, TableOptions.parse(options))
        for source in (store, opened):
            assert isinstance(identify(source, TableOptions.parse(options)), StoreInput)
    with pytest.raises(InputError, match="no variable 'height'"):
        dcf.read_trial(store, weights="height")
    assert_has_roles(copy := dcf.read_trial(store, propensity=0.5))
    assert (copy.propensity == 0.5).all()


def test_a_store_read_with_other_roles_is_another_input(tmp_path):
    stores = [tmp_path / f"{role}.zarr" for role in ("covariates", "moderators")]
    for store in stores:
        dcf.read_trial(table(), store, quiet=True, **{store.stem: "age"})
    assert len({StoreInput(str(store)).fingerprint for store in stores}) == 2


def test_variables_added_to_a_trial_play_only_the_roles_that_they_are_given():
    trial = dcf.read_trial(table(), context="place").assign(weight=("unit", [70.0, 80, 90]))
    assert not is_trial(trial) and "weight" not in dcf.read_trial(trial)
    wider = dcf.read_trial(trial, covariates="weight,context", cluster="unit")
    axes = schema.axes_of(wider)
    assert [f.levels for f in axes.features] == [None, ("home", "work")] and not axes.has_weight
    np.testing.assert_array_equal(wider.features[:, :, 1], FEATURES[:, :, 2])
    assert wider.cluster.values.tolist() == [0, 1, 2]


def test_time_as_a_moderator_needs_no_column():
    assert TableOptions(moderators="time").for_analysis(None).changed() == {}
    days = table().rename(columns={"time": "day"})
    trial = dcf.read_trial(days, time="day", moderators="day", covariates="time")
    roles = roles_of(schema.axes_of(trial), RoleOptions())
    assert "features" not in trial
    assert [f.by_time.tolist() for f in (*roles.covariates, *roles.moderators)] == [[3, 5]] * 2


@pytest.mark.parametrize(
    ("written", "values", "levels"),
    [
        (["1,5", "NA", "2"], [1.5, NAN, 2], None),
        (["yes", "no", ""], [1, 0, NAN], None),
        (["2", "1", "3+"], [1, 0, 2], ("1", "2", "3+")),
        (pd.Categorical([10, 2, None]), [1, 0, NAN], ("2", "10")),
        (pd.Categorical(["hi", "lo", "hi"], ["lo", "mid", "hi"]), [1, 0, 1], ("lo", "hi")),
        (["2024-03-01", "", "2024-02-28"], [2, NAN, 0], None),
        ([0, -999, 1], [0, NAN, 1], None),
    ],
)
def test_a_feature_is_numeric_or_categorical(written, values, levels):
    source = frame(x=written)
    trial = dcf.read_trial(source, covariates="x", missing="-999,0")
    np.testing.assert_array_equal(trial.features.values.ravel(), values)
    assert schema.axes_of(trial).features[0].levels == levels


def test_a_word_in_a_late_batch_makes_a_column_categorical(tiny_buffers):
    trial = dcf.read_trial(frame(x=["1", "2"] * 8 + ["many"]), moderators="x")
    assert trial.features.values.ravel().tolist() == [0, 1] * 8 + [2]


def test_the_log_says_what_was_made_of_each_column():
    notes = read(table(), **ROLES)["notes"]
    assert_says(notes, "'age' is numeric, by unit", "('home', 'work'), by row", "2 clusters")
    assert sum("before the arm is given" in note for note in notes) == 1
    assert_says(read(frame(x=[1, 2, -99]), covariates="x")["warnings"], "--missing=-99")


@pytest.mark.parametrize(
    ("columns", "options", "phrase"),
    [
        ({}, {"covariates": "outcome"}, "before the arm"),
        ({}, {"moderators": "treatment"}, "before the arm"),
        ({"w": [2, 2, -1, -1, 0, 0]}, {"weights": "w"}, "-1"),
        ({"w": [2, 3, 1, NAN, 0, 0]}, {"weights": "w"}, "weight of 0 or more"),
        ({"w": 0}, {"weights": "w"}, "is 0 in every"),
        ({"site": list("xyxxyy")}, {"cluster": "site"}, "cluster"),
        ({"site": [1, 1, NAN, NAN, 2, 2]}, {"cluster": "site"}, "cluster for each unit"),
        ({"site": 1}, {"cluster": "site"}, "one cluster"),
        ({"age": NAN}, {"covariates": "age"}, "out of --covariates"),
        ({"age": np.inf}, {"covariates": "age"}, "finite"),
        ({}, {"propensity": 0.6, "propensity_of": "given"}, "add up to 1"),
    ],
)
def test_tables_and_datasets_refuse_the_same_faults(columns, options, phrase):
    faulty = table().assign(**columns)
    for source in (faulty, faulty.set_index(["unit", "time"]).to_xarray()):
        with pytest.raises(InputError, match=phrase):
            dcf.read_trial(source, **options)


def test_a_quantity_with_a_stray_word_and_a_column_of_names_are_refused():
    ages = frame(x=[*map(str, range(20, 60)), "old"])
    assert_says(refusal(ages, covariates="x"), "'old' in row 40", "--missing")
    assert_says(refusal(frame(x=[f"n{i}" for i in range(99)]), covariates="x"), "64 categories")


@pytest.mark.parametrize(
    ("arms", "options", "control", "expected"),
    [
        ([0, 1, NAN], {"propensity": 0.6}, None, [0.4, 0.6, NAN]),
        ([1, 2], {"propensity": "0.6"}, None, [0.4, 0.6]),
        ([1, 2], {"propensity": "0.6", "propensity_of": "arm1"}, None, [0.6, 0.4]),
        (["drug", "placebo"], {"propensity": "2/3"}, "placebo", [2 / 3, 1 / 3]),
        ([0, 1, 2], {"propensity": 0.33}, None, [1 / 3] * 3),
    ],
)
def test_a_number_as_the_propensity(arms, options, control, expected):
    source, options = frame(treatment=arms), TableOptions(**options).for_analysis(control)
    dataset = source.set_index(["unit", "time"]).to_xarray()
    adopted = identify(dataset, options).load()
    np.testing.assert_allclose(adopted.propensity, [expected])
    if control is None:
        assert_trial(read(source, **options.changed()), propensity=[expected])


def test_a_number_is_checked_against_the_arms_given():
    mostly_zero = frame(treatment=[0, 0, 0, 1] * 50)
    assert_says(refusal(mostly_zero, propensity=0.75), "75.0%", "--propensity-arm")
    assert_says(read(mostly_zero, propensity=0.5)["warnings"], "does not fit")
    sites = mostly_zero.assign(unit=np.arange(200), time=0, site=np.arange(200) % 4)
    assert "does not fit" not in str(read(sites, propensity=0.5, cluster="site")["warnings"])
    assert_says(read(mostly_zero, propensity=0.25)["notes"], "arm '1', which is not the control")
    assert_says(refusal(mostly_zero, propensity=1.5), "below 1")


def test_repeated_rows_average_their_numeric_features():
    source = frame(time=[0, 0, 1], x=[1, 2, 5], place=["a", "b", "a"])
    assert read(source, covariates="x", duplicates="mean")["features"].tolist() == [[[1.5], [5]]]
    assert_says(refusal(source, covariates="place", duplicates="mean"), "'place' differs")


def test_variants_carry_the_columns():
    trial = dcf.read_trial(table(), **ROLES)
    block = Block(**{name: array.values for name, array in trial.items()})
    varied = Variant(2, spillover=2, lag=(0.5, 0.5)).apply(block)
    for name in ("features", "weight", "cluster"):
        np.testing.assert_array_equal(getattr(varied, name), getattr(block, name))
