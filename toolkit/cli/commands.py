"""What each command does, once `cli` has read its arguments."""

import contextlib
import dataclasses
import itertools
import multiprocessing
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import numpyro.distributions as dist
import typer

from .. import sorting
from ..checking.comparison import Comparison
from ..checking.comparison import compare as compare_models
from ..data.traces import Extractor, Trace, as_trace
from ..io import nwb, read_recording
from ..io.layouts import laid_out
from ..models import Horseshoe, SparseRegression, SpikeAndSlab
from ..results.diagnostics import summary
from ..saving.folders import COMPARISON_FILES, SORTING_FILES, Exports, check_output, write_comparison, write_sorting
from ..studies import read_study, zoo


@contextlib.contextmanager
def _command() -> Iterator[None]:
    """Print warnings, and errors in the input, as one line each."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"Warning: {message}", file=sys.stderr)

    matplotlib.use("Agg")
    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
            print(f"Error: {error}", file=sys.stderr)
            raise typer.Exit(1) from None


@_command()
def sort(
    reading: dict[str, Any],
    layout: dict[str, Any],
    options: dict[str, Any],
    extra: dict[str, Any],
    jobs: int,
    out: Path,
    force: bool,
) -> None:
    """The dicts hold the arguments of `read_recording`, `laid_out`, `sorting.sort` and `Exports`."""
    check_output(out, SORTING_FILES, force)
    trace = laid_out(as_trace(read_recording(**reading), options.pop("rate")), **layout)
    if trace.rate is None:
        raise ValueError(f"{reading['paths'][0]} does not state its sampling rate. Give it in hertz with --rate.")
    exports = Exports(trace, **extra, progress=options["progress"])
    if exports.volts is None and _in_microvolts(trace):
        exports = dataclasses.replace(exports, volts=1e-6)
    if exports.session_start is None and nwb.is_nwb(reading["paths"][0]):  # its times count from then
        exports = dataclasses.replace(exports, session_start=nwb.reference_time(reading["paths"][0]))
    exports.check(out, force)
    with contextlib.ExitStack() as stack:
        if jobs > 1:
            pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
            options["executor"] = stack.enter_context(pool)
        result = sorting.sort(trace, **options)
    typer.echo(f"{result}\nDetected on the {'larger' if result.sign == 'both' else result.sign} peak.")
    typer.echo(f"Wrote {', '.join(write_sorting(result, out, force, exports))} to {out}")


def _in_microvolts(trace: Trace) -> bool:
    return isinstance(trace.source, Extractor) and trace.source.recording.has_scaleable_traces()


@_command()
def compare(study: Path, out: Path, force: bool, quiet: bool) -> None:
    """Exit with status 1 if a candidate failed."""
    found = read_study(study)
    check_output(out, COMPARISON_FILES, force)
    result = compare_models(found.models, found.data, progress=not quiet, **found.options)
    _publish(result, found.title, out, force)
    if result["diff"].isna().any():
        raise typer.Exit(1)


def models() -> None:
    """Print the zoo."""
    priors = {"Priors, beside NumPyro's own distributions": zoo.PRIORS}
    for title, names in ({"Models": zoo.MODELS, "Terms of a GLM": zoo.TERMS} | priors).items():
        typer.echo("\n\n".join([f"{title}\n{'=' * len(title)}", *map(zoo.described, names)]) + "\n")


@_command()
def demo(out: Path | None, seed: int, force: bool, quiet: bool) -> None:
    """Sort and compare on simulated data."""
    names = (Path("neuropyro-demo" + f"-{number}" * (number > 1)) for number in itertools.count(1))
    out = out or next(name for name in names if force or not name.exists())
    check_output(out, SORTING_FILES + COMPARISON_FILES, force)
    truth = sorting.simulate_recording(seed=seed)
    typer.echo(f"Simulated {len(truth.times)} spikes of {len(np.unique(truth.labels))} neurons on a tetrode.")
    result = sorting.sort(truth.voltage, rate=truth.rate, seed=seed, progress=not quiet)
    table = summary(result.posterior, ["proportion", "spread"]).drop(columns="constant")
    scores = sorting.accuracy(result, truth.times, truth.labels)
    typer.echo(f"\n{result}\n\nArviZ summary\n{table.round(3).to_string()}\n\n{scores.round(3).to_string()}")
    typer.echo(f"\nMean accuracy: {scores['accuracy'].mean():.1%}, as hits / (hits + misses + false spikes)")
    typer.echo(f"Wrote {', '.join(write_sorting(result, out, force))} to {out}")

    typer.echo("\nSimulated a neuron that 3 of its 40 inputs drive. Which prior on their weights predicts it best?")
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(120, 40))
    data = {"design": inputs, "response": inputs[:, [5, 18, 31]] @ [1.5, -1.0, 0.8] + rng.normal(size=len(inputs))}
    priors = {"normal": dist.Normal(), "horseshoe": Horseshoe(), "spike-and-slab": SpikeAndSlab()}
    candidates = {name: SparseRegression(prior) for name, prior in priors.items()}
    ranking = compare_models(candidates, data, warmup=300, seed=seed, progress=not quiet)
    _publish(ranking, "Which prior finds a neuron's inputs?", out, force)


def _publish(result: Comparison, title: str, out: Path, force: bool) -> None:
    shown = result.drop(columns=["within_error", "method", "verdict"]).dropna(axis=1, how="all")
    formats = {"r_hat": "{:.3f}".format, "weight": "{:.2f}".format, "ess": "{:.0f}".format}
    typer.echo(shown.to_string(float_format="{:.1f}".format, formatters=formats))
    typer.echo("\n".join(["", *result.conclusion()]))
    typer.echo(f"Wrote {', '.join(write_comparison(result, title, out, force))} to {out}")
