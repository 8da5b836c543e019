"""The cluster variance, against textbook tests and a regression's sandwich."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dcf.core.reduction import add
from dcf.core.variance import Groups, Moments, by_group, inflation, sandwich, totals_of

pytestmark = pytest.mark.quick


def test_a_mean_over_groups_has_students_test():
    values = np.random.default_rng(0).normal(0.3, size=12)
    mass, total = totals_of(Groups().sums(np.column_stack([np.ones(12), values])))
    found, expected = (total / mass).estimate(mass.groups), stats.ttest_1samp(values, 0)
    parts = found.tested(0.1)
    assert (found.freedom, parts["_p"]) == pytest.approx((11, expected.pvalue))
    assert (parts["_lower"], parts["_upper"]) == pytest.approx(expected.confidence_interval(0.9))


def test_both_small_sample_rules_agree_on_equal_shares():
    scores = np.random.default_rng(1).normal(size=7)
    inflated = scores * np.sqrt(inflation(np.full(7, 1 / 7)))
    assert sandwich(inflated) == pytest.approx(sandwich(scores, 7))
    assert sandwich(scores, 7) == pytest.approx(sum(s**2 for s in scores) * 7 / 6)
    assert np.isnan(sandwich(scores[:1], 1))


@given(st.integers(0, 10**6), st.integers(1, 39), st.booleans())
def test_a_slope_from_blocks_has_a_regressions_clustered_error(seed, cut, clustered):
    rng = np.random.default_rng(seed)
    (x, y), w = rng.normal(size=(2, 40)), rng.uniform(0.5, 2, 40)
    cluster = rng.permutation(40) % 9 if clustered else np.arange(40)
    columns = w[:, None] * np.column_stack([np.ones(40), x, y, x * x, x * y])
    blocks = (
        Groups(cluster[rows] if clustered else None, 9).sums(columns[rows])
        for rows in (slice(cut), slice(cut, None))
    )
    mass, *totals = totals_of(add(blocks))
    mean_x, mean_y, squares, product = (total / mass for total in totals)
    found = ((product - mean_x * mean_y) / (squares - mean_x * mean_x)).estimate(mass.groups)

    design = np.column_stack([np.ones(40), x])
    bread = np.linalg.inv(design.T @ (w[:, None] * design))
    slopes = bread @ design.T @ (w * y)
    terms = w * (y - design @ slopes) * (design @ bread[1])
    masses = np.array([w[cluster == c].sum() for c in set(cluster)])
    groups = masses.sum() ** 2 / (masses**2).sum()
    variance = sum(terms[cluster == c].sum() ** 2 for c in set(cluster)) * groups / (groups - 1)
    np.testing.assert_allclose(found, [slopes[1], np.sqrt(variance), groups - 1])


def test_means_in_bulk_are_those_of_a_plain_loop():
    rng = np.random.default_rng(2)
    weight, value = rng.random((6, 3)), rng.normal(size=(6, 3))
    weight[1:, 2] = 0
    mean, variance = Moments.of_groups(weight, weight * value).mean()
    for line in range(2):
        w, z = weight[:, line], value[:, line]
        expected = np.average(z, weights=w)
        assert mean[line] == pytest.approx(expected)
        squares = np.sum((w * (z - expected)) ** 2)
        assert variance[line] == pytest.approx(squares / (w.sum() ** 2 - np.sum(w**2)))
    assert mean[2] == pytest.approx(value[0, 2]) and np.isnan(variance[2])


def test_rows_add_up_by_group_whatever_their_shape():
    values, group = np.arange(24.0).reshape(4, 3, 2), np.array([2, 0, 2, 2])
    expected = [values[1], 0 * values[0], values[[0, 2, 3]].sum(axis=0), 0 * values[0]]
    np.testing.assert_array_equal(by_group(values, group, 4), expected)


@pytest.mark.parametrize("width", [1, 200, 10**5])
def test_merging_many_clusters_keeps_the_total_and_nearly_the_variance(width):
    scores = np.random.default_rng(3).normal(size=20_000)
    merged = Groups(np.arange(20_000), 20_000).by_cluster(scores, width)
    assert 128 <= len(merged) <= 4096 and merged.sum() == pytest.approx(scores.sum())
    assert sandwich(merged) == pytest.approx(20_000, rel=4 * np.sqrt(2 / len(merged)))
