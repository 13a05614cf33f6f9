"""How the EM driver seeds, splits, adds and scores the units of a mixture sorter."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from scipy import linalg, special

from ...inference import Climb, Components, Program, Relaxation
from ...inference.numerics.kmeans import spread_rows
from ...inference.numerics.runtime import Values, compiled
from ..core.fields import is_prior
from ..core.padding import padded
from . import conjugate, modality
from .alignment import assign_units
from .base import MixtureFields
from .defaults import data_scales, learnt_covariance_prior
from .em import MixtureSteps
from .occam import complete_occam_factor

MAX_SEARCH_EVENTS = 20_000
MAX_CHOSEN_UNITS = 64
_HELD_OUT = 1 / 3
_BIRTH_SITES = 48


class MixtureComponents(Components):
    """A stand-in for the model whose units are exchangeable and whose M-steps are all closed.

    It only finds the start: the last climb uses the model's own priors and every event.
    """

    weight_site = "proportion"

    def __init__(
        self,
        model: MixtureFields,
        events: np.ndarray,
        size: int | None,
        places: np.ndarray | None = None,
        may_learn: bool = False,
    ) -> None:
        self.may_learn = may_learn
        self.model, self.events, self.size, self.places = model, events, size, places
        self.n_points, self.n_features = events.shape
        self.max_size = max(min(MAX_CHOSEN_UNITS, self.n_points // 2), 1)
        self.needs_search = size != 1 and self.n_points > 0 and places is None
        self.free_cov = is_prior(model.cov)
        self.cov_freedom = float(self.free_cov)
        self.relaxes_exactly = model.family == "normal" and not (self.free_cov or model.outliers or model.noise)
        self.component_sites = ("proportion", "center") + ("cov",) * self.free_cov
        self.width = self._typical_width()
        self._root = np.linalg.cholesky(self.width)
        self._steps: dict[tuple[int, float], MixtureSteps] = {}
        self._assigned: tuple[Climb | None, Any] = (None, None)

    @classmethod
    def of(cls, model: MixtureFields, features: np.ndarray, seed: int) -> MixtureComponents:
        """The stand-in for a resolved model, on at most `MAX_SEARCH_EVENTS` of its events."""
        rows = np.flatnonzero(~np.isnan(features).any(axis=1))
        if len(rows) > MAX_SEARCH_EVENTS:
            rows = np.sort(np.random.default_rng(seed).choice(rows, MAX_SEARCH_EVENTS, replace=False))
        exact = conjugate.conjugate_sites(model)
        awkward = [
            name
            for name in ("center", "cov", "outlier_share", "noise_share")
            if model.has_unit_axis(name) or (is_prior(getattr(model, name)) and name not in exact)
        ]
        places = None
        if not is_prior(model.center):
            places = np.broadcast_to(np.asarray(model.center), (model.n_units or 1, features.shape[1]))
            awkward.append("center")
        stand_in = model._with(n_units=1, proportion=None, **dict.fromkeys(awkward))
        stand_in = stand_in.resolve({"features": features[rows] if len(rows) else features})
        may_learn = (model.cov is None or model.n_units is not None) and is_prior(stand_in.cov) and len(rows) > 0
        return cls(stand_in._with(n_units=None, proportion=None), features[rows], model.n_units, places, may_learn)

    def steps(self, capacity: int, toll: float = 0.0) -> MixtureSteps:
        if (capacity, toll) not in self._steps:
            data = {"features": self.events if self.n_points else np.full((1, self.n_features), np.nan)}
            program = Program.bind(*padded(self.model._with(n_units=capacity, length=None).resolve(data), data)[:2])
            self._steps[capacity, toll] = jax.device_put(MixtureSteps.of(program, True, toll))
        return self._steps[capacity, toll]

    def seeded(self, size: int, rng: np.random.Generator) -> Values:
        """Centers by k-means++, all with the typical width."""
        params = {"proportion": np.full(size, 1 / size), "center": self._spread(size, rng)}
        if self.free_cov:
            params["cov"] = np.stack([self._as_cov(self.width)] * size)
        for name, value in {"df": 10.0, "outlier_share": 0.02, "noise_share": 0.1}.items():
            prior: Any = getattr(self.model, name)
            if is_prior(prior):
                value_array = np.asarray(value)
                params[name] = (
                    value_array if prior.support(value) else np.asarray(prior.support.feasible_like(value_array))
                )
        return params

    def splits(self, at: Climb, component: int, rng: np.random.Generator) -> list[Values]:
        """Cut across the unit's longest axis, relative to the others, and its least kurtotic, where two modes show."""
        weights = self._weights(at)[:, component]
        offsets = self.events - at.params["center"][component]
        scatter = self._scatter(offsets, weights)
        typical = self.width
        if self.count(at.params) > 1:  # the harmonic mean, on which units that have merged weigh little
            typical = np.linalg.inv(np.tensordot(at.params["proportion"], np.linalg.inv(self._matrices(at)), 1))
        directions = [linalg.eigh(scatter, typical)[1][:, -1]]
        if self.free_cov and self.n_features > 1:
            lengths = np.sum(linalg.solve_triangular(np.linalg.cholesky(scatter), offsets.T, lower=True) ** 2, axis=0)
            directions.append(linalg.eigh(self._scatter(offsets, weights * lengths), scatter)[1][:, 0])
        starts = []
        for direction in directions:
            side = offsets @ direction > 0
            start = self.select(at.params, np.r_[np.arange(self.count(at.params)), component])
            start["proportion"] = np.append(at.params["proportion"], 0.0)
            for child, half in ((component, weights * side), (-1, weights * ~side)):
                shift = half @ offsets / (half.sum() + 1e-9)
                start["center"][child] += shift
                start["proportion"][child] = at.params["proportion"][component] * (half.sum() + 1) / (weights.sum() + 2)
                if self.free_cov:
                    start["cov"][child] = self._as_cov(self._scatter(offsets - shift, half))
            starts.append(start)
        return starts

    def births(self, at: Climb, rng: np.random.Generator) -> list[Values]:
        """Try a small unit on each of some badly explained events, and keep the one that gains most."""
        log_density = self._assignments(at)[2]
        worst = np.argsort(log_density)[: max(self.n_points // 5, 1)]
        # Evenly in log rank, since an unexplained unit may hold a handful of events or a tenth of them.
        places = self.events[worst[np.unique((len(worst) ** rng.uniform(size=_BIRTH_SITES)).astype(int) - 1)]]
        events, centers = self._whitened(self.events), self._whitened(places)
        distances = np.sum(events**2, axis=1) - 2 * centers @ events.T + np.sum(centers**2, axis=1)[:, None]
        log_odds = -0.5 * (distances + np.linalg.slogdet(2 * np.pi * self.width)[1]) - log_density
        claims = special.expit(log_odds + np.log(0.01))
        best = np.argmax(np.sum(claims * np.minimum(log_odds, 10.0), axis=1))
        weight = np.clip(claims[best].mean(), 1 / self.n_points, 0.5)
        start = self.select(at.params, np.r_[np.arange(self.count(at.params)), 0])
        start["proportion"] = np.append(at.params["proportion"] * (1 - weight), weight)
        start["center"][-1] = (claims[best] @ self.events + 1e-9 * places[best]) / (claims[best].sum() + 1e-9)
        if self.free_cov:
            start["cov"][-1] = self._as_cov(self._scatter(self.events - start["center"][-1], claims[best]))
        return [start]

    def one_mode(self, at: Climb) -> list[tuple[int, int]]:
        if self.count(at.params) < 2:
            return []
        df = at.params.get("df", self.model.df)
        fitted = modality.Fitted(at.params["proportion"], at.params["center"], self._matrices(at), df)
        return modality.one_mode(fitted, self.events, self._assignments(at)[0])

    def merged(self, at: Climb, first: int, second: int) -> Values:
        weights = self._weights(at)[:, [first, second]].sum(axis=1) + 1e-300
        start = {name: np.array(value) for name, value in at.params.items()}
        start["proportion"][first] += start["proportion"][second]
        start["center"][first] = weights @ self.events / weights.sum()
        if self.free_cov:
            start["cov"][first] = self._as_cov(self._scatter(self.events - start["center"][first], weights))
        return self.select(start, np.arange(self.count(start)) != second)

    def critical_betas(self, at: Climb) -> np.ndarray:
        weights = self._weights(at)
        scatters = [self._scatter(self.events - center, weights[:, k]) for k, center in enumerate(at.params["center"])]
        return np.array([1 / linalg.eigh(scatter, self.width, eigvals_only=True)[-1] for scatter in scatters])

    def shaken(self, params: Values, beta: float, rng: np.random.Generator) -> Values:
        push = rng.normal(size=params["center"].shape) @ self._root.T
        return params | {"center": params["center"] + 0.1 * push / np.sqrt(beta)}

    def relaxed(self) -> MixtureComponents:
        """Normal units of the typical width, alone.

        With free covariances, coincident units are stable at every β < 1, so there would be no phase
        transition. And at small β a uniform component would take every event.
        """
        if self.relaxes_exactly:
            return self
        unused = dict.fromkeys(("df", "outlier_share", "noise_share", "bounds"))
        cov = None if self.model.covariance == "identity" else self._as_cov(self.width)
        model = self.model._with(family="normal", outliers=False, noise=False, cov=cov, **unused)
        return MixtureComponents(model, self.events, self.size)

    def released(self, relaxed: Values) -> Values:
        return self.seeded(self.count(relaxed), np.random.default_rng(0)) | relaxed

    def divided(self, rng: np.random.Generator) -> tuple[MixtureComponents, MixtureComponents]:
        if self.n_points < 3:
            raise ValueError(f"score='heldout' needs at least 3 events, but there are {self.n_points}.")
        test, training = np.split(rng.permutation(self.events), [int(self.n_points * _HELD_OUT)])
        return MixtureComponents(self.model, training, self.size), MixtureComponents(self.model, test, self.size)

    def thinned(self, most: int, rng: np.random.Generator) -> MixtureComponents:
        return MixtureComponents(self.model, rng.permutation(self.events)[:most], self.size)

    def adopt(self, found: Values, program: Program) -> tuple[MixtureFields, Values]:
        model = program.function._with(n_units=self.count(found)).resolve(program.data)
        return model, assign_units(model, found, program.data["features"])

    def informed(self, at: Climb) -> MixtureComponents | None:
        if not self.may_learn or self.count(at.params) < 2:
            return None
        weights, counts = self._weights(at).T, self._assignments(at)[0].sum(axis=0)[: self.count(at.params)]
        pairs = zip(at.params["center"], weights, strict=False)
        scatters = np.stack([(w.sum() + 1) * self._scatter(self.events - center, w) for center, w in pairs])
        prior = learnt_covariance_prior(counts + 1, scatters, self.model.covariance)
        informed = MixtureComponents(self.model._with(cov=prior), self.events, self.size)
        # The firmer prior is worth some extra events, against those of half a unit.
        df, _ = conjugate.covariance_prior_terms(prior, np.shape(at.params["cov"]))
        extra = float(np.max(df)) - (self.n_features if self.model.covariance == "full" else 1) - 2
        informed.cov_freedom = 1 / (1 + 2 * extra / (counts.mean() + 1))
        return informed

    def n_free(self) -> float:
        size = self.n_features
        return size + self.cov_freedom * (size * (size + 1) // 2 if self.model.covariance == "full" else size)

    def complete_occam_factor(self, at: Climb) -> float:
        params = self.padded(at.params)
        return float(complete_occam_factor(self.steps(self.count(params)), params, at.stats, self.count(at.params)))

    def _typical_width(self) -> np.ndarray:
        """The covariance (D, D) of a typical unit, before any fit."""
        if self.free_cov:
            return np.diag(
                data_scales(self.events if self.n_points else np.full((1, self.n_features), np.nan)).local_variance
            )
        cov = np.asarray(1.0 if self.model.cov is None else self.model.cov)
        return cov if self.model.covariance == "full" else cov * np.eye(self.n_features)

    def _matrices(self, at: Climb) -> np.ndarray:
        """The units' covariances, as (K, D, D)."""
        cov = at.params["cov"] if self.free_cov else np.stack([self.width] * self.count(at.params))
        return cov if cov.ndim == 3 else cov[..., None] * np.eye(self.n_features)

    def _as_cov(self, matrix: np.ndarray) -> np.ndarray:
        return matrix if self.model.covariance == "full" else np.diag(matrix)

    def _whitened(self, events: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self._root, (events - self.events[0]).T, lower=True).T

    def _scatter(self, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A weighted covariance, with one typical event added to keep it definite."""
        return ((offsets.T * weights) @ offsets + self.width) / (weights.sum() + 1)

    def _spread(self, size: int, rng: np.random.Generator) -> np.ndarray:
        if self.places is not None or self.n_points == 0:
            return np.zeros((size, self.n_features)) if self.places is None else self.places.copy()
        if size == 1:
            return np.median(self.events, axis=0, keepdims=True)
        return self.events[spread_rows(self._whitened(self.events), size, rng)]

    def _assignments(self, at: Climb) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._assigned[0] is not at:
            params = self.padded(at.params)
            found = _assign(self.steps(self.count(params)), params, at.stats.relaxation)
            self._assigned = at, tuple(np.asarray(array)[: self.n_points] for array in found)
        return self._assigned[1]

    def _weights(self, at: Climb) -> np.ndarray:
        """Responsibilities (N, K), with far events of Student units weighted down."""
        responsibility, distances, _ = self._assignments(at)
        df = at.params.get("df", self.model.df)
        return responsibility if df is None else responsibility * (df + self.n_features) / (df + distances)


@compiled()
def _assign(steps: MixtureSteps, params: Values, relaxation: Relaxation) -> Any:
    return steps.assignments(params, relaxation)
