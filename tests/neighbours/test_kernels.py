"""The compiled kernels at sizes that cross their tiles, against float64 NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcf.neighbours.cap import Cap
from dcf.neighbours.distance import (
    Histories,
    Metric,
    pack_bits,
    pairwise_distances,
    transposed,
    unpack_bits,
)
from dcf.neighbours.fast import frame, screen
from dcf.neighbours.fast.frame import Narrowed, Scaling
from dcf.neighbours.search import DonorBlock, Search
from tests import loop

KINDS = {
    "continuous": lambda rng, shape: rng.normal(size=shape),
    "counts": lambda rng, shape: rng.poisson(0.2, shape).astype(float),
    "large counts": lambda rng, shape: rng.integers(0, 3, shape) * 30_001.0,
    "tenths": lambda rng, shape: rng.integers(0, 3, shape) / 10,
    "offset": lambda rng, shape: 1e6 + 1e-3 * rng.normal(size=shape),
    "two camps": lambda rng, shape: 1e7 * rng.integers(0, 2, (shape[0], 1)) + rng.random(shape),
    "tiny": lambda rng, shape: 1e-25 * rng.normal(size=shape),
    "outliers": lambda rng, shape: rng.standard_cauchy(shape) ** 3,
    "below float32": lambda rng, shape: (
        rng.integers(0, 2, shape) + 1e-9 * (rng.random(shape) < 0.1)
    ),
}


@pytest.fixture(autouse=True, scope="module", params=["large", "small"])
def routes(request):
    """Small arrays are sent down the routes of large ones too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frame, "_SMALL_WORK", 0 if request.param == "large" else frame._SMALL_WORK)
        yield


def search_of(y, rows, metric=Metric(), weight=None):  # noqa: B008
    ids = np.arange(len(y))

    def donors():
        for first in range(0, len(y), rows):
            part = slice(first, first + rows)
            histories = Histories(y[part], None if weight is None else weight[part])
            yield DonorBlock(ids[part], histories, y[part])

    return Search(ids, Histories(y, weight), donors, metric, np.fmin.reduce(y, axis=0))


@settings(max_examples=120)
@given(
    seed=st.integers(0, 2**16),
    kind=st.sampled_from(sorted(KINDS)),
    units=st.sampled_from([2, 63, 65, 150]),
    times=st.sampled_from([1, 5, 64, 65, 300]),
    fill=st.sampled_from([0.05, 0.5, 1.0]),
    rows=st.sampled_from([7, 64, 1000]),
    min_overlap=st.integers(1, 3),
    weighted=st.booleans(),
)
def test_float32_decides_as_float64_does_even_at_ties(
    seed, kind, units, times, fill, rows, min_overlap, weighted
):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((units, times)) < fill, KINDS[kind](rng, (units, times)), np.nan)
    weight = 1 / rng.uniform(0.01, 1, y.shape) if weighted else None
    metric = Metric(min_overlap, times * weighted)
    rho = pairwise_distances(Histories(y, weight), Histories(y, weight), metric)
    np.fill_diagonal(rho, np.nan)
    ties = rng.choice(np.append(rho[~np.isnan(rho)], 1.0), 3)
    etas = np.unique([0, *ties, *np.nextafter(ties, 0), np.inf])

    found = search_of(y, rows, metric, weight).means(etas, "precise")

    chosen = (rho <= etas[:, None, None]).astype(float)
    count = chosen @ ~np.isnan(y)
    np.testing.assert_array_equal(found.count, count)
    with np.errstate(invalid="ignore"):
        mean = chosen @ np.nan_to_num(y) / count
    np.testing.assert_allclose(found.mean, mean, atol=1e-12 * np.abs(np.nan_to_num(y)).max())


@pytest.mark.parametrize("weighted", [False, True])
def test_float64_distance_is_the_definition(weighted):
    y, _ = loop.random_trial(0, units=12, times=130, missing=0.8)
    propensity = np.random.default_rng(1).uniform(0.1, 1, y.shape) if weighted else None
    histories = Histories(y, 1 / propensity if weighted else None)
    found = pairwise_distances(histories, histories, Metric(4, 130 * weighted))
    expected = loop.distances(y, min_overlap=4, propensity=propensity)
    assert np.isnan(expected).any()
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("share", [0.05, 0.95], ids=["picked rows", "matrix product"])
def test_both_ways_of_summing_across_tiles(share):
    y, _ = loop.random_trial(2, units=1300, times=70)
    rho = pairwise_distances(Histories(y), Histories(y), Metric())
    np.fill_diagonal(rho, np.nan)
    eta = np.nanquantile(rho, share)
    chosen, filled = (rho <= eta).astype(float), np.nan_to_num(y)
    count = chosen @ ~np.isnan(y)
    with np.errstate(invalid="ignore"):
        mean = chosen @ filled / count
        spread = np.sqrt(np.maximum(chosen @ filled**2 / count - mean**2, 0))

    found = search_of(y, 1300).means(np.array([eta]), "rough")

    np.testing.assert_array_equal(found.count[0], count)
    np.testing.assert_allclose(found.mean[0], mean, atol=2e-5)
    np.testing.assert_allclose(found.spread[0], spread, atol=5e-3)


def test_cap_draws_every_subset_equally_often():
    # Unit j shows 2**j, so twice a mean of two neighbours spells out which two they were.
    y = np.repeat(2.0 ** np.arange(6)[:, None], 4000, axis=1)
    found = search_of(y, 4).means(np.array([np.inf]), cap=Cap(2, key=5))
    assert (found.count == 2).all()
    subsets, times = np.unique(np.rint(2 * found.mean[0, 0]), return_counts=True)
    assert list(subsets) == sorted(2**a + 2**b for a in range(1, 6) for b in range(1, a))
    assert np.abs(times - 400).max() < 4 * np.sqrt(4000 * 0.1 * 0.9)


EXTREMES = {
    # Opposite units at the grid's ends make the largest sums.
    "opposites": lambda rng, shape: 0.7 * rng.choice([-1, 1], (shape[0], 1)) * np.ones(shape),
    "just over": lambda rng, shape: rng.choice([0.0, 128.0, 1448.0], shape),
}


@pytest.mark.parametrize("kind", [*EXTREMES, "continuous", "counts", "offset", "outliers"])
def test_the_integer_screen_is_exact_however_coarse_its_grid(monkeypatch, kind):
    monkeypatch.setattr(frame, "_SMALL_WORK", 0)
    monkeypatch.setattr(screen, "_LOOSEST", np.inf)
    rng = np.random.default_rng(0)
    for units, times, fill in [(130, 257, 1.0), (97, 131, 0.5), (70, 3, 0.7)]:
        y = (KINDS | EXTREMES)[kind](rng, (units, times))
        y[rng.random(y.shape) >= fill] = np.nan
        rho = pairwise_distances(Histories(y), Histories(y), Metric())
        ties = rng.choice(rho[~np.isnan(rho)], 8)
        etas = np.unique([*ties, *np.nextafter(ties, 0)])
        narrowed = Narrowed(Histories(y), Scaling.around(y))
        found = screen.pairs_within(narrowed, narrowed, etas, Metric())
        for bits, eta in zip(found, etas, strict=True):
            np.testing.assert_array_equal(unpack_bits(bits, units), rho <= eta)


@pytest.mark.parametrize("shape", [(1, 1), (64, 64), (70, 200), (129, 63)])
def test_transposed_bits(shape):
    flags = np.random.default_rng(0).random(shape) < 0.5
    np.testing.assert_array_equal(transposed(pack_bits(flags), shape[1]), pack_bits(flags.T))
