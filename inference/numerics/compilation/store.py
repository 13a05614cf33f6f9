"""The cache's folder: private, bounded, and shared by processes without locks.

Entries hold code that will be run, so only what this user wrote is read. Any fault here is a miss, never an error.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
from pathlib import Path
from typing import Any

MOST_BYTES = 500e6
_SLACK = 0.1  # the share that is freed at a time, so that the folder is not listed for every entry
_SUFFIX = ".kernel"
_USER = os.geteuid() if sys.platform != "win32" else 0

_room: dict[Path, float] = {}


def folder() -> Path | None:
    """Where entries are kept. None if the cache is turned off, or if the folder cannot be made or is not private."""
    setting = os.environ.get("NEUROPYRO_CACHE", "")
    if setting.lower() in ("off", "0", "false", "no"):
        return None
    try:
        path = (Path(setting).expanduser() if setting else _users_cache() / "neuropyro") / f"kernels-{_USER}"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # the latter if there is no home
        return None


def read(key: str | None) -> Any:
    """What was written under `key`, or None."""
    if key is None or (place := folder()) is None:
        return None
    path = place / f"{key}{_SUFFIX}"
    with contextlib.suppress(Exception), open(path, "rb") as file:  # unpickling raises errors of every kind
        checksum, content = file.read(32), file.read()
        if _is_private(os.fstat(file.fileno())) and checksum == _checksum(key, content):
            with contextlib.suppress(OSError):
                os.utime(path)
            return pickle.loads(content)
    return None


def write(key: str | None, value: Any) -> None:
    """Keep `value`, whole or not at all, and make room by dropping the entries that were used longest ago."""
    if key is None or (place := folder()) is None:
        return
    with contextlib.suppress(Exception):
        content = pickle.dumps(value)
        if len(content) > _SLACK * MOST_BYTES:
            return
        _make_room(place, len(content) + 32)
        handle, partial = tempfile.mkstemp(_SUFFIX, dir=place)  # which only its owner may read
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(partial, place / f"{key}{_SUFFIX}")
        finally:
            Path(partial).unlink(missing_ok=True)


def _make_room(place: Path, size: int) -> None:
    if _room.get(place, 0) < size:
        entries = []
        for path in place.glob(f"*{_SUFFIX}"):
            with contextlib.suppress(OSError):  # another process dropped it
                entries.append((path.stat().st_mtime_ns, path.stat().st_size, path))
        total = 0
        for _, own, path in sorted(entries, reverse=True):
            if (total := total + own) > (1 - _SLACK) * MOST_BYTES:
                path.unlink(missing_ok=True)
        _room[place] = _SLACK * MOST_BYTES
    _room[place] -= size


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """On Windows, the user's own folder of caches is private already."""
    return sys.platform == "win32" or (status.st_uid == _USER and not status.st_mode & 0o022)


def _users_cache() -> Path:
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches"
    return Path(
        os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME") or Path.home() / ".cache"
    )
