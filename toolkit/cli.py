"""The `neuropyro` command."""

import contextlib
import importlib.metadata
import itertools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import matplotlib
import numpy as np
import numpyro.distributions as dist
import typer

from . import comparing, sorting, zoo
from .caching import cached_compilation
from .diagnostics import summary
from .export import COMPARISON_FILES, SORTING_FILES, check_output, write_comparison, write_sorting
from .io import read_recording
from .models import Horseshoe, SparseRegression, SpikeAndSlab
from .studies import read_study

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

Seed = Annotated[int, typer.Option(help="Fixes the result.")]
Force = Annotated[bool, typer.Option("--force", help="Replace results that the folder already holds.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress bars.")]


def _version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"neuropyro {importlib.metadata.version('neuropyro')}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """The Bayesian model zoo for neural data."""


@app.command()
def sort(
    files: Annotated[
        list[Path], typer.Argument(help="Raw binary or .npy, gzipped or not: one file, or one a channel.")
    ],
    rate: Annotated[float, typer.Option(help="The sampling rate in hertz.")],
    out: Annotated[Path, typer.Option(help="The folder for the results.")],
    dtype: Annotated[str | None, typer.Option(help="The type of raw samples, such as int16 or float32.")] = None,
    channels: Annotated[int | None, typer.Option(help="How many channels one raw file interleaves.")] = None,
    units: Annotated[int | None, typer.Option(help="The number of units. By default it is chosen.")] = None,
    model: Annotated[str, typer.Option(help="mixture, or renewal to use the spikes' timing too.")] = "mixture",
    sign: Annotated[str, typer.Option(help="The peak to detect: auto, negative, positive or both.")] = "auto",
    threshold: Annotated[float, typer.Option(help="The detection threshold in noise sd.")] = 4.5,
    band: Annotated[tuple[float, float], typer.Option(help="The pass band in hertz.")] = (300.0, 6000.0),
    features: Annotated[int | None, typer.Option(help="Principal components to keep. By default chosen.")] = None,
    gain: Annotated[float, typer.Option(help="Volts, or any unit, for each step of a sample.")] = 1.0,
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Sort a raw recording. Writes spikes.csv, units.csv, posterior.nc and sorting.png."""
    with _plain_messages(), cached_compilation():
        check_output(out, SORTING_FILES, force)
        result = sorting.sort(
            read_recording(files, dtype=dtype, channels=channels, gain=gain),
            rate=rate,
            n_units=units,
            sign=sign,
            threshold=threshold,
            band=band,
            n_features=features,
            model=model,
            seed=seed,
            progress=not quiet,
        )
        typer.echo(f"{result}\nDetected on the {'larger' if result.sign == 'both' else result.sign} peak.")
        typer.echo(f"Wrote {', '.join(write_sorting(result, out, force))} to {out}")


@app.command()
def compare(
    study: Annotated[Path, typer.Argument(help="A TOML file that names the data, a model and its candidate priors.")],
    out: Annotated[Path, typer.Option(help="The folder for the results.")],
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Compare a study's priors. Writes comparison.csv, comparison.nc and report.html.

    If a candidate fails, the others are still written, and the exit status is 1.
    """
    with _plain_messages(), cached_compilation():
        found = read_study(study)
        check_output(out, COMPARISON_FILES, force)
        result = comparing.compare(found.models, found.data, progress=not quiet, **found.options)
        _publish(result, found.title, out, force)
    if result["diff"].isna().any():
        raise typer.Exit(1)


@app.command()
def models() -> None:
    """List the models and the structured priors."""
    for title, names in {"Models": zoo.MODELS, "Priors, beside NumPyro's own distributions": zoo.PRIORS}.items():
        typer.echo("\n\n".join([f"{title}\n{'=' * len(title)}", *map(zoo.described, names)]) + "\n")


@app.command()
def demo(
    out: Annotated[Path | None, typer.Option(help="The folder for the results. By default a new one here.")] = None,
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Sort a simulated tetrode, compare priors on simulated synapses, and write a report. Needs no network."""
    with _plain_messages(), cached_compilation():
        names = (Path("neuropyro-demo" + f"-{number}" * (number > 1)) for number in itertools.count(1))
        out = out or next(name for name in names if force or not name.exists())
        check_output(out, SORTING_FILES + COMPARISON_FILES, force)
        truth = sorting.simulate_recording(seed=seed)
        typer.echo(f"Simulated {len(truth.times)} spikes of {len(np.unique(truth.labels))} neurons on a tetrode.")
        result = sorting.sort(truth.voltage, rate=truth.rate, seed=seed, progress=not quiet)
        table = summary(result.posterior, ["proportion", "df", "outlier_share"]).drop(columns="constant")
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
        ranking = comparing.compare(candidates, data, warmup=300, seed=seed, progress=not quiet)
        _publish(ranking, "Which prior finds a neuron's inputs?", out, force)


def _publish(result: comparing.Comparison, title: str, out: Path, force: bool) -> None:
    shown = result.drop(columns=["within_error", "method", "verdict"]).dropna(axis=1, how="all")
    formats = {"r_hat": "{:.3f}".format, "weight": "{:.2f}".format, "ess": "{:.0f}".format}
    typer.echo(shown.to_string(float_format="{:.1f}".format, formatters=formats))
    typer.echo("\n".join(["", *result.conclusion()]))
    typer.echo(f"Wrote {', '.join(write_comparison(result, title, out, force))} to {out}")


@contextlib.contextmanager
def _plain_messages() -> Iterator[None]:
    """Print warnings, and errors in the input, as one line each."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"Warning: {message}", file=sys.stderr)

    matplotlib.use("Agg")
    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except (ValueError, TypeError, OSError, MemoryError) as error:
            print(f"Error: {error}", file=sys.stderr)
            raise typer.Exit(1) from None
