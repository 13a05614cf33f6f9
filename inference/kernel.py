"""The sweep as a kernel for NumPyro's own `MCMC`."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from .nuts import NutsOptions
from .program import Program
from .runtime import Values, compiled, is_traced
from .start import random_start
from .sweep import Plan, SweepState, build_sweep, initial_state, plan_sweep


class Sweep(MCMCKernel):
    """A model's exact blocks, with NUTS on the remaining sites: `MCMC(Sweep(model), ...)`.

    `beta` tempers the likelihood, and other keywords are those of `NutsOptions`. `init_params` holds
    values in the sites' own space, such as `Fit.params`. Chains run one after another
    (`chain_method="sequential"`), at the precision JAX is set to.
    """

    sample_field = "values"
    default_fields = ("values",)

    def __init__(self, model: Callable[..., Any], *, beta: float = 1.0, **options: Any) -> None:
        self.model = model
        self.beta = beta
        self._options = NutsOptions(**options)
        self._program: Program
        self._plan: Plan

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Values | None, model_args: Any, model_kwargs: Any
    ) -> SweepState:
        """Choose a kernel for each site, and a start."""
        if is_traced(rng_key):
            raise ValueError("Sweep needs chain_method='sequential'. neuropyro.sample runs chains in parallel.")
        self._program = Program.bind(self.model, self._by_name(model_args, model_kwargs))
        self._plan = plan_sweep(self._program, self._options._replace(warmup=num_warmup), beta=self.beta)
        start_key, key = jax.random.split(rng_key)
        start = random_start(start_key, self._program)[0] if init_params is None else init_params
        return initial_state(key, self._program, self._plan, start)

    def sample(self, state: SweepState, model_args: Any, model_kwargs: Any) -> SweepState:
        """One sweep."""
        return _sweep(self._with_data(model_args, model_kwargs), state, self._plan, self.beta)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Values], Values]:
        """Add the deterministic sites to a draw."""
        program = self._with_data(model_args, model_kwargs)

        def complete(values: Values) -> Values:
            trace = program.trace(values)
            return values | {name: trace[name]["value"] for name in program.names("deterministic")}

        return complete

    def _by_name(self, args: Any, kwargs: Any) -> Values:
        names = inspect.signature(self.model).parameters
        return dict(zip(names, args, strict=False)) | dict(kwargs or {})

    def _with_data(self, args: Any, kwargs: Any) -> Program:
        """The program with any arguments that `jit_model_args` has made abstract."""
        program, given = self._program, self._by_name(args, kwargs)
        data = {name: given[name] if is_traced(given[name]) else a for name, a in program.data.items()}
        return Program(program.function, data, program.sites)


@compiled("plan", "beta")
def _sweep(program: Program, state: SweepState, plan: Plan, beta: float) -> SweepState:
    return build_sweep(program, plan, beta)(state)
