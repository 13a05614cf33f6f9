"""The search for a mixture's components: how many there are, and where."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..numerics.runtime import Values
from .climb import Climb, Stop
from .components import ROUGH_ITER, Components
from .relaxation import rem1, rem2
from .size_scores import SCORES, build_score

SELECTIONS = ("cascade", "elimination")

_MARGIN = 0.1  # nats by which a move must win, so that unfinished climbs cannot cycle
_GLANCE = 12  # iterations, by which the halves of one mode have fallen together

_FEW_POINTS = 2000
"""Among so many, a component may be added that makes no new mode, since it can be a step towards one. Among more, there
would be no end of them, each tiling a cluster a little better."""


class Move(NamedTuple):
    """One accepted step of the search."""

    move: str
    beta: float
    size: int
    log_likelihood: float
    score: float  # NaN during relaxation


def search(
    family: Components,
    relax: str | None,
    selection: str,
    score: str,
    seed: int,
    on_move: Callable[[Move], Any],
) -> Values:
    """Return the parameters of a good mixture, of `family.size` components or of the best number.

    `relax=None` is plain EM from one start, and "rem1" and "rem2" are Sahani's algorithms. "auto"
    relaxes where that is exact, and then tries splits, births and removals at β = 1.
    """
    if family.size is not None and (relax is None or not family.needs_search):
        return family.seeded(family.size, np.random.default_rng(seed))
    if family.size is None and relax == "rem1":
        raise ValueError("relax='rem1' cannot change the number of components. Give the number, or use 'rem2'.")
    if selection == "elimination" and relax == "rem2":
        raise ValueError(
            "relax='rem2' grows a mixture from one component, but selection='elimination' starts with many."
        )
    searcher = _Searcher(family, score if family.size is None else "bic", seed, on_move)
    if family.size is not None:
        at = searcher.fill(searcher.relax(relax), family.size)
        if relax != "auto":
            return at.params
        if searcher.needs_all(at):
            return searcher.exchange(at, least_gain=family.n_free()).params
        return searcher.reconsider(searcher.exchange(at)).params
    by_modes = score == SCORES[0]
    if selection == "elimination":
        at = searcher.eliminate()
    else:
        if many := by_modes and family.n_points > _FEW_POINTS:
            searcher = _Searcher(family.thinned(_FEW_POINTS, searcher.rng), score, seed, on_move)
        at = searcher.cascade(searcher.relax(relax))
        at = family.converge(at.params) if many else at
        if (informed := family.informed(at)) is not None or many:
            searcher = _Searcher(informed or family, score, seed, on_move)
            at = searcher.cascade(searcher.family.converge(at.params), by_modes=many)
    return (searcher.merge(at) if by_modes else at).params


class _Searcher:
    def __init__(self, family: Components, score: str, seed: int, on_move: Callable[[Move], Any]) -> None:
        self.rng, self.on_move = np.random.default_rng(seed), on_move
        self.family, self.score = build_score(score, family, self.rng)

    def relax(self, method: str | None) -> Climb:
        """The fit that relaxation leads to; without relaxation, one component."""
        family = self.family
        if method is None or (method == "auto" and not family.relaxes_exactly):
            return self.note("start", family.converge(family.seeded(1, self.rng)))
        relaxed = family.relaxed()
        if method == "rem1" and family.size:
            at = rem1(relaxed, family.size, self.rng)
        else:
            # The BIC penalty, or with the size given just enough to tell a split from rounding.
            price = 1.0 if family.size else 0.5 * (family.n_free() + 1) * math.log(max(family.n_points, 2))

            def on_transition(beta: float, at: Climb) -> None:
                self.on_move(Move("phase transition", beta, family.count(at.params), at.log_likelihood, math.nan))

            at = rem2(relaxed, family.size or family.max_size, price, self.rng, on_transition)
        return self.note("start", family.converge(family.released(at.params)))

    def cascade(self, at: Climb, by_modes: bool = False) -> Climb:
        """Take any shadow, larger or smaller by one, that scores better, until there is none.

        With `by_modes`, a larger one must have more modes too.
        """
        best = self.score(at)
        while True:
            for move, shadow in self.shadows(at, self.n_modes(at) + 1 if by_modes else 0):
                # By chance alone a component gains about half a nat per parameter: less needs no score.
                weak = move != "removal" and shadow.log_likelihood < at.log_likelihood + self.family.n_free() / 2
                if not weak and (score := self.score(shadow)) > best + _MARGIN:
                    at, best = self.note(move, shadow, score), score
                    break
            else:
                return at

    def merge(self, at: Climb) -> Climb:
        """Join components that make one mode, whatever that costs in likelihood, until each is a mode."""
        while pairs := self.family.one_mode(at):
            at = self.note("merger", self.family.converge(self.family.merged(at, *pairs[0])))
        return at

    def n_modes(self, at: Climb) -> int:
        weights = at.params[self.family.weight_site]
        return len(weights) - len({min(pair, key=lambda k: weights[k]) for pair in self.family.one_mode(at)})

    def shadows(self, at: Climb, least_modes: int) -> Iterator[tuple[str, Climb]]:
        if self.family.count(at.params) < self.family.max_size:
            yield from self.larger(at, least_modes)
        for shadow in self.smaller(at):
            yield "removal", shadow

    def larger(self, at: Climb, least_modes: int = 0) -> Iterator[tuple[str, Climb]]:
        """Fits with one more component. All get a short trial, and run on in order of promise."""
        family = self.family
        starts = [("split", s) for k in range(family.count(at.params)) for s in family.splits(at, k, self.rng)]
        starts += [("birth", start) for start in family.births(at, self.rng)]
        trials = [(move, family.converge(start, max_iter=4)) for move, start in starts]
        for move, trial in sorted(trials, key=lambda trial: -trial[1].objective[-1]):
            for max_iter in (_GLANCE, ROUGH_ITER) if least_modes else (ROUGH_ITER,):
                trial = family.converge(trial.params, max_iter=max_iter)
                if trial.stop == Stop.NOT_FINITE or (least_modes and self.n_modes(trial) < least_modes):
                    break
            else:
                yield move, trial

    def smaller(self, at: Climb) -> Iterator[Climb]:
        """Fits with one component fewer, in order of promise."""
        family, count = self.family, self.family.count(at.params)
        starts = [family.select(at.params, np.arange(count) != k) for k in range(count) if count > 1]
        trials = [family.converge(start, max_iter=4) for start in starts]
        for trial in sorted(trials, key=lambda trial: -trial.objective[-1]):
            yield family.converge(trial.params)

    def fill(self, at: Climb, size: int) -> Climb:
        """Grow to `size` components, by the best of the three most promising moves each time."""
        while self.family.count(at.params) < size:
            shadows = [shadow for _, shadow in zip(range(3), self.larger(at), strict=False)]
            at = self.note(*max(shadows, key=lambda shadow: shadow[1].objective[-1]))
        return at

    def needs_all(self, at: Climb) -> bool:
        """Whether the score would fall with any component removed."""
        return self.score(next(self.smaller(at))) < self.score(at)

    def exchange(self, at: Climb, least_gain: float = -math.inf) -> Climb:
        """Add a component in one place and remove one in another, for as long as that helps.

        It stops too once the most promising addition gains less than `least_gain` nats.
        """
        while True:
            tried = list[float]()
            for _, (_, grown) in zip(range(4), self.larger(at), strict=False):
                if grown.log_likelihood < at.log_likelihood + least_gain:
                    return at
                if any(abs(grown.objective[-1] - other) < _MARGIN for other in tried):  # the same optimum again
                    continue
                tried.append(grown.objective[-1])
                shadow = next(self.smaller(grown))
                if shadow.objective[-1] > at.objective[-1] + _MARGIN:
                    at = self.note("exchange", shadow)
                    break
            else:
                return at

    def reconsider(self, at: Climb) -> Climb:
        """If some component is hardly needed, place it again, under a prior learnt from them all.

        Where clusters overlap, one component across two of them and one on a chance clump can top the true optimum.
        """
        family = self.family
        if self.needs_all(at) or (informed := family.informed(at)) is None:
            return at
        searcher = _Searcher(informed, "bic", int(self.rng.integers(2**32)), lambda move: None)
        start = informed.converge(at.params)
        moved = searcher.exchange(searcher.fill(next(searcher.smaller(start)), family.count(at.params)))
        if moved.objective[-1] < start.objective[-1] + _MARGIN:
            return at
        other = family.converge(moved.params)
        return self.note("exchange", other) if other.log_likelihood > at.log_likelihood - family.n_free() / 2 else at

    def eliminate(self) -> Climb:
        """Competitive elimination (Shoham et al. 2003; Figueiredo and Jain 2002).

        Start with too many components and charge each half its number of parameters, in points. Those
        that cannot pay vanish. Then remove the weakest in turn, and keep the size that scores best.
        """
        family, toll = self.family, self.family.n_free() / 2
        size = int(np.clip(family.n_points / (4 * toll), 1, min(family.max_size, 32)))
        params, fits = family.seeded(size, self.rng), []
        while True:
            params = family.converge(params, toll=toll).params
            params = family.select(params, params[family.weight_site] > 0)
            at = family.converge(params)
            fits.append((self.score(at), at))
            self.note("elimination", at, fits[-1][0])
            if family.count(params) == 1:
                return max(fits, key=lambda fit: fit[0])[1]
            params = next(self.smaller(at)).params

    def note(self, move: str, at: Climb, score: float | None = None) -> Climb:
        score = self.score(at) if score is None else score
        self.on_move(Move(move, 1.0, self.family.count(at.params), at.log_likelihood, score))
        return at
