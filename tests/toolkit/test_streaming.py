"""On-line learning, as a user meets it."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest

import neuropyro
from experiments.bursting_cells import label_errors, simulate
from neuropyro import Stream
from neuropyro.models import BurstSorter, HierarchicalSorter, MixtureSorter, PoissonGLM
from tests.helpers import QUIET, blobs

CENTERS = np.array([[-6.0, 0.0], [0.0, 5.0], [6.0, 0.0]])


@pytest.fixture(scope="module")
def fit():
    start = {"center": CENTERS, "cov": np.eye(2), "proportion": 1 / 3 * np.ones(3), "df": 20.0, "outlier_share": 0.01}
    return neuropyro.fit(MixtureSorter(3), {"features": blobs()[0]}, init=start, **QUIET)


@pytest.fixture(scope="module")
def cells():
    bursts = simulate(0, 20.0)
    model = BurstSorter(3).starting_from(bursts.labels)
    return neuropyro.fit(model, {"times": bursts.times, "features": bursts.features}, tol=1e-6, **QUIET)


def fed(stream, features, times=None, size=100):
    cuts = range(size, len(features), size)
    clocks = [None] * (len(cuts) + 1) if times is None else np.split(times, cuts)
    parts = [*map(stream.update, np.split(features, cuts), clocks), stream.flush()]
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def test_incremental_em_weighs_all_events_alike(fit):
    features, truth = blobs(CENTERS + 0.3, 2700, seed=1)
    stream = Stream(fit)
    found = fed(stream, features)
    assert np.mean(found.labels != truth) < 0.01
    np.testing.assert_array_equal(found.index, np.arange(2700))
    np.testing.assert_allclose(found.probabilities.sum(axis=1), 1)
    means = [np.r_[blobs()[0][unit::3], features[unit::3]].mean(axis=0) for unit in range(3)]
    np.testing.assert_allclose(stream.params["center"], means, atol=0.04)


@pytest.mark.parametrize("memory", [{"memory": 2.0}, {"memory_events": 400}])
def test_forgetting_follows_a_drift_that_a_static_fit_cannot(fit, memory):
    features, truth = blobs(n_events=6000, seed=2)
    features, times = features + np.linspace(0, 5, 6000)[:, None] * [0.77, 0.64], np.arange(6000) / 200
    assert np.mean(fed(Stream(fit, **memory), features, times).labels != truth) < 0.02
    assert np.mean(fit.model.label_probabilities(fit.params, features[-300:]).argmax(axis=1) != truth[-300:]) > 0.3


def test_a_unit_that_pauses_is_not_forgotten(fit):
    features, truth = blobs(n_events=9000, seed=3)
    stream = Stream(fit, memory_events=100)
    fed(stream, features[truth > 0])
    assert np.mean(stream.update(features[truth == 0][:60]).labels == 0) > 0.9


def test_empty_batches_and_missing_events(fit):
    stream = Stream(fit)
    assert stream.update([]).probabilities.shape == stream.update(np.zeros((0, 2)), []).probabilities.shape == (0, 4)
    assert stream.flush().labels.shape == (0,)
    np.testing.assert_allclose(stream.update([[np.nan, np.nan]]).probabilities[0, :3], 1 / 3, atol=0.02)
    assert stream.update([[1e6, 0.0]]).labels.shape == (1,)
    assert all(np.isfinite(value).all() for value in stream.params.values())


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ((np.zeros((2, 3)), [2.0, 3.0]), r"shape \(2, 3\), but this stream takes \(events, 2\)"),
        ((np.zeros((2, 2)), [0.5, 3.0]), "out of order: it starts at 0.5 s, and the stream is at 1 s"),
        ((np.zeros((2, 2)), [3.0, 2.0]), "must be sorted"),
        ((np.zeros((2, 2)), [2.0, np.nan]), "NaN or infinite"),
        ((np.zeros((2, 2)), [2.0]), "features has 2 rows"),
        ((np.zeros((2, 2)),), "needs each event's time"),
        (([[np.inf, 0.0]], [2.0]), "infinite or too large"),
    ],
)
def test_a_refused_batch_changes_nothing(fit, batch, message):
    stream = Stream(fit, memory=10.0)
    stream.update(CENTERS, [0.0, 0.5, 1.0])
    before = stream.to_groups()
    with pytest.raises(ValueError, match=message):
        stream.update(*batch)
    assert all(group.identical(before[name]) for name, group in stream.to_groups().items())


def test_bad_settings_are_refused(fit):
    with pytest.raises(ValueError, match="not both"):
        Stream(fit, memory=1.0, memory_events=10)
    with pytest.raises(TypeError, match=r"what neuropyro\.fit returns"):
        Stream(fit.model)
    glm = dataclasses.replace(fit, model=PoissonGLM(0.1), data={"design": np.ones((3, 1)), "counts": np.ones(3)})
    with pytest.raises(TypeError, match="PoissonGLM cannot learn on-line"):
        Stream(glm)


def check_resumes(stream, features, times, path):
    stream.update(features[:150], times[:150])
    neuropyro.save(stream, path)
    resumed = neuropyro.load(path)
    assert repr(resumed) == repr(stream)
    for ours, theirs in zip(*(fed(each, features[150:], times[150:]) for each in (stream, resumed)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_saved_stream_resumes_exactly(fit, tmp_path):
    check_resumes(Stream(fit, memory=3.0), blobs(seed=4)[0], np.arange(300) / 100, tmp_path / "stream.nc")


@pytest.mark.slow
def test_a_stream_of_the_first_format_opens():
    stream = neuropyro.load(Path(__file__).parent / "saved" / "stream-v1.nc")
    assert (stream.n_events, stream.n_pending) == (0, 2)
    assert stream.flush().labels.tolist() == [0, 0]


@pytest.mark.slow
def test_bursts_are_labelled_after_a_bounded_delay_in_constant_memory(cells, tmp_path):
    times, features, truth, _ = simulate(1, 30.0)
    stream, sizes, labels = Stream(cells, memory=20.0), set(), []
    for now in np.arange(0.1, 31, 0.1):
        batch = (times > now - 0.1) & (times <= now)
        labels.append(stream.update(features[batch], times[batch], until=now).labels)
        assert stream.n_events >= np.sum(times <= now - 0.05)
        assert stream.n_pending <= 16
        sizes.add(sum(leaf.size for leaf in jax.tree.leaves(stream._state.learner)))
    assert len(sizes) == 1
    assert label_errors(np.concatenate(labels), truth) < 0.03
    features[40] = 100.0  # far outside the outliers' box
    check_resumes(Stream(cells), features, times, tmp_path / "stream.nc")
    assert label_errors(fed(Stream(cells), features, times).labels, truth) < 0.03


@pytest.mark.long
def test_a_hierarchical_sorter_streams():
    features, truth = blobs(n_events=900)
    first = neuropyro.fit(HierarchicalSorter(3).starting_from(truth[:300]), {"features": features[:300]}, **QUIET)
    assert label_errors(fed(Stream(first, memory_events=300), features).labels, truth) < 0.01
