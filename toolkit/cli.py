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
import typer

from . import sorting
from .diagnostics import summary
from .export import check_output, write_results
from .io import read_recording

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
    with _plain_messages():
        check_output(out, force)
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
        typer.echo(f"Wrote {', '.join(write_results(result, out, force))} to {out}")


@app.command()
def demo(
    out: Annotated[Path | None, typer.Option(help="The folder for the results. By default a new one here.")] = None,
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Simulate a tetrode recording, sort it, and compare with the truth. Needs no network."""
    with _plain_messages():
        names = (Path("neuropyro-demo" + f"-{number}" * (number > 1)) for number in itertools.count(1))
        out = out or next(name for name in names if force or not name.exists())
        check_output(out, force)
        truth = sorting.simulate_recording(seed=seed)
        typer.echo(f"Simulated {len(truth.times)} spikes of {len(np.unique(truth.labels))} neurons on a tetrode.")
        result = sorting.sort(truth.voltage, rate=truth.rate, seed=seed, progress=not quiet)
        table = summary(result.posterior, ["proportion", "df", "outlier_share"]).drop(columns="constant")
        scores = sorting.accuracy(result, truth.times, truth.labels)
        typer.echo(f"\n{result}\n\nArviZ summary\n{table.round(3).to_string()}\n\n{scores.round(3).to_string()}")
        typer.echo(f"\nMean accuracy: {scores['accuracy'].mean():.1%}, as hits / (hits + misses + false spikes)")
        typer.echo(f"Wrote {', '.join(write_results(result, out, force))} to {out}")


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
