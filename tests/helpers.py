"""Data and checks that several test files share."""

import re
from pathlib import Path

import numpy as np
from scipy import stats

from neuropyro.results.containers import arviz

QUIET = {"progress": False}


def blobs(centers=((-6.0, 0.0), (0.0, 5.0), (6.0, 0.0)), n_events=300, seed=0, df=None):
    """Events around `centers` in turn, with unit scale, and their labels. One shape keeps compiling rare."""
    rng, centers = np.random.default_rng(seed), np.asarray(centers, float)
    labels = np.arange(n_events) % len(centers)
    noise = rng.normal(size=(n_events, centers.shape[1]))
    if df:
        noise /= np.sqrt(rng.chisquare(df, (n_events, 1)) / df)
    return centers[labels] + noise, labels


def assert_mean(draws, expected, expected_error=0.0):
    """The mean of draws (chain, draw) is within 4.5 Monte Carlo errors of `expected`."""
    draws = np.asarray(draws, float)
    error = np.hypot(draws.std() / np.sqrt(float(arviz().ess(draws, method="mean"))), expected_error)
    assert abs(draws.mean() - expected) < 4.5 * error, f"{draws.mean():.4f} is not {expected:.4f} ± {error:.4f}"


def assert_frequencies(outcomes, probabilities):
    """Independent draws of an index pass a χ² test, and never show an impossible one."""
    counts, expected = np.bincount(outcomes, minlength=len(probabilities)), len(outcomes) * probabilities
    assert not counts[expected == 0].any()
    common = expected > 5
    assert stats.chi2.sf(np.sum((counts - expected)[common] ** 2 / expected[common]), common.sum()) > 1e-5


def recipe_of(page):
    """The one block of a page of the manual that needs the reader's own files or cluster, and so is marked `py`."""
    (code,) = re.findall(r"```py\n(.*?)```", (Path(__file__).parents[1] / "docs" / page).read_text("utf-8"), re.DOTALL)
    return code
