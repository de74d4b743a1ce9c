"""The user's files, read within the limits."""

import os
import time
from collections.abc import Collection, Sequence
from pathlib import Path

from dsstools.errors import InputError, WarningLog
from dsstools.io.encoding import decode, lines_of, lower_accents
from dsstools.io.inputs import note_input
from dsstools.script.paths import Finder
from dsstools.script.recipe import Script, how_to_raise

_LEAST_BYTES = 4096  # Counted for any file, so that endless includes of tiny ones end too.


class Sources:
    """Reads scripts, and keeps a copy of each data file under a plain name."""

    def __init__(self, script: Script, log: WarningLog) -> None:
        self.finder = Finder(script.folder)
        self.files = list(script.files)
        self.paths_read = set(map(Path, script.made_from))
        self._copies: dict[tuple[Path, bool], str] = {}
        self._log = log
        self._limits = script.limits
        self._bytes = 0
        self._deadline = time.monotonic() + script.limits.seconds

    def find(
        self,
        typed: str,
        folders: Sequence[Path],
        *,
        extension: str = "",
        unlikely: Collection[Path] = (),
    ) -> Path:
        """The file that `typed` names."""
        found = self.finder.find(typed, folders, extension=extension, unlikely=unlikely)
        if not found:
            places = " or ".join(map(str, dict.fromkeys(folders)))
            raise InputError(f'there is no file "{typed}" (looked in {places})')
        path, as_typed = found
        if not as_typed:
            item = f'{self.finder.label(path)} for "{typed}"'
            self._log.add("file-moved", "some files are not where the script says: used {}", item)
        return path

    def folder(self, typed: str, folders: Sequence[Path]) -> Path | None:
        """The folder that `typed` names, if it is here."""
        found = self.finder.find(typed, folders, fits=os.path.isdir)
        if not found:
            self._log.add(
                "no-folder", "stayed in the script's folder, as there is no folder {}", f'"{typed}"'
            )
            return None
        path, as_typed = found
        if not as_typed:
            item = f'{self.finder.label(path)} for "{typed}"'
            self._log.add(
                "folder-moved", "some folders are not where the script says: used {}", item
            )
        return path

    def lines(self, path: Path) -> list[str]:
        """The lines of a text file."""
        label = self.finder.label(path)
        text, encoding = decode(self._read(path), label)
        lines = lines_of(text)
        if encoding != "UTF-8" and (encoding != "cp1252" or any(map(_has_accents, lines))):
            self._log.add("encoding", f"read {{}} as {encoding}", label)
        return lines

    def copy(self, path: Path, *, binary: bool = False) -> str:
        """The name under which the engine will find a data file."""
        if (path, binary) not in self._copies:
            if binary:
                data = self._read(path)
            else:
                data = lower_accents("\n".join(self.lines(path))).rstrip().encode() + b"\n"
            name = self._copies[path, binary] = f"input-{len(self.files)}"
            self.files.append((name, data))
        return self._copies[path, binary]

    def count(self, size: int) -> None:
        """Add to the bytes read so far, and stop at the limits."""
        self._bytes += max(size, _LEAST_BYTES)
        if self._bytes > self._limits.megabytes * 1e6:
            raise InputError(
                f"the script and its files come to more than {self._limits.megabytes:g} MB. "
                + how_to_raise("megabytes")
            )
        if time.monotonic() > self._deadline:
            raise InputError(
                f"reading the script was stopped after {self._limits.seconds:g} s. "
                + how_to_raise("seconds")
            )

    def _read(self, path: Path) -> bytes:
        try:
            self.count(path.stat().st_size)
            self.paths_read.add(note_input(path))
            return path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None


def _has_accents(line: str) -> bool:
    """Whether the encoding matters to a line, that is, outside its comment."""
    return not line.partition("!")[0].partition("//")[0].isascii()
