"""A run of MCMC in a file, from which it resumes to the same draws. The format is described in docs/long-runs.md."""

import contextlib
import json
import os
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..inference import Program
from ..inference.mcmc.driver import Progress, Run
from ..inference.numerics.runtime import NeuropyroWarning, Values
from ..inference.program.binding import digest_of
from ..results.posterior import versions

_MARK = "neuropyro_checkpoint"
_REMEDY = "Give another path, or delete the file to start afresh."
_SHORTEST_WAIT, _LONGEST_WAIT = 1.0, 300.0  # seconds between saves, unless they are slow


class Checkpoint:
    """A path, and what it held when the run began."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self.exists = Path(path), os.path.lexists(path)
        if self.path.is_dir():
            raise IsADirectoryError(f"checkpoint must name a file, but {path} is a folder.")
        self._arrays = self._read() if self.exists else {}
        self._header: Values = {}

    def belongs_to(self, program: Program, data: Values, settings: Values, init: Values | None) -> None:
        """Say which run this is, with its `data` unpadded, and refuse a file that another has saved."""
        header = {
            "versions": {name: versions()[name] for name in ("neuropyro", "numpyro", "jax")},
            "data": digest_of("", data),
            "model": digest_of(program.digest() + repr(program.function) * program.is_model, []),
            "settings": settings | {"init": init and digest_of(str(sorted(init)), init)[:12]},
        }
        self._header = json.loads(json.dumps(header, default=lambda number: number.item()))
        if self.exists and (difference := _difference(json.loads(str(self._arrays[_MARK])), self._header)):
            raise ValueError(f"The checkpoint {self.path} is from {difference}. {_REMEDY}")

    @contextlib.contextmanager
    def keeping(self, run: Run) -> Iterator[Callable[[], None]]:
        """Resume the run, and yield a function that saves it when that is due. It is saved at the end, too.

        A save that fails stops a run that can be resumed, but only warns once there are draws to return.
        The wait grows with the run, so that a crash loses 2% of it at most, and saving takes 5% of one core at most.
        """
        if self.exists:
            self._restore(run)
        began, read = time.monotonic(), run.draws if run.finished else 0
        due = began

        def watch() -> None:
            nonlocal due
            if (now := time.monotonic()) >= due and not run.finished:
                try:
                    self._save(run)
                except OSError:
                    if not run.finished:  # the chains go on during a save
                        raise
                due = now + max(
                    np.clip((now - began) / 50, _SHORTEST_WAIT, _LONGEST_WAIT), 20 * (time.monotonic() - now)
                )

        watch()  # so that a path that cannot be written fails at once
        try:
            yield watch
        except KeyboardInterrupt:
            self._save_last(run)
            raise
        if run.draws > read:
            self._save_last(run)

    def _save_last(self, run: Run) -> None:
        try:
            self._save(run)
        except OSError as error:
            message = f"{error.strerror} The draws that were made are returned all the same."
            warnings.warn(message, NeuropyroWarning, stacklevel=9)

    def _read(self) -> Values:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                if _MARK in archive:
                    return dict(archive)
        except (zipfile.BadZipFile, ValueError, TypeError, EOFError, NotImplementedError):
            pass
        raise ValueError(f"{self.path} is not a whole checkpoint: it is truncated, damaged or another file. {_REMEDY}")

    def _restore(self, run: Run) -> None:
        while run.draws < max(self._arrays[f"{number}/counts"][1] for number in range(len(run.chains))):
            run.double()
        for number, fresh in enumerate(run.chains):
            leaves, structure = jax.tree.flatten((fresh.state, fresh.sums))
            stored = (_like(leaf, self._arrays[f"{number}/state/{index}"]) for index, leaf in enumerate(leaves))
            warmed, kept = self._arrays[f"{number}/counts"].tolist()
            state, sums = jax.tree.unflatten(structure, stored)
            run.chains[number] = Progress(state, sums, warmed, kept)
            for index, rows in enumerate(jax.tree.leaves(run.output)):
                rows[number, :kept] = self._arrays.pop(f"{number}/draws/{index}")

    def _save(self, run: Run) -> None:
        """While the chains run: a chain's `Progress` is replaced whole, and the draws before it never change."""
        arrays: Values = {_MARK: json.dumps(self._header)}
        for number, at in enumerate(list(run.chains)):
            states, draws = jax.tree.leaves((at.state, at.sums)), jax.tree.leaves(run.output)
            arrays[f"{number}/counts"] = [at.warmed, at.kept]
            arrays |= {f"{number}/state/{index}": _plain(leaf) for index, leaf in enumerate(states)}
            arrays |= {f"{number}/draws/{index}": rows[number, : at.kept] for index, rows in enumerate(draws)}
        partial = self.path.with_name(f".{self.path.name}.partial")  # one name, so that kills leave no litter
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            kept = " The last one is whole: make room, and run again to resume from it." * self.path.is_file()
            reason = error.strerror or error
            raise OSError(error.errno, f"The checkpoint {self.path} could not be saved: {reason}.{kept}") from None


def _difference(found: Values, wanted: Values) -> str | None:
    """Data come before the model, whose default priors follow them."""
    for part, words in {"versions": "other versions", "data": "other data", "model": "another model"}.items():
        if found.get(part) != wanted[part]:
            return words + f" ({found.get(part)}), whose draws would differ" * (part == "versions")
    changed = [name for name, value in wanted["settings"].items() if found["settings"].get(name) != value]
    return "a run with " + ", ".join(f"{name}={found['settings'].get(name)!r}" for name in changed) if changed else None


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _like(leaf: Any, array: Any) -> Any:
    return jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf)) if _is_key(leaf) else jax.device_put(array)
