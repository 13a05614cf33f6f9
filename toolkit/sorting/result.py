"""What `sort` returns."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from .. import interop
from ..data.clock import on_clock, spans_on_clock
from ..data.intervals import contains, without
from ..data.spike_table import spike_table
from ..models.core.fields import check_count
from .doubt import Doubts

_HALF_SPIKE = 1e-4  # seconds

REFRACTORY = 1.5e-3
"""Seconds. Two spikes of one neuron are not expected closer than this."""


@dataclasses.dataclass(eq=False, repr=False)
class Sorting:
    """N events assigned to K units, numbered from the largest template down.

    Attributes:
        times: (N) seconds of samples since the first. `spikes` and `on_clock` give the recording's own time. For
            snippets they are as given, or None.
        labels: (N) the most probable unit, or −1 for none.
        probabilities: (N, K + 1) posterior probabilities. The last column is for no unit.
        templates: (K, samples, channels), each unit's median waveform, in the input's units and channels.
        quality: One row for each unit; see `unit_quality`.
        amplitudes: (N, channels), each event's signed peak on each channel, in the input's units.
        features: (N, D), what the model saw.
        noise: (channels), the noise sd in the input's units.
        dropped_channels: Why each unused channel was dropped, by its original number.
        sign: The sign of the peak that marks a spike.
        rate: Samples a second, if known.
        posterior: The model's draws, in ArviZ's container. None if there is no unit, or several channel groups.
        posteriors: With several channel groups, the draws of each that has a unit, by its label.
        scales: (N), each spike's fitted multiple of its template, and NaN if none was fitted.
        masked: (M, 2), the start and end in seconds of each stretch that was left out.
        masked_reasons: (M), why.
        duration: Of the recording, in seconds.
        start_time: Of its first sample, from which `times` count, in seconds on its own clock.
        band: The pass band in hertz.
        peak_index: The sample of a template that lies at the spike's time.
        groups: (channels), the label of each one's group, if known.
        positions: (channels, 2) in micrometres, if known.
        clock: (knots, 2) if the recording's clock pauses or drifts: values of `times`, and that clock's time at each.
        electrodes: (channels) for a series of an NWB file, each one's id in its table of electrodes.
        same_neuron: (K, K), the probability that two units are the same neuron.
        second_share: (K), the share of each unit's spikes that a second neuron is expected to have. `probabilities`
            give that share to no unit.
    """

    times: np.ndarray | None
    labels: np.ndarray
    probabilities: np.ndarray
    templates: np.ndarray
    quality: pd.DataFrame
    amplitudes: np.ndarray
    features: np.ndarray
    noise: np.ndarray
    dropped_channels: dict[int, str]
    sign: str
    rate: float | None
    posterior: Any
    posteriors: dict[Any, Any] | None = None
    scales: np.ndarray | None = None
    masked: np.ndarray | None = None
    masked_reasons: list[str] | None = None
    duration: float | None = None
    start_time: float = 0.0
    band: tuple[float, float] | None = None
    peak_index: int | None = None
    groups: np.ndarray | None = None
    positions: np.ndarray | None = None
    clock: np.ndarray | None = None
    electrodes: np.ndarray | None = None
    same_neuron: np.ndarray | None = None
    second_share: np.ndarray | None = None

    @property
    def n_units(self) -> int:
        """K."""
        return len(self.templates)

    def on_clock(self, times: Any) -> np.ndarray:
        """Seconds of samples, such as `times` or `masked`, on the recording's own clock."""
        return on_clock(times, self.start_time, self.clock)

    @property
    def observed(self) -> list[np.ndarray] | None:
        """For each unit (stretches, 2), the time on that clock that was recorded and not masked. None for snippets."""
        times = self.times
        return None if times is None else self._observed([times[self.labels == unit] for unit in range(self.n_units)])

    def _observed(self, trains: list[np.ndarray]) -> list[np.ndarray] | None:
        if self.band is None or self.duration is None:
            return None
        masked = np.reshape([] if self.masked is None else self.masked, (-1, 2))
        places = [reason.partition(" in group ")[2] for reason in self.masked_reasons or [""] * len(masked)]
        observed = []
        for times, group in zip(trains, self.quality.get("group", [""] * self.n_units), strict=True):
            own = masked[np.isin(places, ["", str(group)])]
            kept = without(np.array([[0.0, self.duration]]), own)
            if len(strays := times[~contains(kept, times)]):  # other tools would drop them
                kept = np.r_[kept, np.c_[strays - _HALF_SPIKE, strays + _HALF_SPIKE]]
            observed.append(spans_on_clock(kept, self.start_time, self.clock))
        return observed

    def spikes(self) -> pd.DataFrame:
        """One row for each event: its time on the recording's own clock, its unit and the probability of that label.

        `bin_spikes` takes it, leaves out the events of unit −1, and gives NaN where the recording was masked.
        """
        columns = {
            "unit": self.labels,
            "probability": self.probabilities[np.arange(len(self.labels)), self.labels],
        }
        columns = columns if self.times is None else {"time": self.on_clock(self.times)} | columns
        return spike_table(columns, units=range(self.n_units), observed=self.observed)

    def close_pairs(self) -> pd.DataFrame:
        """Each `unit` and `other_unit` whose probability of being the `same_neuron` is above 0.001, highest first."""
        same = np.triu(np.eye(self.n_units) if self.same_neuron is None else self.same_neuron, 1)
        units, others = np.nonzero(same > 1e-3)
        table = pd.DataFrame({"unit": units, "other_unit": others, "same_neuron": same[units, others]})
        return table.sort_values("same_neuron", ascending=False, ignore_index=True)

    def draw_spikes(self, seed: int = 0) -> pd.DataFrame:
        """One draw of the units' whole spike trains. Repeat an analysis on several, to see what is left in doubt.

        Each event's label is drawn from its probabilities. A unit is drawn to be one neuron or two, and then loses the
        second one's spikes. Two units that are drawn to be the same neuron each get the spikes of both. Spikes that
        were never detected cannot be drawn.

        Args:
            seed: It fixes the draw.

        Returns:
            A table of `time` and `unit`, as `spikes` gives and `bin_spikes` takes.
        """
        check_count("seed", seed, 0)
        if self.times is None:
            raise ValueError("The sorting has no times to draw trains from. Pass times= to sort_waveforms.")
        rng, size = np.random.default_rng(seed), self.n_units
        second = np.zeros(size) if self.second_share is None else self.second_share
        mixed = 1 - np.asarray(self.quality.get("single_neuron", np.ones(size)))
        own = 1 - (rng.random(size) < mixed) * second / np.maximum(mixed, 1e-12)
        bounds = np.cumsum(self.probabilities[:, :size] * (own / (1 - second)), axis=1)
        labels = np.sum(rng.random((len(bounds), 1)) >= bounds, axis=1)
        links = rng.random((size, size)) < np.triu(np.eye(size) if self.same_neuron is None else self.same_neuron)
        neuron = csgraph.connected_components(links, directed=False)[1]
        events, units = np.nonzero(np.r_[neuron, -1][labels, None] == neuron)
        columns = {"time": self.on_clock(self.times[events]), "unit": units}
        observed = self._observed([self.times[events[units == unit]] for unit in range(size)])
        return spike_table(columns, units=range(size), observed=observed)

    to_spikeinterface = interop.to_spikeinterface
    to_pynapple = interop.to_pynapple
    to_phy = interop.to_phy
    to_nwb = interop.to_nwb

    def __repr__(self) -> str:
        title = f"Sorting of {len(self.labels)} events into {self.n_units} units, {np.sum(self.labels < 0)} in none"
        pairs = self.close_pairs().query("same_neuron >= 0.05").itertuples(index=False)
        doubts = [f"Units {i} and {j} are the same neuron with probability {same:.2f}." for i, j, same in pairs]
        return "\n".join([title, self.quality.round(2).to_string(), *doubts]) if self.n_units else title


def unit_quality(
    labels: np.ndarray,
    probabilities: np.ndarray,
    snr: np.ndarray,
    times: np.ndarray | None,
    duration: float | None,
    doubts: Doubts,
    unseen: np.ndarray,
) -> pd.DataFrame:
    """A table indexed by unit.

    `n_spikes`; `rate` in hertz; `snr`, the template's peak over the noise sd on its best channel;
    `refractory_violations`, the intervals shorter than `REFRACTORY`; `single_neuron`, the probability that it is one;
    `false_positives`, the expected number of its spikes that are not its main neuron's; and `false_negatives`, of that
    neuron's that it lacks. Those went to no unit, or to another that may be the same neuron, or are the `unseen` (N).
    Without times there is no rate and no count of violations.
    """
    member = labels[:, None] == np.arange(len(snr))
    belief = probabilities[:, : len(snr)]
    columns = {"n_spikes": member.sum(axis=0)}
    if duration:
        columns["rate"] = columns["n_spikes"] / duration
    columns["snr"] = snr
    if times is not None:
        violations = [np.sum(np.diff(np.sort(times[spikes])) < REFRACTORY) for spikes in member.T]
        columns["refractory_violations"] = np.array(violations, int)
    columns["single_neuron"] = doubts.single
    columns["false_positives"] = np.sum(np.maximum(1 - belief, 0) * member, axis=0)
    in_others = (doubts.same - np.eye(len(snr))) @ np.sum(belief * member, axis=0)
    columns["false_negatives"] = np.sum(belief * ~member, axis=0) + in_others + unseen @ member
    return pd.DataFrame(columns, index=pd.Index(np.arange(len(snr)), name="unit"))
