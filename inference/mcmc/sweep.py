"""One MCMC sweep: a program's exact blocks, then Gibbs on coupled discrete sites, then NUTS on the rest."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions import constraints
from numpyro.infer import gibbs

from ..numerics.curvature import inverse_root, negative_hessian
from ..numerics.runtime import Static, Values, compiled, shapes_of
from ..program.binding import Program, base_support, tempered_sum
from ..program.labels import Label, find_labels, marginal_log_density, redraw
from ..program.random_start import random_start
from ..program.unconstrained import placed, to_position
from .ladder import Ladder
from .nuts import NutsOptions, initial_stats, initial_tuning, nuts_step


class Plan(NamedTuple):
    """Which kernel updates which latent site."""

    exact: tuple[str, ...]
    summed: tuple[Label, ...]
    coupled: tuple[str, ...]
    nuts: tuple[str, ...]
    options: NutsOptions
    collapsed: tuple[str, ...] = ()  # those exact sites that NUTS has integrated out
    ladder: Ladder | None = None  # for replica exchange
    staged: bool = False  # whether the run computes its kernel's arrays first

    @property
    def independent(self) -> bool:
        """Whether a sweep is an exact draw from the posterior, whatever came before it."""
        others = self.summed or self.coupled or self.nuts or self.ladder
        return bool(self.collapsed) and self.exact == self.collapsed and not others

    def kernels(self) -> dict[str, str]:
        """The kernel of each site, in words."""
        groups = {
            "exact block": self.exact,
            "integrated out and redrawn": self.collapsed,
            "summed out and redrawn": tuple(label.name for label in self.summed),
            "single-site Gibbs": self.coupled,
            "NUTS": self.nuts,
        }
        return {name: kernel for kernel, names in groups.items() for name in names}


class SweepState(NamedTuple):
    """A chain between sweeps. Sweep i draws from `fold_in(key, i)`, so how a run is cut up changes nothing."""

    values: Values
    position: Values  # of the NUTS sites, unconstrained
    tuning: Any
    stats: Values
    iteration: Array
    key: Array


def spare_key(state: Any) -> Array:
    """A key that belongs to one state of a chain or a ladder, and that no sweep uses."""
    return jax.random.fold_in(jax.random.fold_in(state.key, state.iteration), 2**30)


def plan_sweep(program: Program, options: NutsOptions, use_blocks: bool = True, beta: Any = 1.0) -> Plan:
    """Give each latent site to the best kernel that is valid for it.

    Args:
        program: A model or function, bound to its data.
        options: For the sites that go to NUTS.
        use_blocks: False leaves the model's exact blocks out.
        beta: The inverse temperature at which the blocks must be valid.

    Returns:
        A `Plan`, whose `kernels()` says what moves each site. Compiled code is specialised on it.
    """
    at = Static(beta) if isinstance(beta, int | float) else beta
    exact, has_marginal = shapes_of(_exact_sites, program, at).value if use_blocks else ((), False)
    discrete = tuple(name for name in program.names("latent", discrete=True) if name not in exact)
    summed = summable_labels(program, discrete)
    coupled = tuple(name for name in discrete if name not in [label.name for label in summed])
    nuts = tuple(name for name in program.names("latent", discrete=False) if name not in exact)
    # Integrating a block out is valid only where nothing else is drawn given its sites.
    collapsed = exact if has_marginal and not discrete else ()
    return Plan(exact, summed, coupled, nuts, options if nuts else NutsOptions(), collapsed, staged=use_blocks)


@compiled()
def _exact_sites(program: Program, beta: Any) -> Static:
    """The sites that blocks move, and whether that is one block which can integrate them out."""
    blocks = program.blocks(beta.value if isinstance(beta, Static) else beta)
    sites = tuple(dict.fromkeys(site for block in blocks for site in block.sites))
    return Static((sites, len(blocks) == 1 and blocks[0].log_marginal is not None))


def summable_labels(program: Program, discrete: tuple[str, ...]) -> tuple[Label, ...]:
    """Those of the `discrete` sites that can be summed out. One with no finite set of states is refused."""
    for name in discrete:
        if program.site(name).states is None:
            raise ValueError(
                f"The latent site {name!r} is discrete, with no finite list of states. Give it a bounded "
                "distribution such as Categorical, or sum it out in the program."
            )
    return find_labels(program, random_start(jax.random.key(0), program)[0], discrete) if discrete else ()


def initial_state(key: Array, program: Program, plan: Plan, start: Values) -> SweepState:
    """A chain before its first sweep.

    Args:
        key: The chain's random key.
        program, plan: As for `build_sweep`.
        start: Values by latent site, in the site's own space. One that is left out gets an arbitrary valid value.

    Returns:
        A `SweepState`, whose `values` are those of every latent site.
    """
    trace = program.trace(start)
    values = {name: trace[name]["value"] for name in program.names("latent")}
    values = {name: jnp.asarray(v, int if program.site(name).discrete else float) for name, v in values.items()}
    position = to_position(program, values, plan.nuts)
    cov = _local_covariance(program, plan, position, values) if plan.options.preconditioned else None
    tuning = initial_tuning(ravel_pytree(position)[0], plan.options, cov) if plan.nuts else None
    return SweepState(values, position, tuning, initial_stats() if plan.nuts else {}, jnp.zeros((), int), key)


def _local_covariance(program: Program, plan: Plan, position: Values, values: Values) -> Array:
    """The inverse curvature. A mode may lie at the edge of a support, where there is none, so that gets a floor."""
    flat, unravel = ravel_pytree(position)

    def density(point: Array) -> Array:
        moved, log_jacobian = placed(program, unravel(point), values)
        return integrated_density(program, plan)(moved) + log_jacobian

    root = inverse_root(negative_hessian(density, flat), edge_floor(program, position, values))
    return root @ root.T


def edge_floor(program: Program, position: Values, values: Values) -> Array:
    """A least curvature for each element of a flat position: that of an sd of 2 if its site is bounded, or else 0."""
    trace = program.trace(values)
    bounded = {name: base_support(trace[name]["fn"]) is not constraints.real for name in position}
    return ravel_pytree({name: jnp.full(jnp.shape(free), 0.25 * bounded[name]) for name, free in position.items()})[0]


def integrated_density(program: Program, plan: Plan, beta: Any = 1.0) -> Callable[[Values], Array]:
    """The tempered log density, with the plan's collapsed sites integrated out and its labels summed out."""
    if not plan.collapsed:
        return lambda values: marginal_log_density(program, values, plan.summed, beta)
    log_marginal: Any = program.blocks(beta)[0].log_marginal
    skipped = (*plan.collapsed, *program.names("observed"))
    return lambda values: tempered_sum(program.trace(values), beta, skipped) + log_marginal(values)


def build_sweep(program: Program, plan: Plan, beta: Any = 1.0) -> Callable[[SweepState], SweepState]:
    """The transition that leaves p(latents) · p(observations | latents)^β invariant.

    Args:
        program: A model or function, bound to its data.
        plan: From `plan_sweep`.
        beta: The inverse temperature β, which may be traced.

    Returns:
        A pure function from one `SweepState` to the next, for `jit`, `vmap` and `scan`.
    """
    blocks = program.blocks(beta) if plan.exact else []
    log_density = integrated_density(program, plan, beta)

    def potential(position: Values, values: Values) -> Array:
        values, log_jacobian = placed(program, position, values)
        return -(log_density(values) + log_jacobian)

    def sweep(state: SweepState) -> SweepState:
        values, position, tuning, stats, iteration, key = state
        keys = iter(jax.random.split(jax.random.fold_in(key, iteration), len(blocks) + len(plan.summed) + 2))
        for block in [] if plan.collapsed else blocks:
            values = values | block.draw(next(keys), values)
        if plan.coupled:
            values = _coupled_gibbs(next(keys), program, plan, values, lambda v: potential(position, v))
        if plan.nuts:
            flat, unravel = ravel_pytree(position)
            flat, tuning, stats = nuts_step(
                next(keys), lambda x: potential(unravel(x), values), flat, tuning, iteration, plan.options
            )
            position = unravel(flat)
            values, _ = placed(program, position, values)
        # The moves above ignored these sites, so they are redrawn before any block reads them.
        if plan.collapsed:
            values = values | blocks[0].draw(next(keys), values)
        for label in plan.summed:
            values = values | {label.name: redraw(next(keys), program, values, label, beta)}
        return SweepState(values, position, tuning, stats, iteration + 1, key)

    return sweep


def _coupled_gibbs(
    key: Array, program: Program, plan: Plan, values: Values, potential: Callable[[Values], Array]
) -> Values:
    """The sweep of NumPyro's `DiscreteHMCGibbs`: one pass of the program per element and state."""
    sites = [program.site(name) for name in sorted(plan.coupled)]
    states = {site.name: site.states or (0, 0) for site in sites}
    sizes = np.concatenate([np.full(s.shape, states[s.name][1] - states[s.name][0] + 1).ravel() for s in sites])

    def restore(indices: Values) -> Values:
        return values | {name: index + states[name][0] for name, index in indices.items()}

    indices, _ = gibbs.discrete_gibbs_sweep(
        key,
        {name: values[name] - first for name, (first, _) in states.items()},
        potential(values),
        lambda indices: potential(restore(indices)),
        jnp.asarray(sizes),
        gibbs.select_discrete_proposal(random_walk=False, modified=False),
    )
    return restore(indices)
