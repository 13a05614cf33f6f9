"""Run a program forwards."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from .program import Program
from .runtime import Values, compiled


class _Redraw(Messenger):
    """Draw each observed site afresh, in the shape of its observation."""

    def __init__(self, names: tuple[str, ...]) -> None:
        super().__init__()
        self.names = names

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] in self.names:
            law, shape = msg["fn"], jnp.shape(msg["value"])
            msg["fn"] = law.expand(jnp.broadcast_shapes(law.batch_shape, shape[: len(shape) - law.event_dim]))
            msg["value"], msg["is_observed"] = None, False


@compiled()
def draw_sites(key: Array, program: Program, params: Values) -> Values:
    """Every site by name: those in `params` as given, the rest drawn in order, observations too."""
    with handlers.trace() as trace, handlers.seed(rng_seed=key), handlers.substitute(data=params):  # noqa: SIM117
        with _Redraw(program.names("observed")):
            program()
    return jax.tree.map(jnp.asarray, {s.name: trace[s.name]["value"] for s in program.sites if s.kind != "factor"})
