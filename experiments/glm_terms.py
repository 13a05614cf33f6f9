"""GLMs of named terms on public recordings: a receptive field, motor cortex, head direction and place fields.

It reads the folder `NEUROPYRO_DATA`, and skips any recording that is not there.
"""

import io
import os
import tarfile
from pathlib import Path

import numpy as np
from scipy import ndimage, stats
from scipy.io import loadmat

import neuropyro
from neuropyro.data.preparation import prepare
from neuropyro.inference.numerics.runtime import compiled, float64
from neuropyro.models import GLM, Coupling, Filter, History, Linear, Smoothness, Tuning

from .measure import isolated, show


def folder(name: str) -> Path:
    return Path(os.environ.get("NEUROPYRO_DATA", ".")) / name


def dayan_abbott(name: str) -> dict:
    with tarfile.open(folder("lgn-h1") / "c2cd.tar.gz") as archive:
        return loadmat(io.BytesIO(archive.extractfile(f"data/{name}.mat").read()))


def lgn() -> dict:
    file = dayan_abbott("c2p3")
    return {"movie": np.moveaxis(file["stim"], 2, 0).astype(float), "response": file["counts"].ravel().astype(float)}


def motor_cortex() -> dict:
    file = loadmat(folder("m1-stevenson") / "StevensonV2.mat")
    velocity, position = file["handVel"][:2].T, file["handPos"][:2].T
    hand = np.column_stack([velocity, np.hypot(*velocity.T), position])
    return {"hand": np.roll(hand, -2, axis=0), "response": file["spikes"].T.astype(float)}  # the hand lags by 100 ms


def head_direction() -> dict:
    file = loadmat(folder("head-direction") / "dataHD.mat")
    angle, counts = file["angRun"][:, 1], file["Qrun"].astype(float)
    return {"angle": angle, "response": np.where(np.isnan(angle)[:, None], np.nan, counts)}


def linear_track(dt: float = 0.05) -> dict:
    raw = (folder("linear-track") / "trajectory.videoPositionTracking").read_bytes()
    records = np.frombuffer(raw.split(b"<End settings>\n", 1)[1], [("time", "<u4"), ("place", "<u2", 4)])
    edges = np.arange(4430, 5370, dt)
    place = [np.interp(edges[1:] - dt / 2, records["time"] / 3e4, records["place"][:, axis]) for axis in (0, 1)]
    trains = [
        np.histogram(times, edges)[0] for times in _times(loadmat(folder("linear-track") / "spikes.mat")["spikes"])
    ]
    return {"place": np.column_stack(place), "response": np.column_stack(trains).astype(float)}


def _times(cell: np.ndarray) -> list[np.ndarray]:
    if cell.dtype.names:
        return [times.ravel() for times in cell["time"].ravel() if times.size]
    return [times for inner in cell.ravel() for times in _times(inner)] if cell.dtype == object else []


def network(seed: int, n_neurons: int = 30, n_bins: int = 60_000) -> tuple[dict, np.ndarray]:
    """Five minutes in 5 ms bins at about 10 Hz, with a tenth of the pairs connected. Add which those are."""
    rng, lags = np.random.default_rng(seed), np.arange(8)
    connected = (rng.random((n_neurons, n_neurons)) < 0.1) & ~np.eye(n_neurons, dtype=bool)
    sizes = connected * rng.uniform(0.3, 0.8, connected.shape) * rng.choice([1, -1.5], connected.shape)
    filters = sizes[..., None] * np.exp(-lags / rng.uniform(1, 3, (*connected.shape, 1)))
    filters[np.diag_indices(n_neurons)] = -3 * np.exp(-lags / 1.5)
    drive, counts = np.log(0.005 * rng.uniform(5, 15, n_neurons)), np.zeros((n_bins + 8, n_neurons))
    backwards = filters[..., ::-1].transpose(0, 2, 1).reshape(n_neurons, -1)
    for t in range(n_bins):
        counts[t + 8] = rng.poisson(np.exp(drive + backwards @ counts[t : t + 8].ravel()))
    return {"response": counts[8:]}, connected


def area_under_roc(scores: np.ndarray, truth: np.ndarray) -> float:
    others = ~np.eye(len(truth), dtype=bool)
    found = stats.mannwhitneyu(scores[truth], scores[others & ~truth]).statistic
    return found / truth.sum() / (others & ~truth).sum()


def rows(data: dict, chosen: slice) -> dict:
    return {name: value[chosen] for name, value in data.items()}


@compiled()
def _log_densities(model: GLM, values: dict, data: dict) -> np.ndarray:
    law = model.law(values, data)
    return law.family.log_density(data["response"], law.predictor)


@float64()
def bits(fit: neuropyro.Fit, data: dict, scored: slice | np.ndarray) -> float:
    """Bits a spike in the `scored` bins at the fit's estimates, over Poisson at each neuron's fitted mean rate."""
    model, checked = prepare(fit.model, data)
    counts = checked["response"][scored]
    flat = stats.poisson.logpmf(
        counts, (np.nansum(fit.data["response"], 0) + 0.5) / np.isfinite(fit.data["response"]).sum(0)
    )
    found = np.asarray(_log_densities(model, fit.params, checked))[scored]
    return (found.sum() - np.nansum(flat)) / np.nansum(counts) / np.log(2)


def receptive_field(n_frames: int, prior: object) -> dict:
    data = lgn()
    fit = neuropyro.fit(GLM({"movie": Filter(12, prior=prior)}, dt=0.0156), rows(data, slice(n_frames)), progress=False)
    name = type(fit.model.terms["movie"].prior).__name__
    return {
        "frames": n_frames,
        "prior": name,
        "bits": bits(fit, data, slice(26_000, None)),
        "rounds": len(fit.objective),
    }


def motor(family: str, is_coupled: bool, n_units: int = 196) -> dict:
    data = motor_cortex()
    data["response"] = data["response"][:, :n_units]
    terms = {"hand": Linear(), "history": History(5)} | ({"coupling": Coupling(5)} if is_coupled else {})
    fit = neuropyro.fit(GLM(terms, family, dt=0.05), rows(data, slice(12_000)), progress=False)
    return {
        "family": family,
        "coupled": is_coupled,
        "bits": bits(fit, data, slice(12_000, None)),
        "rounds": len(fit.objective),
    }


def histogram_bits(x: np.ndarray, counts: np.ndarray, fitted: np.ndarray, bins: int, wraps: bool) -> float:
    """Of smoothed rate maps, with the one width and floor that score best on the held-out bins themselves."""
    x, counts, fitted = (array[np.isfinite(counts[:, 0])] for array in (x.reshape(len(x), -1), counts, fitted))
    cells = tuple(np.minimum((x - x.min(0)) / np.ptp(x, axis=0) * bins, bins - 1).astype(int).T)
    sums, mean = np.zeros((*[bins] * len(cells), counts.shape[1] + 1)), (counts[fitted].sum(0) + 0.5) / fitted.sum()
    np.add.at(sums, tuple(own[fitted] for own in cells), np.column_stack([counts, np.ones(len(x))])[fitted])
    held, gains = counts[~fitted], []
    for width in (0.5, 1, 1.5, 2, 3):
        smooth = ndimage.gaussian_filter(sums, width, axes=range(len(cells)), mode="wrap" if wraps else "constant")
        for floor in (0.1, 1, 10):
            rates = ((smooth[..., :-1] + floor * mean) / (smooth[..., -1:] + floor))[cells][~fitted]
            gains.append(np.sum(held * np.log(rates / mean) - rates + mean))
    return max(gains) / held.sum() / np.log(2)


def tuning(name: str) -> dict:
    is_angle = name == "head-direction"
    data, dt = (head_direction(), 0.01) if is_angle else (linear_track(), 0.05)
    entry, fitted = "angle" if is_angle else "place", np.arange(len(data["response"])) * dt // 60 % 2 == 0
    model = GLM({entry: Tuning(2 * np.pi if is_angle else None)}, dt=dt)
    fit = neuropyro.fit(model, rows(data, fitted), progress=False)
    plain = histogram_bits(data[entry], data["response"], fitted, 60 if is_angle else 32, is_angle)
    return {"recording": name, "bits": bits(fit, data, ~fitted), "best_histogram": plain, "rounds": len(fit.objective)}


def connections(seed: int, n_neurons: int = 30, n_bins: int = 60_000) -> dict:
    data, connected = network(seed, n_neurons, n_bins)
    fit = neuropyro.fit(GLM({"history": History(8), "coupling": Coupling(8)}, dt=0.005), data, progress=False)
    area = area_under_roc(np.linalg.norm(fit.params["coupling"], axis=2), connected)
    return {"seed": seed, "area": area, "rounds": len(fit.objective)}


def run(quick: bool) -> None:
    show("Connections found in a network", [connections(0, 8, 5000)] if quick else map(connections, range(2)))
    if folder("lgn-h1").exists() and not quick:
        cases = [(3000, None), (3000, Smoothness()), (26_000, None)]
        show("LGN, 12 lags of 16 × 16 pixels", [isolated(receptive_field, *case) for case in cases])
    if folder("m1-stevenson").exists() and not quick:
        cases = [("poisson", False), ("com-poisson", False), ("poisson", True)]
        show("Motor cortex, 196 units", [isolated(motor, *case) for case in cases])
    if names := [name for name in ("head-direction", "linear-track") if folder(name).exists() and not quick]:
        show("Tuning, on alternate minutes", [isolated(tuning, name) for name in names])
