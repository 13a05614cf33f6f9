"""k-means starts, and the valley between two clusters."""

import numpy as np
import pytest
from scipy import stats

from neuropyro.inference.numerics.kmeans import kmeans
from neuropyro.inference.numerics.valley import dip


def test_kmeans_finds_far_clusters_of_unequal_size():
    rng, truth = np.random.default_rng(0), np.repeat(np.arange(4), [300, 30, 100, 10])
    points = 30 * np.eye(4)[truth] + rng.normal(size=(len(truth), 4))
    centers, labels = kmeans(points, 4, rng, restarts=5)
    np.testing.assert_allclose(centers[labels], np.array([points[truth == k].mean(axis=0) for k in range(4)])[truth])


@pytest.mark.filterwarnings("error")
def test_kmeans_with_too_few_distinct_points_is_finite_and_silent():
    points = np.repeat([[0.0, 1.0], [2.0, 3.0]], 5, axis=0)
    centers, labels = kmeans(points, 4, np.random.default_rng(0))
    assert np.isfinite(centers).all()
    np.testing.assert_array_equal(centers[labels], points)


def test_two_modes_have_a_valley_and_the_halves_of_one_have_none():
    normal = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    floor, border = dip(normal, normal + 4)
    assert border == pytest.approx(2, abs=0.2)
    within_one = [np.diff(stats.norm.cdf([place - 1, place + 1]))[0] for place in (2, 0, 4)]
    assert floor == pytest.approx(2 * within_one[0] / sum(within_one[1:]), abs=0.01)
    assert dip(*np.split(normal / 0.6, 2)) == (1, None)
