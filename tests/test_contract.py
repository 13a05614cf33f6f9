"""What every exported model must satisfy. A new model adds its rows to `CASES` and `FOREIGN_PRIORS`."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs, Predictive
from numpyro.infer.util import log_density
from scipy.special import logsumexp, softmax

import neuropyro
from neuropyro import inference, models
from neuropyro.checks import prepare
from neuropyro.inference.monte_carlo import needs_sampling
from neuropyro.inference.priors import draw_prior
from neuropyro.inference.runtime import widen
from neuropyro.inference.steps import ProgramSteps
from neuropyro.models import (
    BayesianLasso,
    BetaBinomialChain,
    BetaBinomialTree,
    BorderPotential,
    BurstSorter,
    CommonInputGLM,
    DirichletChain,
    GammaPoissonChain,
    GaussianField,
    HierarchicalGLM,
    HierarchicalSorter,
    Horseshoe,
    JitteredGLM,
    MixedSorter,
    MixtureSorter,
    PairwiseMaxEnt,
    PoissonGLM,
    PolyaMixture,
    PolyaProcess,
    RefractorySorter,
    RenewalSorter,
    SimplexSmoother,
    Smoothness,
    SparseRegression,
    SpikeAndSlab,
    StimulusDecoder,
    SynapseModel,
    TunedSorter,
    VonMisesChain,
    VonMisesMap,
    VonMisesTree,
)
from neuropyro.models.glm.base import IntegratedSteps
from tests.helpers import QUIET, assert_mean


class Case(NamedTuple):
    model: models.Model
    data: dict  # so few that the prior is a fair proposal for the posterior, and with some missing


EVENTS = {"features": np.array([[-1.0, 0.2], [1.3, 0.9], [np.nan, np.nan], [0.8, -1.1]])}
UNEVEN = dist.MultivariateNormal(np.array([[-1.0, 0.0], [1.0, 0.5]]), np.array([[1.0, 0.4], [0.4, 0.8]]))
TILTED = dist.InverseWishart(6.0, np.array([[5.0, 2.0], [2.0, 4.0]]))
SUCCESSES = {"successes": np.array([2.0, np.nan, 0.0]), "trials": np.array([3, 2, 2])}
ANGLES = {"angles": np.array([3.0, np.nan, -2.0])}
FORK = {"parents": np.array([1, -1, 1])}
SPIKES = {"times": np.array([0.0, 0.02, 0.05, 0.06]), "amplitudes": np.array([[1.5], [0.4], [np.nan], [1.0]])}
NEAR_TWO = dist.LogNormal(0.7, 0.5)
NEAR_HALF = dist.LogNormal(-0.7, 0.5)
POINTS = {
    "design": np.array([[1.0, 0.8], [0.6, 1.0], [0.0, 1.0], [-0.3, 0.2]]),
    "response": np.array([2.0, 1.0, np.nan, -1.0]),
}
READINGS = {
    "inputs": np.array([[1.0], [0.0], [0.5]]),
    "compartments": np.array([[0], [1], [1]]),
    "voltage": np.array([[1.2], [np.nan], [0.6]]),
}
BINS = {"design": POINTS["design"], "counts": np.array([3.0, 1.0, np.nan, 0.0])}
COLUMNS = {"counts": np.array([[2.0, 0.0], [np.nan, 1.0], [1.0, 1.0]])}
NEURONS = COLUMNS | {"design": np.array([[1.0], [0.0], [-0.5]])}
NARROW = dist.Normal(0.2, 0.6)
TWO_COMPARTMENTS = np.array([[0.5, 0.3], [0.1, 0.6]])
TRAINS = {"spikes": np.array([[1.0, 0.0], [0.0, np.nan], [0.0, 1.0], [1.0, 0.0]]), "polarity": np.array([1, -1])}
SHARED = {
    "spikes": np.array([[1.0], [0.0], [2.0]]),
    "polarity": np.array([[1, -1]]),
    "features": np.array([[[0.8]], [[np.nan]], [[-1.0]]]),
}
CELL_EVENTS = {"times": np.array([0.004, 0.006, 0.02]), "features": np.array([[1.0], [np.nan], [-0.5]]), "start": 0.0}
CELL_FIELDS = {"dt": 0.002, "refractory": 0.004, "center": NARROW, "outlier_rate": dist.Gamma(3.0, 0.1)}

CASES = {
    "mixture-student-full": Case(MixtureSorter(2, noise=True, center=dist.Normal(0.3, 1.0), cov=TILTED), EVENTS),
    "mixture-student-diagonal": Case(
        MixtureSorter(
            2,
            "student",
            "diagonal",
            False,
            center=UNEVEN,
            cov=dist.InverseGamma(3.0, 2.0),
            df=dist.Uniform(1, 6),
        ),
        EVENTS,
    ),
    "mixture-normal-identity": Case(
        MixtureSorter(2, "normal", "identity", False, proportion=dist.Dirichlet(np.array([1.0, 3.0]))), EVENTS
    ),
    "renewal": Case(RenewalSorter(3, isi_scale=dist.LogNormal(-3.0, 0.7)), SPIKES | {"start": -0.01}),
    "hierarchical-sorter": Case(HierarchicalSorter(2, 2, center=UNEVEN, spread=0.7, cov=TILTED, df=4.0), EVENTS),
    "refractory": Case(RefractorySorter(2, **CELL_FIELDS), CELL_EVENTS),
    "burst": Case(BurstSorter(1, 3, spread=0.7, **CELL_FIELDS), CELL_EVENTS),
    "mixed": Case(MixedSorter(("burst", "hierarchical", "simple"), 2, spread=0.7, **CELL_FIELDS), CELL_EVENTS),
    "beta-binomial": Case(BetaBinomialChain(3, a=NEAR_TWO, jump=0.2), SUCCESSES),
    "beta-binomial-tree": Case(BetaBinomialTree(2, b=NEAR_TWO), SUCCESSES | FORK),
    "dirichlet": Case(DirichletChain(2, NEAR_TWO), {"counts": np.array([[2, 0, 1], [np.nan] * 3]), "total": 3}),
    "gamma-poisson": Case(GammaPoissonChain(12, 0.6, NEAR_TWO, 3.0), {"counts": np.array([4.0, np.nan, 1.0])}),
    "simplex": Case(SimplexSmoother(2, 0.5, NEAR_TWO), {"counts": np.array([3.0, 0.0, 1.0]), "total": 4}),
    "von-mises": Case(VonMisesChain(2, NEAR_TWO, 1.5, 0.4), ANGLES),
    "von-mises-tree": Case(VonMisesTree(2, 1.5, NEAR_TWO), ANGLES | FORK),
    "map-border": Case(
        VonMisesMap(BorderPotential(NEAR_TWO, 0.2, NEAR_HALF), 1.5, np.pi), {"angles": ANGLES["angles"][None] / 2}
    ),
    "map-gaussian": Case(VonMisesMap(GaussianField(NEAR_TWO, 0.5), NEAR_TWO), ANGLES | {"positions": np.eye(3)[:, :2]}),
    "regression-horseshoe": Case(
        SparseRegression(Horseshoe(NEAR_HALF, NEAR_TWO), NEAR_TWO, dist.Normal(0.5, 1.0)), POINTS
    ),
    "regression-slab": Case(SparseRegression(SpikeAndSlab(dist.Beta(2.0, 2.0), NEAR_TWO), NEAR_TWO, 0.3), POINTS),
    "regression-lasso": Case(SparseRegression(BayesianLasso(NEAR_HALF, signs=[1, -1]), 1.0, dist.Normal()), POINTS),
    "regression-normal": Case(SparseRegression(dist.Normal(0.3, 1.0), NEAR_TWO, dist.Normal()), POINTS),
    "glm-softplus": Case(PoissonGLM(1.0, NARROW, NARROW, "softplus"), NEURONS),
    "glm-smooth": Case(PoissonGLM(1.0, Smoothness(NEAR_HALF, 0.7, 1), NARROW), BINS),
    "glm-horseshoe": Case(PoissonGLM(1.0, Horseshoe(NEAR_HALF, 1.0), 0.0), BINS),
    "glm-slab": Case(PoissonGLM(1.0, SpikeAndSlab(dist.Beta(2.0, 2.0), NEAR_HALF), NARROW), BINS),
    "jittered": Case(JitteredGLM(1.0, NARROW, NARROW, jitter=NEAR_HALF, reach=12, algorithm="em"), BINS),
    "hierarchical": Case(HierarchicalGLM(1.0, NARROW, dist.InverseWishart(9.0, 2 * np.eye(2))), NEURONS),
    "common-input": Case(CommonInputGLM(1.0, 1, NARROW, NARROW, NARROW), NEURONS),
    "tuned": Case(
        TunedSorter(1.0, 2, NARROW, NARROW, family="normal", covariance="identity", center=UNEVEN),
        EVENTS | {"times": np.array([0.5, 0.7, 1.0, 2.9]), "design": NEURONS["design"]},
    ),
    "polya": Case(PolyaProcess(1.0, NEAR_HALF, NARROW, NEAR_HALF, NEAR_TWO), COLUMNS),
    "polya-mixture": Case(
        PolyaMixture(1.0, 2, [0.3, 0.7], intercept=NARROW, amplitude=0.5), {"counts": COLUMNS["counts"].T[..., None]}
    ),
    "max-ent": Case(PairwiseMaxEnt(NARROW, dist.Normal()), {"words": np.array([[1.0, 0, 1], [np.nan] * 3, [0, 0, 1]])}),
    "synapses": Case(
        SynapseModel(TWO_COMPARTMENTS, SpikeAndSlab(0.4, NEAR_HALF, "lognormal", dist.Normal()), NEAR_HALF, NEAR_HALF),
        READINGS,
    ),
    "decoder-shared": Case(
        StimulusDecoder(1.0, 1, 0.5, NEAR_HALF, dist.Beta(2.0, 6.0), NEAR_HALF, dist.Normal(np.array([[1.0], [-1.0]]))),
        SHARED,
    ),
    "decoder": Case(StimulusDecoder(1.0, 2, dist.Beta(2.0, 2.0), a=NEAR_TWO), TRAINS),
    "decoder-jitter": Case(StimulusDecoder(1.0, 2, dist.Beta(2.0, 2.0), 0.8), TRAINS),
}

# A case, and a site whose prior its blocks cannot use.
FOREIGN_PRIORS = [
    ("mixture-normal-identity", "center", dist.Uniform(2.0, 3.0)),
    ("mixture-student-diagonal", "cov", dist.LogNormal(-0.5, 0.3)),
    ("renewal", "depth", dist.Dirichlet(np.array([1.0, 2.0, 4.0]))),
    ("hierarchical-sorter", "center", dist.Uniform(0.5, 1.0)),
    ("burst", "center", dist.Uniform(0.5, 1.0)),
    ("beta-binomial", "a", dist.Uniform(0.2, 6.0)),
    ("von-mises", "coupling", dist.HalfNormal(3.0)),
    ("map-border", "concentration", dist.Uniform(0.5, 4.0)),
    ("regression-normal", "weights", dist.Uniform(1.0, 3.0)),
    ("glm-softplus", "weights", dist.Uniform(1.0, 3.0)),
    ("hierarchical", "mean", dist.Uniform(0.5, 1.0)),
    ("polya", "intercept", dist.Uniform(0.5, 1.0)),
    ("synapses", "weights", dist.Gamma(2.0, 1.0)),
    ("decoder-jitter", "recovery", dist.Uniform(0.05, 0.6)),
]

# The ladder is the same code for all, and costs the most to compile. These have labels, a collapsed block, and others.
LADDERS = ("mixture-normal-identity", "beta-binomial-tree", "regression-normal", "map-border")

# CI checks the blocks of these cases.
IN_CI = (
    *("mixture-student-full", "renewal", "beta-binomial", "von-mises", "map-border", "map-gaussian"),
    *("regression-horseshoe", "regression-slab", "glm-smooth", "hierarchical", "decoder-jitter"),
)


def long_unless(is_in_ci, *values, **options):
    return pytest.param(*values, marks=[] if is_in_ci else [pytest.mark.long], **options)


some_in_ci = pytest.mark.parametrize("case", [long_unless(n in IN_CI, case, id=n) for n, case in CASES.items()])
pytestmark = pytest.mark.usefixtures("x64")


def bound(case):
    return inference.Program.bind(*prepare(*case))


def prior_draws(program, count):
    return jax.jit(jax.vmap(lambda key: draw_prior(key, program)))(jax.random.split(jax.random.key(0), count))


def test_every_exported_model_has_cases():
    exported = {getattr(models, name) for name in models.__all__}
    zoo = {cls for cls in exported if isinstance(cls, type) and issubclass(cls, models.Model)} - {models.Model}
    assert zoo == {type(case.model) for case in CASES.values()}
    # Models that share their blocks share that check.
    assert {cls.blocks for cls in zoo} - {inference.Hooks.blocks} == {
        type(CASES[name].model).blocks for name, _, _ in FOREIGN_PRIORS
    }


@pytest.mark.filterwarnings("ignore:Continuous inference poorly handles circular")  # our own driver does not
@pytest.mark.parametrize("case", {type(case.model): case for case in CASES.values()}.values())
@pytest.mark.slow
def test_program_runs_under_numpyro(case):
    model, data = widen(case.model), case.data  # a prior made on import may hold float32
    program = bound(case)
    hidden = data | {name: np.full_like(data[name], np.nan, float) for name in program.names("observed")}
    simulated = jax.jit(lambda key: Predictive(model, num_samples=3)(key, **hidden))(jax.random.key(0))
    assert all(np.isfinite(simulated[name]).all() for name in program.names("observed"))

    values = {name: simulated[name][0] for name in program.names("latent")}
    densities = jax.jit(lambda values: (log_density(model, (), data, values)[0], program.log_density(values)))
    np.testing.assert_allclose(*densities(values))

    kernel = DiscreteHMCGibbs(NUTS(model)) if program.names("latent", discrete=True) else NUTS(model)
    mcmc = MCMC(kernel, num_warmup=100, num_samples=50, progress_bar=False)

    @jax.jit  # or NumPyro compiles each operation of its set-up alone
    def run(key):
        mcmc.run(key, **data)
        return mcmc.get_samples()

    draws = run(jax.random.key(1))
    assert all(np.ptp(draws[name], axis=0).any() for name in program.names("latent", discrete=False))


def drift_under_blocks(program, betas, block_beta=lambda beta: beta):
    """For each β, the largest z-score of the change that the blocks make to any of many posterior means.

    Prior draws weighted by likelihood^β stand for the tempered posterior, which a valid block leaves as
    it is. Unlike Geweke's test, this needs no law for the data, and so holds below β = 1 too.
    """
    plan = inference.plan_sweep(program, inference.NutsOptions())
    count, repeats = (20_000, 1) if plan.collapsed else (50_000, 2)  # a fresh draw shows its whole error at once
    before = prior_draws(program, count)

    @jax.jit
    @jax.vmap
    def measure(values):
        prior = program.log_density(values, 0.0)
        likelihood = program.log_density(values) - prior
        flat = jnp.concatenate([jnp.ravel(value) for value in values.values()] + [jnp.stack([prior, likelihood]) / 10])
        return likelihood, jnp.concatenate([jnp.tanh(flat), 1 / (1 + flat**2)])

    @jax.jit
    def move(beta):
        blocks = program.hooks.blocks(program.data, beta)

        def sweep(values, key):
            for block, block_key in zip(blocks, jax.random.split(key, len(blocks)), strict=True):
                drawn = block.draw(block_key, values)
                assert set(drawn) == set(block.sites)
                values = values | drawn
            return values, None

        keys = jax.random.split(jax.random.key(1, impl="philox4x32"), (count, repeats))
        return jax.vmap(lambda values, keys: jax.lax.scan(sweep, values, keys)[0])(before, keys)

    @jax.jit
    def log_marginals(beta):
        return jax.vmap(program.hooks.blocks(program.data, beta)[0].log_marginal)(before)

    likelihood, statistics = map(np.asarray, measure(before))
    scores = []
    for beta in betas:
        after = move(jnp.asarray(block_beta(beta)))
        for name in plan.exact:
            assert np.mean(after[name] != before[name]) > 0.1, f"{name} does not move"
        weights = softmax(beta * likelihood) if beta else np.full(count, 1 / count)
        assert 1 / np.sum(weights**2) > 150, "the data are too informative for this test"
        if plan.collapsed:  # the integral that NUTS and `fit` use is the mean of those weights
            ratios = np.exp(beta * likelihood - log_marginals(block_beta(beta)))
            assert abs(ratios.mean() - 1) <= 4.5 * ratios.std() / np.sqrt(count) + 1e-4
        change = np.asarray(measure(after)[1]) - statistics
        mean = weights @ change
        scores.append(np.max(np.abs(mean) / np.sqrt(weights**2 @ (change - mean) ** 2 + 1e-24)))
    return scores


@some_in_ci
@pytest.mark.slow
def test_blocks_keep_the_tempered_posterior(case):
    if not inference.plan_sweep(bound(case), inference.NutsOptions()).exact:
        pytest.skip("It has no block.")
    assert max(drift_under_blocks(bound(case), [1.0, 0.4, 0.0])) < 4.5  # about 200 z-scores in all


def test_a_planted_error_is_caught():
    program = bound(CASES["mixture-normal-identity"])
    assert drift_under_blocks(program, [0.4], block_beta=lambda beta: 1.2 * beta)[0] > 4.5


@pytest.mark.parametrize(
    ("name", "site", "prior"), [long_unless(i % 3 == 0, *row) for i, row in enumerate(FOREIGN_PRIORS)]
)
@pytest.mark.slow
def test_posterior_follows_a_prior_that_no_block_can_use(name, site, prior):
    model, data = dataclasses.replace(CASES[name].model, **{site: prior}), CASES[name].data
    program = bound(Case(model, data))
    draws = prior_draws(program, 100_000)
    weights = softmax(jax.jit(jax.vmap(lambda v: program.log_density(v) - program.log_density(v, 0.0)))(draws))
    values = np.mean(np.reshape(draws[site], (len(weights), -1)) ** 2, axis=1)
    expected = weights @ values

    start = {site: draws[site][0]}
    posterior = neuropyro.sample(model, data, chains=2, warmup=300, init=start, diagnose=False, **QUIET)["posterior"]
    assert f'"{site}": "NUTS"' in posterior.attrs["kernels"]
    found = np.mean(posterior[site].values.reshape(2, 1000, -1) ** 2, axis=2)
    assert_mean(found, expected, np.sqrt(weights**2 @ (values - expected) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("case", [long_unless(i < 2, CASES[name], id=name) for i, name in enumerate(LADDERS)])
def test_the_ladder_gives_the_mean_likelihood_under_the_prior(case):
    program = bound(case)
    log_likelihood = jax.jit(jax.vmap(lambda v: program.log_density(v) - program.log_density(v, 0.0)))
    likelihoods = np.exp(log_likelihood(prior_draws(program, 100_000)))
    found = neuropyro.evidence(*case, tempering=6, chains=2, draws=400, warmup=100, **QUIET)
    error = np.hypot(found.stderr, likelihoods.std() / likelihoods.mean() / np.sqrt(len(likelihoods)))
    assert abs(found.log_evidence - np.log(likelihoods.mean())) < 4 * error < 0.5


def check_direct_steps(steps):
    """The objective is the integral that the blocks' test checks. Here, its gradient from the backward pass."""
    guess = steps.guess() or {name: value[0] / 2 for name, value in prior_draws(steps.program, 1).items()}
    start = {name: 2 * guess[name] for name in guess if name in steps.sites}
    for power in (1.0, 0.3):
        relaxation = inference.Relaxation(1.0, power)
        end = inference.climb(steps, start, relaxation, tol=1e-13)
        assert np.diff(end.objective).min() > -1e-12
        assert end.objective[-1] > end.objective[0]
        for factor in (0.999, 1.001):  # a wrong gradient would stop off the top
            moved = {name: factor * value for name, value in end.params.items()}
            assert inference.climb(steps, moved, relaxation, max_iter=1).objective[0] < end.objective[-1]


def check_approximate_evidence(steps):
    """Laplace's approximation, or a bound, is near the mean likelihood over the hidden sites. A climb raises it."""
    program, start = steps.program, {name: value for name, value in steps.guess().items() if name in steps.sites}
    end = inference.climb(steps, start)
    assert end.objective[-1] > end.objective[0]

    @jax.jit
    @jax.vmap
    def likelihood(key):
        draw = draw_prior(key, program, end.params)
        return jnp.exp(program.log_density(draw) - program.log_density(draw, 0.0))

    assert abs(end.log_likelihood - np.log(likelihood(jax.random.split(jax.random.key(1), 20_000)).mean())) < 0.06


def check_bound(steps, params):
    """The bound never falls, stays below the sum over every labelling, and has the slope of Q at its top."""
    program, (name,) = steps.program, steps.program.names("latent", discrete=True)
    site, step = program.site(name), jax.jit(inference.em_step)
    for powers in [(0.3, 0.3), (1.0, 0.3), (1.0, 1.0)]:
        current, objective = params | steps.variational(params), []
        for _ in range(60):
            *_, value, current = step(steps, current, inference.Relaxation(*powers))
            objective.append(value)
        assert np.diff(objective).min() > -1e-9
    labellings = np.array(list(itertools.product(range(site.states[1] + 1), repeat=site.shape[0])))
    exact = logsumexp(jax.jit(jax.vmap(lambda labels: program.log_density(current | {name: labels})))(labellings))
    assert -1e-9 < exact - step(steps, current, inference.Relaxation())[2] < 0.5

    @jax.jit
    def slopes(sites):
        def log_likelihood(sites):
            return steps.expect(current | sites, inference.Relaxation())[::-1]

        from_autodiff, stats = jax.grad(log_likelihood, has_aux=True)(sites)
        return jax.grad(steps.expected_log_likelihood)(sites, stats), from_autodiff

    from_e_step, from_autodiff = slopes({name: current[name] for name in steps.sites})
    for name in steps.sites:
        np.testing.assert_allclose(from_e_step[name], from_autodiff[name], rtol=1e-3, atol=1e-4)


def check_carried_slopes(program):
    """Monte Carlo EM lets hidden sites follow the parameters. That must not change the mean slope of the density."""
    names = [name for name in program.names("latent") if not program.site(name).hidden]
    params = {name: value[0] for name, value in prior_draws(program, 1).items() if name in names}
    held = jax.jit(lambda model: model.staged(program.data))(program.hooks).fixed_at(params)

    def difference(moved, draw):
        values, log_jacobian = held.carried(draw | moved, program.data)
        return program.log_density(values) + log_jacobian - program.log_density(draw | moved)

    @jax.jit
    @jax.vmap
    def measure(key):
        draw = draw_prior(key, program, params)
        return program.log_density(draw) - program.log_density(draw, 0.0), jax.jacfwd(difference)(params, draw)

    likelihood, changes = measure(jax.random.split(jax.random.key(1), 50_000))
    weights = softmax(likelihood)
    assert any(np.std(change) > 0.1 for change in changes.values())
    for change in changes.values():
        mean = weights @ change
        assert abs(mean) < 4.5 * np.sqrt(weights**2 @ (change - mean) ** 2) + 1e-9


@some_in_ci
@pytest.mark.slow
def test_em_climbs_the_programs_own_density(case):
    program = bound(case)
    if program.hooks.learns_by_contrast:
        pytest.skip("Its fit is checked against the exact evidence of a chain, among the tests of maps.")
    if needs_sampling(program):
        if type(program.hooks).carried is inference.Hooks.carried:
            pytest.skip("Its slope is the program's own. Its fit is checked against enumeration, among its tests.")
        check_carried_slopes(program)
        return
    steps = program.hooks.em_steps(program, True)
    if isinstance(steps, IntegratedSteps):
        check_approximate_evidence(steps)
        return
    if steps.direct:
        check_direct_steps(steps)
        return
    params = {name: value[0] for name, value in prior_draws(program, 1).items() if name in steps.sites}
    if steps.variational(params):
        check_bound(steps, params)
        return
    reference = ProgramSteps.derive(program, True)
    step = jax.jit(inference.em_step)

    @jax.jit
    def gradients(relaxation):
        stats, _ = steps.expect(params, relaxation)
        from_e_step = jax.grad(steps.expected_log_likelihood)(params, stats)
        return from_e_step, *jax.value_and_grad(lambda p: reference.expect(p, relaxation)[1])(params)

    for powers in [(1.0, 1.0), (1.0, 0.3)]:
        relaxation = inference.Relaxation(*powers)
        from_e_step, marginal, from_autodiff = gradients(relaxation)
        np.testing.assert_allclose(step(steps, params, relaxation)[2], marginal + reference.log_prior(params))
        for site in params:
            np.testing.assert_allclose(from_e_step[site], from_autodiff[site], rtol=1e-7, atol=1e-9)

    for powers in [(1.0, 1.0), (1.0, 0.3), (0.3, 0.3)]:
        current, objective = params, []
        for _ in range(30):
            *_, value, current = step(steps, current, inference.Relaxation(*powers))
            objective.append(value)
        assert np.diff(objective).min() > -1e-9
        assert objective[-1] > objective[0]
