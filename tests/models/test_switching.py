"""`SwitchingGLM`: its sums over paths against enumeration, and its verbs on simulations and on mice."""

import itertools
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import neuropyro
from experiments.switching_mice import bits_a_choice, choices
from neuropyro import NeuropyroWarning, contract
from neuropyro.inference import Chain
from neuropyro.models import Coupling, Filter, History, Horseshoe, Linear, SwitchingGLM, Tuning
from neuropyro.models.states.switching.gibbs import SwitchingKernel, guide_of

QUIET = {"progress": False}
MOVES = np.array([[0.9, 0.1], [0.2, 0.8]])
SYMBOLS = SwitchingGLM(2, family="bernoulli", intercept=special.logit([0.2, 0.7]), transition=MOVES, initial=[0.5, 0.5])
STICKY = 0.02 + 0.94 * np.eye(3)
LOG_RATES = np.log(10) + np.random.default_rng(0).normal(0, 0.7, (3, 12))
TRIALS = np.repeat(np.arange(6), [1, 700, 300, 499, 200, 300])


def inferred(model, data):
    model = model.resolve(data := model.check(data))
    return model.inferred({}, data)


def matching(probabilities, truth):
    """The fitted state that stands for each true one."""
    return np.array([probabilities[truth == state].sum(axis=0).argmax() for state in range(truth.max() + 1)])


def test_trials_of_unequal_length_start_afresh_and_a_gap_keeps_its_place(x64):
    def log_likelihood(response, trial):
        return float(inferred(SYMBOLS, {"response": np.array(response), "trial": np.array(trial)}).log_terms().sum())

    assert log_likelihood([0.0, 0, 1], [0, 0, 1]) == pytest.approx(-1.8202, abs=1e-4)
    assert log_likelihood([0.0, 0, 1], [0, 0, 0]) == pytest.approx(-2.2368, abs=1e-4)
    assert log_likelihood([0, np.nan, 1], [0, 0, 0]) == pytest.approx(-1.6425, abs=1e-4)


@pytest.mark.parametrize("spread", [1.0, pytest.param(400.0, marks=pytest.mark.slow)])
def test_a_chain_of_trials_is_the_product_of_its_trials(spread, x64):
    """It is long enough for scaled arithmetic, which the wider spread and the exact zeros rule out."""
    rng, lengths = np.random.default_rng(0), [1, 1500, 2, 1000]
    moves = rng.dirichlet(np.ones(3), 3) if spread == 1 else 0.8 * np.eye(3) + 0.2 * np.roll(np.eye(3), 1, axis=1)
    initial, table = rng.dirichlet(np.ones(3)), spread * rng.normal(size=(sum(lengths), 3))
    with np.errstate(divide="ignore"):
        logs = np.log(moves)
    total, states = 0.0, []
    for part in np.split(table, np.cumsum(lengths)[:-1]):
        forward, backward = [np.log(initial) + part[0]], [np.zeros(3)]
        for row, later in zip(part[1:], part[:0:-1], strict=True):
            forward.append(row + special.logsumexp(forward[-1][:, None] + logs, axis=0))
            backward.append(special.logsumexp(logs + later + backward[-1], axis=1))
        total += special.logsumexp(forward[-1])
        states.append(special.softmax(np.add(forward, backward[::-1]), axis=1))
    found = Chain.hidden_markov(np.log(initial), logs, table, trial=np.repeat(np.arange(4), lengths)).smooth()
    np.testing.assert_allclose(found.log_evidence, total, rtol=1e-12)
    np.testing.assert_allclose(found.steps, np.vstack(states)[:-1], atol=1e-8)
    np.testing.assert_allclose(found.transition.moves[-1], sum(own[0] for own in states[1:]), atol=1e-8)
    np.testing.assert_allclose(found.transition.moves[:-1].sum(0), sum(own[1:].sum(0) for own in states), rtol=1e-8)


def test_a_neuron_that_is_missing_leaves_the_others_to_tell_the_state(x64):
    counts, fields = np.array([9.0, 8, 7, 9]), {"transition": MOVES, "initial": [0.5, 0.5]}
    both = SwitchingGLM(2, intercept=np.log([[1.0, 1.0], [8.0, 8.0]]), **fields)
    found = np.asarray(inferred(both, {"response": np.column_stack([counts, np.full(4, np.nan)])}).probabilities())
    paths = np.array(list(itertools.product(range(2), repeat=4)))
    weights = MOVES[paths[:, :-1], paths[:, 1:]].prod(1) * stats.poisson.pmf(counts, np.array([1, 8])[paths]).prod(1)
    np.testing.assert_allclose(found[:, 1], weights @ paths / weights.sum())
    assert found[:, 1].min() > 0.99


def test_alignment_moves_every_site_with_the_states():
    rng, model = np.random.default_rng(0), SwitchingGLM(3, {"x": Linear()})
    data = model.check({"x": rng.normal(size=(60, 6)), "response": rng.poisson(2, (60, 2))})
    path, moves = np.repeat([0, 1, 2], [30, 20, 10]), rng.dirichlet(np.ones(3), 3)
    truth = {"intercept": rng.normal(size=(3, 2)), "x": rng.normal(size=(3, 2, 6)), "x_scale": rng.random((3, 2))}
    truth["initial"] = moves[0]
    orders = np.array(list(itertools.permutations(range(3))))[::-1]
    draws = {name: value[orders] for name, value in truth.items()} | {"state": np.argsort(orders, axis=1)[:, path]}
    draws["transition"] = np.array([moves[np.ix_(order, order)] for order in orders])
    aligned = model.resolve(data).align(draws, data)
    for name, value in (truth | {"state": path, "transition": moves}).items():
        np.testing.assert_array_equal(aligned[name], np.broadcast_to(value, aligned[name].shape))

    told_apart = model.with_priors(intercept=dist.Normal(np.arange(3.0)[:, None])).resolve(data)
    assert told_apart.align(draws, data) is draws


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"n_states": 0}, "n_states must be at least 1"),
        ({"transition": MOVES}, "transition needs n_states"),
        ({"n_states": 3, "transition": MOVES}, r"transition has shape \(2, 2\), which does not fit"),
        ({"n_states": 2, "initial": [0.5, 0.6]}, "initial must be non-negative and sum to 1"),
        ({"terms": {"state": Linear()}}, "cannot be named 'state'"),
        ({"n_states": 2, "intercept": np.zeros(3)}, r"intercept has shape \(3,\), which does not fit the shape \(2,\)"),
    ],
)
def test_bad_fields_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        neuropyro.fit(SwitchingGLM(**fields), {"response": np.ones(5)})


@pytest.fixture(scope="module")
def population():
    """It has a trial of one bin, a silent neuron, scattered NaN, and a stretch with nothing observed."""
    rng, state = np.random.default_rng(1), [0]
    for _ in TRIALS[1:]:
        state.append(rng.choice(3, p=STICKY[state[-1]]))
    counts = 1.0 * rng.poisson(0.05 * np.exp(LOG_RATES[state]))
    counts[:, 0], counts[100:130], counts[rng.random(counts.shape) < 0.1] = 0, np.nan, np.nan
    data = {"response": counts, "trial": TRIALS}
    return neuropyro.fit(SwitchingGLM(dt=0.05), data, **QUIET), data, np.array(state)


@pytest.mark.slow
def test_fit_recovers_the_number_of_states_and_their_rates(population):
    fit, data, state = population
    order, errors = matching(fit.latents["state"], state), fit.stderr()
    assert fit.model.n_states == 3
    assert fit.converged
    assert np.all(np.diff(fit.objective) > -1e-8)
    assert np.all(np.diff(fit.latents["state"].mean(axis=0)) < 0)
    assert np.mean(fit.latents["state"].argmax(axis=1) == order[state]) > 0.9
    assert np.abs((fit.params["intercept"][order] - LOG_RATES) / errors["intercept"][order])[:, 1:].max() < 4
    square = np.ix_(order, order)
    assert np.abs((fit.params["transition"][square] - STICKY) / errors["transition"][square]).max() < 4
    assert neuropyro.score(fit, data) == pytest.approx(fit.log_likelihood, rel=1e-10)


@pytest.mark.long
def test_predict_fills_in_a_neuron_from_the_others(population, x64):
    fit, data, state = population
    hidden = data["response"].copy()
    hidden[:, 9] = np.nan  # a neuron whose rates differ by far more than their errors
    found, rate = neuropyro.predict(fit, data | {"response": hidden}), np.exp(LOG_RATES[state])
    truth = SwitchingGLM(3, dt=0.05, intercept=LOG_RATES, transition=STICKY, initial=np.ones(3) / 3)
    best = inferred(truth, data | {"response": np.where(np.arange(12) == 0, np.nan, hidden)}).rate()[:, 9]
    assert np.corrcoef(found["rate"][:, 9], best)[0, 1] > 0.99
    # Over all the neurons, since the bins of one rest on only three estimates.
    assert np.mean(((found["lower"] < rate) & (rate < found["upper"]))[:, 1:]) > 0.9
    assert found["upper"][:, 0].max() < 0.3  # hertz, for the neuron that was silent for 100 s
    assert found["state"].dims == ("sample", "bin")


@pytest.mark.long
def test_sample_agrees_with_the_fit_and_every_verb_takes_it(population, tmp_path):
    fit, data, _ = population
    posterior = neuropyro.sample(fit.model, data, warmup=50, **QUIET)
    draws, errors = posterior["posterior"], fit.stderr()
    assert draws["intercept"].dims[2:] == ("states", "neuron")
    np.testing.assert_allclose(draws["intercept"].std(("chain", "draw"))[:, 1:], errors["intercept"][:, 1:], rtol=0.2)
    shares = np.mean(draws["state"].values[..., None] == np.arange(3), axis=(0, 1))
    assert np.abs(shares - fit.latents["state"]).mean() < 0.01
    assert posterior["log_likelihood"]["response"].sizes["bin"] == np.sum(~np.isnan(data["response"]).all(axis=1))

    neuropyro.save(posterior, tmp_path / "states.nc")
    loaded = neuropyro.load(tmp_path / "states.nc")
    assert neuropyro.score(loaded, data) == pytest.approx(fit.log_likelihood, abs=40)
    replicates = neuropyro.posterior_predictive(loaded, draws=5)["posterior_predictive"]["response"]
    assert float(replicates.mean()) == pytest.approx(np.nanmean(data["response"]), rel=0.02)
    neuropyro.report(loaded, tmp_path / "states.html")
    assert "SwitchingGLM" in (tmp_path / "states.html").read_text()


@pytest.mark.long
def test_too_many_states_give_a_finite_fit_that_says_so(population):
    fit, data, _ = population
    with pytest.warns(NeuropyroWarning, match="do not support 5 states"):
        larger = neuropyro.fit(SwitchingGLM(5, dt=0.05), data, **QUIET)
    assert all(np.isfinite(value).all() for value in larger.params.values())
    np.testing.assert_allclose(larger.params["transition"].sum(axis=1), 1)
    assert fit.log_likelihood - 1 < larger.log_likelihood < fit.log_likelihood + 50


@pytest.mark.long
def test_responses_with_no_states_get_one_and_a_silent_stretch_gets_its_own():
    counts = np.random.default_rng(0).poisson(0.5, (2000, 12))
    assert neuropyro.fit(SwitchingGLM(dt=0.05), {"response": counts, "trial": TRIALS}, **QUIET).model.n_states == 1
    counts[800:900] = 0
    fit = neuropyro.fit(SwitchingGLM(dt=0.05), {"response": counts, "trial": TRIALS}, **QUIET)
    np.testing.assert_allclose(fit.latents["state"].sum(axis=0), [1900, 100], atol=2)


@pytest.mark.long
def test_a_search_that_reaches_its_limit_says_so(population, monkeypatch):
    monkeypatch.setattr("neuropyro.models.states.switching.search.MOST_STATES", 2)
    with pytest.warns(neuropyro.NeuropyroWarning, match="search stopped at its limit"):
        assert neuropyro.fit(SwitchingGLM(dt=0.05), population[1], **QUIET).model.n_states == 2


@pytest.mark.long
def test_a_flat_stretch_keeps_its_noise_positive():
    response = np.r_[np.full(50, 3.7), np.random.default_rng(0).normal(8.7, 1, 50)]
    fit = neuropyro.fit(SwitchingGLM(2, family="normal"), {"response": response}, **QUIET)
    flat = fit.latents["state"][0].argmax()
    assert fit.converged
    assert np.all(np.diff(fit.objective) > -1e-8)
    assert 1e-4 < fit.params["dispersion"][flat] < 0.05
    assert fit.params["dispersion"][1 - flat] == pytest.approx(response[50:].std(), rel=0.05)


@pytest.mark.long
def test_a_state_that_is_never_left_keeps_the_row_of_its_prior():
    model = SwitchingGLM(3, {}, "normal", None, [0.0, 1.0, 2.0], 0.01, dist.Dirichlet(np.ones(3)), np.ones(3) / 3)
    data = {"response": np.array([0.0, 0, 1, 0, 1, 2])}
    moves = neuropyro.sample(model, data, warmup=10, **QUIET)["posterior"]["transition"].mean(("chain", "draw"))
    np.testing.assert_allclose(moves[::2], [[2 / 6, 3 / 6, 1 / 6], [1 / 3] * 3], atol=4 * 0.24 / np.sqrt(4000))
    np.testing.assert_allclose(neuropyro.fit(model, data, **QUIET).params["transition"].sum(axis=1), 1)


@pytest.mark.long
def test_states_that_differ_only_in_structured_terms_are_recovered_and_drawn():
    rng, lags = np.random.default_rng(0), np.arange(8)
    terms = {"sound": Filter(8), "angle": Tuning(2 * np.pi, 16), "history": History(4)}
    data = {"sound": rng.normal(size=6000), "angle": rng.uniform(0, 2 * np.pi, 6000), "trial": np.arange(6000) // 1000}
    sound = 0.3 * np.multiply.outer([[1, 1], [-1, 0.5]], np.sin(np.pi * lags / 7))
    angle = 0.5 * np.multiply.outer([[1, -1], [1, 1]], np.cos(np.arange(16) * np.pi / 8))
    history = np.multiply.outer([[-1.0, -1.0], [0.0, -0.5]], [1, 0.5, 0.2, 0])
    params = {"sound": sound, "angle": angle, "history": history, "intercept": np.full((2, 2), 3.0)}
    model = SwitchingGLM(2, terms, "negative-binomial", 0.05, dispersion=0.2)
    drawn = neuropyro.simulate(model, data, params=params | {"transition": 0.01 + 0.98 * np.eye(2)})
    data["response"] = drawn["response"]
    fit = neuropyro.fit(SwitchingGLM(None, terms, "negative-binomial", 0.05), data, **QUIET)
    order, errors = matching(fit.latents["state"], drawn["state"]), fit.stderr()
    assert fit.model.n_states == 2
    for name, truth in (params | {"dispersion": 0.2}).items():
        assert np.sqrt(np.mean(((fit.params[name][order] - truth) / errors[name][order]) ** 2)) < 2, name
    assert neuropyro.filters(fit, "sound")["mean"].dims == ("state", "neuron", "lag")
    titles = [axes.get_title() for axes in neuropyro.plot(fit).axes]
    assert all(any(title.startswith(name) for title in titles) for name in (*terms, "State probabilities"))


@pytest.mark.long
def test_sparse_pooled_and_coupling_terms_fit():
    rng = np.random.default_rng(0)
    state, x = np.arange(3000) // 100 % 2, rng.normal(size=(3000, 6))
    counts = rng.poisson(np.exp(np.where(state, 0.6, -0.6) * x[:, 0])[:, None] * np.ones(2))
    terms = {"x": Linear(prior=Horseshoe()), "z": Linear(pooled=True), "coupling": Coupling(2)}
    fit = neuropyro.fit(SwitchingGLM(2, terms), {"x": x, "z": rng.normal(size=3000), "response": counts}, **QUIET)
    truth = np.multiply.outer([[-0.6] * 2, [0.6] * 2], np.eye(6)[0])
    np.testing.assert_allclose(fit.params["x"][matching(fit.latents["state"], state)], truth, atol=0.1)


TINY = {
    "x": np.array([1.0, -1, 0.5, 0, 1]),
    "trial": np.array([0, 0, 0, 1, 1]),
    "response": np.array([1, 0, np.nan, 2, 1]),
}
NARROW = dist.Normal(0.2, 0.6)


@pytest.mark.slow
def test_the_move_with_the_states_summed_out_keeps_the_tempered_posterior(x64):
    fields = {"terms": {"x": Linear(prior=NARROW)}, "family": "normal", "intercept": NARROW}
    plain = SwitchingGLM(2, **fields, dispersion=dist.LogNormal(0.0, 0.4))
    guide = guide_of(plain.resolve(data := plain.check(TINY)), data)
    rng = np.random.default_rng(0)
    directions = jax.tree.map(lambda own: 0.15 * rng.normal(size=own.shape), guide.directions)

    class Guided(SwitchingGLM):
        def staged(self, data):
            return SwitchingKernel(self, guide._replace(directions=directions, n_leaps=3, is_whole=np.True_)).staged(
                data
            )

    assert contract.check_blocks(Guided(2, **fields, dispersion=plain.dispersion), TINY).startswith("The blocks")


@pytest.mark.long
def test_priors_that_no_kernel_can_use_are_followed():
    model = SwitchingGLM(2, {"x": Linear(prior=NARROW)}, intercept=NARROW)
    assert "from the program" in contract.check_prior(model, TINY, "intercept", dist.Uniform(0.5, 1.0))
    logistic = dist.TransformedDistribution(
        dist.Normal(np.array([3.0]), 0.05), dist.transforms.StickBreakingTransform()
    )
    fit = neuropyro.fit(model.with_priors(intercept=np.array([0.0, 1.0]), initial=logistic), TINY, **QUIET)
    assert fit.params["initial"][0] == pytest.approx(special.expit(3), abs=0.005)


@pytest.mark.long
def test_the_sampler_is_calibrated():
    model = SwitchingGLM(2, {"x": Linear()}, "bernoulli")
    data = {
        "x": np.random.default_rng(0).normal(size=60),
        "trial": np.arange(60) // 25,
        "response": np.full(60, np.nan),
    }
    assert neuropyro.calibrate(model, data, warmup=50, **QUIET).passed


@pytest.mark.long
def test_compare_prefers_the_states(population):
    fit, data, _ = population
    models = {"three": SwitchingGLM(3, dt=0.05), "plain": neuropyro.models.GLM(dt=0.05)}
    table = neuropyro.compare(models, data, chains=2, draws=600, warmup=30, **QUIET)
    assert table.index[0] == "three"
    assert table.loc["three", "elpd"] == pytest.approx(fit.log_likelihood, abs=100)


@pytest.mark.slow
def test_states_predict_the_choices_of_mice(dataset):
    dataset("mouse-choices")
    seen, held = choices()
    fit = neuropyro.fit(SwitchingGLM(3, {"x": Linear()}, "bernoulli"), seen, **QUIET)
    assert bits_a_choice(fit, held) > 0.109
    four = neuropyro.fit(SwitchingGLM(4, {"x": Linear()}, "bernoulli"), seen, **QUIET)
    assert four.log_likelihood > -24_030  # plain EM mostly stops at −24,034


def test_a_saved_fit_opens_with_its_states():
    fit = neuropyro.load(Path(__file__).parents[1] / "toolkit" / "saved" / "fit-switching-v1.nc")
    assert (type(fit.model), fit.model.n_states, list(fit.model.terms)) == (SwitchingGLM, 2, ["cue"])
    assert fit.latents["state"].shape == (200, 2)
    assert np.sign(fit.params["cue"]).tolist() == [1, -1]
