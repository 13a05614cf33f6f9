"""The page of each kind of result."""

from typing import Any

import pandas as pd

from ..checking.comparison import Comparison
from ..models.core.named_terms import HasTerms
from ..results.containers import is_posterior, to_groups
from ..results.fit import Fit
from ..sorting.result import REFRACTORY, Sorting
from ..workflow.decoding import Decoded
from .findings import PANELS_A_ROW, Finding, influence, origin, program_text, realism, sampling
from .parts import Page, Part, Section, picture, table

_MOST_SIMULATED = 1e6  # responses
_LEAST_GAIN = 0.9  # a decoder's error, as a share of that without spikes
_MOST_VIOLATIONS, _MOST_ERRORS = 0.01, 0.1  # shares of a clean unit's spikes


def page_of(result: Any) -> Page:
    """See `report`."""
    if isinstance(result, Comparison):
        return _comparison(result)
    if isinstance(result, Sorting):
        return _sorting(result)
    if isinstance(result, Decoded):
        return _decoded(result)
    if isinstance(result, Fit) and isinstance(result.model, HasTerms):
        return _terms(result)
    if not is_posterior(result):
        raise TypeError(
            "report takes a posterior, a GLM's Fit, a Decoded, a Sorting or what compare returned, but got a "
            f"{type(result).__name__}."
        )
    figure = Section("The posterior", [_figure(result, "The model's own view of its posterior.")])
    return _with_posterior(Page(f"Posterior of {_name(result)}", [], False, [figure]), result)


def _name(posterior: Any) -> str:
    return to_groups(posterior)["posterior"].attrs.get("model_name", "a model")


def _figure(result: Any, caption: str) -> Part:
    from ..plotting.figures import figure_of  # matplotlib is slow to import

    return picture(figure_of(result, PANELS_A_ROW), caption)


def _with_posterior(page: Page, posterior: Any) -> Page:
    findings = {"Estimates and diagnostics": sampling(posterior)}
    if "observed_data" in to_groups(posterior):  # a sorting's has no copy of the voltage
        findings["How much the priors matter"] = influence(posterior)
        findings["Does the model reproduce the data?"] = realism(posterior)
    sections = [*page.sections, Section("Model and priors", program_text(posterior))]
    sections += [Section(title, finding.parts) for title, finding in findings.items()]
    return Page(
        page.title,
        page.verdict + [sentence for finding in findings.values() for sentence in finding.sentences],
        page.doubtful or any(finding.doubtful for finding in findings.values()),
        [*sections, Section("Seed and versions", origin({_name(posterior): posterior}))],
    )


def _terms(fit: Fit) -> Page:
    """A simulation of a large population takes seconds, so that is not checked."""
    check = realism(fit) if fit.data["response"].size <= _MOST_SIMULATED else Finding([], False, [])
    sections = [
        Section("The terms", [_figure(fit, "Each term's estimate, with bands from Laplace's approximation.")]),
        Section("Model and priors", [Part("code", repr(fit.model))]),
        Section("Does the model reproduce the data?", check.parts),
    ]
    verdict = "The fit converged." if fit.converged else "The fit did not converge, so treat its estimates with care."
    return Page(
        f"Fit of {type(fit.model).__name__}", [verdict, *check.sentences], check.doubtful or not fit.converged, sections
    )


def _decoded(decoded: Decoded) -> Page:
    found = decoded.held_out
    is_weak = not found["error"] < _LEAST_GAIN * found["error_without_spikes"]
    headline = f"The responses say little of {decoded.name}, so its posterior mostly shows where it usually is."
    caption = (
        "The checks are of each fifth of the fitted data, decoded with the other four. They hold for new data only as "
        "far as the tuning and the behaviour are the same."
    )
    scores = pd.DataFrame({"value": found}).rename(lambda name: name.replace("_", " ")).rename_axis("check")
    sections = [
        Section("The posterior", [_figure(decoded, "The posterior density in each bin, and its mean.")]),
        Section("How well it decodes", [table(scores, caption)]),
    ]
    verdict = [headline if is_weak else f"{decoded.name} was decoded in {len(decoded):,} bins.", *decoded.verdict()]
    return Page(f"Decoding of {decoded.name}", verdict, is_weak, sections)


def _sorting(sorting: Sorting) -> Page:
    events, units = len(sorting.labels), sorting.quality
    if not sorting.n_units:
        return Page("Spike sorting", [f"No unit was found among {events:,} events."], True, [])
    verdict = [
        f"{events:,} events were sorted into {sorting.n_units} units, with {(sorting.labels < 0).sum():,} in none."
    ]
    verdict += [f"Channel {channel} was left out: it {why}." for channel, why in sorting.dropped_channels.items()]
    if sorting.masked is not None and len(sorting.masked):
        seconds = (sorting.masked[:, 1] - sorting.masked[:, 0]).sum()
        verdict += [f"{seconds:.3g} s were masked: {', '.join(dict.fromkeys(sorting.masked_reasons or []))}."]
    faults = {
        f"over {_MOST_VIOLATIONS:.0%} of intervals are below {1e3 * REFRACTORY:g} ms, as if of several neurons": (
            units.get("refractory_violations", 0) > _MOST_VIOLATIONS * units["n_spikes"]
        ),
        "the spikes are more likely two neurons' than one's": units.get("single_neuron", units["snr"] * 0 + 1) < 0.5,
        f"over {_MOST_ERRORS:.0%} of the spikes are expected to be mistaken": (
            units["false_positives"] + units["false_negatives"] > _MOST_ERRORS * units["n_spikes"]
        ),
    }
    doubts = [f"In unit {', '.join(map(str, units.index[bad]))}, {why}." for why, bad in faults.items() if bad.any()]
    pairs = sorting.close_pairs().query("same_neuron > 0.2").itertuples(index=False)
    doubts += [f"Units {i} and {j} are the same neuron with probability {same:.2f}." for i, j, same in pairs]
    caption = "rate is in hertz. The false positives and negatives are those expected under the model."
    parts = [_figure(sorting, "The clusters, and each unit's waveform and intervals."), table(units, caption)]
    verdict += doubts or ["Every unit is well isolated."]
    page = Page("Spike sorting", verdict, bool(doubts), [Section("The units", parts)])
    return page if sorting.posterior is None else _with_posterior(page, sorting.posterior)


def _comparison(comparison: Comparison) -> Page:
    verdict = comparison.conclusion()
    verdict += [f"{name}: {' '.join(problems)}" for name, problems in comparison.problems.items() if problems]
    doubtful, sections = any(comparison.problems.values()), [Section("Ranking", _ranking(comparison))]
    if not comparison.posteriors:
        return Page("Comparison on held-out data", verdict, doubtful, sections)
    models, checks = list[Part](), list[Part]()
    for place, (name, posterior) in enumerate(comparison.posteriors.items()):
        models += [Part("heading", name), *program_text(posterior)]
        findings: list[Finding] = [influence(posterior), *([realism(posterior)] if place == 0 else [])]
        sentences = [sentence for finding in findings for sentence in finding.sentences]
        models += [Part("text", sentence) for sentence in findings[0].sentences]
        if place == 0:
            verdict += [f"{name}: {' '.join(sentences)}"] * bool(sentences)
            doubtful = doubtful or any(finding.doubtful for finding in findings)
            checks = [_figure(posterior, f"The posterior of {name}."), *findings[1].parts, *findings[0].parts]
    sections += [Section("Models and priors", models), Section("The first model, more closely", checks)]
    return Page(
        "Comparison of priors",
        verdict,
        doubtful,
        [*sections, Section("Seed and versions", origin(comparison.posteriors))],
    )


def _ranking(comparison: Comparison) -> list[Part]:
    headers = {"elpd": "score", "se": "± error", "diff": "below best", "diff_se": "± its error", "weight": "weight"}
    headers |= {"log_evidence": "log evidence", "evidence_se": "± error of that", "verdict": "verdict"}
    scores = comparison[list(headers)].dropna(axis=1, how="all").rename(columns=headers)
    by = "evidence" if comparison.ranked_by == "evidence" else "score"
    caption = (
        f"Ranked by {by}. The score is the log probability of the data, each point predicted from others, in "
        "nats: higher is better. A difference below two errors may be chance. The weights make the best mixture."
    )
    runs = comparison[["r_hat", "ess", "seconds", "method"]].set_axis(
        ["worst R-hat", "least ESS", "seconds", "scored by"], axis=1
    )
    return [
        table(scores, caption, dict.fromkeys(headers.values(), ",.1f") | {"weight": ".2f"}),
        _figure(comparison, "The ranking, and what each model makes of the quantities that they share."),
        table(
            runs,
            "R-hat should be below 1.01. ESS is the effective number of draws.",
            {"worst R-hat": ".3f", "least ESS": ",.0f"},
        ),
    ]
