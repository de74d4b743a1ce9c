"""Replace the files of a result all together, or not at all.

A run writes into `.dsstools-<process>-<random>/new` inside the result's folder. To publish, it
moves the earlier files into `old` beside that, manifest first, and then its own files out,
manifest last. So the folder never has a manifest over a mixture, and as long as `new` holds its
manifest, the moves can be undone: by this run if it fails, or by the next if this one is killed.
"""

import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from dsstools.errors import InputError, listing
from dsstools.io.manifest import MANIFEST, listed_files

_STAGE = re.compile(r"\.dsstools-(\d+)-(\d+)-[0-9a-f]{8}")


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """An empty folder for new files, which are published if the block ends without an error."""
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    process = psutil.Process()
    stage = folder / f".dsstools-{process.pid}-{process.create_time():.0f}-{secrets.token_hex(4)}"
    try:
        (stage / "new").mkdir(parents=True)
        _clear_other_stages(stage)
        yield stage / "new"
        _publish(stage)
    finally:
        _discard(stage)
        for path in created:
            with suppress(OSError):  # It stays if it holds the result, or anything else.
                path.rmdir()


def require_replaceable(folder: Path, names: Iterable[str]) -> None:
    """Refuse names that are taken by anything but the files of an earlier result."""
    taken = [name for name in names if (folder / name).exists() or (folder / name).is_symlink()]
    earlier = _earlier_files(folder) if taken else set()
    if foreign := sorted(set(taken) - earlier):
        raise InputError(
            f"Saving to {folder} would overwrite what is not part of an earlier result: "
            f"{listing(foreign)}.\nMove that away, or choose another folder."
        )


def _earlier_files(folder: Path) -> set[str]:
    return {name for name in listed_files(folder) if (folder / name).is_file()}


def _publish(stage: Path) -> None:
    folder, new, old = stage.parent, stage / "new", stage / "old"
    names = listed_files(new)
    require_replaceable(folder, names)
    old.mkdir()
    for name in reversed(_manifest_last(_earlier_files(folder))):
        (folder / name).rename(old / name)
    for name in _manifest_last(names):
        (new / name).rename(folder / name)


def _discard(stage: Path) -> None:
    """Remove a stage, after undoing its moves if it was stopped while publishing."""
    folder, new, old = stage.parent, stage / "new", stage / "old"
    if old.is_dir() and (new / MANIFEST).is_file():
        for name in listed_files(new):
            if not (new / name).exists() and (folder / name).is_file():
                (folder / name).rename(new / name)
        for name in _manifest_last(file.name for file in old.iterdir()):
            (old / name).rename(folder / name)
        old.rmdir()
    shutil.rmtree(stage, ignore_errors=True)


def _clear_other_stages(own: Path) -> None:
    for stage in list(own.parent.iterdir()):
        if stage == own or stage.is_symlink() or not (owner := _STAGE.fullmatch(stage.name)):
            continue
        if _is_running(int(owner[1]), started=int(owner[2])):
            raise InputError(
                f"Another run (process {owner[1]}) is saving to {own.parent}.\n"
                "Wait for it, or choose another folder."
            )
        _discard(stage)


def _is_running(pid: int, started: int) -> bool:
    """Whether a process lives. Its start time tells it from a later one with the same number."""
    try:
        process = psutil.Process(pid)
        return abs(process.create_time() - started) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _manifest_last(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: (name == MANIFEST, name))
