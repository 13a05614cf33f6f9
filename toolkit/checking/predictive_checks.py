"""Predictive checks: do data that the model simulates look like the real ones?"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..data.preparation import bind, prepare, prepare_labelled, unsized
from ..inference import Program
from ..inference.numerics.runtime import Values, compiled, float64, to_numpy, widen
from ..inference.program.predictive import draw_sites
from ..models import Model
from ..models.core import statistics
from ..models.core.fields import check_count
from ..models.core.named_terms import HasTerms
from ..models.core.panels import Envelope, Panel
from ..models.core.statistics import Statistic
from ..models.sorting.timing import spaced
from ..results.fit import Fit, labels_of
from ..results.posterior import observations, unwrap_posterior, variable_name
from ..workflow.prediction import whole
from ..workflow.prediction.forecasts import TermForecast
from ..workflow.runaways import in_words, runaways
from ..workflow.seeds import derived_seed

_MISFIT = 0.01


@dataclasses.dataclass(eq=False, repr=False)
class PredictiveCheck:
    """Curves of the data beside those of their replicates.

    Attributes:
        kind: "prior" or "posterior".
        table: A row for each curve. `p_value` is the share of replicates that stray as far as the data do, anywhere
            along it. `at` is where the data stray most, with their `observed` value and the `lower` and `upper` ends
            of 95% of the replicates there. `misfit` marks a p-value below 0.01.
        curves: The same curves whole, as panels.
        remark: That some simulations ran away, if any did.
    """

    kind: str
    table: pd.DataFrame
    curves: list[Panel]
    remark: str = ""

    @property
    def verdict(self) -> str:
        """In words."""
        if misfits := self.table.index[self.table["misfit"]].tolist():
            found = f"unlike the real ones in: {'; '.join(misfits)}"
        else:
            found = "like the real ones in every statistic that was checked"
        return f"Data simulated from the {self.kind} are {found}. {self.remark}".strip()

    def __repr__(self) -> str:
        return f"{self.verdict}\n{self.table.to_string(float_format='{:.3g}'.format)}"


@float64()
def prior_check(
    model: Callable[..., Any], data: Mapping[str, Any], *, draws: int = 200, seed: int = 0
) -> PredictiveCheck:
    """Compare the data with `draws` simulations from the prior, by statistics that suit the model.

    A prior that is far too wide passes, since the data lie within it. The figure shows that.

    Args:
        model, data: As for `sample`.
        draws: How many data sets to simulate, at least 100.
        seed: With the inputs, it fixes the random draws.

    Returns:
        A `PredictiveCheck`, whose `table` has a p-value for each statistic. `plot` draws their curves.
    """
    check_count("draws", draws, 100)
    model, data = prepare(model, data)
    if unsized(model):
        raise ValueError("A prior check needs a model of known size. Give its rank or n_units.")
    return _checked("prior", model, data, [{}] * draws, seed)


@float64()
def posterior_check(
    result: Any,
    model: Callable[..., Any] | None = None,
    data: Mapping[str, Any] | None = None,
    *,
    draws: int = 200,
    seed: int = 0,
) -> PredictiveCheck:
    """Compare the data with a simulation at each of `draws` posterior draws, by statistics that suit the model.

    Covariates stay as they were observed. A `GLM` feeds each simulation's own spikes back.

    Args:
        result: A posterior, a `Sorting`, or a `GLM`'s `Fit`, which is simulated at its estimate.
        model, data: Needed for a plain function's posterior that was loaded from a file.
        draws: How many data sets to simulate, at least 100.
        seed: With the inputs, it fixes the random draws.

    Returns:
        A `PredictiveCheck`, whose `table` has a p-value for each statistic. `plot` draws their curves.
    """
    check_count("draws", draws, 100)
    if isinstance(result, Fit) and isinstance(result.model, HasTerms):
        forecast = TermForecast(result, *whole(result), data, seed)
        estimate = {name: rows[0] for name, rows in forecast.draws.items()}
        return _checked("posterior", forecast.model, forecast.data, [estimate] * draws, seed)
    posterior = unwrap_posterior(result)
    model, own_data, pooled = whole(posterior, model)
    model, data, _ = prepare_labelled(model, own_data if data is None else data, labels_of(posterior))
    names = [name for name in bind(model, data).names("latent") if variable_name(name) in pooled]
    if not names:
        raise ValueError("The posterior holds none of this model's sites.")
    rows = np.resize(spaced(len(pooled[variable_name(names[0])]), draws), draws)
    return _checked("posterior", model, data, ({n: pooled[variable_name(n)][row] for n in names} for row in rows), seed)


def _checked(kind: str, model: Any, data: Values, draws: Iterable[Values], seed: int) -> PredictiveCheck:
    check_count("seed", seed, 0)
    program = bind(model, data)
    observed = {name: 1.0 * values for name, values in observations(program).items()}
    if not observed or any(np.isnan(values).all() for values in observed.values()):
        raise ValueError("A predictive check needs observed data to compare with. To draw some, use simulate.")
    program = jax.device_put(program)
    seed = derived_seed(seed, program.function, program.data)

    def curves(sites: Values) -> list[Statistic]:
        own = model.statistics(sites, data) if isinstance(model, Model) else []
        return own or [curve for name in observed for curve in statistics.of_any(name, sites[name])]

    pairs, escaped = [], 0
    for number, draw in enumerate(draws):
        sites = to_numpy(_replicate(seed, number, program, widen(draw)))
        escaped += runaways(model, [sites[name] for name in observed])
        sites |= {name: np.where(np.isnan(values), np.nan, sites[name]) for name, values in observed.items()}
        with np.errstate(all="ignore"):  # a wide prior may overflow
            pairs.append(zip(curves(sites | draw | observed), curves(sites), strict=True))
    rows, panels = zip(*(_judged(*zip(*each, strict=True)) for each in zip(*pairs, strict=True)), strict=True)
    remark = in_words(escaped, len(pairs)) if escaped else ""
    return PredictiveCheck(kind, pd.DataFrame(rows).set_index("statistic"), list(panels), remark)


@compiled()
def _replicate(seed: int, number: int, program: Program, draw: Values) -> Values:
    return draw_sites(jax.random.fold_in(jax.random.key(seed), number), program, draw)


def _judged(real: tuple[Statistic, ...], simulated: tuple[Statistic, ...]) -> tuple[Values, Panel]:
    """The data's curve may differ by draw too, as residuals do, so the two are compared draw by draw."""
    first, (own, others) = real[0], (np.array([c.values for c in curves], float) for curves in (real, simulated))
    others = np.clip(np.where(np.isnan(others), own, others), -1e100, 1e100)
    centre = np.median(others, axis=0)
    spread = np.sqrt((np.sum((others - centre) ** 2, axis=0) + np.mean((own - centre) ** 2, axis=0)) / (len(own) + 1))
    own_strays, other_strays = (np.abs(values - centre) / (spread + 1e-300) for values in (own, others))
    p_value = (1 + np.sum(other_strays.max(axis=1) >= own_strays.max(axis=1))) / (1 + len(own))
    band, mean, worst = np.quantile(others, [0.025, 0.975], axis=0), own.mean(axis=0), own_strays.mean(axis=0).argmax()
    row = {"statistic": first.name, "p_value": p_value, "at": first.x[worst], "observed": mean[worst]}
    row |= {"lower": band[0, worst], "upper": band[1, worst], "misfit": p_value < _MISFIT}
    title, labels = f"{first.name} (p = {p_value:.2g})", ("data", "95% of replicates")
    return row, Envelope(title, first.xlabel, first.ylabel, first.x, mean[:, None], band, labels, first.log_x)
