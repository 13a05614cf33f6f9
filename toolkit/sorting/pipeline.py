"""`sort` and `sort_waveforms`."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from ..inference.runtime import NeuropyroWarning
from ..models import MixtureSorter, Model
from ..models.fields import check_choice, check_count, check_number
from ..models.sorting.checks import UNIT_SITES, has_unit_axis
from ..models.sorting.views import hard_labels
from . import checks, clustering, features, resorting
from .conditioning import Channels, condition, thinned, usable_channels
from .detection import SIGNS, detect, height_of, peak_times, signed
from .result import Sorting, unit_quality
from .snippets import interpolate

_BEFORE, _AFTER = 0.8e-3, 1.6e-3  # seconds of waveform around the peak
_MIN_SNR = 2.0  # below which a template is no spike


@dataclasses.dataclass(frozen=True)
class _Events:
    """Aligned waveforms (N, samples, channels) in noise sd, and what is known about them."""

    waveforms: np.ndarray
    peak: slice  # the samples in which each channel's peak is sought
    noise: np.ndarray
    noise_windows: np.ndarray
    channels: Channels
    sign: str
    times: np.ndarray | None
    duration: float | None
    rate: float | None


class _Models(NamedTuple):
    """The mixture, and any sorter that follows it."""

    mixture: MixtureSorter
    second: resorting.Resorter | None = None


def sort(
    recording: Any,
    *,
    rate: float | None = None,
    n_units: int | None = None,
    sign: str = "auto",
    threshold: float = 4.5,
    band: tuple[float, float] = (300.0, 6000.0),
    n_features: int | None = None,
    model: Model | str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Sorting:
    """Detect the spikes in a raw recording and assign them to units.

    Args:
        recording: (samples, channels) of any real type and unit, with up to 64 channels.
        rate: Samples a second. Required.
        n_units: The number of units, or None to choose it.
        sign: The peak to detect: "negative", "positive", "both", or "auto" for the better of the first two.
        threshold: In noise sd.
        band: The pass band in hertz.
        n_features: How many principal components to keep, or None for those above the noise.
        model: "mixture", the default, which has Student units, outliers and a noise component; "renewal", which
            then sorts the mixture's spikes again by timing too; or a `MixtureSorter` or `RenewalSorter` of your own.
        seed: It fixes the result.
        progress: Whether to show progress bars.
    """
    rate = checks.check_rate(rate)
    models = _checked_models(model, n_units, n_features, sign, seed)
    threshold, band = check_number("threshold", threshold, 0), checks.check_band(band, rate)
    recording = checks.check_recording(recording, rate)
    trace = condition(recording, rate, band)
    channels = _reported(usable_channels(trace.scaled, trace.noise > 0))
    used = trace.scaled[:, channels.used] if channels.dropped else trace.scaled
    samples, sign = detect(used, trace.live, rate, sign, threshold)
    before, reach = round(_BEFORE * rate), round(_BEFORE * rate / 3)
    offsets = np.arange(-before, round(_AFTER * rate) + 1)
    events = _Events(
        waveforms=interpolate(trace.scaled, samples, offsets),
        peak=slice(before - reach, before + reach + 1),
        noise=trace.noise,
        noise_windows=features.quiet_windows(used, trace.live, samples, len(offsets)),
        channels=channels,
        sign=sign,
        times=samples / rate,
        duration=len(recording) / rate,
        rate=rate,
    )
    return _sorted(events, models, n_features, seed, progress)


def sort_waveforms(
    waveforms: Any,
    *,
    times: Any = None,
    rate: float | None = None,
    n_units: int | None = None,
    sign: str = "auto",
    n_features: int | None = None,
    model: Model | str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Sorting:
    """Assign snippets (events, samples, channels) to units. They come back in order, with `times` unchanged.

    The snippets are taken as already filtered. The noise is estimated from the differences between like
    snippets. `times` (seconds) add rates and refractory violations to the quality table, and `rate` puts
    milliseconds on the figure. The other arguments are those of `sort`.
    """
    rate = None if rate is None else checks.check_rate(rate)
    models = _checked_models(model, n_units, n_features, sign, seed)
    snippets, times = checks.check_waveforms(waveforms, times)
    if models.second:
        models.second.check_times(times)
    if len(snippets) < max(models.mixture.n_units or 0, 2):
        need = f"n_units is {models.mixture.n_units}" if models.mixture.n_units else "at least 2 are needed"
        raise ValueError(f"waveforms holds {len(snippets)} events, but {need}.")
    n_channels = snippets.shape[2]
    snippets -= np.median(thinned(snippets, 10_000)[:, :2], axis=(0, 1))  # the baseline, as of unsigned samples
    channels = _reported(usable_channels(snippets.reshape(-1, n_channels), np.ptp(snippets, axis=0).any(axis=0)))
    spread = snippets.std(axis=(0, 1)) + np.finfo(float).tiny
    noise = spread * np.maximum(features.neighbour_residuals(snippets / spread).std(axis=(0, 1)), 1e-3)
    snippets /= noise
    if sign == "auto":
        sign = "negative" if np.median(snippets.min(axis=(1, 2)) + snippets.max(axis=(1, 2))) <= 0 else "positive"
    snippets, residuals = _realigned(snippets, channels.used, sign)
    duration = None if times is None else float(np.ptp(times))
    events = _Events(snippets, slice(None), noise, residuals, channels, sign, times, duration, rate)
    return _sorted(events, models, n_features, seed, progress)


def _checked_models(model: Any, n_units: int | None, n_features: int | None, sign: str, seed: int) -> _Models:
    check_choice("sign", sign, SIGNS)
    check_count("seed", seed, 0)
    if n_features is not None:
        check_count("n_features", n_features)
    mixture = MixtureSorter(noise=True)
    if n_units is not None:
        check_count("n_units", n_units)
    if second := resorting.resorter(model, n_units):
        return _Models(mixture, second)
    if model is None or isinstance(model, str):
        check_choice("model", model or "mixture", ("mixture", *resorting.NAMES))
        model = mixture
    if not isinstance(model, MixtureSorter):
        raise TypeError(f"model must be a MixtureSorter, a RenewalSorter or a name, but is a {type(model).__name__}.")
    if any(has_unit_axis(model, name) for name in UNIT_SITES[1:]):
        raise ValueError("The features are not known in advance, so center and cov cannot be given unit by unit.")
    return _Models(model if n_units is None else dataclasses.replace(model, n_units=n_units))


def _reported(channels: Channels) -> Channels:
    if not channels.used:
        raise ValueError("Every channel is constant, so there is nothing to sort.")
    if channels.dropped:
        reasons = "; ".join(f"channel {channel} {reason}" for channel, reason in channels.dropped.items())
        warnings.warn(f"Left out, counting from 0: {reasons}.", NeuropyroWarning, stacklevel=3)
    return channels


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


def _sorted(events: _Events, models: _Models, n_features: int | None, seed: int, progress: bool) -> Sorting:
    waveforms, used, model = events.waveforms, events.channels.used, models.mixture
    n_events = len(waveforms)
    if n_events < (model.n_units or 0):
        raise ValueError(f"n_units is {model.n_units}, but only {n_events} events were detected.")
    if n_features is not None and n_features > waveforms.shape[1] * len(used):
        raise ValueError(
            f"n_features is {n_features}, but a waveform has only {waveforms.shape[1] * len(used)} values."
        )

    def template(members: np.ndarray) -> np.ndarray:
        rows = thinned(np.flatnonzero(members), 2000)
        return np.median(waveforms[rows], axis=0).astype(float) if len(rows) else np.zeros(waveforms.shape[1:])

    def size_of(members: np.ndarray) -> float:
        snr = float(np.abs(template(members)).max())
        return snr if snr >= _MIN_SNR and members.sum() >= 3 else 0.0

    values, found = np.zeros((n_events, 0)), clustering.no_units(n_events)
    if n_events >= (2 if model.n_units else clustering.MIN_EVENTS):
        noise = features.noise_covariance(events.noise_windows) + 1e-9 * np.eye(waveforms.shape[1] * len(used))
        extracted = features.extract(waveforms[:, :, used], noise, n_features)
        values, found = extracted.values, clustering.cluster(extracted, size_of, model, seed, progress)
    n_units = found.probabilities.shape[1] - 1
    if n_units == 0:
        message = f"No unit was found among {n_events} events. For small spikes, try a lower threshold."
        warnings.warn(message, NeuropyroWarning, stacklevel=3)
    labels = hard_labels(found.probabilities, n_units)
    if models.second and n_units:
        found = models.second(events.times, values, labels, size_of, seed, progress)
        n_units = found.probabilities.shape[1] - 1
        labels = hard_labels(found.probabilities, n_units)
    templates = np.array([template(labels == unit) for unit in range(n_units)]).reshape(-1, *waveforms.shape[1:])
    around = waveforms[:, events.peak]
    tallest = signed(around, events.sign).argmax(axis=1)[:, None]
    return Sorting(
        times=events.times,
        labels=labels,
        probabilities=found.probabilities,
        templates=templates * events.noise,
        quality=unit_quality(
            labels, found.probabilities, np.abs(templates).max(axis=(1, 2)), events.times, events.duration
        ),
        amplitudes=np.take_along_axis(around, tallest, axis=1)[:, 0] * events.noise,
        features=values,
        noise=events.noise,
        dropped_channels=events.channels.dropped,
        sign=events.sign,
        rate=events.rate,
        posterior=found.posterior,
    )
