"""Writing files so that nothing is lost: whole or not at all, and never over another file unasked."""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path


def require_free(folder: Path, names: Sequence[str], remedy: str) -> None:
    """Refuse if `folder` already holds any of `names`."""
    if taken := [name for name in names if os.path.lexists(folder / name)]:
        raise FileExistsError(f"{folder} already holds {', '.join(taken)}. {remedy}")


def check_target(path: str | os.PathLike[str], overwrite: bool, example: str) -> Path:
    """The path of a file that may be written."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file, such as {path / example}.")
    if not overwrite:
        require_free(path.parent, [path.name], "Choose another name, or pass overwrite=True.")
    return path


@contextlib.contextmanager
def staged(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a scratch folder. If all goes well its files replace `names` in `folder`; if not, nothing changes.

    A name that was not written is removed, so that old and new results are never mixed.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".neuropyro-", dir=folder) as scratch:
        yield Path(scratch)
        for name in names:
            if (written := Path(scratch) / name).exists():
                written.replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
