"""Results as netCDF. The layout is described in docs/files.md."""

import contextlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr

from ..checking.calibration import Calibration
from ..checking.comparison import Comparison
from ..data.alignment import Labels
from ..inference.numerics.runtime import Values
from ..models import Model
from ..results.containers import from_groups, is_posterior, to_groups
from ..results.fit import Fit, StandardErrors
from ..results.log_likelihood import blocks_of, is_large
from ..results.model_json import model_from_json
from ..results.posterior import axis_names, dataset, entry_axes, provenance, variable_name
from ..sorting import Sorting
from ..system.files import check_target, staged
from ..workflow.decoding import Decoded
from ..workflow.evidence import Evidence
from ..workflow.rates import RateContrast, SmoothedRate
from ..workflow.smoothing import Smoothed
from ..workflow.streaming import Stream

FORMAT_VERSION = 1

Groups = dict[str, xr.Dataset]

_SORTING_AXES = {
    "times": ("event",),
    "labels": ("event",),
    "probabilities": ("event", "unit_or_none"),
    "templates": ("unit", "sample", "channel"),
    "amplitudes": ("event", "channel"),
    "features": ("event", "feature"),
    "noise": ("channel",),
    "scales": ("event",),
    "masked": ("stretch", "end"),
    "positions": ("channel", "coordinate"),
    "clock": ("knot", "elapsed_and_time"),
    "same_neuron": ("unit", "other_unit"),
    "second_share": ("unit",),
}
_SORTING_NOTES = ("masked_reasons", "duration", "start_time", "band", "peak_index", "groups", "electrodes")


def save(result: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write what a verb returned as netCDF, which plain ArviZ or xarray opens.

    Args:
        result: A posterior, `Fit`, `Smoothed`, `SmoothedRate`, `RateContrast`, `Decoded`, `Sorting`, `Evidence`,
            `Comparison`, `Calibration` or `Stream`.
        path: The file, such as "result.nc". It appears whole or not at all.
        overwrite: Whether to replace one that exists.
    """
    path = check_target(path, overwrite, "result.nc")
    kinds = (name for name, kind in _KINDS.items() if isinstance(result, kind.type))
    if (kind := next(kinds, "posterior" if is_posterior(result) else None)) is None:
        raise TypeError(
            "save takes a posterior, a Fit, a Smoothed, a SmoothedRate, a RateContrast, a Decoded, a Sorting, an "
            f"Evidence, a Comparison, a Calibration or a Stream, but got a {type(result).__name__}."
        )
    root = xr.Dataset(attrs={"format_version": FORMAT_VERSION, "neuropyro_result": kind})
    groups = _KINDS[kind].write(result)
    large = {name: {key: term for key, term in group.items() if is_large(name, term)} for name, group in groups.items()}
    groups = {name: group.drop_vars(large[name]) for name, group in groups.items()}
    tree = xr.DataTree.from_dict({"/": root} | {name: group.drop_encoding() for name, group in groups.items()})
    # Labels shrink many times over. Draws of real numbers would only waste the time.
    encoding = {
        f"/{name}": {
            key: {"zlib": True, "complevel": 1} for key, v in group.items() if v.dtype.kind == "i" and v.size > 999
        }
        for name, group in groups.items()
    }
    with staged(path.parent, [path.name]) as scratch:
        tree.to_netcdf(scratch / path.name, engine="h5netcdf", encoding=encoding)
        for name, terms in large.items():
            for term in terms.values():
                _write_in_blocks(scratch / path.name, name, term)


def _write_in_blocks(path: Path, group: str, term: xr.DataArray) -> None:
    with h5netcdf.File(path, "a") as file:
        known = file[group].dimensions
        known.update({dim: size for dim, size in term.sizes.items() if dim not in known})
        variable = file[group].create_variable(term.name, term.dims, float)
        variable.attrs.update(term.attrs)
        for place, block in blocks_of(term):
            variable[place] = block


def _read_tree(path: str | os.PathLike[str]) -> tuple[Values, Groups]:
    with contextlib.ExitStack() as closing:
        tree = closing.enter_context(xr.open_datatree(path, engine="h5netcdf", cache=False))
        groups = {name: node.to_dataset() for name, node in tree.children.items()}
        for name, group in groups.items():
            if any(is_large(name, term) for term in group.values()):
                closing.pop_all()  # while the file is open, it may be moved or replaced without harm
            else:
                group.load()
        return {str(key): value for key, value in tree.attrs.items()}, groups


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. A pointwise log likelihood of over 200 MB stays in the file until it is used.

    Args:
        path: A file from this release or any earlier one.

    Returns:
        The result, of the type that was saved.
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} is not a file.")
    try:
        attrs, groups = _read_tree(path)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is not a whole netCDF file. It may be truncated or damaged: {error}") from None
    if (version := attrs.get("format_version", 0)) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this neuropyro reads up to {FORMAT_VERSION}. Upgrade neuropyro."
        )
    # ArviZ may have written a posterior again, without the root's attributes.
    kind = attrs.get("neuropyro_result", "posterior" if "posterior" in groups else None)
    if kind not in _KINDS:
        raise ValueError(f"{path} holds no result saved by neuropyro.")
    return _KINDS[kind].read(groups)


def _by_site(arrays: Values, result: Fit | Smoothed, axes: Any = axis_names) -> xr.Dataset:
    group = dataset(arrays, axes(result.model, result.data))
    for name in arrays:
        group[variable_name(name)].attrs["site"] = name
    return group


def _sites(group: xr.Dataset) -> Values:
    return {array.attrs["site"]: array.values for array in group.values()}


def _fit_groups(fit: Fit) -> Groups:
    errors = fit._errors
    if errors is None and fit.model is not None and not isinstance(fit.model, Model):
        with contextlib.suppress(ValueError):
            errors = fit.stderr()  # now or never, since the function is not saved
    data = {name: value for name, value in fit.data.items() if _is_numeric(value)}
    summary = xr.Dataset(
        {"objective": ("iteration", fit.objective)}, attrs=provenance(fit.model) | fit.labels.to_attrs()
    )
    summary.attrs |= {"log_likelihood": fit.log_likelihood, "reason": fit.reason, "method": fit.method}
    summary.attrs["search"] = json.dumps(fit.search.to_dict("list"))
    parts = {"params": fit.params, "latents": fit.latents}
    if errors is not None:
        parts |= {"stderr": errors, "missing_information": errors.missing_information}
        summary.attrs["worst_missing_information"] = errors.worst_missing_information
    groups = {name: _by_site(arrays, fit) for name, arrays in parts.items()}
    return {"fit": summary, "data": _by_site(data, fit, entry_axes)} | groups


def _is_numeric(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "biuf"
    except ValueError:
        return False


def _read_fit(groups: Groups) -> Fit:
    attrs, errors = groups["fit"].attrs, None
    if "stderr" in groups:
        worst = float(attrs["worst_missing_information"])
        errors = StandardErrors(_sites(groups["stderr"]), _sites(groups["missing_information"]), worst)
    return Fit(
        model=model_from_json(attrs["model"]) if "model" in attrs else None,
        data=_sites(groups["data"]),
        params=_sites(groups["params"]),
        latents=_sites(groups["latents"]),
        log_likelihood=float(attrs["log_likelihood"]),
        objective=groups["fit"]["objective"].values,
        reason=attrs["reason"],
        method=attrs["method"],
        search=pd.DataFrame(json.loads(attrs["search"])),
        _errors=errors,
        labels=Labels.from_attrs(attrs),
    )


def _smoothed_groups(smoothed: Smoothed) -> Groups:
    axes = smoothed.model.axes(smoothed.data)[smoothed.model.smoothed]
    arrays = {"mean": smoothed.mean, "sd": smoothed.sd} | ({} if smoothed.times is None else {"times": smoothed.times})
    state = dataset(arrays, dict.fromkeys(arrays, axes))
    state.attrs = provenance(smoothed.model) | {"log_evidence": smoothed.log_evidence}
    state.attrs["search"] = json.dumps(smoothed.search.to_dict("list"))
    return {"smoothed": state, "data": _by_site(smoothed.data, smoothed)}


def _read_smoothed(groups: Groups) -> Smoothed:
    state = groups["smoothed"]
    return Smoothed(
        model=model_from_json(state.attrs["model"]),
        data=_sites(groups["data"]),
        mean=state["mean"].values,
        sd=state["sd"].values,
        log_evidence=float(state.attrs["log_evidence"]),
        search=pd.DataFrame(json.loads(state.attrs["search"])),
        times=state["times"].values if "times" in state else None,
    )


def _sorting_groups(sorting: Sorting) -> Groups:
    arrays = {name: getattr(sorting, name) for name in _SORTING_AXES if getattr(sorting, name) is not None}
    events = dataset(arrays, _SORTING_AXES)
    events.attrs = {"sign": sorting.sign, "dropped_channels": json.dumps(sorting.dropped_channels)}
    events.attrs |= {} if sorting.rate is None else {"rate": sorting.rate}
    notes = {name: np.asarray(getattr(sorting, name)).tolist() for name in _SORTING_NOTES}
    posterior = {} if sorting.posterior is None else to_groups(sorting.posterior)
    if sorting.posteriors is not None:  # named by their places, since a label may hold anything
        notes["posteriors"] = list(sorting.posteriors)
        for place, own in enumerate(sorting.posteriors.values()):
            posterior |= {f"group{place}_{name}": group for name, group in to_groups(own).items()}
    events.attrs["notes"] = json.dumps(notes)
    return posterior | {"sorting": events, "quality": sorting.quality.to_xarray()}


def _read_sorting(groups: Groups) -> Sorting:
    events, quality = groups.pop("sorting"), groups.pop("quality")
    arrays: Values = {name: events[name].values if name in events else None for name in _SORTING_AXES}
    notes = json.loads(events.attrs.get("notes", "{}"))
    kinds: dict[str, Any] = {"band": tuple, "groups": np.array, "electrodes": np.array}
    notes |= {name: kind(notes[name]) for name, kind in kinds.items() if notes.get(name)}
    if "posteriors" in notes:
        labels = enumerate(notes["posteriors"])
        notes["posteriors"] = {label: from_groups(_prefixed(groups, f"group{place}_")) for place, label in labels}
    return Sorting(
        **arrays,
        **notes,
        quality=quality.to_dataframe(),
        dropped_channels={int(key): why for key, why in json.loads(events.attrs["dropped_channels"]).items()},
        sign=events.attrs["sign"],
        rate=float(events.attrs["rate"]) if "rate" in events.attrs else None,
        posterior=from_groups(groups) if "posterior" in groups else None,
    )


def _prefixed(groups: Groups, prefix: str) -> Groups:
    return {name.removeprefix(prefix): group for name, group in groups.items() if name.startswith(prefix)}


def _evidence_groups(evidence: Evidence) -> Groups:
    summary = xr.Dataset({"log_evidence": evidence.log_evidence, "stderr": evidence.stderr})
    summary.attrs = provenance(evidence.model) | {"method": evidence.method, "size_chosen": int(evidence.size_chosen)}
    return ({} if evidence.posterior is None else to_groups(evidence.posterior)) | {"evidence": summary}


def _read_evidence(groups: Groups) -> Evidence:
    summary = groups.pop("evidence")
    return Evidence(
        log_evidence=float(summary["log_evidence"]),
        stderr=float(summary["stderr"]),
        method=summary.attrs["method"],
        model=model_from_json(summary.attrs["model"]) if "model" in summary.attrs else None,
        size_chosen=bool(summary.attrs["size_chosen"]),
        posterior=from_groups(groups) if groups else None,
    )


def _comparison_groups(comparison: Comparison) -> Groups:
    """A model's groups are named after its row, since its name may hold anything."""
    table = pd.DataFrame(comparison).to_xarray()
    table.attrs = {"ranked_by": comparison.ranked_by, "problems": json.dumps(comparison.problems)}
    table.attrs["scored"] = json.dumps(list(comparison.pointwise))
    groups = {
        "comparison": table,
        "pointwise": xr.Dataset({"elpd": (("point", "scored"), comparison.pointwise.to_numpy())}),
    }
    for row, name in enumerate(comparison.index):
        own = to_groups(comparison.posteriors[name]) if name in comparison.posteriors else {}
        groups |= {f"row{row}_{key}": group for key, group in own.items()}
    return groups


def _read_comparison(groups: Groups) -> Comparison:
    attrs, posteriors = groups["comparison"].attrs, {}
    table = pd.DataFrame({name: column.values.tolist() for name, column in groups["comparison"].items()})
    table.index = pd.Index(groups["comparison"]["model"].values.tolist(), name="model")
    for row, name in enumerate(table.index):
        if own := _prefixed(groups, f"row{row}_"):
            posteriors[name] = from_groups(own)
    pointwise = pd.DataFrame(groups["pointwise"]["elpd"].values, columns=json.loads(attrs["scored"]))
    pointwise.index.name = "point"
    problems = json.loads(attrs["problems"])
    return Comparison.of(
        table, posteriors=posteriors, pointwise=pointwise, problems=problems, ranked_by=attrs["ranked_by"]
    )


def _contrast_groups(contrast: RateContrast) -> Groups:
    rates = zip(("first", "second"), (contrast.first, contrast.second), contrast.names, strict=True)
    return {group: rate.to_dataset().assign_attrs(condition=name) for group, rate, name in rates}


def _read_contrast(groups: Groups) -> RateContrast:
    first, second = groups["first"], groups["second"]
    names = first.attrs.get("condition", "first"), second.attrs.get("condition", "second")
    return RateContrast(SmoothedRate.from_dataset(first), SmoothedRate.from_dataset(second), names)


def _calibration_groups(found: Calibration) -> Groups:
    arrays = {
        "ranks": (("dataset", "quantity"), found.ranks.to_numpy()),
        "correlation": ("quantity", found.correlation.to_numpy()),
    }
    attrs = {"model_name": found.model_name, "draws": found.draws, "thin": found.thin}
    return {"calibration": xr.Dataset(arrays, {"quantity": list(found.ranks)}, attrs)}


def _read_calibration(groups: Groups) -> Calibration:
    found = groups["calibration"]
    names = pd.Index(found["quantity"].values.tolist(), name="quantity")
    ranks = pd.DataFrame(found["ranks"].values, columns=names).rename_axis("dataset")
    correlation = pd.Series(found["correlation"].values, names)
    return Calibration(
        found.attrs["model_name"], ranks, int(found.attrs["draws"]), correlation, int(found.attrs["thin"])
    )


class _Kind(NamedTuple):
    type: Any
    write: Callable[[Any], Groups]
    read: Callable[[Groups], Any]


_KINDS = {  # by the name that a file keeps
    "posterior": _Kind((), to_groups, from_groups),  # ArviZ's container, whose type depends on its version
    "fit": _Kind(Fit, _fit_groups, _read_fit),
    "smoothed": _Kind(Smoothed, _smoothed_groups, _read_smoothed),
    "rate": _Kind(
        SmoothedRate, lambda rate: {"rate": rate.to_dataset()}, lambda groups: SmoothedRate.from_dataset(groups["rate"])
    ),
    "contrast": _Kind(RateContrast, _contrast_groups, _read_contrast),
    "decoded": _Kind(
        Decoded, lambda found: {"decoded": found.to_dataset()}, lambda groups: Decoded.from_dataset(groups["decoded"])
    ),
    "sorting": _Kind(Sorting, _sorting_groups, _read_sorting),
    "evidence": _Kind(Evidence, _evidence_groups, _read_evidence),
    "comparison": _Kind(Comparison, _comparison_groups, _read_comparison),
    "calibration": _Kind(Calibration, _calibration_groups, _read_calibration),
    "stream": _Kind(Stream, Stream.to_groups, Stream.from_groups),
}
