"""A smoothly changing probability, seen through binomial counts."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

from ...inference.numerics.runtime import Values, is_traced
from ..core import statistics as curves
from ..core.fields import Field, check_field, observe, site
from ..core.frozen import unlisted
from . import checks, views
from .base import Likelihood, LowRankModel
from .priors.beta import BetaBinomialBranches, BetaBinomialPath, most_children


class _BetaBinomial(LowRankModel):
    a: Field = 1.0
    b: Field = 1.0

    observed: ClassVar = "successes"

    def validate(self) -> None:
        super().validate()
        for name in ("a", "b"):
            check_field(name, getattr(self, name), (), constraints.positive, optional=False)

    def likelihood(self, data: Values) -> Likelihood:
        counts = jnp.nan_to_num(jnp.stack([data["successes"], data["trials"] - data["successes"]], axis=1))
        return Likelihood(counts, gammaln(counts.sum(axis=1) + 1).sum() - gammaln(counts + 1).sum())

    def view(self, data: Values) -> views.View:
        return views.View("probability", views.ratio(data["successes"], data["trials"]), parents=data.get("parents"))

    def guess(self, data: Values) -> Values:
        share = (np.nansum(data["successes"]) + 1) / (data["trials"] @ np.isfinite(data["successes"]) + 2)
        return {"a": share / min(share, 1 - share), "b": (1 - share) / min(share, 1 - share), "jump": 0.01}


class BetaBinomialChain(_BetaBinomial):
    """A probability that changes smoothly from step to step (Smith 2013, §2.4.1).

    The data are `successes` (T), NaN where missing, and `trials`, a number or (T).

    Args:
        rank: R. The correlation time is about R / (a + b) steps. None chooses it by evidence.
        a, b: Every state is Beta(a, b) a priori.
        jump: The probability that a step forgets the last, for sudden changes (§3.5.5). None for never.

    Cost: O(T R²) time, and O(T R) memory.
    """

    jump: Field = None

    has_ladder: ClassVar = True
    covariates: ClassVar = {"trials": "successes"}
    dims: ClassVar = dict.fromkeys(("state", "successes", "trials"), ("time",))

    def __call__(self, successes: Any = None, trials: Any = 1) -> Array:
        """The program. Leave `successes` out, or pass NaN, to simulate them."""
        successes = checks.or_missing("successes", successes, trials)
        state = numpyro.sample("state", self.prior({"successes": successes}))
        with numpyro.plate("time", len(successes)):
            return observe("successes", dist.Binomial(jnp.asarray(trials, int), state), successes)

    def prior(self, data: Values) -> BetaBinomialPath:
        a, b = site("a", self.a), site("b", self.b)
        jump = None if self.jump is None else site("jump", self.jump)
        return BetaBinomialPath(len(data["successes"]), self.size, a, b, jump).ended_at(self.length)

    def padded_observation(self, data: Values) -> str:
        return self.observed

    @property
    def equations(self) -> tuple[str, ...]:  # type: ignore[override]
        afresh = "" if self.jump is None else ", or Beta(a, b) with probability jump"
        return (
            "state[0] ~ Beta(a, b);  z[t] ~ Binomial(rank, state[t])",
            f"state[t + 1] ~ Beta(a + z[t], b + rank − z[t]){afresh}",
            "successes[t] ~ Binomial(trials[t], state[t])",
        )

    def validate(self) -> None:
        super().validate()
        check_field("jump", self.jump, (), constraints.unit_interval)

    def check(self, data: Values) -> Values:
        trials = data.get("trials", 1)
        data = checks.check_binomial(checks.or_missing("successes", data.get("successes"), trials), trials)
        self.require_memory(data)
        return data

    def quick_rank(self, data: Values) -> int:
        return 512

    def statistics(self, sites: Values, data: Values) -> list[curves.Statistic]:
        return curves.of_counts(sites["successes"], data["successes"])

    def _uses(self, field: str) -> bool:
        return field != "jump" or self.jump is not None


class BetaBinomialTree(_BetaBinomial):
    """A probability that changes smoothly from each node of a tree to its children (Smith 2013, §2.3).

    The data are `parents` (N), row numbers with −1 for a root, and `successes` and `trials` as for
    `BetaBinomialChain`, whose `rank`, `a` and `b` it shares.

    Cost, if no node has more than d children: O(N d R²) time, and O(N d R) memory.
    """

    max_children: int | None = unlisted(static=True)

    covariates: ClassVar = {"trials": "successes"}
    dims: ClassVar = dict.fromkeys(("state", "parents", "successes", "trials"), ("node",))
    equations: ClassVar = (
        "state[root] ~ Beta(a, b);  z[n] ~ Binomial(rank, state[parents[n]])",
        "state[n] ~ Beta(a + z[n], b + rank − z[n])",
        "successes[n] ~ Binomial(trials[n], state[n])",
    )

    def __call__(self, parents: Any, successes: Any = None, trials: Any = 1) -> Array:
        """The program. Leave `successes` out, or pass NaN, to simulate them."""
        state = numpyro.sample("state", self.resolve({"parents": parents}).prior({"parents": parents}))
        with numpyro.plate("node", len(parents)):
            return observe("successes", dist.Binomial(jnp.asarray(trials, int), state), successes)

    def prior(self, data: Values) -> BetaBinomialBranches:
        return BetaBinomialBranches(data["parents"], self.size, site("a", self.a), site("b", self.b), self.max_children)

    def check(self, data: Values) -> Values:
        successes = checks.or_missing("successes", data.get("successes"), data["parents"])
        checked = checks.check_binomial(successes, data.get("trials", 1))
        checked["parents"] = checks.check_parents(data["parents"], len(checked["successes"]))
        self.require_memory(checked)
        return checked

    def resolve(self, data: Values) -> Self:
        return self if is_traced(data["parents"]) else self._with(max_children=most_children(data["parents"]))

    def entries(self, data: Values) -> tuple[float, float]:
        width = (most_children(data["parents"]) + 1.0) * (self.size + 1)
        return width * (self.size + 1), 6 * width
