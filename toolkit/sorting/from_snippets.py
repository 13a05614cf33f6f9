"""Sort snippets, where there is no trace to match templates to."""

import dataclasses
import functools

import numpy as np

from ..models.sorting.views import hard_labels
from . import clustering, features, modes, tile_units, tiles
from .conditioning import thinned, usable_channels
from .detection import height_of, peak_times, signed
from .peeling import peeled
from .result import Sorting
from .snippets import interpolate
from .stages import Shapes, Stages, finished


def sort_snippets(snippets: np.ndarray, times: np.ndarray | None, stages: Stages, sign: str) -> Sorting:
    """`snippets` (N, samples, channels) are changed in place."""
    n_events, length, n_channels = snippets.shape
    snippets -= np.median(thinned(snippets, 10_000)[:, :2], axis=(0, 1))  # the baseline, as of unsigned samples
    channels = usable_channels(snippets.reshape(-1, n_channels), np.ptp(snippets, axis=0).any(axis=0))
    if not channels.used:
        raise ValueError("Every channel is constant, so there is nothing to sort.")
    stages.check_sizes(n_events, length * len(channels.used))
    spread = snippets.std(axis=(0, 1)) + np.finfo(float).tiny
    noise = spread * np.maximum(features.neighbour_residuals(snippets / spread).std(axis=(0, 1)), 1e-3)
    snippets /= noise
    if sign == "auto":
        sign = "negative" if np.median(snippets.min(axis=(1, 2)) + snippets.max(axis=(1, 2))) <= 0 else "positive"
    snippets, residuals = _realigned(snippets, channels.used, sign)

    values, found = np.zeros((n_events, 0)), clustering.no_units(n_events)
    if n_events >= (2 if stages.mixture.n_units else clustering.MIN_EVENTS):
        covariance = features.noise_covariance(residuals) + 1e-9 * np.eye(length * len(channels.used))
        snippets[:, :, channels.used], extracted, chances = assigned(
            snippets[:, :, channels.used], covariance, times, stages
        )
        values, found = extracted.values, _with_posterior(chances, extracted, stages)
    shapes, duration = Shapes(snippets, np.ones(n_events, bool)), None if times is None else float(np.ptp(times))
    return Sorting(
        **finished(found, stages, shapes, values, noise, times, duration),
        amplitudes=np.take_along_axis(snippets, signed(snippets, sign).argmax(axis=1)[:, None], axis=1)[:, 0] * noise,
        dropped_channels=channels.dropped,
        sign=sign,
        rate=None,
    )


def assigned(
    snippets: np.ndarray, noise: np.ndarray, times: np.ndarray | None, stages: Stages
) -> tuple[np.ndarray, features.Features, np.ndarray]:
    """The snippets without their overlaps, their features, and their probabilities (N, K + 1).

    `noise` is the covariance of a flattened snippet. A first tiling only supplies the templates that overlap.
    """
    rng, order = np.random.default_rng(stages.seed), np.arange(len(snippets)) if times is None else np.argsort(times)
    extracted = features.extract(snippets, noise, stages.n_features)
    labels = _tiled(extracted, _modes(extracted, rng))[0].argmax(axis=0)
    snippets = peeled(snippets, labels, extracted.whitener)

    extracted = features.extract(snippets, noise, stages.n_features)
    points, whitener = extracted.values, extracted.whitener
    joint, clock = _tiled(extracted, _modes(extracted, rng))[0], None if times is None else times[order]
    labels, found = joint.argmax(axis=0)[order], {}
    for tile in np.unique(labels[labels < len(joint) - 1]):
        rows = order[labels == tile]
        mean = snippets[thinned(rows, 2000)].mean(axis=0)
        found[tile] = tile_units.Tile(
            mean, mean.ravel() @ whitener, points[rows], None if times is None else times[rows]
        )
    owner = np.full(len(joint), -1)
    owner[list(found)] = tile_units.owners(list(found.values()), whitener) if found else []
    parts = [order[owner[labels] == unit] for unit in range(owner.max() + 1)]
    if stages.mixture.n_units:
        joint, owner = _tiled(extracted, modes.resized(points, parts or [order], stages.mixture.n_units))
    else:
        kept = np.array([len(part) >= clustering.MIN_EVENTS for part in parts], bool)
        owner = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[owner]
    refitted = functools.partial(tiles.refitted, points[order], extracted.rejected[order])
    return snippets, extracted, tile_units.probabilities(joint[:, order], owner, clock, refitted)[np.argsort(order)]


def _modes(extracted: features.Features, rng: np.random.Generator) -> list[np.ndarray]:
    """The rows of each cluster that valleys mark out."""
    rows = np.flatnonzero(~extracted.rejected)
    points = extracted.values[rows]
    return [rows[part] for part in modes.resized(points, modes.joined(points, modes.partition(points, rng)), None)] or [
        rows
    ]


def _tiled(extracted: features.Features, parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The `log_joint` (tiles + 1, N) of tiles that cover `parts`, and the part of each. The outliers' is −1."""
    covering, sources = tiles.covering(extracted.values, parts)
    return tiles.log_joint(covering, extracted.values, extracted.rejected), np.append(sources, -1)


def _with_posterior(chances: np.ndarray, extracted: features.Features, stages: Stages) -> clustering.Clustering:
    """With a mixture that describes the units. One that the user chose gives the probabilities too."""
    n_units = chances.shape[1] - 1
    if not n_units:
        return clustering.no_units(len(chances))
    model, own = dataclasses.replace(stages.mixture, n_units=n_units), stages.own_mixture
    most = clustering.MAX_POSTERIOR_EVENTS if own else clustering.FEW_POSTERIOR_EVENTS
    labels = hard_labels(chances, n_units)
    mixture = clustering.sample_mixture(
        extracted.values, labels, ~extracted.rejected, model, stages.seed, stages.progress, most
    )
    if own:
        chances = np.where(extracted.rejected[:, None], np.eye(n_units + 1)[-1], mixture.probabilities())
    return clustering.Clustering(chances, mixture.posterior)


def _realigned(snippets: np.ndarray, used: list[int], sign: str) -> tuple[np.ndarray, np.ndarray]:
    """Align snippets on their common peak if that makes like ones more alike. Return their residuals too."""
    n_events, length, n_channels = snippets.shape
    margin, reach = length // 4 + 4, max(length // 10, 1)
    trace = np.pad(snippets, ((0, 0), (margin, margin), (0, 0)), mode="edge").reshape(-1, n_channels)
    height = height_of(trace[:, used], sign).reshape(n_events, -1)
    common = margin + int(np.median(height[:, margin:-margin], axis=0).argmax())
    peaks = np.arange(n_events) * height.shape[1] + common - reach
    peaks += height[:, common - reach : common + reach + 1].argmax(axis=1)
    aligned = interpolate(trace, peak_times(trace[:, used], peaks, sign, reach), np.arange(length) + margin - common)
    before, after = (features.neighbour_residuals(s[:, :, used]) for s in (snippets, aligned))
    # Interpolation smooths white noise a little, so the comparison is of what survives smoothing.
    roughness = [np.mean((residuals[:, 1:] + residuals[:, :-1]) ** 2) for residuals in (before, after)]
    return (aligned, after) if roughness[1] < 0.95 * roughness[0] else (snippets, before)
