"""Find each spike once, and its time to a fraction of a sample (Sahani 1999, §5.5, §5.7.1)."""

import dataclasses

import numpy as np
from scipy import ndimage, optimize, signal, spatial, stats

from .conditioning import robust_sd, thinned
from .snippets import cut, interpolate

SIGNS = ("auto", "negative", "positive", "both")

# Seconds.
_SMOOTHING = 5e-5  # the sd of a Gaussian about as wide as a narrow spike's peak
_DEAD_TIME = 5e-4
_REPEAT_REACH = 2e-3  # within which a second peak from the same place is the same spike
_SPIKE_REACH = 2.5e-3  # within which a second peak of any size may be part of the same spike
_RINGING_REACH = 6e-3  # within which a much smaller one may be
_PEAK_REACH = 4e-4

_NEIGHBOURS = 15
_UPSAMPLING = 4
_ROWS = 1 << 18


def signed(samples: np.ndarray, sign: str) -> np.ndarray:
    """`samples`, turned so that peaks of `sign` point up."""
    return np.abs(samples) if sign == "both" else samples if sign == "positive" else -samples


def height_of(samples: np.ndarray, sign: str) -> np.ndarray:
    """The length of the part of samples (..., channels) that has `sign`."""
    return np.linalg.norm(np.maximum(signed(samples, sign), 0), axis=-1)


@dataclasses.dataclass(frozen=True)
class _Detector:
    """A measure of how far a sample stands out from the noise, in the direction of `sign`."""

    sign: str
    sphering: np.ndarray

    def strength(self, samples: np.ndarray) -> np.ndarray:
        """The larger of the tallest channel and Sahani's elliptical measure, for samples (..., channels).

        The second finds spikes that are spread thinly over many channels, and the first those on few.
        """
        return np.maximum(signed(samples, self.sign).max(axis=-1), height_of(samples @ self.sphering, self.sign))


def detect(scaled: np.ndarray, live: np.ndarray, rate: float, sign: str, threshold: float) -> tuple[np.ndarray, str]:
    """The times of events, in fractional samples, and the sign used. `scaled` is (samples, channels)."""
    smooth = ndimage.gaussian_filter1d(scaled, _SMOOTHING * rate, axis=0)
    sample = thinned(smooth, 500_000)[thinned(live, 500_000)]
    scale = robust_sd(sample)
    scale = np.where(scale > 0.05, scale, 1.0)
    smooth /= scale
    sign = choose_sign(smooth, rate, threshold) if sign == "auto" else sign
    detector = _Detector(sign, _sphering(sample / scale, sign, threshold).astype(np.float32))
    strength = np.concatenate([detector.strength(smooth[i : i + _ROWS]) for i in range(0, len(smooth), _ROWS)])
    peaks, _ = signal.find_peaks(strength, height=threshold, distance=max(round(_DEAD_TIME * rate), 1))
    peaks = peaks[~_side_lobes(smooth, peaks, detector, threshold, rate)]
    times = np.sort(peak_times(smooth, peaks, sign, _PEAK_REACH * rate))
    return times[~_repeats(smooth[np.round(times).astype(int)], times / rate)], sign


def choose_sign(smooth: np.ndarray, rate: float, threshold: float) -> str:
    """The sign whose peak best stands alone in large events, and so marks each spike once.

    The taller peak is not enough: a tall first phase may be followed by a rebound of the same sign.
    """
    height, reach = np.abs(smooth).max(axis=1), round(_SPIKE_REACH * rate)
    peaks, _ = signal.find_peaks(height, height=threshold, distance=2 * reach)
    if len(peaks) == 0:
        return "negative"
    peaks = thinned(peaks[height[peaks] >= np.median(height[peaks])], 150)
    windows = cut(smooth, peaks, np.arange(-reach, reach + 1))
    windows = windows[np.arange(len(peaks)), :, np.abs(smooth[peaks]).argmax(axis=1)]

    def second_peak_ratio(window: np.ndarray) -> float:
        heights = np.sort(np.r_[1e-9, 1e-9, window[signal.find_peaks(window, distance=max(_DEAD_TIME * rate, 1))[0]]])
        return max(heights[-2], 1.0) / heights[-1]

    negative, positive = (np.median([second_peak_ratio(side * window) for window in windows]) for side in (-1, 1))
    return "negative" if negative <= positive else "positive"


def peak_times(smooth: np.ndarray, peaks: np.ndarray, sign: str, reach: float) -> np.ndarray:
    """The centre of mass of the upper half of each peak, which noise moves less than its tip."""
    half = max(round(reach), 1)
    offsets, times = np.arange(-half, half + 1), [np.zeros(0)]
    fine = (offsets[:, None] + np.arange(_UPSAMPLING) / _UPSAMPLING).ravel()
    for start in range(0, len(peaks), 20_000):
        batch = peaks[start : start + 20_000]
        phases = [interpolate(smooth, batch + phase / _UPSAMPLING, offsets) for phase in range(_UPSAMPLING)]
        height = height_of(np.stack(phases, axis=2), sign).reshape(len(batch), -1)
        excess = height - height[:, [half * _UPSAMPLING]] / 2
        runs = np.cumsum(excess <= 0, axis=1)  # constant along each stretch above the half height
        mass = np.where((runs == runs[:, [half * _UPSAMPLING]]) & (excess > 0), excess, 0.0)
        times.append(batch + mass @ fine / np.maximum(mass.sum(axis=1), 1e-12))
    return np.clip(np.concatenate(times), 0, len(smooth) - 1)


def _sphering(sample: np.ndarray, sign: str, threshold: float) -> np.ndarray:
    """A symmetric whitener, scaled so that noise passes the elliptical threshold as often as any one channel."""
    size = sample.shape[1]
    quiet = sample[np.abs(sample).max(axis=1) < 4.5]
    covariance = quiet.T @ quiet / len(quiet) if len(quiet) > 10 * size else np.eye(size)
    variances, axes = np.linalg.eigh(covariance)
    # Under noise, the squared norm is χ² on as many degrees as there are channels of the right sign.
    degrees = np.arange(1, size + 1)
    weights = degrees == size if sign == "both" else stats.binom.pmf(degrees, size, 0.5)
    target = min(size * stats.norm.sf(min(threshold, 30)) * (2 if sign == "both" else 1), 0.4)
    radius = optimize.brentq(lambda r: weights @ stats.chi2.sf(r**2, degrees) / target - 1, 0, 60)
    return (axes / np.sqrt(np.maximum(variances, 0.1))) @ axes.T * min(threshold / radius, 1.0)


def _repeats(peaks: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Which events come too close to a larger one whose peak (events, channels) has the same profile.

    Both would be one neuron's, and it cannot fire twice so soon. On one channel this is a dead time.
    """
    size = np.linalg.norm(peaks, axis=1)
    large, small = _pairs(times, size, _REPEAT_REACH)
    alike = np.abs(np.sum(peaks[large] * peaks[small], axis=1)) > 0.97 * size[large] * size[small]
    return np.isin(np.arange(len(times)), small[alike])


def _pairs(times: np.ndarray, size: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The larger and the smaller event of every pair within `reach`."""
    first, second = spatial.KDTree(times[:, None]).query_pairs(reach, output_type="ndarray").T
    ordered = size[first] >= size[second]
    return np.where(ordered, first, second), np.where(ordered, second, first)


def _side_lobes(
    smooth: np.ndarray, peaks: np.ndarray, detector: _Detector, threshold: float, rate: float
) -> np.ndarray:
    """Which peaks are only the rebound or ringing of a larger one nearby.

    What the larger event contributes at that lag is judged from the events most like it. A peak is a
    spike of its own if it still passes the threshold with that taken away.
    """
    lobes = np.zeros(len(peaks), bool)
    if len(peaks) < 2:
        return lobes
    height = detector.strength(smooth[peaks])
    large, small = _pairs(peaks, height, _RINGING_REACH * rate)
    lag = peaks[small] - peaks[large]
    # Further off, a peak of like size is the next spike of a burst, however regular.
    plausible = (np.abs(lag) <= _SPIKE_REACH * rate) | (height[small] < height[large] / 2)
    large, small, lag = large[plausible], small[plausible], lag[plausible]
    if len(large) == 0:
        return lobes

    shapes = cut(smooth, peaks, np.round(np.array([-6e-4, -3e-4, 0, 3e-4, 6e-4]) * rate).astype(int))
    shapes = shapes.reshape(len(peaks), -1)
    known = thinned(np.arange(len(peaks)), 5000)
    ranks = np.arange(1, min(_NEIGHBOURS, max(len(known) // 4, 1)) + 1)
    alike = known[spatial.KDTree(shapes[known]).query(shapes[large], k=ranks, workers=-1)[1]]
    theirs = smooth[np.clip(peaks[alike] + lag[:, None], 0, len(smooth) - 1)]
    expected = np.median(theirs * (height[large, None] / height[alike])[..., None], axis=1)

    def explained(sources: np.ndarray) -> np.ndarray:
        rest = smooth[peaks].astype(float)
        np.subtract.at(rest, small[sources], expected[sources])
        fading = np.zeros(len(peaks))
        np.maximum.at(fading, small[sources], detector.strength(expected[sources]))
        # A lobe varies from spike to spike, so the bar rises with it. A peak with no lobe under it stays.
        return (detector.strength(rest) < threshold + 0.3 * fading) & (fading > 1)

    # A lobe has no lobes of its own, so the second pass counts only the peaks that survived the first.
    return explained(~explained(np.ones(len(large), bool))[large])
