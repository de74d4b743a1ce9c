"""Find the file that a script means, though it was written on another machine."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

from dsstools.errors import InputError, listing

_ABSOLUTE = re.compile(r"[A-Za-z]:|/")
_NEAR_LEVELS = 2
_MOST_FOLDERS = 20_000  # Searched for a path from another machine: the master may be in a home.


class Finder:
    """Looks for files from the folder `home`, which holds the master."""

    def __init__(self, home: Path) -> None:
        self.home = home
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def find(
        self,
        typed: str,
        folders: Sequence[Path],
        *,
        extension: str = "",
        fits: Callable[[Path], bool] = os.path.isfile,
        unlikely: Collection[Path] = (),
    ) -> tuple[Path, bool] | None:
        """The file that `typed` names from the first of `folders` that has one.

        Also says whether it was there just as typed. Raises `InputError` if several fit.
        """
        path = typed.strip().replace("\\", "/")
        spellings = [path, path + extension] if extension else [path]
        for folder in folders:
            for spelling in spellings:
                if fits(folder / spelling):
                    return _tidy(folder / spelling), spelling == path
                if found := list(filter(fits, self._in_any_case(folder, spelling))):
                    return _only(found, typed), False
        if _ABSOLUTE.match(path):
            for spelling in spellings:
                if found := self._by_tail(spelling, fits, unlikely):
                    return _only(found, typed), False
        return None

    def label(self, path: Path) -> str:
        """A short name for messages."""
        try:
            return Path(os.path.relpath(path, self.home)).as_posix()
        except ValueError:  # It is on another drive.
            return str(path)

    def _in_any_case(self, folder: Path, path: str) -> list[Path]:
        found = [Path(folder.anchor) if path.startswith("/") else folder]
        for part in _parts(path):
            if part == "..":
                found = [place / part for place in found]
            else:
                found = [at / name for at in found for name in self._listing(at).get(part, ())]
        return found

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            names = self._listings[folder] = defaultdict(list)
            _, subfolders, files = next(os.walk(folder), ("", [], []))
            for name in (*subfolders, *files):
                names[_folded(name)].append(name)
        return self._listings[folder]

    def _by_tail(
        self, path: str, fits: Callable[[Path], bool], unlikely: Collection[Path]
    ) -> list[Path]:
        """What a tail of `path` names in or below home, unless one above it has a longer tail."""
        parts = _parts(path)
        tails = ["/".join(parts[start:]) for start in range(len(parts))]
        tails = [tail for tail in tails if ".." not in tail.split("/")]

        def shared(hit: Path) -> int:
            ends = (f"/{_folded(hit.as_posix())}".endswith("/" + tail) for tail in tails)
            return 0 if _tidy(hit) in unlikely else sum(ends)

        found = self._within_home(tails, fits, unlikely) if tails else []
        for height, folder in enumerate(self.home.parents[:-1], start=1):
            # A file's name alone is too little to go by, far from home.
            least = max([*map(shared, found), 0 if height <= _NEAR_LEVELS else 1])
            hits = (hit for tail in tails for hit in self._in_any_case(folder, tail) if fits(hit))
            if better := [hit for hit in hits if shared(hit) > least]:
                found = [hit for hit in better if shared(hit) == max(map(shared, better))]
        return found

    def _within_home(
        self, tails: Sequence[str], fits: Callable[[Path], bool], unlikely: Collection[Path]
    ) -> list[Path]:
        """What a tail names from home, or else what below it shares the longest tail."""
        found = [hit for tail in tails for hit in self._in_any_case(self.home, tail) if fits(hit)]
        if found:
            return [hit for hit in found if _tidy(hit) not in unlikely] or found
        namesakes = list(filter(fits, self._below_home.get(tails[-1], ())))
        for tail in tails:
            if found := [hit for hit in namesakes if _folded(hit.as_posix()).endswith("/" + tail)]:
                break
        return found

    @cached_property
    def _below_home(self) -> dict[str, list[Path]]:
        index = defaultdict(list)
        for folder, subfolders, files in islice(os.walk(self.home), _MOST_FOLDERS):
            subfolders[:] = [name for name in subfolders if not name.startswith(".")]
            for name in (*subfolders, *files):
                index[_folded(name)].append(Path(folder, name))
        return index


def _only(found: Sequence[Path], typed: str) -> Path:
    distinct = sorted(set(map(_tidy, found)))
    if len(distinct) > 1:
        raise InputError(f'"{typed}" could mean any of {listing(distinct)}. Name one of them')
    return distinct[0]


def _tidy(path: Path) -> Path:
    return path.parent.resolve() / path.name if path.name != ".." else path.resolve()


def _parts(path: str) -> list[str]:
    """The names along a path as Windows compares them: it ignores final dots and blanks."""
    parts = (part if part == ".." else part.rstrip(". ") for part in path.split("/"))
    return [_folded(part) for part in parts if part]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
