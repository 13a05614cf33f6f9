"""`decode`: its kernels against brute force, its calibration on simulations, and its gains on real recordings."""

import functools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import signal

import neuropyro
from experiments import decoding_behaviour
from neuropyro.data.preparation import prepare
from neuropyro.inference.forward_backward import grid_walk
from neuropyro.inference.numerics.runtime import compiled, float64
from neuropyro.models import GLM, Coupling, Filter, History, Linear, PoissonGLM, Tuning
from neuropyro.results.fit import Fit
from neuropyro.workflow.decoding.encoding import Encoding
from neuropyro.workflow.decoding.grid import Grid

DT, BINS, NEURONS = 0.05, 6000, 8
PREFERRED = np.arange(NEURONS) * 2 * np.pi / NEURONS
HEADING = GLM({"heading": Tuning(2 * np.pi, points=16)}, dt=DT)


def smooth_noise(rng, shape, memory):
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=shape), axis=0)


def session(seed, wobble=0.0, bins=BINS):
    """The cells follow the head, but for a slow `wobble` that they share."""
    rng = np.random.default_rng(seed)
    heading = np.cumsum(0.12 * smooth_noise(rng, bins, 0.9)) % (2 * np.pi)
    felt = heading + wobble * smooth_noise(rng, bins, 0.9)
    return {"heading": heading, "response": rng.poisson(DT * 4 * np.exp(1.5 * np.cos(felt[:, None] - PREFERRED))) * 1.0}


def turn(angles):
    return np.abs(np.angle(np.exp(1j * angles)))


def as_fit(model, data, params):
    """Known sites, with no time spent on fitting."""
    model, data = prepare(model, data)
    return Fit(model, data, params, {}, 0.0, np.zeros(1), "converged", "map", pd.DataFrame())


def assert_covers(decoded, truth):
    """Within four errors, by batch means. The fitted data set the correction, and add as much again.

    Regions are widened on purpose, by the error of that correction, which is about a point of coverage.
    """
    for level in (0.5, 0.9):
        batches = decoded.contains(truth, level).reshape(20, -1).mean(axis=1)
        assert batches.mean() == pytest.approx(level + 0.01, abs=4 * np.sqrt(2 / 19) * batches.std())


@functools.cache
def fitted(wobble=0.0):
    return neuropyro.fit(HEADING, session(0, wobble), progress=False)


@pytest.fixture(scope="module")
def new():
    return session(1)


@pytest.fixture(scope="module")
def decoded(new):
    return neuropyro.decode(fitted(), {"response": new["response"]}, "heading")


@pytest.mark.parametrize("axes", [1, 2])
def test_a_walks_marginals_are_those_of_its_dense_matrix_across_stretches_and_trials(axes):
    rng, length = np.random.default_rng(0), grid_walk._STRETCH + 9
    occupancy, switches = rng.dirichlet(np.ones(2 * 3**axes)).reshape(2, -1), rng.dirichlet(np.ones(2), 2)
    shifts = tuple(rng.uniform(size=(axes, 2, 3, 3)))
    walk = grid_walk.GridWalk.balanced(occupancy, switches, shifts, 0.01)
    moves = np.stack([functools.reduce(np.kron, [shift[mode] for shift in shifts]) for mode in range(2)])
    matrix = np.einsum("vi,vw,wij,wj->viwj", walk.leave, switches, moves, walk.enter).reshape(occupancy.size, -1)
    matrix, start = 0.99 * matrix + 0.01 * occupancy.ravel(), occupancy.ravel()
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    np.testing.assert_allclose(start @ matrix, start)

    logs, starts = 4 * rng.normal(size=(length, 3**axes)), np.isin(np.arange(length), [0, 7, 8])
    weights, forward, backward = np.tile(np.exp(logs / 2), 2), [start], [np.ones(len(start))]
    for step, later in zip(range(length), range(length - 1, -1, -1), strict=True):
        joint = (start if starts[step] else forward[-1] @ matrix) * weights[step]
        after = np.ones(len(start)) if starts[later] else matrix @ (weights[later] * backward[-1])
        forward.append(joint / joint.sum())
        backward.append(after / after.sum())
    expected = (np.array(forward[1:]) * backward[-2::-1]).reshape(length, 2, -1).sum(axis=1)
    with float64():
        found = walk.marginals(logs, starts, 0.5)
    np.testing.assert_allclose(found, expected / expected.sum(axis=1, keepdims=True), rtol=1e-9)


@pytest.mark.parametrize(
    "family",
    [
        "bernoulli",
        *(pytest.param(f, marks=pytest.mark.slow) for f in ("poisson", "negative-binomial", "com-poisson", "normal")),
    ],
)
def test_the_likelihood_of_each_cell_is_the_models_own(family):
    rng, grid = np.random.default_rng(0), Grid(np.linspace(-1, 1, 5)[None], np.array([False]))
    terms = {"x": Tuning(points=4, by="side"), "slope": Linear(of="x"), "light": Linear()}
    model = GLM(terms | {"history": History(2), "coupling": Coupling(1)}, family, dt=0.1)
    data = {"x": rng.uniform(-1, 1, 12), "side": np.arange(12) % 2, "light": rng.normal(size=12)}
    data["response"] = np.where(rng.random((12, 3)) < 0.1, np.nan, rng.integers(2, size=(12, 3)))
    with float64():
        model, data = prepare(model, data)
        point = {name: rng.normal(size=(3, *term.shape)) for name, term in model.terms.items()}
        point |= {"intercept": rng.normal(size=3), "dispersion": rng.uniform(0.5, 1.5, 3)}
        encoding = Encoding.of(model, point, data, "x", ())
        found = encoding.log_likelihood(grid, data, encoding.rest(data), np.arange(12) // 2, 6)
        law = compiled()(lambda data: model.law(point, data).log_prob(data["response"]))
        each = [np.asarray(law(data | {"x": np.full(12, x)})).reshape(6, -1).sum(axis=1) for x in grid.centres[0]]
    np.testing.assert_allclose(found - found[:, :1], np.transpose(each - each[0]), atol=5e-3)


def test_independent_cells_need_little_correction_and_are_covered(decoded, new):
    assert decoded.mean.shape == (BINS,)
    assert turn(decoded.mean - new["heading"]).mean() == pytest.approx(decoded.held_out["error"], rel=0.15)
    assert decoded.held_out["error"] < 0.2 * decoded.held_out["error_without_spikes"]
    assert decoded.held_out["power"] > 0.7
    assert_covers(decoded, new["heading"])


def test_an_error_that_the_cells_share_is_learnt():
    new = session(1, wobble=0.5)
    assert_covers(neuropyro.decode(fitted(0.5), new, "heading"), new["heading"])
    assert neuropyro.decode(fitted(), new, "heading").contains(new["heading"], 0.9).mean() < 0.75


def test_the_density_is_normalised_and_regions_hold_their_level(decoded):
    some, angles = decoded[::600], np.linspace(0, 2 * np.pi, 1280, endpoint=False) + 1e-3
    chances = np.exp([some.log_prob(angle) for angle in angles]) * 2 * np.pi / len(angles)
    np.testing.assert_allclose(chances.sum(axis=0), 1)
    np.testing.assert_allclose(turn(np.angle(np.exp(1j * angles) @ chances) - some.mean), 0, atol=5e-3)
    inside = np.array([some.contains(angle, 0.6) for angle in angles])
    np.testing.assert_allclose(np.sum(chances * inside, axis=0), 0.6, atol=2 * chances.max())
    np.testing.assert_allclose(some.log_prob(some.mean - 2 * np.pi), some.log_prob(some.mean))
    assert some.contains(some.mode, 0.01).all()
    assert np.isnan(some.log_prob(np.nan)).all()
    assert not some.contains(np.nan).any()


@pytest.mark.parametrize("truth", [np.full(BINS, np.nan), np.zeros(3), "unknown"])
def test_the_truth_is_never_read(decoded, new, truth):
    again = neuropyro.decode(fitted(), new | {"heading": truth}, "heading")
    np.testing.assert_array_equal(again.mean, decoded.mean)


def test_trials_and_gaps_in_a_clock_are_decoded_apart(new):
    counts, trial = new["response"][:301], np.repeat([5, 2, 5], [200, 1, 100])
    parts = [neuropyro.decode(fitted(), {"response": own}, "heading").mean for own in np.split(counts, [200, 201])]
    times = DT * np.arange(301) + np.repeat([0, 1, 2], [200, 1, 100])
    clocked = neuropyro.decode(fitted(), {"response": pd.DataFrame(counts, pd.Index(times, name="time"))}, "heading")
    for found in (neuropyro.decode(fitted(), {"response": counts, "trial": trial}, "heading"), clocked):
        np.testing.assert_allclose(found.mean, np.concatenate(parts))
    np.testing.assert_array_equal(clocked.times, times)
    truth = pd.Series(new["heading"][:301], pd.Index(times, name="time"))
    np.testing.assert_array_equal(clocked.log_prob(truth[::-1]), clocked.log_prob(truth.to_numpy()))


def test_missing_bins_are_bridged_and_silence_is_finite(decoded, new):
    counts = new["response"].copy()
    counts[100:104], counts[1000:1400], counts[2000:3000], counts[4000, 0] = np.nan, np.nan, 0, 500
    found = neuropyro.decode(fitted(), {"response": counts}, "heading")
    assert np.isfinite(found.log_prob(new["heading"])).all()
    assert turn(found.mean - decoded.mean)[100:104].max() < 0.5
    assert found[1200:1201].probabilities.max() < 3 / found.cells.points
    np.testing.assert_allclose(found.mean[5000:], decoded.mean[5000:], atol=1e-6)


def test_a_faster_replay_is_followed_at_its_speed():
    replay = {name: rows[::6] for name, rows in session(2).items()}
    slow, fast = (neuropyro.decode(fitted(), replay, "heading", speed=speed) for speed in (1, 6))
    assert fast.log_prob(replay["heading"]).mean() > slow.log_prob(replay["heading"]).mean() + 0.1


def test_bins_that_were_held_out_of_the_fit_teach_it_nothing():
    data, is_held = dict(fitted().data), np.arange(BINS) // 500 % 2 == 1
    data["response"] = np.where(is_held[:, None], np.nan, data["response"])
    fits = [as_fit(HEADING, data | {"heading": np.where(is_held, x, data["heading"])}, fitted().params) for x in (1, 4)]
    first, second = (neuropyro.decode(fit, session(1, bins=200), "heading").mean for fit in fits)
    np.testing.assert_allclose(first, second)


def test_saving_plotting_and_reporting(decoded, new, tmp_path):
    neuropyro.save(decoded, tmp_path / "decoded.nc")
    neuropyro.save(fitted(), tmp_path / "fit.nc")
    again = neuropyro.decode(neuropyro.load(tmp_path / "fit.nc"), new, "heading")
    for found in (neuropyro.load(tmp_path / "decoded.nc"), again):
        np.testing.assert_allclose(found.log_prob(new["heading"]), decoded.log_prob(new["heading"]))
        assert repr(found) == repr(decoded)
    axes = neuropyro.plot(decoded[:100]).axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), np.c_[decoded.times, decoded.mean][:100])
    plt.close("all")
    assert "heading was decoded in 6,000 bins" in neuropyro.report(decoded, tmp_path / "page.html").read_text()


def test_a_file_of_version_1_opens():
    found = neuropyro.load(Path(__file__).parent / "saved" / "decoded-v1.nc")
    assert (found.name, found.mean.shape, found.probabilities.shape) == ("heading", (20,), (20, 64))
    assert found.contains(session(1)["heading"][:20], 0.99).all()


def test_bad_input_is_named(decoded, new):
    counts = new["response"]
    for data, name, message in [
        (new, "haeding", "names 'haeding', but the terms are: heading"),
        ({"response": counts[:, :5]}, "heading", r"shape \(6000, 5\), but the fit had 8 neurons"),
        ({"counts": counts}, "heading", "must have a 'response' to decode, but has only: counts"),
        ({"response": counts / 3}, "heading", "whole numbers of spikes"),
        ({"response": counts[:0]}, "heading", r"response must have shape"),
        ({"response": pd.DataFrame(counts, pd.Index(np.arange(BINS) / 100, name="time"))}, "heading", "dt is 0.05 s"),
    ]:
        with pytest.raises(ValueError, match=message):
            neuropyro.decode(fitted(), data, name)
    with pytest.raises(ValueError, match=r"must have shape \(6000,\)"):
        decoded.log_prob(np.zeros(5))
    with pytest.raises(ValueError, match="level must be above 0 and below 1"):
        decoded.contains(0.0, 90)

    terms = {"sound": Filter(3), "history": History(2), "side": Linear(levels=(0, 1)), "hand": Linear(), "x": Linear()}
    data = {"sound": counts[:20, 0], "side": np.arange(20) % 2, "hand": counts[:20, :3], "x": counts[:20, 1]}
    with float64():
        fit = as_fit(GLM(terms, dt=DT), data | {"response": counts[:20]}, {})
    for name, message in zip(terms, ["filters", "no covariate", "categories", "two columns", "too few"], strict=True):
        with pytest.raises(ValueError, match=message):
            neuropyro.decode(fit, fit.data, name)
    fit.model = PoissonGLM(DT)
    with pytest.raises(TypeError, match="this is of PoissonGLM"):
        neuropyro.decode(fit, data, "x")


def test_neurons_are_matched_by_name(decoded, new):
    names = list("abcdefgh")
    fit = as_fit(HEADING, fitted().data, fitted().params)
    fit.labels.axes["neuron"] = names
    counts = pd.DataFrame(new["response"], columns=names)
    np.testing.assert_allclose(neuropyro.decode(fit, {"response": counts[names[::-1]]}, "heading").mean, decoded.mean)
    with pytest.raises(ValueError, match="lack 'a' and also have 'z'"):
        neuropyro.decode(fit, {"response": counts.rename(columns={"a": "z"})}, "heading")


@pytest.mark.slow
def test_a_velocity_is_decoded_from_a_posterior_with_or_without_another_covariate():
    def reaches(seed):
        rng = np.random.default_rng(seed)
        velocity, light = smooth_noise(rng, (3000, 2), 0.9), smooth_noise(rng, 3000, 0.9)
        signals = velocity @ [np.cos(PREFERRED), np.sin(PREFERRED)] + np.outer(5 + light, np.cos(PREFERRED))
        return {"velocity": velocity, "light": 5 + light, "response": signals + 2 * rng.normal(size=signals.shape)}

    model, new = GLM({"velocity": Linear(), "light": Linear()}, "normal", dispersion=2.0), reaches(1)
    posterior = neuropyro.sample(model, reaches(0), draws=400, warmup=200, chains=2, progress=False)
    known = neuropyro.decode(posterior, new, "velocity", points=16)
    unknown = neuropyro.decode(posterior, {"response": new["response"]}, "velocity", points=16)
    # The Kalman smoother's variance, for a memory a and an observation's precision h, is q / √(b² − 4a²).
    a, h = 0.9, NEURONS / 2 / 4
    best = (1 - a**2) / np.sqrt((1 + a**2 + h * (1 - a**2)) ** 2 - 4 * a**2)
    assert np.mean((known.mean - new["velocity"]) ** 2) == pytest.approx(best, rel=0.15)
    assert (known.averaged_over, unknown.averaged_over) == ((), ("light",))
    assert unknown.log_prob(new["velocity"]).mean() < known.log_prob(new["velocity"]).mean()
    for found in (known, unknown):
        assert_covers(found, new["velocity"])
    far = [known[:1].log_prob([x, 0.0])[0] for x in (10, 100)]
    assert -np.inf < far[1] < far[0]


@pytest.mark.slow
def test_curves_that_fit_only_noise_are_not_believed():
    """In the bins that made them, so many loose curves would seem to decode well."""
    rng = np.random.default_rng(0)
    data = {"x": smooth_noise(rng, 400, 0.9), "response": rng.normal(size=(400, 60))}
    model = GLM({"x": Tuning(points=16, prior=dist.Normal(0.0, 3.0))}, "normal", dispersion=1.0)
    found = neuropyro.decode(neuropyro.fit(model, data, progress=False), data, "x").held_out
    assert found["error"] > 0.85 * found["error_without_spikes"]


@pytest.mark.parametrize(
    ("recording", "task", "most"),
    [
        pytest.param("head-direction", "heading, first half", 17.5, marks=pytest.mark.slow),
        pytest.param("linear-track", "position, even minutes", 32, marks=pytest.mark.long),
        pytest.param("m1-stevenson", "velocity", np.inf, marks=pytest.mark.long),
    ],
)
def test_recordings_are_decoded_better_than_by_the_best_window_and_are_covered(dataset, recording, task, most):
    dataset(recording)
    found = decoding_behaviour.compared(decoding_behaviour.TASKS[task]())
    assert found["error"] < min(most, found["window_error"])
    assert found["log_density"] > found["window_log_density"]
    assert 0.85 < found["covers_90"] < 0.95


def test_recordings_come_binned_with_their_behaviour(dataset):
    fine, coarse = (dataset("head-direction").binned(dt) for dt in (0.01, 0.05))
    assert (fine["response"].shape, fine["response"].sum(), fine["trial"].max()) == ((212_078, 19), 169_119, 112)
    np.testing.assert_array_equal(coarse["response"][1], fine["response"][5:10].sum(axis=0))
    assert coarse["heading"][1] == fine["heading"][7]
    run = dataset("linear-track").binned(0.05)
    assert (run["response"].shape, run["position"].shape) == ((18_800, 31), (18_800, 2))
    with pytest.raises(ValueError, match="must be a multiple"):
        dataset("head-direction").binned(0.025)


@pytest.mark.slow
def test_one_neuron_with_history_is_decoded_from_a_fit_by_maximum_likelihood():
    old, new = ({"x": np.cos(own["heading"]), "response": own["response"][:, 0]} for own in map(session, (0, 1)))
    model = GLM({"x": Linear(), "history": History(3)}, "negative-binomial", dt=DT)
    found = neuropyro.decode(neuropyro.fit(model, old, method="ml", progress=False), new, "x")
    assert np.corrcoef(found.mean, new["x"])[0, 1] > 0.7
