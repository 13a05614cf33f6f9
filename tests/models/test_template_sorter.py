"""The template model: its densities against brute force, and its sampler against the EM that `sort` uses."""

import numpy as np
import pytest
from scipy import stats

import neuropyro
from neuropyro.models import TemplateSorter
from neuropyro.models.sorting.templates.densities import log_density
from neuropyro.models.sorting.templates.em import Share, Spikes, assigned, fitted
from neuropyro.models.sorting.templates.truncation import true_sizes
from tests.helpers import QUIET


def test_the_density_is_a_normal_one_with_the_amplitude_integrated_out():
    offsets, stretch, variances = np.random.default_rng(0).uniform(0.5, 3, (3, 4, 5))
    laws = (stats.multivariate_normal(cov=np.diag(v) + np.outer(s, s)) for v, s in zip(variances, stretch, strict=True))
    exact = [law.logpdf(offset) for law, offset in zip(laws, offsets, strict=True)]
    np.testing.assert_allclose(log_density(offsets, variances, stretch) - 2.5 * np.log(2 * np.pi), exact)


@pytest.mark.parametrize("sizes", [[4.0], [5.5], [30.0], [12, 9, 7, 5, 4, 3, 2.5, 3, 4, 6]])
def test_a_size_is_recovered_from_the_spikes_that_pass_the_bar(sizes):
    rng, sizes = np.random.default_rng(0), np.array(sizes)
    heights = np.hypot(
        rng.normal(sizes, 1, (2000, len(sizes))), rng.normal(size=(2000, len(sizes)))
    )  # at its best time
    seen = heights > 3.7
    means = heights.mean(axis=0, where=seen)
    found = true_sizes(means, 0.0, 3.7, seen.sum(axis=0), np.full(len(sizes), 100.0))
    np.testing.assert_allclose(found, sizes, atol=0.3)  # the means are up to 1.8 too large


@pytest.mark.parametrize(
    ("data", "message"),
    [({"voltage": np.zeros(9)}, "samples, channels"), ({"onsets": [6]}, "from 0 to 5"), ({"onsets": [0.5]}, "whole")],
)
def test_bad_data_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        neuropyro.sample(TemplateSorter(2, 4), {"voltage": np.zeros((9, 1)), "onsets": [0]} | data)


@pytest.mark.slow
def test_the_sampler_parts_overlaps_and_agrees_with_the_em_of_sort():
    rng = np.random.default_rng(0)
    templates = np.array([[2, -9, -5, 3, 1, 0], [2, -8, -7, 1, 3, 1.0]])
    onsets = np.r_[10 * np.arange(400), 10 * np.arange(10) + 3]  # the first ten are overlapped
    labels, voltage = rng.integers(2, size=len(onsets)), rng.normal(size=4000)
    np.add.at(voltage, onsets[:, None] + np.arange(6), rng.normal(1, 0.07, (len(onsets), 1)) * templates[labels])
    data = {"voltage": voltage[:, None], "onsets": onsets}
    posterior = neuropyro.sample(TemplateSorter(2, 6), data, chains=1, draws=600, warmup=200, diagnose=False, **QUIET)
    found = posterior["posterior"]["template"].values.mean(axis=(0, 1))[..., 0]
    second = found[:, 2].argmin()
    np.testing.assert_allclose(found[[1 - second, second]], templates, atol=0.4)  # 4 standard errors
    sampled = (posterior["posterior"]["label"].values == second).mean(axis=(0, 1))
    assert np.mean(((sampled > 0.5) == labels)[np.r_[:10, 400:410]]) >= 0.85

    windows, nothing = voltage[onsets[10:400, None] + np.arange(6)].astype(np.float32), np.zeros(6, np.float32)
    clock = np.arange(390.0), nothing, nothing + 1 / 6, np.zeros((6, 6), np.float32), 1.0
    spikes = Spikes(windows, *clock, np.zeros(1), np.full(1, 390.0), False, np.eye(6, dtype=np.float32))
    neurons = [fitted(spikes, Share.of(np.flatnonzero(labels[10:400] == unit))) for unit in range(2)]
    share = assigned(spikes, neurons, 20).shares[1]
    differences = np.abs(np.bincount(share.rows, share.own, 390) - sampled[10:400])
    doubtful = np.abs(sampled[10:400] - 0.5) < 0.45
    assert doubtful.sum() > 20
    assert differences[doubtful].mean() < 0.04  # twice the Monte Carlo error of a share of 600 draws
    assert len(neuropyro.plot(posterior).axes) == 1
