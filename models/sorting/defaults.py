"""The mixture sorter's default priors, which take their scale from the data."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import special

from ...inference.numerics.runtime import Values, compiled, numpy_for
from .base import MixtureFields

IN_WORDS = {
    "proportion": "~ Dirichlet(1)",
    "center": "~ Normal(mean of the data, 2 sd of the data)",
    "cov": "~ inverse Wishart or inverse gamma, worth a few events of the data's local variance",
    "df": "~ 1 + Gamma(2, 0.1)",
    "outlier_share": "~ Beta(2, 50)",
    "noise_share": "~ Beta(2, 10)",
    "bounds": "= the box around the data",
}

_SAMPLE = 256  # events whose pairs are compared
_NEAR = 0.03  # the share of pairs taken to lie within a cluster, which holds for up to about 30 clusters
_NOMINAL_UNITS = 4


class Scales(NamedTuple):
    """Each feature's mean, total variance, variance within a cluster, and range."""

    mean: Any
    variance: Any
    local_variance: Any
    low: Any
    high: Any


def missing_fields(model: MixtureFields, features: Any) -> Values:
    """The default of each field that is None. Those of `proportion` and `cov` wait for `n_units`.

    That tells the search for the number of units that it is free to learn a prior on `cov`.
    """
    wanted = [name for name in IN_WORDS if getattr(model, name) is None and model._uses(name)]
    wanted = [name for name in wanted if model.n_units or name not in ("proportion", "cov")]
    fields: Values = {}
    if {"center", "cov", "bounds"} & set(wanted):
        xp, scales = numpy_for(features), data_scales(features)
        margin = xp.sqrt(scales.local_variance)
        fields["center"] = dist.Normal(scales.mean, 2 * xp.sqrt(scales.variance))
        fields["bounds"] = xp.stack([scales.low - margin, scales.high + margin])
        if "cov" in wanted:
            fields["cov"] = covariance_prior(scales.local_variance, model.covariance)
    if "proportion" in wanted:
        fields["proportion"] = dist.Dirichlet(np.ones(model.n_units or 1))
    if "df" in wanted:
        # Below 1, a cluster of repeated points could have an unbounded density.
        shift = dist.transforms.AffineTransform(1.0, 1.0, dist.constraints.positive)
        fields["df"] = dist.TransformedDistribution(dist.Gamma(2.0, 0.1), shift)
    for name, others in (("outlier_share", 50.0), ("noise_share", 10.0)):
        if name in wanted:
            fields[name] = dist.Beta(2.0, others)
    return {name: field for name, field in fields.items() if name in wanted}


def covariance_prior(variance: Any, covariance: str) -> dist.Distribution:
    """A conjugate prior worth D + 2 events of this `variance` (D), or 3 events if diagonal.

    It matches the mean of the precision. Matching the mean of the covariance would put most of the mass
    far below it, and that pulls hard on Student units, whose overall size the data fix only loosely.
    """
    if covariance == "diagonal":
        return dist.InverseGamma(1.5, 1.5 * variance)
    xp, df = numpy_for(variance), len(variance) + 2.0
    return _inverse_wishart(df, xp.diag(xp.sqrt(df * variance)))


@compiled()
def _inverse_wishart(df: Any, root: Any) -> dist.Distribution:
    """NumPyro's checks of these arguments would be some fifteen small compilations in every process."""
    return dist.InverseWishart(df, scale_tril=root)


def learnt_covariance_prior(counts: np.ndarray, scatters: np.ndarray, covariance: str) -> dist.Distribution:
    """The conjugate prior under which units with these counts (K) and scatter matrices (K, D, D) are likeliest.

    Units that share their noise have like covariances, and then two that have merged stand out. The
    degrees of freedom are kept to 6(D + 1) at most, since a few units cannot show that more are right.
    """
    if covariance == "diagonal":  # D inverse Wisharts of size 1, with one ν
        scatters = np.diagonal(scatters, axis1=1, axis2=2)[..., None, None]
    size, counts = scatters.shape[-1], counts.reshape(-1, *[1] * (scatters.ndim - 3))

    def fitted(df: float) -> tuple[float, float, np.ndarray]:
        scale, total = df * scatters.sum(axis=0) / counts.sum(), df + counts
        for _ in range(30):
            scale = df * np.linalg.inv(np.mean(total[..., None, None] * np.linalg.inv(scale + scatters), axis=0))
        evidence = special.multigammaln(total / 2, size) - special.multigammaln(df / 2, size)
        evidence = evidence + (df * np.linalg.slogdet(scale)[1] - total * np.linalg.slogdet(scale + scatters)[1]) / 2
        return evidence.sum(), df, scale

    _, df, scale = max(map(fitted, np.geomspace(size + 2, 6 * (size + 1), 6)), key=lambda fit: fit[0])
    if covariance == "diagonal":
        return dist.InverseGamma(df / 2, scale[:, 0, 0] / 2)
    return _inverse_wishart(df, np.linalg.cholesky(scale))


def data_scales(features: Any) -> Scales:
    """Measure the data. A feature that is constant or unobserved gets variance 1."""
    xp = numpy_for(features)
    features = xp.asarray(features, dtype=float)
    seen = ~xp.isnan(features).any(axis=1, keepdims=True)
    count = seen.sum()
    mean = features.sum(axis=0, where=seen) / xp.maximum(count, 1)
    low = xp.where(count > 0, features.min(axis=0, where=seen, initial=np.inf), -3.0)
    high = xp.where(count > 0, features.max(axis=0, where=seen, initial=-np.inf), 3.0)
    squares = xp.square(features - mean).sum(axis=0, where=seen)
    variance = xp.where((high > low) & (count > 0), squares / xp.maximum(count, 1), 1.0)
    rows = xp.argsort(~seen[:, 0], stable=True)[xp.arange(_SAMPLE) * count // _SAMPLE]
    return Scales(mean, variance, variance * _local_share(features[rows] / xp.sqrt(variance)), low, high)


def _local_share(events: Any) -> Any:
    """The share of each feature's variance that lies within a cluster, judged from the nearest pairs.

    The total variance would make a poor prior, since it grows with the distance between clusters.
    The result is corrected for having chosen near pairs, as if there were four normal clusters.
    """
    xp, size = numpy_for(events), events.shape[1]
    first, second = np.triu_indices(len(events), 1)
    squares = xp.nan_to_num((events[first] - events[second]) ** 2)
    distance = xp.where(squares.any(axis=1), squares.sum(axis=1), np.inf)  # repeats say nothing of scale
    cut = xp.sort(distance)[(xp.isfinite(distance).sum() * _NEAR).astype(int)]
    near = (distance <= cut) & xp.isfinite(distance)
    share = squares.sum(axis=0, where=near[:, None]) / (2 * xp.maximum(near.sum(), 1))
    within = _NEAR * _NOMINAL_UNITS
    selection = special.gammainc(size / 2 + 1, special.gammaincinv(size / 2, within)) / within
    return xp.where(share > 0, xp.minimum(share / selection, 1.0), 1.0)
