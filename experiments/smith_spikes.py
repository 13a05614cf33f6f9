"""Smith (2013), Fig. 2.3: the density of the firing probability in 2 ms bins of one spike train, at rank 100.

The thesis's train is not among the data sets, so this is one trial of the subthalamic neuron of Kramer and Eden.
"""

import matplotlib.pyplot as plt
import numpy as np

import neuropyro
from neuropyro.models import BetaBinomialChain

from .measure import save_figure

DT = 0.002


def run(quick: bool) -> None:
    train = neuropyro.datasets.load("kramer-eden")["10_spikes-1"]["train"][0]
    spikes = train.reshape(-1, 2).max(axis=1)[: 100 if quick else None]
    smoothed = neuropyro.smooth(BetaBinomialChain(100), {"successes": spikes, "trials": 1})
    print(smoothed)
    times, grid = DT * np.arange(len(spikes)), np.linspace(0, 0.6, 150)
    figure, axes = plt.subplots(figsize=(10, 3.6), layout="constrained")
    figure.colorbar(axes.pcolormesh(times, grid, smoothed.pdf(grid).T, vmax=15), label="posterior density")
    axes.plot(times, smoothed.mean, "w")
    axes.vlines(times[spikes > 0], 0.55, 0.6, "w", linewidth=0.8)
    axes.set(xlabel="time (s)", ylabel="probability of a spike in 2 ms", title="Spikes (top) and the posterior mean")
    save_figure(figure, "smith_spikes")
