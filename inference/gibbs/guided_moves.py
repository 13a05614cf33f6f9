"""MCMC for coefficients with a normal prior, guided by a quadratic stand-in Q for their likelihood.

Each move is reversible, and acts on M regressions side by side. `excess` maps their coefficients (M, D) to
log(likelihood / Q) (M), up to a constant.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import biject_to

from ..numerics.runtime import Values
from .slice_sampling import slice_step
from .stand_in import Conditional, Normal, Surrogate

Excess = Callable[[Array], Array]

JUMP_SHARE = 0.05
"""Of the sweeps, those that try a `jump`."""

_ANGLE = 1.8  # of a path in radians: a little over the quarter turn that would give an independent draw from Q
_MOST_STEPS = 40
_ACCEPTED, _WALKS_ACCEPTED = 0.85, 0.3  # the shares of paths, and of a random walk's steps, that tuning aims at


def choose(taken: Array, new: Any, old: Any) -> Any:
    """Between two pytrees, by row. `taken` is (M), or (1) for all at once. The rows may span several axes."""

    def pick(new: Array, old: Array) -> Array:
        return jnp.where(jnp.repeat(taken, jnp.size(new) // len(taken)).reshape(jnp.shape(new)), new, old)

    return jax.tree.map(pick, new, old)


def accepts(key: Array, gain: Array) -> Array:
    """Metropolis's test of each log ratio. NaN fails."""
    return jnp.log(jax.random.uniform(key, gain.shape)) < gain


def change(excess: Excess, old: Array, new: Array) -> Array:
    """Of the excess between two sets of coefficients. An overflow counts as −∞."""
    both = jax.lax.map(excess, jnp.stack([old, new]))  # in a batch of two, each product is many times slower
    before, after = jnp.nan_to_num(both, nan=-jnp.inf, neginf=-jnp.inf)
    return after - before


def hamiltonian(key: Array, excess: Excess, law: Conditional, unit: Array, step: Array) -> tuple[Array, Array]:
    """A Hamiltonian path that follows Q exactly, and is kicked by the excess (Shahbaba et al. 2014).

    Where Q is close, one kick does for a whole path. Where it is not, as at the wall that a refractory period makes,
    there is one in each `step` (M) radians. Return u and the log acceptance ratio.
    """
    velocity_key, length_key, test_key = jax.random.split(key, 3)
    count = jnp.minimum(jnp.ceil(_ANGLE / jnp.quantile(step, 0.1)), _MOST_STEPS).astype(int)
    length, kind = jax.random.uniform(length_key, (2, len(unit)))
    # At times a far shorter step, for the places and temperatures at which the tuned one is too long.
    angle = (jnp.minimum(step, _ANGLE / count) * jnp.where(kind < 0.1, 0.02**length, 0.8 + 0.4 * length))[:, None]
    turn, force = jnp.exp(-0.5j * angle), jax.grad(lambda standard: excess(law.coefficients(standard)).sum())

    def leap(_: Array, point: Array) -> Array:
        """The real part is z, and the imaginary part its velocity. This kick is exact for a constant force."""
        return turn * (turn * point + 2j * jnp.sin(angle / 2) * force((turn * point).real))

    start = law.standardise(unit) + 1j * jax.random.normal(velocity_key, unit.shape)
    end = jax.lax.fori_loop(0, count, leap, start)
    moved = law.units(end.real)
    gain = change(excess, law.prior.coefficients(unit), law.prior.coefficients(moved))
    gain += jnp.sum(abs(start) ** 2 - abs(end) ** 2, axis=1) / 2
    return choose(accepts(test_key, gain), moved, unit), gain


def tuned_step(key: Array, excess: Excess, law: Conditional, n_paths: int = 50) -> tuple[Array, Array]:
    """A `step` for `hamiltonian`, by stochastic approximation, and the u at which its trial paths ended."""

    def trial(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        unit, gain = hamiltonian(jax.random.fold_in(key, index), excess, law, state[1], state[0])
        step = state[0] * jnp.exp(2 * (_chance(gain) - _ACCEPTED) / jnp.sqrt(4.0 + index))
        return (jnp.clip(step, _ANGLE / _MOST_STEPS / 4, 1.5 * _ANGLE), unit), None

    start = jnp.ones(len(law.centre)), law.units(0 * law.centre)
    return jax.lax.scan(trial, start, jnp.arange(n_paths))[0]


def slide(key: Array, excess: Excess, law: Conditional, unit: Array, row: Array) -> Array:
    """A slice along the line that changes the predictor of one `row` (M, D) of the design, and little else. Return u.

    Beside a wall the posterior's tail is the prior's, many times as wide as Q's, which a path is slow to cross.
    """
    pulled = law.prior.pulled(row[:, None])
    line = solve_triangular(law.factor, pulled.mT, lower=True)[..., 0]
    length = jnp.linalg.norm(line, axis=1) + 1e-300
    line = line / length[:, None]
    place, shift = jnp.vecdot(law.standardise(unit), line), law.units(line - law.centre)

    def log_density(distance: Array) -> Array:
        return excess(law.prior.coefficients(unit + distance[:, None] * shift)) - (place + distance) ** 2 / 2

    width = 3 * jnp.linalg.norm(pulled[:, 0], axis=1) / length
    return unit + slice_step(key, log_density, 0 * place, width)[:, None] * shift


def jump(key: Array, law: Conditional, unit: Array) -> tuple[Array, Array]:
    """An independent proposal about Q's law, whose heavy tails let a chain come in from afar.

    Its direction is uniform, and the logarithm of its radius is logistic. Return u, and what to add to the change in
    the excess for the log acceptance ratio.
    """
    normal_key, radius_key = jax.random.split(key)
    size, normal = unit.shape[1], jax.random.normal(normal_key, unit.shape)
    width = 0.6 / np.sqrt(size)  # of the log radius, a little over that of a normal vector's
    radius = np.sqrt(size) * jnp.exp(width * jax.random.logistic(radius_key, (len(unit), 1)))
    old, new = law.standardise(unit), radius * normal / jnp.linalg.norm(normal, axis=1, keepdims=True)

    def log_weight(standard: Array) -> Array:
        square = jnp.vecdot(standard, standard) + 1e-300
        place = jnp.log(square / size) / 2
        return size * place - square / 2 + 2 * jnp.logaddexp(place / width / 2, -place / width / 2)

    return law.units(new), log_weight(new) - log_weight(old)


def jumped(key: Array, excess: Excess, law: Conditional, unit: Array) -> Array:
    """u after a `jump` and its test, once in a while."""
    when_key, jump_key, test_key = jax.random.split(key, 3)

    def tested() -> Array:
        new, log_ratio = jump(jump_key, law, unit)
        gain = change(excess, law.prior.coefficients(unit), law.prior.coefficients(new)) + log_ratio
        return choose(accepts(test_key, gain), new, unit)

    return jax.lax.cond(jax.random.bernoulli(when_key, JUMP_SHARE), tested, lambda: unit)


def carried(excess: Excess, old: Conditional, new: Conditional, unit: Array) -> tuple[Array, Array]:
    """u at the same z under another prior, and the change in the excess (M).

    That change is the log acceptance ratio of any move of the prior that is reversible with the coefficients summed
    out of Q.
    """
    moved = new.units(old.standardise(unit))
    return moved, change(excess, old.prior.coefficients(unit), new.prior.coefficients(moved))


class Scales(NamedTuple):
    """A few numbers, such as scales and lengths, that take a random walk together, in their unconstrained space.

    Attributes:
        priors: By site.
        rows: How many independent walks there are. If over 1, that is the length of each site's first axis.
    """

    priors: Mapping[str, dist.Distribution]
    rows: int

    def point(self, values: Values) -> Array:
        """(rows, S)."""
        free = [biject_to(law.support).inv(values[name]).reshape(self.rows, -1) for name, law in self.priors.items()]
        return jnp.concatenate([jnp.zeros((self.rows, 0)), *free], axis=1)

    def placed(self, point: Array, values: Values) -> tuple[Values, Array]:
        """The `values` with these sites at a point, and its log prior density (rows)."""
        values, log_prior, end = dict(values), jnp.zeros(self.rows), 0
        for name, law in self.priors.items():
            transform, start, end = biject_to(law.support), end, end + values[name].size // self.rows
            free = point[:, start:end].reshape(values[name].shape)
            values[name] = transform(free)
            terms = law.log_prob(values[name]), transform.log_abs_det_jacobian(free, values[name])
            log_prior += sum(term.reshape(self.rows, -1).sum(axis=1) for term in terms)
        return values, log_prior

    def walk(
        self, key: Array, values: Values, log_factor: Callable[[Values], Array], root: Any, count: int, rate: float = 0
    ) -> tuple[Values, Array]:
        """`count` Metropolis steps under prior · exp(log_factor), whose terms (M) are summed if there is one row.

        A step is about `root` (rows, S, S) times a normal vector. With a `rate` that root adapts (Vihola 2012), and
        the walk is not reversible. With no root, one number steps at a time. Return the values and the root.
        """
        (normal_key, uniform_key), point = jax.random.split(key), self.point(values)
        normals = jax.random.normal(normal_key, (count + 1, *point.shape)).at[0].set(0.0)
        lengths, tests, places = jax.random.uniform(uniform_key, (3, count + 1, self.rows))
        if root is None:
            normals *= jnp.floor(places[..., None] * point.shape[1]) == np.arange(point.shape[1])
        # Heavy tails, for wherever the root does not suit.
        lengths = 2 * 0.03**lengths if root is None else (lengths / (1 - lengths)) ** (1 / 3)

        def step(state: tuple[Array, Array, Array], noise: Any) -> tuple[Any, None]:
            (point, height, root), (normal, length, test) = state, noise
            move = normal if root is None else jnp.matvec(root, normal)
            proposal = point + length[:, None] * move
            there, log_prior = self.placed(proposal, values)
            found = log_prior + log_factor(there).reshape(self.rows, -1).sum(axis=1)
            if rate:
                share = rate * (_chance(found - height) - _WALKS_ACCEPTED) / (jnp.vecdot(normal, normal) + 1e-300)
                root += share[:, None, None] * move[:, :, None] * normal[:, None]
            return (*choose(jnp.log(test) < found - height, (proposal, found), (point, height)), root), None

        # The first step has no length, and only finds the height.
        start = point, jnp.full(self.rows, -jnp.inf), root
        point, _, root = jax.lax.scan(step, start, (normals, lengths, tests))[0]
        return self.placed(point, values)[0], root


def rescale_groups(
    key: Array, surrogate: Surrogate, prior: Normal, unit: Array, groups: np.ndarray, sd: Array, log_ratio: Array
) -> tuple[Array, Array]:
    """One Metropolis step under Q for the local scale of each of G groups of coefficients, in O(D²).

    `groups` (G, k) has their places, `sd` (M, G, k) the prior sd that is proposed, and `log_ratio` (M, G) that of the
    scale's own prior and proposal. A group's u keeps its quantile given the rest, as if its members were uncorrelated,
    so a scale moves freely whether or not the data hold its weights. Return whether each step was taken (M, G), and u.
    """
    test_key, order_key = jax.random.split(key)
    order = jnp.where(jax.random.bernoulli(order_key), np.arange(len(groups)), np.arange(len(groups))[::-1])
    levels = jnp.log(jax.random.uniform(test_key, log_ratio.shape)) - log_ratio

    def step(state: tuple[Array, Array, Array], index: Array) -> tuple[Any, None]:
        (taken, unit, slope), places = state, jnp.asarray(groups)[index]
        rows, old, before, after = surrogate.curvature[:, places], unit[:, places], prior.root[:, places], sd[:, index]
        block = rows[:, :, places]
        alone = Surrogate(slope[:, places] + jnp.matvec(block, before * old), block)
        was, now = (1 + each**2 * jnp.diagonal(block, axis1=1, axis2=2) for each in (before, after))
        new = after * alone.slope / now + jnp.sqrt(was / now) * (old - before * alone.slope / was)
        gain = alone.log(after * new) - alone.log(before * old) + (old**2 - new**2 + jnp.log(was / now)).sum(1) / 2
        passes = levels[:, index] < gain
        new, shift = choose(passes, (new, after * new - before * old), (old, 0 * old))
        return (taken.at[:, index].set(passes), unit.at[:, places].set(new), slope - jnp.vecmat(shift, rows)), None

    start = jnp.zeros(log_ratio.shape, bool), unit, surrogate.slope_at(prior.coefficients(unit))
    return jax.lax.scan(step, start, order)[0][:2]


def _chance(gain: Array) -> Array:
    return jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0.0)))
