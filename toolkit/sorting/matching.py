"""Spike times under the superposition of templates in white noise (Sahani 1999, §5.13; Paninski 2009, §5).

Matched filters propose spikes, the largest first. Each is then refitted in turn with its neighbours subtracted,
and where one still fits badly, the best two are sought jointly. Last, the worst piles are searched for three.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from ..models.sorting.templates.em import BURST
from .amplitudes import MAX_AMPLITUDE, MIN_AMPLITUDE
from .dictionary import Dictionary
from .overlaps import best_pile
from .snippets import interpolate

ROUNDS, FEW_ROUNDS = 6, 3
"""The most rounds of proposals: enough for nearly every pile of spikes, and enough to learn from."""

_FAINT = -2.0  # log odds. Doubtful spikes are kept, or a small unit's rate and template would be biased.
_WHOLE = 0.75  # amplitude
_COLOURS = 3  # spikes this many apart are refitted at once
_BATCH = 64  # windows searched for pairs at once, which keeps the tables in the cache
_POOR = 1.4  # times a template's usual misfit
_PILES = 4  # the most in a trace that are searched for three spikes
_FINALISTS, _PILE_FINALISTS = 3, 24

# Seconds.
_ABSOLUTE_REFRACTORY, _RELATIVE_REFRACTORY = 7e-4, 2e-3
_SHADOW = 2.5e-3  # within which only the largest peak is proposed in a round, and a change unsettles a spike
_PAIRED = 1.2e-3
_ENTANGLED = 3e-4

_SPIKE = np.dtype(
    [
        ("time", float),  # in samples
        ("template", int),
        ("amplitude", float),
        ("presence", float),  # the share of it that is subtracted
        ("own", bool),  # whether it is probably the template's own, and not noise or the crowd's
        ("unsettled", bool),  # whether a neighbour has changed since it was fitted
        ("searched", bool),  # whether it has been tried as one of a pair since
    ]
)


class _Scores(NamedTuple):
    """Of each template (N, K) in place of some spikes."""

    log_odds: np.ndarray
    amplitudes: np.ndarray
    shifts: np.ndarray
    bursting: np.ndarray
    variance: np.ndarray


class Match:
    """The spikes in a whitened trace (samples, channels). None is sought within a template's length of either end.

    Attributes:
        spikes: (N) records in time order, with `time`, `template`, `amplitude`, and the probability of its `presence`.
        residual: (samples, channels), the trace without them.
    """

    def __init__(self, dictionary: Dictionary, trace: np.ndarray, rounds: int = ROUNDS) -> None:
        self.dictionary, self.frame = dictionary, dictionary.frame
        self.spikes = np.zeros(0, _SPIKE)
        self._filters = _Filters(dictionary, len(trace))
        self._padded = np.zeros((self._filters.padded_length, trace.shape[1]), np.float32)
        self.residual = self._padded[: len(trace)]
        self.residual[:] = trace
        self._flat = self._padded.reshape(-1)
        self._windows = sliding_window_view(self._flat, dictionary.width * trace.shape[1])
        self._start = self.frame.lead + dictionary.reach  # from a window's start to the time of shift 0
        self._last = len(trace) - dictionary.width + self._start
        for turn in range(rounds):
            proposed = self._propose()
            self._settle()
            if turn and not (self._search_pairs() or proposed):
                break
        self._settle()
        if rounds > FEW_ROUNDS:
            self._search_piles()
            self._settle()

    def waveforms(self, part: slice = slice(None)) -> np.ndarray:
        """(N, samples, channels): a `part` of each spike's waveform, aligned, and with the others subtracted."""
        spikes = self.spikes
        sizes = (spikes["amplitude"] * spikes["presence"]).astype(np.float32)[:, None, None]
        left = interpolate(self.residual, spikes["time"], self.frame.offsets[part])
        return left + sizes * self.dictionary.shapes[spikes["template"], part]

    def misfits(self) -> np.ndarray:
        """(N), the energy left in each spike's core."""
        left = self._windows[:, self.dictionary.core][self._origins(self.spikes["time"])]
        return np.einsum("nd,nd->n", left, left)

    def _centers(self, times: np.ndarray) -> np.ndarray:
        return np.clip(np.round(times).astype(int), self._start, self._last)

    def _origins(self, times: np.ndarray) -> np.ndarray:
        return (self._centers(times) - self._start) * self.dictionary.n_channels

    def _drawn(self, spikes: np.ndarray, centers: np.ndarray) -> np.ndarray:
        """The windows at `centers` that hold what is subtracted for these spikes."""
        sizes = (spikes["amplitude"] * spikes["presence"]).astype(np.float32)[:, None]
        return sizes * self.dictionary.placed(spikes["template"], spikes["time"] - centers)

    def _piled(self, piles: np.ndarray, centers: np.ndarray) -> np.ndarray:
        """The same for several spikes (n, spikes) in each window."""
        return np.sum([self._drawn(column, centers) for column in piles.T], axis=0)

    def _subtract(self, centers: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Take windows from the residual, and unsettle the spikes near those that are not negligible."""
        np.subtract.at(
            self._flat, (self._origins(centers)[:, None] + np.arange(change.shape[1])).ravel(), change.ravel()
        )
        matters = np.einsum("nd,nd->n", change, change) > 1
        self._filters.touch(centers[matters])
        return matters

    def _unsettle(self, changed: np.ndarray) -> None:
        """Mark the neighbours of these spikes."""
        _, others = self._neighbours(changed, self.frame.samples(_SHADOW))
        self.spikes["unsettled"][others] = True

    def _neighbours(self, rows: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a place in `rows` and another spike within `reach` samples of that one."""
        times = self.spikes["time"]
        order = np.argsort(times, kind="stable")
        low, high = np.searchsorted(times[order], [times[rows] - reach, times[rows] + reach])
        places = np.arange(len(rows)).repeat(high - low)
        others = order[np.arange(len(places)) - (np.cumsum(high - low) - high)[places]]
        distinct = others != rows[places]
        return places[distinct], others[distinct]

    def _tidy(self, *added: np.ndarray) -> None:
        spikes = np.concatenate([self.spikes[self.spikes["presence"] > 0], *added])
        self.spikes = spikes[np.argsort(spikes["time"], kind="stable")]

    def _propose(self) -> bool:
        times, templates = self._filters.peaks(self._padded)
        new = np.zeros(len(times), _SPIKE)
        new["time"], new["template"], new["unsettled"] = times, templates, True
        new = new[(times >= self._start) & (times <= self._last)]
        self._tidy(new)
        self._refit(np.flatnonzero(self.spikes["presence"] == 0))
        self._tidy()
        return len(new) > 0

    def _settle(self) -> None:
        for colour in range(_COLOURS):
            rows = np.flatnonzero(self.spikes["unsettled"])
            self._refit(rows[rows % _COLOURS == colour])
        self._tidy()

    def _context(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For some spikes: the noise's variance (N, 1), and by template (N, K), its recovery and if it is bursting."""
        dictionary, shape = self.dictionary, (len(rows), self.dictionary.size)
        places, others = self._neighbours(rows, max(BURST * self.frame.rate, dictionary.length))
        own, other = self.spikes[rows], self.spikes[others]
        lag, strength = own["time"][places] - other["time"], (other["amplitude"] * other["presence"]) ** 2
        ticks = np.round(np.clip(lag, -dictionary.length, dictionary.length)).astype(int)
        added = strength * dictionary.added_variance[other["template"], own["template"][places], ticks]
        variance = (
            1 + dictionary.added_variance[own["template"], own["template"], 0] + np.bincount(places, added, len(rows))
        )

        # Of two spikes that are too close, only the smaller gives way.
        own_energy = (own["amplitude"] * own["presence"]) ** 2 * dictionary.energy[own["template"]]
        larger = strength * dictionary.energy[other["template"]] > own_energy[places]
        recovered = np.interp(np.abs(lag) / self.frame.rate, [_ABSOLUTE_REFRACTORY, _RELATIVE_REFRACTORY], [0, 1])
        recovery, bursting = np.ones(shape), np.zeros(shape, bool)
        hinders = larger & (recovered < 1)
        np.minimum.at(recovery, (places[hinders], other["template"][hinders]), recovered[hinders] ** 2)
        recent = other["own"] & (lag > 0) & (lag < BURST * self.frame.rate)
        bursting[places[recent], other["template"][recent]] = True
        return variance[:, None], recovery, bursting

    def _score(self, rows: np.ndarray, drawn: np.ndarray) -> _Scores:
        """`drawn` is what has been subtracted for these spikes."""
        windows = self._windows[self._origins(self.spikes["time"][rows])] + drawn
        shifts, products = self.dictionary.best_shifts(windows)
        variance, recovery, bursting = self._context(rows)
        log_odds, amplitudes = self.dictionary.log_odds(products, variance, bursting)
        # So soon after a spike, a whole one may be a twin neuron's. A part of one is only the first one's odd shape.
        possible = (recovery == 1) | ((recovery > 0) & (amplitudes >= _WHOLE))
        log_odds = np.where(possible, log_odds + np.log(recovery + 1e-300), -np.inf)
        return _Scores(log_odds, amplitudes, shifts, bursting, variance)

    def _refit(self, rows: np.ndarray) -> None:
        """Give some spikes their best template, time and amplitude. One that is not worth keeping gets presence 0."""
        if len(rows) == 0:
            return
        spikes = self.spikes[rows]
        centers = self._centers(spikes["time"])
        drawn = self._drawn(spikes, centers)
        scores = self._score(rows, drawn)
        best, total = (np.arange(len(rows)), scores.log_odds.argmax(axis=1)), np.logaddexp.reduce(scores.log_odds, 1)
        spikes["time"], spikes["template"] = centers + scores.shifts[best], best[1]
        spikes["amplitude"], spikes["unsettled"] = scores.amplitudes[best], False
        spikes["presence"] = np.where(total > _FAINT, special.expit(total), 0)
        law = self.dictionary.law.take(best[1])
        ownership = law.ownership(scores.amplitudes[best], scores.bursting[best], scores.variance[:, 0])
        spikes["own"] = spikes["presence"] * ownership > 0.5
        changed = self._subtract(centers, self._drawn(spikes, centers) - drawn)
        self.spikes[rows] = spikes
        self._unsettle(rows[changed])

    def _search_pairs(self) -> bool:
        """Replace each doubtful spike, and its nearest neighbour, with the best two or one if that is likelier."""
        spikes, dictionary = self.spikes, self.dictionary
        firm = np.flatnonzero(spikes["presence"] > 0.5)
        if dictionary.size < 2 or len(firm) == 0:
            return False
        gaps = np.diff(spikes["time"][firm], prepend=-np.inf, append=np.inf) / self.frame.rate
        gap, side = np.minimum(gaps[:-1], gaps[1:]), np.where(gaps[:-1] < gaps[1:], -1, 1)
        partner = firm[np.arange(len(firm)) + side * (gap < _PAIRED)]
        template = spikes["template"][firm]
        doubtful = dictionary.is_unusual(template, spikes["amplitude"][firm]) | (gap < _ENTANGLED)
        doubtful |= self.misfits()[firm] > _POOR * dictionary.misfit[template]
        doubtful &= ~(spikes["searched"][firm] & spikes["searched"][partner])
        first, second = np.unique(np.sort([firm[doubtful], partner[doubtful]], axis=0), axis=1)
        # Moves that are made at once must not interact. Those that wait are made in the next round.
        apart = np.diff(spikes["time"][first], prepend=-np.inf) > self.frame.samples(_SHADOW)
        apart[1:] &= first[1:] > second[:-1]
        groups = np.stack([first, np.where(second == first, -1, second)], axis=1)[apart]
        added = [self._replace(groups[i : i + _BATCH], thorough=False) for i in range(0, len(groups), _BATCH)]
        self._tidy(*added)
        return any(map(len, added))

    def _search_piles(self) -> None:
        """Replace the spikes around each of the worst fits with the best three or fewer."""
        times, dictionary = self.spikes["time"], self.dictionary
        ratios = self.misfits() / dictionary.misfit[self.spikes["template"]] * (self.spikes["presence"] > 0.5)
        groups: list[np.ndarray] = []
        while dictionary.size > 1 and len(groups) < _PILES and ratios.max(initial=0) > _POOR:
            lags = np.abs(times - times[ratios.argmax()])
            nearest = np.argsort(lags)[:4]
            groups.append(np.full(4, -1))
            groups[-1][: len(nearest)] = np.where(lags[nearest] < self.frame.samples(_PAIRED), nearest, -1)
            ratios[lags < 2 * self.frame.samples(_SHADOW)] = 0
        if groups:
            self._tidy(self._replace(np.array(groups), thorough=True))

    def _replace(self, groups: np.ndarray, thorough: bool) -> np.ndarray:
        """The spikes that take the place of some `groups` (n, ...) of rows, padded with −1.

        A `thorough` search goes up to three. It could mimic part of nearly anything, such as a new neuron's spike, so
        the spikes that it finds must be whole, and fit well.
        """
        dictionary, old, held = self.dictionary, self.spikes[groups], groups >= 0
        self.spikes["searched"][groups[held]] = True
        old["presence"] *= held
        centers = self._centers(np.average(old["time"], axis=1, weights=held))
        drawn = self._piled(old, centers)
        windows = self._windows[self._origins(centers)] + drawn
        variance = 1 + np.max(dictionary.variability[old["template"]] * held, axis=1) / 2
        priors = dictionary.log_prior(old["template"], old["amplitude"], variance[:, None])
        present = np.einsum("nd,nd->n", drawn, windows - drawn / 2, dtype=float) / variance
        present += np.where(old["presence"] > 0, priors, 0).sum(axis=1)

        most, finalists = (min(dictionary.size, 3), _PILE_FINALISTS) if thorough else (2, _FINALISTS)
        new, bar = np.zeros((len(groups), most), _SPIKE), present + 0.5
        for count in range(1, most + 1):
            pile, trial = best_pile(dictionary, windows, variance, count, finalists), np.zeros_like(new)
            some, better = trial[:, :count], pile.log_odds > bar
            some["template"], some["amplitude"] = pile.template, pile.amplitude
            some["time"] = centers[:, None] + pile.shift
            some["presence"] = some["own"] = some["unsettled"] = some["searched"] = True
            if thorough:
                left = (windows - self._piled(some, centers))[:, dictionary.core]
                better &= np.einsum("nd,nd->n", left, left) < _POOR * dictionary.misfit[pile.template].max(axis=1)
                better &= pile.amplitude.min(axis=1) >= _WHOLE
            new[better], bar[better] = trial[better], pile.log_odds[better]

        moved = new["presence"][:, 0] > 0
        new, centers, gone = new[moved], centers[moved], groups[moved][held[moved]]
        self._subtract(centers, self._piled(new, centers) - drawn[moved])
        self._unsettle(gone)
        self.spikes["presence"][gone] = 0
        return new[new["presence"] > 0]


class _Filters:
    """Every template's matched filter, run by overlap-save on just the tiles of the residual that have changed."""

    def __init__(self, dictionary: Dictionary, n_samples: int) -> None:
        self.frame, self.length = dictionary.frame, dictionary.length
        self.tile = fft.next_fast_len(4 * self.length, real=True)
        self.hop = self.tile - self.length + 1
        self.stale = np.ones(-(-n_samples // self.hop), bool)
        self.padded_length = len(self.stale) * self.hop + self.length - 1
        norms = np.sqrt(dictionary.energy).astype(np.float32)
        spectra = fft.rfft(dictionary.shapes / norms[:, None, None], self.tile, axis=1)
        self.spectra = np.ascontiguousarray(spectra.conj().transpose(1, 2, 0))
        amplitudes = np.linspace(MIN_AMPLITUDE, MAX_AMPLITUDE, 200)[:, None]
        odds = [dictionary.log_odds(amplitudes * dictionary.energy, 1.0, bursting)[0] for bursting in (False, True)]
        enough = np.maximum(*odds) > _FAINT
        # A peak between samples is a little higher than either.
        self.bars = np.where(enough.any(axis=0), 0.95 * amplitudes[enough.argmax(axis=0), 0] * norms, np.inf)
        self.bars = self.bars.astype(np.float32)[:, None]
        self.height = np.zeros((len(self.stale), self.hop), np.float32)
        self.outputs = np.zeros((len(self.stale), dictionary.size, self.hop), np.float32)
        self.tried = np.zeros(self.height.size, np.float32)

    def touch(self, times: np.ndarray) -> None:
        """Note that the residual has changed around these samples."""
        for reach in (-self.length, self.length):
            self.stale[np.clip((times - self.frame.lead + reach) // self.hop, 0, len(self.stale) - 1)] = True

    def peaks(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples and templates of the highest peaks that could be spikes, but for those already refused."""
        if self.stale.any():
            tiles = sliding_window_view(residual, self.tile, axis=0)[:: self.hop][self.stale]
            spectra = np.ascontiguousarray(fft.rfft(tiles).transpose(2, 0, 1)) @ self.spectra
            outputs = fft.irfft(spectra.transpose(1, 2, 0), self.tile)[..., : self.hop]
            self.outputs[self.stale] = outputs = outputs * (outputs > self.bars)
            self.height[self.stale] = outputs.max(axis=1)
            self.stale[:] = False
        height = self.height.ravel()
        places = 1 + np.flatnonzero((height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:]))
        places = places[np.abs(height[places] - self.tried[places]) > 0.1 * height[places]]
        tops, shadowed = height[places], np.zeros(len(places), bool)
        for gap in range(1, len(places)):
            if not (close := places[gap:] - places[:-gap] <= self.frame.samples(_SHADOW)).any():
                break
            shadowed[:-gap] |= close & (tops[:-gap] < tops[gap:])
            shadowed[gap:] |= close & (tops[:-gap] >= tops[gap:])
        places = places[~shadowed]
        self.tried[places] = height[places]
        return places + self.frame.lead, self.outputs[places // self.hop, :, places % self.hop].argmax(axis=1)
