"""A firing rate that steps from one level to another at an unknown bin."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from neuropyro.inference import Block
from neuropyro.models import Model, observe, site


class Onset(Model):
    rates: dist.Distribution  # in hertz, before and after. A field takes a prior, or numbers that fix it.

    equations = ("onset ~ Uniform over the bins", "counts[t] ~ Poisson(exposure · rates[t ≥ onset])")

    def __call__(self, counts, exposure):
        rates = site("rates", self.rates, (2,))
        onset = numpyro.sample("onset", dist.Categorical(logits=jnp.zeros(len(counts))))
        rate = jnp.where(jnp.arange(len(counts)) >= onset, rates[1], rates[0])
        with numpyro.plate("bin", len(counts)):
            observe("counts", dist.Poisson(exposure * rate), counts)

    def blocks(self, data, beta):
        # Tempering scales the spikes and the time alike. A missing bin has neither.
        spikes = beta * jnp.nan_to_num(data["counts"])
        time = beta * data["exposure"] * ~jnp.isnan(data["counts"])

        def draw_onset(key, values):
            before, after = values.get("rates", self.rates)
            gain = spikes * jnp.log(after / before) - time * (after - before)  # of a bin, if it comes after
            return {"onset": jax.random.categorical(key, jax.lax.cumsum(gain, reverse=True))}

        def draw_rates(key, values):
            after = jnp.arange(len(spikes)) >= values["onset"]
            sides = jnp.stack([~after, after])
            law = dist.Gamma(self.rates.concentration + sides @ spikes, self.rates.rate + sides @ time)
            return {"rates": law.sample(key)}

        blocks = [Block(("onset",), draw_onset)]
        if type(self.rates) is dist.Gamma:
            blocks.append(Block(("rates",), draw_rates))
        return blocks
