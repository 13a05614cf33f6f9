"""Where the template sorter's chains begin."""

from typing import Any

import numpy as np

from ....inference.numerics.kmeans import kmeans
from ....inference.numerics.runtime import Values
from ...core.fields import is_prior

_TRIES = 10


def from_clusters(model: Any, voltage: np.ndarray, onsets: np.ndarray, seed: int) -> Values:
    """Templates at the median windows of the best of several k-means, since one lost to the prior is seldom found."""
    windows = np.nan_to_num(np.asarray(voltage))[np.asarray(onsets)[:, None] + np.arange(model.length)]
    flat, rng = windows.reshape(len(windows), -1), np.random.default_rng(seed)
    if not is_prior(model.template) or len(flat) < 2 * model.n_units:
        return {}
    label = kmeans(flat, model.n_units, rng, _TRIES)[1]
    template = np.stack([np.median(windows[label == k] if k in label else windows, 0) for k in range(model.n_units)])
    start = {"label": label.astype(int), "gain": np.zeros(len(flat)), "deviation": np.zeros(windows.shape)}
    return start | ({"template": template} if np.all(model.template.support(template)) else {})
