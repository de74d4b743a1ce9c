"""Refuse, before it starts, work that the disk or the memory cannot hold."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from os import PathLike
from pathlib import Path

import psutil

from dsstools.errors import InputError
from dsstools.io.layout import Layouts
from dsstools.io.matrices import estimated_size, matrix_files, working_memory

_ASK_FOR_LESS = "Ask for fewer columns with --inject or fewer rows with --observe"
_OR_EXPORT = (
    f"{_ASK_FOR_LESS} (inject= and observe= in Python),\n"
    "or export with --format csv or parquet, which are written block by block"
)
# Asking the system takes longer than a small job does.
_TRIVIAL_BYTES = 16 * 2**20
# For cgroups v2 and v1: the mount, the limit, the use, and the cache that can be given back.
_CGROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def human_size(nbytes: float) -> str:
    """A size for a message: `840 kB`, `2.33 GB`."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} TB" if nbytes < 999.5 else f"{nbytes:,.0f} TB"


def require_space(
    path: str | PathLike[str],
    format: str,
    layouts: Layouts,
    *,
    more_bytes: int = 0,
    advice: str = _ASK_FOR_LESS,
) -> None:
    """Raise `InputError` unless the matrices can be computed in blocks and saved to a folder."""
    matrix_files(format, layouts)
    folder = Path(path).absolute()
    needed, free = estimated_size(format, layouts) + more_bytes, free_space(folder)
    if needed > free:
        smaller = human_size(estimated_size("parquet", layouts) + more_bytes)
        other = f", or use --format parquet ({smaller})" if format == "csv" else ""
        raise InputError(
            f"The result needs about {human_size(needed)} of disk, and {folder} has "
            f"{human_size(free)} free.\n{advice}{other}."
        )
    require_memory(working_memory(format, layouts))


def require_memory(
    nbytes: int, advice: str = _OR_EXPORT, *, opening: str = "The result needs"
) -> None:
    """Raise `InputError` unless this many more bytes fit in memory."""
    if nbytes > _TRIVIAL_BYTES and nbytes > (free := available_memory()):
        raise InputError(
            f"{opening} about {human_size(nbytes)} of memory, and {human_size(free)} is "
            f"available.\n{advice}."
        )


def free_space(folder: Path) -> int:
    """The bytes that are free on the disk of a folder, which need not exist yet."""
    existing = next(place for place in (folder, *folder.parents) if place.exists())
    return shutil.disk_usage(existing).free


def available_memory() -> int:
    """The bytes that this process can still take, under the limits of its container or job."""
    limits = [psutil.virtual_memory().available, *cgroup_headroom(Path("/"))]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    return max(min(limits), 0)


def cgroup_headroom(root: Path) -> Iterator[int]:
    """The bytes left under each memory limit of this process's control group and its parents."""
    try:
        memberships = (root / "proc/self/cgroup").read_text(encoding="utf-8").splitlines()
    except OSError:
        return
    for _, controller, group in (entry.split(":", 2) for entry in memberships):
        if controller not in _CGROUPS:
            continue
        mount, *files, caches = _CGROUPS[controller]
        inside = Path(group.lstrip("/"))
        for level in (inside, *inside.parents):
            with suppress(OSError, ValueError):  # A level with no limit has no file, or "max".
                limit, used, statistics = (
                    (root / mount / level / name).read_text(encoding="utf-8")
                    for name in (*files, "memory.stat")
                )
                counts = dict(entry.split() for entry in statistics.splitlines())
                yield int(limit) - int(used) + sum(int(counts.get(key, 0)) for key in caches)
