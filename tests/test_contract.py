"""What every exported model must satisfy. A new model adds its rows to the tables here."""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pytest

from neuropyro import contract, inference, models
from neuropyro.contract.reference import bound
from neuropyro.models import (
    GLM,
    BayesianLasso,
    BetaBinomialChain,
    BetaBinomialTree,
    BorderPotential,
    BurstSorter,
    CommonInputGLM,
    Coupling,
    DirichletChain,
    Filter,
    GammaPoissonChain,
    GaussianField,
    GroupHorseshoe,
    HierarchicalGLM,
    HierarchicalSorter,
    History,
    Horseshoe,
    JitteredGLM,
    LatentDynamics,
    Linear,
    LogSmoothness,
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
    SwitchingGLM,
    SynapseModel,
    TemplateSorter,
    TunedSorter,
    VonMisesChain,
    VonMisesMap,
    VonMisesTree,
)
from neuropyro.models.priors.ridge import Ridge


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
    "renewal": Case(
        RenewalSorter(3, isi_scale=dist.LogNormal(-3.0, 0.7), noise=dist.LogNormal(0.3, 0.5)), SPIKES | {"start": -0.01}
    ),
    "templates": Case(
        TemplateSorter(2, 2, template=dist.Normal(0.5, 1.0), spread=NEAR_HALF, variability=NEAR_HALF, unknown=1.5),
        {"voltage": np.array([[1.5], [-1.0], [np.nan], [2.0]]), "onsets": np.array([0, 1, 1, 2])},
    ),
    "hierarchical-sorter": Case(HierarchicalSorter(2, 2, center=UNEVEN, spread=0.7, cov=TILTED, df=4.0), EVENTS),
    "refractory": Case(RefractorySorter(2, **CELL_FIELDS), CELL_EVENTS),
    "burst": Case(BurstSorter(1, 3, spread=0.7, **CELL_FIELDS), CELL_EVENTS),
    "mixed": Case(
        MixedSorter(("burst", "hierarchical", "simple"), 2, spread=0.7, **CELL_FIELDS),
        CELL_EVENTS | {"features": np.array([[1.0], [0.3], [-0.5]])},
    ),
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
    "glm-terms": Case(
        GLM(
            {"x": Filter(2, prior=Smoothness(NEAR_HALF, 0.7, 1)), "h": History(1, prior=dist.Normal(-0.3, 0.2))},
            intercept=NARROW,
        ),
        {"x": POINTS["design"][:, 0], "response": BINS["counts"]},
    ),
    "glm-bernoulli": Case(
        GLM({"h": History(2, prior=LogSmoothness(NEAR_HALF, NARROW))}, "bernoulli", intercept=NARROW),
        {"response": np.array([1.0, 0.0, 0.0, 1.0, 0.0, np.nan, 1.0, 0.0])},
    ),
    "glm-coupled": Case(
        GLM(
            {"c": Coupling(2, prior=GroupHorseshoe(NEAR_HALF, 0.5, log_basis=False))},
            "negative-binomial",
            intercept=NARROW,
            dispersion=NEAR_HALF,
        ),
        {"response": COLUMNS["counts"]},
    ),
    "glm-conway-maxwell": Case(
        GLM(
            {
                "x": Linear(prior=SpikeAndSlab(dist.Beta(2.0, 2.0), NEAR_HALF)),
                "h": History(1, prior=dist.Uniform(-0.5, 0)),
            },
            "com-poisson",
            intercept=NARROW,
            dispersion=NEAR_TWO,
        ),
        {"x": POINTS["design"], "response": BINS["counts"]},
    ),
    "glm-pooled": Case(
        GLM({"x": Filter(2, prior=Smoothness(NEAR_HALF, 0.7, 1), pooled=True)}, "normal", None, 0.5, NEAR_TWO),
        {"x": NEURONS["design"][:, 0], "response": COLUMNS["counts"]},
    ),
    "glm-jitter": Case(
        GLM({"x": Linear(prior=NARROW)}, dt=1.0, intercept=NARROW, jitter=NEAR_HALF, reach=12),
        {"x": POINTS["design"], "response": BINS["counts"]},
    ),
    "glm-softplus": Case(PoissonGLM(1.0, NARROW, NARROW, "softplus"), NEURONS),
    "glm-default": Case(PoissonGLM(1.0, Ridge(dist.InverseGamma(4.0, 2.0), np.array([[1.0], [2.0]])), NARROW), NEURONS),
    "jittered-default": Case(
        JitteredGLM(1.0, Ridge(dist.InverseGamma(4.0, 2.0), np.ones(2)), NARROW, jitter=0.5), BINS
    ),
    "glm-smooth": Case(PoissonGLM(1.0, Smoothness(NEAR_HALF, 0.7, 1), NARROW), BINS),
    "glm-horseshoe": Case(PoissonGLM(1.0, Horseshoe(NEAR_HALF, 1.0), 0.0), BINS),
    "glm-slab": Case(PoissonGLM(1.0, SpikeAndSlab(dist.Beta(2.0, 2.0), NEAR_HALF), NARROW), BINS),
    "jittered": Case(JitteredGLM(1.0, NARROW, NARROW, jitter=NEAR_HALF, reach=12, algorithm="em"), BINS),
    "hierarchical": Case(HierarchicalGLM(1.0, NARROW, dist.InverseWishart(9.0, 2 * np.eye(2))), NEURONS),
    "common-input": Case(CommonInputGLM(1.0, 1, NARROW, NARROW, NARROW), NEURONS),
    "switching": Case(
        SwitchingGLM(2, {"x": Linear(prior=NARROW)}, intercept=NARROW),
        {"x": POINTS["design"][:, 0], "trial": np.array([0, 0, 0, 1]), "response": BINS["counts"]},
    ),
    "switching-population": Case(
        SwitchingGLM(
            2,
            {"h": History(1, prior=Horseshoe(NEAR_HALF, 0.5)), "x": Filter(2, prior=Smoothness(NEAR_HALF, 0.7, 1))},
            "negative-binomial",
            intercept=NARROW,
            dispersion=NEAR_HALF,
        ),
        {"x": NEURONS["design"][:, 0], "response": COLUMNS["counts"]},
    ),
    "latent": Case(LatentDynamics(2, intercept=NARROW, timescale=NEAR_TWO), {"response": COLUMNS["counts"]}),
    "latent-terms": Case(
        LatentDynamics(2, {"x": Linear(prior=NARROW)}, "negative-binomial", 0.5, NARROW, NEAR_HALF, NARROW, NEAR_HALF),
        {"x": NEURONS["design"][:, 0], "trial": np.array([0, 0, 1]), "response": COLUMNS["counts"]},
    ),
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

# The sites that each case's blocks draw. Without this list, a model that lost a block would pass under NUTS.
DRAWN_BY_BLOCKS = {
    "mixture-student-full": "label proportion outlier_share noise_share center cov df",
    "mixture-student-diagonal": "label proportion center cov df",
    "mixture-normal-identity": "label proportion center",
    "renewal": "isi_scale isi_shape peak depth recovery_rate noise label",
    "templates": "label gain deviation origin proportion template spread variability",
    "hierarchical-sorter": "component proportion share outlier_share template center cov",
    "refractory": "component center cov rate outlier_rate",
    "burst": "component template center cov rate recovery reset outlier_rate",
    "mixed": "component template center cov rate recovery reset outlier_rate",
    "beta-binomial": "state",
    "beta-binomial-tree": "state",
    "dirichlet": "state",
    "gamma-poisson": "state",
    "simplex": "state",
    "von-mises": "state",
    "von-mises-tree": "state",
    "map-border": "phase",
    "map-gaussian": "potential_white phase",
    "regression-horseshoe": "weights_scale weights_slab_scale weights_local weights_unit noise intercept",
    "regression-slab": "weights_inclusion weights_scale weights_included weights_slab noise",
    "regression-lasso": "weights_scale weights_local weights_unit intercept",
    "regression-normal": "weights noise intercept",
    "glm-terms": "intercept x_scale x_unit h",
    "glm-bernoulli": "intercept h_scale h_decay h_unit",
    "glm-coupled": "intercept c_scale c_local c_unit dispersion",
    "glm-conway-maxwell": "intercept x_inclusion x_scale x_included x_slab dispersion",
    "glm-pooled": "x_scale x_unit x_mean_scale x_mean_unit dispersion",
    "glm-softplus": "intercept weights",
    "glm-default": "intercept weights weights_scale",
    "jittered-default": "weights_scale",
    "glm-smooth": "intercept weights_scale weights_unit",
    "glm-horseshoe": "weights_scale weights_local weights_unit",
    "glm-slab": "intercept weights_inclusion weights_scale weights_included weights_slab",
    "hierarchical": "coefficients mean cov",
    "switching": "state transition initial intercept x",
    "switching-population": "state transition initial intercept h_scale h_local h_unit x_scale x_unit dispersion",
    "common-input": "intercept weights loading common",
    "latent": "intercept loading loading_scale timescale latent",
    "latent-terms": "intercept x dispersion loading timescale latent",
    "polya": "amplitude length_scale intercept gain_spread modes gain",
    "synapses": "process_noise noise weights_scale weights_location weights_included weights_slab",
    "decoder-shared": "stimulus origin",
    "decoder": "stimulus",
    "decoder-jitter": "stimulus origin",
}

# The cases whose EM has nothing of its own to check. Any other that lost its steps would fail.
NO_EM_TO_CHECK = ("templates", "map-border", "map-gaussian", "decoder-shared", "decoder", "decoder-jitter")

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
    ("common-input", "weights", dist.Uniform(0.5, 1.0)),
    ("tuned", "intercept", dist.Uniform(0.5, 1.0)),
    ("glm-terms", "intercept", dist.Uniform(0.5, 1.0)),
    ("jittered-default", "weights", dist.Uniform(0.5, 1.0)),
    ("latent", "intercept", dist.Uniform(0.5, 1.0)),
    ("latent", "loading", dist.Uniform(0.5, 1.0)),
    ("templates", "template", dist.Uniform(0.5, 1.0)),
]

# CI checks these cases, which cover every model. The rest are marked `long`.
IN_CI = (
    *("mixture-student-full", "renewal", "hierarchical-sorter", "refractory", "burst", "mixed", "tuned", "templates"),
    *("beta-binomial", "beta-binomial-tree", "dirichlet", "gamma-poisson", "simplex", "von-mises", "von-mises-tree"),
    *("map-border", "map-gaussian", "regression-horseshoe", "synapses", "decoder-jitter"),
    *("glm-terms", "glm-smooth", "jittered-default", "hierarchical", "common-input", "latent"),
    *("switching", "polya", "polya-mixture", "max-ent"),
)

# Their programs are made of the same parts as one that CI runs under NumPyro.
LIKE_ANOTHER = ("hierarchical-sorter", "refractory", "burst", "beta-binomial", "von-mises", "dirichlet", "polya")

# The ladder is the same code for all, and costs the most to compile. These have labels, a collapsed block, and others.
LADDERS = ("mixture-normal-identity", "beta-binomial-tree", "regression-normal", "map-border")

EXPORTED = [getattr(models, name) for name in models.__all__]
ZOO = {m for m in EXPORTED if isinstance(m, type) and issubclass(m, models.Model)}
ZOO -= {models.Model, models.LowRankModel, models.Paddable, models.RateModel}


def long_unless(is_in_ci, *values):
    return pytest.param(*values, marks=[] if is_in_ci else [pytest.mark.long])


def each_of(names):
    return pytest.mark.parametrize("name", [long_unless(name in IN_CI, name) for name in names])


def models_of(names):
    return {type(CASES[name].model) for name in names}


def test_ci_checks_every_exported_model_and_the_blocks_and_steps_of_each():
    assert models_of(IN_CI) == ZOO
    for names in (set(DRAWN_BY_BLOCKS), set(CASES) - set(NO_EM_TO_CHECK)):
        assert models_of(names & set(IN_CI)) == models_of(names)
    # Models that share their blocks share the check of foreign priors.
    foreign = {cls.blocks for cls in models_of(name for name, _, _ in FOREIGN_PRIORS)}
    assert {cls.blocks for cls in models_of(DRAWN_BY_BLOCKS)} <= foreign


@pytest.mark.parametrize("name", CASES)
def test_no_model_loses_a_block(name, x64):
    plan = inference.plan_sweep(bound(*CASES[name]), inference.NutsOptions())
    assert set(plan.exact) == set(DRAWN_BY_BLOCKS.get(name, "").split())


@pytest.mark.slow
@pytest.mark.parametrize("name", [long_unless(name in IN_CI and name not in LIKE_ANOTHER, name) for name in CASES])
def test_program_runs_under_numpyro(name):
    assert contract.check_program(*CASES[name]).startswith("It runs")


@pytest.mark.slow
@each_of(DRAWN_BY_BLOCKS)
def test_blocks_keep_the_tempered_posterior(name):
    draws = 20_000 if hasattr(CASES[name].model, "refractory") or type(CASES[name].model) is GLM else 50_000
    draws = 3000 if name == "glm-conway-maxwell" else draws  # each needs its own tables of the normaliser
    draws = 10_000 if type(CASES[name].model) in (LatentDynamics, CommonInputGLM) else draws  # a scan for each
    assert contract.check_blocks(*CASES[name], draws=draws).startswith("The blocks")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "site", "prior"), [long_unless(i % 6 == 0, *row) for i, row in enumerate(FOREIGN_PRIORS)]
)
def test_posterior_follows_a_prior_that_no_block_can_use(name, site, prior):
    assert "from the program" in contract.check_prior(*CASES[name], site, prior)


@pytest.mark.slow
@pytest.mark.parametrize("name", [long_unless(i < 2, name) for i, name in enumerate(LADDERS)])
def test_the_ladder_gives_the_mean_likelihood_under_the_prior(name):
    assert "from the program" in contract.check_ladder(*CASES[name])


@pytest.mark.slow
@each_of(CASES)
def test_em_climbs_the_programs_own_density(name):
    assert contract.check_em(*CASES[name]).startswith("Nothing") == (name in NO_EM_TO_CHECK)
