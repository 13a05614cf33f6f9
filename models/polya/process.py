"""Repeated trials with one smooth rate and a gain for each: the Polya process (Sahani 1999, §6.2)."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ...inference import Program, Steps
from ...inference.numerics.draws import gamma
from ...inference.numerics.laplace import integrate, maximise
from ...inference.numerics.runtime import Values, static, to_numpy
from ..core import statistics as curves
from ..core.fields import Field, check_count, check_field, is_prior, observe, require_values, site
from ..core.panels import Curves, Intervals, Panel
from ..glm import checks, views
from ..glm.base import IntegratedSteps, RateModel
from ..glm.observations.log_poisson import LogPoisson, log_factorials
from ..priors.starts import start_sites
from . import gibbs, profile
from .gains import Trials, log_gain_integral, stability
from .linear import Linear


class PolyaProcess(RateModel):
    """counts[t, n] ~ Poisson(dt · gain[n] · rate[t]), with gamma gains of mean 1 and a smooth log rate.

    The data are `counts` (T, N), a column for each trial. `fit` integrates out the gains exactly and the rate by
    Laplace's approximation, and its `latents` have `rate` and `gain`.

    Attributes:
        gain_spread: The sd of the gains. Sahani's stability is 1 / gain_spread².
        intercept: The mean of the log rate.
        amplitude: The sd of the log rate about that.
        length_scale: In seconds. Log rates that far apart have a correlation of 0.61.
        n_modes: The number of Fourier modes, which follow about a third as many cycles in a trial. It grows as the
            length scale needs.

    A sweep costs O(T N + T n_modes + n_modes³).
    """

    gain_spread: Field = None
    intercept: Field = None
    amplitude: Field = None
    length_scale: Field = None
    n_modes: int = static(default=300)

    equations: ClassVar = (
        "log rate ~ Gaussian process(intercept, amplitude, length_scale)",
        "gain[n] ~ Gamma(mean 1, sd gain_spread)",
        "counts[t, n] ~ Poisson(dt · gain[n] · rate[t])",
    )
    defaults: ClassVar = {
        "gain_spread": "~ Gamma(2, 5)",
        "intercept": "~ Normal(log mean rate, 2)",
        "amplitude": "~ Gamma(2, 2)",
        "length_scale": "~ LogNormal(log(trial / 15), 1.2)",
    }
    dims: ClassVar = {"counts": ("bin", "trial"), "rate": ("bin",), "gain": ("trial",), "modes": ("mode",)}
    shared_noise: ClassVar = True
    starts_at_mode: ClassVar = True

    def __call__(self, counts: Any) -> None:
        data = {"counts": counts}
        model = self.resolve(data)
        basis = model.basis(data)
        values = {name: site(name, getattr(model, name)) for name in self.defaults}
        modes = numpyro.sample("modes", dist.Normal().expand(basis.shape[1:]).to_event(1), infer={"hidden": True})
        log_rate = values["intercept"] + basis @ (model.mode_sd(values, data) * modes)
        numpyro.deterministic("rate", jnp.exp(log_rate))
        alpha = stability(values["gain_spread"])
        with numpyro.plate("trial", np.shape(counts)[1]):
            gain = numpyro.sample("gain", dist.Gamma(alpha, alpha), infer={"hidden": True})
            with numpyro.plate("bin", len(counts)):
                log_mean = log_rate[:, None] + jnp.log(self.dt * gain)
                observe("counts", LogPoisson(log_mean), counts)

    def basis(self, data: Values) -> np.ndarray:
        """The Fourier modes (T, B)."""
        return profile.basis(len(data["counts"]), self.n_modes)

    def mode_sd(self, values: Values, data: Values) -> Array:
        """Their prior sd (B)."""
        frequencies = profile.frequencies(len(data["counts"]), self.n_modes, self.dt)
        return profile.mode_sd(self.value("amplitude", values), self.value("length_scale", values), frequencies)

    def validate(self) -> None:
        checks.check_dt(self.dt)
        check_count("n_modes", self.n_modes)
        for name in self.defaults:
            domain = {"intercept": constraints.real, "length_scale": constraints.positive}.get(
                name, constraints.nonnegative
            )
            check_field(name, getattr(self, name), (), domain)

    def check(self, data: Values) -> Values:
        return {"counts": checks.check_counts(data["counts"], None, "bins, trials")}

    def resolve(self, data: Values) -> Self:
        model = self.grown({}, data) or self
        if all(getattr(self, name) is not None for name in self.defaults):
            return model
        guess = self._typical(data)
        filled = {
            "gain_spread": dist.Gamma(2.0, 5.0),
            "intercept": dist.Normal(guess["intercept"], 1.0 if np.isnan(data["counts"]).all() else 2.0),
            "amplitude": dist.Gamma(2.0, 2.0),
            "length_scale": dist.LogNormal(np.log(2 * guess["length_scale"]), 1.2),
        }
        return model._with(**{name: prior for name, prior in filled.items() if getattr(self, name) is None})

    def rates(self, key: Array, values: Values, data: Values) -> Array:
        alpha = stability(self.value("gain_spread", values))
        return values["rate"][:, None] * gamma(key, alpha, data["counts"].shape[1:]) / alpha

    def log_predictive(self, key: Array, values: Values, data: Values) -> Array:
        """Of each trial, with its gain summed out."""
        counts, seen, means = jnp.nan_to_num(data["counts"]), ~jnp.isnan(data["counts"]), self.dt * values["rate"]
        gains = log_gain_integral(counts.sum(axis=0), means @ seen, stability(self.value("gain_spread", values)))
        return jnp.where(
            seen.any(axis=0), jnp.log(means) @ counts - log_factorials(counts).sum(axis=0) + gains, jnp.nan
        )

    def new_data(self, own: Values, data: Any) -> Values:
        new = super().new_data(own, data)
        if "counts" in new and np.shape(new["counts"])[:1] != own["counts"].shape[:1]:
            raise ValueError(
                f"counts has shape {np.shape(new['counts'])}, but the rate was fitted on {len(own['counts'])} bins."
            )
        return new

    def guess(self, data: Values) -> Values:
        return start_sites({name: getattr(self, name) for name in self.defaults}, self._typical(data), {})

    def em_steps(self, program: Program, use_prior: bool) -> Steps:
        return IntegratedSteps(program, use_prior)

    def log_evidence(self, params: Values, data: Values, beta: Any) -> Array:
        linear = self.linear(params, data, beta)
        return integrate(linear, jnp.zeros_like(linear.mean))[0] + linear.likelihood.constant()

    def hidden_means(self, params: Values, data: Values) -> Values:
        linear = self.linear(params, data, 1.0)
        unit = maximise(linear, jnp.zeros_like(linear.mean)).point
        log_rate = linear.predictor(linear.coefficients(unit))
        return {"modes": unit[1:], "rate": jnp.exp(log_rate), "gain": jnp.divide(*linear.likelihood.gains(log_rate))}

    def staged(self, data: Values) -> gibbs.PolyaKernel:
        return gibbs.kernel(self, data)

    def watched(self, sites: tuple[str, ...]) -> tuple[str, ...]:
        return ("rate", *(name for name in sites if name != "modes"))

    def grown(self, params: Values, data: Values) -> Self | None:
        return profile.grown(self, params, len(data["counts"]))

    def pilot(self, data: Values) -> Self | None:
        return self if is_prior(self.length_scale) else None

    def draws_around(self, point: Values, data: Values) -> Values:
        return super().draws_around(point, data) | to_numpy(gibbs.laplace_draws(self, point, data))

    def posterior_panels(self, draws: Values, data: Values) -> list[Panel]:
        counts, gain = data["counts"], draws["gain"]
        times, seen = self.dt * (np.arange(len(counts)) + 0.5), ~np.isnan(counts)
        observed = np.nansum(counts, axis=1) / (self.dt * np.where(seen.any(axis=1), seen @ gain.mean(axis=0), np.nan))
        rate: Curves = views.banded("Rate", "time (s)", "rate (Hz)", times, draws["rate"][..., None])
        bounds = np.quantile(gain, [0.025, 0.975], axis=0)
        title = f"Gains: spread {np.mean(self.value('gain_spread', draws)):.2f}"
        points = times, observed, np.full(len(times), -1)
        return [dataclasses.replace(rate, points=points), Intervals(title, "trial", "gain", gain.mean(axis=0), bounds)]

    def linear(self, values: Values, data: Values, beta: Any) -> Linear:
        """The modes as a GLM, with the intercept held at its value."""
        sd = jnp.append(0.0, self.mode_sd(values, data))
        likelihood = Trials(data["counts"], self.dt, stability(self.value("gain_spread", values)), beta)
        return Linear(
            jnp.asarray(self.basis(data)),
            likelihood,
            jnp.zeros_like(sd).at[0].set(self.value("intercept", values)),
            jnp.diag(sd),
        )

    def statistics(self, sites: Values, data: Values) -> list[curves.Statistic]:
        return curves.of_counts(sites["counts"], data["counts"], float(self.dt), trials=True)

    def _typical(self, data: Values) -> Values:
        require_values(data, self.dt)
        counts = np.asarray(data["counts"], float)
        log_rate = 0.0 if np.isnan(counts).all() else float(np.log(checks.mean_rates(counts.ravel(), self.dt)))
        return {"gain_spread": 0.2, "intercept": log_rate, "amplitude": 0.7, "length_scale": self.dt * len(counts) / 30}
