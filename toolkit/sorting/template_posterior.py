"""Draws of the template model's sites, from the assignment that gave the probabilities."""

from typing import Any

import numpy as np

from ..models import TemplateSorter
from ..models.sorting.templates.em import Neuron
from ..results.containers import from_groups
from ..results.posterior import dataset, provenance

_CHAINS, _DRAWS = 4, 250
_MOST_VALUES = 3_000_000  # of the templates' draws
_MOST_EVENTS = 1024


def posterior_of(
    units: list[Neuron], axes: np.ndarray, probabilities: np.ndarray, unknown: np.ndarray, seed: int
) -> Any:
    """Independent draws of each site from its law given the others' expectations, in ArviZ's container.

    Args:
        units: The fitted neurons. Templates are as at rest, and averaged over any drift.
        axes: (lags, channels, D), which take features back to whitened waveforms.
        probabilities: (N, K + 1) of the events that are reported. Labels are drawn for a sample of them.
        unknown: (N), the part of the last column that is another neuron's spike, and not noise.
    """
    rng, (length, n_channels, size) = np.random.default_rng(seed), axes.shape
    shape = _CHAINS, int(np.clip(_MOST_VALUES // (_CHAINS * len(units) * length * n_channels), 25, _DRAWS))
    chances = np.column_stack([probabilities[:, :-1], unknown, np.maximum(probabilities[:, -1] - unknown, 0)])
    counts, rows = chances.sum(axis=0), np.sort(rng.permutation(len(chances))[:_MOST_EVENTS])
    drawn = np.sum(rng.random((*shape, len(rows), 1)) > np.cumsum(chances[rows], axis=1)[:, :-1], axis=3)
    sites = [_unit_draws(rng, neuron, shape) for neuron in units]
    template, spread, variability = (np.stack(site, axis=2) for site in zip(*sites, strict=True))
    draws = {
        "origin": rng.dirichlet(1 + np.r_[counts[:-2].sum(), counts[-2:]], shape),
        "proportion": rng.dirichlet(1 + counts[:-2], shape),
        "template": (template.astype(np.float32) @ axes.reshape(-1, size).T).reshape(*shape, -1, length, n_channels),
        "spread": spread,
        "variability": variability * np.sqrt(size / (length * n_channels)),
        "label": drawn.astype(np.int16),
    }
    model = TemplateSorter(len(units), length)
    group = dataset(draws, model.dims, ("chain", "draw")).assign_coords(event=rows)
    return from_groups({"posterior": group.assign_attrs(provenance(model) | {"seed": seed})})


def _unit_draws(rng: np.random.Generator, neuron: Neuron, shape: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """Its template's features, its spread, and its variability along each feature."""
    count, size = max(neuron.share.usual.sum(), 2.0), len(neuron.template)
    errors = (rng.normal(size=(*shape, size)) * np.sqrt(neuron.variances)) @ neuron.axes.T
    errors += rng.normal(size=(*shape, 1)) * neuron.spread[0] * neuron.template
    noise = neuron.size**-2
    spread = _beyond_noise(rng, neuron.spread[0] ** 2 + noise, noise, count, shape)
    variability = _beyond_noise(rng, float(neuron.variances.mean()), 1.0, count * size, shape)
    return neuron.template + errors / np.sqrt(count), spread, variability


def _beyond_noise(rng: np.random.Generator, variance: float, noise: float, count: float, shape: Any) -> np.ndarray:
    """Draws of an sd s under a flat prior, when `count` normal values of variance s² + `noise` have this variance."""
    error = 6 * np.sqrt(2 / count)
    edges = np.linspace(np.sqrt(max(variance * (1 - error) - noise, 0)), np.sqrt(variance * (1 + error) - noise), 201)
    total = ((edges[1:] + edges[:-1]) / 2) ** 2 + noise
    log_likelihood = -count / 2 * (np.log(total) + variance / total)
    mass = np.r_[0, np.cumsum(np.exp(log_likelihood - log_likelihood.max()))]
    return np.interp(rng.random(shape) * mass[-1], mass, edges)
