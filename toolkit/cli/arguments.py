"""The arguments of the `neuropyro` command. The library is imported only once there is work to do."""

import atexit
import datetime
import gc
import importlib.metadata
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

Seed = Annotated[int, typer.Option(help="Fixes the result.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the results that the folder holds, with any exports.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress bars.")]


def _version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"neuropyro {importlib.metadata.version('neuropyro')}")
        raise typer.Exit


@app.callback()
def main(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """The Bayesian model zoo for neural data."""
    # The imports make many objects that never die, which Python would search for cycles again and again.
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)
    context.call_on_close(lambda: gc.set_threshold(*thresholds))
    atexit.register(gc.freeze)


@app.command()
def sort(
    files: Annotated[
        list[Path],
        typer.Argument(
            help="Raw binary or .npy, gzipped or not: one file, or one a channel. Or a vendor's file or folder."
        ),
    ],
    out: Annotated[Path, typer.Option(help="The folder for the results.")],
    rate: Annotated[float | None, typer.Option(help="The sampling rate in hertz, unless the file states it.")] = None,
    dtype: Annotated[str | None, typer.Option(help="The type of raw samples, such as int16 or float32.")] = None,
    channels: Annotated[int | None, typer.Option(help="How many channels one raw file interleaves.")] = None,
    gain: Annotated[float, typer.Option(help="Volts, or any unit, for each step of a sample.")] = 1.0,
    offset: Annotated[float, typer.Option(help="The raw sample that stands for zero.")] = 0.0,
    format: Annotated[
        str | None, typer.Option(help="raw, or a vendor's format such as intan. By default the files' names tell.")
    ] = None,
    stream: Annotated[str | None, typer.Option(help="Which stream of a vendor's file, by name.")] = None,
    segment: Annotated[int | None, typer.Option(help="Which segment of a vendor's file, from 0.")] = None,
    groups: Annotated[
        str | None,
        typer.Option(
            help="Channels that are sorted together: a size, as 4 for tetrodes, or lists from 0, as 0-3/4,5,7. "
            "A channel in no list is left out."
        ),
    ] = None,
    positions: Annotated[
        Path | None, typer.Option(help="A table with a row of x and y, in micrometres, for each channel of the file.")
    ] = None,
    units: Annotated[int | None, typer.Option(help="The number of units. By default it is chosen.")] = None,
    model: Annotated[
        str | None,
        typer.Option(help="Sort the spikes again: mixture, hierarchical, refractory, burst, mixed or renewal."),
    ] = None,
    sign: Annotated[str, typer.Option(help="The peak to detect: auto, negative, positive or both.")] = "auto",
    threshold: Annotated[float, typer.Option(help="The detection threshold in noise sd.")] = 4.5,
    band: Annotated[tuple[float, float], typer.Option(help="The pass band in hertz.")] = (300.0, 6000.0),
    features: Annotated[int | None, typer.Option(help="Principal components to keep. By default chosen.")] = None,
    drift: Annotated[bool, typer.Option(help="Whether templates follow slow change.")] = True,
    chunk: Annotated[float, typer.Option(help="Seconds read at a time. It changes no result.")] = 10.0,
    jobs: Annotated[int, typer.Option(min=1, help="How many channel groups are sorted at once.")] = 1,
    draws: Annotated[int, typer.Option(min=0, help="Also write this many draws of the trains to draws.csv.")] = 0,
    phy: Annotated[bool, typer.Option("--phy", help="Also write the folder phy, for curation.")] = False,
    nwb: Annotated[bool, typer.Option("--nwb", help="Also write the units table units.nwb.")] = False,
    volts: Annotated[float | None, typer.Option(help="For NWB, the volts in one unit after --gain.")] = None,
    session_start: Annotated[
        datetime.datetime | None,
        typer.Option(
            help="For NWB, when the session began, such as 2024-05-17T09:30:00+02:00.",
            parser=datetime.datetime.fromisoformat,
            metavar="TIME",
        ),
    ] = None,
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Sort a raw recording. Writes spikes.csv, units.csv, posterior.nc and sorting.png."""
    from . import commands

    stored = {"paths": files, "dtype": dtype, "channels": channels, "gain": gain, "offset": offset}
    detection = {"rate": rate, "sign": sign, "threshold": threshold, "band": band, "drift": drift, "chunk": chunk}
    commands.sort(
        stored | {"format": format, "stream": stream, "segment": segment},
        {"groups": groups, "positions": positions},
        detection | {"n_units": units, "n_features": features, "model": model, "seed": seed, "progress": not quiet},
        {"draws": draws, "phy": phy, "nwb": nwb, "volts": volts, "session_start": session_start},
        jobs,
        out,
        force,
    )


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
    from . import commands

    commands.compare(study, out, force, quiet)


@app.command()
def models() -> None:
    """List the models and the structured priors."""
    from . import commands

    commands.models()


@app.command()
def demo(
    out: Annotated[Path | None, typer.Option(help="The folder for the results. By default a new one here.")] = None,
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Sort a simulated tetrode, compare priors on simulated synapses, and write a report. Needs no network."""
    from . import commands

    commands.demo(out, seed, force, quiet)
