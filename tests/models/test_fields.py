import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import neuropyro
from neuropyro.models import MixtureSorter, Model, observe, site
from tests.helpers import QUIET, blobs

FEATURES = blobs()[0]


def test_swapping_one_prior():
    """Situation 1."""
    model = MixtureSorter(3, df=dist.Exponential(0.1))
    swapped = dataclasses.replace(model, center=dist.Laplace(0.0, 5.0))
    assert [name for name, field in swapped.fields().items() if field is not model.fields()[name]] == ["center"]
    for misspell in (lambda: dataclasses.replace(model, centre=1.0), lambda: MixtureSorter(centre=1.0)):
        with pytest.raises(TypeError, match=r"no field 'centre'.*proportion, center, cov, df"):
            misspell()
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.df = 3.0


def test_a_users_own_model_takes_lists():
    class SteadyRate(Model):
        rate: float | dist.Distribution

        def __call__(self, counts):
            observe("counts", dist.Poisson(site("rate", self.rate)).expand([len(counts)]), counts)

    fit = neuropyro.fit(SteadyRate(dist.Gamma(2.0, 0.5)), {"counts": [4, 7, 5]}, **QUIET)
    assert fit.params["rate"] == pytest.approx(17 / 3.5, rel=1e-4)


def test_a_model_prints_its_equations_and_priors():
    model = MixtureSorter(3, center=dist.Laplace(0.0, 5.0), df=4)
    for text in (repr(model), model._repr_html_()):
        assert all(part in text for part in ("StudentT(df", "Laplace(loc=0, scale=5)", "= 4", "Dirichlet(1)"))
        assert "noise_share" not in text


def test_numbers_and_priors_are_leaves_and_switches_are_static():
    first, second = (MixtureSorter(3, center=dist.Normal(0.0, sd), df=sd) for sd in (1.0, 2.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert jax.tree.structure(first) != jax.tree.structure(dataclasses.replace(first, n_units=2))
    assert jax.tree.map(lambda _: "anything", first).df == "anything"


@pytest.mark.parametrize(
    ("fields", "error", "message"),
    [
        ({"n_units": 0}, ValueError, "n_units must be at least 1"),
        ({"n_units": 2.5}, TypeError, "whole number"),
        ({"n_units": 10**6}, ValueError, "limit"),
        ({"n_units": 301}, ValueError, "only 300 events"),
        ({"family": "gaussian"}, ValueError, "'student', 'normal'"),
        ({"family": "normal", "df": 4}, ValueError, "df has no role"),
        ({"df": "four"}, TypeError, "df must be a number"),
        ({"df": np.nan}, ValueError, "df must be finite"),
        ({"df": -1}, ValueError, "df must be positive"),
        ({"df": dist.Normal(5, 1)}, ValueError, "allows other values"),
        ({"center": np.zeros((3, 2))}, ValueError, "n_units must be given"),
        ({"n_units": 3, "center": np.zeros((3, 4))}, ValueError, r"shape \(3, 4\).*\(3, 2\)"),
        ({"n_units": 2, "proportion": [0.5, 0.7]}, ValueError, "sum to 1"),
        ({"cov": [[1.0, 2.0], [2.0, 1.0]]}, ValueError, "positive definite"),
        ({"cov": dist.HalfNormal(1.0)}, ValueError, "cov has shape"),
        ({"bounds": [[0, 0], [1, 0]]}, ValueError, "lowest corner"),
    ],
)
def test_bad_fields_are_refused(fields, error, message):
    with pytest.raises(error, match=message):
        neuropyro.fit(MixtureSorter(**fields), {"features": FEATURES}, **QUIET)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ({"features": FEATURES.T}, ValueError, "transposed"),
        ({"features": FEATURES[:, 0]}, ValueError, r"x\[:, None\]"),
        ({"features": FEATURES[:0]}, ValueError, "at least one"),
        (
            {"features": np.where(FEATURES[7, 1] == FEATURES, np.inf, FEATURES)},
            ValueError,
            r"infinite.*\[7, 1\]",
        ),
        ({"features": [["a", "b"]]}, TypeError, "real numbers"),
        ({"feature": FEATURES}, TypeError, r"takes \['features'\]"),
        (FEATURES, TypeError, "mapping"),
    ],
)
def test_bad_data_are_refused_before_anything_compiles(data, error, message, compilations):
    with compilations() as compiled, pytest.raises(error, match=message):
        neuropyro.sample(MixtureSorter(2), data, **QUIET)
    assert compiled == []


@pytest.mark.parametrize(
    ("verb", "options", "message"),
    [
        (neuropyro.sample, {"chains": 0}, "chains must be at least 1"),
        (neuropyro.sample, {"kernel": "gibbs"}, "'auto', 'nuts'"),
        (neuropyro.sample, {"draws": 10**10}, "would need about .* GB"),
        (neuropyro.sample, {"init": {"centre": 0}}, "unknown site 'centre'"),
        (neuropyro.fit, {"relax": "rem3"}, "'rem1', 'rem2', None"),
        (neuropyro.fit, {"tol": -1}, "tol must be at least 0"),
        (neuropyro.simulate, {"params": {"center": np.zeros(5)}}, r"has shape \(5,\)"),
        (neuropyro.simulate, {"params": {"proportion": [0.9, 0.9]}}, "outside the support"),
    ],
)
def test_bad_options_are_refused(verb, options, message):
    with pytest.raises(ValueError, match=message):
        verb(MixtureSorter(2), {"features": FEATURES}, **options)
