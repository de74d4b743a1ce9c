"""Public feeders that are not shipped: find them in the user's folder, or download them once."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from dsstools.errors import InputError, listing

REPOSITORY = "dss-extensions/electricdss-tst"
COMMIT = "3b208397160213cae4a9e2d0a7d1aa3528ce26e1"
ADDRESS = f"https://raw.githubusercontent.com/{REPOSITORY}/{COMMIT}/Version8/Distrib/"
VARIABLE = "DSSTOOLS_FEEDERS"
TIMEOUT_S = 10


class UnavailableError(InputError):
    """A public feeder is not on this computer, and cannot be downloaded."""


@dataclass(frozen=True)
class Download:
    """A public feeder: its master file's path in the repository, and a table of checksums.

    Each line of the table is a path and its SHA-256. The feeder's files are those in its
    master's folder.
    """

    master: str
    checksums: Path

    def is_here(self) -> bool:
        """Whether every file is on this computer. Never uses the network."""
        return not self._missing(_own_folder() or cache_folder())

    def get(self) -> Path:
        """The master file, downloaded first if need be. Raises `UnavailableError`."""
        own = _own_folder()
        if own is None:
            return self._fetch(cache_folder())
        if missing := self._missing(own):
            raise self._unavailable(f"{VARIABLE} names {own}, which lacks {listing(missing, 1)}")
        return own / self.master

    def _files(self) -> dict[str, str]:
        folder = PurePosixPath(self.master).parent
        rows = (line.split() for line in self.checksums.read_text(encoding="utf-8").splitlines())
        return {path: digest for path, digest in rows if PurePosixPath(path).parent == folder}

    def _missing(self, root: Path) -> list[str]:
        return [path for path in self._files() if not (root / path).is_file()]

    def _fetch(self, cache: Path) -> Path:
        import pooch
        import requests

        files = self._files()
        store = pooch.create(cache, ADDRESS, registry=files)
        log = pooch.get_logger()
        level = log.level
        log.setLevel(logging.WARNING)  # or it prints a line for each file
        try:
            for path in files:
                store.fetch(path, downloader=pooch.HTTPDownloader(timeout=TIMEOUT_S))
        except requests.HTTPError as error:
            raise self._unavailable(f"the download was refused ({error})") from error
        except requests.RequestException as error:
            raise self._unavailable("the server could not be reached") from error
        except OSError as error:
            raise self._unavailable(f"{cache} cannot be written ({error})") from error
        except ValueError as error:
            raise self._unavailable(f"the download of {path} has the wrong checksum") from error
        finally:
            log.setLevel(level)
        return cache / self.master

    def _unavailable(self, cause: str) -> UnavailableError:
        return UnavailableError(
            f"the public feeder {PurePosixPath(self.master).parent} is not available: {cause}.\n"
            f"Either run once online with {VARIABLE} unset, or get a copy of "
            f"https://github.com/{REPOSITORY} (commit {COMMIT[:10]}) and set {VARIABLE} to its "
            "folder Version8/Distrib."
        )


def cache_folder() -> Path:
    """Where downloads are kept."""
    import pooch

    return Path(pooch.os_cache("dsstools")).absolute() / COMMIT[:10]


def _own_folder() -> Path | None:
    named = os.environ.get(VARIABLE)
    return Path(os.path.expanduser(named)).absolute() if named else None  # noqa: PTH111
