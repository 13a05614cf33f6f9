"""The burst sorter on one Purkinje cell (Delescluse and Pouzat 2006): its states over the spikes' amplitudes."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import neuropyro
from neuropyro.plotting import colour

from .measure import save_figure, show


def run(quick: bool) -> None:
    recording = neuropyro.datasets.load("purkinje-cell-attached")
    voltage = recording.recording[: int(10 * recording.rate)] if quick else recording.recording
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", neuropyro.NeuropyroWarning)  # it may doubt its own split of the cell
        print(neuropyro.sort(voltage, rate=recording.rate, progress=False))
    sorting = neuropyro.sort(voltage, rate=recording.rate, model="burst", progress=False)
    print(sorting)
    draws = sorting.posterior["posterior"]
    rows, depth = draws["event"].values, draws.sizes["shape"]
    component = draws["component"].values.reshape(-1, len(rows))
    state = np.array([np.bincount(column).argmax() for column in component.T])
    times, sizes = sorting.times[rows], np.abs(sorting.amplitudes[rows, 0]) / sorting.noise[0]
    rates = draws["rate"].mean(("chain", "draw")).values[0]
    table = [
        {"state": s, "spikes": np.sum(state == s), "size": sizes[state == s].mean(), "rate": rates[s]}
        for s in range(depth)
    ]
    show("By state: mean size in noise sd, and the rate of firing in hertz", table)

    figure, (early, by_gap) = plt.subplots(
        1, 2, figsize=(11, 3.8), width_ratios=(2, 1), sharey=True, layout="constrained"
    )
    gaps = 1e3 * np.diff(times, prepend=np.nan)
    for index in range(depth):
        own, style = state == index, {"color": colour(index), "marker": "os^D"[index % 4], "linewidths": 0}
        early.scatter(times[own], sizes[own], 22, label=f"state {index}", **style)
        by_gap.scatter(gaps[own], sizes[own], 8, **style)
    early.set(xlim=(times[0] - 0.05, times[0] + 1.6), xlabel="time (s)", ylabel="amplitude (noise sd)")
    early.legend(frameon=False, ncols=depth, loc="lower center", bbox_to_anchor=(0.5, 1))
    by_gap.set(xscale="log", xlabel="time since the last spike (ms)")
    save_figure(figure, "purkinje_states")
    save_figure(neuropyro.plot(sorting.posterior), "purkinje_burst_model")
