"""The law of spike words with the most entropy for its rates and pairwise coincidences (Schneidman et al. 2006)."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ...inference import Program, Steps
from ...inference.numerics.runtime import Values, compiled
from ..core import statistics as curves
from ..core.fields import Field, check_field, first_position, observe, real_array, site
from ..core.padding import Paddable
from ..core.panels import Curves, Image, Panel
from .em import ProportionalSteps
from .words import Words, log_weights, matrix_of

MAX_NEURONS = 22


class PairwiseMaxEnt(Paddable):
    """p(word) ∝ exp(Σ bias[i] sᵢ + Σ coupling[i, j] sᵢ sⱼ), for words of M zeros and ones, each bin on its own.

    The data are `words` (T, M), such as `counts > 0`. `fit` is iterative proportional fitting. With `method="ml"` the
    fitted law has exactly the observed rates and coincidences. A sweep costs O(M² 2^M), so M is at most 22.

    Attributes:
        bias: (M).
        coupling: One for each pair i < j, in the order of `numpy.triu_indices(M, 1)`.
    """

    bias: Field = dataclasses.field(default_factory=lambda: dist.Normal(0.0, 5.0))
    coupling: Field = dataclasses.field(default_factory=lambda: dist.Normal(0.0, 2.0))

    equations: ClassVar = ("p(words[t] = s) ∝ exp(Σ bias[i] s[i] + Σ coupling[i, j] s[i] s[j])",)
    dims: ClassVar = {"words": ("bin", "neuron"), "bias": ("neuron",), "coupling": ("pair",)}
    starts_at_mode: ClassVar = True
    preconditioned: ClassVar = True

    def __call__(self, words: Any) -> None:
        n_bins, size = np.shape(words)
        matrix = matrix_of(site("bias", self.bias, (size,)), site("coupling", self.coupling, (size * (size - 1) // 2,)))
        with numpyro.plate("bin", n_bins):
            observe("words", Words(matrix), words)

    def matrix(self, values: Values, size: int) -> Array:
        """As `matrix_of`, with any field that is not among `values` as it is fixed."""
        values = self.fields() | values
        return matrix_of(
            jnp.broadcast_to(values["bias"], size), jnp.broadcast_to(values["coupling"], size * (size - 1) // 2)
        )

    def check(self, data: Values) -> Values:
        words = real_array("words", data["words"])
        if words.ndim != 2 or not len(words) or not 2 <= words.shape[1] <= MAX_NEURONS:
            raise ValueError(
                f"words must have shape (bins, neurons) with 2 to {MAX_NEURONS} neurons, since all words are summed "
                f"over, but has {words.shape}."
            )
        if (wrong := ~np.isin(words, (0, 1)) & ~np.isnan(words)).any():
            raise ValueError(
                f"words must be 0 or 1, but holds {words[wrong][0]:g} at {first_position(wrong)}. Pass counts > 0."
            )
        size = words.shape[1]
        check_field("bias", self.bias, (size,), constraints.real, optional=False)
        check_field("coupling", self.coupling, (size * (size - 1) // 2,), constraints.real, optional=False)
        return {"words": words}

    def padded_observation(self, data: Values) -> str:
        return "words"

    def em_steps(self, program: Program, use_prior: bool) -> Steps:
        return ProportionalSteps(program, use_prior)

    def panels(self, params: Values, data: Values) -> list[Panel]:
        words = data["words"][~np.isnan(data["words"]).any(axis=1)].astype(int)
        size, independent = words.shape[1], np.ones(1)
        matrix, pairwise = map(np.asarray, _synchrony(self, params, size))
        for rate in words.mean(axis=0):
            independent = np.convolve(independent, [1 - rate, rate])
        observed = np.bincount(words.sum(axis=1)) / len(words)
        lines = np.column_stack(
            [np.where(observed > 0, observed, np.nan), pairwise[: len(observed)], independent[: len(observed)]]
        )
        names, above = ("observed", "pairwise", "independent"), np.triu(matrix, 1)
        return [
            Image("Couplings", "neuron", "neuron", above + above.T, "coupling"),
            Curves(
                "Synchrony", "neurons firing together", "probability", np.arange(len(lines)), lines, names, log_y=True
            ),
        ]

    def statistics(self, sites: Values, data: Values) -> list[curves.Statistic]:
        sizes = np.arange(data["words"].shape[1] + 1)
        shares = np.mean(sites["words"].sum(axis=1)[:, None] == sizes, axis=0)
        synchrony = curves.Statistic("Neurons that fire together", "neurons", "share of bins", sizes, shares)
        return [synchrony, *curves.of_counts(sites["words"], data["words"])]


@compiled("size")
def _synchrony(model: PairwiseMaxEnt, params: Values, size: int) -> tuple[Array, Array]:
    matrix = model.matrix(params, size)
    return matrix, jnp.bincount(
        jax.lax.population_count(jnp.arange(2**size)), jax.nn.softmax(log_weights(matrix)), length=size + 1
    )
