"""What `compare` returns."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import optimize, special

from .entries import Scores

COLUMNS = (
    *("elpd", "se", "diff", "diff_se", "within_error", "weight", "log_evidence", "evidence_se"),
    *("r_hat", "ess", "seconds", "method", "verdict"),
)

_ERRORS = 2.0  # a difference of fewer standard errors is within its error
_SMALL = 4.0  # nats, below which a predictive difference hardly matters (Sivula et al. 2025)


class Comparison(pd.DataFrame):
    """A row for each model, best first. Anything made from it is a plain DataFrame.

    Columns:
        elpd, se: The predictive score in nats, summed over the points, and its standard error.
        diff, diff_se: How far the model is below the best, in whatever ranks them, and the error of that.
        within_error: Whether that is at most two errors. It holds for the best itself.
        weight: Its share in the mixture that predicts best (stacking, Yao et al. 2018).
        log_evidence, evidence_se: With its Monte Carlo error. NaN if it is undefined or was not estimated.
        r_hat, ess: The worst of its sites'.
        seconds: For all its jobs, compiling included.
        method, verdict: How it was scored, and how it did, in words.

    Attributes:
        posteriors: By name, those that `compare` sampled. Each has a group `prior` too, for its small sites.
        pointwise: Each point's score, with a column for each model.
        problems: By name, whatever makes a result doubtful, or why it failed.
        ranked_by: "predictive" or "evidence".
    """

    _metadata: ClassVar = ["posteriors", "pointwise", "problems", "ranked_by"]

    posteriors: dict[str, Any]
    pointwise: pd.DataFrame
    problems: dict[str, list[str]]
    ranked_by: str

    @classmethod
    def of(cls, table: pd.DataFrame, **attributes: Any) -> Self:
        """A table with its attributes."""
        comparison = cls(table)
        for name in cls._metadata:
            setattr(comparison, name, attributes[name])
        return comparison

    def conclusion(self) -> list[str]:
        """The ranking in plain sentences."""
        scored = self[self["diff"].notna()]
        if scored.empty:
            return ["No model could be ranked."]
        best, rest = scored.index[0], scored.iloc[1:]
        sentences = [
            f"{best} " + ("has the most evidence." if self.ranked_by == "evidence" else "predicts the data best.")
        ]
        if tied := rest.index[rest["within_error"]].tolist():
            sentences.append(f"The data cannot tell it from {', '.join(tied)}: the difference is within its error.")
        for name, row in rest[~rest["within_error"]].iterrows():
            sentences.append(
                f"{name} is {row['verdict'].split(';')[0]}: {row['diff']:.1f} ± {row['diff_se']:.1f} nats."
            )
        return sentences + [f"{name} could not be ranked." for name in self.index[self["diff"].isna()]]


def ranked(outcomes: Mapping[str, Any], entries: Mapping[str, Scores], method: str) -> Comparison:
    """From each model's entry or exception. One that failed in a refit is among `entries` too."""
    whole = {name: entry for name, entry in entries.items() if outcomes[name] is entry}
    problems = {name: _problems(outcome, method) for name, outcome in outcomes.items()}
    pointwise = pd.DataFrame({name: entry.scores for name, entry in whole.items()}).rename_axis("point")
    groups = next(iter(whole.values())).groups
    table = pd.DataFrame(np.nan, pd.Index(list(outcomes), name="model"), list(COLUMNS[:-2]))
    for name, entry in entries.items():
        table.loc[name, ["r_hat", "ess", "seconds"]] = entry.health.r_hat, entry.health.ess, entry.seconds
        table.loc[name, ["log_evidence", "evidence_se"]] = entry.evidence
    if len(pointwise):
        table["elpd"], table["se"] = pointwise.sum(skipna=False), pointwise.apply(_error_of_sum, groups=groups)
        finite = pointwise.loc[:, np.isfinite(pointwise).all()]
        table["weight"] = pd.Series(stacking_weights(finite.to_numpy()), finite.columns)
    score = table["log_evidence" if method == "evidence" else "elpd"]
    if score.notna().any():
        best = score.idxmax()
        table["diff"] = score[best] - score
        if method == "evidence":
            table["diff_se"] = np.hypot(table["evidence_se"], table["evidence_se"][best]) * (table.index != best)
        else:
            table["diff_se"] = pointwise.sub(pointwise[best], axis=0).apply(_error_of_sum, groups=groups)
    table["within_error"] = table["diff"] <= _ERRORS * table["diff_se"]
    table["method"] = [whole[name].method if name in whole else "" for name in table.index]
    table = table.sort_values("diff", kind="stable")
    table["verdict"] = [
        _verdict(row, place, problems[str(name)], method) for place, (name, row) in enumerate(table.iterrows())
    ]
    posteriors = {name: entries[name].posterior for name in table.index if name in entries}
    posteriors = {name: posterior for name, posterior in posteriors.items() if posterior is not None}
    pointwise = pointwise[[name for name in table.index if name in whole]]
    return Comparison.of(table, posteriors=posteriors, pointwise=pointwise, problems=problems, ranked_by=method)


def stacking_weights(scores: np.ndarray) -> np.ndarray:
    """The weights w on the simplex that maximise Σᵢ log Σₘ wₘ exp(scores[i, m])."""
    if (size := scores.shape[1]) < 2:
        return np.ones(size)
    shares = special.softmax(scores, axis=1)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        """At its least over all positive weights they sum to 1, so bounds are the only constraint."""
        mixed = shares @ weights + 1e-300
        return len(shares) * weights.sum() - np.log(mixed).sum(), len(shares) - (1 / mixed) @ shares

    options = {"ftol": 1e-15, "gtol": 1e-9}
    found = optimize.minimize(loss, np.full(size, 1 / size), jac=True, bounds=[(1e-12, 1)] * size, options=options).x
    return np.round(found / found.sum(), 10)


def _error_of_sum(scores: pd.Series, groups: np.ndarray | None) -> float:
    """Points of one group may be alike, so it is their sums that count as independent."""
    with np.errstate(invalid="ignore"):
        residuals = scores.to_numpy() - scores.to_numpy().mean()
    sums = residuals if groups is None else np.bincount(groups, residuals)
    return float(np.sqrt(sums @ sums * len(sums) / max(len(sums) - 1, 1)))


def _problems(outcome: Any, method: str) -> list[str]:
    if isinstance(outcome, Exception):
        return [f"It failed with {type(outcome).__name__}: {outcome}"]
    problems = list(outcome.health.problems)
    if not np.isfinite(outcome.scores).all():
        problems.append("It gives some held-out points no probability, or their scores are not numbers.")
    return [outcome.why_no_evidence, *problems] if outcome.why_no_evidence and method == "evidence" else problems


def _verdict(row: pd.Series, place: int, problems: list[str], method: str) -> str:
    if np.isnan(row["diff"]):
        return f"not ranked. {' '.join(problems[:1])}".strip()
    if place == 0:
        words = "best"
    elif row["within_error"]:
        words = "within error of the best"
    else:
        words = "a little worse" if row["diff"] < (_SMALL if method == "predictive" else 1.0) else "worse"
    return words + "; doubtful sampling" * bool(problems)
