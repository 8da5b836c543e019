from dataclasses import fields, replace

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from dcf.core.cells import effect_interval
from dcf.core.state import declared
from dcf.methods._calibration import LayerModel
from dcf.methods._heldout import HeldOut, hide
from dcf.neighbours.search import Neighbours
from tests.layers import METHODS, predicted

pytestmark = pytest.mark.filterwarnings("error")


def cells(layer, method, alpha=0.05):
    return predicted(layer.model, layer.y, layer.near, method, alpha)


def named(interval):
    return dict(zip(("estimate", "lower", "upper"), interval, strict=True))


def coverage(truth, _, lower, upper):
    return np.mean(((lower <= truth) & (truth <= upper))[~np.isnan(lower)])


@pytest.fixture(scope="module", params=[{}, {"types": 12}], ids=["factors", "types"])
def layer(request, analyse, simulated):
    return analyse(simulated(units=200, times=60, **request.param)[0][1])


@pytest.mark.parametrize(
    ("values", "eta"),
    [
        ({}, 0.024),
        ({"policy": "per-unit", "ate": 0.1, "dim": 4}, 0.035),
        ({"noise": 0.5, "policy": "per-unit"}, 0.5),
        ({"main_effects": 0.3}, 0.035),
        ({"surface": "nonlinear"}, 0.024),
        ({"types": 64}, 0.04),
        ({"autoregression": 0.9}, 0.024),
        ({"heavy_tails": True}, 0.024),
        ({"noise_spread": 0.5}, 0.024),
    ],
    ids=str,
)
def test_intervals_cover_true_means_and_effects(analyse, simulated, values, eta):
    """One trial varies more than the study's mean of five, so the bands are a little wider."""
    outcomes, truth = simulated(**values)
    layers = [analyse(y, eta) for y in outcomes]
    for method in METHODS:
        for alpha, (least, most) in {0.05: (0.92, 0.985), 0.2: (0.74, 0.89)}.items():
            control, treated = (cells(layer, method, alpha) for layer in layers)
            effect = effect_interval(named(treated), named(control))
            for target, found in zip(
                [*truth, truth[1] - truth[0]], [control, treated, effect], strict=True
            ):
                assert least < coverage(target, *found) < most
                oracle = np.nanquantile(np.abs(found[0] - target), 1 - alpha)
                assert np.nanmean(found[2] - found[0]) < 1.35 * oracle


@pytest.mark.parametrize(("values", "most"), [({}, 0.65), ({"surface": "nonlinear"}, 0.85)])
def test_blend_is_as_good_as_the_better_of_its_parts(analyse, simulated, values, most):
    outcomes, truth = simulated(**values)
    layer = analyse(outcomes[0])
    nn, factor, blend = (
        np.abs(cells(layer, method)[0] - truth[0])[layer.near.count > 0].mean()
        for method in METHODS
    )
    assert blend < most * nn
    assert blend < 1.03 * factor


def test_a_model_of_few_sampled_units_serves_a_long_trial(analyse, simulated):
    outcomes, truth = simulated(units=300, times=1500, policy="per-unit")
    layer = analyse(outcomes[0], 0.022, sample=64)
    for method in METHODS:
        assert 0.92 < coverage(truth[0], *cells(layer, method)) < 0.985


def test_hiding_takes_a_tenth_and_leaves_every_unit_and_time_a_cell():
    rng = np.random.default_rng(0)
    y = np.where(rng.random((300, 200)) < 0.01, 1.0, np.nan)
    hidden, seen = hide(y, rng), ~np.isnan(y)
    assert hidden.sum() == np.ceil(seen.sum() / 10)
    assert seen[hidden].all()
    for axis in (0, 1):
        np.testing.assert_array_equal((seen & ~hidden).any(axis), seen.any(axis))
    held = HeldOut.of(y, 300, seed=0)
    assert held.scoring.any()
    assert not (held.choosing & held.scoring).any()


@pytest.mark.parametrize("method", METHODS)
def test_blocks_and_zero_padding_change_nothing(layer, method):
    stored = {name.removeprefix("_"): one.dims for name, one in declared(LayerModel, "").items()}
    assert list(stored) == [field.name for field in fields(LayerModel) if not field.kw_only]
    padded = {
        name: np.pad(getattr(layer.model, name), [(0, 3 * (dim == "component")) for dim in dims])
        for name, dims in stored.items()
        if dims
    }
    model, near = replace(layer.model, **padded), layer.near
    parts = [
        predicted(model, layer.y[rows], Neighbours(near.count[rows], near.mean[rows]), method, 0.05)
        for rows in (slice(1), slice(1, 77), slice(77, None))
    ]
    np.testing.assert_allclose(np.concatenate(parts, axis=1), cells(layer, method), atol=1e-10)


@pytest.mark.parametrize(("offset", "scale"), [(1e6, 1), (0, 1e-6)])
def test_offset_and_scale_pass_through(analyse, layer, offset, scale):
    moved = analyse(offset + scale * layer.y, 0.024 * scale**2)
    for method in METHODS:
        back = (np.array(cells(moved, method)) - offset) / scale
        np.testing.assert_allclose(back, cells(layer, method), atol=1e-5)


def test_what_was_never_seen_is_not_estimated(analyse, simulated):
    y = simulated(units=150, times=40)[0][0]
    y[3], y[:, 5], y[:100, 7] = np.nan, np.nan, np.nan
    layer = analyse(y, sample=100)
    nn, factor, blend = (np.isfinite(cells(layer, method)).all(axis=0) for method in METHODS)
    expected = np.ones(y.shape, bool)
    expected[3], expected[:, [5, 7]] = False, False
    np.testing.assert_array_equal(factor, expected)
    np.testing.assert_array_equal(nn, layer.near.count > 0)
    np.testing.assert_array_equal(blend, nn | factor)
    assert nn[:, 7].any()


@pytest.mark.parametrize(
    "y",
    [np.full((5, 4), np.nan), np.zeros((9, 9)), np.full((9, 9), 0.1), np.eye(1, 9), np.eye(9, 1)],
    ids=["empty", "zeros", "constant", "one unit", "one time"],
)
def test_where_nothing_can_be_fitted_there_are_no_intervals(analyse, y):
    layer = analyse(y)
    assert np.isnan(cells(layer, "factor")).all()
    np.testing.assert_array_equal(cells(layer, "nn")[0], layer.near.mean)
    assert np.isnan(cells(layer, "nn")[1:]).all()


@settings(max_examples=50)
@given(
    shape=st.tuples(st.integers(1, 25), st.integers(1, 25)),
    fill=st.sampled_from([0.1, 0.5, 1]),
    kind=st.sampled_from(["noise", "rare", "by unit", "by time", "rank one", "two types"]),
    eta=st.sampled_from([0, 1, 1e9]),
    seed=st.integers(0, 99),
)
def test_tiny_and_noiseless_layers_get_sound_intervals_or_none(
    analyse, shape, fill, kind, eta, seed
):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=shape)
    values = {
        "noise": noise,
        "rare": noise > 1.8,
        "by unit": noise[:, :1],
        "by time": noise[0],
        "rank one": noise[:, :1] * noise[0],
        "two types": np.where(noise[:, :1] > 0, noise[0], noise[-1]),
    }[kind]
    layer = analyse(np.where(rng.random(shape) < fill, values, np.nan), eta)
    if not np.isnan(layer.model.noise):
        for method in METHODS:
            estimate, lower, upper = cells(layer, method)
            inside = (lower <= estimate) & (estimate <= upper) & np.isfinite(upper - lower)
            np.testing.assert_array_equal(inside, ~np.isnan(estimate))
            assert inside[layer.near.count > 0].all()


def test_effect_intervals_add_in_quadrature_and_stay_lazy():
    arrays = [xr.DataArray(da.from_array([value, np.nan])) for value in (10, 7, 13, 2, -2, 6)]
    found = effect_interval(named(arrays[:3]), named(arrays[3:]))
    assert all(array.chunks for array in found)
    np.testing.assert_allclose(found, [[8, np.nan], [3, np.nan], [13, np.nan]])
