"""How much memory and how many cores this process may use: the machine's, or less in a container or a cluster's job."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> tuple[int, str]:
    """The tightest limit in bytes, and whose it is."""
    limits = [(psutil.virtual_memory().total, "this machine")]
    limits += [(size, "this container or job") for size in _group_limits()]
    limits += [(size, "this SLURM job") for size in _slurm_limits()]
    limits += [(size, "this process (see ulimit)") for size in _process_limits()]
    return min(limits, key=lambda limit: limit[0])


def usable_cores() -> int:
    """The number of cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _group_limits() -> Iterator[int]:
    """Those of Linux's control groups, in either version. A limit on any group above this one binds it too."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (_GROUPS / "memory", "memory.limit_in_bytes") if controllers else (_GROUPS, "memory.max")
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):  # a container sees its own group at the root
            with contextlib.suppress(OSError, ValueError):  # no such group here, or "max"
                yield int((root / folder / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """Some clusters enforce these by polling, with no control group. They are in MiB, and 0 is the whole node."""

    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0

    if size := number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"):
        yield size * 2**20


def _process_limits() -> Iterator[int]:
    """As Grid Engine and PBS set."""
    if sys.platform != "win32":
        import resource

        sizes = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        yield from (size for size in sizes if size != resource.RLIM_INFINITY)


def share_of_mappings() -> float:
    """How many regions of memory this process has mapped, over the most that Linux allows. 0 on other systems."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0.0
