"""`calibrate` on every model of the zoo, each with 200 small data sets drawn from proper priors.

Among so many, one false alarm is likely in every five runs. So a failure is tried again on 1000 fresh data sets.
"""

import numpy as np
import numpyro.distributions as dist

import neuropyro
from neuropyro import models as m

from .measure import save_figure, show, timed

SCALE, HALF, WEIGHT = dist.LogNormal(0.7, 0.4), dist.LogNormal(-0.7, 0.4), dist.Normal(0.0, 0.5)


def cases() -> dict[str, tuple[m.Model, dict]]:
    rng = np.random.default_rng(0)
    design, tree = rng.normal(size=(20, 3)), np.array([-1, 0, 0, 1, 1, 2, 2, 6])
    series, columns, events = np.full(8, np.nan), np.full((20, 3), np.nan), np.full((20, 1), np.nan)
    points, bins = {"design": design}, {"design": design, "counts": columns[:, 0]}
    apart = dist.Normal(np.array([[-2.0], [2.0]]), 1.0)
    timed_events = {"times": events[:, 0], "features": events, "start": 0.0}
    cable = {"inputs": rng.random((12, 1)), "compartments": rng.integers(3, size=(12, 1))}
    smooth, refractory = m.Filter(3, prior=m.Smoothness(HALF, 0.5, 1)), m.History(2, prior=m.LogSmoothness(SCALE, 0.75))
    sparse, signal = m.Linear(prior=m.SpikeAndSlab(0.5, 0.5)), {"x": design[:, 0], "response": columns[:, 0]}
    damped = m.History(2, prior=dist.Normal(-0.4, 0.1))  # excitation would run away
    return {
        "mixture": (m.MixtureSorter(2, center=apart), {"features": events}),
        "templates": (
            m.TemplateSorter(2, 2, template=dist.Normal(apart.loc[..., None], 1.0)),
            {"voltage": events, "onsets": np.arange(0, 19, 2)},
        ),
        "renewal": (m.RenewalSorter(2, dist.Normal(4 + apart.loc, 1.0)), {"times": events[:, 0], "amplitudes": events}),
        "beta-binomial chain": (m.BetaBinomialChain(4), {"successes": series, "trials": 5}),
        "beta-binomial tree": (m.BetaBinomialTree(3), {"parents": tree, "successes": series, "trials": 5}),
        "Dirichlet chain": (m.DirichletChain(3), {"counts": columns[:8], "total": 6}),
        "gamma-Poisson chain": (m.GammaPoissonChain(20, 1.0, SCALE, 3.0), {"counts": series}),
        "simplex": (m.SimplexSmoother(3, 0.5), {"counts": series[:5], "total": 20}),
        "von Mises chain": (m.VonMisesChain(4, 3.0, 2.0), {"angles": series}),
        "von Mises tree": (m.VonMisesTree(4, 3.0, 2.0), {"parents": tree, "angles": series}),
        "map, cosine": (m.VonMisesMap(m.CosinePotential(1.0), SCALE), {"angles": columns[:3]}),
        "map, low rank": (m.VonMisesMap(m.LowRankPotential(5, 2.0), 2.0), {"angles": columns[:3]}),
        "map, Gaussian field": (
            m.VonMisesMap(m.GaussianField(1.5, 0.3), 2.0),
            {"angles": series, "positions": design[:8]},
        ),
        "regression, horseshoe": (m.SparseRegression(m.Horseshoe(HALF), SCALE, WEIGHT), points),
        "regression, slab": (m.SparseRegression(m.SpikeAndSlab(dist.Beta(2.0, 2.0), SCALE), SCALE, WEIGHT), points),
        "regression, lasso": (m.SparseRegression(m.BayesianLasso(HALF), SCALE, WEIGHT), points),
        "synapses": (m.SynapseModel(0.2 + 0.2 * np.eye(3), m.SpikeAndSlab(0.4, 1.0, "positive"), 0.3, HALF), cable),
        "Poisson GLM": (m.PoissonGLM(20.0, m.Smoothness(HALF, 0.5, 1), WEIGHT), bins),
        "jittered GLM": (m.JitteredGLM(1.0, WEIGHT, dist.Normal(2.0, 0.5), jitter=HALF, reach=8), bins),
        "hierarchical GLM": (
            m.HierarchicalGLM(5.0, WEIGHT, dist.InverseWishart(9.0, 2 * np.eye(2))),
            {"design": design[:, :1], "counts": columns},
        ),
        "common input": (
            m.CommonInputGLM(2.0, 1, WEIGHT, WEIGHT, WEIGHT),
            {"design": design[:10, :1], "counts": columns[:10]},
        ),
        "tuned sorter": (
            m.TunedSorter(0.5, 2, WEIGHT, WEIGHT, family="normal", covariance="identity", outliers=False, center=apart),
            {"times": events[:, 0], "features": events, "design": design[:, :1]},
        ),
        "Polya process": (m.PolyaProcess(2.0, HALF, WEIGHT, HALF, dist.LogNormal(1.5, 0.3)), {"counts": columns[:8]}),
        "Polya mixture": (
            m.PolyaMixture(1.0, 2, [0.4, 0.6], intercept=dist.Normal(np.array([0.0, 1.5]), 0.3), amplitude=0.5),
            {"counts": np.full((4, 5, 2), np.nan)},
        ),
        "maximum entropy": (m.PairwiseMaxEnt(WEIGHT, WEIGHT), {"words": columns}),
        "hierarchical sorter": (m.HierarchicalSorter(2, 2, center=apart, spread=0.7), {"features": events}),
        "refractory sorter": (m.RefractorySorter(2, center=apart), timed_events),
        "burst sorter": (m.BurstSorter(1, 2, center=WEIGHT, spread=2.0), timed_events),
        "mixed sorter": (m.MixedSorter(("burst", "simple"), 2, center=apart, spread=1.0), timed_events),
        "decoder": (m.StimulusDecoder(1.0, 3, 0.5, 0.7), {"spikes": columns[:8], "polarity": np.array([1, -1, 1])}),
        "GLM, Poisson": (m.GLM({"x": smooth, "past_spikes": damped}, dt=2.0, intercept=WEIGHT), signal),
        "GLM, Bernoulli": (m.GLM({"x": smooth, "past_spikes": refractory}, "bernoulli", intercept=WEIGHT), signal),
        "GLM, negative binomial": (
            m.GLM({"x": sparse}, "negative-binomial", 3.0, WEIGHT, HALF),
            signal | {"x": design},
        ),
        "GLM, Conway-Maxwell": (m.GLM({"x": m.Linear(prior=WEIGHT)}, "com-poisson", 2.0, WEIGHT, SCALE), signal),
        "latent dynamics": (m.LatentDynamics(2, dt=2.0, intercept=WEIGHT, timescale=SCALE), {"response": columns}),
        "switching GLM, choices": (m.SwitchingGLM(2, {"x": m.Linear()}, "bernoulli"), signal),
        "switching GLM, population": (
            m.SwitchingGLM(3, {"x": smooth}, "negative-binomial", 2.0, WEIGHT, HALF),
            signal | {"response": columns},
        ),
        "GLM, normal and pooled": (
            m.GLM({"x": m.Filter(3, prior=smooth.prior, pooled=True)}, "normal", None, WEIGHT, HALF),
            signal | {"response": columns},
        ),
    }


def run(quick: bool) -> None:
    rows = []
    for seed, (name, case) in enumerate(list(cases().items())[2:3] if quick else cases().items()):
        found, seconds, _ = timed(lambda case=case, seed=seed: neuropyro.calibrate(*case, seed=seed, progress=False))
        row = {"model": name, "quantities": len(found.table), "p": found.table["p_value"].min(), "thin": found.thin}
        rows.append(row | {"ess": found.table["ess"].min(), "seconds": seconds, "passed": found.passed})
        print(name, f"{seconds:.0f} s", found.verdict, flush=True)
        if not found.passed:
            rows[-1]["again"] = neuropyro.calibrate(*case, datasets=1000, seed=seed + 5, progress=False).passed
        if name == "regression, horseshoe":
            save_figure(neuropyro.plot(found), "calibration")
    show("The least p-value is multiplied by the number of quantities", rows)
