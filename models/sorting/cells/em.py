"""EM for the cell sorters, by the coupled forward-backward algorithm, in a batch or on-line."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import xlogy

from ....inference import Program, Relaxation
from ....inference.em.steps import UNRELAXED
from ....inference.forward_backward import coupled_hmms
from ....inference.numerics.logspace import log
from ....inference.numerics.runtime import Values, is_traced, numpy_for, pytree
from ...core.fields import is_family, unwrapped
from ..moments import origin_of
from . import shapes
from .trains import Cells

RATE_SITES = ("rate", "recovery", "reset", "outlier_rate")
_CHOICES = "_choices"
_SLOWEST = 1e-9  # hertz: a rate of zero could never rise again
_WINDOW_SWEEPS = 2  # a filter, and then one that looks ahead


class TrainStats(NamedTuple):
    """Expected counts, times the relaxation's power on the trains."""

    waits: Array  # (K, rung, rung)
    fires: Array  # (K, rung, shape)
    outliers: Array
    duration: Array


class CellStats(NamedTuple):
    """What the M-step needs."""

    shapes: shapes.ShapeStats
    trains: TrainStats
    choices: Array | None


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class CellSteps(shapes.ShapeSteps):
    """The objective is the bound of `inference.coupled`, whose choices are carried beside the parameters.

    Relaxation raises the features' densities to one power, and each step of each cell to the other.
    """

    gaps: Any = None  # the distinct silences, in steps
    which: Any = None  # (N + 1)

    looks_ahead: ClassVar = True

    @classmethod
    def of(cls, program: Program, use_prior: bool) -> CellSteps:
        """The steps of a program whose function is a resolved cell sorter."""
        steps = cls(program, use_prior, origin_of(program.data["features"]))
        if is_traced(program.data):
            return steps
        gaps, which = np.unique(steps._silences()[0], return_inverse=True)
        size = min(2 ** len(gaps).bit_length(), len(which))  # so that like recordings share compiled code
        return dataclasses.replace(steps, gaps=np.pad(gaps, (0, size - len(gaps))), which=which)

    @property
    def closed_form(self) -> tuple[str, ...]:
        rates = (name for name in RATE_SITES if is_family(getattr(self.model, name), dist.Gamma))
        return (*self.model.exact_sites, *rates)

    def variational(self, params: Values) -> Values:
        if _CHOICES in params:
            return {}
        return {_CHOICES: coupled_hmms.first_choices(len(self.program.data["times"]), self.model.size)}

    def expect(self, params: Values, relaxation: Relaxation) -> tuple[CellStats, Array]:
        stats, bound, *_ = self._sweep(params, relaxation)
        return stats, bound

    def expected_log_likelihood(self, params: Values, stats: CellStats) -> Array:
        values, counts = self._filled(params), stats.trains
        cells = Cells.of(self.model.layout, values)
        moves = sum(
            jnp.sum(n * jnp.where(n > 0, w, 0.0)) for n, w in zip(counts, (cells.wait, cells.fire), strict=False)
        )
        outliers = xlogy(counts.outliers, values["outlier_rate"]) - counts.duration * values["outlier_rate"]
        return moves + outliers + shapes.expected_log_density(self.model, values, stats.shapes, self.origin)

    def maximize(self, params: Values, stats: CellStats) -> Values:
        values = self._filled(params)
        new = shapes.update(self.model, values, stats.shapes, self.origin, None, self.use_prior)
        return new | self._rates(values, stats.trains) | ({} if stats.choices is None else {_CHOICES: stats.choices})

    def latents(self, params: Values) -> Values:
        return shapes.label_latents(self.model, self._sweep(params, UNRELAXED, 1 if _CHOICES in params else 8)[2])

    def information(self, params: Values) -> Any:
        raise ValueError("This fit climbs a bound, whose curvature would make its errors too small. Use sample.")

    def on(self, window: Values) -> Self:
        return dataclasses.replace(super().on(window), gaps=None, which=None)

    def at_rest(self) -> Array:
        layout = self.model.layout
        return jnp.zeros((self.model.size, layout.depth * (1 + layout.dead))).at[:, 0].set(1.0)

    def expect_window(self, params: Values, hidden: Array, count: Any) -> tuple[CellStats, Array, Array]:
        counted = jnp.arange(len(self.program.data["times"]) + 1) < count
        stats, _, probabilities, filtered = self._sweep(params, UNRELAXED, _WINDOW_SWEEPS, hidden, counted)
        return stats, shapes.label_latents(self.model, probabilities)["label"], filtered[count - 1]

    def merged(self, old: CellStats, new: CellStats, decay: Any) -> CellStats:
        trains = jax.tree.map(lambda past, added: decay * past + added, old.trains, new.trains)
        return CellStats(old.shapes.merged(new.shapes, decay, self.model.depth), trains, None)

    def lasting(self, stats: CellStats) -> CellStats:
        return stats._replace(choices=None)

    def _filled(self, params: Values) -> Values:
        return self.model.filled(params, len(self.origin))

    def _silences(self) -> tuple[Any, Any]:
        """The steps before each event and after the last, and which events are real. NaN fills out a window."""
        data, xp = self.program.data, numpy_for(self.program.data)
        real = ~xp.isnan(data["times"])
        times = xp.where(real, data["times"], xp.nanmax(data["times"]))
        steps, n_steps = self.model.layout.steps(times, data.get("start"), data.get("stop"))
        return xp.diff(xp.append(steps, n_steps), prepend=0), real

    def _sweep(
        self, params: Values, relaxation: Relaxation, sweeps: int = 1, hidden: Any = None, counted: Any = None
    ) -> tuple[CellStats, Array, Array, Array]:
        """The statistics, the bound, the components' probabilities (N, K P + 1), and the filtered states."""
        model, values, power = self.model, self._filled(params), relaxation.prior
        layout, depth, (gaps, real) = model.layout, model.depth, self._silences()
        lengths, which = (gaps, jnp.arange(len(gaps))) if self.gaps is None else (self.gaps, self.which)
        counted = jnp.ones(len(gaps)) if counted is None else counted
        cells = jax.tree.map(lambda weights: power * weights, Cells.of(layout, values))
        silences, to_waits = jax.vjp(lambda wait: dataclasses.replace(cells, wait=wait).silences(lengths), cells.wait)
        scored = shapes.Scored(model, values, self.program.data["features"], self.origin)
        densities, others = relaxation.likelihood * scored.log_densities, (depth, depth * (layout.dead - 1))
        marks = jnp.where(real, densities[:-1] - power * np.log(layout.dt), -1e4).T.reshape(len(real), -1, depth)
        events = coupled_hmms.Superposition(
            initial=log(self.at_rest() if hidden is None else hidden),
            silences=silences,
            which=which,
            fire=jnp.pad(cells.fire, ((0, 0), (0, depth * layout.dead), others), constant_values=-jnp.inf),
            marks=jnp.pad(marks, ((0, 0), (0, 0), others)),
            background=jnp.where(real, densities[-1] + power * jnp.log(values["outlier_rate"]), 0.0),
        )
        found = coupled_hmms.sweep(events, (params | self.variational(params))[_CHOICES], counted, sweeps)
        taken = found.marks[..., depth : 2 * depth].reshape(len(real), -1)
        duration = power * layout.dt * jnp.sum(counted * gaps)
        outliers = power * jnp.sum(counted[:-1] * found.background)
        fires = power * found.fire[:, :depth, depth : 2 * depth]
        trains = TrainStats(power * to_waits(found.silences)[0], fires, outliers, duration)
        stats = CellStats(scored.expected(relaxation.likelihood * counted[:-1] * taken.T), trains, found.choices)
        probabilities = jnp.concatenate([taken, found.background[:, None]], axis=1)
        return stats, found.bound - duration * values["outlier_rate"], probabilities, found.filtered

    def _rates(self, values: Values, counts: TrainStats) -> Values:
        """Each rate is its expected uses over its exposure, as for a Poisson process under a gamma prior.

        A step's normaliser is replaced by its tangent, and a move that two rates share is split between them. Both
        are bounds that touch Q, so the update raises it.
        """
        rates = {name: values[name] for name in RATE_SITES if name in self.closed_form}
        layout, visits = self.model.layout, counts.waits.sum(axis=2) + counts.fires.sum(axis=2)

        def gained(rates: Values) -> Array:
            now = values | rates
            moves = sum(jnp.sum(n * log(odds + (odds == 0))) for n, odds in zip(counts, layout.odds(now), strict=False))
            return moves + counts.outliers * jnp.log(now["outlier_rate"])

        def lost(rates: Values) -> Array:
            now = values | rates
            leaving = sum(odds.sum(axis=2) for odds in layout.odds(now))
            return jnp.sum(visits * jnp.log1p(leaving)) + counts.duration * now["outlier_rate"]

        gains, exposures, new = jax.grad(gained)(rates), jax.grad(lost)(rates), {}
        for name, old in rates.items():
            prior, uses, exposure = unwrapped(getattr(self.model, name)), old * gains[name], exposures[name]
            if self.use_prior:
                uses, exposure = uses + prior.concentration - 1, exposure + prior.rate
            new[name] = jnp.where(exposure > 0, jnp.maximum(uses / exposure, _SLOWEST), old)
        return new
