"""The search's other questions, against the full matrix of distances."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcf.neighbours import nearest
from dcf.neighbours.cap import Cap
from dcf.neighbours.distance import Histories, Metric, pairwise_distances
from tests import loop
from tests.neighbours.test_kernels import KINDS, routes, search_of  # noqa: F401

pytestmark = pytest.mark.quick


def distances(y, metric=Metric(), weight=None):  # noqa: B008
    rho = pairwise_distances(Histories(y, weight), Histories(y, weight), metric)
    np.fill_diagonal(rho, np.nan)
    return rho


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**16),
    kind=st.sampled_from(sorted(KINDS)),
    units=st.sampled_from([2, 65, 300]),
    times=st.sampled_from([1, 9, 70]),
    fill=st.sampled_from([0.1, 0.6]),
    rows=st.sampled_from([23, 1000]),
    ks=st.sampled_from([(1,), (3, 20), (64, 100), (2, 10**9)]),
    weighted=st.booleans(),
    most_pairs=st.sampled_from([50, 10**6]),
)
def test_the_k_nearest_include_ties(seed, kind, units, times, fill, rows, ks, weighted, most_pairs):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((units, times)) < fill, KINDS[kind](rng, (units, times)), np.nan)
    weight = 1 / rng.uniform(0.01, 1, y.shape) if weighted else None
    metric = Metric(1, times * weighted)
    rho, search = distances(y, metric, weight), search_of(y, rows, metric, weight)
    etas = np.sort(np.where(np.isnan(rho), np.inf, rho)).T[np.minimum(ks, units) - 1]
    count = (rho <= etas[:, :, None]).astype(float) @ ~np.isnan(y)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nearest, "_MOST_PAIRS", most_pairs)
        patch.setattr(nearest, "_LARGEST_PIECE", 40 * most_pairs)
        patch.setattr("dcf.neighbours.search._ROUGH_PAIRS", 2**14)
        found = search.nearest(ks)

    np.testing.assert_array_equal(found.etas, etas)
    np.testing.assert_array_equal(search.means(found, "precise").count, count)
    np.testing.assert_array_equal(search.counts(etas), count)


@pytest.mark.parametrize("cap", [None, Cap(5, key=3)])
def test_a_listing_holds_the_neighbours_that_were_averaged(cap):
    y, _ = loop.random_trial(4, units=150, times=70)
    rho, search = distances(y), search_of(y, 64)
    eta = np.nanquantile(rho, 0.3)
    means = search.means(np.array([eta]), "precise", cap)
    for unit, time in [(0, 0), (77, 65), (149, 69)]:
        found = search.listing(unit, time, eta, cap)
        assert len(found.ids) == means.count[0, unit, time] > 0
        assert y[found.ids, time].mean() == pytest.approx(means.mean[0, unit, time])
        np.testing.assert_array_equal(found.outcome, y[found.ids, time])
        np.testing.assert_array_equal(found.distance, np.sort(rho[unit, found.ids]))
        shared = (~np.isnan(y[found.ids] + y[unit])).sum(axis=1)
        np.testing.assert_array_equal(found.shared_times, shared)
    assert not len(search.listing(0, 0, np.nan, cap).ids)
