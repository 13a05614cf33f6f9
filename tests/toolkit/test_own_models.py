"""What a user's own model gets: the contract test, which must be able to fail, and a graph."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import neuropyro
from neuropyro import contract
from neuropyro.inference import Block, Kernel, NutsOptions, Program, plan_sweep
from neuropyro.inference.program.binding import staged
from neuropyro.models import MixtureSorter, Model, observe, site, static

DATA = {"counts": np.array([4.0, np.nan, 5.0])}
GAMMA = dist.Gamma(2.0, 0.5)


class Steady(Model):
    rate: dist.Distribution
    slip: str = static(default="")

    def __call__(self, counts):
        rate = site("rate", self.rate)
        with numpyro.plate("trial", len(counts)):
            observe("counts", dist.Poisson(rate), counts)

    def blocks(self, data, beta):
        if type(self.rate) is not dist.Gamma and self.slip != "any prior":
            return []
        prior = GAMMA if self.slip == "any prior" else self.rate
        beta = {"no beta": 1.0, "beta too high": 1.2 * beta}.get(self.slip, beta)
        trials = len(data["counts"]) if self.slip == "counts missing" else jnp.sum(~jnp.isnan(data["counts"]))
        law = dist.Gamma(prior.concentration + beta * jnp.nansum(data["counts"]), prior.rate + beta * trials)
        return [
            Block(("rate",), lambda key, values: {"rate": values["rate"] if self.slip == "stuck" else law.sample(key)})
        ]


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ("no beta", "At β = 0.4"),
        ("beta too high", "standard errors"),
        ("counts missing", "At β = 1"),
        ("stuck", "hardly"),
    ],
)
def test_a_planted_error_is_caught(slip, message):
    with pytest.raises(contract.ContractError, match=message):
        contract.check_blocks(Steady(GAMMA, slip), DATA, draws=20_000)


class Totals(Kernel):
    spikes: float
    trials: float

    def blocks(self, data, beta):
        prior = self.model.rate
        law = dist.Gamma(prior.concentration + beta * self.spikes, prior.rate + beta * self.trials)
        return [Block(("rate",), lambda key, values: {"rate": law.sample(key)})]

    def law(self, name, law):
        return dist.Poisson(2 * law.rate) if name == "counts" and self.model.slip == "other law" else law


class Summed(Model):
    rate: dist.Distribution
    slip: str = static(default="")

    __call__ = Steady.__call__

    def staged(self, data):
        return Totals(self, jnp.nansum(data["counts"]), jnp.sum(~jnp.isnan(data["counts"])))

    def pointwise(self, data):
        return lambda values: {"counts": -values["rate"] * jnp.ones(3)}


def test_a_run_takes_blocks_from_the_kernel_and_other_offers_from_the_model():
    posterior = neuropyro.sample(Summed(GAMMA), DATA, chains=1, draws=4000, warmup=1, progress=False, diagnose=False)
    rate = posterior["posterior"]["rate"].values
    assert "exact block" in posterior["posterior"].attrs["kernels"]
    assert rate.mean() == pytest.approx(11 / 2.5, abs=4 * np.sqrt(11 / 4000) / 2.5)
    np.testing.assert_allclose(posterior["log_likelihood"]["counts"].values[..., 0], -rate)


def test_a_subclass_with_blocks_of_its_own_does_not_run_those_of_an_inherited_kernel(x64):
    class Plain(Summed):
        def blocks(self, data, beta):
            return []

    plans = [plan_sweep(Program.bind(model(GAMMA), DATA), NutsOptions()) for model in (Summed, Plain)]
    assert [plan.kernels()["rate"] for plan in plans] == ["exact block", "NUTS"]


def test_a_kernel_does_not_outlive_its_data(x64):
    program = staged(Program.bind(Summed(GAMMA), DATA))
    assert (program.kernel.spikes, staged(program.observing({"counts": np.ones(3)})).kernel.spikes) == (9, 3)


def test_a_kernel_that_changes_a_law_is_caught():
    with pytest.raises(contract.ContractError, match="With the staged kernel"):
        contract.check_blocks(Summed(GAMMA, "other law"), DATA, draws=20_000)


@pytest.mark.slow
def test_a_block_that_ignores_its_prior_is_caught():
    with pytest.raises(contract.ContractError, match="A block claims rate under a LogNormal prior"):
        contract.check_prior(Steady(GAMMA, "any prior"), DATA, "rate", dist.LogNormal(1.0, 0.5))


@pytest.mark.long
def test_a_right_model_passes():
    found = neuropyro.check_contract(
        Steady(GAMMA), DATA, other_priors={"rate": dist.LogNormal(1.0, 0.5)}, progress=False
    )
    assert list(found) == ["program", "blocks", "ladder", "em", "prior of rate"]


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (lambda counts: None, DATA, {}, "subclass of Model"),
        (Steady(3.0), DATA, {}, "Give a field a prior"),
        (MixtureSorter(), {"features": np.eye(2)}, {}, "known size"),
        (Steady(GAMMA), DATA, {"other_priors": {"rat": GAMMA}}, "no field 'rat'"),
    ],
)
def test_the_contract_refuses_what_it_cannot_check(model, data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        neuropyro.check_contract(model, data, **options)


def test_data_that_say_too_much_are_refused_and_not_passed():
    with pytest.raises(ValueError, match="Pass fewer observations"):
        contract.check_blocks(Steady(GAMMA), {"counts": np.full(3, 60.0)}, draws=20_000)


def test_a_graph_has_an_arrow_from_each_parent_down_to_its_child():
    axes = neuropyro.graph(MixtureSorter(2, "normal", "identity", False), {"features": np.eye(3)}).axes[0]
    names = {text.get_position(): text.get_text().split()[0] for text in axes.texts if text.get_text()}
    arrows = [text for text in axes.texts if not text.get_text()]
    edges = {(names[arrow.xyann], names[arrow.xy]) for arrow in arrows}
    assert edges == {("proportion", "label"), ("label", "features"), ("center", "features")}
    assert all(arrow.xyann[1] > arrow.xy[1] for arrow in arrows)
    with pytest.raises(ValueError, match="known size"):
        neuropyro.graph(MixtureSorter(), {"features": np.eye(3)})


def test_any_models_priors_are_swapped_by_name():
    prior = dist.Normal(3.0, 1.0)
    swapped = MixtureSorter(2, "normal").with_priors(center=prior)
    assert (swapped.center.loc, swapped.n_units) == (3.0, 2)
    with pytest.raises(ValueError, match=r"names 'n_units', but the fields with priors are: .*center"):
        swapped.with_priors(n_units=3)
