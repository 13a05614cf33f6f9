"""`sort` against MountainSort5 and Tridesclous 2 on recordings with known spikes: accuracy, overlaps, calibration."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import neuropyro
from neuropyro.data.traces import as_trace
from neuropyro.plotting import PALETTE
from neuropyro.sorting.amplitudes import AmplitudeLaw
from neuropyro.sorting.blocks import Blocks
from neuropyro.sorting.conditioning import band_passed, in_noise_sd
from neuropyro.sorting.learning import frame_of, is_near, matched
from neuropyro.sorting.matching import ROUNDS
from neuropyro.sorting.survey import survey
from neuropyro.sorting.templates import Members, Template
from neuropyro.sorting.whitening import whitened

from .measure import save_figure, show
from .sort_cases import CASES, PARTLY_KNOWN, REPORTED_SEEDS, Case, as_sorting, compared, scores
from .sort_peers import run_peer

_HIT = 4e-4  # seconds, as in SpikeInterface's comparison
_BINS = np.linspace(0, 1, 11)


def with_true_templates(case: Case) -> Any:
    """The ceiling: the same matching, given the generator's templates and rates."""
    rate, band = case.recording.sampling_frequency, (300.0, 6000.0)
    blocks = Blocks(as_trace(case.recording), rate, band, 10.0)
    found, sample = survey(blocks, "negative", 4.5)
    frame, templates = frame_of(sample, found.rate, drift=False), []
    n_values, margin = len(frame.offsets[frame.core]) * len(found.noise), 3000
    for unit, shape in zip(case.truth.unit_ids, case.templates, strict=True):
        alone = np.pad(shape, ((margin - round(1e-3 * rate), margin), (0, 0)))  # it peaks 1 ms in
        white = whitened(in_noise_sd(band_passed(alone, rate, band)[:: blocks.step], found.noise), found.taps)
        path, train = white[None, margin // blocks.step + frame.offsets], case.truth.get_unit_spike_train(unit) / rate
        firing, ones = len(train) / case.recording.get_duration(), np.ones(len(train))
        law = AmplitudeLaw(np.linalg.norm(path), firing, 0.02, firing, 1.0, 0.02, 0.005, 0.0)
        templates.append(Template(Members(ones, train, ones), frame, path, law, ones, 0.0, 0.8 * n_values))
    times, labels = [], []
    for block in blocks:
        match, piece = matched(found.piece(block, blocks.step), templates, ROUNDS)
        spikes = match.spikes[piece.keeps(match.spikes["time"]) & (match.spikes["presence"] > 0.5)]
        times.append(piece.time + spikes["time"] / frame.rate)
        labels.append(spikes["template"])
    return as_sorting(np.concatenate(times), np.concatenate(labels), rate)


def overlap_counts(truth: Any, found: Any) -> dict[str, int]:
    """In units above 0.8: the spikes within 1 ms of another unit's, the others, and how many of each are found."""
    result, rate = compared(truth, found), truth.sampling_frequency
    trains = {unit: truth.get_unit_spike_train(unit) / rate for unit in truth.unit_ids}
    counts = np.zeros(4, int)
    for unit in result.get_performance().query("accuracy > 0.8").index:
        others = np.concatenate([train for other, train in trains.items() if other != unit])
        close = is_near(trains[unit], others, 1e-3)
        hit = is_near(trains[unit], found.get_unit_spike_train(result.hungarian_match_12[unit]) / rate, _HIT)
        counts += [close.sum(), hit[close].sum(), (~close).sum(), hit[~close].sum()]
    return dict(zip(("close", "close_found", "alone", "alone_found"), counts.tolist(), strict=True))


def reliability(sorting: neuropyro.Sorting, truth: Any, every_unit: bool) -> np.ndarray:
    """(3, bins): the count of events, their summed probability of a unit, and how many are that unit's spikes.

    Each event counts for its likeliest unit, even if no unit is likelier still. A sorted unit stands for the true one
    that it agrees with most. Unless `every_unit`, those under 0.5 are left out, as they may be unknown neurons.
    """
    agreement, table = compared(truth, sorting.to_spikeinterface()).agreement_scores, np.zeros((3, len(_BINS) - 1))
    likeliest = sorting.probabilities[:, :-1].argmax(axis=1)
    for unit in agreement.columns[every_unit | (agreement.max() >= 0.5)]:
        rows = (likeliest == unit) & (sorting.probabilities[:, unit] > 0.1)
        true = truth.get_unit_spike_train(agreement[unit].idxmax()) / truth.sampling_frequency
        claimed, right = sorting.probabilities[rows, unit].clip(max=1), is_near(sorting.times[rows], true, _HIT)
        table += [np.histogram(claimed, _BINS, weights=w)[0] for w in (None, claimed, right.astype(float))]
    return table


def foreseen_errors(sorting: neuropyro.Sorting, truth: Any, every_unit: bool) -> dict[str, int]:
    """The units, and those whose false positives and negatives are predicted within a factor of two, or 10 spikes."""
    result, right = compared(truth, sorting.to_spikeinterface()), []
    agreement = result.agreement_scores
    for unit in agreement.columns[every_unit | (agreement.max() >= 0.5)]:
        true, quality = agreement[unit].idxmax(), sorting.quality.loc[unit]
        errors = quality["n_spikes"] + len(truth.get_unit_spike_train(true)) - 2 * result.match_event_count[unit][true]
        predicted = quality["false_positives"] + quality["false_negatives"]
        right.append(abs(errors - predicted) <= 10 or predicted / 2 <= errors <= 2 * predicted)
    return {"judged": len(right), "foreseen": sum(right)}


def measure(name: str, seed: int, peers: bool = True, **size: float) -> list[dict[str, Any]]:
    """A row for each sorter on one recording."""
    case = CASES[name](seed, **size)
    sorting = neuropyro.sort(case.recording, progress=False)
    found = {"neuropyro": sorting.to_spikeinterface()}
    if peers:
        found["mountainsort5"] = run_peer("mountainsort5", case.recording)
    if peers and name == "tetrode":
        found |= {"tridesclous2": run_peer("tridesclous2", case.recording), "true templates": with_true_templates(case)}
    rows = [
        {"case": name, "sorter": sorter, "neurons": case.truth.get_num_units()}
        | scores(case.truth, result)
        | (overlap_counts(case.truth, result) if result.get_num_units() else {})
        for sorter, result in found.items()
    ]
    rows[0]["reliability"] = reliability(sorting, case.truth, name not in PARTLY_KNOWN)
    rows[0] |= foreseen_errors(sorting, case.truth, name not in PARTLY_KNOWN)
    return rows


def summarise(rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows)
    by_sorter = table.drop(columns="reliability").groupby(["case", "sorter"], sort=False)
    total = by_sorter.sum().assign(accuracy=by_sorter["accuracy"].mean()).reset_index()
    total["overlap_recall"] = total["close_found"] / total["close"] / (total["alone_found"] / total["alone"])
    total.loc[total["case"].isin(PARTLY_KNOWN), "false"] = np.nan
    show("Totals over seeds, and mean accuracy", total.drop(columns=["close", "close_found", "alone", "alone_found"]))

    figure, axes = plt.subplots(figsize=(5, 5), layout="constrained")
    axes.set_prop_cycle(color=PALETTE)
    axes.plot([0, 1], [0, 1], "k:", linewidth=1)
    errors = []
    for name, tables in table.dropna(subset="reliability").groupby("case", sort=False)["reliability"]:
        counts, claimed, right = sum(tables)
        doubtful = np.abs(claimed - right)[:-1].sum() / max(counts[:-1].sum(), 1)
        error = np.abs(claimed - right).sum() / counts.sum()
        exact = np.random.default_rng(0).binomial(counts.astype(int), claimed / counts.clip(1), (5000, len(counts)))
        chance = np.abs(claimed - exact)[:, :-1].sum(axis=1).mean() / max(counts[:-1].sum(), 1)
        few = {"under_0.9": doubtful, "n_under_0.9": counts[:-1].sum(), "by_chance": chance}
        errors.append({"case": name, "error": error} | few)
        shown = counts >= 30
        axes.plot(claimed[shown] / counts[shown], right[shown] / counts[shown], "o-", label=name)
    show("Expected calibration error, of all events and of the doubtful alone", errors)
    axes.set(xlabel="probability of the unit", ylabel="share that are its spikes", title="Reliability")
    axes.legend()
    save_figure(figure, "sort_reliability")


def run(quick: bool) -> None:
    names, seeds, size = (["tetrode"], [0], {"duration": 20.0}) if quick else (CASES, REPORTED_SEEDS, {})
    found = [measure(name, seed, **size) for name in names for seed in seeds]
    summarise([row for rows in found for row in rows])
