"""The user's files, read within the limits."""

import os
import re
import time
from collections.abc import Collection, Sequence
from pathlib import Path

from dsstools.errors import InputError, WarningLog
from dsstools.io.encoding import decode, lines_of
from dsstools.io.inputs import note_input
from dsstools.script.paths import Finder
from dsstools.script.recipe import Script, how_to_raise

_LEAST_BYTES = 4096  # Counted for any file, so that endless includes of tiny ones end too.


class Sources:
    """Finds and reads files, and keeps what the engine gets in place of the data files."""

    def __init__(self, script: Script, log: WarningLog) -> None:
        self.finder = Finder(script.folder)
        self.files = list(script.files)
        self.paths_read = set(map(Path, script.made_from))
        self._kept: dict[bytes, str] = {}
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
            cut_short = typed.count("(") > typed.count(")")
            hint = ". A ) ends (file=...), even in quotes: write [file=...]" if cut_short else ""
            raise InputError(f'there is no file "{typed}" (looked in {places}){hint}')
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

    def text(self, path: Path) -> str:
        """The content of a text file."""
        label = self.finder.label(path)
        text, encoding = decode(self.content(path), label)
        if encoding != "UTF-8" and (encoding != "cp1252" or any(map(_has_accents, lines_of(text)))):
            self._log.add("encoding", f"read {{}} as {encoding}", label)
        return text

    def content(self, path: Path) -> bytes:
        """The bytes of a file."""
        try:
            self.count(path.stat().st_size)
            self.paths_read.add(note_input(path))
            return path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None

    def keep(self, path: Path, content: bytes) -> str:
        """The name under which the engine will find what was made of the file `path`."""
        if content not in self._kept:  # The engine quotes the name in some of its errors.
            plain = re.sub(r"[^a-z0-9_.-]+", "_", path.name.lower())[-60:].rstrip(".")
            self._kept[content] = f"{len(self.files)}-{plain}"
            self.files.append((self._kept[content], content))
        return self._kept[content]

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


def _has_accents(line: str) -> bool:
    """Whether the encoding matters to a line, that is, outside its comment."""
    return not line.partition("!")[0].partition("//")[0].isascii()
