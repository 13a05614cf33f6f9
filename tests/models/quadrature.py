"""Low-rank posteriors by dense quadrature over the state itself, from SciPy's densities alone."""

import itertools
import string
from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Dense(NamedTuple):
    """A joint law on a grid of points (G, ...): its pair weights (G, G), and each node's own weights (N, G)."""

    points: np.ndarray
    widths: np.ndarray
    parents: np.ndarray
    pair: np.ndarray
    own: np.ndarray
    log_constant: float = 0.0

    def total(self, *kept):
        letters = string.ascii_letters
        edges = [letters[parent] + letters[node] for node, parent in enumerate(self.parents) if parent >= 0]
        subscripts = ",".join([*letters[: len(self.own)], *edges]) + "->" + "".join(letters[node] for node in kept)
        return np.einsum(subscripts, *(self.own * self.widths), *[self.pair] * len(edges), optimize="greedy")

    @property
    def log_evidence(self):
        return np.log(self.total()) + self.log_constant

    @property
    def marginals(self):
        return np.array([self.total(node) for node in range(len(self.own))]) / self.total()

    def product(self, first, second, function):
        """E f(x[first]) f(x[second])."""
        return function(self.points) @ self.total(first, second) @ function(self.points) / self.total()


def unit_interval(size):
    """Gauss-Legendre after x = sin² θ, which makes half-integer powers of x and 1 − x smooth."""
    nodes, weights = special.roots_legendre(size)
    angle = np.pi / 4 * (nodes + 1)
    return np.sin(angle) ** 2, np.pi / 4 * weights * np.sin(2 * angle)


def parents_of(data, name):
    return np.asarray(data.get("parents", np.arange(len(data[name])) - 1))


def markov(points, widths, parents, first, pair, likelihood):
    own = np.where(np.isnan(likelihood), 1.0, likelihood) * np.where(parents[:, None] < 0, first, 1.0)
    return Dense(points, widths, parents, pair, own)


def beta_binomial(model, data):
    (x, widths), z, jump = unit_interval(160), np.arange(model.rank + 1), getattr(model, "jump", None) or 0.0
    first = stats.beta.pdf(x, model.a, model.b)
    pair = stats.binom.pmf(z, model.rank, x[:, None]) @ stats.beta.pdf(x[:, None], model.a + z, model.b + z[::-1]).T
    likelihood = stats.binom.pmf(np.c_[data["successes"]], np.reshape(data["trials"], (-1, 1)), x)
    return markov(x, widths, parents_of(data, "successes"), first, (1 - jump) * pair + jump * first, likelihood)


def gamma_poisson(model, data):
    """With no cut-off to speak of."""
    (x, widths), z = (40 * model.mean * part for part in unit_interval(400)), np.arange(800)
    scale = model.mean / (model.shape + model.coupling)
    up = stats.poisson.pmf(z, model.coupling * x[:, None] / model.mean)
    pair = up @ stats.gamma.pdf(x[:, None], model.shape + z, scale=scale).T
    first = stats.gamma.pdf(x, model.shape, scale=model.mean / model.shape)
    likelihood = stats.poisson.pmf(np.c_[data["counts"]], np.reshape(data["exposure"], (-1, 1)) * x)
    return markov(x, widths, parents_of(data, "counts"), first, pair, likelihood)


def simplex_grid(size, n_parts):
    """Points (G, parts) and their volumes, by breaking a stick."""
    x, widths = unit_interval(size)
    index = np.array(list(itertools.product(range(size), repeat=n_parts - 1)))
    left = np.cumprod(np.c_[np.ones(len(index)), 1 - x[index]], axis=1)
    return left * np.c_[x[index], np.ones(len(index))], np.prod(widths[index] * left[:, :-1], axis=1)


def dirichlet(model, data):
    x, widths = simplex_grid(30, 3)
    histograms = [z for z in itertools.product(range(model.rank + 1), repeat=3) if sum(z) == model.rank]
    pair = sum(
        np.outer(stats.multinomial.pmf(z, model.rank, x), stats.dirichlet.pdf(x.T, model.a + z)) for z in histograms
    )
    likelihood = [
        np.ones(len(x)) if np.isnan(y[0]) else stats.multinomial.pmf(y, int(y.sum()), x) for y in data["counts"]
    ]
    return markov(x, widths, parents_of(data, "counts"), stats.dirichlet.pdf(x.T, model.a), pair, np.array(likelihood))


def von_mises(model, data):
    x, centres = (
        np.linspace(-np.pi, np.pi, 180, endpoint=False),
        np.arange(model.rank + 1) * 2 * np.pi / (model.rank + 1),
    )
    offsets, parents = x[:, None] - centres, parents_of(data, "angles")
    pair = (
        np.exp(model.coupling * np.cos(offsets))
        @ np.exp(model.coupling * np.cos(offsets - getattr(model, "drift", 0))).T
    )
    likelihood = stats.vonmises.pdf(np.c_[data["angles"]] - x, np.reshape(model.concentration, (-1, 1)))
    dense = markov(x, np.full(180, np.pi / 90), parents, 1.0, pair, likelihood)
    return dense._replace(log_constant=-dense._replace(own=np.ones_like(dense.own)).log_evidence)


def histogram(model, data):
    """The points of the simplex, their posterior weights, and the log evidence."""
    (x, widths), k = simplex_grid(40, len(data["counts"])), np.arange(model.rank + 1)
    powers = (model.coupling * x.shape[1] * x[..., None]) ** k
    links = (powers[:, 1:] * powers[:, :-1]) @ (special.rgamma(k + 1) * special.rgamma(model.a + k))
    ends = powers[:, [0, -1]] @ special.rgamma(k + 1)
    prior = widths * np.prod(x ** (model.a - 1), axis=1) * links.prod(axis=1) * ends.prod(axis=1)
    joint = prior / prior.sum() * stats.multinomial.pmf(data["counts"], sum(data["counts"]), x)
    return x, joint / joint.sum(), np.log(joint.sum())
