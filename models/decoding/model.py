"""The stimulus decoder: ON and OFF neurons whose spikes are jittered, confused, dropped or spurious."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ...inference import Block
from ...inference.runtime import Values, is_traced, require_memory
from ...inference.steps import static
from .. import statistics as curves
from ..base import Model
from ..fields import Field, check_count, check_field, is_prior, shape_of, site
from ..glm.checks import check_dt
from ..panels import Panel
from . import checks, moves, simulation, views
from .corruption import Corruption, Events, Jitter, listed, spaced_out
from .held_out import Trains
from .laws import Origins, Recorded, Recording, Stimulus
from .neurons import SPIKE, Neurons, draw_path

_CORRUPTIONS = ("jitter", "dropped", "spurious", "center", "cov")
_SITES = ("recovery", *_CORRUPTIONS, "a", "b")


class _Layout(NamedTuple):
    """What compiled code is specialised on."""

    jittered: bool
    has_spurious: bool
    n_rows: int = 0  # the most spikes that an electrode may have, once there are data
    has_gaps: bool = False  # whether jitter can carry a spike to a missing step, of an electrode that has others
    simulates: bool = False
    fits: bool = False


class StimulusDecoder(Model):
    """A stimulus between 0 and 1, decoded from corrupted spike trains (Smith 2013, ch. 3).

    The data are `spikes` (T, M), counts with NaN where missing, and `polarity` (M): 1 for an ON neuron and −1 for an
    OFF one. If K neurons share each of M electrodes, `polarity` is (M, K), and `features` (S, M, D) may help to tell
    them apart. Its row s describes each electrode's s-th spike in time, and is NaN after its last.

    Args:
        dt: The length of a step, in seconds.
        rank: R. The stimulus has a correlation time of about R / (a + b) steps, and 0 makes steps independent.
        recovery: The probability that a refractory neuron returns to rest in a step; one, or one for each neuron.
        jitter: The sd of a recorded spike's time, in seconds.
        dropped: The probability that a spike is not recorded; one, or one for each neuron.
        spurious: The rate of false spikes, in hertz; one, or one for each electrode. Their features are N(0, I).
        center, cov: The mean (K, D) or (M, K, D) and the covariance of each neuron's features.
        a, b: The stimulus is Beta(a, b) a priori at every step.

    A sweep costs O(T (M K 3^K + R²)).
    """

    dt: float
    rank: int = static()
    recovery: Field = None
    jitter: Field = 0.0
    dropped: Field = 0.0
    spurious: Field = 0.0
    center: Field = None
    cov: Field = None
    a: Field = 1.0
    b: Field = 1.0

    def __call__(self, spikes: Any, polarity: Any, features: Any = None) -> Array:
        """The program, with the neurons' states summed out. Pass `spikes` as NaN to simulate them."""
        data = {"spikes": spikes, "polarity": polarity, "features": features}
        model = self.resolve(data)
        values = {name: site(name, getattr(model, name), shape) for name, shape in model._shapes(data).items()}
        stimulus = numpyro.sample("stimulus", model.prior(values, len(spikes)), infer={"hidden": True})
        if model._derived.simulates or (not is_traced(spikes) and np.isnan(spikes).all()):
            return model._simulate(stimulus, values, data)

        recording, origin = model.recording(values, data), None
        if recording.corruption.jitter is not None:
            law = Origins(recording.events, recording.corruption.jitter, model._derived.has_spurious)
            origin = numpyro.sample("origin", law)
        of_spikes = of_all = recording.log_likelihood(stimulus, origin).sum()
        if features is not None:
            of_spikes = (
                model._with().recording(values, data | {"features": None}).log_likelihood(stimulus, origin).sum()
            )
            given_spikes = jnp.where(jnp.isneginf(of_spikes), 0.0, of_all - of_spikes)
            numpyro.sample("features", Recorded(given_spikes, np.shape(features)), obs=features)
        return numpyro.sample("spikes", Recorded(of_spikes, np.shape(spikes)), obs=spikes)

    equations: ClassVar = (
        "stimulus[0] ~ Beta(a, b);  z[t] ~ Binomial(rank, stimulus[t])",
        "stimulus[t + 1] ~ Beta(a + z[t], b + rank − z[t])",
        "rest → spike at step t with probability stimulus[t], or 1 − stimulus[t] for polarity −1",
        "spike → refractory;  refractory → rest with probability recovery",
        "a spike is lost with probability dropped, or else moved by round(Normal(0, jitter / dt)) steps",
        "spikes[t] = those that land on step t + Poisson(spurious · dt)",
    )
    defaults: ClassVar = {"recovery": "~ Uniform(0, 1)", "cov": "= the identity"}

    def prior(self, values: Values, n_steps: int) -> Stimulus:
        """The law of the stimulus, with the fields that have priors at `values`."""
        return Stimulus(n_steps, self.rank, values.get("a", self.a), values.get("b", self.b))

    def recording(self, values: Values, data: Values) -> Recording:
        """The data as the kernels read them, with the fields that have priors at `values`."""
        layout, (neurons, corruption) = self.resolve(data)._derived, self._parts(values, data)
        if self._memo is not None and not any(is_prior(getattr(self, name)) for name in _CORRUPTIONS):
            return self._memo._replace(neurons=neurons)
        events = (
            Events.of(data["spikes"], data.get("features"), layout.n_rows) if self._memo is None else self._memo.events
        )
        return Recording(neurons, corruption, events, corruption.weights(events, layout.has_gaps))

    def staged(self, data: Values) -> Self:
        model = self.resolve(data)._with()
        # Whatever depends on a field with a prior is never read from here, so any value of it will do.
        free = {name: shape for name, shape in model._shapes(data).items() if is_prior(getattr(model, name))}
        recording = model.recording({name: jnp.ones(shape) for name, shape in free.items()}, data)
        return model._with(
            _memo=recording._replace(table=None if model._derived.jittered else recording.table_at(None))
        )

    def blocks(self, data: Values, beta: Any) -> list[Block]:
        model = self.resolve(data)
        alike = data.get("features") is None and not model._derived.has_spurious

        def draw(key: Array, values: Values) -> Values:
            swap_key, key = jax.random.split(key)
            recording, stimulus, origin = model.recording(values, data), values["stimulus"], values.get("origin")
            if origin is not None:
                origin = moves.swap_origins(swap_key, recording, stimulus, origin, beta, alike)
            stimulus, origin = moves.sweep(key, model.prior(values, len(stimulus)), recording, stimulus, origin, beta)
            return {"stimulus": stimulus} | ({} if origin is None else {"origin": origin})

        return [Block(("stimulus", "origin") if model._derived.jittered else ("stimulus",), draw)]

    def averaged(self, data: Values) -> Callable[[Array, Values], Values]:
        """The stimulus's moments given a draw of the states, which are Rao-Blackwellised (§3.5.1); and who `fired`."""

        def statistics(key: Array, values: Values) -> Values:
            recording, stimulus = self.recording(values, data), values["stimulus"]
            states = draw_path(key, recording.neurons, stimulus, recording.table_at(values.get("origin"))).states
            _, mean, sd = self.prior(values, len(stimulus)).moments(moves.counts_of(recording, states))
            fired = (states == SPIKE).swapaxes(1, 2).reshape(len(stimulus), *np.shape(data["polarity"]))
            return {"stimulus": mean, "stimulus_square": mean**2 + sd**2, "fired": fired.astype(float)}

        return statistics

    def from_averages(self, averages: Values) -> Values:
        variance = np.maximum(averages["stimulus_square"] - averages["stimulus"] ** 2, 0)
        return {"stimulus": averages["stimulus"], "stimulus_sd": np.sqrt(variance), "fired": averages["fired"]}

    @property
    def unkept(self) -> tuple[str, ...]:
        return () if self._derived.fits else ("origin",)

    def learning(self) -> Self:
        return self._with(_derived=self._derived._replace(fits=True))

    def probabilities(self, data: Values) -> Callable[[Array, Values], Values]:
        """Monte Carlo EM takes its latents from here. The mean of an origin replaces the probabilities of its steps."""
        if not self._derived.fits:
            return super().probabilities(data)
        return lambda key, values: self.averaged(data)(key, values) | {n: values[n] for n in values if n == "origin"}

    def pointwise(self, data: Values) -> Callable[[Values], Values]:
        def terms(values: Values) -> Values:
            if self._derived.jittered:  # a train's term depends on its own origins
                return {}
            recording = self.recording(values, data)
            by_train = recording.log_likelihood(values["stimulus"], None)
            return {"train": jnp.where(recording.events.seen.any(axis=0), by_train, jnp.nan)}

        return terms

    def points(self, data: Values) -> Trains:
        return Trains(~np.isnan(data["spikes"]).all(axis=0), tuple(n for n in ("spikes", "features") if n in data))

    def starts(self, data: Values, seed: int) -> list[Values]:
        (n_steps, _), start = data["spikes"].shape, {}
        if self._derived.jittered:
            step, used = listed(np.nan_to_num(np.asarray(data["spikes"])), self._derived.n_rows)
            spaced = spaced_out(step, used, n_steps, data["polarity"][0].size)
            start["origin"] = np.where(self._may_exceed_zero("spurious"), step, spaced)
        for name, shape in self._shapes(data).items():
            if is_prior(getattr(self, name)):
                start[name] = np.broadcast_to(_typical(getattr(self, name), seed), shape)
        return [start | {"stimulus": np.full(n_steps, 0.5)}]

    def forward(self) -> Self:
        return self._with(_derived=self._derived._replace(simulates=True))

    def validate(self) -> None:
        check_dt(self.dt)
        check_count("rank", self.rank, 0)
        check_field("jitter", self.jitter, (), constraints.nonnegative, optional=False)
        for name in ("a", "b"):
            check_field(name, getattr(self, name), (), constraints.positive, optional=False)
        domains = {"recovery": constraints.unit_interval, "dropped": constraints.unit_interval}
        for name, domain in (domains | {"spurious": constraints.nonnegative}).items():
            field = getattr(self, name)
            shape = shape_of(field) if is_prior(field) or isinstance(field, np.ndarray) else ()
            check_field(name, field, shape, domain, optional=name == "recovery")
        for name, limit, why in (("recovery", 0, "fire twice"), ("dropped", 1, "be recorded")):
            field = getattr(self, name)
            if not is_prior(field) and not is_traced(field) and np.any(field == limit):
                raise ValueError(f"{name} must not be {limit}, since a neuron could then never {why}.")
        if self.center is None and self.cov is not None:
            raise ValueError("cov is the covariance of the features around center, so it needs center too.")
        # These are settled here, since a compiled function sees the fields only as abstract numbers.
        switches = (bool(np.any(self._may_exceed_zero(name))) for name in ("jitter", "spurious"))
        object.__setattr__(self, "_derived", _Layout(*switches))  # type: ignore[arg-type]

    def check(self, data: Values) -> Values:
        data = checks.check_arrays(data)
        spikes, shape = data["spikes"], data["polarity"].shape
        n_neurons = data["polarity"][0].size
        for name in ("recovery", "dropped"):
            check_field(name, getattr(self, name), shape, constraints.unit_interval)
        check_field("spurious", self.spurious, shape[:1], constraints.nonnegative)
        if self.center is not None or "features" in data:
            data["features"] = self._checked_features(data)
        jitter = np.inf if is_prior(self.jitter) else float(self.jitter / self.dt)  # type: ignore[operator]
        checks.check_possible(spikes, n_neurons, float(self.dt), jitter, self._may_exceed_zero("spurious"))
        entries = spikes.size * 8 * 3**n_neurons + (self.rank + 1) * (8 * self.rank + 4 * len(spikes))
        require_memory(8 * entries, f"Decoding {spikes.shape} spikes at rank {self.rank:,}", "Cut the recording up.")
        return data

    def resolve(self, data: Values) -> Self:
        spikes, layout = data["spikes"], self._derived
        if layout.n_rows and (self._memo is not None or is_traced(self, spikes)):
            return self
        n_rows = checks.most_spikes(len(spikes), np.size(data["polarity"]) // np.shape(spikes)[1])
        if layout.has_spurious:  # doubled as needed, so that data sets of one shape mostly share their compiled code
            known = not is_prior(self.spurious) and not is_traced(self.spurious, self.dt)
            expected = np.max(self.spurious * self.dt) * len(spikes) if known else 0.0  # type: ignore[operator]
            found = 0 if is_traced(spikes) else np.nansum(spikes, axis=0).max()
            n_rows *= 2 ** int(np.ceil(np.log2(max(2, 1 + 2 * expected / n_rows, found / n_rows))))
        has_gaps = is_traced(spikes) or bool(np.any(np.isnan(spikes).any(axis=0) & ~np.isnan(spikes).all(axis=0)))
        recovery = dist.Uniform(0.0, 1.0) if self.recovery is None else self.recovery
        return self._with(
            recovery=recovery, _derived=layout._replace(n_rows=n_rows, has_gaps=layout.jittered and has_gaps)
        )

    def axes(self, data: Values) -> Mapping[str, tuple[str, ...]]:
        cell = ("neuron",) if np.ndim(data["polarity"]) == 1 else ("electrode", "neuron")
        axes = dict.fromkeys(("stimulus", "stimulus_square", "stimulus_sd"), ("time",))
        wholes = {"recovery": cell, "dropped": cell, "spurious": cell[:1]}
        for name, whole in wholes.items():
            shape = () if getattr(self, name) is None else shape_of(getattr(self, name))
            if 0 < len(shape) <= len(whole) and 1 not in shape:
                axes[name] = whole[-len(shape) :]  # type: ignore[assignment]
        return axes | {
            "spikes": ("time", cell[0]),
            "polarity": cell,
            "center": (*cell, "feature"),
            "features": ("row", cell[0], "feature"),
            "origin": ("spike", cell[0]),
            "fired": ("time", *cell),
            "train": cell[:1],
        }

    def panels(self, params: Values, data: Values) -> list[Panel]:
        moments = params if "stimulus_sd" in params else self.from_averages(params)
        return views.from_moments(moments["stimulus"], moments["stimulus_sd"], data, float(self.dt))

    def posterior_panels(self, draws: Values, data: Values) -> list[Panel]:
        return views.from_draws(draws["stimulus"], data, float(self.dt))

    def statistics(self, sites: Values, data: Values) -> list[curves.Statistic]:
        return curves.of_counts(sites["spikes"], data["spikes"], float(self.dt))

    def _given(self) -> Values:
        return {name: getattr(self, name) for name in _SITES if getattr(self, name) is not None}

    def _shapes(self, data: Values) -> dict[str, tuple[int, ...]]:
        """A field keeps its own shape, so one prior on `recovery` is shared. Only centers must differ to be of use."""
        shapes = {name: shape_of(field) for name, field in self._given().items()}
        if "center" in shapes:
            width = (1, *shapes["center"])[-1] if data.get("features") is None else np.shape(data["features"])[2]
            shapes["center"] = (*np.shape(data["polarity"]), width)
        return shapes

    def _may_exceed_zero(self, name: str) -> Any:
        field = getattr(self, name)
        return True if is_prior(field) or is_traced(field) else np.asarray(field) > 0

    def _parts(self, values: Values, data: Values) -> tuple[Neurons, Corruption]:
        fields, (n_steps, n_electrodes), shape = (
            self._given() | values,
            np.shape(data["spikes"]),
            np.shape(data["polarity"]),
        )

        def by_neuron(array: Any, *event: int) -> Array:
            return jnp.broadcast_to(jnp.asarray(array, float), (*shape, *event)).reshape(n_electrodes, -1, *event)

        jitter, waveforms = Jitter.of(fields["jitter"] / self.dt, n_steps) if self._derived.jittered else None, None
        if self.center is not None:
            width = self._shapes(data)["center"][-1]
            root = jnp.linalg.cholesky(fields["cov"]) if "cov" in fields else np.eye(width)
            center, root = by_neuron(fields["center"], width), by_neuron(root, width, width)
            waveforms = dist.MultivariateNormal(center, scale_tril=root, validate_args=False)
        spurious = jnp.broadcast_to(fields["spurious"] * self.dt, (n_electrodes,))
        neurons = Neurons(by_neuron(data["polarity"]).T > 0, by_neuron(fields["recovery"]).T)
        return neurons, Corruption(by_neuron(fields["dropped"]).T, spurious, jitter, waveforms)

    def _simulate(self, stimulus: Array, values: Values, data: Values) -> Array:
        n_rows, shape = self._derived.n_rows, np.shape(data["polarity"])
        n_features = n_rows if data["features"] is None else len(data["features"])
        return simulation.record(*self._parts(values, data), stimulus, shape, n_rows, n_features)

    def _checked_features(self, data: Values) -> np.ndarray:
        if self.center is None:
            raise ValueError("features needs the field center: the mean of each neuron's features.")
        shape, features = data["polarity"].shape, data.get("features")
        if features is None and not np.isnan(data["spikes"]).all():
            raise ValueError("center is given, so the data need features. Leave center out to decode without them.")
        width = self._shapes(data)["center"][-1]
        check_field(
            "center",
            self.center,
            (*shape, width),
            constraints.real if is_prior(self.center) else constraints.real_vector,
        )
        check_field("cov", self.cov, (*shape, width, width), constraints.positive_definite)
        return np.full((self.resolve(data)._derived.n_rows, shape[0], width), np.nan) if features is None else features

    def _uses(self, field: str) -> bool:
        return field not in ("center", "cov") or self.center is not None


def _typical(prior: dist.Distribution, seed: int) -> np.ndarray:
    """Its median, roughly. Unlike its mean, that always exists."""
    draws = np.asarray(prior.sample(jax.random.key(seed), (101,)), float)
    return draws.mean(axis=0) if prior.event_dim > 1 else np.median(draws, axis=0)
