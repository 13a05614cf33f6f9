"""The prior of one term of a regression, for each neuron of a population, in the one form that kernels see.

Whatever the field, the site is a fixed linear map of d coefficients, which are independent given the prior's scales.
Arrays of coefficients are (M, d), with M = 1 for a single neuron.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions.transforms import biject_to

from ...inference.numerics.runtime import Values, static
from ...inference.program.kernel import Pytree
from ..core.fields import StructuredPrior, is_family, is_prior, site, unwrapped
from .base import Bases, WeightPrior, coefficient_shape, expand
from .ridge import Ridge

_QUARTILES = np.array([0.25, 0.5, 0.75])
FLAT = 1e8
"""The sd of a prior that stands for none."""

_MOST_NUMBERS = 4  # in one hyperparameter that a fit learns


class TermPrior(Pytree):
    """Fixed numbers, or a normal distribution. Subclasses hold the other kinds of field.

    Attributes:
        prior: The field.
        mask: Zero where the site has no effect, if it has such places. It broadcasts against the coefficients too.
        name: That of the site.
        shape: Of one neuron's site.
        neurons: () or (M,). Under hidden states there is an axis of those first, and M counts every pair.
        shared: Whether the prior is one over the weights of all the neurons, with one set of scales.
        pooled: Whether the neurons scatter about a learnt mean, which is the site `<name>_mean`.
    """

    prior: Any
    mask: Any
    name: str = static()
    shape: tuple[int, ...] = static()
    neurons: tuple[int, ...] = static()
    shared: bool = static()
    pooled: bool = static()

    @property
    def own(self) -> bool:
        """Whether each neuron has scales of its own, on a first axis of their sites."""
        return bool(self.neurons) and not (self.shared or self.pooled)

    @property
    def is_normal(self) -> bool:
        """Whether the coefficients are `mean` + `sd` · unit for a standard normal unit, given every other site."""
        return True

    @property
    def is_mixture(self) -> bool:
        """Whether they are other than normal given the `scales` alone, so that a fit needs `log_evidence`."""
        return False

    @property
    def can_fit(self) -> bool:
        """Whether the fit by the evidence can follow it."""
        return all(math.prod(law.shape()) <= _MOST_NUMBERS for law in self.scales.values())

    @property
    def scales(self) -> dict[str, dist.Distribution]:
        """The hyperparameters that are inferred, by site, each with its prior for one neuron."""
        return {}

    @property
    def bases(self) -> Bases:
        """From coefficients to the site."""
        if not is_family(self.prior, dist.MultivariateNormal):
            return {}
        return {-1: unwrapped(self.prior).scale_tril.reshape(self.shape[-1], self.shape[-1])}

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of one neuron's coefficients."""
        return coefficient_shape(self.shape, self.bases)

    @property
    def size(self) -> int:
        """Their number, d."""
        return math.prod(self.grid)

    @property
    def population(self) -> TermPrior | None:
        """The prior of the mean, if it is pooled. It is the same field, with scales of its own."""
        return term_prior(f"{self.name}_mean", self.prior, self.shape) if self.pooled else None

    def flattened(self) -> TermPrior:
        """For maximum likelihood: with no prior to speak of, unless it is `shared`, and so integrated out."""
        if not self.is_inferred or self.shared:
            return self
        return term_prior(self.name, dist.Normal(0.0, FLAT), self.shape, self.neurons, mask=self.mask)

    def sample(self) -> Array:
        """Run the sites, inside a NumPyro program, and return the term's."""
        return self._sampled(self.prior)

    def _sampled(self, field: Any) -> Array:
        if (latent := self.hidden_sites[-1]) == self.name:
            return site(self.name, field, (*self.neurons, *self.shape))
        with numpyro.handlers.infer_config(config_fn=lambda _: {"hidden": True}):
            return numpyro.deterministic(self.name, site(latent, field, (*self.neurons, *self.shape)) * self.mask)

    def mean(self, values: Values) -> Array:
        """Of the coefficients, given the latent sites in `values`."""
        if (population := self.population) is not None:
            return jnp.broadcast_to(population.coefficients(values), (math.prod(self.neurons), self.size))
        if is_family(self.prior, dist.Normal, dist.MultivariateNormal):
            return self._from_site(unwrapped(self.prior).loc)
        return self.rows(0.0 if is_prior(self.prior) or isinstance(self.prior, StructuredPrior) else self.prior)

    def sd(self, values: Values) -> Array:
        """Of the coefficients, given those sites. A fixed one has 0."""
        return self.rows(unwrapped(self.prior).scale if is_family(self.prior, dist.Normal) else is_prior(self.prior))

    def coefficients(self, values: Values) -> Array:
        """From the latent sites."""
        return self._from_site(values[self.hidden_sites[-1]]) if self.is_inferred else self.mean(values)

    def stored(self, values: Values, coefficients: Array) -> Values:
        """The latent sites that hold these coefficients, at the scales in `values`."""
        return {self.hidden_sites[-1]: self._to_site(coefficients)} if self.is_inferred else {}

    @property
    def hidden_sites(self) -> tuple[str, ...]:
        """The latent sites other than `scales`: any local scales, and last the one that holds the coefficients."""
        return (
            f"{self.name}_unmasked" if self.mask is not None and self.is_normal and self.is_inferred else self.name,
        )

    def local_laws(self, values: Values) -> dict[str, dist.Distribution]:
        """The prior of each site of local scales or indicators, in that site's shape."""
        return {}

    def units(self, values: Values) -> Array:
        """(coefficients − mean) / sd, for a prior that `is_normal` and `is_inferred`."""
        return (self.coefficients(values) - self.mean(values)) / self.sd(values)

    def with_units(self, values: Values, units: Array) -> Values:
        """The site that holds those units, at the scales in `values`."""
        return self.stored(values, self.mean(values) + self.sd(values) * units)

    def weights(self, coefficients: Array) -> Array:
        """The site of the term's name."""
        return self._to_site(coefficients) * (1.0 if self.mask is None else self.mask)

    def log_evidence(self, values: Values, precision: Array, shift: Array) -> Array:
        """For a mixture, log ∫ p(c) exp(shift · c − precision · c² / 2) dc (M), with c taken from the `mean`."""
        raise NotImplementedError

    def inclusions(self, values: Values, precision: Array, shift: Array) -> Values:
        """The probabilities of any binary sites, under that same factor."""
        return {}

    @property
    def is_inferred(self) -> bool:
        """Whether the field is a prior, and not fixed numbers."""
        return is_prior(self.prior) or isinstance(self.prior, StructuredPrior)

    def rows(self, array: Any) -> Array:
        """What broadcasts against the coefficients, as (M, d)."""
        full = jnp.broadcast_to(jnp.asarray(array, float), (*self.neurons, *self.grid))
        return full.reshape(math.prod(self.neurons), self.size)

    def shaped(self, rows: Any) -> Array:
        """The inverse of `rows`."""
        return rows.reshape((*self.neurons, *self.grid))

    def _to_site(self, coefficients: Array) -> Array:
        return expand(self.shaped(coefficients), self.bases)

    def _from_site(self, value: Any) -> Array:
        if not self.bases:
            return self.rows(value)
        flat = self.rows(value).reshape(-1, self.shape[-1])
        return solve_triangular(self.bases[-1], flat.T, lower=True).T.reshape(-1, self.size)


class _Distribution(TermPrior):
    """Any other distribution, or a user's own structured prior. A fit can follow one of independent elements."""

    @property
    def is_normal(self) -> bool:
        return False

    @property
    def is_mixture(self) -> bool:
        return True

    @property
    def can_fit(self) -> bool:
        return is_prior(self.prior) and not unwrapped(self.prior).event_dim and not self.prior.support.is_discrete

    @property
    def bases(self) -> Bases:
        return {}

    def mean(self, values: Values) -> Array:
        return self.rows(0.0)

    def log_evidence(self, values: Values, precision: Array, shift: Array) -> Array:
        """By the trapezium rule, on nodes that span the support and more nodes that crowd about the factor's peak."""
        law, (precision, shift) = unwrapped(self.prior), (self.shaped(precision), self.shaped(shift))
        spread = np.sinh(np.linspace(-1, 1, 60) * 4.5).reshape(-1, *[1] * shift.ndim)
        to_support = biject_to(law.support)
        low, middle, high = jnp.quantile(to_support.inv(law.sample(jax.random.key(0), (99,))), _QUARTILES, axis=0)
        wide = jnp.broadcast_to(to_support(middle + (high - low) * spread / 5), (len(spread), *shift.shape))
        sd = jax.lax.rsqrt(precision + 1e-2 / (wide[-1] - wide[0]) ** 2)
        peak = jnp.where(law.support(shift * sd**2), shift * sd**2, jnp.clip(shift * sd**2, wide.min(0), wide.max(0)))
        near = peak + sd * spread / 5
        nodes = jax.lax.stop_gradient(jnp.sort(jnp.concatenate([wide, jnp.where(law.support(near), near, peak)]), 0))
        steps = jnp.diff(nodes, axis=0, prepend=nodes[:1], append=nodes[-1:])
        logs = jnp.nan_to_num(
            law.log_prob(nodes) + jnp.log((steps[1:] + steps[:-1]) / 2), nan=-jnp.inf, posinf=-jnp.inf
        )
        return self.rows(jax.nn.logsumexp(logs + nodes * (shift - precision * nodes / 2), axis=0)).sum(axis=1)


class _Ridge(TermPrior):
    """The site itself is latent, with a learnt scale."""

    @property
    def scales(self) -> dict[str, dist.Distribution]:
        return {f"{self.name}_scale": self.prior.scale} if is_prior(self.prior.scale) else {}

    def sample(self) -> Array:
        mean = 0.0 if self.population is None else self.population.sample()
        values = {name: site(name, law, self.neurons if self.own else ()) for name, law in self.scales.items()}
        law = dist.Normal(mean, self.shaped(self.sd(values)), validate_args=False)
        return self._sampled(law)

    def sd(self, values: Values) -> Array:
        return jnp.reshape(values.get(f"{self.name}_scale", self.prior.scale), (-1, 1)) * self.rows(self.prior.unit)


class _Structured(TermPrior):
    """A `WeightPrior`, whose hidden sites make the term's."""

    @property
    def is_normal(self) -> bool:
        return self.prior.is_normal

    @property
    def is_mixture(self) -> bool:
        return self.prior.is_mixture

    @property
    def scales(self) -> dict[str, dist.Distribution]:
        return {f"{self.name}_{part}": self.prior.fields()[part] for part in self.prior.free}

    @property
    def bases(self) -> Bases:
        return self.prior.bases(self.shape)

    def sample(self) -> Array:
        mean = 0.0 if self.population is None else self.population.sample()
        weights = mean + self.prior.draw(self.name, (*self.neurons, *self.shape), self.own * len(self.neurons))
        return numpyro.deterministic(self.name, weights if self.mask is None else weights * self.mask)

    def parts(self, values: Values) -> Values:
        """Those of the prior, which broadcast against the coefficients. A hidden site that `values` lacks is 1."""
        shape = (*self.neurons, *self.shape)
        parts = {part: jnp.ones(self.prior.hidden_shape(part, shape)) for part in self.prior.hidden}
        parts |= self.prior.parts(self.name, values)
        own = self.prior.free if self.own else ()
        return parts | {part: self.prior.by_row(part, parts[part], self.neurons, len(shape)) for part in own}

    def sd(self, values: Values) -> Array:
        return self.rows(self.prior.sd(self.parts(values)))

    def coefficients(self, values: Values) -> Array:
        parts = self.parts(values)
        own = self.prior.sd(parts) * self.prior.units(parts) if self.is_normal else self.prior.compose(parts)
        return self.mean(values) + self.rows(own)

    def stored(self, values: Values, coefficients: Array) -> Values:
        parts, sd = self.parts(values), self.sd(values)
        units = self.shaped((coefficients - self.mean(values)) / jnp.where(sd > 0, sd, 1.0))
        parts = self.prior.with_units(parts, jnp.where(self.shaped(sd) > 0, units, self.prior.units(parts)))
        return {f"{self.name}_{part}": parts[part] for part in self.prior.hidden}

    @property
    def hidden_sites(self) -> tuple[str, ...]:
        return self.prior.hidden_sites(self.name)

    def local_laws(self, values: Values) -> dict[str, dist.Distribution]:
        laws, shape = self.prior.laws(self.parts(values)), (*self.neurons, *self.shape)
        return {f"{self.name}_{p}": laws[p].expand(self.prior.hidden_shape(p, shape)) for p in self.prior.hidden[:-1]}

    def units(self, values: Values) -> Array:
        return self.rows(self.prior.units(self.parts(values)))

    def with_units(self, values: Values, units: Array) -> Values:
        parts = self.prior.with_units(self.parts(values), self.shaped(units))
        return {self.hidden_sites[-1]: parts[self.prior.hidden[-1]]}

    def log_evidence(self, values: Values, precision: Array, shift: Array) -> Array:
        each = self.prior.log_evidence(self.parts(values), self.shaped(precision), self.shaped(shift))
        return each.reshape(len(shift), -1).sum(axis=1)

    def inclusions(self, values: Values, precision: Array, shift: Array) -> Values:
        found = self.prior.inclusions(self.parts(values), self.shaped(precision), self.shaped(shift))
        return {f"{self.name}_{part}": probability for part, probability in found.items()}


def term_prior(
    name: str,
    field: Any,
    shape: tuple[int, ...],
    neurons: tuple[int, ...] = (),
    *,
    shared: bool = False,
    pooled: bool = False,
    mask: Any = None,
) -> TermPrior:
    """The `TermPrior` of a field whose defaults are filled in. Neurons share their scales if `shared` or `pooled`."""
    kind: type[TermPrior] = TermPrior
    if isinstance(field, WeightPrior | Ridge):
        kind = _Ridge if isinstance(field, Ridge) else _Structured
    elif is_family(field, dist.MultivariateNormal):
        kind = TermPrior if math.prod(unwrapped(field).scale_tril.shape[:-2]) == 1 else _Distribution
    elif isinstance(field, StructuredPrior) or (is_prior(field) and not is_family(field, dist.Normal)):
        kind = _Distribution
    return kind(field, mask, name, shape, neurons, shared, pooled)
