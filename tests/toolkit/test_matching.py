"""The parts of `sort` between detection and the fit of the model, which compile nothing."""

import numpy as np
import pytest
from scipy import signal, special

from neuropyro.models.sorting.templates.drift import wander
from neuropyro.sorting import curation, modes
from neuropyro.sorting.amplitudes import AmplitudeLaw, fit_law
from neuropyro.sorting.dictionary import Dictionary
from neuropyro.sorting.matching import Match
from neuropyro.sorting.templates import Frame, Members, Template, best_lag, estimate
from neuropyro.sorting.whitening import whitened, whitening_filter

RATE = 15_000.0
FRAME = Frame(RATE, np.zeros(1), 100.0)
GAINS = np.array([[1.0, 0.6, 0.2], [0.5, 1.0, 0.4], [0.75, 0.8, 0.35]])  # the last is like the others' sum


def wave(lags, gains, size):
    def course(lags):
        return 0.3 * np.exp(-0.5 * ((lags - 8) / 4) ** 2) - np.exp(-0.5 * (lags / 2) ** 2)

    return size * course(lags)[..., None] * gains / np.linalg.norm(course(FRAME.offsets)) / np.linalg.norm(gains)


def known(gains, size, spread=0.05, rate=20.0):
    law, one = AmplitudeLaw(size, rate, spread, rate, 1.0, spread, 0.005, 0.0), np.ones(1)
    return Template(Members(one, one, one), FRAME, wave(FRAME.offsets, gains, size)[None], law, one, 0.0, 111.0)


def recorded(rng, length, spikes):
    trace = rng.normal(size=(length, 3))
    for time, gains, size in spikes:
        samples = round(time) + FRAME.offsets
        trace[samples] += wave(samples - time, gains, size)
    return trace.astype(np.float32)


def is_of(match, template):
    return (match.spikes["template"] == template) & (match.spikes["presence"] > 0.5)


def train(rng, rate, duration=100.0):
    times = np.cumsum(3e-3 + rng.exponential(1 / rate, round(2 * rate * duration)))
    return times[times < duration]


def learnt(rng, times, gains, sizes, lag=0.0):
    waveforms = np.reshape(sizes, (-1, 1, 1)) * wave(FRAME.offsets - lag, gains, 1.0)
    waveforms = waveforms + rng.normal(size=(len(times), *waveforms.shape[1:]))
    return estimate(Members(waveforms.astype(np.float32), times, np.ones(len(times))), FRAME)


def test_coincident_spikes_are_both_found_between_samples():
    rng = np.random.default_rng(0)
    first = 300.0 * np.arange(1, 101) + rng.random(100)
    second = first + rng.uniform(-8, 8, 100)
    trace = recorded(rng, 30_500, [(t, GAINS[0], 40) for t in first] + [(t, GAINS[1], 30) for t in second])
    match = Match(Dictionary([known(gains, size) for gains, size in zip(GAINS, (40, 30, 55), strict=True)], 0), trace)
    for template, truth in enumerate((first, second)):
        found = match.spikes["time"][is_of(match, template)]
        assert np.mean(np.abs(truth[:, None] - found).min(axis=1) < 0.5) > 0.95
    assert np.sum(is_of(match, 2)) <= 3
    assert match.residual.var() < 1.01


def test_the_odds_of_a_spike_match_quadrature_over_time_and_amplitude():
    trace = recorded(np.random.default_rng(1), 600, [(300.3, GAINS[0], 5.5)])
    match = Match(Dictionary([known(GAINS[0], 6.0, spread=0.1)], 0), trace)
    times, amplitudes = np.arange(290, 310, 0.05), np.arange(0.4, 1.6, 0.005)[:, None]
    products = np.einsum("tsc,sc->t", wave(np.arange(600) - times[:, None], GAINS[0], 6.0), trace)
    prior = np.exp(-0.5 * ((amplitudes - 1) / 0.1) ** 2) / (0.1 * np.sqrt(2 * np.pi)) * 0.005 * 20 / RATE * 0.05
    exact = special.logsumexp(amplitudes * products - 18 * amplitudes**2, b=prior)
    assert special.logit(match.spikes["presence"].max()) == pytest.approx(exact, abs=0.3)  # Laplace's error


def test_a_neuron_cannot_fire_twice_at_once_but_can_burst():
    spikes = [(300, GAINS[0], 30), (306, GAINS[0], 30), (900, GAINS[0], 30), (932, GAINS[0], 18), (970, GAINS[0], 15)]
    match = Match(Dictionary([known(GAINS[0], 30)], 0), recorded(np.random.default_rng(0), 1500, spikes))
    times = match.spikes["time"][is_of(match, 0)]
    assert np.sum(times < 600) == 1
    np.testing.assert_allclose(times[times > 600], [900, 932, 970], atol=0.5)


def test_the_amplitude_law_parts_a_bursting_neuron_from_the_crowd():
    rng = np.random.default_rng(0)
    starts = np.arange(1000) * 0.1
    times = np.r_[starts, starts[::2] + 5e-3, rng.uniform(0, 100, 2000)]
    amplitudes = np.r_[rng.normal(1, 0.05, 1000), rng.normal(0.7, 0.05, 500), 0.35 * rng.random(2000) ** (-1 / 3)]
    order = np.argsort(times)
    law, scale, own = fit_law(2 * amplitudes[order], times[order], np.ones(3500), 50.0, 100.0)
    np.testing.assert_allclose([scale, law.burst_mean, law.crowd, own.sum()], [2, 0.7, 20, 1500], rtol=0.06)
    assert law.spread == pytest.approx(0.05, abs=0.01)
    assert np.mean((own > 0.5) == (order < 1500)) > 0.93  # the laws overlap


def test_drift_is_followed_and_not_invented():
    rng = np.random.default_rng(0)
    times, knots = np.sort(rng.uniform(0, 120, 1200)), np.arange(2.0, 120, 4)
    noise, axis = rng.normal(size=(1200, 200)).astype(np.float32), np.eye(200, dtype=np.float32)[3]
    assert not wander(noise, np.ones(1200), times, knots).any()
    path = wander(noise + 5 * np.sin(times / 19)[:, None] * axis, np.ones(1200), times, knots)
    assert np.linalg.norm(path - 5 * np.sin(knots / 19)[:, None] * axis, axis=1).mean() < 1


def test_clusters_are_cut_at_valleys_alone():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(3400, 6))
    points[:2000, 0] += 6 * rng.gamma(1.5, size=2000)  # long and skewed
    points[2000:3350, 1] += 7
    points[3350:, 2] += 12  # rare
    parts = sorted(modes.partition(points, rng), key=len)
    np.testing.assert_allclose([len(part) for part in parts], [50, 1350, 2000], atol=10)
    assert [len(modes.resized(points, parts, count)) for count in (1, 2, 5)] == [1, 2, 5]


def test_duplicates_merge_and_different_neurons_do_not():
    rng = np.random.default_rng(0)
    times = train(rng, 8)
    first, late = learnt(rng, times[::2], GAINS[0], 20), learnt(rng, times[1::2] - 3.4 / RATE, GAINS[0], 20, lag=3.4)
    assert best_lag(first.shape, late.shape, 20)[0] == pytest.approx(-3.4, abs=0.1)
    found = curation.merged([first, late, learnt(rng, train(rng, 4), GAINS[2], 20)])
    assert len(found) == 2
    np.testing.assert_allclose(np.diff(max(found, key=lambda t: t.count).members.times), np.diff(times), atol=1e-5)


def test_a_template_of_overlaps_is_dropped():
    rng = np.random.default_rng(0)
    ones, others = learnt(rng, train(rng, 5), GAINS[0], 30), learnt(rng, train(rng, 5), GAINS[1], 30)
    sums = ones.members.waveforms[:20] + wave(FRAME.offsets - rng.uniform(2, 4, (20, 1)), GAINS[1], 30)
    overlaps = estimate(Members(sums.astype(np.float32), np.arange(20.0), np.ones(20)), FRAME)
    rare = learnt(rng, np.arange(20.0), np.array([0.1, 0.2, 1.0]), 30)
    assert set(curation.pruned([ones, others, overlaps, rare])) == {ones, others, rare}


def test_whitening_undoes_correlation_over_time_and_channels():
    white = np.random.default_rng(0).normal(size=(150_000, 3))
    noise = signal.lfilter([1.0], [1.0, -0.7], white @ [[1, 0.8, 0], [0, 0.6, 0.5], [0, 0, 0.9]], axis=0)
    noise = (noise / noise.std(axis=0)).astype(np.float32)
    result = whitened(noise, whitening_filter(noise, np.ones(len(noise), bool), RATE, (300, 6000)))
    frequencies, spectra = signal.csd(result[:, :, None], result[:, None], RATE, nperseg=64, axis=0, detrend=False)
    inside = spectra[(frequencies > 500) & (frequencies < 5500)] * RATE / 2
    assert np.abs(inside - np.eye(3)).max() < 0.1
