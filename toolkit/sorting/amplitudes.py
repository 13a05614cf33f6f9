"""How often a template fires and how large its spikes are, and how often other neurons' spikes pass for them.

Real recordings hold countless small spikes of distant neurons. Unless these have a place in the model, a template
takes in the largest, widens, and takes in more.
"""

from typing import Any, NamedTuple

import numpy as np

from ..models.sorting.templates.em import BURST

MIN_AMPLITUDE, MAX_AMPLITUDE = 0.35, 2.5

_MIN_SPREAD, _WIDE = 0.02, 0.3  # sd of the amplitude. Stray spikes have the second.
_CROWD_FLOOR = 4.5  # matched-filter sd, under which the crowd is part of the noise
_PRIOR_SPIKES = 5.0  # by which a burst is taken to be like rest
_ITERATIONS = 20


class AmplitudeLaw(NamedTuple):
    """Each field is a number, or an array with an entry for each template.

    Attributes:
        size: The template's length in white noise, so that an amplitude is measured with sd 1 / size.
        rate, spread: In hertz, and the sd of the amplitude, at rest. Its mean is then 1.
        burst_rate, burst_mean, burst_spread: The same within `BURST` of the last spike.
        stray: The share of spikes whose amplitude is widely spread instead.
        crowd: The rate of other neurons' spikes. Their density falls as amplitude⁻⁴, as it does for neurons that
            fill a volume and are seen in inverse proportion to their distance.
    """

    size: Any
    rate: Any
    spread: Any
    burst_rate: Any
    burst_mean: Any
    burst_spread: Any
    stray: Any
    crowd: Any

    def intensities(self, amplitude: np.ndarray, bursting: Any = False, variance: Any = 1.0) -> tuple[Any, Any, Any]:
        """Usual, stray and the crowd's spikes, a second and a unit of amplitude as measured in noise of `variance`."""
        error, offset = variance / self.size**2, amplitude - np.where(bursting, self.burst_mean, 1.0)
        rate = np.where(bursting, self.burst_rate, self.rate)
        usual = _normal(offset, np.where(bursting, self.burst_spread, self.spread) ** 2 + error)
        stray = _normal(offset, _WIDE**2 + error)
        floor = np.maximum(_CROWD_FLOOR / self.size, MIN_AMPLITUDE)
        fall = np.square(np.square(floor / np.maximum(amplitude, floor)))
        crowd = self.crowd * 3 / floor * fall * (amplitude >= floor)
        return rate * (1 - self.stray) * usual, rate * self.stray * stray, crowd

    def ownership(self, amplitude: np.ndarray, bursting: Any, variance: Any) -> np.ndarray:
        """The probability that a spike is the neuron's own, and not the crowd's."""
        usual, stray, crowd = self.intensities(amplitude, bursting, variance)
        return 1 - crowd / (usual + stray + crowd + 1e-300)

    def take(self, templates: np.ndarray) -> "AmplitudeLaw":
        """Those of some templates."""
        return AmplitudeLaw(*(field[templates] for field in self))


def fit_law(
    amplitudes: np.ndarray, times: np.ndarray, weights: np.ndarray, size: float, exposure: float
) -> tuple[AmplitudeLaw, float, np.ndarray]:
    """By EM, from events in time order that are each present with probability `weights`.

    Returns the law, the factor on the template that makes its mean amplitude at rest 1, and the probability of
    each event that it is the neuron's own.
    """
    scale = max(float(np.quantile(amplitudes, 0.6)), 0.1)
    spread = float(np.clip((np.quantile(amplitudes, 0.88) / scale - 1), _MIN_SPREAD, _WIDE))
    rate = weights.sum() / exposure
    law, own = AmplitudeLaw(size * scale, rate, spread, rate, 1.0, spread, 0.02, 0.05 * rate), weights
    for iteration in range(_ITERATIONS):
        firm = np.r_[-np.inf, times[own > 0.5]]
        bursting = times - firm[np.searchsorted(firm, times) - 1] < BURST
        shares = np.array(law.intensities(amplitudes / scale, bursting)) + np.array([[0], [1e-300], [0]])
        usual, stray, crowd = weights * shares / shares.sum(axis=0)
        own, before = usual + stray, own

        mean, variance = _moments(amplitudes, usual * ~bursting, scale, law.spread**2 + 1 / law.size**2, 1.0)
        scale = max(mean, 0.1)
        burst_mean, burst_variance = _moments(amplitudes, usual * bursting, scale, variance, _PRIOR_SPIKES)
        spread, burst_spread = np.sqrt(
            np.clip((np.array([variance, burst_variance]) - 1 / size**2) / scale**2, _MIN_SPREAD**2, _WIDE**2)
        )
        in_bursts = min(np.minimum(np.diff(firm), BURST).sum(), 0.9 * exposure)
        rate = (own[~bursting].sum() + 1) / (exposure - in_bursts)
        burst_rate = (own[bursting].sum() + 1) / (in_bursts + 1 / rate)
        share = float(np.clip(stray.sum() / (own.sum() + 1), 0.005, 0.3))
        others = crowd[~bursting].sum() / (exposure - in_bursts)  # what only follows its spikes is its own
        law = AmplitudeLaw(size * scale, rate, spread, burst_rate, burst_mean / scale, burst_spread, share, others)
        if iteration > 1 and np.abs(own - before).sum() < 1e-3 * weights.sum():
            break
    return law, scale, own


def _moments(
    values: np.ndarray, weights: np.ndarray, mean: float, variance: float, prior_count: float
) -> tuple[float, float]:
    """The weighted mean and variance, drawn towards a guess that is worth `prior_count` values."""
    total = weights.sum() + prior_count
    mean = float(weights @ values + prior_count * mean) / total
    return mean, float(weights @ (values - mean) ** 2 + prior_count * variance) / total


def _normal(offset: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * np.minimum(offset**2 / variance, 600)) / np.sqrt(2 * np.pi * variance)
