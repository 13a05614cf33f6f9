"""Smith (2013), Figs. 3.5 and 3.6: decoding from jittered spikes, by the jitter and the number of neurons."""

import matplotlib.pyplot as plt
import numpy as np

import neuropyro
from neuropyro.models import StimulusDecoder
from neuropyro.plotting import PALETTE

from .decoder_speed import RANK, RECOVERY, spikes_from, square_wave
from .measure import save_figure, show

N_STEPS = 50


def decode(model: StimulusDecoder, drawn: dict, draws: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    """The Rao-Blackwellised mean and sd from one chain, after 100 sweeps of warm-up."""
    data = {name: drawn[name] for name in ("spikes", "polarity", "features") if name in drawn}
    options = {"chains": 1, "warmup": 100, "log_likelihood": False, "diagnose": False, "progress": False}
    averages = neuropyro.sample(model, data, draws=draws, **options)["averages"]
    mean, square = (averages[name].values.mean(axis=(0, 1)) for name in ("stimulus", "stimulus_square"))
    return mean, np.sqrt(square - mean**2)


def reconstructions(n_neurons: int, draws: int) -> None:
    """Fig. 3.5."""
    figure, grid = plt.subplots(2, 2, figsize=(11, 5.5), sharex=True, layout="constrained", height_ratios=(2, 1))
    steps, rows = np.arange(N_STEPS), []
    for (top, bottom), jitter in zip(grid.T, (0.0, 2.0), strict=True):
        model = StimulusDecoder(1.0, RANK, RECOVERY, jitter)
        drawn = spikes_from(model, N_STEPS, n_neurons, None)
        mean, sd = decode(model, drawn, draws)
        top.fill_between(steps, mean - sd, mean + sd, color="0.8", label="± 1 sd")
        top.plot(steps, mean, "k", linewidth=0.8, label="decoded")
        top.plot(steps, drawn["stimulus"], "C3", linewidth=2, label="true")
        top.set(title=f"jitter of {jitter:g} steps", ylabel="stimulus", ylim=(0, 1))
        bottom.bar(steps - 0.2, drawn["fired"].sum(axis=1), 0.4, color="k", label="fired")
        bottom.bar(steps + 0.2, drawn["spikes"].sum(axis=1), 0.4, color="w", edgecolor="k", label="recorded")
        bottom.set(xlabel="step", ylabel="spikes")
        rows.append({"jitter": jitter, "mse": np.mean((mean - drawn["stimulus"]) ** 2), "mean_sd": sd.mean()})
    for axes in grid[:, 1]:
        axes.legend(frameon=False, ncols=3, loc="upper right")
    show(f"One stimulus from the prior, and {n_neurons} neurons", rows)
    save_figure(figure, "smith_decoding_jitter")


def errors(n_neurons: int, jitter: float, n_sets: int, draws: int) -> dict:
    """One point of Fig. 3.6."""
    model, stimulus = StimulusDecoder(1.0, RANK, RECOVERY, jitter), square_wave(N_STEPS)
    sets = (spikes_from(model, N_STEPS, n_neurons, stimulus, seed) for seed in range(n_sets))
    found = [np.mean((decode(model, drawn, draws)[0] - stimulus) ** 2) for drawn in sets]
    return {
        "neurons": n_neurons,
        "jitter": jitter,
        "mse": np.mean(found),
        "stderr": np.std(found, ddof=1) / n_sets**0.5,
    }


def draw_errors(rows: list[dict]) -> None:
    """Fig. 3.6."""
    table = show("The error in a square wave", rows)
    figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
    axes.set_prop_cycle(color=PALETTE)
    for jitter, own in table.groupby("jitter"):
        axes.errorbar(own["neurons"], own["mse"], own["stderr"], marker="o", label=f"jitter of {jitter:g} steps")
    axes.set(xscale="log", yscale="log", xlabel="neurons", ylabel="mean squared error")
    axes.legend(frameon=False)
    save_figure(figure, "smith_decoding_errors")


def run(quick: bool) -> None:
    sizes, n_sets, draws = ((10,), 2, 50) if quick else ((10, 50, 300), 8, 500)
    reconstructions(sizes[-1], draws)
    draw_errors([errors(size, jitter, n_sets, draws) for size in sizes for jitter in (0.0, 0.5, 1.0, 2.0)])
