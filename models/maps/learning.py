"""How `fit` learns a map's fields."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...inference.em.contrastive import ContrastiveSteps, QuasiLikelihood
from ...inference.numerics.circle import TURN, mean_length, to_units
from ...inference.numerics.runtime import Values, pytree, to_numpy, widen
from . import roughness, summaries, whittle
from .gaussian import GaussianField


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class MapSteps(ContrastiveSteps):
    """A potential is learnt by contrast, and a Gaussian field by Whittle's likelihood."""

    def settled(self, params: Values) -> Any:
        return self.program.function.at(params).resolve(to_numpy(self.program.data))

    def latents(self, averages: Values) -> Values:
        return summaries.latents(averages, self.program.function.period)

    def quasi_likelihood(self) -> QuasiLikelihood | None:
        free, data = self.program.function, self.program.data
        if not isinstance(free.prior, GaussianField):
            return None
        angles, priors = data["angles"], free.priors()

        def objective(params: Values) -> Array:
            model = free.at(params)
            weights = ~jnp.isnan(angles) * (1.0 if "concentration" in priors else mean_length(model.concentration))
            units = to_units(jnp.nan_to_num(angles).ravel(), model.period)
            concentration = jnp.asarray(model.concentration, float)
            concentration = (
                jnp.broadcast_to(concentration, angles.shape).ravel() if concentration.ndim else concentration
            )
            return whittle.quasi_likelihood(model.prior, model.graph, units, weights.ravel(), concentration)

        def refine(params: Values, use_prior: bool, key: Array) -> Values:
            names = "potential_roughness", "concentration"
            if not set(names) <= set(params) or np.ndim(params["concentration"]):
                return params
            known = to_numpy(data)
            model = widen(self.settled(params))
            seen, phase = (
                np.ravel(a) * TURN / model.period for a in (known["angles"], model.starts(known, 0)[0]["phase"])
            )
            start, own = np.array([params[name] for name in names]), tuple(priors[name] for name in names) * use_prior
            found = roughness.roughness_and_noise(model.prior, model.graph, seen, phase, start, own, key)
            return params | {name: np.asarray(value) for name, value in zip(names, found, strict=True)}

        return QuasiLikelihood(objective, refine)
