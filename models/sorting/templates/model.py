"""The template sorter: the voltage is a sum of spikes in white noise."""

from __future__ import annotations

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ....inference import Block
from ....inference.numerics.runtime import Values, static
from ...core.fields import Field, check_count, check_field, observe, real_array, site
from ...core.model import Model
from ...core.panels import Curves, Panel
from . import gibbs, starts


class TemplateSorter(Model):
    """A sum of scaled templates in Gaussian noise (Sahani 1999, §5.13), so overlapping spikes are taken apart.

    The data are `voltage` (samples, channels), filtered and whitened so that its noise is Normal(0, 1), and `onsets`
    (events), the sample at which each candidate spike's window begins. NaN in the voltage is missing. Labels 0 to K − 1
    are the units, K is a spike of an unknown neuron, and K + 1 is no spike. `sort` fits this model to a raw recording.

    Args:
        n_units: K.
        length: L, the samples in a template.
        origin: (3), the shares of the candidates that are a unit's spike, an unknown neuron's, and none.
        proportion: (K), the units' shares of the first of those.
        template: (K, L, channels), in noise sd.
        spread: (K), the sd of a spike's amplitude, whose mean is 1.
        variability: (K), the sd of each value of a spike about its scaled template, in noise sd.
        unknown: The sd of each value of an unknown neuron's spike.

    Cost for N events, D = L · channels and T samples: O(N K D + T) a sweep, and N D numbers a draw.
    """

    n_units: int = static()
    length: int = static()
    origin: Field = None
    proportion: Field = None
    template: Field = None
    spread: Field = None
    variability: Field = None
    unknown: Field = 4.0

    equations: ClassVar = (
        "label[n] ~ Categorical(origin[0] · proportion, origin[1], origin[2])",
        "amplitude[n] | label[n] = k ~ Normal(1, spread[k])",
        "spike[n] | label[n] = k ~ Normal(amplitude[n] · template[k], variability[k])",
        "an unknown neuron's spike ~ Normal(0, unknown)",
        "voltage[t] ~ Normal(Σₙ spike[n, t − onsets[n]], 1)",
    )
    defaults: ClassVar = {
        "origin": "~ Dirichlet(1)",
        "proportion": "~ Dirichlet(1)",
        "template": "~ Normal(0, 10)",
        "spread": "~ LogNormal(log 0.07, 0.7)",
        "variability": "~ LogNormal(log 0.15, 0.7)",
    }
    dims: ClassVar = {
        "origin": ("source",),
        "proportion": ("unit",),
        "template": ("unit", "lag", "channel"),
        "spread": ("unit",),
        "variability": ("unit",),
        "label": ("event",),
        "gain": ("event",),
        "deviation": ("event", "lag", "channel"),
        "onsets": ("event",),
        "voltage": ("sample", "channel"),
    }

    def __call__(self, voltage: Any, onsets: Any) -> Array:
        """The program. Pass `voltage` as NaN to simulate it."""
        model, shape = self.resolve({}), (self.length, np.shape(voltage)[1])
        values = {name: site(name, getattr(model, name), own) for name, own in self._shapes(shape[1]).items()}
        with numpyro.plate("event", len(onsets)):
            values["label"] = numpyro.sample("label", dist.Categorical(gibbs.label_weights(values)))
            values["gain"] = numpyro.sample("gain", dist.Normal())
            values["deviation"] = numpyro.sample("deviation", dist.Normal().expand(shape).to_event(2))
        mean = gibbs.superposed(gibbs.spikes_of(values), onsets, len(voltage))
        with numpyro.plate("sample", len(voltage), dim=-2), numpyro.plate("channel", shape[1], dim=-1):
            return observe("voltage", dist.Normal(mean, 1.0), voltage)

    def _shapes(self, n_channels: int) -> dict[str, tuple[int, ...]]:
        units = (self.n_units,)
        sizes = {"origin": (3,), "proportion": units, "template": (*units, self.length, n_channels)}
        return sizes | {"spread": units, "variability": units, "unknown": ()}

    def validate(self) -> None:
        check_count("n_units", self.n_units)
        check_count("length", self.length)

    def check(self, data: Values) -> Values:
        voltage, first = real_array("voltage", data["voltage"]), real_array("onsets", data["onsets"])
        if voltage.ndim != 2 or np.isinf(voltage).any():
            raise ValueError(f"voltage must be finite or NaN, of shape (samples, channels), but has {voltage.shape}.")
        last = len(voltage) - self.length
        if first.ndim != 1 or len(first) == 0 or not np.isin(first, np.arange(last + 1)).all():
            raise ValueError(f"onsets must be a list of whole samples from 0 to {last}, so that each window fits.")
        domains = {"origin": constraints.simplex, "proportion": constraints.simplex, "template": constraints.real}
        for name, shape in self._shapes(voltage.shape[1]).items():
            check_field(name, getattr(self, name), shape, domains.get(name, constraints.positive), name != "unknown")
        return {"voltage": voltage, "onsets": first.astype(int)}

    def resolve(self, data: Values) -> Any:
        priors = {
            "origin": dist.Dirichlet(np.ones(3)),
            "proportion": dist.Dirichlet(np.ones(self.n_units)),
            "template": dist.Normal(0.0, 10.0),
            "spread": dist.LogNormal(np.log(0.07), 0.7),
            "variability": dist.LogNormal(np.log(0.15), 0.7),
        }
        return self._with(**{name: prior for name, prior in priors.items() if getattr(self, name) is None})

    def blocks(self, data: Values, beta: Any) -> list[Block]:
        fields = {name: getattr(self.resolve(data), name) for name in self._shapes(0)}
        return gibbs.blocks(fields, self._shapes(jnp.shape(data["voltage"])[1]), data["voltage"], data["onsets"], beta)

    def starts(self, data: Values, seed: int) -> list[Values]:
        return [starts.from_clusters(self.resolve(data), data["voltage"], data["onsets"], seed)]

    def watched(self, sites: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in sites if name not in ("label", "gain", "deviation"))

    def panels(self, params: Values, data: Values) -> list[Panel]:
        if "template" not in params:
            return []
        sides = np.pad(np.asarray(params["template"], float), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        lines = sides.transpose(2, 1, 0).reshape(-1, len(sides))
        places = np.arange(len(lines)) / sides.shape[1] - 0.5
        return [Curves("Whitened templates", "channel", "voltage (noise sd)", places, lines)]
