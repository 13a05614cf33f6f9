"""Run another sorter through SpikeInterface. Nothing here imports JAX, whose many objects would slow the peer."""

import contextlib
import gc
import io
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import spikeinterface.core as si
from spikeinterface import sorters


def run_peer(name: str, recording: Any) -> Any:
    """A peer's sorting at its default settings."""
    with _saved(recording) as folder:
        return _timed(name, folder, spared=True)[0]


def peer_seconds(name: str, recording: Any) -> dict[str, float]:
    """Its time in a process of its own, after a first run: as a user runs it, and spared the collection of garbage.

    SpikeInterface collects garbage after each second that it writes, which can be most of that time.
    """
    with _saved(recording) as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        _, spared, plain = (pool.submit(_seconds, name, folder, spared).result() for spared in (True, True, False))
    return {"peer": plain, "peer_spared": spared}


def _seconds(name: str, folder: Path, spared: bool) -> float:
    return _timed(name, folder, spared)[1]


def _timed(name: str, folder: Path, spared: bool) -> tuple[Any, float]:
    with tempfile.TemporaryDirectory() as scratch, _silenced():
        recording = si.load(folder)
        if spared:
            gc.freeze()
        start = time.perf_counter()
        found = sorters.run_sorter(name, recording, Path(scratch) / "sorted")
        seconds = time.perf_counter() - start
        gc.unfreeze()
        return si.NumpySorting.from_sorting(found), seconds


@contextlib.contextmanager
def _saved(recording: Any) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        with _silenced():
            recording.save(folder=(folder := Path(scratch) / "recording"), chunk_duration="60s")
        yield folder


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        yield
