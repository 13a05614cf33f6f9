"""What a spike's waveform says about its neuron. The Gibbs sampler runs this under JAX, and `sort` under NumPy."""

from typing import Any

from ....inference.numerics.runtime import numpy_for


def log_density(offsets: Any, variances: Any, stretch: Any) -> Any:
    """log Normal(offsets; 0, diag(variances) + stretch stretchᵀ) + D/2 · log 2π, for arrays (..., D).

    `offsets` are a waveform less its template, and `stretch` is the template times the sd of its amplitude, which is so
    integrated out. Cost: O(D), by the formula of Sherman and Morrison.
    """
    xp = numpy_for(offsets, variances, stretch)

    def dot(first: Any, second: Any) -> Any:
        return xp.einsum("...d,...d->...", first, second)

    scaled = offsets / variances
    along, length = dot(scaled, stretch), 1 + dot(stretch, stretch / variances)
    return -0.5 * (dot(scaled, offsets) - along**2 / length + xp.log(length) + xp.log(variances).sum(axis=-1))
